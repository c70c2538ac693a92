"""The order in which a vocabulary's fields follow one another, and refusing ids that are in another."""

from functools import cache
from itertools import pairwise

import torch
from torch import Tensor

from ..errors import EcgError
from ..storage import shipped_folders
from ..tokenization.vocabulary import RESERVED
from ..tokenization.wave import EcgWaveTokenizer

# For each kind of word, the first id and the one after the last of each of its fields.
Words = list[list[list[int]]]

_LOOKED_AT, _FEWEST_PAIRS = 512, 24  # tokens of a batch, and pairs of neighbours among them
_LEAST_IN_ORDER = 0.7  # of those pairs; a masking collator puts a few random tokens among them


def words_of(tokenizer: EcgWaveTokenizer) -> Words:
    """A legacy vocabulary has one kind of word, the beat."""
    words = tokenizer.field_table.words.values() if tokenizer.vocabulary.is_wave_v2 else [tokenizer.fields]
    spans = tokenizer.field_ids
    return [[[spans[field].start, spans[field].stop] for field in fields] for fields in words]


@cache
def published_words(fingerprint: str | None) -> Words | None:
    """For a model that was saved without its words: those of the published vocabulary that it reads, if any."""
    for name, folder in shipped_folders().items():
        if name.startswith("wave-") and f'"{fingerprint}"' in (folder / "vocabulary.json").read_text(encoding="utf-8"):
            return words_of(EcgWaveTokenizer.from_pretrained(folder))
    return None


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
