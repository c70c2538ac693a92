"""The `rhythm` checkpoint: normal, AF, other or noisy, on a hand-held lead or a Holter lead."""

from pathlib import Path
from typing import Any

import numpy as np
from transformers import AutoModelForTokenClassification

from .... import training
from ....analysis.af_episodes import window_episodes
from ....data import load_database
from ....data.holter import rhythm_at
from ....data.short import RHYTHM_LABELS
from ....models import build_model
from ....models.loading import load_pair
from ....pipelines import CLASSIFICATION, load_pipeline
from ....signal.conditioning import WORKING_RATE
from ....signal.spans import inside
from ....tokenization.wave import EcgWaveTokenizer
from ....training.batches import Example
from ....training.metrics import Report, confusion_matrix, patients_report
from ....training.saving import progress_folder, record_training, save_checkpoint
from ...corpus.sources import rows, training_noise
from .examples import challenge_examples, holter_examples, pick_variant

DATA = (
    "cinc2017 all 7,491 records that were at hand, with version 3 labels",
    "mitdb DS1 without record 201, and the paced records, with windows labelled by rule from their annotations",
    "afpdb records, which hold no AF, with windows labelled by rule from their beat times",
    "ptbxl folds 1 to 8, one lead each of about 2,500 records, labelled by rule from their statements",
    "nstdb first halves, as added noise",
    "the starting weights of `beats`",
)
EPOCHS = 8
WINDOW_SECONDS = 30.0


def material(tokenizer: EcgWaveTokenizer, data_dir: str | None, seed: int) -> tuple[list[Example], list[Example]]:
    """The Challenge's records, in order, and the examples from other leads."""
    noises = training_noise(data_dir, WORKING_RATE)
    challenge = challenge_examples(tokenizer, load_database("cinc2017", data_dir, split="all"), noises, 3, seed)
    return challenge, holter_examples(tokenizer, data_dir, noises, seed)


def fit(data: list[Example], seed: int, epochs: int = EPOCHS, state_dir: Path | None = None) -> Any:
    """Start from the backbone of `beats`, which already tells ectopic beats, and follow a fixed schedule."""
    start, tokenizer = load_pair("beats", AutoModelForTokenClassification)
    model = build_model("bilstm_attention", tokenizer, RHYTHM_LABELS, seed=seed, window_seconds=WINDOW_SECONDS)
    model.backbone.load_state_dict(start.backbone.state_dict())
    settings = training.TrainSettings(epochs, seed=seed)
    history = training.train(model, data, settings, transform=pick_variant, state_dir=state_dir)
    record_training(model, DATA, f"ecg-lm train rhythm --seed {seed} --epochs {epochs} --output DIR", settings, history)
    return model


def train(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = EPOCHS) -> None:
    """On every Challenge record. `python -m benchmarks challenge` cross-validates this same recipe."""
    tokenizer = load_pair("beats", AutoModelForTokenClassification)[1]
    challenge, others = material(tokenizer, data_dir, seed)
    save_checkpoint(fit(challenge + others, seed, epochs, progress_folder(output)), tokenizer, output)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """AF episodes against DS2's rhythm notes, second by second, on each lead. Flutter counts as not AF."""
    classify = load_pipeline(CLASSIFICATION, checkpoint)
    source = rows("mitdb", data_dir, "ds2")
    report = {}
    for lead, name in enumerate(("first", "second")):
        matrices = []
        for row in source:
            tokens = classify.tokenizer.encode_recording(row, lead=lead)
            rate = row["sampling_rate"]
            timeline = classify.timeline(tokens, row["length"], rate)
            seconds = np.arange(0, row["length"], rate)
            episodes = window_episodes(timeline, classify.labels.index("af"), tokens.unreadable, rate)
            matrices.append(confusion_matrix(rhythm_at(row, seconds) == "AFIB", inside(episodes, seconds), 2))
        report[f"mitdb ds2, {name} lead, by duration"] = patients_report(matrices, ("not af", "af"))
    return report
