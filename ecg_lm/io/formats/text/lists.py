"""Samples written along a line, in brackets or in one cell, turned into a table with one sample a row."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from ....errors import EcgError
from ...channels import MAX_CHANNELS
from ...leads import is_ecg
from ...times import TIME_NAME
from .cells import kind_of
from .decode import BLOCK, clean

_MOST_LINES = 16  # fifteen leads and their times
_MOST_PACKET = 2000
_HEAD_LINES = 200
_PEEK = 50_000  # characters
_NUMBER = r"(?:[-+]?[\d.]+(?:e[-+]?\d+)?|nan|null|none)"
_RUN = re.compile(rf"[\s\[({{]*{_NUMBER}(?:(?:[,;|] ?|\s+){_NUMBER}){{4}}", re.I)
_ENCLOSED = re.compile(r'"[^"]*"|\[[^\[\]]*\]|\{[^{}]*\}|\([^()]*\)')
_BRACKETED_ROW = re.compile(r"\s*(\[+[^\[\]:]*\]+|\([^():]*(, |,-|\.\d+,)[^():]*\)),?\s*|\s*[\[\]]?\s*")
_BRACKETS = str.maketrans("", "", '[](){}"')
_HELD = "\x1f"  # stands in for a list while the rest of its line is split


class Reshaped(NamedTuple):
    """`blocks` are the table's text, and `notes` what the file says beside it."""

    blocks: Iterator[str]
    notes: list[str]


def _separator(text: str) -> str:
    """What parts the numbers of a list; a space stands for any white space."""
    start = text[:5000]
    found = (mark for mark in ("\t", ";", "|", ", ", ",\n", " ", "\n") if start.count(mark) > start.count(",") / 4)
    return next(found, ",")[0].replace("\n", " ")


