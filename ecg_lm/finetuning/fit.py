"""From a starting model and tokenized recordings to a fitted one.

A pretrained model with a linear head first gets that head from probes. It is then tuned gently, and the tuning is
kept only if it does clearly better on the validation patients. Few recordings can so hardly make it worse.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig, PreTrainedModel
from transformers.modeling_outputs import SequenceClassifierOutput

from .. import training
from ..errors import EcgError
from ..models.base import EcgConfig
from ..models.heads import SequenceClassifier, TokenClassifier
from ..models.losses import REGRESSION, SURVIVAL, classification_loss, pool_windows
from ..models.survival import EVENT, cox_loss, is_survival
from ..quiet import say
from ..tokenization.vocabulary import LEADS, lead_token
from ..training.batches import Batch, Example, Examples, class_weights
from ..training.saving import copy_weights
from .calibrate import HeldOut, Scaling
from .encoding import Encoding, collate, head_inputs, model_logits, pooled, truth_of
from .lead_probes import LeadColumns, joined_probe
from .probe import Linear, Probe, Problem, as_truth, row_losses
from .split import assign

_DEFAULTS: dict[str, dict[str, Any]] = {
    "probed": {"batch_size": 16, "learning_rate": 3e-4, "patience": 3},
    "checkpoint": {"epochs": 20, "batch_size": 16, "learning_rate": 1.5e-3, "patience": 6},
    "scratch": {"epochs": 20, "batch_size": 16, "learning_rate": 3e-3, "patience": 6},
    "waves": {"batch_size": 32, "learning_rate": 2.4e-2, "class_weights": None},
    "windows": {"batch_size": 256, "learning_rate": 4e-3, "weight_decay": 0.1, "class_weights": None},
}
# Where no epochs are set above: about so many steps, within the fewest and the most epochs.
_STEPS = {"probed": (600, 3, 6), "waves": (1200, 2, 30), "windows": (500, 2, 20)}
FOLDS, _ROWS_FOR_ALL_FOLDS, _MOST_PROBE_ROWS = 5, 8000, 30_000
_LARGEST_FOLD = 0.3  # of the rows, where one fold stands for all
_OVERLAP, _MOST_WINDOWS = 3, 2000  # of a long recording, in training
_SHOWN = 16  # of a recording's windows in one step
_TEMPERATURES = (1.0, 0.3, 0.45, 0.67, 1.5, 2.2, 3.3)
_STANDARD_ERRORS = 1.5  # by which tuning must beat the probe
_ROWS_AN_EPOCH = 400  # tuning seldom beats the probe on few rows, so they get few epochs
_RISK_SETS = 8
_NARROW = 128  # a stock model that is wider than this is tuned at a lower rate
LIKELIHOOD = "likelihood of the true labels"


@dataclass
class Fitted:
    """How a model was fitted.

    Attributes:
        score_name: What the `score` of each epoch in `history` is.
        validation: Each validation recording's logits, from before the model may have learned from them.
        held_out: What to calibrate on.
        probe_score: The linear probe's validation score, if there was one.
        tuned: False if the probe is the model that was kept.
    """

    settings: training.TrainSettings
    history: list[dict[str, float]]
    score_name: str
    validation: list[np.ndarray]
    held_out: HeldOut | None = None
    probe_score: float | None = None
    tuned: bool = True


def default_settings(kind: str, examples: int, given: dict[str, Any]) -> training.TrainSettings:
    settings = training.TrainSettings.from_preset(**({"class_weights": "sqrt"} | _DEFAULTS[kind] | given))
    if kind not in _STEPS or "epochs" in given:
        return settings
    steps, fewest, most = _STEPS[kind]
    return replace(settings, epochs=min(max(round(steps / math.ceil(examples / settings.batch_size)), fewest), most))


def _tuning_settings(
    config: PreTrainedConfig, start: str, train: Sequence[Encoding], examples: int, given: dict[str, Any]
) -> training.TrainSettings:
    settings = default_settings(start, examples, given)
    if start == "probed" and "epochs" not in given:
        rows = sum(max(len(encoding.truth), len(encoding.examples)) for encoding in train)
        if is_survival(config):  # which learns from its events
            rows = max(1, sum(int(encoding.truth[0, EVENT]) for encoding in train))
        return replace(settings, epochs=min(settings.epochs, math.ceil(rows / _ROWS_AN_EPOCH)))
    if not isinstance(config, EcgConfig) and "learning_rate" not in given:
        narrowness = min(1, _NARROW / getattr(config, "hidden_size", _NARROW))
        return replace(settings, learning_rate=settings.learning_rate * narrowness**1.5)
    return settings


def announce_score(name: str) -> str:
    say(f"Each epoch's score is the {name}, on held-out patients. Higher is better.")
    return name


def patient_folds(encodings: Sequence[Encoding], seed: int) -> np.ndarray:
    """`(recordings,)`: the fold of each one's patient."""
    fold = assign([encoding.record for encoding in encodings], {str(i): 1.0 for i in range(FOLDS)}, seed)
    return np.array([int(fold[encoding.record.group]) for encoding in encodings])


