"""What the times of beats say, with no waveform."""

import numpy as np

from .jit import compiled


@compiled
def running_quantile(values: np.ndarray, reach: int, step: int, quantile: float) -> np.ndarray:
    """A quantile of the values within `reach` places, ignoring NaN, worked out once every `step` places."""
    n = len(values)
    out = np.full(n, np.nan)
    buffer = np.empty(2 * reach + step)
    for start in range(0, n, step):
        count = 0
        for value in values[max(0, start - reach) : start + step + reach]:
            if not np.isnan(value):
                buffer[count] = value
                count += 1
        if count:
            rank = int(quantile * (count - 1) + 0.5)
            out[start : start + step] = np.partition(buffer[:count], rank)[rank]
    return out


def rr_intervals(times: np.ndarray, unreadable: np.ndarray) -> np.ndarray:
    """The interval that ends at each beat; NaN for the first beat and after each unreadable `(start, stop)`.

    >>> rr_intervals(np.array([0.0, 1.0, 9.0, 9.5]), np.array([[2.0, 8.0]])).tolist()
    [nan, 1.0, nan, 0.5]
    """
    intervals = np.diff(times, prepend=np.nan)
    after = np.searchsorted(times, unreadable.mean(axis=1))
    intervals[after[after < len(times)]] = np.nan
    return intervals
