"""From a starting model and tokenized cases to a fitted one.

A pretrained model with a linear head first gets that head from a probe. It is then tuned gently, and the tuning is
kept only if it does clearly better on the validation patients. Few recordings can so hardly make it worse.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import PreTrainedConfig, PreTrainedModel

from .. import training
from ..errors import EcgError
from ..models.base import EcgConfig
from ..models.heads import SequenceClassifier, TokenClassifier
from ..models.losses import REGRESSION
from ..quiet import say
from ..tokenization.base import EcgTokenizer
from ..training.batches import Example, class_weights
from ..training.state import copy_weights
from . import bags, waves
from .calibration import HeldOut, Scaling
from .cases import Case
from .covariates import collate
from .predicting import case_logits, features, pooled
from .probe import Linear, Probe, as_truth, fit_probe, row_losses
from .splitting import assign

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
_OVERLAP, _MOST_WINDOWS = 3, 2000  # of a long recording, in training
_MOST_WAVE_PIECES = 200  # to validate on
_TEMPERATURES = (1.0, 0.3, 0.45, 0.67, 1.5, 2.2, 3.3)
_STANDARD_ERRORS = 1.5  # by which tuning must beat the probe
_ROWS_AN_EPOCH = 100  # tuning seldom beats the probe on few rows, so they get few epochs
_NARROW = 128  # a stock model that is wider than this is tuned at a lower rate
LIKELIHOOD = "likelihood of the true labels"


@dataclass
class Fitted:
    """How a model was fitted.

    Attributes:
        score_name: What the `score` of each epoch in `history` is.
        validation: Each validation case's logits, from before the model may have learned from them.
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


def patient_folds(cases: Sequence[Case], seed: int) -> np.ndarray:
    """`(cases,)`: the fold of each one's patient."""
    fold = assign([case.item for case in cases], {str(i): 1.0 for i in range(FOLDS)}, seed)
    return np.array([int(fold[case.item.patient]) for case in cases])


def fold_columns(cases: Sequence[Case], seed: int) -> np.ndarray:
    """`(rows, folds)`, True where a row's patient is held out. With many rows, one fold tells enough."""
    rows = np.repeat(patient_folds(cases, seed), [len(case.truth) for case in cases])
    return rows[:, None] == np.arange(FOLDS if len(rows) <= _ROWS_FOR_ALL_FOLDS else 1)


def _for_training(case: Case, per_token: bool, scale: Scaling | None) -> Case:
    """Values standardised, and a long recording's windows thinned so that they no longer overlap."""
    if not per_token and len(case.examples) > 2 * _OVERLAP:
        last = len(case.examples) - 1
        kept = np.linspace(0, last, min(math.ceil(last / _OVERLAP) + 1, _MOST_WINDOWS)).round().astype(int)
        case = replace(case, examples=[case.examples[i] for i in kept])
    if scale is None:
        return case
    truth = ((case.truth - scale.shift) / scale.slope).astype(np.float32)
    return replace(case, truth=truth, examples=[example | {"labels": truth[0]} for example in case.examples])


def _last_layer(model: PreTrainedModel) -> torch.nn.Linear:
    layer = [module for module in model.modules() if isinstance(module, torch.nn.Linear)][-1]
    if layer.bias is None:
        raise EcgError(f"{model.config.model_type}'s head has no bias to calibrate. Start from a masked model.")
    return layer


def scale_outputs(model: PreTrainedModel, scaling: Scaling) -> None:
    """Fold a linear map of the model's outputs into its last layer."""
    layer = _last_layer(model)
    slope, shift = (torch.as_tensor(part).to(layer.weight) for part in scaling)
    _set_head(model, Linear(layer.weight * slope[:, None], layer.bias * slope + shift))


def _set_head(model: PreTrainedModel, head: Linear) -> None:
    _last_layer(model).load_state_dict(head._asdict())


def _probe(
    model: PreTrainedModel, train: Sequence[Case], validation: Sequence[Case], weights: Tensor | None, seed: int
) -> tuple[Probe, np.ndarray, list[np.ndarray]]:
    """A head from the training cases and one from all; the truth of the held-out rows; and each case's features."""
    cases, config = [*train, *validation], model.config
    found = features(model, cases)
    x = np.concatenate(found)
    truth = np.concatenate([case.truth for case in cases])
    held = fold_columns(cases, seed)
    trains = np.arange(len(truth)) < sum(len(case.truth) for case in train)
    owner = None if len(x) == len(truth) else np.repeat(np.arange(len(cases)), list(map(len, found)))
    if owner is None and len(x) > _MOST_PROBE_ROWS:
        kept = np.random.default_rng(seed).choice(len(x), _MOST_PROBE_ROWS, replace=False)
        x, truth, held, trains = x[kept], truth[kept], held[kept], trains[kept]
    fitted_on = np.stack([trains, np.ones_like(trains)], axis=1)
    width = sum(covariate.width for covariate in model.covariates)
    probe = fit_probe(x, truth, held, fitted_on, config.num_labels, config.problem_type, weights, owner, width)
    return probe, truth[probe.held_out], found


def _patient_losses(
    logits: Sequence[np.ndarray], cases: Sequence[Case], problem_type: str, weights: Tensor | None
) -> np.ndarray:
    """Each patient's share of the mean loss, at the temperature that suits: being more or less sure ranks no better."""
    temperatures = torch.tensor(_TEMPERATURES[:1] if problem_type == REGRESSION else _TEMPERATURES)
    scaled = torch.from_numpy(np.concatenate(logits))[:, None] / temperatures[:, None]
    truth = as_truth(np.concatenate([case.truth for case in cases]))
    losses = row_losses(scaled, truth, problem_type, weights).numpy() / (truth.shape[1] if truth.ndim > 1 else 1)
    patients = np.unique([case.item.patient for case in cases], return_inverse=True)[1]
    rows = np.repeat(patients, [len(case.truth) for case in cases])
    return np.bincount(rows, losses[:, losses.mean(axis=0).argmin()]) / len(rows)


