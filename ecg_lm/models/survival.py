"""Time to an event: Cox's loss for a head that gives a log hazard, and from that to the chance of the event.

Such a model is a regression with one output, since transformers knows no other `problem_type` for it. Its config has
`survival`, which `finetune` fills with the baseline hazard, and other training leaves empty.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from torch import Tensor
from transformers import PreTrainedConfig

from ..errors import EcgError

EVENT, TIME = 0, 1  # the columns of the labels
_LOWEST = -60.0  # a log hazard, less the highest, whose exponential float32 can still divide by


def cox_loss(log_hazards: Tensor, labels: Tensor) -> Tensor:
    """The negative partial log likelihood for each event, with Efron's ties, of `(batch,)` and `(batch, 2)`."""
    from torchsurv.loss.cox import neg_partial_log_likelihood  # here, since it takes a second to import

    events, times = labels[:, EVENT], labels[:, TIME].float()
    if not (((events == 0) | (events == 1)) & (times >= 0)).all():
        raise EcgError("A survival label is [event, time]. Give an event of 0 or 1, and then a time of 0 or more.")
    if len(labels) < 2 or not events.any():
        return log_hazards.sum() * 0
    relative = (log_hazards - log_hazards.detach().max()).clamp(min=_LOWEST)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Ties in")
        return neg_partial_log_likelihood(relative, events.bool(), times, reduction="sum") / events.sum()


class BaselineHazard(NamedTuple):
    """The `cumulative` hazard at some `times`, for a log hazard of 0. It is linear between them.

    Attributes:
        time_column: The name of the column of times that it learned from, which stands for their unit.
        horizon: The time by which a chance is given, unless another is asked for.
    """

    times: Sequence[float]
    cumulative: Sequence[float]
    time_column: str
    horizon: float

    def check(self, horizon: float) -> None:
        if not (isinstance(horizon, int | float) and 0 < horizon <= self.times[-1]):
            raise EcgError(
                f"The horizon is {horizon!r}, which the model's follow-up does not cover. "
                f"Give one above 0 and up to {self.times[-1]:g}, in the unit of {self.time_column!r}."
            )

    def chance(self, log_hazards: ArrayLike, horizon: float) -> np.ndarray:
        """Of the event by the horizon.

        >>> BaselineHazard([0, 2], [0, 0.2], "years", 2).chance([0, 1], 1).round(3).tolist()
        [0.095, 0.238]
        """
        self.check(horizon)
        return -np.expm1(-np.interp(horizon, self.times, self.cumulative) * np.exp(log_hazards))


def is_survival(config: PreTrainedConfig) -> bool:
    return getattr(config, "survival", None) is not None


def saved_hazard(config: PreTrainedConfig, horizon: float | None = None) -> BaselineHazard | None:
    """A model's own, with the `horizon` if one is asked for. None for a model without one, which then takes none."""
    if saved := getattr(config, "survival", None):
        hazard = BaselineHazard(**saved)
        if horizon is None:
            return hazard
        hazard.check(horizon)
        return hazard._replace(horizon=horizon)
    if horizon is not None:
        raise EcgError("Only a model from `finetune --task survival` gives the chance by a horizon. Leave it out.")
    return None
