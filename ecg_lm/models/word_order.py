"""The order in which a vocabulary's fields follow one another, and refusing ids that are in another."""

from functools import cache
from itertools import pairwise

import torch
from torch import Tensor

from ..errors import EcgError
from ..storage import pretrained
from ..tokenization.vocabulary import RESERVED
from ..tokenization.wave import EcgWaveTokenizer

# For each kind of word, the first id and the one after the last of each of its fields.
Words = list[list[list[int]]]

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
    """A legacy vocabulary has one kind of word, the beat."""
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
