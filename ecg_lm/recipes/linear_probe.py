"""The linear probe of PTB-XL's superclasses, by which a pretrained model's features are judged."""

from typing import NamedTuple

import numpy as np
import torch
from transformers import PreTrainedModel

from .. import training
from ..tokenization.encoding import with_special_tokens
from ..training.batches import Batch, Examples
from ..training.metrics import auroc

SHARES = (0.01, 0.1, 1.0)  # of the training labels
_PENALTIES = 10.0 ** torch.arange(0.5, -3.6, -0.5)
_STEPS, _MOMENTUM = 40, 0.7
_STEEPEST = 0.25  # the logistic function's slope, which bounds the loss's curvature


class Labelled(NamedTuple):
    """`features` is `(records, size)` and `truth` is `(records, classes)`."""

    features: np.ndarray
    truth: np.ndarray


def pooled_states(model: PreTrainedModel, examples: Examples) -> np.ndarray:
    """`(examples, size)`, from ids without special tokens."""

    def extract(backbone: PreTrainedModel, batch: Batch) -> np.ndarray:
        return backbone.read(**batch)[0].pooled.float().cpu().numpy()

    order = np.argsort([len(example["input_ids"]) for example in examples], kind="stable")
    rows = [{"input_ids": with_special_tokens(examples[i]["input_ids"])} for i in order]
    return np.stack(training.predict(model.base_model, rows, 64, extract))[np.argsort(order)]


def macro_auroc(truth: np.ndarray, logits: np.ndarray) -> float:
    """Over the classes that occur."""
    areas = [auroc(*pair) for pair in zip(truth.T, logits.T, strict=True)]
    return float(np.mean([area for area in areas if area is not None] or 0.0))


def _fit_every_penalty(train: Labelled, scored: np.ndarray) -> np.ndarray:
    """Logistic regression on standardised features: the logits of `scored`, `(penalties, records, classes)`."""
    x, y = torch.from_numpy(train.features).float(), torch.from_numpy(train.truth).float()
    mean, spread = x.mean(0), x.std(0) + 1e-3
    x = (x - mean) / spread
    variances, axes = torch.linalg.eigh(x.T @ x / len(x))
    x = torch.nn.functional.pad(x @ axes, (0, 1), value=1.0)  # the last column is the bias's
    penalties = _PENALTIES.repeat_interleave(y.shape[1]).repeat(x.shape[1], 1)
    penalties[-1] = 0
    curvatures = _STEEPEST * torch.cat([variances.clamp(min=0), torch.ones(1)])[:, None] + penalties
    targets = y.repeat(1, len(_PENALTIES))
    weights, velocity = torch.zeros_like(penalties), torch.zeros_like(penalties)
    for _ in range(_STEPS):
        gradient = x.T @ ((x @ weights).sigmoid() - targets) / len(x) + penalties * weights
        velocity = _MOMENTUM * velocity - gradient / curvatures
        weights += velocity
    logits = (torch.from_numpy(scored).float() - mean) / spread @ (axes @ weights[:-1]) + weights[-1]
    return logits.unflatten(1, (len(_PENALTIES), -1)).transpose(0, 1).numpy()


def probe_logits(train: Labelled, validation: Labelled, scored: np.ndarray, share: float, seed: int) -> np.ndarray:
    """Fit on a random share of the training records, with the penalty that ranks the validation records best."""
    rows = np.random.default_rng(seed).permutation(len(train.truth))[: round(share * len(train.truth))]
    features = np.concatenate([validation.features, scored])
    logits = _fit_every_penalty(Labelled(train.features[rows], train.truth[rows]), features)
    held, wanted = np.split(logits, [len(validation.truth)], axis=1)
    ranks = held.argsort(axis=1).argsort(axis=1)
    positives = validation.truth > 0
    mean_ranks = (ranks * positives).sum(axis=1) / positives.sum(axis=0) / (~positives).sum(axis=0)  # AUROC, shifted
    return wanted[mean_ranks.mean(axis=1).argmax()]
