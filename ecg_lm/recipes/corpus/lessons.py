"""The parts of the corpus that only `episodes` and `beats-v2` read: what they would otherwise take for something else.

Each lesson draws one record from the people of a `Cast`, so that it serves both to train and to validate.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...data import load_database
from ...data.database import Row
from ...data.holter import BeatClass
from ...jobs.identity import digest
from ...signal.artefacts import log_uniform
from ...signal.conditioning import WORKING_RATE, runs
from ...signal.peaks import detect_r_peaks
from ...signal.rhythm import fast_runs, running_quantile
from . import annotated, look_alikes, no_heart
from .labelled import COPIES, WINDOW_GROUPS, Corpus, excerpt, some_leads
from .look_alikes import STRIP_SECONDS, Cast
from .records import (
    AnnotatedRecord,
    Example,
    Rhythm,
    Truth,
    at_working_rate,
    augmented,
    blank_record,
    in_windows,
    tokenized,
)
from .sources import data_digest, ptbxl_sample, rows

Player = Callable[[Cast, float, np.random.Generator], AnnotatedRecord | None]

DATA = (
    "ptbxl folds 1 to 8, the atrial waves of flutter and AF, under other people's beats",
    "bidmc train split, pulse waves, as what is no ECG",
    "ecg-abp train split, pressure waves, as what is no ECG",
)
PLAYERS: dict[Player, int] = {
    look_alikes.flutter: 2600,
    look_alikes.svt: 1800,
    look_alikes.sinus_tachycardia: 1500,
    look_alikes.fibrillation: 4000,
    look_alikes.slow_rhythm: 2000,
}
_SPOILERS = {
    no_heart.with_bursts: 0.38,
    no_heart.with_dead_end: 0.17,
    no_heart.with_mirrored_end: 0.15,
    no_heart.with_swings: 0.2,
    no_heart.with_pacing: 0.1,
}
_SECONDS = (STRIP_SECONDS, STRIP_SECONDS, 30, 45, 70)
_SPOILED, _HEARTLESS, _REMIXED, _SPED_UP = 3800, 800, 3500, 900
_EXCERPTS_OF_AF, _EXCERPTS_OF_ECTOPY = 40, 36  # of each record
_RARE, _RARE_COPIES = dict.fromkeys(("AFLT", "SVTAC", "PSVT", "2AVB"), 100), 12
_LIKE_THE_RARE = {"STACH": 600, "SBRAD": 300, "AFIB": 300}
_FLUTTER_RUNS, _STEADY_PIECES, _DRIFTS, _ROCKED = 1100, 20, 900, 1500
_FASTEST_STEADY = 0.5  # seconds between beats. A faster regular rhythm may well be flutter or SVT
_REGULAR, _NEARBY = 0.05, 15  # the median log ratio of successive intervals; and the beats on either side


def look_alike_examples(corpus: Corpus) -> list[Example]:
    def make(rng: np.random.Generator) -> Iterator[Example]:
        cast = Cast(corpus, "train")
        for play, count in PLAYERS.items():
            for _ in range(count):
                if record := play(cast, int(rng.choice(_SECONDS)), rng):
                    yield from corpus.windows(record, rng, 0.05)

    return corpus.cached("look-alikes", make)


def flutter_run_examples(corpus: Corpus) -> list[Example]:
    def make(rng: np.random.Generator) -> Iterator[Example]:
        cast = Cast(corpus, "train")
        for _ in range(_FLUTTER_RUNS):
            if record := look_alikes.flutter_in_runs(cast, int(rng.choice([30, 45])), rng):
                yield from corpus.windows(record, rng, 0.05)

    return corpus.cached("flutter-runs", make)


def _steady_pieces(corpus: Corpus, record: AnnotatedRecord, count: int, rng: np.random.Generator) -> Iterator[Example]:
    """Of so many random pieces, those that are regular and not fast. Half are played faster."""
    for _ in range(count):
        piece = record.crop(int(rng.integers(record.length)), int(rng.choice([12, 25, 45]) * WORKING_RATE))
        intervals = np.diff(detect_r_peaks(piece.signal.T, WORKING_RATE)) / WORKING_RATE
        if len(intervals) < 8 or np.median(intervals) < _FASTEST_STEADY or np.isnan(piece.signal).any():
            continue
        if np.quantile(np.abs(np.diff(np.log(intervals))), 0.75) < _REGULAR:
            piece.rhythms[:, [Rhythm.AF, Rhythm.FLUTTER]] = Truth.NO
            if intervals.min() > 0.8 * np.median(intervals):
                piece.rhythms[:, Rhythm.SVT] = Truth.NO
            speed = np.median(intervals) * rng.uniform(85, 165) / 60 if rng.random() < 0.5 else 1.0
            piece = augmented(remixed(piece, rng), corpus.stock, rng, 0.1)
            yield from in_windows(tokenized(corpus.tokenizer, piece, min(speed, 2)), WINDOW_GROUPS)


def steady_examples(corpus: Corpus) -> list[Example]:
    """Real regular rhythms without notes, taken for sinus. Their T and P waves may be as evenly spaced as flutter's."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        source = [row for row in rows("afpdb", corpus.data_dir, "train") if row["label"] > 0 and len(row["leads"])]
        source += rows("bidmc", corpus.data_dir, "train") + rows("ecg-abp", corpus.data_dir, "train")
        unnoted = [record for record in corpus.holter_records if (record.rhythms[:, Rhythm.AF] == Truth.UNKNOWN).all()]
        for record in unnoted + [blank_record(at_working_rate(row), row.get("leads", ["II"])) for row in source]:
            yield from _steady_pieces(corpus, record, _STEADY_PIECES, rng)

    return corpus.cached("steady", make)


