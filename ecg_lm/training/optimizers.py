"""The optimizer and the learning rate that some settings ask for."""

import math
from collections.abc import Iterable
from itertools import groupby
from typing import Any

import torch

from .settings import TrainSettings

_WARM_UP = 0.05  # of the steps
_MOMENTUM, _SQUARE_MOMENTUM = 0.95, 0.99
_NEWTON_SCHULZ, _NEWTON_SCHULZ_STEPS = (3.4445, -4.775, 2.0315), 4  # the coefficients are Jordan's
_NARROWEST = 16  # a matrix with fewer rows or columns, such as a small head, is left to Adam


def _orthogonal(matrix: torch.Tensor) -> torch.Tensor:
    """The matrix with its singular values brought near one."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    if x.is_cuda and torch.cuda.is_bf16_supported():
        x = x.bfloat16()
    a, b, c = _NEWTON_SCHULZ
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return (x.T if tall else x).to(matrix.dtype)


class Muon(torch.optim.Optimizer):
    """Muon (Jordan et al. 2024) for the backbone's matrices, and Adam for the rest, at AdamW's learning rates.

    It trains small networks in about half of AdamW's steps. `torch.optim.Muon` gives the same updates, but always
    computes in bfloat16, which makes its step 16 times as slow on a CPU that has only AVX2.
    """

    def __init__(self, params: Iterable[Any], lr: float, **unused: Any) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": 0.0, "orthogonal": True})

    def _direction(self, parameter: torch.Tensor, gradient: torch.Tensor, orthogonal: bool) -> torch.Tensor:
        state = self.state[parameter]
        if not state:
            state.update(step=torch.zeros(()), mean=torch.zeros_like(parameter), square=torch.zeros_like(parameter))
        state["step"] += 1
        mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
        if orthogonal and parameter.ndim == 2 and min(parameter.shape) >= _NARROWEST:
            return _orthogonal(gradient.lerp(mean, _MOMENTUM)) * (0.2 * max(parameter.shape) ** 0.5)
        square = state["square"].lerp_(gradient.square(), 1 - _SQUARE_MOMENTUM)
        step = float(state["step"])
        return mean / (1 - _MOMENTUM**step) / ((square / (1 - _SQUARE_MOMENTUM**step)).sqrt() + 1e-8)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    direction = self._direction(parameter, parameter.grad, group["orthogonal"])
                    parameter.mul_(1 - group["lr"] * group["weight_decay"]).sub_(direction, alpha=group["lr"])


def make_optimizer(model: torch.nn.Module, settings: TrainSettings) -> torch.optim.Optimizer:
    """Each group's `scale` multiplies the learning rate. A saved state counts parameters in this order."""
    backbone = set(getattr(model, "base_model", model).parameters())
    head_scale = (settings.head_learning_rate or settings.learning_rate) / settings.learning_rate
    if hasattr(model, "classifier"):  # a head's gain is for the small rates of `Trainer`, not for these
        head_scale /= getattr(model.config, "gain", 1.0)
    groups = []
    for are_matrices, decay in ((True, settings.weight_decay), (False, 0.0)):
        chosen = [
            p
            for name, p in model.named_parameters()
            if p.requires_grad and are_matrices == (p.ndim > 1 and "embeddings" not in name)
        ]
        for inside, run in groupby(chosen, backbone.__contains__):
            options = {"weight_decay": decay, "scale": 1.0 if inside else head_scale}
            groups.append({"params": list(run), "orthogonal": are_matrices and inside} | options)
    kinds = {"adamw": torch.optim.AdamW, "adam": torch.optim.Adam, "sgd": torch.optim.SGD, "muon": Muon}
    return kinds[settings.optimizer](groups, lr=settings.learning_rate, fused=True)


def learning_rate(settings: TrainSettings, step: int, total: int) -> float:
    if settings.schedule == "constant":
        return settings.learning_rate
    return settings.learning_rate * min(1, (step + 1) / (_WARM_UP * total)) * (1 + math.cos(math.pi * step / total)) / 2
