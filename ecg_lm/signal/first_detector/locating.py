"""From the centre of each complex to its tip."""

import numpy as np

from ..conditioning import Conditioned
from ..consensus import consensus_complexes
from ..jit import compiled
from .judging import Weights, find_complexes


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
    centres = consensus_complexes(lead) if method == "consensus" else find_complexes(lead, weights)
    peaks = _apexes(lead.signal, centres)
    return peaks[~(lead.gap[np.floor(peaks).astype(int)] | lead.gap[np.ceil(peaks).astype(int)])]
