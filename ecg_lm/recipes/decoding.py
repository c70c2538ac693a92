"""Choosing each kind's bias and cost for the decoder, by its scores on trials that the model did not learn from."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from operator import itemgetter
from typing import Any

import numpy as np

from ..io.recording import Recording
from ..pipelines.episodes import EPISODE_LABELS, EcgEpisodeDetectionPipeline
from ..pipelines.track import EpisodeScores, Kind, find_episodes, log_odds
from ..signal.conditioning import WORKING_RATE, runs
from .corpus.records import TICK, Rhythm, Truth
from .corpus.trials import PLAYED, TIMED, Trial

COUNTS = ("hits", "false_alarms", "misses", "touched", "false_episodes", "untouched")  # three of seconds, then episodes
_CHOICES = {"bias": (-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0), "cost": (0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0)}
# Runs and patterns are defined by their beats, and the other kinds by some seconds, which are not fitted. VF must
# not be missed, and it lasts. To lose a little time as noise is better than to report a false pause.
_START = (
    dict.fromkeys(EPISODE_LABELS, Kind(0.0, 0.25, 0.0))
    | dict.fromkeys(("af", "flutter", "av_block"), Kind(0.0, 2.0, 4.0))
    | {"vf": Kind(0.5, 8.0, 3.0), "paced": Kind(0.0, 1.0, 0.0), "noise": Kind(1.0, 0.25, 2.0)}
)
_FITTED = tuple(label for label in EPISODE_LABELS if label != "noise")  # which no recorded trial marks
_MOST_SECONDS = 60  # that one trial counts for in a kind's F1, so that no long recording decides it
_PULL = 0.008  # of the merit, times the square of the steps from the start, so that a few trials decide little
# Against a missed one. Alarms are mostly false, and most of the time holds no VF.
_FALSE_ALARM_WEIGHT, _FALSE_VF_WEIGHT = 1.5, 2.0
_MAIN_WEIGHT = 2.0  # of the alarms, of VF and of short AF, against one kind's F1


def found_ticks(episodes: Iterable[dict[str, Any]], rate: float, ticks: int) -> np.ndarray:
    """`(ticks, labels)`: where each kind was found, in the steps of a record's `rhythms`."""
    found = np.zeros((len(EPISODE_LABELS), ticks), bool)
    for episode in episodes:
        start, end = (round(episode[key] / rate * WORKING_RATE / TICK) for key in ("start", "end"))
        found[EPISODE_LABELS.index(episode["label"]), start:end] = True
    return found.T


def label_counts(truth: np.ndarray, found: np.ndarray) -> np.ndarray:
    """`COUNTS` for one label in one record, where it is known."""
    present, absent = truth == Truth.YES, truth == Truth.NO
    ticks = [np.count_nonzero(each) for each in (found & present, found & absent, ~found & present)]
    touched = [found[start:stop].any() for start, stop in runs(present)]
    false = sum(absent[start:stop].all() for start, stop in runs(found))
    return np.array([*np.multiply(ticks, TICK / WORKING_RATE), sum(touched), false, len(touched) - sum(touched)])


def is_raised(rhythms: np.ndarray, found: np.ndarray) -> bool:
    """Whether an alarm's own kind, or for VT and VF either of the two, is found in the seconds that caused it."""
    known = rhythms != Truth.UNKNOWN
    kinds = [Rhythm.ASYSTOLE] if known[:, Rhythm.ASYSTOLE].any() else [Rhythm.VT, Rhythm.VF]
    return bool(found[known.any(axis=1)][:, kinds].any())


