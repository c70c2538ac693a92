"""CSV, TSV and other text files of samples."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path

import numpy as np

from ...errors import EcgError
from ..channels import Request, check_size
from ..leads import is_ecg, select_channels
from ..recording import Recording, default_leads
from ..times import INDEX_NAME, TIME_NAME, looks_like_time, place_rows
from ..units import SECONDS, millivolts
from .cells import ClockReader, decimal_mark, kind_of, parse_numbers
from .layout import Layout, find_layout, split, width_of
from .rows import Rows, data_chunks, numbered_rows, read_lines
from .titles import Titles, is_numbered_header, read_titles

_HEAD_LINES = 4000
_LARGEST = 1e30  # keeps float32 arithmetic finite


def _survey(head: list[str]) -> tuple[Layout, Titles, Rows]:
    """The layout, the titles, and the first rows of data."""
    layout = find_layout(head)
    sample = [(line, row) for line, row in numbered_rows(head, layout) if row]
    if not layout.titles and is_numbered_header([row for _, row in sample]):
        layout.titles, sample = [""], sample[1:]
    titles = read_titles(layout)
    layout.kinds += ["missing"] * (len(titles.names) - len(layout.kinds))
    empty = [bool(line.strip()) and not width_of(split(line, layout.separator)) for line in layout.titles]
    while (titles.header or all(empty)) and empty and empty.pop():  # the data opens with a gap
        layout.titles.pop()
    return layout, titles, sample


def _time_column(layout: Layout, titles: Titles, sample: Rows) -> tuple[int | None, float | None, set[int]]:
    """The column that best places the rows, its unit as `place_rows` takes it, and all that hold times or counts."""
    found: list[tuple[int, int, float | None]] = []
    for column, (name, kind) in enumerate(zip(titles.names, layout.kinds, strict=False)):
        if name is None or is_ecg(name) or kind not in ("number", "clock"):
            continue
        unit = SECONDS.get(titles.units[column].lower())
        if kind == "clock":
            found.append((2, column, 1.0))
        elif TIME_NAME.search(name):
            found.append((0 if unit else 1, column, unit))
        elif titles.wrap and column == 0:
            found.append((3, column, 0))
        elif layout.kinds.count("number") > 1:
            cells = [row[column] if column < len(row) and kind_of(row[column]) == "number" else "" for _, row in sample]
            values = parse_numbers(cells, [line for line, _ in sample], decimal_mark(cells))
            if looks_like_time(values) and (len(values) > 100 or "number" in layout.kinds[column + 1 :]):
                counts = np.median(np.diff(values[np.isfinite(values)])) == 1 or bool(
                    name and INDEX_NAME.fullmatch(name)
                )
                found.append((3, column, 0) if counts and not unit else (1, column, unit))
    _, best, seconds = min(found, default=(0, None, None))
    return best, seconds, {column for _, column, _ in found}


def _parse(
    chunks: Iterable[Rows], layout: Layout, titles: Titles, columns: list[int], timer: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The signal in mV, and if there is a time column, each row's time and line number."""
    parts, times, numbers = [np.empty((0, len(columns)), np.float32)], [np.empty(0)], [np.empty(0, int)]
    marks: dict[int, str] = {}
    clock = ClockReader()

    def values(chunk: Rows, lines: list[int], column: int) -> np.ndarray:
        cells = [row[column] for _, row in chunk]
        if layout.kinds[column] == "clock":
            return clock(cells, lines)
        if column not in marks and any("." in cell or "," in cell for cell in cells):
            marks[column] = decimal_mark(cells)
        zero, scale = titles.counts.get(column, (0, millivolts(titles.units[column]) or 1.0))
        return (np.clip(parse_numbers(cells, lines, marks.get(column, ".")), -_LARGEST, _LARGEST) - zero) * scale

    for chunk in chunks:
        lines = [line for line, _ in chunk]
        parts.append(np.stack([values(chunk, lines, column) for column in columns], axis=1).astype(np.float32))
        check_size(sum(map(len, parts)), len(columns))
        if timer is not None:
            times.append(values(chunk, lines, timer))
            numbers.append(np.array(lines))
    return np.concatenate(parts), np.concatenate(times), np.concatenate(numbers)


def read_text(path: Path, request: Request) -> Recording:
    """Read a table with one sample a row."""
    head = list(islice(read_lines(path), _HEAD_LINES))
    layout, titles, sample = _survey(head)
    if len(titles.rates) > 1 and request.sampling_rate is None:
        raise EcgError(f"It states several rates: {sorted(titles.rates)} Hz. Pass --sampling-rate (sampling_rate=).")
    stated = min(titles.rates) if len(titles.rates) == 1 else None

    timer, seconds, not_signal = _time_column(layout, titles, sample)
    signals = [
        column
        for column, name in enumerate(titles.names)
        if name is not None and column not in not_signal and (layout.kinds[column] == "number" or is_ecg(name))
    ]
    names = [titles.names[c] or default for c, default in zip(signals, default_leads(len(signals)), strict=True)]
    chosen = select_channels(names, request.leads)
    columns, leads = [signals[i] for i in chosen], [names[i] for i in chosen]

    # In a lone column a blank line is an empty cell, unless every line ending was doubled.
    doubled = not any(line.strip() for line in head[len(layout.titles) + 1 :: 2])
    blank_is_gap = len(layout.kinds) == 1 and not doubled
    rows = numbered_rows(read_lines(path), layout, needed=max(*columns, timer or 0) + 1)
    chunks = data_chunks(rows, layout, titles.header, blank_is_gap, timed=timer is not None)
    signal, times, lines = _parse(chunks, layout, titles, columns, timer)
    if not np.isfinite(signal).any():
        raise EcgError(f"It holds no samples of {', '.join(leads)}. Choose another column with --lead (leads=).")
    if timer is None:
        return Recording(signal, request.rate(stated), leads)
    if titles.wrap:
        times = np.append(0, np.cumsum((np.diff(times) - 1) % titles.wrap + 1))
    return Recording(*place_rows(signal, times, seconds, stated, request, lambda row: f"line {lines[row]}"), leads)