def _clearly_better(losses: np.ndarray, before: np.ndarray) -> bool:
    """By more than chance, judged over the patients."""
    gains = before - losses
    return bool(gains.mean() > _STANDARD_ERRORS * gains.std() / math.sqrt(len(gains)))


def announce_score(name: str) -> str:
    say(f"Each epoch's score is the {name}, on held-out patients. Higher is better.")
    return name


def _tuning_settings(
    config: PreTrainedConfig, start: str, train: Sequence[Case], examples: int, given: dict[str, Any]
) -> training.TrainSettings:
    settings = default_settings(start, examples, given)
    if start == "probed" and "epochs" not in given:
        rows = sum(max(len(case.truth), len(case.examples)) for case in train)
        return replace(settings, epochs=min(settings.epochs, math.ceil(rows / _ROWS_AN_EPOCH)))
    if not isinstance(config, EcgConfig) and "learning_rate" not in given:
        narrowness = min(1, _NARROW / getattr(config, "hidden_size", _NARROW))
        return replace(settings, learning_rate=settings.learning_rate * narrowness**1.5)
    return settings


def fit(
    model: PreTrainedModel,
    train: list[Case],
    validation: list[Case],
    per_token: bool,
    pretrained: bool,
    given: dict[str, Any],
    state_dir: Path,
) -> Fitted:
    """Fit in place, for every task but waves and windows. `given` are the caller's own settings."""
    config = model.config
    problem = config.problem_type
    _last_layer(model)
    probed = pretrained and isinstance(model, SequenceClassifier | TokenClassifier) and not config.head_sizes
    scale = None
    if problem == REGRESSION:
        values = np.concatenate([case.truth for case in train])
        scale = Scaling(values.std(axis=0) + 1e-12, values.mean(axis=0))
        given = given | {"class_weights": None}
    train, validation = ([_for_training(case, per_token, scale) for case in side] for side in (train, validation))
    bagged = not per_token and any(len(case.examples) > 1 for case in train)
    data: list[Example] = [e for case in train for e in (case.examples if per_token else case.examples[:1])]
    start = "probed" if probed else "checkpoint" if pretrained else "scratch"
    settings = _tuning_settings(config, start, train, len(data), given)
    weights = class_weights(data, config.num_labels, settings.class_weights)
    losses = partial(_patient_losses, cases=validation, problem_type=problem, weights=weights)

    def held_out(logits: np.ndarray, truth: np.ndarray) -> HeldOut:
        return HeldOut(logits, truth, None if weights is None else weights.numpy(), bagged)

    guesses: list[Any] = [None] * len(train)
    if probed:
        probe, probe_truth, found = _probe(model, train, validation, weights, settings.seed)
        first, final = probe.models
        _set_head(model, first)
        untuned = copy_weights(model)
        guesses = [first(rows) for rows in found]
        probe_logits = [
            pooled(rows, case, problem) for rows, case in zip(guesses[len(train) :], validation, strict=True)
        ]

    if getattr(config, "embeds_values", False):
        model.get_input_embeddings().requires_grad_(False)

    def validate(model: PreTrainedModel | bags.Bagged) -> dict[str, float]:
        classifier = model.model if isinstance(model, bags.Bagged) else model
        return {"score": math.exp(-losses(case_logits(classifier, validation)).sum())}

    options: dict[str, Any] = {"validate": validate, "state_dir": state_dir, "collate": collate}
    if bagged:
        data = [bags.bag(case.examples, guess) for case, guess in zip(train, guesses, strict=False)]
        options |= {"transform": bags.sample_windows, "collate": bags.collate_bags}
    name = announce_score(LIKELIHOOD)
    history = training.train(bags.Bagged(model) if bagged else model, data, settings, **options)
    logits = case_logits(model, validation)
    truth = np.concatenate([case.truth for case in validation])
    fitted = Fitted(settings, history, name, logits, held_out(np.concatenate(logits), truth))
    if probed:
        fitted.probe_score = math.exp(-losses(probe_logits).sum())
        if not _clearly_better(losses(logits), losses(probe_logits)):
            model.load_state_dict(untuned)
            _set_head(model, final)
            out_of_fold = held_out(probe.held_out_logits, probe_truth)
            fitted = replace(fitted, validation=probe_logits, held_out=out_of_fold, tuned=False)
    if scale is not None:  # so that the model itself gives the label's own unit
        scale_outputs(model, scale)
        fitted = replace(fitted, validation=[scale(rows) for rows in fitted.validation], held_out=None)
    return fitted


def fit_waves(
    model: PreTrainedModel,
    tokenizer: EcgTokenizer,
    train: list[Case],
    validation: list[Case],
    given: dict[str, Any],
    state_dir: Path,
) -> Fitted:
    """Fit a segmenter in place. Its `validation` holds confusion matrices."""
    data, held = ([piece for case in side for piece in case.examples] for side in (train, validation))
    held = [waves.tokenized(tokenizer, piece) for piece in held[:: math.ceil(len(held) / _MOST_WAVE_PIECES)]]
    settings = default_settings("waves", len(data), given)
    transform = partial(waves.tokenized, tokenizer)
    name = announce_score("macro F1")
    history = training.train(
        model, data, settings, validate=training.validator(held), transform=transform, state_dir=state_dir
    )
    rate = tokenizer.steps.rate
    return Fitted(settings, history, name, [waves.wave_confusion(model, tokenizer, case, rate) for case in validation])
