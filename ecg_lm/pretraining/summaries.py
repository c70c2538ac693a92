"""A recording's token values as one row of numbers: a target that needs no label, and a baseline's features."""

import numpy as np

from ..io.leads import STANDARD_LEADS
from ..tokenization.wave import EcgWaveTokenizer
from ..tokenization.wave_v2.fields import GROUP_KINDS, TEMPLATE
from ..tokenization.wave_v2.vectors import KINDS, LEAD, OPENS_LEAD, SHAPE, SIZE, SIZE_KNOWN, token_values

_TEMPLATE_COLUMNS = [SIZE, *range(SHAPE.start, SHAPE.stop + 3)]  # the three are the waves left between the beats
_TIMING_COLUMNS = slice(SHAPE.start, SHAPE.start + 5)
_BEAT_LEAD_COLUMNS = slice(SHAPE.start, None)
_SIZE_WEIGHT = 3.0  # a lead's log size varies about this much less than a component does


class ValueSummary:
    """Each standard lead's template beat, and the mean and SD of the beats' timing and of their leads' values.

    Attributes:
        template_size: How many of the `size` values describe the template beats. They come first.
    """

    def __init__(self, tokenizer: EcgWaveTokenizer) -> None:
        table = tokenizer.field_table
        self._values = token_values(table)
        self._first_inner_id = table.field_ids["LEAD_"].stop
        self.template_size = len(STANDARD_LEADS) * len(_TEMPLATE_COLUMNS)
        beat_columns = self._values[0, _TIMING_COLUMNS].size + self._values[0, _BEAT_LEAD_COLUMNS].size
        self.size = self.template_size + 2 * beat_columns

    def _templates(self, words: np.ndarray) -> np.ndarray:
        """From template leads' words to each standard lead's first, `(leads, values)`."""
        values = words[:, _TEMPLATE_COLUMNS]
        values[:, 0] = np.where(words[:, SIZE_KNOWN] > 0, _SIZE_WEIGHT * values[:, 0], np.nan)
        table = np.full((len(STANDARD_LEADS) + 1, len(_TEMPLATE_COLUMNS)), np.nan, np.float32)
        table[words[::-1, LEAD].argmax(axis=1)] = values[::-1]
        return table[:-1]

    def __call__(self, ids: np.ndarray) -> np.ndarray:
        """`(size,)`, with NaN for what the recording lacks."""
        words = np.add.reduceat(self._values[ids], np.flatnonzero(ids < self._first_inner_id))
        is_lead = words[:, OPENS_LEAD] > 0
        kinds = words[~is_lead, KINDS][np.cumsum(~is_lead) - 1] > 0  # of each word's token group
        in_beat, in_template = (kinds[:, GROUP_KINDS.index(kind)] for kind in ("beat", TEMPLATE))
        parts = [self._templates(words[is_lead & in_template]).ravel()]
        for rows in (words[in_beat & ~is_lead, _TIMING_COLUMNS], words[in_beat & is_lead, _BEAT_LEAD_COLUMNS]):
            parts += [rows.mean(axis=0), rows.std(axis=0)] if len(rows) else [np.full(2 * rows.shape[1], np.nan)]
        return np.concatenate(parts, dtype=np.float32)
