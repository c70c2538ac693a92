"""A signal that stays in its file, and is read a block at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..errors import EcgError

_BLOCK_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class LazySignal:
    """Stands for a float32 array of `(samples, leads)`.

    A slice of rows, such as `signal[a:b]` or `signal[a:b, 0]`, is read and comes back as an array. `signal[:, columns]`
    stays lazy, unless `columns` is one number. `np.asarray(signal)` reads it all.

    Attributes:
        read: Given a start, a stop and the file's channels, returns those samples.
        rows: The file's samples that this signal covers.
        channels: The file's channel for each column.
        name: The file's, for errors.
        negated: Channels whose sign is changed.
        gain: By which every value is multiplied.
    """

    read: Callable[[int, int, Sequence[int]], np.ndarray]
    rows: range
    channels: Sequence[int]
    name: str
    negated: Sequence[int] = ()
    gain: float = 1.0

    ndim = 2
    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.channels)

    @property
    def size(self) -> int:
        return len(self.rows) * len(self.channels)

    def __len__(self) -> int:
        return len(self.rows)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._load(self.rows), dtype)

    def __iter__(self) -> Iterator[np.ndarray]:
        size = _BLOCK_VALUES // len(self.channels)
        for start in range(0, len(self), size):
            yield from self[start : start + size]

    def __getitem__(self, index: Any) -> Any:
        rows, columns = index if isinstance(index, tuple) else (index, None)
        if isinstance(columns, int | np.integer):
            return self[:, [columns]][rows][..., 0]
        if columns is not None:
            chosen = replace(self, channels=np.array(self.channels)[columns].tolist())
            return chosen if isinstance(rows, slice) and rows == slice(None) else chosen[rows]
        if isinstance(rows, int | np.integer):
            return self._load(range(self.rows[rows], self.rows[rows] + 1))[0]
        if not isinstance(rows, slice) or (rows.step or 1) < 0:
            raise EcgError("A signal that is still in its file is read by forward slices, such as signal[a:b].")
        return self._load(self.rows[rows])

    def crop(self, start: int, stop: int) -> "LazySignal":
        """`signal[start:stop]`, but still lazy."""
        return replace(self, rows=self.rows[start:stop])

    def _load(self, rows: range) -> np.ndarray:
        out = np.empty((len(rows), len(self.channels)), np.float32)
        size = max(1, _BLOCK_VALUES // len(self.channels) // rows.step)
        for first in range(0, len(rows), size):
            part = rows[first : first + size]
            try:
                out[first : first + size] = self.read(part[0], part[-1] + 1, self.channels)[:: rows.step]
            except EcgError as error:
                raise EcgError(f"{self.name}: {error}") from error
            except OSError as error:
                raise EcgError(f"{self.name}: It can no longer be read ({error}). Check that it is there.") from error
        if self.negated:
            out[:, np.isin(self.channels, self.negated)] *= -1
        if self.gain != 1:
            out *= self.gain
        return out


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
