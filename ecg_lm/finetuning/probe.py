"""Regularised linear models on fixed features, whose penalties are chosen by cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..models.losses import MULTI_LABEL, REGRESSION, SINGLE_LABEL, SURVIVAL, pool_windows
from ..models.survival import EVENT, cox_loss

_PENALTIES = 10.0 ** np.arange(1, -4.1, -0.5)
_RIDGE_PENALTIES = 10.0 ** torch.arange(1, -5.1, -0.5)  # as shares of the features' whole variance
_STEPS = 25
_COVARIATE_GAIN = 10.0
_NO_SPREAD = 1e-6


class Linear(NamedTuple):
    """`weight` is `(outputs, features)`."""

    weight: Tensor
    bias: Tensor

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return features @ self.weight.numpy().T + self.bias.numpy()


class Probe(NamedTuple):
    """A linear model for each fold, and then those that were asked for.

    Attributes:
        weight: `(features, models, outputs)`.
        bias: `(models, outputs)`.
    """

    weight: Tensor
    bias: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        """From `(windows, features)` to `(windows, models, outputs)`."""
        return torch.tensordot(x, self.weight, 1) + self.bias

    def model(self, index: int) -> Linear:
        return Linear(self.weight[:, index].T, self.bias[index])


def row_losses(logits: Tensor, truth: Tensor, problem_type: str, class_weights: Tensor | None) -> Tensor:
    """`(rows, models)`, from `(rows, models, outputs)`. Several outputs' losses are summed."""
    if problem_type == REGRESSION:
        return ((logits - truth[:, None]) ** 2).sum(-1) / 2
    if problem_type == MULTI_LABEL:
        targets = truth[:, None].expand_as(logits)
        return functional.binary_cross_entropy_with_logits(
            logits, targets, None, pos_weight=class_weights, reduction="none"
        ).sum(-1)
    losses = -logits.log_softmax(-1).gather(2, truth[:, None, None].expand(-1, logits.shape[1], 1))[..., 0]
    return losses if class_weights is None else losses * (class_weights / class_weights[truth].mean())[truth, None]


def as_truth(truth: np.ndarray) -> Tensor:
    return torch.as_tensor(truth, dtype=torch.float32 if truth.ndim > 1 else torch.long)


@dataclass
class Problem:
    """What probes are to learn, and from which rows. A row of the truth may have several windows of features.

    Attributes:
        truth: `(rows,)` class indices, `(rows, outputs)`, or `(rows, 2)` events and their times.
        outputs: The number of classes or values.
        kind: A config's `problem_type`, or `SURVIVAL`.
        folds: `(rows, folds)`, True where a fold scores a row, which it then does not learn from.
        fitted_on: `(rows, models)`, True where a model that is asked for learns from a row.
        owner: `(windows,)`, each one's row, in order.
        class_weights: As for the loss.
    """

    truth: Tensor
    outputs: int
    kind: str
    folds: Tensor
    fitted_on: Tensor
    owner: Tensor
    class_weights: Tensor | None = None

    @cached_property
    def shares(self) -> Tensor:
        """`(windows,)`: the part of its row that each stands for."""
        return 1 / torch.bincount(self.owner)[self.owner]

    @cached_property
    def learned(self) -> Tensor:
        """`(rows, models)`: each row's weight in the mean loss of each of a probe's models."""
        learns = torch.cat([~self.folds, self.fitted_on], 1)
        return learns / learns.sum(0).clamp(min=1)

    @cached_property
    def scored(self) -> Tensor:
        """`(rows,)`, True for those that some fold holds out."""
        return self.folds.any(1)

    @cached_property
    def residuals(self) -> Tensor:
        """`(rows, outputs)`: the truth less what is expected without features. For survival, martingale residuals."""
        if self.kind == SURVIVAL:
            with torch.enable_grad():
                logits = torch.zeros(len(self.truth), 1, requires_grad=True)
                return -torch.autograd.grad(self._summed_loss(logits, self.truth), logits)[0]
        values = functional.one_hot(self.truth, self.outputs).float() if self.kind == SINGLE_LABEL else self.truth
        return values - values.mean(0)

    @cached_property
    def slope_noise(self) -> Tensor:
        """`(outputs,)`: the SD of `held_out_loss`'s slope along a score of unit spread that tells nothing."""
        errors = self.residuals
        if self.class_weights is not None:  # a rare class's few rows then sway the loss
            present = errors > 0
            weights = torch.where(present, self.class_weights, 1.0)
            if self.kind == SINGLE_LABEL:
                weights = self.class_weights[self.truth, None] / self.class_weights[self.truth].mean()
            errors = weights * (present.float() - (weights * present).sum(0) / weights.sum(0))
        return errors[self.scored].norm(dim=0)

    def _summed_loss(self, logits: Tensor, truth: Tensor) -> Tensor:
        if self.kind == SURVIVAL:
            return cox_loss(logits[:, 0], truth) * truth[:, EVENT].sum()
        return row_losses(logits[:, None], truth, self.kind, self.class_weights).sum()

    def pooled(self, logits: Tensor) -> Tensor:
        """From `(windows, ...)` to `(rows, ...)`."""
        return pool_windows(logits, self.owner, self.shares, self.kind)

    def out_of_fold(self, logits: Tensor) -> Tensor:
        """From `(windows, models, ...)` to what each window got from the fold that held it out; zero if none did."""
        return torch.einsum("wf...,wf->w...", logits[:, : self.folds.shape[1]], self.folds[self.owner].float())

    def held_out_loss(self, logits: Tensor) -> Tensor:
        """Summed over the rows that are scored, from out-of-fold logits, `(windows, outputs)`."""
        return self._summed_loss(self.pooled(logits)[self.scored], self.truth[self.scored])


