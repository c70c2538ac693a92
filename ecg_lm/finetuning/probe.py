"""A regularised linear model on fixed features, whose penalty is chosen by cross-validation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..models.losses import MULTI_LABEL, REGRESSION, pool_windows

_PENALTIES = 10.0 ** np.arange(1, -4.1, -0.5)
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
    """`held_out_logits`, `(rows, outputs)`, are each from the fold that held its row out, for the rows `held_out`."""

    models: list[Linear]
    held_out: np.ndarray
    held_out_logits: np.ndarray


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


def _descend(parameters: list[Tensor], objective: Callable[[], Tensor]) -> None:
    optimizer = torch.optim.LBFGS(
        parameters, max_iter=_STEPS, history_size=8, tolerance_change=1e-6, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        (loss := objective()).backward()
        return loss.detach()

    optimizer.step(closure)


def fit_probe(
    features: np.ndarray,
    truth: np.ndarray,
    held_out: np.ndarray,
    fitted_on: np.ndarray,
    outputs: int,
    problem_type: str,
    class_weights: Tensor | None = None,
    owner: np.ndarray | None = None,
    covariates: int = 0,
) -> Probe:
    """One model for each column of `fitted_on`. All the fits, those for the folds too, are one optimisation.

    Args:
        features: `(windows, features)`.
        truth: `(rows,)` class indices, or `(rows, outputs)`.
        held_out: `(rows, folds)`, True where a fold scores a row, which it then does not learn from.
        fitted_on: `(rows, models)`, True where a model learns from a row.
        outputs: The number of classes or values.
        problem_type: As in a config.
        class_weights: As for the loss.
        owner: `(windows,)`, each one's row, if rows have several.
        covariates: How many of the last features are covariates. They are few and were chosen, so are penalised less.
    """
    x = torch.as_tensor(features, dtype=torch.float32)
    y = as_truth(truth)
    mean, spread = x.mean(0), x.std(0, correction=0)
    # The model's own features share one scale, since those that vary most among these recordings also say most.
    own = len(spread) - covariates
    spread[:own] = spread[:own].square().mean().sqrt()
    spread[own:] /= _COVARIATE_GAIN
    spread = spread.where(spread > _NO_SPREAD, 1.0)
    x = (x - mean) / spread
    variances, axes = torch.linalg.eigh((x.T @ x).double() / len(x))
    variances = variances[-len(x) :].clamp(min=0).float()
    axes = axes[:, -len(x) :].float()
    x = x @ axes
    curvature = variances * (1.0 if problem_type == REGRESSION else 0.15)
    rows = torch.arange(len(x)) if owner is None else torch.as_tensor(owner)
    shares = 1 / torch.bincount(rows)[rows]
    scored = torch.as_tensor(held_out)
    learned = torch.cat([~scored, torch.as_tensor(fitted_on)], 1).float()
    learned /= learned.sum(0).clamp(min=1)

    def logits(weight: Tensor, bias: Tensor) -> Tensor:
        return pool_windows((x @ weight.flatten(1)).view(len(x), -1, outputs) + bias, rows, shares, problem_type)

    def losses(weight: Tensor, bias: Tensor) -> Tensor:
        return row_losses(logits(weight, bias), y, problem_type, class_weights)

    def fitted(weight: Tensor, bias: Tensor, penalty: float) -> tuple[Tensor, Tensor]:
        stretch = (curvature + penalty).sqrt()[:, None, None]  # along these axes the loss is about equally steep
        free = (weight * stretch).requires_grad_()
        bias = bias.clone().requires_grad_()

        def objective() -> Tensor:
            fit = (losses(free / stretch, bias) * learned).sum()
            return fit + penalty / 2 * (free / stretch).square().sum() + 1e-5 * bias.square().sum()

        with torch.enable_grad():
            _descend([free, bias], objective)
        return free.detach() / stretch, bias.detach()

    weight = torch.zeros(x.shape[1], learned.shape[1], outputs)
    bias = torch.zeros(learned.shape[1], outputs)
    path: list[tuple[float, Tensor, Tensor]] = []
    for penalty in _PENALTIES:
        weight, bias = fitted(weight, bias, penalty)
        path.append((float(losses(weight, bias)[:, : scored.shape[1]][scored].mean()), weight, bias))
        if len(path) > 3 and path[-1][0] > path[-2][0] > path[-3][0]:
            break
    _, weight, bias = min(path, key=lambda entry: entry[0])
    weights = [(axes @ weight[:, model]).T / spread for model in range(scored.shape[1], learned.shape[1])]
    models = [Linear(w, b - w @ mean) for w, b in zip(weights, bias[scored.shape[1] :], strict=True)]
    return Probe(models, scored.any(1).numpy(), logits(weight, bias)[:, : scored.shape[1]][scored].numpy())
