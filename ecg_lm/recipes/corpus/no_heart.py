"""What no heart is behind, alone or over real beats: bursts, swings, dead lines, hum, padding, pulses and spikes.

None of it is a rhythm. Where it hides the beats it is noise.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.signal import butter, lfilter, resample

from ...data.holter import BeatClass
from ...signal import artefacts
from ...signal.artefacts import log_uniform
from ...signal.augment import beat_size
from ...signal.conditioning import WORKING_RATE, condition
from ...signal.peaks import detect_r_peaks
from ...signal.spans import match_events
from ...training.metrics import BEAT_TOLERANCE
from .records import TICK, AnnotatedRecord, Rhythm, Truth, blank_record

Artefact = Callable[[int, float, np.random.Generator], np.ndarray]

_RATES = (125, 128, 200, 250, 360, 500, 1000)  # Hz: what is too fast for a recorder folds down to other frequencies
_FAINT_DRIFT_MV = 0.2
_MOST_WRONG_BEATS = 0.2  # missed or false, for each true one, in time that is still readable


def _recorded(make: Artefact, length: int, rng: np.random.Generator) -> np.ndarray:
    """`(length,)` at the working rate, of what a generator of `artefacts` gives at some recorder's rate."""
    rate = float(rng.choice(_RATES))
    x = make(int(length * rate / WORKING_RATE) + 16, rate, rng)
    return condition(x + rng.normal(0, 1e-5, len(x)), rate, WORKING_RATE, None, None).signal[:length]


def _sizes(record: AnnotatedRecord, rng: np.random.Generator) -> np.ndarray:
    """`(leads, 1)`: about each lead's beats, with either sign."""
    sizes = np.array([beat_size(x, WORKING_RATE) for x in record.signal])
    return (sizes * rng.choice([-1, 1], len(sizes)) * np.exp(rng.normal(0, 0.3, len(sizes))))[:, None]


def _some_span(record: AnnotatedRecord, shortest: float, longest: float, rng: np.random.Generator) -> tuple[int, int]:
    """The start and the length in samples of a stretch of so many seconds, anywhere in the record."""
    length = min(record.length, int(log_uniform(shortest, longest, rng) * WORKING_RATE))
    return int(rng.integers(record.length - length + 1)), length


