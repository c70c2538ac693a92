"""Samples written along a line, in brackets or in one cell, rewritten as a table with one sample a row."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from ...errors import EcgError
from ..channels import MAX_CHANNELS
from ..column_names import TIME_NAME
from ..delimited import BLOCK, kind_of, split_rows
from ..leads import is_ecg

_MOST_LINES = 16  # fifteen leads and their times
_MOST_PACKET = 2000  # samples
_HEAD_LINES = 40
_PEEK = 50_000  # characters
_NUMBER = r"(?:[-+]?[\d.]+(?:e[-+]?\d+)?|nan|null|none)"
_RUN = re.compile(rf'[\s"\[({{]*{_NUMBER}(?:(?:[,;|] ?|\s+){_NUMBER}){{4}}', re.I)  # five numbers start a list
_ENCLOSED = r'"[^"]*"|\[[^\[\]]*\]|\{[^{}]*\}|\([^()]*\)'
_ARRAY = re.compile(r"\s*(?:(?:np\.)?array\()?\[\s*(?=[-+.\dnN])")
_BRACKETED_ROW = re.compile(r"\s*(\[+[^\[\]:]*\]+|\([^():]*(, |,-|\.\d+,)[^():]*\)),?\s*|\s*[\[\]]?\s*")
_BRACKETS = '[](){}"'


def as_rows(blocks: Iterator[str]) -> tuple[Iterator[str], list[str]]:
    """The text as it is, unless its samples run along its lines; and the lines that it then has beside them."""
    first = next(blocks, "")
    blocks = chain([first], blocks)
    head = [line for line in first.split("\n", _HEAD_LINES)[:_HEAD_LINES] if line.strip()]
    array = _ARRAY.match(first[:200])
    if array and "[" not in first[array.end() :] and (len(head) == 1 or "]" not in head[0]):
        text, closed, rest = "".join(blocks)[array.end() :].partition("]")
        if not closed or _RUN.search(rest[:500]):
            raise EcgError("Its list of samples is truncated, or is not the only one. Give one whole list a file.")
        return _side_by_side([text.rstrip()]), []

    long = next((i for i, line in enumerate(head) if max(map(line[:_PEEK].count, ",;\t| ")) > MAX_CHANNELS), None)
    if long is None and len(head) > _MOST_LINES and all(map(_BRACKETED_ROW.fullmatch, head[1:])):
        unbracket = str.maketrans("", "", _BRACKETS)
        return (re.sub(r"[\])],", "", block).translate(unbracket) for block in blocks), []

    lines = (line for block in blocks for line in block.split("\n") if line.strip())
    for at, line in enumerate(head[: None if long is None else long + 1]):
        separator = _cell_separator(head[at - 1] if at and re.search(r"[\t;,]", head[at - 1][:5000]) else line)
        if not line.lstrip().startswith("#") and all(_has_list(below, separator) for below in head[at : at + 4]):
            return _from_cells(head[:at], islice(lines, at, None), separator)
    if long is None or len(re.findall(r"\d\b", head[long][:_PEEK])) < MAX_CHANNELS // 2:  # a heading padded with spaces
        return blocks, []
    lists = [line.strip() for line in islice(lines, long, long + _MOST_LINES + 1)]
    if len(lists) > _MOST_LINES:
        raise EcgError(f"Its rows have over {MAX_CHANNELS} cells, and are too many to be leads. Give a lead a column.")
    return _side_by_side(lists), head[:long]


def _cell_separator(line: str) -> str:
    outside = re.sub(_ENCLOSED, "", line[:5000]).split('"')[0].split("[")[0]
    return next((mark for mark in "\t;," if mark in outside), ",")


def _has_list(line: str, separator: str) -> bool:
    """In brackets or quotes, or as one of a few cells."""
    if not re.search(r"\d[,;| \t]+[-\d]", line[:2000]):
        return False
    if any(_RUN.match(enclosed[:500]) for enclosed in re.findall(_ENCLOSED, line)):
        return True
    return 0 < line.count(separator) < MAX_CHANNELS and any(map(_RUN.match, line[:_PEEK].split(separator)))


def _cells(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    """A cell that holds a list in brackets is put in quotes, so that it stays one cell."""
    enclosing = re.compile(rf"(?<![^{separator}])[^{separator}\"\[({{]*(?:array\()?({_ENCLOSED})\)?")

    def quoted(cell: re.Match[str]) -> str:
        return f'"{cell[1].strip(_BRACKETS + " ")}"' if _RUN.match(cell[1][:500]) else cell[0]

    lines = iter(lines)
    while part := [enclosing.sub(quoted, line) for line in islice(lines, 500)]:
        yield from (row.cells for row in split_rows(part, separator))


def _from_cells(above: list[str], lines: Iterator[str], separator: str) -> tuple[Iterator[str], list[str]]:
    """Lists in cells: one row of a recording's leads, a row a lead, or a row a packet."""
    rows = _cells(lines, separator)
    first = list(islice(rows, _MOST_LINES + 1))
    width = len(first[0])
    lists = [at for at, cell in enumerate(first[0]) if _RUN.match(cell[:500])]
    if not lists:
        raise EcgError("A line has several lists that cannot be told apart. Give one lead a column.")
    others = {at: cell[:200] for at, cell in enumerate(first[0]) if at not in lists and cell}
    names = next(_cells(above[-1:], separator), [])
    names = names if len(names) == width and (width > 1 or is_ecg(names[0])) else [""] * width
    notes = above + [f"{names[at]}: {cell}" for at, cell in others.items() if names[at]]
    lead = next((at for at, cell in others.items() if cell.upper() not in ("ECG", "EKG") and is_ecg(cell)), None)
    clocks = [at for at in others if TIME_NAME.search(names[at])] + [
        at for at in others if kind_of(others[at]) == "clock"
    ]
    few_alike = len(first) <= _MOST_LINES and all(len(row) == width for row in first)
    leads = [names[at] for at in lists]

    if few_alike and lead is not None and len(lists) == 1 and len({row[lead] for row in first}) == len(first):
        leads = [row[lead] for row in first]
    elif few_alike and len(first) > 1 and not others:
        leads = []
    elif len(first) > 1:
        if not clocks or len(list(islice(_samples(first[0][lists[0]]), _MOST_PACKET))) == _MOST_PACKET:
            raise EcgError("Its rows hold a list of samples each, as of several recordings. Give one recording a file.")
        header = "\t".join([names[clocks[0]] or "time", *(name or "signal" for name in leads)]) + "\t\n"
        return _joined(chain([header], (_packet(row, clocks[0], lists) for row in chain(first, rows)))), notes
    header = "\t".join(leads) + "\t\n" if any(leads) else ""
    return _joined(chain([header], _side_by_side([row[at] for row in first for at in lists]))), notes


