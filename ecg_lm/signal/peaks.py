"""R-peak detection."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EcgError, check_choice
from ..io.recording import check_rate, check_signal
from .conditioning import WORKING_RATE, condition, to_samples
from .detector.network import shipped_weights
from .detector.scan import scan

PEAK_METHODS = ("learned", "consensus", "legacy", "first")  # "first" is an older spelling of "legacy"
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


def _one_lead_peaks(array: np.ndarray, sampling_rate: float, method: str) -> np.ndarray:
    from .legacy import locating, scoring

    if array.shape[1] != 1:
        raise EcgError(f"The {method} method reads one lead, but the shape is {array.shape}. Pass one: signal[:, 0].")
    return locating.locate_peaks(condition(array[:, 0], sampling_rate, WORKING_RATE), method, scoring.shipped_weights())


def detect_r_peaks(
    signal: ArrayLike, sampling_rate: float | None = None, method: str = "learned", *, max_bpm: float | None = None
) -> np.ndarray:
    """Find the beats of a recording, at any gain, offset or polarity, and at 20 to 300 a minute.

    Args:
        signal: `(samples,)` or `(samples, leads)`. Each lead counts where it is good. NaN and flat stretches are gaps.
        sampling_rate: In Hz; required.
        method: `"learned"`. For one lead there are also `"consensus"`, the agreement of Pan-Tompkins, gqrs and
            Shannon energy, and `"legacy"`, the detector of the legacy vocabularies.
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
    check_choice("peak method", method, PEAK_METHODS)
    if method == "learned":
        peaks = np.concatenate([block.peaks for block in scan(array, rate, shipped_weights())])
    else:
        peaks = _one_lead_peaks(array, rate, method)
    samples = np.sort(to_samples(peaks, WORKING_RATE, rate, len(array)))
    return samples[np.diff(samples, prepend=-1) > 0]
