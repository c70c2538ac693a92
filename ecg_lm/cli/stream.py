"""`stream`: beats and episodes of samples that arrive on standard input."""

import json
import math
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from io import BufferedIOBase
from itertools import accumulate, chain, islice
from typing import TYPE_CHECKING, Any, cast

from ..errors import EcgError
from .analyze import add_models, analyzer_for
from .options import Commands, add_command, add_reading, say_used

if TYPE_CHECKING:
    from ..io.beat_columns import BeatLayout
    from ..io.delimited import Row

_TELLING_ROWS = 30  # from which beat times are told from a signal
_PIECE_SECONDS = 0.1
_NOT_A_LEAD = re.compile(r"(time\w*|t|sec\w*|ms|elapsed|index|samples?)\b.*|", re.I)


def _is_header(row: "Row") -> bool:
    from ..io.delimited import read_number

    return any(read_number(cell) is None for cell in row.cells)


def _samples(rows: Iterable["Row"], columns: list[int]) -> Iterator[list[float]]:
    from ..io.delimited import read_number

    points = False
    for number, cells in rows:
        points = points or any("." in cells[column] for column in columns)
        if points and (cell := next((cells[column] for column in columns if "," in cells[column]), None)):
            raise EcgError(f"Line {number} has 2 values in {cell[:30]}, or a comma among decimal points. Correct it.")
        values = [value for column in columns if (value := read_number(cells[column])) is not None]
        if len(values) < len(columns):
            raise EcgError(f"Line {number} is not numbers: {', '.join(cells)[:60]}. Give a sample on each line.")
        yield values


def _leads(names: list[str], lead: str | None) -> list[int]:
    """The columns that hold the signal."""
    from ..io.leads import select_channels, with_chosen_leads

    columns = with_chosen_leads(lead, lambda asked: select_channels(names, asked))
    if lead is None and not (columns := [i for i in columns if not _NOT_A_LEAD.fullmatch(names[i])]):
        raise EcgError(f"No column is named as an ECG (found: {', '.join(names)}). Choose one with --lead.")
    return columns


def _beat_layout(names: list[tuple[str, str]], rows: list["Row"], args: Namespace) -> "BeatLayout | None":
    """How the first rows hold RR intervals or beat times, if they do. Beside a sampling rate, only a name says so."""
    import numpy as np

    from ..io.beat_columns import Column, find_beat_layout
    from ..io.channels import Request
    from ..io.delimited import read_number

    if not rows:
        return None
    table = np.array([[read_number(cell) for cell in row.cells] for row in rows], float)
    columns = [Column(*name, values) for name, values in zip(names, table.T, strict=True)]
    request = Request(args.sampling_rate, None if args.lead is None else [args.lead])
    return find_beat_layout(columns, request, by_values=args.sampling_rate is None)


def _peaks(rows: Iterable["Row"], layout: "BeatLayout") -> Iterator[int]:
    """Intervals begin with a beat at 0. Times keep their own zero."""
    from ..io.beat_columns import Holds

    values = (value * layout.seconds for (value,) in _samples(rows, [layout.column]) if not math.isnan(value))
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
    from ..io.column_names import name_and_unit
    from ..io.delimited import stream_rows
    from ..io.recording import check_rate, default_leads
    from ..io.units import millivolts

    if args.sampling_rate is not None:
        check_rate(args.sampling_rate)
    analyzer = analyzer_for(args)
    rest = stream_rows(cast(BufferedIOBase, sys.stdin.buffer))
    if not (first := list(islice(rest, _TELLING_ROWS))):
        raise EcgError("Standard input is empty. Give a sample on each line, with a column for each lead.")
    named = _is_header(first[0])
    header = list(map(name_and_unit, first.pop(0).cells)) if named else [("", "")] * len(first[0].cells)
    rows = chain(first, rest)
    if layout := _beat_layout(header, first, args):
        say_used(", ".join(analyzer.names()))
        live = Stream(layout.rate, analyzer=analyzer)
        try:
            for peak in _peaks(rows, layout):
                _print(live.push({"peaks": [peak]}))
        finally:
            _print(live.finish())
        return
    rate = check_rate(args.sampling_rate)
    names = [name for name, _ in header] if named else default_leads(len(header))
    columns = _leads(names, args.lead)
    leads = [names[column] for column in columns]
    units = {header[column][1] for column in columns}
    stated = units.pop() if len(units) == 1 and all(map(millivolts, units)) else None
    say_used(", ".join(analyzer.names()), leads)
    live, piece = Stream(rate, leads, analyzer, unit=args.unit or stated), []
    try:
        for sample in _samples(rows, columns):
            piece.append(sample)
            if len(piece) >= _PIECE_SECONDS * rate:
                full, piece = piece, []
                _print(live.push(full))
    finally:  # what came before a bad line or an interruption is still reported
        _print(live.push(piece) + live.finish())


def add_commands(commands: Commands) -> None:
    parser = add_command(commands, stream)
    add_reading(parser)
    add_models(parser)