def _packet(row: list[str], clock: int, lists: list[int]) -> str:
    """Its time goes to its first sample."""
    if max(clock, *lists) >= len(row):
        raise EcgError("A row lacks its time or its list of samples. Correct or delete it.")
    lines = "".join(_side_by_side([row[at] for at in lists])).splitlines(keepends=True)
    return row[clock] + "".join(f"\t{line}" for line in lines)


def _joined(texts: Iterable[str]) -> Iterator[str]:
    """Small pieces of whole lines, as blocks."""
    block = ""
    for text in texts:
        block += text
        if len(block) >= BLOCK:
            yield block
            block = ""
    yield block


def _samples(text: str) -> Iterator[str]:
    """The items of a list, a piece at a time. A comma that is rarer than another mark is a decimal one."""
    start = text[:5000]
    marks = (mark for mark in ("\t", ";", "|", ", ", ",\n", " ", "\n") if start.count(mark) > start.count(",") / 4)
    mark = next(marks, ",")[0]
    at = 0
    while at < len(text):
        end = text.find(mark, at + BLOCK // 2)
        end = len(text) if end < 0 else end
        piece = text[at:end]
        yield from piece.split() if mark in " \n" else piece.replace("\n", "").split(mark)
        at = end + 1


def _side_by_side(lists: list[str]) -> Iterator[str]:
    """Each list as a column. A closing tab keeps a decimal comma from being taken for a separator."""
    if any("..." in text for text in lists):
        raise EcgError("Its list of samples is cut short by '...'. Save the array, not its printed form.")
    rows = map("\t".join, zip(*map(_samples, lists), strict=True))
    try:
        while part := list(islice(rows, 60_000)):
            yield "\t\n".join(part) + "\t\n"
    except ValueError as error:
        raise EcgError("Its lists of samples differ in length. Give one lead a column, or a file each.") from error
