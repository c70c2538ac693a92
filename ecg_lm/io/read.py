"""The one entry point for files, and for whatever a caller passes as a recording."""

import datetime
import numbers
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import EcgError
from ..storage import PathLike
from .array_files import read_matlab, read_numpy
from .batches import is_batch, iter_batch, split_batch
from .channels import Request
from .dicom_files import read_dicom
from .edf_files import read_edf
from .ishne_files import read_ishne
from .lazy import LazySignal
from .leads import canonical_lead
from .memory import from_memory
from .recording import Recording, check_rate, upright
from .text.read import read_text
from .wfdb_files import named_files, read_wfdb

__all__ = [
    "SUFFIXES",
    "as_recording",
    "find_recordings",
    "is_batch",
    "iter_batch",
    "open_recording",
    "read_recording",
    "split_batch",
]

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
    rb"ISHNE1\.0": read_ishne,
    rb".{128}DICM": read_dicom,
    rb"MATLAB \d\.\d MAT-file": read_matlab,
    rb"\x93NUMPY": read_numpy,
}
SUFFIXES = (".hea", ".dat", *_READERS, ".csv", ".tsv", ".txt", ".ecg")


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


@contextmanager
def _naming(path: PathLike) -> Iterator[None]:
    """Whatever goes wrong becomes an `EcgError` that names the file."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    except EcgError as error:
        raise EcgError(f"{path}: {error}") from error.__cause__
    except MemoryError as error:
        raise EcgError(f"{path}: It does not fit in memory. Read one lead with --lead, or split it.") from error
    except Exception as error:  # the format libraries raise anything at all, and may quote a patient's name
        if isinstance(error, OSError) and error.errno:
            raise EcgError(f"{path}: It cannot be read ({error.strerror}). Check that it is readable.") from error
        raise EcgError(
            f"{path}: It is truncated, or is a kind of its format that is not known here ({type(error).__name__}). "
            "Copy it again, or export it in another format."
        ) from error


def _crop(recording: Recording, start: int | None, stop: int | None) -> Recording:
    if start is None and stop is None:
        return recording
    length = len(recording.signal)
    start, stop = 0 if start is None else start, length if stop is None else stop
    if not (
        isinstance(start, numbers.Integral) and isinstance(stop, numbers.Integral) and 0 <= start < min(stop, length)
    ):
        raise EcgError(
            f"There are no samples from {start!r} to {stop!r}. Give start and stop as whole numbers of samples, "
            f"from 0 to {length:,}; a second is {recording.sampling_rate:g}."
        )
    lazy = isinstance(recording.signal, LazySignal)
    signal = recording.signal.crop(start, stop) if lazy else recording.signal[start:stop].copy()
    if (clock := recording.start_time) is not None:
        later = datetime.timedelta(seconds=start / recording.sampling_rate)
        clock = (datetime.datetime.combine(datetime.date.min, clock) + later).time()
    return replace(recording, signal=signal, start_time=clock)


def open_recording(
    path: PathLike,
    sampling_rate: float | None = None,
    leads: Sequence[str | int] | str | int | None = None,
    start: int | None = None,
    stop: int | None = None,
) -> Recording:
    """As `read_recording`, but the signal of a WFDB, EDF, BDF or ISHNE file stays there, as a `LazySignal`."""
    rate = None if sampling_rate is None else check_rate(sampling_rate)
    request = Request(rate, [leads] if isinstance(leads, str | int | np.integer) else leads)
    with _naming(path):
        recording = _crop(_read(Path(path), request), start, stop)
        asked_inverted = request.leads is not None and any(canonical_lead(str(n))[:1] == "-" for n in request.leads)
        return recording if asked_inverted else upright(recording)


def read_recording(
    path: PathLike,
    sampling_rate: float | None = None,
    leads: Sequence[str | int] | str | int | None = None,
    start: int | None = None,
    stop: int | None = None,
) -> Recording:
    """Read an ECG from a file in any format of docs/files.md.

    Args:
        path: The file. A WFDB record may be named by its header, its signal file or its bare name.
        sampling_rate: In Hz, for files that state none.
        leads: Channels to read, by name or by number from 0. The default is the file's ECG channels.
        start: The first sample to read.
        stop: The sample after the last; it may lie beyond the end.

    Raises:
        EcgError: If the file is missing, damaged, ambiguous or beyond the size limits.
    """
    recording = open_recording(path, sampling_rate, leads, start, stop)
    if not isinstance(recording.signal, LazySignal):
        return recording
    try:
        signal = np.asarray(recording.signal)
    except MemoryError as error:
        raise EcgError(f"{path}: It does not fit in memory. Read one lead, or a span with start= and stop=.") from error
    with _naming(path):
        return replace(recording, signal=signal)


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
