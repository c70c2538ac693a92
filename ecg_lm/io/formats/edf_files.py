"""EDF, EDF+ and BDF, through `edfio`.

The library would load all of a BDF file, so it is handed the chosen signals alone, a few data records at a time.
"""

import datetime
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import EcgError, EcgWarning
from ..age import age_on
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
# A signal's label, sensor and unit, its physical and digital ranges, its filter, its samples a record, and a spare
_FIELD_WIDTHS, _FIRST_NUMBER = (16, 80, 8, 8, 8, 8, 8, 80, 8, 32), 3
_PATIENT, _RECORDING = slice(8, 88), slice(88, 168)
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


def _signal_headers(table: bytes, count: int) -> list[list[bytes]]:
    """Each field of each signal, as the library takes it. Writers put `0,5`, `32767.0` and NUL padding."""
    table = table.replace(b"\0", b" ").replace(b"DF Annotations ", _NOTES.encode())
    fields, at = [], 0
    for number, width in enumerate(_FIELD_WIDTHS):
        values = [table[at + width * i : at + width * (i + 1)] for i in range(count)]
        if number >= _FIRST_NUMBER:
            values = [re.sub(rb"\.0*$", b"", value.strip().replace(b",", b".")).ljust(width) for value in values]
        fields.append(values)
        at += width * count
    return fields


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
        self._fields = _signal_headers(read_bytes(path, _BLOCK, count * _BLOCK).tobytes(), count)
        self._header_size = (count + 1) * _BLOCK
        self._is_bdf = self.start[0] == _BDF_MARK
        signals = self._parsed(range(count), np.empty((0, 0), np.uint8))
        self.labels = [_text(signal.label) for signal in signals]
        self.units = [_text(signal.physical_dimension) for signal in signals]
        self.samples = [signal.samples_per_data_record for signal in signals]
        self.notes = [i for i, label in enumerate(self.labels) if label.endswith(_NOTES)]
        self.ordinary = [i for i in range(count) if i not in self.notes]
        self._edges = (np.cumsum([0, *self.samples]) * (3 if self._is_bdf else 2)).tolist()  # in a data record
        self.record_size = self._edges[-1]

    def _parsed(self, numbers: Sequence[int], records: np.ndarray) -> Sequence["Signal"]:
        """What the library makes of a file of these signals alone, with `(records, bytes)` of their data."""
        import edfio

        start = bytearray(self.start)
        for field, value in ((_HEADER_SIZE, (len(numbers) + 1) * _BLOCK), (_RECORDS, len(records)), (_DURATION, 1)):
            start[field] = b"%-8d" % value
        start[_SIGNALS] = b"%-4d" % len(numbers)
        table = (values[number] for values in self._fields for number in numbers)
        read = edfio.read_bdf if self._is_bdf else edfio.read_edf
        return read(b"".join([start, *table, records.tobytes()]), header_encoding="latin-1").signals

    def stored(self, first: int, last: int, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """`(records, bytes)` of some signals, in pieces, since a data record may be mostly other channels."""
        step = max(1, _READ_BYTES // self.record_size)
        for low in range(first, last, step):
            offset, size = self._header_size + low * self.record_size, min(step, last - low) * self.record_size
            records = read_bytes(self.path, offset, size).reshape(-1, self.record_size)
            yield np.hstack([records[:, self._edges[number] : self._edges[number + 1]] for number in numbers])

    def signals(self, first: int, last: int, numbers: Sequence[int]) -> Sequence["Signal"]:
        """Some signals, with the samples of these data records."""
        return self._parsed(numbers, np.concatenate(list(self.stored(first, last, numbers))))

    def whole_records(self) -> int:
        """How many data records to read. A recorder that was cut off leaves their count at -1, or too low."""
        claimed = int(_number(self.start[_RECORDS]))
        available = self.path.stat().st_size - self._header_size
        held, rest = divmod(available, self.record_size)
        if held < 1:
            raise EcgError("It is truncated: it holds no whole data record. Copy it again.")
        if (
            0 < claimed < held
            and not rest
            and self.ordinary
            and next(self.stored(claimed, claimed + 1, self.ordinary)).any()
        ):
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
        signals = self.file.signals(first, min(last + 1, self.records), channels)
        for column, (channel, signal) in enumerate(zip(channels, signals, strict=True)):
            values = at_rate(_physical(signal), self.file.samples[channel], self.each)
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
    found = (_ONSET.match(note.tobytes()) for piece in file.stored(0, records, file.notes[:1]) for note in piece)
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


def _age(file: _File) -> float | None:
    """EDF+ has the date of birth third in its patient's field, and the day second in its recording's."""
    patient, recording = (decode_field(file.start[at]).split() for at in (_PATIENT, _RECORDING))
    return age_on(recording[1], patient[2], "%d-%b-%Y") if len(patient) > 2 and len(recording) > 1 else None


def annotation_records(path: Path) -> Iterator[bytes]:
    """The bytes of each annotation signal in each data record. The library refuses a file with one text in Latin-1."""
    file = _File(path)
    if not file.notes:
        raise EcgError("It is plain EDF, which has no annotations. Give the EDF+ file that holds them.")
    records = file.whole_records()
    for number in file.notes:
        yield from (record.tobytes() for piece in file.stored(0, records, [number]) for record in piece)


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
    recording = recording_of(signal, rate, [file.labels[i] for i in chosen], units, _start_time(file))
    return replace(recording, age=_age(file))