class Judged:
    """A trial with a model's scores, which can be decoded again and again."""

    def __init__(self, trial: Trial, scored: EpisodeScores) -> None:
        self.trial, self.scored = trial, scored
        self.truth = np.asfortranarray(trial.record.rhythms)
        self.either = (self.truth[:, Rhythm.VT] == Truth.YES) & (self.truth[:, Rhythm.VF] == Truth.UNKNOWN)
        self.present = (self.truth == Truth.YES).any(axis=0)
        highest = {label: scores.max(initial=0) for label, scores in scored.scores.items()}
        highest |= dict.fromkeys(("vt", "vf"), highest["vt"] + highest["vf"])  # which the decoder pools
        self.highest = {label: float(log_odds(score)) for label, score in highest.items()}

    def found(self, kinds: Mapping[str, Kind]) -> np.ndarray:
        episodes = find_episodes(self.scored, kinds, timing_only=self.trial.source == TIMED)
        return found_ticks(episodes, self.scored.sampling_rate, len(self.truth))

    def counts(self, kinds: Mapping[str, Kind]) -> np.ndarray:
        """`(labels + 2, COUNTS)`. The last two rows, for alarms and for cudb's VF, are of right and wrong answers
        where it is true, and then of those where it is false."""
        found, counts = self.found(kinds), np.zeros((len(Rhythm) + 2, len(COUNTS)))
        found[:, Rhythm.VT] |= found[:, Rhythm.VF] & self.either
        for label in np.flatnonzero(self.present | found.any(axis=0)):
            counts[label] = label_counts(self.truth[:, label], found[:, label])
        if self.trial.source == "cinc2015":
            is_true = bool((self.truth == Truth.SOMEWHERE).any())
            counts[-2, 2 * (not is_true) + (is_raised(self.truth, found) != is_true)] = 1
        if self.trial.source == "cudb":
            in_vf = self.truth[:, Rhythm.VF] == Truth.YES
            named, false = found[in_vf][:, [Rhythm.VT, Rhythm.VF]].any(axis=1), found[~in_vf, Rhythm.VF]
            counts[-1, :4] = named.sum(), (~named).sum(), (~false).sum(), false.sum()
        return counts


def judged(detect: EcgEpisodeDetectionPipeline, trials: Sequence[Trial]) -> list[Judged]:
    source = Recording(np.zeros((1, 1)), WORKING_RATE, ["?"])  # which tells only the rate
    logits = detect.logits([trial.tokens for trial in trials])
    return [Judged(t, detect.scored(t.tokens, own, source, None)) for t, own in zip(trials, logits, strict=True)]


def _f1(counts: np.ndarray) -> np.ndarray:
    hits, false_alarms, misses = counts.T
    return 2 * hits / np.maximum(2 * hits + false_alarms + misses, 1)


def merit(counts: np.ndarray, sources: np.ndarray) -> float:
    """The kinds' F1 and that of short AF, less the errors on alarms and on VF, from `(trials, labels + 2, COUNTS)`.

    F1 is the mean of that by seconds and that by episodes, on recorded trials, on played ones, and on beat times.
    """
    short_af = _f1(counts[sources == TIMED, Rhythm.AF, :3].sum(axis=0))
    seconds = counts[:, :-2, :3].sum(axis=2, keepdims=True)
    counts = counts.copy()
    counts[:, :-2] /= np.maximum(seconds / _MOST_SECONDS, 1)
    played, timed = np.char.startswith(sources, PLAYED), sources == TIMED
    totals = [counts[side].sum(axis=0) for side in (~played & ~timed, played, timed)]
    f1 = np.sum([_f1(total[:-2, :3]) + _f1(total[:-2, 3:]) for total in totals]) / 4
    right, wrong = totals[0][-2:, [0, 2]], totals[0][-2:, [1, 3]]
    errors = wrong / np.maximum(right + wrong, 1) * [[1, _FALSE_ALARM_WEIGHT], [1, _FALSE_VF_WEIGHT]]
    return float(f1 + _MAIN_WEIGHT * (short_af - errors.sum()))


def fit_kinds(cases: Sequence[Judged]) -> dict[str, Kind]:
    """From `_START`, each value in turn is set to the choice with the most `merit`."""
    kinds = dict(_START)
    sources = np.array([case.trial.source for case in cases])
    counts = np.stack([case.counts(kinds) for case in cases])

    def tried(label: str, kind: Kind) -> np.ndarray:
        changed, reach = counts.copy(), max(kind.bias, kinds[label].bias)
        for index, case in enumerate(cases):
            if case.highest[label] + reach > 0:
                changed[index] = case.counts(kinds | {label: kind})
        return changed

    for label, name in product(_FITTED, _CHOICES):
        start = _CHOICES[name].index(getattr(_START[label], name))
        options = []
        for step, value in enumerate(_CHOICES[name], -start):
            kind = kinds[label]._replace(**{name: value})
            changed = tried(label, kind)
            options.append((merit(changed, sources) - _PULL * step**2, kind, changed))
        _, kinds[label], counts = max(options, key=itemgetter(0))
    return kinds
