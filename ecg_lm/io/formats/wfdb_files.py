"""WFDB records of one segment or many: their headers, and their signals, which are read in blocks.

The `wfdb` library refuses many headers that the Challenges issued, and takes five times as long over a ten-second
record. Tests hold the samples equal to the library's.
"""

import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from ...errors import EcgError
from ..age import stated_age
from ..channels import (
    Request,
    at_rate,
    check_gaps,
    check_size,
    check_unpacked,
    decode_field,
    doubtful_first,
    read_bytes,
    recording_of,
    time_of_day,
)
from ..leads import select_channels
from ..recording import LazySignal, Recording
from ..units import millivolts

_MOST_BYTES = 20_000_000
_DEFAULT_GAIN = 200.0
_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
# As the Challenges, LUDB and PTB write it: `#Age: 6`, `#<age>: 6` or `# age: 6 months`.
_AGE = re.compile(rb"^#[ \t]*<?age>?[ \t]*[:=][ \t]*([\d.]+(?:[ \t]*(?:month|week|day))?)", re.I | re.M)
_RECORD = re.compile(rf"(?P<count>\d+)(?: (?P<rate>{_NUMBER})(?:/\S+)?(?: (?P<length>{_NUMBER})(?P<when> .*)?)?)?")
_FORMAT = re.compile(r"(?P<format>\d+)(?:x(?P<per_frame>\d+))?(?::(?P<skew>\d+))?(?:\+(?P<offset>\d+))?")
_GAIN = re.compile(rf"(?P<gain>{_NUMBER})(?:\((?P<baseline>{_NUMBER})\))?(?:/(?P<unit>\S*))?")
_SETTING = re.compile(_NUMBER)
_SETTINGS = ("resolution", "zero", "initial", "checksum", "block")

_NO_FILE = "~"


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
    signal_lines: list[list[str]] = field(default_factory=list)
    segments: list[tuple[str, int]] = field(default_factory=list)
    age: float | None = None

    @cached_property
    def signals(self) -> list[Signal]:
        """Parsed only when they are needed, since listing and hashing a corpus need just the `signal_files`."""
        return [_signal(fields, number, self.path.name) for number, fields in enumerate(self.signal_lines)]

    @property
    def signal_files(self) -> list[str]:
        lines = enumerate(self.signal_lines)
        return list(dict.fromkeys(_file_and_format(fields, number, self.path.name)[0] for number, fields in lines))


def _content(path: Path) -> bytes:
    if path.stat().st_size > _MOST_BYTES:
        raise EcgError(f"{path.name} is too large to be a WFDB header. Check that it is the right file.")
    content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        raise EcgError(f"{path.name} is in UTF-16, which WFDB does not allow. Save it as UTF-8.")
    return content


def _lines(content: bytes) -> list[list[str]]:
    """The fields of each line that is not a comment. Each is decoded alone, since editors mix encodings."""
    lines = (line.split() for line in content.rstrip(b"\0\x1a").splitlines())
    decode = bytes.decode if content.isascii() and b"\0" not in content else decode_field
    return [list(map(decode, fields)) for fields in lines if fields and not fields[0].startswith(b"#")]


def _file_and_format(fields: list[str], number: int, header: str) -> tuple[str, re.Match[str], list[str]]:
    """Also the fields that follow. A file's name may have spaces."""
    for at in range(1, len(fields)):
        if layout := _FORMAT.fullmatch(fields[at]):
            return " ".join(fields[:at]), layout, fields[at + 1 :]
    raise EcgError(f"Signal {number} of {header} has no format. Its line should read: file, format, gain.")


