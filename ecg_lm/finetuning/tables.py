"""A label table, a DataFrame or a data set as one `Table`, and the names, numbers and lists that its cells hold."""

import ast
import os
import re
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import datasets
import numpy as np
import pandas as pd
from datasets import Dataset, DatasetDict, IterableDataset, IterableDatasetDict, concatenate_datasets

from ..errors import EcgError, EcgWarning, Problems
from ..io.delimited import read_numbers
from ..io.label_table import (
    Chosen,
    ColumnName,
    FileFinder,
    candidates,
    find_column,
    looks_important,
    plain_name,
    read_label_table,
)
from ..io.memory import numpy_rows

FIX_ROWS = "Correct or delete these rows:"
SIGNAL_COLUMNS = ("array", "signal", "ecg")
SPLIT_NAMES = {
    **dict.fromkeys(["train", "training"], "train"),
    **dict.fromkeys(["validation", "validate", "valid", "val", "dev", "development", "eval"], "validation"),
    **dict.fromkeys(["test", "testing", "holdout"], "test"),
}
_BEAT_TIMES = "peaks"
_ABOUT_SIGNAL = ("leads", "unit", "length")
# What the name of a column may show it to hold, though it is none of the names that are found for that role.
_LOOKS_LIKE = {
    "patient": re.compile(r"(patient|subject|participant|person)(?!.*(age|sex|gender|weight|height))|(^|_)mrn(_|$)"),
    "split": re.compile(r"(^|_)splits?(_|$)|^(is|in)_?(train|test|val)"),
}
# The option that names each role's column, where there is one.
_OPTIONS = {
    **{role: f"--{role}-column" for role in ("file", "label", "time", "patient", "split")},
    "covariate": "--covariates",
    "subgroup": "--by",
}
_SPLIT_KEY = "(the DatasetDict's splits)"
_MOST_LISTED = 8
_ROWS_IN_MEMORY = 32  # while a data set is copied to disk


def as_names(given: str | Sequence[str] | None) -> list[str] | None:
    """The columns of an option that takes one or several."""
    return [given] if isinstance(given, str) else list(given or ()) or None


def chosen_columns(
    file: str | None, label: str | Sequence[str] | None, time: str | None, patient: str | None, split: str | None
) -> Chosen:
    """By their roles, those that the caller named."""
    columns = {"file": file, "label": as_names(label), "time": time, "patient": patient, "split": split}
    return {role: column for role, column in columns.items() if column is not None}


def listed(names: Sequence[str], most: int = _MOST_LISTED) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if names[most:] else "")


