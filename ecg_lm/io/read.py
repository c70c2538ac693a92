"""The one entry point for files, and for whatever a caller passes as a recording."""

import numbers
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import EcgError
from ..storage import PathLike
from .channels import Request, clock_after, naming
from .formats.dispatch import files_of, read_file
from .formats.folders import SUFFIXES, find_recordings
from .leads import LeadChoice, with_chosen_leads
from .memory import is_batch, iter_batch, source_from_memory, split_batch
from .recording import BeatTimes, LazySignal, Recording, Source, check_rate, signal_only, with_standard_leads
from .units import check_unit, with_unit

__all__ = [
    "SUFFIXES",
    "as_recording",
    "as_source",
    "files_of",
    "find_recordings",
    "is_batch",
    "iter_batch",
    "open_recording",
    "open_source",
    "read_recording",
    "split_batch",
]

_MOST_LOADED = 10_000_000  # values; see `as_source`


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
    return replace(
        recording, signal=signal, start_time=clock_after(recording.start_time, start / recording.sampling_rate)
    )


def open_source(
    path: PathLike,
    sampling_rate: float | None = None,
    leads: LeadChoice = None,
    unit: str | None = None,
) -> Source:
    """As `open_recording`, but a file of RR intervals, beat times or WFDB beat annotations gives `BeatTimes`."""
    check_unit(unit)
    rate = None if sampling_rate is None else check_rate(sampling_rate)

    def opening(asked: list[str | int] | None) -> Source:
        source = read_file(Path(path), Request(rate, asked))
        return source if isinstance(source, BeatTimes) else with_unit(with_standard_leads(source, asked), unit)

    with naming(path):
        return with_chosen_leads(leads, opening)


def open_recording(
    path: PathLike,
    sampling_rate: float | None = None,
    leads: LeadChoice = None,
    start: int | None = None,
    stop: int | None = None,
    unit: str | None = None,
) -> Recording:
    """As `read_recording`, but the signal of a WFDB, EDF, BDF or ISHNE file stays there, as a `LazySignal`."""
    source = open_source(path, sampling_rate, leads, unit)
    with naming(path):
        return _crop(signal_only(source), start, stop)


def _loaded(recording: Recording, path: PathLike) -> Recording:
    if not isinstance(recording.signal, LazySignal):
        return recording
    try:
        signal = np.asarray(recording.signal)
    except MemoryError as error:
        raise EcgError(f"{path}: It does not fit in memory. Read one lead, or a span with start= and stop=.") from error
    with naming(path):
        return replace(recording, signal=signal)


def read_recording(
    path: PathLike,
    sampling_rate: float | None = None,
    leads: LeadChoice = None,
    start: int | None = None,
    stop: int | None = None,
    unit: str | None = None,
) -> Recording:
    """Read an ECG from a file in any format of docs/files.md.

    Args:
        path: The file. A WFDB record may be named by its header, its signal file or its bare name.
        sampling_rate: In Hz, for files that state none.
        leads: Channels to read, by name or by number from 0. The default is the file's ECG channels.
        start: The first sample to read.
        stop: The sample after the last; it may lie beyond the end.
        unit: What the values are, for files that state no voltage or whose values belie it: `"mV"`, `"uV"` or `"V"`.
            With `"none"`, as for ADC counts or z-scores, models go on without their size.

    Raises:
        EcgError: If the file is missing, damaged, ambiguous or beyond the size limits, or holds beat times alone.
    """
    return _loaded(open_recording(path, sampling_rate, leads, start, stop, unit), path)


def as_source(
    value: object,
    sampling_rate: float | None = None,
    leads: Sequence[str] | None = None,
    lead: LeadChoice = None,
    unit: str | None = None,
    *,
    lazy: bool = False,
) -> Source:
    """Open and check whatever a caller passes as one recording. Call it once, and hand its result to every later stage.

    Args:
        value: A path, an array, a DataFrame, a mapping with `array` and `sampling_rate`, or a `Recording`. An array may
            be `(samples,)`, `(samples, leads)` or `(leads, samples)`. What holds beat times and no signal gives
            `BeatTimes`: a mapping with `peaks`, a DataFrame with a column such as `RR (ms)`, or such a file.
        sampling_rate: In Hz, for what states none.
        leads: The names of an array's leads.
        lead: The channels to keep: a name, a number from 0, a list, or a text such as `"I,II,V2"`. In a file or a
            DataFrame they need not be named as an ECG.
        unit: As `read_recording` takes it. A mapping's own `unit` comes first.
        lazy: Leave a long signal in its file, if its format is read in blocks.
    """
    if not isinstance(value, str | os.PathLike):
        value = list(value) if isinstance(value, Iterator) else value
        source = with_chosen_leads(lead, partial(source_from_memory, value, sampling_rate, leads))
        return source if isinstance(source, BeatTimes) else with_unit(source, unit)
    source = open_source(value, sampling_rate, lead, unit)
    if isinstance(source, BeatTimes) or (lazy and source.signal.size > _MOST_LOADED):
        return source
    return _loaded(source, value)


def as_recording(
    value: object,
    sampling_rate: float | None = None,
    leads: Sequence[str] | None = None,
    lead: LeadChoice = None,
    unit: str | None = None,
) -> Recording:
    """As `as_source`, where a signal is needed and beat times will not do."""
    if isinstance(value, str | os.PathLike):
        return read_recording(value, sampling_rate, lead, unit=unit)
    return signal_only(as_source(value, sampling_rate, leads, lead, unit))
