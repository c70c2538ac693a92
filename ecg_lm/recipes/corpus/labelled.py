"""The labelled parts of the corpus. Each is made from the training side of its databases, and cached."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from datasets import config
from safetensors.numpy import load_file, save_file
from tqdm.auto import tqdm

from ...data import load_database
from ...data.database import Row
from ...data.holter import BeatClass
from ...data.short import RHYTHM_LABELS
from ...io.leads import STANDARD_LEADS
from ...jobs.identity import digest
from ...signal.artefacts import log_uniform
from ...signal.conditioning import WORKING_RATE
from ...storage import atomic_file
from ...tokenization.wave import EcgWaveTokenizer
from ...tokenization.wave.decoding import parse_groups
from .. import CORPUS_DATABASES
from . import annotated
from .records import (
    TICK,
    AnnotatedRecord,
    Example,
    Rhythm,
    Truth,
    augmented,
    in_windows,
    known_facts,
    noise_record,
    ptbxl_facts,
    tokenized,
    with_artefact,
)
from .sources import (
    ALSO_IN_DS2,
    CUDB_RECORDS,
    VFDB_RECORDS,
    data_digest,
    every_row,
    independent_qtdb,
    ptbxl_sample,
    rows,
    timed_rows,
    training_noise,
)
from .synthetic_rhythms import (
    drifting_script,
    halved_script,
    hard_negative_script,
    invented_script,
    recorded_script,
    surgical_script,
    synthetic_record,
    with_passing_block,
)
from .synthetic_signals import noise_stock

_VERSION = 2  # raise it when the examples change, so that cached ones are made again

WINDOW_GROUPS = 64
COPIES = 3  # each training record of PTB-XL and the Challenge comes as it is, and then twice augmented
_LEAD_ODDS = np.array([4, 5, 1, 0.5, 1, 1, 2, 1, 1, 1, 2, 1]) / 20.5  # of being the one lead that a device has
_HOLTER_EXCERPTS, _SYNTHETIC_RECORDS, _EXCERPTS_A_PATIENT, _EXCERPTS_AN_ALARM = 7000, 14_000, 110, 8
_HARD_NEGATIVES, _NOISES = 3000, 3000
_SPED_UP, _DRIFTING, _SURGICAL, _HALVED = 2400, 1000, 2400, 2400
_FAST_BPM, _MOST_SPEED = (100, 210), 3.0


def some_leads(record: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord:
    """One lead or two. A Holter's names say little, so they are often dropped, and then a lead may be inverted."""
    count = min(len(record.leads), 1 if rng.random() < 0.5 else 2)
    if len(record.leads) == len(STANDARD_LEADS):
        return record.only(rng.choice(len(record.leads), count, replace=False, p=_LEAD_ODDS))
    record = record.only(rng.permutation(len(record.leads))[:count] if rng.random() < 0.4 else range(count))
    if rng.random() < 0.5:
        return record
    gains = rng.choice([-1, 1, 1], (count, 1)) * np.exp(rng.normal(0, 0.3, (count, 1)))
    return replace(record, signal=(record.signal * gains).astype(np.float32), leads=["?"] * count)


def excerpt(record: AnnotatedRecord, seconds: float, rng: np.random.Generator) -> AnnotatedRecord:
    """A random piece. Many hold an ectopic beat or a named rhythm, the rarer ones as often as the common."""
    length, draw = int(seconds * WORKING_RATE), rng.random()
    choices = (
        [record.peaks[record.labels == label] for label in range(BeatClass.N + 1, BeatClass.N + 4)]
        if draw < 0.4
        else []
    )
    if 0.4 <= draw < 0.7:
        choices = [np.flatnonzero(column[::8] >= Truth.YES) * 8 * TICK for column in record.rhythms.T]
    choices = [times for times in choices if len(times)]
    centre = rng.choice(choices[rng.integers(len(choices))]) if choices else rng.integers(record.length)
    return record.crop(int(centre) - int(rng.uniform(0.1, 0.9) * length), length)


