"""R-peak detection."""

from typing import Any

import numpy as np

from ..errors import EcgError, check_choice
from ..io.recording import check_rate, check_signal
from .candidates import RATE
from .conditioning import Conditioned, condition
from .consensus import consensus_complexes
from .detector import Weights, find_complexes, shipped_weights
from .jit import compiled

PEAK_METHODS = ("learned", "consensus")


@compiled
def _apexes(y: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The tip of each complex, to a fraction of a sample.

    Where R and S are about as large, the nearby beats decide between them, so that intervals do not jitter.
    """
    n = len(centres)
    tips, heights = np.empty((n, 2), np.int64), np.empty((n, 2))
    for b, centre in enumerate(centres):
        low = max(0, centre - 7)
        window = y[low : centre + 8]
        level = (y[max(0, centre - 13)] + y[min(len(y) - 1, centre + 13)]) / 2
        tips[b, 0], tips[b, 1] = low + window.argmax(), low + window.argmin()
        heights[b, 0], heights[b, 1] = max(y[tips[b, 0]] - level, 0), max(level - y[tips[b, 1]], 0)
    lean = (heights[:, 0] - heights[:, 1]) / (heights[:, 0] + heights[:, 1] + 1e-30)
    out = np.empty(n)
    for b in range(n):
        vote = lean[b] if abs(lean[b]) > 0.4 else lean[max(0, b - 16) : b + 17].sum()
        i = tips[b, 0 if vote >= 0 else 1]
        out[b] = i
        bend = y[i - 1] - 2 * y[i] + y[i + 1] if 0 < i < len(y) - 1 else 0.0
        if bend != 0:
            out[b] += min(max((y[i - 1] - y[i + 1]) / (2 * bend), -0.5), 0.5)
    return out


def locate_peaks(lead: Conditioned, method: str, weights: Weights) -> np.ndarray:
    """R peaks as fractional positions at the working rate; none lies in a gap."""
    check_choice("peak method", method, PEAK_METHODS)
    centres = find_complexes(lead, weights) if method == "learned" else consensus_complexes(lead)
    peaks = _apexes(lead.signal, centres)
    return peaks[~(lead.gap[np.floor(peaks).astype(int)] | lead.gap[np.ceil(peaks).astype(int)])]


def to_samples(positions: np.ndarray, rate: float, sampling_rate: float, length: int) -> np.ndarray:
    """Positions at `rate` as indices into a signal of `length` samples at `sampling_rate`."""
    return np.clip(np.rint(positions * (sampling_rate / rate)), 0, length - 1).astype(np.int64)


def detect_r_peaks(signal: Any, sampling_rate: float | None = None, method: str = "learned") -> np.ndarray:
    """Find the R peaks of one lead, at any gain, offset or polarity.

    Args:
        signal: `(samples,)`. NaN gaps and flat stretches give no peaks.
        sampling_rate: In Hz; required.
        method: `"learned"`, or `"consensus"` for the agreement of Pan-Tompkins, gqrs and Shannon energy.

    Returns:
        Sorted sample indices of each complex's main deflection.

    >>> from sleepecg import get_toy_ecg
    >>> ecg, fs = get_toy_ecg()
    >>> len(detect_r_peaks(ecg[: 5 * fs], fs))
    9
    """
    array, sampling_rate = check_signal(signal), check_rate(sampling_rate)
    if array.shape[1] != 1:
        raise EcgError(f"Peaks are found in one lead, but the shape is {array.shape}. Pass one, such as signal[:, 0].")
    peaks = locate_peaks(condition(array[:, 0], sampling_rate, RATE), method, shipped_weights())
    return to_samples(peaks, RATE, sampling_rate, len(array))
