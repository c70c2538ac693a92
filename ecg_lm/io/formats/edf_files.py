"""EDF, EDF+ and BDF, through `edfio`.

The library would load a BDF file whole, so it is handed the header with a few data records at a time.
"""

import datetime
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import EcgError, EcgWarning
from ..channels import (
    Request,
    at_rate,
    check_gaps,
    check_size,
    clock_after,
    decode_field,
    read_bytes,
    recording_of,
    time_of_day,
)
from ..leads import select_channels
from ..recording import LazySignal, Recording
from ..units import millivolts

if TYPE_CHECKING:
    import edfio

    Signal = edfio.EdfSignal | edfio.BdfSignal

_BLOCK = 256  # bytes of header for the file, and again for each signal
_BEFORE_NUMBERS = 104  # of a signal's bytes: its label, sensor and unit
_START_TIME, _HEADER_SIZE, _KIND = slice(176, 184), slice(184, 192), slice(192, 197)
_RECORDS, _DURATION, _SIGNALS = slice(236, 244), slice(244, 252), slice(252, 256)
_BDF_MARK = 0xFF
_NOTES = "DF+ timed notes"  # the library hides signals labelled `EDF Annotations`, and with them each record's time
_ONSET = re.compile(rb"[-+]\d{1,12}(\.\d*)?")
_READ_BYTES = 1 << 23


def _number(field: bytes) -> float:
    text = decode_field(field).replace(",", ".")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?0?\d)?", text):
        raise EcgError("Its header has text where EDF has a number. Check that it is EDF, or export it again.")
    return float(text)


def _as_specified(table: bytes, count: int) -> bytes:
    """The signals' headers with numbers as the library takes them. Writers put `0,5`, `32767.0` and NUL padding."""
    table = table.replace(b"\0", b" ").replace(b"DF Annotations ", _NOTES.encode())
    start = _BEFORE_NUMBERS * count
    fields = (table[at : at + 8].strip().replace(b",", b".") for at in range(start, len(table), 8))
    return table[:start] + b"".join(re.sub(rb"(?<=\d)\.0*$", b"", field).ljust(8) for field in fields)


def _text(field: str) -> str:
    """Fields are given to us as Latin-1, which keeps their bytes."""
    return decode_field(field.encode("latin-1"))


class _File:
    """A file's header, and any of its data records.

    Attributes:
        start: The header's first block.
        labels: Of every signal.
        units: Of every signal.
        samples: Of every signal, in a data record.
        ordinary: The numbers of the signals that hold samples.
        notes: The numbers of those that hold annotations.
        record_size: In bytes.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.start = read_bytes(path, 0, _BLOCK).tobytes()
        count = int(_number(self.start[_SIGNALS]))
        check_size(0, count)
        if count < 1:
            raise EcgError("Its header lists no signals. Copy or export it again.")
        self._table = _as_specified(read_bytes(path, _BLOCK, count * _BLOCK).tobytes(), count)
        self._sample_size = 3 if self.start[0] == _BDF_MARK else 2
        self.record_size = 0
        signals = self.signals(0, 0)
        self.labels = [_text(signal.label) for signal in signals]
        self.units = [_text(signal.physical_dimension) for signal in signals]
        self.samples = [signal.samples_per_data_record for signal in signals]
        self.notes = [i for i, label in enumerate(self.labels) if label.endswith(_NOTES)]
        self.ordinary = [i for i in range(count) if i not in self.notes]
        self.record_size = self._sample_size * sum(self.samples)

    def signals(self, first: int, last: int) -> Sequence["Signal"]:
        """Every signal, with the samples of these data records."""
        import edfio

        size = _BLOCK + len(self._table)
        start = bytearray(self.start)
        for field, value in ((_HEADER_SIZE, size), (_RECORDS, last - first), (_DURATION, 1)):
            start[field] = b"%-8d" % value
        start[_SIGNALS] = b"%-4d" % (len(self._table) // _BLOCK)
        data = read_bytes(self.path, size + first * self.record_size, (last - first) * self.record_size)
        read = edfio.read_bdf if self._sample_size == 3 else edfio.read_edf
        return read(b"".join([start, self._table, data.data]), header_encoding="latin-1").signals

    def pieces(self, first: int, last: int) -> Iterator[Sequence["Signal"]]:
        """`signals`, a few records at a time, since a record may be mostly other channels."""
        step = max(1, _READ_BYTES // self.record_size)
        return (self.signals(low, min(low + step, last)) for low in range(first, last, step))

    def annotations(self, records: int) -> Iterator[list[bytes]]:
        """For each of the first data records, the bytes of each annotation signal."""
        for signals in self.pieces(0, records):
            columns = []
            for signal in (signals[number] for number in self.notes):
                data = signal.digital.astype("<i4").view(np.uint8).reshape(-1, 4)[:, : self._sample_size]
                columns.append(data.reshape(-1, signal.samples_per_data_record * self._sample_size))
            yield from ([row.tobytes() for row in record] for record in zip(*columns, strict=True))

    def _holds_data(self, record: int) -> bool:
        return bool(
            read_bytes(self.path, _BLOCK + len(self._table) + record * self.record_size, self.record_size).any()
        )

    def whole_records(self) -> int:
        """How many data records to read. A recorder that was cut off leaves their count at -1, or too low."""
        claimed = int(_number(self.start[_RECORDS]))
        available = self.path.stat().st_size - _BLOCK - len(self._table)
        held, rest = divmod(available, self.record_size)
        if held < 1:
            raise EcgError("It is truncated: it holds no whole data record. Copy it again.")
        if 0 < claimed < held and not rest and self._holds_data(claimed):
            return held
        message = ""
        if held < claimed:
            message = f"It is truncated: it holds {held:,} of {claimed:,} data records. The whole ones were read."
        elif claimed <= 0 and rest:
            message = f"The recorder was cut off part-way through a data record. The {held:,} whole ones were read."
        elif claimed > 0 and (extra := available - claimed * self.record_size):
            message = f"{extra:,} bytes follow the {claimed:,} data records announced, and are not records."
        if message:
            warnings.warn(message, EcgWarning, stacklevel=2)
        return min(held, claimed) if claimed > 0 else held


def _physical(signal: "Signal") -> np.ndarray:
    """The library's own `data` is in float64, and gives bare counts where a range cannot be read."""
    (low, high), (least, most) = signal.physical_range, signal.digital_range
    if low == high or least == most:
        raise EcgError(f"It is inconsistent: channel {_text(signal.label)!r} has an empty range. Export it again.")
    gain = (high - low) / (most - least)
    return signal.digital * np.float32(gain) + np.float32(high - gain * most)


