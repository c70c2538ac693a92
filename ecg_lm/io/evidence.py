"""What the samples themselves say, where a file does not: which channel is an ECG, and whether a rate can be right."""

import re
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import EcgError
from .leads import PLAIN_NAME, is_ecg
from .recording import LazySignal, Recording

_WINDOW_SECONDS, _WINDOWS = 2.5, 16
_WORKING_RATE = 125
_SMOOTH_SECONDS, _QRS_SECONDS, _REFRACTORY_SECONDS = 0.02, 0.03, 0.16
# Curvature is how far a sample stands out from those 30 ms to either side. The largest in a window is a QRS complex if
# it is as large as the whole swing, and far above the usual curvature.
_SHARP, _BLUNT, _SPIKY = 0.55, 0.1, 8.0
_PULSE_SHARPNESS, _PULSE_SKEW = 0.4, 0.6  # a pulse is blunt, and rises faster than it falls
_FEWEST_LEVELS, _FEWEST_CHANGES = 5, 6  # the second, in a second
_TRIAL_RATES = (250, 100, 600, 1500, 4000, 40)
_LOOK_SECONDS, _BIN_SECONDS = 30, 0.1
# Smoothness is the correlation of each step between values with the next. That of RR intervals is mostly negative,
# though slow breathing raises it. Only noise brings that of a sampled signal near 0.
_JAGGED, _SMOOTH = 0.35, 0.85
_FEWEST_SIGNAL_SAMPLES, _ENOUGH_SIGNAL_SAMPLES = 600, 1000  # the second is a resting ECG at 100 Hz
_SHORTEST_SIGNAL_SECONDS = 5
_CHANGED = 1.5  # from the calmest eighth of a series to the liveliest
_CLOSEST_SPIKES = 12  # samples
_ELECTRODE = re.compile(r"(?:[A-H]|M|EXG)\d{1,2}([-:].*)?", re.I)


