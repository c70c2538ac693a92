"""What every reader shares: size limits, units, and putting channels side by side."""

import datetime
import re
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import EcgError, EcgWarning
from ..storage import PathLike
from .leads import is_ecg, select_channels
from .recording import MAX_DAYS, LazySignal, Recording, check_rate
from .units import millivolts

MAX_CHANNELS = 512
MAX_VALUES = 16_000_000_000  # 14 days of 12 leads at 1,000 Hz are 14.5 billion
_MOST_GAP_VALUES = 200_000_000
_ALWAYS_UNPACKED, _MOST_UNPACKED, _MOST_RATIO = 128 << 20, 16 << 30, 200
_MOST_PARSED_WHOLE = 1 << 30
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

    def choose(self, recording: Recording) -> Recording:
        """The leads that were asked for."""
        columns = select_channels(recording.leads, self.leads)
        return replace(recording, signal=recording.signal[:, columns], leads=[recording.leads[i] for i in columns])


class Channel(NamedTuple):
    """`rate` is 0 if the file states none. `start` is in seconds."""

    name: str
    unit: str
    rate: float
    values: np.ndarray
    start: float = 0.0


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Whatever goes wrong becomes an `EcgError` that names the file."""
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            yield
    except EcgError as error:
        raise EcgError(f"{path}: {error}") from error.__cause__
    except MemoryError as error:
        raise EcgError(f"{path}: It does not fit in memory. Read one lead with --lead, or split it.") from error
    except Exception as error:  # the format libraries raise anything at all, and may quote a patient's name
        if isinstance(error, OSError) and error.errno:
            raise EcgError(f"{path}: It cannot be read ({error.strerror}). Check that it is readable.") from error
        raise EcgError(
            f"{path}: It is truncated, or is a kind of its format that is not known here ({type(error).__name__}). "
            "Copy it again, or export it in another format."
        ) from error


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


def check_unpacked(size: float, path: Path, whole: bool = True) -> None:
    """Refuse content of `size` bytes that is out of all proportion to its file, or too large to unpack `whole`."""
    limit = max(_ALWAYS_UNPACKED, _MOST_RATIO * path.stat().st_size)
    limit = min(limit, _MOST_UNPACKED) if whole else limit
    if size > limit:
        raise EcgError(
            f"It unpacks to more than its limit of {limit >> 20:,} MiB. Save its values in full, without compression."
        )


def check_inflated(streams: Iterable[bytes], path: Path, raw: bool = False) -> None:
    """`check_unpacked` for zlib streams whose size is not stated, before a library inflates them whole."""
    size = 0
    for data in streams:
        inflater = zlib.decompressobj(-zlib.MAX_WBITS if raw else zlib.MAX_WBITS)
        for at in range(0, len(data), 1 << 14):
            size += len(inflater.decompress(data[at : at + (1 << 14)]))
            check_unpacked(size, path)


def check_parsed_whole(path: Path) -> None:
    """Refuse a document that is too large to be parsed in memory."""
    if path.stat().st_size > _MOST_PARSED_WHOLE:
        raise EcgError(f"It is over the limit of {_MOST_PARSED_WHOLE >> 30} GiB for its format. Export it as EDF.")


def read_bytes(path: Path, offset: int, count: int, spare: int = 0) -> np.ndarray:
    """`count` bytes of a file, of which the last `spare` may lie beyond its end."""
    data = np.zeros(count, np.uint8)
    with open(path, "rb") as file:
        file.seek(offset)
        if (got := file.readinto(data.data)) < count - spare:
            raise EcgError(f"It is truncated: it ends before byte {offset + got + 1:,}. Copy it again.")
    return data


def at_rate(values: np.ndarray, own: int, wanted: int) -> np.ndarray:
    """Interpolate a channel with `own` samples a frame to `wanted` samples a frame."""
    if own == wanted:
        return values
    return np.interp(np.arange(len(values) // own * wanted) * own / wanted, np.arange(len(values)), values)


def decode_field(field: bytes) -> str:
    """A header's field, which should be ASCII but may be in any encoding."""
    try:
        return field.decode().strip(" \0")
    except UnicodeDecodeError:
        return field.decode("cp1252", "replace").strip(" \0")