def name_of(value: object) -> str:
    """A column with a gap holds 1.0 for 1."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def number_of(value: object) -> float | None:
    """A finite number, or None, from a name or a lone cell. A column is read whole, by `Table.numbers`."""
    with suppress(EcgError):
        return read_numbers([value])[0]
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


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | set):
        return [_plain(part) for part in value]
    if isinstance(value, str):
        return value.strip() or None
    return None if pd.api.types.is_scalar(value) and pd.isna(value) else value


@dataclass
class Table:
    """Any source of labels. `cells(column)` gives plain Python values, with None for an empty cell.

    Attributes:
        places: How a message names each row.
        class_names: For each column whose cells are indices into a `ClassLabel`, its names.
        signal: From a column's name and a row's index to that cell as `array`, with what the row says of it.
        categories: For each categorical column, its values in order.
        used: The columns that have been given a role.
    """

    column_names: list[ColumnName]
    places: list[str]
    values: Callable[[ColumnName], Sequence[Any]]
    files: FileFinder
    chosen: Chosen
    class_names: dict[ColumnName, list[str]] = field(default_factory=dict)
    signal: Callable[[ColumnName, int], dict[str, Any]] | None = None
    categories: dict[ColumnName, list[Any]] = field(default_factory=dict)
    used: set[ColumnName] = field(default_factory=set)

    def cells(self, column: ColumnName) -> list[Any]:
        """All None for no column."""
        self.used.add(column)
        return [None] * len(self.places) if column is None else [_plain(value) for value in self.values(column)]

    def names(self, column: ColumnName) -> list[Any]:
        """As `cells`, with a `ClassLabel`'s names in place of its indices."""
        names = self.class_names.get(column)

        def name(value: int | list[int] | None) -> object:
            if isinstance(value, list):
                return [name(part) for part in value]
            if value is None or not names:
                return value
            return names[value] if value >= 0 else None

        return [name(value) for value in self.cells(column)]

    def numbers(self, column: ColumnName, cells: Sequence[Any], problems: Problems) -> list[float | None]:
        """Some cells of one column, which share a decimal mark. None for each that is no number."""
        try:
            return read_numbers(cells)
        except EcgError as error:
            problems.add(f"Correct the column {column!r}:", str(error))
            return [0.0] * len(cells)

    def with_columns(self, columns: Mapping[ColumnName, Sequence[object]]) -> "Table":
        """A copy with these columns added, or in place of those of the same names."""
        column_names = list(dict.fromkeys([*self.column_names, *columns]))
        return replace(
            self, column_names=column_names, values=lambda column: columns.get(column) or self.values(column)
        )

    def with_rows(self, rows: Sequence[int]) -> "Table":
        """A copy with only these rows, of a table that holds no signals."""

        def values(column: ColumnName) -> list[Any]:
            cells = self.values(column)
            return [cells[row] for row in rows]

        return replace(self, places=[self.places[row] for row in rows], values=values)

    def listing(self) -> str:
        return f"The columns are: {', '.join(str(column) for column in self.column_names if column != _SPLIT_KEY)}."

    def column_for(self, role: str, problems: Problems) -> ColumnName:
        """The column in a role: the one that the caller named, or else the one that is named like it, or None."""
        given = self.chosen.get(role)
        if given is not None:
            return self.named(given, role, problems) if given else None
        if role == "split" and _SPLIT_KEY in self.column_names:
            return _SPLIT_KEY
        taken = [
            self.spelled(name)
            for given in self.chosen.values()
            for name in (given if isinstance(given, list) else [given])
        ]
        found = candidates([column for column in self.column_names if column not in taken], role)
        if len(found) > 1:
            advice = f"Name the {role}'s column with {_OPTIONS[role]}:" if role in _OPTIONS else "Rename or remove one:"
            problems.add(advice, f"{' and '.join(map(repr, found))} could each be the {role}")
        return found[0] if found else None

    def spelled(self, name: ColumnName) -> ColumnName:
        """A column as the table spells it, from its name in any case. None if there is none."""
        return find_column(self.column_names, name)

    def named(self, name: ColumnName, role: str, problems: Problems) -> ColumnName:
        """As `spelled`, for a column that must be there."""
        if (column := self.spelled(name)) is None:
            advice = f"Name a column that exists with {_OPTIONS[role]}. {self.listing()}"
            problems.add(advice, f"there is no {role} column {name!r}")
        return column

    def label_columns(self) -> list[ColumnName]:
        """Those that the caller named, or else those that are named like a label's."""
        named = [column for name in self.chosen.get("label") or () if (column := self.spelled(name)) is not None]
        return named if self.chosen.get("label") else candidates(self.column_names, "label")

    def signal_column(self) -> ColumnName:
        """The column that holds the signals themselves, if one does."""
        for column in map(self.spelled, [self.chosen["file"]] if self.chosen.get("file") else SIGNAL_COLUMNS):
            if self.signal and column is not None:
                first = self.signal(column, 0)["array"]
                return None if isinstance(first, str | os.PathLike) else column
        return None

    def beat_times_column(self) -> ColumnName:
        """The column of each row's beats, for rows without a signal."""
        return _BEAT_TIMES if self.signal and _BEAT_TIMES in self.column_names else None

    def check_unused(self, problems: Problems) -> None:
        """A column of patients or splits that is passed over would be a leak, unless another has that role."""
        unused = [column for column in self.column_names if column not in self.used and looks_important(column)]
        for role, pattern in _LOOKS_LIKE.items():
            if role in self.chosen:
                continue
            is_filled = self.column_for(role, problems) is not None
            for column in [column for column in unused if pattern.search(plain_name(column))]:
                if not is_filled or (column == "split" and "test" in self.values(column)):
                    advice = (
                        f"Name the {role}'s column with --{role}-column, or give --{role}-column '' if there is none:"
                    )
                    problems.add(advice, f"{column!r} looks like it")
                    unused.remove(column)
        if unused:
            warnings.warn(
                f"Not used, though it looks like a patient, a split or a time span: {', '.join(map(repr, unused))}. "
                "To use such a column, give --patient-column or --split-column, or name a pair start and end.",
                EcgWarning,
                stacklevel=2,
            )


def file_table(names: Sequence[str], files: FileFinder, chosen: Chosen) -> Table:
    """A row for each file, with no other column."""
    return Table(["file"], list(names), lambda column: names, files, chosen)


def text_table(path: Path, files: FileFinder, chosen: Chosen, problems: Problems) -> Table:
    column_names, rows = read_label_table(path, files, chosen)
    for line, cells in rows:
        if any(cells[len(column_names) :]):
            problems.add(FIX_ROWS, f"line {line} has more cells than the header; quote a cell that holds the separator")

    def values(column: ColumnName) -> list[str | None]:
        at = column_names.index(str(column))
        return [cells[at] if at < len(cells) else None for _, cells in rows]

    return Table([*column_names], [f"line {line}" for line, _ in rows], values, files, chosen)


