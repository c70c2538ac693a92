"""Telling how a user's data is laid out, and making one table of it. docs/finetuning.md lists the layouts."""

import json
import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from datasets import Dataset, DatasetDict, IterableDataset, IterableDatasetDict
from pyarrow import parquet

from ..data.hospitals import SOURCES, age_and_sex, header_facts, header_fields
from ..errors import EcgError, EcgWarning, Problems
from ..io.annotations import BEAT_SUFFIXES
from ..io.formats.folders import files_below
from ..io.label_table import Chosen, ColumnName, FileFinder, candidates, id_columns, plain_name
from ..io.read import open_source
from ..io.recording import MAX_LEADS
from ..io.stacks import RecordStack, open_stack
from ..io.tables import CUT_OUT_BEATS, check_not_beats
from ..jobs.progress import progress_folder
from ..quiet import say
from ..storage import PathLike
from .records import Reading
from .tables import (
    SIGNAL_COLUMNS,
    SPLIT_NAMES,
    Table,
    dataset_table,
    file_table,
    frame_table,
    hub_table,
    listed,
    name_of,
    number_of,
    parquet_table,
    saved_table,
    streamed_table,
    text_table,
    unpacked,
)

Labels: TypeAlias = PathLike | pd.DataFrame | Dataset | DatasetDict
Data: TypeAlias = Labels | IterableDataset | IterableDatasetDict
_PTBXL_TABLE = "ptbxl_database.csv"
_STATEMENTS, _FILES = "scp_codes", ("filename_lr", "filename_hr")
_STATEMENT_TABLE, _GROUPS = "scp_statements.csv", ("diagnostic_class", "diagnostic_subclass")
_OLDEST = 90.0  # the table gives 300 for every age over 89
_OWN_TABLES = ("labels.csv", _PTBXL_TABLE)
_LOOKED_AT = 200  # rows
_METADATA = ("metadata.csv", "metadata.jsonl")
_ANNOTATED = (".hea", ".edf", ".bdf", *BEAT_SUFFIXES)
# The folders that the Challenges' downloads have, which are no classes.
_CHALLENGE_FOLDER = re.compile(rf"(?i)g\d+|\d\d+|wfdb.*|training_.*|{'|'.join(SOURCES)}")
_DIAGNOSES, _CODES, _OF_PEOPLE = "dx", "snomed_codes", ("age", "sex")  # the columns that headers give


def load_table(
    data: Data,
    labels: Labels | None,
    chosen: Chosen,
    needs_labels: bool,
    problems: Problems,
    reading: Reading | None = None,
) -> Table:
    """From any layout in docs/finetuning.md. Unless it `needs_labels`, a folder's annotation files may hold them."""
    table = _any_table(data, labels, chosen, needs_labels, problems, reading or Reading())
    if not table.places:
        raise EcgError("There are no rows of labels, and no annotated records. Give a row for each recording.")
    _refuse_cut_out_beats(table)
    return _with_ptbxl_columns(table)


def _any_table(
    data: Data, labels: Labels | None, chosen: Chosen, needs_labels: bool, problems: Problems, reading: Reading
) -> Table:
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    if path and not (path.exists() or (isinstance(data, str) and _is_hub_id(data))):
        raise EcgError(f"There is no folder {data}. Give a folder of recordings, a table, a stack or a data set.")
    if path and path.is_dir():
        if labels is None:
            return _folder_table(path, chosen, needs_labels, problems)
        return _given_table(labels, path, chosen, problems)
    if path and (stack := open_stack(path, reading.sampling_rate, unit=reading.unit)) is not None:
        return _stack_table(stack, labels, chosen, problems)
    if labels is not None:
        raise EcgError("labels= is the table for a folder or a stack of recordings, and this is neither. Leave it out.")
    if path and not path.exists():
        return hub_table(str(data), chosen)
    return _given_table(data, path and path.parent, chosen, problems)


def _is_hub_id(name: str) -> bool:
    return bool(re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name))


def _is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet" and path.is_file()


