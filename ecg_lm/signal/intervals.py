"""Clinical intervals from delineated waves."""

import numpy as np
import pandas as pd

from .segments import LONGEST_PR, QRS, P, T
from .timing import rr_intervals

INTERVALS = ("pr_ms", "qrs_ms", "qt_ms", "qtc_bazett_ms", "qtc_fridericia_ms")


def interval_table(waves: np.ndarray, sampling_rate: float, unreadable: np.ndarray) -> pd.DataFrame:
    """One row a QRS complex: its `sample`, `rr_ms` and `INTERVALS`. A value that needs an absent wave is NaN.

    >>> waves = np.array([[QRS, 100, 140, 190], [T, 300, 400, 500]])
    >>> interval_table(waves, 1000, np.empty((0, 2))).loc[0, ["pr_ms", "qrs_ms", "qt_ms"]].tolist()
    [nan, 90.0, 400.0]
    """
    padded = np.vstack([[-1, 0, 0, 0], waves, [-1, 0, 0, 0]])
    at = np.flatnonzero(padded[:, 0] == QRS)
    before, qrs, after, ms = padded[at - 1], padded[at], padded[at + 1], 1000 / sampling_rate
    rr = rr_intervals(qrs[:, 2].astype(float), unreadable) / sampling_rate
    conducted = (before[:, 0] == P) & (qrs[:, 1] - before[:, 3] < LONGEST_PR * sampling_rate)
    qt = (
        np.where((after[:, 0] == T) & (after[:, 1] - qrs[:, 3] < 0.5 * sampling_rate), after[:, 3] - qrs[:, 1], np.nan)
        * ms
    )
    values = (
        np.where(conducted, qrs[:, 1] - before[:, 1], np.nan) * ms,
        (qrs[:, 3] - qrs[:, 1]) * ms,
        qt,
        qt / np.sqrt(rr),
        qt / np.cbrt(rr),
    )
    return pd.DataFrame({"sample": qrs[:, 2], "rr_ms": rr * 1000, **dict(zip(INTERVALS, values, strict=True))})
