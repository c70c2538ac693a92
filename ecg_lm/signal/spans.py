"""Sorted positions in time: stretches as `(start, stop)` rows that do not overlap, and events that are paired."""

import numpy as np

from .jit import compiled

NO_SPANS = np.empty((0, 2), np.int64)


def union(*parts: np.ndarray) -> np.ndarray:
    """The time that lies in any span of any part. The parts may be unsorted, and may overlap.

    >>> union(np.array([[6, 9], [0, 2]]), np.array([[1, 4]])).tolist()
    [[0, 4], [6, 9]]
    """
    spans = np.concatenate([NO_SPANS, *parts])
    spans = spans[spans[:, 1] > spans[:, 0]]
    if not len(spans):
        return NO_SPANS
    spans = spans[spans[:, 0].argsort()]
    reach = np.maximum.accumulate(spans[:, 1])
    apart = spans[1:, 0] > reach[:-1]
    return np.stack([spans[np.append(True, apart), 0], reach[np.append(apart, True)]], axis=1)


def inside(spans: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Whether each sample lies in a span."""
    return np.searchsorted(spans.ravel(), samples, side="right") % 2 == 1


def without(spans: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """The time that lies in `spans` and not in `removed`.

    >>> without(np.array([[0, 9]]), np.array([[2, 4]])).tolist()
    [[0, 2], [4, 9]]
    """
    if not len(spans) or not len(removed):
        return spans
    edges = np.unique(np.concatenate([spans.ravel(), removed.ravel()]))
    pieces = np.stack([edges[:-1], edges[1:]], axis=1)
    return union(pieces[inside(spans, pieces[:, 0]) & ~inside(removed, pieces[:, 0])])


def covered(spans: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """How many samples before each of `samples` lie inside the spans.

    >>> covered(np.array([[2, 4], [6, 9]]), np.array([3, 10])).tolist()
    [1.0, 5.0]
    """
    if not len(spans):
        return np.zeros(np.shape(samples))
    totals = np.repeat(np.append(0, np.cumsum(spans[:, 1] - spans[:, 0])), 2)[1:-1]
    return np.interp(samples, spans.ravel(), totals)


def between(spans: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """How many samples of the spans lie between each two successive edges."""
    return np.diff(covered(spans, edges))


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


def around(x: np.ndarray, samples: np.ndarray, before: int, after: int) -> np.ndarray:
    """The last axis of `x` cut around each sample, `(..., samples, before + after + 1)`. The ends are held."""
    return x[..., np.clip(samples[:, None] + np.arange(-before, after + 1), 0, x.shape[-1] - 1)]
