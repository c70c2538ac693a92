"""The `base-v2` checkpoint: `lm-v2`, trained on with every label at hand. Fine-tuning starts from it."""

from pathlib import Path

import torch
from transformers import AutoModelForMaskedLM

from .. import training
from ..models.loading import load_pair
from ..training.batches import Example
from ..training.objective import set_dropout
from ..training.saving import progress_folder, record_training, save_checkpoint
from . import base
from .base import evaluate
from .corpus import look_alikes, timing
from .corpus.measured import measurement_targets, report_words
from .corpus.parts import COPIES, Corpus
from .corpus.unlabelled import UnlabelledCorpus
from .multitask import MultiTask, Weights, fit

__all__ = ["DATA", "INHERITED", "evaluate", "train"]

DATA = (
    *base.DATA,
    "ptbxl folds 1 to 8: the words of the reports, machine-translated, and model-labelled measurements",
    *timing.DATA,
    *look_alikes.DATA,
    "ecgiddb train split, signals and who they are of",
    "the starting weights of `lm-v2`, which also saw the training splits of afpdb, apnea-ecg, bidmc, cinc2015, ecg-abp "
    "and ludb, without labels",
)
INHERITED = ("the starting weights of `base-v2`", *DATA)  # what a checkpoint that is tuned from it has learned from
_WEIGHTS = Weights(
    statements=0.5, superclasses=0.5, challenge=1.5, person=0.5, template=2.0, words=0.04, measures=6.0,
    beats=2.0, rhythms=1.0, masked=0.3, contrast=0.15,
)  # fmt: skip
_DROPOUT = 0.2


def described_records(corpus: Corpus) -> list[Example]:
    """PTB-XL's training examples, with their `words` and `measures`."""
    words, measures = report_words(corpus), measurement_targets(corpus)
    return [
        example | {"words": words[index // COPIES], "measures": measures[index // COPIES]}
        for index, example in enumerate(corpus.ptbxl())
    ]


def _pairs(examples: list[Example], patients: list[int]) -> list[Example]:
    """Each record as it is, with all of its patient's records and their copies as its `others`."""
    of_patient: dict[int, list[Example]] = {}
    for index, example in enumerate(examples):
        of_patient.setdefault(patients[index // COPIES], []).append(example)
    records = zip(examples[::COPIES], patients, strict=True)
    return [example | {"others": of_patient[patient], "patient": patient} for example, patient in records]


def train(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 12) -> None:
    """Follow a fixed schedule. The validation scores of each epoch are only reported."""
    language_model, tokenizer = load_pair("lm-v2", AutoModelForMaskedLM)
    corpus = Corpus(tokenizer, data_dir, seed)
    unlabelled, records = UnlabelledCorpus(corpus), described_records(corpus)
    hand_held = [example["patient"] for example in unlabelled.hand_held()]
    parts = [
        (0.9, records[::COPIES]),
        (0.35, records[1::COPIES] + records[2::COPIES]),
        (0.15, _pairs(records, [example["patient"] for example in unlabelled.twelve_leads()])),
        (0.16, corpus.challenge()),
        (0.15, _pairs(corpus.challenge(), hand_held)),
        (2, unlabelled.identified()),
        (0.2, corpus.holters()),
        (0.1, corpus.synthetic()),
        (0.4, corpus.arrests()),
        (0.15, look_alikes.sinus_rates(corpus)),
        (0.15, look_alikes.surgical_rhythms(corpus)),
        (0.06, timing.beat_times(corpus)),
    ]
    torch.manual_seed(seed)
    model = MultiTask(language_model, _WEIGHTS, len(records[0]["words"]), len(records[0]["measures"]))
    set_dropout(model.base_model, _DROPOUT)
    settings = training.TrainSettings(epochs, 176, 3e-3, 0.2, "muon", seed=seed, head_learning_rate=5e-3)
    history = fit(model, tokenizer, parts, settings, progress_folder(output), base.validator(corpus))
    command = f"ecg-lm train base-v2 --seed {seed} --epochs {epochs} --output DIR"
    record_training(language_model, DATA, command, settings, history)
    language_model.config.training_record["history"] = history
    save_checkpoint(language_model, tokenizer, output, compact=True)
