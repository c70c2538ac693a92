"""The segmenter: LUDB, the QT Database's cardiologist, and P waves that are not there."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.data.holter import rhythm_at
from ecg_lm.errors import require
from ecg_lm.models.modeling_segmenter import segment_logits
from ecg_lm.pipelines import DELINEATION, load_pipeline
from ecg_lm.recipes import waves as recipe
from ecg_lm.recipes.waves import SEGMENTER_RATE, labelled_lead, reference_waves
from ecg_lm.signal.segments import KIND, SEGMENTS, START, best_path
from ecg_lm.signal.spans import match_events
from ecg_lm.training.metrics import BEAT_TOLERANCE, BOUNDARIES, Report, confusion_matrix, segment_report

from .tables import Table


def _boundary_errors(reference: np.ndarray, found: np.ndarray, rate: float) -> dict[str, np.ndarray]:
    """For each marked boundary, the signed error in ms of the nearest found one; NaN if none lies within 150 ms."""
    errors = {}
    for name, (kind, column, _) in BOUNDARIES.items():
        marks = reference[(reference[:, KIND] == kind) & (reference[:, column] >= 0), column]
        mine = found[found[:, KIND] == kind, column]
        partner = match_events(mine, marks, BEAT_TOLERANCE * rate)
        errors[name] = (np.append(mine, np.nan)[partner] - marks) * 1000 / rate
    return errors


def _neurokit_waves(row: Row) -> np.ndarray:
    nk, rate = require("neurokit2", "peers"), int(row["sampling_rate"])
    # A lead on which it fails counts as one in which it found nothing.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        clean = nk.ecg_clean(row["array"].ravel(), rate)
        peaks = nk.ecg_peaks(clean, rate)[1]["ECG_R_Peaks"]
        marks = nk.ecg_delineate(clean, peaks, rate, method="prominence")[1] | {"ECG_R_Peaks": peaks}
        waves = np.array(
            [
                (kind, *wave)
                for kind, name in enumerate("PRT")
                for wave in zip(*(marks[f"ECG_{name}_{part}"] for part in ("Onsets", "Peaks", "Offsets")), strict=False)
            ]
        )
        waves = waves[np.isfinite(waves).all(axis=1)].astype(np.int64)
        return waves[waves[:, START].argsort()]
    return np.empty((0, 4), np.int64)


def ludb() -> Iterator[Table]:
    source = list(load_database("ludb", split="test"))
    packages = {
        "`waves`": recipe.evaluate("waves"),
        "NeuroKit2": recipe.lead_scores(source, [_neurokit_waves(row) for row in source]),
    }
    yield Table(
        "ludb",
        "Boundary F1 on 42 LUDB records that the shipped `waves` (6,000 steps) never saw. NeuroKit2 has "
        '`method="prominence"`. openecg trained on these records, so it has no score.',
        [
            {"By": f"{package}, {leads.removeprefix('ludb test, ')}", "F1": report["f1"]}
            | {"95% interval": "{:.3f} to {:.3f}".format(*report["f1_interval"])}
            | {"Mean over patients": report["patient_mean_f1"]}
            | report["boundaries"]
            for package, reports in packages.items()
            for leads, report in reports.items()
        ],
    )


def segment_scores(model: Any, tokenizer: Any, source: Sequence[Row], seconds: int) -> Report:
    """The six segments' `macro_f1` and its `patient_mean_f1`, on the first seconds of each row."""
    matrices = []
    for row in source:
        signal, labels = (values[: int(seconds * SEGMENTER_RATE)] for values in labelled_lead(row).values())
        path = best_path(segment_logits(model, tokenizer.encode_recording(signal, SEGMENTER_RATE).ids))
        matrices.append(confusion_matrix(labels[labels >= 0], path[labels >= 0], len(SEGMENTS)))
    return segment_report(np.stack(matrices), SEGMENTS, np.array([row["patient"] for row in source]), intervals=False)


def cardiologist() -> Iterator[Table]:
    delineate = load_pipeline(DELINEATION, "waves")
    errors: dict[str, list[np.ndarray]] = defaultdict(list)
    both: dict[str, list[np.ndarray]] = defaultdict(list)
    source = [row for row in load_database("qtdb", annotator="cardiologist", split="test") if len(row["wave_labels"])]
    for record in zip(source[::2], source[1::2], strict=True):
        reference, spans = reference_waves(record[0])
        start = max(0, spans.min() - 2500)
        rate = record[0]["sampling_rate"]
        first, second = (row | {"array": row["array"][start : spans.max() + 2500]} for row in record)
        for kept, leads in ((errors, [first]), (errors, [second]), (both, [first, second])):
            found = recipe.found_waves(delineate, *leads)
            for name, values in _boundary_errors(reference, found + np.array([0, start, start, start]), rate).items():
                kept[name].append(values)
    rows = []
    for name in BOUNDARIES:
        pairs = [np.stack(pair) for pair in zip(errors[name][::2], errors[name][1::2], strict=True)]
        nearer = [
            pair[np.nan_to_num(np.abs(pair), nan=np.inf).argmin(axis=0), np.arange(pair.shape[1])] for pair in pairs
        ]
        each = np.concatenate(errors[name])
        best = np.concatenate(nearer)
        pooled = np.concatenate(both[name])
        within = [np.nanstd(record) for record in nearer if np.isfinite(record).sum() > 1]
        rows.append(
            {"Boundary": name, "Marks": len(best), "Found": f"{np.isfinite(each).mean():.1%}"}
            | {"Each lead": f"{np.nanmean(each):.1f} ± {np.nanstd(each):.1f}"}
            | {
                "Both leads": f"{np.nanmean(pooled):.1f} ± {np.nanstd(pooled):.1f}",
                "Found with both": f"{np.isfinite(pooled).mean():.1%}",
                "Nearer lead": f"{np.nanmean(best):.1f} ± {np.nanstd(best):.1f}",
                "Its SD within a record": f"{np.mean(within):.1f}",
            }
        )
    yield Table(
        "cardiologist",
        f"Mean ± SD in ms of the shipped `waves` against the cardiologist, on {len(source) // 2} QTDB test records. A "
        "mark is found if a boundary lies within 150 ms. The cardiologist looked at both leads at once, as does "
        "`all_leads=True`. The last two columns take the nearer lead for each mark, which uses the answer and so "
        "flatters.",
        rows,
    )


def p_in_af() -> Iterator[Table]:
    delineate = load_pipeline(DELINEATION, "waves")
    given: dict[str, list[np.ndarray]] = defaultdict(list)  # for each patient, whether each beat got a P wave
    for row in load_database("mitdb", split="ds2"):
        if "AFIB" in row["rhythms"]:
            table = delineate.intervals(row, lead=0)
            rhythms, has_p = rhythm_at(row, table["sample"].to_numpy()), table["pr_ms"].notna().to_numpy()
            given["MIT-BIH DS2, first lead, in AF"].append(has_p[rhythms == "AFIB"])
            given["The same records, in sinus rhythm"].append(has_p[rhythms == "N"])
    for row in load_database("ptbxl", split="test"):
        if "AFIB" in row["statements"]:
            given["PTB-XL fold 10, lead II, in AF"].append(delineate.intervals(row)["pr_ms"].notna().to_numpy())
    rows = [
        {"Data": name, "Beats": sum(map(len, each)), "Given a P wave": f"{np.concatenate(each).mean():.1%}"}
        | {"Mean over records": f"{np.mean([flags.mean() for flags in each if len(flags)]):.1%}"}
        for name, each in given.items()
    ]
    yield Table("p-in-af", "The shipped `waves`, on records that it never saw.", rows)
