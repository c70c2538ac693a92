"""A baseline for transfer: logistic regression on plain measurements."""

from functools import cache

import numpy as np
from sklearn.impute import SimpleImputer
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline

from ecg_lm import Recording, detect_r_peaks
from ecg_lm.signal.median_beat import MEASURING_RATE, diagnostic_band, median_beat

from .common import logistic_regression
from .transfer_tasks import Cases, Sides

# Seconds from the R peak.
_LEVEL = (-0.1, -0.06)
_WAVES = {"P": (-0.25, -0.1), "QRS": (-0.06, 0.08), "ST": (0.08, 0.12), "T": (0.14, 0.42)}
_PENALTIES = (0.003, 0.03, 0.3, 3.0)


@cache
def _measurements(recording: Recording) -> np.ndarray:
    """Rate and regularity; and for each lead its size, and the highest and lowest point of each wave."""
    peaks = detect_r_peaks(recording.signal, recording.sampling_rate)
    waits = np.diff([0, *peaks, len(recording.signal)]) / recording.sampling_rate
    rr = waits[1:-1] if len(peaks) > 2 else np.full(2, np.nan)
    timing = [len(peaks), waits.max(), rr.min(), rr.std() / rr.mean(), np.median(np.abs(np.diff(rr)))]
    heights = np.full((len(_WAVES), 2, len(recording.leads)), np.nan)
    if beat := median_beat(
        diagnostic_band(recording), np.rint(peaks * MEASURING_RATE / recording.sampling_rate).astype(int)
    ):
        level, *waves = (beat.signal[beat.between(*span)] for span in (_LEVEL, *_WAVES.values()))
        heights[:] = [(np.fmax.reduce(wave), np.fmin.reduce(wave)) for wave in waves]
        heights -= level.mean(axis=0)
    return np.concatenate([timing, np.nan_to_num(recording.signal).std(axis=0), heights.ravel()])


def plain_measurements(data: Cases, sides: Sides, seed: int) -> np.ndarray:
    """The test records' scores. The penalty is chosen on validation, whose patients then join the last fit."""
    x = np.stack([_measurements(recording) for recording in data.recordings])
    y = data.labels

    def scores(penalty: float, fitted_on: np.ndarray, scored_on: np.ndarray) -> np.ndarray:
        model = make_pipeline(SimpleImputer(keep_empty_features=True), logistic_regression(C=penalty))
        return model.fit(x[fitted_on], y[fitted_on]).predict_proba(x[scored_on])[:, 1]

    train, validation, test = sides["train"], sides["validation"], sides["test"]
    best = min(_PENALTIES, key=lambda penalty: log_loss(y[validation], scores(penalty, train, validation)))
    return scores(best, np.append(train, validation), test)
