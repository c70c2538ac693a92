"""The segmenter: LUDB, the QT Database's two sets of labels, and P waves that are not there."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from transformers import AutoModelForTokenClassification

from ecg_lm import training
from ecg_lm.data import load_database
from ecg_lm.data.holter import rhythm_at
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_pair
from ecg_lm.models.segmenter.delineation import segment_logits
from ecg_lm.pipelines import DELINEATION, load_pipeline
from ecg_lm.recipes import waves as recipe
from ecg_lm.recipes.sources import training_noise
from ecg_lm.recipes.wave_examples import RATE, Augmenter, labelled_lead, labelled_pieces, reference_waves
from ecg_lm.signal.segments import SEGMENTS, best_path
from ecg_lm.training.metrics import BOUNDARIES, boundary_errors, confusion_matrix, confusion_report

from .common import f1, fitted
from .tables import Table


def ludb() -> Iterator[Table]:
    rows = [
        {"Data": name, "F1": report["f1"]} | report["boundaries"] for name, report in recipe.evaluate("waves").items()
    ]
    yield Table("ludb", "Boundary F1 of the shipped `waves` (4,500 steps) on 42 LUDB records that it never saw.", rows)


def segment_scores(model: Any, tokenizer: Any, source: Sequence[Any], seconds: int) -> dict[str, float]:
    matrices: dict[str, Any] = defaultdict(int)
    for row in source:
        signal, labels = (values[: int(seconds * RATE)] for values in labelled_lead(row).values())
        path = best_path(segment_logits(model, tokenizer.encode_recording(signal, RATE).ids))
        matrix = confusion_matrix(labels[labels >= 0], path[labels >= 0], len(SEGMENTS))
        for name in ("all", str(row["source"])):
            matrices[name] += matrix
    return {name: f1(confusion_report(matrices[name], SEGMENTS), *SEGMENTS[1:]) for name in sorted(matrices)}


def qtdb() -> Iterator[Table]:
    split = load_database("qtdb", paper_selection=True)
    test = list(split["test"])
    pieces = labelled_pieces([*split["train"], *split["validation"]])
    model, tokenizer = load_pair("waves", AutoModelForTokenClassification)
    noises = training_noise(None, RATE)
    columns = {"`waves` as shipped": segment_scores(model, tokenizer, test, 900)}
    settings = training.TrainSettings(learning_rate=4e-3, max_steps=1200)
    fitted(model, pieces, settings, transform=Augmenter(tokenizer, noises, strength=0.4))
    columns["Fine-tuned on these labels"] = segment_scores(model, tokenizer, test, 900)

    paper = build_model("segmenter", tokenizer, SEGMENTS, per_token=True, preset="paper")
    settings = training.TrainSettings.from_preset("segmenter", batch_size=8, max_steps=40)
    seconds = training.train(paper, pieces, settings, transform=Augmenter(tokenizer, noises, 500, 0.01))[-1]["seconds"]
    columns["`paper` preset"] = segment_scores(paper, tokenizer, test, 10)
    records = {
        name: len({row["record"] for row in test if name in ("all", row["source"])})
        for name in columns["`waves` as shipped"]
    }
    yield Table(
        "qtdb",
        "Macro F1 of the six segments, per sample, against ecgpuwave's labels, on both leads of the test records of "
        "the paper's selection, split by patient. Fine-tuning took 1,200 steps on the other records. The `paper` "
        f"preset had 40 steps of 8 windows ({seconds:.0f} s), a tiny part of its 100 epochs, and is scored on 10 s of "
        "each lead.",
        [
            {"Source": name, "Records": count} | {k: scores.get(name) for k, scores in columns.items()}
            for name, count in records.items()
        ],
    )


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
            for name, values in boundary_errors(reference, found + np.array([0, start, start, start]), rate).items():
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
    given: dict[Any, list[Any]] = defaultdict(list)
    for row in load_database("mitdb", split="ds2"):
        if "AFIB" in row["rhythms"]:
            table = delineate.intervals(row, lead=0)
            rhythms = rhythm_at(row, table["sample"].to_numpy())
            given["MIT-BIH DS2, first lead, in AF"] += table["pr_ms"].notna()[rhythms == "AFIB"].tolist()
            given["the same records, in sinus rhythm"] += table["pr_ms"].notna()[rhythms == "N"].tolist()
    for row in load_database("ptbxl", split="test"):
        if "AFIB" in row["statements"]:
            given["PTB-XL fold 10, lead II, in AF"] += delineate.intervals(row)["pr_ms"].notna().tolist()
    for row in load_database("ludb", split="test"):
        if any("fibrillation" in statement for statement in row["statements"]):
            given["LUDB test, all leads, in AF"] += delineate.intervals(row)["pr_ms"].notna().tolist()
    rows = [
        {"Data": name, "Beats": len(flags), "Given a P wave": f"{np.mean(flags):.1%}"} for name, flags in given.items()
    ]
    yield Table("p-in-af", "The shipped `waves`, on records that it never saw.", rows)
