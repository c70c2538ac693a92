"""`stream`: beats and episodes of samples that arrive on standard input."""

import json
import math
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import accumulate, chain, islice
from typing import TYPE_CHECKING, Any

from ..errors import EcgError
from .analyze import add_models, add_signal_options, analyzer_for
from .options import Commands, add_command

if TYPE_CHECKING:
    from ..io.beat_columns import BeatLayout

_TELLING_ROWS = 30  # from which beat times are told from a signal
_SURELY_TELLING_ROWS = 600  # ... and, beside a sampling rate, from ADC counts of the same size
_PIECE_SECONDS = 0.1
_SEPARATOR = re.compile(r" *[,;\t] *")
_ONE_NAME = re.compile(
    r"(lead|e[ck]g|rr|r-r|ibi|beat) (intervals? |times? )?\S+", re.I
)  # its space does not part two columns
_GAPS = ("", "na", "null", "none")
_NOT_A_LEAD = re.compile(r"(time\w*|t|sec\w*|ms|elapsed|index|samples?)\b.*|", re.I)

Row = tuple[int, list[str]]


def _rows(lines: Iterable[str]) -> Iterator[Row]:
    """Each line's number and cells. Blank lines and comments are passed over."""
    for number, line in enumerate(lines, 1):
        text = line.strip("\ufeff \r\n")
        if text and not text.startswith("#"):
            cells = _SEPARATOR.split(text) if _SEPARATOR.search(text) or _ONE_NAME.fullmatch(text) else text.split()
            yield number, [cell.strip("\"'") for cell in cells]


def _value(cell: str) -> float | None:
    try:
        return math.nan if cell.lower() in _GAPS else float(cell)
    except ValueError:
        return None


def _samples(rows: Iterable[Row], columns: list[int], width: int) -> Iterator[list[float]]:
    for number, cells in rows:
        if len(cells) != width:
            raise EcgError(f"Line {number} has {len(cells)} values, but the first had {width}. Write nan for a gap.")
        values = [value for column in columns if (value := _value(cells[column])) is not None]
        if len(values) < len(columns):
            raise EcgError(f"Line {number} is not numbers: {', '.join(cells)[:60]}. Give a sample on each line.")
        yield values


def _read(rows: Iterator[Row], lead: str | None) -> tuple[list[str], Iterator[list[float]]]:
    """The names of the leads, and their samples."""
    from ..io.leads import select_channels
    from ..io.recording import default_leads

    first = next(rows)
    names = first[1]
    if all(_value(cell) is not None for cell in names):
        names, rows = default_leads(len(names)), chain([first], rows)
    columns = select_channels(names, None if lead is None else [lead])
    if lead is None and not (columns := [i for i in columns if not _NOT_A_LEAD.fullmatch(names[i])]):
        raise EcgError(f"No column is named as an ECG (found: {', '.join(names)}). Choose one with --lead.")
    return [names[column] for column in columns], _samples(rows, columns, len(names))


def _beat_layout(rows: list[Row], args: Namespace, by_values: bool) -> "BeatLayout | None":
    """How the first rows hold RR intervals or beat times; None if they hold a signal."""
    import numpy as np

    from ..io.beat_columns import Column, find_beat_layout
    from ..io.channels import Request
    from ..io.formats.text.titles import name_and_unit

    titled = any(_value(cell) is None for cell in rows[0][1])
    titles = map(name_and_unit, rows[0][1]) if titled else [("", "")] * len(rows[0][1])
    table = [[_value(cell) for cell in cells] for _, cells in rows[titled:] if len(cells) == len(rows[0][1])]
    if not table:
        return None
    columns = [Column(*title, values) for title, values in zip(titles, np.array(table, float).T, strict=True)]
    request = Request(args.sampling_rate, None if args.lead is None else [args.lead])
    return find_beat_layout(columns, request, by_values=by_values)


def _look_ahead(rows: Iterator[Row], args: Namespace) -> tuple[Iterator[Row], "BeatLayout | None"]:
    """The same rows, and how they hold beats if they do. Beside a sampling rate, that must be titled or plain."""
    if not (first := list(islice(rows, _TELLING_ROWS))):
        raise EcgError("Standard input is empty. Give a sample on each line, with a column for each lead.")
    layout = _beat_layout(first, args, by_values=args.sampling_rate is None)
    if layout is None and args.sampling_rate is not None:
        first += islice(rows, _SURELY_TELLING_ROWS)
        with suppress(EcgError):
            layout = _beat_layout(first, args, by_values=len(first) > _SURELY_TELLING_ROWS)
    return chain(first, rows), layout


def _peaks(rows: Iterator[Row], layout: "BeatLayout") -> Iterator[int]:
    """Intervals begin with a beat at 0. Times keep their own zero."""
    from ..io.beat_columns import Holds

    first = next(rows)
    rows = rows if any(_value(cell) is None for cell in first[1]) else chain([first], rows)
    values = (value * layout.seconds for (value,) in _samples(rows, [layout.column], len(first[1])) if value == value)
    times = accumulate(filter(None, values), initial=0.0) if layout.holds is Holds.INTERVALS else values
    return (round(seconds * layout.rate) for seconds in times)


def _print(events: list[dict[str, Any]]) -> None:
    for event in events:
        print(json.dumps(event), flush=True)


def stream(args: Namespace) -> None:
    """Read samples from standard input, and write beats and episodes as JSON lines as they become certain.

    Each line is a sample, with a column for each lead. A first line may name the columns. nan is a gap.
    Lines of RR intervals or beat times, in seconds or ms, need no sampling rate; positions are then in ms.
    """
    from ..analysis.stream import Stream
    from ..io.recording import check_rate

    if args.sampling_rate is not None:
        check_rate(args.sampling_rate)
    analyzer = analyzer_for(args)
    if hasattr(sys.stdin, "reconfigure"):
        sys.stdin.reconfigure(errors="replace")
    rows, layout = _look_ahead(_rows(sys.stdin), args)
    if layout:
        live = Stream(layout.rate, analyzer=analyzer)
        try:
            for peak in _peaks(rows, layout):
                _print(live.push({"peaks": [peak]}))
        finally:
            _print(live.finish())
        return
    rate = check_rate(args.sampling_rate)
    leads, samples = _read(rows, args.lead)
    live, piece = Stream(rate, leads, analyzer), []
    try:
        for sample in samples:
            piece.append(sample)
            if len(piece) >= _PIECE_SECONDS * rate:
                full, piece = piece, []
                _print(live.push(full))
    finally:  # what came before a bad line or an interruption is still reported
        _print(live.push(piece) + live.finish())


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, stream)
    add_signal_options(parser)
    add_models(parser)
