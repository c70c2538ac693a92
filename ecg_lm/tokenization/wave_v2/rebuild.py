"""Waveforms from ids."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from ...errors import check_choice
from ...signal.conditioning import RATE
from ..wave_v1.rebuild import LEAD_IN
from .beat_values import KEPT
from .cutting import AFTER, BEFORE, POINTS
from .fields import LEADS, MOMENTS
from .moments import lead_token
from .scheme import SecondScheme

_UNKNOWN_RR = 0.8  # seconds
_LIKE_THE_USUAL = 1.7  # the `QMATCH` from which a beat is drawn as the usual one: a correlation of 0.94

Word = dict[str, float]


class Moment(NamedTuple):
    """`values` and each of `leads` hold a field's value, or its cluster's number; an unknown one is left out."""

    kind: str
    values: Word
    leads: list[Word]


@lru_cache(maxsize=4)
def _meanings(scheme: SecondScheme) -> dict[int, tuple[str, float]]:
    """Each id's field and value."""
    meanings: dict[int, tuple[str, float]] = {}
    for field, span in scheme.field_ids.items():
        values = [*scheme.scales[field].centres(), np.nan] if field in scheme.scales else range(len(span))
        meanings |= {token: (field, value) for token, value in zip(span, values, strict=True)}
    return meanings


def read_moments(scheme: SecondScheme, ids: np.ndarray) -> list[Moment]:
    """Parse ids. Special tokens, and any before the first moment, are passed over."""
    meanings = _meanings(scheme)
    kinds = {scheme.words[kind][0]: kind for kind in MOMENTS}
    moments = list[Moment]()
    for field, value in (meanings[token] for token in ids.tolist() if token in meanings):
        if field in kinds:
            moments.append(Moment(kinds[field], {}, []))
        if moments and field == "LEAD_":
            moments[-1].leads.append({})
        if moments and not np.isnan(value):
            (moments[-1].leads[-1] if moments[-1].leads else moments[-1].values)[field] = value
    return moments


def usual_beat(scheme: SecondScheme, word: Word) -> np.ndarray:
    """`(POINTS,)` at the working rate, from a usual beat's lead word: in mV, or of size one if the unit is unknown."""
    mean, axes, spread = (scheme.vocabulary.arrays[f"usual.{name}"] for name in ("mean", "axes", "spread"))
    components = np.array([word.get(field, 0.0) for field in scheme.components])
    return (mean + (components * spread) @ axes) * np.exp(word.get("SIZE", 0.0))


def _own_beat(scheme: SecondScheme, word: Word) -> np.ndarray:
    """The same from a beat's own clusters, which are much coarser."""
    points, values = [np.array([0])], [np.zeros(1)]
    for field, kept in KEPT.items():
        if field in word:
            centroid = scheme.codebooks[field][int(word[field])]
            points.append(kept)
            values.append(np.arctanh(np.clip(centroid, -0.999, 0.999)) * scheme.vocabulary.settings["limits"][field])
    at, first = np.unique(np.concatenate([*points, [POINTS - 1]]), return_index=True)
    return np.interp(np.arange(POINTS), at, np.concatenate([*values, [0]])[first]) * np.exp(word.get("SIZE", 0.0))


def rebuild_lead(scheme: SecondScheme, ids: np.ndarray, sampling_rate: float, lead: str | None) -> np.ndarray:
    """One lead: the usual beat at each beat's time, or the beat's own clusters where it is unlike the usual."""
    moments = read_moments(scheme, ids)
    present = list(dict.fromkeys(LEADS[int(word["LEAD_"])] for moment in moments for word in moment.leads))
    if not present:
        return np.empty(0, np.float32)
    name = present[0] if lead is None else LEADS[lead_token(lead)]
    check_choice("lead", name if lead is None or name != "?" else lead, present)
    words = [next((word for word in moment.leads if LEADS[int(word["LEAD_"])] == name), None) for moment in moments]
    usuals = [(i, word) for i, word in enumerate(words) if word and moments[i].kind == "usual"]
    times, shapes, waited = list[float](), [], 0
    for i, (moment, word) in enumerate(zip(moments, words, strict=True)):
        waited += moment.kind == "beatless"
        if moment.kind == "beat":
            interval = max(np.exp(moment.values.get("RR", float(np.log(_UNKNOWN_RR + waited)))), waited)
            times.append(times[-1] + interval if times else LEAD_IN + waited)
            waited = 0
            usual = next((found for at, found in usuals if at > i), usuals[-1][1] if usuals else None)
            own = word is not None and (usual is None or word.get("QMATCH", np.inf) < _LIKE_THE_USUAL)
            shapes.append(_own_beat(scheme, word) if word and own else usual_beat(scheme, usual or {"SIZE": -np.inf}))
    out = np.zeros(int(((times[-1] + 0.7 if times else 0) + waited) * sampling_rate), np.float32)
    offsets = np.arange(-BEFORE, AFTER + 1) / RATE
    for b, (time, shape) in enumerate(zip(times, shapes, strict=True)):
        start = max(time + offsets[0], 0.35 * times[b - 1] + 0.65 * time if b else 0)
        samples = np.arange(int(np.ceil(start * sampling_rate)), int((time + offsets[-1]) * sampling_rate))
        out[samples] = CubicSpline(offsets, shape)(samples / sampling_rate - time)
    return out
