"""From held-out logits to probabilities that can be believed, and to each class's threshold.

Training weighs rare classes up, which inflates their scores. Platt scaling undoes that. It is linear in the logits,
so it is folded into the head, and holds however the model is loaded.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize, minimize_scalar
from scipy.special import log_expit, log_softmax

from ..errors import EcgError
from ..models.losses import MULTI_LABEL
from ..models.survival import EVENT, BaselineHazard, cox_loss
from ..pipelines.classification import EVEN, decide, squash
from ..training.metrics import presence
from .records import TASKS, LabelledData

Sensitivity = float | Mapping[str, float] | None  # for every class, or for some by name
_SLOPE_SPREAD, _SLOPE_LIMIT = 0.5, 2.0  # the prior's standard deviation and the bound of the slope's logarithm
_THRESHOLD_LIMIT = 1e-6  # the nearest that a threshold comes to 0 or 1


class HeldOut(NamedTuple):
    """What a model said of rows that it had not learned from.

    Attributes:
        logits: `(rows, classes)`.
        truth: `(rows,)` class indices, or `(rows, classes)`.
        class_weights: `(classes,)`, those of the loss that it was trained with.
        pooled: Rows were pooled from several windows. Pooling keeps a shift of the logits, but not a slope.
    """

    logits: np.ndarray
    truth: np.ndarray
    class_weights: np.ndarray | None = None
    pooled: bool = False


class Scaling(NamedTuple):
    """A linear map of each output. Both parts are `(outputs,)`."""

    slope: np.ndarray
    shift: np.ndarray

    def __call__(self, logits: np.ndarray) -> np.ndarray:
        return logits * self.slope + self.shift


class Prediction(NamedTuple):
    """What a model gave for a recording: its rows' probabilities or values, or for waves its confusion matrix.

    A log hazard has the chance of the event beside it, if there is a baseline hazard. For text, the value is a rank.
    """

    values: np.ndarray
    thresholds: np.ndarray | None = None

    def _cuts(self) -> np.ndarray:
        return np.full(self.values.shape[1], EVEN) if self.thresholds is None else self.thresholds

    def predicted(self, problem_type: str) -> np.ndarray:
        """`(rows, classes)`, True for what is predicted."""
        return decide(self.values, self._cuts(), problem_type)

    def reached(self) -> np.ndarray:
        """`(rows, classes)`, True where a class reaches its threshold, whatever the others do."""
        return self.values >= self._cuts()


class Calibration(NamedTuple):
    """From logits to predictions."""

    problem_type: str
    scaling: Scaling | None = None
    thresholds: np.ndarray | None = None
    hazard: BaselineHazard | None = None

    def predictions(self, logits: Sequence[np.ndarray]) -> list[Prediction]:
        scaled = (self.scaling(rows) if self.scaling else rows.astype(float) for rows in logits)
        if hazard := self.hazard:
            return [Prediction(np.hstack([rows, hazard.chance(rows, hazard.horizon)])) for rows in scaled]
        return [Prediction(squash(rows, self.problem_type), self.thresholds) for rows in scaled]


def calibrate(
    held_out: HeldOut | None, truth: np.ndarray, data: LabelledData, sensitivities: Sequence[float | None]
) -> Calibration:
    """`truth` is of all the rows that were learned from. Windows take their likeliest class, but for a sensitivity."""
    problem = data.problem_type
    if held_out is not None and data.task == "survival":
        return Calibration(problem, fit_hazard_scaling(held_out))
    if held_out is None or not TASKS[data.task].calibrated:
        return Calibration(problem)
    scaling = fit_scaling(held_out, presence(truth, len(data.classes)).mean(axis=0), problem)
    if data.task == "windows" and not any(sensitivities):
        return Calibration(problem, scaling)
    probabilities = squash(scaling(held_out.logits), problem)
    return Calibration(problem, scaling, fit_thresholds(held_out.truth, probabilities, sensitivities, problem))


def _row_weights(present: np.ndarray, prevalence: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """`present`, weighted so that each class has its `prevalence`. A class that no row has keeps what is `expected`."""
    share = present.mean(axis=0)
    return np.where(share > 0, present * prevalence / np.maximum(share, 1e-12), expected)


def fit_scaling(held_out: HeldOut, prevalence: np.ndarray, problem_type: str) -> Scaling:
    """The likeliest scaling for a population with each class's `prevalence`. Exclusive classes share one slope."""
    logits = held_out.logits.astype(float)
    count, several = logits.shape[1], problem_type == MULTI_LABEL
    unweighting = np.zeros(count) if held_out.class_weights is None else -np.log(held_out.class_weights)
    expected = squash(logits + unweighting, problem_type)
    present = presence(held_out.truth, count)
    positives = _row_weights(present, prevalence, expected)
    negatives = _row_weights(~present, 1 - prevalence, 1 - expected)
    centre = logits.mean(axis=0)
    centred = logits - centre

    def loss_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        log_slope, level = values[:-count], values[-count:]
        stretched = centred * np.exp(log_slope)
        z = stretched + level
        if several:
            loss = -(positives * log_expit(z) + negatives * log_expit(-z)).sum()
            errors = squash(z, problem_type) * (positives + negatives) - positives
        else:
            loss = -(positives * log_softmax(z, axis=1)).sum()
            errors = squash(z, problem_type) * positives.sum(axis=1, keepdims=True) - positives
        by_slope = (errors * stretched).sum(axis=0 if several else None) + log_slope / _SLOPE_SPREAD**2
        return loss + (log_slope**2).sum() / (2 * _SLOPE_SPREAD**2), np.append(by_slope, errors.sum(axis=0))

    slopes = count if several else 1
    limit = 0.0 if held_out.pooled else _SLOPE_LIMIT
    bounds = [(-limit, limit)] * slopes + [(-np.inf, np.inf)] * count
    start = np.append(np.zeros(slopes), centre + unweighting)
    best = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    slope = np.exp(best[:-count]) * np.ones(count)
    return Scaling(slope, best[-count:] - slope * centre)


