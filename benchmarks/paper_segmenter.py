"""The segmenter's `paper` preset, three LSTM layers of 512, trained on QTDB. An interrupted run resumes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from ecg_lm import training
from ecg_lm.data import load_database
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.recipes.corpus.sources import training_noise
from ecg_lm.recipes.waves import SEGMENTER_RATE, Augmenter, labelled_pieces
from ecg_lm.signal.segments import SEGMENTS
from ecg_lm.training.batches import Example
from ecg_lm.training.metrics import Report

from .tables import ROOT, Table
from .waves import segment_scores

_ROUNDS, _STEPS_A_ROUND, _BATCH = 10, 140, 12
_VALIDATION_SECONDS, _TEST_SECONDS = 20, 60


class _Round(Sequence[Example]):
    """An epoch that draws only some of the pieces, so that the curve has several points."""

    def __init__(self, pieces: Sequence[Example]) -> None:
        self.pieces = pieces

    def __len__(self) -> int:
        return _STEPS_A_ROUND * _BATCH

    def __getitem__(self, index: Any) -> Any:
        return self.pieces[index]

    def shuffled(self, rng: np.random.Generator) -> np.ndarray:
        return rng.choice(len(self.pieces), len(self), replace=False)


def _network(tokenizer: Any) -> Any:
    """As torch starts an LSTM of this width, its one input is too faint to learn from, and it forgets too soon."""
    model = build_model("segmenter", tokenizer, SEGMENTS, per_token=True, preset="paper")
    layers, size = model.base_model.recurrent.forwards, model.config.hidden_size
    torch.nn.init.uniform_(layers[0].weight_ih_l0, -1, 1)
    for layer in layers:
        forget_gate = layer.bias_ih_l0[size : 2 * size]
        torch.nn.init.uniform_(forget_gate, 0, 3)
    return model


def paper_segmenter() -> Iterator[Table]:
    split = load_database("qtdb", paper_selection=True)
    tokenizer = load_tokenizer("waves")
    validation = list(split["validation"])
    test = list(split["test"])
    model = _network(tokenizer)
    torch.set_flush_denormal(True)  # gradients fade along 500 steps, and a CPU is slow on the faintest

    def scores(source: Sequence[Any], seconds: int) -> Report:
        with torch.autocast("cpu", torch.bfloat16):
            return segment_scores(model, tokenizer, source, seconds)

    def validate(_: Any) -> dict[str, float]:
        return {"score": scores(validation, _VALIDATION_SECONDS)["macro_f1"]}

    history = training.train(
        model,
        _Round(labelled_pieces(split["train"])),
        training.TrainSettings(_ROUNDS, _BATCH, 3e-3, weight_decay=0.01, optimizer="muon"),
        validate=validate,
        transform=Augmenter(tokenizer, training_noise(None, SEGMENTER_RATE), model.config.window, strength=0.4),
        state_dir=ROOT / "runs" / "paper-segmenter",
    )
    tested = scores(test, _TEST_SECONDS)
    best = max(history, key=lambda entry: entry["score"])
    yield Table(
        "paper-segmenter",
        "Macro F1 of the six segments, per sample, against ecgpuwave's labels on complete beats, on the first "
        f"{_TEST_SECONDS} s of both leads of the test records of the paper's selection, split by patient. The weights "
        f"are those that were best on validation, at step {best['epoch'] * _STEPS_A_ROUND:,.0f}.",
        [{"Paper": 0.831, "`paper` preset": tested["macro_f1"], "Mean over patients": tested["patient_mean_f1"]}],
    )
    steps = [f"{entry['epoch'] * _STEPS_A_ROUND:,}" for entry in history]
    yield Table(
        "paper-segmenter-curve",
        f"Steps of {_BATCH} windows of 2 s, with Muon and a cosine schedule, for {history[-1]['seconds'] / 60:.0f} "
        f"minutes on one busy core. Validation is the first {_VALIDATION_SECONDS} s of each of its leads.",
        [
            {"Step": title} | {step: entry[key] for step, entry in zip(steps, history, strict=True)}
            for title, key in (("Training loss", "loss"), ("Validation F1", "score"))
        ],
    )
