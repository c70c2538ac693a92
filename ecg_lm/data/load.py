"""One loader for every database."""

import hashlib
import inspect
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from datasets import Dataset, DatasetDict
from datasets.exceptions import DatasetGenerationError

from ..errors import EcgError, check_choice
from ..storage import PathLike
from . import delineated, holter, hospitals, monitored, pulse, short, timing
from .database import Row
from .download import download_database, mend_database
from .schema import features

DATABASES = holter.DATABASES | short.DATABASES | delineated.DATABASES | pulse.DATABASES
DATABASES |= hospitals.DATABASES | monitored.DATABASES | timing.DATABASES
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
_ROWS_VERSION = 3  # raise it when a loader's rows change, so that cached copies are rebuilt


def _locate(name: str, data_dir: PathLike | None, download: bool) -> Path:
    """The database's folder: `data_dir/name`, or `data_dir` itself if it holds the files."""
    root = Path(data_dir or os.environ.get("ECG_LM_DATA") or "~/.cache/ecg-lm").expanduser().absolute()
    folder = root / name
    if folder.is_dir() and any(folder.iterdir()):
        if download:
            mend_database(DATABASES[name], folder)
        return folder
    if root.name == name and root.is_dir() and any(root.iterdir()):
        return root
    if download:
        download_database(DATABASES[name], folder)
        return folder
    if any(any(root.glob(pattern)) for pattern in _CONTENTS):
        return root
    raise EcgError(
        f"There is no {name} in {root}. Give its folder as data_dir= (--data), set ECG_LM_DATA, "
        "or pass download=True (--download) to fetch it from PhysioNet."
    )


def _state(folder: Path) -> str:
    """Changes when any file in the folder does, so that a cached copy is never stale."""
    digest = hashlib.sha256(str(_ROWS_VERSION).encode())
    for parent, _, names in sorted(os.walk(folder)):
        for name in sorted(names):
            stat = os.stat(os.path.join(parent, name))
            digest.update(f"{name} {stat.st_size} {stat.st_mtime_ns}".encode(errors="replace"))
    return digest.hexdigest()


def _generate(name: str, folder: str, options: dict[str, Any]) -> Iterator[Row]:
    columns = features(DATABASES[name])
    for row in DATABASES[name].rows(Path(folder), **options):
        yield {column: row[column] for column in columns}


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
    folder = _locate(name, data_dir, download)
    key = hashlib.sha256(f"{folder} {sorted(options.items())} {_state(folder)}".encode()).hexdigest()[:16]
    try:
        rows = Dataset.from_generator(
            _generate,
            features(database),
            gen_kwargs={"name": name, "folder": str(folder), "options": options},
            fingerprint=f"{name}-{key}",
            writer_batch_size=4 if "length" in database.columns else 200,
        )
    except DatasetGenerationError as error:
        raise error.__cause__ if isinstance(error.__cause__, EcgError) else error from None
    names = rows["split"][:]
    rows = rows.with_format("numpy")
    if split == "all":
        return rows
    splits = DatasetDict({s: rows.select([i for i, n in enumerate(names) if n == s]) for s in sorted(set(names))})
    if split is not None:
        check_choice(f"{name} split", split, [*splits, "all"])
    return splits if split is None else splits[split]
