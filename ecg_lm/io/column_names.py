"""What the lines above a table say: its columns' names and units, its rate, and its start.

Nothing else of them is kept, so no personal detail is.
"""

import datetime
import json
import math
import re
from dataclasses import dataclass, field

from ..errors import EcgError
from .channels import time_of_day
from .delimited import ONE_COLUMN, SPACES, clean, kind_of, split_rows
from .leads import OTHER_UNIT, PLAIN_NAME, STANDARD_LEADS, canonical_lead, is_ecg
from .recording import MIN_RATE
from .units import SECONDS, millivolts

TIME_NAME = re.compile(
    r"(?<![a-z])(time|elapsed|zeit|temps|tiempo|tempo|tijd|czas|время|epoch|millis)|time$|^t[ms]?$", re.I
)
INDEX_NAME = re.compile(r"(sample|row|frame)?[\s_]*(#|n|i|nr|no|num|number|idx|index|count(er)?|n?seq\w*)?\.?", re.I)
INTERVAL_NAME = re.compile(
    r"(?<![a-z])(r[-_ ]?(to)?[-_ ]?r|nn|ibi|ppi|pp(?=.?int)|inter.?beat|beat.to.beat|heart.?period)"
    r"(i?s?|intervals?|ms)(?![a-z])",
    re.I,
)
RATE_NAME = re.compile(
    r"(fs|sr|sfreq|srate|hz|freq(uency)?|rate|sampl(e|ing)[\s_]?(rate|freq(uency)?))([\s_]?[(\[]?hz[)\]]?)?", re.I
)

_LONGEST_NAME, _LONGEST_LINE = 120, 300
_NAME_AND_UNIT = re.compile(r"(.*?) ?(?:[(\[](?:in )?([^()\[\]]+)[)\]]|(?:[_/,]| in | ) ?(\S+))")
_TICKS = re.compile(r"1 ?/ ?([1-9]\d{1,5})(?:th)? ?(?:s|secs?|seconds?)?", re.I)
_NO_VOLTAGE = re.compile(r"a\.? ?u\.?|arb\w*\.?( ?units?)?|nu|ad[cu]( ?(units?|counts?))?|counts?|lsb|bits?", re.I)
_PERSONAL = re.compile(r"name|nom|patient|subject|birth|dob|geb", re.I)
_STARTED = re.compile(r"\W*(start|record|acqui|date|time|aufzeich|aufnahme)", re.I)
_NAMES_KEY = r"channel ?(titles?|names?|labels?)|channels?|labels?|columns?|signals?|leads?"
_KEYED_LINE = re.compile(r"[\w ]+(:=|=)|(labels?|columns?|channels?|leads?) ?:.*|\w+:=.*", re.I)
MOST_PACKET_INTERVALS = 9  # in one notification of Bluetooth's Heart Rate Service
# Supply in mV over amplifier gain, from the makers' data sheets for their ECG sensors.
_OPENSIGNALS_SPAN = {"bitalino": 3300 / 1100, "biosignalsplux": 3000 / 1019}

