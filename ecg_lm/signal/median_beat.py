"""The median of a recording's dominant beats, in every lead at once."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import irfft, rfft, rfftfreq
from scipy.ndimage import uniform_filter1d

from ..io.recording import Recording
from .conditioning import condition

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
    ordered = np.sort(values, axis=0)
    counts = np.isfinite(values).sum(axis=0, keepdims=True)
    low, high = (np.take_along_axis(ordered, middle, 0)[0] for middle in (np.maximum(counts - 1, 0) // 2, counts // 2))
    return (low + high) / 2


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


def _likeness(signal: np.ndarray, peaks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair of beats, the best correlation of their complexes, and the shift of the second that gives it."""
    half, reach = samples(_COMPLEX), samples(_SHIFT)
    shifts = np.arange(-reach, reach + 1)
    windows = sliding_window_view(signal, 2 * half + 1, axis=0)[:, :, ::2]
    shapes = np.nan_to_num(windows[peaks[:, None] + shifts - half])  # (beats, shifts, leads, samples)
    shapes = (shapes - shapes.mean(axis=3, keepdims=True)).reshape(len(peaks), len(shifts), -1)
    shapes /= np.linalg.norm(shapes, axis=2, keepdims=True) + 1e-20
    correlations = (shapes @ shapes[:, reach].T).transpose(2, 0, 1)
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
