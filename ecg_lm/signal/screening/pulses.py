"""A finger pulse or a blood pressure in a column that is not named as an ECG. Its waves would pass for VT."""

import numpy as np

from ...io.leads import is_ecg
from ...io.recording import Recording
from ..conditioning import WORKING_RATE, condition

_WINDOW_SECONDS, _SHORTEST_SECONDS, _MOST_WINDOWS = 4.0, 3.0, 16
_STEP = round(0.024 * WORKING_RATE)
# Sharpness is a window's largest bend over its range. Only VT and VF are as smooth as a pulse.
_SMOOTH, _VERY_SMOOTH, _COMPLEX = 0.45, 0.27, 0.7
_MOST_WITH_COMPLEXES = 0.25  # of the windows
_SAWTOOTH = 0.8  # the skewness of the slope: a pulse rises faster than it falls, as VT and VF do not
_FASTEST_HZ = 2.4  # ... and they are faster than this, or do not repeat
_FLUTTER_HZ = 3.3  # no pulse is as fast
_PERIODS = slice(round(0.15 * WORKING_RATE), round(1.8 * WORKING_RATE))
_REPEATS, _NEARLY = 0.3, 0.9  # the slope's correlation after a period; a shorter one nearly as good is the true one


def _window_features(x: np.ndarray, sampling_rate: float) -> tuple[float, float, float] | None:
    """Sharpness, the skewness of the slope, and the rate in Hz at which it repeats; None for a window with a gap."""
    y, gap = condition(x, sampling_rate, WORKING_RATE)
    slope = (y[_STEP:] - y[:-_STEP]).astype(float)
    if gap.any() or not slope.any():
        return None
    sharpness = np.abs(slope[_STEP:] - slope[:-_STEP]).max() / np.ptp(y)
    likeness = np.correlate(slope, slope, "full")[len(slope) - 1 :][_PERIODS] / (slope @ slope)
    period = _PERIODS.start + np.argmax(likeness >= _NEARLY * likeness.max())
    hertz = WORKING_RATE / period if likeness.max() > _REPEATS else np.inf
    return float(sharpness), float(np.mean(slope**3) / np.mean(slope**2) ** 1.5), float(hertz)


def _is_pulse(recording: Recording, lead: int) -> bool:
    length = len(recording.signal)
    size = min(length, round(_WINDOW_SECONDS * recording.sampling_rate))
    starts = np.linspace(0, length - size, min(_MOST_WINDOWS, length // size)).astype(int).tolist()
    windows, with_complexes = [], 0
    for start in starts:
        if features := _window_features(recording.signal[start : start + size, lead], recording.sampling_rate):
            windows.append(features)
            with_complexes += features[0] > _COMPLEX
        if with_complexes > _MOST_WITH_COMPLEXES * len(starts):
            return False
    if not windows:
        return False
    sharpness, skewness, hertz = np.median(windows, axis=0)
    sawtooth = sharpness < _SMOOTH and abs(skewness) > _SAWTOOTH and not _FLUTTER_HZ < hertz < np.inf
    return bool(sawtooth or (sharpness < _VERY_SMOOTH and hertz < _FASTEST_HZ))


def pulse_columns(recording: Recording) -> list[int]:
    """The columns that are not named as an ECG, and that look like a pulse wave nearly throughout."""
    if recording.duration < _SHORTEST_SECONDS:
        return []
    return [lead for lead, name in enumerate(recording.leads) if not is_ecg(name) and _is_pulse(recording, lead)]
