"""Tokens as a person reads them: each one's lead, wave, value and unit."""

from collections.abc import Callable
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit

from ...errors import EcgError
from ...signal.segments import WAVES
from ..vocabulary import LEADS, RESERVED
from .fields import COMPONENT_NAMES, FIELDS, GROUP_KINDS

if TYPE_CHECKING:
    import pandas as pd

    from .tokenizer import Scheme

# From the unit in which a field is binned to one that people use.
_PLAIN_UNITS: dict[str, tuple[str, Callable[[np.ndarray], np.ndarray]]] = {
    "log s": ("ms", lambda values: 1000 * np.exp(values)),
    "s": ("ms", lambda values: 1000 * values),
    "log mV": ("mV", np.exp),
    "log ratio": ("ratio", np.exp),
    "log beats": ("beats", np.exp),
    "log": ("ratio", np.exp),
    "log odds": ("probability", expit),
    "Fisher's z": ("correlation", np.tanh),
}
_RHYTHM_FIELDS = ("RR", "STEP", "NEAR", "FAR", "SLOW", "SINCE", "REST", "CYCLE", "STEADY", "PERIOD", "REPEAT")
_LEAD = "LEAD_"


def _values(scheme: "Scheme", field: str) -> tuple[np.ndarray, str | None]:
    """What each of a field's tokens stands for, and the unit of that."""
    count = len(scheme.field_ids[field])
    if field in scheme.codebooks:
        return np.arange(count), "cluster"
    if field not in scheme.scales:
        return np.full(count, np.nan), None
    binned = FIELDS[field].unit if field in FIELDS else "log ratio"  # as all those are that only format 1 has
    unit, convert = _PLAIN_UNITS.get(binned, (binned, np.asarray))
    return np.append(convert(scheme.scales[field].centres()), np.nan), unit


def _wave(scheme: "Scheme", field: str) -> str | None:
    if field in _RHYTHM_FIELDS:
        return "rhythm"
    if field in COMPONENT_NAMES:
        return field.removeprefix("u").rstrip("0123456789_")
    wave = scheme.wave_of(field)
    return None if wave is None else WAVES[wave]


def _check_order(scheme: "Scheme", fields: list[str | None]) -> None:
    """Another vocabulary's ids seldom put the fields in the order of this one's words."""
    words = scheme.words.values()
    possible = {pair for word in words for pair in pairwise(word)}
    possible |= {(word[-1], following[0]) for word in words for following in words}
    pairs = [pair for pair in pairwise(fields) if None not in pair]
    if len(pairs) > 1 and sum(pair in possible for pair in pairs) < len(pairs) / 2:
        raise EcgError(
            "These ids do not form this vocabulary's words. Use the tokenizer that made them, and give a recording's "
            "ids in their order."
        )


def describe(scheme: "Scheme", ids: np.ndarray, names: list[str]) -> "pd.DataFrame":
    """See `EcgWaveTokenizer.describe`."""
    import pandas as pd  # it is slow to import

    meanings: dict[int, tuple[str | None, str | None, float, str | None]] = {}
    for name, span in scheme.field_ids.items():
        values, unit = _values(scheme, name)
        wave = _wave(scheme, name)
        meanings |= {token: (wave, name, value, unit) for token, value in zip(span, values, strict=True)}
    openers = {scheme.words[kind][0]: kind for kind in GROUP_KINDS if kind in scheme.words}
    rows, lead, kind = [], None, "beat"
    for token, name in zip(ids.tolist(), names, strict=True):
        wave, field, value, unit = meanings.get(token, (None, None, np.nan, None))
        if field in openers:
            lead, kind = None, openers[field]
        elif field == _LEAD:
            lead = LEADS[token - scheme.field_ids[_LEAD].start]
        elif field == "SIZE" and kind != "beat":  # it is then of the whole template beat, or second
            wave = None
        rows.append((name, lead if field else None, wave, field, value, unit))
    if (np.diff(ids[ids >= len(RESERVED)]) != 1).any():  # a run of ids is a listing of the vocabulary
        _check_order(scheme, [row[3] for row in rows])
    return pd.DataFrame(rows, columns=["token", "lead", "wave", "field", "value", "unit"]).astype({"value": float})
