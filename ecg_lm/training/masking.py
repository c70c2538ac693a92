"""Changing ids for training, with no signal at hand: augmenting them, and hiding some for a masked model."""

from collections.abc import Sequence

import numpy as np
import torch

from ..errors import EcgError
from ..models.losses import IGNORE_INDEX
from ..signal.segments import WAVES
from ..tokenization.vocabulary import LEADS, MASK_ID, RESERVED
from ..tokenization.wave import EcgWaveTokenizer
from .batches import Batch, Example, collate

_LIMB_LEADS, _DERIVED_LEADS = 6, slice(2, 6)
_II, _V1 = LEADS.index("II"), LEADS.index("V1")  # beats are described on these
_COMPONENT_JITTER, _OTHER_JITTER, _GAIN_JITTER = 0.9, 0.3, 2.0  # standard deviations, in bins
_NAMELESS, _UNITLESS = 0.2, 0.08  # the shares of examples that lose their leads' names, and their unit
_TOKEN_SHARE = 0.3  # of a word that is hidden in part
_AS_STOCK, _STOCK_SHARE = 0.1, 0.15  # of the examples, and of their tokens
_STOCK_ODDS = (0.8, 0.1, 0.1)  # that a chosen token is masked, kept, or replaced at random


class TokenAugmenter:
    """Drops leads, their names or their unit, changes the gain, and moves values to nearby bins. Groups all stay.

    Args:
        tokenizer: Of the `v2` preset.
        fewer_leads: The share of the examples with many leads that lose some.
    """

    def __init__(self, tokenizer: EcgWaveTokenizer, fewer_leads: float = 0.4) -> None:
        table, size = tokenizer.field_table, len(tokenizer)
        self.fewer_leads = fewer_leads
        self.leads = table.field_ids["LEAD_"]
        self.sizes = table.field_ids["SIZE"]
        self.opening = table.opening_ids
        self.lowest, self.highest = np.arange(size), np.arange(size)
        self.jitter = np.zeros(size, np.float32)
        for field in table.scales:
            bins = table.field_ids[field][:-1]
            self.lowest[bins], self.highest[bins] = bins[0], bins[-1]
            self.jitter[bins] = _COMPONENT_JITTER if field in table.components else _OTHER_JITTER
        self.is_size = np.isin(np.arange(size), self.sizes)
        self.noise = np.random.default_rng(0).standard_normal(1 << 18, np.float32)

    def _kept_leads(self, rng: np.random.Generator) -> np.ndarray:
        """Of twelve: the limb leads, the eight that are recorded, or any."""
        kept, draw = np.ones(len(LEADS), bool), rng.random()
        if draw < 0.15:
            kept[_LIMB_LEADS:] = False
        elif draw < 0.25:
            kept[_DERIVED_LEADS] = False
        else:
            kept = rng.random(len(LEADS)) < rng.uniform(0.2, 0.95)
        kept[_II if draw < 0.8 else _V1] = True
        return kept

    def with_other_leads(self, ids: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Sometimes with fewer leads, or without their names. No value changes."""
        is_lead = (ids >= self.leads.start) & (ids < self.leads.stop)
        named = np.count_nonzero(np.bincount(ids[is_lead] - self.leads.start))
        if named > _LIMB_LEADS and rng.random() < self.fewer_leads:
            opens = is_lead | (ids < self.opening)
            kept_words = ~is_lead[opens] | self._kept_leads(rng)[(ids[opens] - self.leads.start) % len(LEADS)]
            return ids[kept_words[np.cumsum(opens) - 1]]
        if named <= 2 and rng.random() < _NAMELESS:
            return np.where(is_lead, self.leads[-1], ids)
        return ids

    def __call__(self, input_ids: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        ids = self.with_other_leads(input_ids.astype(np.int64), rng)
        is_size = self.is_size[ids]
        start = rng.integers(len(self.noise))
        noise = self.noise.take(np.arange(start, start + len(ids)), mode="wrap")
        moves = noise * self.jitter[ids] + is_size * rng.normal(0, _GAIN_JITTER)
        ids = np.clip(ids + np.rint(moves).astype(np.int64), self.lowest[ids], self.highest[ids])
        if rng.random() < _UNITLESS:
            ids[is_size] = self.sizes[-1]
        return ids


class BeatMasker:
    """Hides whole beats, and whole waves of other beats. A beat's timing counts as one wave.

    A wave's tokens give one another away, so they are hidden together.
    Pass it to `Trainer` as the data collator, or pass its `mask` to `train` as the transform.
    """

    def __init__(self, tokenizer: EcgWaveTokenizer, beat_share: float = 0.1, wave_share: float = 0.15) -> None:
        if not isinstance(tokenizer, EcgWaveTokenizer):
            raise EcgError("Masking beats needs a wave tokenizer. Load `wave-v2`, or train one.")
        self.beat_share, self.wave_share = beat_share, wave_share
        self._opening = tokenizer.model_settings()["opening_ids"]
        self._wave = np.full(len(tokenizer), -1)
        for field, ids in tokenizer.field_ids.items():
            wave = tokenizer.wave_of(field)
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
