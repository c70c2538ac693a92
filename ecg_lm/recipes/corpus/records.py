"""A recording with all that is known of it, and the way from it to tokens with labels."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from fractions import Fraction
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.signal import firwin, lfilter, resample_poly

from ...data.database import Row
from ...data.holter import BeatClass
from ...data.short import RHYTHM_LABELS, STATEMENTS, SUPERCLASSES
from ...errors import EcgWarning
from ...io.recording import Recording
from ...pipelines.episodes import EPISODE_LABELS
from ...signal.artefacts import log_uniform
from ...signal.conditioning import WORKING_RATE, runs
from ...signal.rhythm import FASTEST_ORDINARY_RR, every_nth, fast_runs
from ...signal.spans import match_events
from ...tokenization.wave import EcgWaveTokenizer
from ...training.metrics import BEAT_TOLERANCE
from .synthetic_signals import draw_noise

# What is known of a whole recording: 1, 0, or NaN. `facts` has these columns, then the age.
FACTS = (*STATEMENTS, *(f"superclass {name}" for name in SUPERCLASSES), *RHYTHM_LABELS, "female")
STATEMENT_COLUMNS = slice(0, len(STATEMENTS))
SUPERCLASS_COLUMNS = slice(len(STATEMENTS), len(STATEMENTS) + len(SUPERCLASSES))
CHALLENGE_COLUMNS = slice(SUPERCLASS_COLUMNS.stop, SUPERCLASS_COLUMNS.stop + len(RHYTHM_LABELS))


class Rhythm(IntEnum):
    """An index into `EPISODE_LABELS`."""

    AF = 0
    FLUTTER = 1
    SVT = 2
    VT = 3
    VF = 4
    ASYSTOLE = 5
    AV_BLOCK = 6
    BIGEMINY = 7
    TRIGEMINY = 8
    PACED = 9
    NOISE = 10


class Truth(IntEnum):
    """What is known of a label. `SOMEWHERE`: it holds for at least one of the token groups so marked."""

    UNKNOWN = -1
    NO = 0
    YES = 1
    SOMEWHERE = 2


TICK = round(0.04 * WORKING_RATE)  # samples: rhythms are known to within this
SLOWEST_FLUTTER_RR = 0.3  # seconds: ventricular flutter is faster than 200 a minute

Example = dict[str, np.ndarray]


def known_facts(names: Sequence[str], present: Sequence[str], age: float = np.nan) -> np.ndarray:
    """`names` are known, and of those the `present` ones hold."""
    facts = np.full(len(FACTS) + 1, np.nan, np.float32)
    facts[[FACTS.index(name) for name in names]] = [name in present for name in names]
    facts[-1] = age
    return facts


def ptbxl_facts(row: Row) -> np.ndarray:
    present = [*row["statements"], *(f"superclass {SUPERCLASSES[i]}" for i in row["labels"]), str(row["sex"])]
    return known_facts([name for name in FACTS if name not in RHYTHM_LABELS], present, row["age"])


@dataclass
class AnnotatedRecord:
    """At the working rate.

    Attributes:
        signal: `(leads, samples)`, in mV.
        labels: Each peak's class, or `UNKNOWN`.
        rhythms: `(ticks, episode labels)`.
        complete: Whether `peaks` holds every beat, so that any other detection is a false one.
    """

    signal: np.ndarray
    leads: list[str]
    peaks: np.ndarray
    labels: np.ndarray
    rhythms: np.ndarray
    complete: bool = False

    @property
    def length(self) -> int:
        return self.signal.shape[1]

    def crop(self, start: int, length: int) -> "AnnotatedRecord":
        """A copy of a part, moved back if it would pass the end."""
        start = max(0, min(start, self.length - length)) // TICK * TICK
        inside = slice(*np.searchsorted(self.peaks, [start, start + length]))
        rhythms = self.rhythms[start // TICK : (start + length) // TICK + 1].copy()
        signal = self.signal[:, start : start + length].copy()
        return AnnotatedRecord(
            signal, self.leads, self.peaks[inside] - start, self.labels[inside], rhythms, self.complete
        )

    def only(self, columns: Sequence[int] | np.ndarray) -> "AnnotatedRecord":
        return replace(self, signal=self.signal[columns], leads=[self.leads[i] for i in columns])

    def without_beats(self, start: int, stop: int) -> "AnnotatedRecord":
        outside = (self.peaks < start) | (self.peaks >= stop)
        return replace(self, peaks=self.peaks[outside], labels=self.labels[outside])

    def mark_beats(self, chosen: np.ndarray, rhythm: int, value: int = Truth.YES) -> None:
        """Set a rhythm from just before the first to just after the last of each run of chosen beats."""
        for first, last in runs(chosen):
            start = self.peaks[first] - 0.12 * WORKING_RATE
            stop = self.peaks[last - 1] + 0.12 * WORKING_RATE
            self.rhythms[max(0, int(start / TICK)) : int(stop / TICK) + 1, rhythm] = value

    def mark_patterns(self) -> None:
        """Set the rhythms that are definitions, from the labels of the beats."""
        self.mark_beats(fast_runs(self.labels == BeatClass.V, self.peaks / WORKING_RATE), Rhythm.VT)
        self.mark_beats(fast_runs(self.labels == BeatClass.S, self.peaks / WORKING_RATE), Rhythm.SVT)
        self.mark_beats(every_nth(self.labels == BeatClass.V, 2), Rhythm.BIGEMINY)
        self.mark_beats(every_nth(self.labels == BeatClass.V, 3), Rhythm.TRIGEMINY)


@cache
def _taps(ratio: Fraction) -> np.ndarray:
    finest = max(ratio.numerator, ratio.denominator)
    return firwin(12 * finest + 1, 1 / finest, window=("kaiser", 5.0)) if finest > 1 else np.ones(1)


def at_working_rate(row: Row) -> np.ndarray:
    """A row's leads, `(leads, samples)`, unfiltered and with their gaps."""
    array = row["array"].reshape(len(row["array"]), -1)
    ratio = Fraction(int(WORKING_RATE), round(float(row["sampling_rate"])))
    missing = np.isnan(array)
    array = np.where(missing, 0, array - np.median(np.nan_to_num(array[::16]), axis=0))
    signal = resample_poly(array, ratio.numerator, ratio.denominator, window=_taps(ratio), padtype="edge").astype(
        np.float32
    )
    signal[missing[(np.arange(len(signal)) / float(ratio)).astype(int).clip(max=len(array) - 1)]] = np.nan
    return np.ascontiguousarray(signal.T)