# The ways in which a line spells a rate, an interval between samples, or a frequency that may be a filter's.
_VALUE = (
    r"(?<![\d.])(?P<value>\d{1,2}[ '’,.]\d{3}[.,]\d+|\d{1,2}[ '’]\d{3}(?!\d)|(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[-+]?\d+)?)"
)
_HERTZ = r"(?:hz|her[tc]z?|герц|гц|ヘルツ|赫|헤르츠)"
_TIME_UNIT = "|".join(sorted(SECONDS, key=len, reverse=True))
_RATE_KEY = (
    r"(?:sampl[a-z]*[\s_.-]*(?:rate|freq[a-z]*)|\bfs\b|\bs(?:freq|rate)|\bsampl(?:ed|ing)(?: at)?|abtast\w+|messrate|"
    r"[ée]chantillonnage|muestreo|campionamento|amostragem|дискретизации|采样率|^\W*(?:freq(?:uency)?|rate)\b)"
)
_INTERVAL_KEY = r"(?:(?:sampl[a-z]*|time)[\s_]*(?:interval|period|step)|^\W*(?:interval|period|dt|isi|delta_?[tx]))"
_RATES = [
    re.compile(
        rf"{_RATE_KEY}[\W_]*?(?:(?:in )?(?P<before>k?)hz\W*?)?{_VALUE}\s*(?P<kilo>k?)(?!\s*(bpm|/min|bits?))", re.I
    ),
    re.compile(rf"(?P<before>){_VALUE}\s*(?P<kilo>k?)(?:sps\b|(?:samples?|sa?)(?:/| per )s(?:ec|econd)?\b)", re.I),
]
_INTERVALS = [
    re.compile(rf"{_INTERVAL_KEY}\W*?{_VALUE}\W{{0,2}}(?P<unit>{_TIME_UNIT})\b", re.I),
    re.compile(rf"{_INTERVAL_KEY}[\W_]*(?P<unit>{_TIME_UNIT})\b\W*?{_VALUE}", re.I),
    re.compile(rf"{_VALUE}\s*(?P<unit>{_TIME_UNIT})(?:/| per )sample", re.I),
]
_FREQUENCY = re.compile(rf"{_VALUE}\s*(?P<kilo>k?){_HERTZ}", re.I)
_NOT_A_RATE = re.compile(
    r"filt|notch|pass|mains|band|cut|corner|power|line|netz|heart|muscle|response|alias|stim|pac(e|ing)|resp|"
    r"(?<![a-z])([lhb]pf?|bw|ac|emg|low|high)(?![a-z])|[<>≤≥]|\d\s*(hz)?\s*([-–~]|to|\.\.)\s*\d+\s*k?hz",
    re.I,
)
_BARE = re.compile(r"(?:[\W_]|e[ck]g|lead|ii?|recorded|recording|data|signal|at|mv)*", re.I)
_HIGHEST_CORNER, _RATES_AMONG_CORNERS = 150, (125, 128, 130)


@dataclass
class Header:
    """What a file says of its columns.

    Attributes:
        names: One a column; empty if it has none, and None for a column to ignore.
        units: One a column.
        rates: The sampling rates that it states.
        hints: Other frequencies, which may be the rate.
        counts: For a column of ADC counts, its zero and its mV a count.
        wrap: Where the first column, if it counts the rows, restarts.
        cells: The row of names as it is written, which may recur among the data.
    """

    names: list[str | None]
    units: list[str]
    rates: set[float] = field(default_factory=set)
    hints: set[float] = field(default_factory=set)
    counts: dict[int, tuple[float, float]] = field(default_factory=dict)
    wrap: int | None = None
    cells: list[str] | None = None
    start_time: datetime.time | None = None


@dataclass
class Layout:
    """`kinds` has what each column holds, as `kind_of` names it; `preamble` has the lines above the data.

    It is `ragged` if its rows differ in length.
    """

    separator: str
    kinds: list[str]
    preamble: list[str]
    ragged: bool = False

    @property
    def used(self) -> int:
        """Columns up to the last that holds anything."""
        return max((i + 1 for i, kind in enumerate(self.kinds) if kind != "missing"), default=0)


def seconds_in(unit: str) -> float | None:
    """How many seconds one `unit` is; None if it is no time.

    >>> seconds_in("ms"), seconds_in("1/1024 s") * 1024, seconds_in("mV")
    (0.001, 1.0, None)
    """
    ticks = _TICKS.fullmatch(unit)
    return 1 / int(ticks[1]) if ticks else SECONDS.get(unit.lower())


def _is_unit(text: str) -> bool:
    return bool(millivolts(text) or seconds_in(text))


def name_and_unit(cell: str) -> tuple[str, str]:
    """Part a column's name from its unit. A unit that is neither a voltage nor a time also stays in the name.

    >>> name_and_unit("Lead II (µV)"), name_and_unit("time_ms"), name_and_unit("Lead V"), name_and_unit("x [g]")
    (('Lead II', 'µV'), ('time', 'ms'), ('Lead V', ''), ('x [g]', 'g'))
    """
    cell = " ".join(cell.split())[:_LONGEST_NAME]
    cell = re.sub(r"[ _](1 ?/ ?\d+ ?\w*)$", r" (\1)", cell)
    match = _NAME_AND_UNIT.fullmatch(cell)
    unit = (match[2] or match[3]).strip() if match else ""
    unit = unit.replace(" ", "") if millivolts(unit.replace(" ", "")) else unit
    if match and _is_unit(unit) and not re.fullmatch(r"(?i)(lead|ecg).V", cell):
        return match[1].strip(), unit
    if _is_unit(cell) and cell != "V":
        return "time" if seconds_in(cell) else "", cell
    if _NO_VOLTAGE.fullmatch(unit) or (match and match[2] and OTHER_UNIT.fullmatch(unit)):
        return cell, unit
    inside = [word for aside in re.findall(r"[(\[]([^()\[\]]*)", cell) for word in re.split(r"[,;] ?", aside)]
    return cell, next((word for word in inside if millivolts(word)), "")


