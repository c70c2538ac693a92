"""The `episodes` checkpoint: eleven rhythms in time."""

from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .. import training
from ..data.database import Row
from ..pipelines import EPISODES, load_pipeline
from ..pipelines.episodes import EPISODE_LABELS, EcgEpisodeDetectionPipeline
from ..signal.conditioning import WORKING_RATE, runs
from ..training.metrics import Report, count_scores, mean_of
from . import base
from .corpus import annotated, beat_times
from .corpus.labelled import Corpus
from .corpus.records import TICK, AnnotatedRecord, Rhythm, Truth
from .corpus.sources import CUDB_RECORDS, VFDB_RECORDS, every_row, rows
from .multitask import Weights, fit, from_base
from .run import Run

DATA = (
    *(line for line in base.INHERITED if not line.startswith(("vfdb", "cudb"))),
    base.HARD_NEGATIVES,
    "vfdb all 22 records",
    "cudb all 21 records that were at hand",
    "cinc2015 all 494 records that were at hand, the last seconds before each alarm",
)
_NOT_BLIND = (
    "DS2 is not blind for the shipped checkpoint: its errors shaped the training mixture and the rules, and its scores "
    "chose among three runs."
)
_FEWEST_PATIENTS = 5  # with a rhythm, for its score to say much


def grave_rows(data_dir: str | None) -> list[Row]:
    """The patients with VF, VT or an alarm whom neither the detector nor `base-v2` has a label of."""
    every = (row for name in ("vfdb", "cudb", "cinc2015") for row in every_row(name, data_dir))
    return [row for row in every if row["record"] not in VFDB_RECORDS + CUDB_RECORDS]


def train(run: Run, epochs: int = 3, *, without: Collection[str] = ()) -> None:
    """From `base-v2`, on a fixed schedule. Patients named in `without` are left out, so that they can score it."""
    model, tokenizer = from_base(Weights(beats=1.0, rhythms=3.0), run.seed)
    corpus = Corpus(tokenizer, run.data_dir, run.seed)
    grave = [
        window for row in grave_rows(run.data_dir) if row["patient"] not in without for window in corpus.patient(row)
    ]
    named = [example for example in corpus.ptbxl() if np.any(example["rhythms"] == Truth.YES)]
    flutter = [example for example in named if np.any(example["rhythms"][:, Rhythm.FLUTTER] == Truth.YES)]
    runs_of_v = [example for example in corpus.holters() if np.any(example["rhythms"][:, Rhythm.VT] == Truth.YES)]
    parts = [
        (0.8, grave),
        (0.8, corpus.arrests()),
        (0.4, corpus.holters()),
        (0.25, corpus.synthetic()),
        (0.6, corpus.hard_negatives()),
    ]
    parts += [(0.1, corpus.challenge()), (0.5, named), (3, flutter), (0.2, corpus.ptbxl())]
    parts += [(1, corpus.blocked()), (1, runs_of_v)]
    parts += [(1, corpus.sinus_rates()), (0.7, corpus.surgical_rhythms())]
    parts += [(1, corpus.halved_rates()), (0.3, beat_times.timed_examples(corpus))]
    settings = training.TrainSettings(epochs, 128, 1e-3, 0.1, "muon", seed=run.seed, head_learning_rate=8e-3)
    history = fit(model, tokenizer, parts, settings, run.progress)
    classifier = model.classifier(model.rhythms, EPISODE_LABELS)
    run.save(classifier, tokenizer, DATA, settings, history, compact=True)


def found_ticks(episodes: Iterable[dict[str, Any]], rate: float, ticks: int) -> np.ndarray:
    """`(ticks, labels)`: where each kind was found, in the steps of a record's `rhythms`."""
    found = np.zeros((ticks, len(EPISODE_LABELS)), bool)
    for episode in episodes:
        start, end = (round(episode[key] / rate * WORKING_RATE / TICK) for key in ("start", "end"))
        found[start:end, EPISODE_LABELS.index(episode["label"])] = True
    return found


def _label_counts(truth: np.ndarray, found: np.ndarray) -> dict[str, float]:
    """For one label in one record: seconds where it is known, and episodes."""
    present, absent = truth == Truth.YES, truth == Truth.NO
    seconds = TICK / WORKING_RATE
    return {
        "hits": (found & present).sum() * seconds,
        "false_alarms": (found & absent).sum() * seconds,
        "misses": (~found & present).sum() * seconds,
        "episodes": len(runs(present)),
        "touched": sum(found[start:stop].any() for start, stop in runs(present)),
        "false_episodes": sum(absent[start:stop].all() for start, stop in runs(found)),
    }


def label_report(scored: Iterable[tuple[AnnotatedRecord, np.ndarray]]) -> Report:
    """Each label's scores by duration where it is known, its patients, and how many of its episodes were touched."""
    scored, classes = list(scored), {}
    for column, label in enumerate(EPISODE_LABELS):
        counts = pd.DataFrame([_label_counts(record.rhythms[:, column], found[:, column]) for record, found in scored])
        seconds = counts[["hits", "false_alarms", "misses"]].to_numpy()
        having = seconds[counts["episodes"] > 0]
        if len(having):
            classes[label] = count_scores(*seconds.sum(axis=0)) | {
                "patient_mean_f1": mean_of([count_scores(*row)["f1"] for row in having]),
                "patients": len(having),
                **{name: int(counts[name].sum()) for name in ("episodes", "touched", "false_episodes")},
            }
    return {"classes": classes}


def scored(
    detect: EcgEpisodeDetectionPipeline, row: Row, record: AnnotatedRecord
) -> tuple[AnnotatedRecord, np.ndarray]:
    return record, found_ticks(detect(row), row["sampling_rate"], len(record.rhythms))


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """On both leads of DS2, by seconds. VF, asystole and pacing are not in it: `python -m benchmarks episodes`."""
    detect = load_pipeline(EPISODES, checkpoint)
    report = label_report(scored(detect, row, annotated.mitdb_record(row)) for row in rows("mitdb", data_dir, "ds2"))
    named = {}
    for label in EPISODE_LABELS:
        scores = report["classes"].get(label, {"support": 0, "patients": 0})
        note = f" (too few patients here to judge: {scores['patients']})"
        named[label + note if scores["patients"] < _FEWEST_PATIENTS else label] = scores
    return {"mitdb ds2, by seconds": {"classes": named, "note": _NOT_BLIND}}
