"""CSV, TSV and other text files of samples or beats."""

import datetime
import re
import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from enum import IntEnum, auto
from itertools import chain, pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import EcgError, EcgWarning
from ..beat_columns import BEAT_KIND_NAME, Column, are_beats, find_beat_layout, from_beat_columns, listed_intervals
from ..channels import Request, check_size, time_of_day
from ..column_names import (
    INTERVAL_NAME,
    RATE_NAME,
    Header,
    Layout,
    acqknowledge,
    name_and_unit,
    read_header,
    seconds_in,
)
from ..delimited import (
    ONE_COLUMN,
    SPACES,
    SPREADSHEET_ERROR,
    Clock,
    Row,
    bare,
    clean,
    decimal_mark,
    find_separator,
    is_comment,
    kind_of,
    parse_numbers,
    read_blocks,
    read_frame,
    read_number,
    shown_mark,
    split_rows,
)
from ..leads import is_ecg, select_channels
from ..recording import MAX_LEADS, MAX_RATE, BeatTimes, Recording, Source, default_leads
from ..tables import Roles, Table, check_not_beats, find_roles, from_table, unpack_rows
from ..times import TimeColumn
from ..units import millivolts
from .text_lists import as_rows

if TYPE_CHECKING:
    import pandas as pd

_HEAD_LINES = 4000  # from which the columns are judged
_SAMPLE_LINES = 100  # ... and the layout
_LONGEST_OPENING_GAP = 100_000  # lines
_LONGEST_LINE = 100_000  # characters
_MOST_BEAT_COLUMNS = 24
_LARGEST = 1e30  # keeps float32 arithmetic finite
_HRM_RR_MODE = "238"  # the `Interval` of a Polar file that holds each beat, and not a heart rate every few seconds
_SETTING = re.compile(r"[^\W\d][\w ]{1,40}=\s|'?[\d.]+ ?m?sec")  # such as `Interval= 0.004`, which is no data
_EMPATICA_START = re.compile(r"\d{10}(\.\d+)?[,;\t] *IBI[,;\t]*\s*\n")  # in seconds since 1970
_NO_TABLE = "It holds no table of numbers. Give one sample a row, and one lead a column."


def read_text(path: Path, request: Request) -> Source:
    """Read a text file."""
    blocks = read_blocks(path)
    first = next(blocks, "")
    if first.lstrip().startswith("[Params]"):
        return _read_hrm("".join([first, *blocks]))
    if start := _EMPATICA_START.match(first):
        separator = start[0].partition("IBI")[0].rstrip(" ")[-1]
        first = f"time (s){separator}IBI (s)\n{first[start.end() :]}"
    return read_table(chain([first], blocks), request)


def read_table(blocks: Iterator[str], request: Request, notes: Sequence[str] = ()) -> Source:
    """Read text that is given in blocks of whole lines. `notes` are what the file says beside it."""
    blocks, own_notes = as_rows(blocks)
    head, blocks = _head(blocks)
    layout, rows = _find_layout(head)
    if not layout.preamble and _numbers_its_columns(rows):
        layout.preamble = [""]
    header = read_header(layout, [*notes, *own_notes])
    if acqknowledge(layout) and _counts_samples(rows[0].cells):
        layout.preamble = head[: rows[0].line]
    empty = [bool(line.strip()) and not line.strip(',;|\t" ') for line in layout.preamble]
    while (header.cells or all(empty)) and empty and empty.pop():  # the data opens with a gap
        layout.preamble.pop()
    body = Body(blocks, layout, header, rows)
    return _read_beats(body, request) or _read_signal(body, request)


def read_described(blocks: Iterator[str], header: Header, request: Request) -> Recording:
    """Read a signal whose columns another file names. Tabs or runs of spaces part them."""
    head, blocks = _head(blocks)
    separator = SPACES if not any("\t" in line.strip() for line in head) and len(header.names) > 1 else "\t"
    rows = [row for row in split_rows(head, separator) if row.cells]
    if (width := max((len(row.cells) for row in rows), default=0)) != len(header.names):
        raise EcgError(f"It has {width} columns, but its JSON file names {len(header.names)}. Correct Columns there.")
    preamble = head[: rows[0].line] if rows[0].cells == header.cells else []
    kinds = [kind.replace("missing", "number") for kind in _kinds([row.cells for row in rows[1:]], width)]
    layout = Layout(separator, kinds, preamble)
    return _read_signal(Body(blocks, layout, header, rows), request)


