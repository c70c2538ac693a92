"""Finding a recording's beats and measuring them, as a wave vocabulary's settings direct."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...io.beat_times import check_peaks
from ...io.recording import Recording
from ...signal.conditioning import WORKING_RATE, blocks, condition, to_samples
from ...signal.denoise import wavelet_denoise
from ...signal.detector.scan import scan
from ...signal.legacy.locating import locate_peaks
from ...signal.legacy.unreadable import unreadable_stretches
from ...signal.segments import END, KIND, PEAK, START, WAVES
from ...signal.timing import rr_intervals
from ..vocabulary import Vocabulary
from .fields import TIMING_FIELDS
from .measuring import centre_beats, cut_beats, search_windows, timing_measures, wave_measures

_CHUNK, _MARGIN = 8192, 192  # beats; multiples of every running window's step, so chunks leave no trace

Delineator = Callable[[Recording], np.ndarray]


@dataclass
class Beats:
    """`peaks` are the caller's samples; `centres`, `windows` and `unreadable` are at the working rate."""

    peaks: np.ndarray
    centres: np.ndarray
    unreadable: np.ndarray
    signal: np.ndarray

    def __post_init__(self) -> None:
        self.rr = rr_intervals(self.centres, self.unreadable) / WORKING_RATE
        self.windows = search_windows(self.centres, self.rr)

    def use_boundaries(self, waves: np.ndarray) -> None:
        """Replace search windows by delineated `(kind, start, peak, end)`; a wave that was not found keeps its own."""
        for kind in range(len(WAVES)):
            found = waves[(waves[:, KIND] == kind) & (waves[:, END] > waves[:, START])]
            opens, closes = self.windows[:, kind, 0], self.windows[:, kind, 1]
            latest = np.searchsorted(found[:, PEAK], closes) - 1
            inside = latest >= 0
            inside[inside] = found[latest[inside], PEAK] >= opens[inside]
            self.windows[inside, kind] = found[latest[inside]][:, [START, END]]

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


def beats_from_times(peaks: ArrayLike, sampling_rate: float) -> Beats:
    """Beats with no waveform."""
    peaks = check_peaks(peaks, np.inf)
    return Beats(peaks, peaks * (WORKING_RATE / sampling_rate), np.empty((0, 2)), np.empty(0, np.float32))


def find_beats(
    lead: Recording, peaks: ArrayLike | None, vocabulary: Vocabulary, delineate: Delineator | None = None
) -> Beats:
    """Filter a one-lead recording and find its beats, unless `peaks` gives them."""
    settings = vocabulary.settings
    rate = lead.sampling_rate
    length = len(lead.signal)
    conditioned = condition(lead.signal[:, 0], rate, WORKING_RATE)
    if peaks is None:
        if network := vocabulary.under("network"):
            positions = np.concatenate([block.peaks for block in scan(lead.signal, rate, network)])
        else:
            positions = locate_peaks(conditioned, settings["peak_method"], vocabulary.under("detector"))
        peaks = np.unique(to_samples(positions, WORKING_RATE, rate, length))
    peaks = check_peaks(peaks, length)
    # From the rounded peaks, so that passing the detected peaks back in gives the same ids.
    positions = np.minimum(peaks * (WORKING_RATE / rate), len(conditioned.signal) - 1)
    unreadable = unreadable_stretches(conditioned, positions)
    signal = wavelet_denoise(conditioned.signal) if settings["denoise"] else conditioned.signal
    beats = Beats(peaks, np.maximum.accumulate(centre_beats(signal, positions)), unreadable, signal)
    if delineate:
        waves = delineate(lead).astype(float)
        waves[:, START:] *= WORKING_RATE / rate
        beats.use_boundaries(waves)
    return beats
