"""Every score that the package reports. A score with nothing to measure is None, never 0."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..signal.matching import match_events
from ..signal.segments import END, KIND, QRS, START, P, T

Report = dict[str, Any]
BEAT_TOLERANCE = 0.15  # seconds, as in AAMI EC57


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None


def mean_of(values: Sequence[float | None]) -> float | None:
    """The mean of the values that exist."""
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None


def count_scores(hits: float, false_alarms: float, misses: float) -> Report:
    """Sensitivity, precision and F1."""
    return {
        "sensitivity": _ratio(hits, hits + misses),
        "precision": _ratio(hits, hits + false_alarms),
        "f1": _ratio(2 * hits, 2 * hits + false_alarms + misses),
        "support": int(hits + misses),
    }


def confusion_matrix(truth: ArrayLike, predicted: ArrayLike, classes: int) -> np.ndarray:
    """Counts with a row for each true class and a column for each predicted one.

    >>> confusion_matrix([0, 0, 1], [0, 1, 1], 2).tolist()
    [[1, 1], [0, 1]]
    """
    cells = np.ravel_multi_index((np.asarray(truth, np.int64), np.asarray(predicted, np.int64)), (classes, classes))
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def confusion_report(matrix: np.ndarray, labels: Sequence[str]) -> Report:
    """Accuracy, macro F1 and each class's scores. A row and column beyond the labels stand for "no event"."""
    classes = {}
    for i, label in enumerate(labels):
        hits = matrix[i, i]
        false_alarms = matrix[:, i].sum() - matrix[i, i]
        negatives = matrix.sum() - matrix[i].sum()
        classes[label] = count_scores(hits, false_alarms, matrix[i].sum() - hits)
        classes[label]["specificity"] = _ratio(negatives - false_alarms, negatives)
    return {
        "accuracy": _ratio(np.trace(matrix), matrix.sum()),
        "macro_f1": mean_of([scores["f1"] for scores in classes.values()]),
        "classes": classes,
        "confusion": matrix.tolist(),
    }


def patients_report(matrices: Sequence[np.ndarray], labels: Sequence[str], fewest: int = 1) -> Report:
    """From each patient's confusion matrix: pooled scores, and a class's mean F1 over those with `fewest` cases of it.

    >>> one, other = np.array([[0, 0], [0, 98]]), np.array([[0, 0], [2, 0]])
    >>> scores = patients_report([one, other], ["no", "yes"])["classes"]["yes"]
    >>> round(scores["f1"], 2), scores["patient_mean_f1"]
    (0.99, 0.5)
    """
    report = confusion_report(np.sum(matrices, axis=0), labels)
    each = [confusion_report(matrix, labels)["classes"] for matrix in matrices]
    for label, scores in report["classes"].items():
        having = [classes[label]["f1"] for classes in each if classes[label]["support"] >= fewest]
        scores |= {"patient_mean_f1": mean_of(having), "patients": len(having)}
    return report


def classification_report(truth: ArrayLike, predicted: ArrayLike, labels: Sequence[str]) -> Report:
    """Scores for one label an example."""
    return confusion_report(confusion_matrix(truth, predicted, len(labels)), labels)


def auroc(truth: ArrayLike, scores: ArrayLike) -> float | None:
    """The area under the ROC curve, if both classes occur."""
    from sklearn.metrics import roc_auc_score

    return float(roc_auc_score(truth, scores)) if len(np.unique(truth)) == 2 else None


def multi_label_report(truth: np.ndarray, logits: np.ndarray, labels: Sequence[str]) -> Report:
    """Scores for `(examples, labels)` targets, of which negative ones are unknown.

    A label is predicted at probability 0.5, and accuracy needs all of an example's known labels right.
    """
    classes, known = {}, truth >= 0
    for i, label in enumerate(labels):
        wanted = truth[known[:, i], i] >= 0.5
        scores = logits[known[:, i], i]
        binary = classification_report(wanted, scores > 0, ("absent", "present"))
        classes[label] = binary["classes"]["present"] | {"confusion": binary["confusion"]}
        classes[label]["auroc"] = auroc(wanted, scores)
    right = (((logits > 0) == (truth >= 0.5)) | ~known).all(axis=1)[known.any(axis=1)]
    return {
        "accuracy": _ratio(right.sum(), len(right)),
        "macro_f1": mean_of([scores["f1"] for scores in classes.values()]),
        "macro_auroc": mean_of([scores["auroc"] for scores in classes.values()]),
        "classes": classes,
    }


def logits_report(logits: Sequence[np.ndarray], targets: Sequence[Any], labels: Sequence[str]) -> Report:
    """Scores for what `predict` gave, with one label or several, for recordings or tokens; -100 is ignored."""
    if np.asarray(targets[0]).dtype.kind == "f":
        return multi_label_report(np.vstack(targets), np.vstack(logits), labels)
    truth = np.concatenate([np.ravel(target) for target in targets])
    predicted = np.concatenate([np.ravel(row.argmax(-1)) for row in logits])
    return classification_report(truth[truth >= 0], predicted[truth >= 0], labels)


