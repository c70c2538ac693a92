"""Masking for a masked language model. A wave's tokens describe one another, so they are hidden together."""

from collections.abc import Sequence

import numpy as np
import torch

from ..errors import EcgError
from ..models.losses import IGNORE_INDEX
from ..signal.segments import WAVES
from ..tokenization.legacy.fields import wave_of
from ..tokenization.vocabulary import MASK_ID, RESERVED
from ..tokenization.wave import EcgWaveTokenizer
from .batches import Batch, Example, collate

_TOKEN_SHARE = 0.3  # of a word that is hidden in part
_AS_STOCK, _STOCK_SHARE = 0.1, 0.15  # of the examples, and of their tokens
_STOCK_ODDS = (0.8, 0.1, 0.1)  # that a chosen token is masked, kept, or replaced at random


class BeatMasker:
    """Hides whole beats, and whole waves of other beats. A beat's timing counts as one wave.

    Pass it to `Trainer` as the data collator, or pass its `mask` to `train` as the transform.
    """

    def __init__(self, tokenizer: EcgWaveTokenizer, beat_share: float = 0.1, wave_share: float = 0.15) -> None:
        if not isinstance(tokenizer, EcgWaveTokenizer):
            raise EcgError("Masking beats needs a wave tokenizer. Load `wave-compact`, or train one.")
        self.beat_share, self.wave_share = beat_share, wave_share
        self._opening = tokenizer.model_settings()["opening_ids"]
        self._wave = np.full(len(tokenizer), -1)
        named = tokenizer.vocabulary.settings.get("waves")
        declared = named and {field: WAVES.index(wave) for field, wave in named.items()}
        for field, ids in tokenizer.field_ids.items():
            wave = wave_of(field) if declared is None else declared.get(field)
            self._wave[ids.start : ids.stop] = len(WAVES) if wave is None else wave

    def mask(self, example: Example, rng: np.random.Generator) -> Example:
        """`labels` holds the hidden ids, and -100 elsewhere. At least one beat is hidden, if there is one."""
        ids = np.asarray(example["input_ids"], np.int64)
        real = ids >= len(RESERVED)
        beat = np.cumsum(real & (ids < self._opening))
        hidden = rng.random((beat[-1] + 1, 4)) < self.wave_share
        hidden[rng.random(len(hidden)) < self.beat_share] = True
        if real.any():
            hidden[rng.choice(beat[real])] = True
        chosen = real & hidden[beat, self._wave[ids]]
        return {"input_ids": np.where(chosen, MASK_ID, ids), "labels": np.where(chosen, ids, IGNORE_INDEX)}

    def __call__(self, examples: Sequence[Example]) -> Batch:
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        return collate([self.mask(example, rng) for example in examples])


class WordMasker:
    """For `wave-v2`: hides whole words, such as one lead of a beat, and scattered tokens of others.

    A hidden word keeps its lead's name. Some examples are masked as the stock collator does it, so that it works too.
    """

    def __init__(self, tokenizer: EcgWaveTokenizer, word_share: float = 0.25) -> None:
        self.word_share = word_share
        self._leads = tokenizer.field_table.field_ids["LEAD_"]
        self._vocabulary_size = len(tokenizer)

    def _in_words(self, ids: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        word = np.cumsum(ids < self._leads.stop)
        shares = rng.choice([1.0, _TOKEN_SHARE], word[-1] + 1) * (rng.random(word[-1] + 1) < self.word_share)
        names_a_lead = (ids >= self._leads.start) & (ids < self._leads.stop)
        return (rng.random(len(ids)) < shares[word]) & ~names_a_lead

    def mask(self, example: Example, rng: np.random.Generator) -> Example:
        """`labels` holds the chosen ids, and -100 elsewhere."""
        ids = np.asarray(example["input_ids"], np.int64)
        shown = np.full_like(ids, MASK_ID)
        if rng.random() < _AS_STOCK:
            chosen = rng.random(len(ids)) < _STOCK_SHARE
            others = [shown, ids, rng.integers(self._vocabulary_size, size=len(ids))]
            shown = np.choose(rng.choice(len(others), len(ids), p=_STOCK_ODDS), others)
        else:
            chosen = self._in_words(ids, rng)
        chosen &= ids >= len(RESERVED)
        return {"input_ids": np.where(chosen, shown, ids), "labels": np.where(chosen, ids, IGNORE_INDEX)}
