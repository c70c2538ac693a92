"""The grave rhythms, of which the databases have few patients: VF, VT and standstill, as others might have them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.signal import butter, lfilter

from ...data.database import Row
from ...signal import artefacts
from ...signal.artefacts import log_uniform
from ...signal.conditioning import WORKING_RATE, moving_mean
from . import annotated
from .labelled import WINDOW_GROUPS, Corpus, excerpt, some_leads
from .lessons import remixed
from .records import TICK, AnnotatedRecord, Example, Rhythm, Truth, augmented, in_windows, long_noise, tokenized

_NOTES = {"vfdb": ("VF", "VFIB", "VFL", "VT"), "cudb": ("VF",)}
_EXCERPTS = {Rhythm.VF: 50, Rhythm.VT: 50}  # of each record
_SPEEDS = {Rhythm.VF: (0.55, 1.2), Rhythm.VT: (0.8, 1.15)}
_AS_SLOW_AS_VT = 0.85  # a speed below which the waves of ventricular flutter could be either
_STANDSTILLS, _FIBRILLATIONS = 2200, 500
_SURE_ASYSTOLE, _SURE_PAUSE = 3.8, 3.0  # seconds. The decoder applies the definition's own limit


def _other_patient(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """Its VF may be finer. A pacemaker may fire through it, or it may drive the amplifier to its limit."""
    in_vf = np.repeat(record.rhythms[:, Rhythm.VF] == Truth.YES, TICK)[: record.length].astype(np.float32)
    signal = record.signal * log_uniform(0.2, 1.5, rng) ** moving_mean(in_vf, int(WORKING_RATE))
    size = np.nanstd(signal, axis=1, keepdims=True)
    if rng.random() < 0.2:
        seconds = np.arange(rng.random(), record.length / WORKING_RATE, rng.uniform(0.55, 1.2))
        signal += artefacts.pacing_spikes(seconds, record.length, WORKING_RATE, rng) * size * log_uniform(1, 10, rng)
    if rng.random() < 0.15:
        limit = size * rng.uniform(0.8, 2)
        signal = signal.clip(-limit, limit)
    record.rhythms[:, Rhythm.PACED] = Truth.UNKNOWN
    return replace(record, signal=signal.astype(np.float32))


def ventricular_examples(corpus: Corpus, row: Row) -> list[Example]:
    """One patient's VF and VT: finer, on other leads, and slower. VF may be as slow as a pulse wave."""
    database = row["patient"].partition("/")[0]
    if not np.isin(row.get("rhythms", []), _NOTES.get(database, ())).any():
        return []

    def make(rng: np.random.Generator) -> Iterator[Example]:
        record = annotated.RECORDS[database](row)
        for rhythm, count in _EXCERPTS.items():
            ticks = np.flatnonzero(record.rhythms[:, rhythm] == Truth.YES)
            for tick in rng.choice(ticks, count) if len(ticks) else ():
                length = int(log_uniform(8, 30, rng) * WORKING_RATE)
                part = _other_patient(remixed(record.crop(tick * TICK - length // 2, length), rng), rng)
                speed = log_uniform(*_SPEEDS[rhythm], rng)
                if rhythm == Rhythm.VF and speed < _AS_SLOW_AS_VT:
                    part.rhythms[:, Rhythm.VT] = Truth.UNKNOWN
                yield tokenized(corpus.tokenizer, augmented(part, corpus.stock, rng, 0.15), speed)

    return corpus.cached(f"ventricular-{database}-{row['record']}", make)


def _stopped(record: AnnotatedRecord, rng: np.random.Generator) -> tuple[AnnotatedRecord, slice, float]:
    """With a level line from some beat's T wave to a later beat, or to the end; that stretch; and the pause."""
    beat = int(rng.integers(2, len(record.peaks) - 2))
    last, following = record.peaks[beat : beat + 2]
    start = int(last + min(0.55 * WORKING_RATE, 0.7 * (following - last)))
    later = record.peaks[record.peaks > last + log_uniform(2.5, 25, rng) * WORKING_RATE]
    resumes = len(later) and rng.random() < 0.7
    stop = int(later[0] - rng.uniform(0.1, 0.3) * WORKING_RATE) if resumes else record.length
    record = record.crop(0, record.length)
    level = np.median(record.signal[:, start:stop], axis=1, keepdims=True)
    settling = np.exp(-np.arange(stop - start) / WORKING_RATE / rng.uniform(0.05, 0.3))
    record.signal[:, start:stop] = level + (record.signal[:, start, None] - level) * settling
    if resumes:
        record.signal[:, stop:] += level - record.signal[:, stop, None]
    record.rhythms[start // TICK : stop // TICK + 1] = Truth.NO
    pause = ((later[0] if resumes else stop) - last) / WORKING_RATE
    return record.without_beats(start, stop), slice(start, stop), pause


def with_standstill(record: AnnotatedRecord, stock: np.ndarray, rng: np.random.Generator) -> AnnotatedRecord:
    """The ventricles stop, and the leads stay on the body: they drift, have faint noise, and may show P waves."""
    record, span, pause = _stopped(record, rng)
    length, has_p = span.stop - span.start, rng.random() < 0.3
    phase = (np.arange(length) / WORKING_RATE + rng.random()) % rng.uniform(0.5, 1.2)
    p_waves = has_p * np.exp(-(((phase - 0.2) / rng.uniform(0.03, 0.05)) ** 2))
    for x in record.signal:
        drift = long_noise(stock, length, rng, 0.2) * log_uniform(0.002, 0.04, rng)
        noise = rng.normal(0, log_uniform(0.001, 0.02, rng), length)
        x[span] += drift - drift[0] + noise + rng.normal(0, 0.1) * p_waves
    ticks = record.rhythms[span.start // TICK : span.stop // TICK + 1]
    if pause > _SURE_PAUSE:
        ticks[:, Rhythm.ASYSTOLE] = Truth.YES if pause > _SURE_ASYSTOLE else Truth.UNKNOWN
    if has_p:
        ticks[:, Rhythm.AV_BLOCK] = Truth.UNKNOWN
    return record


def with_fibrillation(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """Drawn VF: smooth waves in a band about 2.5 to 8 Hz, that wax and wane, with no complex among them."""
    record, span, _ = _stopped(record, rng)
    length, hertz, width = span.stop - span.start, log_uniform(2.5, 8, rng), rng.uniform(1.15, 1.6)
    band = butter(2, [hertz / width, hertz * width], "band", fs=WORKING_RATE)
    waves = lfilter(*band, rng.normal(size=(3, length)))
    waves /= waves.std()
    size = log_uniform(0.08, 0.7, rng)
    for x in record.signal:
        wave = rng.normal(size=3) @ waves
        wave /= wave.std()
        x[span] += size * np.exp(rng.normal(0, 0.3)) * (wave + rng.normal(0, 0.12) * (wave**2 - 1))
    record.rhythms[span.start // TICK : span.stop // TICK + 1, Rhythm.VF] = Truth.YES
    return record


def drawn_examples(corpus: Corpus) -> list[Example]:
    """Real beats of any rhythm, which stop or turn into VF."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        for index in range(_STANDSTILLS + _FIBRILLATIONS):
            holter = corpus.holter_records[rng.integers(len(corpus.holter_records))]
            record = excerpt(holter, rng.uniform(15, 45), rng) if rng.random() < 0.8 else corpus.donor(rng)
            if len(record.peaks) < 6 or np.isnan(record.signal).any():
                continue
            record = augmented(some_leads(record, rng), corpus.stock, rng, 0)
            if index < _STANDSTILLS:
                record = with_standstill(record, corpus.stock, rng)
            else:
                record = augmented(with_fibrillation(record, rng), corpus.stock, rng, 0.1)
            yield from in_windows(tokenized(corpus.tokenizer, record, np.exp(rng.normal(0, 0.03))), WINDOW_GROUPS)

    return corpus.cached("drawn-arrests", make)
