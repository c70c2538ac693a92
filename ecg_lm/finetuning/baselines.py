"""The simple models, on median beats and plain measurements, that a fine-tuned one is compared with."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import logit
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

from ..models.losses import MULTI_LABEL, REGRESSION, SINGLE_LABEL, SURVIVAL
from ..models.survival import EVENT, TIME
from ..training.batches import class_weights
from .calibrate import HeldOut
from .encoding import Encoding, truth_of
from .fit import fold_columns, patient_losses
from .measures import BEAT_VALUES
from .probe import Problem, as_truth, fit_probe
from .records import LabelledData

_WINDOW_TREES = {"max_iter": 100, "max_depth": 4, "max_features": 0.3, "early_stopping": False}
_TREES = _WINDOW_TREES | {"max_iter": 60, "max_depth": 3, "max_bins": 32, "min_samples_leaf": 10}
_TREE_STRIDE = 4  # trees read every fourth sample of a median beat
_LEAST_CHANCE, _LEAST_SPREAD = 1e-4, 1e-6
_MOST_SDS = 5


class _Linear(NamedTuple):
    """A linear baseline's logits: of the rows that were asked for, from each of its models; and out of fold."""

    logits: list[np.ndarray]
    held_out: HeldOut


def _kind(data: LabelledData) -> str:
    return SURVIVAL if data.task == "survival" else data.problem_type


def _filled(x: np.ndarray, known: int) -> np.ndarray:
    """With the median of the first `known` rows in each gap."""
    return np.where(np.isnan(x), pd.DataFrame(x[:known]).median().fillna(0).to_numpy(x.dtype), x)


def _by_recording(logits: np.ndarray, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    return np.split(logits, np.cumsum([len(each) for each in rows])[:-1])


def _linear(
    x: np.ndarray, truth: np.ndarray, folds: np.ndarray, fitted_on: np.ndarray, data: LabelledData, covariates: int = 0
) -> _Linear:
    """`x` has no gaps, and its first rows are those of `truth`. `folds` and `fitted_on` are as in a `Problem`."""
    count, kind = len(data.classes), _kind(data)
    mean: float | np.ndarray = 0.0
    spread: float | np.ndarray = 1.0
    weights = None
    if kind == REGRESSION:
        mean, spread = truth.mean(axis=0), truth.std(axis=0) + 1e-12
    elif kind != SURVIVAL:
        weights = class_weights([{"labels": truth}], count, "sqrt")
    targets = as_truth((truth - mean) / spread if kind == REGRESSION else truth)
    masks = torch.from_numpy(folds), torch.from_numpy(fitted_on)
    problem = Problem(targets, count, kind, *masks, torch.arange(len(truth)), weights)
    features = torch.from_numpy(x).float()
    logits = fit_probe(features[: len(truth)], problem, covariates)(features)
    out_of_fold = problem.out_of_fold(logits[: len(truth)])[problem.scored].numpy()
    held_out = HeldOut(out_of_fold, truth[folds.any(axis=1)], None if weights is None else weights.numpy())
    return _Linear([each.numpy() * spread + mean for each in logits.unbind(1)[folds.shape[1] :]], held_out)


def linear_baseline(
    x: np.ndarray, truth: np.ndarray, held_out: np.ndarray, tested: Sequence[np.ndarray], data: LabelledData
) -> tuple[list[np.ndarray], HeldOut]:
    """The logits of each of `tested` from a linear model of `x`, `(rows, measures)`; and its out-of-fold logits."""
    everyone = np.ones((len(truth), 1), bool)
    (logits,), out_of_fold = _linear(_filled(np.concatenate([x, *tested]), len(x)), truth, held_out, everyone, data)
    return _by_recording(logits[len(x) :], tested), out_of_fold


def tree_baseline(
    x: np.ndarray, truth: np.ndarray, tested: Sequence[np.ndarray], classes: int, seed: int
) -> list[np.ndarray]:
    """The probabilities of each of `tested`, from boosted trees on `x`, `(rows, measures)`."""
    trees = HistGradientBoostingClassifier(**_WINDOW_TREES, random_state=seed).fit(x, truth)
    return [_chances(trees, rows, classes) for rows in tested]


def _chances(trees: HistGradientBoostingClassifier, x: np.ndarray, classes: int) -> np.ndarray:
    """`(rows, classes)`, with zero for a class that the trees never saw."""
    return trees.predict_proba(x)[:, : len(trees.classes_)] @ np.eye(classes)[trees.classes_]


def _tree_logits(x: np.ndarray, truth: np.ndarray, data: LabelledData, seed: int) -> np.ndarray:
    """For every row of `x`, from boosted trees that learn from its first ones, which are those of `truth`."""
    kind, known, settings = _kind(data), x[: len(truth)], _TREES | {"random_state": seed}

    def chances(labels: np.ndarray, classes: int) -> np.ndarray:
        trees = HistGradientBoostingClassifier(**settings).fit(known, labels.astype(int))
        return _chances(trees, x, classes).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)

    if kind == SINGLE_LABEL:
        return np.log(chances(truth, len(data.classes)))
    if kind == MULTI_LABEL:
        return np.column_stack([logit(chances(labels, 2)[:, 1]) for labels in truth.T])
    if kind == REGRESSION:
        return np.column_stack([HistGradientBoostingRegressor(**settings).fit(known, y).predict(x) for y in truth.T])
    # A hazard that is constant in time is a Poisson rate: events over the time at risk.
    time = truth[:, TIME] + truth[:, TIME].mean() / 100
    trees = HistGradientBoostingRegressor(loss="poisson", l2_regularization=1, **settings)
    return np.log(trees.fit(known, truth[:, EVENT] / time, time / time.mean()).predict(x))[:, None]