def read_header(layout: Layout, notes: list[str]) -> Header:
    """Name the columns, and note what the file states. `notes` are further lines, which cannot be the row of names."""
    described = _opensignals(layout.preamble)
    header = described or acqknowledge(layout) or _row_of_names(layout) or _keyed(layout) or Header([], [])
    lone = not header.names and layout.kinds.count("number") == 1
    header.names += [""] * (len(layout.kinds) - len(header.names))
    header.units += [""] * (len(header.names) - len(header.units))
    if described:
        return header
    header.rates |= stated_rates(notes + layout.preamble)
    header.hints |= _hinted_rates(notes + layout.preamble)
    for key, value in _pairs(notes + (layout.preamble[:-1] if header.cells else layout.preamble)):
        lead = canonical_lead(value.replace(key, ""))
        if millivolts(value) or (_NO_VOLTAGE.fullmatch(value) and key.lower().startswith("unit")):
            header.units = [unit or value for unit in header.units]
        elif lead.removeprefix("-") in STANDARD_LEADS and lone and (key in value or is_ecg(key)):
            header.names[layout.kinds.index("number")] = lead
        elif _STARTED.match(key) and not re.search(r"birth|end|stop|dura|length|zone", key, re.I):
            header.start_time = header.start_time or time_of_day(value)
    return header


def _row_of_names(layout: Layout) -> Header | None:
    """From the row just above the data, or the one above a row of units."""
    lines = [line.lstrip("#% ") for line in layout.preamble[-50:] if re.search(r"[^\W_]", line)][-2:]
    if layout.separator == SPACES:  # a unit in brackets belongs to the name before it
        lines = [re.sub(r"(?<=\w) [(\[][^()\[\]]*[)\]]", lambda m: m[0].replace(" ", "\xa0"), x) for x in lines]
    rows = [row.cells for row in split_rows(lines, layout.separator) if row.cells]
    units = [re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell) for cell in rows[-1]] if len(rows) == 2 else []
    if units and _is_units_row(units, rows[0]):
        rows.pop()
    else:
        units = []
    if not rows or (stated_rates([" ".join(rows[-1])]) and not any(map(is_ecg, rows[-1]))):
        return None
    cells = names = rows[-1]
    if _KEYED_LINE.fullmatch(cells[0]) and _keyed(layout):
        return None
    of_intervals = any(map(INTERVAL_NAME.search, cells)) and not any(map(is_ecg, cells))
    if layout.separator == ONE_COLUMN:
        names = [_lone_name(cells[0])]
        if not (names[0] or units):
            return None
    elif of_intervals and INTERVAL_NAME.search(cells[-1]) and (layout.ragged or len(cells) >= layout.used):
        more = MOST_PACKET_INTERVALS - 1  # a packet's intervals run on past the last name
        names, units = cells + cells[-1:] * more, units + units[-1:] * more
    elif of_intervals and layout.ragged and len(cells) < layout.used:
        raise EcgError("Some rows have more cells than names. Put a row's intervals last, or in one quoted cell.")
    elif len(cells) == layout.used - 1 > 1 and cells[0] and not lines[-1].rstrip(" \n").endswith(layout.separator):
        names, units = ["", *cells], ["", *units]  # R names no column for its row numbers
    elif len(cells) < layout.used or _is_pair(cells, layout.used):
        return None
    header = Header([], [], cells=cells)
    for cell, below in zip(names, units + [""] * len(names), strict=False):
        name, unit = name_and_unit(re.sub(r"^Unnamed: \d+$", "", cell))
        header.names.append(name)
        header.units.append(unit or below)
        header.rates |= stated_rates([f"{cell}: {below}"]) if below else set()
    return header


