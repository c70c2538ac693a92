"""The training side of every database as ids alone. No label chooses or shapes an example."""

import zlib
from collections.abc import Iterator
from itertools import groupby, pairwise

import numpy as np

from ...data import load_database
from ...data.database import Row
from ...io.recording import BeatTimes
from ...signal.conditioning import WORKING_RATE
from ...training.batches import Example
from .labelled import COPIES, Corpus, some_leads
from .records import AnnotatedRecord, at_working_rate, augmented, blank_record, tokenized
from .sources import CUDB_RECORDS, VFDB_RECORDS, every_row, rows, timed_rows, training_rows

DATA = (
    "ptbxl folds 1 to 8, signals only",
    "cinc2017 train split, signals only",
    "mitdb DS1 without record 201, and the four paced records, signals only",
    "svdb train and validation records, signals only",
    "qtdb records that are cut from neither of those, signals only",
    f"vfdb {', '.join(VFDB_RECORDS)}, signals only",
    f"cudb {', '.join(CUDB_RECORDS)}, signals only",
    *(f"{name} train split, signals only" for name in ("afpdb", "bidmc", "ecg-abp", "cinc2015", "ludb", "ecgiddb")),
    *(f"{name} train split, beat times only" for name in ("ltafdb", "afdb", "vitaldb", "apnea-ecg")),
    "nstdb first halves, as added noise",
)
_LONGEST_SECONDS = 600
_HOLTER_EXCERPTS = 3  # of a record; all but the first are augmented
_MOST_TIME_EXCERPTS = 24  # of a record


def _patient(row: Row) -> np.ndarray:
    return np.array([zlib.crc32(str(row["patient"]).encode())])


def _signal(row: Row) -> AnnotatedRecord:
    """The signal without its annotations."""
    signal = at_working_rate(row)
    return blank_record(signal, row.get("leads", ["?"] * len(signal)))


def windows(example: Example, groups: int) -> list[Example]:
    """Even parts of about so many token groups, each with all of them as its `others`."""
    starts, ids = example["starts"], example["input_ids"]
    edges = np.linspace(0, len(starts), max(1, round(len(starts) / groups)) + 1).astype(int)
    cuts = np.append(starts, len(ids))
    parts = [
        example | {"input_ids": ids[cuts[first] : cuts[last]], "starts": starts[first:last] - starts[first]}
        for first, last in pairwise(edges)
    ]
    return [part | {"others": parts} for part in parts]


def _linked(examples: list[Example]) -> list[Example]:
    """Each with its patient's recordings as its `others`."""
    of_patient: dict[int, list[Example]] = {}
    for example in examples:
        of_patient.setdefault(example["patient"], []).append(example)
    return [example | {"others": of_patient[example["patient"]]} for example in examples]


class UnlabelledCorpus:
    """Each method gives examples with `input_ids`, the `starts` of their token groups, and their `patient`."""

    def __init__(self, corpus: Corpus) -> None:
        self.corpus, self.data_dir = corpus, corpus.data_dir

    def _with_copies(self, name: str, examples: list[Example]) -> list[Example]:
        """From the labelled corpus, in which each record is followed by two augmented copies."""
        patients = load_database(name, self.data_dir, split="train").with_format(None)["patient"][:]
        copies = [
            [copy["input_ids"] for copy in pair] for pair in zip(examples[1::COPIES], examples[2::COPIES], strict=True)
        ]
        return [
            {
                "input_ids": clean["input_ids"],
                "starts": clean["starts"],
                "copies": own,
                "patient": zlib.crc32(p.encode()),
            }
            for clean, own, p in zip(examples[::COPIES], copies, patients, strict=True)
        ]

    def twelve_leads(self) -> list[Example]:
        return _linked(self._with_copies("ptbxl", self.corpus.ptbxl()))

    def hand_held(self) -> list[Example]:
        return self._with_copies("cinc2017", self.corpus.challenge())

    def _example(self, row: Row, record: AnnotatedRecord, speed: float = 1.0) -> Example:
        example = tokenized(self.corpus.tokenizer, record, speed)
        return {"input_ids": example["input_ids"], "starts": example["starts"], "patient": _patient(row)}

    def _numbered(self, examples: list[Example]) -> list[Example]:
        return [example | {"patient": int(example["patient"][0])} for example in examples if len(example["starts"])]

    def _long_rows(self) -> Iterator[Row]:
        for part in training_rows(self.data_dir):
            yield from part
        for name in ("vfdb", "cudb"):
            yield from (row for row in every_row(name, self.data_dir) if row["record"] in VFDB_RECORDS + CUDB_RECORDS)

    def holters(self) -> list[Example]:
        """Excerpts of up to ten minutes, from Holters and bedside monitors."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            length = int(_LONGEST_SECONDS * WORKING_RATE)
            for row in self._long_rows():
                record = _signal(row)
                for copy in range(_HOLTER_EXCERPTS):
                    part = record.crop(copy * length, length)
                    part = augmented(some_leads(part, rng), self.corpus.stock, rng, 0.15) if copy else part
                    yield self._example(row, part, np.exp(rng.normal(0, 0.08)) if copy else 1.0)
            for name in ("afpdb", "bidmc", "ecg-abp", "cinc2015"):
                for row in load_database(name, self.data_dir, split="train"):
                    if row["array"] is not None and np.ndim(row["array"]):
                        yield self._example(row, some_leads(_signal(row).crop(0, length // 3), rng))

        return self._numbered(self.corpus.cached("unlabelled-holters", make))

    def resting(self) -> list[Example]:
        """LUDB's twelve leads, and ECG-ID's one."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            for _, group in groupby(rows("ludb", self.data_dir, "train"), lambda row: row["patient"]):
                leads = list(group)
                whole = {"array": np.stack([row["array"] for row in leads], 1), "leads": [r["leads"][0] for r in leads]}
                yield self._example(leads[0], _signal(leads[0] | whole))
            for row in rows("ecgiddb", self.data_dir, "train"):
                yield self._example(row, _signal(row))

        return _linked(self._numbered(self.corpus.cached("unlabelled-resting", make)))

    def identified(self) -> list[Example]:
        """Those of `resting` whose person was recorded more than once."""
        return [example for example in self.resting() if len(example["others"]) > 1]

    def beat_times(self) -> list[Example]:
        """Excerpts of ten minutes, with no signal."""

        def make(rng: np.random.Generator) -> Iterator[Example]:
            for name in ("ltafdb", "afdb", "apnea-ecg", "vitaldb"):
                for row in timed_rows(name, self.data_dir):
                    peaks, rate = np.unique(row["peaks"]), float(row["sampling_rate"])
                    parts = np.split(peaks, np.flatnonzero(np.diff(peaks // (_LONGEST_SECONDS * rate))) + 1)
                    for part in rng.permutation(len(parts))[:_MOST_TIME_EXCERPTS]:
                        tokens = self.corpus.tokenizer.encode_recording(BeatTimes(parts[part], rate))
                        ids, starts = tokens.ids.astype(np.int16), tokens.cuts()[:-1].astype(np.int32)
                        yield {"input_ids": ids, "starts": starts, "patient": _patient(row)}

        return self._numbered(self.corpus.cached("unlabelled-times", make))
