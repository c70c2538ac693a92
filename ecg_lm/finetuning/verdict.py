"""What a test shows of a model beside its baseline, and saying no more than that."""

from collections.abc import Iterator

import numpy as np

from ..training.metrics import Report

FEWEST_TESTED = 5  # patients with a class, and without it, below which a bootstrap's interval is too narrow
_CHANCE = 0.5  # the AUROC of guessing
_MOST_LISTED = 8


def compare_with_baseline(
    scores: Report, main: str, difference: list[float] | None, present: np.ndarray | None, patients: np.ndarray
) -> Report:
    """`beats_baseline` is True if the interval shows it, False if the model scored no better, and otherwise None.

    Args:
        scores: The test's, with its `baseline`.
        main: The name of the score to compare.
        difference: The interval of the model's score less the baseline's.
        present: `(rows, classes)`, for a task that has classes.
        patients: `(rows,)`.
    """
    too_few, enough = [], len(set(patients)) >= FEWEST_TESTED
    if present is not None:
        counts = (min(len(set(patients[has])), len(set(patients[~has]))) for has in present.T)
        too_few = [name for name, count in zip(scores["classes"], counts, strict=True) if count < FEWEST_TESTED]
        enough = len(too_few) < present.shape[1] / 2
    ours, theirs, sign = scores[main], scores["baseline"][main], 1
    if main == "mae":
        theirs, sign = min(theirs, scores["mean_guess_mae"]), -1
    shown = enough and difference is not None and min(sign * end for end in difference) > 0
    if main == "macro_auroc":
        shown = shown and scores["intervals"][main][0] > _CHANCE
    behind = None not in (ours, theirs) and sign * ours <= sign * theirs
    verdict = False if behind else shown or None
    return {"beats_baseline": verdict, "baseline_difference": difference, "too_few_patients": too_few}


def _with_interval(value: float, ends: list[float] | None) -> str:
    return f"{value:.3g}" + (f" ({ends[0]:.3g} to {ends[1]:.3g})" if ends else "")


def verdict_lines(test: Report, main: str) -> Iterator[str]:
    baseline = test["baseline"]
    if test[main] is not None and baseline[main] is not None:
        verb = {True: "beats", False: "does not beat", None: "is not shown to beat"}[test["beats_baseline"]]
        figures = f"{main} {_with_interval(test[main], test['intervals'][main])} against {baseline[main]:.3g}"
        if "mean_guess_mae" in test:
            figures += f", and {test['mean_guess_mae']:.3g} for guessing the mean"
        if ends := test["baseline_difference"]:
            figures += f"; the difference lies from {ends[0]:+.3g} to {ends[1]:+.3g}"
        yield f"On the test patients the model {verb} the baseline ({baseline['name']}): {figures}."
    advice = "Add patients." if "folds" in test else "--folds 5 tests every patient."
    if few := test["too_few_patients"]:
        names = ", ".join(few[:_MOST_LISTED]) + (f" and {len(few) - _MOST_LISTED} more" if few[_MOST_LISTED:] else "")
        yield f"Fewer than {FEWEST_TESTED} test patients have, or lack, {names}: too few to trust the scores. {advice}"
    elif test["patients"] < FEWEST_TESTED:
        yield f"There are only {test['patients']} test patients: too few to trust the scores. {advice}"
