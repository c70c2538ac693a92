"""The `ecg-beat-classification` pipeline."""

from typing import Any

import numpy as np
from transformers import PreTrainedModel

from ..errors import EcgError
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import Tokens
from ..tokenization.wave import EcgWaveTokenizer
from .base import EcgPipeline, warn_if_implausible
from .token_scores import token_logits


class EcgBeatClassificationPipeline(EcgPipeline):
    """Labels every beat of a recording of any length: `[{"sample", "label", "score"}, ...]`."""

    def __init__(self, model: PreTrainedModel, tokenizer: EcgTokenizer | None = None, **kwargs: Any) -> None:
        super().__init__(model, tokenizer, **kwargs)
        if not isinstance(tokenizer, EcgWaveTokenizer):
            raise EcgError("Labelling beats needs a wave tokenizer. Use `beats`, or a model fine-tuned on beats.")

    def probabilities(self, tokens: Tokens) -> np.ndarray:
        """`(beats, labels)`."""
        return token_logits(self.model, tokens, tokens.beat_starts()).softmax(-1).numpy()

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        tokens = self.encode(input_tensors)
        warn_if_implausible(tokens, input_tensors["recording"], input_tensors["max_bpm"])
        return {"peaks": tokens.peaks, "probabilities": self.probabilities(tokens)}

    def postprocess(self, model_outputs: dict[str, Any], **unused: Any) -> list[dict[str, Any]]:
        scores = model_outputs["probabilities"]
        columns = (model_outputs["peaks"].tolist(), scores.argmax(axis=1).tolist(), scores.max(axis=1).tolist())
        return [{"sample": at, "label": self.labels[i], "score": score} for at, i, score in zip(*columns, strict=True)]
