"""A model's scores on labelled records: with intervals, beside a baseline's, and claiming only what they show."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from transformers import PreTrainedModel

from ..errors import EcgWarning
from ..hub.markdown import literal
from ..models.losses import SINGLE_LABEL
from ..models.survival import saved_hazard
from ..pipelines.classification import saved_thresholds
from ..tokenization.base import EcgTokenizer
from ..tokenization.wave import EcgWaveTokenizer
from ..training import metrics
from ..training.metrics import Report
from .calibrate import Calibration, Prediction
from .encoding import (
    Encoder,
    Encoding,
    encode_beats,
    encode_episodes,
    encode_records,
    encode_whole,
    model_logits,
    truth_of,
)
from .records import TASKS, LabelledData, Record
from .survival import patients_with_event
from .tables import listed
from .waves import encode_waves, wave_confusion
from .windows import encode_windows, window_logits

FEWEST_TESTED = 5  # patients with a class, and without it, below which a bootstrap's interval is too narrow
_CHANCE = 0.5  # the AUROC, or the C, of guessing
_Z_95 = 1.96


class Result(NamedTuple):
    """A recording with the model's prediction. A test's has the baseline's, and perhaps a guess `without_ecg`."""

    encoding: Encoding
    model: Prediction
    baseline: Prediction | None = None
    without_ecg: Prediction | None = None
    fold: str | None = None


def encode(data: LabelledData, model: PreTrainedModel, tokenizer: EcgTokenizer) -> dict[Record, Encoding]:
    """Every record, as this model reads it."""
    if data.task == "waves":  # their pieces are tokenized anew in each step of training
        with warnings.catch_warnings(action="ignore", category=EcgWarning):
            return {record: encode_waves(record, record.read(), tokenizer.steps.rate) for record in data.records}
    encoders: dict[str, Encoder] = {
        "beats": partial(encode_beats, config=model.config),
        "episodes": partial(encode_episodes, config=model.config),
        "windows": partial(encode_windows, model=model),
    }
    whole = partial(encode_whole, config=model.config, steps=not isinstance(tokenizer, EcgWaveTokenizer))
    return encode_records(data, tokenizer, encoders.get(data.task, whole))


def predict(
    model: PreTrainedModel, tokenizer: EcgTokenizer, encodings: Sequence[Encoding], task: str
) -> list[Prediction]:
    """From a finished model alone, with its own calibration and thresholds."""
    if task == "waves":
        return [Prediction(wave_confusion(model, tokenizer, encoding)) for encoding in encodings]
    logits = (window_logits if task == "windows" else model_logits)(model, encodings)
    thresholds = saved_thresholds(model.config) if getattr(model.config, "thresholds", None) else None
    return Calibration(model.config.problem_type, None, thresholds, saved_hazard(model.config)).predictions(logits)


