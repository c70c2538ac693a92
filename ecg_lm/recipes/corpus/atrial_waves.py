"""The atria's own waves, taken from recordings of flutter and AF, so that they can lie under other people's beats."""

import numpy as np

from ...signal.conditioning import WORKING_RATE, moving_mean
from .records import AnnotatedRecord

# In samples from a peak.
_QRS_ON, _QRS_OFF, _T_END = (round(seconds * WORKING_RATE) for seconds in (-0.08, 0.1, 0.38))
_HARMONICS = np.arange(1, 5)
_FLUTTER_HZ = np.arange(3.2, 5.9, 0.015)  # 190 to 350 a minute
_SLOPE = 3  # samples: the change over this long favours atrial waves over drift
_FEWEST_SAMPLES = 1.5 * WORKING_RATE
_PERIODIC = 0.4  # the share of the power between beats that one period must explain
_DRIFT_REACH = round(0.15 * WORKING_RATE)


def _between(record: AnnotatedRecord, after: int) -> np.ndarray:
    """The samples from so long `after` each peak to the next complex."""
    outside = np.ones(record.length, bool)
    outside[: record.peaks[0]] = False
    outside[np.clip(record.peaks[:, None] + np.arange(_QRS_ON, after), 0, record.length - 1)] = False
    return np.flatnonzero(outside)


def flutter_harmonics(record: AnnotatedRecord) -> np.ndarray | None:
    """`(leads, harmonics)`, complex and in mV: one flutter wave. None unless waves repeat between the beats."""
    at = _between(record, _T_END)
    if len(at) < _FEWEST_SAMPLES:
        return None
    slopes = (record.signal[:, at] - record.signal[:, at - _SLOPE]).T
    slopes = slopes - slopes.mean(axis=0)
    turns = 2j * np.pi * _FLUTTER_HZ[:, None, None] * _HARMONICS / WORKING_RATE
    waves = np.exp(turns * at[:, None]) * (1 - np.exp(-turns * _SLOPE))
    bases = np.concatenate([waves.real, -waves.imag], axis=2)  # (rates, samples, 2 * harmonics)
    fits = np.linalg.solve(bases.swapaxes(1, 2) @ bases + np.eye(bases.shape[2]), bases.swapaxes(1, 2) @ slopes)
    left = (((bases @ fits - slopes) ** 2).sum(axis=1) / (slopes**2 + 1e-12).sum(axis=0)).mean(axis=1)
    if left.min() > 1 - _PERIODIC:
        return None
    real, imaginary = np.split(fits[left.argmin()], 2)
    return (real + 1j * imaginary).T


def periodic_waves(harmonics: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """`(leads, samples)`, from each sample's `phase` in cycles."""
    return (harmonics @ np.exp(2j * np.pi * _HARMONICS[:, None] * phase)).real


def fibrillatory_waves(record: AnnotatedRecord) -> np.ndarray:
    """`(leads, samples)`: AF less its median T wave, with the complexes cut out and the rest joined without steps."""
    slopes = np.pad(np.diff(record.signal, prepend=record.signal[:, :1]), ((0, 0), (0, _T_END)))
    t_waves = record.peaks[:, None] + np.arange(_QRS_OFF, _T_END)
    slopes[:, t_waves] -= np.median(slopes[:, t_waves], axis=1, keepdims=True)
    joined = np.cumsum(slopes[:, _between(record, _QRS_OFF)], axis=1, dtype=np.float32)
    return np.stack([x - moving_mean(x, _DRIFT_REACH) for x in joined])
