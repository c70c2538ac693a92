"""Delimited text: charset-normalizer decodes it, pandas parts it into cells, and cells become numbers and times."""

import datetime
import io
import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TextIO

import charset_normalizer
import numpy as np

from ..errors import EcgError
from .channels import MAX_CHANNELS, time_of_day

if TYPE_CHECKING:
    import pandas as pd

BLOCK = 1 << 19  # characters that are read at a time
SPACES = " "  # as a separator, any run of white space
ONE_COLUMN = "\x1f"  # a separator that no file has
SEPARATORS = ("\t", ";", "|", ",", SPACES)
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")

# A table has few letters to judge by: among all encodings, the two bytes of "µV" pass for one Chinese character.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251"]
_BEYOND_ASCII = bytes(range(128, 256))
_MOST_CELLS = 5_000_000  # that a table may have beyond those that it spells out
_STREAM_HEAD = 30  # lines that show a stream's separator

_GAP_MARKS = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "?", "inf", "-inf"}
_GAP_MARKS |= {"!", "off", "lead off", "leads off", "lead-off", "leadoff", "leads_off", "lead_off"}
_COMMON_GAP_MARKS = ["", "nan", "NaN", "NA", "n/a", "!"]
_LONGEST_NUMBER = 64  # characters
_TO_ASCII = str.maketrans({"−": "-", "–": "-", "\xa0": "", "\u202f": "", "’": "", "'": ""})
_PLAIN = re.compile(r"-?[0-9]{1,30}(\.[0-9]{1,30})?")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+|[1-9]\d{0,2}([,. ]\d{3})+([.,]\d+)?)(?<!,)(e[-+]?\d+)?", re.I)
_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_EITHER_WAY = re.compile(r"[-+]?[1-9]\d{0,2}[,.]\d{3}")  # 1.650 has decimals, or thousands
_OTHER_MARK = {".": ",", ",": "."}

_HOUR, _DAY = 3600, 86_400
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.,]+ ?(Z|[-+][\d:]+)?")
_ISO_TIME = re.compile(r"\d\d:\d\d:\d\d(\.\d+)?")
_CLOCK = re.compile(
    r"\[?(?P<before>\d+[-./ ]\w+[-./ ]\d+[\sT_]+|)(?:(?P<h>\d+):)?(?P<m>\d+):(?P<s>\d\d?(?:[.,]\d+)?)\s*"
    r"(?P<half>[AP]M)?(?P<after>(\d+/\d+/\d+|Z|UTC|[-+]\d\d:?\d\d)?\]?)",
    re.I,
)


class Row(NamedTuple):
    line: int  # counted from 1
    cells: list[str]


def open_text(path: Path, judged_from: int = 1 << 20) -> TextIO:
    """Open a file in the encoding that so many of its first bytes show. Any line ending reads as a newline."""
    with path.open("rb") as file:
        start = file.read(judged_from)
    if len(start) == judged_from:
        start = start.rstrip(_BEYOND_ASCII)  # it may stop within a character
    matches = charset_normalizer.from_bytes(start, cp_isolation=_ENCODINGS)  # the likeliest first
    match = min(matches, key=lambda each: each.encoding != "utf_8", default=None)  # no code page is UTF-8 by chance
    if match is None:
        raise EcgError(
            "It is binary, in no format known here, or is text that is truncated or in an unusual encoding. "
            "Export it as CSV in UTF-8, or a waveform as EDF, WFDB or DICOM."
        )
    return path.open(encoding=match.encoding.replace("utf_8", "utf_8_sig"), errors="replace")


def read_blocks(path: Path) -> Iterator[str]:
    """A file's text in blocks of whole lines, without the padding that a logger may leave at its end."""
    with open_text(path) as file:
        while block := file.read(BLOCK):
            yield (block + file.readline()).rstrip("\0\x1a")


