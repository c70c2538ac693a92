"""Every score that the package reports. A score with nothing to measure is None, never 0."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import stats
from sklearn import metrics as sklearn_metrics

from ..models.survival import EVENT, TIME
from ..signal.segments import END, KIND, QRS, START, P, T
from ..signal.spans import match_events

Report = dict[str, Any]
BEAT_TOLERANCE = 0.15  # seconds, as in AAMI EC57
_CALIBRATION_BINS = 10
_FEWEST_IN_A_BIN = 20
TOP = 10  # reports, among which a recording's own counts as found
THIRDS = ("low", "middle", "high")  # of risk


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
    if not np.size(truth):
        return np.zeros((classes, classes), np.int64)
    return sklearn_metrics.confusion_matrix(np.asarray(truth, int), np.asarray(predicted, int), labels=range(classes))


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


def cohen_kappa(matrix: np.ndarray) -> float | None:
    """Agreement beyond chance, from a confusion matrix.

    >>> cohen_kappa(np.array([[20, 5], [10, 15]]))
    0.4
    """
    total = matrix.sum()
    chance = matrix.sum(axis=0) @ matrix.sum(axis=1)
    return _ratio(total * np.trace(matrix) - chance, total**2 - chance)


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
    return float(sklearn_metrics.roc_auc_score(truth, scores)) if len(np.unique(truth)) == 2 else None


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


Scorer = Callable[[np.ndarray], Report]  # from a weight for each row to some scores


def _flatten(report: Report) -> list[float | None]:
    return [leaf for value in report.values() for leaf in (_flatten(value) if isinstance(value, dict) else [value])]


def _shaped_like(report: Report, leaves: Iterator[Any]) -> Report:
    return {
        name: _shaped_like(value, leaves) if isinstance(value, dict) else next(leaves) for name, value in report.items()
    }


def bootstrap(score: Scorer, patients: np.ndarray, draws: int = 500) -> Report:
    """The 95% interval of each score, from draws of whole patients. None where there is one patient, or no score.

    A draw in which a score has nothing to measure, as when it lacks a class, is left out of that score's interval.
    """
    names, owner = np.unique(patients, return_inverse=True)
    whole = score(np.ones(len(owner)))
    if len(names) < 2:
        return _shaped_like(whole, iter([None] * len(_flatten(whole))))

    def statistic(drawn: np.ndarray) -> np.ndarray:
        times_drawn = np.bincount(drawn, minlength=len(names)).astype(float)
        return np.array(_flatten(score(times_drawn[owner])), float)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stats.DegenerateDataWarning)  # about those draws
        options = {"n_resamples": draws, "method": "percentile", "vectorized": False, "rng": 0}
        samples = stats.bootstrap((np.arange(len(names)),), statistic, **options).bootstrap_distribution
    known = [row[~np.isnan(row)] for row in samples]
    return _shaped_like(whole, (np.quantile(row, [0.025, 0.975]).tolist() if len(row) else None for row in known))


def auroc_interval(truth: np.ndarray, scores: np.ndarray, patients: np.ndarray) -> list[float]:
    """The 95% interval of the AUROC, from draws of whole patients."""
    return bootstrap(ranking_scorer(truth > 0, scores), patients)["auroc"]


def pooled_intervals(score: Callable[[np.ndarray], Report], counts: ArrayLike, patients: ArrayLike) -> Report:
    """`bootstrap` for scores of summed counts. `counts` is `(recordings, ...)`, such as confusion matrices.

    >>> hits_alarms_misses = [[90, 1, 10], [50, 20, 50], [70, 5, 30], [80, 0, 20]]
    >>> np.round(pooled_intervals(lambda sums: count_scores(*sums), hits_alarms_misses, list("abcd"))["f1"], 1)
    array([0.7, 0.9])
    """
    each = np.asarray(counts)
    return bootstrap(lambda weights: score(np.tensordot(weights, each, 1)), np.asarray(patients))


def difference_interval(score: Scorer, other: Scorer, name: str, patients: np.ndarray) -> list[float] | None:
    """The 95% interval of one model's score less another's, from the same draws of patients for both."""

    def difference(weights: np.ndarray) -> Report:
        ours, theirs = score(weights)[name], other(weights)[name]
        return {name: None if ours is None or theirs is None else ours - theirs}

    return bootstrap(difference, patients)[name]


def _patient_mean(values: np.ndarray, patients: np.ndarray) -> float:
    owner = np.unique(patients, return_inverse=True)[1]
    return float(np.mean(np.bincount(owner, values) / np.bincount(owner)))


def ranking_scorer(present: np.ndarray, scores: np.ndarray) -> Scorer:
    """AUROC and average precision under any weights.

    They are scikit-learn's, but sorted once: calling it for each draw of a bootstrap adds over a third to `finetune`.
    """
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


def calibration_curve(present: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """`(bins, 3)`: the mean score, the share that has the class, and the rows, in bins of about equal counts."""
    count = int(np.clip(len(present) // _FEWEST_IN_A_BIN, 1, _CALIBRATION_BINS))
    edges = np.quantile(probabilities, np.arange(1, count) / count)
    bins = np.unique(np.searchsorted(edges, probabilities), return_inverse=True)[1]
    rows = np.bincount(bins)
    return np.stack([np.bincount(bins, probabilities) / rows, np.bincount(bins, present) / rows, rows], axis=1)


def calibration_report(present: np.ndarray, probabilities: np.ndarray) -> Report:
    """The expected calibration error: how far scores lie from the share that has the class, over the curve's bins.

    >>> calibration_report(np.arange(8) < 2, np.full(8, 0.75))
    {'prevalence': 0.25, 'mean_score': 0.75, 'calibration_error': 0.5}
    """
    scores, shares, rows = calibration_curve(present, probabilities).T
    return {
        "prevalence": float(present.mean()),
        "mean_score": float(probabilities.mean()),
        "calibration_error": float(np.abs(scores - shares) @ rows / rows.sum()),
    }


def presence(truth: np.ndarray, classes: int) -> np.ndarray:
    """`(rows, classes)`, True where a row has a class, from class indices or from several labels."""
    return np.eye(classes, dtype=bool)[truth] if truth.ndim == 1 else truth >= 0.5


def probability_scorer(
    truth: np.ndarray, probabilities: np.ndarray, predicted: np.ndarray, averaged: np.ndarray | None = None
) -> Scorer:
    """Accuracy and the macro scores under any weights, counted here for the same reason as in `ranking_scorer`.

    `predicted` is `(rows, classes)`, True for a predicted class. With one class a row there is Cohen's kappa too.
    Under `"classes"` are each class's AUROC and average precision. `averaged`, `(classes,)`, marks those that count
    in the macro scores; by default all do.
    """
    count = probabilities.shape[1]
    chosen = np.arange(count) if averaged is None else np.flatnonzero(averaged)
    present = presence(truth, count)
    rankers = [ranking_scorer(*columns) for columns in zip(present.T, probabilities.T, strict=True)]
    right = (present == predicted).all(axis=1)
    hits = 2.0 * (present & predicted)
    involved = present.astype(float) + predicted
    cells = truth * count + predicted.argmax(axis=1) if truth.ndim == 1 else None

    def score(weights: np.ndarray) -> Report:
        ranks = [ranker(weights) for ranker in rankers]
        scores: Report = {
            "accuracy": float(weights @ right / weights.sum()),
            "macro_f1": mean_of(list(map(_ratio, (weights @ hits)[chosen], (weights @ involved)[chosen]))),
            **{f"macro_{name}": mean_of([ranks[i][name] for i in chosen]) for name in ranks[0]},
        }
        if cells is not None:
            scores["kappa"] = cohen_kappa(np.bincount(cells, weights, count**2).reshape(count, count))
        return scores | {"classes": dict(enumerate(ranks))}

    return score


def probability_report(
    truth: np.ndarray,
    probabilities: np.ndarray,
    labels: Sequence[str],
    patients: np.ndarray,
    intervals: bool = True,
    predicted: np.ndarray | None = None,
    averaged: np.ndarray | None = None,
) -> Report:
    """Scores with AUROC, average precision and calibration, for class indices `(rows,)` or `(rows, labels)`.

    `predicted` is `(rows, labels)`. By default it marks the likeliest class, or every label above one half.
    `averaged` is as for `probability_scorer`.
    """
    if predicted is None:
        predicted = presence(probabilities.argmax(axis=1), len(labels)) if truth.ndim == 1 else probabilities > 0.5
    if truth.ndim == 1:
        report = classification_report(truth, predicted.argmax(axis=1), labels)
    else:
        report = multi_label_report(truth, predicted - 0.5, labels)
    present = presence(truth, len(labels))
    score = probability_scorer(truth, probabilities, predicted, averaged)
    scores = score(np.ones(len(truth)))
    ranks = scores.pop("classes")
    ends = bootstrap(score, patients) if intervals else {}
    for i, label in enumerate(labels):
        report["classes"][label] |= ranks[i] | calibration_report(present[:, i], probabilities[:, i])
    for i, own in ends.pop("classes", {}).items():
        report["classes"][labels[i]]["intervals"] = own
    report |= scores | {"patient_mean_accuracy": _patient_mean((present == predicted).all(axis=1), patients)}
    errors = np.array([own["calibration_error"] for own in report["classes"].values()])
    report["calibration_error"] = float(np.mean(errors if averaged is None else errors[averaged]))
    return report | ({"intervals": ends} if intervals else {})


def regression_scorer(truth: np.ndarray, predicted: np.ndarray) -> Scorer:
    """Errors in the labels' own unit, R² and correlation under any weights: their means over `(rows, labels)`."""

    def one(a: np.ndarray, b: np.ndarray, weights: np.ndarray) -> Report:
        varies = np.ptp(a[weights > 0]) > 0
        both_vary = varies and np.ptp(b[weights > 0]) > 0
        spread = np.cov(a, b, aweights=weights, ddof=0)
        return {
            "mae": float(sklearn_metrics.mean_absolute_error(a, b, sample_weight=weights)),
            "rmse": float(sklearn_metrics.root_mean_squared_error(a, b, sample_weight=weights)),
            "r2": float(sklearn_metrics.r2_score(a, b, sample_weight=weights)) if varies else None,
            "correlation": float(spread[0, 1] / np.sqrt(spread[0, 0] * spread[1, 1])) if both_vary else None,
        }

    def score(weights: np.ndarray) -> Report:
        each = [one(a, b, weights) for a, b in zip(truth.T, predicted.T, strict=True)]
        return {name: mean_of([scores[name] for scores in each]) for name in each[0]}

    return score


