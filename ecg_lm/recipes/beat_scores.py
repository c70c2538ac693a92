"""Scoring a beat classifier on the test patients of MIT-BIH and svdb."""

from collections.abc import Sequence

import numpy as np

from ..data.database import Row
from ..data.holter import BEAT_LABELS
from ..pipelines import BEATS, load_pipeline
from ..pipelines.beat_labels import EcgBeatClassificationPipeline
from ..training.metrics import Report, beat_confusion, confusion_report, patients_report
from .corpus.sources import rows

FEWEST_BEATS = 10  # of a class, for a patient to count in its mean


def record_confusions(
    classify: EcgBeatClassificationPipeline, source: Sequence[Row], lead: int | None = 0
) -> dict[str, np.ndarray]:
    """Each record's `lead`, or all, through the pipeline, with its own peaks. Misses and extra beats count."""
    matrices = {}
    for row in source:
        found = classify(row, lead=lead)
        at = np.array([b["sample"] for b in found])
        labels = [BEAT_LABELS.index(b["label"]) for b in found]
        matrices[row["record"]] = beat_confusion(
            row["peaks"], row["beat_labels"], at, np.array(labels, int), row["sampling_rate"], len(BEAT_LABELS)
        )
    return matrices


def _class_scores(matrix: np.ndarray) -> Report:
    """Each class's scores, with the counts that let records be pooled."""
    classes = confusion_report(matrix, BEAT_LABELS)["classes"]
    for i, label in enumerate(BEAT_LABELS):
        classes[label] |= {"hits": int(matrix[i, i]), "false_alarms": int(matrix[:, i].sum() - matrix[i, i])}
    return classes


def beat_report(checkpoint: str, data_dir: str | None, lead: int | None) -> Report:
    """Scores on DS2 and on svdb's test records, pooled and for each record."""
    classify, report = load_pipeline(BEATS, checkpoint), {}
    for name, split in (("mitdb", "ds2"), ("svdb", "test")):
        matrices = record_confusions(classify, rows(name, data_dir, split), lead)
        records = {record: _class_scores(matrix) for record, matrix in matrices.items()}
        scores = patients_report(list(matrices.values()), BEAT_LABELS, FEWEST_BEATS)
        report[f"{name} {split}"] = scores | {"records": records}
    report["mitdb ds2"]["note"] = "DS2 is not blind: its errors shaped the synthetic rhythms in the training data."
    return report
