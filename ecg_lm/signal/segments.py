"""Waves, the six segments that label their samples, the way from either to the other, and the intervals between them.

A set of waves is an integer array `(waves, 4)`: kind, start, peak, end. An unknown boundary is -1.
"""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from .jit import compiled
from .rhythm import rr_intervals

if TYPE_CHECKING:
    import pandas as pd

WAVES = ("P", "QRS", "T")
P, QRS, T = range(len(WAVES))
KIND, START, PEAK, END = range(4)  # the columns of a set of waves

SEGMENTS = ("none", "P", "PR", "QR", "RS", "ST", "T")
NONE, IN_P, PR, QR, RS, ST, IN_T = range(len(SEGMENTS))
IGNORED = -100

LONGEST_PR = 0.35  # seconds from a P wave's end to the QRS complex that it still belongs to
INTERVALS = ("pr_ms", "qrs_ms", "qt_ms", "qtc_bazett_ms", "qtc_fridericia_ms")
_LONGEST_ST = 0.5  # seconds from a complex to the T wave that still belongs to it
_SHORTEST = np.array([0.03, 0.02, 0.04])  # seconds, for P, QRS and T

# The cost, in nats, of going from one segment to another. P may be absent or stand alone; T follows only a QRS.
_MOVES = {
    NONE: {IN_P: 3, QR: 3},
    IN_P: {PR: 0, QR: 1, NONE: 3},
    PR: {QR: 0, NONE: 8},
    QR: {RS: 0},
    RS: {ST: 0, IN_T: 1, NONE: 4},
    ST: {IN_T: 0, NONE: 6, IN_P: 8, QR: 8},
    IN_T: {NONE: 0, IN_P: 3, QR: 3},
}
_FROM, _TO, _COSTS = np.array([(a, b, cost) for a, moves in _MOVES.items() for b, cost in moves.items()]).T.copy()
_WAVE_ENDED_BY = np.array([{IN_P: P, RS: QRS, IN_T: T}.get(segment, -1) for segment in range(len(SEGMENTS))])


def segment_labels(waves: np.ndarray, spans: np.ndarray, length: int, rate: float) -> np.ndarray:
    """Each sample's segment. Samples outside the labelled `spans`, or beside an unknown boundary, are `IGNORED`."""
    labels = np.full(length, NONE, np.int8)
    for (kind, _, _, end), (following, start, _, _) in pairwise(waves):
        if min(start, end) >= 0 and (kind, following) == (QRS, T):
            labels[end:start] = ST
        elif min(start, end) >= 0 and (kind, following) == (P, QRS) and start - end < LONGEST_PR * rate:
            labels[end:start] = PR
    for i, (kind, start, peak, end) in enumerate(waves):
        if start >= 0:
            labels[start:peak] = (IN_P, QR, IN_T)[kind]
        else:
            last_mark = max(waves[i - 1, PEAK:]) if i else 0
            labels[last_mark:peak] = IGNORED
        if end >= 0:
            labels[peak:end] = (IN_P, RS, IN_T)[kind]
        else:
            next_mark = min(mark for mark in waves[i + 1, START:] if mark >= 0) if i + 1 < len(waves) else length
            labels[peak:next_mark] = IGNORED
    known = np.zeros(length, bool)
    for start, stop in spans:
        known[start:stop] = True
    return np.where(known, labels, np.int8(IGNORED))


@compiled
def _viterbi(scores: np.ndarray) -> np.ndarray:
    n, states = scores.shape
    came_from = np.empty((n, states), np.int8)
    best, following = np.zeros(states), np.zeros(states)
    for i in range(n):
        for b in range(states):
            following[b], came_from[i, b] = best[b], b
        for move in range(len(_COSTS)):
            a, b = _FROM[move], _TO[move]
            if best[a] - _COSTS[move] > following[b]:
                following[b], came_from[i, b] = best[a] - _COSTS[move], a
        for b in range(states):
            best[b] = following[b] + scores[i, b]
    path = np.empty(n, np.int8)
    state = best.argmax()
    for i in range(n - 1, -1, -1):
        path[i] = state
        state = came_from[i, state]
    return path


def best_path(logits: np.ndarray) -> np.ndarray:
    """The likeliest segments, `(samples,)`, in an order that a heart can make, from `(samples, 7)`."""
    return _viterbi(np.ascontiguousarray(logits, np.float32))