def event_counts(reference: np.ndarray, found: np.ndarray, tolerance: float) -> np.ndarray:
    """Hits, false alarms and misses of detected positions."""
    hits = int((match_events(reference, found, tolerance) >= 0).sum())
    return np.array([hits, len(found) - hits, len(reference) - hits])


def beat_confusion(
    reference: np.ndarray, truth: np.ndarray, found: np.ndarray, predicted: np.ndarray, rate: float, classes: int
) -> np.ndarray:
    """A confusion matrix whose last column counts missed beats and whose last row counts extra ones."""
    partner = match_events(reference, found, BEAT_TOLERANCE * rate)
    missed = np.delete(truth, partner[partner >= 0])
    rows = np.concatenate([np.append(truth, classes)[partner], missed])
    return confusion_matrix(rows, np.concatenate([predicted, np.full(len(missed), classes)]), classes + 1)


# For each boundary: the wave, its column in a set of waves, and the tolerance in seconds.
BOUNDARIES = {
    "P on": (P, START, 0.05),
    "P off": (P, END, 0.05),
    "QRS on": (QRS, START, 0.04),
    "QRS off": (QRS, END, 0.04),
    "T on": (T, START, 0.05),
    "T off": (T, END, 0.1),
}


def boundary_counts(reference: np.ndarray, found: np.ndarray, spans: np.ndarray, rate: float) -> np.ndarray:
    """Hits, false alarms and misses, `(6, 3)`, counting the found waves that overlap a labelled span."""
    found = found[((found[:, START, None] < spans[:, 1]) & (found[:, END, None] >= spans[:, 0])).any(axis=1)]
    counts = []
    for kind, column, tolerance in BOUNDARIES.values():
        marks = np.sort(reference[reference[:, KIND] == kind, column])
        counts.append(event_counts(marks[marks >= 0], found[found[:, KIND] == kind, column], tolerance * rate))
    return np.stack(counts)


def boundary_report(counts: np.ndarray) -> Report:
    """Each boundary's F1 and their mean, from summed `boundary_counts`."""
    scores = {name: count_scores(*row)["f1"] for name, row in zip(BOUNDARIES, counts, strict=True)}
    return {"f1": mean_of(list(scores.values())), "boundaries": scores}


def boundary_errors(reference: np.ndarray, found: np.ndarray, rate: float) -> dict[str, np.ndarray]:
    """For each marked boundary, the signed error in ms of the nearest found one; NaN if none lies within 150 ms."""
    errors = {}
    for name, (kind, column, _) in BOUNDARIES.items():
        marks = reference[(reference[:, KIND] == kind) & (reference[:, column] >= 0), column]
        mine = found[found[:, KIND] == kind, column]
        partner = match_events(mine, marks, BEAT_TOLERANCE * rate)
        errors[name] = (np.append(mine, np.nan)[partner] - marks) * 1000 / rate
    return errors


def waveform_report(truth: np.ndarray, predicted: np.ndarray) -> Report:
    """The mean and median correlation and the mean RMS error of `(pieces, steps)`. A flat guess correlates at 0."""
    a, b = (x - x.mean(axis=1, keepdims=True) for x in (truth, predicted))
    correlations = (a * b).sum(axis=1) / (np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1)) + 1e-12)
    return {
        "correlation": float(correlations.mean()),
        "median_correlation": float(np.median(correlations)),
        "rmse": float(np.sqrt(((truth - predicted) ** 2).mean(axis=1)).mean()),
        "support": len(truth),
    }


def auroc_interval(truth: np.ndarray, scores: np.ndarray, patients: np.ndarray, draws: int = 500) -> list[float]:
    """The 95% interval of the AUROC, from a bootstrap that draws whole patients."""
    rng = np.random.default_rng(0)
    groups = [np.flatnonzero(patients == name) for name in np.unique(patients)]
    samples = (np.concatenate([groups[i] for i in rng.integers(len(groups), size=len(groups))]) for _ in range(draws))
    areas = [area for rows in samples if (area := auroc(truth[rows], scores[rows])) is not None]
    return np.quantile(areas, [0.025, 0.975]).tolist()


Scorer = Callable[[np.ndarray], Report]  # from a weight for each row to some scores


def bootstrap(score: Scorer, patients: np.ndarray, draws: int = 500) -> Report:
    """The 95% interval of each score, from draws of whole patients. None where there is one patient, or no score."""
    names, owner = np.unique(patients, return_inverse=True)
    counts = np.random.default_rng(0).multinomial(len(names), np.full(len(names), 1 / len(names)), draws)
    samples = [score(drawn[owner].astype(float)) for drawn in counts]
    known = {name: [sample[name] for sample in samples if sample[name] is not None] for name in samples[0]}
    return {k: np.quantile(v, [0.025, 0.975]).tolist() if v and len(names) > 1 else None for k, v in known.items()}


