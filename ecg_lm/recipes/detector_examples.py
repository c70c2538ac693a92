"""What the detector learns from: pairs of leads, altered and augmented in ways that keep their beats known."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.special import expit
from tqdm.auto import trange

from ..data.database import Row
from ..data.holter import rhythm_at
from ..signal.artefacts import log_uniform
from ..signal.augment import add_artefact
from ..signal.conditioning import WORKING_RATE, condition, resample_span, working_length
from ..signal.network import CELL, FRAME, SLOPE
from .corpus.synthetic_signals import Heart, draw_noise, drawn_heart, flutter_waves, moved_heart, steady_heart

LENGTH = 40 * CELL  # samples of an example: about ten seconds
_BUMP_SECONDS = 0.04  # the SD of a beat's target
_NOISY = 0.55  # artefact this steep, beside the beats, makes a lead noisy
_FIBRILLATION = ("VF", "VFIB", "VFL")
_FRAME_TIMES = np.arange(LENGTH // FRAME) * FRAME + (FRAME - 1) / 2

# The columns of an example's `labels`, which has a row a frame. A negative target is unknown.
BEAT, FIBRILLATION, NOISE_OUTPUTS, GAP = 0, 1, slice(2, 4), slice(4, 6)

Source = tuple[Heart, np.ndarray]  # and whether it fibrillates, `(samples,)`
Pools = Sequence[tuple[float, Sequence[Source | None]]]


def resampled(row: Row) -> np.ndarray:
    """A row's leads at the working rate, `(leads, samples)`."""
    array = row["array"].reshape(len(row["array"]), -1)
    rate = float(row["sampling_rate"])
    return resample_span(array, rate, 0, working_length(len(array), rate, WORKING_RATE)).signal


def annotated(row: Row) -> Source:
    """A row with beat annotations."""
    signal, step = resampled(row), row["sampling_rate"] / WORKING_RATE
    fibrillation = np.zeros(signal.shape[1], np.int8)
    if "rhythms" in row:
        fibrillation[np.isin(rhythm_at(row, np.arange(signal.shape[1]) * step), _FIBRILLATION)] = 1
    peaks = np.rint(row["peaks"] / step).astype(np.int64)
    inside = peaks < signal.shape[1]
    return Heart(signal, peaks[inside], row.get("beat_labels", np.full(len(peaks), -1))[inside]), fibrillation


def fibrillating(row: Row) -> Iterator[Source]:
    """Each stretch of ventricular flutter or fibrillation in a row that has rhythm notes."""
    signal, none = resampled(row), np.empty(0, np.int64)
    edges = (np.append(row["rhythm_starts"], row["length"]) * WORKING_RATE / row["sampling_rate"]).astype(int)
    for name, start, stop in zip(row["rhythms"], edges, edges[1:], strict=False):
        if name in _FIBRILLATION and stop - start > 5 * WORKING_RATE:
            for first in range(start, stop - int(4 * WORKING_RATE), 4 * LENGTH):
                piece = signal[:, first : min(stop, first + 4 * LENGTH)]
                yield Heart(piece, none, none), np.ones(piece.shape[1], np.int8)


def strip(signal: np.ndarray, peaks: np.ndarray, margin_seconds: float) -> Source:
    """A short recording, cut to the span in which its beats are known."""
    margin = int(margin_seconds * WORKING_RATE)
    start, stop = max(0, peaks[0] - margin), peaks[-1] + margin
    signal = signal[:, start:stop]
    return Heart(signal, peaks - start, np.full(len(peaks), -1)), np.zeros(signal.shape[1], np.int8)


def _two_leads(heart: Heart, span: slice, rng: np.random.Generator) -> np.ndarray:
    """Two leads of a span. Now and then one is a mixture, as an electrode in another place would give."""
    signal = heart.signal[:, span]
    pair = signal[rng.permutation(len(signal))[:2] if len(signal) > 1 else [0, 0]]
    if len(signal) > 1 and rng.random() < 0.3:
        pair[0] += rng.normal(0, 0.7) * pair[1]
    return pair


