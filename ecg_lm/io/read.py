"""The one entry point for files, and for whatever a caller passes as a recording."""

import datetime
import numbers
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import EcgError
from ..storage import PathLike
from .batches import is_batch, iter_batch, split_batch
from .channels import Request
from .formats.dispatch import SUFFIXES, find_recordings, read_file
from .lazy import LazySignal
from .leads import canonical_lead
from .memory import from_memory
from .recording import Recording, check_rate, upright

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
    start = 0 if start is None else start
    stop = length if stop is None else stop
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
        recording = _crop(read_file(Path(path), request), start, stop)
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
