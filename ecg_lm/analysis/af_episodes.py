"""From the scores of overlapping windows to episodes of one rhythm."""

import numpy as np

from ..pipelines.classification import Timeline
from ..signal.conditioning import runs
from ..signal.spans import inside
from .events import Events
from .verdict import AF, FEWEST_BEATS

_SHORTEST_SECONDS = 15.0


def score_at(timeline: Timeline, label: int, samples: np.ndarray) -> np.ndarray:
    """A label's probability at some samples: the mean over the windows that hold each, or 0 if none does."""
    first = np.searchsorted(timeline.stops, samples, side="right")
    last = np.searchsorted(timeline.starts, samples, side="right")
    sums = np.append(0, np.cumsum(timeline.probabilities[:, label], dtype=float))
    return (sums[last] - sums[first]) / np.maximum(last - first, 1)


def window_episodes(timeline: Timeline, label: int, unreadable: np.ndarray, sampling_rate: float) -> np.ndarray:
    """The `(start, stop)` where a label is likelier than not for at least 15 seconds, or for all of a short strip.

    An unreadable stretch of that length ends an episode; a shorter one does not.
    """
    if len(timeline.starts) < 2:
        return np.stack([timeline.starts, timeline.stops], 1)[timeline.probabilities.argmax(axis=1) == label]
    shortest = _SHORTEST_SECONDS * sampling_rate
    breaks = unreadable[unreadable[:, 1] - unreadable[:, 0] >= shortest]
    edges = np.unique(np.concatenate([timeline.starts, timeline.stops, breaks.ravel()]))
    readable = ~inside(breaks, edges[:-1])
    episodes = edges[runs((score_at(timeline, label, edges[:-1]) > 0.5) & readable)]
    return episodes[episodes[:, 1] - episodes[:, 0] >= shortest]


def with_af_of(events: Events, labels: list[str], timeline: Timeline) -> Events:
    """`events` with the AF episodes of a rhythm classifier in place of its own, if the classifier knows AF."""
    if AF not in labels:
        return events
    column, found = labels.index(AF), []
    if len(events.peaks) >= FEWEST_BEATS:
        for start, end in window_episodes(timeline, column, events.unreadable, events.sampling_rate).tolist():
            score = score_at(timeline, column, np.arange(start, end, events.sampling_rate)).mean()
            found.append({"label": AF, "start": start, "end": end, "score": float(score)})
    return events.with_episodes([AF], found)
