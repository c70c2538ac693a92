"""Pacing spikes that do not capture. The detector would count them as beats, and so hide a standstill."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..conditioning import runs
from ..spans import NO_SPANS, union
from .cells import Bends, around, bend_reach, tiles

_BODY_SECONDS, _BODY_SAMPLES = 0.02, 4  # on either side of a spike's tip: at least both of these
_TAIL_SECONDS = 0.08  # what is taken out after a spike, for its recharge
_LEVEL_SAMPLES = 4
_NEAR_SECONDS = 0.12  # spikes that leave less between them are taken out as one
_THIN_SECONDS = 0.011  # no QRS complex is this narrow at half its height
_SMOOTHING_SECONDS, _SWING_SECONDS = 0.024, 0.064
_BEFORE_SECONDS, _AFTER_SECONDS = 0.25, 0.4  # within which a beat has its P and T waves
_CYCLE_SECONDS = (0.25, 2.2)  # of a pacemaker; closer spikes are those of two chambers
_SIZE_SECONDS = 2
_QUIET = 0.3  # of the lead's beats: what a standstill may hold
# Shares of the spike.
_BESIDE, _NOTHING = 0.4, 0.05  # what may lie beside it, and what is nothing even with no beats to compare with
_WAVES = 0.08  # what may follow every spike alike
# A spike that is not clearly thin, as at a low sampling rate, may be a complex. So it must stand more alone.
_BESIDE_WIDE, _WAVES_WIDE = 0.15, 0.025
_FEWEST_THIN, _FEWEST_WIDE = 2, 3  # cycles in a row


class _Spikes(NamedTuple):
    """`(spikes,)` each, in time order. One that shows in several leads is listed for each.

    One that is not `clear` of what lies beside it, as when it rings, counts only in a run of those that are.
    """

    tips: np.ndarray
    leads: np.ndarray
    heights: np.ndarray
    thin: np.ndarray
    clear: np.ndarray


def _levels_beside(leads: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The level of `(leads, samples)` before and after each `(start, stop)`, `(spans, 2, leads)`. Ringing cancels."""
    sides = around(leads, spans[:, 0], _LEVEL_SAMPLES, -1), around(leads, spans[:, 1], 0, _LEVEL_SAMPLES - 1)
    return np.mean(sides, axis=3).transpose(2, 0, 1)


def _smoothed_without(leads: np.ndarray, spans: np.ndarray, rate: float) -> np.ndarray:
    """With a line across each span. Gaps stay NaN."""
    leads = leads.copy()
    for (start, stop), (before, after) in zip(spans.tolist(), _levels_beside(leads, spans), strict=True):
        leads[:, start:stop] = before[:, None] + (after - before)[:, None] * (np.arange(stop - start) / (stop - start))
    width, gaps = 2 * max(2, round(_SMOOTHING_SECONDS * rate / 2)), np.isnan(leads)
    leads[gaps] = 0  # the filter's running sum would carry a NaN on to the end
    smooth = uniform_filter1d(leads, width, axis=1)
    smooth[gaps] = np.nan
    return smooth


def _candidates(leads: np.ndarray, bends: Bends, rate: float, body: int) -> _Spikes:
    """The bends that are over within `body` samples."""
    cut = bends.around(leads, 2 * body)
    cut = np.abs(cut - np.sort(cut, axis=1)[:, [2 * body]])
    heights = cut.max(axis=1)
    widths = (cut > heights[:, None] / 2).sum(axis=1)
    thin = (widths + 0.5) / rate < _THIN_SECONDS  # one sample above half the height may stand for nearly two
    outside = np.maximum(cut[:, :body].max(axis=1), cut[:, -body:].max(axis=1))
    clear = thin | (outside < _BESIDE_WIDE * heights)
    kept = (outside < _BESIDE * heights) & (widths <= 2 * bend_reach(rate) + 1)
    order = np.flatnonzero(kept)[np.argsort(bends.samples[kept], kind="stable")]
    return _Spikes(bends.samples[order], bends.leads[order], heights[order], thin[order], clear[order])


def _swings(smooth: np.ndarray, rate: float) -> np.ndarray:
    step = round(_SWING_SECONDS * rate)
    swings = np.zeros_like(smooth)
    swings[:, step:] = np.abs(smooth[:, step:] - smooth[:, :-step])
    return np.nan_to_num(swings, copy=False)


def _removed(tips: np.ndarray, rate: float, body: int, length: int) -> np.ndarray:
    return union(np.clip(tips[:, None] + [-3 * body, max(3 * body, round(_TAIL_SECONDS * rate))], 0, length))


