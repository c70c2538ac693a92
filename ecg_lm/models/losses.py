"""From a head's logits: the kind of problem that the labels show, the loss, and a long recording's own logits."""

import torch
from torch import Tensor
from torch.nn import functional

from ..errors import EcgError
from .survival import cox_loss

SINGLE_LABEL, MULTI_LABEL, REGRESSION = "single_label_classification", "multi_label_classification", "regression"
SURVIVAL = "survival"  # never a config's `problem_type`: see survival.py
IGNORE_INDEX = -100  # a label that is not known, or padding


def problem_type_of(logits: Tensor, labels: Tensor, stated: str | None) -> str:
    """The labels' shape decides, since a checkpoint's `problem_type` was set for the labels that it had then."""
    if logits.shape[1:] == (1,) and labels.shape[1:] == (2,):
        return SURVIVAL
    if logits.shape[-1] == 1:
        return MULTI_LABEL if stated == MULTI_LABEL else REGRESSION
    if labels.shape == logits.shape:
        return REGRESSION if stated == REGRESSION else MULTI_LABEL
    if labels.shape in (logits.shape[:-1], (*logits.shape[:-1], 1)):
        return SINGLE_LABEL
    raise EcgError(
        f"The labels have shape {tuple(labels.shape)} and the logits {tuple(logits.shape)}. "
        f"Give class indices of shape {tuple(logits.shape[:-1])}, or a value for each logit."
    )


def classification_loss(
    logits: Tensor, labels: Tensor, problem_type: str | None, weights: Tensor | None = None
) -> Tensor:
    """Cross-entropy, binary cross-entropy for several labels, squared error or Cox's: the mean over the known labels.

    Args:
        logits: `(batch, classes)` or `(batch, tokens, classes)`.
        labels: A class index for each row of logits, or a value for each logit. A class label of -100 is unknown.
            For one logit, `(batch, 2)` is an event and its time.
        problem_type: As in a config. It settles only what the labels' shape leaves open.
        weights: `(classes,)`. With several labels, they weigh each class's positives.
    """
    logits, kind = logits.float(), problem_type_of(logits, labels, problem_type)
    if kind == SURVIVAL:
        return cox_loss(logits[:, 0], labels)
    if kind == REGRESSION:
        values = labels.float().view_as(logits)
        known = (values != IGNORE_INDEX) | (logits.ndim <= 2)  # only tokens are padded; a recording's value may be -100
        return ((logits - values) ** 2 * known).sum() / known.sum().clamp(min=1)
    if kind == MULTI_LABEL:
        known = labels.view_as(logits) != IGNORE_INDEX
        targets = labels.view_as(logits).float() * known
        if ((targets < 0) | (targets > 1)).any():
            raise EcgError("Several labels must each lie from 0 to 1. For values, pass problem_type='regression'.")
        losses = functional.binary_cross_entropy_with_logits(logits, targets, pos_weight=weights, reduction="none")
        return (losses * known).sum() / known.sum().clamp(min=1)
    labels = labels.reshape(logits.shape[:-1])
    if labels.is_floating_point() and (labels != labels.round()).any():
        raise EcgError("The labels are not class indices. For values, pass num_labels=1.")
    known = labels != IGNORE_INDEX
    if not known.any():
        return logits.sum() * 0
    return functional.cross_entropy(logits[known], labels[known].long(), weights)


def mean_of_known(losses: Tensor) -> Tensor:
    """Of those that are not NaN; zero if all are."""
    known = losses[~losses.isnan()]
    return known.sum() / max(1, len(known))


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
    if problem_type in (REGRESSION, SURVIVAL):
        return empty.index_add(0, owner, logits * shares.view(column))
    top = empty.scatter_reduce(0, owner.view(column).expand_as(logits), logits.detach(), "amax", include_self=False)
    return top + torch.log(empty.index_add(0, owner, (logits - top[owner]).exp() * shares.view(column)))
