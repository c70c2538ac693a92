"""Titles in which OpenSignals, AcqKnowledge, LabChart and the like name their columns."""

import datetime
import json
import re
from dataclasses import dataclass, field

from ....errors import EcgError
from ...channels import time_of_day
from ...leads import is_ecg
from .decode import clean
from .layout import Layout

# Supply in mV over amplifier gain, from the makers' data sheets for their ECG sensors.
_OPENSIGNALS_SPAN = {"bitalino": 3300 / 1100, "biosignalsplux": 3000 / 1019}
_NAMES_KEY = r"channel ?(titles?|names?|labels?)|channels?|labels?|columns?|signals?|leads?"


@dataclass
class Titles:
    """One name and unit a column; an empty name is an unnamed column, and None a column to ignore.

    `counts` maps a column of ADC counts to its zero and its mV a count. `wrap` is where a row counter restarts.
    `hints` are frequencies that may be the rate.
    """

    names: list[str | None]
    units: list[str]
    rates: set[float] = field(default_factory=set)
    hints: set[float] = field(default_factory=set)
    counts: dict[int, tuple[float, float]] = field(default_factory=dict)
    wrap: int | None = None
    header: list[str] | None = None
    start_time: datetime.time | None = None


def opensignals_scale(device: str, bits: int) -> tuple[float, float] | None:
    """The zero of an ECG sensor's counts, and its mV a count, if the device is known."""
    span = next((mv for maker, mv in _OPENSIGNALS_SPAN.items() if maker in device), None)
    return (2 ** (bits - 1), span / 2**bits) if span and 0 < bits <= 32 else None


def opensignals(lines: list[str]) -> Titles | None:
    text = next((line.strip("# \t\n") for line in lines if re.match(r'#\s*\{.*"sampling rate"', line)), None)
    if text is None:
        return None
    titles = Titles([], [])
    try:
        for device in sorted(json.loads(text).values(), key=lambda device: device.get("position", 0)):
            titles.rates.add(float(device["sampling rate"]))
            titles.start_time = time_of_day(str(device.get("time")))
            sensors = dict(zip(device["label"], device["sensor"], strict=True))
            bits = device["resolution"]
            for i, column in enumerate(device["column"]):
                raw = is_ecg(sensors.get(column, "")) and not device.get("convertedValues")
                if raw and (scale := opensignals_scale(device["device"], int(bits[i - len(device["column"])]))):
                    titles.counts[len(titles.names)] = scale
                name = f"{sensors[column]} {column}" if column in sensors else None
                titles.names.append("index" if column == "nSeq" and not titles.names else name)
            titles.wrap = titles.wrap or (16 if "bitalino" in device["device"] else 2**16)
    except (ValueError, KeyError, TypeError, IndexError, AttributeError) as error:
        raise EcgError("Its OpenSignals header is cut short, or of a kind not known here. Export it again.") from error
    titles.units = [""] * len(titles.names)
    return titles


def _after_time(names: list[str], units: list[str], layout: Layout, time: str | None) -> Titles | None:
    """These programs name only their channels, which a column of times may precede, and one of dates."""
    before = layout.used - len(names)
    if not names or not 0 <= before <= 2:
        return None
    units = units if len(units) == len(names) else [""] * len(names)
    return Titles([*[time, None][:before], *names], [""] * before + units)


def acqknowledge(layout: Layout) -> Titles | None:
    """`2 channels`, then each one's name and unit on lines of their own."""
    lines = [clean(line.strip(" ,;\t\n")) for line in layout.titles]
    for at, line in enumerate(lines[:10]):
        if match := re.fullmatch(r"(\d{1,3}) channels?", line):
            described = lines[at + 1 : at + 1 + 2 * int(match[1])]
            if len(described) == 2 * int(match[1]) and re.search(r"(?i)/sample", "".join(lines[:at])):
                return _after_time(described[::2], described[1::2], layout, None)  # its times are coarsely rounded
    return None


def is_sample_counts(row: list[str]) -> bool:
    """Whether a row says how many samples each channel has, as AcqKnowledge's first may."""
    cells = [cell for cell in map(clean, row) if cell]
    return bool(cells) and all(re.fullmatch(r"[1-9]\d+( samples)?", cell) for cell in cells)


def _listed(lines: list[str], key: str) -> list[str]:
    for line in lines:
        if match := re.match(rf"[#%\s]*(?:{key})\s?(?::=|[:=])(?P<rest>.*)", line[:5000], re.I):
            rest = match["rest"].strip(" ,;\t")
            separator = next((mark for mark in "\t;," if mark in rest), None)
            return [clean(cell) for cell in rest.split(separator)] if separator else [clean(rest)]
    return []


def keyed(layout: Layout) -> Titles | None:
    """Lines such as `ChannelTitle=` or `# Labels:=`, with one value a channel."""
    names = _listed(layout.titles, _NAMES_KEY)
    if len(names) == 1 and layout.used > 1 and len(names[0].split()) == layout.used and not is_ecg(names[0]):
        names = names[0].split()
    if any(re.fullmatch(r"[\d.]*", name) for name in names):
        return None
    units = _listed(layout.titles, r"unit ?names?|units?")
    units = units or [cell.rpartition(" ")[2] for cell in _listed(layout.titles, "range")]
    labchart = bool(_listed(layout.titles, "ChannelTitle"))
    titles = _after_time(names, units, layout, "time" if labchart else "")
    return titles if labchart or (titles and len(names) >= layout.used - 1) else None
