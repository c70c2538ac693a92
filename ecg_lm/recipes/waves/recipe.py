"""The `waves` checkpoint: P, QRS and T boundaries on any lead."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ... import training
from ...data import load_database
from ...data.database import Row
from ...io.read import as_recording
from ...models import build_model
from ...pipelines import DELINEATION, load_pipeline
from ...pipelines.delineation import EcgDelineationPipeline
from ...signal.quality import find_unreadable
from ...signal.segments import SEGMENTS
from ...training.metrics import Report, boundary_counts, boundary_report, mean_of
from ...training.saving import progress_folder, record_training, save_checkpoint
from ..corpus.sources import rows, training_noise
from .examples import SEGMENTER_RATE, Augmenter, labelled_pieces, model_labelled_pieces, reference_waves

DATA = (
    "ludb train and validation records, all leads",
    "qtdb train and validation records that are not cut from mitdb, with the cardiologist's labels",
    "ptbxl folds 1 to 8, eight leads of about 1,800 records, model-labelled by the first stage",
    "nstdb first halves, as added noise",
)


def train(output: Path, data_dir: str | None = None, seed: int = 0, steps: int = 4500) -> None:
    """A third of the steps use the given labels alone. That model then labels PTB-XL, and learns on from both."""
    ludb = rows("ludb", data_dir, "train", "validation")
    qtdb = load_database("qtdb", data_dir, annotator="cardiologist")
    marked = [row for split in ("train", "validation") for row in qtdb[split] if row["source"] != "arrhythmia"]
    tokenizer = training.train_timestep_tokenizer(ludb, preset="one_lead", steps=1000, seed=seed)
    model = build_model("segmenter", tokenizer, SEGMENTS, per_token=True, seed=seed)
    data = labelled_pieces(ludb + marked)
    augment = Augmenter(tokenizer, training_noise(data_dir, SEGMENTER_RATE))

    first = training.TrainSettings(steps, learning_rate=6e-3, max_steps=steps // 3, seed=seed)
    before = training.train(model, data, first, transform=augment, state_dir=progress_folder(output) / "first")
    extra = model_labelled_pieces(model, tokenizer, data_dir)
    data = data * max(1, round(1.5 * len(extra) / len(data))) + extra
    second = training.TrainSettings(steps, learning_rate=4e-3, max_steps=steps - steps // 3, seed=seed + 1)
    history = training.train(model, data, second, transform=augment, state_dir=progress_folder(output) / "second")
    history[-1]["seconds"] += before[-1]["seconds"]
    record_training(model, DATA, f"ecg-lm train waves --seed {seed} --steps {steps} --output DIR", second, history)
    save_checkpoint(model, tokenizer, output)


def found_waves(delineate: EcgDelineationPipeline, row: Row, *others: Row) -> np.ndarray:
    """What the pipeline finds in a row of one lead, `(waves, 4)`, with the help of `others` of the same record."""
    lead, *rest = (as_recording(one).select() for one in (row, *others))
    return delineate.waves(lead, find_unreadable(lead.signal[:, 0], lead.sampling_rate), rest)


def lead_scores(source: Sequence[Row], found: Sequence[np.ndarray]) -> Report:
    """Boundary F1 over all of LUDB's leads, and over lead II: pooled, and its mean over patients."""
    counts = []
    for row, waves in zip(source, found, strict=True):
        reference, spans = reference_waves(row)
        counts.append(boundary_counts(reference, waves, spans, row["sampling_rate"]))
    patients = np.array([row["patient"] for row in source])
    is_second = np.array([row["leads"][0] == "ii" for row in source])

    def pooled(chosen: np.ndarray) -> Report:
        return boundary_report(np.array(counts)[chosen].sum(axis=0))

    def report(chosen: np.ndarray) -> Report:
        each = [pooled(chosen & (patients == name))["f1"] for name in np.unique(patients)]
        return pooled(chosen) | {"patient_mean_f1": mean_of(each)}

    return {"all leads": report(np.ones_like(is_second)), "lead II": report(is_second)}


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """Boundary F1 on LUDB's test records."""
    delineate = load_pipeline(DELINEATION, checkpoint)
    source = rows("ludb", data_dir, "test")
    scores = lead_scores(source, [found_waves(delineate, row) for row in source])
    return {f"ludb test, {name}": report for name, report in scores.items()}
