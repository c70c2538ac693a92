"""The `ecg-episode-detection` pipeline."""

from typing import Any

import numpy as np
from transformers import PreTrainedModel

from ..errors import EcgError
from ..signal.peaks import slowed_rate
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from .base import EcgPipeline
from .episode_rules import EPISODE_LABELS, EpisodeScores, find_episodes
from .token_scores import token_logits

__all__ = ["EPISODE_LABELS", "EcgEpisodeDetectionPipeline"]


class EcgEpisodeDetectionPipeline(EcgPipeline):
    """Names the rhythms of a recording of any length: `[{"label", "start", "end", "score"}, ...]`, by their starts.

    Positions are samples. Episodes of different kinds may overlap.
    """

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
        self, tokens: Tokens, sampling_rate: float, beat_labels: np.ndarray | None = None
    ) -> list[dict[str, Any]]:
        """From tokens. `beat_labels`, one name a beat, lets a beat classifier share in runs, bigeminy and trigeminy."""
        thresholds = getattr(self.model.config, "thresholds", None) or {}
        return find_episodes(self.episode_scores(tokens, sampling_rate), thresholds, beat_labels)

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        rate = slowed_rate(input_tensors["recording"].sampling_rate, input_tensors["max_bpm"])
        return {"episodes": self.episodes(self.encode(input_tensors), rate)}

    def postprocess(self, model_outputs: dict[str, Any], **unused: Any) -> list[dict[str, Any]]:
        return model_outputs["episodes"]
