"""Headline scores as text, each with its 95% interval from a bootstrap over patients."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ecg_lm.training.metrics import bootstrap, count_scores, mean_of, ranking_scorer


def with_interval(
    score: Callable[[np.ndarray], float | None], patients: ArrayLike, pattern: str = ".3f", draws: int = 500
) -> str:
    """`score` takes a weight for each row, and `patients` says whose each row is."""
    patients = np.asarray(patients)
    if not len(patients) or (value := score(np.ones(len(patients)))) is None:
        return ""
    interval = bootstrap(lambda weights: {"score": score(weights)}, patients, draws)["score"]
    return f"{value:{pattern}}" + (f" [{interval[0]:{pattern}}, {interval[1]:{pattern}}]" if interval else "")


def mean_auroc(truth: np.ndarray, scores: np.ndarray, patients: ArrayLike) -> str:
    """Over the columns of `(rows, labels)` in which both answers occur."""
    rankers = [ranking_scorer(present, own) for present, own in zip(truth.T > 0, scores.T, strict=True)]
    return with_interval(lambda weights: mean_of([rank(weights)["auroc"] for rank in rankers]), patients)


def f1_counts(truth: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Hits, false alarms and misses on the last axis, for each of some truth values."""
    return np.stack([truth & predicted, ~truth & predicted, truth & ~predicted], axis=-1)


def pooled_f1(counts: ArrayLike, patients: ArrayLike, pattern: str = ".3f") -> str:
    """From each row's hits, false alarms and misses, `(rows, 3)`."""
    return with_interval(lambda weights: count_scores(*weights @ np.asarray(counts, float))["f1"], patients, pattern)


def pooled_share(
    parts: ArrayLike, wholes: ArrayLike, patients: Sequence[str] | np.ndarray, pattern: str = ".1%"
) -> str:
    """The sum of each row's part over the sum of each row's whole."""
    part, whole = np.broadcast_arrays(np.asarray(parts, float), np.asarray(wholes, float))
    return with_interval(
        lambda weights: weights @ part / total if (total := weights @ whole) else None, patients, pattern
    )
