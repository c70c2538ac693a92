"""Whether every P wave of a slow rhythm is conducted. AV block needs one that is not."""

import numpy as np

from .conditioning import WORKING_RATE, condition, moving_mean

# In samples at the working rate.
_P_FROM, _P_TO = round(0.34 * WORKING_RATE), round(0.07 * WORKING_RATE)  # before the peak
_P_WIDTH, _QRS_REACH, _T_SCALE = round(0.13 * WORKING_RATE), round(0.06 * WORKING_RATE), round(0.07 * WORKING_RATE)
_SLACK = round(0.1 * WORKING_RATE)  # by which a blocked P wave may miss its even place
_SMOOTHING, _T_END = round(0.016 * WORKING_RATE), round(0.5 * WORKING_RATE)
_DROPPED = 1.3  # an interval over its neighbour, from which a beat may have been dropped
_FEWEST_BEATS = 3
_SLOW = 0.8 * WORKING_RATE  # in a shorter interval, a blocked P wave may hide in the complex or the T wave
_SAME_P = 0.6  # the correlation of what precedes successive beats, if each is conducted
_LEFT_OVER = 0.7  # of the P wave's height
_LIKE_P, _OF_ITS_SIZE = 0.7, 0.5  # the correlation and the gain of a wave that may be another P wave


def _small_waves(x: np.ndarray, sampling_rate: float, peaks: np.ndarray) -> np.ndarray:
    """One lead at the working rate, without its complexes and with its T waves weakened."""
    y = condition(x, sampling_rate, WORKING_RATE).signal
    steps = np.arange(len(y))
    outside = np.ones(len(y), bool)
    outside[np.clip(peaks[:, None] + np.arange(-_QRS_REACH, 2 * _QRS_REACH), 0, len(y) - 1)] = False
    y = moving_mean(np.interp(steps, steps[outside], y[outside]).astype(np.float32), _SMOOTHING)
    return y - moving_mean(y, _T_SCALE)


def _cut(leads: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """`(*starts.shape, leads * width)`, each lead about its own mean."""
    pieces = leads[:, np.clip(starts[..., None] + np.arange(width), 0, leads.shape[1] - 1)]
    return np.concatenate(list(pieces - pieces.mean(axis=-1, keepdims=True)), axis=-1)


def _correlation(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(axis=-1) / (np.linalg.norm(a, axis=-1) * np.linalg.norm(b, axis=-1) + 1e-30)


def conducts_every_p(signal: np.ndarray, sampling_rate: float, peaks: np.ndarray) -> bool:
    """Whether `(samples, leads)` shows no dropped beat, the same P wave before each beat, and no other between them.

    It is False when that cannot be told, so that a block is only ever ruled out on evidence.
    """
    peaks = np.rint(peaks * WORKING_RATE / sampling_rate).astype(np.int64)
    rr = np.diff(peaks)
    if len(rr) < _FEWEST_BEATS or np.median(rr) < _SLOW or np.abs(np.diff(np.log(rr))).max() > np.log(_DROPPED):
        return False
    leads = np.stack([_small_waves(x, sampling_rate, peaks) for x in signal.T])
    before = _cut(leads, peaks[1:] - _P_FROM, _P_FROM - _P_TO)
    if not np.median(_correlation(before[1:], before[:-1])) > _SAME_P:
        return False
    offsets = np.arange(-_P_FROM, -_P_TO - _P_WIDTH + 1)
    shapes = np.median(_cut(leads, peaks[1:, None] + offsets, _P_WIDTH), axis=0)
    best = int(np.linalg.norm(shapes, axis=1).argmax())
    p_wave, starts = shapes[best], peaks[1:] + offsets[best]
    # In complete block the P waves wander through diastole, and so are left when the median beat is taken away.
    width = max(_P_FROM, rr.min() - _T_END) - _P_TO
    diastoles = _cut(leads, peaks[1:] - _P_TO - width, width)
    if np.median(np.abs(diastoles - np.median(diastoles, axis=0)).max(axis=1)) > _LEFT_OVER * np.abs(p_wave).max():
        return False
    for ratio in (2, 3):
        places = (starts - rr // ratio)[:, None] + np.arange(-_SLACK, _SLACK + 1)
        waves = _cut(leads, places, _P_WIDTH)
        found = (_correlation(waves, p_wave) > _LIKE_P) & (waves @ p_wave > _OF_ITS_SIZE * (p_wave @ p_wave))
        if found.any(axis=1).mean() >= 0.5:
            return False
    return True
