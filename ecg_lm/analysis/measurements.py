"""A cart's measurements of a twelve-lead median beat: where its waves begin and end, their axes and their heights.

Each boundary is the mean of two opinions, since their errors differ: the segmenter's, and the time at which the leads
together start or stop moving. The shares and quantiles here were set on LUDB's training side and PTB-XL's.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..io.leads import STANDARD_LEADS
from ..models.modeling_segmenter import row_logits
from ..pipelines.delineation import EcgDelineationPipeline
from ..signal.cables import LIMBS
from ..signal.electrodes import LIMB_VECTORS
from ..signal.jit import compiled
from ..signal.median_beat import MEASURING_RATE, MedianBeat, nan_median, samples
from ..signal.segments import INTERVALS, beat_edges

AXES = ("p_axis_deg", "qrs_axis_deg", "t_axis_deg")
HEIGHTS = ("r_mv", "s_mv", "st_mv")

_LONGEST_CYCLE, _SHORTEST_CYCLE, _SHARE_BEFORE_PEAK = 1.25, 0.2, 0.36
_CONTEXT = 0.5  # seconds of the neighbouring cycles that the segmenter sees
_NEAR_PEAK = 0.12  # the beat's own complex peaks within this many seconds of the beat's peak
_QRS_SMOOTHING, _QRS_SEARCH, _QRS_SPEED = 0.004, 0.024, 0.04  # seconds, seconds, and a share of the top speed
_T_SMOOTHING, _T_SEARCH, _T_SPEED = 0.012, (-0.09, 0.05), 0.1
_EARLIEST, _LATEST = 0.25, 0.75  # quantiles over the leads; the very first and last are too often mistakes
_CLEAR_P = 1.5  # in fibrillation a bump before the complex differs from beat to beat as much as it stands out
_LEVEL = 0.016  # seconds before a wave's onset that give its zero
_ST_POINT, _ST_HALF_WIDTH = 0.06, 0.006  # seconds after the end of the complex
_LEAST_R = 0.03  # of the complex's size; a smaller rise is no R wave
_P_MARGIN = 0.02  # seconds on either side of a P wave, whose faint ends the segmenter may cut off
_STEEPEST_P_SLOPE = 1.5  # the fall of the level under a P wave, over the wave's own size


class Boundaries(NamedTuple):
    """In seconds from the median beat's peak. NaN for a wave that is absent."""

    p_on: float = np.nan
    p_off: float = np.nan
    qrs_on: float = np.nan
    qrs_off: float = np.nan
    t_off: float = np.nan


