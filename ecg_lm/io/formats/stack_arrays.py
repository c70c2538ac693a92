"""Large arrays in `.npy`, `.npz` and HDF5 files, of which only some rows are read at a time."""

import math
import zipfile
import zlib
from bisect import bisect_right
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import EcgError, require
from ..channels import check_unpacked
from ..lazy import read_bytes
from .array_files import npy_header
from .hdf5_files import attribute_values, local_datasets

_BLOCK_BYTES = 4 << 20  # of compressed rows that are unpacked together
_MOST_CHUNK_BYTES = 256 << 20
_PIECE = 1 << 14
_MOST_CHECKPOINTS = 1000  # each keeps about 40 kB
_ZIP_HEADER = 30  # bytes, of which the last four give the lengths of the name and the extra field that follow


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
