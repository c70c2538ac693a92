"""Which stretches of a lead cannot be read."""

import numpy as np

from ..conditioning import WORKING_RATE, Conditioned, runs

_SUSPECT_SECONDS = 3.0  # this long without a beat is a pause if the line is quiet, else noise
_LONGEST_PAUSE_SECONDS = 10.0
_QUIET = 0.5  # of the size of the beats on either side
_BEFORE, _AFTER = (
    0.25 * WORKING_RATE,
    0.45 * WORKING_RATE,
)  # the part of a stretch that belongs to the beats at its ends


def _is_pause(signal: np.ndarray, left: int, right: int) -> bool:
    if right - left > _LONGEST_PAUSE_SECONDS * WORKING_RATE:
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
        earliest = stretches[slot][0] if slot in stretches else max(start, edges[slot])
        limit = edges[slot + 1] if slot < len(peaks) else length
        stretches[slot] = [earliest, min(stop, limit)]
    for slot in np.flatnonzero(np.diff(edges) > _SUSPECT_SECONDS * WORKING_RATE).tolist():
        left, right = edges[slot : slot + 2]
        if slot in stretches or not _is_pause(lead.signal, int(left), int(right)):
            stretches[slot] = [left + _AFTER if slot else 0, right - _BEFORE if slot < len(peaks) else length]
    return np.array([stretches[slot] for slot in sorted(stretches)], float).reshape(-1, 2)
