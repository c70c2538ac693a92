"""The `waves` checkpoint: P, QRS and T boundaries on any lead."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from transformers import PreTrainedModel

from ... import training
from ...data import load_database
from ...data.database import Row
from ...io.read import as_recording
from ...models import build_model
from ...pipelines import DELINEATION, load_pipeline
from ...pipelines.delineation import EcgDelineationPipeline
from ...signal.quality import find_unreadable
from ...signal.segments import SEGMENTS
from ...training.batches import Example
from ...training.metrics import Report, boundary_counts, boundary_report, mean_of, pooled_intervals
from ...training.saving import progress_folder, record_training, save_checkpoint
from ..corpus.sources import rows, training_noise
from .examples import SEGMENTER_RATE, Augmenter, labelled_pieces, model_labelled_pieces, reference_waves
from .fast_beats import with_p_on_t

DATA = (
    "ludb train and validation records, all leads",
    "qtdb train and validation records that are not cut from mitdb, with the cardiologist's labels",
    "ptbxl folds 1 to 8, eight leads of about 1,800 records, model-labelled by the first stage",
    "ptbxl folds 1 to 8, eight leads of about 1,000 records, model-labelled by the second stage",
    "synthetic tachycardia from all those beats, with P on T, in the third stage",
    "nstdb first halves, as added noise",
)
_LAST_STAGE_RECORDS = {"SR": 200, "STACH": 300, "AFIB": 240, "AFLT": 30, "PVC": 60, "PAC": 30, "PACE": 40}
_LAST_STAGE_RECORDS |= {"CLBBB": 40, "CRBBB": 40, "1AVB": 50, "SBRAD": 20}
_P_BONUS = 5.0
_P_ON_T_SHARE = 0.3  # of the last stage's examples


def marked_rows(data_dir: str | None) -> tuple[list[Row], list[Row]]:
    """The leads of LUDB, and of QTDB, whose waves cardiologists marked and which may be learned from."""
    qtdb = load_database("qtdb", data_dir, annotator="cardiologist")
    marked = [row for split in ("train", "validation") for row in qtdb[split] if row["source"] != "arrhythmia"]
    return rows("ludb", data_dir, "train", "validation"), marked


def _mixed(marked: list[Example], model_labelled: list[Example]) -> list[Example]:
    return marked * max(1, round(1.5 * len(model_labelled) / len(marked))) + model_labelled


def teach_p_on_t(
    model: PreTrainedModel,
    augment: Augmenter,
    marked: list[Example],
    output: Path,
    data_dir: str | None,
    seed: int,
    steps: int,
    seconds: float,
) -> None:
    """The last stage, which adds beats whose P wave lies on the T wave, and saves. The others took `seconds`."""
    extra = model_labelled_pieces(model, augment.tokenizer, data_dir, _LAST_STAGE_RECORDS, _P_BONUS)

    def transform(piece: Example, rng: np.random.Generator) -> Example:
        return augment(with_p_on_t(piece, rng) if rng.random() < _P_ON_T_SHARE else piece, rng)

    settings = training.TrainSettings(steps, learning_rate=1.5e-3, max_steps=steps // 3, seed=seed + 2)
    state_dir = progress_folder(output) / "third"
    history = training.train(model, _mixed(marked, extra), settings, transform=transform, state_dir=state_dir)
    history[-1]["seconds"] += seconds
    record_training(model, DATA, f"ecg-lm train waves --seed {seed} --steps {steps} --output DIR", settings, history)
    save_checkpoint(model, augment.tokenizer, output)


def train(output: Path, data_dir: str | None = None, seed: int = 0, steps: int = 4500) -> None:
    """A third of the steps use the given labels alone. That model then labels PTB-XL, and learns on from both.

    `teach_p_on_t` then takes a third as many steps again.
    """
    ludb, qtdb = marked_rows(data_dir)
    tokenizer = training.train_timestep_tokenizer(ludb, preset="one_lead", steps=1000, seed=seed)
    model = build_model("segmenter", tokenizer, SEGMENTS, per_token=True, seed=seed)
    marked = labelled_pieces(ludb + qtdb)
    augment = Augmenter(tokenizer, training_noise(data_dir, SEGMENTER_RATE))

    first = training.TrainSettings(steps, learning_rate=6e-3, max_steps=steps // 3, seed=seed)
    before = training.train(model, marked, first, transform=augment, state_dir=progress_folder(output) / "first")
    data = _mixed(marked, model_labelled_pieces(model, tokenizer, data_dir))
    second = training.TrainSettings(steps, learning_rate=4e-3, max_steps=steps - steps // 3, seed=seed + 1)
    history = training.train(model, data, second, transform=augment, state_dir=progress_folder(output) / "second")
    teach_p_on_t(model, augment, marked, output, data_dir, seed, steps, before[-1]["seconds"] + history[-1]["seconds"])


def found_waves(delineate: EcgDelineationPipeline, row: Row, *others: Row) -> np.ndarray:
    """What the pipeline finds in a row of one lead, `(waves, 4)`, with the help of `others` of the same record."""
    lead, *rest = (as_recording(one).select() for one in (row, *others))
    return delineate.waves(lead, find_unreadable(lead.signal[:, 0], lead.sampling_rate), rest)


def lead_scores(source: Sequence[Row], found: Sequence[np.ndarray]) -> Report:
    """Boundary F1 over all of LUDB's leads, and over lead II: pooled, its 95% interval, and its mean over patients."""
    counts = []
    for row, waves in zip(source, found, strict=True):
        reference, spans = reference_waves(row)
        counts.append(boundary_counts(reference, waves, spans, row["sampling_rate"]))
    patients = np.array([row["patient"] for row in source])
    is_second = np.array([row["leads"][0] == "ii" for row in source])

    def pooled(chosen: np.ndarray) -> Report:
        return boundary_report(np.array(counts)[chosen].sum(axis=0))

    def pooled_f1(summed: np.ndarray) -> Report:
        return {"f1": boundary_report(summed)["f1"]}

    def report(chosen: np.ndarray) -> Report:
        each = [pooled(chosen & (patients == name))["f1"] for name in np.unique(patients)]
        interval = pooled_intervals(pooled_f1, np.array(counts)[chosen], patients[chosen])["f1"]
        return pooled(chosen) | {"f1_interval": interval, "patient_mean_f1": mean_of(each)}

    return {"all leads": report(np.ones_like(is_second)), "lead II": report(is_second)}


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """Boundary F1 on LUDB's test records."""
    delineate = load_pipeline(DELINEATION, checkpoint)
    source = rows("ludb", data_dir, "test")
    scores = lead_scores(source, [found_waves(delineate, row) for row in source])
    return {f"ludb test, {name}": report for name, report in scores.items()}
