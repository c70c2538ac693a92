"""Which examples form each batch, and padding them into tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch

from ..models.losses import IGNORE_INDEX
from ..tokenization.encoding import pad_column

Example = dict[str, Any]
Examples = Sequence[Example]
Transform = Callable[[Example, np.random.Generator], Example]
Batch = dict[str, torch.Tensor]
Collate = Callable[[Examples], Batch]

MODEL_INPUTS = ("input_ids", "labels", "frames", "context", "step_beats")
_BUCKET = 20  # batches whose examples are sorted by length together


def collate(examples: Examples) -> Batch:
    """Pad on the right, with -100 for tokens' labels and 0 for all else. Columns that no model takes are left out."""
    batch = {}
    for name in (name for name in MODEL_INPUTS if name in examples[0]):
        values = [np.asarray(example[name]) for example in examples]
        whole = values[0].dtype.kind in "iub"
        if values[0].ndim:
            longest = max(map(len, values))
            filler = IGNORE_INDEX if name == "labels" and (whole or values[0].ndim > 1) else 0
            values = [pad_column(value, longest, filler) for value in values]
        batch[name] = torch.from_numpy(np.stack(values).astype(np.int64 if whole else np.float32, copy=False))
    if "input_ids" in batch:
        lengths = torch.tensor([len(example["input_ids"]) for example in examples])
        batch["attention_mask"] = (torch.arange(batch["input_ids"].shape[1]) < lengths[:, None]).long()
    return batch


@runtime_checkable
class SelfBatching(Protocol):
    """Data that forms its own batches, which may differ in size."""

    batches_an_epoch: int

    def batches(self, rng: np.random.Generator) -> list[np.ndarray]:
        """`batches_an_epoch` arrays of indices."""


def batch_count(data: Examples, batch_size: int) -> int:
    """Of an epoch."""
    return data.batches_an_epoch if isinstance(data, SelfBatching) else math.ceil(len(data) / batch_size)


def epoch_batches(data: Examples, batch_size: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Each example's index once, in shuffled batches. Those in a list are batched with others of like length."""
    if isinstance(data, SelfBatching):
        return data.batches(rng)
    order = data.shuffled(rng) if hasattr(data, "shuffled") else rng.permutation(len(data))
    if not (isinstance(data, list) and "input_ids" in data[0]):
        return np.split(order, range(batch_size, len(order), batch_size))
    lengths = np.array([len(data[i]["input_ids"]) for i in order])
    order = order[np.lexsort((lengths, np.arange(len(order)) // (_BUCKET * batch_size)))]
    batches = np.split(order, range(batch_size, len(order), batch_size))
    return [batches[i] for i in rng.permutation(len(batches))]


def class_weights(data: Examples, classes: int, choice: str | Sequence[float] | None) -> torch.Tensor | None:
    """Loss weights from the training labels. With several labels at once, they weigh each class's positives."""
    if not isinstance(choice, str):
        return None if choice is None else torch.tensor(choice, dtype=torch.float32)
    counts = np.zeros(classes)
    negatives = np.zeros(classes)
    several = False
    for index in range(len(data)):
        labels = np.asarray(data[index]["labels"])
        if several := labels.dtype.kind == "f" or labels.ndim > 1:
            rows = labels.reshape(-1, classes).astype(float)
            counts += rows.sum(axis=0, where=rows != IGNORE_INDEX)
            negatives += (1 - rows).sum(axis=0, where=rows != IGNORE_INDEX)
        else:
            counts += np.bincount(labels[labels >= 0].ravel(), minlength=classes)
    weights = (negatives if several else counts.max()) / np.maximum(counts, 1)
    return torch.tensor(np.maximum(weights, 1e-2) ** (1.0 if choice == "balanced" else 0.5), dtype=torch.float32)
