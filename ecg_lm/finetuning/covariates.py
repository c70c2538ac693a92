"""Columns such as age and sex: reading them as covariates or as subgroups, and what a saved model may know of them."""

import math
from collections import Counter
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

import numpy as np
import pandas as pd

from ..errors import Problems
from ..models.covariates import POOLED, Covariate, category_of
from ..quiet import say
from .records import Record, about
from .tables import Table, in_order, name_of

FEWEST_NAMED = 5  # patients who must share a word, such as a category, before it is saved with a model
_MOST_CATEGORIES = 50
_MOST_SUBGROUPS = 20  # a column with more different numbers is a measure
_FLAGS = {0, 1, 2}  # a column of these alone is a code, and no measurement
_FEWEST_VALUES = 8  # different ones, from which a column shows its range
_OUT_OF_RANGE = "Correct or remove these covariates, which lie far outside the others:"


def read_covariates(table: Table, records: Sequence[Record], names: Sequence[str], problems: Problems) -> None:
    """Give each row's record its values: numbers if the whole column is such, and otherwise categories."""
    for name in names:
        if (column := table.named(name, "covariate", problems)) is None:
            continue
        if column in (*table.label_columns(), table.chosen.get("time") and table.spelled(table.chosen["time"])):
            problems.add("A label cannot be its own covariate:", repr(name))
        cells = table.names(column)
        numbers = table.numbers(column, cells, problems)
        gaps = (about(record.place, record.name) for record, cell in zip(records, cells, strict=True) if cell is None)
        problems.add(f"Fill in the covariate {name!r}, or remove these rows:", *gaps)
        words = {
            category_of(cell)
            for cell, number in zip(cells, numbers, strict=True)
            if cell is not None and number is None
        }
        kinds = {category_of(cell) for cell in cells if cell is not None}
        if words and len(kinds) > min(_MOST_CATEGORIES, 2 * len(words)):
            advice = f"A covariate is all numbers, or up to {_MOST_CATEGORIES} categories:"
            problems.add(advice, f"{name!r} has {len(kinds)} different values, such as {min(words)!r}")
        for record, cell, number in zip(records, cells, numbers, strict=True):
            record.covariates[name] = category_of(cell) if words else number
        _check_extremes(name, records, problems)


def read_subgroups(table: Table, records: Sequence[Record], names: Sequence[str], problems: Problems) -> None:
    """Give each row's record its value in each column. A measure, such as an age, is cut into thirds."""
    for name in names:
        if (column := table.named(name, "subgroup", problems)) is None:
            continue
        cells = ["|".join(map(name_of, cell)) if isinstance(cell, list) else cell for cell in table.names(column)]
        known = [cell for cell in cells if cell is not None]
        values = {cell: name_of(cell) for cell in known}
        if len(values) > _MOST_SUBGROUPS and None not in (numbers := table.numbers(column, known, Problems())):
            thirds = pd.Series(numbers).groupby(pd.qcut(numbers, 3, labels=False, duplicates="drop"), dropna=False)
            spans = zip(known, thirds.transform("min"), thirds.transform("max"), strict=True)
            values = {cell: f"{low:g} to {high:g}" for cell, low, high in spans}
        for record, cell in zip(records, cells, strict=True):
            record.subgroups[str(column)] = values.get(cell, "(empty)")


def accepted_range(values: np.ndarray) -> tuple[float, float]:
    """Their range and as much again on each side, though never below zero if they are not.

    A skewed measure, such as a troponin, may be as many times their highest as that is their median. The ends are
    rounded outward, so that they give no patient's value away.

    >>> accepted_range(np.array([41.0, 55, 63, 70])), accepted_range(np.array([18.0, 60, 90]))
    ((6.0, 110.0), (0.0, 170.0))
    """
    low, middle, high = np.quantile(values, [0, 0.5, 1]).tolist()
    if low < high and set(values.tolist()) <= _FLAGS:
        return low, high
    margin = max(high - low, abs(high) / 2) or 1.0
    bottom = max(low - margin, 0.0) if low >= 0 else low - margin
    top = max(high + margin, high**2 / middle if middle > 0 else -math.inf)
    two_digits = [Context(2, rounding) for rounding in (ROUND_FLOOR, ROUND_CEILING)]
    return float(two_digits[0].create_decimal(str(bottom))), float(two_digits[1].create_decimal(str(top)))


def _check_range(name: str, records: Sequence[Record], known: np.ndarray, problems: Problems) -> None:
    low, high = accepted_range(known)
    for record in records:
        if isinstance(value := record.covariates[name], float) and not low <= value <= high:
            problems.add(_OUT_OF_RANGE, f"{about(record.place, record.name)} has the {name} {value:g}")


def _check_extremes(name: str, records: Sequence[Record], problems: Problems) -> None:
    """A code for "unknown", such as -1 or 999, lies far outside the column's other values."""
    values = np.array([value for record in records if isinstance(value := record.covariates[name], float)])
    if len(np.unique(values)) >= _FEWEST_VALUES:
        for extreme in (values.min(), values.max()):
            having = [record for record in records if record.covariates[name] == extreme]
            _check_range(name, having, values[values != extreme], problems)


def check_tested_covariates(known: Sequence[Record], tested: Sequence[Record], problems: Problems) -> None:
    """The model will refuse a value far outside those of the `known` records, which it learns from."""
    for name in known[0].covariates if known else ():
        if values := [value for record in known if isinstance(value := record.covariates[name], float)]:
            _check_range(name, tested, np.array(values), problems)


def fit_covariates(
    train: Sequence[Record], validation: Sequence[Record], everyone: Sequence[Record]
) -> list[Covariate]:
    """Numbers are standardised as the training split has them. Rare categories are pooled, since they can be names."""
    found = []
    for name, first in train[0].covariates.items():
        if isinstance(first, str):
            patients = Counter(category for category, _ in {(str(r.covariates[name]), r.group) for r in everyone})
            named = in_order(category for category, count in patients.items() if count >= FEWEST_NAMED)
            if len(named) < len(patients):
                say(f"The categories of {name} that fewer than {FEWEST_NAMED} patients have are pooled as {POOLED}.")
                named = [*(category for category in named if category != POOLED), POOLED]
            found.append(Covariate(name, categories=named))
        else:
            values = np.array([record.covariates[name] for record in train])
            low, high = accepted_range(np.array([record.covariates[name] for record in (*train, *validation)]))
            spread = float(values.std()) if np.ptp(values) else 1.0
            found.append(Covariate(name, float(values.mean()), spread, low=low, high=high))
    return found