@dataclass
class _Samples:
    """Of `records` data records, each of `each` samples as read. Only EDF+D has `starts`, in samples."""

    file: _File
    records: int
    each: int
    starts: np.ndarray | None = None

    def _values(self, first: int, last: int, channels: Sequence[int]) -> np.ndarray:
        out = np.empty(((last - first) * self.each, len(channels)), np.float32)
        # One record more lets a slower channel be interpolated up to the end.
        pieces = self.file.pieces(first, min(last + 1, self.records))
        parts = [[_physical(signals[channel]) for channel in channels] for signals in pieces]
        for column, channel in enumerate(channels):
            values = np.concatenate([part[column] for part in parts])
            values = at_rate(values, self.file.samples[channel], self.each)
            out[:, column] = values[: len(out)] * (millivolts(self.file.units[channel]) or 1.0)
        return out

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        if self.starts is None:
            first, skipped = divmod(start, self.each)
            return self._values(first, -(-stop // self.each), channels)[skipped : skipped + stop - start]
        out = np.full((stop - start, len(channels)), np.nan, np.float32)
        first, last = np.searchsorted(self.starts, [start - self.each + 1, stop])
        if first < last:
            places = (self.starts[first:last, None] + np.arange(self.each) - start).ravel()
            inside = (places >= 0) & (places < len(out))
            out[places[inside]] = self._values(int(first), int(last), channels)[inside]
        return out


def _onsets(file: _File, records: int) -> np.ndarray:
    """When each of the first data records starts, in seconds, by its time-keeping annotation; NaN if it has none."""
    found = (_ONSET.match(notes[0]) for notes in file.annotations(records))
    return np.array([float(match[0]) if match else np.nan for match in found])


def _starts(samples: _Samples, channels: int, rate: float) -> np.ndarray:
    """The first sample of each data record of a discontinuous file."""
    if not samples.file.notes:
        raise EcgError("It is inconsistent: it is marked as discontinuous, but keeps no times. Export it again.")
    onsets = _onsets(samples.file, samples.records)
    starts = np.rint((onsets - onsets[0]) * rate)
    if np.isnan(starts).any() or (np.diff(starts) < samples.each - 1).any():
        raise EcgError("It is inconsistent: its data records overlap in time, or have no time. Export it again.")
    check_size(starts[-1] + samples.each, channels, rate)
    check_gaps(starts[-1], samples.records * samples.each, channels, "between two data records")
    return starts.astype(np.int64)


def _start_time(file: _File) -> datetime.time | None:
    """EDF+ keeps the fraction of a second in its first annotation."""
    if b"Startdate X" in file.start and file.start[_START_TIME] == b"00.00.00":
        return None
    clock = time_of_day(decode_field(file.start[_START_TIME]).replace(".", ":"))
    return clock_after(clock, float(np.nan_to_num(_onsets(file, 1)[0]))) if file.notes else clock


def annotation_records(path: Path) -> Iterator[bytes]:
    """The bytes of each annotation signal in each data record. The library refuses a file with one text in Latin-1."""
    file = _File(path)
    if not file.notes:
        raise EcgError("It is plain EDF, which has no annotations. Give the EDF+ file that holds them.")
    for record in file.annotations(file.whole_records()):
        yield from record


def read_edf(path: Path, request: Request) -> Recording:
    """Open the chosen channels at the rate of the fastest."""
    file = _File(path)
    if not file.ordinary:
        raise EcgError("It holds annotations and no signal, as a hypnogram does. Give the recording's own file.")
    if not (seconds := _number(file.start[_DURATION])) > 0:
        raise EcgError("It is inconsistent: its data records have no duration. Export it again.")
    labels, units = [file.labels[i] for i in file.ordinary], [file.units[i] for i in file.ordinary]
    chosen = [file.ordinary[i] for i in select_channels(labels, request.leads, units)]
    if min(file.samples) < 0 or not all(file.samples[i] for i in chosen):
        raise EcgError("It is inconsistent: a channel has no samples. Export it again.")
    each = max(file.samples[i] for i in chosen)
    rate = request.rate(each / seconds)
    check_size(_number(file.start[_RECORDS]) * each, len(chosen), rate)
    samples = _Samples(file, file.whole_records(), each)
    length = samples.records * each
    check_size(length, len(chosen), rate)
    samples(0, 1, chosen)  # so that a range that cannot be read is refused now
    if file.start[_KIND].endswith(b"+D"):
        samples.starts = _starts(samples, len(chosen), rate)
        length = int(samples.starts[-1]) + each
    signal = LazySignal(samples, range(length), chosen, str(path))
    units = [file.units[i] or "uncalibrated" for i in chosen]  # as the standard reads a blank
    return recording_of(signal, rate, [file.labels[i] for i in chosen], units, _start_time(file))