class _Rows:
    """Many recordings' rows together. For waves a row is a recording, and there is no `truth`."""

    def __init__(self, results: Sequence[Result], data: LabelledData) -> None:
        self.data, self.are_classes = data, TASKS[data.task].has_classes
        self.groups = np.array([result.encoding.record.group for result in results])
        if data.task == "waves":
            self.values = np.stack([result.model.values for result in results])
            return
        self.groups = self.groups.repeat([len(result.encoding.truth) for result in results])
        self.truth = truth_of(result.encoding for result in results)
        self.values = np.concatenate([result.model.values for result in results])
        if self.are_classes:
            self.predicted = np.concatenate([result.model.predicted(data.problem_type) for result in results])

    def patients_by_class(self) -> np.ndarray | None:
        """`(classes, 2)`: how many have each class, and how many lack it."""
        if not self.are_classes:
            return None
        present = metrics.presence(self.truth, len(self.data.classes))
        return np.array([[len(set(self.groups[has])), len(set(self.groups[~has]))] for has in present.T])

    def scores(self, averaged: np.ndarray | None, intervals: bool = False) -> Report:
        """`averaged`, `(classes,)`, is True for the classes in the means."""
        classes = self.data.classes
        if self.data.task == "waves":
            return metrics.segment_report(self.values, classes, self.groups, intervals)
        if self.data.task == "regression":
            return metrics.regression_report(self.truth, self.values, classes, self.groups, intervals)
        if self.data.task == "survival":
            return metrics.survival_report(self.truth, self.values, self.data.horizon, self.groups, intervals)
        if self.data.task == "text":
            return metrics.retrieval_report(self.values[:, 0], self.groups, int(self.values[0, 1]), intervals)
        return metrics.probability_report(
            self.truth, self.values, classes, self.groups, intervals, self.predicted, averaged
        )

    def scorer(self, averaged: np.ndarray | None) -> metrics.Scorer:
        if self.data.task == "waves":
            return metrics.segment_scorer(self.values, self.data.classes)
        if self.data.task == "regression":
            return metrics.regression_scorer(self.truth, self.values)
        if self.data.task == "survival":
            return metrics.concordance_scorer(self.truth, self.values[:, 0])
        if self.data.task == "text":
            return metrics.retrieval_scorer(self.values[:, 0])
        return metrics.probability_scorer(self.truth, self.values, self.predicted, averaged)


def report(results: Sequence[Result], data: LabelledData, intervals: bool) -> Report:
    """The scores of `metrics.json`. Results that have a baseline are compared with it."""
    rows = _Rows(results, data)
    counts = rows.patients_by_class()
    averaged = None if counts is None else _common_classes(counts.min(axis=1))
    scores = rows.scores(averaged, intervals)
    scores |= {"patients" if data.patients_are_known else "groups": len(set(rows.groups))}
    if counts is not None and averaged is not None:
        scores["too_few_patients"] = np.array(data.classes)[counts.min(axis=1) < FEWEST_TESTED].tolist()
        scores["not_averaged"] = np.array(data.classes)[~averaged].tolist()
        _add_thresholds(scores, results, rows.truth, data)
        if intervals:
            _widen_rare_intervals(scores, counts, averaged)
    if data.task == "survival":
        events = patients_with_event(result.encoding.record for result in results)
        scores["too_few_patients"] = data.classes if events < FEWEST_TESTED else []
    if lost := {"beats": "undetected_beats", "windows": "unreadable_windows"}.get(data.task):
        scores[lost] = sum(result.encoding.undetected for result in results)
    if data.task == "windows":
        scores["nights"] = _by_recording(results, data, intervals)
    if results[0].baseline is not None:
        _add_baseline(scores, results, data, averaged)
    if folds := dict.fromkeys(result.fold for result in results if result.fold):
        scores["folds"] = {}
        for number, fold in enumerate(folds, 1):  # a fold's own name may be a site's or a patient's
            own = _Rows([result for result in results if result.fold == fold], data).scores(averaged)
            scores["folds"][str(number)] = {key: own[key] for key in scores["intervals"]}
    if intervals and (note := " ".join(_caveats(scores, data))):
        scores["note"] = note
    return scores


def _common_classes(counts: np.ndarray) -> np.ndarray:
    """Those that enough patients have to be in a mean. Failing any, those that two have, or one, or else all."""
    return next(common for fewest in (FEWEST_TESTED, 2, 1, 0) if (common := counts >= fewest).any())


def _plausible_aurocs(auroc: float, having: int, lacking: int) -> np.ndarray:
    """The true AUROCs, in steps of 0.001, from which so many patients could give this one, at the 95% level.

    The variance is Hanley and McNeil's, at the true value and with the mean of the two counts.
    """
    true = np.linspace(0, 1, 1001)
    others = (having + lacking) / 2 - 1
    variance = true * (1 - true) * (1 + others * ((1 - true) / (2 - true) + true / (1 + true))) / (having * lacking)
    return true[np.abs(true - auroc) <= _Z_95 * np.sqrt(variance)]


