"""What the lines above the data say: column names, units, the rate. Nothing else is kept, so no personal detail is."""

import re

from ...channels import time_of_day
from ...leads import OTHER_UNIT, PLAIN_NAME, STANDARD_LEADS, canonical_lead, is_ecg
from ...times import INDEX_NAME, TIME_NAME
from ...units import SECONDS, millivolts
from .cells import bare, kind_of
from .decode import clean
from .devices import Titles, acqknowledge, keyed, opensignals
from .layout import ONE_COLUMN, Layout, split, width_of
from .rates import hinted_rates, stated_rates

_LONGEST_NAME, _LONGEST_PAIR = 120, 300
_PERSONAL = re.compile(r"name|nom|patient|subject|birth|dob|geb", re.I)
_STARTED = re.compile(r"\W*(start|record|acqui|date|time|aufzeich|aufnahme)", re.I)
_NO_VOLTAGE = re.compile(r"a\.? ?u\.?|arb\w*\.?( ?units?)?|nu|ad[cu]( ?(units?|counts?))?|counts?|lsb|bits?", re.I)
_TITLE = re.compile(r"(.*?) ?(?:[(\[](?:in )?([^()\[\]]+)[)\]]|(?:[_/,]| in | ) ?(\S+))")


def _is_unit(text: str) -> bool:
    return bool(millivolts(text)) or text.lower() in SECONDS


def name_and_unit(cell: str) -> tuple[str, str]:
    """Part a column's title. A unit that is neither a voltage nor a time also stays in the name.

    >>> name_and_unit("Lead II (µV)"), name_and_unit("time_ms"), name_and_unit("Lead V"), name_and_unit("x [g]")
    (('Lead II', 'µV'), ('time', 'ms'), ('Lead V', ''), ('x [g]', 'g'))
    """
    cell = " ".join(cell.split())[:_LONGEST_NAME]
    match = _TITLE.fullmatch(cell)
    unit = (match[2] or match[3]).strip() if match else ""
    if match and _is_unit(unit) and not re.fullmatch(r"(?i)(lead|ecg).V", cell):
        return match[1].strip(), unit
    if _is_unit(cell) and cell != "V":
        return "time" if cell.lower() in SECONDS else "", cell
    if _NO_VOLTAGE.fullmatch(unit) or (match and match[2] and OTHER_UNIT.fullmatch(unit)):
        return cell, unit
    inside = [word for aside in re.findall(r"[(\[]([^()\[\]]*)", cell) for word in re.split(r"[,;] ?", aside)]
    return cell, next((word for word in inside if millivolts(word)), "")


def _pairs(lines: list[str]) -> list[tuple[str, str]]:
    """The `key,value` lines, as an Apple Watch writes them in any language."""
    parts = (re.split(r":=|[,;:=|\t]", line.strip("#% \t\n,;|")[:_LONGEST_PAIR], maxsplit=1) for line in lines)
    return [(clean(part[0]), clean(part[1].rstrip('",;|\t'))) for part in parts if len(part) == 2]


def _is_pair(cells: list[str], columns: int) -> bool:
    """Whether a row is a key and its value, not the names of two columns."""
    if width_of(cells) != 2 or (TIME_NAME.search(cells[0]) and is_ecg(cells[1])):
        return False
    placing = TIME_NAME.search(cells[0]) or INDEX_NAME.fullmatch(cells[0]) or _is_unit(cells[0])
    valued = kind_of(cells[1]) == "number" or (millivolts(cells[1]) and not placing)
    hertz = not is_ecg(cells[1]) and (stated_rates([" ".join(cells)]) or hinted_rates([cells[1]]))
    return bool(columns == 1 or _PERSONAL.match(cells[0]) or valued or hertz)


def _is_units_row(cells: list[str], above: list[str]) -> bool:
    """Some cell is a known unit, and none is a column's name."""
    known = any(_is_unit(cell) or _NO_VOLTAGE.fullmatch(cell) for cell in cells)
    names = any((is_ecg(c) or TIME_NAME.search(c) or c.lower().startswith("unit")) and not _is_unit(c) for c in cells)
    return known and not names and len(cells) == len(above) and not _is_pair(above, len(above))


