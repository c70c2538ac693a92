"""The `statements` checkpoint: PTB-XL's 71 statements, from any of the twelve leads."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.metrics import precision_recall_curve

from .. import training
from ..data import load_database
from ..data.short import STATEMENTS
from ..models.loading import load_pair
from ..pipelines import CLASSIFICATION, TASKS
from ..tokenization.encoding import with_special_tokens
from ..training.metrics import Report, multi_label_report
from ..training.saving import progress_folder, record_training, save_checkpoint
from . import base
from .corpus.material import Corpus
from .corpus.scenes import Example
from .multitask import STATEMENT_COLUMNS, Weights, fit, from_base

_FEWEST_CASES = 10  # in the validation fold, for a statement to get a threshold of its own
_TRUSTED_CASES = 50  # in the training folds
_USUAL_THRESHOLD, _THRESHOLDS = 0.4, (0.15, 0.7)


def _truth(examples: Sequence[Example]) -> np.ndarray:
    return np.stack([example["facts"][STATEMENT_COLUMNS] for example in examples])


def _threshold(truth: np.ndarray, scores: np.ndarray) -> float:
    """Where F1 is highest."""
    if truth.sum() < _FEWEST_CASES:
        return _USUAL_THRESHOLD
    precision, recall, thresholds = precision_recall_curve(truth, scores)
    best = np.argmax((precision * recall / (precision + recall + 1e-9))[:-1])
    return round(float(np.clip(thresholds[best], *_THRESHOLDS)), 3)


def train(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 2) -> None:
    """From `base`. The epoch and the thresholds are chosen on fold 9."""
    model, tokenizer = from_base(Weights(statements=1.0, superclasses=0.5, usual=1.0), seed)
    corpus = Corpus(tokenizer, data_dir, seed)
    held = corpus.ptbxl("validation")

    def validate(model: Any) -> dict[str, float]:
        scores = base.ptbxl_scores(model, held)
        return scores | {"score": scores["statements"]}

    settings = training.TrainSettings(epochs, 128, 3e-4, 0.02, "muon", seed=seed, head_learning_rate=5e-3)
    history = fit(model, tokenizer, [(1, corpus.ptbxl())], settings, progress_folder(output), validate)
    scores = expit(model.fact_logits(held)[:, STATEMENT_COLUMNS])
    thresholds = {code: _threshold(*pair) for code, *pair in zip(STATEMENTS, _truth(held).T, scores.T, strict=True)}
    classifier = model.classifier(model.facts, STATEMENTS, STATEMENT_COLUMNS, window_seconds=10.0)
    classifier.config.thresholds = thresholds
    command = f"ecg-lm train statements --seed {seed} --epochs {epochs} --output DIR"
    record_training(classifier, ["the starting weights of `base`", *base.DATA], command, settings, history)
    save_checkpoint(classifier, tokenizer, output)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """Scores on fold 10, at the saved thresholds."""
    model, tokenizer = load_pair(checkpoint, TASKS[CLASSIFICATION][1])
    examples = Corpus(tokenizer, data_dir, 0).ptbxl("test")
    logits = np.stack(training.predict(model, [{"input_ids": with_special_tokens(e["input_ids"])} for e in examples]))
    thresholds = np.array([model.config.thresholds[code] for code in STATEMENTS])
    margins = logits - np.log(thresholds / (1 - thresholds))
    trained = load_database("ptbxl", data_dir, split="train").with_format(None)["statements"][:]
    cases = Counter(code for codes in trained for code in codes)
    names = [
        f"{code} (too few training cases to trust)" if cases[code] < _TRUSTED_CASES else code for code in STATEMENTS
    ]
    return {"ptbxl fold 10": multi_label_report(_truth(examples), margins, names)}