def _widen_rare_intervals(scores: Report, counts: np.ndarray, averaged: np.ndarray) -> None:
    """A bootstrap of a few patients, whom chance put in order, says "1 to 1". It cannot draw what it has not seen."""
    widened = []
    for own, (having, lacking), in_mean in zip(scores["classes"].values(), counts, averaged, strict=True):
        if own["auroc"] is not None and min(having, lacking) < FEWEST_TESTED:
            ends = [*_plausible_aurocs(own["auroc"], having, lacking).tolist(), *(own["intervals"]["auroc"] or ())]
            own["intervals"]["auroc"] = [min(ends), max(ends)]
            widened += [own["intervals"]["auroc"]] if in_mean else []
    if widened:
        scores["intervals"]["macro_auroc"] = np.mean(widened, axis=0).tolist()


def _add_thresholds(scores: Report, results: Sequence[Result], truth: np.ndarray, data: LabelledData) -> None:
    """Each class's threshold, unless each fold had its own. Of three classes or more, also each against the rest."""
    thresholds = results[0].model.thresholds
    if thresholds is None:
        return
    present = metrics.presence(truth, len(thresholds))
    reached = np.concatenate([result.model.reached() for result in results])
    for i, own in enumerate(scores["classes"].values()):
        if results[0].fold is None:
            own["threshold"] = float(thresholds[i])
        if data.problem_type == SINGLE_LABEL and len(thresholds) > 2:
            alone = metrics.classification_report(present[:, i], reached[:, i], ("no", "yes"))["classes"]["yes"]
            own["at_threshold"] = {name: alone[name] for name in ("sensitivity", "specificity", "precision")}


def class_shares(results: Sequence[Result], data: LabelledData) -> tuple[np.ndarray, np.ndarray]:
    """Each class's true and predicted share of each recording's rows, both `(recordings, classes)`."""
    true = [metrics.presence(result.encoding.truth, len(data.classes)).mean(axis=0) for result in results]
    return np.array(true), np.array([result.model.predicted(data.problem_type).mean(axis=0) for result in results])


def _by_recording(results: Sequence[Result], data: LabelledData, intervals: bool) -> Report:
    """How well each class's share of a night is told."""
    patients = np.array([result.encoding.record.group for result in results])
    return metrics.regression_report(*class_shares(results, data), data.classes, patients, intervals)


def _add_baseline(scores: Report, results: Sequence[Result], data: LabelledData, averaged: np.ndarray | None) -> None:
    """The baseline's scores, and the verdict. The rival is the better of it and any guess without the ECG."""
    task = TASKS[data.task]
    plain = [result._replace(model=result.baseline) for result in results if result.baseline]
    ours, rival = _Rows(results, data), _Rows(plain, data)
    theirs = rival.scores(averaged)
    scores["baseline"] = {"name": task.baseline} | {key: theirs[key] for key in scores["intervals"]}
    if data.task == "windows":
        scores["baseline"]["nights"] = _by_recording(plain, data, intervals=False)
    guessed = [result._replace(model=result.without_ecg) for result in results if result.without_ecg]
    if guessed and data.task == "survival":
        guesses = _Rows(guessed, data)
        alone = guesses.scores(None, intervals=True)
        gain = metrics.difference_interval(ours.scorer(None), guesses.scorer(None), "c_index", ours.groups)
        scores["covariates_alone"] = {"c_index": alone["c_index"], "intervals": alone["intervals"], "difference": gain}
        rival = guesses if (alone["c_index"] or 0) > (theirs["c_index"] or 0) else rival
    elif guessed:
        guesses = _Rows(guessed, data)
        scores["mean_guess_mae"] = guesses.scores(None)["mae"]
        rival = guesses if scores["mean_guess_mae"] < theirs["mae"] else rival
    difference = metrics.difference_interval(
        ours.scorer(averaged), rival.scorer(averaged), task.main_score, ours.groups
    )
    scores |= verdict(scores, task.main_score, difference, data.leaks_are_ruled_out)


