"""The ids of a saved vocabulary's fields."""

from collections.abc import Sequence

import numpy as np

from ..vocabulary import RESERVED, Vocabulary
from ..wave_shared.bins import Scale
from .fields import COMPONENT_NAMES, GROUP_KINDS, LEADS, TEMPLATE_LEAD


class FieldTable:
    """Each field's ids, bins and clusters, and the fields of each word."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary, settings = vocabulary, vocabulary.settings
        self.fields: list[str] = settings["fields"]
        self.words: dict[str, list[str]] = settings["words"]
        self.scales = {field: Scale(*scale) for field, scale in settings["scales"].items()}
        self.codebooks = vocabulary.under("codebook")
        self.network = vocabulary.under("network")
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
