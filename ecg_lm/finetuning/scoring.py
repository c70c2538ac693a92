"""A fitted model's scores on some cases, with their intervals and a plain baseline's beside them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from transformers import AutoModelForTokenClassification

from ..models.loading import load_pair
from ..models.losses import REGRESSION, SINGLE_LABEL
from ..pipelines.classification import squash
from ..signal.segments import SEGMENTS
from ..training import metrics
from ..training.batches import class_weights
from ..training.metrics import Report
from . import baseline
from .cases import Case
from .fitting import fold_columns
from .loading import Labelled
from .probe import fit_probe
from .waves import wave_confusion

# The score by which each task is judged.
MAIN_SCORES = {
    "recordings": "macro_auroc",
    "regression": "mae",
    "beats": "macro_f1",
    "episodes": "macro_f1",
    "waves": "macro_f1",
}
_BASELINES = {
    "beats": baseline.INTERVALS_NAME,
    "episodes": baseline.INTERVALS_NAME,
    "waves": "`waves` as it is shipped",
}


class Outcome(NamedTuple):
    """A case with the logits of its rows, or for waves its confusion matrix.

    `baseline` is the same from the baseline, and `mean` the training cases' mean value, for regression.
    """

    case: Case
    model: np.ndarray
    baseline: np.ndarray | None = None
    mean: np.ndarray | None = None
    fold: str | None = None


def linear_baseline(known: Sequence[Case], test: Sequence[Case], labelled: Labelled, seed: int) -> list[np.ndarray]:
    """Each test case's logits from a linear model of the `known` cases' plain measurements."""
    x, truth = (np.concatenate([getattr(case, name) for case in known]) for name in ("measures", "truth"))
    usual = pd.DataFrame(x).median().fillna(0).to_numpy()
    count = len(labelled.classes)
    mean, spread, weights = 0.0, 1.0, None
    if labelled.problem_type == REGRESSION:
        mean, spread = truth.mean(axis=0), truth.std(axis=0) + 1e-12
    else:
        weights = class_weights([{"labels": truth}], count, "sqrt")
    targets = (truth - mean) / spread if labelled.problem_type == REGRESSION else truth
    everyone = np.ones((len(truth), 1), bool)
    folds = fold_columns(known, seed)
    (model,) = fit_probe(
        np.where(np.isnan(x), usual, x), targets, folds, everyone, count, labelled.problem_type, weights
    )
    return [model(np.where(np.isnan(case.measures), usual, case.measures)) * spread + mean for case in test]


def wave_baseline(test: Sequence[Case], rate: float) -> list[np.ndarray]:
    model, tokenizer = load_pair("waves", AutoModelForTokenClassification)
    return [wave_confusion(model, tokenizer, case, rate) for case in test]


def _scores(cases: Sequence[Case], found: Sequence[Any], labelled: Labelled, task: str, intervals: bool) -> Report:
    patients = np.array([case.item.patient for case in cases])
    if task == "waves":
        return metrics.segment_report(np.stack(found), SEGMENTS, patients, intervals)
    truth = np.concatenate([case.truth for case in cases])
    patients = patients.repeat([len(c.truth) for c in cases])
    scores = squash(np.concatenate(found).astype(float), labelled.problem_type)
    report = metrics.regression_report if task == "regression" else metrics.probability_report
    return report(truth, scores, labelled.classes, patients, intervals)


def report(outcomes: Sequence[Outcome], labelled: Labelled, task: str) -> Report:
    """Outcomes that have a baseline are a test's, and get intervals too."""
    cases = [o.case for o in outcomes]
    tested = outcomes[0].baseline is not None
    main = MAIN_SCORES[task]
    scores = _scores(cases, [o.model for o in outcomes], labelled, task, tested)
    scores["patients"] = len({case.item.patient for case in cases})
    if task == "beats":
        scores["undetected_beats"] = sum(case.undetected for case in cases)
    if not tested:
        return scores
    plain = _scores(cases, [o.baseline for o in outcomes], labelled, task, intervals=False)
    scores["baseline"] = {"name": _BASELINES.get(task, baseline.NAME)} | {
        key: plain[key] for key in scores["intervals"]
    }
    ours, theirs = scores[main], plain[main]
    if task == "regression":
        scores["mean_guess_mae"] = float(np.mean([np.abs(o.case.truth - o.mean) for o in outcomes]))
        ours, theirs = -ours, -min(theirs, scores["mean_guess_mae"])
    scores["beats_baseline"] = None if None in (ours, theirs) else ours > theirs
    if folds := dict.fromkeys(o.fold for o in outcomes if o.fold):
        parts = {fold: [o for o in outcomes if o.fold == fold] for fold in folds}
        each = {k: _scores([o.case for o in v], [o.model for o in v], labelled, task, False) for k, v in parts.items()}
        scores["folds"] = {fold: {key: mine[key] for key in scores["intervals"]} for fold, mine in each.items()}
    return scores


def _joined(flags: np.ndarray, classes: Sequence[str]) -> list[str]:
    return ["|".join(name for name, flag in zip(classes, row, strict=True) if flag) for row in flags]


def prediction_table(outcomes: Sequence[Outcome], labelled: Labelled, task: str) -> pd.DataFrame:
    """A row for each recording, labelled beat or group; for waves, each lead's F1 for each segment."""
    cases, classes = [o.case for o in outcomes], labelled.classes
    counts = [1 if task == "waves" else len(case.truth) for case in cases]
    table = item_table([case.item for case in cases])
    if outcomes[0].fold:
        table["fold"] = [o.fold for o in outcomes]
    table = table.loc[table.index.repeat(counts)].reset_index(drop=True)
    if task == "waves":
        reports = [metrics.confusion_report(o.model, classes)["classes"] for o in outcomes]
        return table.join(pd.DataFrame({f"f1_{name}": [mine[name]["f1"] for mine in reports] for name in classes}))
    columns: dict[str, Any] = {name: np.concatenate([case.where[name] for case in cases]) for name in cases[0].where}
    truth = np.concatenate([case.truth for case in cases])
    scores = squash(np.concatenate([o.model for o in outcomes]).astype(float), labelled.problem_type)
    if labelled.problem_type == REGRESSION:
        for i, name in enumerate(classes):
            ending = f"_{name}" if len(classes) > 1 else ""
            columns |= {f"label{ending}": truth[:, i], f"predicted{ending}": scores[:, i]}
        return table.join(pd.DataFrame(columns))
    if labelled.problem_type == SINGLE_LABEL:
        columns |= {"label": np.take(classes, truth), "predicted": np.take(classes, scores.argmax(axis=1))}
    else:
        columns |= {"label": _joined(truth, classes), "predicted": _joined(scores > 0.5, classes)}
    return table.join(pd.DataFrame(columns | {f"score_{name}": scores[:, i] for i, name in enumerate(classes)}))


def item_table(items: Sequence[Any]) -> pd.DataFrame:
    """The columns that say which recording, or which part of one, a row is about."""
    table = pd.DataFrame({"file": [item.name for item in items], "patient": [item.patient for item in items]})
    if any(item.part for item in items):
        table[["start", "end"]] = [item.part or (np.nan, np.nan) for item in items]
    return table
