"""ISHNE Holter files, as signals that are read in blocks."""

import struct
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...errors import EcgError, EcgWarning
from ..age import age_on
from ..channels import Request, check_size, read_bytes, recording_of, time_of_day
from ..leads import STANDARD_LEADS, select_channels
from ..recording import LazySignal, Recording

_HEADER_BYTES = 522
_MOST_LEADS = 12
_LEADS = dict(enumerate(["X", "Y", "Z", *STANDARD_LEADS, "ES", "AS", "AI"], 2))
_LEAD_FAULT = -(2**15)


@dataclass
class _Samples:
    path: Path
    offset: int
    scales: np.ndarray  # mV a count, for each lead

    def __call__(self, start: int, stop: int, channels: Sequence[int]) -> np.ndarray:
        frame = 2 * len(self.scales)
        data = read_bytes(self.path, self.offset + start * frame, (stop - start) * frame)
        counts = data.view("<i2").reshape(stop - start, -1)[:, channels]
        return np.where(counts == _LEAD_FAULT, np.nan, counts * self.scales[channels])


def _length(available: int, claimed: int, count: int) -> int:
    """Writers count the samples of one lead, or of all, or leave the count at 0."""
    held = available // (2 * count)
    if held < max(claimed, 1) and claimed // count != held:
        raise EcgError(f"It is truncated: it holds {held:,} of {max(claimed, 1):,} samples. Copy it again.")
    if 0 < claimed < held:
        message = f"The header announces {claimed:,} samples, but the file holds {held:,}. All were read."
        warnings.warn(message, EcgWarning, stacklevel=2)
    return held


def read_ishne(path: Path, request: Request) -> Recording:
    """Open the chosen leads. Of the header, only the age and what describes the signal are read."""
    header = read_bytes(path, 0, _HEADER_BYTES).tobytes()
    claimed, _, offset = struct.unpack_from("<3i", header, 14)
    hour, minute, second, count = struct.unpack_from("<4h", header, 150)
    if not 1 <= count <= _MOST_LEADS or not _HEADER_BYTES <= offset <= path.stat().st_size:
        raise EcgError("Its header is inconsistent: its number of leads or its size is impossible. Export it again.")
    codes, nanovolts = (np.frombuffer(header, "<i2", count, at) for at in (158, 206))
    stated = struct.unpack_from("<h", header, 272)[0]
    rate = request.rate(stated if stated > 0 else None)
    names = [_LEADS.get(code, f"ECG{number}") for number, code in enumerate(codes.tolist(), 1)]
    chosen = list(range(count)) if request.leads is None else select_channels(names, request.leads)
    length = _length(path.stat().st_size - offset, claimed, count)
    check_size(length, len(chosen), rate)
    samples = _Samples(path.absolute(), offset, np.where(nanovolts > 0, nanovolts * 1e-6, 1.0))
    units = ["mV" if nanovolts[i] > 0 else "counts" for i in chosen]
    start_time = time_of_day(f"{hour}:{minute}:{second}") if min(hour, minute, second) >= 0 else None
    signal = LazySignal(samples, range(length), chosen, str(path))
    born, day = ("{}-{}-{}".format(*struct.unpack_from("<3h", header, at)) for at in (132, 138))
    recording = recording_of(signal, rate, [names[i] for i in chosen], units, start_time)
    return replace(recording, age=age_on(day, born, "%d-%m-%Y"))
