"""WFDB records of one segment or many, as signals that are read in blocks."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import EcgError
from ..channels import Request, check_size, doubtful_first, recording_of
from ..lazy import LazySignal, at_rate
from ..leads import select_channels
from ..recording import Recording
from ..units import millivolts
from .wfdb_formats import DIFFERENCES, SignalFile
from .wfdb_header import Header, Signal, locate, named_files, read_header

__all__ = ["lacks_signal", "named_files", "read_wfdb", "signal_rate"]

_NO_FILE = "~"


@dataclass
class _Source:
    """Where one signal lies in its file's frames."""

    signal: Signal
    file: SignalFile
    column: int

    def values(self, frames: np.ndarray, start: int) -> np.ndarray:
        """In mV, given the file's frames from `start` on."""
        signal = self.signal
        columns = slice(self.column, self.column + self.signal.per_frame)
        counts = frames[:, columns].ravel()
        if signal.format == DIFFERENCES:
            counts = np.cumsum(counts, dtype=float) + signal.initial + self.file.read(0, start)[:, columns].sum()
        with np.errstate(over="ignore", invalid="ignore"):
            values = (counts - signal.baseline) / signal.gain * (millivolts(signal.unit) or 1.0)
        if signal.format != DIFFERENCES:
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
        loaded: dict[tuple[Path, int], np.ndarray] = {}
        for column, channel in enumerate(channels):
            if source := self.sources.get(channel):
                signal = source.signal
                # One frame more lets a slower channel be interpolated up to the end.
                first = low + signal.skew
                last = min(high + 1 + signal.skew, self.length)
                if first < last:
                    if (key := (source.file.path, signal.skew)) not in loaded:
                        loaded[key] = source.file.read(first, last)
                    values = at_rate(source.values(loaded[key], first), signal.per_frame, per_frame)[: len(out)]
                    out[: len(values), column] = values


@dataclass
class _Record:
    segments: list[_Segment]
    per_frame: int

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
    files: dict[str, SignalFile] = {}
    sources, length = {}, header.length
    for channel, own in wanted.items():
        signal = header.signals[own]
        if signal.file == _NO_FILE or not signal.format:
            continue
        group = [other for other in header.signals if other.file == signal.file]
        if signal.format != group[0].format:
            raise EcgError(f"{header.path.name} is inconsistent: it gives one file two formats. Copy it again.")
        if signal.file not in files:
            width = sum(other.per_frame for other in group)
            path = locate(header.path, signal.file)
            files[signal.file] = SignalFile(path, signal.format, group[0].offset, width, len(group))
        column = sum(other.per_frame for other in header.signals[:own] if other.file == signal.file)
        sources[channel] = _Source(signal, files[signal.file], column)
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
    except (EcgError, OSError):
        return False
    return not header.segments and not any(locate(path, signal.file).is_file() for signal in header.signals)


def record_files(path: Path) -> list[Path]:
    """A header, its segments' headers and the signal files of all, as far as they can be told."""
    files = [path]
    try:
        header = read_header(path)
        segments = [locate(path, f"{name}.hea") for name, _ in header.segments if name != _NO_FILE]
        files += segments
        for part in map(read_header, segments) if segments else [header]:
            files += [
                locate(part.path, name) for name in dict.fromkeys(s.file for s in part.signals) if name != _NO_FILE
            ]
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
    signal = LazySignal(_Record(segments, per_frame), range(frames * per_frame), chosen, str(header.path))
    units = [doubtful_first(part.sources[i].signal.unit for part in segments if i in part.sources) for i in chosen]
    return recording_of(signal, rate, [signals[i].name for i in chosen], units, header.start_time)
