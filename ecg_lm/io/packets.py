"""Samples that arrive in packets, so that times belong to packets and not to samples."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MOST_PACKET_ROWS = 512
_CATCH_UP = 6  # packets within which a late one is made up for


class Grid(NamedTuple):
    """`places` are the rows' positions on an even grid with `step` between samples; fractional if times are uneven.

    `gaps` marks the rows that a gap follows. `doubt` is the relative error of `step` that jitter allows.
    """

    places: np.ndarray
    step: float
    gaps: np.ndarray
    doubt: float = 0.0


def _joins_smoothly(values: np.ndarray, starts: np.ndarray) -> bool:
    """Whether the signal steps into these rows no further than into others, as it would not across real gaps."""
    jumps = np.nan_to_num(np.abs(np.diff(values[: starts[-1] + 1, :3], axis=0))).sum(axis=1)
    return bool(np.mean(jumps[starts - 1] > np.quantile(jumps, 0.75)) < 0.55)


def burst_starts(times: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The first row of each packet, if rows are stamped on arrival: all at once, or in quick succession."""
    steps = np.diff(times)
    usual = max(float(np.median(steps)), 0.0)
    if (steps == 0).mean() > 0.4:
        # A coarse clock may tick once within a burst, which is no new packet.
        tick = steps[steps > 0].min()
        long = steps > 5 * tick
        ticks_within = long.sum() >= 4 and steps[long].sum() > 0.5 * steps.sum()
        starts = np.flatnonzero(long) + 1
        if not (ticks_within and np.median(np.diff(starts)) <= _MOST_PACKET_ROWS and _joins_smoothly(values, starts)):
            starts = np.flatnonzero(steps > 0) + 1
        return np.append(0, starts)
    waits = steps > 3 * usual
    starts = np.flatnonzero(waits) + 1
    if len(starts) < 4 or (size := np.median(np.diff(starts))) > _MOST_PACKET_ROWS:
        return None
    share = steps[waits].sum() / steps.sum()
    alike = np.mean(np.diff(starts) % size == 0) > 0.8
    return np.append(0, starts) if share > (0.1 if alike else 0.5) and _joins_smoothly(values, starts) else None


def lasting_rises(lateness: np.ndarray) -> np.ndarray:
    """How much later each packet runs than the one before, not counting delays that are soon made up."""
    padded = np.append(lateness, np.full(_CATCH_UP - 1, np.inf))
    return np.diff(np.lib.stride_tricks.sliding_window_view(padded, _CATCH_UP).min(axis=1))


def packet_grid(rows: np.ndarray, times: np.ndarray, count: int, step: float = 0.0, slack: float = 0.0) -> Grid:
    """Place `count` rows, of which only `rows` have `times`. Time that is lost for good becomes a gap before a packet.

    `step` is the time between samples, if it is roughly known, and `slack` an error that the clock is known to make.
    """
    if not step and len(rows) > 3 and rows[1] - rows[0] < np.median(np.diff(rows)):
        rows, times = rows[1:], times[1:]  # it began part-way through a packet, or a tick of the clock
    sizes, spans = np.diff(rows), np.diff(times)
    size = float(np.median(sizes))
    whole_packets = not step and np.mean(sizes == size) > 0.9
    overall = (times[-1] - times[0]) / (rows[-1] - rows[0])
    lateness = times - overall * rows
    steady = not step and whole_packets and np.ptp(lateness) < 0.45 * size * overall
    step = step or float(np.median(spans / sizes))
    lost = np.zeros(len(sizes))
    for _ in range(0 if steady else 3):
        lateness = times - step * rows
        jitter = 6 * float(np.median(np.abs(np.diff(lateness))))
        most_of_packet = 0.6 * size * step
        least = min(most_of_packet, jitter) if size > 4 else jitter
        if whole_packets:
            least = most_of_packet
        rises = lasting_rises(lateness)
        gaps = rises > max(least, slack, 1.5 * step)
        if gaps.all() or spans[~gaps].sum() <= 0:
            break
        lost = np.where(gaps, np.rint(rises / step), 0)
        if whole_packets:
            packets = np.rint(lost / size) * size
            lost = np.where(np.abs(packets - lost) <= max(jitter / step, 0.2 * size, 1), packets, lost)
        step = float(spans[~gaps].sum() / sizes[~gaps].sum())
    missing = np.zeros(count)
    missing[rows[1:]] = lost
    places = np.arange(count) + np.cumsum(missing)
    centred = places[rows] - places[rows].mean()
    step = float(centred @ (times - times.mean()) / (centred @ centred))
    stray = np.std(times - step * centred)
    return Grid(places, step, missing[1:] > 0, float(3 * stray / (times[-1] - times[0])))


def _runs_on(block: np.ndarray) -> bool:
    """Whether each row leads into the next as its cells lead into each other."""
    block = block[np.isfinite(block).all(axis=1)][:5000].astype(float)
    if len(block) < 8 or block.shape[1] < 2:
        return False
    down = np.abs(np.diff(block, axis=0)).mean()
    across = np.abs(np.diff(block, axis=1)).mean()
    around = np.abs(block[1:, 0] - block[:-1, -1]).mean()
    return bool(max(across, around) < 0.8 * down and around < 4 * across)


def unpack_rows(values: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, list[int], list[str]] | None:
    """If each row holds several samples of a lead: one sample a row, and each lead's first column and name."""
    stems = [re.sub(r"[\s_.#\[(]*\d+[\])]?$", "", name) for name in names]
    groups = {stem: [i for i, other in enumerate(stems) if other == stem] for stem in stems}
    if len({len(columns) for columns in groups.values()}) > 1 or len(groups) == len(names):
        return None
    named = all(re.fullmatch(r"samples?", stem, re.I) for stem in groups)
    if not (named or all(_runs_on(values[:20_000, columns]) for columns in groups.values())):
        return None
    signal = np.stack([values[:, columns].ravel() for columns in groups.values()], axis=1)
    return signal, [columns[0] for columns in groups.values()], [stem or "0" for stem in groups]
