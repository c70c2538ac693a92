"""The whole twelve-lead reading at other hospitals: Chapman's development records, and the sealed sets."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ecg_lm.analysis.cohort import SEPARATOR
from ecg_lm.analysis.statements import INFARCTS, NORMAL, SINUS
from ecg_lm.applications import Analyzer, measure
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from ecg_lm.training.metrics import count_scores, mean_of

from .intervals import f1_counts, mean_auroc, pooled_f1, pooled_share, with_interval
from .tables import Table


class _Finding(NamedTuple):
    """Its acronym among Chapman's labels, our statements that stand for it, and its names in the 2021 Challenge."""

    acronym: str
    codes: str
    names: tuple[str, ...]


_TEN = {
    "Atrial fibrillation": _Finding("AFIB", "AFIB", ("atrial fibrillation",)),
    "Atrial flutter": _Finding("AF", "AFLT", ("atrial flutter",)),
    "Sinus bradycardia": _Finding("SB", "SBRAD", ("sinus bradycardia",)),
    "Sinus tachycardia": _Finding("ST", "STACH", ("sinus tachycardia",)),
    "First-degree block": _Finding("1AVB", "1AVB", ("first-degree AV block",)),
    "Right bundle branch block": _Finding(
        "RBBB", "CRBBB", ("right bundle branch block", "complete right bundle branch block")
    ),
    "Left bundle branch block": _Finding(
        "LBBB", "CLBBB", ("left bundle branch block", "complete left bundle branch block")
    ),
    "Premature atrial beats": _Finding(
        "APB", "PAC", ("premature atrial contraction", "supraventricular premature beats")
    ),
    "Premature ventricular beats": _Finding(
        "VPB", "PVC", ("premature ventricular contractions", "ventricular premature beats", "ventricular ectopics")
    ),
    "High voltage": _Finding(
        "LVHV", "VCLVH HVOLT LVH", ("left ventricular high voltage", "left ventricular hypertrophy")
    ),
}
_AXES = {
    "Left axis deviation": _Finding("ALS", "LAD", ("left axis deviation",)),
    "Right axis deviation": _Finding("ARS", "RAD", ("right axis deviation",)),
}
_EPISODES = {"af": "Atrial fibrillation", "flutter": "Atrial flutter"}

Labelled = Callable[[Row, _Finding], bool]


def _by_acronym(row: Row, finding: _Finding) -> bool:
    return finding.acronym in row["acronyms"]


def _by_name(row: Row, finding: _Finding) -> bool:
    return not set(finding.names).isdisjoint(row["statements"])


def _said(summary: dict[str, Any], certainty: str | None = None) -> set[str]:
    return {each["label"] for each in summary["statements"] or () if certainty in (None, each["certainty"])}


def _fills_half(summary: dict[str, Any], kind: str) -> bool:
    return summary["holter"]["burden"][kind]["duration_s"] > summary["duration_s"] / 2


def _contradicts_itself(summary: dict[str, Any]) -> bool:
    said = _said(summary)
    return bool(
        (said & SINUS and any(_fills_half(summary, kind) for kind in ("af", "flutter", "svt")))
        or (said and ("PVC" in said) != (summary["beat_counts"]["V"] > 0))
        or (NORMAL in said and summary["diagnosis"] and summary["diagnosis"][0]["label"] != NORMAL)
    )


def _figures(
    rows: Sequence[Row], summaries: Sequence[dict[str, Any]], labelled: Labelled
) -> dict[str, tuple[int, str]]:
    """For each line of the table, the records that it rests on and its figure."""
    patients = np.array([row["patient"] for row in rows])
    truth = {name: np.array([labelled(row, finding) for row in rows]) for name, finding in (_TEN | _AXES).items()}
    counts = {
        name: f1_counts(truth[name], np.array([not _said(s).isdisjoint(finding.codes.split()) for s in summaries]))
        for name, finding in (_TEN | _AXES).items()
    }
    present = [name for name in _TEN if truth[name].any()]

    def mean_f1(weights: np.ndarray) -> float | None:
        return mean_of([count_scores(*weights @ counts[name])["f1"] for name in present])

    def f1(name: str) -> tuple[int, str]:
        return int(truth[name].sum()), pooled_f1(counts[name], patients) if truth[name].any() else ""

    def share(flags: Sequence[object], among: np.ndarray | None = None) -> tuple[int, str]:
        among = np.ones(len(rows), bool) if among is None else among
        return int(among.sum()), pooled_share(np.array(list(map(bool, flags)))[among], 1, patients[among])

    figures = {f"{name}, F1": f1(name) for name in _TEN}
    figures["**Mean F1 of those that occur**"] = len(rows), with_interval(mean_f1, patients)
    figures |= {f"{name}, F1": f1(name) for name in _AXES}
    for kind, name in _EPISODES.items():
        filled = np.array([_fills_half(summary, kind) for summary in summaries])
        figures[f"`{kind}` fills half the strip, F1"] = (
            int(truth[name].sum()),
            pooled_f1(f1_counts(truth[name], filled), patients),
        )
    no_pr = [summary["measurements"]["pr_ms"] is None for summary in summaries]
    return figures | {
        "An infarct is stated plainly": share([_said(summary, "definite") & INFARCTS for summary in summaries]),
        "An infarct is stated at all": share([_said(summary) & INFARCTS for summary in summaries]),
        "A grave episode is found": share([any(each["grave"] for each in s["findings"]) for s in summaries]),
        "PR is missing in sinus tachycardia": share(no_pr, truth["Sinus tachycardia"]),
        "The output contradicts itself": share([_contradicts_itself(summary) for summary in summaries]),
    }


