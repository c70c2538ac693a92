"""What the lines above the data say: column names, units, the rate. Nothing else is kept, so no personal detail is."""

import json
import re
from dataclasses import dataclass, field

from ...errors import EcgError
from ..leads import STANDARD_LEADS, canonical_lead, is_ecg
from ..times import INDEX_NAME, TIME_NAME
from ..units import SECONDS, millivolts
from .cells import bare, kind_of
from .decode import clean
from .layout import ONE_COLUMN, Layout, split, width_of

_VALUE = r"(\d+(?:[.,]\d+)?)"
_HERTZ = re.compile(_VALUE + r"\s*(k?)(?:hz|her[tc]|герц|гц|ヘルツ|赫|헤르츠)", re.I)
_RATE = re.compile(
    r"(?:sampl\w*[\s_]*(?:rate|freq\w*)|\bfs\b|\bsfreq|abtast\w+|messrate)\W*(?:(k?)hz\W*)?" + _VALUE + r"\s*(k?)", re.I
)
_NOT_A_RATE = re.compile(r"filt|notch|pass|mains|band|cut|power|line|netz|heart", re.I)
_PERSONAL = re.compile(r"name|nom|patient|subject|birth|dob|geb", re.I)
_PLAIN_NAME = re.compile(r"(raw|value|signal|volt\w*|amplitude|data|adc|ch(annel)?|[xy])s?[\s_]?\d*", re.I)
# Supply in mV over amplifier gain, from the makers' data sheets for their ECG sensors.
_OPENSIGNALS_SPAN = {"bitalino": 3300 / 1100, "biosignalsplux": 3000 / 1019}


@dataclass
class Titles:
    """One name and unit a column; an empty name is an unnamed column, and None a column to ignore.

    `counts` maps a column of ADC counts to its zero and its mV a count. `wrap` is where a row counter restarts.
    """

    names: list[str | None]
    units: list[str]
    rates: set[float] = field(default_factory=set)
    counts: dict[int, tuple[float, float]] = field(default_factory=dict)
    wrap: int | None = None
    header: list[str] | None = None


def _is_unit(text: str) -> bool:
    return bool(millivolts(text)) or text.lower() in SECONDS


def name_and_unit(cell: str) -> tuple[str, str]:
    """Part a column's title.

    >>> name_and_unit("Lead II (µV)"), name_and_unit("time_ms"), name_and_unit("Lead V")
    (('Lead II', 'µV'), ('time', 'ms'), ('Lead V', ''))
    """
    match = re.fullmatch(r"(.*?)\s*(?:[(\[](?:in )?([^()\[\]]+)[)\]]|(?:[_/,]|\sin\s|\s)\s*(\S+))", cell)
    if match and _is_unit(unit := (match[2] or match[3]).strip()) and not re.fullmatch(r"(?i)(lead|ecg).V", cell):
        return match[1].strip(), unit
    if _is_unit(cell) and cell != "V":
        return "time" if cell.lower() in SECONDS else "", cell
    return cell, ""


def _stated_rates(lines: list[str]) -> set[float]:
    """Rates that are called one; else any frequency that is not a filter's."""
    lines = [line[:300].replace('"', "") for line in lines]
    named = [(m[2], m[1] or m[3]) for line in lines if (m := _RATE.search(line))]
    loose = [(m[1], m[2]) for line in lines if (m := _HERTZ.search(line)) and not _NOT_A_RATE.search(line)]
    return {float(value.replace(",", ".")) * (1000 if kilo else 1) for value, kilo in named or loose}


