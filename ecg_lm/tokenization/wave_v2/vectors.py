"""A vector for each token that holds its value, laid out so that the sum of a word's vectors loses nothing."""

import numpy as np

from ...errors import EcgError
from ..vocabulary import NOISE_ID
from ..wave_shared.bins import Scale
from .field_table import FieldTable
from .fields import COMPONENT_NAMES, COMPONENTS, GROUP_KINDS, LEADS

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
