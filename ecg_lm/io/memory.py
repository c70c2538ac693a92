"""What a caller holds in memory: arrays, DataFrames, mappings and data sets, as one recording or as a batch."""

import numbers
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import EcgError
from .age import stated_age
from .channels import Request
from .evidence import beats_coincide
from .leads import STANDARD_LEADS, canonical_lead, select_channels
from .recording import (
    MAX_LEADS,
    BeatTimes,
    Recording,
    Source,
    beat_times_of,
    check_rate,
    check_signal,
    default_leads,
    numeric_array,
    signal_only,
    with_standard_leads,
)
from .tables import check_not_beats, from_frame
from .units import with_unit

if TYPE_CHECKING:
    from datasets import Dataset

MOST_UNNAMED_LEADS = 15
_FEWEST_SAMPLES = MAX_LEADS + 1

_ROW_KEYS = ("array", "sampling_rate", "leads", "unit", "age")
_BEAT_KEYS = ("peaks", "length")
_USUAL_SECONDS, _USUAL_RATES = 10, (100, 500)


def _samples_first(array: np.ndarray, leads: Sequence[str] | None, rate: float | None) -> np.ndarray:
    if array.ndim == 3 and len(array) == 1:
        array = array[0]
    if array.ndim == 2 and len(array) > MOST_UNNAMED_LEADS:
        check_not_beats(array)
    if array.ndim != 2 or array.shape[0] >= array.shape[1]:
        return array
    count, samples = array.shape
    if count == 1 or (leads is not None and len(leads) == count):
        return array.T
    if count > MOST_UNNAMED_LEADS or samples < _FEWEST_SAMPLES or beats_coincide(array, check_rate(rate)) is False:
        raise EcgError(
            f"The signal has shape {array.shape}, which could be {count} leads or a batch of {count} recordings. "
            "For leads, name them with leads= or transpose it to (samples, leads); for a batch, pass list(signal)."
        )
    return array.T


def _from_mapping(value: Mapping[Any, Any], rate: float | None, leads: Sequence[str] | None) -> Recording:
    stated = value.get("sampling_rate")
    if stated is not None:
        rate = Request(None if rate is None else check_rate(rate)).rate(check_rate(stated))
    if "array" in value:
        return signal_only(source_from_memory(_column(value, "array"), rate, value.get("leads", leads)))
    if names := [name for name in value if canonical_lead(str(name)) in STANDARD_LEADS]:
        return signal_only(source_from_memory([numeric_array(value[name]) for name in names], rate, names))
    raise EcgError(f"A recording needs the keys 'array' (or 'peaks') and 'sampling_rate', but has {list(value)}.")


def _with_own_unit(recording: Recording, row: Mapping[Any, Any]) -> Recording:
    if "unit" not in row:
        return recording
    unit = row["unit"]
    if unit is None or unit != unit:  # as a `Recording` without a unit leaves its cell of a table
        return replace(recording, unit=None)
    return with_unit(recording, unit)


def source_from_memory(
    value: Any,
    sampling_rate: float | None = None,
    leads: Sequence[str] | None = None,
    asked: Sequence[str | int] | None = None,
) -> Source:
    """`as_source` for everything but a path."""
    if isinstance(value, Recording) and asked is None:
        return with_standard_leads(value)
    leads = [leads] if isinstance(leads, str) else leads
    if times := beat_times_of(value, sampling_rate):
        return times
    if hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if hasattr(value, "iloc"):
        request = Request(None if sampling_rate is None else check_rate(sampling_rate), asked)
        source = from_frame(value, request, leads)
        return source if isinstance(source, BeatTimes) else with_standard_leads(source, request.leads)
    if isinstance(value, Mapping):
        recording = _with_own_unit(_from_mapping(value, sampling_rate, leads), value)
        value = replace(recording, age=stated_age(value.get("age")))
    if not isinstance(value, Recording):
        array = numeric_array(value)
        signal = check_signal(_samples_first(array, leads, sampling_rate))
        names = default_leads(signal.shape[1]) if leads is None else list(leads)
        value = Recording(signal, check_rate(sampling_rate), names, named=leads is not None)
    if asked is None:
        return with_standard_leads(value)
    columns = select_channels(value.leads, asked)
    chosen = replace(value, signal=value.signal[:, columns], leads=[value.leads[i] for i in columns])
    return with_standard_leads(chosen, asked)


def _is_nested(kind: Any) -> bool:
    """Whether an Arrow type is a list of lists."""
    return hasattr(getattr(getattr(kind, "storage_type", kind), "value_type", None), "value_type")