def _given_table(labels: Data, folder: Path | None, chosen: Chosen, problems: Problems) -> Table:
    """A table in a file or in memory, whose files lie in `folder`."""
    if isinstance(labels, str | os.PathLike):
        path = Path(labels)
        if _is_parquet(path):
            return parquet_table([path], FileFinder(folder, path), chosen)
        return text_table(path, FileFinder(folder, path), chosen, problems)
    if isinstance(labels, pd.DataFrame):
        return frame_table(labels, FileFinder(folder), chosen)
    if isinstance(labels, Dataset | DatasetDict):
        return dataset_table(labels, FileFinder(folder), chosen)
    if isinstance(labels, IterableDataset | IterableDatasetDict):
        return streamed_table(labels, FileFinder(folder), chosen)
    raise EcgError(f"Labels cannot be read from a {type(labels).__name__}. Give a folder, DataFrame or Dataset.")


def _refuse_cut_out_beats(table: Table) -> None:
    """A table with a column for each sample of a beat names no files."""
    names_files = table.chosen.get("file") or candidates(table.column_names, "file")
    if len(table.column_names) > MAX_LEADS and not (names_files or table.signal_column()):
        titles = list(map(number_of, table.column_names))  # without a header, they are a row
        check_not_beats(np.array([titles] * 2, float))
        columns = [[number_of(cell) for cell in table.values(column)[:_LOOKED_AT]] for column in table.column_names]
        check_not_beats(np.array(columns, float).T)


# Folders


def _folder_table(folder: Path, chosen: Chosen, needs_labels: bool, problems: Problems) -> Table:
    """For a folder that was given without a table."""
    if own := next((folder / name for name in _OWN_TABLES if (folder / name).is_file()), None):
        return _given_table(own, folder, chosen, problems)
    if _is_saved(folder):
        return saved_table(folder, chosen)
    if shards := _parquet_shards(folder, chosen):
        return parquet_table(shards, FileFinder(None), chosen)
    files = FileFinder(folder)
    if tables := _metadata_files(folder):
        return _metadata_table(tables, files, chosen, problems)
    return _labelled_files(files, chosen, problems) if needs_labels else _annotated_files(files, chosen)


def _is_saved(folder: Path) -> bool:
    """Whether `save_to_disk` wrote it."""
    return (folder / "dataset_dict.json").is_file() or all(
        (folder / n).is_file() for n in ("state.json", "dataset_info.json")
    )


def _holds_recordings(path: Path, chosen: Chosen) -> bool:
    """Whether each of a Parquet file's rows is a recording, and not a sample of one."""
    try:
        schema = parquet.read_schema(path)
    except (pa.ArrowException, OSError):
        return False
    kinds = (column.type for column in schema if column.name in (*SIGNAL_COLUMNS, "peaks", chosen.get("file")))
    return any(pa.types.is_nested(getattr(kind, "storage_type", kind)) for kind in kinds)


def _parquet_shards(folder: Path, chosen: Chosen) -> list[Path]:
    """The files of a Parquet data set in a folder; none if it holds no such data set."""
    found = sorted(path for path in files_below(folder) if path.suffix == ".parquet")
    return found if found and _holds_recordings(found[0], chosen) else []


def _relative(paths: Sequence[Path], files: FileFinder) -> list[str]:
    return [path.relative_to(files.folder).as_posix() for path in paths]


def _with_splits(table: Table, names: Sequence[str]) -> Table:
    """With the split that folders such as `train/` and `test/` give. Files beside those train."""
    tops = [SPLIT_NAMES.get(name.partition("/")[0].lower()) for name in names]
    if candidates(table.column_names, "split") or not any(tops):
        return table
    return table.with_columns({"split": [top or "train" for top in tops]})


def _class_parts(name: str) -> list[str]:
    """The folders above a file, without a first one that names a split."""
    folders = name.split("/")[:-1]
    return folders[1:] if folders and folders[0].lower() in SPLIT_NAMES else folders


def _is_other_folder(path: Path) -> bool:
    """A hidden one, or the output of an earlier run."""
    return path.name.startswith((".", "__")) or (path / "config.json").exists() or progress_folder(path).exists()


