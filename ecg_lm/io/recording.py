"""A recording in memory, and the checks that every signal passes on its way in."""

import datetime
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EcgError
from ..storage import PathLike
from .lazy import LazySignal
from .leads import STANDARD_LEADS, find_lead, inverted_leads, preferred_order

MAX_LEADS = 64
MIN_RATE, MAX_RATE = 20.0, 50_000.0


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
    """

    signal: Any
    sampling_rate: float
    leads: list[str]
    unit: str | None = "mV"
    start_time: datetime.time | None = None
    unit_stated: bool = False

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


def upright(recording: Recording) -> Recording:
    """With a lead that is stored upside down, such as `-aVR`, turned over and renamed."""
    if not (turned := inverted_leads(recording.leads)):
        return recording
    signal = recording.signal
    if isinstance(signal, LazySignal):
        signal = replace(signal, negated=[signal.channels[column] for column in turned])
    else:
        signal = signal * np.array([-1 if column in turned else 1 for column in range(signal.shape[1])], np.float32)
    return replace(recording, signal=signal, leads=[turned.get(i, name) for i, name in enumerate(recording.leads)])
