"""A large stock of noise to train on, made from the little that is recorded."""

import numpy as np
from scipy.signal import lfilter

from ...signal.augment import noise_excerpt
from ...signal.conditioning import WORKING_RATE, condition, moving_mean
from .hearts import log_uniform


def _pops(length: int, rng: np.random.Generator) -> np.ndarray:
    """An electrode that jumps and settles."""
    jumps = rng.standard_t(3, length) * (rng.random(length) < log_uniform(0.3, 3, rng) / WORKING_RATE)
    settling = lfilter([1], [1, -1 + log_uniform(0.004, 0.2, rng)], jumps)
    return moving_mean(settling.astype(np.float32), int(rng.integers(4))) + rng.normal(0, 0.005, length)


def _electrical(length: int, rng: np.random.Generator) -> np.ndarray:
    """Coloured noise, spikes, a flickering last bit, or a tone."""
    kind, oversampled = rng.integers(4), rng.uniform(1, 4)
    count = int(length * oversampled) + 8
    if kind == 0:
        noise = lfilter([1], [1, -1 + log_uniform(0.001, 1, rng)], rng.normal(size=count))
    elif kind == 1:
        noise = rng.standard_t(rng.uniform(2, 6), count)
    elif kind == 2:
        noise = np.rint(rng.normal(0, rng.uniform(0.2, 0.5), count))
    else:
        hertz = rng.choice([50, 60, log_uniform(9, 150, rng), log_uniform(0.1, 1.2, rng)])
        noise = np.sin(np.arange(count) * 2 * np.pi * hertz / (WORKING_RATE * oversampled) + rng.uniform(0, 7))
    return condition(noise, WORKING_RATE * oversampled, WORKING_RATE, baseline=None).signal[:length]


def _recorded(noises: list[np.ndarray], length: int, rng: np.random.Generator) -> np.ndarray:
    """One or two pieces of recorded noise, at another speed, sometimes backwards."""
    noise = noise_excerpt(noises, length, WORKING_RATE, rng)
    if rng.random() < 0.5:
        noise = noise + noise_excerpt(noises, length, WORKING_RATE, rng) * rng.uniform(0, 1)
    noise = condition(noise[::-1] if rng.random() < 0.2 else noise, WORKING_RATE, WORKING_RATE, baseline=None).signal
    return np.resize(noise, length)


def noise_stock(noises: list[np.ndarray], count: int, length: int, rng: np.random.Generator) -> np.ndarray:
    """`(count, length)` at the working rate, each with an RMS of one."""
    stock = np.empty((count, length), np.float32)
    for row in stock:
        draw = rng.random()
        noise = _recorded(noises, length, rng) if draw < 0.8 else (_pops if draw < 0.86 else _electrical)(length, rng)
        row[:] = (noise - noise.mean()) / (noise.std() + 1e-9)
    return stock


def draw_noise(stock: np.ndarray, length: int, rng: np.random.Generator, bursts: float = 0.4) -> np.ndarray:
    """A piece of the stock. A share of the pieces swell and fade."""
    start = rng.integers(stock.shape[1] - length + 1)
    noise = stock[rng.integers(len(stock)), start : start + length]
    if rng.random() < bursts:
        knots = rng.random(int(length / WORKING_RATE / rng.uniform(0.7, 3)) + 2) ** 3 * 2.2
        return noise * np.interp(np.linspace(0, len(knots) - 1, length), np.arange(len(knots)), knots).astype("f4")
    return noise