def _patient_mean(values: np.ndarray, patients: np.ndarray) -> float:
    owner = np.unique(patients, return_inverse=True)[1]
    return float(np.mean(np.bincount(owner, values) / np.bincount(owner)))


def ranking_scorer(present: np.ndarray, scores: np.ndarray) -> Scorer:
    """AUROC and average precision under any weights. It sorts once, which makes a bootstrap quick."""
    order = np.argsort(-scores, kind="stable")
    firsts = np.flatnonzero(np.diff(scores[order], prepend=np.inf))
    present = present[order]

    def score(weights: np.ndarray) -> Report:
        hits, others = (np.add.reduceat(weights[order] * kind, firsts) for kind in (present, ~present))
        if not (hits.any() and others.any()):
            return {"auroc": None, "average_precision": None}
        found = hits.cumsum()
        precisions = found / np.maximum(found + others.cumsum(), 1e-12)
        return {
            "auroc": float((found - hits / 2) @ others / (found[-1] * others.sum())),
            "average_precision": float(precisions @ hits / found[-1]),
        }

    return score


def probability_report(
    truth: np.ndarray, probabilities: np.ndarray, labels: Sequence[str], patients: np.ndarray, intervals: bool = True
) -> Report:
    """Scores with AUROC and average precision, for class indices `(rows,)` or several labels `(rows, labels)`."""
    if truth.ndim == 1:
        report = classification_report(truth, probabilities.argmax(axis=1), labels)
        present, said = (np.eye(len(labels), dtype=bool)[k] for k in (truth, probabilities.argmax(axis=1)))
    else:
        report = multi_label_report(truth, probabilities - 0.5, labels)
        present, said = truth >= 0.5, probabilities > 0.5
    rankers = [ranking_scorer(*columns) for columns in zip(present.T, probabilities.T, strict=True)]
    right = (present == said).all(axis=1)
    hits = 2.0 * (present & said)
    involved = present.astype(float) + said

    def score(weights: np.ndarray) -> Report:
        ranks = [ranker(weights) for ranker in rankers]
        return {
            "accuracy": float(weights @ right / weights.sum()),
            "macro_f1": mean_of(list(map(_ratio, weights @ hits, weights @ involved))),
            **{f"macro_{name}": mean_of([rank[name] for rank in ranks]) for name in ranks[0]},
        }

    for label, ranker in zip(labels, rankers, strict=True):
        report["classes"][label] |= ranker(np.ones(len(truth)))
        if intervals:
            report["classes"][label]["intervals"] = bootstrap(ranker, patients)
    report |= score(np.ones(len(truth))) | {"patient_mean_accuracy": _patient_mean(right, patients)}
    return report | ({"intervals": bootstrap(score, patients)} if intervals else {})


def regression_report(
    truth: np.ndarray, predicted: np.ndarray, labels: Sequence[str], patients: np.ndarray, intervals: bool = True
) -> Report:
    """Errors in the labels' own unit, R² and correlation, of `(rows, labels)`: each label's, and their means."""

    def one(column: int, weights: np.ndarray) -> Report:
        share = weights / weights.sum()
        a = truth[:, column]
        b = predicted[:, column]
        square = share @ (a - b) ** 2
        a_centred = a - share @ a
        b_centred = b - share @ b
        spread = share @ a_centred**2 if np.ptp(a[weights > 0]) else 0.0
        return {
            "mae": float(share @ np.abs(a - b)),
            "rmse": float(np.sqrt(square)),
            "r2": _ratio(spread - square, spread),
            "correlation": _ratio(share @ (a_centred * b_centred), np.sqrt(spread * (share @ b_centred**2))),
        }

    def score(weights: np.ndarray) -> Report:
        each = [one(column, weights) for column in range(len(labels))]
        return {name: mean_of([scores[name] for scores in each]) for name in each[0]}

    ones = np.ones(len(truth))
    report = score(ones) | {"support": len(truth)}
    report["patient_mean_mae"] = _patient_mean(np.abs(truth - predicted).mean(axis=1), patients)
    if len(labels) > 1:
        report["classes"] = {label: one(i, ones) for i, label in enumerate(labels)}
    return report | ({"intervals": bootstrap(score, patients)} if intervals else {})


def segment_report(matrices: np.ndarray, labels: Sequence[str], patients: np.ndarray, intervals: bool = True) -> Report:
    """From each lead's confusion matrix. The first class is the time between waves, and stays out of the macro F1."""

    def score(weights: np.ndarray) -> Report:
        found = confusion_report(np.tensordot(weights, matrices, 1), labels)
        return {"accuracy": found["accuracy"], "macro_f1": mean_of([found["classes"][k]["f1"] for k in labels[1:]])}

    report = confusion_report(matrices.sum(axis=0), labels) | score(np.ones(len(matrices)))
    each = [score((patients == name).astype(float)) for name in np.unique(patients)]
    report["patient_mean_f1"] = mean_of([scores["macro_f1"] for scores in each])
    return report | ({"intervals": bootstrap(score, patients)} if intervals else {})
