"""The simple models that a fine-tuned one is compared with."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from transformers import AutoModelForTokenClassification

from ..models.loading import load_pair
from ..models.losses import REGRESSION
from ..training.batches import class_weights
from .calibration import HeldOut
from .cases import Case
from .fitting import fold_columns
from .loading import Labelled
from .probe import fit_probe
from .waves import wave_confusion

_TREES = {"max_iter": 100, "max_depth": 4, "max_features": 0.3, "early_stopping": False}


def _stacked(cases: Sequence[Case]) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([case.measures for case in cases]), np.concatenate([case.truth for case in cases])


def linear_baseline(
    known: Sequence[Case], test: Sequence[Case], labelled: Labelled, seed: int
) -> tuple[list[np.ndarray], HeldOut]:
    """Each test case's logits from a linear model of the `known` cases' measures, and its out-of-fold logits."""
    x, truth = _stacked(known)
    typical = pd.DataFrame(x).median().fillna(0).to_numpy()
    count, problem = len(labelled.classes), labelled.problem_type
    mean, spread, weights = 0.0, 1.0, None
    if problem == REGRESSION:
        mean, spread = truth.mean(axis=0), truth.std(axis=0) + 1e-12
    else:
        weights = class_weights([{"labels": truth}], count, "sqrt")
    targets = (truth - mean) / spread if problem == REGRESSION else truth
    everyone = np.ones((len(truth), 1), bool)
    probe = fit_probe(
        np.where(np.isnan(x), typical, x), targets, fold_columns(known, seed), everyone, count, problem, weights
    )
    (model,) = probe.models
    logits = [model(np.where(np.isnan(case.measures), typical, case.measures)) * spread + mean for case in test]
    return logits, HeldOut(probe.held_out_logits, truth[probe.held_out], None if weights is None else weights.numpy())


def tree_baseline(known: Sequence[Case], test: Sequence[Case], classes: int, seed: int) -> list[np.ndarray]:
    """Each test case's probabilities from boosted trees on the `known` cases' measures."""
    trees = HistGradientBoostingClassifier(**_TREES, random_state=seed).fit(*_stacked(known))
    return [
        trees.predict_proba(case.measures)[:, : len(trees.classes_)] @ np.eye(classes)[trees.classes_] for case in test
    ]


def wave_baseline(test: Sequence[Case], rate: float) -> list[np.ndarray]:
    """Each test case's confusion matrix from the shipped segmenter."""
    model, tokenizer = load_pair("waves", AutoModelForTokenClassification)
    return [wave_confusion(model, tokenizer, case, rate) for case in test]
