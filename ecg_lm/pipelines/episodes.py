"""The `ecg-episode-detection` pipeline, and its rules: how long a kind must last, and which kinds rule out others."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter1d
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.recording import BeatTimes, Recording, Source
from ..signal.conditioning import blocks, runs
from ..signal.conduction import conducts_every_p
from ..signal.drift import drifting_rhythm
from ..signal.flutter_waves import has_flutter_waves
from ..signal.peaks import slowed_rate
from ..signal.rhythm import FEWEST_BEATS, every_nth, fast_runs
from ..signal.spans import inside
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from .base import Case, EcgPipeline

EPISODE_LABELS = (
    "af", "flutter", "svt", "vt", "vf", "asystole", "av_block", "bigeminy", "trigeminy", "paced", "noise",
)  # fmt: skip
# Beat times alone cannot show these: a missed beat looks like a pause, and no beat shows where it came from.
NEED_A_SIGNAL = ("flutter", "vt", "vf", "asystole", "av_block", "bigeminy", "trigeminy", "paced")


class _Rule(NamedTuple):
    """An episode lasts `seconds` and holds `beats`, at least. A break of up to `bridge` seconds does not end it."""

    seconds: float = 0.0
    beats: int = 0
    bridge: float = 0.0


_RULES = {
    "af": _Rule(4, 5, 4),
    "flutter": _Rule(5, 5, 4),
    "svt": _Rule(0, FEWEST_BEATS),
    "vf": _Rule(3, 0, 3),
    "av_block": _Rule(4, 2, 4),
    "bigeminy": _Rule(0, 5),
    "trigeminy": _Rule(0, 7),
    "paced": _Rule(0, 3, 2),
    "noise": _Rule(2, 0, 1),
    "vt": _Rule(),
}
_OWN_LABEL = _Rule(1, 0, 2)  # for the labels of a fine-tuned model
_ASYSTOLE_SECONDS, _ONSET_SECONDS = 4.0, 10
_BEATLESS_VT_SECONDS = 3.0
_MOSTLY = 0.5
_EDGE = 0.7  # an episode reaches as far as the score stays above this share of its threshold
_VENTRICULAR_EDGE = 0.2  # the same for VT and VF, whose scores sag in long episodes
_VENTRICULAR, _ATRIAL = 0.5, 0.8  # the thresholds of the summed scores of VT and VF, and of AF and flutter
_THRESHOLD = 0.5  # of a kind that has none of its own
_THRESHOLDS = {"af": 0.7, "flutter": 0.7}  # frequent ectopic beats often reach one half
_LEAN_GROUPS = 15  # over which flutter must outscore AF
_SAME_INTERVAL, _NEARBY_BEATS = 0.03, 31  # a log ratio; and the beats among which such intervals are counted
_REPEATING, _REGULAR = 1 / 3, 0.8  # shares of such intervals: which flutter needs, and which AF cannot have
_LEAD_IN_SECONDS = 0.25  # of an episode that begins with the first beat of beat times
_SECOND_OPINION = 0.1  # the score that a pattern of beat labels needs, to count as an episode
_CONDUCTION_SECONDS, _CONDUCTION_MARGIN_SECONDS = 30, 3
_ATRIAL_KINDS = ("af", "flutter", "svt")
_SUSPECTED = 0.25  # the mean of their summed scores, from which the atrial waves are looked at


class EpisodeScores(NamedTuple):
    """A recording's groups in time.

    Attributes:
        spans: `(groups, 2)` in samples. Each begins where the last ends.
        beats: Each group's index into `peaks`, or -1.
        scores: For each label, `(groups,)`.
    """

    spans: np.ndarray
    beats: np.ndarray
    scores: dict[str, np.ndarray]
    peaks: np.ndarray
    unreadable: np.ndarray
    sampling_rate: float

    def seconds(self, first: int, last: int) -> float:
        return (self.spans[last - 1, 1] - self.spans[first, 0]) / self.sampling_rate

    def at_beats(self, chosen: np.ndarray) -> np.ndarray:
        """One truth value a beat as one a group."""
        return np.append(chosen, False)[self.beats]

    def lost(self) -> np.ndarray:
        """The groups without a beat whose middles are unreadable."""
        return (self.beats < 0) & inside(self.unreadable, self.spans.mean(axis=1))


def _is_raised(label: str, thresholds: Mapping[str, float]) -> bool:
    return thresholds.get(label, 0) > _THRESHOLDS.get(label, _THRESHOLD)


def _above(scores: np.ndarray, threshold: float, edge: float = _EDGE) -> np.ndarray:
    found = np.zeros(len(scores), bool)
    for first, last in runs(scores > edge * threshold):
        found[first:last] = scores[first:last].max() > threshold
    return found


def _lasting(scored: EpisodeScores, found: np.ndarray, rule: _Rule, barred: np.ndarray) -> np.ndarray:
    """Bridge the short breaks, unless a group in them is `barred`, and drop what is too short."""
    found = found & ~barred
    if rule.bridge:
        for first, last in runs(~found):
            if first and last < len(found) and scored.seconds(first, last) <= rule.bridge:
                found[first:last] = not barred[first:last].any()
    for first, last in runs(found):
        beats = np.count_nonzero(scored.beats[first:last] >= 0)
        found[first:last] = scored.seconds(first, last) >= rule.seconds and beats >= rule.beats
    return found


def _passing(scored: EpisodeScores, named: dict[str, np.ndarray], thresholds: Mapping[str, float]) -> None:
    """Drop, in place, each run whose own score never passes a threshold that was raised above the usual one.

    Pooled scores and beat labels can name a run without that. Noise stays, since unreadable time has no score.
    """
    for label, mask in named.items():
        if label != "noise" and _is_raised(label, thresholds):
            for first, last in runs(mask):
                mask[first:last] = scored.scores[label][first:last].max() > thresholds[label]


def _fast(scored: EpisodeScores, found: np.ndarray, beatless: bool) -> np.ndarray:
    """Keep what runs at over 100 a minute, and if `beatless`, what lasts some seconds with few distinct beats."""
    is_beat = scored.beats >= 0
    fast = scored.at_beats(fast_runs(found[is_beat], scored.peaks / scored.sampling_rate))
    for first, last in runs(found):
        blurred = ~is_beat[first:last] & (beatless and scored.seconds(first, last) >= _BEATLESS_VT_SECONDS)
        counted = fast[first:last] | blurred
        # A few lost beats do not break a run.
        found[first:last] = True if counted.mean() > _MOSTLY else fast[first:last]
    return found


def _patterns(scored: EpisodeScores, beat_labels: np.ndarray) -> dict[str, np.ndarray]:
    ventricular = beat_labels == "V"
    seconds = scored.peaks / scored.sampling_rate
    return {
        "vt": fast_runs(ventricular, seconds),
        "svt": fast_runs(beat_labels == "S", seconds),
        "bigeminy": every_nth(ventricular, 2),
        "trigeminy": every_nth(ventricular, 3),
    }


def _standstills(scored: EpisodeScores, barred: np.ndarray, threshold: float) -> list[tuple[int, int, int, int]]:
    """Asystole as `(first, last)` groups and `(start, end)` samples. It begins at the beat before, if that is near."""
    found = []
    for first, last in runs((scored.beats < 0) & ~barred):
        start, end = scored.spans[first, 0], scored.spans[last - 1, 1]
        if first and scored.beats[first - 1] >= 0:
            start = scored.peaks[scored.beats[first - 1]]
        if last < len(scored.beats) and scored.beats[last] >= 0:
            end = scored.peaks[scored.beats[last]]
        long = end - start >= _ASYSTOLE_SECONDS * scored.sampling_rate
        # Far from the last beat the model no longer knows that the lead was connected, so the start counts too.
        scores = scored.scores["asystole"][first:last]
        if long and max(np.quantile(scores, 0.75), np.quantile(scores[:_ONSET_SECONDS], 0.75)) > threshold:
            found.append((first, last, start, end))
    return found


def _episode(scored: EpisodeScores, label: str, first: int, last: int, *span: int) -> dict[str, Any]:
    start, end = span or (scored.spans[first, 0], scored.spans[last - 1, 1])
    score = float(scored.scores[label][first:last].mean())
    return {"label": label, "start": int(start), "end": int(end), "score": score}


def _repeating(scored: EpisodeScores, share: float) -> np.ndarray:
    """The beats near which this share of the intervals equal the one before, as in flutter even with varying block."""
    changes = np.abs(np.diff(np.log(np.diff(scored.peaks))))
    same = np.pad(changes < _SAME_INTERVAL, (2, 0))[: len(scored.peaks)]
    return scored.at_beats(uniform_filter1d(same.astype(float), _NEARBY_BEATS) > share)


def _sinus(scored: EpisodeScores, suspected: np.ndarray) -> np.ndarray:
    """The `suspected` groups whose regular rate drifts, as that of AF, flutter and SVT does not."""
    if not suspected.any():
        return suspected
    return suspected & scored.at_beats(drifting_rhythm(scored.peaks / scored.sampling_rate))


def _atrial(scored: EpisodeScores, found: dict[str, np.ndarray], barred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """AF or flutter, which are often hard to tell apart and so pool their scores; and where neither can be."""
    atrial = found["af"] | found["flutter"] | _above(scored.scores["af"] + scored.scores["flutter"], _ATRIAL)
    long_gaps = scored.lost() & (np.diff(scored.spans)[:, 0] > _RULES["af"].bridge * scored.sampling_rate)
    barred = barred | long_gaps | _sinus(scored, atrial | found["svt"])
    return _lasting(scored, atrial, _RULES["af"], barred), barred


def _timed_kinds(
    scored: EpisodeScores, found: dict[str, np.ndarray], thresholds: Mapping[str, float]
) -> list[dict[str, Any]]:
    """The `EPISODE_LABELS` that beat times can show. AF stands for flutter too, and a gap is noise."""
    lost = scored.lost()
    atrial, barred = _atrial(scored, found, lost)
    named = {
        "af": atrial,
        "svt": _fast(scored, _lasting(scored, found["svt"], _RULES["svt"], barred | atrial), beatless=False),
        "noise": _lasting(scored, found["noise"] | lost, _RULES["noise"], np.zeros_like(lost)),
    }
    pooled = np.minimum(scored.scores["af"] + scored.scores["flutter"], 1)
    scored = scored._replace(scores=scored.scores | {"af": pooled})
    _passing(scored, named, thresholds)
    return [_episode(scored, label, first, last) for label, mask in named.items() for first, last in runs(mask)]


def _shipped_kinds(
    scored: EpisodeScores, found: dict[str, np.ndarray], thresholds: Mapping[str, float]
) -> list[dict[str, Any]]:
    """Settle `EPISODE_LABELS` among themselves. Whatever has no beats and gets no name is noise."""
    scores = scored.scores
    lost = scored.lost()
    nothing = np.zeros(len(scored.beats), bool)
    # VT and VF shade into one another, so they pool their scores before the likelier takes the name.
    either = found["vt"] | found["vf"] | _above(scores["vt"] + scores["vf"], _VENTRICULAR, _VENTRICULAR_EDGE)
    organised = _repeating(scored, _REPEATING) if found["vf"].any() else nothing
    fibrillating = either & ((found["vf"] & ~organised) | (scores["vf"] > scores["vt"]))
    named = {"vf": _lasting(scored, fibrillating, _RULES["vf"], nothing)}
    named["vt"] = _fast(scored, either & ~named["vf"], beatless=True)
    _passing(scored, named, thresholds)
    ventricular = named["vf"] | named["vt"]
    standstills = _standstills(scored, lost | ventricular, thresholds.get("asystole", _THRESHOLD))
    still = nothing.copy()
    for first, last, _, _ in standstills:
        still[first:last] = True
    atrial, barred = _atrial(scored, found, named["vf"])
    lean = np.convolve(scores["flutter"] - scores["af"], np.ones(_LEAN_GROUPS))[_LEAN_GROUPS // 2 :][: len(atrial)]
    fluttering = (lean > 0) & (_repeating(scored, _REPEATING) | (scored.beats < 0))
    fluttering |= _repeating(scored, _REGULAR) & ~found["paced"] & ~found["av_block"]
    named["flutter"] = _lasting(scored, atrial & fluttering, _RULES["flutter"], barred)
    named["af"] = _lasting(scored, atrial, _RULES["af"], named["flutter"] | barred)
    svt = _lasting(scored, found["svt"], _RULES["svt"], ventricular | atrial | barred)
    named["svt"] = _fast(scored, svt, beatless=False)
    for label in ("av_block", "bigeminy", "trigeminy", "paced"):
        named[label] = _lasting(scored, found[label], _RULES[label], ventricular | lost)
    _passing(scored, named, thresholds)
    nameless = _lasting(scored, scored.beats < 0, _Rule(_ASYSTOLE_SECONDS), ventricular | still)
    named["noise"] = _lasting(scored, found["noise"] | lost | nameless, _RULES["noise"], ventricular | still)
    episodes = [_episode(scored, label, first, last) for label, mask in named.items() for first, last in runs(mask)]
    return episodes + [_episode(scored, "asystole", *standstill) for standstill in standstills]


def find_episodes(
    scored: EpisodeScores,
    thresholds: Mapping[str, float],
    beat_labels: np.ndarray | None = None,
    timing_only: bool = False,
) -> list[dict[str, Any]]:
    """Episodes by their starts. Unless it is given, a threshold is one half, or higher for AF and flutter.

    With `timing_only`, nothing that is in `NEED_A_SIGNAL` is named, whatever the scores.
    """
    if not len(scored.spans):
        return []
    if timing_only:  # the first beat may come long after time zero
        spans = scored.spans.copy()
        spans[0, 0] = max(0, scored.peaks[0] - round(_LEAD_IN_SECONDS * scored.sampling_rate))
        scored = scored._replace(spans=spans)
    shipped = tuple(scored.scores) == EPISODE_LABELS
    thresholds = {**(_THRESHOLDS if shipped else {}), **thresholds}
    found = {label: _above(scores, thresholds.get(label, _THRESHOLD)) for label, scores in scored.scores.items()}
    if shipped:
        patterns = {} if beat_labels is None else _patterns(scored, beat_labels)
        for label, beats in patterns.items():
            for first, last in runs(scored.at_beats(beats)):
                found[label][first:last] |= scored.scores[label][first:last].mean() > _SECOND_OPINION
        episodes = (_timed_kinds if timing_only else _shipped_kinds)(scored, found, thresholds)
    else:
        lasting = {label: _lasting(scored, mask, _OWN_LABEL, np.zeros_like(mask)) for label, mask in found.items()}
        episodes = [_episode(scored, label, *run) for label, mask in lasting.items() for run in runs(mask)]
    episodes = [episode for episode in episodes if not (timing_only and episode["label"] in NEED_A_SIGNAL)]
    return sorted(episodes, key=lambda episode: (episode["start"], episode["label"]))


def _may_be_blocked(episode: dict[str, Any], recording: Recording, peaks: np.ndarray, rate: float) -> bool:
    """Unless every half minute of an episode, with the beats beside it, shows each P wave conducted."""
    size, margin = round(_CONDUCTION_SECONDS * rate), round(_CONDUCTION_MARGIN_SECONDS * rate)
    for _, _, stop, _ in blocks(episode["end"] - episode["start"], size, 0):
        low = max(0, episode["start"] + max(0, stop - size) - margin)
        signal = np.asarray(recording.signal[low : episode["start"] + stop + margin])
        if not conducts_every_p(signal, rate, peaks[slice(*np.searchsorted(peaks, [low, low + len(signal)]))] - low):
            return True
    return False


def _with_flutter_waves(
    found: list[dict[str, Any]], scored: EpisodeScores, strip: Recording, thresholds: Mapping[str, float]
) -> list[dict[str, Any]]:
    """Where the model suspects an atrial tachycardia of any kind in a strip, flutter waves say which."""
    if not len(scored.peaks) or (scored.beats < 0).any():  # as in VF, a standstill or noise
        return found
    suspected = min(1.0, float(np.sum([scored.scores[kind] for kind in _ATRIAL_KINDS], axis=0).mean()))
    if _is_raised("flutter", thresholds) and scored.scores["flutter"].max() <= thresholds["flutter"]:
        return found
    if suspected < _SUSPECTED or not has_flutter_waves(strip, scored.peaks):
        return found
    flutter = {"label": "flutter", "start": 0, "end": len(strip.signal), "score": suspected}
    others = [episode for episode in found if episode["label"] not in _ATRIAL_KINDS]
    return sorted([flutter, *others], key=lambda episode: (episode["start"], episode["label"]))


def _group_spans(tokens: Tokens) -> np.ndarray:
    assert tokens.group_spans is not None  # as with every vocabulary that reads all leads
    return tokens.group_spans


class EcgEpisodeDetectionPipeline(EcgPipeline):
    """Names the rhythms of a recording of any length: `[{"label", "start", "end", "score"}, ...]`, by their starts.

    Positions are samples. Episodes of different kinds may overlap. Beat times alone give only `af`, which then
    stands for flutter too, `svt` and `noise`.
    """

    fills_printouts = False

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer | None = None, **kwargs: Any) -> None:
        super().__init__(model, tokenizer, **kwargs)
        several = model.config.problem_type == "multi_label_classification"
        if not (several and self.tokenizer.reads_all_leads):
            raise EcgError("This model does not name episodes. Use `episodes`, or one fine-tuned with --task episodes.")

    def scored_tokens(self, tokens: Tokens) -> np.ndarray:
        """The first of each beat, and of each second without beats."""
        return tokens.cuts()[:-1][np.diff(_group_spans(tokens))[:, 0] > 0]

    def episodes(
        self,
        tokens: Tokens,
        logits: torch.Tensor,
        source: Source,
        max_bpm: float | None,
        beat_labels: np.ndarray | None = None,
    ) -> list[dict[str, Any]]:
        """From the tokens of `source`. `beat_labels`, one name a beat, share in runs, bigeminy and trigeminy."""
        thresholds = getattr(self.model.config, "thresholds", None) or {}
        sampling_rate, spans = slowed_rate(source.sampling_rate, max_bpm), _group_spans(tokens)
        scores = dict(zip(self.labels, np.ascontiguousarray(logits.sigmoid().numpy().T), strict=True))
        spans, beats = spans[spans[:, 1] > spans[:, 0]], tokens.beat_index[self.scored_tokens(tokens)]
        scored = EpisodeScores(spans, beats, scores, tokens.peaks, tokens.unreadable, sampling_rate)
        found = find_episodes(scored, thresholds, beat_labels, timing_only=isinstance(source, BeatTimes))
        if not isinstance(source, Recording) or tuple(self.labels) != EPISODE_LABELS:
            return found
        found = _with_flutter_waves(found, scored, source, thresholds)
        return [e for e in found if e["label"] != "av_block" or _may_be_blocked(e, source, tokens.peaks, sampling_rate)]

    def postprocess(self, model_outputs: Case, **unused: Any) -> list[dict[str, Any]]:
        return self.episodes(*(model_outputs[name] for name in ("tokens", "logits", "recording", "max_bpm")))