def _windows(signal: np.ndarray | LazySignal, rate: float, seconds: float = _WINDOW_SECONDS) -> np.ndarray:
    """`(windows, samples, channels)`, spread over the signal."""
    size = round(seconds * rate)
    starts = np.linspace(0, len(signal) - size, min(_WINDOWS, len(signal) // size)).astype(int)
    return np.array([signal[start : start + size] for start in starts], float).reshape(-1, size, signal.shape[1])


def _curvature(windows: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray, float]:
    """One channel's smoothed windows, their curvature, and the rate of both."""
    group = max(1, int(rate / _WORKING_RATE))
    x = windows[:, : windows.shape[1] // group * group].reshape(len(windows), -1, group).mean(axis=2)
    rate /= group
    width = max(1, round(_SMOOTH_SECONDS * rate))
    lag = max(1, round(_QRS_SECONDS * rate))
    x = sliding_window_view(x, width, axis=1).mean(axis=2)
    return x, np.abs(2 * x[:, lag:-lag] - x[:, : -2 * lag] - x[:, 2 * lag :]), rate


def _usable(windows: np.ndarray) -> np.ndarray:
    windows = windows[np.isfinite(windows).all(axis=1)]
    return windows[np.ptp(windows, axis=1) > 0]


def _is_bookkeeping(windows: np.ndarray, rate: float) -> bool:
    """A flag, a counter, or a figure that is seldom updated."""
    steps = np.diff(windows, axis=1)
    usual = np.median(steps)
    counts = usual != 0 and np.isclose(steps, usual, rtol=1e-3, atol=0).mean() > 0.8
    return bool(counts or len(np.unique(windows)) < _FEWEST_LEVELS or (steps != 0).mean() * rate < _FEWEST_CHANGES)


def _verdict(windows: np.ndarray, rate: float) -> bool | None:
    """Whether one channel's windows show an ECG; None for noise, fibrillation, or too little to tell."""
    usable = _usable(windows)
    if not len(usable):
        return False if len(windows) and np.isfinite(windows).all() else None
    if _is_bookkeeping(usable, rate):
        return False
    x, curvature, _ = _curvature(usable, rate)
    largest = curvature.max(axis=1)
    sharpness = np.median(largest / np.maximum(np.ptp(x, axis=1), 1e-30))
    if sharpness < _BLUNT:
        return False
    spiky = np.mean(largest > _SPIKY * np.median(curvature, axis=1)) > 0.7
    return True if sharpness > _SHARP and spiky else None


def looks_like_ecg(signal: np.ndarray | LazySignal, rate: float) -> list[bool | None]:
    """For each column: True if it has QRS complexes, False if it cannot be an ECG, and None if it is not clear."""
    windows = _windows(signal, rate)
    if not len(windows):
        return [False if len(np.unique(column)) < _FEWEST_LEVELS else None for column in np.asarray(signal).T]
    return [_verdict(windows[..., column], rate) for column in range(signal.shape[1])]


def looks_like_pulse(signal: np.ndarray | LazySignal, rate: float) -> bool:
    """Whether the first column has a finger pulse's waves, either way up. Fibrillation's are as blunt, but even."""
    if not len(windows := _usable(_windows(signal, rate)[..., 0])):
        return False
    x, curvature, _ = _curvature(windows, rate)
    if np.quantile(curvature.max(axis=1) / np.maximum(np.ptp(x, axis=1), 1e-30), 0.75) >= _PULSE_SHARPNESS:
        return False
    slopes = np.diff(x, axis=1)
    slopes -= slopes.mean(axis=1, keepdims=True)
    skew = np.median((slopes**3).mean(axis=1) / np.maximum(slopes.std(axis=1) ** 3, 1e-90))
    return bool(abs(skew) > _PULSE_SKEW) and not _is_bookkeeping(windows, rate)


def _beat_samples(column: np.ndarray, rate: float) -> float | None:
    """The usual number of samples between beats, if beats are plain when the signal is taken to have this rate."""
    if not _verdict(_windows(column, rate)[..., 0], rate):
        return None
    windows = _usable(_windows(column, rate, min(4 * _WINDOW_SECONDS, len(column) / rate))[:4, :, 0])
    if not len(windows):
        return None
    _, curvature, working = _curvature(windows, rate)
    intervals = []
    for row in curvature:
        above = np.flatnonzero(row > 0.55 * np.quantile(row, 0.995))
        onsets = above[np.diff(above, prepend=-len(row)) > _REFRACTORY_SECONDS * working]
        intervals += np.diff(onsets).tolist()
    return float(np.median(intervals)) * rate / working if len(intervals) >= 3 else None


def implied_heart_rate(signal: np.ndarray, rate: float) -> float | None:
    """Beats a minute, roughly, if the signal has this rate; None unless beats are plain at one time scale or other."""
    for trial in (rate, *_TRIAL_RATES):
        for column in range(min(3, signal.shape[1])):
            samples = _beat_samples(signal[:, column : column + 1], trial)
            if samples and 40 < 60 * trial / samples < 160:
                return 60 * rate / samples
    return None


def beats_coincide(rows: np.ndarray, rate: float) -> bool | None:
    """Whether `(rows, samples)` have their beats at the same times, as leads do; None if few have clear beats."""
    size = round(_BIN_SECONDS * rate)
    slopes = np.nan_to_num(np.abs(np.diff(rows[:, : round(_LOOK_SECONDS * rate)].astype(float))), posinf=0)
    if (bins := slopes.shape[1] // size) < 40:
        return None
    activity = slopes[:, : bins * size].reshape(len(rows), bins, size).max(axis=2)
    beating = activity[np.quantile(activity, 0.95, axis=1) > 3 * np.median(activity, axis=1)]
    if len(beating) < 2:
        return None
    return bool(np.median(np.corrcoef(beating)[np.triu_indices(len(beating), 1)]) >= (0.15 if len(rows) == 2 else 0.3))


def _has_steady_spikes(steps: np.ndarray) -> bool:
    """Whether steep steps come in brief bursts at about even distances, as QRS complexes do and early beats do not."""
    sizes = np.abs(steps)
    for share in (0.35, 0.6):
        steep = np.flatnonzero(sizes > max(share * np.quantile(sizes, 0.997), 3 * np.median(sizes)))
        for apart in (_CLOSEST_SPIKES, 3 * _CLOSEST_SPIKES):
            distances = np.diff(steep[np.diff(steep, prepend=-len(steps)) > apart])
            if len(distances) >= 4 and (usual := np.median(distances)) > 2.5 * apart:
                even = np.abs(distances - usual) < 0.25 * usual
                if even.mean() > 0.75 and distances[even].sum() > 0.5 * len(steps):
                    return True
    return False


def _has_noisy_complexes(values: np.ndarray) -> bool:
    """Whether evenly spaced QRS complexes show once noise is averaged away, at any of the usual rates."""
    for group in (1, 2, 4, 8):
        averaged = values[: len(values) // group * group].reshape(-1, group).mean(axis=1)
        wide = np.median(sliding_window_view(averaged, 3), axis=1)  # an early beat is one value, and a complex several
        if _has_steady_spikes(np.diff(wide)):
            return True
    return False


def _variability_changes(steps: np.ndarray) -> bool:
    """A heart's variability changes within a quarter of an hour, while an amplifier's noise stays the same."""
    sizes = np.minimum(np.abs(steps), 4 * np.median(np.abs(steps)))
    levels = [part.mean() for part in np.array_split(sizes, 8)]
    return bool(max(levels) > _CHANGED * min(levels))


def looks_like_intervals(values: np.ndarray, rate: float | None = None) -> bool | None:
    """Whether values of the size of RR intervals are such, and not a signal in ADC counts; None if it is not clear.

    Noise makes a signal as jagged as intervals are. So with a `rate`, which intervals do not have, any that are
    enough for a signal are one; and without it, a long series must show what a signal does not.
    """
    if rate and len(values) >= min(_SHORTEST_SIGNAL_SECONDS * rate, _ENOUGH_SIGNAL_SAMPLES):
        return False
    steps = np.diff(values)
    smoothness = steps[1:] @ steps[:-1] / (steps @ steps)
    spikes = _has_steady_spikes(steps)
    if len(values) < _FEWEST_SIGNAL_SAMPLES:
        return not (spikes and smoothness > _JAGGED)
    if smoothness > _SMOOTH or (spikes and smoothness > 0):
        return False
    if len(values) >= _ENOUGH_SIGNAL_SAMPLES and (_has_noisy_complexes(values) or not _variability_changes(steps)):
        return None
    return True if smoothness < (0 if rate else _JAGGED) and not spikes else None


def keep_ecg(recording: Recording, strict: bool = False) -> Recording:
    """Where no name says which channels are ECG, keep those that look it, or else ask.

    With `strict`, for formats that usually hold other signals, not even a lone channel is taken on trust.
    """
    names = recording.leads
    plain = all(name.isdecimal() or PLAIN_NAME.fullmatch(name) for name in names)
    strict = (strict and not plain) or any(map(_ELECTRODE.fullmatch, names))
    if any(map(is_ecg, names)) or (len(names) == 1 and not strict):
        return recording
    verdicts = looks_like_ecg(recording.signal, recording.sampling_rate)
    kept = [i for i, verdict in enumerate(verdicts) if verdict]
    possible = [i for i, verdict in enumerate(verdicts) if verdict is not False]
    alike = len({re.sub(r"\d+", "", name) for name in names}) == 1
    if not strict and alike and (not kept or kept[0] == possible[0]):
        kept = possible or list(range(len(names)))
    elif not strict and not kept and (len(possible) == 1 or recording.duration < _WINDOW_SECONDS):
        kept = possible
    if not kept:
        raise EcgError(
            f"No channel is named as an ECG, or plainly looks like one (found: {', '.join(names[:20])}). "
            "Choose it with --lead (leads= in Python)."
        )
    if len(kept) == len(names):
        return recording
    return replace(recording, signal=recording.signal[:, kept], leads=[names[i] for i in kept])