def fold_columns(encodings: Sequence[Encoding], seed: int) -> np.ndarray:
    """`(rows, folds)`, True where a row's patient is held out. With many rows, one fold tells enough."""
    rows = np.repeat(patient_folds(encodings, seed), [len(encoding.truth) for encoding in encodings])
    folds = rows[:, None] == np.arange(FOLDS)
    if len(rows) <= _ROWS_FOR_ALL_FOLDS:
        return folds
    usual = folds.any(axis=0) & (folds.mean(axis=0) <= _LARGEST_FOLD)  # one group may be a whole hospital
    return folds[:, [usual.argmax()]]


def _last_layer(model: PreTrainedModel) -> torch.nn.Linear:
    layer = [module for module in model.modules() if isinstance(module, torch.nn.Linear)][-1]
    if layer.bias is None:
        raise EcgError(f"{model.config.model_type}'s head has no bias to calibrate. Start from a masked model.")
    return layer


def _set_head(model: PreTrainedModel, head: Linear) -> None:
    _last_layer(model).load_state_dict(head._asdict())


def scale_outputs(model: PreTrainedModel, scaling: Scaling) -> None:
    """Fold a linear map of the model's outputs into its last layer."""
    layer = _last_layer(model)
    slope, shift = (torch.as_tensor(part).to(layer.weight) for part in scaling)
    _set_head(model, Linear(layer.weight * slope[:, None], layer.bias * slope + shift))


def _head_columns(model: PreTrainedModel, encodings: Sequence[Encoding]) -> tuple[Tensor, dict[str, LeadColumns]]:
    """The head's inputs without the leads that no recording has, and where each of the others lies among those."""
    inputs, width = torch.arange(model.classifier.in_features), getattr(model.config, "lead_summary_width", 0)
    if not width:
        return inputs, {}
    start = model.base_model.pooled_size
    pooled, leads, covariates = inputs.tensor_split([start, start + len(LEADS) * width])
    found = sorted({lead_token(name) for encoding in encodings for name in encoding.leads})
    places = {LEADS[lead]: LeadColumns.at(start + i * width, model.config.lead_size) for i, lead in enumerate(found)}
    return torch.cat([pooled, leads.view(len(LEADS), width)[found].flatten(), covariates]), places


class _Probed(NamedTuple):
    """A linear head from the training split, and the `final` one from the validation split too.

    Attributes:
        logits: The `first` head's, for each recording of both splits: a row for each window or labelled token.
        held_out_logits: `(rows, outputs)`, each from the fold that held its row out.
        held_out_truth: Of those rows.
    """

    first: Linear
    final: Linear
    logits: list[np.ndarray]
    held_out_logits: np.ndarray
    held_out_truth: np.ndarray


def _probe(
    model: PreTrainedModel, train: Sequence[Encoding], validation: Sequence[Encoding], weights: Tensor | None, seed: int
) -> _Probed:
    encodings, config = [*train, *validation], model.config
    columns, leads = _head_columns(model, encodings)
    found = head_inputs(model, encodings, columns)
    truth = truth_of(encodings)
    folds = fold_columns(encodings, seed)
    trains = np.arange(len(truth)) < sum(len(encoding.truth) for encoding in train)
    of_rows = [rows[None] for own in found for rows in own] if model.per_token else found  # each `(windows, columns)`
    if len(truth) > _MOST_PROBE_ROWS:
        kept = np.random.default_rng(seed).choice(len(truth), _MOST_PROBE_ROWS, replace=False)
        of_rows, truth, folds, trains = [of_rows[row] for row in kept], truth[kept], folds[kept], trains[kept]
    x = np.concatenate(of_rows)
    owner = torch.arange(len(truth)).repeat_interleave(torch.tensor([len(windows) for windows in of_rows]))
    fitted_on = torch.from_numpy(np.stack([trains, np.ones_like(trains)], axis=1))
    problem = Problem(
        as_truth(truth), config.num_labels, _kind(config), torch.from_numpy(folds), fitted_on, owner, weights
    )
    features, covariates = torch.from_numpy(x), sum(covariate.width for covariate in model.covariates)
    probe = joined_probe(features, problem, leads, covariates)
    held_out = problem.pooled(problem.out_of_fold(probe(features)))[problem.scored].numpy()
    whole = torch.zeros(model.classifier.in_features, *probe.bias.shape).index_copy(0, columns, probe.weight)
    first, final = (Probe(whole, probe.bias).model(index) for index in (-2, -1))
    logits = [probe.model(-2)(rows) for rows in found]
    return _Probed(first, final, logits, held_out, truth[problem.scored.numpy()])


