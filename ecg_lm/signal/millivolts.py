"""`unit_problem`, after a quick look that spares most short recordings in mV its many passes over the signal."""

import numpy as np

from ..io.recording import Recording, Source
from ..io.units import unit_doubt, unit_problem
from .jit import compiled

_LONGEST = 100_000  # samples
_WINDOW_SECONDS = 2
# Each of these lies well inside what `unit_problem` accepts.
_LEAST_SWING, _MOST_SWING = 0.05, 20.0  # mV from peak to peak
_LEAD_SLACK, _OVERALL_SLACK = 0.25, 0.02  # mV from the standard deviation of z-scores, which is 1
_ROUND_SLACK = 0.011  # scaling to a fixed range leaves a range or a peak of 1 or 2
_ROWS = 16  # samples that are compared at once, so that the loop over them and their leads runs in vectors


@compiled
def _extremes_and_power(signal: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of `(samples, leads)`: the lows and highs of each window, `(windows, leads)`, and each lead's sum of squares."""
    samples, leads = signal.shape
    shape = (-(-samples // window), leads)
    lows, highs, power = np.full(shape, np.inf), np.full(shape, -np.inf), np.zeros(leads)
    width = _ROWS * leads
    low, high, squares = np.empty(width, np.float32), np.empty(width, np.float32), np.empty(width, np.float32)
    for number in range(len(lows)):
        piece = signal[number * window : (number + 1) * window].ravel()
        low[:], high[:], squares[:] = np.inf, -np.inf, 0
        for start in range(0, len(piece), width):
            values = piece[start : start + width]
            for k in range(len(values)):
                low[k], high[k] = min(low[k], values[k]), max(high[k], values[k])
                squares[k] += values[k] * values[k]
        for k in range(width):
            lead = k % leads
            lows[number, lead], highs[number, lead] = min(lows[number, lead], low[k]), max(highs[number, lead], high[k])
            power[lead] += squares[k]
    return lows, highs, power


@compiled
def _is_round(low: float, high: float) -> bool:
    return min(abs(high - low - 1), abs(high - low - 2), abs(max(high, -low) - 1)) < _ROUND_SLACK


@compiled
def _is_plain(signal: np.ndarray, window: int) -> bool:
    lows, highs, power = _extremes_and_power(signal, window)
    overall, each = np.sqrt(power.mean() / len(signal)), np.sqrt(power / len(signal))
    if not (_OVERALL_SLACK < abs(overall - 1) < np.inf and np.abs(each - 1).max() > _LEAD_SLACK):  # NaN fails too
        return False
    steady, whole = False, len(signal) // window
    for lead in range(signal.shape[1]):
        low, high = lows[:, lead].min(), highs[:, lead].max()
        if not 0 < high - low < _MOST_SWING or (lead == 0 and _is_round(low, high)):
            return False
        steady |= (highs[:whole, lead] - lows[:whole, lead]).min() > _LEAST_SWING
    return steady and not _is_round(lows.min(), highs.max())


def is_plainly_millivolts(recording: Recording) -> bool:
    """True only where `unit_problem` would find none. False says nothing."""
    signal = recording.signal
    if recording.unit is None or not isinstance(signal, np.ndarray) or len(signal) > _LONGEST:
        return False
    if signal.dtype not in (np.float32, np.float64):
        return False
    window = min(len(signal), round(_WINDOW_SECONDS * recording.sampling_rate))
    with np.errstate(over="ignore"):
        return _is_plain(np.require(signal, np.float32, ["C", "W", "E"]), window)


def quick_unit_problem(recording: Recording) -> str | None:
    """The same as `unit_problem`."""
    return None if is_plainly_millivolts(recording) else unit_problem(recording)


def quick_unit_doubt(source: Source) -> str | None:
    """The same as `unit_doubt`."""
    return None if isinstance(source, Recording) and is_plainly_millivolts(source) else unit_doubt(source)
