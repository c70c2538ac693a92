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
from transformers import PreTrainedModel

from .. import training
from ..models.losses import REGRESSION
from ..tokenization.base import EcgTokenizer
from ..training.batches import Example, class_weights
from ..training.state import copy_weights
from . import bags, waves
from .cases import Case
from .predicting import case_logits, features, pooled
from .probe import Linear, as_truth, fit_probe, row_losses
from .splitting import assign

_DEFAULTS: dict[str, dict[str, Any]] = {
    "probed": {"batch_size": 16, "learning_rate": 3e-4, "patience": 3},
    "checkpoint": {"epochs": 20, "batch_size": 16, "learning_rate": 1.5e-3, "patience": 6},
    "scratch": {"epochs": 20, "batch_size": 16, "learning_rate": 3e-3, "patience": 6},
    "waves": {"batch_size": 32, "learning_rate": 2.4e-2, "class_weights": None},
}
# Where no epochs are set above: about so many steps, within the fewest and the most epochs.
_STEPS = {"probed": (600, 3, 6), "waves": (1200, 2, 30)}
_FOLDS, _ROWS_FOR_ALL_FOLDS, _MOST_PROBE_ROWS = 5, 8000, 30_000
_OVERLAP, _MOST_WINDOWS = 3, 2000  # of a long recording, in training
_MOST_WAVE_PIECES = 200  # to validate on
_TEMPERATURES = (1.0, 0.3, 0.45, 0.67, 1.5, 2.2, 3.3)
_STANDARD_ERRORS = 1.5  # by which tuning must beat the probe
_ROWS_AN_EPOCH = 100  # tuning seldom beats the probe on few rows, so they get few epochs


@dataclass
class Fitted:
    """`validation` has each validation case's logits, from before the model may have learned from them."""

    settings: training.TrainSettings
    history: list[dict[str, float]]
    validation: list[np.ndarray]
    tuned: bool = True


def _settings(kind: str, examples: int, given: dict[str, Any]) -> training.TrainSettings:
    settings = training.TrainSettings.from_preset(**({"class_weights": "sqrt"} | _DEFAULTS[kind] | given))
    if kind not in _STEPS or "epochs" in given:
        return settings
    steps, fewest, most = _STEPS[kind]
    return replace(settings, epochs=min(max(round(steps / math.ceil(examples / settings.batch_size)), fewest), most))


def fold_columns(cases: Sequence[Case], seed: int) -> np.ndarray:
    """`(rows, folds)`, True where a row's patient is held out. With many rows, one fold tells enough."""
    fold = assign([case.item for case in cases], {str(i): 1.0 for i in range(_FOLDS)}, seed)
    rows = np.repeat([int(fold[case.item.patient]) for case in cases], [len(case.truth) for case in cases])
    return rows[:, None] == np.arange(_FOLDS if len(rows) <= _ROWS_FOR_ALL_FOLDS else 1)


def _for_training(case: Case, per_token: bool, scale: tuple[np.ndarray, np.ndarray] | None) -> Case:
    """Values standardised, and a long recording's windows thinned so that they no longer overlap."""
    if not per_token and len(case.examples) > 2 * _OVERLAP:
        last = len(case.examples) - 1
        kept = np.linspace(0, last, min(math.ceil(last / _OVERLAP) + 1, _MOST_WINDOWS)).round().astype(int)
        case = replace(case, examples=[case.examples[i] for i in kept])
    if scale is None:
        return case
    truth = ((case.truth - scale[0]) / scale[1]).astype(np.float32)
    return replace(case, truth=truth, examples=[example | {"labels": truth[0]} for example in case.examples])


def _last_layer(model: PreTrainedModel) -> torch.nn.Linear:
    return [module for module in model.modules() if isinstance(module, torch.nn.Linear)][-1]


def _set_head(model: PreTrainedModel, head: Linear) -> None:
    _last_layer(model).load_state_dict(head._asdict())