def time_of_day(text: str) -> datetime.time | None:
    """The first hours, minutes and seconds in a text.

    >>> time_of_day("05-May-2020 9:49:17.5 PM"), time_of_day("25:00:00")
    (datetime.time(21, 49, 17, 500000), None)
    """
    if not (match := _TIME_OF_DAY.search(text)):
        return None
    hour, minute, second = map(int, match.groups()[:3])
    if match[5]:
        hour = hour % 12 + (12 if match[5].upper() == "PM" else 0)
    microsecond = int((match[4] or "").ljust(6, "0")[:6])
    return datetime.time(hour, minute, second, microsecond) if hour < 24 and max(minute, second) < 60 else None


def clock_after(clock: datetime.time | None, seconds: float) -> datetime.time | None:
    """The time of day so many seconds later."""
    if clock is None:
        return None
    return (datetime.datetime.combine(datetime.date.min, clock) + datetime.timedelta(seconds=seconds % 86_400)).time()


def doubtful_first(units: Iterable[str]) -> str:
    """The unit of a lead that comes in pieces: that of one which is no voltage, if there is such."""
    return min(units, key=lambda unit: millivolts(unit) is not None, default="")


def recording_of(
    signal: np.ndarray | LazySignal,
    rate: float,
    leads: Sequence[str],
    units: Sequence[str],
    start_time: datetime.time | None = None,
) -> Recording:
    """A reader's result. `units` are as the file gives them, one a lead, and the voltages are already in mV.

    It has no unit if a lead states one that is no voltage. A pulse or the like counts only where there is no ECG.
    """
    of_ecg = [unit for name, unit in zip(leads, units, strict=True) if is_ecg(name) is not False]
    unit = "mV" if all(millivolts(unit) or not unit.strip("-? ") for unit in of_ecg or units) else None
    return Recording(signal, rate, list(leads), unit, start_time, unit == "mV" and any(map(millivolts, units)))


def _resampled(channel: Channel, rate: float) -> np.ndarray:
    """In mV."""
    values = channel.values
    if channel.rate and channel.rate != rate and len(values):
        places = np.arange(round(len(values) * (rate / channel.rate))) * (channel.rate / rate)
        values = np.interp(places, np.arange(len(values)), values)
    return values * (millivolts(channel.unit) or 1.0)


def assemble(
    channels: Sequence[Channel], request: Request, start_time: datetime.time | None = None, merge: bool = False
) -> Recording:
    """Put the chosen channels side by side in mV, each at its own time, interpolating slower ones to the fastest rate.

    With `merge`, channels of the same name are pieces of one lead. Where they overlap, the longest is kept.
    """
    groups: dict[object, list[Channel]] = {}
    for number, channel in enumerate(channels):
        groups.setdefault(channel.name if merge else number, []).append(channel)
    leads = list(groups.values())
    chosen = select_channels([lead[0].name for lead in leads], request.leads, [lead[0].unit for lead in leads])
    leads = [leads[i] for i in chosen]
    pieces = [piece for lead in leads for piece in lead]
    fastest = max(piece.rate for piece in pieces)
    origin = min(piece.start for piece in pieces)
    rate = request.rate(fastest or None)
    length = max(round((p.start - origin) * rate) + round(len(p.values) * (rate / (p.rate or rate))) for p in pieces)
    check_size(length, len(leads), rate)
    check_gaps(length, max(len(piece.values) for piece in pieces), len(leads), "between its channels")
    signal = np.full((length, len(leads)), np.nan, np.float32)
    clashes = set()
    for column, lead in enumerate(leads):
        for piece in sorted(lead, key=lambda piece: len(piece.values) / (piece.rate or rate)):
            values = _resampled(piece, rate)
            first = round((piece.start - origin) * rate)
            target = signal[first : first + len(values), column]
            if len(lead) > 1 and (np.abs(target - values) > 0.1).mean() > 0.01:
                clashes.add(piece.name)
            target[:] = values
    if clashes:
        message = f"The file has several different strips of {', '.join(sorted(clashes))}. The longest was read."
        warnings.warn(message, EcgWarning, stacklevel=2)
    units = [doubtful_first(piece.unit for piece in lead) for lead in leads]
    return recording_of(signal, rate, [lead[0].name for lead in leads], units, start_time)
