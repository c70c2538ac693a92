"""Generators of what is no heartbeat. Each spoils one lead in mV between two samples, at a random size."""

from fractions import Fraction

import numpy as np
from scipy.signal import butter, filtfilt, lfilter, resample, resample_poly

from ecg_lm.signal import artefacts

RATES = (125, 200, 250, 360, 500, 1000)
_FINE_RATE = 4000


def resampled(x: np.ndarray, rate: float, wanted: float) -> np.ndarray:
    ratio = Fraction(wanted / rate).limit_denominator(1000)
    return resample_poly(x.astype(float), ratio.numerator, ratio.denominator, padtype="line")


def standstill(x: np.ndarray, rate: float, start: int, stop: int, rng: np.random.Generator) -> np.ndarray:
    """A connected lead with no beats: its baseline, with 6 to 20 µV of noise."""
    x = x.copy()
    x[start:stop] = np.linspace(x[start], x[stop], stop - start) + rng.normal(0, rng.uniform(0.006, 0.02), stop - start)
    return x


def pacing_spikes(x: np.ndarray, rate: float, start: int, stop: int, rng: np.random.Generator) -> np.ndarray:
    """A standstill with spikes of 1 to 8 mV, 50 to 90 a minute: of one or two chambers, with or without a recharge."""
    train = np.zeros(round((stop - start) * _FINE_RATE / rate))
    times = np.arange(0.4, (stop - start) / rate - 0.6, 60 / rng.uniform(50, 90))
    width, recharge = round(rng.uniform(0.0005, 0.005) * _FINE_RATE), rng.choice([0, 0.25])
    for delay, size in [(0, 1), (0.16, 0.7)][: rng.integers(1, 3)]:
        for at in np.rint((times + delay) * _FINE_RATE).astype(int):
            train[at : at + width] += size
            train[at + width : at + 2 * width] -= recharge * size
    spikes = resampled(train, _FINE_RATE, rate)[: stop - start]
    x = standstill(x, rate, start, stop, rng)
    x[start : start + len(spikes)] += spikes / spikes.max() * rng.uniform(1, 8) * rng.choice([-1, 1])
    return x


def rail(x: np.ndarray, rate: float, start: int, stop: int, rng: np.random.Generator) -> np.ndarray:
    """Counts of an ADC that rests at its upper or lower limit, and flickers by one or two."""
    counts = np.rint(x * rng.choice([100, 200, 1000]))
    side = rng.choice([-1, 1])
    limit = np.rint((side * counts).max() + rng.uniform(0, 3) * np.ptp(counts))
    counts[start:stop] = side * (limit - rng.integers(0, rng.integers(2, 4), stop - start))
    return counts


def padding(x: np.ndarray, rate: float, start: int, stop: int, rng: np.random.Generator) -> np.ndarray:
    """From `start` to the end: zero, the last value, or a filter's return to zero, with 0.5 to 4 µV of ripple."""
    times = np.arange(len(x) - start) / rate
    curves = 0 * times, x[start] + 0 * times, rng.uniform(-0.3, 0.3) * np.exp(-times / rng.uniform(0.5, 3))
    ripples = rng.normal(size=len(times)), np.sqrt(2) * np.sin(2 * np.pi * rng.uniform(20, 50) * times)
    tail = curves[rng.integers(len(curves))] + rng.uniform(0.0005, 0.004) * ripples[rng.integers(len(ripples))]
    return np.append(x[:start], tail.round(3))


def gradient_bursts(x: np.ndarray, rate: float, start: int, stop: int, rng: np.random.Generator) -> np.ndarray:
    """Damped oscillations of 30 to 120 Hz and 0.7 to 3 mV, two to five times a second."""
    since = np.arange(round((stop - start) * _FINE_RATE / rate)) / _FINE_RATE % (1 / rng.uniform(2, 5))
    hertz = rng.uniform(30, min(120, 0.4 * rate))
    bursts = resampled(np.sin(2 * np.pi * hertz * since) * np.exp(-since / rng.uniform(0.008, 0.02)), _FINE_RATE, rate)
    x, bursts = x.copy(), bursts[: stop - start]
    x[start : start + len(bursts)] += bursts / np.abs(bursts).max() * rng.uniform(0.7, 3)
    return x


def any_spikes(x: np.ndarray, rate: float, start: int, stop: int, rng: np.random.Generator) -> np.ndarray:
    """A standstill with spikes of 0.5 to 8 mV, of any shape that `artefacts` draws."""
    times = np.arange(start / rate + 0.4, stop / rate - 0.6, 60 / rng.uniform(45, 100))
    x = standstill(x, rate, start, stop, rng)
    return x + artefacts.pacing_spikes(times, len(x), rate, rng) * rng.uniform(0.5, 8)


def any_padding(x: np.ndarray, rate: float, start: int, stop: int, rng: np.random.Generator) -> np.ndarray:
    """From `start` to the end: zero, the last value, any constant or a ramp; then perhaps filtered, and rounded."""
    count = len(x) - start
    tails = np.zeros(count), np.full(count, x[start]), np.full(count, rng.normal()), np.linspace(x[start], 0, count)
    x = np.append(x[:start], tails[rng.integers(len(tails))])
    high_pass = butter(rng.integers(1, 4), rng.uniform(0.05, 1), "high", fs=rate)
    tone = rng.uniform(0.002, 0.02) * np.sin(2 * np.pi * rng.choice([50, 60]) * np.arange(len(x)) / rate)
    noise = rng.normal(0, rng.uniform(0, 0.003), len(x))
    versions = x, lfilter(*high_pass, x), filtfilt(*high_pass, x), resample(x[::2], len(x)), x + tone, x + noise
    step = rng.choice([1e-6, 0.001, 0.0025, 0.00488])
    return np.rint(versions[rng.integers(len(versions))] / step) * step


def decay(x: np.ndarray, rate: float, start: int, stop: int, rng: np.random.Generator) -> np.ndarray:
    """From `start` to the end: a step that dies away in 0.2 to 5 s, with up to 3 µV of noise, of any colour."""
    times = np.arange(len(x) - start) / rate
    noise = lfilter([1], [1, -rng.choice([0, 0.5, 0.8])], rng.uniform(-1, 1, len(times)))
    curve = rng.uniform(-1, 1) * np.exp(-times / artefacts.log_uniform(0.2, 5, rng))
    return np.append(x[:start], (curve + noise / noise.std() * rng.uniform(0.0003, 0.003)).round(3))


def wrapped(x: np.ndarray, rate: float, start: int, stop: int, rng: np.random.Generator) -> np.ndarray:
    """From `start` to the end: the beginning again, or a mirror image."""
    return np.pad(x[:start], (0, len(x) - start), "wrap" if rng.random() < 0.5 else "reflect")


def any_bursts(x: np.ndarray, rate: float, start: int, stop: int, rng: np.random.Generator) -> np.ndarray:
    """Bursts of 0.5 to 4 mV, of any shape, rate and duty cycle that `artefacts` draws."""
    x = x.copy()
    x[start:stop] += artefacts.bursts(stop - start, rate, rng) * rng.uniform(0.5, 4)
    return x


def printed(signal: np.ndarray, rhythm_strip: bool) -> np.ndarray:
    """Twelve leads as a printout holds them: three in each quarter of the time, and perhaps II throughout."""
    shown = np.arange(len(signal))[:, None] * 4 // len(signal) == np.arange(12) // 3
    shown[:, 1] |= rhythm_strip
    return np.where(shown, signal, np.nan)
