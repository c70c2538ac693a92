"""Finding a recording's beats and measuring them, as a wave vocabulary's settings direct."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import EcgError
from ..io.recording import Recording
from ..signal.conditioning import RATE, blocks, condition, to_samples
from ..signal.denoise import wavelet_denoise
from ..signal.detector.scan import scan
from ..signal.first_detector.locating import locate_peaks
from ..signal.first_detector.unreadable import unreadable_stretches
from ..signal.timing import rr_intervals, timing_measures
from ..signal.waves import centre_beats, cut_beats, search_windows, wave_measures
from .fields import TIMING_FIELDS
from .vocabulary import Vocabulary

_CHUNK, _MARGIN = 8192, 192  # beats; multiples of every running window's step, so chunks leave no trace

Delineator = Callable[[Recording], np.ndarray]


def check_peaks(peaks: Any, length: float) -> np.ndarray:
    """Return known peak positions as integers, or say what is wrong with them."""
    array = np.asarray(peaks)
    if array.ndim != 1 or (array.size and (array.dtype.kind not in "iuf" or (array != np.floor(array)).any())):
        raise EcgError("peaks must be a flat list of whole sample indices. Multiply times in seconds by the rate.")
    if array.size and not (array.min() >= 0 and array.max() < length):
        raise EcgError(f"peaks run from {array.min()} to {array.max()}, outside the signal. Give indices into it.")
    if (np.diff(array.astype(np.int64)) <= 0).any():
        raise EcgError("peaks must be strictly increasing. Sort them and drop duplicates.")
    return array.astype(np.int64)


@dataclass
class Beats:
    """`peaks` are the caller's samples; `centres`, `windows` and `unreadable` are at the working rate."""

    peaks: np.ndarray
    centres: np.ndarray
    unreadable: np.ndarray
    signal: np.ndarray

    def __post_init__(self) -> None:
        self.rr = rr_intervals(self.centres, self.unreadable) / RATE
        self.windows = search_windows(self.centres, self.rr)

    def use_boundaries(self, waves: np.ndarray) -> None:
        """Replace search windows by delineated `(kind, start, peak, end)`; a wave that was not found keeps its own."""
        for kind in range(3):
            found = waves[(waves[:, 0] == kind) & (waves[:, 3] > waves[:, 1])]
            index = np.searchsorted(found[:, 2], self.windows[:, kind, 1]) - 1
            inside = index >= 0
            inside[inside] = found[index[inside], 2] >= self.windows[inside, kind, 0]
            self.windows[inside, kind] = found[index[inside]][:, [1, 3]]

    def measures(self, settings: dict[str, Any]) -> Iterator[dict[str, np.ndarray]]:
        """Each field's values for successive chunks of beats, with shapes compressed for clustering."""
        for low, start, stop, high in blocks(len(self.centres), _CHUNK, _MARGIN):
            rr = self.rr[low:high]
            values = timing_measures(rr)
            if not set(settings["fields"]) <= set(TIMING_FIELDS):
                waves = cut_beats(self.signal, self.centres[low:high], self.windows[low:high], settings["points"])
                values |= wave_measures(waves, rr, settings["upright"])
            for field, limit in settings["limits"].items():
                values[field] = np.tanh(values[field] / np.float32(limit))
            yield {field: value[start - low : stop - low] for field, value in values.items()}


def beats_from_times(peaks: Any, sampling_rate: float) -> Beats:
    """Beats with no waveform."""
    peaks = check_peaks(peaks, np.inf)
    return Beats(peaks, peaks * (RATE / sampling_rate), np.empty((0, 2)), np.empty(0, np.float32))


def find_beats(lead: Recording, peaks: Any, vocabulary: Vocabulary, delineate: Delineator | None = None) -> Beats:
    """Filter a one-lead recording and find its beats, unless `peaks` gives them."""
    settings, rate, length = vocabulary.settings, lead.sampling_rate, len(lead.signal)
    conditioned = condition(lead.signal[:, 0], rate, RATE)
    if peaks is None:
        if network := vocabulary.under("network"):
            positions = np.concatenate([block.peaks for block in scan(lead.signal, rate, network)])
        else:
            positions = locate_peaks(conditioned, settings["peak_method"], vocabulary.under("detector"))
        peaks = np.unique(to_samples(positions, RATE, rate, length))
    peaks = check_peaks(peaks, length)
    # From the rounded peaks, so that passing the detected peaks back in gives the same ids.
    positions = np.minimum(peaks * (RATE / rate), len(conditioned.signal) - 1)
    unreadable = unreadable_stretches(conditioned, positions)
    signal = wavelet_denoise(conditioned.signal) if settings["denoise"] else conditioned.signal
    beats = Beats(peaks, np.maximum.accumulate(centre_beats(signal, positions)), unreadable, signal)
    if delineate:
        beats.use_boundaries(delineate(lead) * [1, *[RATE / rate] * 3])
    return beats
