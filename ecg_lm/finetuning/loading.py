"""From a table to the labelled recordings of a task. No signal is read yet."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..data.holter import BEAT_LABELS
from ..errors import EcgError, Problems
from ..io.label_table import Title, candidates, plain_title
from ..models.losses import MULTI_LABEL, REGRESSION, SINGLE_LABEL
from ..quiet import say
from ..signal.segments import SEGMENTS
from .annotations import annotated, with_beats, with_rhythms, with_waves
from .items import Item, about
from .labels import check_spelling, declared_classes, in_order, name_of, number_of, read_classes, read_values, unpacked
from .tables import FIX_ROWS, Table
from .window_labels import annotated_windows, with_changes, with_series

_WAVE_COLUMNS = ("wave_labels", "wave_starts", "wave_peaks", "wave_ends")
_RHYTHM_COLUMNS = ("rhythm_starts", "rhythms")
# For each task, the columns in which a row holds all its marks, as the loaders give them.
_LIST_COLUMNS: dict[str, list[tuple[str, ...]]] = {
    "beats": [("peaks", "beat_labels")],
    "episodes": [_RHYTHM_COLUMNS],
    "waves": [_WAVE_COLUMNS],
    "windows": [("window_starts", "labels"), _RHYTHM_COLUMNS],
}
_MARK_ROLES = {
    "beats": ("sample",),
    "episodes": ("start", "end"),
    "waves": ("start", "sample", "end"),
    "windows": ("start", "end"),
}
_DISAGREES = "The table disagrees with itself. Give a file one row; write several labels as `a|b`:"


@dataclass
class Labelled:
    """`classes` are the model's labels, in order."""

    items: list[Item]
    classes: list[str]
    problem_type: str
    window_seconds: float | None = None


def _label_titles(table: Table, problems: Problems) -> list[Title]:
    given = table.chosen.get("label")
    if given:
        return [title for title in given if table.named(title, "label", problems) is not None]
    if (title := table.title("label", problems)) is None:
        problems.add("Name the column of labels with --label-column. " + table.listing(), "there is none")
    return [] if title is None else [title]


def _unit(title: Title) -> float | None:
    """In seconds; None for samples."""
    name = plain_title(title)
    if name.endswith("ms"):
        return 1e-3
    return 1.0 if name.endswith(("_s", "sec", "secs", "seconds", "time")) else None


def _span_titles(table: Table, problems: Problems) -> tuple[Title, Title]:
    """The columns of starts and of ends or durations, if there are both."""
    start = table.title("start", problems)
    end = table.title("end", problems)
    if start is None or end is None:
        return None, None
    if _unit(start) != _unit(end) and plain_title(end) != "duration":
        problems.add("Give both in one unit, as start and end, or start_s and end_s:", f"{start!r} and {end!r}")
    return start, end


def _positions(cells: Sequence[Any], end_title: Title, where: str, problems: Problems) -> list[float] | None:
    """The numbers of one mark, of which the last may have been a duration."""
    numbers = [number for cell in cells if (number := number_of(cell)) is not None and number >= 0]
    if len(numbers) == len(cells) and end_title is not None and plain_title(end_title).startswith("duration"):
        numbers[-1] += numbers[0]
    if len(numbers) < len(cells) or numbers != sorted(numbers) or (len(numbers) > 1 and numbers[0] == numbers[-1]):
        problems.add(FIX_ROWS, f"{where} is at {', '.join(map(repr, cells))}; give plain numbers from 0, in order")
        return None
    return numbers


def _merged(groups: dict[Hashable, list[Item]], problems: Problems) -> list[Item]:
    """The first of each recording's rows, with which the others must agree."""
    for first, *others in groups.values():
        for other in others:
            for key in ("patient", "split", "fold", "sampling_rate", "labels", "values", "covariates"):
                if (a := getattr(first, key)) != (b := getattr(other, key)):
                    problems.add(_DISAGREES, f"{first.place} and {other.place} give {first.name} the {key} {a} and {b}")
    return [group[0] for group in groups.values()]


def _set_parts(table: Table, items: list[Item], problems: Problems) -> None:
    """Rows with a start and an end label only that part of their recording. Columns of dates are left unused."""
    start, end = _span_titles(table, problems)
    if start is None or not any(number_of(cell) is not None for cell in table.values(start)):
        return
    unit = {None: "samples", 1.0: "seconds"}.get(_unit(start), "ms")
    say(f"Each label is for the part of its recording that {start!r} and {end!r} give, in {unit}.")
    for item, *cells in zip(items, table.column(start), table.column(end), strict=True):
        if cells != [None, None] and (found := _positions(cells, end, about(item.place, item.name), problems)):
            item.part, item.seconds = (found[0], found[1]), _unit(start)