def _repeated(beat: MedianBeat, columns: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """One cycle with more of itself on each side, and each sample's time from the peak."""
    size = samples(max(_SHORTEST_CYCLE, np.fmin(beat.rr, _LONGEST_CYCLE)))
    before = round(_SHARE_BEFORE_PEAK * size)
    cycle = beat.signal[beat.peak - before :][:size, columns]
    steps = np.arange(size)
    for lead in np.isnan(cycle).any(axis=0).nonzero()[0]:
        known = np.isfinite(cycle[:, lead])
        cycle[:, lead] = np.interp(steps, steps[known], cycle[known, lead])
    cycle -= np.outer(steps / size, cycle[-3:].mean(axis=0) - cycle[:3].mean(axis=0))
    around = np.arange(-samples(_CONTEXT), size + samples(_CONTEXT))
    return cycle.take(around % size, axis=0), (around - before) / MEASURING_RATE


def _segmented(logits: np.ndarray, rate: float, first_time: float) -> np.ndarray:
    """`(leads, 5)`: the `Boundaries` of the middle cycle in each lead of the segmenter's scores."""
    near = ((side * _NEAR_PEAK - first_time) * rate for side in (-1, 1))
    return first_time + beat_edges(logits, rate, *near) / rate


@compiled
def _speed(signal: np.ndarray, smoothing: float) -> np.ndarray:
    """How fast `(samples, leads)` move together, under a Gaussian whose SD is `smoothing` seconds."""
    length, leads = signal.shape
    width = smoothing * MEASURING_RATE
    reach = int(4 * width + 0.5)
    padded, slopes = np.empty((length + 2 * reach) * leads, np.float32), np.zeros(length * leads, np.float32)
    for i in range(length + 2 * reach):
        at = (i - reach) % (2 * length)
        sample = signal[min(at, 2 * length - 1 - at)]  # mirrored at the ends
        for lead in range(leads):
            padded[i * leads + lead] = sample[lead]
    for lag in range(1, reach + 1):
        weight = np.float32(lag * np.exp(-0.5 * (lag / width) ** 2) / (width**3 * np.sqrt(2 * np.pi)))
        later, earlier = padded[(reach + lag) * leads :], padded[(reach - lag) * leads :]
        for k in range(len(slopes)):
            slopes[k] += weight * (later[k] - earlier[k])
    speed = np.zeros(length)
    for i in range(length):
        for lead in range(leads):
            speed[i] += np.float64(slopes[i * leads + lead]) ** 2
        speed[i] = np.sqrt(speed[i])
    return speed


def _quantile(ordered: Sequence[float] | np.ndarray, share: float) -> float:
    """As NumPy's, which takes far longer for a few values."""
    place = share * (len(ordered) - 1)
    below, above = ordered[math.floor(place)], ordered[math.ceil(place)]
    return below + (above - below) * (place % 1)


def _complex_edges(signal: np.ndarray, times: np.ndarray, onset: float, offset: float) -> tuple[float, float]:
    """Near each given edge, the moment that best parts slow samples from fast ones."""
    speed = _speed(signal, _QRS_SMOOTHING)
    threshold = _QRS_SPEED * speed[(times >= onset) & (times <= offset)].max() + _quantile(np.sort(speed), 0.25)
    fast = np.log2((speed / (threshold + 1e-20)).clip(0.5, 2))
    early, late = (np.abs(times - edge) <= _QRS_SEARCH for edge in (onset, offset))
    return times[early][fast[early].cumsum().argmin()], times[late][fast[late].cumsum().argmax()]


def _t_end(signal: np.ndarray, times: np.ndarray, offset: float) -> float:
    """Near the given end, the moment when the T wave's last slope has nearly died away."""
    near = (times > offset + _T_SEARCH[0]) & (times < offset + _T_SEARCH[1])
    speed, times = _speed(signal, _T_SMOOTHING)[near], times[near]
    steepest = speed[times < offset].argmax()
    fading = speed[steepest:] - speed[steepest:].min()
    return times[steepest + np.argmax(fading <= _T_SPEED * fading[0])]


def _agreed(times: list[float], quantile: float) -> float:
    """A quantile of the leads' opinions, if at least half of them have one."""
    known = sorted(filter(math.isfinite, times))
    return _quantile(known, quantile) if 2 * len(known) >= len(times) else np.nan


def _boundaries(
    beat: MedianBeat, columns: Sequence[int], signal: np.ndarray, times: np.ndarray, logits: np.ndarray, rate: float
) -> Boundaries:
    """`signal` and `times` are what `_repeated` gave, and `logits` is `(columns, steps, 7)` at this `rate`."""
    pooled = Boundaries(*_segmented(logits.mean(axis=0, keepdims=True), rate, times[0])[0].tolist())
    if np.isnan(pooled.qrs_on):
        return pooled
    p_ons, p_offs, _, _, t_offs = _segmented(logits, rate, times[0]).T.tolist()

    edges = pooled.qrs_on, pooled.qrs_off
    qrs_on, qrs_off = (np.add(edges, _complex_edges(signal, times, *edges)) / 2).tolist()
    p_on = _agreed(p_ons, _EARLIEST)
    p_off = _agreed(p_offs, _LATEST)
    t_off = _agreed(t_offs, _LATEST)
    if np.isfinite(t_off):
        t_off = (t_off + _t_end(signal, times, np.fmin(t_off, pooled.t_off))) / 2
    if not (p_on < min(p_off, qrs_on) and np.fmax.reduce(beat.clarity(p_on, p_off)[columns]) >= _CLEAR_P):
        p_on = p_off = np.nan
    return Boundaries(p_on, min(p_off, qrs_on), qrs_on, qrs_off, t_off)


def each_boundaries(
    beats: Sequence[tuple[MedianBeat, Sequence[int]]], delineation: EcgDelineationPipeline
) -> list[Boundaries]:
    """For pairs of a beat and the columns that it is measured in, with the `ecg-delineation` pipeline of `waves`."""
    tokenizer = delineation.tokenizer
    cycles = [_repeated(beat, columns) for beat, columns in beats]
    rows = [ids for signal, _ in cycles for ids in tokenizer.encode_leads(signal, MEASURING_RATE)]
    scores = iter(row_logits(delineation.model, rows))
    return [
        _boundaries(beat, columns, *cycle, np.stack(list(islice(scores, len(columns)))), tokenizer.steps.rate)
        for (beat, columns), cycle in zip(beats, cycles, strict=True)
    ]


def find_boundaries(beat: MedianBeat, columns: Sequence[int], delineation: EcgDelineationPipeline) -> Boundaries:
    """`each_boundaries` for one beat."""
    return each_boundaries([(beat, columns)], delineation)[0]


def _stretch(beat: MedianBeat, start: float, stop: float, zero_at: float) -> np.ndarray:
    """Part of the beat, above its level just before `zero_at`. One row of NaN if a time is unknown."""
    if math.isnan(start + stop + zero_at) or not len(part := beat.signal[beat.between(start, stop)]):
        return np.full((1, beat.signal.shape[1]), np.nan)
    return part - nan_median(beat.signal[beat.between(zero_at - _LEVEL, zero_at)])


@cache
def _to_frontal_plane(known: tuple[bool, ...]) -> np.ndarray:
    """`(2, known limb leads)`: to the leftward and downward voltages that fit them best."""
    return np.linalg.pinv(LIMB_VECTORS[list(known)])


def frontal_axis(wave: np.ndarray) -> float:
    """Degrees from lead I towards aVF of a wave's net area, from any two limb leads or more of `(samples, 12)`.

    >>> round(frontal_axis(np.array([[0.5, 1.0, 0.5, *[np.nan] * 9]])))
    60
    """
    is_known = np.isfinite(limbs := wave[:, :LIMBS])
    known = is_known.any(axis=0)
    if np.count_nonzero(known) < 2:
        return np.nan
    leftward, downward = _to_frontal_plane(tuple(known.tolist())) @ limbs.sum(axis=0, where=is_known)[known]
    return math.degrees(math.atan2(downward, leftward))


def _p_axis(beat: MedianBeat, at: Boundaries) -> float:
    """Above the line between the levels on either side of the wave, and not above a flat one.

    A P wave rides on a slope: the tail of the last T wave, and then the atria's own repolarisation. Where that slope
    falls much further than the wave stands above it, the two cannot be told apart, and there is no axis.
    """
    start, stop = at.p_on - _P_MARGIN, np.minimum(at.p_off + _P_MARGIN, at.qrs_on)
    wave = _stretch(beat, start, stop, start)
    slope = nan_median(wave[-samples(_LEVEL) :])
    wave = wave - np.arange(len(wave))[:, None] / max(1, len(wave) - 1) * slope
    fall, size = (np.fmax(each[:, :LIMBS] ** 2, 0).sum(axis=1).max() ** 0.5 for each in (slope[None], wave))
    return frontal_axis(wave) if fall < _STEEPEST_P_SLOPE * size else np.nan


def _heights(complex_: np.ndarray, st: np.ndarray) -> np.ndarray:
    """`(leads, 3)`: R, the depth of S, and the ST level. A complex with no R wave is all S."""
    top = complex_.max(axis=0)
    first_rise = (complex_ > _LEAST_R * (top - complex_.min(axis=0))).argmax(axis=0)
    bottom = complex_.min(axis=0, initial=0, where=np.arange(len(complex_))[:, None] >= first_rise)
    return np.where(np.isfinite(top), [np.maximum(top, 0), -bottom, st.mean(axis=0)], np.nan).T


def _rounded(names: tuple[str, ...], values: Iterable[float], digits: int = 0) -> dict[str, float | None]:
    pairs = zip(names, values, strict=True)
    return {name: round(float(value), digits) + 0.0 if math.isfinite(value) else None for name, value in pairs}


def measure_beat(beat: MedianBeat | None, at: Boundaries, rr: float) -> dict[str, Any]:
    """JSON values, None for what cannot be measured. The leads are the standard ones, and `rr` is in seconds."""
    qt = at.t_off - at.qrs_on
    seconds = np.array([at.qrs_on - at.p_on, at.qrs_off - at.qrs_on, qt, qt / np.sqrt(rr), qt / np.cbrt(rr)])
    axes = np.full(len(AXES), np.nan)
    heights = np.full((len(STANDARD_LEADS), len(HEIGHTS)), np.nan)
    if beat:
        complex_ = _stretch(beat, at.qrs_on, at.qrs_off, at.qrs_on)
        st_and_t = _stretch(beat, at.qrs_off, at.t_off, at.qrs_on)
        st_point = at.qrs_off + _ST_POINT
        st = _stretch(beat, st_point - _ST_HALF_WIDTH, st_point + _ST_HALF_WIDTH, at.qrs_on)
        axes[:] = _p_axis(beat, at), frontal_axis(complex_), frontal_axis(st_and_t)
        heights[:] = _heights(complex_, st)
    return {
        **_rounded(("heart_rate_bpm",), [60 / rr]),
        **_rounded(INTERVALS, 1000 * seconds),
        **_rounded(AXES, axes),
        "leads": {
            name: _rounded(HEIGHTS, lead, 3) for name, lead in zip(STANDARD_LEADS, heights.tolist(), strict=True)
        },
    }
