"""A recording of which only the times of the beats are known."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EcgError
from .recording import check_rate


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


def beat_times_of(value: object, sampling_rate: float | None = None) -> BeatTimes | None:
    """`value` as beat times, if it is such or is a mapping with `peaks` and no signal; otherwise None."""
    if isinstance(value, BeatTimes):
        return value
    if not isinstance(value, Mapping) or value.get("peaks") is None:
        return None
    if value.get("array") is not None and len(value["array"]):
        return None
    return BeatTimes(value["peaks"], check_rate(value.get("sampling_rate", sampling_rate)))