def _whole_recordings(table: Table, items: list[Item], values: bool, problems: Problems) -> Labelled:
    if table.signal is None and candidates(table.titles, "sample") and not values:
        problems.add("Give --task beats, or remove the column:", "the table has a `sample` column, for beats")
    if not (titles := _label_titles(table, problems)):
        return Labelled(items, [], SINGLE_LABEL)
    _set_parts(table, items, problems)
    rows, classes = (read_values if values else read_classes)(table, titles, problems)
    groups: dict[Hashable, list[Item]] = {}
    for item, row in zip(items, rows, strict=True):
        if row is None:
            problems.add("Label or remove these:", f"{about(item.place, item.name)} has no label")
        setattr(item, "values" if values else "labels", row if values and row else sorted(set(row or ())))
        groups.setdefault((item.path.resolve(), item.part) if item.path else item.place, []).append(item)
    items = _merged(groups, problems)
    if values:
        return Labelled(items, classes or [], REGRESSION)
    if empty := sum(row == [] for row in rows):
        say(f"{empty} recordings have none of the labels, and count against each.")
    several = empty or len(titles) > 1 or any(len(item.labels) > 1 for item in items)
    found = in_order(label for item in items for label in item.labels)
    return Labelled(items, classes or found, MULTI_LABEL if several else SINGLE_LABEL)


def _with_lists(item: Item, task: str, titles: tuple[str, ...], columns: dict[str, list[Any]]) -> Item:
    if task == "waves":
        return with_waves(item, columns)
    positions, labels = np.array(columns[titles[0]]), list(map(name_of, columns[titles[1]]))
    if task == "windows":
        return (with_changes if titles == _RHYTHM_COLUMNS else with_series)(item, positions, labels)
    return (with_beats if task == "beats" else with_rhythms)(item, columns[titles[0]], labels)


def _from_lists(table: Table, items: list[Item], task: str, lists: tuple[str, ...], problems: Problems) -> list[Item]:
    titles = [*lists, *(t for t in ("span_starts", "span_ends") if task == "waves" and t in table.titles)]
    found = []
    for item, *cells in zip(items, *map(table.names, titles), strict=True):
        columns = {title: unpacked(cell) or [] for title, cell in zip(titles, cells, strict=True)}
        marks, where = [columns[title] for title in lists], about(item.place, item.name)
        unknown = any(None in column for column in marks) or (task in ("beats", "windows") and -1 in marks[1])
        if len(set(map(len, marks))) > 1 or unknown:
            problems.add("Label or remove these:", f"{where} has a mark without a label")
            continue
        try:
            found.append(_with_lists(item, task, lists, columns))
        except EcgError as error:
            problems.add(FIX_ROWS, f"{where}: {error}")
    return found


def _mark_rows(table: Table, task: str, problems: Problems) -> tuple[list[list[tuple[Any, ...]]], Title, Title]:
    """For each row its marks, each a label and positions; and the titles of the starts and the ends."""
    if task in table.titles:  # as the task's pipeline gives them
        keys = ["label", *("peak" if (task, role) == ("waves", "sample") else role for role in _MARK_ROLES[task])]
        cells = table.column(task)
        return [[tuple(mark.get(key) for key in keys) for mark in cell or ()] for cell in cells], None, None
    start, end = _span_titles(table, problems) if task != "beats" else (None, None)
    titles = {"start": start, "end": end, "sample": table.title("sample", problems)}
    label = next(iter(_label_titles(table, problems)), None)
    rows = []
    for place, *cells in zip(
        table.places, table.names(label), *(table.column(titles[r]) for r in _MARK_ROLES[task]), strict=True
    ):
        lists = [unpacked(cell) for cell in cells]
        if not isinstance(lists[1], list):
            rows.append([tuple(cells)] if any(cell is not None for cell in cells) and label is not None else [])
        elif len(lengths := {len(cell) for cell in lists if isinstance(cell, list)}) > 1:
            problems.add(FIX_ROWS, f"{place} has lists of {' and '.join(map(str, lengths))} values")
            rows.append([])
        else:
            rows.append(list(zip(*(c if isinstance(c, list) else [c] * len(lists[1]) for c in lists), strict=True)))
    return rows, start, end


