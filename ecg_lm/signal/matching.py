"""Pairing detected events with reference ones."""

import numpy as np

from .jit import compiled


@compiled
def _pair(reference: np.ndarray, found: np.ndarray, tolerance: float) -> np.ndarray:
    partner = np.full(len(found), -1)
    r = f = 0
    while r < len(reference) and f < len(found):
        distance = abs(reference[r] - found[f])
        if distance > tolerance:
            r, f = (r + 1, f) if reference[r] < found[f] else (r, f + 1)
        elif f + 1 < len(found) and abs(reference[r] - found[f + 1]) < distance:
            f += 1
        elif r + 1 < len(reference) and abs(reference[r + 1] - found[f]) < distance:
            r += 1
        else:
            partner[f] = r
            r, f = r + 1, f + 1
    return partner


def match_events(reference: np.ndarray, found: np.ndarray, tolerance: float) -> np.ndarray:
    """For each found position, the index of its reference position, or -1. Both are sorted; pairs are one to one.

    >>> match_events(np.array([100, 200]), np.array([95, 101, 300]), 10).tolist()
    [-1, 0, -1]
    """
    return _pair(np.array(reference, float), np.array(found, float), float(tolerance))
