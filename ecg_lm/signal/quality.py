"""What each second of each lead holds, and which stretches of a recording cannot be read."""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from itertools import chain, groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..io.recording import check_rate, check_signal
from .conditioning import WORKING_RATE, runs, to_samples
from .jit import compiled, compiled_exactly
from .network import CELL, shipped_network
from .peaks import detect_r_peaks, slowed_rate
from .scan import Block, Signal, scan_each
from .spans import NO_SPANS, union

STATES = ("beats", "no_beats", "noise", "off")


class LeadState(IntEnum):
    """What a second of a lead holds: an index into `STATES`."""

    BEATS = 0
    NO_BEATS = 1
    NOISE = 2
    OFF = 3


SECOND = round(WORKING_RATE)
# A second has no beats if there is none from this long before it to this long after it.
_CLEAR_BEFORE, _CLEAR_AFTER = round(0.6 * WORKING_RATE), round(0.25 * WORKING_RATE)
_SWING = round(0.064 * WORKING_RATE)  # a lead's activity is its largest change over this long
_QUIET = 0.3  # of the activity of its beats: below this, a lead without beats is at rest, whatever its ripple
_MEMORY = 0.9  # of that activity, from one second to the next
LONGEST_NOISY_RR = 3.0  # seconds: a longer interval with noise in it may hide a beat
_LONGEST_PAUSE = 10  # seconds


class Quality(NamedTuple):
    """Both are `(seconds, leads)`.

    Attributes:
        state: An index into `STATES`. `no_beats` is a clean signal without ordinary beats, as in VF or a pause.
        score: From 0 for a lead that is off or buried in noise to 1 for a clean one, with or without beats.
    """

    state: np.ndarray
    score: np.ndarray


class Seconds(NamedTuple):
    """A block's seconds, each `(seconds, leads)`: `Quality`, the network's log odds, and activity beside the beats'.

    `beatless`, `(seconds,)`, holds for all leads.
    """

    state: np.ndarray
    score: np.ndarray
    noise: np.ndarray
    fibrillation: np.ndarray
    activity: np.ndarray
    beatless: np.ndarray


