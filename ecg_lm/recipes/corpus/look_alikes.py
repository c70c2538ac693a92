"""What teaches the atrial rhythms apart: sinus rhythm at every rate, and surgical patients' timing."""

from collections.abc import Iterator

import numpy as np

from ...data.holter import BeatClass
from ...signal.conditioning import WORKING_RATE
from ..synthesis.hearts import log_uniform
from ..synthesis.rhythms import drifting_script, halved_script, surgical_script, synthetic_record
from . import annotated
from .parts import WINDOW_GROUPS, Corpus, some_leads
from .records import Example, Rhythm, Truth, augmented, in_windows, tokenized
from .sources import ptbxl_sample, timed_rows

DATA = ("vitaldb train split, beat times only, played with the beats of the records above",)
_SPED_UP, _DRIFTING, _SURGICAL, _HALVED = 2400, 1000, 2400, 2400
_FAST_BPM, _MOST_SPEED = (100, 210), 3.0


def sinus_rates(corpus: Corpus) -> list[Example]:
    """Real sinus rhythm played faster, as an infant's is; and real beats at a rate that drifts, as in exercise."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        fast = ptbxl_sample(corpus.data_dir, {"STACH": 400})
        tachycardias = [annotated.ptbxl_record(row) for row in fast]
        for _ in range(_SPED_UP):
            record = tachycardias[rng.integers(len(tachycardias))] if rng.random() < 0.2 else corpus.donor(rng, 90)
            named = (record.rhythms == Truth.YES).any()
            if len(record.peaks) < 6 or named or (record.labels == BeatClass.N).mean() < 0.9:
                continue
            bpm = 60 * WORKING_RATE / np.median(np.diff(record.peaks))
            speed = float(np.clip(log_uniform(*_FAST_BPM, rng) / bpm, 1, _MOST_SPEED))
            record = augmented(some_leads(record, rng) if rng.random() < 0.8 else record, corpus.stock, rng, 0.2)
            record.rhythms = record.rhythms.copy()
            record.rhythms[:, [Rhythm.AF, Rhythm.FLUTTER, Rhythm.SVT]] = Truth.NO
            yield from in_windows(tokenized(corpus.tokenizer, record, speed), WINDOW_GROUPS)
        for _ in range(_DRIFTING):
            script = drifting_script(rng.choice([12, 45]), rng)
            if played := synthetic_record(script, some_leads(corpus.donor(rng), rng), rng):
                yield from corpus.windows(played, rng, 0.1)

    return corpus.cached("sinus-rates", make)


def halved_rates(corpus: Corpus) -> list[Example]:
    """2:1 block, and as often the same timing with no P wave between the beats."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        for index in range(_HALVED):
            seconds = rng.choice([10, 30, 60])
            donor = corpus.donor(rng)
            donor = some_leads(donor, rng) if seconds > 10 else donor
            if played := synthetic_record(halved_script(seconds, index % 2 == 0, rng), donor, rng):
                yield from corpus.windows(played.crop(0, int(seconds * WORKING_RATE)), rng, 0.04)

    return corpus.cached("halved-rates", make)


def surgical_rhythms(corpus: Corpus) -> list[Example]:
    """VitalDB's real timing of AF, SVT, VT, block, sinus node disease and multifocal atrial rhythm."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        rows = timed_rows("vitaldb", corpus.data_dir)
        rhythms = sorted({str(note) for row in rows for note in row["rhythms"]} - {"", "N", "Noise", "Unclassifiable"})
        having = {rhythm: [row for row in rows if rhythm in row["rhythms"]] for rhythm in rhythms}
        for _ in range(_SURGICAL):
            rhythm = rhythms[rng.integers(len(rhythms))]
            row = having[rhythm][rng.integers(len(having[rhythm]))]
            script = surgical_script(row, rhythm, rng.choice([12, 45]), rng)
            if script and (played := synthetic_record(script, some_leads(corpus.donor(rng), rng), rng)):
                yield from corpus.windows(played, rng, 0.04)

    return corpus.cached("surgical", make)
