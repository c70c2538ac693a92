"""What the rhythm model learns from: the Challenge's hand-held lead, and windows of Holter and resting leads."""

from collections.abc import Iterator, Sequence
from enum import IntEnum

import numpy as np

from ....data.database import Row
from ....data.holter import rhythm_at
from ....signal.augment import add_noise, noise_excerpt
from ....signal.conditioning import WORKING_RATE, condition
from ....tokenization.wave import EcgWaveTokenizer, each_recording
from ....training.batches import Example
from ....training.examples import recording_example
from ...corpus.sources import annotated_leads, ptbxl_sample, rows, training_rows
from ..synthesis import synthesize


class ChallengeClass(IntEnum):
    """An index into `RHYTHM_LABELS`."""

    NORMAL = 0
    AF = 1
    OTHER = 2
    NOISY = 3


_ARRHYTHMIAS = {
    "PVC",
    "PAC",
    "BIGU",
    "TRIGU",
    "AFLT",
    "PACE",
    "SVTAC",
    "PSVT",
    "SVARR",
    "CLBBB",
    "CRBBB",
    "2AVB",
    "3AVB",
}

Labelled = tuple[np.ndarray, int]


def challenge_examples(
    tokenizer: EcgWaveTokenizer, source: Sequence[Row], noises: list[np.ndarray], copies: int, seed: int = 0
) -> list[Example]:
    """Each record with its `variants`: itself, and `copies` slightly trimmed, stretched and noisier versions."""
    rng, examples = np.random.default_rng(seed), []
    for row in each_recording(source, "tokenizing"):
        example = recording_example(tokenizer.encode_recording(row), row["label"])
        x = condition(row["array"], row["sampling_rate"], WORKING_RATE, lowpass=None).signal
        variants = [example["input_ids"]]
        for _ in range(copies):
            noisy = add_noise(
                x[rng.integers(int(WORKING_RATE)) : len(x) - rng.integers(int(WORKING_RATE))],
                noises,
                WORKING_RATE,
                rng.uniform(14, 36),
                rng,
            )
            tokens = tokenizer.encode_recording(noisy, WORKING_RATE * np.exp(rng.normal(0, 0.025)))
            variants.append(recording_example(tokens, 0)["input_ids"])
        examples.append(example | {"variants": variants})
    return examples


def pick_variant(example: Example, rng: np.random.Generator) -> Example:
    variants = example.get("variants", [example["input_ids"]])
    return {"input_ids": variants[rng.integers(len(variants))], "labels": example["labels"]}


def _by_timing(peaks: np.ndarray, rate: float) -> int:
    """For a stretch known not to be AF: normal if its rate is 50 to 100 and no interval jumps, else other."""
    rr = np.diff(peaks) / rate
    steady = len(rr) > 2 and 0.6 <= np.median(rr) <= 1.2 and np.abs(np.diff(np.log(rr))).max() < 0.25
    return ChallengeClass.NORMAL if steady else ChallengeClass.OTHER


def _holter_windows(source: Sequence[Row], count: int, af_count: int, rng: np.random.Generator) -> Iterator[Labelled]:
    """`count` windows a record, and more where it has AF. Labels follow the rhythm notes, beat labels and timing."""
    for row in (row for row in source if np.ndim(row["array"])):  # afpdb may be at hand without all its signals
        rate, peaks = row["sampling_rate"], row["peaks"]
        names = rhythm_at(row, peaks) if "rhythms" in row else np.full(len(peaks), "N")
        for _ in range(af_count if "AFIB" in names else count):
            length = int(rng.choice([12, 20, 30, 30]) * rate)
            start = rng.integers(len(row["array"]) - length)
            inside = (peaks >= start) & (peaks < start + length)
            if inside.sum() < 4 or 0 < (share := np.mean(names[inside] == "AFIB")) < 0.7:
                continue
            plain = (names[inside] == "N").all() and np.all(row.get("beat_symbols", names)[inside] == "N")
            without_af = _by_timing(peaks[inside], rate) if plain else ChallengeClass.OTHER
            label = ChallengeClass.AF if share else without_af
            x = row["array"][start : start + length, int(rng.random() < 0.35)]
            yield condition(x, rate, WORKING_RATE, lowpass=None).signal, label


def _ptbxl_strips(data_dir: str | None, rng: np.random.Generator) -> Iterator[Labelled]:
    counts = {"AFIB": 900, "NORM": 700, "PVC": 300, "PAC": 300, "AFLT": 50, "SVARR": 100, "PACE": 100, "CLBBB": 80}
    for row in ptbxl_sample(data_dir, counts):
        codes = set(row["statements"])
        holds = {
            ChallengeClass.AF: "AFIB" in codes,
            ChallengeClass.OTHER: bool(codes & _ARRHYTHMIAS),
            ChallengeClass.NORMAL: {"NORM", "SR"} <= codes,
        }
        label = next((label for label, held in holds.items() if held), None)
        if label is not None:
            x = row["array"][:, rng.choice([0, 1, 1, 1, 6, 7, 10])]
            yield condition(x, row["sampling_rate"], WORKING_RATE, lowpass=None).signal, label


def _synthetic(source: Sequence[Row], count: int, rng: np.random.Generator) -> Iterator[Labelled]:
    leads = list(annotated_leads(source, WORKING_RATE))
    for _ in range(count):
        if made := synthesize(leads[rng.integers(len(leads))], int(rng.integers(15, 50)), WORKING_RATE, rng):
            lead, kind = made
            if kind == "af":
                yield lead.signal, ChallengeClass.AF
            else:
                yield lead.signal, ChallengeClass.OTHER if lead.labels.any() else _by_timing(lead.peaks, WORKING_RATE)


def holter_examples(
    tokenizer: EcgWaveTokenizer, data_dir: str | None, noises: list[np.ndarray], seed: int
) -> list[Example]:
    """Material from other leads than the Challenge's. svdb is left out because it has AF but no rhythm notes."""
    rng = np.random.default_rng(seed)
    mitdb = [row for part in training_rows(data_dir) for row in part if row["patient"].startswith("mitdb/")]
    labelled = [
        *_holter_windows(mitdb, 30, 200, rng),
        *_holter_windows(rows("afpdb", data_dir, "train", "validation", "test"), 8, 0, rng),
        *_ptbxl_strips(data_dir, rng),
        *_synthetic(mitdb, 600, rng),
        *(
            (noise_excerpt(noises, int(rng.uniform(5, 40) * WORKING_RATE), WORKING_RATE, rng), ChallengeClass.NOISY)
            for _ in range(100)
        ),
    ]
    examples = []
    for x, label in each_recording(labelled, "tokenizing"):
        versions = [add_noise(x, noises, WORKING_RATE, rng.uniform(low, 40), rng) for low in (30, 10, 10)]
        variants = [
            recording_example(tokenizer.encode_recording(v, WORKING_RATE), label)["input_ids"] for v in versions
        ]
        examples.append({"input_ids": variants[0], "labels": label, "variants": variants})
    return examples
