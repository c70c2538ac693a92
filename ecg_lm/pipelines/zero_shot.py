"""The `ecg-zero-shot-classification` pipeline."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from transformers import PreTrainedModel

from ..errors import EcgError
from ..io.beat_times import BeatTimes
from ..models.modeling_text import EcgTextModel
from ..models.prompts import Prompts
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import with_special_tokens
from ..tokenization.time_windows import time_windows
from .base import EcgPipeline, warn_if_implausible

_WINDOWS_A_BATCH = 32


class EcgZeroShotClassificationPipeline(EcgPipeline):
    """Scores each of `candidate_labels` on its own: `[{"label", "score"}, ...]`, the likeliest first.

    A long recording's score is the mean over its windows. `text_model=` names a folder that holds the text model.
    """

    output_options = ("candidate_labels",)

    def __init__(
        self,
        model: PreTrainedModel,
        tokenizer: EcgTokenizer | None = None,
        text_model: str | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(model, EcgTextModel):
            raise EcgError("This model knows no words. Use `text`, or one fine-tuned with --task text.")
        model.text_folder = text_model or model.text_folder
        super().__init__(model, tokenizer, **kwargs)
        self._prompts = lru_cache(maxsize=8)(lambda labels: Prompts(model, labels))

    def __call__(self, inputs: Any, candidate_labels: str | Sequence[str] | None = None, **options: Any) -> Any:  # type: ignore[override]
        labels = self._postprocess_params.get("candidate_labels") if candidate_labels is None else candidate_labels
        if labels is None:
            raise EcgError("There is nothing to score. Pass candidate_labels=, such as ['atrial fibrillation'].")
        labels = (labels,) if isinstance(labels, str) else tuple(labels)
        self._prompts(labels).warn()
        return super().__call__(inputs, candidate_labels=labels, **options)

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        recording, tokens = input_tensors["recording"], self.encode(input_tensors)
        if isinstance(recording, BeatTimes):
            raise EcgError("The text model learned from signals, but only beat times were given. Give the ECG itself.")
        seconds = self.model.config.window_seconds
        spans = time_windows(tokens, len(recording.signal), recording.sampling_rate, seconds).spans
        if not spans or not len(tokens.peaks):
            raise EcgError("No beats were found, so no finding can be scored. Check the sampling rate and the leads.")
        warn_if_implausible(tokens, recording, input_tensors["max_bpm"])
        rows = [{"input_ids": with_special_tokens(tokens.ids[start:stop]).tolist()} for start, stop in spans]
        features = []
        for first in range(0, len(rows), _WINDOWS_A_BATCH):
            padded = self.tokenizer.pad(rows[first : first + _WINDOWS_A_BATCH], return_tensors="pt", verbose=False)
            features.append(self.model.get_ecg_features(**padded.to(self.model.device)).float().cpu().numpy())
        return {"features": np.concatenate(features)}

    def postprocess(
        self, model_outputs: dict[str, Any], candidate_labels: tuple[str, ...] = (), **unused: Any
    ) -> list[dict[str, Any]]:
        scores = self._prompts(candidate_labels)(model_outputs["features"]).mean(axis=0)
        return [{"label": candidate_labels[i], "score": float(scores[i])} for i in np.argsort(-scores, kind="stable")]
