"""A window of `wave-v2` ids as words, beside the reference: the same words as a normal heart would give them.

The reference is the mean beat of normal records, in a steady rhythm. It is stored as the fields' values and not as ids,
so that it serves every vocabulary that was trained like `wave-v2`. `recipes/reference_beat.py` makes it.
"""

from collections import Counter
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safetensors.numpy import load_file

from ...io.leads import STANDARD_LEADS
from ...tokenization.vocabulary import LEADS, RESERVED
from ...tokenization.wave.fields import GROUP_KINDS, TEMPLATE, TEMPLATE_LEAD, FieldTable
from ...tokenization.wave.groups import WordCoder

REFERENCE_FILE = Path(__file__).with_name("reference.safetensors")
_STANDS_FOR_UNNAMED = STANDARD_LEADS.index("II")  # which most monitors' and patches' leads resemble


class Lead(NamedTuple):
    """`token` is an index into `LEADS`. Unnamed leads share one, so `repeat` counts the earlier ones in the group."""

    token: int
    repeat: int


class Word(NamedTuple):
    """`kind` is a key of the vocabulary's words, and `group` counts the window's token groups from 0."""

    kind: str
    group: int
    lead: Lead | None
    positions: np.ndarray


class TemplateCoder:
    """Between a template beat of one lead and its tokens' values: `SIZE`, and then the components.

    Attributes:
        places: `(values,)`, where those tokens stand in a template beat's lead word.
        mean: `(POINTS,)`, of a beat of size one.
        axes: `(components, POINTS)`, orthonormal.
        spread: `(components,)`, the SD along each axis.
    """

    def __init__(self, table: FieldTable) -> None:
        self.table, self.fields = table, ["SIZE", *table.components]
        self.places = np.array([table.words[TEMPLATE_LEAD].index(field) for field in self.fields])
        arrays = table.vocabulary.arrays
        self.mean, self.axes, self.spread = (arrays[f"{TEMPLATE}.{name}"] for name in ("mean", "axes", "spread"))

    def components(self, shapes: np.ndarray) -> np.ndarray:
        """From `(words, POINTS)` of size one."""
        return (shapes - self.mean) @ self.axes.T / self.spread

    def ids(self, beats: np.ndarray, sized: bool) -> np.ndarray:
        """From `(words, POINTS)` to `(words, values)`, as the tokenizer has it."""
        sizes = np.ptp(beats, axis=1, keepdims=True)
        values = np.hstack([np.where(sized, np.log(sizes), np.nan), self.components(beats / sizes)])
        return WordCoder(self.table, self.fields)(dict(zip(self.fields, values.T, strict=True)))

    def beats(self, ids: np.ndarray) -> np.ndarray:
        """From `(words, values)` ids to `(words, POINTS)`: in mV, or of size one where `SIZE` is unknown."""
        values = np.nan_to_num(bin_centres(self.table)[ids])
        return (self.mean + (values[:, 1:] * self.spread) @ self.axes) * np.exp(values[:, :1])


@lru_cache(maxsize=4)
def bin_centres(table: FieldTable) -> np.ndarray:
    """`(vocabulary,)`: the value that each token of a measure stands for. NaN for unknown, and for other tokens."""
    centres = np.full(len(table.names), np.nan)
    for field, scale in table.scales.items():
        centres[table.field_ids[field][:-1]] = scale.centres()
    return centres


@lru_cache(maxsize=4)
def reference_words(table: FieldTable) -> dict[str, np.ndarray]:
    """The reference's ids for each kind of word: `(fields,)`, or for a lead's word `(LEADS, fields)`."""
    stored, words = load_file(REFERENCE_FILE), {}
    for kind in ("beat", "beat_lead", TEMPLATE, TEMPLATE_LEAD):
        values = {name.partition(".")[2]: value for name, value in stored.items() if name.startswith(f"{kind}.")}
        if "LEAD_" in values:
            values = {field: np.concatenate([own, own[[_STANDS_FOR_UNNAMED]]]) for field, own in values.items()}
            values["LEAD_"] = np.arange(len(LEADS))
        if kind == TEMPLATE_LEAD:
            values |= zip(table.components, TemplateCoder(table).components(values["template"]).T, strict=True)
        ids = WordCoder(table, table.words[kind])(values)
        words[kind] = ids if "LEAD_" in values else ids[0]
    return words


def split_words(table: FieldTable, ids: np.ndarray) -> list[Word]:
    """The whole words among some ids. A gap is a token group with no word."""
    kinds = {token: kind for kind in GROUP_KINDS for token in table.field_ids[table.words[kind][0]]}
    names = table.field_ids["LEAD_"]
    words, group, kind, seen = [], -1, None, Counter[int]()
    for start in np.flatnonzero(ids < names.stop).tolist():
        token, lead = int(ids[start]), None
        if token in names:
            lead = Lead(token - names.start, seen[token])
            seen[token] += 1
        else:
            group, kind, seen = group + 1, kinds.get(token), Counter()
        if kind:
            own = f"{kind}_lead" if lead else kind
            positions = start + np.arange(len(table.words[own]))
            if positions[-1] < len(ids) and ids[positions[-1]] >= len(RESERVED):
                words.append(Word(own, group, lead, positions))
    return words


def reference_word(table: FieldTable, word: Word) -> np.ndarray:
    """The reference's ids in a word's place. It has a beat where the recording has a second without one."""
    ids = reference_words(table)[word.kind.replace("beatless", "beat")]
    return ids[word.lead.token] if word.lead else ids


def reference_ids(table: FieldTable, ids: np.ndarray) -> np.ndarray:
    """The reference, with as many beats on the same leads. What is unknown of the recording is unknown of it too.

    A second without beats keeps its ids, since a beat's words are of another length.
    """
    unknown = np.isin(ids, [table.field_ids[field][-1] for field in table.scales])
    reference = ids.copy()
    for word in split_words(table, ids):
        if not word.kind.startswith("beatless"):
            reference[word.positions] = reference_word(table, word)
    return np.where(unknown, ids, reference)