def _kind(config: PreTrainedConfig) -> str:
    return SURVIVAL if is_survival(config) else config.problem_type


def patient_losses(
    logits: Sequence[np.ndarray], encodings: Sequence[Encoding], problem_type: str, weights: Tensor | None
) -> np.ndarray:
    """Each patient's share of the mean loss, at the temperature that suits: being more or less sure ranks no better.

    Cox's loss compares patients with one another, so for survival the shares are those of a few sets of patients.
    """
    temperatures = torch.tensor(_TEMPERATURES[:1] if problem_type == REGRESSION else _TEMPERATURES)
    scaled = torch.from_numpy(np.concatenate(logits))[:, None] / temperatures[:, None]
    truth = as_truth(truth_of(encodings))
    patients = np.unique([encoding.record.group for encoding in encodings], return_inverse=True)[1]
    rows = np.repeat(patients, [len(encoding.truth) for encoding in encodings])
    if problem_type == SURVIVAL:
        sets = [torch.from_numpy(rows % _RISK_SETS == number) for number in range(_RISK_SETS)]
        shares = [float(truth[own, EVENT].sum() / truth[:, EVENT].sum().clamp(min=1)) for own in sets]
        means = [[float(cox_loss(each[own, 0], truth[own])) for own in sets] for each in scaled.unbind(1)]
        return min(np.multiply(means, shares), key=np.sum)
    losses = row_losses(scaled, truth, problem_type, weights).numpy() / (truth.shape[1] if truth.ndim > 1 else 1)
    return np.bincount(rows, losses[:, losses.mean(axis=0).argmin()]) / len(rows)


def _clearly_better(losses: np.ndarray, before: np.ndarray) -> bool:
    """By more than chance, judged over the patients."""
    gains = before - losses
    return bool(gains.mean() > _STANDARD_ERRORS * gains.std() / math.sqrt(len(gains)))


# A long recording has one label for all its windows: they get one prediction, and one loss


def _for_training(encoding: Encoding, per_token: bool, scale: Scaling | None) -> Encoding:
    """Values standardised, and a long recording's windows thinned so that they no longer overlap."""
    if not per_token and len(encoding.examples) > 2 * _OVERLAP:
        last = len(encoding.examples) - 1
        kept = np.linspace(0, last, min(math.ceil(last / _OVERLAP) + 1, _MOST_WINDOWS)).round().astype(int)
        encoding = replace(encoding, examples=[encoding.examples[i] for i in kept])
    if scale is None:
        return encoding
    truth = ((encoding.truth - scale.shift) / scale.slope).astype(np.float32)
    return replace(encoding, truth=truth, examples=[example | {"labels": truth[0]} for example in encoding.examples])


