"""The pipelines that score a whole recording, by a model's labels or by words, and from scores to an answer."""

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import expit, softmax
from transformers import PreTrainedConfig, PreTrainedModel

from ..errors import EcgError, EcgWarning
from ..io.recording import BeatTimes, Recording, RecordingLike, Source
from ..models.covariates import covariate_values, encode_covariates, saved_covariates
from ..models.losses import MULTI_LABEL, REGRESSION, SINGLE_LABEL, pool_windows
from ..models.modeling_text import EcgTextModel
from ..models.prompts import Prompts
from ..models.running import by_row
from ..models.survival import saved_hazard
from ..signal.quality import has_beats
from ..tokenization.base import EcgTokenizer
from ..tokenization.encoding import (
    Tokens,
    step_windows,
    time_windows,
    windows,
    with_special_tokens,
)
from ..tokenization.vocabulary import PAD_ID
from ..tokenization.wave import EcgWaveTokenizer
from .base import CLASSIFIER_BATCH_TOKENS, Case, EcgPipeline, run_windows
from .inputs import BEAT_TIMES, length_of, warn_if_implausible, warn_of

UNREADABLE = "unreadable"
EVEN = 0.5  # the threshold of a class that has none of its own
_MUCH_LONGER, _SHORT_SECONDS = 4, 120  # a recording longer than both is more than the spans that a model learned from
_SPARE_POSITIONS = 4  # for [CLS] and [SEP], and for the two that RoBERTa and its like leave unused


def token_room(config: PreTrainedConfig) -> int | None:
    """The most tokens that a model with a table of positions can read at once, without the special ones."""
    positions = getattr(config, "max_position_embeddings", None)
    return positions - _SPARE_POSITIONS if positions else None


def _pieces(cuts: np.ndarray, room: int) -> list[tuple[int, int]]:
    """Between two cuts, unless one token group alone is too long, as twelve leads' template beat may be."""
    inner = [np.arange(start, stop, room) for start, stop in pairwise(cuts)]
    found = windows(np.concatenate([*inner, cuts[-1:]]) - cuts[0], room, 0, overflow=True, from_right=False)
    return [(int(cuts[0] + start), int(cuts[0] + stop)) for start, stop in found]


def classifier_spans(
    tokens: Tokens, length: int, sampling_rate: float, config: PreTrainedConfig
) -> list[tuple[int, int]]:
    """Each window's `(start, stop)`. One that is too long for the model is shown in pieces, so that nothing is lost."""
    spans = time_windows(tokens, length, sampling_rate, getattr(config, "window_seconds", None)).spans
    if getattr(config, "needs_beats", False):
        spans = [(start, stop) for start, stop in spans if (tokens.beat_index[start:stop] >= 0).any()]
    room = token_room(config)
    if room is None or all(stop - start <= room for start, stop in spans):
        return spans
    cuts = tokens.cuts()
    inside = (cuts[np.searchsorted(cuts, start) : np.searchsorted(cuts, stop) + 1] for start, stop in spans)
    return [piece for own in inside for piece in _pieces(own, room)]


def squash(logits: np.ndarray, problem_type: str) -> np.ndarray:
    """Probabilities, or for regression the values as they are."""
    if problem_type == REGRESSION:
        return logits
    return expit(logits) if problem_type == MULTI_LABEL else softmax(logits, axis=-1)


def saved_thresholds(config: PreTrainedConfig) -> np.ndarray:
    """`(classes,)`."""
    saved = getattr(config, "thresholds", None) or {}
    return np.array([saved.get(config.id2label[i], EVEN) for i in range(config.num_labels)])


def decide(probabilities: np.ndarray, thresholds: np.ndarray, problem_type: str) -> np.ndarray:
    """`(rows, classes)`, True for each label that reaches its threshold, or for the one class that most exceeds it.

    >>> decide(np.array([[0.7, 0.3], [0.9, 0.1]]), np.array([0.8, 0.2]), "single_label_classification").tolist()
    [[False, True], [True, False]]
    """
    if problem_type == MULTI_LABEL:
        return probabilities >= thresholds
    return np.arange(len(thresholds)) == (probabilities / thresholds).argmax(axis=1)[:, None]


def joined_names(flags: np.ndarray, classes: Sequence[str]) -> list[str]:
    """Each row's classes as `a|b`, from `(rows, classes)`."""
    return ["|".join(name for name, flag in zip(classes, row, strict=True) if flag) for row in flags]


