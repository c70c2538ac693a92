"""The `ecg-classification` pipeline."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, softmax

from ..errors import EcgWarning
from ..io.recording import Recording
from ..signal.quality import has_beats
from ..tokenization.encoding import Tokens
from ..tokenization.spans import step_windows, time_windows
from ..tokenization.wave import EcgWaveTokenizer
from .base import EcgPipeline, run_windows, warn_if_implausible

UNREADABLE = "unreadable"


class Timeline(NamedTuple):
    """A long recording's windows that hold beats: their `starts` and `stops` in samples, and `(windows, labels)`."""

    starts: np.ndarray
    stops: np.ndarray
    probabilities: np.ndarray
    attention: np.ndarray  # `(beats,)`, as a multiple of an even share; ones for a model without attention


class EcgClassificationPipeline(EcgPipeline):
    """Scores a whole recording: `[{"label", "score"}, ...]`, best first. `top_k=` keeps the first few.

    A recording longer than the model's window gets the mean over its readable windows. One with no beats is never
    given a rhythm: it is `noisy` if the model has that class, else `unreadable`.
    """

    output_options = ("top_k",)

    def _squash(self, logits: np.ndarray) -> np.ndarray:
        several = self.model.config.problem_type == "multi_label_classification"
        return expit(logits) if several else softmax(logits, axis=-1)

    def timeline(self, tokens: Tokens, length: int, sampling_rate: float, attention: bool = False) -> Timeline:
        """Score overlapping windows of wave tokens. A recording of up to two windows is scored whole."""
        seconds = getattr(self.model.config, "window_seconds", None)
        (starts, stops, spans), firsts = time_windows(tokens, length, sampling_rate, seconds), tokens.beat_starts()
        logits, focus = [np.empty((0, len(self.labels)), np.float32)], np.zeros((2, len(firsts)))
        for first, output in run_windows(self.model, tokens.ids, spans, output_attentions=attention):
            logits.append(output.logits.float().cpu().numpy())
            if attention and output.attentions and output.attentions[-1].ndim == 3:
                for i, weights in enumerate(output.attentions[-1].float().mean(1).cpu().numpy(), first):
                    beats = slice(*np.searchsorted(firsts, spans[i]))
                    shares = weights[firsts[beats] - spans[i][0] + 1]
                    focus[:, beats] += shares / (shares.mean() + 1e-12), np.ones(len(shares))
        mean_focus = np.where(focus[1] > 0, focus[0] / np.maximum(focus[1], 1), 1.0)
        return Timeline(starts, stops, self._squash(np.concatenate(logits)), mean_focus)

    def _score_steps(self, recording: Recording) -> np.ndarray:
        ids = self.tokenizer.encode_recording(recording).ids
        if not any(has_beats(x, recording.sampling_rate) for x in recording.signal.T):
            return np.empty((0, len(self.labels)))
        spans = step_windows(ids, self.model.config.window)
        logits = [output.logits.float().cpu().numpy() for _, output in run_windows(self.model, ids, spans)]
        return self._squash(np.concatenate(logits))

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        recording = input_tensors["recording"]
        if not isinstance(self.tokenizer, EcgWaveTokenizer):
            return {"probabilities": self._score_steps(recording)}
        tokens = self.tokenizer.encode_recording(recording)
        if len(tokens.peaks):
            warn_if_implausible(tokens, recording)
        return {"probabilities": self.timeline(tokens, len(recording.signal), recording.sampling_rate).probabilities}

    def postprocess(self, model_outputs: dict[str, Any], top_k: int | None = None) -> list[dict[str, Any]]:
        if len(windows := model_outputs["probabilities"]):
            scores = dict(zip(self.labels, windows.mean(axis=0).tolist(), strict=True))
        elif "noisy" in self.labels:
            scores = dict.fromkeys(self.labels, 0.0) | {"noisy": 1.0}
        else:
            warnings.warn("No beats were found, so the recording is unreadable.", EcgWarning, stacklevel=2)
            scores = {UNREADABLE: 1.0}
        return [{"label": label, "score": scores[label]} for label in sorted(scores, key=lambda k: -scores[k])][:top_k]
