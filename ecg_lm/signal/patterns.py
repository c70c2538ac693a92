"""Rhythms that are definitions: patterns in the labels and times of beats. Each gives one truth value a beat."""

import numpy as np

from .conditioning import runs

FASTEST_ORDINARY_RR = 0.6  # seconds: tachycardia is above 100 a minute
FEWEST_BEATS = 3


def fast_runs(chosen: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The beats in runs of three or more `chosen` ones at over 100 a minute.

    >>> fast_runs(np.array([0, 1, 1, 1, 0, 1], bool), np.array([0, 0.5, 0.9, 1.3, 2.3, 2.8])).astype(int).tolist()
    [0, 1, 1, 1, 0, 0]
    """
    found, reach = np.zeros(len(chosen), bool), FEWEST_BEATS - 1
    if len(chosen) > reach:
        together = np.lib.stride_tricks.sliding_window_view(chosen, FEWEST_BEATS).all(axis=1)
        starts = np.flatnonzero(together & (seconds[reach:] - seconds[:-reach] < reach * FASTEST_ORDINARY_RR))
        found[starts[:, None] + np.arange(FEWEST_BEATS)] = True
    return found


def every_nth(chosen: np.ndarray, step: int) -> np.ndarray:
    """The beats from first to last of three or more `chosen` ones, `step` apart: 2 for bigeminy, 3 for trigeminy.

    >>> every_nth(np.array([0, 1, 0, 1, 0, 1, 0, 0], bool), 2).astype(int).tolist()
    [0, 1, 1, 1, 1, 1, 0, 0]
    """
    found = np.zeros(len(chosen), bool)
    at = np.flatnonzero(chosen)
    for first, last in runs(np.diff(at) == step):
        if last - first >= FEWEST_BEATS - 1:
            found[at[first] : at[last] + 1] = True
    return found
