"""The `ecg-beat-classification` pipeline."""

from typing import Any

import numpy as np
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.beat_times import BeatTimes
from ..signal.peaks import slowed_rate
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from ..tokenization.wave import EcgWaveTokenizer
from .base import EcgPipeline, warn_if_implausible
from .beat_rules import BEAT_CLASSES, NEED_A_SIGNAL, timed_probabilities, token_flags, without_sinus_tachycardia
from .token_scores import token_logits


class EcgBeatClassificationPipeline(EcgPipeline):
    """Labels every beat of a recording of any length: `[{"sample", "label", "score"}, ...]`."""

    fills_printouts = False

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer | None = None, **kwargs: Any) -> None:
        super().__init__(model, tokenizer, **kwargs)
        if not isinstance(tokenizer, EcgWaveTokenizer):
            raise EcgError("Labelling beats needs a wave tokenizer. Use `beats-v2`, or a model fine-tuned on beats.")

    def probabilities(
        self, tokens: Tokens, sampling_rate: float | None = None, timing_only: bool = False
    ) -> np.ndarray:
        """`(beats, labels)`. With the `sampling_rate`, sinus tachycardia is told from a run of S beats."""
        firsts = tokens.beat_starts()
        if timing_only and tuple(self.labels) == BEAT_CLASSES:
            flags = token_flags(tokens)
            doubted = token_logits(self.model, tokens, firsts[flags.perhaps_early])
            return timed_probabilities(flags, doubted.softmax(-1).numpy())
        logits = token_logits(self.model, tokens, firsts)
        if timing_only:
            logits[:, [label in NEED_A_SIGNAL for label in self.labels]] = -np.inf
        probabilities = logits.softmax(-1).numpy()
        if sampling_rate is None:
            return probabilities
        return without_sinus_tachycardia(probabilities, self.labels, tokens.peaks / sampling_rate)

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        source, max_bpm = input_tensors["recording"], input_tensors["max_bpm"]
        tokens = self.encode(input_tensors)
        warn_if_implausible(tokens, source, max_bpm)
        pace = slowed_rate(source.sampling_rate, max_bpm)
        return {"peaks": tokens.peaks, "probabilities": self.probabilities(tokens, pace, isinstance(source, BeatTimes))}

    def postprocess(self, model_outputs: dict[str, Any], **unused: Any) -> list[dict[str, Any]]:
        scores = model_outputs["probabilities"]
        columns = (model_outputs["peaks"].tolist(), scores.argmax(axis=1).tolist(), scores.max(axis=1).tolist())
        return [{"sample": at, "label": self.labels[i], "score": score} for at, i, score in zip(*columns, strict=True)]
