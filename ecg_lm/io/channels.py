"""What every reader shares: size limits, units, and putting channels side by side."""

import datetime
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import EcgError, EcgWarning
from .leads import is_ecg, select_channels
from .recording import Recording, check_rate
from .units import millivolts

MAX_DAYS = 31
MAX_CHANNELS = 512
MAX_VALUES = 16_000_000_000  # 14 days of 12 leads at 1,000 Hz are 14.5 billion
_MOST_GAP_VALUES = 200_000_000
_ALWAYS_UNPACKED, _MOST_UNPACKED, _MOST_RATIO = 128 << 20, 16 << 30, 200
_TIME_OF_DAY = re.compile(r"(?<![\d:])(\d\d?):(\d\d?):(\d\d?)(?:[.,](\d+))?(?![\d:]) ?([AP]M)?", re.I)


@dataclass(frozen=True)
class Request:
    """What the caller asked of a reader."""

    sampling_rate: float | None = None
    leads: Sequence[str | int] | None = None

    def rate(self, stated: float | None) -> float:
        """The file's rate if it states one, else the caller's."""
        if stated is None:
            return check_rate(self.sampling_rate)
        if self.sampling_rate is not None and abs(stated / self.sampling_rate - 1) > 0.01:
            message = f"The file states {stated:g} Hz, which is used in place of the {self.sampling_rate:g} Hz given."
            warnings.warn(message, EcgWarning, stacklevel=2)
        return check_rate(stated)


class Channel(NamedTuple):
    """`rate` is 0 if the file states none."""

    name: str
    unit: str
    rate: float
    values: np.ndarray


def check_size(samples: float, channels: int, sampling_rate: float | None = None) -> None:
    """Refuse a claimed size beyond the limits, before any memory is taken for it."""
    if channels > MAX_CHANNELS:
        raise EcgError(f"It claims {channels} channels; the limit is {MAX_CHANNELS}. Export the ECG channels alone.")
    if sampling_rate and samples / sampling_rate > MAX_DAYS * 86_400:
        days = samples / sampling_rate / 86_400
        raise EcgError(f"It claims {days:,.0f} days; the limit is {MAX_DAYS}. Check its header and times, or split it.")
    if samples * channels > MAX_VALUES:
        raise EcgError(f"It claims {samples * channels:,.0f} values; the limit is {MAX_VALUES:,}. Split it.")


def check_gaps(length: float, present: int, channels: int, where: str) -> None:
    """Refuse a recording that would be almost all gap, and large."""
    if (length - 10 * present) * channels > _MOST_GAP_VALUES:
        raise EcgError(f"Time leaps {where}. Correct it, or split the file there.")


def check_unpacked(size: float, path: Path) -> None:
    """Refuse compressed content of `size` bytes that is out of all proportion to its file."""
    limit = min(_MOST_UNPACKED, max(_ALWAYS_UNPACKED, _MOST_RATIO * path.stat().st_size))
    if size > limit:
        raise EcgError(f"It unpacks to more than its limit of {limit >> 20:,} MiB. Save it without compression.")


def time_of_day(text: str) -> datetime.time | None:
    """The first hours, minutes and seconds in a text.

    >>> time_of_day("05-May-2020 9:49:17.5 PM"), time_of_day("25:00:00")
    (datetime.time(21, 49, 17, 500000), None)
    """
    if not (match := _TIME_OF_DAY.search(text)):
        return None
    hour, minute, second = map(int, match.groups()[:3])
    if match[5]:
        hour = hour % 12 + 12 * (match[5].upper() == "PM")
    microsecond = int((match[4] or "").ljust(6, "0")[:6])
    return datetime.time(hour, minute, second, microsecond) if hour < 24 and max(minute, second) < 60 else None


def common_unit(names: Sequence[str], units: Sequence[str]) -> str | None:
    """None if a channel states a unit that is no voltage. A pulse or the like counts only where there is no ECG."""
    of_ecg = [unit for name, unit in zip(names, units, strict=True) if is_ecg(name) is not False]
    return "mV" if all(millivolts(unit) or not unit.strip("-? ") for unit in of_ecg or units) else None


def assemble(channels: Sequence[Channel], request: Request, start_time: datetime.time | None = None) -> Recording:
    """Put the chosen channels side by side in mV, interpolating slower ones to the fastest rate."""
    names, units = [channel.name for channel in channels], [channel.unit for channel in channels]
    channels = [channels[i] for i in select_channels(names, request.leads, units)]
    fastest = max(channels, key=lambda channel: channel.rate)
    rate = request.rate(fastest.rate or None)
    length = max(round(len(c.values) * (fastest.rate / c.rate if c.rate else 1)) for c in channels)
    check_size(length, len(channels), rate)
    check_gaps(length, max(len(channel.values) for channel in channels), len(channels), "in one channel")
    signal = np.full((length, len(channels)), np.nan, np.float32)
    for column, (_, unit, own_rate, values) in enumerate(channels):
        if own_rate and own_rate != fastest.rate and len(values):
            places = np.arange(round(len(values) * (fastest.rate / own_rate))) * (own_rate / fastest.rate)
            values = np.interp(places, np.arange(len(values)), values)
        np.multiply(values, millivolts(unit) or 1.0, out=signal[: len(values), column], casting="unsafe")
    names = [channel.name for channel in channels]
    return Recording(signal, rate, names, common_unit(names, [channel.unit for channel in channels]), start_time)
