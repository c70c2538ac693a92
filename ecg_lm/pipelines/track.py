"""From each token group's scores to episodes, by the Viterbi algorithm. The kinds of one track exclude one another.

A model's config says how much evidence each kind needs. The only rules here are clinical definitions.
"""

from collections.abc import Mapping
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit
from transformers import PreTrainedConfig

from ..errors import check_choice
from ..signal.conditioning import runs
from ..signal.jit import compiled
from ..signal.rhythm import FEWEST_BEATS, fast_runs
from ..signal.spans import inside

# The track of rhythm. What the ventricles do is decoded first: three beats of VT need not outweigh the AF around them.
VENTRICULAR = ("vf", "vt", "asystole")
ATRIAL = ("av_block", "af", "flutter", "svt")
# A second track: every second beat is ventricular, or every third. Any other label, such as `paced`, has its own.
PATTERNS = {"bigeminy": 2, "trigeminy": 3}
NOISE = "noise"
# Beat times alone cannot show these: a missed beat looks like a pause, and no beat shows where it came from.
NEED_A_SIGNAL = (*VENTRICULAR, *PATTERNS, "flutter", "av_block", "paced")

# Like VT, any rhythm takes three beats; a pattern takes three ventricular beats, and the normal ones between them.
_FEWEST_GROUPS = dict.fromkeys(("vt", "svt", "af", "flutter", "paced"), FEWEST_BEATS) | {"bigeminy": 5, "trigeminy": 7}
ASYSTOLE_SECONDS = 4.0  # without a complex, as in the PhysioNet Challenge 2015
_SUREST = 1e-4  # the nearest that a score comes to 0 or 1


class Kind(NamedTuple):
    """What an episode of one kind needs. A group's evidence is its log odds and `bias`, times its seconds.

    Attributes:
        bias: Above 0, it finds more.
        cost: The evidence that a start takes, and an end. Those of the recording are free.
        seconds: The least duration.
    """

    bias: float = 0.0
    cost: float = 0.5
    seconds: float = 1.0


def kinds_of(config: PreTrainedConfig) -> dict[str, Kind]:
    """Each label's entry in a model's `decoding`. One of its `thresholds` is the score that counts as no evidence."""
    decoding, thresholds = (getattr(config, name, None) or {} for name in ("decoding", "thresholds"))
    for name in set().union(*decoding.values()):
        check_choice("setting under `decoding`", name, Kind._fields)
    kinds = {label: Kind(**decoding.get(label, {})) for label in config.id2label.values()}
    for label in kinds.keys() & thresholds.keys():
        kinds[label] = kinds[label]._replace(bias=-float(logit(np.clip(thresholds[label], _SUREST, 1))))
    return kinds


class EpisodeScores(NamedTuple):
    """A recording's groups in time: its beats, and its seconds without one.

    Attributes:
        spans: `(groups, 2)` in samples. Each begins where the last ends.
        beats: Each group's index into `peaks`, or -1.
        scores: For each label, `(groups,)` probabilities.
    """

    spans: np.ndarray
    beats: np.ndarray
    scores: dict[str, np.ndarray]
    peaks: np.ndarray
    unreadable: np.ndarray
    sampling_rate: float

    def at_beats(self, values: np.ndarray) -> np.ndarray:
        """One value a beat as one a group; False or 0 for a group without a beat."""
        return np.append(values, False)[self.beats]

    def with_scores(self, **scores: np.ndarray) -> "EpisodeScores":
        return self._replace(scores=self.scores | scores)

    def lost(self) -> np.ndarray:
        """The groups without a beat whose middles are unreadable."""
        return (self.beats < 0) & inside(self.unreadable, self.spans.mean(axis=1))


def log_odds(scores: np.ndarray | float) -> np.ndarray:
    return logit(np.minimum(np.maximum(scores, _SUREST), 1 - _SUREST))


def mean_in_log_odds(one: np.ndarray, other: np.ndarray | float) -> np.ndarray:
    """Two models' scores of the same thing as one."""
    return expit((log_odds(one) + log_odds(other)) / 2)


