"""Numbers and clock times in text cells."""

import datetime
import re
from collections.abc import Sequence

import numpy as np

from ....errors import EcgError
from ...channels import time_of_day
from .decode import clean

MISSING = frozenset(["", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "-", "--", "?", "inf", "-inf"])
MISSING |= {"!", "off", "lead off", "leads off", "lead-off", "leadoff", "leads_off", "lead_off"}
_SPELLING = str.maketrans({"−": "-", "–": "-", "\xa0": "", "\u202f": "", "’": "", "'": ""})
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+|[1-9]\d{0,2}([,. ]\d{3})+([.,]\d+)?)(?<!,)(e[-+]?\d+)?", re.I)
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:[\d:.,]+ ?(?P<zone>Z|[-+][\d:]+)?")
_DAY = 86_400
_NEGATIVE = re.compile(r"\(([\d.,]+)\)|([\d.,]+)-")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.]\d{3})+")
_CLOCK = re.compile(
    r"\[?(?P<before>\d+[-./ ]\w+[-./ ]\d+[\sT_]+|)(?:(?P<h>\d+):)?(?P<m>\d+):(?P<s>\d\d?(?:[.,]\d+)?)\s*"
    r"(?P<half>[AP]M)?(?P<after>(\d+/\d+/\d+|Z|UTC|[-+]\d\d:?\d\d)?\]?)",
    re.I,
)


def bare(cell: str) -> str:
    """A cell with its number spelled in ASCII, and its minus sign in front.

    >>> bare("(1.5)"), bare("1.5-"), bare("−1.5")
    ('-1.5', '-1.5', '-1.5')
    """
    if _PLAIN.fullmatch(cell):
        return cell
    cell = clean(cell).translate(_SPELLING)
    return f"-{match[1] or match[2]}" if cell.endswith((")", "-")) and (match := _NEGATIVE.fullmatch(cell)) else cell


def kind_of(cell: str) -> str:
    """`"missing"`, `"number"`, `"clock"` or `"text"`.

    >>> [kind_of(cell) for cell in ["NA", "-1,5", "0:01.004", "ECG"]]
    ['missing', 'number', 'clock', 'text']
    """
    if len(cell) <= 64 and _PLAIN.fullmatch(cell):
        return "number"
    cell = bare(cell)
    if cell.lower() in MISSING:
        return "missing"
    if len(cell) > 64:
        return "text"
    if _NUMBER.fullmatch(cell):
        return "number"
    return "clock" if _CLOCK.fullmatch(cell) else "text"


def decimal_mark(cells: Sequence[str]) -> str:
    """A column's decimal mark. The other of `.` and `,` can only group thousands."""
    whole = "\n".join(cells)
    present = [mark for mark in ".," if mark in whole]
    for mark in present:
        marked = [cell for cell in map(bare, cells[:20_000]) if mark in cell]
        if any(not _GROUPED.fullmatch(cell) and cell.rfind(mark) > cell.rfind(_other(mark)) for cell in marked):
            return mark
        # Every such cell could be thousands. It is if the mark repeats, or if smaller numbers go without it.
        plain = sum(bare(cell).lstrip("+-").isdecimal() for cell in cells[:20_000])
        if len(present) == 1 and marked:
            return _other(mark) if plain > 0.02 * len(marked) or any(c.count(mark) > 1 for c in marked) else mark
    return "."


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def parse_numbers(cells: Sequence[str], lines: Sequence[int], mark: str) -> np.ndarray:
    """Floats, with NaN for a missing cell. `lines` are for the error."""
    whole = "\n".join(cells)
    if "_" not in whole and _other(mark) not in whole:
        try:
            values = np.array([cell.replace(",", ".") or "nan" for cell in cells], float)
            return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass
    strict = re.compile(rf"[-+]?(\d*|[1-9]\d{{0,2}}([ {_other(mark)}]\d{{3}})+)([{mark}]\d*)?(e[-+]?\d+)?", re.I)
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(map(bare, cells)):
        if cell.lower() not in MISSING:
            if len(cell) > 64 or not (_NUMBER.fullmatch(cell) and strict.fullmatch(cell)):
                raise EcgError(
                    f"Line {lines[i]} has {cell[:30]!r} among numbers whose decimal mark is {mark!r}. "
                    "Correct it, or empty the cell to mark a gap."
                )
            values[i] = float(cell.replace(" ", "").replace(_other(mark), "").replace(",", "."))
    return np.where(np.isfinite(values), values, np.nan)


