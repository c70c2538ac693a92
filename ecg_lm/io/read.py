"""The one entry point for files, and for whatever a caller passes as a recording."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import EcgError
from ..storage import PathLike
from .array_files import read_matlab, read_numpy
from .batches import is_batch, iter_batch, split_batch
from .channels import Request
from .dicom_files import read_dicom
from .edf_files import read_edf
from .memory import from_memory
from .recording import Recording, check_rate
from .text.read import read_text
from .wfdb_files import named_files, read_wfdb

__all__ = ["SUFFIXES", "as_recording", "find_recordings", "is_batch", "iter_batch", "read_recording", "split_batch"]

_READERS = {
    ".edf": read_edf,
    ".bdf": read_edf,
    ".dcm": read_dicom,
    ".dicom": read_dicom,
    ".mat": read_matlab,
    ".npy": read_numpy,
    ".npz": read_numpy,
}
_SIGNATURES = {
    rb"0 {7}.{160}\d\d\.\d\d\.|\xffBIOSEMI": read_edf,
    rb".{128}DICM": read_dicom,
    rb"MATLAB \d\.\d MAT-file": read_matlab,
    rb"\x93NUMPY": read_numpy,
}
SUFFIXES = (".hea", ".dat", *_READERS, ".csv", ".tsv", ".txt")


def _wfdb_base(path: Path) -> Path | None:
    """The record's name without a suffix, if the path belongs to a WFDB record."""
    suffix = path.suffix.lower()
    if not path.is_file() and path.with_name(path.name + ".hea").is_file():
        return path
    if path.is_file() and (suffix == ".hea" or (suffix in (".dat", ".mat") and path.with_suffix(".hea").is_file())):
        return path.with_suffix("")
    return None


def _read(path: Path, request: Request) -> Recording:
    """A file's first bytes say what it is; its suffix decides only where they do not."""
    if base := _wfdb_base(path):
        return read_wfdb(base.absolute(), request)
    if not path.is_file():
        raise EcgError("It is a folder. Give one file." if path.is_dir() else "There is no such file. Check the path.")
    with path.open("rb") as file:
        start = file.read(256)
    if not start:
        raise EcgError("It is empty. Copy or export it again.")
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, start, re.S):
            return reader(path, request)
    if path.suffix.lower() == ".dat" and b"\0" in start:
        raise EcgError(f"The header {path.stem}.hea is missing. Put it beside the signal file.")
    return _READERS.get(path.suffix.lower(), read_text)(path, request)


def find_recordings(folder: Path) -> list[Path]:
    """The recordings in a folder and below it, by suffix. A WFDB record is listed once, by its header."""
    found = sorted(
        p
        for p in folder.rglob("*")
        if p.is_file() and not any(part.startswith(".") for part in p.relative_to(folder).parts)
    )
    headers = [path for path in found if path.suffix.lower() == ".hea"]
    parts = {path.with_name(name) for path in headers for name in named_files(path)}
    return [path for path in found if path.suffix.lower() in SUFFIXES and path not in parts]


def read_recording(
    path: PathLike, sampling_rate: float | None = None, leads: Sequence[str | int] | str | int | None = None
) -> Recording:
    """Read an ECG from a WFDB, EDF, BDF, DICOM, MATLAB, NumPy or text file.

    Args:
        path: The file. A WFDB record may be named by its header, its signal file or its bare name.
        sampling_rate: In Hz, for files that state none.
        leads: Channels to read, by name or by number from 0. The default is the file's ECG channels.

    Raises:
        EcgError: If the file is missing, damaged, ambiguous or beyond the size limits.
    """
    rate = None if sampling_rate is None else check_rate(sampling_rate)
    try:
        return _read(Path(path), Request(rate, [leads] if isinstance(leads, str | int) else leads))
    except EcgError as error:
        raise EcgError(f"{path}: {error}") from error.__cause__
    except MemoryError as error:
        raise EcgError(f"{path}: It does not fit in memory. Read one lead with --lead, or split it.") from error
    except OSError as error:
        raise EcgError(f"{path}: It cannot be read ({error}). Check that it is whole and readable.") from error
    except Exception as error:  # the format libraries raise anything at all on a damaged file
        cause = f"{type(error).__name__}: {str(error)[:120]}"
        raise EcgError(f"{path}: It is damaged or truncated ({cause}). Copy or export it again.") from error


def as_recording(
    value: Any, sampling_rate: float | None = None, leads: Sequence[str] | None = None, lead: str | int | None = None
) -> Recording:
    """Turn a `Recording`, a path, an array, a DataFrame, or a mapping with `array` and `sampling_rate` into one.

    An array may be `(samples,)`, `(samples, leads)` or `(leads, samples)`, and `leads` names its leads.
    `lead` keeps that one channel, which in a file or a DataFrame need not be named as an ECG.
    """
    if isinstance(value, str | os.PathLike):
        return read_recording(value, sampling_rate, lead)
    return from_memory(value, sampling_rate, leads, lead)
