"""A model of whether AF begins within half an hour, from five minutes of beat times. No checkpoint is shipped."""

from typing import Any

import numpy as np
from transformers import AutoModelForSequenceClassification, PreTrainedModel

from .. import training
from ..data.segments import ONSET_LABELS, load_af_onset_windows
from ..models import build_model
from ..models.loading import load_pair, load_tokenizer
from ..pipelines.inputs import BEAT_TIMES
from ..storage import PathLike
from ..tokenization.wave import EcgWaveTokenizer
from ..training.batches import Example, recording_example
from ..training.metrics import Report, auroc, auroc_interval
from .run import Run, run_recipe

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


def schedule(seed: int = 0, epochs: int = EPOCHS) -> training.TrainSettings:
    """It is fixed, since there are too few onsets to spare any for choosing an epoch."""
    return training.TrainSettings(epochs, class_weights="balanced", seed=seed)


def new_model(tokenizer: EcgWaveTokenizer, seed: int = 0) -> PreTrainedModel:
    """A small network. The pipeline shows it only the beat times of a signal, since it learns from nothing else."""
    size: dict[str, Any] = {"embedding_size": 24, "hidden_size": 16, "window_seconds": 300.0}
    model = build_model("bilstm_attention", tokenizer, ONSET_LABELS, seed=seed, **size)
    model.config.trained_on = [BEAT_TIMES]
    return model


def train_onset(run: Run, epochs: int = EPOCHS) -> None:
    tokenizer = load_tokenizer("wave-v2")
    data = [example for example in examples(tokenizer, run.data_dir) if example["split"] != "test"]
    model, settings = new_model(tokenizer, run.seed), schedule(run.seed, epochs)
    history = training.train(model, data, settings, state_dir=run.progress)
    run.save(model, tokenizer, DATA, settings, history)


def train(
    output: PathLike, data_dir: str | None = None, seed: int = 0, epochs: int = EPOCHS, *, overwrite: bool = False
) -> None:
    """Train on all but the test patients, as `ecg-lm train af-onset` does. An earlier model in `output` is kept."""
    run_recipe("af-onset", output, data_dir, seed, overwrite=overwrite, epochs=epochs)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """AUROC over the test patients' windows, with its 95% interval."""
    model, tokenizer = load_pair(checkpoint, AutoModelForSequenceClassification)
    data = [example for example in examples(tokenizer, data_dir) if example["split"] == "test"]
    truth, patients = (np.array([example[name] for example in data]) for name in ("labels", "patient"))
    scores = np.diff(training.predict(model, data))[:, 0]
    report = {"macro_auroc": auroc(truth, scores), "interval": auroc_interval(truth, scores, patients)}
    return {"afpdb and afdb test": report}
