"""What the times of beats say, with no waveform: intervals, patterns, and missed, extra and early beats."""

from typing import NamedTuple

import numpy as np

from .conditioning import runs
from .jit import compiled


@compiled
def running_quantile(values: np.ndarray, reach: int, step: int, quantile: float) -> np.ndarray:
    """A quantile of the values within `reach` places, ignoring NaN, worked out once every `step` places."""
    n = len(values)
    out = np.full(n, np.nan)
    buffer = np.empty(2 * reach + step)
    for start in range(0, n, step):
        count = 0
        for value in values[max(0, start - reach) : start + step + reach]:
            if not np.isnan(value):
                buffer[count] = value
                count += 1
        if count:
            rank = int(quantile * (count - 1) + 0.5)
            out[start : start + step] = np.partition(buffer[:count], rank)[rank]
    return out


def rr_intervals(times: np.ndarray, unreadable: np.ndarray) -> np.ndarray:
    """The interval that ends at each beat; NaN for the first beat and after each unreadable `(start, stop)`.

    >>> rr_intervals(np.array([0.0, 1.0, 9.0, 9.5]), np.array([[2.0, 8.0]])).tolist()
    [nan, 1.0, nan, 0.5]
    """
    intervals = np.diff(times, prepend=np.nan)
    after = np.searchsorted(times, unreadable.mean(axis=1))
    intervals[after[after < len(times)]] = np.nan
    return intervals


# Rhythms that are definitions: patterns in the labels and times of beats. Each gives one truth value a beat.

# VT is three or more complexes at over 100 a minute (Al-Khatib et al. 2017, AHA/ACC/HRS). SVT is read alike.
FASTEST_ORDINARY_RR = 0.6  # seconds
FEWEST_BEATS = 3


