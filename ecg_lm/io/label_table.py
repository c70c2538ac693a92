"""The table that gives each file, or each part of one, its label: its text, its columns' roles, and its files."""

import csv
import os
import re
import unicodedata
import warnings
from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import EcgError, EcgWarning
from .formats.text.decode import LEGACY, clean, encoding_of, open_text
from .read import find_recordings

_ID, _UNIT = r"s?_?(id|no|nr|num|number|name|code|key)?", r"(_?(samples?|index|idx|time|s|secs?|seconds|ms))*"
# For each role, the titles that a column in it may have, from the surest to the least sure.
_ROLES = {
    "file": ("file", r"file_?(name|path)s?|files|path", r"(file|record(ing)?)_?(name|path|id)?s?"),
    "label": ("labels", "label", r"(labels?|class|diagnosis|target)(_?name)?", "value|y"),
    "patient": (
        "patient",
        rf"(patient|subject|person|participant|individual){_ID}|pid|mrn|medical_record{_ID}",
        rf"(pat|pt|subj|animal|user){_ID}",
        rf"(group|case){_ID}",
    ),
    "split": ("split", r"(data_?)?(split|set|subset|partition)(_?(name|id))?"),
    "fold": ("fold", r"(strat|cv|k)?_?fold(_?(id|no|number))?"),
    "start": (rf"(start|onset|begin){_UNIT}",),
    "end": (rf"(end|stop|offset){_UNIT}", rf"duration{_UNIT}"),
    "sample": ("sample", r"sample_?index|peak"),
    "lead": ("lead",),
    "annotations": (r"(annotations?|hypnogram)(_?file)?",),
    "sampling_rate": ("sampling_rate", r"sampl(e|ing)_?rate(_?hz)?|fs"),
}
_TELLING = re.compile(
    r"(patient|subject|participant|person)(?!.*(age|sex|gender|weight|height))|(^|_)(mrn|split|fold)s?(_|$)"
    r"|^(is|in)_?(train|test|val)|(^|_)(start|end|onset|stop)s?(_|$)"
)
_ABSENT = re.compile(r"(?i:|na|n/a|nan|null|-|\?)|#\S+[!?A]")
_SEPARATORS = ",;\t| "

Title = Hashable  # of a column; a DataFrame's need not be text
Chosen = Mapping[str, Any]  # the titles that the caller gave for some roles
Lines = list[tuple[int, list[str]]]


class TextTable(NamedTuple):
    """Each row has its line's number and its cells, None where one is empty. A row may be wider than the header."""

    titles: list[str]
    rows: list[tuple[int, list[str | None]]]


def plain_title(title: Title) -> str:
    return re.sub(r"\W+", "_", str(title).lower()).strip("_")


def candidates(titles: Sequence[Title], role: str) -> list[Title]:
    """The titles that fit a role best.

    >>> candidates(["File name", "group", "Subject ID"], "patient")
    ['Subject ID']
    """
    fits = ([title for title in titles if re.fullmatch(pattern, plain_title(title))] for pattern in _ROLES[role])
    return next(filter(None, fits), [])


def id_titles(titles: Sequence[Title], ids_first: bool) -> list[Title]:
    """The titles that could say which recording a row is for: a file's, and an id's such as `exam_id`."""
    ids = [title for title in titles if re.fullmatch(r"((exam|ecg|study)_?)?ids?", plain_title(title))]
    return ids + candidates(titles, "file") if ids_first else candidates(titles, "file") + ids


def looks_important(title: Title) -> bool:
    """Whether a column looks like a patient, a split or a time span, which must not be passed over in silence."""
    named = any(candidates([title], role) for role in ("patient", "split", "fold", "start"))
    return named or bool(_TELLING.search(plain_title(title)))


def _split(lines: list[str], separator: str) -> Lines:
    reader = csv.reader((line.replace("\0", "") for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [unicodedata.normalize("NFC", clean(cell)) for cell in row]) for row in reader]
    except csv.Error as error:
        raise EcgError(f"Line {reader.line_num} cannot be read ({error}). Check its quotes.") from error
    return [
        (line, row)
        for line, row in rows
        if any(row)
        and not row[0].startswith("```")
        and not (row[0].startswith("#") and not any(candidates(row, role) for role in _ROLES))
    ]


def _has(row: list[str], role: str, chosen: Chosen) -> bool:
    given = chosen.get(role)
    return bool(set(row) & set([given] if isinstance(given, str) else given) if given else candidates(row, role))


def _first_cells(rows: Lines) -> list[str]:
    _, cells = rows[0]
    return cells


def _parse(lines: list[str], chosen: Chosen, files: "FileFinder") -> tuple[list[str], Lines]:
    """The header and the rows below it. Without a header, the table must be file, label."""
    tables = [rows for separator in _SEPARATORS if (rows := _split(lines, separator))]
    for roles in (("file", "label"), ("file",)):
        for rows in tables:
            for at, (_, row) in enumerate(rows[:50]):
                if all(_has(row, role, chosen) for role in roles):
                    return row, [(line, cells) for line, cells in rows[at + 1 :] if cells != row]
    for rows in tables:
        first = _first_cells(rows)
        if len(first) == 2 and files.find(first[0]):
            return ["file", "label"], rows
    if not tables:
        raise EcgError("It is empty. Give the header row `file,label,patient`, and a row for each file.")
    rows = next((rows for rows in tables if len(_first_cells(rows)) > 1), tables[0])
    return _first_cells(rows), rows[1:]


def read_label_table(table: Path, files: "FileFinder", chosen: Chosen | None = None) -> TextTable:
    """Read a table with any common separator and encoding."""
    if not table.is_file():
        raise EcgError(f"There is no label table {table}. Give one with --labels: columns file, label and patient.")
    try:
        with open_text(table) as file:
            titles, rows = _parse(list(file), chosen or {}, files)
    except EcgError as error:
        raise EcgError(f"{table}: {error}") from error
    if encoding_of(table) == LEGACY and (odd := [cell for _, row in rows for cell in row if not cell.isascii()]):
        warnings.warn(f"{table} is not UTF-8. If {odd[0]!r} looks wrong, save it as UTF-8.", EcgWarning, stacklevel=2)
    return TextTable(titles, [(line, [None if _ABSENT.fullmatch(c) else c for c in row]) for line, row in rows])


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).replace("\\", "/").removeprefix("./").casefold()


class FileFinder:
    """Finds a recording by any name that a table might give it: with or without its folder and suffix.

    Without a folder, a name is a path.
    """

    def __init__(self, folder: Path | None, table: Path | None = None) -> None:
        self.folder = folder or Path()
        skipped = table.resolve() if table else None
        self.recordings = [path for path in find_recordings(folder) if path.resolve() != skipped] if folder else []
        self._by_name: dict[str, list[Path]] = {}
        for path in self.recordings:
            relative = path.relative_to(self.folder)
            for name in {relative.as_posix(), relative.with_suffix("").as_posix(), path.name, path.stem}:
                self._by_name.setdefault(_key(name), []).append(path)

    def find(self, name: str) -> list[Path]:
        """Every file that the name could mean. A WFDB record is its header."""
        exact = self.folder / name.replace("\\", "/")
        if os.path.isfile(exact):
            header = exact.with_suffix(".hea")
            return [header if exact.suffix.lower() in (".hea", ".dat", ".mat") and header.is_file() else exact]
        if found := self._by_name.get(_key(name)):
            return found
        return [Path(f"{exact}.hea")] if os.path.isfile(f"{exact}.hea") else []