def _principal_axes(x: Tensor) -> tuple[Tensor, Tensor]:
    """Of centred features: the variances, and as columns the axes, of which there are no more than rows."""
    if x.shape[1] > len(x):
        spanned = torch.linalg.qr(x.T)[0]
        variances, axes = _principal_axes(x @ spanned)
        return variances, spanned @ axes
    variances, axes = torch.linalg.eigh((x.T @ x).double() / len(x))
    return variances.clamp(min=0).float(), axes.float()


def ridge_probe(x: Tensor, problem: Problem) -> Probe:
    """One Newton step from the model without features, in closed form, with a penalty of its own for each output.

    It is far quicker than `fit_probe`, and ranks about as well. `x`, `(windows, features)`, must be centred.
    """
    axes = torch.linalg.qr(x.T)[0] if x.shape[1] > len(x) else None  # fewer rows than features span fewer axes
    x = x if axes is None else x @ axes
    residuals = problem.residuals[problem.owner]
    learned = (problem.learned[problem.owner] * problem.shares[:, None]).T  # (models, windows)
    covariances = torch.stack([(x.T * weights) @ x for weights in learned])
    gradients = torch.stack([(x.T * weights) @ (residuals - weights @ residuals) for weights in learned])
    variances, vectors = torch.linalg.eigh(covariances)  # (models, features), (models, features, features)
    penalties = _RIDGE_PENALTIES * x.square().sum(1).mean().clamp(min=_NO_SPREAD)
    steps = (vectors.mT @ gradients)[:, :, None] / (variances.clamp(min=0)[..., None] + penalties)[..., None]
    paths = torch.einsum("mfa,mapo->fmpo", vectors, steps)  # (features, models, penalties, outputs)

    errors = torch.zeros(paths.shape[2:])
    for fold, held in enumerate(problem.folds[problem.owner].T):
        misses = torch.tensordot(x[held], paths[:, fold], 1) - residuals[held, None]
        errors += torch.tensordot(problem.shares[held], misses.square(), 1)
    weight = paths[:, :, errors.argmin(0), torch.arange(problem.outputs)]
    if problem.kind != REGRESSION:  # from chances to logits
        weight = weight / problem.residuals.var(0, correction=0).clamp(min=_NO_SPREAD)
    if problem.kind == SINGLE_LABEL:  # where one class's rise is also the others' fall
        weight = weight * (1 - 1 / problem.outputs)
    return Probe(weight if axes is None else torch.tensordot(axes, weight, 1), torch.zeros(weight.shape[1:]))


def _descend(parameters: list[Tensor], objective: Callable[[], Tensor]) -> None:
    optimizer = torch.optim.LBFGS(
        parameters, max_iter=_STEPS, history_size=8, tolerance_change=1e-6, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        (loss := objective()).backward()
        return loss.detach()

    optimizer.step(closure)


def _exact_probe(x: Tensor, problem: Problem) -> Probe:
    """Under the problem's own loss, from the strongest penalty down. All of a probe's models are one optimisation."""
    variances, axes = _principal_axes(x)
    x = x @ axes
    curvature = variances * (1.0 if problem.kind == REGRESSION else 0.15)

    def fitted(start: Probe, penalty: float) -> Probe:
        stretch = (curvature + penalty).sqrt()[:, None, None]  # along these axes the loss is about equally steep
        free = (start.weight * stretch).requires_grad_()
        bias = start.bias.clone().requires_grad_()

        def objective() -> Tensor:
            logits = problem.pooled(Probe(free / stretch, bias)(x))
            fit = (row_losses(logits, problem.truth, problem.kind, problem.class_weights) * problem.learned).sum()
            return fit + penalty / 2 * (free / stretch).square().sum() + 1e-5 * bias.square().sum()

        with torch.enable_grad():
            _descend([free, bias], objective)
        return Probe(free.detach() / stretch, bias.detach())

    shape = (problem.learned.shape[1], problem.outputs)
    probe = Probe(torch.zeros(x.shape[1], *shape), torch.zeros(shape))
    path: list[tuple[float, Probe]] = []
    for penalty in _PENALTIES:
        probe = fitted(probe, penalty)
        path.append((float(problem.held_out_loss(problem.out_of_fold(probe(x)))), probe))
        if len(path) > 3 and path[-1][0] > path[-2][0] > path[-3][0]:
            break
    _, best = min(path, key=lambda entry: entry[0])
    return Probe(torch.tensordot(axes, best.weight, 1), best.bias)


def fit_probe(x: Tensor, problem: Problem, covariates: int = 0) -> Probe:
    """Logistic, softmax or linear regression on `(windows, features)`; for survival, the first step of Cox's.

    The last `covariates` features are few and were chosen, so they are penalised less.
    """
    mean, spread = x.mean(0), x.std(0, correction=0)
    # The model's own features share one scale, since those that vary most among these recordings also say most.
    own = len(spread) - covariates
    spread[:own] = spread[:own].square().mean().sqrt()
    spread[own:] /= _COVARIATE_GAIN
    spread = spread.where(spread > _NO_SPREAD, 1.0)
    probe = (ridge_probe if problem.kind == SURVIVAL else _exact_probe)((x - mean) / spread, problem)
    weight = probe.weight / spread[:, None, None]
    return Probe(weight, probe.bias - torch.tensordot(mean, weight, 1))
