"""Plain measurements, on which a linear model shows what can be had without tokens or a network."""

import numpy as np
import pandas as pd

from ..io.recording import Recording

NAME = "linear model on heart rate, regularity and size"
INTERVALS_NAME = "linear model on the intervals between beats"
_NEAR_BEATS = 15


def recording_measures(recording: Recording, peaks: np.ndarray) -> np.ndarray:
    """Rate, regularity, the longest wait for a beat, and how far the usual lead and all leads rise and fall."""
    waits = np.log(np.maximum(np.diff([0, *peaks, len(recording.signal)]), 1) / recording.sampling_rate)
    rr = waits[1:-1] if len(peaks) > 2 else np.full(2, np.nan)
    timing = [np.median(rr), rr.std(), np.median(np.abs(np.diff(rr))), rr.min(), waits.max()]
    sizes = []
    for source in (recording.select(), recording):
        sample = np.nan_to_num(source.signal[:: max(1, len(source.signal) // 20_000)])
        low, middle, high = np.quantile(sample, [0.005, 0.5, 0.995], axis=0)
        sizes += [np.mean(high - middle), np.mean(middle - low)]
    return np.array([*timing, *np.log(np.add(sizes, 0.01))])


def interval_measures(peaks: np.ndarray, samples: np.ndarray, sampling_rate: float) -> np.ndarray:
    """`(samples, 5)`: the intervals around the beat at or after each sample, and the rate and regularity nearby."""
    rr = pd.Series(np.log(np.diff(peaks, prepend=np.nan, append=np.nan) / sampling_rate))
    usual = rr.rolling(_NEAR_BEATS, center=True, min_periods=1).median()
    steps = rr.diff().abs().rolling(_NEAR_BEATS, center=True, min_periods=1)
    table = np.stack([rr - usual, rr.shift(-1) - usual, usual, steps.median(), steps.mean()], axis=1)
    return table[np.searchsorted(peaks, samples)]
