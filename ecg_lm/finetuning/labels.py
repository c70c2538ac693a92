"""The labels of whole recordings: classes, values, an event or a report, however they were written."""

import re
import warnings
from collections.abc import Hashable, Iterable, Sequence
from itertools import islice
from typing import Any

from ..errors import EcgWarning, Problems
from ..io.label_table import ColumnName, candidates, plain_name
from ..models.losses import MULTI_LABEL, REGRESSION, SINGLE_LABEL
from ..models.prompts import plain
from ..quiet import say
from .records import LabelledData, Record, about, merged
from .tables import FIX_ROWS, Table, in_order, name_of, number_of, unpacked

Names = list[str] | None  # None for a row without a label; an empty list for one that has none of the classes
_YES_NO = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_REPORT_COLUMN = re.compile(r"(ecg_?)?(report|text|description|interpretation|statement|caption)s?(_?text)?")


def label_recordings(table: Table, records: list[Record], task: str, problems: Problems) -> LabelledData:
    """Give each record its classes or values, joining the rows that are of one recording."""
    are_values = task in ("regression", "survival")
    if table.signal is None and candidates(table.column_names, "sample") and not are_values:
        problems.add("Give --task beats, or remove the column:", "the table has a `sample` column, for beats")
    if not (columns := required_label_columns(table, problems)):
        return LabelledData(records, task, [], SINGLE_LABEL)
    _set_parts(table, records, problems)
    readers: dict[str, Any] = {"regression": read_values, "survival": read_events, "recordings": read_classes}
    rows, classes = readers[task](table, columns, problems)
    repeats: dict[Hashable, list[Record]] = {}
    for record, row in zip(records, rows, strict=True):
        if row is None:
            problems.add("Label or remove these:", f"{about(record.place, record.name)} has no label")
        setattr(record, "values" if are_values else "labels", row if are_values and row else sorted(set(row or ())))
        repeats.setdefault((record.path.resolve(), record.part) if record.path else record.place, []).append(record)
    records = merged(repeats, problems)
    if are_values:
        if len({tuple(record.values) for record in records}) == 1 and records[0].values:
            problems.add("Give labels that differ:", f"every one is {records[0].values[0]:g}")
        time_column = str(table.spelled(table.chosen["time"])) if task == "survival" else None
        return LabelledData(records, task, classes or [], REGRESSION, time_column=time_column)
    if empty := sum(row == [] for row in rows):
        say(f"{empty} recordings have none of the labels, and count against each.")
    several = empty or len(columns) > 1 or any(len(record.labels) > 1 for record in records)
    found = in_order(label for record in records for label in record.labels)
    return LabelledData(records, task, classes or found, MULTI_LABEL if several else SINGLE_LABEL)


def required_label_columns(table: Table, problems: Problems) -> list[ColumnName]:
    given = table.chosen.get("label")
    if given:
        return [column for name in given if (column := table.named(name, "label", problems)) is not None]
    if (column := table.column_for("label", problems)) is None:
        problems.add("Name the column of labels with --label-column. " + table.listing(), "there is none")
    return [] if column is None else [column]


def _is_multi_hot(cells: Sequence[Any], declared: Sequence[str] | None) -> bool:
    """Lists of one length that hold only 0 and 1. Under a `ClassLabel`, only a repeat tells them from indices."""
    rows = [cell for cell in cells if cell is not None]
    if not rows or not all(isinstance(row, list) and len(row) == len(rows[0]) > 1 for row in rows):
        return False
    flags = all(value in (0, 1) for row in rows for value in row)
    return flags and (not declared or (len(declared) == len(rows[0]) and any(len(set(r)) < len(r) for r in rows)))


def _separators(texts: set[str]) -> str:
    """A comma or semicolon may be part of a name, as in "Infarct, old". It is not if the pieces stand elsewhere too."""
    found = "|"
    for mark in ",;":
        pieces = [[part.strip() for part in text.split(mark)] for text in texts if mark in text]
        later = {part for parts in pieces for part in parts[1:]}
        firsts = {parts[0] for parts in pieces}
        if (firsts | later) & texts or firsts & later or any(re.search(rf"{mark}\S", text) for text in texts):
            found += mark
        elif pieces:
            example = min(text for text in texts if mark in text)
            warnings.warn(f"{example!r} is taken for one class. Write several as `a|b`.", EcgWarning, stacklevel=2)
    return found