class Timeline(NamedTuple):
    """A long recording's windows that hold beats: their `starts` and `stops` in samples, and `(windows, labels)`."""

    starts: np.ndarray
    stops: np.ndarray
    probabilities: np.ndarray
    attention: np.ndarray  # `(beats,)`, as a multiple of an even share; ones for a model without attention


def _by_window(
    model: PreTrainedModel,
    read: Callable[[torch.Tensor, list[int]], torch.Tensor],
    batch: Sequence[Tokens],
    spans: Sequence[list[tuple[int, int]]],
) -> list[np.ndarray]:
    """Each recording's `(windows, size)`. `read` is given some windows' padded ids, and the recording of each."""
    pairs = zip(batch, spans, strict=True)
    rows = [with_special_tokens(tokens.ids[start:stop]) for tokens, own in pairs for start, stop in own]
    counts = list(map(len, spans))
    owners = np.repeat(np.arange(len(batch)), counts)

    def as_arrays(input_ids: torch.Tensor, indices: list[int]) -> np.ndarray:
        return read(input_ids, owners[indices].tolist()).float().cpu().numpy()

    return np.split(np.array(by_row(model, as_arrays, rows, CLASSIFIER_BATCH_TOKENS)), np.cumsum(counts)[:-1])


class EcgClassificationPipeline(EcgPipeline):
    """Scores a whole recording: `[{"label", "score"}, ...]`, best first. `top_k=` keeps the first few.

    A recording longer than the model's window is judged from all its readable windows. One with no beats is never
    given a rhythm: it is `noisy` if the model has that class, else `unreadable`. A regression model's scores are its
    values, in the order of its labels, and NaN for such a recording. A survival model's score is its log hazard, beside
    the `chance` of the event by a `horizon`: its own, or any given as `horizon=` that its follow-up covers.

    A model that was fine-tuned with covariates reads them from `covariates={"age": 63}`, or from a data set's row.
    """

    input_options = (*EcgPipeline.input_options, "covariates")
    output_options = ("top_k", "horizon")
    checks_cables = "from tokens"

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

    def open(self, input_: RecordingLike, max_bpm: float | None = None, **options: Any) -> Case:
        given = options.pop("covariates", None) or {}
        wanted = saved_covariates(self.model.config)
        names = [covariate.name for covariate in wanted]
        if not isinstance(given, Mapping) or len(covariate_values(wanted, given)) < len(given):
            reads = f"the covariates {', '.join(names)}. Give those" if names else "no covariates. Give none"
            raise EcgError(f"The model reads {reads}, not {given!r}.")
        row = input_ if isinstance(input_, Mapping) else {}
        values = covariate_values(wanted, row) | covariate_values(wanted, given)
        columns = torch.from_numpy(encode_covariates(wanted, values))[None] if wanted else None
        return super().open(input_, max_bpm, **options) | {"covariates": columns}

    def _warn_if_long(self, source: Source) -> None:
        longest = getattr(self.model.config, "trained_seconds", None)
        if longest and source.duration > max(_MUCH_LONGER * longest, _SHORT_SECONDS):
            warnings.warn(
                f"The model learned from spans of up to {longest:.0f} s, and gives one answer for this much longer "
                "recording. For an answer for each span of it, fine-tune with --task windows.",
                EcgWarning,
                stacklevel=2,
            )

    def _spans(self, tokens: Tokens, source: Source) -> list[tuple[int, int]]:
        if isinstance(self.tokenizer, EcgWaveTokenizer):
            return classifier_spans(tokens, length_of(source), source.sampling_rate, self.model.config)
        assert isinstance(source, Recording)
        beating = any(has_beats(x, source.sampling_rate) for x in source.signal.T)
        return step_windows(tokens.ids, self.model.config.window) if beating else []

    def window_logits(
        self, batch: Sequence[Tokens], sources: Sequence[Source], covariates: torch.Tensor | None = None
    ) -> list[np.ndarray]:
        """Each recording's `(windows, labels)`. `covariates` has a row for each."""

        def read(input_ids: torch.Tensor, owners: list[int]) -> torch.Tensor:
            options = {} if covariates is None else {"covariates": covariates[owners]}
            return self.model(input_ids=input_ids, attention_mask=input_ids != PAD_ID, **options).logits

        return _by_window(self.model, read, batch, list(map(self._spans, batch, sources)))

    def _shown(self, case: Case) -> Case:
        """A model that learned from beat times is shown only those."""
        source, tokens = case["recording"], case["tokens"]
        if not isinstance(source, Recording) or getattr(self.model.config, "trained_on", None) != [BEAT_TIMES]:
            return case
        timed = case | {"recording": BeatTimes(tokens.peaks, source.sampling_rate, length_of(source))}
        return timed | {"tokens": self.encode(timed)}

    def run_batch(self, batch: Sequence[Case]) -> list[Case]:
        shown = list(map(self._shown, self.tokenized(batch)))
        covariates = None if batch[0]["covariates"] is None else torch.cat([case["covariates"] for case in batch])
        found = self.window_logits(
            [case["tokens"] for case in shown], [case["recording"] for case in shown], covariates
        )
        return [case | {"logits": logits} for case, logits in zip(shown, found, strict=True)]

    def _pool(self, logits: np.ndarray) -> np.ndarray:
        if not getattr(self.model.config, "pools_windows", False):
            return self._squash(logits).mean(axis=0)
        owner = torch.zeros(len(logits), dtype=torch.long)
        shares = torch.full((len(logits),), 1 / len(logits))
        return self._squash(pool_windows(torch.from_numpy(logits), owner, shares, self.problem_type).numpy())[0]

    def postprocess(
        self, model_outputs: Case, top_k: int | None = None, horizon: float | None = None
    ) -> list[dict[str, Any]]:
        tokens, source = model_outputs["tokens"], model_outputs["recording"]
        self._warn_if_long(source)
        warn_of(model_outputs["notes"])
        if isinstance(self.tokenizer, EcgWaveTokenizer) and len(tokens.peaks):
            warn_if_implausible(tokens, source, model_outputs["max_bpm"])
        return self.scores(model_outputs["logits"], horizon)[:top_k]

    def scores(self, logits: np.ndarray, horizon: float | None = None) -> list[dict[str, Any]]:
        """A recording's result, from its `(windows, labels)`."""
        values = self.problem_type == REGRESSION
        if len(logits):
            scores = dict(zip(self.labels, self._pool(logits).tolist(), strict=True))
        elif "noisy" in self.labels and not values:
            scores = dict.fromkeys(self.labels, 0.0) | {"noisy": 1.0}
        else:
            warnings.warn("No beats were found, so the recording is unreadable.", EcgWarning, stacklevel=2)
            scores = dict.fromkeys(self.labels, math.nan) if values else {UNREADABLE: 1.0}
        if hazard := saved_hazard(self.model.config, horizon):
            ((label, score),) = scores.items()
            chance = float(hazard.chance(score, hazard.horizon))
            return [{"label": label, "score": score, "horizon": hazard.horizon, "chance": chance}]
        order = list(scores) if values else sorted(scores, key=lambda label: -scores[label])
        return [{"label": label, "score": scores[label]} for label in order]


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
        self._prompts(labels)  # so that a bad one is refused before any recording is read
        return super().__call__(inputs, candidate_labels=labels, **options)

    def open(self, input_: RecordingLike, max_bpm: float | None = None, **options: Any) -> Case:
        case = super().open(input_, max_bpm, **options)
        if isinstance(case["recording"], BeatTimes):
            raise EcgError("The text model learned from signals, but only beat times were given. Give the ECG itself.")
        return case

    def _spans(self, tokens: Tokens, case: Case) -> list[tuple[int, int]]:
        recording, seconds = case["recording"], self.model.config.window_seconds
        return time_windows(tokens, len(recording.signal), recording.sampling_rate, seconds).spans

    def _features(self, input_ids: torch.Tensor, owners: list[int]) -> torch.Tensor:
        return self.model.get_ecg_features(input_ids=input_ids, attention_mask=input_ids != PAD_ID)

    def run_batch(self, batch: Sequence[Case]) -> list[Case]:
        encoded = self.encode_each(batch)
        found = _by_window(self.model, self._features, encoded, list(map(self._spans, encoded, batch)))
        outputs = zip(batch, encoded, found, strict=True)
        return [case | {"tokens": tokens, "features": features} for case, tokens, features in outputs]

    def postprocess(
        self, model_outputs: Case, candidate_labels: tuple[str, ...] = (), **unused: Any
    ) -> list[dict[str, Any]]:
        tokens = model_outputs["tokens"]
        if not len(model_outputs["features"]) or not len(tokens.peaks):
            raise EcgError("No beats were found, so no finding can be scored. Check the sampling rate and the leads.")
        warn_if_implausible(tokens, model_outputs["recording"], model_outputs["max_bpm"])
        scores = self._prompts(candidate_labels)(model_outputs["features"]).mean(axis=0)
        return [{"label": candidate_labels[i], "score": float(scores[i])} for i in np.argsort(-scores, kind="stable")]
