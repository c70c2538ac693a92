"""The `statements` checkpoint: PTB-XL's 71 statements, from any of the twelve leads."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import torch
from scipy.special import expit
from sklearn.metrics import precision_recall_curve

from .. import training
from ..data import load_database
from ..data.short import STATEMENTS
from ..finetuning.calibrate import HeldOut, fit_scaling
from ..models.loading import load_pair
from ..models.losses import MULTI_LABEL
from ..pipelines import CLASSIFICATION, TASKS
from ..pipelines.inputs import SIGNALS
from ..tokenization.encoding import with_special_tokens
from ..training.metrics import Report, multi_label_report
from ..training.objectives import set_dropout
from . import base
from .corpus import twelve_lead
from .corpus.labelled import Corpus
from .corpus.records import STATEMENT_COLUMNS, Example
from .multitask import MultiTask, Weights, fit, from_base, in_bfloat16
from .run import Run

DATA = (
    *base.INHERITED,
    "ptbxl folds 1 to 8: blends of two records, lengthened QT, and atrial waves under others' beats; model-labelled",
    "after `base-v2`, no labelled record of a ptbxl patient with complete block",
)
_FEWEST_CASES = 10  # in the validation fold, for a statement to get a threshold of its own
_TRUSTED_CASES = 50  # in the training folds
_THRESHOLDS = (0.1, 0.7)  # the lowest and the highest
_MISS_COST = 2.0  # of a missed statement, against a false one
_DROPOUT = 0.4  # with less, and less weight decay, the network learns PTB-XL's training folds by heart


def _truth(examples: Sequence[Example]) -> np.ndarray:
    return np.stack([example["facts"][STATEMENT_COLUMNS] for example in examples])


def _threshold(truth: np.ndarray, scores: np.ndarray) -> float:
    """Where the F score is highest."""
    precision, recall, thresholds = precision_recall_curve(truth, scores)
    f_scores = precision * recall / (_MISS_COST * precision + recall + 1e-9)
    best = np.argmax(f_scores[:-1])
    return round(float(np.clip(thresholds[best], *_THRESHOLDS)), 3)


def _thresholds(truth: np.ndarray, scores: np.ndarray) -> dict[str, float]:
    """From `(records, statements)`. The rare statements share one."""
    rare = truth.sum(axis=0) < _FEWEST_CASES
    shared = _threshold(truth[:, rare].ravel(), scores[:, rare].ravel())
    return {code: shared if rare[i] else _threshold(truth[:, i], scores[:, i]) for i, code in enumerate(STATEMENTS)}


@torch.no_grad()
def _calibrate(model: MultiTask, held: Sequence[Example], prevalence: np.ndarray) -> None:
    """Fold Platt scaling into the head, so that each statement's score is a probability."""
    held_out = HeldOut(model.fact_logits(held)[:, STATEMENT_COLUMNS], _truth(held))
    slope, shift = map(model.facts.bias.new_tensor, fit_scaling(held_out, prevalence, MULTI_LABEL))
    model.facts.weight[STATEMENT_COLUMNS] *= slope[:, None]
    model.facts.bias[STATEMENT_COLUMNS] = model.facts.bias[STATEMENT_COLUMNS] * slope + shift


def train(run: Run, epochs: int = 4) -> None:
    """From `base-v2`. The calibration and the thresholds are chosen on fold 9."""
    model, tokenizer = from_base(Weights(statements=1.0, superclasses=1.0, person=0.3, template=2.0), run.seed)
    set_dropout(model, _DROPOUT)
    corpus = Corpus(tokenizer, run.data_dir, run.seed)
    settings = training.TrainSettings(epochs, 160, 2e-3, 0.5, "muon", seed=run.seed, head_learning_rate=8e-3)
    parts = [(1, twelve_lead.recorded(corpus)), (0.8, twelve_lead.shapes(corpus)), (1, twelve_lead.rhythms(corpus))]
    with in_bfloat16():
        history = fit(model, tokenizer, parts, settings, run.progress)
    held = twelve_lead.recorded(corpus, "validation")
    _calibrate(model, held, _truth(corpus.ptbxl()).mean(axis=0))
    thresholds = _thresholds(_truth(held), expit(model.fact_logits(held)[:, STATEMENT_COLUMNS]))
    classifier = model.classifier(model.facts, STATEMENTS, STATEMENT_COLUMNS, window_seconds=10.0)
    classifier.config.update({"thresholds": thresholds, "trained_on": [SIGNALS], "needs_beats": True})
    run.save(classifier, tokenizer, DATA, settings, history, compact=True)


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
