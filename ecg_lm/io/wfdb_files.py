"""WFDB records, through the `wfdb` library, with the checks that it leaves out."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import EcgError
from .channels import Channel, Request, assemble, check_size
from .leads import select_channels
from .recording import Recording
from .units import millivolts

_BLOCK = 2_000_000
_BITS = {"8": 8, "16": 16, "24": 24, "32": 32, "61": 16, "80": 8, "160": 16, "212": 12, "310": 32 / 3, "311": 32 / 3}
_NUMBER = r"(\d+\.?\d*|\.\d+)"


def _header(base: Path) -> tuple[Any, list[list[str]]]:
    """The parsed header and its lines' fields. The library drops what it cannot parse, so that is checked here."""
    import wfdb

    path = base.with_name(base.name + ".hea")
    if not path.is_file() and path.with_suffix(".HEA").is_file():
        raise EcgError(f"A WFDB header's suffix must be in lower case. Rename it to {path.name}.")
    if not path.is_file():
        raise EcgError(f"The header {path.name} is missing. Put it beside the signal file.")
    text = path.read_bytes().removeprefix(b"\xef\xbb\xbf").decode("latin-1")
    if text.startswith(("\xff\xfe", "\xfe\xff")):
        raise EcgError(f"{path.name} is in UTF-16, which WFDB does not allow. Save it as UTF-8.")
    lines = [line.split() for line in text.splitlines() if line.strip() and not line.lstrip().startswith("#")]
    start = " ".join(lines[0][1:4]) if lines else ""
    if not re.fullmatch(rf"\d+( {_NUMBER}(/\S+)?( \d+)?)?", start):
        raise EcgError(f"The first line of {path.name} is damaged. It should read: name, signals, rate, samples.")
    multi = "/" in lines[0][0]
    check_size(0, int(lines[0][1]))
    if (listed := len(lines) - 1) != (claimed := int(lines[0][0].split("/")[1] if multi else lines[0][1])):
        raise EcgError(f"{path.name} is inconsistent: it announces {claimed} lines but has {listed}. Copy it again.")
    for fields in [] if multi else lines[1:]:
        if len(fields) > 2 and not re.fullmatch(rf"-?{_NUMBER}(e[-+]?\d+)?(\(-?\d+\))?(/\S*)?", fields[2]):
            raise EcgError(f"{path.name} has the gain {fields[2]!r}. Write it like 200.5(0)/mV.")
    return wfdb.rdheader(str(base)), lines


def named_files(header: Path) -> set[str]:
    """The names of the signal files and segment headers that belong to a header."""
    try:
        lines = [line.split() for line in header.read_text("latin-1").splitlines()]
    except OSError:
        return set()
    names = [Path(fields[0]).name for fields in lines if fields and not fields[0].startswith("#")][1:]
    return {*filter(None, names), *(f"{name}.hea" for name in names)} - {header.name}


def _units(header: Any, lines: list[list[str]]) -> list[str]:
    """The library reads ASCII only, which would turn µV into V."""
    micro = [len(fields) > 2 and fields[2].endswith(("\xb5V", "\xbcV")) for fields in lines[1:]]
    return ["uV" if is_micro else unit for is_micro, unit in zip(micro, header.units, strict=True)]


def _frames(header: Any, folder: Path) -> int:
    """The record's length, once its signal files are known to hold that much."""
    bits: Counter[str] = Counter()
    for name, fmt, per_frame in zip(header.file_name, header.fmt, header.samps_per_frame, strict=True):
        bits[name] += _BITS.get(fmt, 0) * per_frame
    length = header.sig_len
    for name, size in bits.items():
        if not (folder / name).is_file():
            raise EcgError(f"The signal file {name} is missing. Put it beside the header.")
        if size:  # compressed formats have no fixed size
            offset = header.byte_offset[header.file_name.index(name)] or 0
            held = int(((folder / name).stat().st_size - offset) * 8 / size + 1e-6)
            length = length or held
            if held < length:
                raise EcgError(f"{name} is truncated: it holds {held:,} of {length:,} samples. Copy it again.")
    return int(length or 0)


def _names(header: Any) -> list[str]:
    return [name or str(i) for i, name in enumerate(header.sig_name)]


