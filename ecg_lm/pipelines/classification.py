"""The `ecg-classification` pipeline."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit, softmax

from ..errors import EcgError, EcgWarning
from ..io.beat_times import BeatTimes, Source
from ..io.recording import Recording, RecordingLike
from ..models.covariates import encode_covariates, saved_covariates
from ..models.losses import MULTI_LABEL, REGRESSION, SINGLE_LABEL, pool_windows
from ..signal.quality import has_beats
from ..tokenization.encoding import Tokens
from ..tokenization.time_windows import step_windows, time_windows
from ..tokenization.wave import EcgWaveTokenizer
from .base import EcgPipeline, length_of, run_windows, warn_if_implausible
from .spans import classifier_spans

UNREADABLE = "unreadable"
SIGNALS, BEAT_TIMES = "signals", "beat times"  # what a fine-tuned model's `trained_on` may list
_MUCH_LONGER, _SHORT_SECONDS = 4, 120  # a recording longer than both is more than the spans that a model learned from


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

    A model that was fine-tuned with covariates reads them from `covariates={"age": 63}`, or from a data set's row.
    """

    input_options = (*EcgPipeline.input_options, "covariates")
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

    def preprocess(self, input_: RecordingLike, max_bpm: float | None = None, **options: Any) -> dict[str, Any]:
        given = options.pop("covariates", None) or {}
        wanted = saved_covariates(self.model.config)
        names = [covariate.name for covariate in wanted]
        if not isinstance(given, Mapping) or not set(given) <= set(names):
            reads = (
                f"reads the covariates {', '.join(names)}. Give those" if names else "reads no covariates. Give none"
            )
            raise EcgError(f"The model {reads}, not {given!r}.")
        values = {**(input_ if isinstance(input_, Mapping) else {}), **given}
        columns = torch.from_numpy(encode_covariates(wanted, values))[None] if wanted else None
        return super().preprocess(input_, max_bpm, **options) | {"covariates": columns}

    def _logits(self, ids: np.ndarray, spans: list[tuple[int, int]], covariates: torch.Tensor | None) -> np.ndarray:
        options: dict[str, Any] = {} if covariates is None else {"covariates": covariates}
        batches = [output.logits.float().cpu().numpy() for _, output in run_windows(self.model, ids, spans, **options)]
        return np.concatenate([np.empty((0, len(self.labels)), np.float32), *batches])

    def _warn_if_unlike_training(self, source: Source) -> None:
        longest = getattr(self.model.config, "trained_seconds", None)
        if longest and source.duration > max(_MUCH_LONGER * longest, _SHORT_SECONDS):
            warnings.warn(
                f"The model learned from spans of up to {longest:.0f} s, and gives one answer for this much longer "
                "recording. For an answer for each span of it, fine-tune with --task windows.",
                EcgWarning,
                stacklevel=2,
            )
        if isinstance(source, BeatTimes) and getattr(self.model.config, "trained_on", None) == [SIGNALS]:
            message = "The model learned from signals, but only beat times were given. Its scores are unreliable."
            warnings.warn(message, EcgWarning, stacklevel=2)

    def _spans(self, tokens: Tokens, source: Source) -> list[tuple[int, int]]:
        if isinstance(self.tokenizer, EcgWaveTokenizer):
            return classifier_spans(tokens, length_of(source), source.sampling_rate, self.model.config)
        assert isinstance(source, Recording)
        beating = any(has_beats(x, source.sampling_rate) for x in source.signal.T)
        return step_windows(tokens.ids, self.model.config.window) if beating else []

    def _encoded(self, batch: Sequence[dict[str, Any]]) -> list[Tokens]:
        if isinstance(self.tokenizer, EcgWaveTokenizer) and all(inputs["max_bpm"] is None for inputs in batch):
            return self.tokenizer.encode_batch([inputs["recording"] for inputs in batch])
        return list(map(self.encode, batch))

    def _shown(self, inputs: dict[str, Any], tokens: Tokens) -> tuple[np.ndarray, list[tuple[int, int]]]:
        """The ids and the spans of them that the model reads. One that learned from beat times is shown only those."""
        source = inputs["recording"]
        self._warn_if_unlike_training(source)
        if isinstance(source, Recording) and getattr(self.model.config, "trained_on", None) == [BEAT_TIMES]:
            source = BeatTimes(tokens.peaks, source.sampling_rate, length_of(source))
            tokens = self.encode(inputs | {"recording": source})
        if isinstance(self.tokenizer, EcgWaveTokenizer) and len(tokens.peaks):
            warn_if_implausible(tokens, source, inputs["max_bpm"])
        return tokens.ids, self._spans(tokens, source)

    def _batch_logits(self, batch: Sequence[dict[str, Any]]) -> list[np.ndarray]:
        """Each recording's `(windows, labels)`. All their windows run together, unless each has its own covariates."""
        shown = list(map(self._shown, batch, self._encoded(batch)))
        if batch[0]["covariates"] is not None:
            return [self._logits(*own, inputs["covariates"]) for own, inputs in zip(shown, batch, strict=True)]
        offsets = np.cumsum([0, *(len(ids) for ids, _ in shown)]).tolist()
        spans = [(at + start, at + stop) for at, (_, own) in zip(offsets, shown, strict=False) for start, stop in own]
        logits = self._logits(np.concatenate([ids for ids, _ in shown]), spans, None)
        return np.split(logits, np.cumsum([len(own) for _, own in shown])[:-1])

    def _forward(self, input_tensors: dict[str, Any], **unused: Any) -> dict[str, Any]:
        return {"logits": self._batch_logits([input_tensors])[0]}

    def score_batch(self, batch: Sequence[dict[str, Any]]) -> list[list[dict[str, Any]]]:
        """The results for what `preprocess` gave for many recordings, which are tokenized on every core."""
        return [self.postprocess({"logits": logits}) for logits in self._batch_logits(batch)]

    def from_tokens(self, tokens: Tokens, recording: Source) -> list[dict[str, Any]]:
        """The result for a recording whose wave tokens are already made."""
        return self.postprocess({"logits": self._logits(tokens.ids, self._spans(tokens, recording), None)})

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
