"""`stream`: beats and episodes of samples that arrive on standard input."""

import json
import math
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

from ..errors import EcgError
from .analyze import add_models, add_signal_options, analyzer_for
from .options import Commands, add_command

_PIECE_SECONDS = 0.1
_SEPARATOR = re.compile(r" *[,;\t] *")
_ONE_NAME = re.compile(r"(lead|e[ck]g) \S+", re.I)  # its space does not part two columns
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


def _read(lines: Iterable[str], lead: str | None) -> tuple[list[str], Iterator[list[float]]]:
    """The names of the leads, and their samples."""
    from ..io.leads import select_channels
    from ..io.recording import default_leads

    rows = _rows(lines)
    if (first := next(rows, None)) is None:
        raise EcgError("Standard input is empty. Give a sample on each line, with a column for each lead.")
    names = first[1]
    if all(_value(cell) is not None for cell in names):
        names, rows = default_leads(len(names)), chain([first], rows)
    columns = select_channels(names, None if lead is None else [lead])
    if lead is None and not (columns := [i for i in columns if not _NOT_A_LEAD.fullmatch(names[i])]):
        raise EcgError(f"No column is named as an ECG (found: {', '.join(names)}). Choose one with --lead.")
    return [names[column] for column in columns], _samples(rows, columns, len(names))


def _print(events: list[dict[str, Any]]) -> None:
    for event in events:
        print(json.dumps(event), flush=True)


def stream(args: Namespace) -> None:
    """Read samples from standard input, and write beats and episodes as JSON lines as they become certain.

    Each line is a sample, with a column for each lead. A first line may name the columns. nan is a gap.
    """
    from ..applications import Stream
    from ..io.recording import check_rate

    rate = check_rate(args.sampling_rate)
    analyzer = analyzer_for(args)
    if hasattr(sys.stdin, "reconfigure"):
        sys.stdin.reconfigure(errors="replace")
    leads, samples = _read(sys.stdin, args.lead)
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
