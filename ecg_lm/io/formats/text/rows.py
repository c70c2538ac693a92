"""A table's rows of data, cell by cell, with blank rows, repeated headers and footers told from gaps."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ....errors import EcgError, EcgWarning
from .cells import kind_of
from .decode import check_line, clean
from .layout import SPACES, Layout, is_comment, split, width_of

Rows = list[tuple[int, list[str]]]  # each with its line number, from 1
_MOST_HELD = 1_000_000


def numbered_rows(lines: Iterable[str], first: int, layout: Layout, needed: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Lines counted from `first`, but for comments and mere spaces. A last one needs `needed` cells."""
    for number, line in enumerate(lines, first):
        if not is_comment(line) and not (line.startswith(" ") and not line.strip(" \n")):
            row = split(check_line(line, number), layout.separator)
            if not line.endswith("\n") and 0 < len(row) < needed and kind_of(row[0]) != "text":
                raise EcgError(f"It is truncated: line {number} stops part-way. Copy it again, or delete that line.")
            yield number, row


@dataclass
class RowFilter:
    """Pads rows to full width. Where no time column shows the gaps, a row of empty cells is one."""

    layout: Layout
    header: list[str] | None
    blank_is_gap: bool
    timed: bool
    held: Rows = field(default_factory=list)  # rows without a number count only if data follows them
    warned: bool = False

    def release(self) -> Rows:
        """The rows that were held back, now that data follows them."""
        held, self.held = self.held, []
        if not held or self.warned:
            return held
        line, cells = held[0]
        if not width_of(cells):
            message = f"Line {line} is empty. Empty lines were read as gaps; delete them if they are not."
            warnings.warn(message, EcgWarning, stacklevel=2)
            self.warned = True
        return held

    def _is_data(self, line: int, row: list[str]) -> bool:
        kinds = {kind_of(cell) for cell in row}
        empty = not width_of(row)
        if [clean(cell) for cell in row] == self.header or (empty and (self.timed or not (row or self.blank_is_gap))):
            return False
        if empty or ("text" in kinds and kinds <= {"text", "missing"}):
            self.held.append((line, row + [""] * (len(self.layout.kinds) - len(row))))
            if len(self.held) > _MOST_HELD:
                first, _ = self.held[0]
                raise EcgError(f"From line {first} on, a million lines hold no number. Delete them.")
            return False
        return True

    def __call__(self, rows: Iterable[tuple[int, list[str]]]) -> Rows:
        width, kept = len(self.layout.kinds), []
        for line, row in rows:
            plainly_data = bool(row) and row[0][-1:].isdecimal() and not row[0][:1].isalpha()
            if not plainly_data and not self._is_data(line, row):
                continue
            if len(row) > width and row[width].startswith("#"):
                del row[width:]  # a comment, as LabChart writes them
            if len(row) != width:
                if width_of(row) > width or (self.layout.separator == SPACES and len(row) < width):
                    raise EcgError(f"Line {line} has {len(row)} cells where others have {width}. Correct or delete it.")
                row += [""] * (width - len(row))
            if self.held:
                kept += self.release()
            kept.append((line, row))
        return kept
