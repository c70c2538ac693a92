"""The `rhythm` checkpoint: normal, AF, other or noisy, as in the 2017 Challenge, from any leads.

The Challenge has one hand-held lead. Holter, resting and synthetic strips join it, labelled by rule.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import torch
from transformers import AutoModel, AutoModelForSequenceClassification, PreTrainedModel

from .. import training
from ..analysis.rhythm import window_episodes
from ..data.database import Row
from ..data.holter import BeatClass, rhythm_at
from ..data.short import RHYTHM_LABELS
from ..errors import EcgWarning
from ..finetuning.calibrate import HeldOut, fit_scaling
from ..models.families import label_settings
from ..models.loading import load_pair
from ..models.losses import SINGLE_LABEL
from ..pipelines import CLASSIFICATION, load_pipeline
from ..pipelines.inputs import SIGNALS
from ..signal.artefacts import log_uniform
from ..signal.conditioning import WORKING_RATE
from ..signal.spans import inside
from ..tokenization.encoding import with_special_tokens
from ..training.batches import Example, Mixture
from ..training.masking import TokenAugmenter
from ..training.metrics import Report, classification_report, confusion_matrix, patients_report
from ..training.objectives import set_dropout
from . import base
from .corpus import annotated
from .corpus.labelled import Corpus, some_leads
from .corpus.records import (
    CHALLENGE_COLUMNS,
    TICK,
    AnnotatedRecord,
    Rhythm,
    Truth,
    at_working_rate,
    augmented,
    blank_record,
    known_facts,
    noise_record,
    tokenized,
)
from .corpus.sources import ALSO_IN_DS2, every_row, ptbxl_sample, rows
from .corpus.synthetic_rhythms import Script, hard_negative_script, invented_script, synthetic_record
from .multitask import START
from .run import Run

DATA = (
    "cinc2017 train split, with version 3 labels, and its validation split to calibrate",
    "mitdb DS1 without record 201, and the paced records, in strips labelled by rule from their annotations",
    "afpdb records, which hold no AF, in strips labelled by rule from their beat times",
    "ptbxl folds 1 to 8, about 2,500 records, labelled by rule from their statements",
    "synthetic rhythms, played with the beats of ptbxl, mitdb, svdb and qtdb",
    *base.INHERITED,
)
WINDOW_SECONDS = 30.0
_NORMAL_RR = (0.6, 1.2)  # seconds: 50 to 100 beats a minute
_JUMP = 0.25  # of the log interval, from one beat to the next: more than breathing makes
_MOSTLY = 0.7  # of a strip must be AF for it to count as AF; one with less, but some, is left out
_AF_RR, _SHORTEST_RR = (0.4, 1.1), 0.28  # seconds
_AF_SPREAD = (0.15, 0.3)  # the SD of the log interval
_STRIP_SECONDS = (12, 20, 30, 30)
_RESTING = {"AFIB": 900, "NORM": 700, "PVC": 300, "PAC": 300, "AFLT": 50, "SVARR": 100, "PACE": 100, "CLBBB": 80}
_ARRHYTHMIAS = {"PVC", "PAC", "BIGU", "TRIGU", "AFLT", "PACE", "SVTAC", "PSVT", "SVARR", "2AVB", "3AVB"}
_ARRHYTHMIAS |= {"CLBBB", "CRBBB"}  # the Challenge calls a wide complex "other" too
_STRIPS_A_HOLTER, _STRIPS_WITH_AF, _STRIPS_OF_AFPDB, _SYNTHETIC, _NOISES = 30, 200, 8, 1000, 150
_DROPOUT = 0.35  # strong, as is the weight decay, since `base-v2` has already learned these records

Labelled = tuple[AnnotatedRecord, str | None]


def _by_timing(seconds: np.ndarray) -> str:
    """For beats at these times that are known not to be AF."""
    rr = np.diff(seconds)
    steady = _NORMAL_RR[0] <= np.median(rr) <= _NORMAL_RR[1] and np.abs(np.diff(np.log(rr))).max() < _JUMP
    return "normal" if steady else "other"


def _by_beats(seconds: np.ndarray, in_af: np.ndarray, ordinary: np.ndarray) -> str | None:
    """From each beat's time, whether it lies in AF, and whether it is a normal beat in sinus rhythm."""
    if len(seconds) < 4 or 0 < in_af.mean() < _MOSTLY:
        return None
    if in_af.any():
        return "af"
    return _by_timing(seconds) if ordinary.all() else "other"


