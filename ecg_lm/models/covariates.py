"""Facts about a recording, such as age and sex, that a head reads beside the backbone's pooled state."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from transformers import PreTrainedConfig

from ..errors import EcgError, EcgWarning
from ..io.delimited import read_numbers
from ..io.label_table import find_column

POOLED = "(other)"  # stands for the categories that too few patients had for their names to be saved


def category_of(value: object) -> str:
    """Neither case nor a table's 1.0 for 1 makes another category."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value).strip().casefold()


class Covariate(NamedTuple):
    """A number, which is standardised, or one of some `categories`, each of which is a column of 0 and 1.

    A number below `low` or above `high` lies too far outside those of training to be scored.
    """

    name: str
    mean: float = 0.0
    spread: float = 1.0
    categories: Sequence[str] = ()
    low: float | None = None
    high: float | None = None

    @property
    def width(self) -> int:
        return len(self.categories) or 1

    def pooled(self, value: object) -> object:
        """The value, or `POOLED` for a category that has no column of its own."""
        return POOLED if POOLED in self.categories and category_of(value) not in self.categories else value

    def columns(self, value: object) -> list[float]:
        return self._category_columns(value) if self.categories else [(self._number(value) - self.mean) / self.spread]

    def _category_columns(self, value: object) -> list[float]:
        category, named = category_of(self.pooled(value)), ", ".join(self.categories)
        if category not in self.categories:
            raise EcgError(f"The covariate {self.name} is {value!r}. Give one of: {named}.")
        if category != category_of(value):
            message = f"The covariate {self.name} is {value!r}, which counts as {POOLED}. The model knows: {named}."
            warnings.warn(message, EcgWarning, stacklevel=2)
        return [float(category == each) for each in self.categories]

    def _number(self, value: object) -> float:
        (number,) = read_numbers([value])
        if number is None:
            raise EcgError(f"The covariate {self.name} is {value!r}. Give a number.")
        if self.low is not None and self.high is not None and not self.low <= number <= self.high:
            raise EcgError(
                f"The covariate {self.name} is {number:g}, far outside the values that the model learned from. "
                f"Give one from {self.low:g} to {self.high:g}, in the unit of training."
            )
        return number


def saved_covariates(config: PreTrainedConfig) -> list[Covariate]:
    """Those that a model's head reads."""
    return [Covariate(**entry) for entry in getattr(config, "covariates", None) or ()]


def covariate_values(covariates: Sequence[Covariate], row: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a row's values that a model reads, under the model's names. The row's may be in another case."""
    columns = {covariate.name: find_column(list(row), covariate.name) for covariate in covariates}
    return {name: row[str(column)] for name, column in columns.items() if column and row[str(column)] is not None}


def encode_covariates(covariates: Sequence[Covariate], values: Mapping[str, object]) -> np.ndarray:
    """`(width,)`, from one recording's values by name.

    >>> covariates = [Covariate("age", 60, 10), Covariate("sex", categories=["f", "m"])]
    >>> encode_covariates(covariates, {"age": 75, "sex": "F"}).tolist()
    [1.5, 1.0, 0.0]
    """
    values = covariate_values(covariates, values)
    if missing := [covariate.name for covariate in covariates if covariate.name not in values]:
        raise EcgError(
            f"The model also reads {' and '.join(missing)}. "
            f"Pass covariates={{{missing[0]!r}: ...}}, or --covariate {missing[0]}=VALUE."
        )
    return np.array([x for covariate in covariates for x in covariate.columns(values[covariate.name])], np.float32)
