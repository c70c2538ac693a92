"""Telling sinus rhythm from flutter and SVT by the beats' times: it drifts, where they start at once and hold."""

from itertools import pairwise

import numpy as np

from .rhythm import FASTEST_ORDINARY_RR, running_quantile

# All sizes are log ratios of intervals.
_LEVEL_REACH = 6  # intervals on either side, whose median is the level of the rate
_ABRUPT = 0.18  # a change of that level within `_STEP_BEATS`, which the sinus node cannot make in tachycardia
_STEP_BEATS = 2
_ODD, _MOST_ODD = 0.15, 0.2  # an interval this far from the level is ectopic; and the share of such that may be
_ROUGH = 0.06  # the median change between successive intervals, above which they are irregular
_MEAN_OF = 4  # intervals: an even number, since those of flutter may alternate
_REACH = 60  # intervals on either side, within which the rate must drift
_DRIFT = 0.03  # from the first to the ninth decile of those means
_STRIP_BEATS, _STRIP_DRIFT = 40, 0.05  # fewer beats must drift further, since chance plays a larger part
_FAR_DRIFT = 0.2  # the same in a rhythm that begins or ends at once. Near that jump none is enough: SVT may warm up
_FEWEST_BEATS = 12
_TACHYCARDIA_RR = 1.1 * FASTEST_ORDINARY_RR


def _drift(rr: np.ndarray, level: np.ndarray) -> np.ndarray:
    """How far the rate wanders around each interval of one stretch; 0 where it is irregular, and for an odd one."""
    odd = ~(np.abs(rr - level) < _ODD)
    means = np.convolve(np.where(odd, np.nan, rr), np.full(_MEAN_OF, 1 / _MEAN_OF), "valid")
    means = np.pad(means, (_MEAN_OF // 2, (_MEAN_OF - 1) // 2), constant_values=np.nan)
    low, high = (running_quantile(means, _REACH, 8, quantile) for quantile in (0.1, 0.9))
    regular = running_quantile(np.abs(np.diff(rr, prepend=np.nan)), _REACH // 4, 8, 0.5) < _ROUGH
    regular &= running_quantile(odd.astype(float), _REACH // 4, 8, 1 - _MOST_ODD) == 0
    return np.where(regular & ~odd, np.nan_to_num(high - low), 0)


def drifting_rhythm(seconds: np.ndarray, slowest_rr: float = np.inf) -> np.ndarray:
    """For each beat's time, whether it lies in a regular rhythm whose rate drifts and did not jump to there.

    >>> rising = np.cumsum(np.linspace(0.5, 0.4, 100))
    >>> bool(drifting_rhythm(rising).all()), bool(drifting_rhythm(0.4 * np.arange(100)).any())
    (True, False)
    """
    found = np.zeros(len(seconds), bool)
    if len(seconds) < _FEWEST_BEATS:
        return found
    rr = np.log(np.diff(seconds, prepend=2 * seconds[0] - seconds[1]))
    if not (rr < np.log(slowest_rr)).any():
        return found
    level = running_quantile(rr, _LEVEL_REACH, 1, 0.5)
    change = np.pad(level[_STEP_BEATS:] - level[:-_STEP_BEATS], (_STEP_BEATS, 0))
    fast = level < np.log(slowest_rr)
    edges = np.array([0, *np.flatnonzero(np.abs(change) > _ABRUPT), len(rr)])
    smooth = np.abs(np.diff(rr, prepend=np.nan)) < _ROUGH
    for start, stop in pairwise(edges.tolist()):
        if (
            stop - start >= _FEWEST_BEATS
            and np.count_nonzero(fast[start:stop] & smooth[start:stop]) >= _FEWEST_BEATS / 2
        ):
            began_at_once, ended_at_once = change[start] < 0, stop < len(rr) and change[stop] > 0
            needed = _STRIP_DRIFT if stop - start < _STRIP_BEATS else _DRIFT
            drifts = _drift(rr[start:stop], level[start:stop]) > (
                _FAR_DRIFT if began_at_once or ended_at_once else needed
            )
            drifts[:_REACH] &= not began_at_once
            drifts[-_REACH:] &= not ended_at_once
            found[start:stop] = drifts
    return found & fast


def drifting_tachycardia(seconds: np.ndarray) -> np.ndarray:
    """`drifting_rhythm`, where it is fast."""
    return drifting_rhythm(seconds, _TACHYCARDIA_RR)
