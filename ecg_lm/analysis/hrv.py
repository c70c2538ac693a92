"""Heart rate variability, as the Task Force of the ESC and NASPE defined it in 1996."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..signal.rhythm import running_quantile
from .events import Events, rounded

_NOT_SINUS = ("af", "flutter", "svt", "vt", "vf", "asystole", "av_block", "paced", "noise")
_PLAUSIBLE = (0.55, 1.75)  # times the median of the intervals nearby: a false beat halves one, a missed beat doubles it
_NEARBY = 10  # intervals on either side
_FEWEST_SECONDS, _FEWEST_PAIRS = 20.0, 10
_NN50_MS = 50 + 1e-6  # a difference of exactly 50 ms does not count, whichever way it was rounded
_SEGMENT_SECONDS = 300.0
_FEWEST_SEGMENTS = 3  # for SDANN
# Each band's limits in Hz, and the seconds of NN intervals that it needs.
_BANDS = {"lf_ms2": (0.04, 0.15, 120.0), "hf_ms2": (0.15, 0.4, 60.0)}
_GRID_HZ = 4.0
_LEAST_COVER = 0.75  # a segment with a smaller share of NN intervals would give the spectrum of what filled its holes
_HOLE_SECONDS = 3.0  # a spline would swing across a longer hole, so a line is drawn


def nn_intervals(events: Events) -> np.ndarray:
    """The interval before each beat in ms, if it joins two normal beats in sinus rhythm; else NaN."""
    normal, nn = events.labels == "N", 1000 * events.clean_rr
    nn[1:][~(normal[1:] & normal[:-1]) | events.touches(events.spans(*_NOT_SINUS))] = np.nan
    ratio = nn / running_quantile(nn, _NEARBY, 4, 0.5)
    plausible = (ratio > _PLAUSIBLE[0]) & (ratio < _PLAUSIBLE[1])
    if events.timing_only:  # what is left of an interval that an extra beat split may lie on either side
        short = events.rr < _PLAUSIBLE[0] * running_quantile(events.rr, _NEARBY, 4, 0.5)
        plausible &= ~np.roll(short, 1) & ~np.roll(short, -1)
    return np.where(plausible, nn, np.nan)


def fault_figures(events: Events) -> dict[str, Any] | None:
    """For beat times: the intervals that look to have `missed` a beat, the `extra` beats, and their share of beats."""
    if not events.timing_only:
        return None
    missed, extra = int(events.faults.missed.sum()), int(events.faults.extra.sum())
    return {"missed": missed, "extra": extra, "share": round((missed + extra) / max(1, len(events.peaks)), 6)}


def successive_pairs(nn: np.ndarray) -> np.ndarray:
    """Each two NN intervals that share a beat, `(pairs, 2)`: the points of a Poincaré plot."""
    first = np.flatnonzero(np.isfinite(nn[:-1]) & np.isfinite(nn[1:]))
    return np.stack([nn[first], nn[first + 1]], axis=1)


def _sdann(times: np.ndarray, nn: np.ndarray) -> float:
    """Over the five-minute segments of which NN intervals fill at least half."""
    segment = ((times - times[0] + nn[0] / 1000) // _SEGMENT_SECONDS).astype(int)
    sums, counts = np.bincount(segment, nn), np.bincount(segment)
    full = sums / 1000 >= _SEGMENT_SECONDS / 2
    return float(np.std(sums[full] / counts[full], ddof=1)) if full.sum() >= _FEWEST_SEGMENTS else np.nan


def _spectrum(times: np.ndarray, nn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the power in ms² at each: a Hann periodogram of the intervals on an even grid."""
    grid = np.arange(times[0], times[-1], 1 / _GRID_HZ)
    in_hole = np.diff(times)[np.searchsorted(times[1:-1], grid, side="right")] > _HOLE_SECONDS
    even = np.where(in_hole, np.interp(grid, times, nn), CubicSpline(times, nn)(grid))
    ramp, window = grid - grid.mean(), np.hanning(len(grid))
    detrended = even - even.mean() - ramp * (ramp @ even) / (ramp @ ramp)
    power = 2 * np.abs(np.fft.rfft(window * detrended)) ** 2 / (len(grid) * (window @ window))
    return np.fft.rfftfreq(len(grid), 1 / _GRID_HZ), power


def _band_powers(times: np.ndarray, nn: np.ndarray) -> dict[str, float]:
    """The mean over segments of about five minutes."""
    found: dict[str, list[float]] = {name: [] for name in _BANDS}
    count = max(1, round((times[-1] - times[0]) / _SEGMENT_SECONDS))
    edges = np.searchsorted(times, np.linspace(times[0], times[-1], count + 1)[1:], side="right")
    for first, last in pairwise([0, *edges]):
        seconds = nn[first:last].sum() / 1000
        bands = [name for name, (_, _, needed) in _BANDS.items() if seconds >= needed]
        if bands and seconds >= _LEAST_COVER * (times[last - 1] - times[first]):
            hertz, power = _spectrum(times[first:last], nn[first:last])
            for name in bands:
                low, high, _ = _BANDS[name]
                found[name].append(power[(hertz >= low) & (hertz < high)].sum())
    return {name: float(np.mean(powers)) if powers else np.nan for name, powers in found.items()}


def hrv_figures(events: Events) -> dict[str, Any]:
    """The figures as JSON values. One is None when there are too few NN intervals for it."""
    intervals = nn_intervals(events)
    known = np.isfinite(intervals)
    pairs = successive_pairs(intervals)
    times = events.peaks[known] / events.sampling_rate
    nn = intervals[known]
    names = ("mean_nn_ms", "sdnn_ms", "sdann_ms", "rmssd_ms", "pnn50_percent", *_BANDS, "lf_hf", "sd1_ms", "sd2_ms")
    figures: dict[str, Any] = dict.fromkeys(names, np.nan)
    if nn.sum() / 1000 >= _FEWEST_SECONDS and len(pairs) >= _FEWEST_PAIRS:
        steps = pairs[:, 1] - pairs[:, 0]
        figures |= _band_powers(times, nn) | {
            "mean_nn_ms": nn.mean(),
            "sdnn_ms": nn.std(ddof=1),
            "sdann_ms": _sdann(times, nn),
            "rmssd_ms": np.sqrt(np.mean(steps**2)),
            "pnn50_percent": 100 * (np.abs(steps) > _NN50_MS).sum() / len(nn),
            "sd1_ms": steps.std(ddof=1) / np.sqrt(2),
            "sd2_ms": pairs.sum(axis=1).std(ddof=1) / np.sqrt(2),
        }
        if rounded(figures["hf_ms2"], 3):
            figures["lf_hf"] = figures["lf_ms2"] / figures["hf_ms2"]
    return {"nn_intervals": len(nn)} | {name: rounded(value, 3) for name, value in figures.items()}
