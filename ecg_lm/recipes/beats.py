"""The `beats-v2` checkpoint: a class for each beat: N, S, V, F or Q. It reads one lead or two."""

from collections.abc import Sequence

import numpy as np

from .. import training
from ..data.database import Row
from ..data.holter import BEAT_LABELS
from ..pipelines import BEATS, load_pipeline
from ..pipelines.beats import EcgBeatClassificationPipeline
from ..training.metrics import Report, beat_confusion, confusion_report, patients_report
from . import base
from .corpus import beat_times
from .corpus.labelled import Corpus
from .corpus.sources import rows
from .multitask import Weights, fit, from_base
from .run import Run

FEWEST_BEATS = 10  # of a class, for a patient to count in its mean


def train(run: Run, epochs: int = 3) -> None:
    """From `base-v2`, on a fixed schedule. Rhythms stay a side task, since an early beat in AF is no S beat."""
    model, tokenizer = from_base(Weights(beats=4.0, rhythms=0.5), run.seed)
    corpus = Corpus(tokenizer, run.data_dir, run.seed)
    ectopic = [example for example in corpus.ptbxl() if np.any(example["beats"] > 0)]
    parts = [(1, corpus.holters()), (0.25, corpus.synthetic()), (0.4, corpus.hard_negatives()), (0.5, corpus.arrests())]
    parts += [(1, ectopic), (0.08, corpus.ptbxl()), (1, corpus.blocked())]
    parts += [(0.3, corpus.sinus_rates()), (0.3, corpus.surgical_rhythms())]
    parts += [(0.05, beat_times.timed_examples(corpus))]
    settings = training.TrainSettings(epochs, 96, 1.5e-3, 0.1, "muon", seed=run.seed, head_learning_rate=6e-3)
    history = fit(model, tokenizer, parts, settings, run.progress)
    classifier = model.classifier(model.beats, BEAT_LABELS)
    run.save(classifier, tokenizer, [*base.INHERITED, base.HARD_NEGATIVES], settings, history, compact=True)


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


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """Scores on both leads of DS2 and of svdb's test records, pooled and for each record."""
    classify, report = load_pipeline(BEATS, checkpoint), {}
    for name, split in (("mitdb", "ds2"), ("svdb", "test")):
        matrices = record_confusions(classify, rows(name, data_dir, split), lead=None)
        records = {record: _class_scores(matrix) for record, matrix in matrices.items()}
        scores = patients_report(list(matrices.values()), BEAT_LABELS, FEWEST_BEATS)
        report[f"{name} {split}"] = scores | {"records": records}
    report["mitdb ds2"]["note"] = "DS2 is not blind: its errors shaped the synthetic rhythms in the training data."
    return report
