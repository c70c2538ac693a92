"""What a recording's episodes come to: its findings, the gravest first, and one word for its rhythm."""

from typing import Any

import numpy as np

from ..pipelines.classification import UNREADABLE, Timeline
from ..signal.spans import between, without
from .events import EPISODE_NAMES, GRAVE, NOISE_LABEL, Events

NORMAL, AF, OTHER, NOISY = RHYTHMS = ("normal", "af", "other", "noisy")
FEWEST_BEATS = 3
_MOST_UNREAD = 0.2
_WINDOW_SECONDS = 30.0
_NORMAL_BPM = (50, 100)
_JUMP = 0.25  # in the logarithm of successive intervals


def findings(events: Events) -> list[dict[str, Any]]:
    """An entry for each kind of episode that was found, the gravest first."""
    found = []
    for kind in events.by_gravity:
        if len(spans := events.spans(kind)):
            lengths = spans[:, 1] - spans[:, 0]
            found.append(
                {
                    "label": kind,
                    "text": EPISODE_NAMES.get(kind, kind),
                    "grave": kind in GRAVE,
                    "episodes": len(spans),
                    "duration_s": events.seconds(lengths.sum()),
                    "longest": {"duration_s": events.seconds(lengths.max())}
                    | events.timestamp(spans[lengths.argmax(), 0]),
                }
            )
    return found


def _named(events: Events) -> np.ndarray:
    return events.spans(*(kind for kind in events.kinds if kind != NOISE_LABEL))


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
    plain = (np.bincount(window, odd, count) == 0) & (between(_named(events), edges) == 0)
    plain &= (intervals >= FEWEST_BEATS - 1) & (bpm >= _NORMAL_BPM[0]) & (bpm <= _NORMAL_BPM[1])
    af, noisy = (between(s, edges) / np.diff(edges) for s in (without(events.spans(AF), events.unread), events.unread))
    rest = np.maximum(1 - af - noisy, 0)
    shares = np.stack([rest * plain, af, rest * ~plain, noisy], axis=1)
    return Timeline(edges[:-1], edges[1:], shares, np.ones(len(events.peaks)))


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
