"""A fitted model's scores on some cases, with their intervals and a plain baseline's beside them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..models.losses import SINGLE_LABEL
from ..pipelines.thresholds import EVEN, decide
from ..signal.segments import SEGMENTS
from ..training import metrics
from ..training.metrics import Report
from .cases import Case
from .loading import Labelled
from .tasks import TASKS
from .verdict import compare_with_baseline


class Answer(NamedTuple):
    """What a model gave for a case: its rows' probabilities or values, or for waves its confusion matrix."""

    values: np.ndarray
    thresholds: np.ndarray | None = None

    def _cuts(self) -> np.ndarray:
        return np.full(self.values.shape[1], EVEN) if self.thresholds is None else self.thresholds

    def said(self, problem_type: str) -> np.ndarray:
        """`(rows, classes)`, True for what is predicted."""
        return decide(self.values, self._cuts(), problem_type)

    def reached(self) -> np.ndarray:
        """`(rows, classes)`, True where a class reaches its threshold, whatever the others do."""
        return self.values >= self._cuts()


class Outcome(NamedTuple):
    """A case with the model's answer. A tested one has the baseline's too, and for regression the training `mean`."""

    case: Case
    model: Answer
    baseline: Answer | None = None
    mean: np.ndarray | None = None
    fold: str | None = None


class _Rows(NamedTuple):
    """Many cases' rows together. For waves a row is a case, and there is no `truth`."""

    truth: np.ndarray
    values: np.ndarray
    said: np.ndarray
    patients: np.ndarray


def _rows(cases: Sequence[Case], answers: Sequence[Answer], labelled: Labelled, task: str) -> _Rows:
    patients, nothing = np.array([case.item.patient for case in cases]), np.empty(0)
    if task == "waves":
        return _Rows(nothing, np.stack([answer.values for answer in answers]), nothing, patients)
    said = [nothing] if task == "regression" else [answer.said(labelled.problem_type) for answer in answers]
    return _Rows(
        np.concatenate([case.truth for case in cases]),
        np.concatenate([answer.values for answer in answers]),
        np.concatenate(said),
        patients.repeat([len(case.truth) for case in cases]),
    )


def _scores(rows: _Rows, labelled: Labelled, task: str, intervals: bool = False) -> Report:
    if task == "waves":
        return metrics.segment_report(rows.values, SEGMENTS, rows.patients, intervals)
    if task == "regression":
        return metrics.regression_report(rows.truth, rows.values, labelled.classes, rows.patients, intervals)
    return metrics.probability_report(rows.truth, rows.values, labelled.classes, rows.patients, intervals, rows.said)


def _scorer(rows: _Rows, task: str) -> metrics.Scorer:
    if task == "waves":
        return metrics.segment_scorer(rows.values, SEGMENTS)
    if task == "regression":
        return metrics.regression_scorer(rows.truth, rows.values)
    return metrics.probability_scorer(rows.truth, rows.values, rows.said)


def _add_thresholds(scores: Report, outcomes: Sequence[Outcome], truth: np.ndarray, labelled: Labelled) -> None:
    """Each class's threshold, unless each fold had its own. Of three classes or more, also each against the rest."""
    thresholds = outcomes[0].model.thresholds
    if thresholds is None:
        return
    present = metrics.presence(truth, len(thresholds))
    reached = np.concatenate([outcome.model.reached() for outcome in outcomes])
    for i, own in enumerate(scores["classes"].values()):
        if outcomes[0].fold is None:
            own["threshold"] = float(thresholds[i])
        if labelled.problem_type == SINGLE_LABEL and len(thresholds) > 2:
            alone = metrics.classification_report(present[:, i], reached[:, i], ("no", "yes"))["classes"]["yes"]
            own["at_threshold"] = {name: alone[name] for name in ("sensitivity", "specificity", "precision")}


def class_shares(outcomes: Sequence[Outcome], labelled: Labelled) -> tuple[np.ndarray, np.ndarray]:
    """Each class's true and predicted share of each case's rows, both `(cases, classes)`."""
    true = [metrics.presence(outcome.case.truth, len(labelled.classes)).mean(axis=0) for outcome in outcomes]
    return np.array(true), np.array([outcome.model.said(labelled.problem_type).mean(axis=0) for outcome in outcomes])


def _by_recording(outcomes: Sequence[Outcome], labelled: Labelled, intervals: bool) -> Report:
    """How well each class's share of a night is told."""
    patients = np.array([outcome.case.item.patient for outcome in outcomes])
    return metrics.regression_report(*class_shares(outcomes, labelled), labelled.classes, patients, intervals)


def report(outcomes: Sequence[Outcome], labelled: Labelled, task: str) -> Report:
    """Outcomes that have a baseline are a test's, and get intervals too."""

    def rows_of(some: Sequence[Outcome]) -> _Rows:
        return _rows([outcome.case for outcome in some], [outcome.model for outcome in some], labelled, task)

    cases, rows = [outcome.case for outcome in outcomes], rows_of(outcomes)
    plain = [outcome._replace(model=outcome.baseline) for outcome in outcomes if outcome.baseline is not None]
    scores = _scores(rows, labelled, task, intervals=bool(plain))
    scores["patients"] = len(set(rows.patients))
    _add_thresholds(scores, outcomes, rows.truth, labelled)
    if lost := {"beats": "undetected_beats", "windows": "unreadable_windows"}.get(task):
        scores[lost] = sum(case.undetected for case in cases)
    if task == "windows":
        scores["nights"] = _by_recording(outcomes, labelled, bool(plain))
    if not plain:
        return scores

    main, theirs = TASKS[task].main_score, rows_of(plain)
    baseline = _scores(theirs, labelled, task)
    scores["baseline"] = {"name": TASKS[task].baseline} | {key: baseline[key] for key in scores["intervals"]}
    rival = theirs
    if task == "windows":
        scores["baseline"]["nights"] = _by_recording(plain, labelled, intervals=False)
    if task == "regression":
        guesses = theirs._replace(values=np.array([outcome.mean for outcome in outcomes]))
        scores["mean_guess_mae"] = _scores(guesses, labelled, task)["mae"]
        rival = guesses if scores["mean_guess_mae"] < baseline["mae"] else theirs
    difference = metrics.difference_interval(_scorer(rows, task), _scorer(rival, task), main, rows.patients)
    present = None if task in ("regression", "waves") else metrics.presence(rows.truth, len(labelled.classes))
    scores |= compare_with_baseline(scores, main, difference, present, rows.patients)
    if folds := dict.fromkeys(outcome.fold for outcome in outcomes if outcome.fold):
        each = {fold: _scores(rows_of([o for o in outcomes if o.fold == fold]), labelled, task) for fold in folds}
        scores["folds"] = {fold: {key: mine[key] for key in scores["intervals"]} for fold, mine in each.items()}
    return scores
