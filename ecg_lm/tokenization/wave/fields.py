"""Every kind of token of `wave-v2`, each declared once.

A recording is a row of groups: a beat, the template beat of the last ten seconds, or a second without beats. A group
is a word about all leads, then a word for each lead that it describes. A word is one token for each of its fields.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..quantizing import Scale
from ..vocabulary import LEADS, RESERVED, Vocabulary

# Beats and seconds are described on the first two good leads, in this order, and then in the order of the file.
RHYTHM_ORDER = ("II", "V1", "V5", "I", "V2", "III", "aVF", "V4", "V6", "V3", "aVL", "aVR")
RHYTHM_LEADS = 2


class Field(NamedTuple):
    """A measure in bins (`scale`), a waveform's nearest cluster (`limit`), or the lead.

    Attributes:
        name: The start of its tokens' names, and the key of its values.
        unit: Of the values. "log" is the natural logarithm.
        wave: The part of the beat that its offsets point at; None for the whole group.
        limit: Waveforms are clustered as `tanh(value / limit)`, so that huge artefacts take few clusters.
    """

    name: str
    unit: str
    meaning: str
    scale: Scale | None = None
    wave: str | None = None
    limit: float | None = None


_RATIO, _ODDS = Scale(-1.2, 1.2, 49, 0.08), Scale(-8, 8, 16)
_LEAD = Field("LEAD_", "", "The lead that the next tokens describe; `?` if it is not one of the twelve")
_SIZE = Field(
    "SIZE", "log mV", "From the lowest to the highest point; `?` if the unit is unknown", Scale(-4.5, 2.5, 200)
)
_NOISE = Field("NOISE", "log odds", "The detector's belief that artefact is as steep as the beats", _ODDS)
_FIBRILLATION = Field(
    "FIB", "log odds", "The detector's belief in ventricular flutter or fibrillation", Scale(-12, 6, 18)
)

# How many principal components of each wave describe the template beat.
COMPONENTS = {"P": 5, "QRS": 14, "T": 9}
_COMPONENT_FIELDS = tuple(
    Field(f"u{wave}{k}_", "SD", f"A principal component of the template {wave}, over `SIZE`", Scale(-9, 9, 49, 0.7))
    for wave, count in COMPONENTS.items()
    for k in range(1, count + 1)
)
COMPONENT_NAMES = tuple(field.name for field in _COMPONENT_FIELDS)

TEMPLATE = "usual"  # what saved vocabularies call a template beat
TEMPLATE_LEAD = f"{TEMPLATE}_lead"

WORDS: dict[str, tuple[Field, ...]] = {
    "beat": (
        Field("RR", "log s", "The interval before the beat", Scale(-1.7, 1.8, 140)),
        Field("STEP", "log ratio", "That interval over the one before", Scale(-1.4, 1.4, 49, 0.04)),
        Field("NEAR", "log ratio", "That interval over the median of the last 8", _RATIO),
        Field("FAR", "log ratio", "That interval over the median of the last 128", _RATIO),
        Field("SLOW", "log ratio", "That interval over the slow ones among the last 48", Scale(-1.6, 0.6, 40, 0.12)),
        Field("SURE", "log odds", "The detector's belief in the beat", Scale(-2, 4, 12), "QRS"),
    ),
    "beat_lead": (
        _LEAD,
        Field("P", "of `SIZE`", "The P wave's cluster", wave="P", limit=0.2),
        Field("QRS", "of `SIZE`", "The QRS complex's cluster, the right way up", wave="QRS", limit=2.0),
        Field("T", "of `SIZE`", "The cluster of the ST segment and T wave", wave="T", limit=0.8),
        _SIZE._replace(wave="QRS"),
        Field("WIDTH", "log ratio", "The complex's size over its slope", Scale(-0.2, 2.2, 30), "QRS"),
        Field("dP", "of the earlier P", "The cluster of P less that of earlier beats", wave="P", limit=3.0),
        Field("dQRS", "of the earlier size", "The cluster of QRS less that of earlier beats", wave="QRS", limit=0.6),
        Field("PDIST", "log ratio", "P's distance from earlier beats'", Scale(-6, -1, 20), "P"),
        Field("PODD", "log ratio", "That distance over its recent level", Scale(-1.2, 2.8, 20), "P"),
        Field("PMATCH", "Fisher's z", "P's correlation with earlier beats'", Scale(-1.8, 3.2, 24), "P"),
        Field("PLAST", "Fisher's z", "P's correlation with the last beat's", Scale(-1.8, 3.2, 20), "P"),
        Field("QDIST", "log ratio", "The complex's distance from earlier beats'", Scale(-5, 0.5, 26), "QRS"),
        Field("QODD", "log ratio", "That distance over its recent level", Scale(-1, 4, 20), "QRS"),
        Field("QMATCH", "Fisher's z", "The complex's correlation with earlier beats'", Scale(-2, 3.8, 24), "QRS"),
        Field("QLAST", "log ratio", "The complex's distance from the last beat's", Scale(-5, 0.5, 20), "QRS"),
        Field("QSIZE", "log ratio", "The complex's size over earlier beats'", Scale(-1.5, 1.5, 25, 0.15), "QRS"),
        Field("QWIDE", "log ratio", "`WIDTH` less earlier beats'", Scale(-1.1, 1.3, 25, 0.15), "QRS"),
        Field("TDIST", "log ratio", "T's distance from earlier beats'", Scale(-5.5, 0.5, 20), "T"),
        _NOISE,
        _FIBRILLATION,
    ),
    TEMPLATE: (Field("USUAL", "log beats", "How many like beats were averaged", Scale(-0.2, 3.8, 10)),),
    TEMPLATE_LEAD: (
        _LEAD,
        _SIZE,
        *_COMPONENT_FIELDS,
        Field("REST", "log ratio", "The waves left between the beats, as in AF, over `SIZE`", Scale(-6.5, -1.5, 24)),
        Field("CYCLE", "s", "The period of those waves", Scale(0.104, 0.344, 15)),
        Field("STEADY", "correlation", "How well they repeat at that period", Scale(-0.2, 1, 18)),
    ),
    "beatless": (Field("SINCE", "log s", "The time since the last beat", Scale(-0.6, 3.4, 12)),),
    "beatless_lead": (
        _LEAD,
        _SIZE,
        Field("DROP", "log ratio", "The lead's activity over that of its last beats", Scale(-5, 2, 21)),
        Field("PERIOD", "log s", "The period at which the last two seconds repeat best", Scale(-2.4, -0.2, 20)),
        Field("REPEAT", "correlation", "How well they repeat", Scale(-0.2, 1, 16)),
        Field("SMOOTH", "log ratio", "Their size over their slope", Scale(-0.5, 2.8, 20)),
        Field("SPIKY", "log", "The kurtosis of their slope", Scale(0.2, 3.8, 14)),
        _NOISE,
        _FIBRILLATION,
    ),
}
GROUP_KINDS = ("beat", TEMPLATE, "beatless")
# The fields that open a group come first and the lead's name next, so that models know them by their ids.
_OPENERS = (*(WORDS[kind][0] for kind in GROUP_KINDS), _LEAD)
FIELDS = {field.name: field for word in (_OPENERS, *WORDS.values()) for field in word}


class FieldTable:
    """A saved vocabulary's own fields: each one's ids, bins and clusters, and those of each word."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary, settings = vocabulary, vocabulary.settings
        self.fields: list[str] = settings["fields"]
        self.words: dict[str, list[str]] = settings["words"]
        self.scales = {field: Scale(*scale) for field, scale in settings["scales"].items()}
        self.codebooks = vocabulary.under("codebook")
        self.names = list(RESERVED)
        self.field_ids: dict[str, range] = {}
        for field in self.fields:
            codes: Sequence[str | int] = LEADS
            if field in self.scales:
                codes = [*range(self.scales[field].bins), "?"]
            elif field in self.codebooks:
                codes = range(len(self.codebooks[field]))
            self.field_ids[field] = range(len(self.names), len(self.names) + len(codes))
            self.names += [f"{field}{code}" for code in codes]
        self.opening_ids = self.field_ids[self.words[GROUP_KINDS[-1]][0]].stop
        self.components = [field for field in self.words[TEMPLATE_LEAD] if field in COMPONENT_NAMES]

    def squashed(self, field: str, waves: np.ndarray) -> np.ndarray:
        return np.tanh(waves / np.float32(self.vocabulary.settings["limits"][field]))
