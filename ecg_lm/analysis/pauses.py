"""Telling a pause of the heart from an artefact that hides its beats."""

import numpy as np

from ..io.recording import Recording
from ..signal.conditioning import WORKING_RATE, condition

_SUSPECT_SECONDS, _LONGEST_SECONDS = 3.0, 10.0  # what is longer is asystole or noise, which the episode model decides
_QUIET = 0.5  # of the size of the beats on either side
# At the working rate: half a complex, the waves that follow and precede one, and the span of a slope.
_HALF, _AFTER, _BEFORE, _SLOPE = (round(seconds * WORKING_RATE) for seconds in (0.08, 0.6, 0.25, 0.048))
_MARGIN_SECONDS = 1.0


def _is_quiet(x: np.ndarray, sampling_rate: float, left: int, right: int) -> bool:
    y = condition(x, sampling_rate, WORKING_RATE).signal
    left, right = (round(peak * WORKING_RATE / sampling_rate) for peak in (left, right))
    size = max(np.ptp(y[max(0, peak - _HALF) : peak + _HALF + 1]) for peak in (left, right))
    between = y[left + _AFTER : right - _BEFORE]
    return bool(np.abs(between[_SLOPE:] - between[:-_SLOPE]).max() < _QUIET * size)


def false_pauses(recording: Recording, peaks: np.ndarray, sampling_rate: float) -> np.ndarray:
    """The `(start, stop)` within each long interval during which no lead is at rest."""
    seconds = np.diff(peaks) / sampling_rate
    margin = round(_MARGIN_SECONDS * sampling_rate)
    found = []
    for beat in np.flatnonzero((seconds > _SUSPECT_SECONDS) & (seconds <= _LONGEST_SECONDS)):
        left, right = peaks[beat : beat + 2].tolist()
        low = max(0, left - margin)
        leads = np.asarray(recording.signal[low : right + margin]).T
        if not any(_is_quiet(x, sampling_rate, left - low, right - low) for x in leads):
            found.append(
                (
                    left + round(_AFTER / WORKING_RATE * sampling_rate),
                    right - round(_BEFORE / WORKING_RATE * sampling_rate),
                )
            )
    return np.array(found, np.int64).reshape(-1, 2)