def _is_units_row(cells: list[str], above: list[str]) -> bool:
    """Some cell is a known unit, and none is a column's name."""
    known = any(_is_unit(cell) or _NO_VOLTAGE.fullmatch(cell) for cell in cells)
    names = any((is_ecg(c) or TIME_NAME.search(c) or c.lower().startswith("unit")) and not _is_unit(c) for c in cells)
    return known and not names and len(cells) <= len(above) and not _is_pair(above, len(above))


def _is_pair(cells: list[str], columns: int) -> bool:
    """Whether a row is a key and its value, not the names of two columns."""
    if len(cells) != 2 or (TIME_NAME.search(cells[0]) and is_ecg(cells[1])) or cells == ["I", "2"]:
        return False
    placing = TIME_NAME.search(cells[0]) or INDEX_NAME.fullmatch(cells[0]) or _is_unit(cells[0])
    valued = kind_of(cells[1]) == "number" or (millivolts(cells[1]) and not placing)
    hertz = not is_ecg(cells[1]) and (stated_rates([" ".join(cells)]) or _hinted_rates([cells[1]]))
    return bool(columns == 1 or _PERSONAL.match(cells[0]) or valued or hertz)


def _lone_name(cell: str) -> str:
    """What is above a lone column may be a heading that names the patient, so only what it says of the data is kept."""
    name, unit = name_and_unit(cell)
    wordy = len(re.findall(r"[^\W\d_]{2,}", name)) > 2 and canonical_lead(name) == name
    if name and is_ecg(name) is None and not PLAIN_NAME.fullmatch(name):
        return ""
    if not wordy:
        return cell
    if not is_ecg(name):
        return ""
    return f"ECG ({unit})" if unit else "ECG"


def _pairs(lines: list[str]) -> list[tuple[str, str]]:
    """The `key,value` lines, as an Apple Watch writes them in any language."""
    parts = (re.split(r":=|[,;:=|\t]", line.strip("#% \t\n,;|")[:_LONGEST_LINE], maxsplit=1) for line in lines)
    return [(clean(part[0]), clean(part[1].rstrip('",;|\t'))) for part in parts if len(part) == 2]


def opensignals_scale(device: str, bits: int) -> tuple[float, float] | None:
    """The zero of an ECG sensor's counts, and its mV a count, if the device is known."""
    span = next((mv for maker, mv in _OPENSIGNALS_SPAN.items() if maker in device), None)
    return (2 ** (bits - 1), span / 2**bits) if span and 0 < bits <= 32 else None


def _opensignals(lines: list[str]) -> Header | None:
    """From the comment in which OpenSignals describes its devices as JSON."""
    text = next((line.strip("# \t\n") for line in lines if re.match(r'#\s*\{.*"sampling rate"', line)), None)
    if text is None:
        return None
    header = Header([], [])
    try:
        for device in sorted(json.loads(text).values(), key=lambda device: device.get("position", 0)):
            header.rates.add(float(device["sampling rate"]))
            header.start_time = time_of_day(str(device.get("time")))
            sensors = dict(zip(device["label"], device["sensor"], strict=True))
            bits = device["resolution"]
            for i, column in enumerate(device["column"]):
                raw = is_ecg(sensors.get(column, "")) and not device.get("convertedValues")
                if raw and (scale := opensignals_scale(device["device"], int(bits[i - len(device["column"])]))):
                    header.counts[len(header.names)] = scale
                name = f"{sensors[column]} {column}" if column in sensors else None
                header.names.append("index" if column == "nSeq" and not header.names else name)
            header.wrap = header.wrap or (16 if "bitalino" in device["device"] else 2**16)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise EcgError("Its OpenSignals header is cut short, or of a kind not known here. Export it again.") from error
    return header


def _after_time(names: list[str], units: list[str], layout: Layout, time: str | None) -> Header | None:
    """These programs name only their channels, which a column of times may precede, and one of dates."""
    before = layout.used - len(names)
    if not names or not 0 <= before <= 2:
        return None
    units = units if len(units) == len(names) else [""] * len(names)
    return Header([*[time, None][:before], *names], [""] * before + units)


def acqknowledge(layout: Layout) -> Header | None:
    """`2 channels`, then each one's name and unit on lines of their own."""
    lines = [clean(line.strip(" ,;\t\n")) for line in layout.preamble]
    for at, line in enumerate(lines[:10]):
        if match := re.fullmatch(r"(\d{1,3}) channels?", line):
            described = lines[at + 1 : at + 1 + 2 * int(match[1])]
            if len(described) == 2 * int(match[1]) and re.search(r"(?i)/sample", "".join(lines[:at])):
                return _after_time(described[::2], described[1::2], layout, None)  # its times are coarsely rounded
    return None


