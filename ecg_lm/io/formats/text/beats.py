"""Text files of RR intervals or beat times."""

import re
from collections.abc import Iterator

import numpy as np

from ....errors import EcgError
from ...beat_columns import BEAT_KIND_NAME, Column, are_beats, find_beat_layout, from_beat_columns
from ...beat_times import BeatTimes
from ...channels import Request, time_of_day
from ...leads import is_ecg
from ...units import millivolts
from .cells import ClockReader, decimal_mark, kind_of, parse_numbers
from .decode import clean, split_lines
from .devices import Titles
from .layout import ONE_COLUMN, Layout
from .rows import RowFilter, Rows, numbered_rows
from .titles import name_and_unit

_MOST_COLUMNS = 24
_HRM_RR_MODE = "238"  # the `Interval` of a Polar file that holds each beat, and not a heart rate every few seconds


def read_hrm(text: str) -> BeatTimes:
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


def _titles(layout: Layout, titles: Titles) -> dict[int, tuple[str, str]]:
    """The name and unit of each column of numbers or times. A lone column's title is only looked at, never kept."""
    found = {
        at: (name, unit)
        for at, (name, unit, kind) in enumerate(zip(titles.names, titles.units, layout.kinds, strict=False))
        if name is not None and kind in ("number", "clock")
    }
    above = [line for line in layout.titles if line.strip()]
    if layout.separator == ONE_COLUMN and above and found.get(0) == ("", ""):
        name, unit = name_and_unit(clean(above[-1].lstrip("#% ")))
        found[0] = (name, unit) if is_ecg(name) is None else ("", "")
    return found


def _columns(rows: Rows, layout: Layout, titles: Titles, clock: ClockReader | None = None) -> list[Column]:
    """With a `clock`, every cell must be readable. Without one these are the first rows, and any other is empty."""
    lines = [line for line, _ in rows]
    columns: list[Column] = []
    for at, (name, unit) in _titles(layout, titles).items():
        kind = layout.kinds[at]
        cells = [row[at] if at < len(row) and (clock or kind_of(row[at]) == kind) else "" for _, row in rows]
        if kind == "clock":
            reader = clock if clock and not any(column.is_clock for column in columns) else ClockReader()
            reader.learn(cells)
            columns.append(Column(name, "s", reader(cells, lines), is_clock=True))
        else:
            columns.append(Column(name, unit, parse_numbers(cells, lines, decimal_mark(cells))))
    return columns


def _plain_column(text: str) -> np.ndarray | None:
    """The values, if every line is a whole number or every line has a decimal point. A week of them is read at once."""
    lines = text.rstrip().split("\n")
    if re.search(r"[^0-9.\n]", text) or text.count(".") not in (0, len(lines)):
        return None
    try:
        return np.array(lines, float)
    except ValueError:
        return None


def read_beats(layout: Layout, titles: Titles, sample: Rows, body: Iterator[str], request: Request) -> BeatTimes | None:
    """The beats in the blocks of `body`; None, with no block taken, if the first rows in `sample` may be a signal."""
    names = [name or "" for name in titles.names]
    if layout.used > _MOST_COLUMNS or any(map(is_ecg, names)) or any(map(millivolts, titles.units)):
        return None
    kinds = next((at for at, name in enumerate(names) if BEAT_KIND_NAME.fullmatch(name)), None)
    try:
        first = _columns(sample, layout, titles)
    except EcgError:
        return None
    if len(titles.rates) == 1 and request.sampling_rate is None:
        request = Request(min(titles.rates), request.leads)
    found = find_beat_layout(first, request, has_kinds=kinds is not None, by_values=not titles.rates)
    if found is None:
        return None
    text = "".join(body)
    if len(layout.kinds) == 1 and (values := _plain_column(text)) is not None:
        below = len(layout.titles) + 1
        columns = [first[0]._replace(values=values)]
        return from_beat_columns(found, columns, lambda row: f"line {below + row}", titles.start_time)
    keep = RowFilter(layout, titles.header, blank_is_gap=False, timed=True)
    rows = keep(numbered_rows(split_lines(text), len(layout.titles) + 1, layout))
    if kinds is not None:
        rows = [row for row, beat in zip(rows, are_beats([clean(r[kinds]) for _, r in rows]), strict=True) if beat]
    clock = ClockReader()
    columns = _columns(rows, layout, titles, clock)
    times = from_beat_columns(found, columns, lambda row: f"line {rows[row][0]}", clock.start_time)
    times.start_time = times.start_time or titles.start_time
    return times