def regression_report(
    truth: np.ndarray, predicted: np.ndarray, labels: Sequence[str], patients: np.ndarray, intervals: bool = True
) -> Report:
    """`regression_scorer`'s scores of `(rows, labels)`: each label's, and their means."""
    score, ones = regression_scorer(truth, predicted), np.ones(len(truth))
    report = score(ones) | {"support": len(truth)}
    report["patient_mean_mae"] = _patient_mean(np.abs(truth - predicted).mean(axis=1), patients)
    if len(labels) > 1:
        each = (regression_scorer(truth[:, [i]], predicted[:, [i]])(ones) for i in range(len(labels)))
        report["classes"] = dict(zip(labels, each, strict=True))
    return report | ({"intervals": bootstrap(score, patients)} if intervals else {})


def c_index(truth: np.ndarray, risks: np.ndarray) -> float | None:
    """Harrell's C: of the pairs whose order is known, the share in which the higher risk had the event first.

    `truth` is `(rows, 2)`, the event and its time.

    >>> round(c_index(np.array([[1, 1.0], [1, 2.0], [0, 3.0], [0, 0.5]]), np.array([2.0, 0.0, 1.0, 9.0])), 3)
    0.667
    """
    from torchsurv.metrics.cindex import ConcordanceIndex  # here, since it takes a second to import

    turns = _turns(truth)
    if not (turns[truth[:, EVENT] == 1] < turns.max()).any():
        return None
    ranks = torch.from_numpy(stats.rankdata(risks))  # since it takes nearly equal risks for tied
    events, times = torch.from_numpy(truth).T
    return float(ConcordanceIndex()(ranks, events.bool(), times, instate=False))