def flag_of(cell: object) -> bool | None:
    """None for a cell that says neither yes nor no."""
    return _YES_NO.get(name_of(cell).lower().removesuffix(".0"))


def _from_flag_columns(table: Table, column_names: Sequence[ColumnName], problems: Problems) -> list[Names]:
    rows: list[Names] = []
    for place, *cells in zip(table.places, *map(table.names, column_names), strict=True):
        flags = list(map(flag_of, cells))
        wrong = (
            f"{place}: {t} is {c!r}" for t, c, flag in zip(column_names, cells, flags, strict=True) if flag is None
        )
        problems.add("With several label columns, each cell must be 0 or 1:", *wrong)
        rows.append([str(column) for column, flag in zip(column_names, flags, strict=True) if flag])
    return rows


def declared_classes(table: Table, column: ColumnName) -> list[str] | None:
    """The classes of a `ClassLabel` or a categorical column, whose order is the caller's."""
    return table.class_names.get(column) or [name_of(value) for value in table.categories.get(column, ())] or None


def read_classes(
    table: Table, column_names: Sequence[ColumnName], problems: Problems
) -> tuple[list[Names], list[str] | None]:
    """Each row's class names; and all the classes in order, if the source gives an order."""
    if len(column_names) > 1:
        return _from_flag_columns(table, column_names, problems), list(map(str, column_names))
    declared = declared_classes(table, column_names[0])
    cells = [unpacked(cell) for cell in table.cells(column_names[0])]
    if _is_multi_hot(cells, declared):
        names = declared or [str(i) for i in range(max(len(cell or ()) for cell in cells))]
        return [cell and [name for name, flag in zip(names, cell, strict=True) if flag] for cell in cells], names
    if column_names[0] in table.class_names:
        cells, marks = table.names(column_names[0]), ""
    else:
        marks = _separators({cell for cell in cells if isinstance(cell, str)})
    rows: list[Names] = []
    for cell in cells:
        parts = re.split(f"[{marks}]", cell) if isinstance(cell, str) and marks else cell
        known = [part for part in (parts if isinstance(parts, list) else [parts]) if part not in (None, -1)]
        rows.append([name for part in known if (name := name_of(part).strip())] or ([] if cell == [] else None))
    found = {name for row in rows for name in row or ()}
    return rows, declared if declared and found <= set(declared) else None


def read_values(
    table: Table, column_names: Sequence[ColumnName], problems: Problems
) -> tuple[list[list[float] | None], list[str]]:
    """Each row's values for regression, and their names."""
    rows: list[list[Any]] = [[] for _ in table.places]
    parsed: list[list[float]] = [[] for _ in table.places]
    for column in column_names:
        cells = [cell if isinstance(cell, list) else [cell] for cell in map(unpacked, table.cells(column))]
        found = iter(table.numbers(column, [value for cell in cells for value in cell], problems))
        for row, numbers, cell in zip(rows, parsed, cells, strict=True):
            row += cell
            numbers += [number for number in islice(found, len(cell)) if number is not None]
    width = max(map(len, rows))
    values = list[list[float] | None]()
    for place, row, numbers in zip(table.places, rows, parsed, strict=True):
        if len(numbers) != width and row != [None]:
            problems.add("Regression needs a plain number for every label:", f"{place} has {', '.join(map(repr, row))}")
        if len(numbers) == width:
            values.append(numbers)
        else:
            values.append(None if row == [None] else [])
    return values, list(map(str, column_names)) if width == len(column_names) else [
        f"{column_names[0]} {i}" for i in range(width)
    ]


def read_events(
    table: Table, column_names: Sequence[ColumnName], problems: Problems
) -> tuple[list[list[float]], list[str]]:
    """Each row's event and time, or neither if one is wrong; and the event's name."""
    event_column = column_names[0]
    advice = "Name one event with --label-column, and its time with --time-column:"
    if len(column_names) > 1:
        problems.add(advice, f"{len(column_names)} events are named")
    if not table.chosen.get("time"):
        problems.add("Name the column of follow-up times with --time-column. " + table.listing(), "none is named")
    elif (time_column := table.column_for("time", problems)) == event_column:
        problems.add(advice, f"both are {time_column!r}")
    problems.raise_any()

    rows, cells = [], table.cells(time_column)
    times = table.numbers(time_column, cells, problems)
    for place, event, cell, time in zip(table.places, table.names(event_column), cells, times, strict=True):
        if (happened := flag_of(event)) is None:
            advice = f"In {event_column!r}, give 1 for the event, and 0 for a follow-up that ended without it:"
            problems.add(advice, f"{place} has {'nothing' if event is None else repr(event)}")
        if time is None or time < 0:
            advice = f"In {time_column!r}, give the time from the recording to the event or the last visit, 0 or more:"
            problems.add(advice, f"{place} has {'nothing' if cell is None else repr(cell)}")
        rows.append([] if happened is None or time is None else [float(happened), time])
    return rows, [str(event_column)]