class ClockReader:
    """Turns successive chunks of timestamps into seconds. Only ISO dates are read: 01/02 could be either of two days.

    With any other date, or none, a clock that runs past midnight is taken to enter the next day.
    """

    def __init__(self) -> None:
        self.form = ""  # as `parse_block` names it, if it can read them
        self.start_time: datetime.time | None = None
        self._origin: int | None = None
        self._date: str | None = None
        self._first = ""
        self._last = self._carried = 0.0

    def learn(self, cells: Sequence[str]) -> None:
        """Note the form of the first timestamp, and its time of day unless it counts from zero."""
        if self._first:
            return
        self._first = first = next((cell for cell in map(bare, cells) if cell.lower() not in MISSING), "")
        if match := _ISO.fullmatch(first):
            self.form = "zoned" if match["zone"] else "date"
        elif re.fullmatch(r"\d\d:\d\d:\d\d(\.\d+)?", first):
            self.form = "time"
        if not re.match(r"\[?(1970-01-01.)?0?0:00:00", first):
            self.start_time = time_of_day(first)

    def from_nanoseconds(self, times: np.ndarray) -> np.ndarray:
        """The seconds of the next timestamps, which are already parsed."""
        if self.form != "time":
            self._origin = int(times[0]) if self._origin is None else self._origin
            return (times - self._origin) / 1e9
        seconds = times / 1e9
        carried = self._carried + _DAY * np.cumsum(np.diff(seconds, prepend=self._last) < -_DAY / 2)
        self._last, self._carried = seconds[-1], carried[-1]
        return carried + seconds

    def __call__(self, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        cells = ["" if cell.lower() in MISSING else cell for cell in map(bare, cells)]
        if self.form not in ("date", "zoned"):
            return np.array(
                [self._clock(cell, line) if cell else np.nan for cell, line in zip(cells, lines, strict=True)]
            )
        import pandas as pd

        times = pd.to_datetime([cell.replace(",", ".") for cell in cells], format="ISO8601", utc=True, errors="coerce")
        for i in np.flatnonzero(times.isna()).tolist():
            if cells[i]:
                raise EcgError(f"Line {lines[i]} has {cells[i][:40]!r} among timestamps. Correct it or delete the row.")
        seconds = np.full(len(cells), np.nan)
        if times.notna().any():
            seconds[times.notna()] = self.from_nanoseconds(times.dropna().as_unit("ns").asi8)
        return seconds

    def _clock(self, cell: str, line: int) -> float:
        if len(cell) > 64 or not (match := _CLOCK.fullmatch(cell)):
            raise EcgError(f"Line {line} has {cell[:40]!r} among times. Correct it or delete the row.")
        hours = int(match["h"] or 0)
        if match["half"]:
            hours = hours % 12 + (12 if match["half"].upper() == "PM" else 0)
        seconds = 3600 * hours + 60 * int(match["m"]) + float(match["s"].replace(",", "."))
        period = _DAY if match["h"] else 3600
        date = match["before"] + match["after"]
        if seconds < self._last - period / 2:
            self._carried += period
        elif self._date not in (None, date):
            raise EcgError(f"The date changes at line {line}, by an unknown span. Write dates as 2024-01-31.")
        self._last, self._date = seconds, date
        return self._carried + seconds
