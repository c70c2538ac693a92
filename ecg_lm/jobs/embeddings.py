"""Reading back what `ecg-lm embed --output` wrote, and knowing which model made it. This does not import torch."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from ..errors import EcgError
from ..storage import PathLike
from .corpus import Name
from .identity import weights_fingerprint
from .tables import ERROR, FILE, RECORD, WARNING, TableKind, as_matrix, from_text, names_file

MODEL, EMBEDDING = "model", "embedding"  # the table's own columns
EMBEDDINGS = TableKind("table of embeddings", rf"{MODEL}|{EMBEDDING}(_\d+)?", (".csv", ".parquet", ".npy"))
_FLAT = "None of the recording can be read"  # the warning of a flat recording, to which 0.3 gave a vector


class Origin(NamedTuple):
    """The model that made some vectors. A table's `model` column holds it as `name@fingerprint`."""

    name: str
    fingerprint: str

    @classmethod
    def of(cls, model: PathLike) -> "Origin":
        return cls(str(model), weights_fingerprint(model))

    def __str__(self) -> str:
        return f"{self.name}@{self.fingerprint}"


class Embeddings(NamedTuple):
    """The rows of a table that have a vector: their `names`, and `vectors` of `(recordings, size)`."""

    names: list[Name]
    vectors: np.ndarray
    origin: Origin

    def check_model(self, model: PathLike) -> None:
        """Refuse a model whose vectors do not compare with these, whatever its name."""
        if (given := Origin.of(model)).fingerprint != self.origin.fingerprint:
            raise EcgError(
                f"The vectors were made by {self.origin}, and do not compare with those of {given}. "
                f"Make them again with `ecg-lm embed --model {given.name}`."
            )


def _read_csv(path: Path) -> pa.Table:
    with path.open(encoding="utf-8", newline="") as file:
        titles = next(csv.reader(file))
    texts = (FILE, RECORD, MODEL, WARNING, ERROR)
    types = {title: pa.string() if title in texts else pa.float32() for title in titles}
    return pyarrow.csv.read_csv(
        path,
        parse_options=pyarrow.csv.ParseOptions(newlines_in_values=True),
        convert_options=pyarrow.csv.ConvertOptions(column_types=types, strings_can_be_null=True, null_values=[""]),
    )


def _read(path: Path) -> tuple[pa.Table, np.ndarray]:
    """The table, and a vector for each of its rows."""
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return _read_csv(names_file(path)), np.load(path, allow_pickle=False)
    if suffix == ".parquet":
        table = pq.read_table(path)
        return table, as_matrix(table[EMBEDDING], len(table[EMBEDDING].drop_null()[0]))
    table = _read_csv(path)
    columns = [table[name].to_numpy() for name in table.column_names if name.startswith(f"{EMBEDDING}_")]
    return table, np.stack(columns, axis=1)


def load_embeddings(path: PathLike) -> Embeddings:
    """Read a `.parquet`, `.csv` or `.npy` of embeddings. Recordings that failed, or are flat, are left out."""
    path = Path(path)
    try:
        table, vectors = _read(path)
        flat = pc.match_substring(table[WARNING].fill_null(""), _FLAT)
        filled = pc.and_not(table[MODEL].is_valid(), flat)
        if vectors.ndim != 2 or len(vectors) != len(table):
            raise ValueError(f"{len(table):,} names for vectors of shape {vectors.shape}")
        texts = table.select([name for name in (FILE, RECORD, MODEL) if name in table.column_names]).filter(filled)
        columns = texts.to_pydict()
        files = columns[FILE]
    except (OSError, ValueError, KeyError, IndexError, StopIteration) as error:
        raise EcgError(f"{path} is no table of embeddings ({error}). Make one with `ecg-lm embed --output`.") from error
    names = list(map(Name, files, columns.get(RECORD, [None] * len(files))))
    models = sorted(set(columns[MODEL]))
    if path.suffix.lower() != ".parquet":
        names = [Name(from_text(file), record and from_text(record)) for file, record in names]
        models = list(map(from_text, models))
    origins = [Origin(name, fingerprint) for name, _, fingerprint in (model.rpartition("@") for model in models)]
    if len({origin.fingerprint for origin in origins}) != 1:
        raise EcgError(f"{path} holds the vectors of {len(origins)} models. Give a table that one model made.")
    return Embeddings(names, vectors if len(names) == len(table) else vectors[filled.to_numpy()], origins[0])
