"""The `beats-v2` checkpoint: a class for each beat: N, S, V, F or Q. It reads one lead or two."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from .. import training
from ..data.database import Row
from ..data.holter import BEAT_LABELS, BeatClass
from ..errors import EcgWarning
from ..io.recording import Recording
from ..pipelines import BEATS, load_pipeline
from ..pipelines.beats import EcgBeatClassificationPipeline
from ..signal.conditioning import WORKING_RATE
from ..training.metrics import Report, beat_confusion, confusion_report, patients_report
from . import base
from .corpus import beat_times, lessons
from .corpus.labelled import Corpus, excerpt
from .corpus.records import AnnotatedRecord, Example, Truth, at_working_rate, blank_record
from .corpus.sources import rows
from .multitask import Parts, Weights, fit, from_base, in_bfloat16
from .run import Run

FEWEST_BEATS = 10  # of a class, for a patient to count in its mean
DATA = (
    *base.INHERITED,
    *lessons.DATA,
    "afpdb train split, the people with paroxysmal AF, with model-labelled beats",
    "aftdb train split, with model-labelled beats",
    "cinc2015 train split, with model-labelled beats",
)
_SURE, _MOST_UNSURE = 0.75, 0.1  # the probability from which a beat is labelled; and the share of a record left over
_FIRST_EPOCHS = 2
_EXCERPTS = 2.5  # of a record, times the square root of its ectopic beats


def _parts(corpus: Corpus) -> Parts:
    holters, strips = corpus.holters(), corpus.ptbxl()
    fusion = [example for example in holters if np.any(example["beats"] == BeatClass.F)]
    ectopic = [example for example in strips if np.any(example["beats"] > 0)]
    return [
        (0.9, holters),
        (1, fusion),
        (0.8, lessons.remixed_examples(corpus)),
        (0.5, corpus.arrests()),
        (1, ectopic),
        (0.06, strips),
        (0.2, lessons.look_alike_examples(corpus)),
        (0.4, lessons.interference_examples(corpus)),
        (0.12, corpus.synthetic()),
        (0.25, corpus.hard_negatives()),
        (0.7, corpus.blocked()),
        (0.5, corpus.sinus_rates()),
        (0.3, corpus.surgical_rhythms()),
        (0.04, beat_times.timed_examples(corpus)),
    ]


def _model_labelled(classify: EcgBeatClassificationPipeline, record: AnnotatedRecord) -> AnnotatedRecord:
    """With the beats that the model finds on all its leads, and their classes where it is sure."""
    with warnings.catch_warnings(action="ignore", category=EcgWarning):
        tokens = classify.tokenizer.encode_recording(Recording(record.signal.T, WORKING_RATE, record.leads))
    probabilities = softmax(classify.logits([tokens])[0], axis=1)
    scores, classes = probabilities.max(axis=1), probabilities.argmax(axis=1)
    return replace(record, peaks=tokens.peaks, labels=np.where(scores > _SURE, classes, Truth.UNKNOWN))


def _two_lead_lessons(classify: EcgBeatClassificationPipeline, corpus: Corpus) -> list[Example]:
    """Two leads tell a beat's class far better than one, so they label people who have no labels, for one to learn."""
    rng, examples = np.random.default_rng(corpus.seed), []
    holters = [row for row in rows("afpdb", corpus.data_dir, "train") if row["label"] > 0 and len(row["leads"])]
    for row in holters + rows("aftdb", corpus.data_dir, "train") + rows("cinc2015", corpus.data_dir, "train"):
        record = _model_labelled(classify, blank_record(at_working_rate(row), row["leads"]))
        ectopic = np.isin(record.labels, (BeatClass.S, BeatClass.V)).sum()
        if (record.labels == Truth.UNKNOWN).sum() < _MOST_UNSURE * len(record.labels):
            for _ in range(round(_EXCERPTS * ectopic**0.5)):
                part = lessons.remixed(excerpt(record, int(rng.choice([30, 60])), rng), rng)
                examples += corpus.windows(part.only([0]), rng)
    return examples


def train(run: Run, epochs: int = 4) -> None:
    """From `base-v2`, in two stages. A short one labels more beats for the second, which takes `epochs`.

    Rhythms stay a side task, since an early beat in AF is no S beat.
    """
    model, tokenizer = from_base(Weights(beats=4.0, rhythms=0.5), run.seed)
    corpus = Corpus(tokenizer, run.data_dir, run.seed)
    parts = _parts(corpus)
    settings = training.TrainSettings(epochs, 128, 1.5e-3, 0.1, "muon", seed=run.seed, head_learning_rate=6e-3)
    with in_bfloat16():
        history = fit(model, tokenizer, parts, replace(settings, epochs=_FIRST_EPOCHS), run.progress / "labelled")
    teacher = EcgBeatClassificationPipeline(model.classifier(model.beats, BEAT_LABELS), tokenizer)
    parts = [*parts, (1, _two_lead_lessons(teacher, corpus))]
    with in_bfloat16():
        history += fit(model, tokenizer, parts, replace(settings, seed=run.seed + 1), run.progress / "model-labelled")
    run.save(model.classifier(model.beats, BEAT_LABELS), tokenizer, DATA, settings, history, compact=True)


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
