"""Clinical intervals from delineated waves."""

from typing import TYPE_CHECKING

import numpy as np

from .segments import END, KIND, LONGEST_PR, PEAK, QRS, START, P, T
from .timing import rr_intervals

if TYPE_CHECKING:
    import pandas as pd

INTERVALS = ("pr_ms", "qrs_ms", "qt_ms", "qtc_bazett_ms", "qtc_fridericia_ms")
_LONGEST_ST = 0.5  # seconds from a complex to the T wave that still belongs to it


def interval_table(waves: np.ndarray, sampling_rate: float, unreadable: np.ndarray) -> "pd.DataFrame":
    """One row a QRS complex: its `sample`, `rr_ms` and `INTERVALS`. A value that needs an absent wave is NaN.

    >>> waves = np.array([[QRS, 100, 140, 190], [T, 300, 400, 500]])
    >>> interval_table(waves, 1000, np.empty((0, 2))).loc[0, ["pr_ms", "qrs_ms", "qt_ms"]].tolist()
    [nan, 90.0, 400.0]
    """
    import pandas as pd  # it is slow to import, and a summary needs no table

    return pd.DataFrame(interval_columns(waves, sampling_rate, unreadable))


def interval_columns(waves: np.ndarray, sampling_rate: float, unreadable: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of `interval_table`."""
    no_wave = [-1, 0, 0, 0]
    padded = np.vstack([no_wave, waves, no_wave])
    at = np.flatnonzero(padded[:, KIND] == QRS)
    before = padded[at - 1]
    qrs = padded[at]
    after = padded[at + 1]
    has_p = (before[:, KIND] == P) & (qrs[:, START] - before[:, END] < LONGEST_PR * sampling_rate)
    has_t = (after[:, KIND] == T) & (after[:, START] - qrs[:, END] < _LONGEST_ST * sampling_rate)
    ms = 1000 / sampling_rate
    rr = rr_intervals(qrs[:, PEAK].astype(float), unreadable) / sampling_rate
    pr = np.where(has_p, qrs[:, START] - before[:, START], np.nan) * ms
    duration = (qrs[:, END] - qrs[:, START]) * ms
    qt = np.where(has_t, after[:, END] - qrs[:, START], np.nan) * ms
    values = (pr, duration, qt, qt / np.sqrt(rr), qt / np.cbrt(rr))
    return {"sample": qrs[:, PEAK], "rr_ms": rr * 1000, **dict(zip(INTERVALS, values, strict=True))}
