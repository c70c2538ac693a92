"""The values of the fields of a second without beats."""

import numpy as np

from ...signal.conditioning import WORKING_RATE
from .beat_values import Values

CONTEXT = round(2 * WORKING_RATE)  # samples that end with the second
_SECOND = round(WORKING_RATE)
_SLOPE = round(0.04 * WORKING_RATE)
_LAGS = slice(round(0.096 * WORKING_RATE), round(0.8 * WORKING_RATE))


def beatless_values(pieces: np.ndarray) -> Values:
    """From `(pieces, CONTEXT)`."""
    size = np.ptp(pieces[:, -_SECOND:], axis=1)
    pieces = (pieces - pieces.mean(axis=1, keepdims=True)) / (np.ptp(pieces, axis=1, keepdims=True) + 1e-30)
    slopes = pieces[:, _SLOPE:] - pieces[:, :-_SLOPE]
    power = np.mean(slopes**2, axis=1) + 1e-12
    sums = np.fft.irfft(np.abs(np.fft.rfft(slopes, 2 * CONTEXT)) ** 2)[:, _LAGS]
    repeats = sums / (slopes.shape[1] * power[:, None])
    return {
        "SIZE": np.log(size + 1e-30),
        "PERIOD": np.log((repeats.argmax(axis=1) + _LAGS.start) / WORKING_RATE),
        "REPEAT": repeats.max(axis=1),
        "SMOOTH": np.log((pieces.std(axis=1) + 1e-9) / (np.diff(pieces).std(axis=1) + 1e-9)),
        "SPIKY": np.log(np.mean(slopes**4, axis=1) / power**2 + 1e-9),
    }