def _turns(truth: np.ndarray) -> np.ndarray:
    """`(rows,)`, higher for those known to outlast others. At one time, an event comes before a follow-up's end."""
    return 2 * np.unique(truth[:, TIME], return_inverse=True)[1] + (truth[:, EVENT] == 0)


def concordance_scorer(truth: np.ndarray, risks: np.ndarray) -> Scorer:
    """`c_index` under any weights, counted here for the same reason as in `ranking_scorer`."""
    events, turns = np.flatnonzero(truth[:, EVENT]), _turns(truth)
    ranks, stride = np.unique(risks, return_inverse=True)[1], turns.max() + 1

    def pairs(blocks: np.ndarray, wanted: np.ndarray) -> Callable[[np.ndarray], float]:
        """Weighs the pairs of an event and a row that outlasts it in the block that is `wanted` for that event."""
        order = np.lexsort((turns, blocks))
        ends = wanted * stride + turns[events], (wanted + 1) * stride - 1
        first, last = np.searchsorted((blocks * stride + turns)[order], ends, side="right")

        def weigh(weights: np.ndarray) -> float:
            totals = np.append(0, weights[order].cumsum())
            return float(weights[events] @ (totals[last] - totals[first]))

        return weigh

    known, tied = pairs(0 * ranks, 0 * events), pairs(ranks, ranks[events])
    # The ranks below one are a few blocks, one for each bit that is set in it. Block -1 is empty.
    levels = (ranks >> bit for bit in range(int(ranks.max()).bit_length()))
    lower = [pairs(blocks, np.where(blocks[events] % 2, blocks[events] - 1, -1)) for blocks in levels]
    return lambda weights: {"c_index": _ratio(sum(part(weights) for part in lower) + tied(weights) / 2, known(weights))}