def _pieces(text: str, separator: str) -> Iterator[str]:
    at = 0
    while at < len(text):
        end = text.find(separator, at + BLOCK // 2)
        end = len(text) if end < 0 else end
        yield text[at:end]
        at = end + 1


def _cells(text: str) -> Iterator[str]:
    mark = _separator(text)
    return chain.from_iterable(piece.split(None if mark == " " else mark) for piece in _pieces(text, mark))


def _rows(lists: list[str]) -> Iterator[str]:
    """A closing tab keeps a decimal comma from being taken for a separator."""
    if any("..." in text for text in lists):
        raise EcgError("Its list of samples is cut short by '...'. Save the array, not its printed form.")
    mark = _separator(lists[0])
    if len(lists) == 1 and (mark != " " or not any(space in lists[0] for space in ("  ", "\n", "\t"))):
        for piece in _pieces(lists[0].strip(" "), mark):
            yield piece.replace("\n", "").replace(mark, "\t\n") + "\t\n"
        return
    rows = map("\t".join, zip(*map(_cells, lists), strict=True))
    try:
        while part := list(islice(rows, 20_000)):
            yield "\t\n".join(part) + "\t\n"
    except ValueError as error:
        raise EcgError("Its lists of samples differ in length. Give one lead a column, or a file each.") from error


def _split(line: str, separator: str) -> tuple[list[str], dict[int, str]]:
    """A line's cells, and the lists among them by position."""
    held = []

    def hold(match: re.Match[str]) -> str:
        if not _RUN.match(match[0][:500].lstrip('"')):
            return match[0].replace(separator, " ")
        held.append(match[0].strip('"[](){} '))
        return _HELD

    cells = _ENCLOSED.sub(hold, line.replace(_HELD, "")).split(separator, MAX_CHANNELS)
    lists = dict(zip((i for i, cell in enumerate(cells) for _ in range(cell.count(_HELD))), held, strict=False))
    if len(lists) != len(held):
        raise EcgError("A line has several lists that cannot be told apart. Give one lead a column.")
    if 1 < len(cells) <= MAX_CHANNELS:
        lists |= {i: cell.strip() for i, cell in enumerate(cells) if _RUN.match(cell[:500])}
    return ["" if i in lists else clean(cell[:200]) for i, cell in enumerate(cells)], dict(sorted(lists.items()))


def _outer_separator(line: str) -> str:
    outside = _ENCLOSED.sub("", line[:5000]).split('"')[0].split("[")[0]
    return next((mark for mark in "\t;," if mark in outside), ",")


def _packets(rows: Iterable[tuple[list[str], dict[int, str]]], timer: int) -> Iterator[str]:
    part = []
    for cells, lists in rows:
        if not lists or timer >= len(cells):
            raise EcgError("A row lacks its time or its list of samples. Correct or delete it.")
        part.append(
            cells[timer] + "".join(f"\t{line}" for block in _rows([*lists.values()]) for line in block.splitlines(True))
        )
        if len(part) == 200:
            yield "".join(part)
            part = []
    yield "".join(part)


def _lines(blocks: Iterable[str]) -> Iterator[str]:
    return (line for block in blocks for line in block.split("\n") if line.strip(" \t\0\x1a"))


def _from_cells(titles: list[str], lines: Iterator[str], separator: str) -> Reshaped:
    """Lists in cells: one row of a recording's leads, a row a lead, or a row a packet."""
    rows = (_split(line, separator) for line in lines)
    first = list(islice(rows, _MOST_LINES + 1))
    cells, lists = first[0]
    header = _split(titles[-1], separator)[0] if titles else []
    header = header if len(header) == len(cells) and (len(cells) > 1 or is_ecg(header[0])) else [""] * len(cells)
    notes = titles + [f"{key}: {cell}" for key, cell in zip(header, cells, strict=True) if key and cell]
    names = [header[i] for i in lists]
    lead = next((i for i, cell in enumerate(cells) if cell.upper() not in ("ECG", "EKG") and is_ecg(cell)), None)
    timer = next((i for i, key in enumerate(header) if cells[i] and TIME_NAME.search(key)), None)
    timer = next((i for i, cell in enumerate(cells) if kind_of(cell) == "clock"), None) if timer is None else timer
    alike = all(len(own) == len(cells) and found.keys() == lists.keys() for own, found in first)
    named = alike and lead is not None and len(lists) == 1 and len({own[lead] for own, _ in first}) == len(first)
    short = len(list(islice(_cells(next(iter(lists.values()))), _MOST_PACKET))) < _MOST_PACKET
    if len(first) == 1 and not named:
        texts = list(lists.values())
    elif len(first) <= _MOST_LINES and (named or (alike and not any(cells))):
        texts = [text for _, found in first for text in found.values()]
        names = [own[lead] for own, _ in first] if lead is not None else []
    elif timer is not None and short:
        top = "\t".join([header[timer] or "time", *(name or "signal" for name in names)]) + "\t\n"
        return Reshaped(chain([top], _packets(chain(first, rows), timer)), notes)
    else:
        raise EcgError("Its rows hold a list of samples each, as of several recordings. Give one recording a file.")
    header = ["\t".join(names) + "\t\n"] if any(names) else []
    return Reshaped(chain(header, _rows(texts)), notes)


def _unbracketed(blocks: Iterable[str]) -> Iterator[str]:
    return (re.sub(r"[\])],", "", block).translate(_BRACKETS) for block in blocks)


def as_table(blocks: Iterator[str]) -> Reshaped:
    """The text as it is, unless its samples run along its lines."""
    first = next(blocks, "")
    blocks = chain([first], blocks)
    head = [line for line in first.split("\n", _HEAD_LINES)[:_HEAD_LINES] if line.strip()]
    opening = re.match(r"\s*(?:(?:np\.)?array\()?([\[({])\s*(?=[-+.\dnN])", first[:200])
    if (
        opening
        and opening[1] not in first[opening.end() :]
        and (len(head) == 1 or "]" not in head[0])
        and opening[1] == "["
    ):
        text, closed, rest = "".join(blocks)[opening.end() :].partition("]")
        if not closed or _RUN.search(rest[:500]):
            raise EcgError("Its list of samples is truncated, or is not the only one. Give one whole list a file.")
        return Reshaped(_rows([text.rstrip()]), [])
    long = next((i for i, line in enumerate(head) if max(map(line[:_PEEK].count, ",;\t| ")) > MAX_CHANNELS), None)
    if long is None and len(head) > _MOST_LINES and all(map(_BRACKETED_ROW.fullmatch, head[1:])):
        return Reshaped(_unbracketed(blocks), [])
    for at, line in enumerate(head):
        separator = _outer_separator(head[at - 1] if at and re.search(r"[\t;,]", head[at - 1][:5000]) else line)
        if line.lstrip().startswith("#") or not re.search(r"\d[,;| \t]+[-\d]", line[:2000]):
            continue
        plain = at == long and not re.search(r'["\[({]', line[:_PEEK]) and line[:_PEEK].count(separator) > MAX_CHANNELS
        if (
            not plain
            and _split(line, separator)[1]
            and all(_split(below, separator)[1] for below in head[at + 1 : at + 4])
        ):
            return _from_cells(head[:at], islice(_lines(blocks), at, None), separator)
        if at == long or at > 40 or (at and kind_of(head[at - 1].split(separator, 1)[0]) == "number"):
            break
    if long is None or len(re.findall(r"\d\b", head[long][:_PEEK])) < MAX_CHANNELS // 2:  # a title padded with spaces
        return Reshaped(blocks, [])
    lines = list(islice(_lines(blocks), long, long + _MOST_LINES + 1))
    if len(lines) > _MOST_LINES:
        raise EcgError(f"Its rows have over {MAX_CHANNELS} cells, and are too many to be leads. Give a lead a column.")
    return Reshaped(_rows([line.strip() for line in lines]), head[:long])
