"""The median of a recording's dominant beats in every lead at once, and a printout's leads continued by theirs."""

import statistics
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from ..io.recording import Recording
from .conditioning import condition_leads
from .jit import compiled
from .peaks import detect_r_peaks
from .products import LANES, add_product
from .spans import around

MEASURING_RATE = 500.0
_LOWPASS_HZ, _BASELINE_SECONDS = 150.0, 2.0
_MAINS_HZ, _MAINS_WIDTH_HZ = (50, 60, 100, 120), 0.6
_BEFORE, _AFTER = round(0.5 * MEASURING_RATE), round(0.8 * MEASURING_RATE)  # samples kept around the peak
_NEAR, _NEAR_STEP = round(0.16 * MEASURING_RATE), 4  # the samples on each side of it that give a beat's level
_COMPLEX = 0.08  # seconds each side of a peak, over which beats are compared
_SHIFT = 0.05  # how far a beat may move to line up with the others
_ALIKE = 0.85  # the correlation of two beats of one kind
_COMMON = 0.6  # a kind with this share of the commonest one's beats may be the dominant one
_SMOOTHING = 0.02
_NEIGHBOUR = 0.08  # a beat's own stretch ends this long before the next peak


@dataclass(frozen=True)
class MedianBeat:
    """`signal` is `(samples, leads)` at `MEASURING_RATE`, with the beats' peaks at the sample `peak`.

    `members` are the beats that made it, `(beats, samples, leads)`, with NaN where one has no sample of its own.
    `rr` is the median interval between all beats in seconds, NaN for a lone beat.
    """

    signal: np.ndarray
    peak: int
    members: np.ndarray
    rr: float

    def between(self, start: float, stop: float) -> slice:
        """The samples between two times, in seconds from the peak."""
        return slice(max(0, self.peak + samples(start)), max(0, self.peak + samples(stop)))

    def clarity(self, start: float, stop: float) -> np.ndarray:
        """For each lead, how far a stretch of the median stands out from the way its beats differ; NaN if unknown."""
        return _clarity(
            np.array(self.members[:, self.between(start, stop)], np.float32, order="C"), samples(_SMOOTHING)
        )


def samples(seconds: float) -> int:
    """A duration at `MEASURING_RATE`."""
    return round(seconds * MEASURING_RATE)


@compiled
def _column_medians(rows: np.ndarray) -> np.ndarray:
    """Of the finite values in `(rows, columns)`. Batcher's odd-even merge sorts all the columns at once."""
    count, columns = rows.shape
    ordered, known = np.empty((count, columns), np.float32), np.zeros(columns, np.int32)
    for row in range(count):
        for k in range(columns):
            is_known = abs(rows[row, k]) < np.inf
            ordered[row, k] = rows[row, k] if is_known else np.float32(np.inf)
            known[k] += is_known
    run = 1
    while run < count:
        step = run
        while step:
            for first in range(step % run, count - step, 2 * step):
                for i in range(first, min(first + step, count - step)):
                    if i // (2 * run) == (i + step) // (2 * run):
                        lower, upper = ordered[i], ordered[i + step]
                        for k in range(columns):
                            lower[k], upper[k] = min(lower[k], upper[k]), max(lower[k], upper[k])
            step //= 2
        run *= 2
    out = np.empty(columns, np.float32)
    for k in range(columns):
        out[k] = (ordered[(known[k] - 1) >> 1, k] + ordered[known[k] >> 1, k]) / 2 if known[k] else np.nan
    return out


def nan_median(values: np.ndarray) -> np.ndarray:
    """The median along the first axis as float32, NaN where all are. Far quicker than NumPy's on a short axis."""
    rows = np.require(values, np.float32, ["C", "W", "E"]).reshape(len(values), -1)
    return _column_medians(rows).reshape(values.shape[1:])


