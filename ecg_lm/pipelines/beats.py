"""The `ecg-beat-classification` pipeline."""

from typing import Any

import numpy as np
import torch

from ..errors import EcgError
from ..tokenization.encoding import Tokens, windows
from ..tokenization.wave import EcgWaveTokenizer
from .base import EcgPipeline, run_windows, warn_if_implausible


class EcgBeatClassificationPipeline(EcgPipeline):
    """Labels every beat of a recording of any length: `[{"sample", "label", "score"}, ...]`."""

    def __init__(self, model: Any, tokenizer: Any = None, **kwargs: Any) -> None:
        super().__init__(model, tokenizer, **kwargs)
        if not isinstance(tokenizer, EcgWaveTokenizer):
            raise EcgError("Labelling beats needs a wave tokenizer. Use `beats`, or a model fine-tuned on beats.")

    def probabilities(self, tokens: Tokens) -> np.ndarray:
        """`(beats, labels)`. Windows overlap, and each beat is scored in the window in whose middle part it lies."""
        cuts, room = tokens.cuts(), (getattr(self.model.config, "window", None) or 512) - 2
        firsts = tokens.beat_starts()
        out = np.empty((len(firsts), len(self.labels)), np.float32)
        if not len(firsts):
            return out
        spans = windows(cuts, room, room // 4, overflow=True, from_right=False)
        spans[-1] = (min(spans[-1][0], int(cuts[np.searchsorted(cuts, cuts[-1] - room)])), spans[-1][1])
        starts, stops = np.array(spans).T
        owner = np.searchsorted((stops[:-1] + starts[1:]) / 2, firsts, side="right")
        for first, output in run_windows(self.model, tokens.ids, spans):
            mine = slice(*np.searchsorted(owner, [first, first + len(output.logits)]))
            logits = output.logits[
                torch.from_numpy(owner[mine] - first), torch.from_numpy(firsts[mine] - starts[owner[mine]] + 1)
            ]
            out[mine] = logits.float().softmax(-1).cpu().numpy()
        return out

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        tokens = self.tokenizer.encode_recording(input_tensors["recording"])
        warn_if_implausible(tokens, input_tensors["recording"])
        return {"peaks": tokens.peaks, "probabilities": self.probabilities(tokens)}

    def postprocess(self, model_outputs: dict[str, Any], **unused: Any) -> list[dict[str, Any]]:
        scores = model_outputs["probabilities"]
        columns = (model_outputs["peaks"].tolist(), scores.argmax(axis=1).tolist(), scores.max(axis=1).tolist())
        return [{"sample": at, "label": self.labels[i], "score": score} for at, i, score in zip(*columns, strict=True)]