@compiled
def _waves(path: np.ndarray, y: np.ndarray, shortest: np.ndarray) -> np.ndarray:
    out = np.empty((len(path) // 2 + 1, 4), np.int64)
    count = start = turn = 0
    for i in range(1, len(path) + 1):
        segment = path[i - 1]
        if i < len(path) and (path[i] == segment or (segment == QR and path[i] == RS)):
            turn = i if path[i] != segment else turn
            continue
        kind = _WAVE_ENDED_BY[segment]
        whole = start > 0 and i < len(path) and kind >= 0 and i - start >= shortest[kind]
        if whole and (kind != T or (count > 0 and out[count - 1, KIND] == QRS)):
            # P and T peak where they lie farthest from the line between their ends.
            peak, farthest = turn, -1.0
            for at in range(start + 1, start + 1 if kind == QRS else i):
                distance = abs(y[at] - (y[start] + (y[i] - y[start]) * (at - start) / (i - start)))
                if distance > farthest:
                    peak, farthest = at, distance
            out[count, KIND], out[count, START], out[count, PEAK], out[count, END] = kind, start, peak, i
            count += 1
        start = i
    return out[:count]


def path_waves(path: np.ndarray, signal: np.ndarray, rate: float) -> np.ndarray:
    """The waves in a path. One that is cut off by either end is left out, since a boundary of it is unknown."""
    return _waves(path, np.ascontiguousarray(signal, np.float32), np.maximum(_SHORTEST * rate, 2))


@compiled
def _beat_edges(logits: np.ndarray, shortest: np.ndarray, low: float, high: float, longest_pr: float) -> np.ndarray:
    edges, level = np.full((len(logits), 5), np.nan), np.zeros(logits.shape[1], np.float32)
    for lead in range(len(logits)):
        waves = _waves(_viterbi(logits[lead]), level, shortest)
        for i in range(len(waves)):
            if waves[i, KIND] == QRS and low < waves[i, PEAK] < high:
                if i and waves[i - 1, KIND] == P and waves[i, START] - waves[i - 1, END] < longest_pr:
                    edges[lead, 0], edges[lead, 1] = waves[i - 1, START], waves[i - 1, END]
                edges[lead, 2], edges[lead, 3] = waves[i, START], waves[i, END]
                if i + 1 < len(waves) and waves[i + 1, KIND] == T:
                    edges[lead, 4] = waves[i + 1, END]
                break
    return edges


def beat_edges(logits: np.ndarray, rate: float, low: float, high: float) -> np.ndarray:
    """From `(leads, samples, 7)`, the waves of each lead's first complex that peaks between two samples.

    Returns `(leads, 5)`: P's start and end, the complex's, and T's end. They are NaN for a wave that is absent.
    """
    shortest = np.maximum(_SHORTEST * rate, 2)
    return _beat_edges(np.ascontiguousarray(logits, np.float32), shortest, low, high, LONGEST_PR * rate)


def interval_columns(waves: np.ndarray, sampling_rate: float, unreadable: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of `interval_table`."""
    no_wave = [-1, 0, 0, 0]
    padded = np.vstack([no_wave, waves, no_wave])
    at = np.flatnonzero(padded[:, KIND] == QRS)
    before = padded[at - 1]
    qrs = padded[at]
    after = padded[at + 1]
    has_p = (before[:, KIND] == P) & (qrs[:, START] - before[:, END] < LONGEST_PR * sampling_rate)
    has_t = (after[:, KIND] == T) & (after[:, START] - qrs[:, END] < _LONGEST_ST * sampling_rate)
    ms = 1000 / sampling_rate
    rr = rr_intervals(qrs[:, PEAK].astype(float), unreadable) / sampling_rate
    pr = np.where(has_p, qrs[:, START] - before[:, START], np.nan) * ms
    duration = (qrs[:, END] - qrs[:, START]) * ms
    qt = np.where(has_t, after[:, END] - qrs[:, START], np.nan) * ms
    values = (pr, duration, qt, qt / np.sqrt(rr), qt / np.cbrt(rr))
    return {"sample": qrs[:, PEAK], "rr_ms": rr * 1000, **dict(zip(INTERVALS, values, strict=True))}


def interval_table(waves: np.ndarray, sampling_rate: float, unreadable: np.ndarray) -> "pd.DataFrame":
    """One row a QRS complex: its `sample`, `rr_ms` and `INTERVALS`. A value that needs an absent wave is NaN.

    >>> waves = np.array([[QRS, 100, 140, 190], [T, 300, 400, 500]])
    >>> interval_table(waves, 1000, np.empty((0, 2))).loc[0, ["pr_ms", "qrs_ms", "qt_ms"]].tolist()
    [nan, 90.0, 400.0]
    """
    import pandas as pd  # it is slow to import, and a summary needs no table

    return pd.DataFrame(interval_columns(waves, sampling_rate, unreadable))