def _with_folder_classes(table: Table, names: Sequence[str], problems: Problems) -> Table:
    """Each file's class is the name of its folder."""
    folder = table.files.folder
    problems.add(
        "Put each recording straight into its class's folder, or give a table with --labels:",
        *(f"{name} is not" for name in names if len(_class_parts(name)) != 1),
    )
    used = {(folder / name).parent for name in names}
    siblings = {path for parent in {path.parent for path in used if path != folder} for path in parent.iterdir()}
    filled = {above for path in used for above in (path, *path.parents)}
    empty = [path for path in sorted(siblings - filled) if path.is_dir() and not _is_other_folder(path)]
    problems.add(
        "Each folder is a class. Fill or remove these:",
        *(f"{name} holds no recordings" for name in _relative(empty, table.files)),
    )
    problems.raise_any()
    say("Each recording's class is the name of its folder.")
    return table.with_columns({"label": [[_class_parts(name)[0]] for name in names]})


def _with_people(table: Table, headers: Sequence[Path]) -> Table:
    """With the columns `age` and `sex`, if any header gives them."""
    people = [age_and_sex(header_fields(path.with_suffix(""))) for path in headers]
    columns = {column: [person[column] for person in people] for column in _OF_PEOPLE}
    return table.with_columns({column: cells for column, cells in columns.items() if pd.notna(cells).any()})


def _has_diagnoses(path: Path) -> bool:
    return _DIAGNOSES in header_fields(path.with_suffix(""))


def _with_diagnoses(table: Table, headers: Sequence[Path], problems: Problems) -> Table:
    """Those of Challenge headers, by name and by code."""
    lacking = [path for path in headers if not _has_diagnoses(path)]
    problems.add("Give these a #Dx line, or remove them:", *_relative(lacking, table.files))
    problems.raise_any()
    say("The labels are the diagnoses in each header's #Dx line.")
    facts = [header_facts(path.with_suffix("")) for path in headers]
    label = _DIAGNOSES if _label_names(table.chosen) == {_DIAGNOSES} else "label"
    keys = {label: "statements", _CODES: _CODES}
    return table.with_columns({column: [row[key] for row in facts] for column, key in keys.items()})


def _label_names(chosen: Chosen) -> set[str]:
    return set(map(plain_name, chosen.get("label") or ()))


def _refuse_file_of_beats(paths: Sequence[Path]) -> None:
    """Of all that the reader may say of a file, only this explains why its folder has no table."""
    for path in paths:
        try:
            with warnings.catch_warnings(action="ignore", category=EcgWarning):
                open_source(path)
        except EcgError as error:
            if CUT_OUT_BEATS in str(error):
                raise


def _labelled_files(files: FileFinder, chosen: Chosen, problems: Problems) -> Table:
    """For recordings that are sorted into a folder for each class, or whose headers hold their labels."""

    def table_of(paths: Sequence[Path]) -> Table:
        names = _relative(paths, files)
        table = _with_splits(file_table(names, files, chosen), names)
        return _with_people(table, paths) if paths == headers else table

    names, wanted = _relative(files.recordings, files), _label_names(chosen)
    classes = {part for name in names for part in _class_parts(name)}
    headers = [path for path in files.recordings if path.suffix == ".hea"]
    if headers and wanted and wanted <= set(_OF_PEOPLE):
        return table_of(headers)
    sorted_by_hand = len(classes) > 1 and not all(map(_CHALLENGE_FOLDER.fullmatch, classes))
    if (not sorted_by_hand or wanted & {_DIAGNOSES, _CODES}) and any(map(_has_diagnoses, headers)):
        return _with_diagnoses(table_of(headers), headers, problems)
    if not classes:
        _refuse_file_of_beats(files.recordings[:1])
        given = [str(column) for column in table_of(headers).column_names if column in _OF_PEOPLE]
        in_headers = f" The headers give {' and '.join(given)}, which --label-column can name." if given else ""
        raise EcgError(
            f"There is no label table {files.folder / 'labels.csv'}. Give one with --labels, with the columns file, "
            f"label and patient; or put each class's recordings into a folder of its own.{in_headers}"
        )
    return _with_folder_classes(table_of(list(files.recordings)), names, problems)


