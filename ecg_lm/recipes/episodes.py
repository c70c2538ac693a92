"""The `episodes` checkpoint: eleven rhythms in time."""

import zlib
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from transformers import PreTrainedModel

from .. import training
from ..data.database import Row
from ..pipelines import EPISODES, load_pipeline
from ..pipelines.episodes import EPISODE_LABELS, EcgEpisodeDetectionPipeline
from ..training.metrics import Report, count_scores, mean_of
from . import base
from .corpus import annotated, arrests, beat_times, lessons, trials
from .corpus.labelled import Corpus
from .corpus.records import AnnotatedRecord, Example, Rhythm, Truth
from .corpus.sources import CUDB_RECORDS, VFDB_RECORDS, every_row, rows
from .decoding import COUNTS, Judged, fit_kinds, found_ticks, judged, label_counts
from .multitask import Parts, Weights, fit, from_base, in_bfloat16
from .run import Run

DATA = (
    *(line for line in base.INHERITED if not line.startswith(("vfdb", "cudb"))),
    *lessons.DATA,
    "afpdb train split, the people with paroxysmal AF, as rhythms that are not AF",
    "aftdb train split",
    "bidmc and ecg-abp train splits, regular stretches, as sinus rhythm",
    "vfdb all 22 records",
    "cudb all 21 records that were at hand",
    "cinc2015 all 494 records that were at hand: the seconds before each alarm, and regular stretches",
    "for the decoder's settings alone: the validation splits of ptbxl, cinc2017, aftdb, ltafdb, afdb, bidmc and "
    "ecg-abp, and afpdb's other people with paroxysmal AF",
)
_NOT_BLIND = (
    "DS2 is not blind for the shipped checkpoint: its errors shaped the synthetic rhythms that it learned from."
)
HALVES = (0, 1)
_EPOCHS = 8
_SECOND_STAGE: dict[str, Any] = {"epochs": 2, "learning_rate": 6e-4, "head_learning_rate": 2e-3}
_REPLAYED = 0.25  # of the first stage's epoch, in each of the second's
_FEWEST_PATIENTS = 5  # with a rhythm, for its score to say much


def grave_rows(data_dir: str | None) -> list[Row]:
    """The patients with VF, VT or an alarm whom neither the detector nor `base-v2` has a label of."""
    every = (row for name in ("vfdb", "cudb", "cinc2015") for row in every_row(name, data_dir))
    return [row for row in every if row["record"] not in VFDB_RECORDS + CUDB_RECORDS]


def is_scored(row: Row) -> bool:
    """Alarms of a slow or a fast rate teach that there is no VF, but are of no kind of episode."""
    return "alarm" not in row or row["alarm"] in annotated.ALARMS


def half_of(patient: str) -> int:
    return zlib.crc32(patient.encode()) // 10 % 2


def _patients(corpus: Corpus, source: Sequence[Row]) -> list[Example]:
    return [window for row in source for window in corpus.patient(row) + arrests.ventricular_examples(corpus, row)]


def _having(examples: Sequence[Example], *rhythms: int) -> list[Example]:
    return [example for example in examples if np.any(example["rhythms"][:, rhythms] == Truth.YES)]


def _parts(corpus: Corpus) -> Parts:
    """All but the `grave_rows`."""
    ptbxl, holters = lessons.resting_examples(corpus), corpus.holters()
    arrested = every_row("vfdb", corpus.data_dir) + every_row("cudb", corpus.data_dir)
    return [
        (0.25, holters),
        (0.35, lessons.remixed_examples(corpus)),
        (0.7, _having(holters, Rhythm.VT, Rhythm.SVT)),
        (0.8, _patients(corpus, [row for row in arrested if row["record"] in VFDB_RECORDS + CUDB_RECORDS])),
        (0.5, arrests.drawn_examples(corpus)),
        (0.7, lessons.af_examples(corpus)),
        (0.7, lessons.ectopy_examples(corpus)),
        (0.12, corpus.challenge()),
        (0.12, ptbxl),
        (0.4, _having(ptbxl, *Rhythm)),
        (0.9, lessons.rare_examples(corpus)),
        (0.5, lessons.look_alike_examples(corpus)),
        (0.6, lessons.interference_examples(corpus)),
        (0.6, lessons.drift_examples(corpus)),
        (0.2, corpus.synthetic()),
        (0.4, corpus.hard_negatives()),
        (0.6, corpus.blocked()),
        (0.6, corpus.sinus_rates()),
        (0.4, corpus.surgical_rhythms()),
        (0.8, corpus.halved_rates()),
        (0.15, beat_times.timed_examples(corpus)),
    ]


