"""The table that gives each file, or each beat of a file, its label."""

import csv
import re
import unicodedata
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ..errors import EcgError, EcgWarning
from .read import find_recordings
from .text.decode import LEGACY, clean, encoding_of, open_text

_COLUMNS = {
    "file": r"(file|record(ing)?)_?(name|path|id)?s?|path",
    "label": r"(labels?|class|diagnosis|target)(_?name)?",
    "patient": r"(patient|subject|person|participant)s?_?(id|no|number)?|pid",
    "sample": r"sample(_?index)?|peak",
    "split": r"split",
    "sampling_rate": r"sampl(e|ing)_?rate(_?hz)?|fs",
}
_ABSENT = ("", "na", "n/a", "nan", "null", "-", "?")
_NAMED = 8


@dataclass
class LabelRow:
    """`cells` holds the table's `label` and whichever optional columns it has."""

    line: int
    path: Path
    cells: dict[str, str]


def raise_all(problems: Iterable[str], advice: str) -> None:
    """One error that names the first few problems, if there are any."""
    if found := list(problems):
        more = [f"and {len(found) - _NAMED} more"] * (len(found) > _NAMED)
        raise EcgError("\n  ".join([advice, *found[:_NAMED], *more]))


def _header(row: list[str]) -> dict[str, list[int]]:
    names = [re.sub(r"\W+", "_", cell.lower()).strip("_") for cell in row]
    found = {
        key: [i for i, name in enumerate(names) if re.fullmatch(pattern, name)] for key, pattern in _COLUMNS.items()
    }
    return {key: [i for i in at if names[i] == key] or at for key, at in found.items() if at}


def _split(lines: list[str], separator: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader((line.replace("\0", "") for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [unicodedata.normalize("NFC", clean(cell)) for cell in row]) for row in reader]
    except csv.Error as error:
        raise EcgError(f"Line {reader.line_num} cannot be read ({error}). Check its quotes.") from error
    return [(line, row) for line, row in rows if any(row) and not (row[0].startswith("#") and not _header(row))]


def _parse(lines: list[str], files: dict[str, list[Path]]) -> tuple[dict[str, int], int, list[tuple[int, list[str]]]]:
    """Each column's place, the table's width, and its rows. Without a header, it must be file, label."""
    tables = [_split(lines, separator) for separator in ",;\t| "]
    for rows in tables:
        for at, (line, row) in enumerate(rows[:50]):
            if {"file", "label"} <= set(columns := _header(row)):
                if twice := [key for key, places in columns.items() if len(places) > 1]:
                    raise EcgError(f"Line {line} has two columns that could be the {twice[0]}. Rename or remove one.")
                return (
                    {key: places[0] for key, places in columns.items()},
                    len(row),
                    [r for r in rows[at + 1 :] if r[1] != row],
                )
    for rows in tables:
        if rows and len(rows[0][1]) == 2 and _key(rows[0][1][0]) in files:
            return {"file": 0, "label": 1}, 2, rows
    raise EcgError("It has no columns named file and label. Add the header row `file,label,patient`.")


def _key(name: str) -> str:
    return unicodedata.normalize("NFKC", name).replace("\\", "/").removeprefix("./").casefold()


def _index(folder: Path, table: Path) -> dict[str, list[Path]]:
    """Each recording under every name that a table might give it: with or without its folder and suffix."""
    files: dict[str, list[Path]] = {}
    for path in find_recordings(folder):
        relative = path.relative_to(folder)
        for name in {relative.as_posix(), relative.with_suffix("").as_posix(), path.name, path.stem}:
            files.setdefault(_key(name), []).extend([path] * (not path.samefile(table)))
    return files


def _locate(name: str, folder: Path, files: dict[str, list[Path]]) -> list[Path]:
    exact = folder / name.replace("\\", "/")
    if exact.is_file():
        header = exact.with_suffix(".hea")
        return [header if exact.suffix.lower() in (".hea", ".dat", ".mat") and header.is_file() else exact]
    return files.get(_key(name), [])


def read_label_table(table: Path, folder: Path) -> list[LabelRow]:
    """Read a table with the columns `file` and `label`, and name every missing file and unlabelled row at once."""
    if not table.is_file():
        raise EcgError(f"There is no label table {table}. Give one with --labels: columns file, label and patient.")
    files = _index(folder, table)
    try:
        with open_text(table) as file:
            columns, width, rows = _parse(list(file), files)
    except EcgError as error:
        raise EcgError(f"{table}: {error}") from error
    found, problems = [], []
    for line, row in rows:
        cells = {key: row[at] if at < len(row) else "" for key, at in columns.items()}
        paths = _locate(cells["file"], folder, files) if cells["file"] else []
        if any(row[width:]):
            problems.append(f"line {line} has more cells than the header; quote a cell that holds the separator")
        elif len(paths) != 1:
            trouble = f"could be {' or '.join(map(str, paths))}" if paths else f"is not in {folder}"
            problems.append(f"line {line}: the file {cells['file']!r} {trouble}")
        elif empty := [
            key for key, cell in cells.items() if cell.lower() in _ABSENT or re.fullmatch(r"#\S+[!?A]", cell)
        ]:
            problems.append(f"line {line}: {cells['file']} has no {empty[0]}")
        else:
            found.append(LabelRow(line, paths[0], cells))
    raise_all(problems or ["it has no rows"] * (not found), f"Correct or delete these rows of {table}:")
    if encoding_of(table) == LEGACY and (
        odd := [row.cells["label"] for row in found if not row.cells["label"].isascii()]
    ):
        warnings.warn(f"{table} is not UTF-8. If {odd[0]!r} looks wrong, save it as UTF-8.", EcgWarning, stacklevel=2)
    return found