def _head(blocks: Iterator[str]) -> tuple[list[str], Iterator[str]]:
    """The first lines, which reach past any opening gap, and all the blocks again."""
    first = next(blocks, "")
    lines = first.split("\n", _HEAD_LINES)[:_HEAD_LINES]
    if sum(bool(re.search(r"\d", line)) for line in lines[len(lines) // 2 :]) < _SAMPLE_LINES:
        first += next(blocks, "")
        lines = first.split("\n")[:_LONGEST_OPENING_GAP]
    for number, line in enumerate(lines, 1):
        if len(line) > _LONGEST_LINE:
            raise EcgError(f"Line {number} has {len(line):,} characters, too many for a row. Check the file.")
    # A stray quotation mark in a heading must not open a cell.
    return [line.replace('"', "") if line.count('"') % 2 else line for line in lines], chain([first], blocks)


def _find_layout(head: list[str]) -> tuple[Layout, list[Row]]:
    """The layout, and the first rows of data. The later lines of `head` are taken to be data."""
    data = [line for line in head if re.search(r"\d", line) and not is_comment(line)]
    if not (sample := data[len(data) // 2 :][-_SAMPLE_LINES:]):
        raise EcgError(_NO_TABLE)
    layout, rows = _arrange(head, sample, find_separator(sample))
    if layout.separator == "," and _commas_are_decimal(rows, layout.preamble):
        return _arrange(head, sample, ONE_COLUMN)
    return layout, rows


def _width(line: str, cells: list[str], separator: str) -> int:
    """With the empty cells at the line's end."""
    closing = line[len(line.rstrip(separator + ' "')) :]
    return max(1, len(cells)) + (0 if separator == SPACES else closing.count(separator))


def _kinds(rows: list[list[str]], width: int) -> list[str]:
    """What each column mostly holds, where it holds anything."""
    kinds = []
    for column in range(width):
        counts = Counter(kind_of(row[column]) for row in rows[-3 * _SAMPLE_LINES :] if column < len(row))
        del counts["missing"]
        kinds.append(counts.most_common(1)[0][0] if counts else "missing")
    return kinds


def _arrange(head: list[str], sample: list[str], separator: str) -> tuple[Layout, list[Row]]:
    """The data starts at the first row that is like those of `sample`."""
    sampled = split_rows(sample, separator)
    widths = Counter(_width(sample[line - 1], cells, separator) for line, cells in sampled)
    check_size(0, max(widths))
    needed = min(width for width, count in widths.items() if count >= len(sampled) / max(4, len(widths)))
    kinds = _kinds([row.cells for row in sampled], max(widths))
    rows = split_rows(["" if is_comment(line) else line for line in head], separator, most_cells=len(kinds) + 1)
    ragged = len(widths) > 1
    for at, (line, cells) in enumerate(rows):
        found = [(kind_of(cell), kind) for cell, kind in zip(cells, kinds, strict=False) if kind != "text"]
        if not found or set(cells) <= {"", "-"} or _SETTING.match(head[line - 1]):
            continue
        fits = all(got in ("missing", kind) or (kind == "missing" and got != "text") for got, kind in found)
        wide_enough = _width(head[line - 1], cells, separator) >= needed or (ragged and fits and len(cells) > 1)
        if wide_enough and (fits or _is_spoiled(cells, kinds, needed)):
            return Layout(separator, kinds, head[: line - 1], ragged), [row for row in rows[at:] if row.cells]
    raise EcgError(_NO_TABLE)


def _is_spoiled(cells: list[str], kinds: list[str], needed: int) -> bool:
    """Whether a row that does not parse is data all the same. As a heading it would be dropped without a word."""
    if any(map(SPREADSHEET_ERROR.match, cells)):
        return True
    if needed == 1:
        return bool(re.fullmatch(r"[^\d,;:=]{0,8}\d+[.,]\d+[^\dzZ]{0,3}", cells[0]))
    parsed = [kind_of(cell) == kind for cell, kind in zip(cells, kinds, strict=False) if kind in ("number", "clock")]
    return any(parsed) and (parsed[0] or bool(re.search(r"\d[.,]\d|\d$", cells[0]) and len(cells) >= needed))


def _commas_are_decimal(rows: list[Row], preamble: list[str]) -> bool:
    """Whether rows of whole numbers, such as `27,648`, are really one column with decimal commas."""
    if any("." in cell for cell in rows[-1].cells):
        return False
    cells = [[bare(cell) for cell in row.cells] for row in rows[len(rows) // 8 :] if kind_of(row.cells[0]) == "number"]
    whole = all(re.fullmatch(r"[-+]?\d+(e[-+]?\d+)?", cell, re.I) for row in cells for cell in row)
    if not cells or not whole or any(row[1][0] in "+-" for row in cells if len(row) > 1):
        return False
    padded = any(re.match(r"0\d", cell) for row in cells for cell in row[1:]) or any("-0" in row for row in cells)
    above = next((line.split(",") for line in reversed(preamble) if line.strip()), [])
    if max(map(len, cells)) > 2:
        if padded:
            raise EcgError("Commas seem to mark both decimals and columns. Save it with semicolons between columns.")
        return False
    if len(above) > 1 and not re.fullmatch(r".?V", clean(above[1])) and not padded:
        return False  # a header of two names
    if padded or above or all(float(a[0]) < float(b[0]) for a, b in pairwise(cells)):
        return padded or bool(above)
    raise EcgError(
        f"A row such as {','.join(cells[0])!r} could be two columns, or one with a decimal comma. Add a header row."
    )


def _numbers_its_columns(rows: list[Row]) -> bool:
    """Whether the first row is `0,1,2`, as pandas names unnamed columns.

    `0` or `0,1` could be data, so they count only above values that would have been written `0.0`.
    """
    cells = rows[0].cells
    numbers = cells[1:] if cells[0] == "" else cells
    if numbers != [str(i) for i in range(len(numbers))]:
        return False
    below = [row.cells[-1] for row in rows[1:]]
    floats = any(re.search(r"[.,](0$|\d{8})", cell) for cell in below) and not any(c.isdecimal() for c in below)
    return cells[0] == "" or len(cells) > 2 or floats


def _counts_samples(cells: list[str]) -> bool:
    """Whether a row says how many samples each channel has, as AcqKnowledge's first may."""
    return all(re.fullmatch(r"[1-9]\d+( samples)?", cell) for cell in cells if cell)


class RowKind(IntEnum):
    DATA = auto()
    EMPTY = auto()  # a gap, if data follows and no times show the gaps
    WORDS = auto()  # a footer, unless data follows
    ASIDE = auto()  # a comment, a blank line, or the header again


class Body:
    """The rows below the preamble, with gaps told from comments, blank rows, repeated headers and footers.

    Attributes:
        first: The first rows of each column that may hold numbers or times, by position.
        marks: The decimal mark of each column that has shown one.
        last_line: Of the rows of data that `frames` has given. Any row after it is empty.
    """

    def __init__(self, blocks: Iterator[str], layout: Layout, header: Header, rows: list[Row]) -> None:
        self.blocks, self.layout, self.header = blocks, layout, header
        self.rows = [row for row in rows if row.line > len(layout.preamble)]
        if not self.rows:
            raise EcgError(_NO_TABLE)
        self._check_units_in_cells()
        self.last_line = 0
        self.width = len(header.names)
        # In a lone column a blank line is an empty cell, unless every line ending was doubled.
        self._blank_is_gap = len(layout.kinds) == 1 and any(b.line - a.line == 1 for a, b in pairwise(self.rows))
        layout.kinds += ["missing"] * (self.width - len(layout.kinds))

        self.first: dict[int, Column] = {}
        self.marks: dict[int, str] = {}
        self.clocks: dict[int, Clock] = {}
        numbers = (self.cells(at) for at, kind in enumerate(layout.kinds) if kind == "number")
        self._usual_mark = next(filter(None, map(shown_mark, numbers)), None)
        for at, (name, kind) in enumerate(zip(header.names, layout.kinds, strict=True)):
            if name is not None and (kind != "text" or is_ecg(name)):
                unit = "s" if kind == "clock" else header.units[at]
                self.first[at] = Column(name, unit, self._first_values(at), is_clock=kind == "clock")

    def cells(self, column: int) -> list[str]:
        """Of the first rows. Of a wide table fewer will do."""
        rows = self.rows[: max(3 * _SAMPLE_LINES, _HEAD_LINES // max(1, self.layout.used) ** 2)]
        return [row.cells[column] if column < len(row.cells) else "" for row in rows]

    def _first_values(self, at: int) -> np.ndarray:
        """With NaN for a spoiled cell, which is refused only if its column is read."""
        cells = self.cells(at)
        if self.layout.kinds[at] == "clock":
            cells = [cell if kind_of(cell) == "clock" else "" for cell in cells]
            self.clocks[at] = Clock(cells)
            return Clock(cells).seconds(cells, [row.line for row in self.rows[: len(cells)]])
        if mark := decimal_mark(cells, self._usual_mark):
            self.marks[at] = mark
        values = np.array([read_number(cell, mark or ".") for cell in cells], float)
        return np.where(np.isfinite(values), values, np.nan)

    def _check_units_in_cells(self) -> None:
        """Such a column would pass for one of labels, and be dropped without a word."""
        line, cells = self.rows[len(self.rows) // 2]
        for cell, kind in zip(cells, self.layout.kinds, strict=False):
            match = re.fullmatch(r"[-+]?[\d.,]+ ?(\D{1,12})", cell) if kind == "text" else None
            glued = self.layout.separator == SPACES and re.fullmatch(r"\D+[,;]-?[\d.]+", cell)
            if glued or (match and (millivolts(match[1]) or seconds_in(match[1]))):
                raise EcgError(f"Line {line} has {cell[:30]!r}. Put the unit in the column's name, not in each cell.")

    @property
    def start_time(self) -> datetime.time | None:
        return next(filter(None, (clock.start_time for clock in self.clocks.values())), self.header.start_time)

    def frames(self, wanted: list[int], timed: bool, as_text: Sequence[int] = ()) -> Iterator["pd.DataFrame"]:
        """The rows of each block, indexed by line. Unless they are `timed`, an empty row is a gap."""
        first = len(self.layout.preamble) + 1
        first_of: dict[RowKind, Row] = {}
        for block in filter(None, chain([next(self.blocks).split("\n", first - 1)[-1]], self.blocks)):
            frame = self._read(block, first, wanted, as_text)
            kinds = np.full(len(frame), RowKind.DATA)
            if len(odd := self._odd_rows(frame, block, wanted)):
                lines = block.split("\n")
                texts = ["" if is_comment(lines[at]) else lines[at] for at in odd]
                rows = split_rows(texts, self.layout.separator, most_cells=self.width + 1)
                for at, (_, cells) in zip(odd, rows, strict=True):
                    row = Row(first + at, cells)
                    kinds[at] = kind = self._kind_of_row(row, lines[at], wanted, ended=at < len(lines) - 1)
                    first_of.setdefault(kind, row)
            first += len(frame)
            is_data = kinds == RowKind.DATA
            self.last_line = int(frame.index[np.flatnonzero(is_data)[-1]]) if is_data.any() else self.last_line
            kept = is_data if timed else is_data | (kinds == RowKind.EMPTY)
            if kept.any():
                yield frame if kept.all() else frame[kept]
            if (words := first_of.get(RowKind.WORDS)) and words.line < self.last_line:  # so it was no footer
                raise EcgError(f"Line {words.line} has {max(words.cells, key=len)[:30]!r} among numbers. Correct it.")
        if not timed and (empty := first_of.get(RowKind.EMPTY)) and empty.line < self.last_line:
            message = f"Line {empty.line} is empty. Empty lines were read as gaps; delete them if they are not."
            warnings.warn(message, EcgWarning, stacklevel=2)

    def _read(self, block: str, first: int, wanted: list[int], as_text: Sequence[int]) -> "pd.DataFrame":
        """With one column more than the table has, to show rows that are too wide."""
        separator, mark = self.layout.separator, self._usual_mark or "."
        numeric = {at for at in range(self.width + 1) if self.marks.get(at, mark) == mark} - {*self.clocks, *as_text}
        frame = read_frame(block, separator, self.width + 1, numeric, mark)
        unsettled = [at for at in wanted if at not in self.marks and frame[at].dtype.kind == "f"]
        if late := {at for at in unsettled if (frame[at] % 1).any()}:  # their first mark may be one of thousands
            frame = read_frame(block, separator, self.width + 1, numeric - late, mark)
        if '"' in block and len(frame) != len(block.removesuffix("\n").split("\n")):
            raise EcgError(f"After line {first - 1}, a quoted cell runs over several lines. Check its quotes.")
        frame.index += first
        return frame

    def _odd_rows(self, frame: "pd.DataFrame", block: str, wanted: list[int]) -> list[int]:
        """The places of the rows that may be something other than data."""
        numbers = [frame[at].to_numpy() for at in wanted if at not in self.clocks]
        has_comment = "#" in block or "%" in block or ("/" in block and "//" in block)
        if has_comment or any(column.dtype.kind not in "iuf" for column in numbers):
            return list(range(len(frame)))
        odd = np.all([np.isnan(column) for column in numbers], axis=0) | frame[self.width].notna().to_numpy()
        if self.layout.separator == SPACES:
            odd |= frame[self.width - 1].isna().to_numpy()
        odd[-1] |= not block.endswith("\n")
        return np.flatnonzero(odd).tolist()

    def _kind_of_row(self, row: Row, text: str, wanted: list[int], ended: bool) -> RowKind:
        line, cells = row
        if is_comment(text) or cells == self.header.cells:
            return RowKind.ASIDE
        if not cells:
            is_gap = text.strip() or (self._blank_is_gap and not text.startswith(" "))
            return RowKind.EMPTY if is_gap else RowKind.ASIDE
        if not cells[0].isdecimal() and set(map(kind_of, cells)) - {"missing"} == {"text"}:
            return RowKind.WORDS if any(bare(cells[at]) for at in wanted if at < len(cells)) else RowKind.EMPTY
        if len(cells) > self.width and not cells[self.width].startswith("#"):  # a comment, as LabChart writes them
            raise EcgError(f"Line {line} has more cells than the others. Correct or delete it.")
        if INTERVAL_NAME.search(self.header.names[max(wanted)] or ""):  # a packet has any number of them
            return RowKind.DATA
        if not ended and _width(text, cells, self.layout.separator) <= max(wanted):
            raise EcgError(f"It is truncated: line {line} stops part-way. Copy it again, or delete that line.")
        if self.layout.separator == SPACES and len(cells) < self.layout.used:
            raise EcgError(f"Line {line} has fewer cells than the others. Correct or delete it.")
        return RowKind.DATA

    def values(self, frame: "pd.DataFrame", column: int) -> np.ndarray:
        """One column of a block as floats, with NaN for a gap. Clock times are in seconds."""
        if frame[column].dtype.kind in "iuf":
            values = frame[column].to_numpy(float)
        elif column in self.clocks:
            return self.clocks[column].seconds(_texts(frame, column), frame.index.tolist())
        else:
            cells = _texts(frame, column)
            if column not in self.marks and (mark := decimal_mark(cells, self._usual_mark)):
                self.marks[column] = mark
            values = parse_numbers(cells, frame.index.tolist(), self.marks.get(column, "."))
        if np.abs(values).max() <= _LARGEST:
            return values
        return np.where(np.isinf(values), np.nan, np.clip(values, -_LARGEST, _LARGEST))


def _texts(frame: "pd.DataFrame", column: int) -> list[str]:
    return list(map(str, frame[column].to_numpy(object, na_value="")))


def _read_signal(body: Body, request: Request) -> Recording:
    header = body.header
    filled = {
        at: column
        for at, column in body.first.items()
        if body.layout.kinds[at] != "missing" or is_ecg(column.name) or RATE_NAME.fullmatch(column.name)
    }
    roles = find_roles(filled, counter=0 if header.wrap else None)
    rates = header.rates | roles.rates
    if len(rates) > 1 and request.sampling_rate is None:
        raise EcgError(f"It states several rates: {sorted(rates)} Hz. Pass --sampling-rate (sampling_rate=).")
    first = [body.first[at] for at in roles.signals]
    names = [column.name for column in first]
    leads = [name or default for name, default in zip(names, default_leads(len(names)), strict=True)]
    first_rows = np.array([column.values for column in first]).T
    if len(first) > MAX_LEADS:  # such tables are large, so their first rows must do
        check_not_beats(first_rows)
    # A lead that is asked for may be spread over the cells of each row, so that all of them must be read.
    packed = request.leads is not None and len(first) > 1 and unpack_rows(first_rows, names) is not None
    reading = Request(request.sampling_rate) if packed else request
    chosen = select_channels(leads, reading.leads, [column.unit for column in first])
    table = _collect(body, roles._replace(signals=[roles.signals[i] for i in chosen]), [leads[i] for i in chosen])
    table.stated = min(rates) if len(rates) == 1 else None
    table.hinted = min(header.hints) if len(header.hints) == 1 else None
    recording = from_table(table, reading)
    return request.choose(recording) if packed else recording


def _collect(body: Body, roles: Roles, leads: list[str]) -> Table:
    """Read the signals in mV and their times, a block at a time."""
    header, columns, clock = body.header, roles.signals, roles.clock
    if clock is not None and roles.seconds and (mark := _mark_beside_thousands(body, clock, roles.seconds)):
        body.marks[clock] = mark
    samples = bytearray()  # grows in place, where joining blocks would double the memory
    times, starts, lines = TimeColumn(), [0], []
    for frame in body.frames(columns if clock is None else [*columns, clock], timed=clock is not None):
        check_size(starts[-1] + len(frame), len(columns))
        part = np.empty((len(frame), len(columns)), np.float32)
        for at, column in enumerate(columns):
            zero, scale = header.counts.get(column, (0, millivolts(header.units[column]) or 1.0))
            part[:, at] = (body.values(frame, column) - zero) * scale
        samples += part.tobytes()
        if clock is not None:
            times.add(body.values(frame, clock))
        starts.append(starts[-1] + len(frame))
        lines.append(frame.index)
    trailing = sum(int((index > body.last_line).sum()) for index in lines if index[-1] > body.last_line)
    signal = np.frombuffer(samples, np.float32).reshape(-1, len(columns))[: starts[-1] - trailing]
    if not signal.size or np.isnan(np.fmax.reduce(signal, axis=None)):
        raise EcgError(f"It holds no samples of {', '.join(leads)}. Choose another column with --lead (leads=).")

    def where(row: int) -> str:
        block = bisect_right(starts, row) - 1
        return f"line {lines[block][row - starts[block]]}"

    units = ["mV" if column in header.counts else header.units[column] for column in columns]
    table = Table(signal, [header.names[column] or "" for column in columns], leads, units, where=where)
    table.start_time = body.start_time
    if clock is not None:
        table.times, table.seconds = times.result(header.wrap), roles.seconds
    return table


def _mark_beside_thousands(body: Body, clock: int, seconds: float) -> str | None:
    """The decimal mark, if times such as `50,008` advance too slowly for theirs to be one."""
    cells, times = body.cells(clock), body.first[clock].values
    if not all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in cells[::10]):
        return None
    too_fast = (times[-1] - times[0]) * seconds < (len(times) - 1) / MAX_RATE
    return ("." if "," in cells[0] else ",") if too_fast else None


def _read_beats(body: Body, request: Request) -> BeatTimes | None:
    """None, with no block taken, if the first rows may be a signal."""
    header, layout = body.header, body.layout
    names = [name or "" for name in header.names]
    if layout.used > _MOST_BEAT_COLUMNS or any(map(is_ecg, names)) or any(map(millivolts, header.units)):
        return None
    if len(header.rates) == 1 and request.sampling_rate is None:
        request = Request(min(header.rates), request.leads)
    kinds = next((at for at, name in enumerate(names) if BEAT_KIND_NAME.fullmatch(name)), None)
    first = _first_beat_columns(body)
    found = find_beat_layout([*chain(*first.values())], request, kinds is not None, by_values=not header.rates)
    if found is None:
        return None

    of_intervals = [at for at, (column, *_) in first.items() if INTERVAL_NAME.search(column.name)]
    as_text = [at for at in [*of_intervals, kinds] if at is not None and layout.kinds[at] != "missing"]
    frames = list(body.frames(list(first), timed=True, as_text=as_text))
    if kinds is not None:
        frames = [frame[are_beats([clean(cell) for cell in _texts(frame, kinds)])] for frame in frames]
    if not (frames := [frame for frame in frames if len(frame)]):
        raise EcgError("It holds no beats. Give a longer recording.")
    columns: list[Column] = []
    for at, (column, *_) in first.items():
        cells = [cell for frame in frames for cell in _texts(frame, at)] if at in as_text else []
        lists = listed_intervals(column.name, column.unit, cells)
        columns += lists or [column._replace(values=np.concatenate([body.values(frame, at) for frame in frames]))]
    if of_intervals:  # lists may first show far down, when the heart speeds up
        found = find_beat_layout(columns, request, kinds is not None, by_values=False)
    if found is None:
        raise EcgError("Only its first rows hold RR intervals. Split the file where they end.")
    lines = np.concatenate([frame.index for frame in frames])
    return from_beat_columns(found, columns, lambda row: f"line {lines[row]}", body.start_time)


def _first_beat_columns(body: Body) -> dict[int, list[Column]]:
    """The first rows of each column of numbers or times, by position. Lists of intervals fill several."""
    header, layout = body.header, body.layout
    columns = {}
    for at, name in enumerate(header.names):
        if lists := listed_intervals(name or "", header.units[at], body.cells(at)):
            columns[at] = lists
        elif at in body.first and (layout.kinds[at] != "missing" or INTERVAL_NAME.search(name or "")):
            columns[at] = [body.first[at]]
    if layout.separator == ONE_COLUMN and columns and not (header.names[0] or header.units[0]):
        heading = next((line for line in reversed(layout.preamble) if line.strip()), "")
        name, unit = name_and_unit(clean(heading.lstrip("#% ")))  # it is only looked at, and never kept
        if is_ecg(name) is None:
            return {0: listed_intervals(name, unit, body.cells(0)) or [body.first[0]._replace(name=name, unit=unit)]}
    return columns


def _read_hrm(text: str) -> BeatTimes:
    """Polar's HRM format, whose last section lists the intervals in ms."""
    settings = dict(re.findall(r"^(\w+)=(.*?)\s*$", text[:5000], re.M))
    lines = text.partition("[HRData]")[2].partition("[")[0].split("\n")
    cells = [line.split()[0] for line in lines if line.strip()]
    if settings.get("Interval") != _HRM_RR_MODE or not cells or not all(map(str.isdecimal, cells)):
        raise EcgError("It is a Polar file without RR intervals, or is damaged. Record in R-R mode, and export again.")
    columns = [Column("RR", "ms", np.array(cells, float))]
    if (layout := find_beat_layout(columns, Request())) is None:
        raise EcgError("Its RR intervals are not those of a heart. Export it again.")
    return from_beat_columns(layout, columns, "interval {}".format, time_of_day(settings.get("StartTime", "")))