class Stages:
    """A long stage on everyone else, then a short one that adds the `grave_rows` and the hardest look-alikes.

    Those patients are too few to keep any back for good. So the short stage is also run without each half of them,
    and the decoder is fitted to the scores that each half gets from the model that never saw it.
    """

    def __init__(self, run: Run, epochs: int = _EPOCHS) -> None:
        self.run, self.grave = run, grave_rows(run.data_dir)
        self.model, self.tokenizer = from_base(Weights(beats=1.0, rhythms=3.0), run.seed)
        self.corpus = Corpus(self.tokenizer, run.data_dir, run.seed)
        self.parts = _parts(self.corpus)
        self.settings = training.TrainSettings(epochs, 128, 1.5e-3, 0.1, "muon", seed=run.seed, head_learning_rate=8e-3)
        with in_bfloat16():
            self.history = fit(self.model, self.tokenizer, self.parts, self.settings, run.progress / "general")

    def _half(self, half: int) -> list[Row]:
        return [row for row in self.grave if half_of(row["patient"]) == half]

    def finished(self, without: int | None = None) -> EcgEpisodeDetectionPipeline:
        """After the second stage, on all of the `grave_rows` or `without` one half."""
        corpus, parts = self.corpus, [(_REPLAYED * share, part) for share, part in self.parts]
        parts += [(0.4, corpus.arrests()), (0.3, lessons.ectopy_examples(corpus))]
        parts += [(0.7, lessons.steady_examples(corpus)), (0.6, lessons.flutter_run_examples(corpus))]
        parts += [(0.9, corpus.halved_rates()), (0.05, corpus.synthetic())]
        parts += [(0.7, lessons.drift_examples(corpus)), (0.6, lessons.rocking_examples(corpus))]
        parts += [(0.7, beat_times.irregular_examples(corpus)), (0.04, beat_times.timed_examples(corpus))]
        for own in (self._half(half) for half in HALVES if half != without):
            alarms = [row for row in own if "alarm" in row]
            parts += [(1, _patients(corpus, own)), (0.7, lessons.monitored_examples(corpus, alarms))]
        model, settings = deepcopy(self.model), replace(self.settings, **_SECOND_STAGE)
        with in_bfloat16():
            fit(model, self.tokenizer, parts, settings, self.run.progress / f"without-{without}")
        return EcgEpisodeDetectionPipeline(model.classifier(model.rhythms, EPISODE_LABELS), self.tokenizer)

    @cached_property
    def _validation(self) -> list[trials.Trial]:
        recorded = trials.recorded_trials(self.corpus, trials.validation_rows(self.run.data_dir))
        return recorded + trials.played_trials(self.corpus) + trials.timed_trials(self.corpus)

    @cached_property
    def _folds(self) -> list[EcgEpisodeDetectionPipeline]:
        return [self.finished(half) for half in HALVES]

    @cached_property
    def _unseen(self) -> list[Judged]:
        cases = []
        for half, detect in enumerate(self._folds):
            cases += judged(detect, trials.recorded_trials(self.corpus, list(filter(is_scored, self._half(half)))))
        return cases

    def _averaged(self) -> EcgEpisodeDetectionPipeline:
        """The mean weights of all three second stages, which do better on validation than the whole one's."""
        detect = self.finished()
        each = [pipeline.model.state_dict() for pipeline in (detect, *self._folds)]
        detect.model.load_state_dict({name: sum(own[name] for own in each) / len(each) for name in each[0]})
        return detect

    def classifier(self, without: int | None = None) -> PreTrainedModel:
        """With its `decoding`. Neither that nor its weights are fitted to the half that it is `without`."""
        detect = self._averaged() if without is None else self._folds[without]
        cases = [case for case in self._unseen if half_of(case.trial.patient) != without]
        kinds = fit_kinds(cases + judged(detect, self._validation))
        detect.model.config.decoding = {label: kind._asdict() for label, kind in kinds.items()}
        return detect.model


def train(run: Run, epochs: int = _EPOCHS) -> None:
    """From `base-v2`, on a fixed schedule. `epochs` are those of the first of the `Stages`."""
    stages = Stages(run, epochs)
    run.save(stages.classifier(), stages.tokenizer, DATA, stages.settings, stages.history, compact=True)


def label_report(scored: Iterable[tuple[AnnotatedRecord, np.ndarray]]) -> Report:
    """Each label's scores by duration where it is known, its patients, and how many of its episodes were touched."""
    scored, classes = list(scored), {}
    for column, label in enumerate(EPISODE_LABELS):
        each = [label_counts(record.rhythms[:, column], found[:, column]) for record, found in scored]
        counts = pd.DataFrame(each, columns=COUNTS).eval("episodes = touched + untouched")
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
