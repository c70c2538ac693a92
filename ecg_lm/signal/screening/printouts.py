"""Twelve leads as a printout holds them: each for a few seconds, in columns, and NaN elsewhere."""

from dataclasses import replace

import numpy as np

from ...io.recording import Recording
from ..median_beat import nan_median
from ..peaks import detect_r_peaks
from .cells import around

_LONGEST_SECONDS, _FEWEST_LEADS = 20, 7
_SHOWN = (0.1, 0.6)  # the share of the time for which a column shows a lead
_BEFORE, _AFTER, _COMPLEX, _SLOPE = 0.45, 0.75, 0.1, 0.016  # seconds
_SHARE_BEFORE_PEAK = 0.36  # of a cycle
_EARLY = 0.8  # of the median interval


def is_printout(recording: Recording) -> bool:
    """Whether most leads are there for only a part of the time, and some lead nearly always is."""
    if recording.duration > _LONGEST_SECONDS or len(recording.leads) < _FEWEST_LEADS:
        return False
    known = np.isfinite(np.asarray(recording.signal))
    shares = known.mean(axis=0)
    return bool(((shares > _SHOWN[0]) & (shares < _SHOWN[1])).mean() > 0.5 and known.any(axis=1).mean() > 0.8)


def _centres(leads: np.ndarray, peaks: np.ndarray, rate: float) -> np.ndarray:
    """Each complex's centre of slope, which depends less on the lead than its tip. A rhythm strip serves for all."""
    throughout = np.isfinite(leads).mean(axis=1) > _SHOWN[1]
    lag, reach = max(1, round(_SLOPE * rate / 2)), round(_COMPLEX * rate)
    for _ in range(2):
        cut = around(leads[throughout] if throughout.any() else leads, peaks, reach + lag, reach + lag)
        energy = np.nansum((cut[..., 2 * lag :] - cut[..., : -2 * lag]) ** 2, axis=0)
        peaks = peaks + np.rint(energy @ np.arange(-reach, reach + 1) / (energy.sum(axis=1) + 1e-30)).astype(np.int64)
    return peaks


def _whole_lead(x: np.ndarray, peaks: np.ndarray, rate: float) -> np.ndarray:
    """The lead where it exists, and elsewhere its median beat at each of `peaks`."""
    before, after, reach = (round(seconds * rate) for seconds in (_BEFORE, _AFTER, _COMPLEX))
    rr = np.diff(peaks)
    cycle = np.searchsorted(peaks[1:] - _SHARE_BEFORE_PEAK * rr, np.arange(len(x)))  # the beat that each sample is of
    lags = np.clip(np.arange(len(x)) - peaks[cycle], -before, after) + before
    beats = np.full((len(peaks), before + after + 1), np.nan)
    beats[cycle, lags] = x
    complexes = np.isfinite(beats[:, before - reach : before + reach]).all(axis=1)
    on_time = complexes & (np.append(np.inf, rr) > _EARLY * np.median(rr))
    if not complexes.any():
        return x
    beats = beats[on_time if on_time.any() else complexes]
    levels = beats[:, before - reach : before - 3 * reach // 4].mean(axis=1, keepdims=True)
    median = nan_median(beats - levels)
    steps, known = np.arange(len(median)), np.isfinite(median)
    filled = np.interp(steps, steps[known], median[known])[lags]
    # The filling meets the lead at each of its ends.
    known = np.flatnonzero(np.isfinite(x))
    return filled + np.interp(np.arange(len(x)), known, (x - filled)[known])


def with_whole_leads(recording: Recording) -> Recording:
    """A printout whose leads are continued by their median beats, for what reads the shapes of all twelve at once.

    Any other recording is returned as it is. The filling is no signal: rhythm must be read from the printout itself.
    """
    if not is_printout(recording):
        return recording
    leads, rate = np.array(np.asarray(recording.signal).T, float), recording.sampling_rate
    leads[np.isinf(leads)] = np.nan
    if len(peaks := detect_r_peaks(leads.T, rate)) < 2:
        return recording
    peaks = np.sort(_centres(leads, peaks, rate))
    whole = [_whole_lead(x, peaks, rate) if np.isfinite(x).mean() < _SHOWN[1] else x for x in leads]
    return replace(recording, signal=np.stack(whole, axis=1))