def _tested(scores: Report) -> int:
    return int(scores.get("patients") or scores["groups"])


def verdict(scores: Report, main: str, difference: list[float] | None, leaks_are_ruled_out: bool) -> Report:
    """`beats_baseline` is True if the interval shows it, False if the model scored no better, and otherwise None.

    Args:
        scores: The test's, with its `baseline`.
        main: The name of the score to compare.
        difference: The interval of the model's score less the baseline's.
        leaks_are_ruled_out: Without that, nothing is shown.
    """
    too_few = scores.get("too_few_patients", [])
    enough = _tested(scores) >= FEWEST_TESTED and not (too_few and len(too_few) >= len(scores.get("classes", ())))
    ours, theirs, sign = scores[main], scores["baseline"][main], 1
    if main == "mae":
        theirs, sign = min(theirs, scores["mean_guess_mae"]), -1
    if "covariates_alone" in scores and theirs is not None:
        theirs = max(theirs, scores["covariates_alone"][main])
    shown = leaks_are_ruled_out and enough and difference is not None and min(sign * end for end in difference) > 0
    if main in ("macro_auroc", "c_index"):
        shown = shown and scores["intervals"][main][0] > _CHANCE
    behind = None not in (ours, theirs) and sign * ours <= sign * theirs
    beats = False if behind else shown or None
    return {"beats_baseline": beats, "baseline_difference": difference, "too_few_patients": too_few}


def _caveats(scores: Report, data: LabelledData) -> Iterator[str]:
    """For the card, so they name no recording."""
    if not data.leaks_are_ruled_out and not data.trains:
        yield "No patients were named, and one person may count as several, so the intervals may be too narrow."
    elif not data.leaks_are_ruled_out:
        yield "No patients were named, and one person may lie in two splits, so the scores may flatter."
    elif not data.patients_are_known:
        yield (
            "No patients were named. Recordings that look like one person's were kept together, "
            f"and the intervals are over {scores['groups']} such groups."
        )
    if "horizon" in scores:
        yield (
            f"The expected and observed shares are of those with the event by {scores['horizon']:g}, "
            f"in the unit of {literal(str(data.time_column))}."
        )
    if rare := scores.get("not_averaged"):
        yield f"The means leave out {literal(listed(rare))}."


def _with_interval(value: float, ends: list[float] | None) -> str:
    return f"{value:.3g}" + (f" ({ends[0]:.3g} to {ends[1]:.3g})" if ends else "")


def verdict_lines(test: Report, main: str) -> Iterator[str]:
    baseline = test["baseline"]
    if test[main] is not None and baseline[main] is not None:
        verb = {True: "beats", False: "does not beat", None: "is not shown to beat"}[test["beats_baseline"]]
        figures = f"{main} {_with_interval(test[main], test['intervals'][main])} against {baseline[main]:.3g}"
        if "mean_guess_mae" in test:
            figures += f", and {test['mean_guess_mae']:.3g} for guessing the mean"
        if "covariates_alone" in test:
            figures += f", and {test['covariates_alone'][main]:.3g} for the covariates alone"
        if ends := test["baseline_difference"]:
            figures += f"; the difference lies from {ends[0]:+.3g} to {ends[1]:+.3g}"
        yield f"On the test patients the model {verb} the baseline ({baseline['name']}): {figures}."
    advice = "Add patients." if "folds" in test else "--folds 5 tests every patient."
    if few := test["too_few_patients"]:
        left_out = " The means leave out the rarest." if test.get("not_averaged") else ""
        rare = f"Fewer than {FEWEST_TESTED} test patients have, or lack, {listed(few)}"
        yield f"{rare}: too few to trust the scores.{left_out} {advice}"
    elif _tested(test) < FEWEST_TESTED:
        yield f"There are only {_tested(test)} test patients: too few to trust the scores. {advice}"