@compiled
def viterbi(evidence: np.ndarray, times: np.ndarray, needs: np.ndarray) -> np.ndarray:
    """Each group's kind, or -1, on the path with the most evidence less its costs.

    Args:
        evidence: `(kinds, groups)`; minus infinity where a kind cannot be.
        times: `(groups + 1,)`, the seconds at which each begins and the last ends.
        needs: `(kinds, 3)`: each kind's cost, least seconds and fewest groups.
    """
    kinds, groups = evidence.shape
    # Up to each group: the worth of the best path that is in no episode, and the kind of any that it has just ended.
    free, ended = np.zeros(groups + 1), np.full(groups + 1, -1)
    # For each kind: the worth of the best path that is in an episode of it, and where that episode began.
    within, began = np.full(kinds, -np.inf), np.zeros((kinds, groups + 1), np.int32)
    untried = np.zeros(kinds, np.int64)  # a start is tried as soon as its episode is long enough
    for stop in range(1, groups + 1):
        free[stop] = free[stop - 1]
        for kind in range(kinds):
            cost, least_seconds, fewest = needs[kind, 0], needs[kind, 1], needs[kind, 2]
            within[kind] += evidence[kind, stop - 1]
            began[kind, stop] = began[kind, stop - 1]
            start = untried[kind]
            while stop - start >= fewest and times[stop] - times[start] >= least_seconds:
                anew = free[start] - (cost if start else 0.0)
                for group in range(start, stop):
                    anew += evidence[kind, group]
                if anew > within[kind]:
                    within[kind], began[kind, stop] = anew, start
                start += 1
            untried[kind] = start
            paid = within[kind] - (cost if stop < groups else 0.0)
            if paid > free[stop]:
                free[stop], ended[stop] = paid, kind
    path, stop = np.full(groups, -1), groups
    while stop:
        start = stop - 1 if ended[stop] < 0 else int(began[ended[stop], stop])
        path[start:stop], stop = ended[stop], start
    return path


class _Tracks:
    """A recording's tracks, which are decoded one after another.

    Attributes:
        edges: `(groups + 1,)`, the samples between the groups.
        odds: The biased log odds of each label that has some evidence.
        found: The groups of each label that has been decoded.
    """

    def __init__(self, scored: EpisodeScores, odds: dict[str, np.ndarray], kinds: Mapping[str, Kind]) -> None:
        self.scored, self.odds, self.kinds = scored, odds, kinds
        self.edges = np.append(scored.spans[:, 0], scored.spans[-1, 1])
        self.times = self.edges / scored.sampling_rate
        self.seconds = np.diff(self.edges) / scored.sampling_rate
        self.beatless, self.lost = scored.beats < 0, scored.lost()
        self.found: dict[str, np.ndarray] = {}

    def any_of(self, *labels: str) -> np.ndarray:
        groups = np.zeros(len(self.seconds), bool)
        for label in self.found.keys() & labels:
            groups |= self.found[label]
        return groups

    def decode(self, *track: str, barred: np.ndarray) -> None:
        """Find the kinds of one track, outside the `barred` groups."""
        if labels := [label for label in track if label in self.odds]:
            needs = [(self.kinds[k].cost, self.kinds[k].seconds, _FEWEST_GROUPS.get(k, 1)) for k in labels]
            evidence = np.where(barred, -np.inf, np.array([self.odds[label] for label in labels]) * self.seconds)
            path = viterbi(evidence, self.times, np.array(needs, float))
            self.found |= {label: path == index for index, label in enumerate(labels)}

    def keep_tachycardia(self, label: str) -> None:
        """Three or more beats at over 100 a minute. Beats that are too fast to be told apart count as such."""
        if label not in self.found:
            return
        scored, found = self.scored, self.found[label]
        fast = scored.at_beats(fast_runs(found[~self.beatless], scored.peaks / scored.sampling_rate))
        for first, last in runs(found):
            counted = fast[first:last] | self.beatless[first:last]
            if counted.sum() <= (~counted).sum():  # if most of it is fast, a missed beat does not end it
                found[first:last] = fast[first:last]

    def keep_standstills(self) -> None:
        """Asystole follows a beating heart, which one lone complex does not show. It lasts from peak to peak."""
        if "asystole" not in self.found:
            return
        scored, ventricular = self.scored, self.any_of("vf", "vt")
        shortest = ASYSTOLE_SECONDS * scored.sampling_rate
        beating = scored.at_beats(np.diff(scored.peaks, prepend=-np.inf) < shortest)
        has_beaten = np.logical_or.accumulate(beating | ventricular)
        heard, still = self.found["asystole"], np.zeros_like(ventricular)
        peaks = np.append(scored.at_beats(scored.peaks), 0)
        for first, last in runs(has_beaten & self.beatless & ~self.lost & ~ventricular):
            start, end = peaks[first - 1] or self.edges[first], peaks[last] or self.edges[last]
            if heard[first:last].any() and end - start >= shortest:
                still[first:last] = True
                self.edges[[first, last]] = start, end
        self.found["asystole"] = still

    def add_noise(self) -> None:
        """Besides what the model finds: unreadable time, and as long as asystole with neither a beat nor a name."""
        if NOISE not in self.scored.scores:
            return
        named, unread = self.any_of(*VENTRICULAR), self.lost.copy()
        for first, last in runs(self.beatless & ~named):
            unread[first:last] |= self.seconds[first:last].sum() >= ASYSTOLE_SECONDS
        self.decode(NOISE, barred=named)
        self.found[NOISE] = (self.any_of(NOISE) | unread) & ~named

    def episodes(self) -> list[dict[str, Any]]:
        scores, edges = self.scored.scores, self.edges.tolist()
        found = [
            {"label": label, "start": edges[a], "end": edges[b], "score": float(scores[label][a:b].mean())}
            for label, groups in self.found.items()
            for a, b in runs(groups).tolist()
            if edges[b] > edges[a]
        ]
        return sorted(found, key=itemgetter("start", "label"))


