"""Telling a job which recording of a corpus it was given, and finding that one's row in a table of covariates."""

from collections.abc import Sequence
from pathlib import Path, PurePath
from weakref import WeakKeyDictionary

from ..errors import EcgError
from ..io.beat_times import Source
from ..io.corpus import Corpus, Name
from ..io.label_table import FileFinder, id_titles, read_label_table

Covariates = dict[str, str | None]

NAMES = WeakKeyDictionary[Source, Name]()  # of the recordings that this process has read and still holds


class NamingCorpus(Corpus):
    """A corpus that enters each recording in `NAMES`, and leaves out a `table` that lies among its files."""

    def __init__(self, corpus: Corpus, table: Path | None) -> None:
        self.__dict__ |= corpus.__dict__
        if table and any(Path(name.file).name == table.name for name in corpus.names):
            files = map(Path, dict.fromkeys(name.file for name in corpus.names))
            super().__init__([f for f in files if f.resolve() != table.resolve()], corpus.sampling_rate, corpus.lead)

    def __getitem__(self, index: int) -> Source:  # type: ignore[override]
        source = super().__getitem__(index)
        NAMES[source] = self.names[index]
        return source


def _spellings(name: Name) -> list[str]:
    """What a table may call a recording, from the fullest: its id, or its path's end with or without the suffix."""
    if name.record is not None:
        return [name.record]
    parts = Path(name.file).absolute().parts
    ends = [PurePath(*parts[i:]) for i in range(len(parts))]
    return [path.as_posix() for end in ends for path in (end, end.with_suffix(""))]


def read_covariate_table(path: Path, names: Sequence[Name]) -> dict[Name, Covariates]:
    """The row of each recording that has one. A table without files or ids has a row for each record of one stack."""
    titles, lines = read_label_table(path, FileFinder(None))
    rows = [dict(zip(titles, cells, strict=False)) for _, cells in lines]
    stacked = any(name.record is not None for name in names)
    if not (keys := id_titles(titles, ids_first=stacked)):
        if not stacked or len(rows) != len(names):
            raise EcgError(f"{path} does not say which recording each row is for. Give it a column `file` or `id`.")
        return dict(zip(names, rows, strict=True))
    by_key: dict[str, Covariates] = {}
    for row in rows:
        key = PurePath(str(row.get(str(keys[0]))).replace("\\", "/")).as_posix()
        if by_key.setdefault(key, row) != row:
            raise EcgError(f"{path} has different rows for {key}. Give each recording one row.")
    found = {name: next((by_key[key] for key in _spellings(name) if key in by_key), None) for name in names}
    if not any(found.values()):
        raise EcgError(f"{path} has no row for {names[0]}, or for any other recording. Check its column {keys[0]!r}.")
    return {name: row for name, row in found.items() if row}
