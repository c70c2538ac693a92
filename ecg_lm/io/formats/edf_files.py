"""EDF, EDF+ and BDF, as signals that are read in blocks of data records."""

import datetime
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...errors import EcgError, EcgWarning
from ..channels import Request, check_gaps, check_size, clock_after, decode_field, recording_of, time_of_day
from ..lazy import LazySignal, at_rate, read_bytes
from ..leads import select_channels
from ..recording import Recording
from ..units import millivolts
from .wfdb_formats import int24

_BLOCK = 256  # bytes of header for the file, and again for each signal
_FIELDS = {"label": 16, "sensor": 80, "unit": 8, "low": 8, "high": 8, "least": 8, "most": 8, "filter": 80, "samples": 8}
_READ_BYTES = 1 << 23
_ANNOTATIONS = "DF Annotations"
_ONSET = re.compile(rb"[-+]\d{1,12}(\.\d*)?")
_BDF_MARK = 0xFF


@dataclass
class _Channel:
    """`span` is its bytes in a data record. A sample in mV is `(count * gain + offset) * scale`."""

    span: slice
    samples: int
    gain: np.float32
    offset: np.float32
    scale: float


@dataclass
class _Records:
    """`size` is a data record's bytes, and `samples` its samples as read. Only EDF+D has `starts`, in samples."""

    path: Path
    offset: int
    count: int
    size: int
    samples: int
    is_bdf: bool
    channels: dict[int, _Channel]
    starts: np.ndarray | None = None

    def spans(self, first: int, last: int, spans: Sequence[slice]) -> list[np.ndarray]:
        """Some bytes of each record, read in pieces, since a record may be mostly other channels."""
        parts, step = [], max(1, _READ_BYTES // self.size)
        for low in range(first, last, step):
            data = read_bytes(self.path, self.offset + low * self.size, min(step, last - low) * self.size)
            parts.append([data.reshape(-1, self.size)[:, span].copy() for span in spans])
        return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]

    def _values(self, first: int, last: int, numbers: Sequence[int]) -> np.ndarray:
        out = np.empty(((last - first) * self.samples, len(numbers)), np.float32)
        channels = [self.channels[number] for number in numbers]
        # One record more lets a slower channel be interpolated up to the end.
        found = self.spans(first, min(last + 1, self.count), [channel.span for channel in channels])
        for column, (channel, data) in enumerate(zip(channels, found, strict=True)):
            counts = int24(data) if self.is_bdf else data.ravel().view("<i2")
            values = at_rate(counts * channel.gain + channel.offset, channel.samples, self.samples)
            out[:, column] = values[: len(out)] * channel.scale
        return out

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        if self.starts is None:
            first, skipped = divmod(start, self.samples)
            return self._values(first, -(-stop // self.samples), channels)[skipped : skipped + stop - start]
        out = np.full((stop - start, len(channels)), np.nan, np.float32)
        first, last = np.searchsorted(self.starts, [start - self.samples + 1, stop])
        if first < last:
            places = (self.starts[first:last, None] + np.arange(self.samples) - start).ravel()
            inside = (places >= 0) & (places < len(out))
            out[places[inside]] = self._values(int(first), int(last), channels)[inside]
        return out


def _number(field: bytes) -> float:
    try:
        value = float(decode_field(field).replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e15:
        raise EcgError("Its header has text where EDF has a number. Check that it is EDF, or export it again.")
    return value


def _signal_fields(table: bytes, count: int) -> dict[str, list[bytes]]:
    fields, at = {}, 0
    for name, width in _FIELDS.items():
        fields[name] = [table[at + width * i : at + width * (i + 1)] for i in range(count)]
        at += width * count
    return fields


def _whole_records(available: int, size: int, claimed: int) -> int:
    """How many data records to read. A recorder that was cut off leaves their count at -1."""
    held, rest = divmod(available, size)
    if not held:
        raise EcgError("It is truncated: it holds no whole data record. Copy it again.")
    if held < claimed:
        message = f"It is truncated: it holds {held:,} of {claimed:,} data records. The whole ones were read."
        warnings.warn(message, EcgWarning, stacklevel=2)
        return held
    if claimed <= 0 and rest:
        message = f"The recorder was cut off part-way through a data record. The {held:,} whole ones were read."
        warnings.warn(message, EcgWarning, stacklevel=2)
    elif 0 < claimed * size < available:
        message = (
            f"{available - claimed * size:,} bytes follow the {claimed:,} data records announced, and were not read."
        )
        warnings.warn(message, EcgWarning, stacklevel=2)
    return claimed if claimed > 0 else held


def _channel(fields: dict[str, list[bytes]], number: int, span: slice) -> _Channel:
    low, high, least, most = (_number(fields[name][number]) for name in ("low", "high", "least", "most"))
    if low == high or abs(most - least) < 1:
        label = decode_field(fields["label"][number])
        raise EcgError(f"It is inconsistent: channel {label!r} has an empty range. Export it again.")
    gain = (high - low) / (most - least)
    scale = millivolts(decode_field(fields["unit"][number])) or 1.0
    samples = int(_number(fields["samples"][number]))
    return _Channel(span, samples, np.float32(gain), np.float32(high - gain * most), scale)


def _starts(records: _Records, notes: slice, rate: float) -> np.ndarray:
    """Where each data record of a discontinuous file starts, from its time-keeping annotation."""
    found = [_ONSET.match(bytes(note)) for note in records.spans(0, records.count, [notes])[0]]
    onsets = np.array([float(match[0]) if match else np.nan for match in found])
    starts = np.rint((onsets - onsets[0]) * rate)
    if np.isnan(starts).any() or (np.diff(starts) < records.samples - 1).any():
        raise EcgError("It is inconsistent: its data records overlap in time, or have no time. Export it again.")
    check_size(starts[-1] + records.samples, len(records.channels), rate)
    check_gaps(starts[-1], records.count * records.samples, len(records.channels), "between two data records")
    return starts.astype(np.int64)


@dataclass
class _Header:
    """`start` is its first block. `edges` are where each signal's bytes start in a data record, and where they end."""

    start: bytes
    fields: dict[str, list[bytes]]
    labels: list[str]
    samples: np.ndarray
    edges: list[int]
    claimed: int
    seconds: float

    @property
    def size(self) -> int:
        return (len(self.labels) + 1) * _BLOCK

    @property
    def notes(self) -> list[slice]:
        """The bytes of a data record that hold annotations."""
        found = [i for i, label in enumerate(self.labels) if label.endswith(_ANNOTATIONS)]
        return [slice(self.edges[i], self.edges[i + 1]) for i in found]


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        start = file.read(_BLOCK)
        if len(start) < _BLOCK:
            raise EcgError("Its header is truncated. Copy or export it again.")
        count = int(_number(start[252:256]))
        check_size(0, count)
        table = file.read(max(count, 0) * _BLOCK)
    if count < 1 or len(table) < count * _BLOCK:
        raise EcgError("Its header is truncated, or lists no signals. Copy or export it again.")
    fields = _signal_fields(table, count)
    samples = np.array([int(_number(field)) for field in fields["samples"]])
    if samples.min() < 0 or not samples.any():
        raise EcgError("It is inconsistent: a channel has no samples. Export it again.")
    edges = (np.append(0, np.cumsum(samples)) * (3 if start[0] == _BDF_MARK else 2)).tolist()
    labels = [decode_field(field) for field in fields["label"]]
    return _Header(start, fields, labels, samples, edges, int(_number(start[236:244])), _number(start[244:252]))


def annotation_records(path: Path) -> Iterator[bytes]:
    """The bytes of each annotation signal in each data record."""
    header = _read_header(path)
    if not (notes := header.notes):
        raise EcgError("It is plain EDF, which has no annotations. Give the EDF+ file that holds them.")
    size = header.edges[-1]
    held = _whole_records(path.stat().st_size - header.size, size, header.claimed)
    with path.open("rb") as file:
        for record in range(held):
            for span in notes:
                file.seek(header.size + record * size + span.start)
                yield file.read(span.stop - span.start)


def _start_time(header: _Header, records: _Records) -> datetime.time | None:
    """EDF+ keeps the fraction of a second in its first annotation."""
    if header.start[88:].startswith(b"Startdate X") and header.start[176:184] == b"00.00.00":
        return None
    clock = time_of_day(decode_field(header.start[176:184]).replace(".", ":"))
    onset = _ONSET.match(bytes(records.spans(0, 1, header.notes[:1])[0][0])) if header.notes else None
    return clock_after(clock, float(onset[0])) if onset else clock


def read_edf(path: Path, request: Request) -> Recording:
    """Open the chosen channels at the rate of the fastest."""
    header = _read_header(path)
    fields, labels, samples, edges = header.fields, header.labels, header.samples, header.edges
    if len(header.notes) == len(labels):
        raise EcgError("It holds annotations and no signal, as a hypnogram does. Give the recording's own file.")
    if not header.seconds > 0:
        raise EcgError("It is inconsistent: its data records have no duration. Export it again.")
    units = [decode_field(field) for field in fields["unit"]]
    ordinary = [i for i, label in enumerate(labels) if not label.endswith(_ANNOTATIONS)]
    picked = select_channels([labels[i] for i in ordinary], request.leads, [units[i] for i in ordinary])
    chosen = [ordinary[i] for i in picked]
    if samples[chosen].min() < 1:
        raise EcgError("It is inconsistent: a channel has no samples. Export it again.")
    fastest = int(samples[chosen].max())
    rate = request.rate(fastest / header.seconds)
    check_size(header.claimed * fastest, len(chosen), rate)
    held = _whole_records(path.stat().st_size - header.size, edges[-1], header.claimed)
    check_size(held * fastest, len(chosen), rate)

    channels = {i: _channel(fields, i, slice(edges[i], edges[i + 1])) for i in chosen}
    records = _Records(path.absolute(), header.size, held, edges[-1], fastest, header.start[0] == _BDF_MARK, channels)
    length = held * fastest
    if header.start[195:197] == b"+D":
        if not header.notes:
            raise EcgError("It is inconsistent: it is marked as discontinuous, but keeps no times. Export it again.")
        records.starts = _starts(records, header.notes[0], rate)
        length = int(records.starts[-1]) + fastest
    names = [labels[i] for i in chosen]
    units = [units[i] or "uncalibrated" for i in chosen]  # as the standard reads a blank
    signal = LazySignal(records, range(length), chosen, str(path))
    return recording_of(signal, rate, names, units, _start_time(header, records))
