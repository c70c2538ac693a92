"""Many recordings in one array of an HDF5, `.npy` or `.npz` file, of which only some rows are read at a time."""

import math
import operator
import re
import zipfile
import zlib
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import IO, overload

import numpy as np

from ..errors import EcgError, require
from ..storage import PathLike
from .channels import MAX_CHANNELS, Request, check_size, check_unpacked, naming, read_bytes, recording_of
from .formats.array_files import LEADS_NAME, SIGNAL_NAME, attribute_values, local_datasets, npy_header, stated_rate
from .leads import STANDARD_LEADS, LeadChoice, is_ecg, limb_order, select_channels, standard_names, with_chosen_leads
from .recording import MAX_LEADS, Recording, check_rate, default_leads, with_standard_leads
from .tables import CUT_OUT_BEATS, check_not_beats
from .units import check_unit, millivolts, unit_problem, with_unit

MAX_RECORDS = 5_000_000  # in one file; the largest cohort, CODE, has 2.3 million
_BLOCK_BYTES = 4 << 20  # of compressed rows that are unpacked together
_MOST_CHUNK_BYTES = 256 << 20
_PIECE = 1 << 14
_MOST_CHECKPOINTS = 1000  # each keeps about 40 kB
_ZIP_HEADER = 30  # bytes, of which the last four give the lengths of the name and the extra field that follow

# From the likeliest name of the records' ids to the least. A patient's id is none of them.
_ID_NAMES = (r"(exam|ecg|record(ing)?|study|file)_?(ids?|names?)", r"ids?|records?|files?|names?|keys?")
_LOOKED_AT = 8  # records, from which the order of axes and leads is judged
_SHORTEST_PADDING = 0.04  # seconds; a signal may well be zero for less
_LONGEST_BEAT = 2.0  # seconds
_CODE_15 = ("tracings", (4096, 12))


@dataclass(frozen=True)
class StoredArray:
    """An array in a file. `modified` is the file's time, so that rows that are cached never outlive a change."""

    path: Path
    modified: int
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def row_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    @property
    def block(self) -> int:
        """How many rows cost little more to read than one."""
        return 1

    def rows(self, first: int, last: int) -> np.ndarray:
        raise NotImplementedError

    def row(self, index: int) -> np.ndarray:
        first = index - index % self.block
        return _cached_block(self, first)[index - first]

    def whole(self) -> np.ndarray:
        check_unpacked(math.prod(self.shape) * self.dtype.itemsize, self.path)
        return self.rows(0, self.shape[0] if self.shape else 1).reshape(self.shape)


@lru_cache(maxsize=1)
def _cached_block(array: StoredArray, first: int) -> np.ndarray:
    return array.rows(first, min(first + array.block, array.shape[0]))


