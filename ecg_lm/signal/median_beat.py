"""The median of a recording's dominant beats in every lead at once, and a printout's leads continued by theirs."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft, rfft, rfftfreq
from scipy.ndimage import uniform_filter1d

from ..io.recording import Recording
from .conditioning import condition
from .interference import around
from .jit import compiled
from .peaks import detect_r_peaks

MEASURING_RATE = 500.0
_LOWPASS_HZ, _BASELINE_SECONDS = 150.0, 2.0
_MAINS_HZ, _MAINS_WIDTH_HZ = (50, 60, 100, 120), 0.6
_BEFORE, _AFTER = 0.5, 0.8  # seconds kept around the peak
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
        beats = uniform_filter1d(self.members[:, self.between(start, stop)], samples(_SMOOTHING), axis=1)
        beats = beats - beats.mean(axis=1, keepdims=True)
        median = nan_median(beats)
        return median.std(axis=0) / (nan_median((beats - median).std(axis=1)) + 1e-20)


def samples(seconds: float) -> int:
    """A duration at `MEASURING_RATE`."""
    return round(seconds * MEASURING_RATE)


def nan_median(values: np.ndarray) -> np.ndarray:
    """The median along the first axis, NaN where all are. Many times quicker than NumPy's on a short axis."""
    ordered = np.sort(values.reshape(len(values), -1), axis=0)
    counts, columns = np.isfinite(ordered).sum(axis=0, dtype=np.int32), np.arange(ordered.shape[1])
    low, high = ordered[np.maximum(counts - 1, 0) // 2, columns], ordered[counts // 2, columns]
    return ((low + high) / 2).reshape(values.shape[1:])


def _without_hum(signal: np.ndarray) -> np.ndarray:
    """Cut the spectrum at the mains' frequencies down to its neighbours' level. A notch would ring after each QRS."""
    spectrum = rfft(signal, axis=0)
    frequencies = rfftfreq(len(signal), 1 / MEASURING_RATE)
    for mains in _MAINS_HZ:
        distance = np.abs(frequencies - mains) / _MAINS_WIDTH_HZ
        if (beside := (distance > 1) & (distance < 5)).any():
            level = np.abs(spectrum[beside]).max(axis=0)
            line = spectrum[distance <= 1]
            spectrum[distance <= 1] = line * np.minimum(1, level / (np.abs(line) + 1e-20))
    return irfft(spectrum, len(signal), axis=0)


def diagnostic_band(recording: Recording) -> np.ndarray:
    """`(samples, leads)` at `MEASURING_RATE`, up to 150 Hz, without wander or hum. Gaps and flat leads are NaN."""
    leads = [
        condition(x, recording.sampling_rate, MEASURING_RATE, _LOWPASS_HZ, _BASELINE_SECONDS)
        for x in recording.signal.T
    ]
    signal, gaps = (np.stack(columns, axis=1) for columns in zip(*leads, strict=True))
    return np.where(gaps, np.float32("nan"), _without_hum(signal))


@compiled
def _shapes(signal: np.ndarray, starts: np.ndarray, points: int) -> np.ndarray:
    """`(starts, leads * points)`: so many of every second sample, each lead about its mean and all of length one."""
    leads = signal.shape[1]
    out = np.empty((len(starts), leads * points), np.float32)
    # Even and odd samples lie apart, so that each stretch is contiguous. A gap counts as zero.
    halves = np.zeros((2, leads, len(signal) // 2 + 1), np.float32)
    for i in range(len(signal)):
        for lead in range(leads):
            halves[i % 2, lead, i // 2] = signal[i, lead] if np.isfinite(signal[i, lead]) else 0
    for row in range(len(starts)):
        shape, power = out[row], np.float32(0)
        for lead in range(leads):
            x, own = halves[starts[row] % 2, lead, starts[row] // 2 :], shape[lead * points :]
            total = np.float32(0)
            for i in range(points):
                total += x[i]
            for i in range(points):
                own[i] = x[i] - total / np.float32(points)
                power += own[i] * own[i]
        shape *= np.float32(1 / (np.sqrt(power) + 1e-20))
    return out


def _likeness(signal: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of beats, the best correlation of their complexes, and the shift of the second that gives it."""
    half, reach = samples(_COMPLEX), samples(_SHIFT)
    shifts = np.arange(-reach, reach + 1)
    starts = (peaks[:, None] + shifts - half).astype(np.int64).ravel()
    shapes = _shapes(np.array(signal, np.float32, order="C"), starts, half + 1)  # a row for each shift of each beat
    correlations = (shapes[reach :: len(shifts)] @ shapes.T).reshape(len(peaks), len(peaks), len(shifts))
    return correlations.max(axis=2), shifts[correlations.argmax(axis=2)]


def _dominant(likeness: np.ndarray, peaks: np.ndarray) -> int:
    """The most typical beat of the commonest kind. Of two common kinds, as in bigeminy, that which is not early."""
    alike = likeness > _ALIKE
    np.fill_diagonal(alike, True)
    counts = alike.sum(axis=1)
    waits = np.diff(peaks, prepend=np.nan)
    waits[0] = np.median(waits[1:]) if len(peaks) > 1 else 0.0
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
    likeness, shifts = _likeness(signal, peaks[whole])
    model = _dominant(likeness, peaks[whole])
    chosen = likeness[model] >= min(_ALIKE, likeness[model, model])
    times = np.arange(-samples(_BEFORE), samples(_AFTER))
    at = (peaks[whole] + shifts[model])[chosen, None] + times

    ends = np.append(peaks[1:] - samples(_NEIGHBOUR), len(signal))[whole][chosen, None]
    starts = np.append(0, peaks[:-1] + samples(_NEIGHBOUR))[whole][chosen, None]
    members = signal[np.clip(at, 0, len(signal) - 1)]
    members[(at < starts) | (at >= ends)] = np.nan
    # What wander is left differs from beat to beat, and would put a step wherever one of them drops out.
    near = members[:, np.abs(times) <= samples(2 * _COMPLEX)][:, ::4]
    members -= nan_median((near - nan_median(near)).swapaxes(0, 1))[:, None]
    rr = float(np.median(np.diff(peaks))) / MEASURING_RATE if len(peaks) > 1 else np.nan
    return MedianBeat(nan_median(members), samples(_BEFORE), members, rr)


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