def _nested_signal(cell: Any) -> Any:
    """Arrow's list of lists as an array, or as lists if they are uneven."""
    cell = cell.value if hasattr(cell.type, "storage_type") else cell
    if cell is None or (samples := cell.values) is None:
        return None
    widths = np.unique(samples.value_lengths().to_numpy(zero_copy_only=False))
    if len(widths) != 1 or samples.null_count:
        return samples.to_pylist()
    return samples.flatten().to_numpy(zero_copy_only=False).reshape(len(samples), -1).copy()


class _NestedRows:
    """For a column of lists of lists, which `datasets` itself converts sample by sample, a hundred times slower."""

    def __init__(self, dataset: "Dataset", column: str) -> None:
        self._column = column
        self._signals = dataset.select_columns([column]).with_format("arrow")
        self._others = dataset.remove_columns([column]).with_format("numpy") if dataset.num_columns > 1 else None

    def __len__(self) -> int:
        return len(self._signals)

    def __getitem__(self, index: int) -> dict[str, Any]:
        signal = _nested_signal(self._signals[int(index)][self._column][0])
        return (dict(self._others[index]) if self._others is not None else {}) | {self._column: signal}

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return map(self.__getitem__, range(len(self)))


def numpy_rows(rows: Any, column: str = "array") -> Any:
    """A data set whose rows hold NumPy arrays. Anything but a data set is returned as it is."""
    if not hasattr(rows, "with_format"):
        return rows
    kind = (getattr(rows, "features", None) or {}).get(column)
    nested = hasattr(getattr(kind, "feature", None), "feature") and hasattr(rows, "num_rows")
    return _NestedRows(rows, column) if nested else rows.with_format("numpy")


def _is_sample(value: object) -> bool:
    return value is None or isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def _is_flat(value: object) -> bool:
    if hasattr(value, "shape"):
        return len(value.shape) == 1
    return isinstance(value, list | tuple) and bool(value) and _is_sample(value[0])


def _holds_recordings(first: object, count: int, leads: Sequence[str] | None) -> bool:
    """Whether a sequence is a batch, and not one recording written out by samples, by rows or by named leads."""
    if _is_sample(first):
        return False
    if not _is_flat(first) or not isinstance(first, Sized):
        return True
    by_lead = leads is not None and 1 < len(leads) == count and isinstance(next(iter(leads)), str)
    return not (by_lead or 0 < len(first) <= MAX_LEADS < count)


def _as_leads(value: object) -> np.ndarray | None:
    """`(leads, samples)`, if it is a few long lists of one length, as a `Dataset` gives such an array back."""
    ragged = isinstance(value, np.ndarray) and value.dtype == object and value.ndim == 1  # from its pandas format
    if not isinstance(value, list | np.ndarray) or (isinstance(value, np.ndarray) and not ragged):
        return None
    if not 1 < len(value) <= MOST_UNNAMED_LEADS or not all(
        _is_flat(x) and (ragged or isinstance(x, list)) for x in value
    ):
        return None
    try:
        rows = np.array(list(value), float)
    except (ValueError, TypeError):
        return None
    return rows if rows.shape[1] > MAX_LEADS else None


def _one_heart(rows: np.ndarray, rate: object = None) -> bool | None:
    """Whether rows are leads of one heart; copies of one signal are not. A rough rate will do for this."""
    if np.array_equal(rows[0], rows[1], equal_nan=True):
        return False
    rough = float(np.clip(rows.shape[1] / _USUAL_SECONDS, *_USUAL_RATES))
    return beats_coincide(rows, rough if rate is None else check_rate(rate))


def _is_twelve_leads(value: object) -> bool:
    if not isinstance(value, list) or len(value) != len(STANDARD_LEADS) or (rows := _as_leads(value)) is None:
        return False
    return bool(_one_heart(rows))


def is_batch(value: object) -> bool:
    """Whether a list or tuple is a batch. See `iter_batch` for every other container."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return _holds_recordings(value[0], len(value), None) and not _is_twelve_leads(value)


def _is_mapped(value: object, kind: str) -> bool:
    """Whether it is the `LazyRow` or `LazyBatch` that `Dataset.map` passes. The library is not imported to find out."""
    formatting = sys.modules.get("datasets.formatting.formatting")
    return formatting is not None and isinstance(value, getattr(formatting, kind))


def _column(mapping: Mapping[str, Any], key: str) -> Any:
    """`mapping[key]`. The signals that `Dataset.map` passes are taken from Arrow, and never become Python's lists."""
    batched = _is_mapped(mapping, "LazyBatch")
    mapped: Any = mapping
    if key != "array" or not (batched or _is_mapped(mapping, "LazyRow")) or key not in mapped.keys_to_format:
        return mapping[key]
    if not _is_nested((cells := mapped.pa_table[key]).type):
        return mapping[key]
    return list(map(_nested_signal, cells)) if batched else _nested_signal(cells[0])


