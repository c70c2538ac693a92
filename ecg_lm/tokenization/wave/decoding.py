"""What ids stand for: a vector for each token, the values of their groups, and waveforms."""

from bisect import bisect
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...errors import EcgError, check_choice
from ...signal.conditioning import WORKING_RATE
from ..quantizing import Scale
from ..vocabulary import LEADS, NOISE_ID, lead_token
from .fields import COMPONENT_NAMES, COMPONENTS, GROUP_KINDS, TEMPLATE, FieldTable
from .measuring import AFTER, BEFORE, KEPT, POINTS

# A vector for each token that holds its value, laid out so that the sum of a word's vectors loses nothing.

# The first columns have fixed meanings. After them, the fields of each word take columns in turn.
OPENS_GROUP, OPENS_LEAD = 0, 1
KINDS = slice(2, 2 + len(GROUP_KINDS) + 1)  # one for each kind of group, and one for a gap
LEAD = slice(KINDS.stop, KINDS.stop + len(LEADS))
SIZE, SIZE_KNOWN, UNKNOWNS, NOISE_COLUMN, FIBRILLATION = range(LEAD.stop, LEAD.stop + 5)
SHAPE = slice(FIBRILLATION + 1, FIBRILLATION + 1 + sum(COMPONENTS.values()))  # of a template beat's lead
VECTOR_SIZE = 80

_SHARED = {"SIZE": SIZE, "NOISE": NOISE_COLUMN, "FIB": FIBRILLATION}
_CLUSTER_COLUMNS = {"QRS": 13, "dQRS": 8}
_DEFAULT_CLUSTER_COLUMNS = 6
_UNKNOWN = 0.3  # what each unknown value adds to the column `UNKNOWNS`


def _cluster_vectors(centroids: np.ndarray, columns: int) -> np.ndarray:
    left, strength, _ = np.linalg.svd(centroids - centroids.mean(axis=0), full_matrices=False)
    vectors = (left * np.sqrt(len(left) * strength / strength[0]))[:, :columns] * 1.2
    return np.pad(vectors, ((0, 0), (0, columns - vectors.shape[1])))


def _ramp(field: str, scale: Scale) -> np.ndarray:
    """Each bin's value, of about unit size."""
    if field == "SIZE" or field in COMPONENT_NAMES:
        return scale.centres()
    return np.linspace(-1, 1, scale.bins) * (5 if field == "RR" else 2.5)


def _width(scheme: FieldTable, field: str) -> int:
    """How many of its word's columns a field takes."""
    if field in scheme.codebooks:
        return _CLUSTER_COLUMNS.get(field, _DEFAULT_CLUSTER_COLUMNS)
    return 1 if field in scheme.scales and field not in _SHARED else 0


def token_values(scheme: FieldTable) -> np.ndarray:
    """`(vocabulary, VECTOR_SIZE)`. Words of different kinds share columns, since a word's kind is known."""
    vectors = np.zeros((len(scheme.names), VECTOR_SIZE), np.float32)
    vectors[1 : scheme.opening_ids, OPENS_GROUP] = 1
    vectors[NOISE_ID, KINDS.stop - 1] = 1
    for column, kind in enumerate(GROUP_KINDS, KINDS.start):
        vectors[scheme.field_ids[scheme.words[kind][0]], column] = 1
    vectors[scheme.field_ids["LEAD_"], OPENS_LEAD] = 1
    vectors[scheme.field_ids["LEAD_"], LEAD] = np.eye(len(LEADS))
    vectors[scheme.field_ids["SIZE"][:-1], SIZE_KNOWN] = 1
    for word, fields in scheme.words.items():
        free = SHAPE.start
        for field in fields:
            ids, width = scheme.field_ids[field], _width(scheme, field)
            if free + width > VECTOR_SIZE:
                raise EcgError(
                    f"The fields of `{word}` need over {VECTOR_SIZE} columns. Drop one, or raise VECTOR_SIZE."
                )
            if field in scheme.codebooks:
                vectors[ids, free : free + width] = _cluster_vectors(scheme.codebooks[field], width)
            elif field in scheme.scales:
                vectors[ids[:-1], _SHARED.get(field, free)] = _ramp(field, scheme.scales[field])
                if field != "SIZE":  # which has a column of its own for that
                    vectors[ids[-1], UNKNOWNS] = _UNKNOWN
            free += width
    return vectors


