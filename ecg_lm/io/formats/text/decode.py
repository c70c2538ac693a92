"""Opening a text file in whatever encoding it was saved."""

import codecs
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from ....errors import EcgError
from ..unknown import BINARY

LEGACY = "cp1252"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE = 1 << 20
_LOOKED_AT = 1 << 14
BLOCK = 1 << 18  # characters
_LONGEST_LINE = 100_000


def _check_is_text(text: str, unmarked_utf_16: bool = False) -> None:
    """Samples of 16 bits pass for UTF-16, but then they are control characters, or letters without any digits."""
    text = text.rstrip("\0")
    controls = len(re.findall(r"[\0-\x08\x0e-\x19\x1b-\x1e]", text))
    if controls > max(2, 0.01 * len(text)) or (unmarked_utf_16 and len(re.findall("[0-9]", text)) < 0.02 * len(text)):
        raise EcgError(BINARY)


def encoding_of(path: Path) -> str:
    """By the byte-order mark, else UTF-16 if every other byte is zero, else UTF-8 if mostly valid, else `LEGACY`."""
    with path.open("rb") as file:
        start = file.read(_SAMPLE)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"%PDF")):
        raise EcgError("It is a spreadsheet, archive or PDF, not text. Unpack it, or save it as CSV.")
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if b"\0" in start.rstrip(b"\0"):
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) < 0.3 * len(start) or min(even, odd) > 0.02 * len(start):
            raise EcgError(BINARY)
        encoding = "utf-16-be" if even > odd else "utf-16-le"
        _check_is_text(start[:_LOOKED_AT].decode(encoding, "replace"), unmarked_utf_16=True)
        return encoding
    _check_is_text(start[:_LOOKED_AT].decode("latin-1"))
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start, final=len(start) < _SAMPLE)
    except UnicodeDecodeError:
        text = start.decode(errors="replace")
        stray = text.count("\ufffd")
        valid = len(text) - len(text.encode("ascii", "ignore")) - stray
        return "utf-8" if valid >= stray else LEGACY
    return "utf-8"


def _as_legacy(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode(LEGACY, "replace"), error.end


codecs.register_error("ecg-lm-legacy", _as_legacy)


def open_text(path: Path) -> TextIO:
    """Any line ending reads as a newline. A stray byte in UTF-8 is read as `LEGACY`, and any other as U+FFFD."""
    encoding = encoding_of(path)
    return path.open(encoding=encoding, errors="ecg-lm-legacy" if encoding.startswith("utf-8") else "replace")


def read_blocks(path: Path) -> Iterator[str]:
    """The file's text, in blocks of whole lines."""
    with open_text(path) as file:
        while block := file.read(BLOCK):
            yield block if block.endswith("\n") else (block + file.readline()).rstrip("\0")


def split_lines(block: str) -> list[str]:
    """Each with its newline. `str.splitlines` would also split at other control characters."""
    *lines, last = block.split("\n")
    ended = [line + "\n" for line in lines]
    return [*ended, last] if last else ended


def check_line(line: str, number: int) -> str:
    if len(line) > _LONGEST_LINE:
        raise EcgError(f"Line {number} has {len(line):,} characters, too many for a row of a table. Check the file.")
    return line


def clean(cell: str) -> str:
    """Without surrounding space, quotes, invisible marks, or a spreadsheet's `="..."` wrapper.

    >>> clean(' ="007" '), clean("'MLII'")
    ('007', 'MLII')
    """
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    cell = cell.strip(" \t\r\n\0\x1a\xa0\u200b\u200e\u200f\u202f\ufeff")
    return (cell[1:] if cell.startswith('="') else cell).strip("\"'“”").strip()
