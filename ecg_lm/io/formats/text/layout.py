"""How a table of samples is laid out: its separator, where its data starts, and what each column holds."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from ....errors import EcgError
from ...channels import check_size
from .cells import bare, kind_of
from .decode import clean

SPACES, ONE_COLUMN = " ", ""
_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_SAMPLE = 300
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(line.lstrip())


def split(line: str, separator: str) -> list[str]:
    """A line's cells; none for a blank line."""
    line = line.rstrip("\n")
    if not line.strip(" \0\x1a"):
        return []
    if separator == ONE_COLUMN:
        return [line]
    if separator == SPACES:
        return re.findall(r'"[^"]*"|[^ \t]+(?: [(\[][^()\[\]]*[)\]])?', line)
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split(separator)


def width_of(row: list[str]) -> int:
    """Cells up to the last that is not empty."""
    return max((i + 1 for i, cell in enumerate(row) if clean(cell)), default=0)


@dataclass
class Layout:
    """`kinds` has one entry a column; `titles` are the lines above the first row of data."""

    separator: str
    kinds: list[str]
    titles: list[str]

    @property
    def used(self) -> int:
        """Columns up to the last that holds anything."""
        return max((i + 1 for i, kind in enumerate(self.kinds) if kind != "missing"), default=0)


def _separator(sample: list[str]) -> str:
    """The one that leaves the fewest characters in cells that are neither numbers nor times."""

    def unread(separator: str) -> int:
        return sum(len(cell) for line in sample for cell in split(line, separator) if kind_of(cell) == "text")

    used = [s for s in _SEPARATORS if sum(len(split(line, s)) > 1 for line in sample) > len(sample) / 2]
    if not used:  # rows may leave out the separators of empty cells at their end
        used = [s for s in _SEPARATORS[:3] if any(s in line for line in sample)]
    return min([*used, ONE_COLUMN], key=unread)


def _commas_are_decimal(rows: list[list[str]], titles: list[str]) -> bool:
    """Whether rows of whole numbers, such as `27,648`, are really one column with decimal commas."""
    if any("." in cell for cell in rows[-1]):
        return False
    cells = [[bare(cell) for cell in row] for row in rows]
    whole = all(re.fullmatch(r"[-+]?\d+(e[-+]?\d+)?", cell, re.I) for row in cells for cell in row)
    if not whole or any(row[1][0] in "+-" for row in cells if len(row) > 1):
        return False
    padded = any(re.match(r"0\d", cell) for row in cells for cell in row[1:]) or any("-0" in row for row in cells)
    if max(map(len, cells)) > 2:
        if padded:
            raise EcgError("Commas seem to mark both decimals and columns. Save it with semicolons between columns.")
        return False
    above = [split(line, ",") for line in titles if line.strip()]
    if above and len(above[-1]) == 2 and not re.fullmatch(r".?V", clean(above[-1][1])) and not padded:
        return False  # a header of two names
    firsts = [float(row[0]) for row in cells]
    if padded or above or all(a < b for a, b in pairwise(firsts)):
        return padded or bool(above)
    raise EcgError(
        f"A row such as {','.join(cells[0])!r} could be two columns, or one with a decimal comma. Add a header row."
    )


def _is_spoiled_data(row: list[str], kinds: list[str], needed: int) -> bool:
    """Whether a row that does not parse is data all the same. As a title it would be dropped without a word."""
    if any(_SPREADSHEET_ERROR.match(clean(cell)) for cell in row):
        return True
    if needed == 1:
        return bool(re.fullmatch(r"[^\d,;:=]{0,8}\d+[.,]\d+[^\dzZ]{0,3}", clean(row[0])))
    parsed = [kind_of(cell) == kind for cell, kind in zip(row, kinds, strict=False) if kind in ("number", "clock")]
    return any(parsed) and (parsed[0] or bool(re.search(r"\d[.,]\d|\d$", row[0]) and width_of(row) >= needed))


def _is_setting(line: str) -> bool:
    """Whether a line such as `Interval= 0.004` is a title, though it has a number where the data does."""
    return bool(re.match(r"[^\W\d][\w ]{1,40}=\s|'?[\d.]+ ?m?sec", line))


def _arrange(head: list[str], sample: list[str], separator: str) -> Layout:
    rows = [split(line, separator) for line in sample]
    widths = Counter(map(len, rows))
    check_size(0, max(widths))
    kinds = []
    for column in range(max(widths)):
        counts = Counter(kind_of(row[column]) for row in rows if column < len(row))
        counts["missing"] = 0
        kinds.append(counts.most_common(1)[0][0] if counts.total() else "missing")
    needed = min(width for width, count in widths.items() if count >= len(rows) / max(4, len(widths)))
    for start, line in enumerate(head):
        row = [] if is_comment(line) else split(line, separator)
        found = [(kind_of(cell), kind) for cell, kind in zip(row, kinds, strict=False) if kind != "text"]
        fits = all(got in ("missing", kind) or (kind == "missing" and got != "text") for got, kind in found)
        dashes = all(clean(cell) in ("", "-") for cell in row)  # empty, or a row of units where there are none
        if (
            len(row) >= needed
            and found
            and not _is_setting(line)
            and not dashes
            and (fits or _is_spoiled_data(row, kinds, needed))
        ):
            return Layout(separator, kinds, head[:start])
    raise EcgError("It holds no table of numbers. Give one sample a row, and one lead a column.")


def find_layout(head: list[str]) -> Layout:
    """Work out the layout from a file's first lines. The last of them are taken to be data."""
    body = [line for line in head if re.search(r"\d", line) and not is_comment(line)]
    sample = body[len(body) // 2 :][-_SAMPLE:]
    if not sample:
        raise EcgError("It holds no numbers. Give one sample a row, and one lead a column.")
    layout = _arrange(head, sample, _separator(sample))
    if layout.separator == ",":
        rows = [row for line in body[len(body) // 8 :] if (row := split(line, ",")) and kind_of(row[0]) == "number"]
        if rows and _commas_are_decimal(rows, layout.titles):
            return _arrange(head, sample, ONE_COLUMN)
    return layout