def _listed(lines: list[str], key: str) -> list[str]:
    for line in lines:
        if match := re.match(rf"[#%\s]*(?:{key})\s?(?::=|[:=])(?P<rest>.*)", line[:5000], re.I):
            rest = match["rest"].strip(" ,;\t")
            separator = next((mark for mark in "\t;," if mark in rest), None)
            return [clean(cell) for cell in rest.split(separator)] if separator else [clean(rest)]
    return []


def _keyed(layout: Layout) -> Header | None:
    """Lines such as `ChannelTitle=` or `# Labels:=`, with one value a channel."""
    names = _listed(layout.preamble, _NAMES_KEY)
    if len(names) == 1 and layout.used > 1 and len(names[0].split()) == layout.used and not is_ecg(names[0]):
        names = names[0].split()
    if any(re.fullmatch(r"[\d.]*", name) for name in names):
        return None
    units = _listed(layout.preamble, r"unit ?names?|units?")
    units = units or [cell.rpartition(" ")[2] for cell in _listed(layout.preamble, "range")]
    labchart = bool(_listed(layout.preamble, "ChannelTitle"))
    header = _after_time(names, units, layout, "time" if labchart else "")
    return header if labchart or (header and len(names) >= layout.used - 1) else None


def _number(text: str, grouped_below: float = 0) -> float:
    """`1,000` is a thousand if as a decimal it would lie below `grouped_below`."""
    text = re.sub(r"[ '’]|[.,](?=\d{3}[.,])", "", text).replace(",", ".")
    grouped = re.fullmatch(r"[1-9]\d?\.\d{3}", text) and float(text) < grouped_below
    return float(text.replace(".", "") if grouped else text)


def _hertz(match: re.Match[str]) -> float:
    kilo = match["kilo"] or match.groupdict().get("before")
    return 1000 * _number(match["value"]) if kilo else _number(match["value"], MIN_RATE)


def _tidy(lines: list[str]) -> list[str]:
    return [" ".join(line[: 20 * _LONGEST_LINE].replace('"', "").split())[:_LONGEST_LINE] for line in lines]


def rate_of_interval(interval: float) -> float:
    """The rate for so many seconds between samples. An interval is often rounded, as 0.002778 is for 360 Hz."""
    rate = 1 / max(interval, 1e-12)
    return float(round(rate)) if math.isfinite(rate) and abs(rate - round(rate)) < 2e-4 * rate else rate


def stated_rates(lines: list[str]) -> set[float]:
    """The rates that are called one, or that follow from an interval between samples.

    >>> [stated_rates([line]) for line in ["Sampling rate: 1,000 Hz", "4 msec/sample", "LPF: 150 Hz", "Rate: 72"]]
    [{1000.0}, {250.0}, set(), set()]
    """
    rates = set()
    for line in _tidy(lines):
        if match := next(filter(None, (pattern.search(line) for pattern in _INTERVALS)), None):
            rate = rate_of_interval(_number(match["value"]) * SECONDS[match["unit"].lower()])
            rates |= {rate} if rate >= MIN_RATE else set()
        elif match := next(filter(None, (pattern.search(line) for pattern in _RATES)), None):
            vague = re.match(r"\W*(freq|rate)", line, re.I)  # as likely the mains' or the heart's
            if not vague or _hertz(match) > _HIGHEST_CORNER or (_hertz(match) >= 100 and re.search(_HERTZ, line, re.I)):
                rates.add(_hertz(match))
    return rates


def _hinted_rates(lines: list[str]) -> set[float]:
    """Other frequencies, unless they may be a filter's. One that filters often have counts only if it stands alone."""
    rates = set()
    for part in (part for line in _tidy(lines) for part in re.split(r"(?<=hz)[,;]", line, flags=re.I)):
        if (match := _FREQUENCY.search(part)) and not _NOT_A_RATE.search(part):
            rate = _hertz(match)
            alone = _BARE.fullmatch(_FREQUENCY.sub("", part)[:24])
            if rate > _HIGHEST_CORNER or rate in _RATES_AMONG_CORNERS or (alone and rate > 60 and rate != 150):
                rates.add(rate)
    return rates
