"""The `ecg-episode-detection` pipeline."""

from typing import Any

import numpy as np
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.beat_times import BeatTimes, Source
from ..io.recording import Recording
from ..signal.conditioning import blocks
from ..signal.conduction import conducts_every_p
from ..signal.flutter_waves import has_flutter_waves
from ..signal.peaks import slowed_rate
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from .base import EcgPipeline
from .episode_rules import EPISODE_LABELS, EpisodeScores, find_episodes
from .token_scores import token_logits

__all__ = ["EPISODE_LABELS", "EcgEpisodeDetectionPipeline"]
_CONDUCTION_SECONDS, _CONDUCTION_MARGIN_SECONDS = 30, 3
_ATRIAL = ("af", "flutter", "svt")
_SUSPECTED = 0.25  # the mean of their summed scores, from which the atrial waves are looked at


def _may_be_blocked(episode: dict[str, Any], recording: Recording, peaks: np.ndarray, rate: float) -> bool:
    """Unless every half minute of an episode, with the beats beside it, shows each P wave conducted."""
    size, margin = round(_CONDUCTION_SECONDS * rate), round(_CONDUCTION_MARGIN_SECONDS * rate)
    for _, _, stop, _ in blocks(episode["end"] - episode["start"], size, 0):
        low = max(0, episode["start"] + max(0, stop - size) - margin)
        signal = np.asarray(recording.signal[low : episode["start"] + stop + margin])
        if not conducts_every_p(signal, rate, peaks[slice(*np.searchsorted(peaks, [low, low + len(signal)]))] - low):
            return True
    return False


def _with_flutter_waves(found: list[dict[str, Any]], scored: EpisodeScores, strip: Recording) -> list[dict[str, Any]]:
    """Where the model suspects an atrial tachycardia of any kind in a strip, flutter waves say which."""
    if not len(scored.peaks) or (scored.beats < 0).any():  # as in VF, a standstill or noise
        return found
    suspected = min(1.0, float(np.sum([scored.scores[kind] for kind in _ATRIAL], axis=0).mean()))
    if suspected < _SUSPECTED or not has_flutter_waves(strip, scored.peaks):
        return found
    flutter = {"label": "flutter", "start": 0, "end": len(strip.signal), "score": suspected}
    others = [episode for episode in found if episode["label"] not in _ATRIAL]
    return sorted([flutter, *others], key=lambda episode: (episode["start"], episode["label"]))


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

    def episode_scores(self, tokens: Tokens, sampling_rate: float) -> EpisodeScores:
        """The score of each label at each beat, and at each second without beats."""
        assert tokens.group_spans is not None
        timed = tokens.group_spans[:, 1] > tokens.group_spans[:, 0]
        firsts = tokens.cuts()[:-1][timed]
        scores = token_logits(self.model, tokens, firsts).sigmoid().numpy()
        by_label = dict(zip(self.labels, np.ascontiguousarray(scores.T), strict=True))
        spans, beats = tokens.group_spans[timed], tokens.beat_index[firsts]
        return EpisodeScores(spans, beats, by_label, tokens.peaks, tokens.unreadable, sampling_rate)

    def episodes(
        self, tokens: Tokens, sampling_rate: float, beat_labels: np.ndarray | None = None, source: Source | None = None
    ) -> list[dict[str, Any]]:
        """From the tokens of `source`. `beat_labels`, one name a beat, share in runs, bigeminy and trigeminy."""
        thresholds = getattr(self.model.config, "thresholds", None) or {}
        scored = self.episode_scores(tokens, sampling_rate)
        found = find_episodes(scored, thresholds, beat_labels, timing_only=isinstance(source, BeatTimes))
        if not isinstance(source, Recording) or tuple(self.labels) != EPISODE_LABELS:
            return found
        found = _with_flutter_waves(found, scored, source)
        return [e for e in found if e["label"] != "av_block" or _may_be_blocked(e, source, tokens.peaks, sampling_rate)]

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        source = input_tensors["recording"]
        rate = slowed_rate(source.sampling_rate, input_tensors["max_bpm"])
        return {"episodes": self.episodes(self.encode(input_tensors), rate, source=source)}

    def postprocess(self, model_outputs: dict[str, Any], **unused: Any) -> list[dict[str, Any]]:
        return model_outputs["episodes"]
