"""Muon (Jordan et al. 2024), which trains small networks in about half of AdamW's steps."""

from collections.abc import Iterable
from typing import Any

import torch

_MOMENTUM, _SQUARE_MOMENTUM = 0.95, 0.99
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)
_NARROWEST = 16  # a matrix with fewer rows or columns, such as a small head, is left to Adam


def _orthogonal(matrix: torch.Tensor) -> torch.Tensor:
    """The matrix with its singular values brought near one."""
    tall = matrix.shape[0] > matrix.shape[1]
    x = (matrix.T if tall else matrix) / (matrix.norm() + 1e-12)
    if x.is_cuda and torch.cuda.is_bf16_supported():  # many CPUs only emulate it, a hundred times slower
        x = x.bfloat16()
    a, b, c = _NEWTON_SCHULZ
    for _ in range(4):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return (x.T if tall else x).to(matrix.dtype)


class Muon(torch.optim.Optimizer):
    """Orthogonal momentum for the backbone's matrices, and Adam for the rest. Learning rates mean what AdamW's do.

    torch has a Muon only in recent releases, and that one takes nothing but matrices.
    """

    def __init__(self, params: Iterable[Any], lr: float, **unused: Any) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": 0.0, "hidden": True})

    def _direction(self, parameter: torch.Tensor, gradient: torch.Tensor, hidden: bool) -> torch.Tensor:
        state = self.state[parameter]
        if not state:
            state.update(step=torch.zeros(()), mean=torch.zeros_like(parameter), square=torch.zeros_like(parameter))
        state["step"] += 1
        mean = state["mean"].lerp_(gradient, 1 - _MOMENTUM)
        if hidden and parameter.ndim == 2 and min(parameter.shape) >= _NARROWEST:
            return _orthogonal(gradient.lerp(mean, _MOMENTUM)) * (0.2 * max(parameter.shape) ** 0.5)
        square = state["square"].lerp_(gradient.square(), 1 - _SQUARE_MOMENTUM)
        step = float(state["step"])
        return mean / (1 - _MOMENTUM**step) / ((square / (1 - _SQUARE_MOMENTUM**step)).sqrt() + 1e-8)

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    direction = self._direction(
                        parameter, parameter.grad, group["weight_decay"] > 0 and group["hidden"]
                    )
                    parameter.mul_(1 - group["lr"] * group["weight_decay"]).sub_(direction, alpha=group["lr"])
