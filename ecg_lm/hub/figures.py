"""The scores in a `metrics.json`, as tables."""

from collections.abc import Iterator, Mapping
from typing import Any

from .markdown import literal, markdown_table

Report = Mapping[str, Any]

_SCORES = (
    "accuracy",
    "macro_f1",
    "macro_auroc",
    "macro_average_precision",
    "auroc",
    "f1",
    "patient_mean_f1",
    "kappa",
    "c_index",
    "expected",
    "observed",
    "calibration_error",
    "perplexity",
    "mae",
    "correlation",
    "patient_correlation",
    "rmse",
    "r2",
)
_CLASS_SCORES = (
    "support",
    "threshold",
    "sensitivity",
    "specificity",
    "precision",
    "f1",
    "patient_mean_f1",
    "patients",
    "auroc",
    "average_precision",
    "mae",
    "rmse",
    "r2",
)
_SUBGROUP = "by, "  # how the name of a subgroup's report begins; the notes of the whole hold for it too
_DETAILS = ("classes", "intervals", "baseline", "records", "folds")  # parts of a report that are no reports themselves


def scores_of(report: Report) -> dict[str, float | None]:
    """A report's usual scores; or if it has none of them, every fraction in it."""
    usual = {key: report[key] for key in _SCORES if key in report and isinstance(report[key], int | float | None)}
    return usual or {key: value for key, value in report.items() if isinstance(value, float)}


def reports_in(metrics: Report, prefix: str = "") -> Iterator[tuple[str, Report]]:
    """Each report by its name. Those inside another that has no scores of its own are named after both."""
    for name, report in metrics.items():
        if isinstance(report, Mapping):
            inner = {key: value for key, value in report.items() if key not in _DETAILS}
            nested = [] if report.keys() & _SCORES else list(reports_in(inner, f"{prefix}{name}, "))
            if scores_of(report) or report.get("classes"):
                yield prefix + name, report
            yield from nested


def _comparisons(name: str, report: Report) -> tuple[list[dict[str, object]], list[str]]:
    """The rows and notes that say how far to trust a report's scores."""
    rows: list[dict[str, object]] = []
    notes = [report["note"]] if "note" in report else []
    if intervals := report.get("intervals"):
        ranges = {key: ends and "{:.3g} to {:.3g}".format(*ends) for key, ends in intervals.items()}
        rows.append({"Data": f"{name}, 95% interval"} | ranges)
        scored = f"{len(report['folds'])} folds" if "folds" in report else "one split"
        for unit in report.keys() & {"patients", "groups"}:
            notes.append(f"Intervals are from a bootstrap over the {report[unit]} {name} {unit} of {scored}.")
    if isinstance(baseline := report.get("baseline"), Mapping):
        rows.append({"Data": f"{name}, baseline", **scores_of(baseline)})
        notes += [f"Baseline: {literal(baseline['name'])}."] if "name" in baseline else []
        if report.get("beats_baseline") is False:
            notes.append("**The model does not beat the baseline.**")
        elif "beats_baseline" in report and report["beats_baseline"] is None:
            notes.append("**The model is not shown to beat the baseline.**")
    if few := report.get("too_few_patients"):
        notes.append(f"Too few {name} patients have, or lack, {', '.join(map(literal, few))} to trust their scores.")
    if alone := report.get("covariates_alone"):
        rows.append({"Data": f"{name}, covariates alone", "c_index": alone["c_index"]})
    if "mean_guess_mae" in report:
        rows.append({"Data": f"{name}, guessing the mean", "mae": report["mean_guess_mae"]})
    return rows, notes


def _size(name: str, report: Report) -> dict[str, object]:
    """Of a subgroup, which has no note to say it."""
    return {unit: report[unit] for unit in ("patients", "groups") if unit in report and name.startswith(_SUBGROUP)}


def figure_tables(metrics: Report) -> str:
    """The overall and per-class scores of each data set, as Markdown."""
    reports = dict(reports_in(metrics))
    overall: list[dict[str, object]] = [
        {"Data": name, **scores_of(report), **_size(name, report)}
        for name, report in reports.items()
        if scores_of(report)
    ]
    classes = [
        {"Data": name, "Class": literal(label)} | {key: scores[key] for key in _CLASS_SCORES if key in scores}
        for name, report in reports.items()
        for label, scores in report.get("classes", {}).items()
    ]
    thirds = [
        {"Data": name, "Risk": risk} | {key: value for key, value in scores.items() if key != "intervals"}
        for name, report in reports.items()
        for risk, scores in report.get("thirds", {}).items()
    ]
    notes = []
    for name, report in reports.items():
        rows, own_notes = _comparisons(name, report)
        overall += rows
        notes += [] if name.startswith(_SUBGROUP) else own_notes
    tables = [markdown_table(rows) for rows in (overall, classes, thirds) if rows]
    return "\n\n".join([*tables, " ".join(dict.fromkeys(notes))]).strip() or "It has not been evaluated."
