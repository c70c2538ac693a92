"""New labels in the terms of a saved model: its classes, its values, or its event and its unit of time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from transformers import PreTrainedConfig

from ..errors import EcgError
from ..io.label_table import find_column, plain_name
from ..models.losses import MULTI_LABEL, REGRESSION
from ..models.survival import saved_hazard
from ..training.loop import label_names
from .labels import flag_of
from .records import TASKS, LabelledData
from .tables import Table, in_order, listed

_NO_NAMES = {"label", "label_0"}  # which say nothing of what a value is
_TIME_UNIT = re.compile(r"(?:^|_)(hour|day|week|month|year)s?(?:_|$)")


def with_model_columns(table: Table, config: PreTrainedConfig, task: str) -> Table:
    """Columns that are named like the model's labels and its times serve, unless the caller named others."""
    own: dict[str, object] = {}
    if task != "text" and not TASKS[task].per_token and None not in map(table.spelled, label_names(config)):
        own["label"] = label_names(config)
    if (hazard := saved_hazard(config)) and table.spelled(hazard.time_column) is not None:
        own["time"] = hazard.time_column
    return replace(table, chosen=own | dict(table.chosen))


def match_labels(data: LabelledData, table: Table, config: PreTrainedConfig, problem_type: str) -> list[str]:
    """Put the labels into the model's terms, in place. Returns a sentence for each way in which they differed."""
    labels = label_names(config)
    if data.task == "survival":
        return [*_match_values(data, labels), *_check_time_unit(data, config)]
    if problem_type == REGRESSION:
        return list(_match_values(data, labels))
    if TASKS[data.task].has_classes:
        return list(_match_classes(data, [str(column) for column in table.label_columns()], labels, problem_type))
    return []


def _match_values(data: LabelledData, labels: list[str]) -> Iterator[str]:
    """Several values are matched by their names."""
    names = [find_column(labels, name) for name in data.classes]
    if len(labels) == len(names) == 1:
        if names[0] is None and not {plain_name(labels[0]), plain_name(data.classes[0])} & _NO_NAMES:
            yield f"The model predicts {labels[0]}, and is scored against {data.classes[0]}."
        return
    if None in names:
        raise EcgError(
            f"The model predicts {listed(labels)}, and the labels are {listed(data.classes)}. "
            "Name the columns as the model does, and choose them with --label-column."
        )
    data.classes = list(map(str, names))
    if absent := [label for label in labels if label not in names]:
        yield f"There are no labels for the model's {listed(absent)}."


def _check_time_unit(data: LabelledData, config: PreTrainedConfig) -> Iterator[str]:
    hazard = saved_hazard(config)
    if hazard is None or plain_name(hazard.time_column) == plain_name(data.time_column):
        return
    theirs, ours = (_TIME_UNIT.search(plain_name(name)) for name in (hazard.time_column, data.time_column))
    if theirs and ours and theirs[1] != ours[1]:
        raise EcgError(f"The model's times are in {theirs[1]}s, and {data.time_column!r} is in {ours[1]}s. Convert it.")
    if not (theirs and ours):
        yield f"The times in {data.time_column} are taken to be in the unit of the model's {hazard.time_column}."


def _model_spelling(name: str, labels: Sequence[str]) -> str | None:
    """In any case, unless it is a beat's one-letter symbol. Yes is 1, and 1 is the `LABEL_1` of unnamed classes."""
    if name in labels:
        return name
    alike = [
        label
        for label in labels
        if (len(name) > 1 and label.casefold() == name.casefold())
        or (flag_of(name) is not None and flag_of(name) == flag_of(label))
        or label == f"LABEL_{name}"
    ]
    return alike[0] if len(alike) == 1 else None


def _read_as_flags(data: LabelledData, columns: Sequence[str], labels: Sequence[str]) -> bool:
    """Whether each column says yes or no of one class. A lone one was read as the classes 0 and 1, which is undone."""
    if len(columns) != 1 or TASKS[data.task].per_token:
        return len(columns) > 1
    if not _model_spelling(columns[0], labels) or None in map(flag_of, data.classes) or set(data.classes) & set(labels):
        return False
    data.classes = list(columns)
    for record in data.records:
        record.labels = list(columns) if any(map(flag_of, record.labels)) else []
    return True


def _match_classes(data: LabelledData, columns: list[str], labels: list[str], problem_type: str) -> Iterator[str]:
    """A label that the model lacks is dropped. Where classes exclude each other, what it labelled goes with it."""
    are_flags, count = _read_as_flags(data, columns, labels), len(data.records)
    found = in_order([*(label for record in data.records for label in record.labels), *data.classes * are_flags])
    spelling = {name: _model_spelling(name, labels) for name in found}
    if found and not any(spelling.values()):
        raise EcgError(
            f"The model's labels are {listed(labels)}, and none of these is: {listed(found)}. "
            "Rename them as the model does, or choose another column with --label-column."
        )
    for record in data.records:
        if record.marks.shape[1]:
            record.marks = record.marks[np.array([bool(spelling[label]) for label in record.labels], bool)]
        record.labels = [known for label in record.labels if (known := spelling[label])]
    if unknown := [name for name in found if not spelling[name]]:
        yield f"The model does not know the labels {listed(unknown)}, so they are not scored."

    if are_flags and data.task == "recordings" and (problem_type == MULTI_LABEL or len(columns) == 1):
        data.classes, data.problem_type = [label for label in labels if label in spelling.values()], MULTI_LABEL
        return
    data.classes, data.problem_type = labels, problem_type
    if absent := [label for label in labels if label not in spelling.values()]:
        yield f"No recording has the model's labels {listed(absent)}."
    if problem_type != MULTI_LABEL:
        per_token = TASKS[data.task].per_token
        data.records = [r for r in data.records if (bool(r.labels) if per_token else len(r.labels) == 1)]
        if left_out := count - len(data.records):
            yield f"{left_out} of {count} recordings are left out, as they have none of the model's classes, or two."
