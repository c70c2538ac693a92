"""The windows in which a long recording is classified, the same in training and in use."""

from typing import NamedTuple

import numpy as np

from .encoding import Tokens
from .vocabulary import NOISE_ID

_HOPS = 3  # windows that cover each instant
_MOST_LOST = 0.8  # the share of a window that may be unreadable


class TimeWindows(NamedTuple):
    """Each window's first and last sample, and its `(start, stop)` in tokens."""

    starts: np.ndarray
    stops: np.ndarray
    spans: list[tuple[int, int]]


def _group_windows(tokens: Tokens, spans: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> TimeWindows:
    """The windows that hold a beat or a clean second without one."""
    cuts, middles = tokens.cuts(), spans.mean(axis=1)
    low = np.searchsorted(middles, starts)
    high = np.searchsorted(middles, stops, side="right")
    keep = high > low
    for window, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        lost = np.diff(tokens.unreadable.clip(start, stop)).sum()
        keep[window] &= lost < _MOST_LOST * (stop - start) or (len(starts) == 1 and len(tokens.peaks) > 0)
    found = list(zip(cuts[low[keep]].tolist(), cuts[high[keep]].tolist(), strict=True))
    return TimeWindows(starts[keep], stops[keep], found)


def time_windows(tokens: Tokens, length: int, sampling_rate: float, seconds: float | None) -> TimeWindows:
    """Overlapping windows of wave tokens that hold beats. A recording of up to two windows stays whole."""
    starts, stops = np.array([0]), np.array([length])
    if seconds and length > 2.05 * seconds * sampling_rate:
        size = int(seconds * sampling_rate)
        starts = np.append(np.arange(0, length - size, size // _HOPS), length - size)
        stops = starts + size
    if tokens.group_spans is not None:
        return _group_windows(tokens, tokens.group_spans, starts, stops)
    low = np.searchsorted(tokens.peaks, starts)
    high = np.searchsorted(tokens.peaks, stops)
    keep = high - low >= (3 if len(starts) > 1 else 1)
    firsts = tokens.beat_starts()
    width = (len(tokens.ids) - len(tokens.unreadable)) // max(1, len(firsts))
    # An unreadable stretch that touches a window's first or last beat belongs to the window.
    opens = np.append(0, firsts + width)
    closes = np.append(firsts, len(tokens.ids))
    spans = list(zip(opens[low[keep]].tolist(), closes[high[keep]].tolist(), strict=True))
    return TimeWindows(starts[keep], stops[keep], spans)


def step_windows(ids: np.ndarray, window: int | None) -> list[tuple[int, int]]:
    """Half-overlapping `(start, stop)` of timestep tokens, with room for two special ones; gaps are avoided."""
    size = min(len(ids), (window or len(ids) + 2) - 2)
    starts = np.unique(np.append(np.arange(0, len(ids) - size, max(1, size // 2)), len(ids) - size))
    missing = np.append(0, np.cumsum(ids == NOISE_ID))
    gaps = missing[starts + size] - missing[starts]
    return [(start, start + size) for start in starts[gaps <= max(gaps.min(), size // 4)].tolist()]