class _Inflater:
    """Reads any span of a deflate stream, starting from the nearest state that it has kept on an earlier pass."""

    def __init__(self, path: Path, start: int, size: int) -> None:
        self._path = path
        self._spacing = max(_BLOCK_BYTES // 4, size // _MOST_CHECKPOINTS)
        self._checkpoints = [(0, start, zlib.decompressobj(-zlib.MAX_WBITS))]

    def read(self, offset: int, count: int) -> bytes:
        nearest = bisect_right(self._checkpoints, offset, key=lambda checkpoint: checkpoint[0]) - 1
        reached, place, state = self._checkpoints[nearest]
        state = state.copy()
        parts = []
        with self._path.open("rb") as file:
            file.seek(place)
            while reached < offset + count:
                if state.eof or not (piece := file.read(_PIECE)):
                    raise EcgError("It is truncated: its compressed data stops part-way. Copy it again.")
                data = state.decompress(piece)
                parts.append(data[max(0, offset - reached) : offset + count - reached])
                reached += len(data)
                if reached >= self._checkpoints[-1][0] + self._spacing and not state.eof:
                    self._checkpoints.append((reached, file.tell(), state.copy()))
        return b"".join(parts)


@dataclass(frozen=True)
class _NumpyArray(StoredArray):
    """Its `.npy` data starts at byte `start` of the file, and its values `offset` bytes into that data."""

    start: int
    offset: int
    fortran: bool
    deflated: bool

    @property
    def block(self) -> int:
        return max(1, _BLOCK_BYTES // max(1, self.row_bytes)) if self.deflated or self.fortran else 1

    def rows(self, first: int, last: int) -> np.ndarray:
        if self.fortran and len(self.shape) > 1:
            if self.deflated:
                raise EcgError("It is compressed in Fortran order. Save np.ascontiguousarray of it, or use np.savez.")
            return np.array(
                np.memmap(self.path, self.dtype, "r", self.start + self.offset, self.shape, "F")[first:last]
            )
        offset, count = self.offset + first * self.row_bytes, (last - first) * self.row_bytes
        data = (
            _inflater(self).read(offset, count) if self.deflated else read_bytes(self.path, self.start + offset, count)
        )
        return np.frombuffer(data, self.dtype).reshape(last - first, *self.shape[1:])


@lru_cache(maxsize=4)
def _inflater(array: _NumpyArray) -> _Inflater:
    """Kept by the process, and not by the array, so that a worker that is sent the array again loses nothing."""
    return _Inflater(array.path, array.start, math.prod(array.shape) * array.dtype.itemsize)


@dataclass(frozen=True)
class _Hdf5Array(StoredArray):
    chunk_rows: int

    @property
    def block(self) -> int:
        return max(1, min(self.chunk_rows, _MOST_CHUNK_BYTES // max(1, self.row_bytes)))

    def rows(self, first: int, last: int) -> np.ndarray:
        with require("h5py", "labs").File(self.path, "r") as file:
            return np.asarray(file[self.name][first:last] if self.shape else file[self.name][()])


def _numpy_array(path: Path, name: str, file: IO[bytes], size: int, start: int, deflated: bool) -> StoredArray:
    shape, fortran, dtype = npy_header(file, size)
    return _NumpyArray(path, path.stat().st_mtime_ns, name, shape, dtype, start, file.tell(), fortran, deflated)


def _npz_arrays(path: Path) -> list[StoredArray]:
    arrays = []
    with zipfile.ZipFile(path) as archive:
        entries = archive.infolist()
        plain = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        if not all(entry.filename.endswith(".npy") and entry.compress_type in plain for entry in entries):
            return []
        for entry in entries:
            lengths = read_bytes(path, entry.header_offset + _ZIP_HEADER - 4, 4).view("<u2")
            start = entry.header_offset + _ZIP_HEADER + int(lengths.sum())
            deflated = entry.compress_type == zipfile.ZIP_DEFLATED
            with archive.open(entry) as member:
                arrays.append(_numpy_array(path, entry.filename[:-4], member, entry.file_size, start, deflated))
    return arrays


def stored_arrays(path: Path) -> tuple[list[StoredArray], dict[str, np.ndarray]]:
    """A file's arrays, unread, and its attributes by name. A file of any other format has none."""
    with path.open("rb") as file:
        start = file.read(8)
        if start.startswith(b"\x93NUMPY"):
            file.seek(0)
            return [_numpy_array(path, "array", file, path.stat().st_size, 0, False)], {}
    if start.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        return _npz_arrays(path), {}
    if not start.startswith(b"\x89HDF"):
        return [], {}
    with require("h5py", "labs").File(path, "r") as file:
        datasets = local_datasets(file)
        modified = path.stat().st_mtime_ns
        arrays: list[StoredArray] = [
            _Hdf5Array(path, modified, one.name, one.shape, one.dtype, one.chunks[0] if one.chunks else 1)
            for one in datasets
        ]
        holders = (file, *(one.parent for one in datasets), *datasets)
        return arrays, {name: np.asarray(value) for one in holders for name, value in attribute_values(one).items()}


@dataclass(eq=False)
class RecordStack(Sequence[Recording]):
    """The recordings of a stack. It keeps no file open, so it can be sent to another process.

    Zeros or NaN that pad a record at either end are cut off. A record that is all padding is all NaN.

    Attributes:
        path: The file.
        ids: One a record, if the file has an array of them.
        id_name: The name of that array, such as `exam_id`.
        sampling_rate: In Hz.
        leads: The names of the leads that are read.
    """

    path: Path
    ids: list[str] | None
    id_name: str | None
    sampling_rate: float
    leads: list[str]
    _array: StoredArray
    _length: int
    _leads_first: bool
    _columns: list[int]
    _units: list[str]
    _given_unit: str | None = None
    _named: bool = True

    def __len__(self) -> int:
        return self._length

    @overload
    def __getitem__(self, index: int) -> Recording: ...
    @overload
    def __getitem__(self, index: slice) -> list[Recording]: ...
    def __getitem__(self, index: int | slice) -> Recording | list[Recording]:
        if isinstance(index, slice):
            return [self[i] for i in range(self._length)[index]]
        row = range(self._length)[operator.index(index)]
        with naming(self.path):
            stored = _samples_first(self._array.row(row), self._leads_first)
            signal = _without_padding(stored, self.sampling_rate)[:, self._columns].astype(np.float32, order="C")
            signal *= np.array([millivolts(unit) or 1.0 for unit in self._units], np.float32)
            recording = with_standard_leads(recording_of(signal, self.sampling_rate, self.leads, self._units))
            recording.named = self._named
            if self._given_unit is not None:
                return with_unit(recording, self._given_unit)
            return replace(recording, unit=None, unit_stated=False) if unit_problem(recording) else recording


def _samples_first(record: np.ndarray, leads_first: bool) -> np.ndarray:
    if record.ndim == 1:
        return record[:, None]
    return record.T if leads_first else record


def _without_padding(signal: np.ndarray, rate: float) -> np.ndarray:
    live = np.flatnonzero((np.abs(signal) > 0).any(axis=1))
    if not len(live):
        return np.full(signal.shape, np.nan, np.float32)
    shortest = _SHORTEST_PADDING * rate
    start = live[0] if live[0] >= shortest else 0
    stop = live[-1] + 1 if len(signal) - 1 - live[-1] >= shortest else len(signal)
    return signal[start:stop] if stop - start > signal.shape[1] else np.full(signal.shape, np.nan, np.float32)


def _base_name(array: StoredArray) -> str:
    return array.name.rpartition("/")[2]


def _is_stack(array: StoredArray) -> bool:
    """Whether it has too many values along two axes to be one recording, or three axes that are all in use."""
    if array.dtype.kind not in "iuf" or len(array.shape) not in (2, 3) or 0 in array.shape:
        return False
    if len(array.shape) == 2:
        return min(array.shape) > MAX_LEADS
    return array.shape[0] > 1 and (max(array.shape[1:]) > MAX_LEADS or min(array.shape) > 1)


def _signals(arrays: list[StoredArray]) -> StoredArray | None:
    stacks = [array for array in arrays if _is_stack(array)]
    named = [array for array in stacks if SIGNAL_NAME.fullmatch(_base_name(array)) or is_ecg(_base_name(array))]
    if not named and any(is_ecg(_base_name(a)) and math.prod(a.shape) > MAX_CHANNELS for a in arrays):
        return None  # one recording, beside some other large array
    found = named or [array for array in stacks if len(array.shape) == 3] or stacks
    if len(found) > 1:
        listed = ", ".join(f"{array.name} {array.shape}" for array in found[:10])
        raise EcgError(f"It is not clear which array holds the recordings ({listed}). Save one of them a file.")
    return found[0] if found else None


def _leads_first(array: StoredArray, first: np.ndarray) -> bool:
    """Whether a record is `(leads, samples)`. `first` holds the first records."""
    unclear = EcgError(
        f"{_base_name(array)} has shape {array.shape}, and the order of its axes is unclear. Save it as (records, "
        f"samples, leads) or (records, leads, samples), with at most {MAX_LEADS} leads and more samples than that."
    )
    sides = array.shape[1:]
    if len(sides) == 2 and (min(sides) > MAX_LEADS or max(sides) <= MAX_LEADS):
        raise unclear
    leads_first = len(sides) == 2 and sides[0] < sides[1]
    # If time runs along the first axis, each "record" is more like the next than its own samples are like each other.
    values = np.nan_to_num(np.stack([_samples_first(record, leads_first) for record in first]).astype(float))
    across_records = np.abs(np.diff(values, axis=0)).mean()
    along_samples = np.abs(np.diff(values, axis=1)).mean()
    spread = np.abs(values - values.mean(axis=1, keepdims=True)).mean()
    if array.shape[0] > MAX_LEADS and 0 < across_records < 0.7 * along_samples and along_samples > spread:
        raise unclear
    return leads_first


def _texts(values: np.ndarray) -> list[str]:
    items = values.ravel().tolist()
    if values.dtype.kind == "f" and not (values % 1).any():
        items = [int(item) for item in items]
    return [(item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip() for item in items]


def _ids(arrays: list[StoredArray], signals: StoredArray) -> tuple[str | None, list[str] | None]:
    flat = [array for array in arrays if array.shape and math.prod(array.shape) == array.shape[0]]
    for pattern in _ID_NAMES:
        for array in flat:
            if re.fullmatch(pattern, _base_name(array), re.I):
                if array.shape[0] != signals.shape[0]:
                    raise EcgError(
                        f"{_base_name(array)} has {array.shape[0]:,} ids, but {_base_name(signals)} has shape "
                        f"{signals.shape}. Give one id a record, with the records along the first axis."
                    )
                return _base_name(array), _texts(array.whole())
    return None, None


def _lead_names(texts: dict[str, list[str]], records: list[np.ndarray]) -> list[str]:
    """As the file lists them. Twelve without names are the standard ones, with the limb leads in the order shown."""
    count = records[0].shape[1]
    for name, listed in texts.items():
        if LEADS_NAME.fullmatch(name) and len(listed) == count and (name != "labels" or any(map(is_ecg, listed))):
            return listed
    if count == len(STANDARD_LEADS):
        return [*limb_order(np.concatenate(records)[:, :6]), *STANDARD_LEADS[6:]]
    return default_leads(count)


def _open(path: Path, request: Request, unit: str | None) -> RecordStack | None:
    arrays, settings = stored_arrays(path.absolute())
    if (signals := _signals(arrays)) is None:
        return None
    if signals.shape[0] > MAX_RECORDS:
        raise EcgError(f"It claims {signals.shape[0]:,} records; the limit is {MAX_RECORDS:,}. Split it.")
    check_size(math.prod(signals.shape[1:]), 1)
    check_unpacked(signals.shape[0] * signals.row_bytes, path, whole=False)
    first = signals.rows(0, min(_LOOKED_AT, signals.shape[0]))
    if first.ndim == 2:
        check_not_beats(first)
    leads_first = _leads_first(signals, first)
    records = [_samples_first(record, leads_first) for record in first]
    id_name, ids = _ids(arrays, signals)

    settings |= {_base_name(array): array.whole() for array in arrays if math.prod(array.shape) <= MAX_LEADS}
    texts = {name: _texts(values) for name, values in settings.items() if values.dtype.kind in "USO"}
    numbers = [(name, np.squeeze(values)) for name, values in settings.items() if values.dtype.kind in "iuf"]
    stated = stated_rate(numbers, texts, request)
    if stated is None and request.sampling_rate is None and (_base_name(signals), signals.shape[1:]) == _CODE_15:
        raise EcgError("It states no sampling rate. If it is CODE-15's, pass --sampling-rate 400 (sampling_rate=400).")
    rate = request.rate(stated)
    if len(records[0]) < _LONGEST_BEAT * rate:
        raise EcgError(f"Its records last {len(records[0]) / rate:.2g} s at {rate:g} Hz. {CUT_OUT_BEATS}")

    names = _lead_names(texts, records)
    units = texts.get("units") or texts.get("unit") or [""]
    units = units if len(units) == len(names) else units[:1] * len(names)
    columns = select_channels(names, request.leads, units)
    length = signals.shape[0]
    if ids and ids[-1] in ("0", "") and not signals.row(length - 1).any():  # as each part of CODE-15 ends
        length -= 1
        ids.pop()
    leads, units = standard_names([names[i] for i in columns], request.leads), [units[i] for i in columns]
    named = names in texts.values()
    return RecordStack(path, ids, id_name, rate, leads, signals, length, leads_first, columns, units, unit, named)


def open_stack(
    path: PathLike,
    sampling_rate: float | None = None,
    leads: LeadChoice = None,
    unit: str | None = None,
) -> RecordStack | None:
    """Open a file that holds `(records, samples, leads)`, `(records, leads, samples)` or `(records, samples)`.

    Args:
        path: Any path.
        sampling_rate: In Hz, for files that state none.
        leads: Those to read, by name or by number from 0. The default is the ECG channels.
        unit: As `read_recording` takes it.

    Returns:
        None if the path is anything else, such as a folder or a single recording.
    """
    if not Path(path).is_file():
        return None
    check_unit(unit)
    rate = None if sampling_rate is None else check_rate(sampling_rate)
    with naming(path):
        return with_chosen_leads(leads, lambda asked: _open(Path(path), Request(rate, asked), unit))