def _real(source: Source, length: int, rng: np.random.Generator) -> Source:
    """Two leads of a piece, often one that holds an ectopic beat."""
    heart, fibrillation = source
    ectopic = heart.peaks[heart.labels > 0]
    total = heart.signal.shape[1]
    centre = rng.choice(ectopic) if len(ectopic) > 10 and rng.random() < 0.45 else rng.integers(total)
    start = int(max(0, min(centre - rng.integers(length), total - length)))
    near = slice(*np.searchsorted(heart.peaks, [start - CELL, start + length + CELL]))
    span = slice(start, start + length)
    return Heart(_two_leads(heart, span, rng), heart.peaks[near] - start, heart.labels[near]), fibrillation[span]


def _hurried(source: Source, rng: np.random.Generator) -> float:
    """How much to compress time: mostly a little either way, sometimes up to 300 beats a minute."""
    peaks = source[0].peaks
    if len(peaks) < 4:
        return log_uniform(0.85, 1.4, rng)
    most = max(1.0, min(5.0, np.quantile(np.diff(peaks[:400]), 0.05) / WORKING_RATE / 0.195))
    draw = rng.random()
    return log_uniform(1, most, rng) if draw < 0.15 else min(most, log_uniform(0.55 if draw < 0.27 else 0.85, 1.2, rng))


