"""The shipped `statements`, through its pipeline: on PTB-XL with twelve, six and one lead, and at another hospital."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from ecg_lm import Recording
from ecg_lm.data import load_database
from ecg_lm.data.short import STATEMENTS, SUPERCLASSES
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.io.read import as_recording
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from ecg_lm.twelve_leads.statements import NORMAL, choose_statements

from .cart import read
from .tables import Table

_MEMBERS = {
    "NORM": "NORM",
    "MI": "IMI ASMI ILMI AMI ALMI INJAS LMI INJAL IPLMI IPMI INJIN INJLA PMI INJIL",
    "STTC": "NDT NST_ DIG LNGQT ISC_ ISCAL ISCIN ISCIL ISCAS ISCLA ANEUR EL ISCAN",
    "CD": "LAFB IRBBB 1AVB IVCD CRBBB CLBBB LPFB WPW ILBBB 3AVB 2AVB",
    "HYP": "LVH LAO/LAE RVH RAO/RAE SEHYP",
}
_LEAD_SETS = {"Twelve": 12, "Six limb leads": 6, "Lead I": 1}  # the first so many of the standard order
_SHOWN = ("AFIB", "CLBBB", "PVC", "IMI", "ASMI", "LVH")
# A finding's acronym among Chapman's labels, and the statements that stand for it.
_CHAPMAN = {
    "Atrial fibrillation": ("AFIB", "AFIB"),
    "Atrial flutter": ("AF", "AFLT"),
    "Sinus bradycardia": ("SB", "SBRAD"),
    "Sinus tachycardia": ("ST", "STACH"),
    "First-degree block": ("1AVB", "1AVB"),
    "Right bundle branch block": ("RBBB", "CRBBB"),
    "Left bundle branch block": ("LBBB", "CLBBB"),
    "Premature atrial beats": ("APB", "PAC"),
    "Premature ventricular beats": ("VPB", "PVC"),
    "High voltage": ("LVHV", "VCLVH HVOLT LVH"),
}


def _scores(pipeline: Any, recordings: Iterable[Recording]) -> pd.DataFrame:
    """A column a statement. An unreadable recording scores 0 for each."""
    found = [{entry["label"]: entry["score"] for entry in pipeline(recording)} for recording in recordings]
    return pd.DataFrame(found, columns=STATEMENTS).fillna(0.0)


def _any_of(scores: pd.DataFrame, codes: str) -> pd.Series:
    return 1 - (1 - scores[codes.split()]).prod(axis=1)


def _first_leads(row: Any, count: int) -> Recording:
    recording = as_recording(row)
    return replace(recording, signal=recording.signal[:, :count], leads=list(STANDARD_LEADS[:count]))


def _ptbxl_row(scores: pd.DataFrame, stated: Sequence[Sequence[str]], thresholds: Any) -> dict[str, Any]:
    truth = pd.DataFrame([{code: code in codes for code in STATEMENTS} for codes in stated])
    each = {code: roc_auc_score(truth[code], scores[code]) for code in STATEMENTS}
    classes = pd.DataFrame({name: truth[_MEMBERS[name].split()].any(axis=1) for name in SUPERCLASSES})
    known = classes.any(axis=1)
    broad = [roc_auc_score(classes[name][known], _any_of(scores, _MEMBERS[name])[known]) for name in SUPERCLASSES]
    means = {"71 statements": float(np.mean(list(each.values()))), "Five superclasses": float(np.mean(broad))}
    listed = (choose_statements(row, thresholds) for row in scores.to_dict("records"))
    normal = np.array([any(entry["label"] == NORMAL for entry in entries) for entries in listed])
    shares = f"{normal[truth[NORMAL]].mean():.0%}, {normal[~truth[NORMAL]].mean():.0%}"
    return means | {code: each[code] for code in _SHOWN} | {"Called normal": shares}


def statements() -> Iterator[Table]:
    pipeline = load_pipeline(CLASSIFICATION, "statements")
    tested = load_database("ptbxl", split="test")
    stated = tested.with_format(None)["statements"][:]
    rows = []
    for name, count in _LEAD_SETS.items():
        scores = _scores(pipeline, (_first_leads(row, count) for row in tested))
        rows.append({"Leads": name} | _ptbxl_row(scores, stated, pipeline.model.config.thresholds))
    method = (
        f"AUROC on the {len(tested):,} records of PTB-XL's fold 10, at 100 Hz; the first two columns are means over "
        "classes. A superclass scores the chance of any of its statements, on the records that have a superclass. "
        "The last column is the share called normal, among the records labelled so and among the rest."
    )
    yield Table("statements", method, rows)


def statements_chapman() -> Iterator[Table]:
    pipeline = load_pipeline(CLASSIFICATION, "statements")
    source = load_database("chapman", split="all")
    recordings = [as_recording(row) for row in source]
    acronyms = source.with_format(None)["acronyms"][:]
    scores = _scores(pipeline, recordings)
    printed = [{entry["label"] for entry in read(recording, pipeline).statements or ()} for recording in recordings]
    rows: list[dict[str, Any]] = []
    for finding, (acronym, codes) in _CHAPMAN.items():
        truth = np.array([acronym in labels for labels in acronyms])
        listed = np.array([not said.isdisjoint(codes.split()) for said in printed])
        figures = {"AUROC": roc_auc_score(truth, _any_of(scores, codes))}
        figures |= {"Sensitivity": listed[truth].mean(), "Specificity": 1 - listed[~truth].mean()}
        rows.append({"Finding": finding, "Records": int(truth.sum())} | figures)
    rows.append({"Finding": "**Mean**"} | {name: float(np.mean([row[name] for row in rows])) for name in figures})
    method = (
        f"Against the cardiologists' labels of {len(source)} Chapman records, a hospital that the model never saw. "
        "Sensitivity and specificity are those of the list in the summary. A row with few records says little."
    )
    yield Table("statements-chapman", method, rows)