def token_vectors(scheme: FieldTable, size: int, seed: int) -> np.ndarray:
    """`token_values` with zeros added, or projected at random where `size` is too small to hold them."""
    values = token_values(scheme)
    if size >= VECTOR_SIZE:
        return np.pad(values, ((0, 0), (0, size - VECTOR_SIZE)))
    return values @ np.linalg.qr(np.random.default_rng(seed).normal(size=(VECTOR_SIZE, size)))[0]


# Waveforms from ids.

_UNKNOWN_RR = 0.8  # seconds
LEAD_IN, _TAIL = 0.4, 0.7  # seconds before the first beat, and after the last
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


def _lead_words(groups: list[TokenGroup], lead: str | None) -> list[Word | None]:
    """Each group's word for one lead, which by default is the first that is described."""
    present = list(dict.fromkeys(LEADS[int(word["LEAD_"])] for group in groups for word in group.leads))
    if not present:
        if lead is not None and groups:
            raise EcgError(f"The ids hold the times of beats, and describe no lead. Leave out lead={lead!r}.")
        return [None] * len(groups)
    name = present[0] if lead is None else LEADS[lead_token(lead)]
    check_choice("lead", name if lead is None or name != "?" else lead, present)
    return [next((word for word in group.leads if LEADS[int(word["LEAD_"])] == name), None) for group in groups]


def _beat_times(groups: list[TokenGroup]) -> tuple[list[float], float]:
    """Each beat's time, and the time at which the waveform ends, in seconds."""
    times, waited = list[float](), 0
    for group in groups:
        waited += group.kind == "beatless"
        if group.kind == "beat":
            interval = max(np.exp(group.values.get("RR", float(np.log(_UNKNOWN_RR + waited)))), waited)
            times.append(times[-1] + interval if times else LEAD_IN + waited)
            waited = 0
    return times, (times[-1] + _TAIL if times else 0) + waited


def _beat_shapes(scheme: FieldTable, groups: list[TokenGroup], words: list[Word | None]) -> list[np.ndarray]:
    """A beat is its template beat, or its own clusters where it is unlike that or there is none.

    Where nothing describes a beat on this lead, it is the last one that is described, or else the mean template.
    """
    described = {i: word for i, word in enumerate(words) if word}
    templates = [i for i in described if groups[i].kind == TEMPLATE]
    beats = [i for i in described if groups[i].kind == "beat"]
    shapes = []
    for i in (i for i, group in enumerate(groups) if group.kind == "beat"):
        if templates and described.get(i, {}).get("QMATCH", np.inf) >= _LIKE_THE_TEMPLATE:
            following = min(bisect(templates, i), len(templates) - 1)
            shapes.append(template_beat(scheme, described[templates[following]]))
        elif beats:
            shapes.append(_own_beat(scheme, described[beats[max(0, bisect(beats, i) - 1)]]))
        else:
            shapes.append(template_beat(scheme, {}))
    return shapes


def rebuild_lead(
    scheme: FieldTable, ids: np.ndarray, sampling_rate: float, lead: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """One lead, and each beat's time in it in seconds. A template beat without any beat is drawn once."""
    from scipy.interpolate import CubicSpline  # it is slow to import

    groups = parse_groups(scheme, ids)
    kinds = {group.kind for group in groups}
    if TEMPLATE in kinds and "beat" not in kinds:
        groups.insert(0, TokenGroup("beat", {}, []))
    shapes = _beat_shapes(scheme, groups, _lead_words(groups, lead))
    times, end = _beat_times(groups)
    out = np.zeros(int(end * sampling_rate), np.float32)
    offsets = np.arange(-BEFORE, AFTER + 1) / WORKING_RATE
    for b, (time, shape) in enumerate(zip(times, shapes, strict=True)):
        start = max(time + offsets[0], 0.35 * times[b - 1] + 0.65 * time if b else 0)
        samples = np.arange(int(np.ceil(start * sampling_rate)), int((time + offsets[-1]) * sampling_rate))
        out[samples] = CubicSpline(offsets, shape)(samples / sampling_rate - time)
    return out, np.array(times)
