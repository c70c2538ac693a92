"""The order of a vocabulary's fields: which one belongs at each position, and refusing ids that are in another.

A word is a fixed run of fields, and a slot is one field of one kind of word. In `wave-v2`, each kind of token group
has a head word and then a lead word.
"""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..errors import EcgError
from ..signal.jit import compiled
from ..storage import pretrained
from ..tokenization.vocabulary import MASK_ID, RESERVED
from ..tokenization.wave import EcgWaveTokenizer

# For each kind of word, the first id and the one after the last of each of its fields.
Words = list[list[list[int]]]

NO_SLOT = -1  # of a special token, and of one that fits no word
_FIRST_ID = len(RESERVED)
# What a reading of the ids costs: one for each token that is out of place, and a little for each word.
_HEAD_COST, _LEAD_COST, _FURTHER_LEAD_COST, _STRAY_MASK_COST = 0.02, 0.01, 0.015, 0.5
_LOOKED_AT, _FEWEST_PAIRS = 512, 24  # tokens of a batch, and pairs of neighbours among them
_LEAST_IN_ORDER = 0.7  # of those pairs; a masking collator puts a few random tokens among them

# Models were once saved with a vocabulary's fingerprint and not its words. These are the published vocabularies that
# they read: `wave-v2`, and those of format 1, by the ids at which the fields of a beat begin and end.
_WAVE_V2 = "a7bbed66ac7e310d"
_FIELD_EDGES: dict[str | None, tuple[int, ...]] = {
    "bc1434616982024a": (  # wave-default
        6, 70, 134, 198, 295, 345, 395, 445, 486, 507, 528, 553, 574, 591, 616, 637, 662, 683, 709, 735, 752, 773, 790,
        854, 918,
    ),
    "a96af7b5d0b41b63": (6, 70, 134, 198, 295, 320, 345),  # wave-compact
    "c5af852fe1cb71a4": (6, 103, 153, 203),  # wave-timing
    "9c1234528518d8e2": (6, 26, 46, 66),  # wave-elp, with 20 clusters a wave
}  # fmt: skip


def words_of(tokenizer: EcgWaveTokenizer) -> Words:
    """A vocabulary other than `wave-v2` has one kind of word, the beat."""
    words = tokenizer.field_table.words.values() if tokenizer.vocabulary.is_wave_v2 else [tokenizer.fields]
    spans = tokenizer.field_ids
    return [[[spans[field].start, spans[field].stop] for field in fields] for fields in words]


@cache
def published_words(fingerprint: str | None) -> Words | None:
    """For a model that was saved without its words: those of the published vocabulary that it reads, if any."""
    if fingerprint == _WAVE_V2:
        return words_of(EcgWaveTokenizer.from_pretrained(pretrained("wave-v2")))
    edges = _FIELD_EDGES.get(fingerprint)
    return [[list(span) for span in pairwise(edges)]] if edges else None


class OrderCheck:
    """Call it on ids. Another vocabulary's fields lie at other ids, so its tokens seem to come in no order."""

    def __init__(self, words: Words) -> None:
        starts = sorted({start for word in words for start, _ in word})
        self._starts = torch.tensor(starts, device="cpu")
        self._follows = torch.zeros(len(starts), len(starts), dtype=torch.bool, device="cpu")
        openers = [starts.index(word[0][0]) for word in words]
        for word in words:
            fields = [starts.index(start) for start, _ in word]
            for before, after in pairwise(fields):
                self._follows[before, after] = True
            self._follows[fields[-1], openers] = True

    def __call__(self, input_ids: Tensor) -> None:
        ids = input_ids.flatten()[:_LOOKED_AT].cpu().long()
        fields = torch.bucketize(ids, self._starts, right=True) - 1
        ordinary = (ids[:-1] >= len(RESERVED)) & (ids[1:] >= len(RESERVED))
        in_order = self._follows[fields[:-1], fields[1:]][ordinary]
        if len(in_order) >= _FEWEST_PAIRS and in_order.float().mean() < _LEAST_IN_ORDER:
            raise EcgError(
                "The ids are not in the order of this model's vocabulary, so they come from another one. "
                "Use the tokenizer saved with the model."
            )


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
    """A vocabulary's slots, which are told even where a token is masked or was replaced.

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
