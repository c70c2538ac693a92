"""The segmenter's `paper` preset, three LSTM layers of 512, trained on QTDB. An interrupted run resumes."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from ecg_lm import training
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.models.modeling_segmenter import segment_logits
from ecg_lm.recipes.corpus.sources import training_noise
from ecg_lm.recipes.waves import SEGMENTER_RATE, Augmenter, labelled_lead, labelled_pieces
from ecg_lm.signal.segments import IN_P, NONE, SEGMENTS, best_path
from ecg_lm.training.batches import Example
from ecg_lm.training.metrics import Report, confusion_matrix, segment_scorer

from .intervals import with_interval
from .tables import ROOT, Table
from .waves import segment_scores

_ROUNDS, _STEPS_A_ROUND, _BATCH = 10, 140, 12
_VALIDATION_SECONDS, _TEST_SECONDS = 20, 60
_WIDTH, _NARROW = 512, 128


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


def _network(tokenizer: Any, width: int) -> Any:
    """As torch starts an LSTM of this width, its one input is too faint to learn from, and it forgets too soon."""
    model = build_model(
        "segmenter", tokenizer, SEGMENTS, per_token=True, preset="paper", dropout=0.1, hidden_size=width
    )
    layers = model.base_model.recurrent.forwards
    torch.nn.init.uniform_(layers[0].weight_ih_l0, -1, 1)
    for layer in layers:
        forget_gate = layer.bias_ih_l0[width : 2 * width]
        torch.nn.init.uniform_(forget_gate, 0, 3)
    return model


def _trained(
    tokenizer: Any, width: int, pieces: Sequence[Example], validation: Sequence[Row], name: str
) -> tuple[Any, list[dict[str, float]]]:
    """The model, and the history of its training."""
    model = _network(tokenizer, width)
    torch.set_flush_denormal(True)  # gradients fade along 500 steps, and a CPU is slow on the faintest
    history = training.train(
        model,
        _Round(pieces),
        training.TrainSettings(_ROUNDS, _BATCH, 3e-3, weight_decay=0.01, optimizer="muon"),
        validate=lambda model: {"score": _scores(model, tokenizer, validation, _VALIDATION_SECONDS)["macro_f1"]},
        transform=Augmenter(tokenizer, training_noise(None, SEGMENTER_RATE), model.config.window, strength=0.4),
        state_dir=ROOT / "runs" / name,
    )
    return model, history


def _scores(model: Any, tokenizer: Any, source: Sequence[Row], seconds: int) -> Report:
    with torch.autocast("cpu", torch.bfloat16):
        return segment_scores(model, tokenizer, source, seconds)


def paper_segmenter() -> Iterator[Table]:
    split = load_database("qtdb", paper_selection=True)
    pieces, validation = labelled_pieces(split["train"]), list(split["validation"])
    tokenizer = load_tokenizer("waves")
    model, history = _trained(tokenizer, _WIDTH, pieces, validation, "paper-segmenter")
    tested = _scores(model, tokenizer, list(split["test"]), _TEST_SECONDS)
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


def _macro_f1(truth: Sequence[np.ndarray], found: Sequence[np.ndarray], patients: Sequence[str], gap: int) -> str:
    """`gap` is the class that the time between beats counts as."""
    classes = np.arange(len(SEGMENTS))
    classes[NONE] = gap
    pairs = zip(truth, found, strict=True)
    matrices = [confusion_matrix(classes[own[own >= 0]], classes[path[own >= 0]], len(SEGMENTS)) for own, path in pairs]
    score = segment_scorer(np.stack(matrices), SEGMENTS)
    return with_interval(lambda weights: score(weights)["macro_f1"], patients)


def segmenter_protocols() -> Iterator[Table]:
    split = load_database("qtdb", paper_selection=True)
    held = int(_TEST_SECONDS * SEGMENTER_RATE)  # QTDB's own rate
    later = [row | {"span_starts": np.maximum(row["span_starts"], held)} for row in split["train"]]
    signals = [row["array"][held : 2 * held] for row in later]
    tokenizer = training.train_timestep_tokenizer(signals, SEGMENTER_RATE, preset="one_lead", denoise=True, steps=500)
    model, _ = _trained(tokenizer, _NARROW, labelled_pieces(later), list(split["validation"]), "segmenter-protocols")
    rows = []
    for title, source in {"New patients": split["test"], "The training patients": split["train"]}.items():
        leads = [labelled_lead(row) for row in source]
        ids = [tokenizer.encode_recording(lead["signal"][:held], SEGMENTER_RATE).ids for lead in leads]
        found = [best_path(segment_logits(model, own)) for own in ids]
        score = partial(_macro_f1, [lead["labels"][:held] for lead in leads], found, source["patient"][:])
        rows.append({"Tested on": title, "The gap as its own class": score(NONE), "The gap as P": score(IN_P)})
    yield Table(
        "segmenter-protocols",
        f"Macro F1 of the six segments in the first {_TEST_SECONDS} s of each lead, whose labels training did not see. "
        f"The leads are denoised as in the paper. The network has {_NARROW} units a layer, and "
        f"{_ROUNDS * _STEPS_A_ROUND:,} steps.",
        rows,
    )
