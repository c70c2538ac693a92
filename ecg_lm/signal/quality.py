"""Which stretches of a lead cannot be read."""

import numpy as np

from .candidates import RATE
from .conditioning import Conditioned, condition, runs
from .detector import find_complexes, shipped_weights
from .peaks import to_samples

_SUSPECT_SECONDS = 3.0  # this long without a beat is a pause if the line is quiet, else noise
_LONGEST_PAUSE_SECONDS = 10.0
_QUIET = 0.5  # of the size of the beats on either side
_BEFORE, _AFTER = 0.25 * RATE, 0.45 * RATE  # the part of a stretch that belongs to the beats at its ends


def _is_pause(signal: np.ndarray, left: int, right: int) -> bool:
    if right - left > _LONGEST_PAUSE_SECONDS * RATE:
        return False
    size = max(np.ptp(signal[max(0, peak - 10) : peak + 11]) for peak in (left, right))
    between = signal[left + int(1.3 * _AFTER) : right - int(_BEFORE)]
    return bool(np.abs(between[6:] - between[:-6]).max() < _QUIET * size)


def unreadable_stretches(lead: Conditioned, peaks: np.ndarray) -> np.ndarray:
    """Sorted `(start, stop)` at the working rate: at most one between two beats, none holding a beat."""
    length = len(lead.signal)
    if not len(peaks):
        return np.array([[0.0, length]])
    edges = np.concatenate([[0], peaks, [length - 1]])
    stretches: dict[int, list[float]] = {}
    for start, stop in runs(lead.gap):
        slot = int(np.searchsorted(peaks, (start + stop) / 2))
        stretches.setdefault(slot, [max(start, edges[slot]), 0])[1] = min(stop, edges[slot + 1] + (slot == len(peaks)))
    for slot in np.flatnonzero(np.diff(edges) > _SUSPECT_SECONDS * RATE).tolist():
        left, right = edges[slot : slot + 2]
        if slot in stretches or not _is_pause(lead.signal, int(left), int(right)):
            stretches[slot] = [left + _AFTER if slot else 0, right - _BEFORE if slot < len(peaks) else length]
    return np.array([stretches[slot] for slot in sorted(stretches)], float).reshape(-1, 2)


def find_unreadable(x: np.ndarray, sampling_rate: float) -> np.ndarray:
    """The unreadable `(start, stop)` of a raw lead, in its own samples."""
    lead = condition(x, sampling_rate, RATE)
    return to_samples(
        unreadable_stretches(lead, find_complexes(lead, shipped_weights())), RATE, sampling_rate, len(x) + 1
    )


def has_beats(x: np.ndarray, sampling_rate: float) -> bool:
    """Whether a raw lead holds anything that looks like a heartbeat."""
    return len(find_complexes(condition(x, sampling_rate, RATE), shipped_weights())) > 0
