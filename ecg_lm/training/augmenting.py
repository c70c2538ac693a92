"""Augmenting `wave-v2` ids, with no signal at hand."""

import numpy as np

from ..tokenization.wave import EcgWaveTokenizer
from ..tokenization.wave_v2.fields import LEADS

_LIMB_LEADS, _DERIVED_LEADS = 6, slice(2, 6)
_II, _V1 = LEADS.index("II"), LEADS.index("V1")  # beats are described on these
_COMPONENT_JITTER, _OTHER_JITTER, _GAIN_JITTER = 0.9, 0.3, 2.0  # standard deviations, in bins
_NAMELESS, _UNITLESS = 0.2, 0.08  # the shares of examples that lose their leads' names, and their unit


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
