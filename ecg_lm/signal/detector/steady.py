"""One beat a cycle in steady, wide tachycardia, where the network cannot tell which wave is the complex."""

import numpy as np

from ..conditioning import WORKING_RATE
from ..jit import compiled_brief
from .network import CELL, FRAME, Reading

_TORN_FROM, _TORN_TO = -2.2, 1.5  # the range of the highest log odds, lately, in which the network is undecided
_LATELY = round(1.3 * WORKING_RATE / CELL)  # cells
_TRUSTED_CELLS = 8  # the wave is read on the lead that had most say in so many
_FIBRILLATING = 0.7  # the log odds from which a steady wave is flutter, which has no beats
_BEFORE, _AFTER = round(1.3 * WORKING_RATE), round(1.0 * WORKING_RATE)  # samples around a cell in which it must repeat
_SHORTEST, _LONGEST = round(0.33 * WORKING_RATE), round(0.62 * WORKING_RATE)  # its period
_REPEATS = 0.7  # the correlation from one cycle to the next
_FASTER = 0.8  # a shorter period that repeats this share as well is the true one
_SLOPE = round(0.032 * WORKING_RATE)
_BEAT, _NO_BEAT = 1.0, -4.0  # the log odds that replace the network's


@compiled_brief
def _period(y: np.ndarray) -> int:
    """In samples, if the signal's slope repeats itself; otherwise 0."""
    length = len(y) - _SLOPE
    slope, sums = np.empty(length), np.empty(_LONGEST + 2)
    for i in range(length):
        slope[i] = y[i + _SLOPE] - y[i]
    for lag in range(len(sums)):
        total, later = 0.0, slope[lag:]
        for i in range(length - lag):
            total += slope[i] * later[i]
        sums[lag] = total
    best = _SHORTEST
    for lag in range(_SHORTEST, len(sums)):
        if sums[lag] > sums[best]:
            best = lag
    for lag in range(_SHORTEST // 2, _SHORTEST):
        if sums[lag] > _FASTER * sums[best]:
            return 0
    repeats = sums[best] * length / (length - best) > _REPEATS * sums[0] > 0
    return best if repeats and best <= _LONGEST else 0


@compiled_brief
def _undecided(odds: np.ndarray) -> np.ndarray:
    """For each cell, whether the highest log odds lately are those of a torn vote."""
    frames = CELL // FRAME
    highest = np.full(len(odds) // frames, -np.inf)
    for frame in range(len(odds)):
        highest[frame // frames] = max(highest[frame // frames], odds[frame])
    out = np.empty(len(highest), np.bool_)
    for cell in range(len(highest)):
        lately = -np.inf
        for other in range(max(0, cell + 1 - _LATELY), cell + 1):
            lately = max(lately, highest[other])
        out[cell] = _TORN_FROM < lately < _TORN_TO
    return out


def settle_steady_waves(odds: np.ndarray, signal: np.ndarray, reading: Reading, shares: np.ndarray) -> None:
    """Where the vote is undecided on a clean wave that repeats, put its narrower crests into `odds` as the beats."""
    frames, undecided = CELL // FRAME, _undecided(odds)
    if not undecided.any():
        return
    clean = ((reading.noise < 0) & (reading.fibrillation < _FIBRILLATING)).any(axis=0)
    for cell in np.flatnonzero(undecided & clean).tolist():
        start = cell * CELL
        own = slice(cell * frames, (cell + 1) * frames)
        if start < _BEFORE or start + CELL + _AFTER > signal.shape[1]:
            continue
        lead = shares[:, max(0, own.stop - _TRUSTED_CELLS * frames) : own.stop].sum(axis=1).argmax()
        y = signal[lead, start - _BEFORE : start + CELL + _AFTER]
        if period := _period(y):
            level = np.convolve(y, np.ones(period) / period, "valid")
            wave = y[period // 2 : period // 2 + len(level)] - level
            # Over whole cycles, the side with the narrower crests has the larger third moment.
            wave *= np.sign(np.sum(wave[: len(wave) // period * period] ** 3))
            first, reach = _BEFORE - period // 2, int(0.6 * period)
            odds[own] = _NO_BEAT
            crest = first + int(wave[first : first + CELL].argmax())
            if wave[crest] >= wave[crest - reach : crest + reach].max():
                odds[own.start + (crest - first) // FRAME] = _BEAT