def _opensignals(lines: list[str]) -> Titles | None:
    text = next((line.strip("# \t\n") for line in lines if re.match(r'#\s*\{.*"sampling rate"', line)), None)
    if text is None:
        return None
    titles = Titles([], [])
    try:
        for device in sorted(json.loads(text).values(), key=lambda device: device.get("position", 0)):
            titles.rates.add(float(device["sampling rate"]))
            sensors, bits = dict(zip(device["label"], device["sensor"], strict=True)), device["resolution"]
            span = next((mv for maker, mv in _OPENSIGNALS_SPAN.items() if maker in device["device"]), None)
            for i, column in enumerate(device["column"]):
                if is_ecg(sensors.get(column, "")) and span and not device.get("convertedValues"):
                    levels = 2 ** int(bits[i - len(device["column"])])
                    titles.counts[len(titles.names)] = (levels / 2, span / levels)
                name = f"{sensors[column]} {column}" if column in sensors else None
                titles.names.append("index" if column == "nSeq" and not titles.names else name)
            titles.wrap = titles.wrap or (16 if "bitalino" in device["device"] else 2**16)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise EcgError("Its OpenSignals header is damaged. Export it again.") from error
    titles.units = [""] * len(titles.names)
    return titles


def _pairs(lines: list[str]) -> list[tuple[str, str]]:
    """The `key,value` lines, as an Apple Watch writes them in any language."""
    parts = (re.split(r"\s*[,;:=|\t]\s*", line.strip("#% \t\n,;|"), maxsplit=1) for line in lines)
    return [(clean(part[0]), clean(part[1].rstrip('",;|\t'))) for part in parts if len(part) == 2]


def _is_pair(cells: list[str], columns: int) -> bool:
    """Whether a row is a key and its value, not the names of two columns."""
    if width_of(cells) != 2:
        return False
    placing = TIME_NAME.search(cells[0]) or INDEX_NAME.fullmatch(cells[0]) or _is_unit(cells[0])
    valued = kind_of(cells[1]) == "number" or (millivolts(cells[1]) and not placing)
    return bool(columns == 1 or _PERSONAL.match(cells[0]) or valued)


def _header(layout: Layout) -> tuple[list[str], list[str]] | None:
    """The row of names just above the data, and the row of units under it if there is one."""
    rows = [[clean(cell) for cell in split(line.lstrip("#% "), layout.separator)] for line in layout.titles]
    rows = [row for row in rows if width_of(row) and not re.fullmatch(r"[-=_+:]*", "".join(row))]
    units = []
    if len(rows) > 1 and len(rows[-1]) == len(rows[-2]):
        last = [cell.strip("()[]") for cell in rows[-1]]
        if any(map(_is_unit, last)) and all(_is_unit(c) or re.match(r"$|hh?:|mmHg|NU$|bpm|%|-$", c) for c in last):
            units, rows = last, rows[:-1]
    if not rows or _stated_rates([" ".join(rows[-1])]):
        return None
    names, used = rows[-1], max(i + 1 for i, kind in enumerate(layout.kinds) if kind != "missing")
    if used == 1 and layout.separator == ONE_COLUMN:
        name = name_and_unit(names[0])[0]  # anything else may be a title, which may name the patient
        return (names, units) if not name or is_ecg(name) is not None or _PLAIN_NAME.fullmatch(name) else None
    if width_of(names) == used - 1 > 1 and names[0] and len(names) < len(layout.kinds):
        return ["", *names], ["", *units]  # R names no column for its row numbers
    return None if width_of(names) < used or _is_pair(names, used) else (names, units)


def read_titles(layout: Layout) -> Titles:
    """Name the columns, and note the rate and units that the file states."""
    if device := _opensignals(layout.titles):
        return device
    width = len(layout.kinds)
    titles = Titles([""] * width, [""] * width, _stated_rates(layout.titles))
    if header := _header(layout):
        titles.header, units = header
        parted = [name_and_unit(re.sub(r"^Unnamed: \d+$", "", cell)) for cell in titles.header]
        parted += [("", "")] * (width - len(parted))
        titles.names = [name for name, _ in parted]
        titles.units = [own or below for (_, own), below in zip(parted, units + [""] * len(parted), strict=False)]
    lone = not header and layout.kinds.count("number") == 1
    for key, value in _pairs(layout.titles[:-1] if header else layout.titles):
        lead = canonical_lead(value.replace(key, ""))
        if millivolts(value):
            titles.units = [unit or value for unit in titles.units]
        elif lead in STANDARD_LEADS and lone and (key in value or is_ecg(key)):
            titles.names[layout.kinds.index("number")] = lead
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
