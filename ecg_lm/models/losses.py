"""The loss of a classification or regression head, and the kind of problem that its labels show."""

import torch
from torch import Tensor
from torch.nn import functional

from ..errors import EcgError

SINGLE_LABEL, MULTI_LABEL, REGRESSION = "single_label_classification", "multi_label_classification", "regression"
IGNORE_INDEX = -100  # a label that is not known, or padding


def problem_type_of(logits: Tensor, labels: Tensor, stated: str | None) -> str:
    """The labels' shape decides, since a checkpoint's `problem_type` was set for the labels that it had then."""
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
    """Cross-entropy, binary cross-entropy for several labels, or squared error: the mean over the known labels.

    Args:
        logits: `(batch, classes)` or `(batch, tokens, classes)`.
        labels: A class index for each row of logits, or a value for each logit. A class label of -100 is unknown.
        problem_type: As in a config. It settles only what the labels' shape leaves open.
        weights: `(classes,)`. With several labels, they weigh each class's positives.
    """
    logits, kind = logits.float(), problem_type_of(logits, labels, problem_type)
    if kind == REGRESSION:
        values = labels.float().view_as(logits)
        known = (
            values != IGNORE_INDEX if logits.ndim > 2 else torch.ones_like(values, dtype=torch.bool)
        )  # tokens are padded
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
