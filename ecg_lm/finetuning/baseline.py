"""Plain measurements, on which a simple model shows what can be had without tokens or a network."""

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import periodogram

from ..io.beat_times import BeatTimes, Source
from ..pipelines.base import length_of

NAME = "linear model on heart rate, regularity and size"
INTERVALS_NAME = "linear model on the intervals between beats"
SPECTRA_NAME = "boosted trees on heart-rate spectra"
_NEAR_BEATS = 15
_SERIES_RATE, _SHORTEST_SPECTRUM = 2.0, 120.0  # Hz and seconds, of the intervals that a spectrum is made of
_BAND_EDGES = np.geomspace(0.008, 0.5, 11)  # Hz
_NEAR_WINDOWS = (1, 3, 7)


def recording_measures(recording: Source, peaks: np.ndarray) -> np.ndarray:
    """Rate, regularity, the longest wait for a beat, and how far the main lead and all leads rise and fall."""
    waits = np.log(np.maximum(np.diff([0, *peaks, length_of(recording)]), 1) / recording.sampling_rate)
    rr = waits[1:-1] if len(peaks) > 2 else np.full(2, np.nan)
    timing = [np.median(rr), rr.std(), np.median(np.abs(np.diff(rr))), rr.min(), waits.max()]
    if isinstance(recording, BeatTimes):
        return np.array([*timing, *[np.nan] * 4])
    sizes = []
    for source in (recording.select(), recording):
        sample = np.nan_to_num(source.signal[:: max(1, len(source.signal) // 20_000)])
        low, middle, high = np.quantile(sample, [0.005, 0.5, 0.995], axis=0)
        sizes += [np.mean(high - middle), np.mean(middle - low)]
    return np.array([*timing, *np.log(np.add(sizes, 0.01))])


def interval_measures(peaks: np.ndarray, samples: np.ndarray, sampling_rate: float) -> np.ndarray:
    """`(samples, 5)`: the intervals around the beat at or after each sample, and the rate and regularity nearby."""
    rr = pd.Series(np.log(np.diff(peaks, prepend=np.nan, append=np.nan) / sampling_rate))
    typical = rr.rolling(_NEAR_BEATS, center=True, min_periods=1).median()
    steps = rr.diff().abs().rolling(_NEAR_BEATS, center=True, min_periods=1)
    table = np.stack([rr - typical, rr.shift(-1) - typical, typical, steps.median(), steps.mean()], axis=1)
    return table[np.searchsorted(peaks, samples)]


def spectral_measures(peaks: np.ndarray, windows: np.ndarray, sampling_rate: float) -> np.ndarray:
    """`(windows, measures)`: the intervals' spectrum, mean, spread and steps, in each window and in those around it."""
    times, rr = peaks[1:] / sampling_rate, np.diff(peaks) / sampling_rate
    typical = median_filter(rr, 5, mode="nearest")
    cleaned = np.where(np.abs(rr / typical - 1) > 0.2, typical, rr)
    seconds = windows / sampling_rate
    span = max(np.diff(seconds).max(), _SHORTEST_SPECTRUM)
    around = seconds.mean(axis=1, keepdims=True) + np.arange(-span / 2, span / 2, 1 / _SERIES_RATE)
    frequencies, power = periodogram(np.interp(around, times, cleaned), _SERIES_RATE, "hann")
    bands = power @ (np.digitize(frequencies, _BAND_EDGES)[:, None] == np.arange(1, len(_BAND_EDGES)))
    within = np.linspace(seconds[:, 0], seconds[:, 1], 64, axis=1)
    own = np.interp(within, times, cleaned)
    steps = np.interp(within, times, np.abs(np.diff(rr, prepend=rr[0])))
    timing = [own.mean(axis=1), own.std(axis=1), steps.mean(axis=1), np.median(steps, axis=1)]
    each = np.log(np.column_stack([bands, *timing]) + 1e-6)
    return np.hstack([uniform_filter1d(each, count, axis=0) for count in _NEAR_WINDOWS]).astype(np.float32)
