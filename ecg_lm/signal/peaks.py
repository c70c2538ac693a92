"""R-peak detection, by the learned detector or by the ELP paper's."""

import numbers
import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EcgError, check_choice
from ..io.recording import check_rate, check_signal
from .conditioning import WORKING_RATE, Conditioned, blocks, condition, moving_mean, runs, to_samples
from .jit import compiled
from .network import shipped_network
from .scan import scan

PEAK_METHODS = ("learned", "consensus")
HUMAN_BPM, FASTEST_BPM = 300, 900
_SLOWEST_BPM = 20
_FEWEST_SAMPLES = 12  # from one beat to the next, at `max_bpm`


def slowed_rate(sampling_rate: float, max_bpm: float | None) -> float:
    """The sampling rate at which a heart of up to `max_bpm` beats no faster than a human one."""
    if max_bpm is None:
        return sampling_rate
    if not isinstance(max_bpm, numbers.Real) or not _SLOWEST_BPM <= max_bpm <= FASTEST_BPM:
        raise EcgError(f"max_bpm must be from {_SLOWEST_BPM} to {FASTEST_BPM} beats a minute, not {max_bpm!r}.")
    if sampling_rate < (needed := _FEWEST_SAMPLES * max_bpm / 60):
        raise EcgError(
            f"A rate of {sampling_rate:g} Hz cannot carry a max_bpm of {max_bpm:g}, which needs {needed:g} Hz. "
            "Lower max_bpm (--max-bpm), or check the sampling rate."
        )
    return sampling_rate / max(1.0, max_bpm / HUMAN_BPM)


def check_peak_method(method: str) -> None:
    if method in ("legacy", "first"):
        raise EcgError(
            f"The {method!r} detector runs only inside the vocabularies that were saved with it. Leave the method "
            "out: the default also finds fast and wide beats."
        )
    check_choice("peak method", method, PEAK_METHODS)


def detect_r_peaks(
    signal: ArrayLike, sampling_rate: float | None = None, method: str = "learned", *, max_bpm: float | None = None
) -> np.ndarray:
    """Find the beats of a recording, at any gain, offset or polarity, and at 20 to 300 a minute.

    Args:
        signal: `(samples,)` or `(samples, leads)`. Each lead counts where it is good. NaN and flat stretches are gaps.
        sampling_rate: In Hz; required.
        method: `"learned"`. For one lead there is also `"consensus"`, the agreement of Pan-Tompkins, gqrs and
            Shannon energy.
        max_bpm: For small animals, the fastest rate to expect, up to 900 a minute. Every time constant shrinks in
            proportion as it exceeds 300.

    Returns:
        Sorted sample indices of each complex's main deflection, in the lead that shows the beats best.

    >>> from sleepecg import get_toy_ecg
    >>> ecg, fs = get_toy_ecg()
    >>> len(detect_r_peaks(ecg[: 5 * fs], fs))
    9
    """
    array = check_signal(signal)
    rate = slowed_rate(check_rate(sampling_rate), max_bpm)
    check_peak_method(method)
    if method == "learned":
        peaks = np.concatenate([block.peaks for block in scan(array, rate, shipped_network())])
    elif array.shape[1] == 1:
        lead = condition(array[:, 0], rate, WORKING_RATE)
        peaks = complex_tips(lead, consensus_complexes(lead))
    else:
        raise EcgError(f"The {method} method reads one lead, but the shape is {array.shape}. Pass one: signal[:, 0].")
    samples = np.sort(to_samples(peaks, WORKING_RATE, rate, len(array)))
    return samples[np.diff(samples, prepend=-1) > 0]


# The ELP paper's detector: beats on which two of Pan-Tompkins, gqrs and Shannon energy agree.
# Saved vocabularies depend on what it finds.

_AGREEMENT = int(0.12 * WORKING_RATE)
_MIN_SAMPLES = int(2 * WORKING_RATE)  # the classical detectors spend this long learning their thresholds
_TIP_REACH, _LEVEL_REACH = 7, 13  # samples on each side of a complex's centre
_CLEAR_LEAN = 0.4
_VOTERS = 16  # beats on each side
_TOP, _BOTTOM = range(2)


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
        warnings.simplefilter("ignore", RuntimeWarning)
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


@compiled
def _apexes(y: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The tip of each complex, to a fraction of a sample.

    Where R and S are about as large, the nearby beats decide between them, so that intervals do not jitter.
    """
    n = len(centres)
    tips, heights = np.empty((n, 2), np.int64), np.empty((n, 2))
    for b, centre in enumerate(centres):
        low = max(0, centre - _TIP_REACH)
        window = y[low : centre + _TIP_REACH + 1]
        level = (y[max(0, centre - _LEVEL_REACH)] + y[min(len(y) - 1, centre + _LEVEL_REACH)]) / 2
        tips[b, _TOP] = low + window.argmax()
        tips[b, _BOTTOM] = low + window.argmin()
        heights[b, _TOP] = max(y[tips[b, _TOP]] - level, 0)
        heights[b, _BOTTOM] = max(level - y[tips[b, _BOTTOM]], 0)
    lean = (heights[:, _TOP] - heights[:, _BOTTOM]) / (heights[:, _TOP] + heights[:, _BOTTOM] + 1e-30)
    out = np.empty(n)
    for b in range(n):
        vote = lean[b] if abs(lean[b]) > _CLEAR_LEAN else lean[max(0, b - _VOTERS) : b + _VOTERS + 1].sum()
        i = tips[b, _TOP if vote >= 0 else _BOTTOM]
        out[b] = i
        curvature = y[i - 1] - 2 * y[i] + y[i + 1] if 0 < i < len(y) - 1 else 0.0
        if curvature != 0:
            out[b] += min(max((y[i - 1] - y[i + 1]) / (2 * curvature), -0.5), 0.5)
    return out


def complex_tips(lead: Conditioned, centres: np.ndarray) -> np.ndarray:
    """From the centres of complexes to R peaks, as fractional positions at the working rate. None lies in a gap."""
    peaks = _apexes(lead.signal, centres)
    return peaks[~(lead.gap[np.floor(peaks).astype(int)] | lead.gap[np.ceil(peaks).astype(int)])]