def _probe(
    model: PreTrainedModel, train: Sequence[Case], validation: Sequence[Case], weights: Tensor | None, seed: int
) -> tuple[Linear, Linear, list[np.ndarray]]:
    """A head from the training cases, one from the validation cases too, and the features of both."""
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
    first, final = fit_probe(x, truth, held, fitted_on, config.num_labels, config.problem_type, weights, owner)
    return first, final, found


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


def fit(
    model: PreTrainedModel,
    train: list[Case],
    validation: list[Case],
    pretrained: bool,
    given: dict[str, Any],
    state_dir: Path,
) -> Fitted:
    """Fit in place, for every task but waves. `given` are the caller's own settings."""
    config = model.config
    per_token = "Token" in type(model).__name__
    problem = config.problem_type
    probed = pretrained and not getattr(config, "head_sizes", True)
    scale = None
    if problem == REGRESSION:
        values = np.concatenate([case.truth for case in train])
        scale = (values.mean(axis=0), values.std(axis=0) + 1e-12)
        given = given | {"class_weights": None}
    train, validation = ([_for_training(case, per_token, scale) for case in side] for side in (train, validation))
    bagged = not per_token and any(len(case.examples) > 1 for case in train)
    data: list[Example] = [e for case in train for e in (case.examples if per_token else case.examples[:1])]
    start = "checkpoint" if pretrained else "scratch"
    settings = _settings("probed" if probed else start, len(data), given)
    if probed and "epochs" not in given:
        rows = sum(max(len(case.truth), len(case.examples)) for case in train)
        settings = replace(settings, epochs=min(settings.epochs, math.ceil(rows / _ROWS_AN_EPOCH)))
    weights = class_weights(data, config.num_labels, settings.class_weights)
    judge = partial(_patient_losses, cases=validation, problem_type=problem, weights=weights)

    guesses: list[Any] = [None] * len(train)
    if probed:
        first, final, found = _probe(model, train, validation, weights, settings.seed)
        _set_head(model, first)
        untuned = copy_weights(model)
        guesses = [first(rows) for rows in found]
        probe_logits = [
            pooled(rows, case, problem) for rows, case in zip(guesses[len(train) :], validation, strict=True)
        ]

    if config.model_type == "ecg_encoder":  # its embeddings hold the tokens' values
        model.get_input_embeddings().requires_grad_(False)

    def validate(_: Any) -> dict[str, float]:
        return {"score": math.exp(-judge(case_logits(model, validation)).sum())}

    options: dict[str, Any] = {"validate": validate, "state_dir": state_dir}
    if bagged:
        data = [bags.bag(case.examples, guess) for case, guess in zip(train, guesses, strict=False)]
        options |= {"transform": bags.sample_windows, "collate": bags.collate_bags}
    history = training.train(bags.Bagged(model) if bagged else model, data, settings, **options)
    fitted = Fitted(settings, history, case_logits(model, validation))
    if probed and not _clearly_better(judge(fitted.validation), judge(probe_logits)):
        model.load_state_dict(untuned)
        _set_head(model, final)
        fitted = Fitted(settings, history, probe_logits, tuned=False)
    if scale is not None:  # so that the model itself gives the label's own unit
        layer = _last_layer(model).cpu()
        mean, spread = (torch.tensor(part, dtype=torch.float32) for part in scale)
        _set_head(model, Linear(layer.weight * spread[:, None], layer.bias * spread + mean))
        layer.to(model.device)
        fitted.validation = [rows * scale[1] + scale[0] for rows in fitted.validation]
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
    settings = _settings("waves", len(data), given)
    transform = partial(waves.tokenized, tokenizer)
    history = training.train(
        model, data, settings, validate=training.validator(held), transform=transform, state_dir=state_dir
    )
    rate = tokenizer.steps.rate
    return Fitted(settings, history, [waves.wave_confusion(model, tokenizer, case, rate) for case in validation])