def read_frame(text: str, separator: str, width: int, numeric: Collection[int] = (), mark: str = ".") -> "pd.DataFrame":
    """The first `width` cells of each line, blank ones too.

    A column in `numeric` holds numbers if all of it is plain, with `mark` for decimals. Every other holds text.
    """
    import pandas as pd

    if width * text.count("\n") > max(_MOST_CELLS, 2 * len(text)):  # every line takes the memory of the widest
        raise EcgError(
            f"Some lines have {width - 1:,} cells or more, and most far fewer. Delete those that are no data."
        )
    if separator == SPACES:
        text = text.replace("\t", " ")
    first_line = separator.join(map(str, range(width)))  # sets the width, however ragged the rows are
    try:
        frame = pd.read_csv(
            io.BytesIO(f"{first_line}\n{text}".replace("\0", "\ufffd").encode()),
            sep=r"\s+" if separator == SPACES else separator,
            header=0,
            names=range(width),
            usecols=range(width),
            index_col=False,
            dtype={column: object for column in range(width) if column not in numeric},
            na_values=dict.fromkeys(numeric, _COMMON_GAP_MARKS),
            keep_default_na=False,
            decimal=mark,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise EcgError("A quotation mark opens a cell and is never closed. Close it, or delete it.") from error
    return frame


def split_rows(lines: Sequence[str], separator: str, first: int = 1, most_cells: int = MAX_CHANNELS + 1) -> list[Row]:
    """The clean cells of each row, up to the last that is not empty. `lines` are numbered from `first`."""
    lines = [line.rstrip("\n") for line in lines]
    width = min(most_cells, 1 + max((line.replace("\t", separator).count(separator) for line in lines), default=0))
    rows = []
    for raw in read_frame("".join(f"{line}\n" for line in lines), separator, width).to_numpy().tolist():
        cells = [cell and clean(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(Row(first, cells))
        first += 1 + "".join(raw).count("\n")  # a quoted cell may run over several lines
    return rows


def find_separator(lines: Sequence[str]) -> str:
    """For lines of data: the one that leaves the fewest characters in cells that are neither numbers nor times."""
    texts = [line.strip(" \n") for line in lines]
    candidates = [s for s in SEPARATORS if sum(s in text for text in texts) > len(texts) / 2]
    if not candidates:  # rows may leave out the separators of empty cells at their end
        candidates = [s for s in "\t;|" if any(s in text for text in texts)]
    unread = {}
    for separator in [*candidates, ONE_COLUMN]:
        with suppress(EcgError):
            rows = split_rows(texts, separator)
            if separator not in (",", SPACES) or texts[0].endswith(",") or any(len(row.cells) > 1 for row in rows):
                unread[separator] = sum(len(cell) for row in rows for cell in row.cells if kind_of(cell) == "text")
        if unread.get(separator) == 0:
            break
    return min(unread, key=unread.__getitem__, default=ONE_COLUMN)


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not SPREADSHEET_ERROR.match(line.lstrip())


def stream_rows(file: io.BufferedIOBase) -> Iterator[Row]:
    """The rows of UTF-8 text as they arrive, each as wide as the widest of the first. Blank lines and comments go."""
    separator, width, first, waiting = "", 0, 1, b""
    while (piece := file.read1(BLOCK)) or waiting:
        waiting += piece
        whole = waiting.rfind(b"\n") + 1 if piece else len(waiting)
        if not whole or (piece and not separator and waiting.count(b"\n") < _STREAM_HEAD):
            continue
        text, waiting = waiting[:whole].decode("utf-8-sig", "replace"), waiting[whole:]
        lines = ["" if is_comment(line) else line for line in text.splitlines()]
        data = [line for line in lines if line.strip()][:_STREAM_HEAD]
        separator = separator or find_separator(data[1:] or data)
        rows = [row for row in split_rows(lines, separator, first) if lines[row.line - first].strip()]
        width = width or max((len(row.cells) for row in rows[:_STREAM_HEAD]), default=0)
        for line, cells in rows:
            if len(cells) > width:
                raise EcgError(f"Line {line} has {len(cells)} values, but the first lines had {width}. Correct it.")
            yield Row(line, cells + [""] * (width - len(cells)))
        first += len(lines)


def clean(cell: str) -> str:
    """Without surrounding space, quotes, invisible marks, or a spreadsheet's `="..."` wrapper.

    >>> clean(' ="007" '), clean("'MLII'")
    ('007', 'MLII')
    """
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    cell = cell.strip(" \t\r\n\0\x1a\xa0\u200b\u200e\u200f\u202f\ufeff")
    return (cell[1:] if cell.startswith('="') else cell).strip("\"'“”").strip()


def bare(cell: str) -> str:
    """A cell with its number spelled in ASCII, and its minus sign in front. A gap's mark becomes empty.

    >>> bare("(1.5)"), bare("1.5-"), bare("−1.5"), bare("N/A")
    ('-1.5', '-1.5', '-1.5', '')
    """
    if _PLAIN.fullmatch(cell):
        return cell
    cell = clean(cell).translate(_TO_ASCII)
    if match := _NEGATIVE.fullmatch(cell):
        return f"-{match[1] or match[2]}"
    return "" if cell.lower() in _GAP_MARKS else cell


def kind_of(cell: str) -> str:
    """`"missing"`, `"number"`, `"clock"` or `"text"`.

    >>> [kind_of(cell) for cell in ["NA", "-1,5", "0:01.004", "ECG"]]
    ['missing', 'number', 'clock', 'text']
    """
    if not (cell := bare(cell)):
        return "missing"
    if len(cell) > _LONGEST_NUMBER:
        return "text"
    if _NUMBER.fullmatch(cell):
        return "number"
    return "clock" if _CLOCK.fullmatch(cell) else "text"


def shown_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark of a column of numbers, if it leaves no doubt. The other mark can only group thousands.

    One such as `1.012` groups thousands where other values climb through the hundreds to reach it.

    >>> [shown_mark(cells) for cells in (["66,5"], ["1.234.567"], ["1.012", "987", "995"], ["1.650", "0", "2"])]
    [',', ',', ',', None]
    """
    doubtful = []
    for cell in (bare(cell) for cell in cells if "." in cell or "," in cell):
        if _EITHER_WAY.fullmatch(cell):
            doubtful.append(cell.lstrip("+-"))
        elif kind_of(cell) == "number":
            marks = re.findall("[.,]", cell)
            return marks[-1] if marks.count(marks[-1]) == 1 else _OTHER_MARK[marks[-1]]
    if not doubtful:
        return None
    thousands = min(int(cell[:-4]) for cell in doubtful)
    whole = {bare(cell).lstrip("+-") for cell in set(cells)}
    hundreds = [cell for cell in whole if len(cell) == 3 and cell.isdecimal() and int(cell) >= 100 * thousands]
    return _OTHER_MARK[doubtful[0][-4]] if len(hundreds) > 1 else None  # a single one may stand for a lost sample


def decimal_mark(cells: Sequence[str], elsewhere: str | None = None) -> str | None:
    """The mark that a column shows, else the one that other columns show, else its own; None for whole numbers."""
    if mark := shown_mark(cells):
        return mark
    marked = (bare(cell) for cell in cells if "." in cell or "," in cell)
    return next((elsewhere or cell[-4] for cell in marked if _EITHER_WAY.fullmatch(cell)), None)


def read_number(cell: str, mark: str | None = None) -> float | None:
    """NaN if the cell marks a gap, and None if it is no number. Without a decimal `mark`, the cell's own is taken."""
    if mark != "," and _PLAIN.fullmatch(cell):
        return float(cell)
    if (kind := kind_of(cell)) != "number":
        return math.nan if kind == "missing" else None
    cell, mark = bare(cell), mark or decimal_mark([cell]) or "."
    grouping = _OTHER_MARK[mark]
    if not re.fullmatch(rf"[-+]?(\d*|[1-9]\d{{0,2}}([ {grouping}]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?", cell):
        return None
    return float(cell.replace(" ", "").replace(grouping, "").replace(",", "."))


def read_numbers(cells: Sequence[Any]) -> list[float | None]:
    """A column of labels or covariates as finite numbers, with None for any cell that is not one.

    >>> read_numbers(["66,5", "1,250", None, "tall", 70])
    [66.5, 1.25, None, None, 70.0]
    """
    texts = {cell: shown_mark([cell]) for cell in cells if isinstance(cell, str) and kind_of(cell) == "number"}
    shown = set(filter(None, texts.values()))
    plain = not shown_mark(list(texts)) and not any("," in cell for cell in texts)
    doubtful = [] if plain else [cell for cell in texts if _EITHER_WAY.fullmatch(bare(cell))]
    if doubtful and len(shown) != 1:
        raise EcgError(f"{doubtful[0]!r} could have decimals or thousands. Write such numbers as 1250 or 1.25.")
    usual = min(shown, default=".")
    numbers = []
    for cell in cells:
        try:
            number = read_number(cell, texts.get(cell) or usual) if isinstance(cell, str) else float(cell)
        except (TypeError, ValueError):
            number = None
        numbers.append(number if number is not None and math.isfinite(number) else None)
    return numbers


def parse_numbers(cells: Sequence[str], lines: Sequence[int], mark: str) -> np.ndarray:
    """A column of samples as floats, with NaN for a gap. `lines` are for the error."""
    whole = "".join(cells)
    if "_" not in whole and _OTHER_MARK[mark] not in whole:
        with suppress(ValueError):
            return np.array([cell.replace(",", ".") or "nan" for cell in cells], float)
    numbers = [read_number(cell, mark) for cell in cells]
    if None in numbers:
        at = numbers.index(None)
        raise EcgError(
            f"Line {lines[at]} has {cells[at][:30]!r} among numbers whose decimal mark is {mark!r}. "
            "Correct it, or empty the cell to mark a gap."
        )
    return np.array(numbers)


class Clock:
    """Turns successive blocks of timestamps into seconds. Only ISO dates are read: 01/02 could be either of two days.

    With any other date, or none, a clock that runs past midnight is taken to enter the next day.
    """

    def __init__(self, cells: Sequence[str]) -> None:
        self._first = next(filter(None, map(bare, cells)), "")
        self._date: str | None = None
        self._last = self._carried = 0.0

    @property
    def start_time(self) -> datetime.time | None:
        """The first timestamp's time of day, unless the clock counts from zero."""
        return None if re.match(r"\[?(1970-01-01.)?0?0:00:00", self._first) else time_of_day(self._first)

    def seconds(self, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        """NaN for an empty cell. `lines` are for the error."""
        if _ISO_DATE.fullmatch(self._first):
            seconds = _seconds_after(self._first, cells)
            for at in np.flatnonzero(np.isnan(seconds)).tolist():
                if bare(cells[at]):
                    raise _no_time(cells[at], lines[at])
            return seconds
        if _ISO_TIME.fullmatch(self._first):
            seconds = _seconds_after("1970-01-01", [f"1970-01-01T{cell}" for cell in cells])
            if np.isfinite(seconds).all():
                carried = self._carried + _DAY * np.cumsum(np.diff(seconds, prepend=self._last) < -_DAY / 2)
                self._last, self._carried = seconds[-1], carried[-1]
                return carried + seconds
        return np.array([self._one(bare(cell), line) for cell, line in zip(cells, lines, strict=True)])

    def _one(self, cell: str, line: int) -> float:
        if not cell:
            return math.nan
        if len(cell) > _LONGEST_NUMBER or not (match := _CLOCK.fullmatch(cell)):
            raise _no_time(cell, line)
        hours = int(match["h"] or 0)
        if match["half"]:
            hours = hours % 12 + (12 if match["half"].upper() == "PM" else 0)
        seconds = _HOUR * hours + 60 * int(match["m"]) + float(match["s"].replace(",", "."))
        period = _DAY if match["h"] else _HOUR
        date = match["before"] + match["after"]
        if seconds < self._last - period / 2:
            self._carried += period
        elif self._date not in (None, date):
            raise EcgError(f"The date changes at line {line}, by an unknown span. Write dates as 2024-01-31.")
        self._last, self._date = seconds, date
        return self._carried + seconds


def _seconds_after(origin: str, stamps: Sequence[str]) -> np.ndarray:
    """NaN for a stamp that is not in ISO form."""
    import pandas as pd

    texts = [origin, *stamps]
    if "".join(texts).encode().translate(None, b"0123456789:.TZ +-"):  # anything else
        texts = [clean(text).replace(",", ".") for text in texts]
    times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce", cache=False)
    return np.asarray((times[1:] - times[0]) / pd.Timedelta(seconds=1))


def _no_time(cell: str, line: int) -> EcgError:
    return EcgError(f"Line {line} has {cell[:40]!r} among times. Correct it or delete the row.")