def kaplan_meier(truth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Times from 0; and `(times, 3)`, the share that has had the event by each, and its 95% interval or NaN."""
    curve = stats.ecdf(stats.CensoredData.right_censored(truth[:, TIME], truth[:, EVENT] == 0)).cdf
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # there is none at a share of 0 or 1
        ends = curve.confidence_interval(method="log-log")
    shares = np.column_stack([curve.probabilities, ends.low.probabilities, ends.high.probabilities])
    return np.append(0, curve.quantiles), np.vstack([[0, np.nan, np.nan], shares])


def risk_thirds(risks: np.ndarray) -> dict[str, np.ndarray]:
    """Which rows lie in each third. Equal risks stay together, so a third may be missing."""
    third = np.searchsorted(np.quantile(risks, [1 / 3, 2 / 3]), risks)
    return {name: third == i for i, name in enumerate(THIRDS) if (third == i).any()}


def horizon_report(truth: np.ndarray, chances: np.ndarray, horizon: float) -> Report:
    """The mean chance of the event by the horizon, and the share that had it, unless the follow-up ends sooner."""
    report: Report = {"support": len(truth), "events": int(truth[:, EVENT].sum()), "expected": float(chances.mean())}
    times, shares = kaplan_meier(truth)
    observed, *ends = shares[times <= np.array(horizon, truth.dtype)][-1].tolist()
    if times[-1] < np.array(horizon, truth.dtype) and observed < 1:
        return report | {"observed": None, "intervals": {"observed": None}}
    return report | {"observed": observed, "intervals": {"observed": None if np.isnan(ends).any() else ends}}


def survival_report(
    truth: np.ndarray, predicted: np.ndarray, horizon: float | None, patients: np.ndarray, intervals: bool = True
) -> Report:
    """`predicted` is `(rows, 1)` log hazards; or `(rows, 2)`, with the chances by the horizon to judge too."""
    risks = predicted[:, 0]
    report: Report = {"c_index": c_index(truth, risks), "support": len(truth), "events": int(truth[:, EVENT].sum())}
    if horizon and predicted.shape[1] > 1:
        chances = predicted[:, 1]
        thirds = {name: horizon_report(truth[own], chances[own], horizon) for name, own in risk_thirds(risks).items()}
        errors = [abs(own["expected"] - own["observed"]) for own in thirds.values() if own["observed"] is not None]
        whole = horizon_report(truth, chances, horizon)
        report |= {"expected": whole["expected"], "observed": whole["observed"]}
        report |= {"horizon": horizon, "calibration_error": mean_of(errors), "thirds": thirds}
    return report | ({"intervals": bootstrap(concordance_scorer(truth, risks), patients)} if intervals else {})


def retrieval_scorer(ranks: np.ndarray) -> Scorer:
    """How often a recording's own report is first, and among the first ten. `ranks` count from 0."""
    each = {"recall_at_1": ranks < 1, f"recall_at_{TOP}": ranks < TOP, "mean_reciprocal_rank": 1 / (1 + ranks)}
    return lambda weights: {name: float(weights @ values / weights.sum()) for name, values in each.items()}


def retrieval_report(ranks: np.ndarray, patients: np.ndarray, reports: int, intervals: bool = True) -> Report:
    """`retrieval_scorer`'s scores, of ranks among so many distinct reports."""
    score = retrieval_scorer(ranks)
    report = score(np.ones(len(ranks))) | {"support": len(ranks), "distinct_reports": reports}
    return report | ({"intervals": bootstrap(score, patients)} if intervals else {})


def segment_scorer(matrices: np.ndarray, labels: Sequence[str]) -> Scorer:
    """From each lead's confusion matrix. The first class is the time between waves, and stays out of the macro F1."""

    def score(weights: np.ndarray) -> Report:
        found = confusion_report(np.tensordot(weights, matrices, 1), labels)
        return {"accuracy": found["accuracy"], "macro_f1": mean_of([found["classes"][k]["f1"] for k in labels[1:]])}

    return score


def segment_report(matrices: np.ndarray, labels: Sequence[str], patients: np.ndarray, intervals: bool = True) -> Report:
    """`segment_scorer`'s scores, with each class's."""
    score = segment_scorer(matrices, labels)
    report = confusion_report(matrices.sum(axis=0), labels) | score(np.ones(len(matrices)))
    each = [score((patients == name).astype(float)) for name in np.unique(patients)]
    report["patient_mean_f1"] = mean_of([scores["macro_f1"] for scores in each])
    return report | ({"intervals": bootstrap(score, patients)} if intervals else {})