def _lone_name(title: str) -> str | None:
    """What is above a lone column may be a title, which may name the patient."""
    name, unit = name_and_unit(title)
    if name and is_ecg(name) is None and not PLAIN_NAME.fullmatch(name):
        return None
    wordy = len(re.findall(r"[^\W\d_]{2,}", name)) > 2 and canonical_lead(name) == name
    if not wordy:
        return title
    if not is_ecg(name):
        return None
    return f"ECG ({unit})" if unit else "ECG"


def _header(layout: Layout) -> tuple[list[str], list[str]] | None:
    """The row of names just above the data, and the row of units under it if there is one."""
    rows = [[clean(cell) for cell in split(line.lstrip("#% "), layout.separator)] for line in layout.titles[-50:]]
    rows = [row for row in rows if width_of(row) and not re.fullmatch(r"[-=_+:]*", "".join(row))]
    units: list[str] = []
    if len(rows) > 1 and _is_units_row(last := [re.sub(r"^[(\[](.*)[)\]]$", r"\1", c) for c in rows[-1]], rows[-2]):
        units, rows = last, rows[:-1]
    if not rows or (stated_rates([" ".join(rows[-1])]) and not any(map(is_ecg, rows[-1]))):
        return None
    names, used = rows[-1], layout.used
    if used == 1 and layout.separator == ONE_COLUMN:
        name = _lone_name(names[0])
        return None if name is None and not units else ([name or ""], units)
    if width_of(names) == used - 1 > 1 and names[0] and len(names) < len(layout.kinds):
        return ["", *names], ["", *units]  # R names no column for its row numbers
    return None if width_of(names) < used or _is_pair(names, used) else (names, units)


def read_titles(layout: Layout, notes: list[str]) -> Titles:
    """Name the columns, and note what the file states. `notes` are title lines that cannot be the header."""
    if device := opensignals(layout.titles):
        return device
    width, lines = len(layout.kinds), notes + layout.titles
    titles = acqknowledge(layout)
    header = None if titles else _header(layout)
    if header and re.fullmatch(r"[\w ]+(:=|=)|(labels?|columns?|channels?|leads?) ?:.*|\w+:=.*", header[0][0], re.I):
        header = None if keyed(layout) else header
    titles = titles or (None if header else keyed(layout)) or Titles([], [])
    if header:
        titles.header, units = header
        parted = [name_and_unit(re.sub(r"^Unnamed: \d+$", "", cell)) for cell in titles.header]
        titles.names = [name for name, _ in parted]
        titles.units = [own or below for (_, own), below in zip(parted, units + [""] * len(parted), strict=False)]
        lines = lines + [f"{name}: {unit}" for name, unit in zip(titles.header, units, strict=False)]
    lone = not titles.names and layout.kinds.count("number") == 1
    titles.names += [""] * (width - len(titles.names))
    titles.units += [""] * (width - len(titles.units))
    titles.rates = stated_rates(lines)
    titles.hints = hinted_rates(lines)
    for key, value in _pairs(notes + (layout.titles[:-1] if header else layout.titles)):
        lead = canonical_lead(value.replace(key, ""))
        if millivolts(value) or (_NO_VOLTAGE.fullmatch(value) and key.lower().startswith("unit")):
            titles.units = [unit or value for unit in titles.units]
        elif lead.removeprefix("-") in STANDARD_LEADS and lone and (key in value or is_ecg(key)):
            titles.names[layout.kinds.index("number")] = lead
        elif _STARTED.match(key) and not re.search(r"birth|end|stop|dura|length|zone", key, re.I):
            titles.start_time = titles.start_time or time_of_day(value)
    return titles


def is_numbered_header(rows: list[list[str]]) -> bool:
    """Whether the first row is `0,1,2`, as pandas names unnamed columns.

    `0` or `0,1` could be data, so they count only above values that would have been written `0.0`.
    """
    cells = [bare(cell) for cell in rows[0]]
    numbers = cells[1:] if cells[0] == "" else cells
    if not numbers or numbers != [str(i) for i in range(len(numbers))]:
        return False
    below = [bare(row[-1]) for row in rows[1:]]
    floats = any(re.search(r"[.,](0$|\d{8})", cell) for cell in below) and not any(c.isdecimal() for c in below)
    return cells[0] == "" or len(cells) > 2 or floats
