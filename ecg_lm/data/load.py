"""One loader for every database, and the names and types of the columns that their rows share."""

import hashlib
import inspect
import json
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from datasets import Array2D, ClassLabel, Dataset, DatasetDict, Features, List, Value
from datasets.exceptions import DatasetGenerationError

from ..errors import EcgError, EcgWarning, check_choice
from ..io.formats.folders import files_below
from ..signal.segments import WAVES
from ..storage import PathLike, write_json
from . import delineated, holter, hospitals, monitored, short
from .database import Database, Row
from .download import download_database, mend_database
from .holter import BEAT_LABELS
from .short import STATEMENTS

_TEXT, _SAMPLES, _TRACE = Value("string"), List(Value("int64")), List(Value("float32"))

COLUMNS = {
    "record": _TEXT,
    "patient": _TEXT,
    "source": _TEXT,
    "split": _TEXT,
    "fold": Value("int64"),
    "sampling_rate": Value("float64"),
    "length": Value("int64"),
    "start": Value("int64"),
    "array": _TRACE,
    "leads": List(_TEXT),
    "statements": List(_TEXT),
    "statement_labels": List(ClassLabel(names=list(STATEMENTS))),
    "age": Value("float64"),
    "sex": _TEXT,
    "snomed_codes": List(_TEXT),
    "acronyms": List(_TEXT),
    "machine_qrs_ms": Value("float64"),
    "machine_qt_ms": Value("float64"),
    "machine_qrs_axis_deg": Value("float64"),
    "machine_t_axis_deg": Value("float64"),
    "alarm": _TEXT,
    "alarm_sample": Value("int64"),
    "peaks": _SAMPLES,
    "beat_labels": List(ClassLabel(names=list(BEAT_LABELS))),
    "beat_symbols": List(_TEXT),
    "rhythm_starts": _SAMPLES,
    "rhythms": List(_TEXT),
    "wave_labels": List(ClassLabel(names=list(WAVES))),
    "wave_starts": _SAMPLES,
    "wave_peaks": _SAMPLES,
    "wave_ends": _SAMPLES,
    "span_starts": _SAMPLES,
    "span_ends": _SAMPLES,
    "window_starts": _SAMPLES,
    "date": _TEXT,
    "unit": _TEXT,
    "normal_ecg": Value("int64"),
    "death": Value("int64"),
    "years": Value("float64"),
    "ppg": _TRACE,
    "abp": _TRACE,
}

DATABASES = holter.DATABASES | short.DATABASES | delineated.DATABASES | monitored.DATABASES | hospitals.DATABASES
# What shows that a folder is a database's own, as downloaded.
_CONTENTS = (
    "*.hea",
    "*.csv",
    "data/*.hea",
    "training2017",
    "bidmc_csv",
    "training",
    "WFDB*",
    "g1",
    "*/g1",
    "georgia",
    "Person_*",
)
_WARNINGS = "warnings.json"  # beside the cached rows, so that a record that was left out is named at every load


def features(database: Database) -> Features:
    """The `datasets` features of a database's rows."""
    columns = dict(COLUMNS)
    if database.channels:
        columns["array"] = Array2D((None, database.channels), "float32")
    if database.labels:
        label = ClassLabel(names=list(database.labels))
        columns |= {"label": label, "labels": List(label)}
    return Features(
        {name: columns[name] for name in ("record", "patient", "split", "sampling_rate", *database.columns)}
    )


def _locate(name: str, data_dir: PathLike | None, download: bool, options: dict[str, Any]) -> Path:
    """The database's folder: `data_dir/name`, or `data_dir` itself if it holds the files."""
    root = Path(data_dir or os.environ.get("ECG_LM_DATA") or "~/.cache/ecg-lm").expanduser().absolute()
    folder = root / name
    download = download and bool(DATABASES[name].files)
    if folder.is_dir() and any(folder.iterdir()):
        if download:
            mend_database(DATABASES[name], folder, options)
        return folder
    if root.name == name and root.is_dir() and any(root.iterdir()):
        return root
    if download:
        download_database(DATABASES[name], folder, options)
        return folder
    if any(any(root.glob(pattern)) for pattern in _CONTENTS):
        return root
    fetch = "pass download=True (--download) to fetch it from PhysioNet"
    fetch = fetch if DATABASES[name].files else f"fetch it from {DATABASES[name].url}"
    raise EcgError(f"There is no {name} in {root}. Give its folder as data_dir= (--data), set ECG_LM_DATA, or {fetch}.")


