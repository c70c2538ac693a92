"""`unit_problem`, after a quick look that spares most short recordings in mV its many passes over the signal."""

import numpy as np

from ..io.recording import Recording, Source
from ..io.units import unit_doubt, unit_problem
from .jit import compiled

_LONGEST = 100_000  # samples
_WINDOW_SECONDS = 2
# Each of these lies well inside what `unit_problem` accepts.
_LEAST_SWING, _MOST_SWING = 0.05, 20.0  # mV from peak to peak
_MOST_DEVIATION = 0.75  # mV; z-scores have a standard deviation of 1
_ROUND_SLACK = 0.011  # scaling to a fixed range leaves a range or a peak of 1 or 2


@compiled
def _extremes_and_power(signal: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of `(samples, leads)`: the lows and highs of each window, `(windows, leads)`, and each lead's sum of squares."""
    samples, leads = signal.shape
    shape = (-(-samples // window), leads)
    lows, highs, power = np.empty(shape), np.empty(shape), np.zeros(leads)
    for number in range(len(lows)):
        piece = signal[number * window : (number + 1) * window]
        for lead in range(leads):
            low = high = piece[0, lead]
            total = 0.0
            for i in range(len(piece)):
                value = piece[i, lead]
                low = value if value < low else low
                high = value if value > high else high
                total += value * value
            lows[number, lead], highs[number, lead] = low, high
            power[lead] += total
    return lows, highs, power


@compiled
def _is_round(low: float, high: float) -> bool:
    return min(abs(high - low - 1), abs(high - low - 2), abs(max(high, -low) - 1)) < _ROUND_SLACK


@compiled
def _is_plain(signal: np.ndarray, window: int) -> bool:
    lows, highs, power = _extremes_and_power(signal, window)
    # NaN fails each of these comparisons.
    if not power.mean() < _MOST_DEVIATION**2 * len(signal):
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
