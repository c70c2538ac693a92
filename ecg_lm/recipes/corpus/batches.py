"""From the corpus to batches: mixing its parts, hiding leads and units, and padding."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ...io.leads import STANDARD_LEADS
from ...tokenization.vocabulary import CLS_ID, SEP_ID
from ...tokenization.wave import EcgWaveTokenizer
from ...tokenization.wave_v2.fields import COMPONENTS, LEADS
from ...training.batches import Batch
from .labels import FACTS
from .records import Example, Truth

TEMPLATE_VALUES = len(STANDARD_LEADS) * (1 + sum(COMPONENTS.values()))
_BUCKET = 6  # batches whose examples are sorted by length together


class Mixture(Sequence[Example]):
    """Parts of the corpus, each with the share of it that an epoch draws."""

    def __init__(self, parts: Sequence[tuple[float, Sequence[Example]]], batch_size: int) -> None:
        self.examples = [example for _, part in parts for example in part]
        self.sizes = [(len(part), round(share * len(part))) for share, part in parts]
        self.groups = np.array([len(example["starts"]) for example in self.examples])
        self.batch_size = batch_size

    def __len__(self) -> int:
        return sum(drawn for _, drawn in self.sizes) // self.batch_size * self.batch_size

    def __getitem__(self, index: Any) -> Any:
        return self.examples[index % len(self.examples)]

    def shuffled(self, rng: np.random.Generator) -> np.ndarray:
        """An epoch's examples, in batches of like length."""
        firsts = np.cumsum([0, *(size for size, _ in self.sizes)])
        drawn = [
            first + np.resize(rng.permutation(size), count)
            for first, (size, count) in zip(firsts, self.sizes, strict=False)
        ]
        order = rng.permutation(np.concatenate(drawn))[: len(self)]
        order = order[np.lexsort((self.groups[order], np.arange(len(order)) // (_BUCKET * self.batch_size)))]
        return rng.permutation(order.reshape(-1, self.batch_size)).ravel()


class TokenAugmenter:
    """Augments ids: it hides leads, their names or their unit, changes the gain, and moves values to the next bin."""

    def __init__(self, tokenizer: EcgWaveTokenizer) -> None:
        spans, size = tokenizer.field_ids, len(tokenizer)
        self.leads = spans["LEAD_"]
        self.sizes = spans["SIZE"]
        self.opening = tokenizer.scheme.opening_ids
        self.low = np.arange(size)
        self.high = np.arange(size)
        self.blur = np.zeros(size, np.float32)
        for field, ids in spans.items():
            if field in tokenizer.scales:
                self.low[ids[:-1]], self.high[ids[:-1]] = ids[0], ids[-2]
                self.blur[ids[:-1]] = 0.9 if field in tokenizer.field_table.components else 0.3
        self.is_size = np.isin(np.arange(size), self.sizes)
        self.noise = np.random.default_rng(0).standard_normal(1 << 18, np.float32)

    def _kept_leads(self, rng: np.random.Generator) -> np.ndarray:
        """Of twelve: the limb leads, the eight that are recorded, or any."""
        kept, draw = np.ones(len(LEADS), bool), rng.random()
        if draw < 0.15:
            kept[6:] = False
        elif draw < 0.25:
            kept[2:6] = False
        else:
            kept = rng.random(len(LEADS)) < rng.uniform(0.2, 0.95)
        kept[1 if draw < 0.8 else 6] = True  # the beats are described on II and V1
        return kept

    def __call__(self, example: Example, rng: np.random.Generator) -> Example:
        ids = example["input_ids"].astype(np.int64)
        starts = example["starts"]
        is_lead = (ids >= self.leads.start) & (ids < self.leads.stop)
        names = np.bincount(ids[is_lead] - self.leads.start, minlength=len(LEADS))
        if np.count_nonzero(names) > 6 and rng.random() < 0.4:
            opens = is_lead | (ids < self.opening)
            words = np.where(is_lead[opens], self._kept_leads(rng)[(ids[opens] - self.leads.start) % len(LEADS)], True)
            ids = ids[words[np.cumsum(opens) - 1]]
            starts = np.flatnonzero(ids < self.opening)
        elif np.count_nonzero(names) <= 2 and rng.random() < 0.2:
            ids[is_lead] = self.leads[-1]
        at = rng.integers(len(self.noise) - len(ids))
        is_size = self.is_size[ids]
        moves = self.noise[at : at + len(ids)] * self.blur[ids] + is_size * rng.normal(0, 2.0)
        ids = np.clip(ids + np.rint(moves).astype(np.int64), self.low[ids], self.high[ids])
        if rng.random() < 0.08:
            ids[is_size] = self.sizes[-1]
        return example | {"input_ids": ids, "starts": starts}


def collate_corpus(examples: Sequence[Example]) -> Batch:
    """`beats` and `rhythms` have a row for each group, `[CLS]` and `[SEP]` included. NaN facts are unknown."""
    count = len(examples)
    groups = 2 + max(len(example["starts"]) for example in examples)
    batch: dict[str, np.ndarray] = {
        "input_ids": np.zeros((count, 2 + max(len(example["input_ids"]) for example in examples)), np.int64),
        "beats": np.full((count, groups), Truth.UNKNOWN, np.int64),
        "rhythms": np.full((count, groups, examples[0]["rhythms"].shape[1]), Truth.UNKNOWN, np.int8),
        "facts": np.full((count, len(FACTS) + 1), np.nan, np.float32),
        "template": np.full((count, TEMPLATE_VALUES), np.nan, np.float32),
    }
    for row, example in enumerate(examples):
        length = len(example["input_ids"])
        inner = slice(1, 1 + len(example["starts"]))
        batch["input_ids"][row, 1 : length + 1] = example["input_ids"]
        batch["input_ids"][row, [0, length + 1]] = CLS_ID, SEP_ID
        batch["beats"][row, inner] = example["beats"]
        batch["rhythms"][row, inner] = example["rhythms"]
        for name in {"facts", "template"} & set(example):
            batch[name][row] = example[name]
    return {name: torch.from_numpy(array) for name, array in batch.items()}
