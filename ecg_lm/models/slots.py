"""Which field belongs at each position of `wave-v2` ids, even where the token is masked or was replaced.

A slot is one field of one kind of word. Words come as a head word and then a lead word for each kind of token group.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import EcgError
from ..signal.jit import compiled
from ..tokenization.vocabulary import MASK_ID, RESERVED
from .word_order import Words

NO_SLOT = -1  # of a special token, and of one that fits no word
_FIRST_ID = len(RESERVED)
# What a reading of the ids costs: one for each token that is out of place, and a little for each word.
_HEAD_COST, _LEAD_COST, _FURTHER_LEAD_COST, _STRAY_MASK_COST = 0.02, 0.01, 0.015, 0.5


@compiled
def _misfits(ids: np.ndarray, start: int, low: np.ndarray, high: np.ndarray, first: int, last: int) -> int:
    """How many tokens from `start` on are out of place in the slots from `first` to `last`."""
    count = 0
    for offset in range(min(last - first, len(ids) - start)):
        token = ids[start + offset]
        count += token != MASK_ID and not low[first + offset] <= token < high[first + offset]
    return count


@compiled
def _parse(ids: np.ndarray, low: np.ndarray, high: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The slots of the cheapest reading, by dynamic programming. A state is the kind of the latest word."""
    kinds = len(edges) - 1
    cost = np.full((len(ids) + 1, kinds), 1e9)
    cost[0] = 0
    # How each state was reached: from which position and state, and whether by a word or by a lone token.
    origin = np.zeros((len(ids) + 1, kinds), np.int64)
    earlier = np.zeros((len(ids) + 1, kinds), np.int64)
    by_word = np.zeros((len(ids) + 1, kinds), np.bool_)
    for start in range(len(ids)):
        lone = _STRAY_MASK_COST if ids[start] == MASK_ID else 1.0 * (ids[start] >= _FIRST_ID)
        cheapest = 0
        for kind in range(kinds):
            if cost[start, kind] < cost[start, cheapest]:
                cheapest = kind
            if cost[start, kind] + lone < cost[start + 1, kind]:
                cost[start + 1, kind] = cost[start, kind] + lone
                origin[start + 1, kind], earlier[start + 1, kind], by_word[start + 1, kind] = start, kind, False
        for kind in range(kinds):
            before, price = cheapest, _HEAD_COST
            if kind % 2:  # a lead word, which follows its head word or another of its own kind
                further = cost[start, kind] + _FURTHER_LEAD_COST < cost[start, kind - 1] + _LEAD_COST
                before, price = (kind, _FURTHER_LEAD_COST) if further else (kind - 1, _LEAD_COST)
            total = cost[start, before] + price + _misfits(ids, start, low, high, edges[kind], edges[kind + 1])
            stop = min(start + edges[kind + 1] - edges[kind], len(ids))
            if total < cost[stop, kind]:
                cost[stop, kind] = total
                origin[stop, kind], earlier[stop, kind], by_word[stop, kind] = start, before, True
    slots = np.full(len(ids), NO_SLOT)
    stop, kind = len(ids), int(cost[-1].argmin())
    while stop:
        start = origin[stop, kind]
        if by_word[stop, kind]:
            for offset in range(stop - start):
                slots[start + offset] = edges[kind] + offset
        stop, kind = start, earlier[stop, kind]
    return slots


class Slots:
    """A vocabulary's slots.

    Attributes:
        low: `(slots,)`, the first id of each one's field.
        high: `(slots,)`, the id after its last.
        edges: `(kinds of word + 1,)`, each word's first slot.
    """

    def __init__(self, words: Words | None, cluster_starts: Sequence[int]) -> None:
        if not words:
            raise EcgError("The config names no vocabulary. Make it with `from_preset(tokenizer=...)`.")
        self.low, self.high = np.array([span for word in words for span in word]).T.copy()
        self.edges = np.cumsum([0, *map(len, words)])
        # A measure's last token, and a lead's, says that it is unknown. A cluster has no such token.
        self._unknown = np.where(np.isin(self.low, cluster_starts), MASK_ID, self.high - 1)

    def __len__(self) -> int:
        return len(self.low)

    def parse(self, input_ids: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Each token's slot; and the ids with every masked or misplaced token made an unknown one of its field."""
        ids, real = input_ids.cpu().long().numpy(), mask.cpu().numpy()
        slots = np.full(ids.shape, NO_SLOT)
        for row in range(len(ids)):
            slots[row, real[row]] = _parse(ids[row, real[row]], self.low, self.high, self.edges)
        misplaced = (slots != NO_SLOT) & ((ids < self.low[slots]) | (ids >= self.high[slots]))
        readable = np.where(misplaced, self._unknown[slots], ids)
        return torch.from_numpy(slots).to(input_ids.device), torch.from_numpy(readable).to(input_ids.device)
