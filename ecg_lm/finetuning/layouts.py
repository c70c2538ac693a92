"""Telling how a user's data is laid out, and making one table of it."""

import os
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
from datasets import Dataset, DatasetDict, IterableDataset, IterableDatasetDict

from ..errors import EcgError, Problems
from ..io.label_table import Chosen, FileFinder, candidates
from ..io.recording import MAX_LEADS
from ..io.stacks import RecordStack, open_stack
from ..io.tables import check_not_beats
from ..storage import PathLike
from . import data_sets, folders
from .labels import number_of
from .ptbxl_table import PTBXL_TABLE, with_ptbxl_columns
from .stacked import joined_to_stack
from .tables import Table, dataset_table, frame_table, text_table

Labels: TypeAlias = PathLike | pd.DataFrame | Dataset | DatasetDict
Data: TypeAlias = Labels | IterableDataset | IterableDatasetDict

_OWN_TABLES = ("labels.csv", PTBXL_TABLE)
_LOOKED_AT = 200  # rows


def _given_table(labels: Data, folder: Path | None, chosen: Chosen, problems: Problems) -> Table:
    """A table in a file or in memory, whose files lie in `folder`."""
    if isinstance(labels, str | os.PathLike):
        path = Path(labels)
        if data_sets.is_parquet(path):
            return data_sets.parquet_table([path], FileFinder(folder, path), chosen)
        return text_table(path, FileFinder(folder, path), chosen, problems)
    if isinstance(labels, pd.DataFrame):
        return frame_table(labels, FileFinder(folder), chosen)
    if isinstance(labels, Dataset | DatasetDict):
        return dataset_table(labels, FileFinder(folder), chosen)
    if isinstance(labels, IterableDataset | IterableDatasetDict):
        return data_sets.streamed_table(labels, FileFinder(folder), chosen)
    raise EcgError(f"Labels cannot be read from a {type(labels).__name__}. Give a folder, DataFrame or Dataset.")


def _folder_table(folder: Path, chosen: Chosen, needs_labels: bool, problems: Problems) -> Table:
    """For a folder that was given without a table."""
    if own := next((folder / name for name in _OWN_TABLES if (folder / name).is_file()), None):
        return _given_table(own, folder, chosen, problems)
    if data_sets.is_saved(folder):
        return data_sets.saved_table(folder, chosen)
    if shards := data_sets.parquet_shards(folder, chosen):
        return data_sets.parquet_table(shards, FileFinder(None), chosen)
    files = FileFinder(folder)
    if tables := folders.metadata_files(folder):
        return folders.metadata_table(tables, files, chosen, problems)
    return folders.labelled_files(files, chosen, problems) if needs_labels else folders.annotated_files(files, chosen)


def _stack_table(stack: RecordStack, labels: Labels | None, chosen: Chosen, problems: Problems) -> Table:
    if labels is None:
        beside = [stack.path.with_suffix(".csv"), stack.path.with_name(_OWN_TABLES[0])]
        labels = next((path for path in beside if path.is_file()), None)
    if labels is None:
        raise EcgError(f"{stack.path} holds {len(stack):,} recordings. Give the table of their labels with --labels.")
    return joined_to_stack(_given_table(labels, None, chosen, problems), stack)


def _any_table(
    data: Data, labels: Labels | None, chosen: Chosen, needs_labels: bool, problems: Problems, rate: float | None
) -> Table:
    path = Path(data) if isinstance(data, str | os.PathLike) else None
    if path and not (path.exists() or (isinstance(data, str) and data_sets.is_hub_id(data))):
        raise EcgError(f"There is no folder {data}. Give a folder of recordings, a table, a stack or a data set.")
    if path and path.is_dir():
        if labels is None:
            return _folder_table(path, chosen, needs_labels, problems)
        return _given_table(labels, path, chosen, problems)
    if path and (stack := open_stack(path, rate)) is not None:
        return _stack_table(stack, labels, chosen, problems)
    if labels is not None:
        raise EcgError("labels= is the table for a folder or a stack of recordings, and this is neither. Leave it out.")
    if path and not path.exists():
        return data_sets.hub_table(str(data), chosen)
    return _given_table(data, path and path.parent, chosen, problems)


def _refuse_cut_out_beats(table: Table) -> None:
    """A table with a column for each sample of a beat names no files."""
    names_files = table.chosen.get("file") or candidates(table.titles, "file")
    if len(table.titles) > MAX_LEADS and not (names_files or table.signal_title()):
        check_not_beats(np.array([list(map(number_of, table.titles))] * 2, float))  # without a header, they are a row
        columns = [[number_of(cell) for cell in table.values(title)[:_LOOKED_AT]] for title in table.titles]
        check_not_beats(np.array(columns, float).T)


def load_table(
    data: Data,
    labels: Labels | None,
    chosen: Chosen,
    needs_labels: bool,
    problems: Problems,
    sampling_rate: float | None = None,
) -> Table:
    """From any layout in docs/finetuning.md. Unless it `needs_labels`, a folder's annotation files may hold them."""
    table = _any_table(data, labels, chosen, needs_labels, problems, sampling_rate)
    if not table.places:
        raise EcgError("There are no rows of labels, and no annotated records. Give a row for each recording.")
    _refuse_cut_out_beats(table)
    return with_ptbxl_columns(table)
