"""Signals that the databases have too few of: hearts that race, crawl, are paced, flutter or stop; and noise."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from ...signal.artefacts import log_uniform
from ...signal.augment import move_beats, noise_excerpt
from ...signal.conditioning import WORKING_RATE, condition, moving_mean

_SHORTEST_RR = 0.195  # seconds
_FINE = 4  # drawn waves are sampled this much finer than the working rate, so that beats fall between samples


class Heart(NamedTuple):
    """`signal` is `(leads, samples)` at the working rate. `labels` are the beats' `BeatClass`, or -1."""

    signal: np.ndarray
    peaks: np.ndarray
    labels: np.ndarray


def _intervals(count: int, slowest: float, fastest: float, rng: np.random.Generator) -> np.ndarray:
    """In seconds, at one rate: steady, irregular, or with every other beat early."""
    intervals = (
        60 / log_uniform(slowest, fastest, rng) * np.exp(rng.choice([0.01, 0.03, 0.22]) * rng.normal(size=count))
    )
    if rng.random() < 0.1:
        intervals[::2] *= rng.uniform(0.45, 0.8)
    return intervals


def moved_heart(heart: Heart, length: int, rng: np.random.Generator) -> Heart:
    """A patient's own complexes at other times. Rate and shape may change at once, as when VT begins."""
    inner = np.arange(1, len(heart.peaks) - 1)
    count = int(length / WORKING_RATE / _SHORTEST_RR) + 4
    ventricular = inner[heart.labels[inner] == 2]
    parts = []
    for _ in range(2):
        if len(ventricular) and rng.random() < 0.6:
            sources = np.full(count, rng.choice(ventricular))
            intervals = np.maximum(_intervals(count, 90, 260, rng), 0.23)
        else:
            sources = inner[(rng.integers(len(inner)) + np.arange(count)) % len(inner)]
            intervals = _intervals(count, *((120, 300) if rng.random() < 0.6 else (19, 120)), rng)
        parts.append((sources, np.maximum(intervals, _SHORTEST_RR)))
    first = np.cumsum(parts[0][1]) * WORKING_RATE < length * rng.uniform(0.2, 2)
    sources, intervals = (np.where(first, a, b) for a, b in zip(*parts, strict=True))
    targets = np.cumsum(intervals * WORKING_RATE).astype(np.int64)
    targets = targets[: np.searchsorted(targets, length + WORKING_RATE) + 1]
    sources = sources[: len(targets)]
    skip = int(rng.integers(int(WORKING_RATE)))
    p_waves = np.tile([rng.choice([0, 1.0]), 0.0], (len(targets), 1))
    leads = [move_beats(x, heart.peaks, sources, targets, p_waves, WORKING_RATE) for x in heart.signal]
    return Heart(np.stack(leads)[:, skip : skip + length], targets - skip, heart.labels[sources])


def steady_heart(heart: Heart, beats: np.ndarray, rr: float, length: int, rng: np.random.Generator) -> Heart:
    """Some of a patient's `beats` again and again, about `rr` seconds apart."""
    intervals = (
        rr * WORKING_RATE * np.exp(rng.normal(0, rng.uniform(0.005, 0.05), int(length / WORKING_RATE / rr * 1.2) + 4))
    )
    targets = np.cumsum(intervals).astype(np.int64)
    skip = int(rr * WORKING_RATE * rng.uniform(1, 2))
    sources = rng.choice(beats, len(targets))
    p_waves = np.tile([1.0, 0.0], (len(targets), 1))
    leads = [move_beats(x, heart.peaks, sources, targets, p_waves, WORKING_RATE) for x in heart.signal]
    return Heart(np.stack(leads)[:, skip : skip + length], targets - skip, heart.labels[sources])


def _bump(time: np.ndarray, centre: float, rise: float, fall: float) -> np.ndarray:
    return np.exp(-0.5 * ((time - centre) / np.where(time < centre, rise, fall)) ** 2)


def _drawn_beat(time: np.ndarray, width: float, rr: float, paced: bool, rng: np.random.Generator) -> np.ndarray:
    """One lead's QRS complex of `width` seconds, with its T wave. The wider it is, the more T opposes it."""
    main = rng.uniform(-0.15, 0.15) * width
    beat = _bump(time, main, *width * rng.uniform(0.09, 0.26, 2))
    for side in (-1, 1):
        lobe = _bump(time, main + side * width * rng.uniform(0.18, 0.36), *width * rng.uniform(0.05, 0.14, 2))
        beat += lobe * rng.uniform(-1, 0.8) * rng.choice([0.2, 1])
    delay = width / 2 + rng.uniform(0.17, 0.3) * min(rr, 1.3) ** 0.7
    height = -rng.uniform(0.2, 0.9) if width > 0.12 and rng.random() < 0.85 else rng.normal(0.15, 0.4)
    if width < 0.1 and rng.random() < 0.1:
        height = rng.uniform(1, 2)
    beat += height * _bump(time, delay, *rng.uniform(0.04, [0.1, 0.065]) * max(0.8, min(rr, 1.2) ** 0.4))
    if paced:
        for at in (-width / 2 - 0.01, -width / 2 - rng.uniform(0.12, 0.22))[: rng.integers(1, 3)]:
            beat += _bump(time, at, 0.006, 0.006) * rng.normal(0, 1.0)
    return beat * rng.choice([-1, 1]) * rng.uniform(0.5, 1.5)


