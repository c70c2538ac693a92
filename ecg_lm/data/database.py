"""What a loader declares about its database, and the helpers that loaders share."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import EcgError
from ..io.annotations import wfdb_annotations

Row = dict[str, Any]


@dataclass(frozen=True)
class Database:
    """One public database.

    Attributes:
        title: Its full name.
        project: Its name and version on PhysioNet.
        credit: Who recorded and labelled it.
        rows: Yields one row a recording, given the folder and the loader's options. Each has a `split`.
        columns: The names of a row's columns, keys of `schema.COLUMNS`.
        files: A regular expression for the files to download.
        labels: Class names of the `label` and `labels` columns, if it has them.
        channels: Columns of `array`; 0 for a flat array.
    """

    title: str
    project: str
    credit: str
    rows: Callable[..., Iterator[Row]]
    columns: tuple[str, ...]
    files: str
    labels: tuple[str, ...] = ()
    channels: int = 0

    @property
    def url(self) -> str:
        return f"https://physionet.org/content/{self.project}/"


def records(folder: Path, pattern: str = "*.hea") -> list[Path]:
    """The records in a folder, as paths without a suffix."""
    found = sorted(path.with_suffix("") for path in folder.glob(pattern) if not path.name.startswith("."))
    if not found:
        raise EcgError(f"{folder} has no {pattern} files. Give the database's folder, or pass download=True.")
    return found


def split_of(patient: str) -> str:
    """A fixed 70/10/20 split that depends on the patient's id alone, not on which other records are present."""
    tenth = zlib.crc32(patient.encode()) % 10
    return {0: "test", 1: "test", 2: "validation"}.get(tenth, "train")


def read_annotations(
    record: Path, extension: str, sampling_rate: float | None = None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Samples, symbols and notes of a WFDB annotation file. Samples count at the ECG's rate, or the one given."""
    path = record.with_name(f"{record.name}.{extension}")
    if not path.is_file():
        raise EcgError(f"{path} is missing. Copy or download it again.")
    found = wfdb_annotations(path, sampling_rate)
    return found.samples, found.symbols, found.notes
