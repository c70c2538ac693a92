"""A recording of which only the times of the beats are known."""

import datetime
from collections.abc import Mapping, Sized
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EcgError
from .leads import STANDARD_LEADS, canonical_lead
from .recording import Recording, check_rate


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
    """What a chest strap, a watch or an annotation file keeps.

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
        self.peaks = check_peaks(self.peaks, self.length or np.inf)
        self.sampling_rate = check_rate(self.sampling_rate)
        self.length = self.length or int(self.peaks.max(initial=0)) + 1

    @property
    def duration(self) -> float:
        """In seconds."""
        return self.length / self.sampling_rate


Source = Recording | BeatTimes


def signal_only(source: Source) -> Recording:
    """Refuse beat times where a signal is needed."""
    if isinstance(source, BeatTimes):
        raise EcgError(
            f"It holds the times of {len(source.peaks):,} beats, and the signal that is needed here is missing. "
            "Give the ECG itself; `ecg-lm analyze`, `finetune` and `wave-v2` also take beat times alone."
        )
    return source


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
        times.length = int(length)
    return times
