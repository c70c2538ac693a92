"""CSV, TSV and other text files of samples or beats."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from ....errors import EcgError
from ...beat_times import Source
from ...channels import Request
from ...leads import is_ecg, select_channels
from ...packets import unpack_rows
from ...recording import MAX_LEADS, MAX_RATE, default_leads
from ...tables import Table, check_not_beats, from_table
from ...times import INDEX_NAME, TIME_NAME, looks_like_time
from ...units import SECONDS, millivolts
from .beats import read_beats, read_hrm
from .body import Body
from .cells import bare, decimal_mark, kind_of, parse_numbers
from .decode import BLOCK, check_line, clean, read_blocks, split_lines
from .devices import Titles, acqknowledge, is_sample_counts
from .layout import SPACES, Layout, find_layout, split, width_of
from .lists import as_table
from .rates import RATE_NAME
from .rows import RowFilter, Rows, numbered_rows
from .titles import is_numbered_header, read_titles

_HEAD_LINES = 4000
_LONGEST_OPENING_GAP = 100_000  # lines


def _head(blocks: Iterator[str]) -> tuple[list[str], list[str]]:
    """The first lines, which reach past any opening gap, and the blocks that were taken for them."""
    taken: list[str] = []
    lines: list[str] = []
    for block in blocks:
        taken.append(block)
        rest = len(block.split("\n", _HEAD_LINES)[-1]) if block.count("\n") > _HEAD_LINES else 0
        lines += split_lines(block[: len(block) - rest])
        if len(lines) >= _HEAD_LINES or sum(map(len, taken)) > 2 * BLOCK:
            if sum(bool(re.search(r"\d", line)) for line in lines[-_HEAD_LINES // 2 :]) < 100:
                lines = split_lines("".join(taken))[:_LONGEST_OPENING_GAP]
            break
    return [check_line(line, number) for number, line in enumerate(lines, 1)], taken


def _survey(head: list[str], notes: list[str]) -> tuple[Layout, Titles, Rows]:
    """The layout, the titles, and the first rows of data."""
    layout = find_layout(head)
    above = len(layout.titles)
    sample = [(line, row) for line, row in numbered_rows(head[above:], above + 1, layout) if row]
    if not layout.titles and is_numbered_header([row for _, row in sample]):
        layout.titles, sample = [""], sample[1:]
    titles = read_titles(layout, notes)
    if acqknowledge(layout) and is_sample_counts(sample[0][1]):
        layout.titles, sample = head[: above + 1], sample[1:]
    if not sample:
        raise EcgError("It holds no table of numbers. Give one sample a row, and one lead a column.")
    layout.kinds += ["missing"] * (len(titles.names) - len(layout.kinds))
    empty = [bool(line.strip()) and not width_of(split(line, layout.separator)) for line in layout.titles]
    while (titles.header or all(empty)) and empty and empty.pop():  # the data opens with a gap
        layout.titles.pop()
    return layout, titles, sample


def _numbers(sample: Rows, column: int) -> np.ndarray:
    cells = [row[column] if column < len(row) and kind_of(row[column]) == "number" else "" for _, row in sample]
    return parse_numbers(cells, [line for line, _ in sample], decimal_mark(cells))


def _stated_rate(layout: Layout, titles: Titles, sample: Rows, request: Request) -> float | None:
    """From the titles, or from a column that holds nothing else, which is then ignored."""
    for column, name in enumerate(titles.names):
        if name and RATE_NAME.fullmatch(name) and layout.kinds[column] in ("number", "missing"):
            values = _numbers(sample, column)
            if len(rates := set(values[np.isfinite(values)].tolist())) == 1:
                titles.rates |= rates
                titles.names[column] = None
    if len(titles.rates) > 1 and request.sampling_rate is None:
        raise EcgError(f"It states several rates: {sorted(titles.rates)} Hz. Pass --sampling-rate (sampling_rate=).")
    return min(titles.rates) if len(titles.rates) == 1 else None


def _check_units_in_cells(layout: Layout, sample: Rows) -> None:
    """Such a column would pass for one of labels, and be dropped without a word."""
    line, row = sample[len(sample) // 2]
    if layout.separator == SPACES and (glued := next((c for c in row if re.fullmatch(r"\D+[,;]-?[\d.]+", c)), None)):
        raise EcgError(f"Line {line} has {glued[:30]!r}. Put the unit in the column's name, not beside each number.")
    for cell, kind in zip(row, layout.kinds, strict=False):
        match = re.fullmatch(r"[-+]?[\d.,]+ ?(\D{1,12})", clean(cell)) if kind == "text" else None
        if match and (millivolts(match[1]) or match[1].lower() in SECONDS):
            raise EcgError(f"Line {line} has {match[0]!r}. Put the unit in the column's name, not beside each number.")


def _counts_thousands(sample: Rows, column: int, seconds: float | None) -> str | None:
    """The decimal mark, if times such as `50,008` advance too slowly for theirs to be one."""
    cells = [bare(row[column]) for _, row in sample if column < len(row)]
    if not seconds or len(cells) < 2 or not all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in cells[::10]):
        return None
    values = _numbers(sample, column)
    too_fast = (values[-1] - values[0]) * seconds < len(values) / MAX_RATE
    return ("." if "," in cells[0] else ",") if too_fast else None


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
            values = _numbers(sample[:1000], column)
            if looks_like_time(values) and (len(values) > 100 or "number" in layout.kinds[column + 1 :]):
                counts = np.median(np.diff(values[np.isfinite(values)])) == 1 or bool(
                    name and INDEX_NAME.fullmatch(name)
                )
                found.append((3, column, 0) if counts and not unit else (1, column, unit))
    _, best, seconds = min(found, default=(0, None, None))
    return best, seconds, {column for _, column, _ in found}


def _holds_packets(sample: Rows, columns: list[int], titles: Titles) -> bool:
    try:
        values = np.stack([_numbers(sample[:300], column) for column in columns], axis=1)
    except EcgError:
        return False
    return unpack_rows(values, [titles.names[column] or "" for column in columns]) is not None


def read_table(blocks: Iterator[str], request: Request, notes: Sequence[str] = ()) -> Source:
    """Read text, given in blocks of whole lines. `notes` are further title lines."""
    blocks, own_notes = as_table(blocks)
    head, taken = _head(blocks)
    layout, titles, sample = _survey(head, [*notes, *own_notes])
    _check_units_in_cells(layout, sample)
    below_titles = chain(["".join(taken)[sum(map(len, head[: len(layout.titles)])) :]], blocks)
    if beats := read_beats(layout, titles, sample, below_titles, request):
        return beats
    stated = _stated_rate(layout, titles, sample, request)
    timer, seconds, not_signal = _time_column(layout, titles, sample)
    signals = [
        column
        for column, name in enumerate(titles.names)
        if name is not None and column not in not_signal and (layout.kinds[column] == "number" or is_ecg(name))
    ]
    names = [titles.names[c] or default for c, default in zip(signals, default_leads(len(signals)), strict=True)]
    units = [titles.units[column] for column in signals]
    if len(signals) > MAX_LEADS:  # such tables are large, so their first rows must do
        check_not_beats(np.stack([_numbers(sample[:50], column) for column in signals], axis=1))
    # A lead that is asked for may be spread over the cells of each row, so that all of them must be read.
    packed = request.leads is not None and len(signals) > 1 and _holds_packets(sample, signals, titles)
    reading = Request(request.sampling_rate) if packed else request
    chosen = select_channels(names, reading.leads, units)
    columns = [signals[i] for i in chosen]
    leads = [names[i] for i in chosen]

    # In a lone column a blank line is an empty cell, unless every line ending was doubled.
    doubled = not any(line.strip() for line in head[len(layout.titles) + 1 :: 2])
    rows = RowFilter(layout, titles.header, len(layout.kinds) == 1 and not doubled, timed=timer is not None)
    body = Body(layout, titles, columns, timer, rows)
    if timer is not None and (mark := _counts_thousands(sample, timer, seconds)):
        body.marks[timer] = mark
    body.learn(sample)
    for block in filter(None, below_titles):
        body.add(block)
    if not body.signal.size or np.isnan(np.fmax.reduce(body.signal, axis=None)):
        raise EcgError(f"It holds no samples of {', '.join(leads)}. Choose another column with --lead (leads=).")
    table = Table(
        body.signal,
        [titles.names[column] or "" for column in columns],
        leads,
        [titles.units[column] for column in columns],
        stated,
        min(titles.hints) if len(titles.hints) == 1 else None,
        None if timer is None else body.times.result(titles.wrap),
        seconds,
        body.where,
        body.clock.start_time or titles.start_time,
    )
    recording = from_table(table, reading)
    return request.choose(recording) if packed else recording


def read_text(path: Path, request: Request) -> Source:
    """Read a text file."""
    blocks = read_blocks(path)
    first = next(blocks, "")
    if first.lstrip().startswith("[Params]"):
        return read_hrm("".join([first, *blocks]))
    return read_table(chain([first], blocks), request)