class Corpus:
    """Each method gives a list of examples, as `records.tokenized` describes them."""

    def __init__(self, tokenizer: EcgWaveTokenizer, data_dir: str | None, seed: int) -> None:
        self.tokenizer, self.data_dir, self.seed = tokenizer, data_dir, seed

    @cached_property
    def _origin(self) -> str:
        """All that the examples depend on, so that cached ones never stand in for another corpus's."""
        data = data_digest(CORPUS_DATABASES.split(), self.data_dir)
        return digest([self.tokenizer.vocabulary.fingerprint, data, self.seed, _VERSION])

    def cached(self, name: str, make: Callable[[np.random.Generator], Iterator[Example]]) -> list[Example]:
        """The examples saved under a name beside the `datasets` cache, made now if they are not there."""
        key = f"{name}-{self._origin}"
        path = Path(config.HF_DATASETS_CACHE, "ecg-lm", f"{key}.safetensors")
        if not path.exists():
            made = list(tqdm(make(np.random.default_rng([self.seed, *name.encode()])), name, disable=None))
            arrays = {column: np.concatenate([example[column] for example in made]) for column in made[0]}
            arrays |= {f"{column}.ends": np.cumsum([len(example[column]) for example in made]) for column in made[0]}
            with atomic_file(path) as temporary:
                save_file(arrays, temporary)
        saved = load_file(path)
        columns = {
            column: np.split(saved[column], saved[f"{column}.ends"][:-1]) for column in saved if "." not in column
        }
        return [dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)]

    @cached_property
    def stock(self) -> np.ndarray:
        noises = training_noise(self.data_dir, WORKING_RATE)
        return noise_stock(noises, _NOISES, int(40 * WORKING_RATE), np.random.default_rng(self.seed))

    @cached_property
    def holter_records(self) -> list[AnnotatedRecord]:
        """Record 201 is left out: it is the same person as 202, which is in DS2."""
        mitdb = [row for row in rows("mitdb", self.data_dir, "ds1", "paced") if row["record"] != ALSO_IN_DS2]
        others = rows("svdb", self.data_dir, "train", "validation") + independent_qtdb(self.data_dir)
        return [*map(annotated.mitdb_record, mitdb), *map(annotated.beats_record, others)]

    @cached_property
    def _donors(self) -> tuple[list[AnnotatedRecord], list[AnnotatedRecord]]:
        sample = ptbxl_sample(self.data_dir, {"SR": 2200, "PVC": 500, "CLBBB": 120, "CRBBB": 150})
        resting = [annotated.ptbxl_record(row) for row in sample if "SR" in row["statements"]]
        return resting, [
            record
            for record in self.holter_records
            if not (record.rhythms[:, [Rhythm.AF, Rhythm.FLUTTER]] == Truth.YES).any()
        ]

    def donor(self, rng: np.random.Generator, seconds: float = 40) -> AnnotatedRecord:
        """Someone in sinus rhythm, whose beats can play a script."""
        resting, holters = self._donors
        donor = resting[rng.integers(len(resting))]
        return excerpt(holters[rng.integers(len(holters))], seconds, rng) if rng.random() < 0.25 else donor

    def windows(self, record: AnnotatedRecord, rng: np.random.Generator, stretch: float = 0.12) -> list[Example]:
        record = augmented(record, self.stock, rng, 0.25)
        if rng.random() < 0.2:
            record = with_artefact(record, self.stock, rng)
        return in_windows(tokenized(self.tokenizer, record, np.exp(rng.uniform(-stretch, stretch))), WINDOW_GROUPS)

    def _template_beats(self, ids: np.ndarray) -> np.ndarray:
        """`(leads * values,)`: the size and components of each lead's first template beat, or NaN."""
        scheme, ids = self.tokenizer.field_table, ids.astype(np.int64)
        fields = ["SIZE", *scheme.components]
        values = np.full((len(STANDARD_LEADS) + 1, len(fields)), np.nan, np.float16)
        template = np.flatnonzero(np.isin(ids, scheme.field_ids["USUAL"]))
        words = parse_groups(scheme, ids[template[0] :])[0].leads if len(template) else []
        for word in words:
            values[int(word["LEAD_"])] = [word.get(field, np.nan) for field in fields]
        return values[:-1].ravel()

    def ptbxl(self, split: str = "train") -> list[Example]:
        """Each record, with its `facts` and `template` beats. To train, also twice augmented, mostly on few leads."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            for row in load_database("ptbxl", self.data_dir, split=split):
                record = annotated.ptbxl_record(row)
                clean = tokenized(self.tokenizer, record)
                known = {"facts": ptbxl_facts(row), "template": self._template_beats(clean["input_ids"])}
                yield clean | known
                if split != "train":
                    continue
                for few in (rng.random() < 0.5, True):
                    part = (some_leads(record, rng) if few else record).crop(
                        int(rng.integers(int(2 * WORKING_RATE))), int(rng.uniform(7, 10) * WORKING_RATE)
                    )
                    yield (
                        tokenized(self.tokenizer, augmented(part, self.stock, rng, 0.12), np.exp(rng.normal(0, 0.035)))
                        | known
                    )

        return self.cached(f"ptbxl-{split}", make)

    def challenge(self, split: str = "train") -> list[Example]:
        """Each record, with its `facts`. For training also twice trimmed, a little augmented, and maybe inverted."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            for row in load_database("cinc2017", self.data_dir, split=split):
                record = annotated.challenge_record(row)
                known = {"facts": known_facts(RHYTHM_LABELS, [RHYTHM_LABELS[row["label"]]])}
                yield tokenized(self.tokenizer, record) | known
                for _ in range(2 if split == "train" else 0):
                    part = augmented(
                        record.crop(int(rng.integers(int(WORKING_RATE))), record.length - int(WORKING_RATE)),
                        self.stock,
                        rng,
                        0,
                    )
                    part.signal *= rng.choice([-1, 1, 1])
                    yield tokenized(self.tokenizer, part, np.exp(rng.normal(0, 0.025))) | known

        return self.cached(f"cinc2017-{split}", make)

    def holters(self) -> list[Example]:
        """Windows of MIT-BIH, svdb and QTDB. Long records with many ectopic beats are drawn more."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            records = self.holter_records
            odds = np.array([len(s.leads) * (4 + np.isin(s.labels, (1, 2, 3)).sum() ** 0.4) for s in records])
            for index in rng.choice(len(records), _HOLTER_EXCERPTS, p=odds / odds.sum()):
                yield from self.windows(
                    some_leads(excerpt(records[index], int(rng.choice([10, 30, 150, 150])), rng), rng), rng
                )

        return self.cached("holters", make)

    def synthetic(self) -> list[Example]:
        """Invented rhythms, and ltafdb's real ones, played with the beats of PTB-XL and the Holters."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            timings = timed_rows("ltafdb", self.data_dir)
            for _ in range(_SYNTHETIC_RECORDS):
                donor = self.donor(rng)
                seconds = int(rng.choice([10, 45, 45, 90]))
                real = rng.random() < 0.45
                script = (
                    recorded_script(timings[rng.integers(len(timings))], seconds, rng)
                    if real
                    else invented_script(seconds + 3, rng)
                )
                if seconds > 10 or rng.random() < 0.5:
                    donor = some_leads(donor, rng)
                if script and (record := synthetic_record(script, donor, rng)):
                    yield from self.windows(
                        record.crop(0 if real else int(3 * WORKING_RATE), int(seconds * WORKING_RATE)), rng, 0.04
                    )

        return self.cached("synthetic", make)

    def hard_negatives(self) -> list[Example]:
        """Synthetic rhythms that are not AF but look like it; and strips of nothing but noise."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            for _ in range(_HARD_NEGATIVES):
                donor, seconds = self.donor(rng), int(rng.choice([10, 45, 90]))
                donor = some_leads(donor, rng) if seconds > 10 or rng.random() < 0.3 else donor
                if record := synthetic_record(hard_negative_script(seconds + 3, rng), donor, rng):
                    yield from self.windows(record.crop(int(3 * WORKING_RATE), int(seconds * WORKING_RATE)), rng, 0.04)
            for _ in range(_HARD_NEGATIVES // 3):
                yield tokenized(self.tokenizer, noise_record(self.stock, rng))

        return self.cached("not-af", make)

    def blocked(self) -> list[Example]:
        """Sinus rhythm that is fast, or has bundle branch block always or at times: no VT, flutter or V beats."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            counts = {"CLBBB": 300, "CRBBB": 300, "IVCD": 100, "WPW": 50, "STACH": 300, "SR": 300}
            sample = (row for row in ptbxl_sample(self.data_dir, counts) if {"SR", "STACH"} & set(row["statements"]))
            records = [annotated.ptbxl_record(row) for row in sample]
            for _ in range(2 * len(records)):
                holter = self.holter_records[rng.integers(len(self.holter_records))]
                records.append(holter.crop(int(rng.integers(holter.length)), int(45 * WORKING_RATE)))
            for record in records:
                if len(record.peaks) > 4 and np.isin(record.labels, (BeatClass.N, BeatClass.Q)).mean() > 0.95:
                    speed = np.clip(
                        np.median(np.diff(record.peaks)) / WORKING_RATE * rng.uniform(70, 145) / 60, 0.9, 1.5
                    )
                    if rng.random() < (0.6 if record.complete else 0.2):
                        record = with_passing_block(record, speed, rng)
                    record = some_leads(record, rng) if len(record.leads) > 2 or rng.random() < 0.5 else record
                    yield tokenized(self.tokenizer, augmented(record, self.stock, rng, 0.15), speed)

        return self.cached("blocked", make)

    def patient(self, row: Row) -> list[Example]:
        """Windows of one record of vfdb, cudb or the 2015 alarms."""
        database = row["patient"].partition("/")[0]

        def make(rng: np.random.Generator) -> Iterator[Example]:
            if database == "cinc2015":
                record = annotated.alarm_record(row)
                for copy in range(_EXCERPTS_AN_ALARM):
                    part = augmented(some_leads(record, rng), self.stock, rng, 0) if copy else record
                    length = int(rng.uniform(18, 32) * WORKING_RATE)
                    part = part.crop(part.length - length, length)
                    yield tokenized(self.tokenizer, part, np.exp(rng.normal(0, 0.03)))
                return
            record = annotated.vfdb_record(row) if database == "vfdb" else annotated.cudb_record(row)
            for _ in range(_EXCERPTS_A_PATIENT // (1 if database == "vfdb" else 2)):
                yield from self.windows(some_leads(excerpt(record, log_uniform(10, 60, rng), rng), rng), rng, 0.2)

        return self.cached(f"{database}-{row['record']}", make)

    def arrests(self) -> list[Example]:
        """The patients with VF whom the detector learned from."""
        every = every_row("vfdb", self.data_dir) + every_row("cudb", self.data_dir)
        return [window for row in every if row["record"] in VFDB_RECORDS + CUDB_RECORDS for window in self.patient(row)]

    def surgical_rhythms(self) -> list[Example]:
        """VitalDB's real timing of AF, SVT, VT, block, sinus node disease and multifocal atrial rhythm."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            cases = timed_rows("vitaldb", self.data_dir)
            rhythms = sorted(
                {str(note) for row in cases for note in row["rhythms"]} - {"", "N", "Noise", "Unclassifiable"}
            )
            having = {rhythm: [row for row in cases if rhythm in row["rhythms"]] for rhythm in rhythms}
            for _ in range(_SURGICAL):
                rhythm = rhythms[rng.integers(len(rhythms))]
                row = having[rhythm][rng.integers(len(having[rhythm]))]
                script = surgical_script(row, rhythm, int(rng.choice([12, 45])), rng)
                if script and (played := synthetic_record(script, some_leads(self.donor(rng), rng), rng)):
                    yield from self.windows(played, rng, 0.04)

        return self.cached("surgical", make)

    def sinus_rates(self) -> list[Example]:
        """Real sinus rhythm played faster, as an infant's is; and real beats at a rate that drifts, as in exercise."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            fast = ptbxl_sample(self.data_dir, {"STACH": 400})
            tachycardias = [annotated.ptbxl_record(row) for row in fast]
            for _ in range(_SPED_UP):
                record = tachycardias[rng.integers(len(tachycardias))] if rng.random() < 0.2 else self.donor(rng, 90)
                named = (record.rhythms == Truth.YES).any()
                if len(record.peaks) < 6 or named or (record.labels == BeatClass.N).mean() < 0.9:
                    continue
                bpm = 60 * WORKING_RATE / np.median(np.diff(record.peaks))
                speed = float(np.clip(log_uniform(*_FAST_BPM, rng) / bpm, 1, _MOST_SPEED))
                record = augmented(some_leads(record, rng) if rng.random() < 0.8 else record, self.stock, rng, 0.2)
                record.rhythms = record.rhythms.copy()
                record.rhythms[:, [Rhythm.AF, Rhythm.FLUTTER, Rhythm.SVT]] = Truth.NO
                yield from in_windows(tokenized(self.tokenizer, record, speed), WINDOW_GROUPS)
            for _ in range(_DRIFTING):
                script = drifting_script(int(rng.choice([12, 45])), rng)
                if played := synthetic_record(script, some_leads(self.donor(rng), rng), rng):
                    yield from self.windows(played, rng, 0.1)

        return self.cached("sinus-rates", make)

    def halved_rates(self) -> list[Example]:
        """2:1 block, and as often the same timing with no P wave between the beats."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            for index in range(_HALVED):
                seconds = int(rng.choice([10, 30, 60]))
                donor = self.donor(rng)
                donor = some_leads(donor, rng) if seconds > 10 else donor
                if played := synthetic_record(halved_script(seconds, index % 2 == 0, rng), donor, rng):
                    yield from self.windows(played.crop(0, int(seconds * WORKING_RATE)), rng, 0.04)

        return self.cached("halved-rates", make)
