"""What a baseline reads: median beats and plain measurements, which owe nothing to a vocabulary or a model."""

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import periodogram

from ..io.recording import BeatTimes, Recording, Source
from ..pipelines.inputs import length_of
from ..signal.conditioning import condition_leads
from ..signal.median_beat import nan_median
from ..signal.spans import around
from ..tokenization.vocabulary import LEADS, lead_token

_BEAT_RATE, _LOWPASS_HZ, _BASELINE_SECONDS = 100.0, 40.0, 2.0
_BEFORE, _AFTER = 30, 50  # samples around the R peak
_TIMES = np.arange(-_BEFORE, _AFTER) / _BEAT_RATE
BEAT_VALUES = len(LEADS) * len(_TIMES)  # the first of a recording's measures
_LONGEST_SECONDS = 30  # of the stretch, in a recording's middle, that its median beat is of
# Seconds from the R peak.
_LEVEL = (-0.1, -0.06)
_WAVES = {"P": (-0.3, -0.1), "QRS": (-0.06, 0.08), "ST": (0.08, 0.14), "T": (0.14, 0.5)}
_MOVING = 0.15  # the share of the top speed above which the leads are within the QRS complex

_NEAR_BEATS = 15
_SERIES_RATE, _SHORTEST_SPECTRUM = 2.0, 120.0  # Hz and seconds, of the intervals that a spectrum is made of
_BAND_EDGES = np.geomspace(0.008, 0.5, 11)  # Hz
_NEAR_WINDOWS = (1, 3, 7)


def _during(span: tuple[float, float]) -> np.ndarray:
    return (span[0] <= _TIMES) & (span[1] > _TIMES)


def _median_beats(recording: Recording, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(LEADS, times)`, above the level before the complex; and each lead's SD. NaN for a lead that is not there.

    `signal.median_beat` chooses and aligns its beats at 500 Hz, which would take longer than the model does.
    """
    rate = recording.sampling_rate
    start = max(0, round((len(recording.signal) - _LONGEST_SECONDS * rate) / 2))
    stretch = np.asarray(recording.signal[start : start + round(_LONGEST_SECONDS * rate)])
    slots, columns = np.unique([lead_token(name) for name in recording.leads], return_index=True)
    signal, gaps = condition_leads(stretch[:, columns], rate, _BEAT_RATE, _LOWPASS_HZ, _BASELINE_SECONDS)
    beats, spread = np.full((len(LEADS), len(_TIMES)), np.nan), np.full(len(LEADS), np.nan)
    spread[slots] = signal.std(axis=1)
    at = np.rint((peaks - start) * _BEAT_RATE / rate).astype(int)
    if len(at := at[(at >= 0) & (at < signal.shape[1])]):
        beats[slots] = nan_median(around(np.where(gaps, np.nan, signal), at, _BEFORE, _AFTER - 1).swapaxes(0, 1))
    return beats - beats[:, _during(_LEVEL)].mean(axis=1, keepdims=True), spread


def _wave_measures(beats: np.ndarray) -> np.ndarray:
    """Each wave's highest, lowest and mean level in each lead and over the leads; and the waves' timing."""
    waves = [beats[:, _during(span)] for span in _WAVES.values()]
    heights = np.concatenate([[wave.max(axis=1), wave.min(axis=1), wave.mean(axis=1)] for wave in waves])
    over_leads = [np.fmax.reduce(heights, axis=1), np.fmin.reduce(heights, axis=1)]
    known = np.nan_to_num(beats)
    size, speed = np.linalg.norm(known, axis=0), np.linalg.norm(np.gradient(known, axis=1), axis=0)
    width = (speed > _MOVING * speed.max())[np.abs(_TIMES) < _WAVES["ST"][1]].sum() / _BEAT_RATE
    p_peak, t_peak = (_TIMES[_during(_WAVES[name])][size[_during(_WAVES[name])].argmax()] for name in "PT")
    timing = [width, p_peak, t_peak] if size.any() else [np.nan] * 3
    return np.concatenate([heights.ravel(), *over_leads, timing])


def recording_measures(recording: Source, peaks: np.ndarray) -> np.ndarray:
    """Each lead's median beat, and then: its waves, each lead's size, rate, regularity and the longest wait."""
    waits = np.log(np.maximum(np.diff([0, *peaks, length_of(recording)]), 1) / recording.sampling_rate)
    rr = waits[1:-1] if len(peaks) > 2 else np.full(2, np.nan)
    timing = [np.median(rr), rr.std(), np.median(np.abs(np.diff(rr))), rr.min(), waits.max()]
    beats, spread = np.full((len(LEADS), len(_TIMES)), np.nan), np.full(len(LEADS), np.nan)
    if not isinstance(recording, BeatTimes):
        beats, spread = _median_beats(recording, peaks)
    amplitudes = np.concatenate([beats.ravel(), _wave_measures(beats), spread])
    return np.concatenate([np.arcsinh(amplitudes), timing], dtype=np.float32)  # so that artefacts do not rule a fit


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