def _from_marks(table: Table, items: list[Item], task: str, problems: Problems) -> list[Item]:
    """From a row for each beat, episode, wave or window. A row with only a file says that the file has none."""
    rows, start, end = _mark_rows(table, task, problems)
    leads = table.column(table.title("lead", problems) if task == "waves" else None)
    groups: dict[Hashable, list[Item]] = {}
    marks: dict[Hashable, set[tuple[tuple[float, ...], str]]] = {}
    for item, row, lead in zip(items, rows, leads, strict=True):
        where = about(item.place, item.name)
        if lead is not None:
            item.name = f"{item.name} ({name_of(lead)})"
            item.lead = name_of(lead)
        without_file = item.name if len(row) < 2 else item.place
        key = (item.path.resolve() if item.path else without_file, item.lead)
        groups.setdefault(key, []).append(item)
        mine = marks.setdefault(key, set())
        for label, *cells in row:
            peakless = task == "waves" and cells[1] is None
            if label is None:
                problems.add("Label or remove these:", f"{where} has no label")
            elif found := _positions(cells[::2] if peakless else cells, end, where, problems):
                names = name_of(label).split("|") if task == "episodes" else [name_of(label)]
                mine |= {((found[0], -1, found[1]) if peakless else tuple(found), name.strip()) for name in names}
    return [
        replace(
            item,
            marks=np.reshape([at for at, _ in sorted(mine)], (-1, len(_MARK_ROLES[task]))),
            labels=[label for _, label in sorted(mine)],
            seconds=None if start is None else _unit(start),
        )
        for item, mine in zip(_merged(groups, problems), marks.values(), strict=True)
    ]


def _from_annotations(
    table: Table, items: list[Item], task: str, extension: str | None, problems: Problems
) -> list[Item]:
    groups: dict[Hashable, list[Item]] = {}
    for item in items:
        groups.setdefault(item.path or item.place, []).append(item)
    cells = table.column(table.title("annotations", problems) if task == "windows" else None)
    named = {item: table.files.folder / name_of(cell) for item, cell in zip(items, cells, strict=True) if cell}
    found = []
    for item in (item for item in _merged(groups, problems) if item.source):
        try:
            if task == "windows":
                found.append(annotated_windows(item, extension, named.get(item)))
            else:
                found += annotated(item, task, extension)
        except EcgError as error:
            columns = "a `sample` column" if task == "beats" else "start and end columns"
            problems.add(f"Give these an annotation file, or the table {columns}:", f"{item.name}: {error}")
    return found


def _parts_of_recordings(
    table: Table, items: list[Item], task: str, extension: str | None, problems: Problems
) -> Labelled:
    roles = [role for role in _MARK_ROLES[task] if (task, role) != ("waves", "sample")]
    lists = next((titles for titles in _LIST_COLUMNS[task] if set(titles) <= set(table.titles)), None)
    declared = None
    if extension is None and lists:
        items = _from_lists(table, items, task, lists, problems)
        declared = table.class_names.get(lists[1])
    elif extension is None and (task in table.titles or all(candidates(table.titles, role) for role in roles)):
        items = _from_marks(table, items, task, problems)
        declared = declared_classes(table, titles[0]) if (titles := table.label_titles()) else None
    elif any(item.path for item in items):
        say(f"The labels of the {task} are read from annotation files.")
        items = _from_annotations(table, items, task, extension, problems)
        declared = [name for name in BEAT_LABELS if task == "beats" and any(name in item.labels for item in items)]
    else:
        wanted = f"label, {', '.join(roles)}; or {', '.join(_LIST_COLUMNS[task][0])}"
        problems.add(f"For {task}, give the columns {wanted}. " + table.listing(), "they are not all there")
        return Labelled(items, [], SINGLE_LABEL)
    found = in_order(label for item in items for label in item.labels)
    if task == "waves":
        return Labelled(items, list(SEGMENTS), SINGLE_LABEL)
    classes = declared if declared and set(found) <= set(declared) else found
    return Labelled(items, classes, MULTI_LABEL if task == "episodes" else SINGLE_LABEL)


def load_labels(table: Table, items: list[Item], task: str, extension: str | None, problems: Problems) -> Labelled:
    """Give a table's items their labels, joining the rows that are of one recording."""
    if task in _MARK_ROLES:
        labelled = _parts_of_recordings(table, items, task, extension and extension.lstrip("."), problems)
    elif extension:
        raise EcgError("Annotation files label beats, episodes, waves or windows. Give one of those as the task.")
    else:
        labelled = _whole_recordings(table, items, task == "regression", problems)
    if task != "waves":
        check_spelling({label for item in labelled.items for label in item.labels}, problems)
    return labelled
