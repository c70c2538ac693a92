"""A table's rows of data, in chunks, with blank rows, repeated headers and footers told from gaps."""

import warnings
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

from ...errors import EcgError, EcgWarning
from ..channels import MAX_CHANNELS
from .cells import kind_of
from .decode import clean, open_text
from .layout import SPACES, Layout, is_comment, split, width_of

Rows = list[tuple[int, list[str]]]  # each with its line number, from 1
_CHUNK_ROWS = 100_000
_MOST_LEADS = 12


def read_lines(path: Path) -> Iterator[str]:
    """The file's lines. A few very long ones hold a lead each, and are turned on their side."""
    with open_text(path) as file:
        first = list(islice(file, _MOST_LEADS + 1))
        for separator in ("\t", ";", SPACES, ",") if len(first) <= _MOST_LEADS else ():
            leads = [split(line, separator) for line in first if line.strip()]
            if len(set(map(len, leads))) == 1 and len(leads[0]) > MAX_CHANNELS:
                yield from (";".join(cell.rstrip(",") for cell in row) + ";\n" for row in zip(*leads, strict=True))
                return
        yield from first
        yield from file


def numbered_rows(lines: Iterable[str], layout: Layout, needed: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Each line below the titles that is not a comment. A last line with fewer than `needed` cells is an error."""
    for number, line in enumerate(islice(lines, len(layout.titles), None), len(layout.titles) + 1):
        if not is_comment(line):
            row = split(line, layout.separator)
            if not line.endswith("\n") and 0 < len(row) < needed and kind_of(row[0]) != "text":
                raise EcgError(f"It is truncated: line {number} stops part-way. Copy it again, or delete that line.")
            yield number, row


def data_chunks(
    rows: Iterable[tuple[int, list[str]]], layout: Layout, header: list[str] | None, blank_is_gap: bool, timed: bool
) -> Iterator[Rows]:
    """Rows padded to full width. Where no time column shows the gaps, a row of empty cells is one."""
    width, warned = len(layout.kinds), False
    chunk: Rows = []
    held: Rows = []  # rows without a number count only if data follows them
    for line, row in rows:
        if not (row and row[0][-1:].isdecimal()) or row[0][0].isalpha():
            kinds, empty = {kind_of(cell) for cell in row}, not width_of(row)
            if [clean(cell) for cell in row] == header or (empty and (timed or not (row or blank_is_gap))):
                continue
            if empty or ("text" in kinds and kinds <= {"text", "missing"}):
                held.append((line, row + [""] * (width - len(row))))
                continue
        if len(row) != width:
            if width_of(row) > width or (layout.separator == SPACES and len(row) < len(layout.kinds)):
                raise EcgError(f"Line {line} has {len(row)} cells where others have {width}. Correct or delete it.")
            row += [""] * (width - len(row))
        if held:
            if not (warned or width_of(held[0][1])):
                message = f"Line {held[0][0]} is empty. Empty lines were read as gaps; delete them if they are not."
                warnings.warn(message, EcgWarning, stacklevel=2)
                warned = True
            chunk += held
            held = []
        chunk.append((line, row))
        if len(chunk) >= _CHUNK_ROWS:
            yield chunk
            chunk = []
    if chunk:
        yield chunk
