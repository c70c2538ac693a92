"""Synthetic tachycardia: labelled beats moved together until each P wave lies on the T wave before it."""

import numpy as np

from ...signal.conditioning import runs
from ...signal.segments import IGNORED, IN_P, IN_T, NONE, QR, RS
from ...training.batches import Example

_LENGTH = 1500  # samples, enough for a crop at any speed
_FEWEST_BEATS = 2
_ST_T_SCALES = (0.65, 1.0)  # QT shortens as the rate rises
_OVERLAPS = (-0.1, 0.6)  # of the T wave's length; a negative one leaves a gap
_P_GAINS, _T_GAINS = (0.6, 1.4), (0.8, 1.6)
_JITTER = 2  # samples
_LONGEST_BEAT = 250  # samples from P onset to T offset


def _whole_beats(labels: np.ndarray) -> list[slice]:
    """From P onset to T offset, for the beats whose three waves are all labelled."""
    t_ends = runs(labels == IN_T)[:, 1]
    beats = []
    for start, _ in runs(labels == IN_P):
        stop = t_ends[t_ends > start].min(initial=len(labels))
        own = labels[start:stop]
        whole = start > 0 and stop < len(labels) and IGNORED not in labels[start - 1 : stop + 1]
        if whole and len(own) <= _LONGEST_BEAT and NONE not in own and len(runs(own == RS)) == 1 and QR in own:
            beats.append(slice(start, stop))
    return beats


def _reshaped(
    x: np.ndarray, labels: np.ndarray, scale: float, p_gain: float, t_gain: float
) -> tuple[np.ndarray, np.ndarray]:
    """One beat that begins and ends at zero, with what follows its complex shortened by `scale`."""
    onset, offset = np.flatnonzero(labels == QR)[0], np.flatnonzero(labels == RS)[-1] + 1
    steps = np.arange(len(x))
    x = x - np.linspace(x[0], x[-1], len(x))
    x = x * np.interp(steps, [onset - 2, onset, offset, len(x)], [p_gain, 1, 1, t_gain])
    times = np.concatenate([steps[:offset], np.arange(offset, len(x) - 1, 1 / scale)])
    return np.interp(times, steps, x), labels[np.rint(times).astype(int)]


def with_p_on_t(piece: Example, rng: np.random.Generator) -> Example:
    """A piece made of this one's beats, or the piece itself if it has too few. T ends where the next P begins."""
    beats = _whole_beats(piece["labels"])
    if len(beats) < _FEWEST_BEATS:
        return piece
    scale, overlap, p_gain, t_gain = (rng.uniform(*limits) for limits in (_ST_T_SCALES, _OVERLAPS, _P_GAINS, _T_GAINS))
    shapes = [_reshaped(piece["signal"][beat], piece["labels"][beat], scale, p_gain, t_gain) for beat in beats]
    signal = np.zeros(_LENGTH + _LONGEST_BEAT, np.float32)
    labels = np.full(len(signal), NONE, piece["labels"].dtype)
    start = 0
    while start < _LENGTH:
        x, own = shapes[rng.integers(len(shapes))]
        signal[start : start + len(x)] += x
        labels[start : start + len(x)] = own
        shared = min(overlap * np.count_nonzero(own == IN_T), np.argmax(own == QR) - _JITTER)
        start += len(x) - round(shared + rng.uniform(-_JITTER, _JITTER))
    return {"signal": signal[:_LENGTH], "labels": labels[:_LENGTH], "siblings": [signal[:_LENGTH]]}
