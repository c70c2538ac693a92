"""From a classifier's probabilities to its answer, the same in testing and in use."""

from collections.abc import Sequence

import numpy as np
from transformers import PreTrainedConfig

from ..models.losses import MULTI_LABEL

EVEN = 0.5  # the threshold of a class that has none of its own


def saved_thresholds(config: PreTrainedConfig) -> np.ndarray:
    """`(classes,)`."""
    saved = getattr(config, "thresholds", None) or {}
    return np.array([saved.get(config.id2label[i], EVEN) for i in range(config.num_labels)])


def decide(probabilities: np.ndarray, thresholds: np.ndarray, problem_type: str) -> np.ndarray:
    """`(rows, classes)`, True for each label that reaches its threshold, or for the one class that most exceeds it.

    >>> decide(np.array([[0.7, 0.3], [0.9, 0.1]]), np.array([0.8, 0.2]), "single_label_classification").tolist()
    [[False, True], [True, False]]
    """
    if problem_type == MULTI_LABEL:
        return probabilities >= thresholds
    return np.arange(len(thresholds)) == (probabilities / thresholds).argmax(axis=1)[:, None]


def joined_names(flags: np.ndarray, classes: Sequence[str]) -> list[str]:
    """Each row's classes as `a|b`, from `(rows, classes)`."""
    return ["|".join(name for name, flag in zip(classes, row, strict=True) if flag) for row in flags]