def blank_record(signal: np.ndarray, leads: Iterable[str], known: int = Truth.UNKNOWN) -> AnnotatedRecord:
    """A record without beats, in which every rhythm is `known`."""
    none = np.empty(0, np.int64)
    ticks = signal.shape[1] // TICK + 1
    return AnnotatedRecord(
        signal, list(map(str, leads)), none, none, np.full((ticks, len(EPISODE_LABELS)), known, np.int8)
    )


def _sizes(signal: np.ndarray) -> np.ndarray:
    """Each lead's median size from peak to peak, `(leads, 1)`."""
    width = min(signal.shape[1], int(1.5 * WORKING_RATE))
    pieces = np.nan_to_num(signal[:, : signal.shape[1] // width * width]).reshape(len(signal), -1, width)
    return np.median(np.ptp(pieces, axis=2), axis=1, keepdims=True)


def long_noise(stock: np.ndarray, length: int, rng: np.random.Generator, bursts: float = 0.4) -> np.ndarray:
    """Pieces of the stock, joined without steps."""
    size = min(length, stock.shape[1] - 1)
    pieces = [draw_noise(stock, size, rng, bursts) for _ in range(-(-length // size))]
    for i in range(1, len(pieces)):
        pieces[i] = pieces[i] + (pieces[i - 1][-1] - pieces[i][0]) * np.exp(-np.arange(size) / WORKING_RATE)
    return np.concatenate(pieces)[:length]


def augmented(
    record: AnnotatedRecord, stock: np.ndarray, rng: np.random.Generator, noisy: float = 0.3
) -> AnnotatedRecord:
    """As another device might have recorded it: other filters, and noise, which is strong in a share of the leads."""
    signal = record.signal
    if rng.random() < 0.35 and not np.isnan(signal).any():
        pole = np.exp(-2 * np.pi * log_uniform(0.05, 0.7, rng) / WORKING_RATE)
        signal = lfilter([1, -1], [1, -pole], signal - np.median(signal[:, : int(WORKING_RATE)], axis=1, keepdims=True))
    if rng.random() < 0.3:
        side = rng.uniform(-0.08, 0.2)  # smoother, or a little sharper
        signal = lfilter([side, 1 - 2 * side, side], [1], np.pad(signal, ((0, 0), (1, 1)), "edge"))[:, 2:]
    snr = np.where(rng.random(len(signal)) < noisy, rng.uniform(2, 22, len(signal)), rng.uniform(24, 50, len(signal)))
    noise = np.stack([long_noise(stock, record.length, rng) for _ in signal])
    return replace(record, signal=(signal + noise * _sizes(signal) * 10 ** (-snr[:, None] / 20) / 8**0.5).astype("f4"))


def with_artefact(record: AnnotatedRecord, stock: np.ndarray, rng: np.random.Generator) -> AnnotatedRecord:
    """For some seconds, one lead or all are buried, loose, saturated or missing. None of that is a grave rhythm."""
    signal, rhythms = record.signal.copy(), record.rhythms.copy()
    length = min(record.length, int(log_uniform(2, 40, rng) * WORKING_RATE))
    span = slice(start := int(rng.integers(record.length - length + 1)), start + length)
    leads = range(len(signal)) if rng.random() < 0.6 else [rng.integers(len(signal))]
    kind = rng.random()
    for lead in leads:
        noise = long_noise(stock, length, rng, 0.25)
        size = _sizes(signal[lead : lead + 1])[0, 0]
        if kind < 0.15:  # brushing teeth, or a tremor: the classic false VT
            phase = 2 * np.pi * np.cumsum(rng.uniform(2.5, 7) * (1 + 0.1 * noise.clip(-2, 2))) / WORKING_RATE
            shake = np.sin(phase) + rng.uniform(0, 0.5) * np.sin(2 * phase + rng.uniform(0, 7))
            signal[lead, span] += shake * size * rng.uniform(0.15, 0.6) * np.hanning(length) ** 0.3
        elif kind < 0.5:
            signal[lead, span] += noise * size * log_uniform(0.4, 3, rng)
        elif kind < 0.75:
            signal[lead, span] = signal[lead, start] + noise * log_uniform(0.1, 2, rng)
        elif kind < 0.92:
            rail = rng.uniform(1, 5)
            signal[lead, span] = np.clip(signal[lead, span] + noise * rail * rng.uniform(1, 5), -rail, rail)
        else:
            signal[lead, span] = rng.choice([np.nan, 0.0])
    ticks = rhythms[start // TICK : span.stop // TICK + 1]
    labels = record.labels
    if len(leads) == len(signal) and kind >= 0.15:
        ticks[:] = np.where(ticks == Truth.NO, Truth.NO, Truth.UNKNOWN)
        ticks[:, Rhythm.NOISE] = Truth.YES
        labels = np.where(
            (record.peaks >= start) & (record.peaks < span.stop) & (labels != BeatClass.N), Truth.UNKNOWN, labels
        )
    elif len(leads) == len(signal):
        ticks[:, Rhythm.NOISE] = Truth.UNKNOWN
    return replace(record, signal=signal, rhythms=rhythms, labels=labels)


def noise_record(stock: np.ndarray, rng: np.random.Generator) -> AnnotatedRecord:
    """One lead or two on nobody: noise of any size, which may saturate."""
    length = int(rng.uniform(8, 40) * WORKING_RATE)
    count = rng.choice([1, 1, 2])
    signal = np.stack([long_noise(stock, length, rng, 0.2) for _ in range(count)]) * log_uniform(0.003, 8, rng)
    rail = rng.uniform(1, 5)
    record = blank_record(signal.clip(-rail, rail), ["?"] * count, Truth.NO)
    record.rhythms[:, Rhythm.NOISE] = Truth.YES
    return replace(record, complete=True)


def tokenized(tokenizer: EcgWaveTokenizer, record: AnnotatedRecord, speed: float = 1.0) -> Example:
    """`input_ids`, and for each group its first token (`starts`), `beats` class and `rhythms`."""
    with warnings.catch_warnings(action="ignore", category=EcgWarning):
        tokens = tokenizer.encode_recording(Recording(record.signal.T, WORKING_RATE * speed, record.leads))
    assert tokens.starts is not None
    assert tokens.group_spans is not None
    is_beat = tokens.beat_index[tokens.starts] >= 0
    spans = tokens.group_spans
    partner = match_events(record.peaks, tokens.peaks, BEAT_TOLERANCE * WORKING_RATE)
    beats = np.full(len(spans), Truth.UNKNOWN, np.int8)
    times = spans.sum(axis=1) // 2
    beats[is_beat] = np.append(record.labels, BeatClass.Q if record.complete else Truth.UNKNOWN)[partner]
    times[is_beat] = tokens.peaks
    rhythms = record.rhythms[np.minimum(times // TICK, len(record.rhythms) - 1)]
    rhythms[spans[:, 0] == spans[:, 1]] = Truth.UNKNOWN
    if record.complete:  # where the detector has lost beats, the heart has not paused
        lost = ~is_beat & (np.diff(np.searchsorted(record.peaks, spans))[:, 0] > 0) & (rhythms != Truth.YES).all(axis=1)
        rhythms[lost, Rhythm.NOISE] = Truth.YES
    # Databases note VT as VF too, and flutter may have been slowed down. So complexes at VT's pace teach neither.
    rr = np.diff(tokens.peaks, prepend=np.nan) / (WORKING_RATE * speed)
    like_vt = np.flatnonzero(is_beat)[(rr > SLOWEST_FLUTTER_RR) & (rr < FASTEST_ORDINARY_RR)]
    rhythms[np.ix_(like_vt[rhythms[like_vt, Rhythm.VF] == Truth.YES], [Rhythm.VT, Rhythm.VF])] = Truth.UNKNOWN
    starts = tokens.starts.astype(np.int32)
    return {"input_ids": tokens.ids.astype(np.int16), "starts": starts, "beats": beats, "rhythms": rhythms}


def in_windows(example: Example, most: int) -> list[Example]:
    """Even parts of at most so many groups."""
    count = len(example["starts"])
    edges = np.linspace(0, count, -(-count // most) + 1).astype(int)
    cuts = np.append(example["starts"], len(example["input_ids"]))
    return [
        {
            "input_ids": example["input_ids"][cuts[first] : cuts[last]],
            "starts": example["starts"][first:last] - example["starts"][first],
            "beats": example["beats"][first:last],
            "rhythms": example["rhythms"][first:last],
        }
        for first, last in pairwise(edges)
    ]
