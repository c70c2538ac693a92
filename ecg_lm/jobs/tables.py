"""Tables of results for a corpus, as CSV, Parquet or `.npy`. They are written a piece at a time, whole or not at all.

A table begins with the column `file`, and `record` if there are stacked arrays. It ends with `warning` and `error`.
A column of vectors is a list in Parquet, and `NAME_0`, `NAME_1` and so on in CSV. A `.npy` holds the vectors alone, NaN
where there is none, and the other columns go to `STEM.files.csv`.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import EcgError
from ..outputs import check_file
from ..storage import atomic_file

Cell = str | int | float | bool | np.generic | np.ndarray | None
Row = Mapping[str, Cell]

FILE, RECORD, WARNING, ERROR = "file", "record", "warning", "error"
_OWN_COLUMNS = (FILE, RECORD, WARNING, ERROR)
_FORMULA_SIGNS = ("=", "+", "-", "@")
_LONGEST_TITLES = 1_000_000  # characters; a recording may be one endless line
_ROWS_A_GROUP = 1024  # of a Parquet file, whose writer keeps a record of every group


def names_file(path: Path) -> Path:
    """The table that names the rows of a `.npy`."""
    return path.with_suffix(".files.csv")


def table_files(path: Path) -> list[Path]:
    return [path, names_file(path)] if path.suffix.lower() == ".npy" else [path]


def _result_columns(path: Path) -> list[str] | None:
    """The titles between a table's names and its notes; None if the file is no table that this module wrote."""
    suffix, titles = path.suffix.lower(), []
    if suffix == ".npy":
        return _result_columns(names_file(path))
    with suppress(OSError, ValueError, csv.Error):
        if suffix == ".parquet" and path.is_file():
            titles = pq.read_schema(path).names
        elif suffix == ".csv" and path.is_file():
            with path.open(encoding="utf-8", newline="") as file:
                titles = next(csv.reader([file.readline(_LONGEST_TITLES)]), [])
    if titles[:1] + titles[-2:] != [FILE, WARNING, ERROR]:
        return None
    return [title for title in titles if title not in _OWN_COLUMNS]


def is_result_table(path: Path) -> bool:
    """Whether this module wrote the file, for whichever job."""
    return _result_columns(path) is not None


class TableKind(NamedTuple):
    """What one job writes, and so may replace.

    Attributes:
        what: As an error calls it, such as "table of answers".
        titles: A regular expression that fits the title of each of its results.
        suffixes: Its formats.
    """

    what: str
    titles: str
    suffixes: tuple[str, ...] = (".csv", ".parquet")

    def is_ours(self, path: Path) -> bool:
        titles = _result_columns(path)
        return titles is not None and all(re.fullmatch(self.titles, title, re.DOTALL) for title in titles)

    def check(self, path: Path, inputs: Sequence[Path], overwrite: bool = False) -> None:
        """Refuse a name that says no known format, or under which writing would lose something."""
        if path.is_dir() or path.suffix.lower() not in self.suffixes:
            endings = " or ".join(self.suffixes)
            raise EcgError(f"{path} does not name a table. Give a file whose name ends in {endings}.")
        for file in table_files(path):
            check_file(file, self.what, self.is_ours, inputs=inputs, overwrite=overwrite)


def _valid_text(text: str | None) -> str | None:
    """A file's name may hold bytes that are no UTF-8."""
    return text and text.encode("utf-8", "backslashreplace").decode("utf-8")


def as_table(notes: Sequence[Mapping[str, str | None]], rows: Sequence[Row]) -> pa.Table:
    """`notes` has each row's `file`, `record`, `warning` and `error`. A cell that a row lacks is empty."""
    columns = {name: pa.array([_valid_text(note[name]) for note in notes], pa.string()) for name in notes[0]}
    for name in dict.fromkeys(name for row in rows for name in row):
        columns[f"{name}_" if name in _OWN_COLUMNS else name] = pa.array([row.get(name) for row in rows])
    return pa.table(columns)


def _common_schema(pieces: Sequence[Path]) -> pa.Schema:
    """A piece in which every recording failed has none of the results' columns."""
    schema = pa.schema([])
    for piece in pieces:
        schema = pa.unify_schemas([schema, pq.read_schema(piece)], promote_options="permissive")
    return pa.schema(sorted(schema, key=lambda column: {WARNING: 1, ERROR: 2}.get(column.name, 0)))