def is_hypnogram(path: Path) -> bool:
    return "hypnogram" in path.stem.lower()


def _annotated_files(files: FileFinder, chosen: Chosen) -> Table:
    """The records that may have their labels in annotations."""
    paths = [path for path in files.recordings if path.suffix.lower() in _ANNOTATED and not is_hypnogram(path)]
    names = _relative(paths, files)
    return _with_splits(file_table(names, files, chosen), names)


def _metadata_files(folder: Path) -> list[Path]:
    """In the folder itself, or else in those just below it."""
    own = [folder / name for name in _METADATA if (folder / name).is_file()]
    return own[:1] or sorted(path for name in _METADATA for path in folder.glob(f"[!.]*/{name}"))


def _metadata_rows(path: Path, files: FileFinder, chosen: Chosen, problems: Problems) -> list[dict[ColumnName, object]]:
    if path.suffix == ".csv":
        table = text_table(path, files, chosen, problems)
        return [
            dict(zip(table.column_names, row, strict=True))
            for row in zip(*map(table.values, table.column_names), strict=True)
        ]
    try:
        return [dict(json.loads(line)) for line in path.read_text(encoding="utf-8-sig").splitlines() if line.strip()]
    except (TypeError, ValueError) as error:
        raise EcgError(f"{path} cannot be read ({error}). Give one JSON object a line.") from error


def _metadata_table(paths: Sequence[Path], files: FileFinder, chosen: Chosen, problems: Problems) -> Table:
    """As the folder loaders of `datasets` take them: `file_name` is counted from the folder of its own table."""
    rows, names = [], []
    for path in paths:
        own = _metadata_rows(path, files, chosen, problems)
        if not all(row.get("file_name") for row in own):
            raise EcgError(f"{path} has rows without a file_name. Give each its file, or give a table with --labels.")
        rows += own
        names += _relative([path.parent / str(row.pop("file_name")) for row in own], files)
    column_names = dict.fromkeys(column for row in rows for column in row if column != "file")
    table = file_table(names, files, chosen).with_columns(
        {column: [row.get(column) for row in rows] for column in column_names}
    )
    table = _with_splits(table.with_columns({"file_name": names}), names)
    if chosen.get("label") or candidates(table.column_names, "label") or not any(map(_class_parts, names)):
        return table
    return _with_folder_classes(table, names, problems)


# Stacks


def _stack_table(stack: RecordStack, labels: Labels | None, chosen: Chosen, problems: Problems) -> Table:
    if labels is None:
        beside = [stack.path.with_suffix(".csv"), stack.path.with_name(_OWN_TABLES[0])]
        labels = next((path for path in beside if path.is_file()), None)
    if labels is None:
        raise EcgError(f"{stack.path} holds {len(stack):,} recordings. Give the table of their labels with --labels.")
    return _joined_to_stack(_given_table(labels, None, chosen, problems), stack)


def _id_column(table: Table, stack: RecordStack) -> ColumnName:
    if given := table.chosen.get("file"):
        if (column := table.spelled(given)) is None:
            raise EcgError(f"There is no column {given!r} of ids. {table.listing()}")
        return column
    same = [column for column in table.column_names if plain_name(column) == plain_name(stack.id_name)]
    return next(iter(same or id_columns(table.column_names, ids_first=True)), None)


def _own_rows(table: Table, stack: RecordStack) -> Table:
    """A table may serve several stacks, and name each row's in a column, as CODE-15's `trace_file` does."""
    for column in (column for column in table.column_names if "file" in plain_name(column)):
        if rows := [row for row, cell in enumerate(table.values(column)) if cell == stack.path.name]:
            own = table.with_rows(rows)
            return replace(own, column_names=[other for other in own.column_names if other != column])
    return table


