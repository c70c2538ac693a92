"""The `base-v2` checkpoint: `lm-v2`, trained on with every label at hand. Fine-tuning starts from it."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from sklearn.metrics import f1_score
from transformers import AutoModelForMaskedLM

from .. import training
from ..models.loading import load_pair
from ..training.batches import Example
from ..training.metrics import Report
from ..training.objectives import set_dropout
from .corpus import beat_times
from .corpus.labelled import COPIES, Corpus
from .corpus.measured import measurement_targets, report_words
from .corpus.records import CHALLENGE_COLUMNS, STATEMENT_COLUMNS, SUPERCLASS_COLUMNS
from .corpus.sources import CUDB_RECORDS, VFDB_RECORDS
from .corpus.unlabelled import UnlabelledCorpus
from .multitask import MultiTask, Weights, fit, from_base, macro_auroc
from .run import Run

DATA = (
    "ptbxl folds 1 to 8: statements, sex, age, hidden leads, and model-labelled beats",
    "cinc2017 train split",
    "mitdb DS1 without record 201, and the four paced records",
    "svdb train and validation records",
    "qtdb records that are cut from neither of those",
    f"vfdb {', '.join(VFDB_RECORDS)}",
    f"cudb {', '.join(CUDB_RECORDS)}",
    "ltafdb train split, beat times only, played with the beats of the records above",
    "nstdb first halves, as added noise",
    "ptbxl folds 1 to 8: the words of the reports, machine-translated, and model-labelled measurements",
    *beat_times.DATA,
    "vitaldb train split, beat times only, played with the beats of the records above",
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


def ptbxl_scores(model: MultiTask, examples: Sequence[Example]) -> dict[str, float]:
    """Macro AUROC of the statements, and of the superclasses on the records that have one."""
    logits = model.fact_logits(examples)
    facts = np.stack([example["facts"] for example in examples])
    diagnosed = facts[:, SUPERCLASS_COLUMNS].any(axis=1)
    return {
        "statements": macro_auroc(facts[:, STATEMENT_COLUMNS], logits[:, STATEMENT_COLUMNS]),
        "superclasses": macro_auroc(facts[diagnosed, SUPERCLASS_COLUMNS], logits[diagnosed, SUPERCLASS_COLUMNS]),
    }


def challenge_score(truth: np.ndarray, found: np.ndarray) -> float:
    """The 2017 Challenge's own: the mean F1 of normal, AF and other."""
    return float(f1_score(truth, found, labels=range(3), average="macro", zero_division=0))


def _challenge_f1(model: MultiTask, examples: Sequence[Example]) -> float:
    truth = np.array([example["facts"][CHALLENGE_COLUMNS].argmax() for example in examples])
    return challenge_score(truth, model.fact_logits(examples)[:, CHALLENGE_COLUMNS].argmax(axis=1))


def _validator(corpus: Corpus) -> Callable[[MultiTask], dict[str, float]]:
    """Scores on the validation splits of PTB-XL and the Challenge."""
    resting, hand_held = corpus.ptbxl("validation"), corpus.challenge("validation")
    return lambda model: ptbxl_scores(model, resting) | {"challenge": _challenge_f1(model, hand_held)}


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


def train(run: Run, epochs: int = 12) -> None:
    """Follow a fixed schedule. The validation scores of each epoch are only reported."""
    language_model, tokenizer = load_pair("lm-v2", AutoModelForMaskedLM)
    corpus = Corpus(tokenizer, run.data_dir, run.seed)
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
        (0.15, corpus.sinus_rates()),
        (0.15, corpus.surgical_rhythms()),
        (0.06, beat_times.timed_examples(corpus)),
    ]
    torch.manual_seed(run.seed)
    model = MultiTask(language_model, _WEIGHTS, len(records[0]["words"]), len(records[0]["measures"]))
    set_dropout(model.base_model, _DROPOUT)
    settings = training.TrainSettings(epochs, 176, 3e-3, 0.2, "muon", seed=run.seed, head_learning_rate=5e-3)
    history = fit(model, tokenizer, parts, settings, run.progress, _validator(corpus))
    run.save(language_model, tokenizer, DATA, settings, history, compact=True)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """Scores on two public tasks, each after tuning on its training split under a new head."""
    model, tokenizer = from_base(Weights(superclasses=4.0, template=2.0), 0, checkpoint)
    set_dropout(model, 0.4)
    corpus = Corpus(tokenizer, data_dir, 0)
    held = corpus.ptbxl("validation")

    def validate(model: MultiTask) -> dict[str, float]:
        return {"score": ptbxl_scores(model, held)["superclasses"]}

    firm = training.TrainSettings(3, 160, 2.5e-3, 0.5, "muon", head_learning_rate=5e-3)
    fit(model, tokenizer, [(1, corpus.ptbxl())], firm, validate=validate)
    superclasses = ptbxl_scores(model, corpus.ptbxl("test"))["superclasses"]
    model, _ = from_base(Weights(challenge=2.0), 0, checkpoint)
    gentle = training.TrainSettings(1, 64, 3e-4, 0.02, "muon", head_learning_rate=5e-3)
    fit(model, tokenizer, [(2, corpus.challenge())], gentle)
    return {
        "ptbxl fold 10, superclasses, fine-tuned": {"macro_auroc": superclasses},
        "cinc2017 test, normal, AF and other, fine-tuned": {"macro_f1": _challenge_f1(model, corpus.challenge("test"))},
    }
