"""From the labelled corpus to batches: augmenting, masking, and padding."""

import numpy as np
import torch

from ...tokenization.encoding import with_special_tokens
from ...tokenization.wave import EcgWaveTokenizer
from ...training.augmenting import TokenAugmenter
from ...training.batches import Batch, Example, Examples, collate
from ...training.masking import WordMasker
from .records import Rhythm, Truth

# What may be known of a whole recording. Each is a row of numbers, with NaN for what is not.
RECORDING_TARGETS = ("facts", "template", "words", "measures")
_MASKED_WORDS = 0.2


class Views:
    """From an example to one augmented view of it; or to two, if it has `others` of its patient to agree with.

    Args:
        tokenizer: Of the `v2` preset.
        masked: The share of views in which some tokens are also masked. Their beats' classes are then not asked for.
    """

    def __init__(self, tokenizer: EcgWaveTokenizer, masked: float = 0.0) -> None:
        self.augment, self.masker, self.masked = TokenAugmenter(tokenizer), WordMasker(tokenizer, _MASKED_WORDS), masked

    def _view(self, example: Example, rng: np.random.Generator) -> Example:
        view = example | {"input_ids": with_special_tokens(self.augment(example["input_ids"], rng))}
        if rng.random() >= self.masked:
            return view
        view.pop("beats", None)
        return view | self.masker.mask(view, rng)

    def __call__(self, example: Example, rng: np.random.Generator) -> Example:
        views = [self._view(example, rng)]
        if others := example.get("others"):
            views.append(self._view(others[rng.integers(len(others))], rng))
        return {"views": views, "patient": example.get("patient", -1)}


def _rows(views: Examples, name: str, shape: tuple[int, ...], unknown: float, start: int = 0) -> torch.Tensor:
    """`(views, *shape)`: each view's array of that name, from index `start` on, and `unknown` elsewhere."""
    table = np.full((len(views), *shape), unknown, np.float32 if np.isnan(unknown) else np.int64)
    for row, view in zip(table, views, strict=True):
        if name in view:
            row[start : start + len(view[name])] = view[name]
    return torch.from_numpy(table)


def collate_corpus(examples: Examples) -> Batch:
    """`beats` and `rhythms` have a row for each token group, `[CLS]` and `[SEP]` included.

    Examples with two views come first, each as two neighbouring rows, and `patients` has one entry for each such row.
    """
    if "views" not in examples[0]:
        return collate([{"input_ids": example["input_ids"]} for example in examples])
    examples = sorted(examples, key=lambda example: -len(example["views"]))
    views = [view for example in examples for view in example["views"]]
    batch = collate([{"input_ids": view["input_ids"]} for view in views])
    groups = 2 + max(len(view["starts"]) for view in views)
    batch["labels"] = _rows(views, "labels", batch["input_ids"].shape[1:], -100)
    batch["beats"] = _rows(views, "beats", (groups,), Truth.UNKNOWN, start=1)
    batch["rhythms"] = _rows(views, "rhythms", (groups, len(Rhythm)), Truth.UNKNOWN, start=1)
    for name in RECORDING_TARGETS:
        if size := max(len(view.get(name, ())) for view in views):
            batch[name] = _rows(views, name, (size,), np.nan)
    paired = [example["patient"] for example in examples if len(example["views"]) > 1]
    return batch | {"patients": torch.tensor(paired, dtype=torch.long).repeat_interleave(2)}
