"""Linear discriminant analysis with shrinkage. It has a closed form, so many sets of features can be tried quickly."""

from typing import NamedTuple, Self

import numpy as np
import torch

from .probe import Linear


class Moments(NamedTuple):
    """Each class's rows, `(classes,)`, and their sum, `(classes, features)`; and all rows' products of two features."""

    counts: np.ndarray
    sums: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray, truth: np.ndarray, classes: int) -> Self:
        members = np.eye(classes, dtype=features.dtype)[truth].T
        return cls(*(part.astype(float) for part in (members.sum(axis=1), members @ features, features.T @ features)))

    def without(self, other: "Moments") -> "Moments":
        return Moments(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))

    @property
    def means(self) -> np.ndarray:
        return self.sums / np.maximum(self.counts, 1)[:, None]


def fit_discriminant(moments: Moments, columns: np.ndarray, shrinkage: float) -> Linear:
    """A classifier that reads only the `columns` that are True, with `shrinkage` added to their variances."""
    means, rows = moments.means[:, columns], moments.counts.sum()
    covariance = (moments.products[np.ix_(columns, columns)] - means.T @ moments.sums[:, columns]) / rows
    centre = moments.counts @ means / rows
    weight = np.zeros(moments.sums.shape)
    weight[:, columns] = np.linalg.solve(covariance + shrinkage * np.eye(len(covariance)), (means - centre).T).T
    priors = np.log((moments.counts + 0.5) / rows)
    bias = priors - (weight[:, columns] * (means + centre)).sum(axis=1) / 2
    return Linear(torch.from_numpy(weight).float(), torch.from_numpy(bias).float())