def drawn_ventricular_beat(leads: int, rr: float, rng: np.random.Generator) -> np.ndarray:
    """`(leads, samples)` at the working rate, with the complex in the middle and narrow enough to follow at `rr`."""
    time = np.arange(-int(0.6 * WORKING_RATE), int(0.6 * WORKING_RATE)) / WORKING_RATE
    width = rng.uniform(0.125, min(0.22, max(0.13, rr / 1.8)))
    return np.stack([_drawn_beat(time, width, rr, False, rng) for _ in range(leads)])


def _lay(shape: np.ndarray, times: np.ndarray, sizes: np.ndarray, length: int) -> np.ndarray:
    """A fine `shape`, whose middle is its time, laid at each time in seconds and sampled at the working rate."""
    out = np.zeros(length * _FINE + 2 * len(shape), np.float32)
    for at, size in zip(np.rint(times * WORKING_RATE * _FINE).astype(int) + len(shape) // 2, sizes, strict=True):
        if 0 <= at < len(out) - len(shape):
            out[at : at + len(shape)] += size * shape
    return out[len(shape) : len(shape) + length * _FINE : _FINE]


def flutter_waves(length: int, rng: np.random.Generator, period: float | None = None) -> np.ndarray:
    """A saw tooth of about unit size, at 240 to 340 a minute unless its `period` is given in seconds."""
    phase = 2 * np.pi * (np.arange(length) / WORKING_RATE / (period or rng.uniform(0.175, 0.25)) + rng.random())
    return (0.5 * np.sin(phase) + rng.uniform(0, 0.2) * np.sin(2 * phase + rng.uniform(0, 7))).astype(np.float32)


def drawn_heart(length: int, rng: np.random.Generator) -> Heart:
    """Two leads of smooth made-up waves: sustained VT, flutter with 2:1 conduction, heart block, or any other rate."""
    kind = str(rng.choice(["vt", "flutter", "block", "any"], p=[0.4, 0.12, 0.13, 0.35]))
    width = rng.uniform(0.13, 0.25) if kind == "vt" else log_uniform(0.04, 0.24 if kind != "flutter" else 0.13, rng)
    slowest, fastest = {"vt": (95, 260), "flutter": (125, 170), "block": (19, 45), "any": (19, 300)}[kind]
    intervals = _intervals(int(length / WORKING_RATE / _SHORTEST_RR) + 9, slowest, fastest, rng)
    intervals = np.maximum(intervals, max(_SHORTEST_RR, 1.7 * width))
    if kind == "flutter":
        intervals[:] = intervals.mean()
    times = np.cumsum(intervals) - rng.uniform(1, 2)
    rr = float(np.median(intervals))
    if kind == "block" and rng.random() < 0.4:  # the ventricles stand still
        times = times[times < rng.uniform(1, length / WORKING_RATE)]
    times = times[times < length / WORKING_RATE + 1]
    time = np.arange(-int(0.7 * WORKING_RATE * _FINE), int(0.7 * WORKING_RATE * _FINE)) / WORKING_RATE / _FINE
    paced = rng.random() < 0.15
    p_times = np.arange(30) * rng.uniform(0.5, 1.1) if kind == "block" else times - width / 2 - rng.uniform(0.08, 0.25)
    leads = []
    for _ in range(2):
        sizes = np.exp(rng.normal(0, rng.uniform(0, 0.12), len(times)))
        lead = _lay(_drawn_beat(time, width, rr, paced, rng), times, sizes, length)
        if kind == "flutter":
            lead += flutter_waves(length, rng, rr / 2) * rng.uniform(0.1, 0.6)
        elif kind != "vt":
            p_wave = _bump(time, 0, *rng.uniform(0.018, 0.032, 2)) * rng.normal(0, 0.16)
            lead += _lay(p_wave, p_times, np.ones(len(p_times)), length)
        leads.append(lead)
    return Heart(np.stack(leads), times * WORKING_RATE, np.full(len(times), -1))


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
