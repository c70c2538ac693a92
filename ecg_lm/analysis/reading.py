"""One reading: every model's scores are gathered and decoded once, and the beats' labels then follow the rhythm."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..pipelines.beats import relabelled
from ..pipelines.track import NEED_A_SIGNAL, PATTERNS, EpisodeScores, Kind, find_episodes, mean_in_log_odds
from ..signal.rhythm import every_nth, fast_runs
from ..signal.spans import inside
from .events import Events


class Scores(NamedTuple):
    """All that the models said of a recording.

    Attributes:
        groups: The scores of every kind of episode.
        kinds: What each needs.
        beats: `(beats, classes)`, the beat model's probabilities.
    """

    groups: EpisodeScores
    kinds: Mapping[str, Kind]
    beats: np.ndarray
    classes: Sequence[str]

    def overruled(self, other: EpisodeScores, kinds: Mapping[str, Kind]) -> "Scores":
        """With another model's scores in place of these, for the kinds that it knows. Its groups may differ."""
        at = np.searchsorted(other.spans[1:, 0], self.groups.spans.mean(axis=1), side="right")
        groups = self.groups.with_scores(**{label: scores[at] for label, scores in other.scores.items()})
        return self._replace(groups=groups, kinds={**self.kinds, **kinds})

    def with_opinion(self, opinion: Mapping[str, float]) -> "Scores":
        """Averaged with another model's scores: that a kind holds throughout, or that some lone beat is of a class."""
        own, beats, labels = self.groups.scores, self.beats.copy(), self.beats.argmax(axis=1)
        joint = {kind: mean_in_log_odds(own[kind], score) for kind, score in opinion.items() if kind in own}
        lone = (np.diff(labels, prepend=-1) != 0) & (np.diff(labels, append=-1) != 0)
        for column, name in enumerate(self.classes):
            if name in opinion and "N" in self.classes and (chosen := lone & (labels == column)).any():
                doubt = np.maximum(beats[chosen, column] - mean_in_log_odds(beats[chosen, column], opinion[name]), 0)
                beats[chosen, column] -= doubt
                beats[chosen, self.classes.index("N")] += doubt
        return self._replace(groups=self.groups.with_scores(**joint), beats=beats)


def _with_patterns(scores: Scores, labels: np.ndarray) -> EpisodeScores:
    """The episodes' scores, with what the beats' labels show by the definitions.

    Of a tachycardia, the beat model is a second witness. Bigeminy and trigeminy are nothing but patterns of V beats.
    """
    groups, certainty = scores.groups, scores.beats.max(axis=1)
    seconds, changed = groups.peaks / groups.sampling_rate, {}
    for kind, label in (("vt", "V"), ("svt", "S")):
        if (run := fast_runs(labels == label, seconds)).any():
            own = groups.scores[kind]
            changed[kind] = np.maximum(own, mean_in_log_odds(own, groups.at_beats(certainty)) * groups.at_beats(run))
    if "V" in scores.classes:
        for kind, step in PATTERNS.items():
            met = groups.at_beats(every_nth(labels == "V", step))
            changed[kind] = np.maximum(groups.scores[kind], groups.at_beats(certainty)) * met
    return groups.with_scores(**changed)


def _following(events: Events, scores: Scores, labels: np.ndarray) -> np.ndarray:
    """The beats' probabilities. Those of VT are V, those of SVT and of no other tachycardia are S, and none in AF."""
    in_af, in_svt, in_vt = (inside(events.spans(kind), events.peaks) for kind in ("af", "svt", "vt"))
    if events.timing_only:  # where Q is a beat that splits an interval, as any may in these rhythms
        first = (in_af | in_svt, "Q", "N")
    else:
        first = (fast_runs(labels == "S", events.peaks / scores.groups.sampling_rate), "S", "N")
    probabilities = scores.beats
    for beats, old, new in (first, (in_af, "S", "N"), (in_svt, "N", "S"), (in_vt, "NS", "V")):
        probabilities = relabelled(probabilities, scores.classes, beats, old, new)
    return probabilities


def read(beats: Events, scores: Scores) -> tuple[Events, np.ndarray]:
    """A recording's `beats` with their episodes and their labels; and the probabilities behind those labels."""
    classes, timed = np.array(scores.classes), beats.timing_only
    labels = classes[scores.beats.argmax(axis=1)]
    groups = scores.groups if timed else _with_patterns(scores, labels)
    kinds = tuple(kind for kind in groups.scores if not (timed and kind in NEED_A_SIGNAL))
    events = replace(beats, episodes=find_episodes(groups, scores.kinds, timed), kinds=kinds)
    probabilities = _following(events, scores, labels) if events.episodes or (labels == "S").any() else scores.beats
    return replace(events, labels=classes[probabilities.argmax(axis=1)]), probabilities
