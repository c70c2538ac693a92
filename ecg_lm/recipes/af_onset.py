"""A model of whether AF begins within half an hour, from five minutes of beat times. No checkpoint is shipped."""

from pathlib import Path
from typing import Any

import numpy as np
from transformers import AutoModelForSequenceClassification

from .. import training
from ..data.segments import ONSET_LABELS, load_af_onset_windows
from ..models import build_model
from ..models.loading import load_pair, load_tokenizer
from ..tokenization.wave import EcgWaveTokenizer
from ..training.batches import Example
from ..training.examples import recording_example
from ..training.metrics import Report, auroc, auroc_interval
from ..training.saving import progress_folder, record_training, save_checkpoint

DATA = ("afpdb training patients, beat times only", "afdb training patients, beat times only")
EPOCHS = 4


def examples(tokenizer: EcgWaveTokenizer, data_dir: str | None) -> list[Example]:
    """Every window's tokens and label, with its `patient`, `split`, `source` and `rr` intervals in seconds."""
    return [
        recording_example(tokenizer.encode_recording(None, row["sampling_rate"], peaks=row["peaks"]), row["label"])
        | {name: row[name] for name in ("patient", "split", "source")}
        | {"rr": np.diff(row["peaks"]) / row["sampling_rate"]}
        for row in load_af_onset_windows(data_dir, signals=False)
    ]


def fit(
    tokenizer: EcgWaveTokenizer, data: list[Example], seed: int, epochs: int = EPOCHS, state_dir: Path | None = None
) -> Any:
    """A small model and a fixed schedule: there are too few onsets to spare any for choosing an epoch."""
    size: dict[str, Any] = {"embedding_size": 24, "hidden_size": 16, "window_seconds": 300.0}
    model = build_model("bilstm_attention", tokenizer, ONSET_LABELS, seed=seed, **size)
    settings = training.TrainSettings(epochs, class_weights="balanced", seed=seed)
    history = training.train(model, data, settings, state_dir=state_dir)
    command = f"ecg-lm train af-onset --seed {seed} --epochs {epochs} --output DIR"
    record_training(model, DATA, command, settings, history)
    return model


def train(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = EPOCHS) -> None:
    tokenizer = load_tokenizer("wave-timing")
    data = [example for example in examples(tokenizer, data_dir) if example["split"] != "test"]
    save_checkpoint(fit(tokenizer, data, seed, epochs, progress_folder(output)), tokenizer, output)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """AUROC over the test patients' windows, with its 95% interval."""
    model, tokenizer = load_pair(checkpoint, AutoModelForSequenceClassification)
    data = [example for example in examples(tokenizer, data_dir) if example["split"] == "test"]
    truth, patients = (np.array([example[name] for example in data]) for name in ("labels", "patient"))
    scores = np.diff(training.predict(model, data))[:, 0]
    report = {"macro_auroc": auroc(truth, scores), "interval": auroc_interval(truth, scores, patients)}
    return {"afpdb and afdb test": report}