def _plain_block(folder: Path, header: Any, start: int, count: int, columns: list[int]) -> np.ndarray:
    """Interleaved 16-bit samples. The library would parse the header again, which is slow for short records."""
    offset = (header.byte_offset[0] or 0) + 2 * start * header.n_sig
    counts = np.fromfile(folder / header.file_name[0], "<i2", count * header.n_sig, offset=offset)
    counts = counts.reshape(count, -1)[:, columns]
    values = (counts - np.array(header.baseline, float)[columns]) / np.array(header.adc_gain, float)[columns]
    return np.where(counts == -(2**15), np.nan, values)


def _fill(out: np.ndarray, base: Path, header: Any, units: list[str], columns: list[int]) -> None:
    """Read channels into `out` in blocks, so that memory stays near the size of the result."""
    import wfdb

    scale = np.array([millivolts(units[column]) or 1.0 for column in columns])
    # Difference coding, skew and an unstated length all need one read from the start.
    whole = not header.sig_len or "8" in header.fmt or any(header.skew)
    size = len(out) if whole else _BLOCK
    plain = set(zip(header.file_name, header.fmt, header.samps_per_frame, strict=True)) == {
        (header.file_name[0], "16", 1)
    }
    for start in range(0, len(out), size):
        stop = None if whole else min(start + size, len(out))
        if plain and stop:
            out[start:stop] = _plain_block(base.parent, header, start, stop - start, columns) * scale
        else:
            out[start:stop] = wfdb.rdrecord(str(base), start, stop, channels=columns).p_signal * scale


def _read_segments(base: Path, header: Any, request: Request) -> Recording:
    if header.sig_len and header.sig_len != sum(header.seg_len):
        raise EcgError("The header is inconsistent: its segments do not add up to its length. Copy it again.")
    parts = [None if name == "~" else _header(base.with_name(name)) for name in header.seg_name]
    names = _names(next(part[0] for part in parts if part))
    chosen = select_channels(names, request.leads)
    check_size(sum(header.seg_len), len(chosen), header.fs)
    for part, length in zip(parts, header.seg_len, strict=True):
        if part and length and (_frames(part[0], base.parent) != length or part[0].fs != header.fs):
            raise EcgError(f"Segment {part[0].record_name} is inconsistent with the record's header. Copy both again.")
    signal = np.full((sum(header.seg_len), len(chosen)), np.nan, np.float32)
    for name, part, length, stop in zip(header.seg_name, parts, header.seg_len, np.cumsum(header.seg_len), strict=True):
        for target, source in enumerate(chosen):
            if part and length and names[source] in (present := _names(part[0])):
                column = source if present == names else present.index(names[source])
                out = signal[stop - length : stop, target : target + 1]
                _fill(out, base.with_name(name), part[0], _units(*part), [column])
    return Recording(signal, request.rate(header.fs), [names[i] for i in chosen])


def read_wfdb(base: Path, request: Request) -> Recording:
    """Read the record whose header is `base` plus `.hea`."""
    import wfdb

    header, lines = _header(base)
    if isinstance(header, wfdb.MultiRecord):
        return _read_segments(base, header, request)
    if not header.n_sig:
        raise EcgError("The header lists no signals. Give a record that has a signal file.")
    names, units = _names(header), _units(header, lines)
    chosen = select_channels(names, request.leads)
    check_size(header.sig_len or 0, len(chosen), header.fs)
    length = _frames(header, base.parent)
    if not length:
        raise EcgError("The record is empty. Copy it again.")
    if any(header.samps_per_frame[i] > 1 for i in chosen):
        values = wfdb.rdrecord(str(base), channels=chosen, smooth_frames=False).e_p_signal
        rates = [header.fs * per_frame for per_frame in header.samps_per_frame]
        return assemble(
            [Channel(names[i], units[i], rates[i], v) for i, v in zip(chosen, values, strict=True)], request
        )
    rate = request.rate(header.fs if len(lines[0]) > 2 else None)
    signal = np.empty((length, len(chosen)), np.float32)
    _fill(signal, base, header, units, chosen)
    return Recording(signal, rate, [names[i] for i in chosen])