def _signal(fields: list[str], number: int, header: str) -> Signal:
    file, layout, following = _file_and_format(fields, number, header)
    stated, *rest = following or ["0"]
    scale = _GAIN.fullmatch(stated[:100])
    if not scale or not all(math.isfinite(float(scale[key] or 0)) for key in ("gain", "baseline")):
        raise EcgError(f"{header} has the gain {stated[:30]!r}. Write it like 200.5(0)/mV.")
    settings = {}
    for key in _SETTINGS:
        if rest and _SETTING.fullmatch(rest[0]):
            settings[key] = float(rest.pop(0))
    zero = settings.get("zero", 0.0)
    return Signal(
        file=file,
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
    first, *lines = _lines(content := _content(path)) or [[]]
    words = len(path.stem.split()) if " ".join(first).startswith(path.stem) else 1
    record = _RECORD.fullmatch(" ".join(first[words:])[:200])
    if not record or not 0 <= float(record["length"] or 0) < math.inf:
        raise EcgError(
            f"The first line of {path.name} is not understood. It should read: name, signals, rate, samples."
        )
    rate = None if record["rate"] is None else float(record["rate"])
    header = Header(path, rate, int(float(record["length"] or 0)), _base_time(record["when"] or ""))
    check_size(0, int(record["count"]))
    if age := _AGE.search(content):
        header.age = stated_age(age[1].decode())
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
        header.signal_lines = lines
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
        names = parsed.signal_files + [name for name, _ in parsed.segments]
    except (OSError, ValueError):
        names = [f"{header.stem}.dat", f"{header.stem}.mat"]
    bare = {PurePosixPath(name.replace("\\", "/")).name for name in names} - {""}
    return {*bare, *(f"{name}.hea" for name in bare)} - {header.name}


class _Packing(NamedTuple):
    """So many samples take so many bytes, and each has so many bits."""

    samples: int
    size: int
    bits: int


_PACKING = {
    8: _Packing(1, 1, 8),
    16: _Packing(1, 2, 16),
    24: _Packing(1, 3, 24),
    32: _Packing(1, 4, 32),
    61: _Packing(1, 2, 16),
    80: _Packing(1, 1, 8),
    160: _Packing(1, 2, 16),
    212: _Packing(2, 3, 12),
    310: _Packing(3, 4, 10),
    311: _Packing(3, 4, 10),
}
_PLAIN = {8: "i1", 16: "<i2", 32: "<i4", 61: ">i2"}
_FLAC_BITS = {508: 8, 516: 16, 524: 24}
DIFFERENCES = 8


def signed(values: np.ndarray, bits: int) -> np.ndarray:
    """The lowest `bits` of int32 values, as two's complement."""
    return (values << (32 - bits)) >> (32 - bits)


def int24(data: np.ndarray) -> np.ndarray:
    """Little-endian samples of three bytes."""
    low, middle, high = data.reshape(-1, 3).astype(np.int32).T
    return signed(low | middle << 8 | high << 16, 24)


def _unpack(data: np.ndarray, code: int) -> np.ndarray:
    if code in _PLAIN:
        return data.view(_PLAIN[code])
    if code == 24:
        return int24(data)
    if code in (80, 160):
        return data.view("u1" if code == 80 else "<u2").astype(np.int32) - (2**7 if code == 80 else 2**15)
    if code == 212:
        a, b, c = (data[i::3].astype(np.int32) for i in range(3))
        samples = [a | (b & 15) << 8, c | (b >> 4) << 8]
    elif code == 310:
        a, b = data.view("<u2").reshape(-1, 2).astype(np.int32).T
        samples = [a >> 1, b >> 1, a >> 11 | (b >> 11) << 5]
    else:
        samples = [data.view("<i4") >> shift for shift in (0, 10, 20)]
    return signed(np.stack(samples, axis=1).ravel(), _PACKING[code].bits)


@dataclass(frozen=True)
class SignalFile:
    """A frame holds `width` samples: each of the file's `signals` in turn, with all of its samples for that frame."""

    path: Path
    format: int
    offset: int
    width: int
    signals: int

    @property
    def invalid(self) -> int:
        """The count that marks a missing sample."""
        bits = _FLAC_BITS.get(self.format) or _PACKING[self.format].bits
        return -(2 ** (bits - 1))

    def frames(self) -> int:
        """How many the file holds."""
        if self.format not in _PACKING | _FLAC_BITS:
            raise EcgError(f"WFDB format {self.format} is not known here. Convert it to format 16.")
        if not self.path.is_file():
            raise EcgError(f"The signal file {self.path.name} is missing. Put it beside the header.")
        if self.format in _FLAC_BITS:
            import soundfile

            info = soundfile.info(self.path)
            check_unpacked(info.frames * info.channels, self.path)
            return max(0, info.frames - self.offset) * info.channels // self.width
        samples, size, _ = _PACKING[self.format]
        return max(0, self.path.stat().st_size - self.offset) * samples // size // self.width

    def read(self, start: int, stop: int) -> np.ndarray:
        """`(frames, width)` counts."""
        if self.format in _FLAC_BITS:
            return self._read_flac(start, stop)
        samples, size, _ = _PACKING[self.format]
        first, skipped = divmod(start * self.width, samples)
        count = (stop - start) * self.width
        groups = -(-(skipped + count) // samples)
        spare = (groups * samples - skipped - count) * size // samples
        data = read_bytes(self.path, self.offset + first * size, groups * size, spare)
        return _unpack(data, self.format)[skipped : skipped + count].reshape(-1, self.width)

    def _read_flac(self, start: int, stop: int) -> np.ndarray:
        import soundfile

        each = self.width // self.signals
        try:
            data = soundfile.read(self.path, (stop - start) * each, self.offset + start * each, dtype="int32")[0]
            frames = data.reshape(stop - start, each, self.signals).transpose(0, 2, 1)
        except (RuntimeError, ValueError) as error:
            raise EcgError(f"{self.path.name} is truncated or damaged near frame {start:,}. Copy it again.") from error
        return frames.reshape(-1, self.width) >> (32 - _FLAC_BITS[self.format])


@dataclass
class _Source:
    """Where one signal lies in its file's frames."""

    signal: Signal
    file: SignalFile
    column: int

    def values(self, places: np.ndarray, start: int) -> np.ndarray:
        """In mV, given the file's frames from `start` on, as `(width, frames)`."""
        signal = self.signal
        columns = slice(self.column, self.column + self.signal.per_frame)
        counts = places[columns].T.ravel()
        if signal.format == DIFFERENCES:
            counts = np.cumsum(counts, dtype=float) + signal.initial + self.file.read(0, start)[:, columns].sum()
        values = counts - signal.baseline
        values /= signal.gain
        if (scale := millivolts(signal.unit) or 1.0) != 1:
            values *= scale
        if signal.format != DIFFERENCES and counts.min() <= self.file.invalid:
            values[counts == self.file.invalid] = np.nan
        return values


@dataclass
class _Segment:
    """`sources` has the chosen channels that the segment holds. `start` and `length` are in frames."""

    start: int
    length: int
    sources: dict[int, _Source]

    def fill(self, out: np.ndarray, low: int, high: int, channels: Sequence[int], per_frame: int) -> None:
        """Read the segment's own frames from `low` to `high`."""
        loaded: dict[tuple[str, int], np.ndarray] = {}
        for column, channel in enumerate(channels):
            if source := self.sources.get(channel):
                signal = source.signal
                # One frame more lets a slower channel be interpolated up to the end.
                first = low + signal.skew
                last = min(high + 1 + signal.skew, self.length)
                if first < last:
                    if (key := (signal.file, signal.skew)) not in loaded:
                        loaded[key] = np.ascontiguousarray(source.file.read(first, last).T)
                    values = at_rate(source.values(loaded[key], first), signal.per_frame, per_frame)[: len(out)]
                    out[: len(values), column] = values


@dataclass
class _Record:
    segments: list[_Segment]
    per_frame: int

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        each = self.per_frame
        first, last = start // each, -(-stop // each)
        out = np.full(((last - first) * each, len(channels)), np.nan, np.float32)
        for segment in self.segments:
            low = max(first, segment.start)
            high = min(last, segment.start + segment.length)
            if low < high:
                part = out[(low - first) * each : (high - first) * each]
                segment.fill(part, low - segment.start, high - segment.start, channels, each)
        return out[start - first * each : stop - first * each]


def _segment(header: Header, start: int, wanted: dict[int, int]) -> _Segment:
    """`wanted` maps the record's channels to this header's. Their files are checked to hold the stated length."""
    groups: dict[str, list[Signal]] = {}
    widths, columns = Counter[str](), []
    for signal in header.signals:
        groups.setdefault(signal.file, []).append(signal)
        columns.append(widths[signal.file])
        widths[signal.file] += signal.per_frame
    files: dict[str, SignalFile] = {}
    sources, length = {}, header.length
    for channel, own in wanted.items():
        signal = header.signals[own]
        if signal.file == _NO_FILE or not signal.format:
            continue
        group = groups[signal.file]
        if signal.format != group[0].format:
            raise EcgError(f"{header.path.name} is inconsistent: it gives one file two formats. Copy it again.")
        if signal.file not in files:
            path = locate(header.path, signal.file)
            files[signal.file] = SignalFile(path, signal.format, group[0].offset, widths[signal.file], len(group))
        sources[channel] = _Source(signal, files[signal.file], columns[own])
    for file in files.values():
        held = file.frames()
        length = length or held
        if held < length:
            raise EcgError(f"{file.path.name} is truncated: it holds {held:,} of {length:,} samples. Copy it again.")
    return _Segment(start, length, sources)


def _choose(signals: list[Signal], request: Request) -> list[int]:
    if not signals:
        raise EcgError("The header lists no signals. Give a record that has a signal file.")
    return select_channels([s.name for s in signals], request.leads, [s.unit for s in signals])


def _join(header: Header, request: Request) -> tuple[list[Signal], list[int], list[_Segment]]:
    """The signals of a record of several segments, those chosen, and the segments that hold samples."""
    total = sum(length for _, length in header.segments)
    if header.length not in (0, total):
        raise EcgError("The header is inconsistent: its segments do not add up to its length. Copy it again.")
    parts = {name: read_header(locate(header.path, f"{name}.hea")) for name, _ in header.segments if name != _NO_FILE}
    signals = next(iter(parts.values())).signals if parts else []
    names = [signal.name for signal in signals]
    chosen = _choose(signals, request)
    segments, start = [], 0
    for name, length in header.segments:
        segment = _Segment(start, length, {})
        if length and (part := parts.get(name)):
            own = [signal.name for signal in part.signals]
            wanted = {i: i if own == names else own.index(names[i]) for i in chosen if names[i] in own}
            part.length = part.length or length
            if part.length != length or part.segments or part.rate not in (None, header.rate):
                raise EcgError(f"Segment {name} is inconsistent with the record's header. Copy both again.")
            segment = _segment(part, start, wanted)
        segments.append(segment)
        start += length
    return signals, chosen, segments


def signal_rate(header: Header) -> float | None:
    """The rate at which the record's ECG is read, a multiple of its rate of frames. No signal file is needed."""
    signals = header.signals
    if first := next((name for name, _ in header.segments if name != _NO_FILE), None):
        with suppress(EcgError):
            signals = read_header(locate(header.path, f"{first}.hea")).signals
    with suppress(EcgError):
        signals = [signals[i] for i in _choose(signals, Request())]
    return None if header.rate is None else header.rate * max((signal.per_frame for signal in signals), default=1)


def lacks_signal(path: Path) -> bool:
    """Whether a header names no signal file that is there, as in the databases that keep only beat times."""
    try:
        header = read_header(path)
        return not header.segments and not any(locate(path, name).is_file() for name in header.signal_files)
    except (EcgError, OSError):
        return False


def record_files(path: Path) -> list[Path]:
    """A header, its segments' headers and the signal files of all, as far as they can be told."""
    files = [path]
    try:
        header = read_header(path)
        segments = [locate(path, f"{name}.hea") for name, _ in header.segments if name != _NO_FILE]
        files += segments
        for part in map(read_header, segments) if segments else [header]:
            files += [locate(part.path, name) for name in part.signal_files if name != _NO_FILE]
    except (EcgError, OSError):
        files += [path.with_suffix(".dat"), path.with_suffix(".mat")]
    return files


def read_wfdb(base: Path, request: Request) -> Recording:
    """Open the record whose header is `base` plus `.hea`, at the rate of the fastest channel that is chosen."""
    header = read_header(base.with_name(base.name + ".hea"))
    if header.segments:
        signals, chosen, segments = _join(header, request)
    else:
        signals = header.signals
        chosen = _choose(header.signals, request)
        check_size(header.length, len(chosen), header.rate)
        segments = [_segment(header, 0, dict(zip(chosen, chosen, strict=True)))]
    found = [source.signal for segment in segments for source in segment.sources.values()]
    frames = sum(segment.length for segment in segments)
    if not frames or not found:
        raise EcgError("The record is empty. Copy it again.")
    per_frame = max(signal.per_frame for signal in found)
    rate = request.rate(None if header.rate is None else header.rate * per_frame)
    check_size(frames * per_frame, len(chosen), rate)
    present = frames - sum(length for name, length in header.segments if name == _NO_FILE)
    check_gaps(frames * per_frame, present * per_frame, len(chosen), "between its segments")
    signal = LazySignal(_Record(segments, per_frame), range(frames * per_frame), chosen, str(header.path))
    units = [doubtful_first(part.sources[i].signal.unit for part in segments if i in part.sources) for i in chosen]
    recording = recording_of(signal, rate, [signals[i].name for i in chosen], units, header.start_time)
    return replace(recording, age=header.age)
