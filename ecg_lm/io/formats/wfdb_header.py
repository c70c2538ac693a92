"""WFDB headers. The `wfdb` library refuses many that the Challenges issued, and drops what it cannot parse."""

import datetime
import math
import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from ...errors import EcgError
from ..channels import check_size, decode_field, time_of_day

_MOST_BYTES = 20_000_000
_DEFAULT_GAIN = 200.0
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_RECORD = re.compile(rf"(?P<count>\d+)(?: (?P<rate>{_NUMBER})(?:/\S+)?(?: (?P<length>{_NUMBER})(?P<when> .*)?)?)?")
_FORMAT = re.compile(r"(?P<format>\d+)(?:x(?P<per_frame>\d+))?(?::(?P<skew>\d+))?(?:\+(?P<offset>\d+))?")
_GAIN = re.compile(rf"(?P<gain>{_NUMBER})(?:\((?P<baseline>{_NUMBER})\))?(?:/(?P<unit>\S*))?")
_SETTINGS = ("resolution", "zero", "initial", "checksum", "block")


@dataclass
class Signal:
    """One line of a header. A sample in `unit` is `(count - baseline) / gain`."""

    file: str
    format: int
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: float
    unit: str
    initial: float
    name: str


@dataclass
class Header:
    """`rate` is in frames a second, and `length` in frames, or 0 if unstated. It has signals or else segments."""

    path: Path
    rate: float | None
    length: int
    start_time: datetime.time | None
    signals: list[Signal] = field(default_factory=list)
    segments: list[tuple[str, int]] = field(default_factory=list)


def _lines(path: Path) -> list[list[str]]:
    """The fields of each line that is not a comment. Each is decoded alone, since editors mix encodings."""
    if path.stat().st_size > _MOST_BYTES:
        raise EcgError(f"{path.name} is too large to be a WFDB header. Check that it is the right file.")
    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise EcgError(f"{path.name} is in UTF-16, which WFDB does not allow. Save it as UTF-8.")
    lines = (line.split() for line in content.rstrip(b"\0\x1a").splitlines())
    return [list(map(decode_field, fields)) for fields in lines if fields and not fields[0].startswith(b"#")]


def _signal(fields: list[str], number: int, header: str) -> Signal:
    at = next((i for i in range(1, len(fields)) if _FORMAT.fullmatch(fields[i])), None)  # a file's name may have spaces
    if at is None or not (layout := _FORMAT.fullmatch(fields[at])):
        raise EcgError(f"Signal {number} of {header} has no format. Its line should read: file, format, gain.")
    stated, *rest = fields[at + 1 :] or ["0"]
    scale = _GAIN.fullmatch(stated[:100])
    if not scale or not all(math.isfinite(float(scale[key] or 0)) for key in ("gain", "baseline")):
        raise EcgError(f"{header} has the gain {stated[:30]!r}. Write it like 200.5(0)/mV.")
    settings = {}
    for key in _SETTINGS:
        if rest and re.fullmatch(_NUMBER, rest[0]):
            settings[key] = float(rest.pop(0))
    zero = settings.get("zero", 0.0)
    return Signal(
        file=" ".join(fields[:at]),
        format=int(layout["format"]),
        per_frame=int(layout["per_frame"] or 1) or 1,
        skew=int(layout["skew"] or 0),
        offset=int(layout["offset"] or 0),
        gain=float(scale["gain"]) or _DEFAULT_GAIN,
        baseline=float(scale["baseline"] or zero),
        unit=scale["unit"] or "mV",
        initial=settings.get("initial", zero),
        name=" ".join(rest) or str(number),
    )


def _base_time(text: str) -> datetime.time | None:
    """A time may leave out its hours, as `25:30` does, or its minutes too."""
    short = re.match(r" (?:(\d\d?):)?(\d\d?(?:\.\d+)?)(?: |$)", text)
    return time_of_day(text) or (time_of_day(f"0:{short[1] or 0}:{short[2]}") if short else None)


def read_header(path: Path) -> Header:
    """Parse a `.hea` file. The record's own name and date are never used, so they may be anything."""
    if not path.is_file() and path.with_suffix(".HEA").is_file():
        raise EcgError(f"A WFDB header's suffix must be in lower case. Rename it to {path.name}.")
    if not path.is_file():
        raise EcgError(f"The header {path.name} is missing. Put it beside the signal file.")
    first, *lines = _lines(path) or [[]]
    words = len(path.stem.split()) if " ".join(first).startswith(path.stem) else 1
    record = _RECORD.fullmatch(" ".join(first[words:])[:200])
    if not record or not 0 <= float(record["length"] or 0) < math.inf:
        raise EcgError(
            f"The first line of {path.name} is not understood. It should read: name, signals, rate, samples."
        )
    rate = None if record["rate"] is None else float(record["rate"])
    header = Header(path, rate, int(float(record["length"] or 0)), _base_time(record["when"] or ""))
    check_size(0, int(record["count"]))
    # "name/3" has three segments, but "data/100" is a record in a folder.
    parts = re.search(r"/(\d+)$", first[words - 1])
    listed = lines[: max(1, int(parts[1]))] if parts else []
    segmented = parts and all(len(line) == 2 and line[1].isdecimal() and ".dat" not in line[0] for line in listed)
    claimed = int(parts[1] if parts and segmented else record["count"])
    if len(lines) < claimed:
        raise EcgError(
            f"{path.name} is inconsistent: it announces {claimed} lines but has {len(lines)}. Copy it again."
        )
    lines = lines[:claimed]  # the format says that any further ones are ignored
    if segmented:
        header.segments = [(name, int(length)) for name, length in lines]
    else:
        header.signals = [_signal(fields, number, path.name) for number, fields in enumerate(lines)]
    return header


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def locate(header: Path, name: str) -> Path:
    """The file that a header names: below its folder or beside it, as any file system may have respelled it."""
    relative = PurePosixPath(name.replace("\\", "/"))
    below = header.parent / relative
    beside = header.parent / relative.name
    if not relative.is_absolute() and ".." not in relative.parts and below.is_file():
        return below
    if beside.is_file():
        return beside
    return next((path for path in header.parent.iterdir() if _folded(path.name) == _folded(relative.name)), beside)


def named_files(header: Path) -> set[str]:
    """The names of the signal files and segment headers that belong to a header."""
    try:
        parsed = read_header(header)
        names = [signal.file for signal in parsed.signals] + [name for name, _ in parsed.segments]
    except (OSError, ValueError):
        names = [f"{header.stem}.dat", f"{header.stem}.mat"]
    bare = {PurePosixPath(name.replace("\\", "/")).name for name in names} - {""}
    return {*bare, *(f"{name}.hea" for name in bare)} - {header.name}