@compiled
def _swings(signal: np.ndarray, gap: np.ndarray, first: int, last: int) -> tuple[np.ndarray, np.ndarray]:
    """For each second from sample `first` to `last`, and each lead: its activity, and the share that is a gap."""
    shape = (-(-(last - first) // SECOND), len(signal))
    swings, missing = np.zeros(shape), np.zeros(shape)
    for second in range(shape[0]):
        start = first + second * SECOND
        stop = min(first + (second + 1) * SECOND, last)
        for lead in range(shape[1]):
            y = signal[lead]
            lost = gap[lead]
            top = np.float32(0)
            count = 0
            for i in range(start, stop):
                top = max(top, abs(y[i] - y[max(0, i - _SWING)]))
                count += lost[i]
            swings[second, lead] = top
            missing[second, lead] = count / (stop - start)
    return swings, missing


@compiled_exactly
def _second_means(odds: np.ndarray, first: int, last: int) -> np.ndarray:
    """From `(leads, cells)` to `(seconds, leads)`: the mean at four times in each second from `first` to `last`."""
    out = np.empty((-(-(last - first) // SECOND), len(odds)), np.float32)
    for second in range(len(out)):
        for lead in range(len(odds)):
            total = np.float32(0)
            for eighth in range(1, 8, 2):
                total += odds[lead, min(first + second * SECOND + SECOND * eighth // 8, last - 1) // CELL]
            out[second, lead] = total / np.float32(4)
    return out


@compiled_exactly
def _judge(
    swings: np.ndarray,
    missing: np.ndarray,
    noise: np.ndarray,
    fibrillation: np.ndarray,
    near: np.ndarray,
    inside: np.ndarray,
    typical: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each second's state, score, and activity over the lead's `typical` one in clean seconds, which is updated.

    `near` and `inside`, `(seconds,)`, say that there is a beat near the second, or in it.
    """
    state, score = np.empty(swings.shape, np.int8), np.empty(swings.shape, np.float32)
    activity = np.empty_like(swings)
    for second in range(len(swings)):
        for lead in range(len(typical)):
            at = second, lead
            activity[at] = swings[at] / typical[lead]
            if inside[second] and noise[at] < 0 and missing[at] == 0 and swings[at] > 0:
                mixed = typical[lead] ** _MEMORY * swings[at] ** (1 - _MEMORY)
                typical[lead] = swings[at] if np.isnan(typical[lead]) else mixed
            cleanness = 1 / (1 + np.exp(min(max(min(noise[at], -fibrillation[at]), -30.0), 30.0)))
            if missing[at] >= 0.5:
                state[at], score[at] = LeadState.OFF.value, 0.0
            elif not near[second] and activity[at] < _QUIET:
                state[at], score[at] = LeadState.NO_BEATS.value, max(cleanness, 1 - activity[at])
            elif not (noise[at] < 0 or fibrillation[at] > 0):
                state[at], score[at] = LeadState.NOISE.value, cleanness
            else:
                beating = near[second] and fibrillation[at] < 0
                state[at], score[at] = LeadState.BEATS.value if beating else LeadState.NO_BEATS.value, cleanness
    return state, score, activity


class QualityTracker:
    """Call it on a recording's blocks in order, with the beats of each."""

    def __init__(self, leads: int) -> None:
        self._typical, self._last_peak = np.full(leads, np.nan), -np.inf

    def __call__(self, block: Block, peaks: np.ndarray) -> Seconds:
        first, last = block.start - block.low, block.stop - block.low
        swings, missing = _swings(block.signal, block.gap, first, last)
        noise = _second_means(block.reading.noise, first, last)
        fibrillation = _second_means(block.reading.fibrillation, first, last)
        known = np.concatenate([[self._last_peak], peaks, block.coming])
        self._last_peak = peaks[-1] if len(peaks) else self._last_peak
        starts = np.arange(block.start, block.stop, SECOND)
        near = known.searchsorted(starts + SECOND + _CLEAR_AFTER) > known.searchsorted(starts - _CLEAR_BEFORE)
        inside = known.searchsorted(starts + SECOND) > known.searchsorted(starts)
        state, score, activity = _judge(swings, missing, noise, fibrillation, near, inside, self._typical)
        return Seconds(state, score, noise, fibrillation, activity, ~near)


def gap_runs(block: Block) -> np.ndarray:
    """The `(start, stop)` in a block at which every lead is missing."""
    gap = block.gap[:, block.start - block.low : block.stop - block.low]
    return block.start + runs(np.logical_and.reduce(gap)) if gap[0].any() else NO_SPANS


class Assessment(NamedTuple):
    """`peaks` and `gaps` are at the working rate."""

    peaks: np.ndarray
    gaps: np.ndarray
    quality: Quality


def assess_each(signals: Sequence[Signal]) -> Iterator[Assessment]:
    """Read each pair of `(samples, leads)` and its sampling rate with the shipped detector."""
    blocks = chain.from_iterable(scan_each(signals, shipped_network()))
    for index, own in groupby(blocks, itemgetter(0)):
        quality_of, parts = QualityTracker(signals[index][0].shape[1]), []
        for _, block in own:
            seconds = quality_of(block, block.peaks)
            parts.append((block.peaks, gap_runs(block), seconds.state, seconds.score))
        peaks, gaps, state, score = map(np.concatenate, zip(*parts, strict=True))
        yield Assessment(peaks, gaps, Quality(state, score))


def signal_quality(signal: ArrayLike, sampling_rate: float | None = None, *, max_bpm: float | None = None) -> Quality:
    """Say of each second of each lead whether it holds beats, a clean signal without them, noise, or nothing.

    Args:
        signal: `(samples,)` or `(samples, leads)`.
        sampling_rate: In Hz; required.
        max_bpm: As for `detect_r_peaks`.

    >>> from sleepecg import get_toy_ecg
    >>> ecg, fs = get_toy_ecg()
    >>> x = np.append(ecg[: 3 * fs], np.full(2 * fs, np.nan))
    >>> [STATES[state] for state in signal_quality(x, fs).state[:, 0]]
    ['beats', 'beats', 'beats', 'off', 'off']
    """
    array, rate = check_signal(signal), check_rate(sampling_rate)
    slowed = slowed_rate(rate, max_bpm)
    (assessment,) = assess_each([(array, slowed)])
    return in_real_seconds(assessment.quality, rate / slowed)


def in_real_seconds(quality: Quality, speed: float) -> Quality:
    """The quality of a recording that was read `speed` times slower: each real second takes its middle's."""
    if speed == 1:
        return quality
    count = len(quality.state)
    middles = np.minimum((np.arange(np.ceil(count / speed - 1e-9)) + 0.5) * speed, count - 1).astype(int)
    return Quality(quality.state[middles], quality.score[middles])


def _between_beats(spans: np.ndarray, edges: np.ndarray, shortest: float) -> list[tuple[float, float]]:
    """The parts of spans that lie in intervals longer than `shortest`, without the beats at their `edges`."""
    parts = []
    for start, stop in spans:
        for slot in range(np.searchsorted(edges, start, side="right") - 1, np.searchsorted(edges, stop)):
            low = max(start, edges[slot] + 1)
            high = min(stop, edges[slot + 1])
            if high > low and edges[slot + 1] - edges[slot] > shortest:
                parts.append((low, high))
    return parts


def unreadable_spans(state: np.ndarray, gaps: np.ndarray, peaks: np.ndarray, length: float) -> np.ndarray:
    """Sorted `(start, stop)` at the working rate: gaps, and noise on every lead that may hide a beat."""
    noisy = state.min(axis=1) >= LeadState.NOISE.value
    if not len(gaps) and not noisy.any():
        return NO_SPANS
    edges = np.concatenate([[-1], peaks, [length]])
    noise = np.minimum(runs(noisy) * SECOND, length)
    gaps = np.where(gaps >= length - 1, length, gaps)
    hides_a_beat = LONGEST_NOISY_RR * WORKING_RATE if len(peaks) else 0
    parts = _between_beats(gaps, edges, 0) + _between_beats(noise, edges, hides_a_beat)
    return union(np.array(parts, float).reshape(-1, 2))


def each_unreadable(leads: Sequence[Signal]) -> list[np.ndarray]:
    """`find_unreadable` for pairs of `(samples, 1)` and its sampling rate."""
    found = []
    for (x, sampling_rate), (peaks, gaps, (state, _)) in zip(leads, assess_each(leads), strict=True):
        for first, last in runs(state[:, 0] != LeadState.BEATS):
            if last - first > _LONGEST_PAUSE or not len(peaks):
                state[first:last] = LeadState.NOISE
        spans = unreadable_spans(state, gaps, peaks, len(x) * WORKING_RATE / sampling_rate)
        found.append(to_samples(spans, WORKING_RATE, sampling_rate, len(x) + 1))
    return found


def find_unreadable(x: np.ndarray, sampling_rate: float) -> np.ndarray:
    """The `(start, stop)` of a raw lead, in its own samples, that have no ordinary beats and are no mere pause."""
    return each_unreadable([(x[:, None], sampling_rate)])[0]


def has_beats(x: np.ndarray, sampling_rate: float) -> bool:
    """Whether a raw lead holds anything that looks like a heartbeat."""
    return len(detect_r_peaks(x, sampling_rate)) > 0
