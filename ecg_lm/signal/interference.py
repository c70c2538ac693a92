"""What machines add to an ECG and the beat detector would count: trains of pacing spikes, and of bursts."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation

from .sharp_points import Kind, lag_at, name_points, sharp_points

# A machine repeats itself, so a point counts only in a train, whose log odds add up. Set on validation records.
_PRIOR = 1.5  # machines are rarer than they were in training
_EVIDENCE, _MOST_FROM_ONE = 9.0, 5.0
_LONGEST_WAIT = 2.2  # seconds: no pacemaker can be set slower than 30 a minute
_SHORTEST_CYCLE = 0.42  # seconds: few are set faster than 140 a minute
_JITTER = 0.03  # seconds by which the intervals of an even train differ
_DOUBT = 3.0  # log odds within which the network has not made up its mind
_SHORT_CUT = 0.016  # seconds: the most that is taken out after a spike that may begin a complex


class Interference(NamedTuple):
    """Positions are samples.

    Attributes:
        spikes: `(spikes, 4)`: each one's tip, its `Kind`, and the start and stop of what it spoils.
        bursts: `(trains, 3)`: a lead, and the start and stop of a train of bursts in it.
    """

    spikes: np.ndarray
    bursts: np.ndarray


NO_INTERFERENCE = Interference(np.empty((0, 4), np.int64), np.empty((0, 3), np.int64))


def _trains(seconds: np.ndarray, odds: np.ndarray) -> list[np.ndarray]:
    """The indices of the likely points, in runs without a long wait, where a run is evidence enough."""
    likely = np.flatnonzero(odds > 0)
    runs = np.split(likely, np.flatnonzero(np.diff(seconds[likely]) > _LONGEST_WAIT) + 1)
    return [run for run in runs if np.minimum(odds[run] - _PRIOR, _MOST_FROM_ONE).sum() > _EVIDENCE]


def _jammed(leads: np.ndarray, tips: np.ndarray, rate: float) -> list[tuple[int, int, int]]:
    """A train of bursts as `(lead, start, stop)`, for each lead in which it stands out."""
    margin, lag = int(np.diff(tips).max()), lag_at(rate)
    start, stop = max(0, tips[0] - margin), min(leads.shape[1], tips[-1] + margin)
    x = leads[:, start:stop]
    curvature = np.nan_to_num(np.abs(2 * x[:, lag:-lag] - x[:, : -2 * lag] - x[:, 2 * lag :]))
    ratios = curvature[:, tips - start - lag].mean(axis=1) / (curvature.mean(axis=1) + 1e-30)
    return [(lead, start, stop) for lead in np.flatnonzero(ratios > ratios.max() / 2).tolist()]


def _is_bursts(seconds: np.ndarray, odds: np.ndarray) -> bool:
    """From a train's log odds against spikes. A doubtful one is bursts if it is even, and too fast for pacing."""
    waits = np.diff(seconds)
    too_fast = np.median(waits) < _SHORTEST_CYCLE and np.median(np.abs(waits - np.roll(waits, 1))) < _JITTER
    return bool(odds.mean() > -_DOUBT * too_fast)


def _spikes(tips: np.ndarray, logits: np.ndarray, odds: np.ndarray, reaches: np.ndarray, rate: float) -> np.ndarray:
    """`Interference.spikes`. To cut out a complex is worse than to leave a spike in, so doubt spares the signal."""
    ventricular, uncaptured = logits[:, Kind.VENTRICULAR], logits[:, Kind.UNCAPTURED]
    chambers = logits[:, Kind.VENTRICULAR :]
    surely_lone = (uncaptured == chambers.max(axis=1)) & (np.minimum(odds, uncaptured - ventricular) > _DOUBT)
    in_standstill = binary_dilation(surely_lone, iterations=2)  # within a cycle of two chambers
    # Beside a sure standstill, the doubt goes the other way.
    uncaptured[in_standstill] += _DOUBT
    at_complex = ventricular >= chambers.max(axis=1) - _DOUBT * ~in_standstill
    uncaptured[at_complex] = -np.inf
    reaches[at_complex, 1] = np.minimum(reaches[at_complex, 1], _SHORT_CUT)
    kinds = Kind.VENTRICULAR + chambers.argmax(axis=1)
    kept = (kinds != Kind.UNCAPTURED) | in_standstill  # any other may itself be a complex
    before, after = np.rint(reaches.T * rate).astype(np.int64)
    return np.column_stack([tips, kinds, tips - before, tips + after + 1])[kept]


def find_interference(leads: np.ndarray, rate: float) -> Interference:
    """In a contiguous float32 `(leads, samples)` of a second or more, at `LOWEST_RATE` or more."""
    samples, features = sharp_points(leads, rate)
    logits, reaches = name_points(features)
    if not logits.argmax(axis=1).any():
        return NO_INTERFERENCE
    spike = np.logaddexp.reduce(logits[:, Kind.VENTRICULAR :], axis=1)
    odds = np.logaddexp(spike, logits[:, Kind.BURST]) - logits[:, Kind.HEART_OR_NOISE]
    jammed, paced = [], [np.empty(0, int)]
    for train in _trains(samples / rate, odds):
        if _is_bursts(samples[train] / rate, logits[train, Kind.BURST] - spike[train]):
            jammed += _jammed(leads, samples[train], rate)
        else:
            paced.append(train)
    found = np.concatenate(paced)
    spikes = _spikes(samples[found], logits[found], odds[found], reaches[found], rate)
    return Interference(spikes, np.array(jammed, np.int64).reshape(-1, 3))