def _with_movement(record: AnnotatedRecord, start: int, waves: np.ndarray) -> AnnotatedRecord:
    """A copy with `(leads, samples)` added. The rhythm stays, and whether it can be read is left open."""
    record, stop = record.crop(0, record.length), start + waves.shape[1]
    record.signal[:, start:stop] += waves
    record.rhythms[start // TICK : stop // TICK + 1, Rhythm.NOISE] = Truth.UNKNOWN
    return record


def _unreadable(record: AnnotatedRecord, start: int, stop: int) -> None:
    """In place. What was true there can no longer be asked for, and what was false stays so."""
    ticks = record.rhythms[start // TICK : stop // TICK + 1]
    ticks[ticks != Truth.NO] = Truth.UNKNOWN
    ticks[:, Rhythm.NOISE] = Truth.YES


def with_bursts(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """A scanner or a stimulator, for three seconds or more. It is noise where the detector loses the beats."""
    record = record.crop(0, record.length)
    start, length = _some_span(record, 3, 60, rng)
    train = _recorded(artefacts.drop_outs if rng.random() < 0.25 else artefacts.bursts, length, rng)
    record.signal[:, start : start + length] += train * _sizes(record, rng) * log_uniform(0.4, 5, rng)
    true, found = (
        peaks[(peaks >= start) & (peaks < start + length)]
        for peaks in (record.peaks, detect_r_peaks(record.signal.T, WORKING_RATE))
    )
    matched = np.count_nonzero(match_events(true, found, BEAT_TOLERANCE * WORKING_RATE) >= 0)
    if len(true) + len(found) - 2 * matched > _MOST_WRONG_BEATS * len(true):
        _unreadable(record, start, start + length)
    return record


def with_swings(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """For some seconds the baseline swings by up to several beats' heights, as when someone moves. The rhythm stays."""
    start, length = _some_span(record, 2, 15, rng)
    knots = rng.normal(size=(len(record.leads), 3 + int(log_uniform(1, 6, rng) * length / WORKING_RATE)))
    swings = resample(knots, length, axis=1) * np.hanning(length) ** 0.5
    return _with_movement(record, start, swings * _sizes(record, rng) * log_uniform(0.2, 2, rng))


def with_rocking(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """For some seconds, even waves at about the heart's own rate and size. The beats march on through them."""
    start, length = _some_span(record, 3, 12, rng)
    cycle = np.median(np.diff(record.peaks)) * log_uniform(0.6, 1.4, rng)
    phase = 2 * np.pi * np.arange(length) / cycle + rng.uniform(0, 7)
    waves = (np.sin(phase) + rng.uniform(0, 0.4) * np.cos(2 * phase)) * np.hanning(length) ** 0.3
    return _with_movement(record, start, waves * _sizes(record, rng) * log_uniform(0.25, 1, rng))


def with_pacing(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """Atrial spikes 120 to 300 ms before the normal beats, blurred too far for the screen to take out."""
    record = record.crop(0, record.length)
    seconds = record.peaks[record.labels == BeatClass.N] / WORKING_RATE - rng.uniform(0.12, 0.3)
    spikes = artefacts.pacing_spikes(seconds, record.length, WORKING_RATE, rng)
    record.signal += (spikes * _sizes(record, rng) * log_uniform(0.2, 2, rng)).astype(np.float32)
    record.rhythms[:, [Rhythm.PACED, Rhythm.NOISE]] = Truth.UNKNOWN
    return record


def _padding(length: int, last: float, rng: np.random.Generator) -> np.ndarray:
    """Zero, the last value, a ramp or a filter's return to zero, with less ripple than any body gives."""
    time = np.arange(length) / WORKING_RATE
    settling = np.exp(-time / log_uniform(0.1, 5, rng)) * np.cos(rng.choice([0, rng.uniform(0, 3)]) * time)
    curve = (0 * time, last + 0 * time, last * (1 - time / time[-1]), rng.normal(last, 0.2) * settling)[rng.integers(4)]
    ripple = rng.normal(size=length) if rng.random() < 0.6 else np.sin(2 * np.pi * rng.uniform(5, 60) * time)
    padding = curve + log_uniform(1e-5, 2e-3, rng) * ripple
    return padding.round(3) if rng.random() < 0.3 else padding


def _dead_line(length: int, rng: np.random.Generator) -> np.ndarray:
    """A lead on nobody: hum, at times with drop-outs or bursts."""
    line = _recorded(artefacts.hum, length, rng)
    if rng.random() < 0.4:
        make = artefacts.drop_outs if rng.random() < 0.5 else artefacts.bursts
        line += _recorded(make, length, rng) * log_uniform(0.3, 5, rng)
    return line


def with_dead_end(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """Padding after the last beat or before the first, or leads that are not yet connected."""
    record = record.crop(0, record.length)
    length = int(rng.uniform(0.15, 0.8) * record.length)
    at_start = rng.random() < 0.4
    connected = not at_start or rng.random() < 0.3
    start = 0 if at_start else record.length - length
    for x in record.signal:
        x[start : start + length] = _padding(length, x[start], rng) if connected else _dead_line(length, rng)
    record.rhythms[start // TICK : (start + length) // TICK + 1] = Truth.NO
    _unreadable(record, start, start + length)
    return record.without_beats(start, start + length)


def with_mirrored_end(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """Padding by reflection, in which T waves come before their complexes, as flutter waves do."""
    kept = record.crop(0, int(rng.uniform(0.4, 0.85) * record.length))
    signal = np.pad(kept.signal, ((0, 0), (0, record.length - kept.length)), "reflect")
    record = replace(kept, signal=signal, rhythms=record.rhythms.copy(), complete=False)
    record.rhythms[kept.length // TICK :] = np.where((kept.rhythms == Truth.YES).any(axis=0), Truth.UNKNOWN, Truth.NO)
    record.rhythms[kept.length // TICK :, Rhythm.NOISE] = Truth.UNKNOWN
    return record


def _drift(length: int, rng: np.random.Generator) -> np.ndarray:
    """A random walk, smooth swings or a slow tone, with an SD of one. All are slower than any VF."""
    steps, hertz = rng.normal(size=length), log_uniform(0.2, 1.3, rng)
    tone = np.sin(2 * np.pi * hertz * np.arange(length) / WORKING_RATE + rng.uniform(0, 7))
    swings = lfilter(*butter(2, hertz, fs=WORKING_RATE), steps)
    x = (steps.cumsum(), steps.cumsum(), swings, swings, tone)[rng.integers(5)]
    return (x - x[0]) / x.std() + rng.normal(0, log_uniform(0.0005, 0.03, rng), length)


def with_drifting_end(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """Loose leads that only drift, from the start or from some time on. A faint drift could also be a standstill."""
    record = record.crop(0, record.length)
    start, size = int(rng.choice([0, 0, rng.uniform(0.2, 0.7)]) * record.length), log_uniform(0.03, 5, rng)
    for x in record.signal:
        x[start:] = x[start] + size * np.exp(rng.normal(0, 0.3)) * _drift(record.length - start, rng)
    ticks = record.rhythms[start // TICK :]
    ticks[:] = np.arange(len(Rhythm)) == Rhythm.NOISE
    if start and size < _FAINT_DRIFT_MV:
        ticks[:, [Rhythm.NOISE, Rhythm.ASYSTOLE]] = Truth.UNKNOWN
    return record.without_beats(start, record.length)


def with_blocked_amplifier(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """A jolt drives the amplifier off its range. It shows no beats as it sinks back, and they may return in noise."""
    record = record.crop(0, record.length)
    length = min(record.length // 2, int(log_uniform(1.8, 8, rng) * WORKING_RATE))
    start = int(rng.integers(record.length // 8, record.length - length))
    time = np.arange(record.length - start) / WORKING_RATE
    jolt = (1 - np.exp(-time / log_uniform(0.02, 0.2, rng))) * np.exp(-time / log_uniform(0.7, 5, rng))
    return_in_noise = np.exp(-np.abs(time - length / WORKING_RATE) / rng.uniform(0.1, 0.5)) * (rng.random() < 0.5)
    for x in record.signal:
        x[start : start + length] = x[start] + rng.normal(0, log_uniform(0.002, 0.02, rng), length)
        x[start:] += jolt * rng.choice([-1, 1]) * log_uniform(0.8, 5, rng)
        x[start:] += return_in_noise * rng.normal(0, log_uniform(0.05, 0.6, rng), len(time))
    _unreadable(record, start, start + length)
    return record.without_beats(start, start + length)


def without_heart(pulses: list[np.ndarray], seconds: float, rng: np.random.Generator) -> AnnotatedRecord:
    """One lead: a dead line, a made pulse wave, or a piece of one of some real `pulses` at the working rate."""
    length, draw = int(seconds * WORKING_RATE), rng.random()
    if draw < 0.3:
        x = _dead_line(length, rng)
    else:
        x = pulses[rng.integers(len(pulses))] if draw < 0.7 else artefacts.pulse_wave(length, WORKING_RATE, rng)
        x = x[rng.integers(len(x) - length + 1) :][:length]
        x = (x - x.mean()) / (np.ptp(x) + 1e-9) * log_uniform(0.2, 5, rng)
    record = blank_record(x[None].astype(np.float32), ["?"], Truth.NO)
    record.rhythms[:, Rhythm.NOISE] = Truth.YES
    return replace(record, complete=True)
