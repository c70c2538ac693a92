"""Telling one recording from a batch of them, in whatever container a caller holds."""

import numbers
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..errors import EcgError
from .dataset_rows import numpy_rows
from .recording import MAX_LEADS

_ROW_KEYS = ("array", "sampling_rate", "leads", "unit")


def _is_sample(value: Any) -> bool:
    return value is None or isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def _is_flat(value: Any) -> bool:
    if hasattr(value, "shape"):
        return len(value.shape) == 1
    return isinstance(value, list | tuple) and bool(value) and _is_sample(value[0])


def _holds_recordings(first: Any, count: int, leads: Any) -> bool:
    """Whether a sequence is a batch, and not one recording written out by samples, by rows or by named leads."""
    if _is_sample(first):
        return False
    if not _is_flat(first):
        return True
    by_lead = leads is not None and 1 < len(leads) == count and isinstance(next(iter(leads)), str)
    return not (by_lead or 0 < len(first) <= MAX_LEADS < count)


def is_batch(value: Any) -> bool:
    """Whether a list or tuple is a batch. See `iter_batch` for every other container."""
    return isinstance(value, list | tuple) and bool(value) and _holds_recordings(value[0], len(value), None)


def _mapping_rows(columns: Mapping[str, Any]) -> Iterator[dict[str, Any]] | None:
    """The rows of a batch as `Dataset.map(batched=True)`, a slice of a `Dataset` or a `DataLoader` gives it."""
    if "array" not in columns:
        return None
    given = {key: columns[key] for key in _ROW_KEYS if key in columns}
    arrays = given.pop("array")
    if not (np.ndim(given.get("sampling_rate", 0)) or type(columns).__name__ == "LazyBatch"):
        items = iter_batch(arrays, given.get("leads"))
        return None if items is None else ({"array": item, **given} for item in items)
    shared = {key: value for key, value in given.items() if _is_sample(value) or isinstance(value, str)}
    if "leads" in given and "leads" not in shared and all(isinstance(name, str) for name in given["leads"]):
        shared["leads"] = given["leads"]
    each = {"array": arrays} | {key: value for key, value in given.items() if key not in shared}
    for key, values in each.items():
        if len(values) != len(arrays):
            raise EcgError(f"The batch has {len(arrays)} arrays but {len(values)} of {key}. Give one, or one each.")
    return (dict(zip(each, row, strict=True)) | shared for row in zip(*each.values(), strict=True))


def _dataset_rows(dataset: Any) -> Iterator[Any]:
    if isinstance(dataset, Mapping):
        raise EcgError(f"This is a DatasetDict. Choose one split: {', '.join(map(str, dataset))}.")
    return iter(numpy_rows(dataset))


def iter_batch(value: Any, leads: Sequence[str] | None = None) -> Iterator[Any] | None:
    """The recordings in a batch, each fit for `as_recording` and read only when reached; None for one recording.

    A batch is a list, a 3-D array, a `Dataset`, one of its columns or batches, a DataFrame with an `array` column,
    or any other iterable. A 2-D array is one recording. So is a list of as many flat arrays as `leads` has names.
    """
    if isinstance(value, str | bytes | os.PathLike):
        return None
    if hasattr(value, "with_format"):
        return _dataset_rows(value)
    if isinstance(value, Mapping):
        return _mapping_rows(value)
    if hasattr(value, "columns"):
        return _mapping_rows({key: list(value[key]) for key in _ROW_KEYS if key in list(value.columns)})
    if hasattr(value, "to_pylist"):
        value = value.to_pylist()
    if hasattr(value, "shape"):
        if len(value.shape) > 3:
            raise EcgError(f"The signal has shape {tuple(value.shape)}. Give a batch as (batch, samples, leads).")
        ragged = len(value.shape) == 1 and len(value) and not _is_sample(next(iter(value)))
        return iter(value) if len(value.shape) == 3 or ragged else None
    if isinstance(value, Iterator):
        return value
    if not (isinstance(value, Iterable) or hasattr(value, "__getitem__")):
        return None
    if not hasattr(value, "__len__"):
        return iter(value)
    if not len(value) or not _holds_recordings(next(iter(value)), len(value), leads):
        return None
    return iter(value) if isinstance(value, Iterable) else (value[i] for i in range(len(value)))


def split_batch(value: Any, leads: Sequence[str] | None = None) -> list[Any] | None:
    """`iter_batch`, as a list."""
    items = iter_batch(value, leads)
    return None if items is None else list(items)
