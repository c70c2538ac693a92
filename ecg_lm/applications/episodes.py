"""From the scores of overlapping windows to episodes of one rhythm."""

import numpy as np

from ..pipelines.classification import Timeline
from ..signal.conditioning import runs

_SHORTEST_SECONDS = 15.0


def score_at(timeline: Timeline, label: int, samples: np.ndarray) -> np.ndarray:
    """A label's probability at some samples: the mean over the windows that hold each, or 0 if none does."""
    first = np.searchsorted(timeline.stops, samples, side="right")
    last = np.searchsorted(timeline.starts, samples, side="right")
    sums = np.append(0, np.cumsum(timeline.probabilities[:, label], dtype=float))
    return (sums[last] - sums[first]) / np.maximum(last - first, 1)


def find_episodes(timeline: Timeline, label: int, unreadable: np.ndarray, sampling_rate: float) -> np.ndarray:
    """The `(start, stop)` where a label is likelier than not for at least 15 seconds, or for all of a short strip.

    An unreadable stretch of that length ends an episode; a shorter one does not.
    """
    if len(timeline.starts) < 2:
        return np.stack([timeline.starts, timeline.stops], 1)[timeline.probabilities.argmax(axis=1) == label]
    shortest = _SHORTEST_SECONDS * sampling_rate
    breaks = unreadable[unreadable[:, 1] - unreadable[:, 0] >= shortest].ravel()
    edges = np.unique(np.concatenate([timeline.starts, timeline.stops, breaks]))
    readable = np.searchsorted(breaks, edges[:-1], side="right") % 2 == 0
    episodes = edges[runs((score_at(timeline, label, edges[:-1]) > 0.5) & readable)]
    return episodes[episodes[:, 1] - episodes[:, 0] >= shortest]


def covered(spans: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """How many samples before each of `samples` lie inside the sorted `(start, stop)` spans.

    >>> covered(np.array([[2, 4], [6, 9]]), np.array([3, 10])).tolist()
    [1.0, 5.0]
    """
    totals = np.repeat(np.append(0, np.cumsum(spans[:, 1] - spans[:, 0])), 2)[1:-1]
    return np.interp(samples, spans.ravel(), totals) if len(spans) else np.zeros(np.shape(samples))
