"""Fitting a model that labels the windows of long recordings.

Such studies have many windows but few people, so a lone validation split would be too small to choose by. The training
and validation patients are cut into folds, and every choice is made on what each fold's model says of its own fold.
The model is the mean of a linear discriminant, which holds up on new people, and of a small perceptron for each fold.
"""

import math
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from scipy.special import log_softmax
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.modeling_outputs import TokenClassifierOutput

from .. import training
from ..io.recording import Source
from ..models.configuration_context import REACH_RATIO, EcgContextConfig
from ..models.losses import IGNORE_INDEX, SINGLE_LABEL, classification_loss
from ..models.modeling_context import SUMMARIES, MeasureKind, measure_table
from ..pipelines.windows import has_enough_beats, middle_tokens
from ..quiet import say
from ..tokenization.encoding import Tokens, with_special_tokens
from ..training.batches import Batch, Examples
from .calibrate import HeldOut, Scaling, fit_scaling
from .encoding import Encoding, leads_of, truth_of
from .fit import FOLDS, LIKELIHOOD, Fitted, announce_score, default_settings, patient_folds
from .measures import spectral_measures
from .probe import Linear
from .records import Record

CONTEXTS = (0, *(REACH_RATIO**power for power in range(4)))  # those that are tried, in windows on each side
_SHRINKAGES = (0.1, 1.0)
_MOST_ROWS = 50_000  # windows to learn from
_LEAST_SPREAD = 0.05  # so that a measure which barely varies is not magnified


def encode_windows(record: Record, source: Source, tokens: Tokens, model: PreTrainedModel) -> Encoding:
    """Its one example has the recording's `measures`, and the `steps` that are the middles of its labelled windows."""
    readable = has_enough_beats(tokens.peaks, record.marks, source.sampling_rate)
    windows = record.marks[readable]
    truth = np.array([model.config.label2id[label] for label in record.labels], np.int64)[readable]
    encoding = Encoding(record, [], truth, leads_of(source), {"start": windows[:, 0], "end": windows[:, 1]})
    encoding.undetected = int((~readable).sum())
    if len(windows):
        ids = torch.from_numpy(with_special_tokens(tokens.ids))[None].to(model.device)
        with torch.no_grad():
            (measures,), steps = model.backbone.measure(ids, torch.ones_like(ids, dtype=torch.bool))
        encoding.examples = [{"measures": measures.cpu(), "steps": steps[0].cpu()[middle_tokens(tokens, windows) + 1]}]
        encoding.measures = spectral_measures(tokens.peaks, windows, source.sampling_rate)
    return encoding


def _summaries(model: PreTrainedModel, encoding: Encoding) -> Tensor:
    """`(windows, summaries)`."""
    (example,) = encoding.examples
    return model.backbone.summaries(example["measures"].to(model.device))[example["steps"]]


@torch.no_grad()
def window_logits(model: PreTrainedModel, encodings: Sequence[Encoding]) -> list[np.ndarray]:
    """For each recording, `(windows, classes)`."""
    return [
        model.classifier(model.backbone.states(_summaries(model, encoding))).cpu().numpy() for encoding in encodings
    ]


class _Rows(NamedTuple):
    """The windows to learn from: their summaries `x`, and each one's class, fold and patient, as indices."""

    x: np.ndarray
    truth: np.ndarray
    fold: np.ndarray
    patient: np.ndarray


def _rows(model: PreTrainedModel, encodings: Sequence[Encoding], folds: np.ndarray, seed: int) -> _Rows:
    counts = [len(encoding.truth) for encoding in encodings]
    kept = np.random.default_rng(seed).random(sum(counts)) < _MOST_ROWS / sum(counts)
    parts = zip(encodings, np.split(kept, np.cumsum(counts)[:-1]), strict=True)
    x = np.concatenate([_summaries(model, encoding).cpu().numpy()[own] for encoding, own in parts])
    patients = np.repeat([encoding.record.rank for encoding in encodings], counts)[kept]
    truth = truth_of(encodings)[kept]
    return _Rows(x, truth, np.repeat(folds, counts)[kept], np.unique(patients, return_inverse=True)[1])


class _Moments(NamedTuple):
    """All that a linear discriminant needs, so that many can be tried quickly.

    Each class's rows, `(classes,)`, and their sum, `(classes, features)`; and all rows' products of two features.
    """

    counts: np.ndarray
    sums: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, truth: np.ndarray, classes: int) -> Self:
        members = np.eye(classes, dtype=features.dtype)[truth].T
        return cls(*(part.astype(float) for part in (members.sum(axis=1), members @ features, features.T @ features)))

    def without(self, other: "_Moments") -> "_Moments":
        return _Moments(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))

    @property
    def means(self) -> np.ndarray:
        return self.sums / np.maximum(self.counts, 1)[:, None]