def _all_windows(windows: Sequence[Example], logits: np.ndarray | None = None) -> Example:
    """Windows whose `logits` so far stand out are shown in every step, as they may hold the finding."""
    salient = np.empty(0, np.int64)
    if logits is not None and len(windows) > _SHOWN:
        salient = np.argsort(-(logits - np.median(logits, axis=0)).max(axis=1))[: _SHOWN // 2]
    inputs = [{name: value for name, value in window.items() if name != "labels"} for window in windows]
    shares = np.full(len(windows), 1 / len(windows), np.float32)
    return {"windows": inputs, "shares": shares, "salient": salient, "labels": windows[0]["labels"]}


def _sample_windows(example: Example, rng: np.random.Generator) -> Example:
    """The salient windows, and random others that stand for all the rest."""
    count, salient = len(example["windows"]), example["salient"]
    if count <= _SHOWN:
        return example
    rest = np.delete(np.arange(count), salient)
    drawn = rng.choice(rest, _SHOWN - len(salient), replace=False)
    shares = np.append(np.ones(len(salient)), np.full(len(drawn), len(rest) / len(drawn))) / count
    return example | {"windows": [example["windows"][i] for i in (*salient, *drawn)], "shares": shares}


def _collate_windows(recordings: Examples) -> Batch:
    batch = collate([window for example in recordings for window in example["windows"]])
    counts = torch.tensor([len(example["windows"]) for example in recordings])
    batch["owner"] = torch.arange(len(recordings)).repeat_interleave(counts)
    batch["shares"] = torch.from_numpy(np.concatenate([example["shares"] for example in recordings])).float()
    return batch | collate([{"labels": example["labels"]} for example in recordings])


class _PooledClassifier(nn.Module):
    """A recording classifier, as the training loop sees it for batches of long recordings."""

    def __init__(self, model: PreTrainedModel) -> None:
        super().__init__()
        self.model, self.config = model, model.config

    @property
    def base_model(self) -> nn.Module:
        return self.model.base_model

    def forward(
        self, owner: Tensor, shares: Tensor, labels: Tensor | None = None, **inputs: Tensor
    ) -> SequenceClassifierOutput:
        logits = pool_windows(self.model(**inputs).logits.float(), owner, shares, self.config.problem_type)
        loss = None if labels is None else classification_loss(logits, labels, self.config.problem_type)
        return SequenceClassifierOutput(loss, logits)


def fit(
    model: PreTrainedModel,
    train: list[Encoding],
    validation: list[Encoding],
    per_token: bool,
    pretrained: bool,
    given: dict[str, Any],
    state_dir: Path,
) -> Fitted:
    """Fit in place, for every task but waves and windows. `given` are the caller's own settings."""
    config = model.config
    problem = _kind(config)
    _last_layer(model)
    probed = pretrained and isinstance(model, SequenceClassifier | TokenClassifier) and not config.head_sizes
    scale = None
    if problem == REGRESSION:
        values = truth_of(train)
        scale = Scaling(values.std(axis=0) + 1e-12, values.mean(axis=0))
    if problem in (REGRESSION, SURVIVAL):
        given = given | {"class_weights": None}
    train, validation = (
        [_for_training(encoding, per_token, scale) for encoding in each] for each in (train, validation)
    )
    pools_windows = not per_token and any(len(encoding.examples) > 1 for encoding in train)
    data: list[Example] = [e for encoding in train for e in (encoding.examples if per_token else encoding.examples[:1])]
    start = "probed" if probed else "checkpoint" if pretrained else "scratch"
    settings = _tuning_settings(config, start, train, len(data), given)
    weights = class_weights(data, config.num_labels, settings.class_weights)
    losses = partial(patient_losses, encodings=validation, problem_type=problem, weights=weights)

    def held_out(logits: np.ndarray, truth: np.ndarray) -> HeldOut:
        return HeldOut(logits, truth, None if weights is None else weights.numpy(), pools_windows)

    first_logits: list[Any] = [None] * len(train)
    if probed:
        probe = _probe(model, train, validation, weights, settings.seed)
        _set_head(model, probe.first)
        untuned = copy_weights(model)
        first_logits = probe.logits
        probe_logits = [
            pooled(rows, encoding, problem)
            for rows, encoding in zip(first_logits[len(train) :], validation, strict=True)
        ]

    if getattr(config, "embeds_values", False):
        model.get_input_embeddings().requires_grad_(False)

    def validate(model: PreTrainedModel | _PooledClassifier) -> dict[str, float]:
        classifier = model.model if isinstance(model, _PooledClassifier) else model
        return {"score": math.exp(-losses(model_logits(classifier, validation)).sum())}

    options: dict[str, Any] = {"validate": validate, "state_dir": state_dir, "collate": collate}
    if pools_windows:
        data = [_all_windows(encoding.examples, rows) for encoding, rows in zip(train, first_logits, strict=False)]
        options |= {"transform": _sample_windows, "collate": _collate_windows}
    name = announce_score(LIKELIHOOD)
    history = training.train(_PooledClassifier(model) if pools_windows else model, data, settings, **options)
    logits = model_logits(model, validation)
    truth = truth_of(validation)
    fitted = Fitted(settings, history, name, logits, held_out(np.concatenate(logits), truth))
    if probed:
        fitted.probe_score = math.exp(-losses(probe_logits).sum())
        if not _clearly_better(losses(logits), losses(probe_logits)):
            model.load_state_dict(untuned)
            _set_head(model, probe.final)
            out_of_fold = held_out(probe.held_out_logits, probe.held_out_truth)
            fitted = replace(fitted, validation=probe_logits, held_out=out_of_fold, tuned=False)
    if scale is not None:  # so that the model itself gives the label's own unit
        scale_outputs(model, scale)
        fitted = replace(fitted, validation=[scale(rows) for rows in fitted.validation], held_out=None)
    return fitted