def fit_hazard_scaling(held_out: HeldOut) -> Scaling:
    """The likeliest slope of log hazards, and the shift that puts their mean at 0."""
    centre = held_out.logits.mean(axis=0)
    centred, truth = torch.from_numpy(held_out.logits - centre)[:, 0].float(), torch.from_numpy(held_out.truth)

    def loss(log_slope: float) -> float:
        total = cox_loss(centred * np.exp(log_slope), truth) * truth[:, EVENT].sum()
        return float(total) + log_slope**2 / (2 * _SLOPE_SPREAD**2)

    slope = np.exp([minimize_scalar(loss, bounds=(-_SLOPE_LIMIT, _SLOPE_LIMIT), options={"xatol": 0.01}).x])
    return Scaling(slope, -slope * centre)


def choose_threshold(present: np.ndarray, scores: np.ndarray, sensitivity: float | None, both: bool = False) -> float:
    """Halfway between two scores: where F1 is highest, or the highest that should keep a `sensitivity` on new rows.

    With `both`, it is the mean of the F1 of the rows that have the class and of those that do not.

    >>> choose_threshold(np.array([False, False, True, True]), np.array([0.0, 0.125, 0.375, 0.75]), None)
    0.25
    """
    if present.all() or not present.any():
        return EVEN
    values, rank = np.unique(scores, return_inverse=True)
    hits, alarms = (np.bincount(rank, kind)[::-1].cumsum()[::-1] for kind in (present, ~present))  # at each value
    misses, rejections = hits[0] - hits, alarms[0] - alarms
    if sensitivity is None:
        f1 = 2 * hits / (2 * hits + alarms + misses)
        best = np.argmax(f1 + both * 2 * rejections / (2 * rejections + alarms + misses))
    else:  # a new positive is as likely to fall into any of the gaps that the known ones leave
        best = np.flatnonzero(hits >= min(sensitivity * (hits[0] + 1), hits[0]))[-1]
    halfway = (values[best] + (values[best - 1] if best else 0)) / 2
    return float(np.clip(halfway, _THRESHOLD_LIMIT, 1 - _THRESHOLD_LIMIT))


def wanted_sensitivities(sensitivity: Sensitivity, classes: Sequence[str], problem_type: str) -> list[float | None]:
    """One for each class; None where F1 decides."""
    named = dict(sensitivity) if isinstance(sensitivity, Mapping) else dict.fromkeys(classes, sensitivity)
    if unknown := [name for name in named if name not in classes]:
        raise EcgError(f"A sensitivity is given for {unknown[0]!r}, which is no class. Name {', '.join(classes)}.")
    if wrong := [value for value in named.values() if value is not None and not 0 < value <= 1]:
        raise EcgError(f"The sensitivity is {wrong[0]}. Give a share above 0 and up to 1, such as 0.9.")
    if isinstance(sensitivity, Mapping) and len(named) == len(classes) == 2 and problem_type != MULTI_LABEL:
        raise EcgError("Two classes have one threshold between them. Give the sensitivity of one.")
    return [named.get(name) for name in classes]


def fit_thresholds(
    truth: np.ndarray, probabilities: np.ndarray, sensitivities: Sequence[float | None], problem_type: str
) -> np.ndarray:
    """`(classes,)`. Two exclusive classes have one cut, set for the rarer unless only the other has a sensitivity."""
    present = presence(truth, len(sensitivities))
    if problem_type == MULTI_LABEL or len(sensitivities) > 2:
        return np.array([choose_threshold(*c) for c in zip(present.T, probabilities.T, sensitivities, strict=True)])
    positive = min((1, 0), key=lambda i: (sensitivities[i] is None, present[:, i].sum()))
    cut = choose_threshold(present[:, positive], probabilities[:, positive], sensitivities[positive], both=True)
    return np.where(np.arange(2) == positive, cut, 1 - cut)
