"""The `beats-v2` checkpoint: a class for each beat: N, S, V, F or Q. It reads one lead or two."""

from pathlib import Path

import numpy as np

from .. import training
from ..data.holter import BEAT_LABELS
from ..training.metrics import Report
from ..training.saving import progress_folder, record_training, save_checkpoint
from . import base, base_v2
from .beat_scores import beat_report
from .corpus import look_alikes, timing
from .corpus.parts import Corpus
from .multitask import Weights, fit, from_base


def train(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 3) -> None:
    """From `base-v2`, on a fixed schedule. Rhythms stay a side task, since an early beat in AF is no S beat."""
    model, tokenizer = from_base(Weights(beats=4.0, rhythms=0.5), seed)
    corpus = Corpus(tokenizer, data_dir, seed)
    ectopic = [example for example in corpus.ptbxl() if np.any(example["beats"] > 0)]
    parts = [(1, corpus.holters()), (0.25, corpus.synthetic()), (0.4, corpus.hard_negatives()), (0.5, corpus.arrests())]
    parts += [(1, ectopic), (0.08, corpus.ptbxl()), (1, corpus.blocked())]
    parts += [(0.3, look_alikes.sinus_rates(corpus)), (0.3, look_alikes.surgical_rhythms(corpus))]
    parts += [(0.05, timing.beat_times(corpus))]
    settings = training.TrainSettings(epochs, 96, 1.5e-3, 0.1, "muon", seed=seed, head_learning_rate=6e-3)
    history = fit(model, tokenizer, parts, settings, progress_folder(output))
    classifier = model.classifier(model.beats, BEAT_LABELS)
    command = f"ecg-lm train beats-v2 --seed {seed} --epochs {epochs} --output DIR"
    record_training(classifier, [*base_v2.INHERITED, base.HARD_NEGATIVES], command, settings, history)
    save_checkpoint(classifier, tokenizer, output, compact=True)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """Scores on both leads of DS2 and of svdb's test records."""
    return beat_report(checkpoint, data_dir, lead=None)