def _alter(x: np.ndarray, peaks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Other waves and other devices: tall T waves, spikes, jumps in gain, clipping, flutter and filters."""
    peaks = peaks[(peaks >= 0) & (peaks < len(x))].astype(np.int64)
    if len(x) < 2 * WORKING_RATE:
        return x
    if rng.random() < 0.3:
        x = condition(
            x, WORKING_RATE, WORKING_RATE, lowpass=rng.uniform(15, 60), baseline=log_uniform(0.15, 2, rng)
        ).signal
    if len(peaks) > 2 and np.diff(peaks).min() > 0.45 * WORKING_RATE and rng.random() < 0.14:
        x = add_artefact(x - np.median(x), peaks, WORKING_RATE, rng)
    if len(peaks) and rng.random() < 0.04:
        x = x + flutter_waves(len(x), rng) * np.ptp(x[SLOPE:] - x[:-SLOPE]) * rng.uniform(0.05, 0.25)
    if rng.random() < 0.05:
        x = (x - np.median(x)) * np.where(np.arange(len(x)) < rng.integers(len(x)), 1, log_uniform(0.06, 15, rng))
    return x


def _extreme(source: Source, rng: np.random.Generator) -> tuple[Heart, float] | None:
    """A heart and how much to compress it: sinus rhythm raced to 130 to 300 a minute, or V beats widened into VT."""
    heart = _real(source, 2 * LENGTH, rng)[0]
    inside = (heart.peaks >= 0) & (heart.peaks < heart.signal.shape[1])
    heart = Heart(heart.signal, heart.peaks[inside], heart.labels[inside])
    if inside.sum() < 5 or np.diff(heart.peaks).max() > 3 * WORKING_RATE:
        return None
    inner = np.arange(1, len(heart.peaks) - 1)
    if (heart.labels[inner] == 2).any() and rng.random() < 0.7:
        beats = rng.choice(inner[heart.labels[inner] == 2], 1)
        speed = rng.uniform(0.6, 1)
        rr = rng.uniform(0.3, 0.5)
    else:
        beats = inner
        rr = max(np.median(np.diff(heart.peaks)) / WORKING_RATE, rng.uniform(0.5, 1.25))
        speed = rr * rng.uniform(130, 295) / 60
    heart = steady_heart(heart, beats, rr, int(LENGTH * speed), rng)
    if speed < 1 and rng.random() < 0.4:  # an amplifier that saturates softly
        heart.signal[:] = np.tanh(heart.signal / (heart.signal.std(axis=1, keepdims=True) * rng.uniform(1, 3) + 1e-6))
    elif speed > 1 and rng.random() < 0.3:
        heart.signal[0] = _with_tall_t(
            heart.signal[0], heart.peaks[(heart.peaks >= 0) & (heart.peaks < heart.signal.shape[1])], rng
        )
    return heart, speed


def _with_tall_t(x: np.ndarray, peaks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """T waves up to as tall as the complexes, which compression then makes as narrow as a complex used to be."""
    time = np.arange(int(0.6 * WORKING_RATE)) / WORKING_RATE
    size = np.ptp(x) * rng.uniform(0.2, 0.8) * rng.choice([-1, 1])
    wave = size * np.exp(-0.5 * ((time - rng.uniform(0.24, 0.38)) / rng.uniform(0.035, 0.065)) ** 2)
    return x + np.convolve(np.bincount(peaks, minlength=len(x)), wave)[: len(x)]


def _clean_example(source: Source | None, rng: np.random.Generator, extreme: bool = False) -> dict[str, np.ndarray]:
    speed = 1.0
    if extreme and source and (made := _extreme(source, rng)):
        (heart, speed), fibrillation = made, np.zeros(1)
    elif source is None:
        heart = drawn_heart(LENGTH, rng)
        fibrillation = np.zeros(LENGTH)
    elif len(source[0].peaks) > 6 and rng.random() < 0.2:
        heart = _real(source, 2 * LENGTH, rng)[0]
        speed = log_uniform(0.75, 1.4, rng)
        inside = (heart.peaks >= 0) & (heart.peaks < heart.signal.shape[1])
        heart = Heart(heart.signal, heart.peaks[inside], heart.labels[inside])
        if inside.sum() < 4 or np.diff(heart.peaks).max() > 3 * WORKING_RATE:
            return _clean_example(source, rng)
        heart = moved_heart(heart, int(LENGTH * speed), rng)
        fibrillation = np.zeros(2 * LENGTH)
        speed = min(speed, np.diff(heart.peaks).min() / WORKING_RATE / 0.19)
    else:
        speed = _hurried(source, rng)
        heart, fibrillation = _real(source, int(LENGTH * speed) + 2, rng)
    length = min(LENGTH, working_length(heart.signal.shape[1], WORKING_RATE * speed, WORKING_RATE))
    if rng.random() < 0.08:  # a short recording, down to one beat
        length = min(length, int(rng.uniform(0.5, 4) * WORKING_RATE))
    peaks = heart.peaks / speed
    signal = resample_span(heart.signal.T, WORKING_RATE * speed, 0, length).signal
    signal = np.stack([_alter(x, peaks, rng) for x in signal])
    signal -= signal.mean(axis=1, keepdims=True)
    around = np.clip(peaks[:, None] + np.arange(-12, 13), 0, length - 1).astype(int)
    around = around[(peaks >= 0) & (peaks < length)]
    beats = signal[:, around] if len(around) else signal[:, None]
    signal /= np.median(np.ptp(beats, axis=2), axis=1, keepdims=True) + 1e-6
    beats = signal[:, around] if len(around) else signal[:, None]
    at = np.minimum(_FRAME_TIMES * speed, len(fibrillation) - 1).astype(int)
    return {
        "signal": np.clip(signal, -500, 500).astype(np.float16),
        "peaks": peaks[(peaks > -1) & (peaks < length + 1)],
        "fibrillation": fibrillation[at].astype(np.int8),
        "slope": np.median(np.abs(beats[..., SLOPE:] - beats[..., :-SLOPE]).max(axis=2), axis=1) + 1e-3,
    }


class Examples(Sequence[dict[str, Any]]):
    """Clean pairs, made once. `spoil` adds fresh noise and gaps each time that one is used."""

    def __init__(self, stock: np.ndarray) -> None:
        self.stock, self.clean = stock, list[dict[str, np.ndarray]]()

    def add(self, pools: Pools, count: int, seed: int, extreme: bool = False) -> None:
        """Draw examples from sources, each pool by its share. None stands for a drawn heart."""
        rng = np.random.default_rng(seed)
        shares = np.array([share for share, _ in pools])
        for _ in trange(count, desc="making examples", disable=None):
            pool = pools[int(rng.choice(len(pools), p=shares / shares.sum()))][1]
            self.clean.append(_clean_example(pool[int(rng.integers(len(pool)))], rng, extreme))

    def __len__(self) -> int:
        return len(self.clean)

    def __getitem__(self, index: Any) -> Any:
        return self.clean[index] | {"frames": self.clean[index]["signal"].T}

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        """For a lead whose beats are of size one. Signal power is the stress test's: that size squared over 8."""
        snr = rng.uniform(-3, 16) if rng.random() < 0.48 else rng.uniform(16, 55)
        return draw_noise(self.stock, LENGTH, rng) * np.float32(10 ** (-snr / 20) / np.sqrt(8))

    def augment(self, example: Any, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """`frames` and `labels` for `DetectorNetwork`."""
        length, peaks = example["signal"].shape[1], example["peaks"]
        signal = np.zeros((2, LENGTH), np.float32)
        labels = np.zeros((LENGTH // FRAME, GAP.stop), np.float32)
        signal[:, :length] = example["signal"]
        labels[:, FIBRILLATION] = example["fibrillation"]
        noise = np.stack([self._noise(rng), self._noise(rng)])
        if example["fibrillation"].any():
            noise *= 0.3
        draw = rng.random()
        start, stop = np.sort(rng.integers(-LENGTH // 4, LENGTH * 5 // 4, 2).clip(0, LENGTH))
        beatless = draw < 0.07
        if beatless:
            signal[:], peaks, labels[:, FIBRILLATION] = 0, peaks[:0], 0
        elif draw < 0.11 and stop > start:  # the heart pauses, or both leads come loose
            start, stop = (self._between(peaks, at) for at in (start, stop))
            signal[:, start:stop] = np.linspace(signal[:, start], signal[:, stop], stop - start, axis=1)
            peaks = peaks[(peaks < start) | (peaks >= stop)]
            labels[start // FRAME : stop // FRAME, FIBRILLATION] = 0
        elif draw < 0.17:  # one lead is buried
            noise[0, start:stop] += draw_noise(self.stock, LENGTH, rng)[start:stop] * log_uniform(0.3, 5, rng)
        steepness = np.abs(noise[:, SLOPE:] - noise[:, :-SLOPE])[:, :: FRAME // 2]
        steepness = maximum_filter1d(steepness, int(WORKING_RATE) // 2, axis=1)[
            :, np.minimum(np.arange(len(labels)) * 2, steepness.shape[1] - 1)
        ]
        labels[:, NOISE_OUTPUTS] = (
            1 if beatless else expit(4 * np.log(steepness / example["slope"][:, None] / _NOISY + 1e-9)).T
        )
        signal += noise
        signal[:, length:] = signal[:, length - 1 : length]
        labels[-(-length // FRAME) :, GAP] = 1
        if 0.17 < draw < 0.25 and (stop := min(stop, length - 1)) > start:  # one lead or both are missing
            lost = slice(0, rng.integers(1, 3))
            signal[lost, start:stop] = np.linspace(signal[lost, start], signal[lost, stop], stop - start, axis=1)
            labels[start // FRAME : stop // FRAME, GAP][:, lost] = 1
        if len(peaks):
            distance = np.abs(_FRAME_TIMES[:, None] - peaks).min(axis=1)
            labels[:, BEAT] = np.exp(-0.5 * (distance / (_BUMP_SECONDS * WORKING_RATE)) ** 2)
        labels[:, NOISE_OUTPUTS][labels[:, GAP] > 0] = -1
        labels[labels[:, GAP].any(axis=1), FIBRILLATION] = -1
        return {"frames": signal.T, "labels": labels}

    @staticmethod
    def _between(peaks: np.ndarray, at: int) -> int:
        """A place near `at` that cuts no complex."""
        after = np.searchsorted(peaks, at)
        inside = 0 < after < len(peaks)
        return min(int(0.4 * peaks[after - 1] + 0.6 * peaks[after]) if inside else at, LENGTH - 1)