def _fit_discriminant(moments: _Moments, columns: np.ndarray, shrinkage: float) -> Linear:
    """A classifier that reads only the `columns` that are True, with `shrinkage` added to their variances."""
    means, rows = moments.means[:, columns], moments.counts.sum()
    covariance = (moments.products[np.ix_(columns, columns)] - means.T @ moments.sums[:, columns]) / rows
    centre = moments.counts @ means / rows
    weight = np.zeros(moments.sums.shape)
    weight[:, columns] = np.linalg.solve(covariance + shrinkage * np.eye(len(covariance)), (means - centre).T).T
    priors = np.log((moments.counts + 0.5) / rows)
    bias = priors - (weight[:, columns] * (means + centre)).sum(axis=1) / 2
    return Linear(torch.from_numpy(weight).float(), torch.from_numpy(bias).float())


class _Choice(NamedTuple):
    """A discriminant: `whole` learned from every fold, and each of `folds` from all but its own."""

    loss: float
    context: float
    columns: np.ndarray
    whole: Linear
    folds: list[Linear]
    scaling: Scaling
    logits: np.ndarray


def _columns(config: EcgContextConfig, context: float, kind: MeasureKind) -> np.ndarray:
    """Which summaries are read, of a narrower `context` and of measures up to a `kind`, without slower bands."""
    table = measure_table(config.reads_waves)
    measures = (table.kinds <= kind) & (table.periods <= config.window_seconds + 2 * context)
    reaches = np.array(config.reaches) * config.step_seconds <= config.window_seconds / 2 + context + 1e-6
    return np.outer(np.repeat(reaches, SUMMARIES), measures).ravel()


def _mean_loss(logits: np.ndarray, truth: np.ndarray) -> float:
    return float(-log_softmax(logits, axis=1)[np.arange(len(truth)), truth].mean())


def _best_discriminant(rows: _Rows, config: EcgContextConfig, contexts: Sequence[float]) -> _Choice:
    """The context, the kinds of measure and the shrinkage whose calibrated out-of-fold loss is the least."""
    classes, members = config.num_labels, [rows.fold == fold for fold in range(FOLDS)]
    parts = [_Moments.of(rows.x[own], rows.truth[own], classes) for own in members]
    whole = _Moments(*(np.sum(each, axis=0) for each in zip(*parts, strict=True)))
    kinds = list(MeasureKind) if config.reads_waves else [MeasureKind.TIMING]

    def tried(context: float, kind: MeasureKind, shrinkage: float) -> _Choice:
        columns = _columns(config, context, kind)
        folds = [_fit_discriminant(whole.without(part), columns, shrinkage) for part in parts]
        logits = np.stack([model(rows.x) for model in folds])[rows.fold, np.arange(len(rows.x))]
        scaling = fit_scaling(HeldOut(logits, rows.truth), whole.counts / len(rows.x), SINGLE_LABEL)
        loss, final = _mean_loss(scaling(logits), rows.truth), _fit_discriminant(whole, columns, shrinkage)
        return _Choice(loss, context, columns, final, folds, scaling, scaling(logits))

    return min((tried(*settings) for settings in product(contexts, kinds, _SHRINKAGES)), key=lambda choice: choice.loss)


