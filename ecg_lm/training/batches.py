"""From tokens to examples, which examples form each batch, and padding them into tensors."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..models.losses import IGNORE_INDEX
from ..tokenization.encoding import Tokens, pad_column, windows, with_special_tokens

Example = dict[str, Any]
Examples = Sequence[Example]
Transform = Callable[[Example, np.random.Generator], Example]
Batch = dict[str, torch.Tensor]
Collate = Callable[[Examples], Batch]

MODEL_INPUTS = ("input_ids", "labels", "frames", "context", "step_beats")
_BUCKET = 20  # batches whose examples are sorted by length together
_MIXTURE_BUCKET = 40  # the same, in a `Mixture`
_OVERHEAD_GROUPS = 12  # what an example costs beside its token groups
_GROUPS_AN_EXAMPLE = 30  # a batch of longer examples holds fewer of them


def _compact(ids: np.ndarray) -> np.ndarray:
    return ids.astype(np.int16) if ids.max() < 2**15 else ids


def recording_example(tokens: Tokens, labels: ArrayLike) -> dict[str, Any]:
    """A whole recording with a class index, or with a float vector for several labels."""
    return {"input_ids": _compact(with_special_tokens(tokens.ids)), "labels": labels}


def beat_examples(tokens: Tokens, beat_labels: np.ndarray, window: int) -> list[Example]:
    """Windows of at most `window` tokens. A beat's label sits on its first token; -100 marks all that is ignored."""
    labels = np.full(len(tokens.ids), IGNORE_INDEX, np.int16)
    labels[tokens.beat_starts()] = beat_labels
    return [
        {
            "input_ids": _compact(with_special_tokens(tokens.ids[start:stop])),
            "labels": np.pad(labels[start:stop], 1, constant_values=IGNORE_INDEX),
        }
        for start, stop in windows(tokens.cuts(), window - 2, 0, overflow=True, from_right=False)
        if (labels[start:stop] >= 0).any()
    ]


def text_examples(tokens: Tokens, window: int) -> list[Example]:
    """Unlabelled windows of at most `window` tokens, for a language model."""
    spans = windows(tokens.cuts(), window - 2, 0, overflow=True, from_right=False)
    return [
        {"input_ids": _compact(with_special_tokens(tokens.ids[start:stop]))} for start, stop in spans if stop > start
    ]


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


class Mixture(Sequence[Example]):
    """Parts of a corpus, each with the share of it that an epoch draws. An example's `starts` has its token groups."""

    def __init__(self, parts: Sequence[tuple[float, Examples]], batch_size: int) -> None:
        self.examples = [example for _, part in parts for example in part]
        self.draws = [(len(part), round(share * len(part))) for share, part in parts]
        self.costs = np.array([len(example["starts"]) + _OVERHEAD_GROUPS for example in self.examples])
        self.batch_size = batch_size
        self.batches_an_epoch = len(self._drawn_batches(np.random.default_rng(0)))

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        return self.examples[index]

    def _of_like_length(self, indices: np.ndarray) -> list[np.ndarray]:
        longest_first = indices[np.argsort(-self.costs[indices], kind="stable")]
        budget = self.batch_size * (_GROUPS_AN_EXAMPLE + _OVERHEAD_GROUPS)
        batches = []
        while len(longest_first):
            size = int(np.clip(budget // self.costs[longest_first[0]], 2, self.batch_size))
            batches.append(longest_first[:size])
            longest_first = longest_first[size:]
        return batches

    def _drawn_batches(self, rng: np.random.Generator) -> list[np.ndarray]:
        drawn, first = [], 0
        for size, count in self.draws:
            drawn.append(first + np.resize(rng.permutation(size), count))
            first += size
        order = rng.permutation(np.concatenate(drawn))
        chunks = np.array_split(order, max(1, len(order) // (_MIXTURE_BUCKET * self.batch_size)))
        return [batch for chunk in chunks for batch in self._of_like_length(chunk)]

    def batches(self, rng: np.random.Generator) -> list[np.ndarray]:
        """One epoch's. Their number varies a little with the draw, so a few are dropped or repeated."""
        batches = self._drawn_batches(rng)
        return [batches[i] for i in np.resize(rng.permutation(len(batches)), self.batches_an_epoch)]


def batch_count(data: Examples, batch_size: int) -> int:
    """Of an epoch."""
    return data.batches_an_epoch if isinstance(data, Mixture) else math.ceil(len(data) / batch_size)


def epoch_batches(data: Examples, batch_size: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Each example's index once, in shuffled batches. Those in a list are batched with others of like length."""
    if isinstance(data, Mixture):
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