def fast_runs(chosen: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """The beats in runs of three or more `chosen` ones at over 100 a minute.

    >>> fast_runs(np.array([0, 1, 1, 1, 0, 1], bool), np.array([0, 0.5, 0.9, 1.3, 2.3, 2.8])).astype(int).tolist()
    [0, 1, 1, 1, 0, 0]
    """
    found, reach = np.zeros(len(chosen), bool), FEWEST_BEATS - 1
    if np.count_nonzero(chosen) >= FEWEST_BEATS:
        together = np.lib.stride_tricks.sliding_window_view(chosen, FEWEST_BEATS).all(axis=1)
        starts = np.flatnonzero(together & (seconds[reach:] - seconds[:-reach] < reach * FASTEST_ORDINARY_RR))
        found[starts[:, None] + np.arange(FEWEST_BEATS)] = True
    return found


def every_nth(chosen: np.ndarray, step: int) -> np.ndarray:
    """The beats from first to last of three or more `chosen` ones, `step` apart: 2 for bigeminy, 3 for trigeminy.

    >>> every_nth(np.array([0, 1, 0, 1, 0, 1, 0, 0], bool), 2).astype(int).tolist()
    [0, 1, 1, 1, 1, 1, 0, 0]
    """
    found = np.zeros(len(chosen), bool)
    at = np.flatnonzero(chosen)
    for first, last in runs(np.diff(at) == step) if len(at) >= FEWEST_BEATS else ():
        if last - first >= FEWEST_BEATS - 1:
            found[at[first] : at[last] + 1] = True
    return found


# Missed, extra and early beats.

_NEARBY, _SURROUNDINGS = 6, 45  # intervals on either side, for the usual interval and for its variability
_MISSED = 1.6  # times the usual interval
_SPLIT = 0.62  # of the usual interval: the shorter part of one that an extra beat splits is below this
_IMPOSSIBLE = 0.3  # ... and no heart beats again as soon as this
_WHOLE = 0.2  # log ratio: how near to the usual interval the two parts must add up
_IRREGULAR = 0.15  # the median log ratio of successive intervals from which two short ones mean nothing, as in AF
# An early beat shortens the interval by this many times that median, but by no less and no more than these log ratios.
_EARLY_STEPS, _EARLY_LIMITS = 8.0, (0.12, 0.25)
_PERHAPS_EARLY = 0.1  # log ratio
_LONGEST_RUN = 8  # of early beats; a longer one is a rhythm


class BeatFlags(NamedTuple):
    """One truth value a beat.

    Attributes:
        missed: The interval before it is long enough to have lost a beat. A pause of the heart looks the same.
        extra: It splits one usual interval in two, so it is no beat.
        early: It comes early, alone or in a short run, and a longer interval follows.
        perhaps_early: It comes a little early, as sinus beats also can.
    """

    missed: np.ndarray
    extra: np.ndarray
    early: np.ndarray
    perhaps_early: np.ndarray

    @property
    def spoiled(self) -> np.ndarray:
        """Whether the interval before each beat does not join two successive heartbeats."""
        return self.missed | self.extra | _moved(self.extra, 1, False)


def _moved(values: np.ndarray, places: int, filler: float = np.nan) -> np.ndarray:
    """Each place holds the value that was so many `places` before it."""
    padded = np.pad(values, abs(places), constant_values=filler)
    return padded[abs(places) - places :][: len(values)]


def _extra_beats(ratio: np.ndarray) -> np.ndarray:
    """From each interval over the usual one. Of two neighbours, the beat whose removal fits better is the extra one."""
    following = _moved(ratio, -1)
    shorter = np.minimum(ratio, following)
    misfit = np.abs(np.log(ratio + following))
    alone = ~(np.minimum(_moved(ratio, 1), _moved(ratio, -2)) < _SPLIT)  # and not in a run of early beats
    misfit = np.where((shorter < _IMPOSSIBLE) | ((shorter < _SPLIT) & (misfit < _WHOLE) & alone), misfit, np.inf)
    return (misfit < _moved(misfit, 1, np.inf)) & (misfit <= _moved(misfit, -1, np.inf))


def _early_beats(rr: np.ndarray, usual: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Runs that begin with a drop of at least `step` and end with such a rise. All three are logarithms."""
    early = np.zeros(len(rr), bool)
    # The pause after an early beat is no measure for the next one, but a run must not set its own measure.
    limit = np.fmin(_moved(rr, 1), np.fmax(usual, _moved(usual, _NEARBY))) - step
    going = np.ones(len(rr), bool)
    for beats in range(1, _LONGEST_RUN + 1):
        last = _moved(rr, 1 - beats)
        going &= last < limit
        firsts = np.flatnonzero(going & (_moved(rr, -beats) > last + step))
        early[firsts[:, None] + np.arange(beats)] = True
    return early


def flag_beats(rr: np.ndarray) -> BeatFlags:
    """From the interval before each beat, in any unit, with NaN where it is unknown.

    >>> rr = np.array([np.nan, *[8] * 9, 16, *[8] * 9, 3, 5, *[8] * 9, 5, 11, *[8] * 9])
    >>> [np.flatnonzero(flags).tolist() for flags in flag_beats(rr)[:3]]
    [[10], [20], [31]]
    """
    # The mean of two successive intervals is the same in bigeminy as around it.
    usual = running_quantile(np.where(np.isnan(_moved(rr, 1)), rr, (rr + _moved(rr, 1)) / 2), _NEARBY, 2, 0.5)
    steps = running_quantile(np.abs(np.log(rr / _moved(rr, 1))), _SURROUNDINGS, 16, 0.5)
    ratio = rr / usual
    extra = _extra_beats(ratio) & ((steps < _IRREGULAR) | (np.minimum(ratio, _moved(ratio, -1)) < _IMPOSSIBLE))
    whole = np.log(np.where(extra | _moved(extra, 1, False), usual, rr))
    early = _early_beats(whole, np.log(usual), np.clip(_EARLY_STEPS * steps, *_EARLY_LIMITS))
    perhaps = whole < np.fmin(_moved(whole, 1), np.log(usual)) - _PERHAPS_EARLY
    return BeatFlags((ratio > _MISSED) & ~_moved(early, 1, False), extra, early, perhaps & ~early)
