"""Whole recordings of people whom `episodes` and `beats-v2` do not learn from, on which their settings are chosen."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...data.database import Row
from ...data.holter import rhythm_at
from ...errors import EcgWarning
from ...io.recording import BeatTimes, Recording
from ...signal.conditioning import WORKING_RATE, runs
from ...tokenization.encoding import Tokens
from . import annotated, lessons, look_alikes
from .labelled import Corpus, some_leads
from .look_alikes import STRIP_SECONDS, Cast
from .records import TICK, AnnotatedRecord, Rhythm, Truth, augmented, blank_record
from .sources import rows, timed_rows
from .synthetic_rhythms import hard_negative_script, invented_script, synthetic_record

TIMED, PLAYED = "beat times", "played"
SHORT_AF_SECONDS = 60
_TIMED_SAMPLES, _TIMED_EVERY = int(1800 * WORKING_RATE), 2  # every other half hour
_PLAYED = 120  # records of each kind
_SECONDS = (STRIP_SECONDS, 60, 60)


class Trial(NamedTuple):
    """`record` has lost its signal, which `tokens` stand for. `source` is a database's name, or how it was played."""

    source: str
    patient: str
    record: AnnotatedRecord
    tokens: Tokens


def _trial(corpus: Corpus, source: str, patient: str, record: AnnotatedRecord) -> Trial:
    with warnings.catch_warnings(action="ignore", category=EcgWarning):
        tokens = corpus.tokenizer.encode_recording(Recording(record.signal.T, WORKING_RATE, record.leads))
    return Trial(source, patient, record.only([]), tokens)


def recorded_trials(corpus: Corpus, source: list[Row]) -> list[Trial]:
    """On all their leads. Those of aftdb and afpdb also come on the first lead alone."""
    trials = []
    for row in source:
        database = row["patient"].partition("/")[0]
        record = annotated.RECORDS[database](row)
        versions = [record, record.only([0])] if database in ("aftdb", "afpdb") else [record]
        trials += [_trial(corpus, database, row["patient"], version) for version in versions]
    return trials


def validation_rows(data_dir: str | None) -> list[Row]:
    """Of afpdb, the people with paroxysmal AF outside its training split. Those without AF are kept for testing."""
    ectopy = [row for row in rows("afpdb", data_dir, "validation", "test") if row["label"] > 0 and len(row["leads"])]
    return ectopy + [row for name in ("ptbxl", "cinc2017", "aftdb") for row in rows(name, data_dir, "validation")]


def timed_trials(corpus: Corpus) -> list[Trial]:
    """Beat times of long Holters, in which short AF is as rare as in life. AF of a minute or more is left unknown."""
    trials = []
    for row in (row for name in ("ltafdb", "afdb") for row in timed_rows(name, corpus.data_dir, "validation")):
        peaks = np.unique(np.rint(row["peaks"] * WORKING_RATE / row["sampling_rate"]))
        for start in np.arange(0, peaks[-1] - _TIMED_SAMPLES, _TIMED_EVERY * _TIMED_SAMPLES):
            record = blank_record(np.empty((0, _TIMED_SAMPLES)), [])
            ticks = start + TICK * np.arange(len(record.rhythms))
            notes = rhythm_at(row, ticks * row["sampling_rate"] / WORKING_RATE)
            af = record.rhythms[:, Rhythm.AF]
            af[:] = np.where(np.isin(notes, ("", "AFL")), Truth.UNKNOWN, notes == "AFIB")
            for first, last in runs(af == Truth.YES):
                if (last - first) * TICK >= SHORT_AF_SECONDS * WORKING_RATE:
                    af[first:last] = Truth.UNKNOWN
            own = peaks[(peaks >= start) & (peaks < start + _TIMED_SAMPLES)] - start
            if len(own) > 1 and (af != Truth.UNKNOWN).any():
                tokens = corpus.tokenizer.encode_recording(BeatTimes(own, WORKING_RATE))
                trials.append(Trial(TIMED, row["patient"], record, tokens))
    return trials


def _events(cast: Cast, seconds: float, rng: np.random.Generator) -> AnnotatedRecord | None:
    script = (invented_script if rng.random() < 0.7 else hard_negative_script)(seconds, rng)
    return synthetic_record(script, cast.donor(seconds, rng), rng)


def _interference(cast: Cast, rng: np.random.Generator) -> AnnotatedRecord:
    return lessons.spoiled(augmented(some_leads(cast.donor(STRIP_SECONDS, rng), rng), cast.corpus.stock, rng, 0), rng)


def played_trials(corpus: Corpus) -> list[Trial]:
    """The lessons, with the beats and the timing of the validation splits. Each record counts as a patient."""
    cast, rng = Cast(corpus, "validation"), np.random.default_rng(corpus.seed)

    def records() -> Iterator[tuple[str, AnnotatedRecord]]:
        for play in (*lessons.PLAYERS, look_alikes.fibrillation, _events, _events):
            for _ in range(_PLAYED):
                if record := play(cast, int(rng.choice(_SECONDS)), rng):
                    yield play.__name__.strip("_"), augmented(record, corpus.stock, rng, 0.15)
        yield from (("interference", _interference(cast, rng)) for _ in range(2 * _PLAYED))
        yield from (("no heart", record) for record in lessons.heartless_records(cast, _PLAYED, rng))
        yield from (("drift", record) for record in lessons.drifting_records(cast, _PLAYED // 2, rng))

    return [_trial(corpus, f"{PLAYED} {kind}", f"{PLAYED}/{i}", record) for i, (kind, record) in enumerate(records())]
