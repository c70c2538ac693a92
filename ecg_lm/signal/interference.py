"""What machines add to an ECG and the detector would count as beats: pacing spikes that do not capture, and bursts.

One quick pass finds the sharpest points, and only those get a closer look.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from .conditioning import runs
from .jit import compiled
from .spans import NO_SPANS, union

_CELL_SECONDS = 0.1
CELLS_A_SECOND = round(1 / _CELL_SECONDS)
_CURVATURE_SECONDS = 0.008
_MOST_LEADS = 3  # in which sharp points are looked for: what a machine adds shows in nearly all
_STANDS_OUT = 4.0  # times the mean curvature of the second around it
_SHARP = 0.42  # of the range of the tenth of a second around it


class SharpPoints(NamedTuple):
    """The sharpest points of some leads, `(points,)` each, by lead and then in time."""

    leads: np.ndarray
    samples: np.ndarray

    def around(self, leads: np.ndarray, reach: int) -> np.ndarray:
        """Each one's own lead of `(leads, samples)` around it, `(points, 2 * reach + 1)`."""
        near = np.clip(self.samples[:, None] + np.arange(-reach, reach + 1), 0, leads.shape[1] - 1)
        return leads[self.leads[:, None], near]


def second_size(sampling_rate: float) -> int:
    """The samples in what these screens take for a second: a whole number of cells."""
    return CELLS_A_SECOND * round(_CELL_SECONDS * sampling_rate)


def curvature_reach(sampling_rate: float) -> int:
    """How many samples away the neighbours are from which curvature is measured."""
    return max(1, round(_CURVATURE_SECONDS * sampling_rate))


