"""Changes to a lead that keep its labels known: recorded noise, artefacts, and beats moved in time."""

from collections.abc import Sequence

import numpy as np

from .conditioning import moving_mean
from .jit import compiled

_ARTEFACTS = ("pacing", "tall T", "jump", "clipping")


def beat_size(x: np.ndarray, rate: float) -> float:
    """A typical beat's peak-to-peak size: the median range of 1.5-second pieces."""
    width = min(len(x), int(1.5 * rate))
    return float(np.median(np.ptp(x[: len(x) // width * width].reshape(-1, width), axis=1)))


def noise_excerpt(noises: Sequence[np.ndarray], length: int, rate: float, rng: np.random.Generator) -> np.ndarray:
    """A random piece of one of the recorded `noises`, or synthetic noise of a random colour, with unit RMS."""
    if rng.random() < 0.25:
        noise = moving_mean(
            rng.standard_normal(length).astype(np.float32), int(rng.integers(int(0.04 * rate)) * rng.random())
        )
    else:
        source = noises[int(rng.integers(len(noises)))]
        times = (rng.uniform(0, len(source)) + np.arange(length) * rng.uniform(0.7, 1.4)) % (len(source) - 1)
        whole = times.astype(int)
        noise = source[whole] + (times - whole) * (source[whole + 1] - source[whole])
    return (noise * rng.choice([-1, 1]) / (noise.std() + 1e-9)).astype(np.float32)


def add_noise(
    x: np.ndarray, noises: Sequence[np.ndarray], rate: float, snr: float, rng: np.random.Generator
) -> np.ndarray:
    """Add noise at `snr` dB, with signal power as the noise stress test defines it: peak-to-peak squared over 8."""
    noise = noise_excerpt(noises, len(x), rate, rng) * np.float32(beat_size(x, rate) / np.sqrt(8) / 10 ** (snr / 20))
    if rng.random() < 0.4:  # in bursts
        knots = rng.random(int(len(x) / rate / 2) + 2) ** 2 * 1.6
        noise *= np.interp(np.linspace(0, len(knots) - 1, len(x)), np.arange(len(knots)), knots).astype(np.float32)
    return x + noise


def add_artefact(x: np.ndarray, peaks: np.ndarray, rate: float, rng: np.random.Generator) -> np.ndarray:
    """One of: T waves taller than R, pacing spikes, a jump in gain, clipping."""
    kind = _ARTEFACTS[rng.integers(len(_ARTEFACTS))]
    size = beat_size(x, rate)
    if kind in ("pacing", "tall T"):
        if kind == "pacing":
            delay, width = -rng.uniform(0.03, 0.2), 0.005
        else:
            delay, width = rng.uniform(0.2, 0.34), rng.uniform(0.028, 0.06)
        times = np.arange(int(0.5 * rate) * -1, int(0.5 * rate) + 1) / rate
        train = np.bincount(peaks, minlength=len(x)) * size * rng.uniform(0.4, 2.2) * rng.choice([-1, 1])
        return (x + np.convolve(train, np.exp(-0.5 * ((times - delay) / width) ** 2), "same")).astype(np.float32)
    if kind == "jump":
        before = np.arange(len(x)) < rng.integers(len(x))
        return x * np.where(before, 1, 10 ** rng.uniform(-1.3, 1.3)).astype(np.float32)
    return np.clip(x, x.min() * rng.uniform(0.25, 1), x.max() * rng.uniform(0.25, 1))


@compiled
def move_beats(
    x: np.ndarray, peaks: np.ndarray, sources: np.ndarray, targets: np.ndarray, p_waves: np.ndarray, rate: float
) -> np.ndarray:
    """Build a lead with beat `sources[i]` of `x` at sample `targets[i]`. Overlapping waves add up.

    `p_waves[i]` is a gain and a shift in samples for the part before the QRS complex. Sources need a beat on each side.
    """
    out = np.zeros(targets[-1] + int(0.6 * rate), np.float32)
    for i, b in enumerate(sources):
        p_gain, p_shift = p_waves[i]
        peak = peaks[b]
        start = peak - int(min(0.3 * rate, 0.38 * (peak - peaks[b - 1])))
        stop = peaks[b + 1] - int(min(0.3 * rate, 0.38 * (peaks[b + 1] - peak)))
        onset = max(start + 1, peak - int(0.07 * rate))
        for t in range(start, stop):
            line = x[start] + (x[stop] - x[start]) * (t - start) / (stop - start)
            value, at = x[t] - line, targets[i] + t - peak
            if t < onset:
                level = (x[onset] - line) * (t - start) / (onset - start)
                moved = at + int(p_shift)
                if 0 <= moved < len(out):
                    out[moved] += (value - level) * p_gain
                value = level
            if 0 <= at < len(out):
                out[at] += value
    return out
