"""Waveforms from ids."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ...errors import check_choice
from ...signal.conditioning import WORKING_RATE
from ..legacy.rebuild import LEAD_IN
from .beat_values import KEPT
from .cutting import AFTER, BEFORE, POINTS
from .field_table import FieldTable
from .fields import GROUP_KINDS, LEADS, TEMPLATE
from .groups import lead_token

_UNKNOWN_RR = 0.8  # seconds
_LIKE_THE_TEMPLATE = 1.7  # the `QMATCH` from which a beat is drawn as the template: a correlation of 0.94

Word = dict[str, float]


class TokenGroup(NamedTuple):
    """`values` and each of `leads` hold a field's value, or its cluster's number; an unknown one is left out."""

    kind: str
    values: Word
    leads: list[Word]


@lru_cache(maxsize=4)
def _meanings(scheme: FieldTable) -> dict[int, tuple[str, float]]:
    """Each id's field and value."""
    meanings: dict[int, tuple[str, float]] = {}
    for field, span in scheme.field_ids.items():
        values = [*scheme.scales[field].centres(), np.nan] if field in scheme.scales else range(len(span))
        meanings |= {token: (field, value) for token, value in zip(span, values, strict=True)}
    return meanings


def parse_groups(scheme: FieldTable, ids: np.ndarray) -> list[TokenGroup]:
    """Parse ids. Special tokens, and any before the first group, are passed over."""
    meanings = _meanings(scheme)
    kinds = {scheme.words[kind][0]: kind for kind in GROUP_KINDS}
    groups = list[TokenGroup]()
    for field, value in (meanings[token] for token in ids.tolist() if token in meanings):
        if field in kinds:
            groups.append(TokenGroup(kinds[field], {}, []))
        if groups and field == "LEAD_":
            groups[-1].leads.append({})
        if groups and not np.isnan(value):
            (groups[-1].leads[-1] if groups[-1].leads else groups[-1].values)[field] = value
    return groups


def template_beat(scheme: FieldTable, word: Word) -> np.ndarray:
    """`(POINTS,)` at the working rate, from a template beat's lead word: in mV, or of size one without a unit."""
    mean, axes, spread = (scheme.vocabulary.arrays[f"{TEMPLATE}.{name}"] for name in ("mean", "axes", "spread"))
    components = np.array([word.get(field, 0.0) for field in scheme.components])
    return (mean + (components * spread) @ axes) * np.exp(word.get("SIZE", 0.0))


def _own_beat(scheme: FieldTable, word: Word) -> np.ndarray:
    """The same from a beat's own clusters, which are much coarser."""
    points, values = [np.array([0])], [np.zeros(1)]
    for field, kept in KEPT.items():
        if field in word:
            centroid = scheme.codebooks[field][int(word[field])]
            points.append(kept)
            values.append(np.arctanh(np.clip(centroid, -0.999, 0.999)) * scheme.vocabulary.settings["limits"][field])
    at, first = np.unique(np.concatenate([*points, [POINTS - 1]]), return_index=True)
    return np.interp(np.arange(POINTS), at, np.concatenate([*values, [0]])[first]) * np.exp(word.get("SIZE", 0.0))


def rebuild_lead(scheme: FieldTable, ids: np.ndarray, sampling_rate: float, lead: str | None) -> np.ndarray:
    """One lead: the template beat at each beat's time, or the beat's own clusters where it is unlike the template."""
    groups = parse_groups(scheme, ids)
    present = list(dict.fromkeys(LEADS[int(word["LEAD_"])] for group in groups for word in group.leads))
    if not present:
        return np.empty(0, np.float32)
    name = present[0] if lead is None else LEADS[lead_token(lead)]
    check_choice("lead", name if lead is None or name != "?" else lead, present)
    words = [next((word for word in group.leads if LEADS[int(word["LEAD_"])] == name), None) for group in groups]
    templates = [(i, word) for i, word in enumerate(words) if word and groups[i].kind == TEMPLATE]
    times, shapes, waited = list[float](), [], 0
    for i, (group, word) in enumerate(zip(groups, words, strict=True)):
        waited += group.kind == "beatless"
        if group.kind == "beat":
            interval = max(np.exp(group.values.get("RR", float(np.log(_UNKNOWN_RR + waited)))), waited)
            times.append(times[-1] + interval if times else LEAD_IN + waited)
            waited = 0
            template = next((found for at, found in templates if at > i), templates[-1][1] if templates else None)
            own = word is not None and (template is None or word.get("QMATCH", np.inf) < _LIKE_THE_TEMPLATE)
            shapes.append(
                _own_beat(scheme, word) if word and own else template_beat(scheme, template or {"SIZE": -np.inf})
            )
    out = np.zeros(int(((times[-1] + 0.7 if times else 0) + waited) * sampling_rate), np.float32)
    offsets = np.arange(-BEFORE, AFTER + 1) / WORKING_RATE
    for b, (time, shape) in enumerate(zip(times, shapes, strict=True)):
        start = max(time + offsets[0], 0.35 * times[b - 1] + 0.65 * time if b else 0)
        samples = np.arange(int(np.ceil(start * sampling_rate)), int((time + offsets[-1]) * sampling_rate))
        out[samples] = CubicSpline(offsets, shape)(samples / sampling_rate - time)
    return out