def _holter_strips(row: Row, record: AnnotatedRecord, count: int, rng: np.random.Generator) -> Iterator[Labelled]:
    times = row["peaks"] / row["sampling_rate"]
    notes = rhythm_at(row, row["peaks"]) if "rhythms" in row else np.full(len(times), "N")
    ordinary = (notes == "N") & (row.get("beat_symbols", notes) == "N")
    for seconds in rng.choice(_STRIP_SECONDS, _STRIPS_WITH_AF if "AFIB" in notes else count):
        start = rng.integers(int(record.length / WORKING_RATE) - seconds)
        own = (times >= start) & (times < start + seconds)
        strip = record.crop(int(start * WORKING_RATE), int(seconds * WORKING_RATE))
        yield some_leads(strip, rng), _by_beats(times[own], notes[own] == "AFIB", ordinary[own])


def _resting_strip(row: Row, rng: np.random.Generator) -> Labelled:
    codes = set(row["statements"])
    holds = {"af": "AFIB" in codes, "other": codes & _ARRHYTHMIAS, "normal": {"NORM", "SR"} <= codes}
    record = blank_record(at_working_rate(row), row["leads"])
    return some_leads(record, rng) if rng.random() < 0.6 else record, next(filter(holds.get, holds), None)


def _synthetic_strip(corpus: Corpus, rng: np.random.Generator) -> Iterator[Labelled]:
    seconds = int(rng.choice(_STRIP_SECONDS))
    script = (hard_negative_script if rng.random() < 0.5 else invented_script)(seconds + 3, rng)
    if record := synthetic_record(script, some_leads(corpus.donor(rng), rng), rng):
        strip = record.crop(int(3 * WORKING_RATE), int(seconds * WORKING_RATE))
        named = strip.rhythms[strip.peaks // TICK] == Truth.YES
        ordinary = (strip.labels == BeatClass.N) & ~named.any(axis=1)
        label = _by_beats(strip.peaks / WORKING_RATE, named[:, Rhythm.AF], ordinary)
        if label != "normal":  # the donor may have a bundle branch block
            yield strip, label


def _other_strips(corpus: Corpus) -> list[Example]:
    """Strips from other devices than the Challenge's. svdb is left out, since it has AF but no notes of it."""

    def strips(rng: np.random.Generator) -> Iterator[Labelled]:
        for row in rows("mitdb", corpus.data_dir, "ds1", "paced"):
            if row["record"] != ALSO_IN_DS2:
                yield from _holter_strips(row, annotated.mitdb_record(row), _STRIPS_A_HOLTER, rng)
        for row in every_row("afpdb", corpus.data_dir):
            if len(row["leads"]):  # it may be at hand without all its signals
                yield from _holter_strips(row, annotated.afpdb_record(row), _STRIPS_OF_AFPDB, rng)
        for row in ptbxl_sample(corpus.data_dir, _RESTING):
            yield _resting_strip(row, rng)
        for _ in range(_SYNTHETIC):
            yield from _synthetic_strip(corpus, rng)
        for _ in range(_NOISES):
            yield noise_record(corpus.stock, rng), "noisy"

    def make(rng: np.random.Generator) -> Iterator[Example]:
        for strip, label in strips(rng):
            if label:
                example = tokenized(corpus.tokenizer, augmented(strip, corpus.stock, rng, noisy=0.1))
                yield example | {"facts": known_facts(RHYTHM_LABELS, [label])}

    return corpus.cached("rhythm-strips", make)


def _fibrillating_strips(corpus: Corpus) -> list[Example]:
    """Synthetic AF, often with waves too fine to see. Without it, a spotless irregular strip would be called other."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        for _ in range(_SYNTHETIC):
            seconds, rr, script = int(rng.choice(_STRIP_SECONDS)), log_uniform(*_AF_RR, rng), Script(conducted=[False])
            intervals = rr * np.exp(rng.normal(0, rng.uniform(*_AF_SPREAD), int(seconds / rr)))
            script.add(np.maximum(intervals, _SHORTEST_RR), conducted=False, rhythm=Rhythm.AF)
            if strip := synthetic_record(script, some_leads(corpus.donor(rng), rng), rng):
                strip = augmented(strip, corpus.stock, rng, noisy=0.1) if rng.random() < 0.5 else strip
                yield tokenized(corpus.tokenizer, strip) | {"facts": known_facts(RHYTHM_LABELS, ["af"])}

    return corpus.cached("rhythm-af", make)


def _labelled(examples: list[Example]) -> list[Example]:
    return [example | {"labels": example["facts"][CHALLENGE_COLUMNS].argmax()} for example in examples]


def _held_out(model: PreTrainedModel, examples: list[Example]) -> HeldOut:
    logits = training.predict(model, [{"input_ids": with_special_tokens(example["input_ids"])} for example in examples])
    return HeldOut(np.stack(logits), np.array([example["labels"] for example in examples]))


@torch.no_grad()
def _calibrate(model: PreTrainedModel, held: list[Example]) -> None:
    """Fold a temperature and a shift into the head, so that scores are probabilities on the Challenge's records."""
    held_out = _held_out(model, held)
    prevalence = np.bincount(held_out.truth, minlength=len(RHYTHM_LABELS)) / len(held)
    head = model.classifier
    slope, shift = map(head.bias.new_tensor, fit_scaling(held_out, prevalence, SINGLE_LABEL))
    head.weight *= slope[:, None]
    head.bias.mul_(slope).add_(shift)


def train(run: Run, epochs: int = 1) -> None:
    """From `base-v2`, on a fixed schedule. The Challenge's validation split calibrates the scores."""
    backbone, tokenizer = load_pair(START, AutoModel)
    torch.manual_seed(run.seed)
    settings = backbone.config.to_dict() | label_settings(RHYTHM_LABELS)
    settings |= {"window_seconds": WINDOW_SECONDS, "trained_on": [SIGNALS], "needs_beats": True}
    model = AutoModelForSequenceClassification.from_config(type(backbone.config).from_dict(settings))
    model.base_model.load_state_dict(backbone.state_dict())
    model.get_input_embeddings().requires_grad_(False)  # they hold the tokens' values
    set_dropout(model, _DROPOUT)
    corpus, augment = Corpus(tokenizer, run.data_dir, run.seed), TokenAugmenter(tokenizer)
    held = _labelled(corpus.challenge("validation"))

    def transform(example: Example, rng: np.random.Generator) -> Example:
        return {"input_ids": with_special_tokens(augment(example["input_ids"], rng)), "labels": example["labels"]}

    def validate(model: PreTrainedModel) -> dict[str, float]:
        held_out = _held_out(model, held)
        return {"challenge": base.challenge_score(held_out.truth, held_out.logits.argmax(axis=1))}

    schedule = training.TrainSettings(epochs, 64, 1e-3, 0.5, "muon", seed=run.seed, head_learning_rate=5e-3)
    parts = (corpus.challenge(), _other_strips(corpus), _fibrillating_strips(corpus))
    data = Mixture([(1, _labelled(part)) for part in parts], schedule.batch_size)
    history = training.train(model, data, schedule, validate=validate, transform=transform, state_dir=run.progress)
    _calibrate(model, held)
    run.save(model, tokenizer, DATA, schedule, history, compact=True)


def challenge_test(checkpoint: str, data_dir: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The true class of each of the Challenge's test records, and the pipeline's."""
    classify, source = load_pipeline(CLASSIFICATION, checkpoint), rows("cinc2017", data_dir, "test")
    with warnings.catch_warnings(action="ignore", category=EcgWarning):
        found = [RHYTHM_LABELS.index(classify(row)[0]["label"]) for row in source]
    return np.array([row["label"] for row in source]), np.array(found)


def holter_scores(checkpoint: str, data_dir: str | None = None) -> Report:
    """AF episodes against DS2's rhythm notes, second by second, on each lead. Flutter counts as not AF."""
    classify, source = load_pipeline(CLASSIFICATION, checkpoint), rows("mitdb", data_dir, "ds2")
    report = {}
    for lead, name in enumerate(("first", "second")):
        matrices = []
        for row in source:
            tokens, rate = classify.tokenizer.encode_recording(row, lead=lead), row["sampling_rate"]
            timeline = classify.timeline(tokens, row["length"], rate)
            episodes = window_episodes(timeline, classify.labels.index("af"), tokens.unreadable, rate)
            seconds = np.arange(0, row["length"], rate)
            matrices.append(confusion_matrix(rhythm_at(row, seconds) == "AFIB", inside(episodes, seconds), 2))
        report[f"mitdb ds2, {name} lead, by duration"] = patients_report(matrices, ("not af", "af"))
    return report


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """On the Challenge's test records, which `base-v2` and `lm-v2` never saw either, and on DS2."""
    challenge = classification_report(*challenge_test(checkpoint, data_dir), RHYTHM_LABELS)
    return {"cinc2017 test": challenge} | holter_scores(checkpoint, data_dir)