@compiled
def _centre(x: np.ndarray) -> np.ndarray:
    """Take each lead's mean from `(samples, leads)`, in place. Returns their standard deviations."""
    out = np.empty(x.shape[1], np.float32)
    for lead in range(x.shape[1]):
        total = power = np.float32(0)
        for i in range(len(x)):
            total += x[i, lead]
        mean = total / np.float32(len(x))
        for i in range(len(x)):
            x[i, lead] -= mean
            power += x[i, lead] * x[i, lead]
        out[lead] = np.sqrt(power / np.float32(len(x)))
    return out


@compiled
def _clarity(beats: np.ndarray, width: int) -> np.ndarray:
    """`MedianBeat.clarity` of `(beats, samples, leads)`, after a moving mean of this `width` with mirrored ends."""
    count, length, leads = beats.shape
    smooth = np.zeros((count, length * leads), np.float32)
    mirrored = np.empty((length + width) * leads, np.float32)
    for b in range(count if length else 0):
        for i in range(length + width):
            at = (i - width // 2) % (2 * length)
            sample = beats[b, min(at, 2 * length - 1 - at)]
            for lead in range(leads):
                mirrored[i * leads + lead] = sample[lead]
        for step in range(width):
            later = mirrored[step * leads :]
            for k in range(length * leads):
                smooth[b, k] += later[k]
        _centre(smooth[b].reshape(length, leads))
    median = _column_medians(smooth)
    spreads = np.empty((count, leads), np.float32)
    for b in range(count):
        for k in range(length * leads):
            smooth[b, k] -= median[k]
        spread = _centre(smooth[b].reshape(length, leads))
        for lead in range(leads):
            spreads[b, lead] = spread[lead] + 1e-20
    return _centre(median.reshape(length, leads)) / _column_medians(spreads)


@lru_cache(maxsize=8)
def _mains_bins(length: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each of the mains' frequencies, the bins of a spectrum that lie on it, and those beside it."""
    distances = (np.abs(rfftfreq(length, 1 / MEASURING_RATE) - mains) / _MAINS_WIDTH_HZ for mains in _MAINS_HZ)
    found = [(np.flatnonzero(each <= 1), np.flatnonzero((each > 1) & (each < 5))) for each in distances]
    return [(line, beside) for line, beside in found if len(beside)]


def _without_hum(leads: np.ndarray) -> np.ndarray:
    """Cut the spectrum at the mains' frequencies down to its neighbours' level. A notch would ring after each QRS."""
    length = next_fast_len(leads.shape[1], real=True)
    spectrum = rfft(leads, length)
    for line, beside in _mains_bins(length):
        level, hum = np.abs(spectrum[:, beside]).max(axis=1, keepdims=True), spectrum[:, line]
        spectrum[:, line] = hum * np.minimum(1, level / (np.abs(hum) + 1e-20))
    return irfft(spectrum, length)[:, : leads.shape[1]]


def diagnostic_band(recording: Recording) -> np.ndarray:
    """`(samples, leads)` at `MEASURING_RATE`, up to 150 Hz, without wander or hum. Gaps and flat leads are NaN."""
    rate = recording.sampling_rate
    leads, gaps = condition_leads(recording.signal, rate, MEASURING_RATE, _LOWPASS_HZ, _BASELINE_SECONDS)
    leads = _without_hum(leads)
    leads[gaps] = np.nan
    return leads.T


@compiled
def _likeness(signal: np.ndarray, peaks: np.ndarray, half: int, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of beats, the best correlation of their complexes, and the shift of the second that gives it.

    A complex is every second sample within `half` of its peak, with each lead about its mean. A gap counts as zero.
    """
    beats, leads, points, shifts = len(peaks), signal.shape[1], half + 1, 2 * reach + 1
    # Even and odd samples lie apart, so that a complex at any shift is contiguous.
    around = np.zeros((beats, 2, points + reach, leads), np.float32)
    sizes = np.zeros((beats, shifts), np.float32)
    shapes = np.zeros((points * leads, -(-beats // LANES) * LANES), np.float32)
    sums, squares = np.zeros((2, points + reach + 1, leads)), np.zeros((2, points + reach + 1))
    for b in range(beats):
        for i in range(2 * (half + reach) + 1):
            side, point, power = i % 2, i // 2, 0.0
            for lead in range(leads):
                value = signal[peaks[b] - half - reach + i, lead]
                around[b, side, point, lead] = value = value if abs(value) < np.inf else np.float32(0)
                sums[side, point + 1, lead] = sums[side, point, lead] + value
                power += np.float64(value) ** 2
            squares[side, point + 1] = squares[side, point] + power
        for shift in range(shifts):
            side, first = shift % 2, shift // 2
            power = squares[side, first + points] - squares[side, first]
            for lead in range(leads):
                power -= (sums[side, first + points, lead] - sums[side, first, lead]) ** 2 / points
            sizes[b, shift] = np.sqrt(max(power, 0.0)) + 1e-20
        side, first = reach % 2, reach // 2
        for lead in range(leads):
            mean = (sums[side, first + points, lead] - sums[side, first, lead]) / points
            for point in range(points):
                shapes[point * leads + lead, b] = (around[b, side, first + point, lead] - mean) / sizes[b, reach]

    likeness, best = np.full((beats, beats), -np.inf, np.float32), np.zeros((beats, beats), np.int64)
    moved = np.empty((shifts, points * leads), np.float32)
    for b in range(beats):
        for shift in range(shifts):
            values = around[b, shift % 2].ravel()[shift // 2 * leads :]
            for k in range(points * leads):
                moved[shift, k] = values[k]
        products = np.zeros((shifts, shapes.shape[1]), np.float32)
        add_product(moved, shapes, products)
        for shift in range(shifts):
            for a in range(beats):
                correlation = products[shift, a] / sizes[b, shift]
                if correlation > likeness[a, b]:
                    likeness[a, b], best[a, b] = correlation, shift - reach
    return likeness, best


@compiled
def _lined_up(signal: np.ndarray, peaks: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """`(beats, samples, leads)` around each peak, with NaN outside its own `start` and `end`.

    What wander is left differs from beat to beat, and would put a step wherever one of them drops out. So each is
    moved to the others' level near the complex.
    """
    beats, leads, points = len(peaks), signal.shape[1], 2 * _NEAR // _NEAR_STEP + 1
    near = np.full((beats, points, leads), np.nan, np.float32)
    for b in range(beats):
        for point in range(points):
            at = peaks[b] - _NEAR + point * _NEAR_STEP
            for lead in range(leads if starts[b] <= at < ends[b] else 0):
                near[b, point, lead] = signal[at, lead]
    usual = _column_medians(near.reshape(beats, -1)).reshape(points, leads)
    above = np.empty((points, beats, leads), np.float32)
    for b in range(beats):
        for point in range(points):
            for lead in range(leads):
                above[point, b, lead] = near[b, point, lead] - usual[point, lead]
    levels = _column_medians(above.reshape(points, -1)).reshape(beats, leads)
    members = np.full((beats, _BEFORE + _AFTER, leads), np.nan, np.float32)
    for b in range(beats):
        first = peaks[b] - _BEFORE
        for at in range(max(first, starts[b]), min(peaks[b] + _AFTER, ends[b])):
            own, sample, level = members[b, at - first], signal[at], levels[b]
            for lead in range(leads):
                own[lead] = sample[lead] - level[lead]
    return members


def _dominant(likeness: np.ndarray, peaks: np.ndarray) -> int:
    """The most typical beat of the commonest kind. Of two common kinds, as in bigeminy, that which is not early."""
    alike = likeness > _ALIKE
    np.fill_diagonal(alike, True)
    counts = alike.sum(axis=1)
    intervals = np.diff(peaks).tolist()
    waits = np.array([statistics.median(intervals or [0]), *intervals], float)
    lateness = np.where(counts >= _COMMON * counts.max(), alike @ waits / counts, -np.inf)
    kind = alike[lateness.argmax()]
    return int(np.where(kind, likeness @ kind, -np.inf).argmax())


def median_beat(signal: np.ndarray, peaks: np.ndarray) -> MedianBeat | None:
    """Line up the beats of the dominant shape and take their median. None if no beat lies whole in the recording.

    `signal` is what `diagnostic_band` gives, and `peaks` are its samples. It is meant for a strip: time grows with the
    square of the number of beats.
    """
    margin = samples(_COMPLEX) + samples(_SHIFT)
    whole = np.flatnonzero((peaks >= margin) & (peaks < len(signal) - margin))
    if not len(whole):
        return None
    signal, peaks = np.require(signal, np.float32, ["C", "W", "E"]), np.asarray(peaks, np.int64)
    likeness, shifts = _likeness(signal, peaks[whole], samples(_COMPLEX), samples(_SHIFT))
    model = _dominant(likeness, peaks[whole])
    chosen = likeness[model] >= min(_ALIKE, likeness[model, model])
    starts = np.maximum(np.append(0, peaks[:-1] + samples(_NEIGHBOUR)), 0)[whole[chosen]]
    ends = np.minimum(np.append(peaks[1:] - samples(_NEIGHBOUR), len(signal)), len(signal))[whole[chosen]]
    members = _lined_up(signal, (peaks[whole] + shifts[model])[chosen], starts, ends)
    rr = statistics.median(np.diff(peaks).tolist()) / MEASURING_RATE if len(peaks) > 1 else np.nan
    return MedianBeat(nan_median(members), _BEFORE, members, rr)


# A printout holds each of twelve leads for a few seconds, in columns, and NaN elsewhere.

_LONGEST_SECONDS, _FEWEST_LEADS = 20, 7
_SHOWN = (0.1, 0.6)  # the share of the time for which a column shows a lead
_FILLED_BEFORE, _FILLED_AFTER, _HALF_COMPLEX, _SLOPE = 0.45, 0.75, 0.1, 0.016  # seconds
_SHARE_BEFORE_PEAK = 0.36  # of a cycle
_EARLY = 0.8  # of the median interval


def is_printout(recording: Recording) -> bool:
    """Whether most leads are there for only a part of the time, and some lead nearly always is."""
    if recording.duration > _LONGEST_SECONDS or len(recording.leads) < _FEWEST_LEADS:
        return False
    if (known := np.isfinite(np.asarray(recording.signal))).all():
        return False
    shares = known.mean(axis=0)
    return bool(((shares > _SHOWN[0]) & (shares < _SHOWN[1])).mean() > 0.5 and known.any(axis=1).mean() > 0.8)


def _centres(leads: np.ndarray, peaks: np.ndarray, rate: float) -> np.ndarray:
    """Each complex's centre of slope, which depends less on the lead than its tip. A rhythm strip serves for all."""
    throughout = np.isfinite(leads).mean(axis=1) > _SHOWN[1]
    lag, reach = max(1, round(_SLOPE * rate / 2)), round(_HALF_COMPLEX * rate)
    for _ in range(2):
        cut = around(leads[throughout] if throughout.any() else leads, peaks, reach + lag, reach + lag)
        energy = np.nansum((cut[..., 2 * lag :] - cut[..., : -2 * lag]) ** 2, axis=0)
        peaks = peaks + np.rint(energy @ np.arange(-reach, reach + 1) / (energy.sum(axis=1) + 1e-30)).astype(np.int64)
    return peaks


def _whole_lead(x: np.ndarray, peaks: np.ndarray, rate: float) -> np.ndarray:
    """The lead where it exists, and elsewhere its median beat at each of `peaks`."""
    before, after, reach = (round(seconds * rate) for seconds in (_FILLED_BEFORE, _FILLED_AFTER, _HALF_COMPLEX))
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
