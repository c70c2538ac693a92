"""What a loader declares about its database, and the helpers that loaders share."""

import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import EcgError, EcgWarning
from ..io.annotations import wfdb_annotations
from ..io.formats.folders import files_below
from ..io.leads import STANDARD_LEADS, arrange_leads
from ..io.recording import Recording

Row = dict[str, Any]


@dataclass(frozen=True)
class Database:
    """One public database.

    Attributes:
        title: Its full name.
        project: Its name and version on PhysioNet, or else the address of its page.
        credit: Who recorded and labelled it.
        rows: Yields one row a recording, given the folder and the loader's options. Each has a `split`.
        columns: The names of a row's columns, keys of `load.COLUMNS`.
        files: A regular expression for the files to download; empty if it is not on PhysioNet.
        labels: Class names of the `label` and `labels` columns, if it has them.
        channels: Columns of `array`; 0 for a flat array.
        parts: Given the loader's options, the folders that they need. Files in other folders are not downloaded.
        rows_version: Raised when the loader's rows change, so that cached copies are rebuilt.
        has_long_rows: Whether few rows fit in memory at once, though it has no column `length` to say so.
    """

    title: str
    project: str
    credit: str
    rows: Callable[..., Iterator[Row]]
    columns: tuple[str, ...]
    files: str = ""
    labels: tuple[str, ...] = ()
    channels: int = 0
    parts: Callable[..., list[str]] | None = None
    rows_version: int = 3
    has_long_rows: bool = False

    @property
    def url(self) -> str:
        return f"https://physionet.org/content/{self.project}/" if self.files else self.project


def records(folder: Path, pattern: str = "*.hea") -> list[Path]:
    """The records in a folder, as paths without a suffix."""
    anywhere = pattern.startswith("**/")  # which `glob` takes to mean in no linked folder
    paths = [path for path in files_below(folder) if path.match(pattern[3:])] if anywhere else folder.glob(pattern)
    found = sorted(path.with_suffix("") for path in paths if not path.name.startswith("."))
    if not found:
        raise EcgError(f"{folder} has no {pattern} files. Give the database's folder, or pass download=True.")
    return found


def split_of(patient: str) -> str:
    """A fixed 70/10/20 split that depends on the patient's id alone, not on which other records are present."""
    tenth = zlib.crc32(patient.encode()) % 10
    return {0: "test", 1: "test", 2: "validation"}.get(tenth, "train")


def identity(patient: str) -> Row:
    """The columns `patient` and `split`, by the standard split."""
    return {"patient": patient, "split": split_of(patient)}


@contextmanager
def skipped_if_damaged(record: object) -> Iterator[None]:
    """One record that cannot be read is named, and does not stop a whole database."""
    try:
        yield
    except (ValueError, KeyError, OSError) as error:
        name = record.name if isinstance(record, Path) else record
        warnings.warn(f"Record {name} is left out, since it cannot be read. {error}", EcgWarning, stacklevel=2)


def twelve_lead_columns(recording: Recording) -> Row:
    """The standard leads, in order."""
    signal = arrange_leads(recording.signal, recording.leads, STANDARD_LEADS)
    return {"sampling_rate": recording.sampling_rate, "array": signal, "leads": list(STANDARD_LEADS)}


def read_table(name: str, *folders: Path, **options: object) -> pd.DataFrame:
    """A database's CSV file, from the first folder that has it."""
    for folder in folders:
        if (folder / name).is_file():
            return pd.read_csv(folder / name, **options)
    raise EcgError(f"{folders[0]} has no {name}. Give the database's folder, or pass download=True.")


def header_comments(record: Path) -> list[str]:
    """The comment lines of a WFDB header, without their marks."""
    lines = record.with_suffix(".hea").read_text(encoding="utf-8", errors="replace").splitlines()
    return [line.strip("# \t") for line in lines if line.lstrip().startswith("#")]


def read_annotations(
    record: Path, extension: str, sampling_rate: float | None = None
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Samples, symbols and notes of a WFDB annotation file. Samples count at the ECG's rate, or the one given."""
    path = record.with_name(f"{record.name}.{extension}")
    if not path.is_file():
        raise EcgError(f"{path} is missing. Copy or download it again.")
    found = wfdb_annotations(path, sampling_rate)
    return found.samples, found.symbols, found.notes
