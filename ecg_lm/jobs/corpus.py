"""A corpus: the recordings in some files, folders and stacked arrays, each named, and read only when it is reached."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, overload

from ..errors import EcgError
from ..io.leads import LeadChoice
from ..io.read import as_source, find_recordings
from ..io.recording import Source
from ..io.stacks import RecordStack, open_stack
from ..storage import MODEL_FILES, PathLike
from .tables import is_result_table

SHARD_FILES = "train-[0-9][0-9][0-9][0-9][0-9][0-9].parquet"
_LABEL_TABLES = ("labels.csv", "metadata.csv")  # what fine-tuning reads in a folder of recordings
_STACK_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5")


def _is_no_recording(path: Path) -> bool:
    """A table of labels, or an output of ours that was put among the recordings."""
    return path.name.lower() in (*_LABEL_TABLES, *MODEL_FILES) or path.match(SHARD_FILES) or is_result_table(path)


def files_in(paths: Iterable[PathLike]) -> list[Path]:
    """Each file as it is, and each folder's recordings."""
    found = []
    for path in map(Path, paths):
        inside = [file for file in find_recordings(path) if not _is_no_recording(file)] if path.is_dir() else [path]
        found += inside
        if not inside:
            raise EcgError(f"{path} holds no recordings. docs/files.md lists the kinds of file that are read.")
    return found


class Name(NamedTuple):
    """A recording's file, and if that is a stacked array, its id there or else its row from 0."""

    file: str
    record: str | None = None

    def __str__(self) -> str:
        return self.file if self.record is None else f"{self.file}, record {self.record}"

    def before(self, message: str) -> str:
        """A message that begins with this name."""
        return message if message.startswith(str(self)) else f"{self}: {message}"


class Corpus(Sequence[Source]):
    """`corpus[i]` reads a recording, or raises an `EcgError` that names it. A corpus can be sent to another process.

    Args:
        paths: Files, folders of them, and stacked arrays, each of whose records is one recording.
        sampling_rate: In Hz, for files that state none.
        lead: The channels to read, as in `"I,II,V2"`. The default is every ECG lead.
        unit: Of the values, as `read_recording` takes it.

    Attributes:
        files: Those of the paths and their folders.
        names: One for each recording, in order.
    """

    def __init__(
        self,
        paths: Iterable[PathLike],
        sampling_rate: float | None = None,
        lead: LeadChoice = None,
        unit: str | None = None,
    ) -> None:
        self.sampling_rate, self.lead, self.unit = sampling_rate, lead, unit
        self.files = files_in(paths)
        self.names: list[Name] = []
        self._rows: list[int] = []  # each recording's place in its stack
        self._latest: tuple[str, RecordStack] | None = None
        for file in map(os.fspath, self.files):
            ids = self._record_ids(file)
            self.names += [Name(file, record) for record in ids]
            self._rows += range(len(ids))

    def _open(self, file: str) -> RecordStack | None:
        """Only the latest stack stays open, so a corpus may hold any number of them."""
        if self._latest is not None and self._latest[0] == file:
            return self._latest[1]
        if not file.lower().endswith(_STACK_SUFFIXES):
            return None
        stack = open_stack(file, self.sampling_rate, self.lead, self.unit)
        if stack is not None:
            self._latest = file, stack
        return stack

    def _record_ids(self, file: str) -> Sequence[str | None]:
        with suppress(EcgError):  # it is raised again when the file is read
            if stack := self._open(file):
                return stack.ids or [str(row) for row in range(len(stack))]
        return [None]

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_latest": None}

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Source]:
        return (self[index] for index in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Source: ...

    @overload
    def __getitem__(self, index: slice) -> list[Source]: ...

    def __getitem__(self, index: int | slice) -> Source | list[Source]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        file = self.names[index].file
        if stack := self._open(file):
            return stack[self._rows[index]]
        return as_source(Path(file), self.sampling_rate, lead=self.lead, unit=self.unit)

    @cached_property
    def has_stacks(self) -> bool:
        return any(name.record is not None for name in self.names)

    @property
    def options(self) -> dict[str, object]:
        """How the files are read, for a job's identity."""
        return {"sampling_rate": self.sampling_rate, "lead": self.lead, "unit": self.unit}
