"""Token groups and the values of their fields, for many blocks at once. No value depends on the other blocks."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from ...io.leads import canonical_lead
from .beat_values import Places, Values, lead_values, timing_values
from .cutting import POINTS
from .fields import LEADS, RHYTHM_ORDER, TEMPLATE
from .template_values import template_values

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


@lru_cache(maxsize=256)
def lead_token(name: str) -> int:
    """The index of a lead's name in `LEADS`. A Holter's modified limb leads count as the limb leads."""
    name = canonical_lead(name.strip().removeprefix("ML"))
    return LEADS.index(name) if name in LEADS else len(LEADS) - 1


def rhythm_order(names: Sequence[str]) -> list[int]:
    """Columns in the order in which leads are described."""
    ranks = [RHYTHM_ORDER.index(lead) if lead != "?" else len(LEADS) for lead in (LEADS[lead_token(n)] for n in names)]
    return sorted(range(len(names)), key=ranks.__getitem__)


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
