"""A label table, a DataFrame or a data set, as rows whose cells are named by their roles."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from datasets import Dataset, DatasetDict, concatenate_datasets

from ..errors import EcgError, EcgWarning, Problems
from ..io.dataset_rows import numpy_rows
from ..io.label_table import Chosen, FileFinder, Title, candidates, looks_important, read_label_table

FIX_ROWS = "Correct or delete these rows:"
SIGNAL_TITLES = ("array", "signal", "ecg")
_BEAT_TIMES = "peaks"
_ABOUT_SIGNAL = ("leads", "unit", "length")
_OPTIONS = ("file", "label", "patient", "split")  # the roles whose column an option can name
_SPLIT_KEY = "(the DatasetDict's splits)"


@dataclass
class Table:
    """Any source of labels. `column(title)` gives plain Python values, with None for an empty cell.

    Attributes:
        places: How a message names each row.
        class_names: For each column whose cells are indices into a `ClassLabel`, its names.
        signal: From a column's title and a row's index to that cell as `array`, with what the row says of it.
        categories: For each categorical column, its values in order.
        used: The titles that have been given a role.
    """

    titles: list[Title]
    places: list[str]
    values: Callable[[Title], Sequence[Any]]
    files: FileFinder
    chosen: Chosen
    class_names: dict[Title, list[str]] = field(default_factory=dict)
    signal: Callable[[Title, int], dict[str, Any]] | None = None
    categories: dict[Title, list[Any]] = field(default_factory=dict)
    used: set[Title] = field(default_factory=set)

    def column(self, title: Title) -> list[Any]:
        """All None for a title of None."""
        self.used.add(title)
        return [None] * len(self.places) if title is None else [_plain(value) for value in self.values(title)]

    def names(self, title: Title) -> list[Any]:
        """As `column`, with a `ClassLabel`'s names in place of its indices."""
        names = self.class_names.get(title)

        def name(value: int | list[int] | None) -> object:
            if isinstance(value, list):
                return [name(part) for part in value]
            if value is None or not names:
                return value
            return names[value] if value >= 0 else None

        return [name(value) for value in self.column(title)]

    def with_columns(self, columns: Mapping[Title, Sequence[object]]) -> "Table":
        """A copy with these columns added, or in place of those with their titles."""
        titles = list(dict.fromkeys([*self.titles, *columns]))
        return replace(self, titles=titles, values=lambda title: columns.get(title) or self.values(title))

    def with_rows(self, rows: Sequence[int]) -> "Table":
        """A copy with only these rows, of a table that holds no signals."""

        def values(title: Title) -> list[Any]:
            cells = self.values(title)
            return [cells[row] for row in rows]

        return replace(self, places=[self.places[row] for row in rows], values=values)

    def listing(self) -> str:
        return f"The columns are: {', '.join(str(title) for title in self.titles if title != _SPLIT_KEY)}."

    def title(self, role: str, problems: Problems) -> Title:
        """The column in a role: the one that the caller named, or else the one that is named like it, or None."""
        given = self.chosen.get(role)
        if given is not None:
            return self.named(given, role, problems) if given else None
        if role == "split" and _SPLIT_KEY in self.titles:
            return _SPLIT_KEY
        taken = [title for value in self.chosen.values() for title in (value if isinstance(value, list) else [value])]
        found = candidates([title for title in self.titles if title not in taken], role)
        if len(found) > 1:
            advice = f"Name the {role}'s column with --{role}-column:" if role in _OPTIONS else "Rename or remove one:"
            problems.add(advice, f"{' and '.join(map(repr, found))} could each be the {role}")
        return found[0] if found else None

    def named(self, title: Title, role: str, problems: Problems) -> Title:
        if title not in self.titles:
            problems.add("Name columns that exist. " + self.listing(), f"there is no {role} column {title!r}")
            return None
        return title

    def label_titles(self) -> list[Title]:
        """Those that the caller named, or else those that are named like a label's."""
        return self.chosen.get("label") or candidates(self.titles, "label")

    def signal_title(self) -> Title:
        """The column that holds the signals themselves, if one does."""
        for title in [self.chosen["file"]] if self.chosen.get("file") else SIGNAL_TITLES:
            if self.signal and title in self.titles:
                first = self.signal(title, 0)["array"]
                return None if isinstance(first, str | os.PathLike) else title
        return None

    def beat_times_title(self) -> Title:
        """The column of each row's beats, for rows without a signal."""
        return _BEAT_TIMES if self.signal and _BEAT_TIMES in self.titles else None

    def warn_of_unused(self) -> None:
        if unused := [title for title in self.titles if title not in self.used and looks_important(title)]:
            warnings.warn(
                f"Not used, though it looks like a patient, a split or a time span: {', '.join(map(repr, unused))}. "
                "To use such a column, give --patient-column or --split-column, or name a pair start and end.",
                EcgWarning,
                stacklevel=2,
            )


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | set):
        return [_plain(part) for part in value]
    if isinstance(value, str):
        return value.strip() or None
    return None if pd.api.types.is_scalar(value) and pd.isna(value) else value


