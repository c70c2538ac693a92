"""From the centre of each complex to its tip."""

import numpy as np

from ..conditioning import Conditioned
from ..consensus import consensus_complexes
from ..jit import compiled
from .scoring import Weights, find_complexes

_TIP_REACH, _LEVEL_REACH = 7, 13  # samples on each side of a complex's centre
_CLEAR_LEAN = 0.4
_VOTERS = 16  # beats on each side
_TOP, _BOTTOM = range(2)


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
        bend = y[i - 1] - 2 * y[i] + y[i + 1] if 0 < i < len(y) - 1 else 0.0
        if bend != 0:
            out[b] += min(max((y[i - 1] - y[i + 1]) / (2 * bend), -0.5), 0.5)
    return out


def locate_peaks(lead: Conditioned, method: str, weights: Weights) -> np.ndarray:
    """R peaks as fractional positions at the working rate; none lies in a gap."""
    centres = consensus_complexes(lead) if method == "consensus" else find_complexes(lead, weights)
    peaks = _apexes(lead.signal, centres)
    return peaks[~(lead.gap[np.floor(peaks).astype(int)] | lead.gap[np.ceil(peaks).astype(int)])]
