"""From the values of token groups to their ids, in order."""

from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...errors import EcgError
from ..vocabulary import NOISE_ID
from .beat_values import Values
from .field_table import FieldTable
from .fields import GROUP_KINDS, TEMPLATE
from .groups import TokenGroups


class Kind(IntEnum):
    """An index into `GROUP_KINDS`, or a gap in every lead."""

    BEAT = 0
    TEMPLATE = 1
    BEATLESS = 2
    GAP = 3


class Coded(NamedTuple):
    """Token groups in order: their ids end to end, and for each its kind, number of tokens and span."""

    ids: np.ndarray
    kinds: np.ndarray
    sizes: np.ndarray
    spans: np.ndarray


_NOTHING = Coded(np.empty(0, np.int32), np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, 2)))


def _product(rows: np.ndarray, matrix: np.ndarray, blocks: list[slice]) -> np.ndarray:
    """`rows @ matrix.T`, a block at a time: how BLAS rounds depends on the number of rows, and no id may."""
    out = np.empty((len(rows), len(matrix)), np.result_type(rows, matrix))
    transposed = matrix.T
    for block in blocks:
        np.matmul(rows[block], transposed, out=out[block])
    return out


class WordCoder:
    """Turns the values of a word's fields into ids. For speed, it does `Scale.bin_of` for all fields at once."""

    def __init__(self, table: FieldTable, fields: list[str]) -> None:
        self.table, self.fields = table, fields
        self.binned = [i for i, field in enumerate(fields) if field in table.scales]
        low, high, self.bins, self.knee = np.array([table.scales[fields[i]] for i in self.binned]).T[..., None]
        self.low, self.high = self._warp(low), self._warp(high)
        self.first_ids = np.array([table.field_ids[field].start for field in fields], np.int32)
        codebooks = {field: table.codebooks[field] for field in fields if field in table.codebooks}
        self.half_squares = {field: 0.5 * np.einsum("ij,ij->i", rows, rows) for field, rows in codebooks.items()}

    def _warp(self, values: np.ndarray | list[np.ndarray]) -> np.ndarray:
        bent = self.knee[:, 0] > 0
        out = np.array(values, float)
        out[bent] = np.arcsinh(out[bent] / self.knee[bent])
        return out

    def _nearest(self, field: str, waves: np.ndarray, blocks: list[slice]) -> np.ndarray:
        scores = _product(self.table.squashed(field, waves), self.table.codebooks[field], blocks)
        scores -= self.half_squares[field]
        return scores.argmax(axis=1)

    def __call__(self, values: Values, blocks: list[slice] | None = None) -> np.ndarray:
        """`(words, fields)`. `blocks` are the words of each block."""
        if missing := [field for field in self.fields if field not in values]:
            raise EcgError(
                f"The vocabulary has the field {missing[0]}, which this copy of ecg-lm does not measure. Use the copy "
                "that made it, or add the field's values as docs/architecture.md describes."
            )
        bins = self._warp([values[self.fields[i]] for i in self.binned])
        bins -= self.low
        bins *= self.bins / (self.high - self.low)
        np.minimum(np.maximum(bins, 0, out=bins), self.bins - 1, out=bins)
        codes = np.empty((len(self.fields), bins.shape[1]), np.int32)
        codes[self.binned] = np.fmin(bins, self.bins)  # the last code stands for NaN
        for row, field in enumerate(self.fields):
            if field in self.half_squares:
                codes[row] = self._nearest(field, values[field], blocks or [slice(None)])
            elif field not in self.table.scales:
                codes[row] = values[field]
        return codes.T + self.first_ids


class GroupCoder:
    """Turns the token groups of some blocks into each block's ids."""

    def __init__(self, table: FieldTable) -> None:
        self.table = table
        self.words = {word: WordCoder(table, fields) for word, fields in table.words.items()}

    def _lead_words(self, part: TokenGroups, count: int) -> np.ndarray:
        edges = part.blocks[part.owners].searchsorted(np.arange(count + 1)).tolist()
        blocks = [slice(start, stop) for start, stop in pairwise(edges) if stop > start]
        values = part.lead_values
        if part.kind == TEMPLATE:
            arrays = self.table.vocabulary.arrays
            mean, axes, spread = (arrays[f"{TEMPLATE}.{name}"] for name in ("mean", "axes", "spread"))
            components = _product(values["template"] - mean, axes, blocks) / spread
            values = values | dict(zip(self.table.components, components.T, strict=True))
        return self.words[f"{part.kind}_lead"](values, blocks)

    def __call__(self, parts: list[TokenGroups], count: int) -> list[Coded]:
        """Merge the groups of each of `count` blocks in time. A template beat follows the last group of its window."""
        if not parts:
            return [_NOTHING] * count
        leads = [np.bincount(part.owners, minlength=len(part.spans)) for part in parts]
        kinds = np.concatenate([np.full(len(part.spans), GROUP_KINDS.index(part.kind)) for part in parts])
        kinds[(kinds == Kind.BEATLESS.value) & (np.concatenate(leads) == 0)] = Kind.GAP
        spans = np.concatenate([part.spans for part in parts], dtype=float)
        blocks = np.concatenate([part.blocks for part in parts])
        widths = [(len(self.table.words[part.kind]), len(self.table.words[f"{part.kind}_lead"])) for part in parts]
        sizes = np.concatenate([head + lead * number for (head, lead), number in zip(widths, leads, strict=True)])
        order = np.lexsort((np.where(kinds == Kind.TEMPLATE.value, spans[:, 1] - 1e-6, spans[:, 0]), blocks))
        cuts = np.concatenate([[0], sizes[order].cumsum()])
        starts = np.empty(len(sizes), np.int64)
        starts[order] = cuts[:-1]

        ids, done = np.empty(cuts[-1], np.int32), 0
        for part, (head, lead) in zip(parts, widths, strict=True):
            own = starts[done : done + len(part.spans)]
            ids[own[:, None] + np.arange(head)] = self.words[part.kind](part.values)
            place = np.arange(len(part.owners)) - part.owners.searchsorted(part.owners)
            ids[(own[part.owners] + head + lead * place)[:, None] + np.arange(lead)] = self._lead_words(part, count)
            done += len(own)
        ids[starts[kinds == Kind.GAP.value]] = NOISE_ID

        kinds, sizes, spans = kinds[order], sizes[order], spans[order]
        edges = blocks[order].searchsorted(np.arange(count + 1)).tolist()
        return [Coded(ids[cuts[a] : cuts[b]], kinds[a:b], sizes[a:b], spans[a:b]) for a, b in pairwise(edges)]
