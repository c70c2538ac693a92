"""The `ecg-classification` pipeline."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit, softmax

from ..errors import EcgWarning
from ..io.recording import Recording
from ..models.losses import MULTI_LABEL, REGRESSION, SINGLE_LABEL
from ..models.pooling import pool_windows
from ..signal.quality import has_beats
from ..tokenization.encoding import Tokens
from ..tokenization.time_windows import step_windows, time_windows
from ..tokenization.wave import EcgWaveTokenizer
from .base import EcgPipeline, run_windows, warn_if_implausible

UNREADABLE = "unreadable"


class Timeline(NamedTuple):
    """A long recording's windows that hold beats: their `starts` and `stops` in samples, and `(windows, labels)`."""

    starts: np.ndarray
    stops: np.ndarray
    probabilities: np.ndarray
    attention: np.ndarray  # `(beats,)`, as a multiple of an even share; ones for a model without attention


def squash(logits: np.ndarray, problem_type: str) -> np.ndarray:
    """Probabilities, or for regression the values as they are."""
    if problem_type == REGRESSION:
        return logits
    return expit(logits) if problem_type == MULTI_LABEL else softmax(logits, axis=-1)


class EcgClassificationPipeline(EcgPipeline):
    """Scores a whole recording: `[{"label", "score"}, ...]`, best first. `top_k=` keeps the first few.

    A recording longer than the model's window is judged from all its readable windows. One with no beats is never
    given a rhythm: it is `noisy` if the model has that class, else `unreadable`. A regression model's scores are its
    values, in the order of its labels, and NaN for such a recording.
    """

    output_options = ("top_k",)

    @property
    def problem_type(self) -> str:
        """A lone output is a value, unless the config says that it is a label which may be absent."""
        stated = self.model.config.problem_type
        return REGRESSION if len(self.labels) == 1 and stated != MULTI_LABEL else stated or SINGLE_LABEL

    def _squash(self, logits: np.ndarray) -> np.ndarray:
        return squash(logits, self.problem_type)

    def timeline(self, tokens: Tokens, length: int, sampling_rate: float, attention: bool = False) -> Timeline:
        """Score overlapping windows of wave tokens. A recording of up to two windows is scored whole."""
        seconds = getattr(self.model.config, "window_seconds", None)
        starts, stops, spans = time_windows(tokens, length, sampling_rate, seconds)
        firsts = tokens.beat_starts()
        logits = [np.empty((0, len(self.labels)), np.float32)]
        focus = np.zeros((2, len(firsts)))
        for first, output in run_windows(self.model, tokens.ids, spans, output_attentions=attention):
            logits.append(output.logits.float().cpu().numpy())
            if attention and output.attentions and output.attentions[-1].ndim == 3:
                for i, weights in enumerate(output.attentions[-1].float().mean(1).cpu().numpy(), first):
                    beats = slice(*np.searchsorted(firsts, spans[i]))
                    shares = weights[firsts[beats] - spans[i][0] + 1]
                    focus[:, beats] += shares / (shares.mean() + 1e-12), np.ones(len(shares))
        mean_focus = np.where(focus[1] > 0, focus[0] / np.maximum(focus[1], 1), 1.0)
        return Timeline(starts, stops, self._squash(np.concatenate(logits)), mean_focus)

    def _step_logits(self, ids: np.ndarray, recording: Recording) -> np.ndarray:
        if not any(has_beats(x, recording.sampling_rate) for x in recording.signal.T):
            return np.empty((0, len(self.labels)))
        return self._logits(ids, step_windows(ids, self.model.config.window))

    def _logits(self, ids: np.ndarray, spans: list[tuple[int, int]]) -> np.ndarray:
        batches = [output.logits.float().cpu().numpy() for _, output in run_windows(self.model, ids, spans)]
        return np.concatenate([np.empty((0, len(self.labels)), np.float32), *batches])

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        recording = input_tensors["recording"]
        tokens = self.encode(input_tensors)
        if not isinstance(self.tokenizer, EcgWaveTokenizer):
            return {"logits": self._step_logits(tokens.ids, recording)}
        if len(tokens.peaks):
            warn_if_implausible(tokens, recording, input_tensors["max_bpm"])
        return {"logits": self._wave_logits(tokens, recording)}

    def _wave_logits(self, tokens: Tokens, recording: Recording) -> np.ndarray:
        seconds = getattr(self.model.config, "window_seconds", None)
        spans = time_windows(tokens, len(recording.signal), recording.sampling_rate, seconds).spans
        return self._logits(tokens.ids, spans)

    def from_tokens(self, tokens: Tokens, recording: Recording) -> list[dict[str, Any]]:
        """The result for a recording whose wave tokens are already made."""
        return self.postprocess({"logits": self._wave_logits(tokens, recording)})

    def _pool(self, logits: np.ndarray) -> np.ndarray:
        if not getattr(self.model.config, "pools_windows", False):
            return self._squash(logits).mean(axis=0)
        owner = torch.zeros(len(logits), dtype=torch.long)
        shares = torch.full((len(logits),), 1 / len(logits))
        return self._squash(pool_windows(torch.from_numpy(logits), owner, shares, self.problem_type).numpy())[0]

    def postprocess(self, model_outputs: dict[str, Any], top_k: int | None = None) -> list[dict[str, Any]]:
        values = self.problem_type == REGRESSION
        if len(logits := model_outputs["logits"]):
            scores = dict(zip(self.labels, self._pool(logits).tolist(), strict=True))
        elif "noisy" in self.labels and not values:
            scores = dict.fromkeys(self.labels, 0.0) | {"noisy": 1.0}
        else:
            warnings.warn("No beats were found, so the recording is unreadable.", EcgWarning, stacklevel=2)
            scores = dict.fromkeys(self.labels, math.nan) if values else {UNREADABLE: 1.0}
        order = list(scores) if values else sorted(scores, key=lambda label: -scores[label])
        return [{"label": label, "score": scores[label]} for label in order][:top_k]