def _tables(pieces: Sequence[Path], schema: pa.Schema) -> Iterator[pa.Table]:
    for piece in pieces:
        with pq.ParquetFile(piece) as file:
            table = file.read(use_threads=False)
        columns = [table[name] if name in table.column_names else pa.nulls(len(table)) for name in schema.names]
        yield pa.table(columns, schema.names).cast(schema)


def _vector_widths(pieces: Sequence[Path], schema: pa.Schema) -> dict[str, int]:
    widths = {}
    for name in (column.name for column in schema if pa.types.is_list(column.type)):
        filled = (table[name].drop_null() for table in _tables(pieces, schema))
        widths[name] = next(len(vectors[0]) for vectors in filled if len(vectors))
    return widths


def as_matrix(vectors: pa.ChunkedArray, width: int) -> np.ndarray:
    """`(rows, width)` float32, NaN in the rows that have no vector."""
    matrix = np.full((len(vectors), width), np.nan, np.float32)
    filled = vectors.is_valid().to_numpy(zero_copy_only=False)
    matrix[filled] = vectors.combine_chunks().flatten().to_numpy(zero_copy_only=False).reshape(-1, width)
    return matrix


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that begins like a formula, unless an apostrophe comes first.

    >>> as_text("=1+1"), from_text(as_text("=1+1")), from_text(as_text("'=1")), from_text("'a")
    ("'=1+1", '=1+1', "'=1", "'a")
    """
    bare = cell.lstrip("'")
    return f"'{cell}" if bare.lstrip().startswith(_FORMULA_SIGNS) or bare.startswith(("\t", "\r")) else cell


def from_text(cell: str) -> str:
    """The inverse of `as_text`."""
    return cell[1:] if as_text(cell[1:]) == cell else cell


def _csv_columns(column: pa.ChunkedArray, width: int | None) -> Iterable[Sequence[object]]:
    if width is not None:
        return (
            pa.array(values, from_pandas=True).cast(pa.string()).to_pylist() for values in as_matrix(column, width).T
        )
    if pa.types.is_string(column.type):
        return [[cell and as_text(cell) for cell in column.to_pylist()]]
    return [column.cast(pa.string()).to_pylist() if pa.types.is_float32(column.type) else column.to_pylist()]


def write_csv(pieces: Sequence[Path], file: TextIO, vectors: bool = True) -> None:
    """Join Parquet pieces as CSV, with or without their vectors."""
    schema = _common_schema(pieces)
    widths = _vector_widths(pieces, schema)
    names = [name for name in schema.names if vectors or name not in widths]
    titles = [[f"{name}_{k}" for k in range(widths[name])] if name in widths else [name] for name in names]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(as_text(title) for group in titles for title in group)
    for table in _tables(pieces, schema):
        columns = [cells for name in names for cells in _csv_columns(table[name], widths.get(name))]
        writer.writerows(zip(*columns, strict=True))


def _write_parquet(pieces: Sequence[Path], path: Path) -> None:
    schema = _common_schema(pieces)
    texts = [column.name for column in schema if pa.types.is_string(column.type)]
    held: list[pa.Table] = []
    with pq.ParquetWriter(path, schema, use_dictionary=texts) as writer:
        for number, table in enumerate(_tables(pieces, schema), 1):
            held.append(table)
            if number == len(pieces) or sum(map(len, held)) >= _ROWS_A_GROUP:
                writer.write_table(pa.concat_tables(held))
                held = []


def _write_npy(pieces: Sequence[Path], path: Path) -> None:
    schema = _common_schema(pieces)
    ((name, width),) = _vector_widths(pieces, schema).items()
    shape = (sum(pq.read_metadata(piece).num_rows for piece in pieces), width)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for table in _tables(pieces, schema):
            file.write(as_matrix(table[name], width).astype("<f4").tobytes())


def write_table(pieces: Sequence[Path], path: Path) -> None:
    """Join Parquet pieces into one table, in the format that the name's suffix says."""
    suffix = path.suffix.lower()
    with atomic_file(path) as temporary:
        if suffix == ".parquet":
            _write_parquet(pieces, temporary)
        elif suffix == ".npy":
            _write_npy(pieces, temporary)
            with atomic_file(names_file(path)) as names, names.open("w", encoding="utf-8", newline="") as file:
                write_csv(pieces, file, vectors=False)
        else:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                write_csv(pieces, file)