def _is_row_of_leads(row: Mapping[str, Any]) -> bool:
    """Whether a mapping whose `array` is a list of lists is one row of a data set, and not a slice of it."""
    if (leads := _as_leads(row["array"])) is None:
        return False
    others = [value for key, value in row.items() if key != "array"]
    if not any(_is_sample(value) or isinstance(value, str) for value in others):
        return len(leads) == len(STANDARD_LEADS) and bool(_one_heart(leads))
    return _one_heart(leads, row.get("sampling_rate")) is not False


def _holds_several_peaks(peaks: object) -> bool:
    if _is_sample(peaks) or not isinstance(peaks, Iterable):
        return False
    return not _is_sample(next(iter(peaks), None))


def _rows(given: dict[str, Any], main: str) -> Iterator[dict[str, Any]]:
    """One row for each item of the column `main`. Another column holds one value for all rows, or one for each."""
    shared = {key: value for key, value in given.items() if _is_sample(value) or isinstance(value, str)}
    if "leads" in given and "leads" not in shared and all(isinstance(name, str) for name in given["leads"]):
        shared["leads"] = given["leads"]
    each = {key: value for key, value in given.items() if key not in shared}
    for key, values in each.items():
        if len(values) != len(given[main]):
            raise EcgError(
                f"The batch has {len(given[main])} arrays but {len(values)} of {key}. Give one, or one each."
            )
    return (dict(zip(each, row, strict=True)) | shared for row in zip(*each.values(), strict=True))


def _mapping_rows(columns: Mapping[str, Any]) -> Iterator[dict[str, Any]] | None:
    """The rows of a batch as `Dataset.map(batched=True)`, a slice of a `Dataset` or a `DataLoader` gives it."""
    if _is_mapped(columns, "LazyRow"):
        return None
    given = {key: _column(columns, key) for key in _ROW_KEYS if key in columns}
    arrays = given.get("array")
    if "peaks" in columns and _holds_several_peaks(columns["peaks"]):
        return _rows(given | {key: columns[key] for key in _BEAT_KEYS if key in columns}, "peaks")
    if arrays is None:
        return None
    if np.ndim(given.get("sampling_rate", 0)) or _is_mapped(columns, "LazyBatch"):
        return _rows(given, "array")
    items = None if _is_row_of_leads(columns) else iter_batch(arrays, given.get("leads"))
    return None if items is None else (given | {"array": item} for item in items)


def _dataset_rows(dataset: Iterable[object]) -> Iterator[Any]:
    if isinstance(dataset, Mapping):
        raise EcgError(f"This is a DatasetDict. Choose one split: {', '.join(map(str, dataset))}.")
    return iter(numpy_rows(dataset))


def iter_batch(value: Any, leads: Sequence[str] | None = None) -> Iterator[Any] | None:
    """The recordings in a batch, each fit for `as_source` and read only when reached; None for one recording.

    A batch is a list, a 3-D array, a `Dataset`, one of its columns or batches, a DataFrame with an `array` column,
    or any other iterable. A 2-D array is one recording. So is a list of as many flat arrays as `leads` has names, and
    a data set's row of `(leads, samples)`.
    """
    if isinstance(value, str | bytes | os.PathLike):
        return None
    if hasattr(value, "with_format"):
        return _dataset_rows(value)
    if isinstance(value, Mapping):
        return _mapping_rows(value)
    if hasattr(value, "columns"):
        return _mapping_rows({key: list(value[key]) for key in (*_ROW_KEYS, *_BEAT_KEYS) if key in list(value.columns)})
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
    if not len(value) or not _holds_recordings(next(iter(value)), len(value), leads) or _is_twelve_leads(value):
        return None
    return iter(value) if isinstance(value, Iterable) else (value[i] for i in range(len(value)))


def split_batch(value: object, leads: Sequence[str] | None = None) -> list[Any] | None:
    """`iter_batch`, as a list."""
    items = iter_batch(value, leads)
    return None if items is None else list(items)