def read_reports(table: Table, records: Sequence[Record], problems: Problems) -> None:
    """Give each record its `report`."""
    named = [column for column in table.column_names if _REPORT_COLUMN.fullmatch(plain_name(column))]
    column_names = table.chosen.get("label") or named or table.label_columns()
    if not column_names or (len(column_names) > 1 and not table.chosen.get("label")):
        problems.add("Name the column of reports with --label-column. " + table.listing(), "no one column is theirs")
        return
    columns = [table.names(table.named(column, "label", problems)) for column in column_names]
    for record, *cells in zip(records, *columns, strict=True):
        parts = [part for cell in cells for part in (cell if isinstance(cell, list) else [cell]) if part is not None]
        record.report = plain(". ".join(map(name_of, parts)))
        if not re.search(r"[^\W\d_]", record.report):
            problems.add(
                "Give these a report in words, or remove them:", f"{about(record.place, record.name)} has none"
            )
    if not problems.found and len({record.report for record in records}) < 2:
        problems.add("Give reports that differ:", f"every one is {records[0].report!r}")


def check_spelling(names: Iterable[str], problems: Problems) -> None:
    spellings: dict[str, set[str]] = {}
    for name in names:
        # Case tells one-letter beat symbols apart, as in WFDB's A and a.
        key = name if len(name) == 1 else " ".join(name.casefold().rstrip(".").split())
        spellings.setdefault(key, set()).add(name)
    clashes = (" and ".join(map(repr, sorted(group))) for group in spellings.values() if len(group) > 1)
    problems.add("Spell these labels one way:", *clashes)


# Spans of time


def time_unit(column: ColumnName) -> float | None:
    """In seconds; None for samples."""
    name = plain_name(column)
    if name.endswith("ms"):
        return 1e-3
    return 1.0 if name.endswith(("_s", "sec", "secs", "seconds", "time")) else None


def span_columns(table: Table, problems: Problems) -> tuple[ColumnName, ColumnName]:
    """The columns of starts and of ends or durations, if there are both."""
    start = table.column_for("start", problems)
    end = table.column_for("end", problems)
    if start is None or end is None:
        return None, None
    if time_unit(start) != time_unit(end) and plain_name(end) != "duration":
        problems.add("Give both in one unit, as start and end, or start_s and end_s:", f"{start!r} and {end!r}")
    return start, end


def read_positions(cells: Sequence[Any], end_column: ColumnName, where: str, problems: Problems) -> list[float] | None:
    """The numbers of one mark, of which the last may have been a duration."""
    numbers = [number for cell in cells if (number := number_of(cell)) is not None and number >= 0]
    if len(numbers) == len(cells) and end_column is not None and plain_name(end_column).startswith("duration"):
        numbers[-1] += numbers[0]
    if len(numbers) < len(cells) or numbers != sorted(numbers) or (len(numbers) > 1 and numbers[0] == numbers[-1]):
        problems.add(FIX_ROWS, f"{where} is at {', '.join(map(repr, cells))}; give plain numbers from 0, in order")
        return None
    return numbers


def _set_parts(table: Table, records: list[Record], problems: Problems) -> None:
    """Rows with a start and an end label only that part of their recording. Columns of dates are left unused."""
    start, end = span_columns(table, problems)
    if start is None or not any(number_of(cell) is not None for cell in table.values(start)):
        return
    unit = {None: "samples", 1.0: "seconds"}.get(time_unit(start), "ms")
    say(f"Each label is for the part of its recording that {start!r} and {end!r} give, in {unit}.")
    for record, *cells in zip(records, table.cells(start), table.cells(end), strict=True):
        if cells != [None, None] and (found := read_positions(cells, end, about(record.place, record.name), problems)):
            record.part, record.seconds = (found[0], found[1]), time_unit(start)