def text_table(path: Path, files: FileFinder, chosen: Chosen, problems: Problems) -> Table:
    titles, rows = read_label_table(path, files, chosen)
    for line, cells in rows:
        if any(cells[len(titles) :]):
            problems.add(FIX_ROWS, f"line {line} has more cells than the header; quote a cell that holds the separator")

    def values(title: Title) -> list[str | None]:
        at = titles.index(str(title))
        return [cells[at] if at < len(cells) else None for _, cells in rows]

    return Table([*titles], [f"line {line}" for line, _ in rows], values, files, chosen)


def frame_table(frame: pd.DataFrame, files: FileFinder, chosen: Chosen) -> Table:
    if frame.columns.has_duplicates:
        raise EcgError(f"The DataFrame has two columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
    places = [f"row {name}" if frame.index.is_unique else f"row {i}" for i, name in enumerate(frame.index)]
    frame = frame.reset_index([name for name in frame.index.names if name is not None and name not in frame.columns])
    categories = {title: list(cells.cat.categories) for title, cells in frame.items() if cells.dtype == "category"}

    def signal(title: Title, index: int) -> dict[str, Any]:
        return {"array": frame[title].iloc[index]} | {k: frame[k].iloc[index] for k in _ABOUT_SIGNAL if k in frame}

    return Table(
        list(frame.columns), places, lambda title: frame[title].tolist(), files, chosen, {}, signal, categories
    )


def dataset_table(data: Dataset | DatasetDict, files: FileFinder, chosen: Chosen) -> Table:
    parts: Mapping[str, Dataset] = data if isinstance(data, DatasetDict) else {"": data}
    try:
        whole = concatenate_datasets([part.with_format(None) for part in parts.values()])
    except ValueError as error:
        raise EcgError(f"The splits have different columns ({str(error)[:200]}). Give them the same.") from error
    sides = [name for name, part in parts.items() for _ in range(len(part))]
    places = [f"{name} row {i}".strip() for name, part in parts.items() for i in range(len(part))]
    names = {title: getattr(getattr(kind, "feature", kind), "names", None) for title, kind in whole.features.items()}

    @cache
    def signals(title: str) -> Any:
        return numpy_rows(whole.select_columns([title, *(k for k in _ABOUT_SIGNAL if k in names)]), title)

    def signal(title: Title, index: int) -> dict[str, Any]:
        row = dict(signals(title)[index])
        return {"array": row.pop(title)} | row

    def values(title: Title) -> Sequence[Any]:
        return sides if title == _SPLIT_KEY else whole.select_columns([title]).to_dict()[title]

    titles = [*whole.column_names, _SPLIT_KEY] if len(parts) > 1 else list(whole.column_names)
    table = Table(titles, places, values, files, chosen, {k: v for k, v in names.items() if v}, signal)
    if len(parts) > 1 and "split" in names and values("split") == sides:
        table.used.add("split")
    return table


def file_table(names: Sequence[str], files: FileFinder, chosen: Chosen) -> Table:
    """A row for each file, with no other column."""
    return Table(["file"], list(names), lambda title: names, files, chosen)
