"""EDF, EDF+ and BDF, through `edfio`. Sizes are checked first, since the library only warns of a short file."""

import re
import warnings
from pathlib import Path

import numpy as np

from ..errors import EcgError
from .channels import Channel, Request, assemble, check_size
from .leads import select_channels
from .recording import Recording

_BLOCK = 256  # bytes of header for the file, and again for each signal


def _record_onsets(path: Path, offset: int, records: int, sizes: np.ndarray, labels: list[str]) -> np.ndarray:
    """When each data record of a discontinuous file starts, in seconds, from its time-keeping annotation."""
    keeper = next(i for i, label in enumerate(labels) if label.endswith("DF Annotations"))
    data = np.memmap(path, np.uint8, "r", offset, (records, int(sizes.sum())))
    notes = data[:, sizes[:keeper].sum() : sizes[: keeper + 1].sum()]
    return np.array([float(re.split(b"\x14", bytes(note), maxsplit=1)[0]) for note in notes])


def _spread(recording: Recording, onsets: np.ndarray) -> Recording:
    """Move each data record to its own time, with NaN between."""
    size, rate = len(recording.signal) // len(onsets), recording.sampling_rate
    starts = np.rint((onsets - onsets[0]) * rate)
    if not (np.diff(starts) >= size - 1).all():
        raise EcgError("It is inconsistent: its data records overlap in time. Export it again.")
    check_size(starts[-1] + size, len(recording.leads), rate)
    signal = np.full((int(starts[-1]) + size, len(recording.leads)), np.nan, np.float32)
    for start, block in zip(starts.astype(int), np.split(recording.signal, len(onsets)), strict=True):
        signal[start : start + size] = block
    return Recording(signal, rate, recording.leads)


def read_edf(path: Path, request: Request) -> Recording:
    """Read the chosen channels at the rate of the fastest."""
    import edfio

    with path.open("rb") as file:
        header = file.read(_BLOCK)
        count, claimed, seconds = int(header[252:256]), int(header[236:244]), float(header[244:252])
        check_size(0, count)
        fields = file.read(max(count, 0) * _BLOCK)
    if count < 1 or len(fields) < count * _BLOCK or not seconds > 0:
        raise EcgError("Its header is truncated, or lists no signals. Copy or export it again.")
    is_bdf, offset = header[0] == 0xFF, (count + 1) * _BLOCK
    labels = [fields[16 * i : 16 * (i + 1)].decode("latin-1").strip() for i in range(count)]
    samples = np.array([int(fields[216 * count + 8 * i :][:8]) for i in range(count)])
    sizes = samples * (3 if is_bdf else 2)
    ordinary = [i for i, label in enumerate(labels) if not label.endswith("DF Annotations")]
    chosen = select_channels([labels[i] for i in ordinary], request.leads)
    fastest = int(samples[ordinary][chosen].max())
    held, rest = divmod(path.stat().st_size - offset, int(sizes.sum()))
    check_size(max(claimed, held) * fastest, len(chosen), fastest / seconds)
    if held < max(claimed, 1) or (claimed < 0 and rest):  # a recorder that was cut off leaves the count at -1
        raise EcgError(f"It is truncated: it holds {held:,} of {max(claimed, held + 1):,} data records. Copy it again.")
    if 0 <= claimed < held:
        raise EcgError(
            f"It is inconsistent: it announces {claimed:,} data records but holds {held:,}. Export it again."
        )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # all that the library warns of is checked here
        signals = (edfio.read_bdf if is_bdf else edfio.read_edf)(path, header_encoding="latin-1").signals
        channels = []
        for signal in (signals[i] for i in chosen):
            if signal.physical_min == signal.physical_max or signal.digital_min == signal.digital_max:
                raise EcgError(f"It is inconsistent: channel {signal.label!r} has an empty range. Export it again.")
            gain = (signal.physical_max - signal.physical_min) / (signal.digital_max - signal.digital_min)
            values = signal.digital * np.float32(gain) + np.float32(signal.physical_max - gain * signal.digital_max)
            channels.append(Channel(signal.label, signal.physical_dimension, signal.sampling_frequency, values))
    recording = assemble(channels, request)
    if header[195:197] == b"+D":
        return _spread(recording, _record_onsets(path, offset, held, sizes, labels))
    return recording
