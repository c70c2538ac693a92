"""Blocks of plain rows, read in one call. Whatever is not plain is left to be read cell by cell."""

import io
import warnings
from typing import TYPE_CHECKING

import numpy as np

from .layout import ONE_COLUMN, SPACES, Layout, split

if TYPE_CHECKING:
    import pyarrow

_MISSING = ["", "!", "NA", "N/A", "#N/A", "null", "NULL", "None", "-", "?"]


def _to_numpy(column: "pyarrow.ChunkedArray", dtype: type) -> tuple[np.ndarray, np.ndarray | None]:
    """The values, and where they are null. The library's own conversion would import pandas."""
    array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    valid, data = array.buffers()
    values: np.ndarray = np.frombuffer(data, dtype, len(array))
    if not array.null_count:
        return values, None
    return values, np.unpackbits(np.frombuffer(valid, np.uint8), count=len(array), bitorder="little") == 0


def _aligned(block: str, layout: Layout, types: dict[int, str], mark: str) -> dict[int, np.ndarray] | None:
    """Columns that any number of spaces part."""
    if set(layout.kinds) != {"number"} or (mark == "," and "." in block) or not block.strip():
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(io.StringIO(block.replace(mark, ".")), comments=None, ndmin=2)
    except ValueError:
        return None
    if table.shape[1] != len(layout.kinds) or any((table[:, c] % 1).any() for c in types if types[c] == "integer"):
        return None
    return {column: table[:, column] for column in types}


def parse_block(block: str, layout: Layout, types: dict[int, str], mark: str) -> dict[int, np.ndarray] | None:
    """The columns in `types`, each `integer`, `decimal`, `date`, `zoned` or `time`; None unless every row is plain.

    Numbers come back as floats with NaN where one is missing, and clock times as integer nanoseconds.
    """
    if any(sign in block and (f"\n{sign}" in block or block.startswith(sign)) for sign in "#%/"):
        return None
    if layout.separator == SPACES:
        return _aligned(block, layout, types, mark)
    import pyarrow as pa
    from pyarrow import csv

    width = len(split(block[: block.find("\n")], layout.separator))
    if not max(types) < width <= len(layout.kinds):
        return None
    arrow = {"integer": pa.int64(), "decimal": pa.float64(), "date": pa.timestamp("ns"), "time": pa.time64("ns")}
    arrow["zoned"] = pa.timestamp("ns", "UTC")
    data = block.encode()
    try:
        table = csv.read_csv(
            pa.BufferReader(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=list(map(str, range(width)))),
            csv.ParseOptions(delimiter="\x1f" if layout.separator == ONE_COLUMN else layout.separator),
            csv.ConvertOptions(
                column_types={str(column): arrow[kind] for column, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=_MISSING,
                decimal_point=mark,
            ),
            memory_pool=pa.system_memory_pool(),
        )
    except pa.ArrowInvalid:
        return None
    columns, blank = {}, np.ones(len(table), bool)
    for (column, kind), found in zip(types.items(), table.columns, strict=True):
        values, nulls = _to_numpy(found, np.float64 if kind == "decimal" else np.int64)
        if kind in ("integer", "decimal"):
            values = values.astype(float, copy=False) if nulls is None else np.where(nulls, np.nan, values)
        elif nulls is not None:
            return None
        columns[column] = values
        blank &= False if nulls is None else nulls
    return None if blank.any() else columns
