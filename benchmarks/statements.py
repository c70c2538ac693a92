"""The shipped `statements` on PTB-XL: through its pipeline with twelve, six and one lead, and in the whole reading."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from ecg_lm import Recording
from ecg_lm.analysis.statements import INFARCTS, NORMAL, SUPERCLASS_MEMBERS, Evidence, choose_statements
from ecg_lm.applications import measure
from ecg_lm.data import load_database
from ecg_lm.data.short import STATEMENTS, SUPERCLASSES
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.io.read import as_recording
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from ecg_lm.training.metrics import mean_of, ranking_scorer

from .intervals import f1_counts, pooled_f1, pooled_share, with_interval
from .tables import Table

_LEAD_SETS = {"Twelve": 12, "Six limb leads": 6, "Lead I": 1}  # the first so many of the standard order
_BLOCKS = {"2AVB", "3AVB"}
_LISTED = ("AFIB", "AFLT", "PACE", "PVC", "PAC", "WPW", "LNGQT")
_SHOWN = ("AFIB", "CLBBB", "PVC", "IMI", "ASMI", "LVH")


def _scores(pipeline: Any, recordings: Iterable[Recording]) -> pd.DataFrame:
    """A column a statement. An unreadable recording scores 0 for each."""
    found = [{entry["label"]: entry["score"] for entry in own or ()} for own in pipeline(list(recordings))]
    return pd.DataFrame(found, columns=STATEMENTS).fillna(0.0)


def _any_of(scores: pd.DataFrame, codes: str) -> pd.Series:
    return 1 - (1 - scores[codes.split()]).prod(axis=1)


def _first_leads(row: Any, count: int) -> Recording:
    recording = as_recording(row)
    return replace(recording, signal=recording.signal[:, :count], leads=list(STANDARD_LEADS[:count]))


def _ptbxl_row(
    scores: pd.DataFrame, stated: Sequence[Sequence[str]], patients: np.ndarray, thresholds: dict[str, float]
) -> dict[str, Any]:
    truth = pd.DataFrame([{code: code in codes for code in STATEMENTS} for codes in stated])
    each = {code: roc_auc_score(truth[code], scores[code]) for code in STATEMENTS}
    classes = pd.DataFrame({name: truth[sorted(SUPERCLASS_MEMBERS[name])].any(axis=1) for name in SUPERCLASSES})
    known = classes.any(axis=1)
    broad = [
        roc_auc_score(classes[name][known], _any_of(scores, " ".join(SUPERCLASS_MEMBERS[name]))[known])
        for name in SUPERCLASSES
    ]
    rankers = [ranking_scorer(truth[code].to_numpy(), scores[code].to_numpy()) for code in STATEMENTS]
    macro = with_interval(lambda weights: mean_of([rank(weights)["auroc"] for rank in rankers]), patients, draws=200)
    means = {"71 statements": macro, "Five superclasses": float(np.mean(broad))}
    listed = [choose_statements(Evidence(row, thresholds)) for row in scores.to_dict("records")]
    normal = np.array([any(entry["label"] == NORMAL for entry in entries) for entries in listed])
    shares = {"Called normal": f"{normal[truth[NORMAL]].mean():.0%}, {normal[~truth[NORMAL]].mean():.0%}"}
    having = truth[list(INFARCTS)].any(axis=1).to_numpy()
    infarcts = [{entry["certainty"] for entry in entries if entry["label"] in INFARCTS} for entries in listed]
    for title, said in (
        ("Infarcts stated plainly", ["definite" in s for s in infarcts]),
        ("At all", list(map(bool, infarcts))),
    ):
        shares[title] = pooled_share(np.array(said)[having], 1, patients[having], ".0%")
    return means | {code: each[code] for code in _SHOWN} | shares


def statements() -> Iterator[Table]:
    pipeline = load_pipeline(CLASSIFICATION, "statements")
    tested = load_database("ptbxl", split="test")
    stated = tested.with_format(None)["statements"][:]
    patients = np.array(tested.with_format(None)["patient"][:])
    rows = []
    for name, count in _LEAD_SETS.items():
        scores = _scores(pipeline, (_first_leads(row, count) for row in tested))
        rows.append({"Leads": name} | _ptbxl_row(scores, stated, patients, pipeline.model.config.thresholds))
    method = (
        f"AUROC on the {len(tested):,} records of PTB-XL's fold 10, at 100 Hz; the first two columns are means over "
        "classes. A superclass scores the chance of any of its statements, on the records that have a superclass. "
        "Then come the share called normal, among the records labelled so and among the rest, and the share of the "
        "records labelled with an infarct in which the model states one. Intervals are over patients."
    )
    yield Table("statements", method, rows)


def _listed(source: Any) -> pd.DataFrame:
    """A row a record: its `patient`, the cardiologists' `statements`, and those that are `said`."""
    said = measure(list(source))["statements"].fillna("").str.split(";").map(set)
    return source.select_columns(["patient", "statements"]).to_pandas().assign(said=said)


def _listed_row(title: str, records: pd.DataFrame, labelled: set[str], codes: set[str]) -> dict[str, Any]:
    truth = ~records["statements"].map(labelled.isdisjoint).to_numpy(bool)
    said = ~records["said"].map(codes.isdisjoint).to_numpy(bool)
    normal = sum(NORMAL in own for own in records["said"][truth])
    row = {"Label": title, "Stated": f"{np.sum(truth & said)} of {truth.sum()}", "Called normal": normal}
    if truth.all():
        return row | {"Stated in others": "", "F1": ""}
    f1 = pooled_f1(f1_counts(truth, said), records["patient"], ".2f")
    return row | {"Stated in others": int(np.sum(said & ~truth)), "F1": f1}


def statements_listed() -> Iterator[Table]:
    every = load_database("ptbxl", split="all")
    blocked = [row for row, codes in enumerate(every.with_format(None)["statements"][:]) if "3AVB" in codes]
    tested = _listed(load_database("ptbxl", split="test"))
    rows = [_listed_row(f"`{code}`", tested, {code}, {code}) for code in _LISTED]
    rows.append(_listed_row("`2AVB` or `3AVB`", tested, _BLOCKS, _BLOCKS))
    rows.append(_listed_row("`3AVB` in all folds, as either", _listed(every.select(blocked)), {"3AVB"}, _BLOCKS))
    method = (
        f"The statements as `measure` lists them, on the {len(tested):,} records of PTB-XL's fold 10. Intervals are "
        "over patients. The last row is not blind: `statements` and `episodes` left those patients' labels out, but "
        "`base-v2`, from which they start, learned from 12 of the records, and those of folds 1 to 9 were studied."
    )
    yield Table("statements-listed", method, rows)
