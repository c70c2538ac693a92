"""Data sets that are not yet a `Dataset`: saved to disk, in Parquet files, on the Hub, or streaming."""

import re
import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import datasets
import pyarrow as pa
from datasets import Dataset, DatasetDict, IterableDataset, IterableDatasetDict
from pyarrow import parquet

from ..errors import EcgError
from ..io.label_table import Chosen, FileFinder
from .splitting import SIDE_NAMES
from .tables import SIGNAL_TITLES, Table, dataset_table

_ROWS_IN_MEMORY = 32  # while a data set is copied to disk


def _loaded(load: Callable[[], Dataset | DatasetDict], what: object, files: FileFinder, chosen: Chosen) -> Table:
    try:
        data = load()
    except Exception as error:  # `datasets` raises anything at all
        cause = str(error.__cause__ or error).partition("\n")[0][:200]
        raise EcgError(f"{what} cannot be loaded as a data set ({cause}). Check its name and its files.") from error
    return dataset_table(data, files, chosen)


def _through_disk(load: Callable[[str], DatasetDict], what: object, files: FileFinder, chosen: Chosen) -> Table:
    """The rows are kept in a temporary folder, which `load` is given, for as long as their signals can be read."""
    folder = tempfile.mkdtemp(prefix="ecg-lm-")
    remove = partial(shutil.rmtree, folder, ignore_errors=True)
    try:
        table = _loaded(partial(load, folder), what, files, chosen)
    except BaseException:
        remove()
        raise
    weakref.finalize(table.signal, remove)
    return table


def is_saved(folder: Path) -> bool:
    """Whether `save_to_disk` wrote it."""
    return (folder / "dataset_dict.json").is_file() or all(
        (folder / n).is_file() for n in ("state.json", "dataset_info.json")
    )


def saved_table(folder: Path, chosen: Chosen) -> Table:
    return _loaded(partial(datasets.load_from_disk, str(folder)), folder, FileFinder(None), chosen)


def is_hub_id(name: str) -> bool:
    """Whether a name that is no path on this machine could be a repository's."""
    return bool(re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name)) and not Path(name).parent.is_dir()


def hub_table(name: str, chosen: Chosen) -> Table:
    what = f"There is no folder {name}, and the Hub's {name}"
    return _loaded(partial(datasets.load_dataset, name), what, FileFinder(None), chosen)


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet" and path.is_file()


def _holds_recordings(path: Path, chosen: Chosen) -> bool:
    """Whether each of a Parquet file's rows is a recording, and not a sample of one."""
    try:
        schema = parquet.read_schema(path)
    except (pa.ArrowException, OSError):
        return False
    kinds = (column.type for column in schema if column.name in (*SIGNAL_TITLES, "peaks", chosen.get("file")))
    return any(pa.types.is_nested(getattr(kind, "storage_type", kind)) for kind in kinds)


def parquet_shards(folder: Path, chosen: Chosen) -> list[Path]:
    """The files of a Parquet data set in a folder; none if it holds no such data set."""
    found = sorted(p for p in folder.rglob("*.parquet") if not any(n[0] == "." for n in p.relative_to(folder).parts))
    return found if found and _holds_recordings(found[0], chosen) else []


def _side_of(path: Path) -> str:
    """As the Hub names its shards: `test-00000-of-00001.parquet`, or `test/0000.parquet`."""
    words = [*re.split(r"[^a-z]+", path.stem.lower()), path.parent.name.lower()]
    return next((SIDE_NAMES[word] for word in words if word in SIDE_NAMES), "train")


def parquet_table(paths: Sequence[Path], files: FileFinder, chosen: Chosen) -> Table:
    sides: dict[str, list[str]] = {}
    for path in paths:
        sides.setdefault(_side_of(path), []).append(str(path))

    def load(folder: str) -> DatasetDict:
        read = partial(Dataset.from_parquet, cache_dir=folder, batch_size=_ROWS_IN_MEMORY)
        return DatasetDict({side: read(names) for side, names in sides.items()})

    return _through_disk(load, paths[0], files, chosen)


def _rows(stream: IterableDataset) -> Iterator[dict[str, Any]]:
    yield from stream


def streamed_table(data: IterableDataset | IterableDatasetDict, files: FileFinder, chosen: Chosen) -> Table:
    """A stream is read once, since splitting by patient needs all of it."""
    streams = data if isinstance(data, IterableDatasetDict) else {"train": data}

    def load(folder: str) -> DatasetDict:
        copy = partial(Dataset.from_generator, cache_dir=folder, writer_batch_size=_ROWS_IN_MEMORY)
        return DatasetDict({side: copy(partial(_rows, s), s.features, fingerprint=side) for side, s in streams.items()})

    return _through_disk(load, "The stream", files, chosen)
