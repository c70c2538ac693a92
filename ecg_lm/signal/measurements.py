"""A cart's measurements, from a twelve-lead median beat and the boundaries of its waves."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..io.leads import STANDARD_LEADS
from .electrodes import LIMB_VECTORS, LIMBS
from .median_beat import MedianBeat, nan_median
from .segments import INTERVALS

_LEVEL = 0.016  # seconds before a wave's onset that give its zero
_ST_POINT, _ST_HALF_WIDTH = 0.06, 0.006  # seconds after the end of the complex
_LEAST_R = 0.03  # of the complex's size; a smaller rise is no R wave
_AXES = ("p_axis_deg", "qrs_axis_deg", "t_axis_deg")
_HEIGHTS = ("r_mv", "s_mv", "st_mv")


class Boundaries(NamedTuple):
    """In seconds from the median beat's peak. NaN for a wave that is absent."""

    p_on: float = np.nan
    p_off: float = np.nan
    qrs_on: float = np.nan
    qrs_off: float = np.nan
    t_off: float = np.nan


def _stretch(beat: MedianBeat, start: float, stop: float, zero_at: float) -> np.ndarray:
    """Part of the beat, above its level just before `zero_at`. One row of NaN if a time is unknown."""
    if not np.isfinite([start, stop, zero_at]).all() or not len(part := beat.signal[beat.between(start, stop)]):
        return np.full((1, beat.signal.shape[1]), np.nan)
    return part - nan_median(beat.signal[beat.between(zero_at - _LEVEL, zero_at)])


def cut_waves(beat: MedianBeat, at: Boundaries) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The P wave, the complex, and the ST segment with its T wave, each `(samples, leads)` above its baseline."""
    p = _stretch(beat, at.p_on, at.p_off, at.p_on)
    complex_ = _stretch(beat, at.qrs_on, at.qrs_off, at.qrs_on)
    return p, complex_, _stretch(beat, at.qrs_off, at.t_off, at.qrs_on)


def frontal_axis(wave: np.ndarray) -> float:
    """Degrees from lead I towards aVF of a wave's net area, from any two limb leads or more of `(samples, 12)`.

    >>> round(frontal_axis(np.array([[0.5, 1.0, 0.5, *[np.nan] * 9]])))
    60
    """
    limbs = wave[:, :LIMBS]
    known = np.isfinite(limbs).any(axis=0)
    if known.sum() < 2:
        return np.nan
    leftward, downward = np.linalg.lstsq(LIMB_VECTORS[known], np.nansum(limbs[:, known], axis=0))[0]
    return float(np.degrees(np.arctan2(downward, leftward)))


def _heights(complex_: np.ndarray, st: np.ndarray) -> tuple[float, float, float]:
    """R, the depth of S, and the ST level of one lead. A complex with no R wave is all S."""
    if not np.isfinite(complex_).all():
        return np.nan, np.nan, np.nan
    first_rise = int(np.argmax(complex_ > _LEAST_R * np.ptp(complex_)))
    return max(0.0, complex_.max()), max(0.0, -complex_[first_rise:].min()), float(st.mean())


def _rounded(names: tuple[str, ...], values: Iterable[float], digits: int = 0) -> dict[str, float | None]:
    pairs = zip(names, values, strict=True)
    return {name: round(float(value), digits) + 0.0 if np.isfinite(value) else None for name, value in pairs}


def measure(
    beat: MedianBeat | None, at: Boundaries, rr: float, *, in_millivolts: bool = True, with_axes: bool = True
) -> dict[str, Any]:
    """JSON values, None for what cannot be measured. The leads are the standard ones, and `rr` is in seconds."""
    qt = at.t_off - at.qrs_on
    seconds = np.array([at.qrs_on - at.p_on, at.qrs_off - at.qrs_on, qt, qt / np.sqrt(rr), qt / np.cbrt(rr)])
    axes = np.full(len(_AXES), np.nan)
    heights = np.full((len(STANDARD_LEADS), len(_HEIGHTS)), np.nan)
    if beat:
        p, complex_, t = cut_waves(beat, at)
        st_point = at.qrs_off + _ST_POINT
        st = _stretch(beat, st_point - _ST_HALF_WIDTH, st_point + _ST_HALF_WIDTH, at.qrs_on)
        if with_axes:
            axes[:] = [frontal_axis(wave) for wave in (p, complex_, t)]
        if in_millivolts:
            heights[:] = [_heights(*lead) for lead in zip(complex_.T, st.T, strict=True)]
    return {
        **_rounded(("heart_rate_bpm",), [60 / rr]),
        **_rounded(INTERVALS, 1000 * seconds),
        **_rounded(_AXES, axes),
        "leads": {name: _rounded(_HEIGHTS, lead, 3) for name, lead in zip(STANDARD_LEADS, heights, strict=True)},
    }
