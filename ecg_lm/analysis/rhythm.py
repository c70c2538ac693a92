"""One word for a recording's rhythm, from its episodes or from a rhythm classifier's windows."""

from typing import Any

import numpy as np

from ..pipelines.classification import UNREADABLE, Timeline
from ..pipelines.track import Kind
from ..signal.conditioning import runs
from ..signal.rhythm import FEWEST_BEATS
from ..signal.spans import between, inside, without
from .events import GRAVE, NOISE_LABEL, Events
from .reading import Scores

NORMAL, AF, OTHER, NOISY = RHYTHMS = ("normal", "af", "other", "noisy")
_MOST_UNREAD = 0.2
_WINDOW_SECONDS = 30.0
_NORMAL_BPM = (50, 100)  # sinus bradycardia is below 50 (Kusumoto et al. 2018, ACC/AHA/HRS)
_JUMP = 0.25  # in the logarithm of successive intervals
_SHORTEST_SECONDS = 15.0  # of an episode that a rhythm classifier finds


def may_be_normal(events: Events) -> bool:
    """Not beside a grave episode, nor when over a fifth of the time was not read."""
    return not len(events.spans(*GRAVE)) and 1 - events.judged <= _MOST_UNREAD


def rhythm_timeline(events: Events) -> Timeline:
    """The share of each of `RHYTHMS` in successive windows of about 30 s.

    What is neither unread nor AF is normal if its window holds no episode, and only normal beats at a steady 50 to 100
    a minute. These are the classes of the 2017 Challenge, as the `rhythm` checkpoint learned them.
    """
    count = max(1, round((events.length - events.begin) / events.sampling_rate / _WINDOW_SECONDS))
    edges = np.linspace(events.begin, events.length, count + 1).round().astype(np.int64)
    window = np.searchsorted(edges, events.peaks, side="right") - 1
    rr = events.clean_rr
    known = np.isfinite(rr)
    odd = (known & (events.labels != "N")) | (np.abs(np.diff(np.log(rr), prepend=np.nan)) > _JUMP)
    odd |= events.faults.missed  # which may as well be a pause
    intervals, seconds = (np.bincount(window[known], weights, count) for weights in (None, rr[known]))
    bpm = 60 * intervals / np.maximum(seconds, 1e-9)
    named = events.spans(*(kind for kind in events.kinds if kind != NOISE_LABEL))
    plain = (np.bincount(window, odd, count) == 0) & (between(named, edges) == 0)
    plain &= (intervals >= FEWEST_BEATS - 1) & (bpm >= _NORMAL_BPM[0]) & (bpm <= _NORMAL_BPM[1])
    af, noisy = (between(s, edges) / np.diff(edges) for s in (without(events.spans(AF), events.unread), events.unread))
    rest = np.maximum(1 - af - noisy, 0)
    shares = np.stack([rest * plain, af, rest * ~plain, noisy], axis=1)
    return Timeline(edges[:-1], edges[1:], shares, np.ones(len(events.peaks)))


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


def with_af_of(scores: Scores, labels: list[str], timeline: Timeline) -> Scores:
    """With a rhythm classifier's AF in place of the episode model's, if the classifier knows AF."""
    if AF not in labels:
        return scores
    groups, column = scores.groups, labels.index(AF)
    ends = groups.spans - np.array([0, 1])
    within = inside(window_episodes(timeline, column, groups.unreadable, groups.sampling_rate), ends)
    af = (score_at(timeline, column, ends) * within).max(axis=1)
    return scores._replace(groups=groups.with_scores(af=af), kinds={**scores.kinds, AF: Kind()})


def rhythm(events: Events, labels: list[str], timeline: Timeline) -> dict[str, Any]:
    """The prevailing one of `labels`, each one's mean score, and the share of the time that was judged."""
    judged = round(events.judged, 4)
    grave = len(events.spans(*GRAVE)) > 0
    if len(events.peaks) < FEWEST_BEATS or not events.judged or not len(timeline.starts):
        if not grave:
            return {"label": UNREADABLE, "scores": {}, "judged": judged}
        return {"label": OTHER, "scores": dict.fromkeys(labels, 0.0) | {OTHER: judged}, "judged": judged}
    scores = dict(zip(labels, timeline.probabilities.mean(axis=0).tolist(), strict=True))
    label = max(scores, key=scores.__getitem__)
    if grave and label.casefold() in (NORMAL, NOISY):
        label = OTHER
    elif label.casefold() == NORMAL and not may_be_normal(events):
        label = NOISY
    scores.setdefault(label, 0.0)
    return {"label": label, "scores": {name: round(score, 4) for name, score in scores.items()}, "judged": judged}
