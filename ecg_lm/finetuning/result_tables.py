"""The tables that are saved with a fine-tuned model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..models.losses import REGRESSION
from ..pipelines.thresholds import joined_names
from ..training import metrics
from .items import Item
from .loading import Labelled
from .scoring import Outcome, class_shares
from .splitting import Sides


def _item_table(items: Sequence[Item]) -> pd.DataFrame:
    """The columns that say which recording, or which part of one, a row is about."""
    table = pd.DataFrame({"file": [item.name for item in items], "patient": [item.patient for item in items]})
    if any(item.part for item in items):
        table[["start", "end"]] = [item.part or (np.nan, np.nan) for item in items]
    return table


def _outcome_table(outcomes: Sequence[Outcome]) -> pd.DataFrame:
    table = _item_table([outcome.case.item for outcome in outcomes])
    return table.assign(fold=[outcome.fold for outcome in outcomes]) if outcomes[0].fold else table


def split_table(kept: Sides, rounds: dict[str, Sides], items: Sequence[Item]) -> pd.DataFrame:
    table = _item_table(items)
    side = {item: name for name, side in kept.items() for item in side}
    table["split"] = [side[item] for item in items]
    if rounds:
        fold = {item: name for name, sides in rounds.items() for item in sides["test"]}
        table["fold"] = [fold[item] for item in items]
    return table


def prediction_table(outcomes: Sequence[Outcome], labelled: Labelled, task: str) -> pd.DataFrame:
    """A row for each recording, or labelled beat, token group or window; for waves, each lead's F1 for each segment."""
    cases, classes, table = [outcome.case for outcome in outcomes], labelled.classes, _outcome_table(outcomes)
    if task == "waves":
        reports = [metrics.confusion_report(outcome.model.values, classes)["classes"] for outcome in outcomes]
        return table.join(pd.DataFrame({f"f1_{name}": [mine[name]["f1"] for mine in reports] for name in classes}))
    table = table.loc[table.index.repeat([len(case.truth) for case in cases])].reset_index(drop=True)
    columns: dict[str, Any] = {name: np.concatenate([case.where[name] for case in cases]) for name in cases[0].where}
    truth = np.concatenate([case.truth for case in cases])
    scores = np.concatenate([outcome.model.values for outcome in outcomes])
    if labelled.problem_type == REGRESSION:
        for i, name in enumerate(classes):
            ending = f"_{name}" if len(classes) > 1 else ""
            columns |= {f"label{ending}": truth[:, i], f"predicted{ending}": scores[:, i]}
        return table.join(pd.DataFrame(columns))
    said = np.concatenate([outcome.model.said(labelled.problem_type) for outcome in outcomes])
    columns["label"] = joined_names(metrics.presence(truth, len(classes)), classes)
    columns["predicted"] = joined_names(said, classes)
    return table.join(pd.DataFrame(columns | {f"score_{name}": scores[:, i] for i, name in enumerate(classes)}))


def night_table(outcomes: Sequence[Outcome], labelled: Labelled) -> pd.DataFrame:
    """A row for each long recording, with each class's true and predicted share of its windows."""
    true, predicted = class_shares(outcomes, labelled)
    columns: dict[str, Any] = {"windows": [len(outcome.case.truth) for outcome in outcomes]}
    for i, name in enumerate(labelled.classes):
        columns |= {f"share_{name}": true[:, i], f"predicted_share_{name}": predicted[:, i]}
    return _outcome_table(outcomes).join(pd.DataFrame(columns))