def monitored_examples(corpus: Corpus, alarms: Sequence[Row]) -> list[Example]:
    """As `steady_examples`, from the minutes before some alarms."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        for row in alarms:
            record = blank_record(at_working_rate(row), row["leads"]).crop(0, int(240 * WORKING_RATE))
            yield from _steady_pieces(corpus, record, _STEADY_PIECES // 4, rng)

    return corpus.cached(f"monitored-{digest(str(row['record']) for row in alarms)}", make)


def heartless_records(cast: Cast, count: int, rng: np.random.Generator) -> Iterator[AnnotatedRecord]:
    channels = [(row, name) for row in cast.rows("bidmc") + cast.rows("ecg-abp") for name in ("ppg", "abp")]
    pulses = [at_working_rate(row | {"array": row[name]})[0] for row, name in channels if len(row[name])]
    for _ in range(count):
        yield no_heart.without_heart(pulses, rng.uniform(10, 40), rng)


def spoiled(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    return list(_SPOILERS)[rng.choice(len(_SPOILERS), p=list(_SPOILERS.values()))](record, rng)


def interference_examples(corpus: Corpus) -> list[Example]:
    def make(rng: np.random.Generator) -> Iterator[Example]:
        for _ in range(_SPOILED):
            record = augmented(some_leads(corpus.donor(rng, rng.uniform(20, 60)), rng), corpus.stock, rng, 0)
            if not np.isnan(record.signal).any():
                record = spoiled(replace(record, complete=True), rng)
                speed = log_uniform(0.85, 1.8, rng) if rng.random() < 0.35 else 1.0
                yield from in_windows(tokenized(corpus.tokenizer, record, speed), WINDOW_GROUPS)
        for record in heartless_records(Cast(corpus, "train"), _HEARTLESS, rng):
            yield from in_windows(tokenized(corpus.tokenizer, record, rng.uniform(0.8, 1.2)), WINDOW_GROUPS)

    return corpus.cached("interference", make)


def drifting_records(cast: Cast, count: int, rng: np.random.Generator) -> Iterator[AnnotatedRecord]:
    """So many each of two kinds of slow waves without complexes, which could pass for VF or for a pause."""
    for spoil in [no_heart.with_drifting_end, no_heart.with_blocked_amplifier] * count:
        yield spoil(cast.donor(2 * STRIP_SECONDS, rng), rng)


def drift_examples(corpus: Corpus) -> list[Example]:
    def make(rng: np.random.Generator) -> Iterator[Example]:
        for record in drifting_records(Cast(corpus, "train"), _DRIFTS, rng):
            yield from in_windows(tokenized(corpus.tokenizer, record), WINDOW_GROUPS)

    return corpus.cached("drifts", make)


def rocking_examples(corpus: Corpus) -> list[Example]:
    """Sinus rhythm at up to 150 a minute, under waves that would make it look like VT."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        for _ in range(_ROCKED):
            record = some_leads(corpus.donor(rng, 25), rng)
            if len(record.peaks) > 5 and not np.isnan(record.signal).any():
                speed = np.clip(np.median(np.diff(record.peaks)) / WORKING_RATE * rng.uniform(80, 150) / 60, 1, 2)
                yield tokenized(corpus.tokenizer, no_heart.with_rocking(record, rng), speed)

    return corpus.cached("rocking", make)


