"""A pulse waveform (PPG or pressure) as a function of the beats: first guesses for where it is missing."""

from typing import NamedTuple

import numpy as np

PULSE_RATE = 50.0
CHANNELS = ("ppg", "abp")
_LAGS = int(1.6 * PULSE_RATE)


def _lags(peaks: np.ndarray, length: int) -> np.ndarray:
    """Steps since the last R peak; the longest lag where there is none."""
    last = np.append(-np.inf, peaks)[np.searchsorted(peaks, np.arange(length), side="right")]
    return np.minimum(np.arange(length) - last, _LAGS - 1)


def mean_pulse(pulse: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """The mean pulse of the known steps, placed at each R peak. NaN marks the unknown; `peaks` are fractional steps."""
    lags, known = _lags(peaks, len(pulse)), np.isfinite(pulse)
    if not known.any():
        return np.zeros(len(pulse))
    bins = lags[known].astype(int)
    counts = np.bincount(bins)
    centres, means = (
        np.bincount(bins, values)[counts > 0] / counts[counts > 0] for values in (lags[known], pulse[known])
    )
    return np.interp(lags, centres, means)


def _overlapping_pulses(pulse: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """A ridge fit in which each beat adds a long pulse, sized by the interval before it. It follows uneven rhythms."""
    trains = np.zeros((2, len(pulse) + _LAGS + 1))
    whole = peaks.astype(int)
    filling = (
        np.clip(np.log(np.diff(peaks, prepend=np.nan) / np.median(np.diff(peaks))), -0.7, 0.3) if len(peaks) > 1 else 0
    )
    for train, size in zip(trains, (1.0, np.nan_to_num(filling)), strict=True):
        np.add.at(train, whole + _LAGS - 1, size * (1 + whole - peaks))
        np.add.at(train, whole + _LAGS, size * (peaks - whole))
    first, second = np.lib.stride_tricks.sliding_window_view(trains, _LAGS, axis=1)[:, : len(pulse)]
    design = np.hstack([first, second.reshape(len(pulse), -1, 4).sum(2)])
    known = np.isfinite(pulse)
    seen = design[known]
    return design @ np.linalg.solve(seen.T @ seen + 0.3 * np.eye(design.shape[1]), seen.T @ pulse[known])


class PulseContext(NamedTuple):
    """`channels` is `(steps, 9)`. A standardised value times `scale`, plus `level`, is in the pulse's own units."""

    channels: np.ndarray
    level: float
    scale: float


def pulse_context(pulse: np.ndarray, peaks: np.ndarray, channel: str) -> PulseContext:
    """What a translator is told at each step. Only the finite part of `pulse` is used, and it may have none."""
    known = np.isfinite(pulse)
    level, scale = (float(pulse[known].mean()), float(pulse[known].std()) or 1.0) if known.any() else (0.0, 1.0)
    pulse, steps = (pulse - level) / scale, np.arange(len(pulse))
    placed = mean_pulse(pulse, peaks)
    fitted = _overlapping_pulses(pulse, peaks)
    guess = (placed + fitted) / 2
    since = _lags(peaks, len(pulse)) / PULSE_RATE
    until = (
        np.minimum(np.append(peaks, np.inf)[np.searchsorted(peaks, steps, side="right")] - steps, _LAGS) / PULSE_RATE
    )
    flags = [np.full(len(pulse), float(flag)) for flag in (CHANNELS.index(channel), known.any())]
    columns = [guess, fitted - placed, np.nan_to_num(pulse - guess), known, since, until, np.exp(-8 * since), *flags]
    return PulseContext(np.stack(columns, axis=1).astype(np.float32), level, scale)
