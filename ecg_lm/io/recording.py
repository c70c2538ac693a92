"""What is read: a `Recording`, whose signal may stay in its file, or `BeatTimes`; and the checks that each passes."""

import datetime
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ..errors import EcgError
from ..storage import PathLike
from .age import check_age
from .leads import (
    STANDARD_LEADS,
    LeadChoice,
    canonical_lead,
    find_lead,
    inverted_leads,
    preferred_order,
    standard_names,
)

_BLOCK_VALUES = 2_000_000

MAX_LEADS = 64
MAX_DAYS = 31
_MOST_SAMPLES = 2**62  # what int64 holds with room to spare
MIN_RATE, MAX_RATE = 20.0, 50_000.0


@dataclass(frozen=True, eq=False)
class LazySignal:
    """Stands for a float32 array of `(samples, leads)`.

    A slice of rows, such as `signal[a:b]` or `signal[a:b, 0]`, is read and comes back as an array. `signal[:, columns]`
    stays lazy, unless `columns` is one number. `np.asarray(signal)` reads it all.

    Attributes:
        read: Given a start, a stop and the file's channels, returns those samples.
        rows: The file's samples that this signal covers.
        channels: The file's channel for each column.
        name: The file's, for errors.
        negated: Channels whose sign is changed.
        gain: By which every value is multiplied.
    """

    read: Callable[[int, int, Sequence[int]], np.ndarray]
    rows: range
    channels: Sequence[int]
    name: str
    negated: Sequence[int] = ()
    gain: float = 1.0

    ndim = 2
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.channels)

    @property
    def size(self) -> int:
        return len(self.rows) * len(self.channels)

    def __len__(self) -> int:
        return len(self.rows)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._load(self.rows), dtype)

    def __iter__(self) -> Iterator[np.ndarray]:
        size = _BLOCK_VALUES // len(self.channels)
        for start in range(0, len(self), size):
            yield from self[start : start + size]

    def __getitem__(self, index: Any) -> Any:
        rows, columns = index if isinstance(index, tuple) else (index, None)
        if isinstance(columns, int | np.integer):
            return self[:, [columns]][rows][..., 0]
        if columns is not None:
            chosen = replace(self, channels=np.array(self.channels)[columns].tolist())
            return chosen if isinstance(rows, slice) and rows == slice(None) else chosen[rows]
        if isinstance(rows, int | np.integer):
            return self._load(range(self.rows[rows], self.rows[rows] + 1))[0]
        if not isinstance(rows, slice) or (rows.step or 1) < 0:
            raise EcgError("A signal that is still in its file is read by forward slices, such as signal[a:b].")
        return self._load(self.rows[rows])

    def crop(self, start: int, stop: int) -> "LazySignal":
        """`signal[start:stop]`, but still lazy."""
        return replace(self, rows=self.rows[start:stop])

    def _load(self, rows: range) -> np.ndarray:
        out = np.empty((len(rows), len(self.channels)), np.float32)
        size = max(1, _BLOCK_VALUES // len(self.channels) // rows.step)
        for first in range(0, len(rows), size):
            part = rows[first : first + size]
            try:
                out[first : first + size] = self.read(part[0], part[-1] + 1, self.channels)[:: rows.step]
            except EcgError as error:
                raise EcgError(f"{self.name}: {error}") from error
            except OSError as error:
                raise EcgError(f"{self.name}: It can no longer be read ({error}). Check that it is there.") from error
        if self.negated:
            out[:, np.isin(self.channels, self.negated)] *= -1
        if self.gain != 1:
            out *= self.gain
        return out


def check_rate(sampling_rate: object) -> float:
    """Return the rate in Hz as a float, or say what is wrong with it."""
    if sampling_rate is None:
        raise EcgError(
            "The sampling rate is missing and is never assumed. Pass sampling_rate= (--sampling-rate) in Hz."
        )
    if getattr(sampling_rate, "ndim", None) == 0 and hasattr(sampling_rate, "item"):
        sampling_rate = sampling_rate.item()
    if not isinstance(sampling_rate, numbers.Real) or not MIN_RATE <= float(sampling_rate) <= MAX_RATE:
        raise EcgError(
            f"The sampling rate must be a number from {MIN_RATE:g} to {MAX_RATE:g} Hz, not {sampling_rate!r}. "
            "Pass sampling_rate= (--sampling-rate) in samples a second."
        )
    return float(sampling_rate)


def numeric_array(signal: ArrayLike) -> np.ndarray:
    """An array, tensor or list as an array of numbers, of any shape."""
    if hasattr(signal, "detach"):
        signal = signal.detach().cpu().double().numpy()
    if np.ma.isMaskedArray(signal):
        signal = np.ma.filled(signal.astype(float), np.nan)
    try:
        array = np.asarray(signal)
        if array.dtype == object and array.ndim == 1 and array.size and isinstance(array[0], np.ndarray):
            array = np.stack(list(array))  # a nested list, as pandas holds it
        if array.dtype == object and array.ndim and all(v is None or isinstance(v, numbers.Real) for v in array.flat):
            array = array.astype(float)
    except ValueError as error:
        raise EcgError("The signal's rows differ in length. Give a shape of (samples,) or (samples, leads).") from error
    if array.dtype.kind not in "iuf":
        raise EcgError(f"The signal must be numeric, but holds {array.dtype} values. Use NaN for a missing sample.")
    if array.size == 0:
        raise EcgError("The signal is empty. Give at least one sample.")
    return array


def check_signal(signal: ArrayLike) -> np.ndarray:
    """Return the signal as `(samples, leads)`, without copying an array, or say what is wrong with it."""
    array = numeric_array(signal)
    if array.ndim not in (1, 2):
        raise EcgError(f"The signal has shape {array.shape}. Give (samples,) or (samples, leads); a batch is a list.")
    if array.ndim == 2 and array.shape[1] > min(MAX_LEADS, array.shape[0]):
        raise EcgError(
            f"The signal has shape {array.shape}, which would be {array.shape[1]} leads. "
            "Give (samples, leads): transpose it, or pass a batch as a list."
        )
    return array[:, None] if array.ndim == 1 else array


def default_leads(count: int) -> list[str]:
    """Names for columns that have none: the standard order for twelve, else their numbers."""
    return list(STANDARD_LEADS) if count == len(STANDARD_LEADS) else [str(i) for i in range(count)]


@dataclass(eq=False)
class Recording:
    """A signal with its rate and lead names.

    Attributes:
        signal: `(samples, leads)`, in mV where the source gives a unit. NaN marks a gap. It is an array,
            except that `open_recording` may leave it in its file as a `LazySignal`.
        sampling_rate: In Hz.
        leads: One name a column.
        unit: `"mV"`, or None where the source says or shows that the values are no voltage, as with ADC counts.
        start_time: The time of day of the first sample, if the source gives it.
        unit_stated: Whether `unit` is more than an assumption: the file or `unit=` named a voltage, or `unit="none"`
            said to go on without size.
        age: The person's, in years, if the source gives it.
        named: Whether `leads` are more than an assumption, as the standard order is for twelve columns without names.
    """

    signal: Any
    sampling_rate: float
    leads: list[str]
    unit: str | None = "mV"
    start_time: datetime.time | None = None
    unit_stated: bool = False
    age: float | None = None
    named: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.signal, LazySignal):
            self.signal = check_signal(self.signal)
        self.sampling_rate = check_rate(self.sampling_rate)
        self.leads = [str(name) for name in self.leads]
        if len(self.leads) != self.signal.shape[1]:
            raise EcgError(f"{len(self.leads)} lead names for {self.signal.shape[1]} columns. Give one name a column.")
        if self.unit not in ("mV", None):
            raise EcgError(f"The unit must be 'mV' or None, not {self.unit!r}. Convert a voltage to mV.")
        if not isinstance(self.start_time, datetime.time | None):
            raise EcgError(f"start_time must be a datetime.time or None, not {self.start_time!r}.")
        self.age = check_age(self.age)

    @property
    def duration(self) -> float:
        """In seconds."""
        return len(self.signal) / self.sampling_rate

    def select(self, lead: str | int | None = None) -> "Recording":
        """One lead, by name or number. The default is lead II, else the first, passing over dead leads."""
        if lead is not None:
            column = find_lead(self.leads, lead)
        else:
            order = preferred_order(self.leads)
            column = next((i for i in order if len(order) == 1 or self._varies(i)), order[0])
        return replace(self, signal=self.signal[:, column : column + 1], leads=[self.leads[column]])

    def _varies(self, column: int) -> bool:
        length = len(self.signal)
        if isinstance(self.signal, LazySignal):
            starts = range(0, length, max(1, length // 100))
            values = np.concatenate([self.signal[start : start + 500, column] for start in starts])
        else:
            values = self.signal[:: max(1, length // 10_000), column]
        values = values[np.isfinite(values)]
        return bool(len(values) and values.min() < values.max())


# What `as_recording` takes. A DataFrame and a tensor count as array-like.
RecordingLike = Recording | PathLike | Mapping[str, Any] | ArrayLike


def with_standard_leads(recording: Recording, asked: Sequence[str | int] | None = None) -> Recording:
    """With `C1` named V1, and a lead that is stored upside down, such as `-aVR`, turned over unless `asked` for so."""
    if (names := standard_names(recording.leads, asked)) != recording.leads:
        recording = replace(recording, leads=names)
    as_stored = asked is not None and any(canonical_lead(str(lead)).startswith("-") for lead in asked)
    if as_stored or not (turned := inverted_leads(recording.leads)):
        return recording
    signal = recording.signal
    if isinstance(signal, LazySignal):
        signal = replace(signal, negated=[signal.channels[column] for column in turned])
    else:
        signal = signal * np.array([-1 if column in turned else 1 for column in range(signal.shape[1])], np.float32)
    return replace(recording, signal=signal, leads=[turned.get(i, name) for i, name in enumerate(recording.leads)])


def check_peaks(peaks: ArrayLike, length: float) -> np.ndarray:
    """Return known peak positions as integers, or say what is wrong with them."""
    array = np.asarray(peaks)
    if array.ndim != 1 or (array.size and (array.dtype.kind not in "iuf" or (array != np.floor(array)).any())):
        raise EcgError("peaks must be a flat list of whole sample indices. Multiply times in seconds by the rate.")
    if array.size and not (array.min() >= 0 and array.max() < length):
        raise EcgError(f"peaks run from {array.min()} to {array.max()}, outside the signal. Give indices into it.")
    if (np.diff(array.astype(np.int64)) <= 0).any():
        raise EcgError("peaks must be strictly increasing. Sort them and drop duplicates.")
    return array.astype(np.int64)


@dataclass(eq=False)
class BeatTimes:
    """What a chest strap, a watch or an annotation file keeps. It lasts at most `MAX_DAYS`.

    Attributes:
        peaks: `(beats,)`, in samples from the start.
        sampling_rate: In Hz.
        length: Of the recording, in samples. Left at 0, it ends just after the last beat.
        start_time: The time of day of sample 0, if it is known.
    """

    peaks: np.ndarray
    sampling_rate: float
    length: int = 0
    start_time: datetime.time | None = None

    def __post_init__(self) -> None:
        self.peaks = check_peaks(self.peaks, self.length or _MOST_SAMPLES)
        self.sampling_rate = check_rate(self.sampling_rate)
        self.length = self.length or int(self.peaks.max(initial=0)) + 1
        if not self.duration <= MAX_DAYS * 86_400:
            raise EcgError(
                f"The beats span {self.duration / 86_400:,.0f} days; the limit is {MAX_DAYS}. Give them as samples "
                "from the recording's start, with the rate at which those are counted, or split them."
            )

    @property
    def duration(self) -> float:
        """In seconds."""
        return self.length / self.sampling_rate


Source = Recording | BeatTimes


def with_age(source: Source, age: float | None) -> Source:
    """With the age that a caller gave, if any, in place of the source's own."""
    return source if check_age(age) is None or isinstance(source, BeatTimes) else replace(source, age=age)


def signal_only(source: Source) -> Recording:
    """Refuse beat times where a signal is needed."""
    if isinstance(source, BeatTimes):
        raise EcgError(
            f"It holds the times of {len(source.peaks):,} beats, and the signal that is needed here is missing. "
            "Give the ECG itself; `ecg-lm analyze`, `finetune` and `wave-v2` also take beat times alone."
        )
    return source


def check_one_lead(source: Source, choice: LeadChoice, reader: str) -> None:
    """Refuse a choice of several leads for a `reader` of one. `source` was opened with that choice."""
    if choice is not None and isinstance(source, Recording) and len(source.leads) > 1:
        raise EcgError(f"{reader} reads one lead, but {', '.join(source.leads)} were chosen. Name one of them.")


def _is_absent(value: object) -> bool:
    """As a table leaves a cell: None, NaN or an empty list."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return value is None or (len(value) == 0 if isinstance(value, Sized) else value != value)


def beat_times_of(value: object, sampling_rate: float | None = None) -> BeatTimes | None:
    """`value` as beat times, if it is such or is a mapping with `peaks` and no signal; otherwise None."""
    if isinstance(value, BeatTimes):
        return value
    if not isinstance(value, Mapping) or value.get("peaks") is None or not _is_absent(value.get("array")):
        return None
    if any(canonical_lead(str(key)) in STANDARD_LEADS for key in value):
        return None
    stated = value.get("sampling_rate")
    times = BeatTimes(value["peaks"], check_rate(sampling_rate if stated is None else stated))
    length = value.get("length")
    if length is not None and np.ndim(length) == 0 and length > times.length:
        return replace(times, length=int(min(length, _MOST_SAMPLES)))
    return times
