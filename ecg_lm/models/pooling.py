"""From the logits of a long recording's windows to its own, the same in training and in use."""

import torch
from torch import Tensor

from .losses import REGRESSION


def pool_windows(logits: Tensor, owner: Tensor, shares: Tensor, problem_type: str | None) -> Tensor:
    """`(recordings, ...)`: the mean of values, or the log of the mean of the exponentials of class logits.

    So one window with a clear finding can decide a recording, and so can a faint one in all of them.

    Args:
        logits: `(windows, ...)`.
        owner: `(windows,)`, each one's recording, counted from 0 in order.
        shares: `(windows,)`, the part of its recording that each stands for.
        problem_type: As in a config.

    >>> pool_windows(torch.tensor([[9.0], [-3.0], [-3.0]]), torch.zeros(3).long(), torch.ones(3) / 3, None).round()
    tensor([[8.]])
    """
    if (count := int(owner[-1]) + 1) == len(logits):
        return logits
    empty = logits.new_zeros(count, *logits.shape[1:])
    column = (-1, *[1] * (logits.ndim - 1))
    if problem_type == REGRESSION:
        return empty.index_add(0, owner, logits * shares.view(column))
    top = empty.scatter_reduce(0, owner.view(column).expand_as(logits), logits.detach(), "amax", include_self=False)
    return top + torch.log(empty.index_add(0, owner, (logits - top[owner]).exp() * shares.view(column)))
