"""Token groups: the values of their fields, and then their ids, for many blocks at once. No block affects another."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from ...errors import EcgError
from ..vocabulary import NOISE_ID
from .fields import GROUP_KINDS, TEMPLATE, FieldTable
from .measuring import POINTS, Places, Values, lead_values, template_values, timing_values

Cuts = TypeVar("Cuts")

_UNKNOWN_RR, _LONGEST_RR = 0.5, 2.5  # seconds, as they count towards a beat's merit
_CLEAN_WEIGHT = 0.5


class TokenGroups(NamedTuple):
    """The groups of one kind in some blocks. Times are at the working rate.

    Attributes:
        kind: One of `fields.GROUP_KINDS`.
        blocks: `(groups,)`, the block that each lies in, in order.
        spans: `(groups, 2)`, the time that each describes; a beat's peak, twice.
        values: For the fields of the word about all leads, `(groups,)`.
        owners: `(lead words,)`, the group that each belongs to, in order.
        lead_values: For the fields of the lead words, `(lead words, ...)`.
    """

    kind: str
    blocks: np.ndarray
    spans: np.ndarray
    values: Values
    owners: np.ndarray
    lead_values: Values


class BeatCuts(NamedTuple):
    """One block's beats. The held beats are the latest earlier ones and then these.

    Attributes:
        peaks: `(beats,)`.
        sure: `(beats,)`, the detector's log odds.
        rr: `(held,)`, the interval before each, in seconds.
        cuts: `(leads, held, POINTS)`, for the leads on which some beat is described.
        weights: `(leads, held)`, from zero where such a lead is off to one where it is clean.
        skipped: How many of the recording's beats came before the held ones.
        owners: `(lead words,)`, the beat that each describes.
        leads: `(lead words,)`, each one's row of `cuts`.
        lead_values: Those of the lead words' values that the detector gives.
    """

    peaks: np.ndarray
    sure: np.ndarray
    rr: np.ndarray
    cuts: np.ndarray
    weights: np.ndarray
    skipped: int
    owners: np.ndarray
    leads: np.ndarray
    lead_values: Values


class TemplateCuts(NamedTuple):
    """One block's template beats: `spans` and `counts` have a row for each, and the others one for each lead word."""

    spans: np.ndarray
    counts: np.ndarray
    owners: np.ndarray
    lead_tokens: np.ndarray
    shapes: np.ndarray
    rests: np.ndarray


class BlockCuts(NamedTuple):
    """What `Extractor` takes from one block. `sized` says that its values are mV."""

    beats: BeatCuts | None
    templates: TemplateCuts | None
    beatless: TokenGroups | None
    sized: bool


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Where each of some runs begins, when they are laid end to end."""
    return lengths.cumsum() - lengths


def _places(lengths: np.ndarray) -> np.ndarray:
    """Each item's place in its own run.

    >>> _places(np.array([2, 3])).tolist()
    [0, 1, 0, 1, 2]
    """
    return np.arange(lengths.sum()) - _starts(lengths).repeat(lengths)


def _joined(tables: Sequence[Values]) -> Values:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def _owners(own: Sequence[np.ndarray], groups: np.ndarray) -> np.ndarray:
    """From each block's owners, counted among its own `groups`, to those of all blocks."""
    return np.concatenate(own) + _starts(groups).repeat([len(owners) for owners in own])


def _beat_groups(blocks: np.ndarray, parts: Sequence[BeatCuts]) -> TokenGroups:
    """The held beats of all blocks are laid end to end, once for their timing and once for each lead that is used."""
    new, held, leads, words, skipped = np.array(
        [(len(part.peaks), len(part.rr), len(part.cuts), len(part.owners), part.skipped) for part in parts]
    ).T
    rr, places = np.concatenate([part.rr for part in parts]), _places(held)
    is_new = places >= (held - new).repeat(held)
    values = {name: column[is_new] for name, column in timing_values(rr, places).items()}
    values["SURE"] = np.concatenate([part.sure for part in parts])

    run_lengths = held.repeat(leads)
    rows = Places(_places(run_lengths), skipped.repeat(leads * held))
    # Beats after long intervals are seldom ectopic, so the clean ones among them stand for the template.
    lateness = np.minimum(np.where(np.isnan(rr), _UNKNOWN_RR, rr), _LONGEST_RR)
    cleanness = np.minimum(np.concatenate([part.weights.ravel() for part in parts]), _CLEAN_WEIGHT)
    merit = lateness[_starts(held).repeat(leads * held) + rows.among_held] * cleanness
    measured = lead_values(np.concatenate([part.cuts.reshape(-1, POINTS) for part in parts]), merit, rows)

    run_of_word = _starts(leads).repeat(words) + np.concatenate([part.leads for part in parts])
    place_of_word = (held - new).repeat(words) + np.concatenate([part.owners for part in parts])
    row_of_word = _starts(run_lengths)[run_of_word] + place_of_word
    lead_words = {name: column[row_of_word].astype(np.float32, copy=False) for name, column in measured.items()}
    lead_words |= _joined([part.lead_values for part in parts])
    spans = np.concatenate([part.peaks for part in parts]).repeat(2).reshape(-1, 2)
    owners = _owners([part.owners for part in parts], new)
    return TokenGroups("beat", blocks.repeat(new), spans, values, owners, lead_words)


def _template_groups(blocks: np.ndarray, parts: Sequence[TemplateCuts]) -> TokenGroups:
    groups = np.array([len(part.spans) for part in parts])
    joined = TemplateCuts(*map(np.concatenate, zip(*parts, strict=True)))
    values, lead_words = template_values(joined.counts, joined.shapes, joined.rests)
    lead_words["LEAD_"] = joined.lead_tokens
    owners = _owners([part.owners for part in parts], groups)
    return TokenGroups(TEMPLATE, blocks.repeat(groups), joined.spans, values, owners, lead_words)


def _beatless_groups(blocks: np.ndarray, parts: Sequence[TokenGroups]) -> TokenGroups:
    groups = np.array([len(part.spans) for part in parts])
    return TokenGroups(
        "beatless",
        blocks.repeat(groups),
        np.concatenate([part.spans for part in parts]),
        _joined([part.values for part in parts]),
        _owners([part.owners for part in parts], groups),
        _joined([part.lead_values for part in parts]),
    )


def _present(parts: Iterable[Cuts | None]) -> tuple[np.ndarray, list[Cuts]]:
    found = {block: part for block, part in enumerate(parts) if part is not None}
    return np.array(list(found)), list(found.values())


def measure(blocks: Sequence[BlockCuts]) -> list[TokenGroups]:
    """The groups of each kind that the blocks hold, in the order of `fields.GROUP_KINDS`."""
    groups = []
    if any(block.beats for block in blocks):
        groups.append(_beat_groups(*_present(block.beats for block in blocks)))
    if any(block.templates for block in blocks):
        groups.append(_template_groups(*_present(block.templates for block in blocks)))
    if any(block.beatless for block in blocks):
        groups.append(_beatless_groups(*_present(block.beatless for block in blocks)))
    unsized = np.array([not block.sized for block in blocks])
    for part in groups if unsized.any() else ():
        part.lead_values["SIZE"][unsized[part.blocks[part.owners]]] = np.nan
    return groups


# From the values of token groups to their ids, in order.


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