def _by_id(names: Sequence[str], ids: Sequence[str], stack: RecordStack) -> list[int]:
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        raise EcgError(
            f"{stack.path} has the {stack.id_name} {listed(repeated)} more than once. Give each record its own."
        )
    index = {name: i for i, name in enumerate(ids)}
    keys = [name if name in index else name.removesuffix(".0") for name in names]
    if unknown := [name for name in dict.fromkeys(keys) if name not in index]:
        raise EcgError(
            f"The ids do not match: the table has {listed(unknown)}, which {stack.path} lacks. Its {stack.id_name} "
            f"holds {listed(ids)}. Remove those rows, or name the table's column of ids with --file-column."
        )
    if unlabelled := sorted(set(ids) - set(keys)):
        message = f"The table has no row for the {stack.id_name} {listed(unlabelled)}, so those records are not used."
        warnings.warn(message, EcgWarning, stacklevel=2)
    return [index[key] for key in keys]


def _by_order(names: Sequence[str] | None, count: int, stack: RecordStack) -> list[int]:
    """`names` are the table's own ids, if it has any."""
    if count != len(stack):
        raise EcgError(
            f"{stack.path} holds {len(stack):,} records, but the table has {count:,} rows. "
            "Give a row for each record, in their order; or give both the file and the table an id for each."
        )
    for first in (0, 1):
        row_numbers = [str(first + row) for row in range(count)]
        if names and set(names) == set(row_numbers) and list(names) != row_numbers:
            raise EcgError(
                f"The table's ids look like the rows of {stack.path}, in another order. "
                "Sort the table by them, or give --file-column '' to join its rows as they stand."
            )
    say("Rows are joined to records by their order.")
    return list(range(count))


def _joined_to_stack(table: Table, stack: RecordStack) -> Table:
    """The table with a column of signals, each of which is read only when it is asked for."""
    table = _own_rows(table, stack)
    wants_order = table.chosen.get("file") == ""
    column = None if wants_order else _id_column(table, stack)
    names = None if column is None else [name_of(cell) for cell in table.cells(column)]
    if stack.ids and names:
        rows = _by_id(names, stack.ids, stack)
        say(f"Rows are joined to records by {column!r}.")
    elif stack.ids and not wants_order:
        raise EcgError(
            f"{stack.path} names its records by {stack.id_name}, and the table has no such column. Name its column of "
            "ids with --file-column, or give --file-column '' if its rows are in the records' order."
        )
    else:
        rows = _by_order(names, len(table.places), stack)
        names = stack.ids or names or [f"record {row}" for row in rows]
    table = table.with_columns({"file": names, SIGNAL_COLUMNS[0]: rows})
    chosen = {role: given for role, given in table.chosen.items() if role != "file"}
    return replace(table, chosen=chosen, signal=lambda _, row: {"array": stack[rows[row]]})


# PTB-XL


def _with_ptbxl_columns(table: Table) -> Table:
    """PTB-XL's table with `file`, `label` and the groups of its statements. Any other table stays as it is."""
    if not {_STATEMENTS, *_FILES} <= set(table.column_names):
        return table
    codes = [unpacked(cell) or [] for cell in table.cells(_STATEMENTS)]
    columns: dict[ColumnName, list[object]] = {}
    if not candidates(table.column_names, "file"):
        there = [column for column in _FILES if table.files.find(name_of(table.values(column)[0]))]
        columns["file"] = table.cells((there or _FILES)[0])
    if (path := table.files.folder / _STATEMENT_TABLE).is_file():
        statements = pd.read_csv(path, index_col=0)
        for column in set(_GROUPS) & set(statements) - set(table.column_names):
            group = statements[column].dropna().to_dict()
            columns[column] = [sorted({group[code] for code in own if code in group}) for own in codes]
    if not (table.chosen.get("label") or candidates(table.column_names, "label")):
        columns["label"] = [*codes]
        say(f"The labels are PTB-XL's statements. For its five superclasses, give --label-column {_GROUPS[0]}.")
    if "age" in table.column_names:
        columns["age"] = [age and min(age, _OLDEST) for age in map(number_of, table.cells("age"))]
    return table.with_columns(columns)