def frame_table(frame: pd.DataFrame, files: FileFinder, chosen: Chosen) -> Table:
    if frame.columns.has_duplicates:
        raise EcgError(f"The DataFrame has two columns named {frame.columns[frame.columns.duplicated()][0]!r}.")
    places = [f"row {name}" if frame.index.is_unique else f"row {i}" for i, name in enumerate(frame.index)]
    frame = frame.reset_index([name for name in frame.index.names if name is not None and name not in frame.columns])
    categories = {column: list(cells.cat.categories) for column, cells in frame.items() if cells.dtype == "category"}

    def signal(column: ColumnName, index: int) -> dict[str, Any]:
        return {"array": frame[column].iloc[index]} | {k: frame[k].iloc[index] for k in _ABOUT_SIGNAL if k in frame}

    return Table(
        list(frame.columns), places, lambda column: frame[column].tolist(), files, chosen, {}, signal, categories
    )


def dataset_table(data: Dataset | DatasetDict, files: FileFinder, chosen: Chosen) -> Table:
    parts: Mapping[str, Dataset] = data if isinstance(data, DatasetDict) else {"": data}
    try:
        whole = concatenate_datasets([part.with_format(None) for part in parts.values()])
    except ValueError as error:
        raise EcgError(f"The splits have different columns ({str(error)[:200]}). Give them the same.") from error
    splits = [name for name, part in parts.items() for _ in range(len(part))]
    places = [f"{name} row {i}".strip() for name, part in parts.items() for i in range(len(part))]
    names = {column: getattr(getattr(kind, "feature", kind), "names", None) for column, kind in whole.features.items()}

    @cache
    def signals(column: str) -> Any:
        return numpy_rows(whole.select_columns([column, *(k for k in _ABOUT_SIGNAL if k in names)]), column)

    def signal(column: ColumnName, index: int) -> dict[str, Any]:
        row = dict(signals(column)[index])
        return {"array": row.pop(column)} | row

    def values(column: ColumnName) -> Sequence[Any]:
        return splits if column == _SPLIT_KEY else whole.select_columns([column]).to_dict()[column]

    has_splits = len(parts) > 1 or "test" in parts
    column_names = [*whole.column_names, _SPLIT_KEY] if has_splits else list(whole.column_names)
    table = Table(column_names, places, values, files, chosen, {k: v for k, v in names.items() if v}, signal)
    if has_splits and "split" in names and values("split") == splits:
        table.used.add("split")
    return table


def _loaded(load: Callable[[], Dataset | DatasetDict], what: object, files: FileFinder, chosen: Chosen) -> Table:
    try:
        data = load()
    except Exception as error:  # `datasets` raises anything at all
        cause = str(error.__cause__ or error).partition("\n")[0][:200]
        raise EcgError(f"{what} cannot be loaded as a data set ({cause}). Check its name and its files.") from error
    return dataset_table(data, files, chosen)


def _through_disk(load: Callable[[str], DatasetDict], what: object, files: FileFinder, chosen: Chosen) -> Table:
    """The rows are kept in a temporary folder, which `load` is given, for as long as their signals can be read."""
    folder = tempfile.mkdtemp(prefix="ecg-lm-")
    remove = partial(shutil.rmtree, folder, ignore_errors=True)
    try:
        table = _loaded(partial(load, folder), what, files, chosen)
    except BaseException:
        remove()
        raise
    weakref.finalize(table.signal, remove)
    return table


def saved_table(folder: Path, chosen: Chosen) -> Table:
    return _loaded(partial(datasets.load_from_disk, str(folder)), folder, FileFinder(None), chosen)


def hub_table(name: str, chosen: Chosen) -> Table:
    what = f"There is no folder {name}, and the Hub's {name}"
    return _loaded(partial(datasets.load_dataset, name), what, FileFinder(None), chosen)


def _split_of(path: Path) -> str:
    """As the Hub names its shards: `test-00000-of-00001.parquet`, or `test/0000.parquet`."""
    words = [*re.split(r"[^a-z]+", path.stem.lower()), path.parent.name.lower()]
    return next((SPLIT_NAMES[word] for word in words if word in SPLIT_NAMES), "train")


def parquet_table(paths: Sequence[Path], files: FileFinder, chosen: Chosen) -> Table:
    splits: dict[str, list[str]] = {}
    for path in paths:
        splits.setdefault(_split_of(path), []).append(str(path))

    def load(folder: str) -> DatasetDict:
        read = partial(Dataset.from_parquet, cache_dir=folder, batch_size=_ROWS_IN_MEMORY)
        return DatasetDict({split: read(names) for split, names in splits.items()})

    return _through_disk(load, paths[0], files, chosen)


def _rows(stream: IterableDataset) -> Iterator[dict[str, Any]]:
    yield from stream


def streamed_table(data: IterableDataset | IterableDatasetDict, files: FileFinder, chosen: Chosen) -> Table:
    """A stream is read once, since splitting by patient needs all of it."""
    streams = data if isinstance(data, IterableDatasetDict) else {"train": data}

    def load(folder: str) -> DatasetDict:
        copy = partial(Dataset.from_generator, cache_dir=folder, writer_batch_size=_ROWS_IN_MEMORY)
        return DatasetDict(
            {split: copy(partial(_rows, s), s.features, fingerprint=split) for split, s in streams.items()}
        )

    return _through_disk(load, "The stream", files, chosen)
