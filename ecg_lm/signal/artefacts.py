"""Made-up signals that no heart is behind, as widely varied as the machines that make them.

Each is `(length,)` at the sampling rate that is asked for. Sizes are in mV, or peak at one where the caller sets them.
"""

from fractions import Fraction

import numpy as np
from scipy.signal import butter, firwin, lfilter, oaconvolve, resample_poly

_FINE_RATE = 4000  # Hz, at which thin things are drawn before they are sampled


def log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _sampled(fine: np.ndarray, length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """Through a recorder's low-pass filter: one that lags, rings a little, or rings long. The peak is one."""
    draw, highest = rng.random(), 0.5 * min(rate, _FINE_RATE / 2)
    if draw < 0.3:
        ratio = Fraction(rate / _FINE_RATE).limit_denominator(100)
        fine = resample_poly(fine, ratio.numerator, ratio.denominator)
        x = np.interp(np.arange(length) * float(ratio) * _FINE_RATE / rate, np.arange(len(fine)), fine)
        return x / (np.abs(x).max() + 1e-30)
    cutoff = min(highest, float(rng.choice([40, 62, 62, 100, 150, highest, highest, highest]))) * rng.uniform(0.8, 1)
    if draw < 0.75:
        fine = lfilter(*butter(2, cutoff, fs=_FINE_RATE), fine)
    else:
        taps = firwin(2 * round(rng.uniform(0.03, 0.15) * _FINE_RATE) + 1, cutoff, fs=_FINE_RATE)
        ring = np.cos(2 * np.pi * cutoff * (np.arange(len(taps)) - len(taps) // 2) / _FINE_RATE) * np.hanning(len(taps))
        fine = oaconvolve(fine, taps + ring * taps.max() * max(0, rng.uniform(-0.3, 0.4)), "same")
    x = np.interp(np.arange(length) * _FINE_RATE / rate, np.arange(len(fine)), fine)
    return x / (np.abs(x).max() + 1e-30)


def _laid(shape: np.ndarray, starts: np.ndarray, sizes: np.ndarray, length: int) -> np.ndarray:
    out = np.zeros(length)
    for at, size in zip(np.rint(starts).astype(int), sizes, strict=True):
        if 0 <= at < length:
            out[at : at + len(shape)] += size * shape[: length - at]
    return out


def pacing_spikes(seconds: np.ndarray, length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """Spikes of 0.25 to 8 ms that begin at these times: alone, with a quick recharge, or with a slow tail.

    Some are drawn on the samples themselves, as a cart or a monitor draws those that it has sensed.
    """
    drawn = rng.random() < 0.25
    own_rate = rate if drawn else _FINE_RATE
    width = max(1, round(log_uniform(0.001 if drawn else 0.00025, 0.008, rng) * own_rate))
    body = np.ones(width) if rng.random() < 0.6 else np.bartlett(width + 2 + width // 2)[1:-1]
    after = np.arange(1, round(0.2 * own_rate)) / own_rate
    recharge = rng.uniform(0.1, 1) * (after <= max(1, width * rng.uniform(0.3, 1.5)) / own_rate)
    tail = np.exp(-after / rng.uniform(0.004, 0.04)) * rng.uniform(0.02, 0.25) * min(1, width * rate / own_rate)
    decay = np.exp(-after / rng.uniform(0.002, 0.008)) * min(1, width * rate / own_rate)
    shape = np.append(body, (0 * after, -recharge, -recharge, -tail, -tail, decay)[rng.integers(6)])
    sizes = rng.normal(1, rng.choice([0, 0.05, 0.15]), len(seconds)) * rng.choice([-1, 1])
    train = _laid(shape, seconds * own_rate, sizes, round((length / rate + 0.1) * own_rate))
    return train[:length] if drawn else _sampled(train, length, rate, rng)


def _burst(seconds: float, rng: np.random.Generator) -> np.ndarray:
    """A damped ring, a gated tone, a sweep, switched gradients, a train of pulses, or noise."""
    time = np.arange(round(seconds * _FINE_RATE)) / _FINE_RATE
    cycles = max(log_uniform(15, 200, rng), 1.5 / seconds) * time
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
    period = 1 / log_uniform(0.7, 10, rng)
    shape = _burst(max(0.015, period * log_uniform(0.03, 0.6, rng)), rng)
    seconds = np.arange(rng.uniform(0, period), length / rate, period)
    seconds += rng.normal(0, rng.choice([0, 0, 0.02]) * period, len(seconds))
    sizes = rng.normal(1, rng.choice([0, 0.05, 0.25]), len(seconds))
    fine = _laid(shape, seconds * _FINE_RATE, sizes, round((length / rate + 0.1) * _FINE_RATE))
    return _sampled(fine, length, rate, rng)


def hum(length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """A lead that is not connected: mains hum of 5 µV to 1 mV that swells and fades, over drift and a little noise."""
    time = np.arange(length) / rate
    phase = 2 * np.pi * (rng.choice([50, 60]) + rng.normal(0, 0.05)) * time
    knots = np.arange(0, time[-1] + 4, 3.0)
    swell, drift = (np.interp(time, knots, rng.normal(size=len(knots))) for _ in range(2))
    mains = (np.sin(phase) + rng.uniform(0, 0.3) * np.sin(3 * phase)) * np.exp(rng.uniform(0, 0.5) * swell)
    noise = rng.normal(0, log_uniform(0.001, 0.01, rng), length)
    return log_uniform(0.005, 1, rng) * mains + log_uniform(0.001, 0.2, rng) * drift + noise


def drop_outs(length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """Square steps of 10 to 400 ms, one high: at random as a contact fails, or evenly as a link loses packets."""
    out, longest, period = np.zeros(length), log_uniform(0.02, 0.4, rng), rate / log_uniform(0.3, 3, rng)
    even = rng.random() < 0.3
    starts = np.arange(0, length, period) if even else rng.integers(length, size=1 + rng.poisson(length / period))
    for start in starts.astype(int):
        out[start : start + round(min(longest if even else rng.uniform(0.01, longest), period / rate / 2) * rate)] = 1
    return out * rng.choice([-1, 1])


def pulse_wave(length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """A finger pulse or a blood pressure at 45 to 160 a minute, about one high: a quick rise, and a slow fall."""
    period, time = 60 / log_uniform(45, 160, rng), np.arange(length) / rate
    onsets = np.cumsum(period * np.exp(rng.normal(0, rng.choice([0.02, 0.2]), int(2 * time[-1] / period) + 9))) - 2
    since = np.maximum(time[:, None] - onsets, 0) / (rng.uniform(0.11, 0.2) * period**0.4)
    echo = np.maximum(since - rng.uniform(1.3, 2.2), 0)
    waves = since**2 * np.exp(2 - 2 * since) + rng.uniform(0, 0.4) * echo**2 * np.exp(2 - 2 * echo)
    x = waves @ rng.normal(1, 0.08, len(onsets)) + rng.uniform(0, 0.2) * np.sin(rng.uniform(1, 2.5) * time)
    return (x - x.mean() + rng.normal(0, log_uniform(0.0005, 0.01, rng), length)) * rng.choice([1, 1, -1])
