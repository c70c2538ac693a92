"""Facts about a recording, such as age and sex, that a head reads beside the backbone's pooled state."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from transformers import PreTrainedConfig

from ..errors import EcgError


def category_of(value: object) -> str:
    """Neither case nor a table's 1.0 for 1 makes another category."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip().casefold()


class Covariate(NamedTuple):
    """A number, which is standardised, or one of some `categories`, each of which is a column of 0 and 1."""

    name: str
    mean: float = 0.0
    spread: float = 1.0
    categories: Sequence[str] = ()

    @property
    def width(self) -> int:
        return len(self.categories) or 1

    def columns(self, value: object) -> list[float]:
        if self.categories:
            if category_of(value) not in self.categories:
                raise EcgError(f"The covariate {self.name} is {value!r}. Give one of: {', '.join(self.categories)}.")
            return [float(category_of(value) == category) for category in self.categories]
        with suppress(TypeError, ValueError):
            if math.isfinite(number := float(value)):  # type: ignore[arg-type]
                return [(number - self.mean) / self.spread]
        raise EcgError(f"The covariate {self.name} is {value!r}. Give a number.")


def saved_covariates(config: PreTrainedConfig) -> list[Covariate]:
    """Those that a model's head reads."""
    return [Covariate(**entry) for entry in getattr(config, "covariates", None) or ()]


def encode_covariates(covariates: Sequence[Covariate], values: Mapping[str, object]) -> np.ndarray:
    """`(width,)`, from one recording's values by name.

    >>> covariates = [Covariate("age", 60, 10), Covariate("sex", categories=["f", "m"])]
    >>> encode_covariates(covariates, {"age": 75, "sex": "F"}).tolist()
    [1.5, 1.0, 0.0]
    """
    if missing := [covariate.name for covariate in covariates if values.get(covariate.name) is None]:
        raise EcgError(
            f"The model also reads {' and '.join(missing)}. "
            f"Pass covariates={{{missing[0]!r}: ...}}, or --covariate {missing[0]}=VALUE."
        )
    return np.array([x for covariate in covariates for x in covariate.columns(values[covariate.name])], np.float32)
