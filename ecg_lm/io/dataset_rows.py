"""The rows of a `datasets.Dataset` as arrays."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from datasets import Dataset


class _NestedRows:
    """For a column of lists of lists, which `datasets` itself converts sample by sample, a hundred times slower."""

    def __init__(self, dataset: "Dataset", column: str) -> None:
        self._column = column
        self._signals = dataset.select_columns([column]).with_format("arrow")
        self._others = dataset.remove_columns([column]).with_format("numpy") if dataset.num_columns > 1 else None

    def __len__(self) -> int:
        return len(self._signals)

    def __getitem__(self, index: int) -> dict[str, Any]:
        samples = self._signals[int(index)][self._column][0].values
        signal = None
        if samples is not None:
            values = samples.flatten().to_numpy(zero_copy_only=False)
            widths = np.unique(samples.value_lengths().to_numpy(zero_copy_only=False))
            even = len(widths) == 1 and not samples.null_count
            signal = values.reshape(len(samples), -1).copy() if even else samples.to_pylist()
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
