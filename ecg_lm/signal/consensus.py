"""The ELP paper's detector: beats on which two of Pan-Tompkins, gqrs and Shannon energy agree."""

import warnings

import numpy as np

from .conditioning import WORKING_RATE, Conditioned, blocks, moving_mean, runs

_AGREEMENT = int(0.12 * WORKING_RATE)
_MIN_SAMPLES = int(2 * WORKING_RATE)  # the classical detectors spend this long learning their thresholds


def _shannon(y: np.ndarray) -> np.ndarray:
    from scipy.ndimage import maximum_filter1d
    from scipy.signal import find_peaks

    slope = np.abs(np.gradient(y))
    energy = (slope / (maximum_filter1d(slope, int(3 * WORKING_RATE)) + 1e-9)) ** 2
    envelope = moving_mean(moving_mean(-energy * np.log(energy + 1e-9), 7), 4)
    return find_peaks(
        envelope, height=0.3 * maximum_filter1d(envelope, int(3 * WORKING_RATE)), distance=0.25 * WORKING_RATE
    )[0]


def _votes(y: np.ndarray) -> list[np.ndarray]:
    from sleepecg import detect_heartbeats
    from wfdb.processing import gqrs_detect

    low, high = np.percentile(y, [0.5, 99.5])
    y = y / (np.float32(high if high >= -low else low) or np.float32(1))  # gqrs expects about 1 mV
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # gqrs marks the onset of a complex, about 40 ms before its peak.
        gqrs = np.asarray(gqrs_detect(sig=y.astype(float), fs=WORKING_RATE), int) + int(0.04 * WORKING_RATE)
        return [detect_heartbeats(y.astype(float), WORKING_RATE), gqrs, _shannon(y)]


def _agreed(votes: list[np.ndarray]) -> np.ndarray:
    times = np.concatenate(votes)
    order = np.argsort(times, kind="stable")
    times = times[order]
    voters = np.repeat(np.arange(len(votes)), [len(v) for v in votes])[order]
    groups = np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) > _AGREEMENT) + 1)
    return np.array([np.median(times[group]) for group in groups if len(set(voters[group])) >= 2], np.int64)


def consensus_complexes(lead: Conditioned) -> np.ndarray:
    """The centre of each QRS complex, as sorted indices at the working rate."""
    found = [np.empty(0, np.int64)]
    for first, last in runs(~lead.gap):
        for low, start, stop, high in blocks(last - first, int(600 * WORKING_RATE), int(10 * WORKING_RATE)):
            piece = lead.signal[first + low : first + high]
            if len(piece) >= _MIN_SAMPLES and np.ptp(piece) > 0:
                beats = _agreed(_votes(piece)) + low
                found.append(beats[(beats >= start) & (beats < stop)] + first)
    beats = np.concatenate(found)
    return beats[np.diff(beats, prepend=-WORKING_RATE) > 0.19 * WORKING_RATE]
