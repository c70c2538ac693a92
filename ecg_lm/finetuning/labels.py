"""From the cells of a label column to class names or values, however they were written."""

import ast
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from ..errors import EcgWarning, Problems
from ..io.label_table import Title
from .tables import Table

Names = list[str] | None  # None for a row without a label; an empty list for one that has none of the classes
_YES_NO = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def name_of(value: object) -> str:
    """A column with a gap holds 1.0 for 1."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def number_of(value: object) -> float | None:
    """A finite number, or None. A decimal comma is read, but not one that could be marking thousands."""
    if isinstance(value, str) and re.fullmatch(r"-?\d+,(\d{1,2}|\d{4,})|-?0,\d+", value):
        value = value.replace(",", ".")
    try:
        return number if math.isfinite(number := float(value)) else None  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None


def natural_key(name: str) -> str:
    """Sorts the numbers within names by their values."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def in_order(names: Iterable[str]) -> list[str]:
    """Numbers by their values, also within names.

    >>> in_order(["10", "2", "-1"]), in_order(["b10", "b2", "a"])
    (['-1', '2', '10'], ['a', 'b2', 'b10'])
    """
    unique = sorted(set(names))
    if all(number_of(name) is not None for name in unique):
        return sorted(unique, key=lambda name: number_of(name) or 0.0)
    return sorted(unique, key=natural_key)


def unpacked(cell: object) -> Any:
    """A list that was saved as text, as a list; a mapping, as its keys.

    >>> unpacked("['MI', 'CD']"), unpacked("[MI, CD]"), unpacked("[1 0 1]"), unpacked("(AFIB")
    (['MI', 'CD'], ['MI', 'CD'], [1, 0, 1], '(AFIB')
    """
    if isinstance(cell, str) and cell[0] + cell[-1] in ("[]", "{}", "()"):
        text = re.sub(r"(?<=[\d.])\s+(?=\d)|(?<=')\s+(?=')", ",", cell) if "," not in cell else cell  # NumPy's way
        try:
            found = ast.literal_eval(text)
        except (ValueError, SyntaxError):
            found = None
        if not isinstance(found, list | tuple | set | dict):
            return cell if cell[0] == "(" else [part.strip(" '\"") for part in cell[1:-1].split(",")]
        cell = found
    if isinstance(cell, dict):
        is_flags = all(value in (0, 1) for value in cell.values()) and any(cell.values())
        return [key for key, value in cell.items() if value or (value is not None and not is_flags)]
    return list(cell) if isinstance(cell, tuple | set) else cell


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


def _from_flag_columns(table: Table, titles: Sequence[Title], problems: Problems) -> list[Names]:
    rows: list[Names] = []
    for place, *cells in zip(table.places, *map(table.names, titles), strict=True):
        flags = [_YES_NO.get(name_of(cell).lower().removesuffix(".0")) for cell in cells]
        wrong = (f"{place}: {t} is {c!r}" for t, c, flag in zip(titles, cells, flags, strict=True) if flag is None)
        problems.add("With several label columns, each cell must be 0 or 1:", *wrong)
        rows.append([str(title) for title, flag in zip(titles, flags, strict=True) if flag])
    return rows


def declared_classes(table: Table, title: Title) -> list[str] | None:
    """The classes of a `ClassLabel` or a categorical column, whose order is the caller's."""
    return table.class_names.get(title) or [name_of(value) for value in table.categories.get(title, ())] or None


def read_classes(table: Table, titles: Sequence[Title], problems: Problems) -> tuple[list[Names], list[str] | None]:
    """Each row's class names; and all the classes in order, if the source gives an order."""
    if len(titles) > 1:
        return _from_flag_columns(table, titles, problems), list(map(str, titles))
    declared = declared_classes(table, titles[0])
    cells = [unpacked(cell) for cell in table.column(titles[0])]
    if _is_multi_hot(cells, declared):
        names = declared or [str(i) for i in range(max(len(cell or ()) for cell in cells))]
        return [cell and [name for name, flag in zip(names, cell, strict=True) if flag] for cell in cells], names
    if titles[0] in table.class_names:
        cells, marks = table.names(titles[0]), ""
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
    table: Table, titles: Sequence[Title], problems: Problems
) -> tuple[list[list[float] | None], list[str]]:
    """Each row's values for regression, and their names."""
    columns = [[unpacked(cell) for cell in table.column(title)] for title in titles]
    rows = [[v for c in cells for v in (c if isinstance(c, list) else [c])] for cells in zip(*columns, strict=True)]
    width = max(map(len, rows))
    values = list[list[float] | None]()
    for place, row in zip(table.places, rows, strict=True):
        numbers = [number for value in row if (number := number_of(value)) is not None]
        if len(numbers) != width and row != [None]:
            problems.add("Regression needs a plain number for every label:", f"{place} has {', '.join(map(repr, row))}")
        if len(numbers) == width:
            values.append(numbers)
        else:
            values.append(None if row == [None] else [])
    return values, list(map(str, titles)) if width == len(titles) else [f"{titles[0]} {i}" for i in range(width)]


def check_spelling(names: Iterable[str], problems: Problems) -> None:
    spellings: dict[str, set[str]] = {}
    for name in names:
        # Case tells one-letter beat symbols apart, as in WFDB's A and a.
        key = name if len(name) == 1 else " ".join(name.casefold().rstrip(".").split())
        spellings.setdefault(key, set()).add(name)
    clashes = (" and ".join(map(repr, sorted(group))) for group in spellings.values() if len(group) > 1)
    problems.add("Spell these labels one way:", *clashes)
