"""The `base` checkpoint: the encoder, trained on every label of the corpus."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch

from .. import training
from ..data.short import RHYTHM_LABELS
from ..models.encoder.modeling_encoder import EcgEncoderConfig, EcgEncoderModel
from ..models.families import set_embeddings
from ..models.loading import load_tokenizer
from ..pretraining.starts import WINDOW_SECONDS, WINDOW_TOKENS
from ..training.metrics import Report, classification_report
from ..training.objective import set_dropout
from ..training.saving import progress_folder, record_training, save_checkpoint
from .corpus.labels import CHALLENGE_COLUMNS, STATEMENT_COLUMNS, SUPERCLASS_COLUMNS
from .corpus.parts import Corpus
from .corpus.records import Example
from .corpus.sources import CUDB_RECORDS, VFDB_RECORDS
from .linear_probe import macro_auroc
from .multitask import MultiTask, Weights, fit, from_base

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
)
HARD_NEGATIVES = "afpdb records of people with paroxysmal AF, as rhythms that are not AF"
_WEIGHTS = Weights(statements=0.5, superclasses=0.5, challenge=1.5, person=0.5, template=2.0, beats=2.0, rhythms=1.0)


def ptbxl_scores(model: MultiTask, examples: Sequence[Example]) -> dict[str, float]:
    """Macro AUROC of the statements, and of the superclasses on the records that have one."""
    logits = model.fact_logits(examples)
    facts = np.stack([example["facts"] for example in examples])
    diagnosed = facts[:, SUPERCLASS_COLUMNS].any(axis=1)
    return {
        "statements": macro_auroc(facts[:, STATEMENT_COLUMNS], logits[:, STATEMENT_COLUMNS]),
        "superclasses": macro_auroc(facts[diagnosed, SUPERCLASS_COLUMNS], logits[diagnosed, SUPERCLASS_COLUMNS]),
    }


def challenge_f1(model: MultiTask, examples: Sequence[Example]) -> float:
    """The Challenge's score: the mean F1 of normal, AF and other."""
    truth = [example["facts"][CHALLENGE_COLUMNS].argmax() for example in examples]
    report = classification_report(
        truth, model.fact_logits(examples)[:, CHALLENGE_COLUMNS].argmax(axis=1), RHYTHM_LABELS
    )
    return float(np.mean([report["classes"][label]["f1"] or 0.0 for label in RHYTHM_LABELS[:3]]))


def validator(corpus: Corpus) -> Callable[[MultiTask], dict[str, float]]:
    """Scores on the validation splits of PTB-XL and the Challenge."""
    resting, hand_held = corpus.ptbxl("validation"), corpus.challenge("validation")
    return lambda model: ptbxl_scores(model, resting) | {"challenge": challenge_f1(model, hand_held)}


def train(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 10) -> None:
    """Follow a fixed schedule. The validation scores of each epoch are only reported."""
    tokenizer = load_tokenizer("wave-v2")
    corpus = Corpus(tokenizer, data_dir, seed)
    parts = [
        (1, corpus.ptbxl()),
        (0.45, corpus.challenge()),
        (0.3, corpus.holters()),
        (0.25, corpus.synthetic()),
        (0.4, corpus.arrests()),
    ]
    torch.manual_seed(seed)
    config = EcgEncoderConfig.from_preset(tokenizer=tokenizer, window=WINDOW_TOKENS, window_seconds=WINDOW_SECONDS)
    backbone = EcgEncoderModel(config)
    set_embeddings(backbone, tokenizer.token_vectors(config.embedding_size))
    model = MultiTask(backbone, _WEIGHTS)

    settings = training.TrainSettings(epochs, 160, 4e-3, weight_decay=0.1, optimizer="muon", seed=seed)
    history = fit(model, tokenizer, parts, settings, progress_folder(output), validator(corpus))
    record_training(
        backbone, DATA, f"ecg-lm train base --seed {seed} --epochs {epochs} --output DIR", settings, history
    )
    save_checkpoint(backbone, tokenizer, output)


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
        "cinc2017 test, normal, AF and other, fine-tuned": {"macro_f1": challenge_f1(model, corpus.challenge("test"))},
    }
