"""Which leads of a recording were of use, and which is best to look at."""

import numpy as np

from ..io.leads import preferred_order
from ..signal.quality import LeadState, Quality

_NEARLY = 0.85  # of the best lead's score, at which the usual order of preference decides


def readable_columns(quality: Quality) -> list[int]:
    """The leads that were not off throughout; all of them if none was on."""
    return np.flatnonzero((quality.state != LeadState.OFF).any(axis=0)).tolist() or list(range(quality.state.shape[1]))


def clearest_first(names: list[str], scores: np.ndarray) -> list[int]:
    """Columns by their mean of `(seconds, leads)` scores. Of those that are nearly the best, lead II comes first."""
    means = scores.mean(axis=0)
    return sorted(preferred_order(names), key=lambda column: -min(means[column], _NEARLY * means.max()))