def _has_waves(leads: np.ndarray, spikes: _Spikes, rate: float, body: int) -> bool:
    """Whether the spikes' mean, in which noise cancels, shows a T wave, or for those that are not thin a P wave."""
    tallest, thin = spikes.heights.argmax(), spikes.thin.mean() >= 0.5
    smooth = _smoothed_without(leads[[spikes.leads[tallest]]], _removed(spikes.tips, rate, body, leads.shape[1]), rate)
    last_of_cycle = np.diff(spikes.tips, append=np.inf) > _CYCLE_SECONDS[0] * rate
    before = 0 if thin else round(_BEFORE_SECONDS * rate)
    mean = around(smooth[0], spikes.tips[last_of_cycle], before, round(_AFTER_SECONDS * rate)).mean(axis=0)
    allowed = (_WAVES if thin else _WAVES_WIDE) * spikes.heights[tallest]
    return not np.ptp(mean - np.linspace(mean[0], mean[-1], len(mean))) < allowed


def patches_for(leads: np.ndarray, spans: np.ndarray, rate: float) -> list[np.ndarray]:
    """For each spike, `(samples, leads)` of the standstill beside it. A clean line would pass for a wave."""
    patches, reach = [], round(_TAIL_SECONDS * rate)
    for number, (start, stop) in enumerate(spans.tolist()):
        free = spans[number + 1, 0] - stop if number + 1 < len(spans) else np.inf
        if free > _CYCLE_SECONDS[1] * rate and number:  # the last of a run is followed by a beat
            beside = leads[:, max(spans[number - 1, 1], 2 * start - stop) : start]
        else:
            beside = leads[:, stop : stop + int(min(free, stop - start))]
        beside = beside if beside.size else leads[:, start : start + 1]
        patch = np.pad(beside, ((0, 0), (0, stop - start - beside.shape[1])), "symmetric")
        # A baseline that slopes would leave a step at the patch's start.
        before = leads[:, max(0, start - reach) : start + 1]
        step = np.nan_to_num(np.median(before, axis=1) - np.median(patch[:, :reach], axis=1))
        patches.append(patch.T + np.linspace(step, 0, stop - start))
    return patches


def lone_spikes(leads: np.ndarray, bends: Bends, rate: float) -> np.ndarray:
    """The `(start, stop)` of the spikes in `(leads, samples)` that follow one another with no complex in any lead."""
    body, length = max(_BODY_SAMPLES, round(_BODY_SECONDS * rate)), leads.shape[1]
    spikes = _candidates(leads, bends, rate, body)
    if len(spikes.tips) < _FEWEST_THIN:
        return NO_SPANS
    bodies = union(np.clip(spikes.tips[:, None] + [-body, body + 1], 0, length))
    swings = _swings(_smoothed_without(leads, bodies, rate), rate)
    beats = np.sort(tiles(swings, min(length, round(_SIZE_SECONDS * rate))).max(axis=2), axis=1)
    beats = beats[:, int(0.9 * beats.shape[1])]
    # The largest swing of each lead from each spike to the next, `(leads, spikes)`, and just after each.
    between = np.maximum.reduceat(swings, spikes.tips, axis=1)
    after = around(swings, spikes.tips, body, round(_AFTER_SECONDS * rate)).max(axis=2)
    allowed = np.maximum(_QUIET * beats[:, None], _NOTHING * spikes.heights)
    own = after[spikes.leads, np.arange(len(spikes.tips))]
    lone = (after <= allowed).all(axis=0) & (own < np.where(spikes.thin, _BESIDE, _BESIDE_WIDE) * spikes.heights)
    lone &= spikes.heights > _QUIET * beats[spikes.leads]
    waits = np.diff(spikes.tips) / rate
    linked = (between <= allowed).all(axis=0)[:-1] & (waits < _CYCLE_SECONDS[1])
    found = [NO_SPANS]
    for first, last in runs(linked).tolist():
        run = _Spikes(*(column[first : last + 1][lone[first : last + 1]] for column in spikes))
        cycles = 1 + np.count_nonzero(np.diff(run.tips[run.clear]) > _CYCLE_SECONDS[0] * rate)
        if cycles < _FEWEST_THIN or (cycles < _FEWEST_WIDE and run.thin.mean() < 0.5):
            continue
        if not _has_waves(leads, run, rate, body):
            found.append(_removed(run.tips, rate, body, length))
    near = np.array([0, round(_NEAR_SECONDS * rate)])
    return union(*(spans + near for spans in found)) - near