def _views(x: np.ndarray, known: int, covariates: int) -> tuple[list[np.ndarray], np.ndarray]:
    """For linear models, the measurements alone and with the median beats; and what trees read. Covariates are last."""
    beats, measurements, given = np.split(_filled(x, known), [BEAT_VALUES, x.shape[1] - covariates], axis=1)
    beats, measurements = (part[:, np.ptp(part[:known], axis=0) > _LEAST_SPREAD] for part in (beats, measurements))
    centre, spread = measurements[:known].mean(axis=0), measurements[:known].std(axis=0)
    measurements = ((measurements - centre) / spread).clip(-_MOST_SDS, _MOST_SDS)
    plain = np.hstack([measurements, given]) if measurements.size else np.hstack([np.zeros((len(x), 1)), given])
    if not beats.size:
        return [plain], plain
    # A beat keeps its shape in mV, and all beats together weigh as much as the measurements.
    beats = beats * np.sqrt(plain.shape[1] / beats[:known].var(axis=0).sum())
    return [plain, np.hstack([beats, plain])], np.hstack([beats[:, ::_TREE_STRIDE], plain])


def best_baseline(
    train: Sequence[Encoding], validation: Sequence[Encoding], test: Sequence[Encoding], data: LabelledData, seed: int
) -> tuple[list[np.ndarray], HeldOut]:
    """For whole recordings: the logits of each of `test`, and what to calibrate them on.

    Of linear models and boosted trees, the one that is best on `validation` then learns from those patients too.
    """
    known = [*train, *validation]
    truth = truth_of(known)
    covariates = len(train[0].examples[0].get("covariates", ()))
    x = np.concatenate([encoding.measures for encoding in (*known, *test)])
    for_linear, for_trees = _views(x, len(known), covariates)
    validated, kind = slice(len(train), len(known)), _kind(data)

    def loss(logits: np.ndarray, weights: np.ndarray | None = None) -> float:
        logits = logits if weights is None else logits - np.log(weights)  # as if it had learned without them
        return patient_losses([logits[validated]], validation, kind, None).sum()

    folds, fitted_on = fold_columns(known, seed), np.arange(len(known))[:, None] < [len(train), len(known)]
    models = [_linear(view, truth, folds, fitted_on, data, covariates) for view in for_linear]
    (first, logits), held_out = min(models, key=lambda model: loss(model.logits[0], model.held_out.class_weights))
    from_trees = _tree_logits(for_trees, truth[: len(train)], data, seed)
    if loss(from_trees) < loss(first, held_out.class_weights):
        logits, held_out = _tree_logits(for_trees, truth, data, seed), HeldOut(from_trees[validated], truth[validated])
    return list(logits[len(known) :, None]), held_out
