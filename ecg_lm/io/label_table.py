"""Tables of labels or covariates: their cells, the roles of their columns, and the files that they name."""

import os
import re
import unicodedata
import warnings
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median_low
from typing import Any, NamedTuple

from ..errors import EcgError, EcgWarning
from .channels import naming
from .delimited import ONE_COLUMN, Row, is_comment, kind_of, open_text, split_rows
from .read import find_recordings

_ID, _UNIT = r"s?_?(id|no|nr|num|number|name|code|key)?", r"(_?(samples?|index|idx|time|s|secs?|seconds|ms))*"
# For each role, the names that a column in it may have, from the surest to the least sure.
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
_HEAD_LINES = 60  # among which the header is looked for
_MOST_COLUMNS = 10_000

ColumnName = Hashable  # a DataFrame's need not be text
Chosen = Mapping[str, Any]  # the names that the caller gave for some roles


class TextTable(NamedTuple):
    """Each row has its line's number and its cells, None where one is empty. A row may be wider than the header."""

    names: list[str]
    rows: list[tuple[int, list[str | None]]]


def plain_name(name: ColumnName) -> str:
    return re.sub(r"\W+", "_", str(name).lower()).strip("_")


def find_column(names: Sequence[ColumnName], wanted: ColumnName) -> ColumnName | None:
    """The column with this name, or else the only one that differs from it just in case, spaces or punctuation.

    >>> find_column(["Age (y)", "Sex"], "age_y")
    'Age (y)'
    """
    if wanted in names:
        return wanted
    alike = [name for name in names if plain_name(name) == plain_name(wanted) != ""]
    return alike[0] if len(alike) == 1 else None


def candidates(names: Sequence[ColumnName], role: str) -> list[ColumnName]:
    """The names that fit a role best.

    >>> candidates(["File name", "group", "Subject ID"], "patient")
    ['Subject ID']
    """
    fits = ([name for name in names if re.fullmatch(pattern, plain_name(name))] for pattern in _ROLES[role])
    return next(filter(None, fits), [])


def id_columns(names: Sequence[ColumnName], ids_first: bool) -> list[ColumnName]:
    """The names that could say which recording a row is for: a file's, and an id's such as `exam_id`."""
    ids = [name for name in names if re.fullmatch(r"((exam|ecg|study)_?)?ids?", plain_name(name))]
    return ids + candidates(names, "file") if ids_first else candidates(names, "file") + ids


def looks_important(name: ColumnName) -> bool:
    """Whether a column looks like a patient, a split or a time span, which must not be passed over in silence."""
    named = any(candidates([name], role) for role in ("patient", "split", "fold", "start"))
    return named or bool(_TELLING.search(plain_name(name)))


def _filled_rows(lines: list[str], separator: str) -> list[Row]:
    """Without blank rows, comments, and the fence around a table that was pasted from a chat."""

    def is_aside(cells: list[str]) -> bool:
        if cells[0].startswith("#") and is_comment(cells[0]):
            return not any(candidates(cells, role) for role in _ROLES)  # NumPy writes a header as a comment
        return cells[0].startswith("```")

    rows = split_rows(lines, separator, most_cells=_MOST_COLUMNS + 1)
    return [row for row in rows if row.cells and not is_aside(row.cells)]


def _has(cells: list[str], role: str, chosen: Chosen) -> bool:
    if not (given := chosen.get(role)):
        return bool(candidates(cells, role))
    return any(find_column(cells, name) for name in ([given] if isinstance(given, str) else given))


def _find_header(lines: list[str], chosen: Chosen, files: "FileFinder") -> tuple[str, Row]:
    """The separator, and the row of names. A table without one must be file, label, and gets such a row at line 0."""
    head = [line.replace('"', "") if line.count('"') % 2 else line for line in lines[:_HEAD_LINES]]
    tables = {}
    for separator in _SEPARATORS:
        with suppress(EcgError):
            if rows := _filled_rows(head, separator):
                tables[separator] = rows
    if not tables:
        raise EcgError("It is empty. Give the header row `file,label,patient`, and a row for each file.")
    for roles in (("file", "label"), ("file",)):
        for separator, rows in tables.items():
            for row in rows:
                if all(_has(row.cells, role, chosen) for role in roles) and (len(row.cells) > 1 or row is rows[0]):
                    return separator, row
    for separator, rows in tables.items():
        if len(rows[0].cells) == 2 and files.find(rows[0].cells[0]):
            return separator, Row(0, ["file", "label"])
    for (
        separator,
        rows,
    ) in tables.items():  # no name is known: the header is the first row of words that fills the width
        usual_width = median_low(len(row.cells) for row in rows)
        header = next(row for row in rows if len(row.cells) >= usual_width)
        in_words = "number" not in map(kind_of, header.cells)
        if len(header.cells) > 1 and (in_words or header is rows[0]):
            return separator, header
    return ONE_COLUMN, _filled_rows(head, ONE_COLUMN)[0]


def read_label_table(path: Path, files: "FileFinder | None" = None, chosen: Chosen | None = None) -> TextTable:
    """Read a table of labels or covariates. `files` and `chosen` help to find its header."""
    if not path.is_file():
        raise EcgError(f"There is no label table {path}. Give one with --labels: columns file, label and patient.")
    with naming(path):
        with open_text(path, judged_from=-1) as file:
            lines = file.read().replace("\0", "").split("\n")
        if not file.encoding.startswith("utf") and (word := re.search(r"\w*[^\0-\x7f]\w*", "\n".join(lines))):
            message = f"{path} was read as {file.encoding}. If {word[0]!r} looks wrong, save it as UTF-8."
            warnings.warn(message, EcgWarning, stacklevel=2)
        separator, header = _find_header(lines, chosen or {}, files or FileFinder(None))
        if len(header.cells) > _MOST_COLUMNS:
            raise EcgError(f"It has over {_MOST_COLUMNS:,} columns. Keep those that are needed.")
        from_header = ["" if number < header.line else line for number, line in enumerate(lines, 1)]
        rows = _filled_rows(from_header, separator)
    table = TextTable(header.cells, [])
    for line, cells in rows:
        if cells != header.cells:
            padded = cells + [""] * (len(header.cells) - len(cells))
            table.rows.append((line, [None if _ABSENT.fullmatch(cell) else cell for cell in padded]))
    return table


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
