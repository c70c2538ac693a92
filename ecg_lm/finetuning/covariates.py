"""Columns such as age and sex, from the table to the model's head and the baseline."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ..errors import Problems
from ..models.covariates import Covariate, category_of, encode_covariates
from ..training import batches
from .cases import Case
from .items import Item, about
from .labels import in_order, number_of
from .tables import Table

_MOST_CATEGORIES = 50


def read_covariates(table: Table, items: Sequence[Item], titles: Sequence[str], problems: Problems) -> None:
    """Give each row's item its values: numbers if the whole column is such, and otherwise categories."""
    for title in (title for title in titles if table.named(title, "covariate", problems) is not None):
        if title in table.label_titles():
            problems.add("A label cannot be its own covariate:", repr(title))
        cells = table.names(title)
        gaps = (about(item.place, item.name) for item, cell in zip(items, cells, strict=True) if cell is None)
        problems.add(f"Fill in the covariate {title!r}, or remove these rows:", *gaps)
        words = {category_of(cell) for cell in cells if cell is not None and number_of(cell) is None}
        kinds = {category_of(cell) for cell in cells if cell is not None}
        if words and len(kinds) > min(_MOST_CATEGORIES, 2 * len(words)):
            advice = f"A covariate is all numbers, or up to {_MOST_CATEGORIES} categories:"
            problems.add(advice, f"{title!r} has {len(kinds)} different values, such as {min(words)!r}")
        for item, cell in zip(items, cells, strict=True):
            item.covariates[title] = category_of(cell) if words else number_of(cell)


def fit_covariates(train: Sequence[Item], everyone: Sequence[Item]) -> list[Covariate]:
    """Numbers are standardised as the training side has them."""
    found = []
    for name, first in train[0].covariates.items():
        if isinstance(first, str):
            found.append(Covariate(name, categories=in_order(str(item.covariates[name]) for item in everyone)))
        else:
            values = np.array([item.covariates[name] for item in train])
            found.append(Covariate(name, float(values.mean()), float(values.std()) if np.ptp(values) else 1.0))
    return found


def with_covariates(case: Case, covariates: Sequence[Covariate]) -> Case:
    """In each of its examples, and among its measures."""
    if not covariates:
        return case
    columns = encode_covariates(covariates, case.item.covariates)
    examples = [example | {"covariates": columns} for example in case.examples]
    return replace(case, examples=examples, measures=np.hstack([case.measures, columns[None]]))


def collate(examples: batches.Examples) -> batches.Batch:
    """A batch that has its examples' covariates too."""
    batch = batches.collate(examples)
    if "covariates" in examples[0]:
        batch["covariates"] = torch.from_numpy(np.stack([example["covariates"] for example in examples]))
    return batch
