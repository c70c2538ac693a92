"""Any span of frames from a WFDB signal file, in any of its formats."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import EcgError
from ..channels import check_unpacked
from ..lazy import read_bytes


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
