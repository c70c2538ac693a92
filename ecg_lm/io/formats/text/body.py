"""The rows of a table, block by block: plain blocks in one call, and any other cell by cell."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from ...channels import check_size
from ...times import TimeColumn
from ...units import millivolts
from .cells import ClockReader, decimal_mark, parse_numbers
from .decode import split_lines
from .devices import Titles
from .fast import parse_block
from .layout import Layout
from .rows import RowFilter, Rows, numbered_rows

_LARGEST = 1e30  # keeps float32 arithmetic finite
_WORTH_AN_IMPORT = 50_000  # characters


class Body:
    """Collects the signal in mV, and if there is a time column, each row's time and line."""

    def __init__(self, layout: Layout, titles: Titles, columns: list[int], timer: int | None, rows: RowFilter) -> None:
        self.layout = layout
        self.titles = titles
        self.columns = columns
        self.timer = timer
        self.rows = rows
        self.wanted = sorted({*columns} if timer is None else {*columns, timer})
        self.times, self.clock = TimeColumn(), ClockReader()
        self._signal = bytearray()  # grows in place, where joining blocks would double the memory
        self._count = self._characters = 0
        self._line = len(layout.titles) + 1
        self.marks: dict[int, str] = {}
        self._firsts: list[int] = []
        self._lines: list[Sequence[int]] = []

    @property
    def signal(self) -> np.ndarray:
        return np.frombuffer(self._signal, np.float32).reshape(-1, len(self.columns))

    def where(self, row: int) -> str:
        block = bisect_right(self._firsts, row) - 1
        return f"line {self._lines[block][row - self._firsts[block]]}"

    def learn(self, rows: Rows) -> None:
        """Settle the decimal mark of each column that shows one in these rows, and the form of the clock."""
        for column in set(self.wanted) - set(self.marks):
            cells = [row[column] for _, row in rows if column < len(row)]
            if self.layout.kinds[column] == "clock":
                self.clock.learn(cells)
            elif any("." in cell or "," in cell for cell in cells):
                self.marks[column] = decimal_mark(cells)

    def add(self, block: str) -> None:
        """Take the next whole lines."""
        count = block.count("\n")
        self._characters += len(block)
        if self._characters < _WORTH_AN_IMPORT or not self._add_plain(block, count):
            lines = split_lines(block)
            self._add_rows(self.rows(numbered_rows(lines, self._line, self.layout, needed=self.wanted[-1] + 1)))
        self._line += count

    def _add_plain(self, block: str, count: int) -> bool:
        types = {column: "decimal" if column in self.marks else "integer" for column in self.wanted}
        clocks = [column for column in self.wanted if self.layout.kinds[column] == "clock"]
        if len(marks := set(self.marks.values()) or {"."}) > 1 or (clocks and not self.clock.form):
            return False
        values = parse_block(block, self.layout, types | dict.fromkeys(clocks, self.clock.form), marks.pop())
        if values is None:
            return False
        unfinished = 0 if block.endswith("\n") else 1
        lines: Sequence[int] = range(self._line, self._line + count + unfinished)
        if len(values[self.wanted[0]]) != len(lines):
            if self.rows.blank_is_gap:
                return False
            lines = np.flatnonzero(list(map(bool, block.split("\n")))) + self._line  # type: ignore[assignment]
            if len(values[self.wanted[0]]) != len(lines):
                return False
        self._add_rows(self.rows.release())
        self._keep(values | {column: self.clock.from_nanoseconds(values[column]) for column in clocks}, lines)
        return True

    def _add_rows(self, rows: Rows) -> None:
        if not rows:
            return
        self.learn(rows)
        lines, values = [line for line, _ in rows], {}
        for column in self.wanted:
            cells = [row[column] for _, row in rows]
            is_clock = self.layout.kinds[column] == "clock"
            mark = self.marks.get(column, ".")
            values[column] = self.clock(cells, lines) if is_clock else parse_numbers(cells, lines, mark)
        self._keep(values, range(lines[0], lines[-1] + 1) if lines[-1] - lines[0] < len(lines) else lines)

    def _keep(self, values: dict[int, np.ndarray], lines: Sequence[int]) -> None:
        check_size(self._count + len(lines), len(self.columns))
        part = np.empty((len(lines), len(self.columns)), np.float32)
        for at, column in enumerate(self.columns):
            zero, scale = self.titles.counts.get(column, (0, millivolts(self.titles.units[column]) or 1.0))
            part[:, at] = (_bounded(values[column]) - zero) * scale
        self._signal += part.tobytes()
        if self.timer is not None:
            self.times.add(_bounded(values[self.timer]))
            self._firsts.append(self._count)
            self._lines.append(lines)
        self._count += len(lines)


def _bounded(values: np.ndarray) -> np.ndarray:
    if np.abs(values).max() <= _LARGEST:
        return values
    return np.where(np.isinf(values), np.nan, np.clip(values, -_LARGEST, _LARGEST))
