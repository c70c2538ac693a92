"""Bursts that a machine repeats, as the gradients of an MRI scanner do. The detector would count them as beats."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from ..spans import NO_SPANS, union
from .cells import Bends, around

_LOWEST_RATE = 120.0  # Hz, below which the complexes of a tachycardia are as sharp as bursts
_RINGING_RATE = 180.0  # ... and below which they may have as many lobes
_PERIOD_SECONDS = (0.11, 0.56)
_JITTER_SECONDS, _JITTER_SAMPLES = 0.012, 2.5  # the larger: another lobe of the same burst may bend most
_FEWEST_BURSTS, _MOST_SKIPPED = 8, 2  # in a train; and in a row, hidden by beats
_LOOKED_SECONDS = 12.0  # of a train
_SMOOTHING_SECONDS, _SLOPE_SECONDS, _COMPLEX_SECONDS, _REFRACTORY_SECONDS = 0.02, 0.03, 0.06, 0.25
_SMOOTHING_SAMPLES = 3  # at least
_STANDS_OUT, _LIKE_THE_REST = 4.0, 0.5  # a complex's slope over the median slope, and over the steepest complexes'
_RINGING_SECONDS, _LOBE, _COMPLEX_LOBES = 0.04, 0.25, 3  # a lobe reaches this share of the highest
_FASTEST_PACING_SECONDS = 0.42
_SLOWEST_BPM = 30
_ALIKE = 0.9  # the correlation of a complex with the likest other: tall T waves may be among them
_ROUGHER = 1.2  # than them: otherwise the train is itself a run of beats
_IN_STEP = 0.6  # the length of the mean of the complexes' phases in the train, which is 1 if they are all the same
_SLOW_WAVES = 0.3  # of the train's size: what smoothing leaves of it, if it is no mere ringing
_HARMLESS = 0.25  # of their size: smaller bursts leave the beats readable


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


def _nearest(samples: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    after = np.clip(np.searchsorted(samples, wanted), 1, len(samples) - 1)
    return np.where(wanted - samples[after - 1] < samples[after] - wanted, samples[after - 1], samples[after])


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
    smooth = uniform_filter1d(piece, max(_SMOOTHING_SAMPLES, round(_SMOOTHING_SECONDS * rate)))
    phases = np.arange(np.ceil(period))
    repeated = np.median(np.interp(train[:-1, None] + phases, steps, smooth), axis=0)
    rest = smooth - np.interp((steps - train[0]) % period, phases, repeated)
    lag, half = round(_SLOPE_SECONDS * rate), round(_COMPLEX_SECONDS * rate)
    bends = np.pad(np.abs(2 * rest[lag:-lag] - rest[: -2 * lag] - rest[2 * lag :]), lag)
    tips = np.flatnonzero(bends == maximum_filter1d(bends, 2 * round(_REFRACTORY_SECONDS * rate) + 1))
    fewest = max(2, int(_SLOWEST_BPM * len(steps) / rate / 60))
    if len(tips) < fewest:
        return False
    tips = tips[bends[tips] > max(_STANDS_OUT * np.median(bends), _LIKE_THE_REST * np.sort(bends[tips])[-fewest])]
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


def burst_spans(leads: np.ndarray, bends: Bends, rate: float) -> np.ndarray:
    """The `(start, stop)` in which some lead of `(leads, samples)` holds a train of bursts that are no heartbeats."""
    found = [NO_SPANS]
    for lead in np.unique(bends.leads) if rate >= _LOWEST_RATE else ():
        x = leads[lead]
        for train in _trains(bends.samples[bends.leads == lead], rate):
            if (rate >= _RINGING_RATE and _rings(x, train, rate)) or _hides_a_heart(x, train, rate):
                margin = (_MOST_SKIPPED + 0.5) * (train[1] - train[0])
                found.append(np.clip([[train[0] - margin, train[-1] + margin]], 0, len(x)).astype(np.int64))
    return union(*found)