class _Perceptrons(nn.Module):
    """One for each fold, side by side. In training, each window is shifted by a random mix of the patients' `offsets`.

    So they cannot lean on what sets one person's summaries apart from another's, such as the resting heart rate.
    """

    def __init__(self, config: EcgContextConfig, centre: Tensor, offsets: Tensor) -> None:
        super().__init__()
        self.config = config
        self.centre, self.offsets = nn.Buffer(centre), nn.Buffer(offsets / math.sqrt(len(offsets)))
        self.hidden = nn.Linear(len(centre), config.hidden_size)
        self.outputs = nn.ModuleList(nn.Linear(config.hidden_size // FOLDS, config.num_labels) for _ in range(FOLDS))

    def forward(self, summaries: Tensor, labels: Tensor | None = None) -> TokenClassifierOutput:
        """From `(rows, summaries)` to logits, `(rows, folds, classes)`."""
        if self.training:
            summaries = summaries + torch.randn(len(summaries), len(self.offsets)).to(summaries) @ self.offsets
        hidden = self.hidden(summaries - self.centre).relu().chunk(FOLDS, 1)
        logits = torch.stack([layer(own) for layer, own in zip(self.outputs, hidden, strict=True)], 1)
        return TokenClassifierOutput(None if labels is None else classification_loss(logits, labels, None), logits)

    @torch.no_grad()
    def logits(self, summaries: np.ndarray) -> np.ndarray:
        return self(torch.from_numpy(summaries).to(self.centre)).logits.cpu().numpy()


def _new_perceptrons(rows: _Rows, config: EcgContextConfig, seed: int) -> _Perceptrons:
    """A patient's offset is the mean of how far their windows lie from their classes' means."""
    residuals = rows.x - _Moments.of(rows.x, rows.truth, config.num_labels).means[rows.truth]
    offsets = np.stack([residuals[rows.patient == patient].mean(axis=0) for patient in range(rows.patient.max() + 1)])
    torch.manual_seed(seed)
    return _Perceptrons(config, torch.from_numpy(rows.x.mean(axis=0)), torch.from_numpy(offsets).float())


@torch.no_grad()
def _assemble(widest: PreTrainedModel, choice: _Choice, perceptrons: _Perceptrons) -> PreTrainedModel:
    """One model for the chosen context, whose logits are the mean of the discriminant's and the perceptrons'."""
    widest.config.context_seconds = choice.context
    model = type(widest)(widest.config).to(widest.device).eval()
    for name in ("embeddings", "standardize"):
        getattr(model.backbone, name).load_state_dict(getattr(widest.backbone, name).state_dict())
    perceptrons.cpu()
    width = model.backbone.hidden.in_features
    weight = torch.zeros(widest.config.hidden_size, width)
    weight[:, choice.columns[:width]] = perceptrons.hidden.weight
    bias = perceptrons.hidden.bias - perceptrons.hidden.weight @ perceptrons.centre
    model.backbone.hidden.load_state_dict({"weight": weight, "bias": bias})
    slope, shift = (torch.from_numpy(part).float() for part in choice.scaling)
    layers = [Linear(**layer.state_dict()) for layer in perceptrons.outputs]
    weights = [choice.whole.weight[:, :width] * slope[:, None], *(layer.weight / FOLDS for layer in layers)]
    biases = [choice.whole.bias * slope + shift, *(layer.bias / FOLDS for layer in layers)]
    model.classifier.load_state_dict({"weight": torch.cat(weights, 1) / 2, "bias": torch.stack(biases).sum(0) / 2})
    return model


def fit_windows(
    widest: PreTrainedModel,
    train: list[Encoding],
    validation: list[Encoding],
    chooses_context: bool,
    given: dict[str, Any],
    state_dir: Path,
) -> tuple[PreTrainedModel, Fitted]:
    """`widest` has the widest context to try. `given` are the caller's own settings."""
    config, encodings = widest.config, [*train, *validation]
    seed = training.TrainSettings.from_preset(**given).seed
    measures = torch.cat([encoding.examples[0]["measures"] for encoding in encodings])
    widest.backbone.standardize.load_state_dict({"mean": measures.mean(0), "spread": measures.std(0) + _LEAST_SPREAD})
    folds = patient_folds(encodings, seed)
    rows = _rows(widest, encodings, folds, seed)
    contexts = [count * config.window_seconds for count in CONTEXTS] if chooses_context else [config.context_seconds]
    choice = _best_discriminant(rows, config, contexts)
    if chooses_context:
        say(f"Each window is judged with the {choice.context:g} s before and after it. --context-seconds sets that.")

    rows = rows._replace(x=np.ascontiguousarray(rows.x[:, choice.columns]))
    perceptrons = _new_perceptrons(rows, config, seed)
    labels = np.where(rows.fold[:, None] == np.arange(FOLDS), IGNORE_INDEX, rows.truth[:, None])

    def collate(examples: Examples) -> Batch:
        chosen = [example["row"] for example in examples]
        return {"summaries": torch.from_numpy(rows.x[chosen]), "labels": torch.from_numpy(labels[chosen])}

    def out_of_fold() -> np.ndarray:
        return (choice.logits + perceptrons.logits(rows.x)[np.arange(len(rows.x)), rows.fold]) / 2

    def validate(model: nn.Module) -> dict[str, float]:
        return {"score": math.exp(-_mean_loss(out_of_fold(), rows.truth))}

    def own_fold_logits(encoding: Encoding, fold: int) -> np.ndarray:
        x = _summaries(widest, encoding).cpu().numpy()
        return (choice.scaling(choice.folds[fold](x)) + perceptrons.logits(x[:, choice.columns])[:, fold]) / 2

    data = [{"row": row, "labels": own} for row, own in enumerate(labels)]
    settings = default_settings("windows", len(data), given)
    name = announce_score(LIKELIHOOD)
    history = training.train(perceptrons, data, settings, validate=validate, state_dir=state_dir, collate=collate)
    logits = [own_fold_logits(encoding, fold) for encoding, fold in zip(validation, folds[len(train) :], strict=True)]
    fitted = Fitted(settings, history, name, logits, HeldOut(out_of_fold(), rows.truth))
    return _assemble(widest, choice, perceptrons), fitted
