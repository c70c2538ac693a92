"""Plain measurements, and the simple models on them that a fine-tuned one is compared with."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from scipy.ndimage import median_filter, uniform_filter1d
from scipy.signal import periodogram
from sklearn.ensemble import HistGradientBoostingClassifier

from ..io.recording import BeatTimes, Source
from ..models.losses import REGRESSION, SURVIVAL
from ..pipelines.inputs import length_of
from ..training.batches import class_weights
from .calibrate import HeldOut
from .probe import Problem, as_truth, fit_probe
from .records import LabelledData

_NEAR_BEATS = 15
_SERIES_RATE, _SHORTEST_SPECTRUM = 2.0, 120.0  # Hz and seconds, of the intervals that a spectrum is made of
_BAND_EDGES = np.geomspace(0.008, 0.5, 11)  # Hz
_NEAR_WINDOWS = (1, 3, 7)
_TREES = {"max_iter": 100, "max_depth": 4, "max_features": 0.3, "early_stopping": False}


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


def linear_baseline(
    x: np.ndarray, truth: np.ndarray, held_out: np.ndarray, tested: Sequence[np.ndarray], data: LabelledData
) -> tuple[list[np.ndarray], HeldOut]:
    """The logits of each of `tested` from a linear model of `x`, `(rows, measures)`; and its out-of-fold logits."""
    typical = pd.DataFrame(x).median().fillna(0).to_numpy()
    count, kind = len(data.classes), SURVIVAL if data.task == "survival" else data.problem_type
    mean, spread, weights = 0.0, 1.0, None
    if kind == REGRESSION:
        mean, spread = truth.mean(axis=0), truth.std(axis=0) + 1e-12
    elif kind != SURVIVAL:
        weights = class_weights([{"labels": truth}], count, "sqrt")
    targets = as_truth((truth - mean) / spread if kind == REGRESSION else truth)
    everyone = torch.ones(len(truth), 1, dtype=torch.bool)
    problem = Problem(targets, count, kind, torch.from_numpy(held_out), everyone, torch.arange(len(truth)), weights)
    features = torch.from_numpy(np.where(np.isnan(x), typical, x)).float()
    probe = fit_probe(features, problem)
    logits = [probe.model(-1)(np.where(np.isnan(rows), typical, rows)) * spread + mean for rows in tested]
    out_of_fold = problem.out_of_fold(probe(features))[problem.scored].numpy()
    return logits, HeldOut(out_of_fold, truth[held_out.any(axis=1)], None if weights is None else weights.numpy())


def tree_baseline(
    x: np.ndarray, truth: np.ndarray, tested: Sequence[np.ndarray], classes: int, seed: int
) -> list[np.ndarray]:
    """The probabilities of each of `tested`, from boosted trees on `x`, `(rows, measures)`."""
    trees = HistGradientBoostingClassifier(**_TREES, random_state=seed).fit(x, truth)
    return [trees.predict_proba(rows)[:, : len(trees.classes_)] @ np.eye(classes)[trees.classes_] for rows in tested]