def _state(name: str, folder: Path) -> str:
    """Changes when any file in the folder does, so that a cached copy is never stale."""
    digest = hashlib.sha256(str(DATABASES[name].rows_version).encode())
    for path in sorted(filter(Path.is_file, files_below(folder)), key=lambda path: (str(path.parent), path.name)):
        stat = path.stat()
        digest.update(f"{path.name} {stat.st_size} {stat.st_mtime_ns}".encode(errors="replace"))
    return digest.hexdigest()


def database_state(name: str, data_dir: PathLike | None = None) -> str:
    """A digest that changes with a database's files, for caches of what is made from them."""
    return _state(name, _locate(name, data_dir, False, {}))


def _generate(name: str, folder: str, options: dict[str, Any]) -> Iterator[Row]:
    columns = features(DATABASES[name])
    row = None
    for row in DATABASES[name].rows(Path(folder), **options):
        yield {column: row[column] for column in columns}
    if row is None:
        raise EcgError(f"No record of {name} in {folder} could be read.")


def _cached_rows(name: str, folder: Path, options: dict[str, Any]) -> Dataset:
    database = DATABASES[name]
    key = hashlib.sha256(f"{folder} {sorted(options.items())} {_state(name, folder)}".encode()).hexdigest()[:16]
    try:
        with warnings.catch_warnings(record=True, action="always", category=EcgWarning) as caught:
            rows = Dataset.from_generator(
                _generate,
                features(database),
                gen_kwargs={"name": name, "folder": str(folder), "options": options},
                fingerprint=f"{name}-{key}",
                writer_batch_size=4 if database.has_long_rows or "length" in database.columns else 200,
            )
    except DatasetGenerationError as error:
        if not isinstance(error.__cause__, EcgError):
            raise
        first = [str(note.message) for note in caught if note.category is EcgWarning][:1]
        raise EcgError(" ".join([str(error.__cause__), *first])) from None
    kept = Path(rows.cache_files[0]["filename"]).with_name(_WARNINGS) if rows.cache_files else None
    messages = [str(note.message) for note in caught if note.category is EcgWarning]
    if kept and messages:
        write_json(kept, messages)
    for message in json.loads(kept.read_bytes()) if kept and kept.is_file() else messages:
        warnings.warn(message, EcgWarning, stacklevel=3)
    return rows


def database_of(data: object) -> str | None:
    """The name of the public database whose rows these are, if they are a loader's."""
    parts = data.values() if isinstance(data, DatasetDict) else [data]
    names = {part.info.dataset_name if isinstance(part, Dataset) else None for part in parts}
    return names.pop() if len(names) == 1 and names <= DATABASES.keys() else None


def load_database(
    name: str, data_dir: PathLike | None = None, *, split: str | None = None, download: bool = False, **options: Any
) -> DatasetDict | Dataset:
    """Load a public database, one row a recording. A row can be passed straight to a tokenizer or pipeline.

    Args:
        name: A key of `DATABASES`, such as `"mitdb"`.
        data_dir: The database's folder, or its parent. The default is `ECG_LM_DATA`, else `~/.cache/ecg-lm`.
        split: One split's name, or `"all"`, for a `Dataset`. The default is a `DatasetDict` of every split.
        download: Fetch the database from PhysioNet if it is not there.
        **options: The database's own options, listed in docs/data.md.
    """
    check_choice("database", name, DATABASES)
    database = DATABASES[name]
    for option in options:
        check_choice(f"{name} option", option, list(inspect.signature(database.rows).parameters)[1:])
    rows = _cached_rows(name, _locate(name, data_dir, download, options), options)
    names = rows["split"][:]
    rows = rows.with_format("numpy")
    rows.info.dataset_name = name
    if split == "all":
        return rows
    splits = DatasetDict({s: rows.select([i for i, n in enumerate(names) if n == s]) for s in sorted(set(names))})
    if split is not None:
        check_choice(f"{name} split", split, [*splits, "all"])
    return splits if split is None else splits[split]
