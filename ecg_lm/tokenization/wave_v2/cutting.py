"""Cutting each beat out of every lead, at one time for all leads."""

import numpy as np

from ...signal.conditioning import WORKING_RATE
from ...signal.jit import compiled

# A cut beat, in samples at the working rate. These are part of format 2.
BEFORE, AFTER = round(0.32 * WORKING_RATE), round(0.56 * WORKING_RATE)
POINTS = BEFORE + AFTER + 1
_QRS_ON, _QRS_OFF = BEFORE - round(0.088 * WORKING_RATE), BEFORE + round(0.112 * WORKING_RATE)
SPANS = {"P": slice(0, _QRS_ON), "QRS": slice(_QRS_ON, _QRS_OFF), "T": slice(_QRS_OFF, POINTS)}
_LEVEL = _QRS_ON  # the three points around this one, just before the complex, are taken for zero volts
_CENTRING = round(0.104 * WORKING_RATE)


@compiled
def centres_of(signal: np.ndarray, peaks: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each complex's centre of slope over the leads, which does not depend on who marked its peak.

    `weights`, `(beats, leads)`, is how much each lead counts, whatever its size.
    """
    leads, length = signal.shape
    centres, reach = peaks.copy(), 2 * _CENTRING
    energy, own = np.empty(2 * reach + 1), np.empty(2 * reach + 1)
    for b in range(len(peaks)):
        first = int(peaks[b]) - reach
        energy[:] = 0
        for lead in range(leads):
            total = 1e-60
            for k in range(len(own)):
                i = first + k
                own[k] = np.float64(signal[lead, i + 1] - signal[lead, i - 1]) ** 2 if 0 < i < length - 1 else 0.0
                total += own[k]
            for k in range(len(own)):
                energy[k] += own[k] * (weights[b, lead] / total)
        for _ in range(3):
            total = weighted = 0.0
            for k in range(len(energy)):
                weight = max(0.0, 1 - ((first + k - centres[b]) / _CENTRING) ** 2) * energy[k]
                total += weight
                weighted += weight * k
            if total > 0:
                centres[b] = first + weighted / total
    return centres


@compiled
def cut_out(signal: np.ndarray, centres: np.ndarray, back: np.ndarray, ahead: np.ndarray) -> np.ndarray:
    """`(leads, beats, POINTS)` by cubic interpolation, held level beyond `back` and `ahead` samples from the centre."""
    leads, length = signal.shape
    out = np.zeros((leads, len(centres), POINTS), np.float32)
    for b in range(len(centres)):
        whole = int(centres[b])
        t = np.float32(centres[b] - whole)
        half = np.float32(0.5) * t
        w0 = half * (t * (2 - t) - 1)
        w2 = half * (t * (4 - 3 * t) + 1)
        w3 = half * t * (t - 1)
        w1 = np.float32(1) - w0 - w2 - w3
        first = max(0, BEFORE - back[b], BEFORE + 1 - whole)
        last = min(POINTS, BEFORE + ahead[b] + 1, BEFORE + length - 2 - whole)
        if last <= first:
            continue
        for lead in range(leads):
            row = out[lead, b, first:]
            y = signal[lead, whole - BEFORE + first - 1 :]
            for k in range(last - first):
                row[k] = w0 * y[k] + w1 * y[k + 1] + w2 * y[k + 2] + w3 * y[k + 3]
            beat = out[lead, b]
            for k in range(first):
                beat[k] = beat[first]
            for k in range(last, POINTS):
                beat[k] = beat[last - 1]
            level = (beat[_LEVEL - 1] + beat[_LEVEL] + beat[_LEVEL + 1]) / np.float32(3)
            for k in range(POINTS):
                beat[k] -= level
    return out


@compiled
def copy_row(source: np.ndarray, target: np.ndarray) -> None:
    """Faster to compile, and to run, than assigning to a slice."""
    for k in range(len(source)):
        target[k] = source[k]


@compiled
def sort_rows(stack: np.ndarray, count: int) -> None:
    """Sort every column of the first `count` rows at once."""
    for j in range(1, count):
        for i in range(j, 0, -1):
            upper, lower = stack[i], stack[i - 1]
            for k in range(stack.shape[1]):
                lower[k], upper[k] = min(lower[k], upper[k]), max(lower[k], upper[k])