def tiles(leads: np.ndarray, size: int) -> np.ndarray:
    """`(leads, samples)` as `(leads, tiles, size)`, without what is left over."""
    return leads[:, : leads.shape[1] // size * size].reshape(len(leads), -1, size)


def around(x: np.ndarray, samples: np.ndarray, before: int, after: int) -> np.ndarray:
    """The last axis of `x` cut around each sample, `(..., samples, before + after + 1)`. The ends are held."""
    return x[..., np.clip(samples[:, None] + np.arange(-before, after + 1), 0, x.shape[-1] - 1)]


@compiled
def _curvature(x: np.ndarray, reach: int) -> np.ndarray:
    """Ringing whose period is one reach has no curvature at that reach but most at half of it, so both count."""
    out = np.zeros_like(x)
    for step in (reach, -(-reach // 2)):
        middle, after, inner = x[step:], x[2 * step :], out[step:]
        for i in range(len(x) - 2 * step):
            inner[i] = np.maximum(inner[i], abs(middle[i] - (x[i] + after[i]) * np.float32(0.5)))
    return out


@compiled
def _sharp_samples(x: np.ndarray, reach: int, size: int) -> np.ndarray:
    """In one lead, at most one for each cell of `size` samples. NaN fails every comparison."""
    curvature, cells = _curvature(x, reach), len(x) // size
    means = np.zeros(cells)
    for cell in range(cells):
        mean = curvature[cell * size : (cell + 1) * size].sum() / size
        means[cell] = 0 if np.isnan(mean) else mean
    found, count = np.empty(cells, np.int64), 0
    for cell in range(cells):
        nearby = 0.0
        for other in range(cell - CELLS_A_SECOND // 2, cell + CELLS_A_SECOND // 2):
            nearby += means[max(0, min(max(other, -1 - other), 2 * cells - 1 - other))]  # mirrored at the ends
        tip = cell * size + curvature[cell * size : (cell + 1) * size].argmax()
        near = slice(max(0, tip - size // 2), tip + size // 2 + 1)
        stands_out = curvature[tip] > _STANDS_OUT * nearby / CELLS_A_SECOND and curvature[tip] >= curvature[near].max()
        if stands_out and curvature[tip] > _SHARP * (x[near].max() - x[near].min()):
            found[count] = tip
            count += 1
    return found[:count]


def sharp_points(leads: np.ndarray, sampling_rate: float) -> SharpPoints:
    """The points of float32 `(leads, samples)` that stand out as sharply as spikes do, and few complexes."""
    rows = np.arange(0, len(leads), -(-len(leads) // _MOST_LEADS))
    reach, size = curvature_reach(sampling_rate), second_size(sampling_rate) // CELLS_A_SECOND
    found = [_sharp_samples(leads[row], reach, size) for row in rows]
    return SharpPoints(rows.repeat([len(samples) for samples in found]), np.concatenate(found))


# Pacing spikes that do not capture, and so hide a standstill.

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


@compiled
def _bridged(leads: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """With a line across each `(start, stop)`, between the means of a few samples, in which ringing cancels."""
    out, last = leads.copy(), leads.shape[1] - 1
    for lead in range(len(leads)):
        for span in range(len(spans)):
            start, stop = spans[span, 0], spans[span, 1]
            before = after = 0.0
            for step in range(_LEVEL_SAMPLES):
                before += leads[lead, max(0, start - 1 - step)] / _LEVEL_SAMPLES
                after += leads[lead, min(last, stop + step)] / _LEVEL_SAMPLES
            for i in range(start, stop):
                out[lead, i] = before + (after - before) * (i - start) / (stop - start)
    return out


def _smoothed_without(leads: np.ndarray, spans: np.ndarray, rate: float) -> np.ndarray:
    """With a line across each span. Gaps stay NaN."""
    leads = _bridged(leads, spans)
    width, gaps = 2 * max(2, round(_SMOOTHING_SECONDS * rate / 2)), np.isnan(leads)
    leads[gaps] = 0  # the filter's running sum would carry a NaN on to the end
    smooth = uniform_filter1d(leads, width, axis=1)
    smooth[gaps] = np.nan
    return smooth


def _candidates(leads: np.ndarray, points: SharpPoints, rate: float, body: int) -> _Spikes:
    """The sharp points that are over within `body` samples."""
    cut = points.around(leads, 2 * body)
    cut = np.abs(cut - np.sort(cut, axis=1)[:, [2 * body]])
    heights = cut.max(axis=1)
    widths = (cut > heights[:, None] / 2).sum(axis=1)
    thin = (widths + 0.5) / rate < _THIN_SECONDS  # one sample above half the height may stand for nearly two
    outside = np.maximum(cut[:, :body].max(axis=1), cut[:, -body:].max(axis=1))
    clear = thin | (outside < _BESIDE_WIDE * heights)
    kept = (outside < _BESIDE * heights) & (widths <= 2 * curvature_reach(rate) + 1)
    order = np.flatnonzero(kept)[np.argsort(points.samples[kept], kind="stable")]
    return _Spikes(points.samples[order], points.leads[order], heights[order], thin[order], clear[order])


def _swings(smooth: np.ndarray, rate: float) -> np.ndarray:
    step = round(_SWING_SECONDS * rate)
    swings = np.zeros_like(smooth)
    swings[:, step:] = np.abs(smooth[:, step:] - smooth[:, :-step])
    return np.fmax(swings, 0, out=swings)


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


def lone_spikes(leads: np.ndarray, points: SharpPoints, rate: float) -> np.ndarray:
    """The `(start, stop)` of the spikes in `(leads, samples)` that follow one another with no complex in any lead."""
    if len(points.samples) < _FEWEST_THIN:
        return NO_SPANS
    body, length = max(_BODY_SAMPLES, round(_BODY_SECONDS * rate)), leads.shape[1]
    spikes = _candidates(leads, points, rate, body)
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
    if np.count_nonzero(lone) < _FEWEST_THIN:
        return NO_SPANS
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


# Bursts that a machine repeats, as the gradients of an MRI scanner do.

_LOWEST_RATE = 120.0  # Hz, below which the complexes of a tachycardia are as sharp as bursts
_RINGING_RATE = 180.0  # ... and below which they may have as many lobes
_PERIOD_SECONDS = (0.11, 0.56)
_JITTER_SECONDS, _JITTER_SAMPLES = 0.012, 2.5  # the larger: another lobe of the same burst may curve most
_FEWEST_BURSTS, _MOST_SKIPPED = 8, 2  # in a train; and in a row, hidden by beats
_LOOKED_SECONDS = 12.0  # of a train
_BURST_SMOOTHING_SECONDS, _SLOPE_SECONDS, _COMPLEX_SECONDS, _REFRACTORY_SECONDS = 0.02, 0.03, 0.06, 0.25
_SMOOTHING_SAMPLES = 3  # at least
_STEEP, _LIKE_THE_REST = 4.0, 0.5  # a complex's slope over the median slope, and over the steepest complexes'
_RINGING_SECONDS, _LOBE, _COMPLEX_LOBES = 0.04, 0.25, 3  # a lobe reaches this share of the highest
_FASTEST_PACING_SECONDS = 0.42
_SLOWEST_BPM = 30
_ALIKE = 0.9  # the correlation of a complex with the likest other: tall T waves may be among them
_ROUGHER = 1.2  # than them: otherwise the train is itself a run of beats
_IN_STEP = 0.6  # the length of the mean of the complexes' phases in the train, which is 1 if they are all the same
_SLOW_WAVES = 0.3  # of the train's size: what smoothing leaves of it, if it is no mere ringing
_HARMLESS = 0.25  # of their size: smaller bursts leave the beats readable


def _nearest(samples: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    after = np.clip(np.searchsorted(samples, wanted), 1, len(samples) - 1)
    return np.where(wanted - samples[after - 1] < samples[after] - wanted, samples[after - 1], samples[after])


def _trains(samples: np.ndarray, rate: float) -> Iterator[np.ndarray]:
    """Sets of evenly spaced samples. Others may lie between them."""
    if np.count_nonzero(np.diff(samples) < _PERIOD_SECONDS[1] * rate) < _FEWEST_BURSTS - 2:
        return
    jitter = max(_JITTER_SECONDS * rate, _JITTER_SAMPLES)
    starts = np.repeat(np.arange(len(samples) - 2), 2)
    periods = samples[starts + np.tile([1, 2], len(samples) - 2)] - samples[starts]
    plausible = (periods > _PERIOD_SECONDS[0] * rate) & (periods < _PERIOD_SECONDS[1] * rate)
    starts, periods = starts[plausible], periods[plausible].astype(float)
    # Most starts fail within a few steps, so those are taken for all at once.
    hits = np.full(len(starts), 2)
    for step in range(2, _FEWEST_BURSTS):
        misses = _nearest(samples, samples[starts] + step * periods) - (samples[starts] + step * periods)
        hit = np.abs(misses) <= jitter
        periods, hits = periods + hit * misses / step, hits + hit
    done = -1
    for start, period in zip(*(each[hits >= _FEWEST_BURSTS - 1].tolist() for each in (starts, periods)), strict=True):
        if samples[start] <= done:
            continue
        train, step, last_hit = [samples[start]], 0, 0
        while (step := step + 1) - last_hit <= _MOST_SKIPPED + 1:
            due = train[0] + step * period
            if abs((found := _nearest(samples, due)) - due) <= jitter:
                train.append(found)
                last_hit, period = step, (found - train[0]) / step if step >= _FEWEST_BURSTS else period
        if len(train) >= _FEWEST_BURSTS - 1:
            done = train[-1]
            yield np.linspace(train[0], train[-1], last_hit + 1)


def _rings(x: np.ndarray, train: np.ndarray, rate: float) -> bool:
    """Whether the train swings to and fro as no complex does, and too often for a pacemaker's spikes."""
    reach = round(_RINGING_SECONDS * rate)
    bursts = around(x, np.rint(train).astype(int), reach, reach)
    bursts = bursts - np.median(bursts, axis=1, keepdims=True)
    sides = np.sign(bursts) * (np.abs(bursts) > _LOBE * np.abs(bursts).max(axis=1, keepdims=True))
    lobes = np.median([1 + np.count_nonzero(np.diff(side[side != 0])) for side in np.nan_to_num(sides)])
    # Noise has lobes too, but it fills the time between as well.
    between = around(x, np.rint(train[:-1] + 0.7 * np.diff(train)).astype(int), reach // 2, reach // 2)
    alone = np.median(np.ptp(between, axis=1)) < _LOBE * np.median(np.ptp(bursts, axis=1)) / 2
    return bool(lobes > _COMPLEX_LOBES and alone and train[1] - train[0] < _FASTEST_PACING_SECONDS * rate)


def _size_and_roughness(waves: np.ndarray) -> tuple[float, float]:
    """The medians over `(waves, samples)` of their range, and of their largest step over that."""
    sizes = np.ptp(waves, axis=1)
    return float(np.median(sizes)), float(np.median(np.abs(np.diff(waves)).max(axis=1) / (sizes + 1e-30)))


def _hides_a_heart(x: np.ndarray, train: np.ndarray, rate: float) -> bool:
    """Whether like complexes, which keep a time of their own, are left when all that repeats with the train is gone."""
    period = train[1] - train[0]
    train = train[: int(_LOOKED_SECONDS * rate / period)]
    steps = np.arange(int(train[0]), int(train[-1]))
    if not np.isfinite(piece := x[steps].astype(float)).all():
        return False
    smooth = uniform_filter1d(piece, max(_SMOOTHING_SAMPLES, round(_BURST_SMOOTHING_SECONDS * rate)))
    phases = np.arange(np.ceil(period))
    repeated = np.median(np.interp(train[:-1, None] + phases, steps, smooth), axis=0)
    rest = smooth - np.interp((steps - train[0]) % period, phases, repeated)
    lag, half = round(_SLOPE_SECONDS * rate), round(_COMPLEX_SECONDS * rate)
    curvature = np.pad(np.abs(2 * rest[lag:-lag] - rest[: -2 * lag] - rest[2 * lag :]), lag)
    tips = np.flatnonzero(curvature == maximum_filter1d(curvature, 2 * round(_REFRACTORY_SECONDS * rate) + 1))
    fewest = max(2, int(_SLOWEST_BPM * len(steps) / rate / 60))
    if len(tips) < fewest:
        return False
    tips = tips[
        curvature[tips] > max(_STEEP * np.median(curvature), _LIKE_THE_REST * np.sort(curvature[tips])[-fewest])
    ]
    phase = (steps[tips] - train[0]) % period
    if len(tips) < fewest or np.mean(np.minimum(phase, period - phase) > lag) < 0.4:
        return False
    complexes = around(rest, tips, half, half)
    alike = np.median(np.sort(np.corrcoef(complexes), axis=1)[:, -2]) > _ALIKE
    bursts, beats = (around(x, at, lag, lag) for at in (np.rint(train).astype(int), steps[tips]))
    sizes, roughness = zip(*map(_size_and_roughness, (bursts, beats)), strict=True)
    # A train of beats has T waves, whose remains keep its time. Pacing spikes are followed by waves larger than they.
    in_step = abs(np.exp(2j * np.pi * phase / period).mean()) > _IN_STEP
    followed = np.ptp(repeated) > (_SLOW_WAVES if in_step else 1) * sizes[0]
    return bool(alike and not followed and sizes[0] > _HARMLESS * sizes[1] and roughness[0] > _ROUGHER * roughness[1])


def burst_spans(leads: np.ndarray, points: SharpPoints, rate: float) -> np.ndarray:
    """The `(start, stop)` in which some lead of `(leads, samples)` holds a train of bursts that are no heartbeats."""
    found = [NO_SPANS]
    for lead in np.flatnonzero(np.bincount(points.leads) >= _FEWEST_BURSTS - 1) if rate >= _LOWEST_RATE else ():
        x = leads[lead]
        for train in _trains(points.samples[points.leads == lead], rate):
            if (rate >= _RINGING_RATE and _rings(x, train, rate)) or _hides_a_heart(x, train, rate):
                margin = (_MOST_SKIPPED + 0.5) * (train[1] - train[0])
                found.append(np.clip([[train[0] - margin, train[-1] + margin]], 0, len(x)).astype(np.int64))
    return union(*found)
