"""Made-up signals that no heart is behind, as widely varied as the machines that make them.

Each is `(length,)` at the sampling rate that is asked for. Sizes are in mV, or peak at one where the caller sets them.
"""

from fractions import Fraction

import numpy as np
from scipy.signal import butter, lfilter, resample_poly

_FINE_RATE = 4000  # Hz, at which thin things are drawn before they are sampled


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _sampled(fine: np.ndarray, length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """Through a recorder's low-pass filter, which either rings on both sides or only lags. The peak is one."""
    if rng.random() < 0.5:
        ratio = Fraction(rate / _FINE_RATE).limit_denominator(1000)
        x = np.resize(resample_poly(fine, ratio.numerator, ratio.denominator), length)
    else:
        filtered = lfilter(*butter(2, rng.uniform(0.25, 0.45) * min(rate, _FINE_RATE), fs=_FINE_RATE), fine)
        x = np.interp(np.arange(length) * _FINE_RATE / rate, np.arange(len(fine)), filtered)
    return x / (np.abs(x).max() + 1e-30)


def _laid(shape: np.ndarray, seconds: np.ndarray, sizes: np.ndarray, length: int, rate: float) -> np.ndarray:
    fine = np.zeros(int(length * _FINE_RATE / rate) + _FINE_RATE // 10)
    for at, size in zip(np.rint(seconds * _FINE_RATE).astype(int), sizes, strict=True):
        if 0 <= at < len(fine):
            fine[at : at + len(shape)] += size * shape[: len(fine) - at]
    return fine


def pacing_spikes(seconds: np.ndarray, length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """Spikes of 0.25 to 8 ms that begin at these times: alone, with a quick recharge, or with a slow tail."""
    width = round(_log_uniform(0.00025, 0.008, rng) * _FINE_RATE)
    after = np.arange(_FINE_RATE // 5) / _FINE_RATE
    recharge = rng.uniform(0.1, 1) * (after < width / _FINE_RATE)
    lasts = rng.uniform(0.004, 0.04)
    tail = np.exp(-after / lasts) * rng.uniform(0.02, 0.2) * min(1, width * rate / _FINE_RATE)
    shape = np.append(np.ones(width), -(0 * after, recharge, tail)[rng.integers(3)])
    fine = _laid(shape, seconds, rng.normal(1, 0.05, len(seconds)), length, rate)
    return _sampled(fine, length, rate, rng) * rng.choice([-1, 1])


def _burst(seconds: float, rng: np.random.Generator) -> np.ndarray:
    """A damped ring, a gated tone, a sweep, switched gradients, a train of pulses, or noise."""
    time = np.arange(round(seconds * _FINE_RATE)) / _FINE_RATE
    cycles = max(_log_uniform(15, 200, rng), 1.5 / seconds) * time
    wave = np.sin(2 * np.pi * cycles)
    shapes = (
        wave * np.exp(-4 * time / seconds),
        wave * np.sin(np.pi * time / seconds) ** rng.choice([0, 1, 2]),
        np.sin(2 * np.pi * cycles * (0.5 + time / seconds)),
        np.clip(3 * wave, -1, 1),
        np.gradient(np.clip(3 * wave, -1, 1)),
        rng.normal(size=len(time)),
    )
    return shapes[rng.integers(len(shapes))]


def bursts(length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """What an MRI scanner or a stimulator adds: 0.7 to 10 bursts a second, which fill 3 to 60% of the time."""
    period = 1 / _log_uniform(0.7, 10, rng)
    shape = _burst(max(0.015, period * _log_uniform(0.03, 0.6, rng)), rng)
    seconds = np.arange(rng.uniform(0, period), length / rate, period)
    seconds += rng.normal(0, rng.choice([0, 0, 0.02]) * period, len(seconds))
    sizes = rng.normal(1, rng.choice([0, 0.05, 0.25]), len(seconds))
    return _sampled(_laid(shape, seconds, sizes, length, rate), length, rate, rng)


def hum(length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """A lead that is not connected: mains hum of 5 µV to 1 mV that swells and fades, over drift and a little noise."""
    time = np.arange(length) / rate
    phase = 2 * np.pi * (rng.choice([50, 60]) + rng.normal(0, 0.05)) * time
    knots = np.arange(0, time[-1] + 4, 3.0)
    swell, drift = (np.interp(time, knots, rng.normal(size=len(knots))) for _ in range(2))
    mains = (np.sin(phase) + rng.uniform(0, 0.3) * np.sin(3 * phase)) * np.exp(rng.uniform(0, 0.5) * swell)
    noise = rng.normal(0, _log_uniform(0.001, 0.01, rng), length)
    return _log_uniform(0.005, 1, rng) * mains + _log_uniform(0.001, 0.2, rng) * drift + noise


def drop_outs(length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """Square steps of 10 to 400 ms at random times, as when a contact or a radio link fails. They are one high."""
    out = np.zeros(length)
    longest = _log_uniform(0.02, 0.4, rng)
    for start in rng.integers(length, size=1 + rng.poisson(_log_uniform(0.3, 3, rng) * length / rate)):
        out[start : start + round(rng.uniform(0.01, longest) * rate)] = 1
    return out * rng.choice([-1, 1])


def pulse_wave(length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """A finger pulse or a blood pressure at 45 to 160 a minute, about one high: a quick rise, and a slow fall."""
    period, time = 60 / _log_uniform(45, 160, rng), np.arange(length) / rate
    onsets = np.cumsum(period * np.exp(rng.normal(0, rng.choice([0.02, 0.2]), int(2 * time[-1] / period) + 9))) - 2
    since = np.maximum(time[:, None] - onsets, 0) / (rng.uniform(0.11, 0.2) * period**0.4)
    echo = np.maximum(since - rng.uniform(1.3, 2.2), 0)
    waves = since**2 * np.exp(2 - 2 * since) + rng.uniform(0, 0.4) * echo**2 * np.exp(2 - 2 * echo)
    x = waves @ rng.normal(1, 0.08, len(onsets)) + rng.uniform(0, 0.2) * np.sin(rng.uniform(1, 2.5) * time)
    return (x - x.mean() + rng.normal(0, _log_uniform(0.0005, 0.01, rng), length)) * rng.choice([1, 1, -1])