def remixed(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """Mostly one lead, as other electrodes on the same chest would give it: a sum of the Holter's two."""
    if len(record.leads) != 2 or rng.random() < 0.35:
        return some_leads(record, rng)
    angles = rng.normal(0, 0.8) + np.array([0, rng.uniform(1, 2)])[: rng.choice([1, 1, 1, 2])]
    signal = np.stack([np.cos(angles), np.sin(angles)], axis=1) @ record.signal * np.exp(rng.normal(0, 0.3))
    return replace(record, signal=signal.astype(np.float32), leads=["?"] * len(signal))


def _with_complete_block(corpus: Corpus) -> set[str]:
    """PTB-XL's patients who have it. They are so few that all are kept to score it."""
    table = load_database("ptbxl", corpus.data_dir, split="all").with_format(None)
    pairs = zip(table["patient"][:], table["statements"][:], strict=True)
    return {patient for patient, codes in pairs if "3AVB" in codes}


def resting_examples(corpus: Corpus) -> list[Example]:
    """PTB-XL's training examples, but for the patients with complete block."""
    patients = load_database("ptbxl", corpus.data_dir, split="train").with_format(None)["patient"][:]
    kept = _with_complete_block(corpus)
    return [example for index, example in enumerate(corpus.ptbxl()) if patients[index // COPIES] not in kept]


def rare_examples(corpus: Corpus) -> list[Example]:
    """PTB-XL's few strips of flutter, SVT and block many times over, at other rates; and those that are like them."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        kept = _with_complete_block(corpus)
        for counts, copies in ((_RARE, _RARE_COPIES), (_LIKE_THE_RARE, 1)):
            sample = (row for row in ptbxl_sample(corpus.data_dir, counts) if row["patient"] not in kept)
            for record in map(annotated.ptbxl_record, sample):
                for _ in range(copies):
                    part = some_leads(record, rng) if rng.random() < 0.5 else record
                    speed = np.exp(rng.normal(0, 0.08))
                    yield tokenized(corpus.tokenizer, augmented(part, corpus.stock, rng, 0.1), speed)

    return corpus.cached("rare", make)


def af_examples(corpus: Corpus) -> list[Example]:
    """aftdb's real AF, much of which is coarse."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        for record in map(annotated.aftdb_record, rows("aftdb", corpus.data_dir, "train")):
            for _ in range(_EXCERPTS_OF_AF):
                yield from corpus.windows(remixed(excerpt(record, log_uniform(10, 60, rng), rng), rng), rng, 0.25)

    return corpus.cached(f"aftdb-{data_digest(['aftdb'], corpus.data_dir)}", make)


def ectopy_examples(corpus: Corpus) -> list[Example]:
    """The most irregular parts of afpdb's records of people with paroxysmal AF, which hold none."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        for row in rows("afpdb", corpus.data_dir, "train"):
            if row["label"] > 0 and len(row["leads"]):
                record = annotated.afpdb_record(row)
                odds = np.diff(np.log(np.diff(row["peaks"]) + 1)) ** 2 + 1e-9
                for beat in rng.choice(len(odds), _EXCERPTS_OF_ECTOPY, p=odds / odds.sum()):
                    start = int((row["peaks"][beat] / row["sampling_rate"] - 20) * WORKING_RATE)
                    yield from corpus.windows(remixed(record.crop(start, int(40 * WORKING_RATE)), rng), rng)

    return corpus.cached("ectopy", make)


def _with_timed_rhythms(record: AnnotatedRecord) -> AnnotatedRecord:
    """Where no note tells, the beats may: a regular run of S beats is SVT, and regular normal beats are not in AF."""
    if not (record.rhythms[:, Rhythm.AF] == Truth.UNKNOWN).all():
        return record
    record = replace(record, rhythms=record.rhythms.copy())
    steps = np.abs(np.diff(np.log(np.diff(record.peaks) + 1), prepend=[np.nan] * 2))
    normal = np.convolve(record.labels == BeatClass.N, np.ones(3))[: len(steps)] == 3
    sinus = running_quantile(np.where(normal, steps, np.nan), _NEARBY, 1, 0.75) < _REGULAR
    sinus &= np.convolve(normal, np.ones(2 * _NEARBY + 1), "same") >= 4
    svt = fast_runs(record.labels == BeatClass.S, record.peaks / WORKING_RATE)
    for first, last in runs(svt):
        svt[first:last] = np.median(steps[first + 1 : last]) < 2 * _REGULAR
    record.mark_beats(svt, Rhythm.SVT)
    record.mark_beats(sinus | svt, Rhythm.AF, Truth.NO)
    return record


def remixed_examples(corpus: Corpus) -> list[Example]:
    """The Holters on other leads, and their sinus rhythm played at up to 210 a minute with its own drift."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        records = list(map(_with_timed_rhythms, corpus.holter_records))
        odds = np.array([1 + np.isin(record.labels, (BeatClass.S, BeatClass.V)).sum() ** 0.3 for record in records])
        for index in rng.choice(len(records), _REMIXED, p=odds / odds.sum()):
            yield from corpus.windows(remixed(excerpt(records[index], int(rng.choice([30, 100])), rng), rng), rng, 0.2)
        for index in rng.integers(len(records), size=_SPED_UP):
            record = records[index].crop(int(rng.integers(records[index].length)), int(100 * WORKING_RATE))
            if (record.rhythms[:, Rhythm.AF] == Truth.NO).mean() > 0.9 and (record.labels == BeatClass.N).mean() > 0.95:
                record.rhythms[:, [Rhythm.FLUTTER, Rhythm.AV_BLOCK]] = Truth.NO
                speed = np.median(np.diff(record.peaks)) / WORKING_RATE * rng.uniform(100, 210) / 60
                record = augmented(remixed(record, rng), corpus.stock, rng, 0.1)
                yield from in_windows(tokenized(corpus.tokenizer, record, speed), WINDOW_GROUPS)

    return corpus.cached("remixed", make)