def _read(analyzer: Analyzer, name: str, folder: Path | None = None) -> tuple[list[Row], list[dict[str, Any]]]:
    rows = list(load_database(name, folder, split="all"))
    return rows, [analyzer(row).summary() for row in rows]


def _lines(columns: dict[str, dict[str, tuple[int, str]]]) -> list[dict[str, Any]]:
    """Each cell is a figure with its interval, and the number of records behind it."""
    return [
        {"What": what} | {name: "{1} ({0})".format(*figures[what]).strip() for name, figures in columns.items()}
        for what in next(iter(columns.values()))
    ]


_METHOD = (
    "Through `Analyzer`, for the statements as they are listed, at any certainty. Each figure has its 95% interval "
    "over patients, and in round brackets the records that it rests on; a row with few says little."
)


def statements_chapman() -> Iterator[Table]:
    rows, summaries = _read(Analyzer(), "chapman")
    columns = {
        "By the cardiologists' acronyms": _figures(rows, summaries, _by_acronym),
        "By the 2021 Challenge's codes": _figures(rows, summaries, _by_name),
    }
    about = f"{len(rows)} Chapman records. No model learned from them, but the rules were developed on them: not blind."
    yield Table("statements-chapman", f"{about} {_METHOD}", _lines(columns))


def sealed_hospitals() -> Iterator[Table]:
    """Run it once for a release, and study none of its errors."""
    analyzer, folder = Analyzer(), Path(os.environ["ECG_LM_DATA"], "chapman-sealed")
    columns = {
        "Chapman, sealed": _figures(*_read(analyzer, "chapman", folder), _by_acronym),
        "Georgia, Ningbo and CPSC": _figures(*_read(analyzer, "cinc2021"), _by_name),
    }
    about = (
        "Blind: these records are scored once a release, and no model or rule here was set on them. Those hospitals "
        "do not all label every finding."
    )
    yield Table("sealed-hospitals", f"{about} {_METHOD}", _lines(columns))


def normal_ecgs(rows: Sequence[Row], normal: np.ndarray) -> list[dict[str, Any]]:
    """How well the score of `NORM` and the statement tell the `normal` ones, beside two measurements."""
    patients, table = np.array([row["patient"] for row in rows]), measure(rows)
    answers = load_pipeline(CLASSIFICATION, "statements")(rows)
    scores = np.array([{each["label"]: each["score"] for each in answer or ()}.get(NORMAL, 0) for answer in answers])
    called = np.array([NORMAL in codes.split(SEPARATOR) for codes in table["statements"].fillna("")])
    figures = {"The score of `NORM`, AUROC": mean_auroc(normal[:, None], scores[:, None], patients)}
    for name, column in (("QRS", "qrs_ms"), ("QTc", "qtc_fridericia_ms")):
        shortness = -table[[column]].fillna(table[column].median()).to_numpy()
        figures[f"A short {name} alone, AUROC"] = mean_auroc(normal[:, None], shortness, patients)
    for name, among in (("normal ones", normal), ("others", ~normal)):
        figures[f"Called normal, of {among.sum()} {name}"] = pooled_share(called[among], 1, patients[among])
    return [{"What": what, "SaMi-Trop": figure} for what, figure in figures.items()]


def sealed_samitrop() -> Iterator[Table]:
    """Run it once for a release, and study none of its errors."""
    rows = list(load_database("samitrop", split="all"))
    method = (
        f"Blind: `normal_ecg` of {len(rows)} people with Chagas disease was scored once. Their signals have served "
        "other labels. An ECG is called normal if `measure` states `NORM`."
    )
    yield Table("sealed-samitrop", method, normal_ecgs(rows, np.array([row["normal_ecg"] == 1 for row in rows])))