def _from_beat_times(scored: EpisodeScores) -> EpisodeScores:
    """Without what `NEED_A_SIGNAL`, so that AF stands for flutter too. The first beat may come long after time zero."""
    scores = {label: each for label, each in scored.scores.items() if label not in NEED_A_SIGNAL}
    if "af" in scores:
        scores["af"] = np.minimum(scores["af"] + scored.scores.get("flutter", 0), 1)
    spans = scored.spans.copy()
    spans[0, 0] = scored.peaks[0]
    return scored._replace(spans=spans, scores=scores)


def _pooled_ventricular(scored: EpisodeScores) -> EpisodeScores:
    """VT shades into VF, so a model that cannot tell which it is divides its score, and neither would be found.

    Both are raised in proportion, until the likelier has the chance of either. Few databases tell the two apart where
    there are no distinct complexes, so there only the chance of VT and no VF counts for VT.
    """
    vt, vf = scored.scores["vt"], scored.scores["vf"]
    either = 1 - (1 - vt) * (1 - vf)
    vt = np.where(scored.beats < 0, vt * (1 - vf), vt)
    gain = either / np.maximum(np.maximum(vt, vf), _SUREST)
    return scored.with_scores(vt=gain * vt, vf=gain * vf)


def find_episodes(scored: EpisodeScores, kinds: Mapping[str, Kind], timing_only: bool = False) -> list[dict[str, Any]]:
    """`[{"label", "start", "end", "score"}]`, by their starts. `timing_only` is for beat times without a signal."""
    if timing_only and len(scored.spans):
        scored = _from_beat_times(scored)
    if not len(scored.spans) or not scored.scores:
        return []
    if {"vt", "vf"} <= scored.scores.keys():
        scored = _pooled_ventricular(scored)
    labels = list(scored.scores)
    biased = log_odds(np.array(list(scored.scores.values()))) + [[kinds[label].bias] for label in labels]
    odds = {labels[row]: biased[row] for row in np.flatnonzero(biased.max(axis=1) > 0)}
    if not odds and len(scored.peaks) == len(scored.beats):
        return []
    tracks = _Tracks(scored, odds, kinds)
    gaps = tracks.lost & (tracks.seconds >= ASYSTOLE_SECONDS)  # no rhythm is known to last through these
    if "asystole" in odds:
        odds["asystole"][~tracks.beatless | tracks.lost] = -np.inf
    tracks.decode(*VENTRICULAR, barred=gaps)
    tracks.keep_tachycardia("vt")
    tracks.keep_standstills()
    tracks.decode(*ATRIAL, barred=gaps | tracks.any_of(*VENTRICULAR))
    tracks.keep_tachycardia("svt")
    tracks.decode(*PATTERNS, barred=tracks.lost | tracks.any_of(*VENTRICULAR))
    tracks.decode("paced", barred=gaps | tracks.any_of(*VENTRICULAR))
    tracks.add_noise()
    for label in odds.keys() - {*VENTRICULAR, *ATRIAL, *PATTERNS, "paced", NOISE}:
        tracks.decode(label, barred=gaps)
    return tracks.episodes()
