"""What laboratories record: Biopac AcqKnowledge through `bioread`, and BrainVision and FIF through MNE."""

import logging
import math
import re
import warnings
from pathlib import Path, PureWindowsPath
from typing import IO, TYPE_CHECKING

import numpy as np

from ...errors import EcgError, require
from ..channels import (
    Channel,
    Request,
    assemble,
    check_inflated,
    check_parsed_whole,
    check_size,
    check_unpacked,
    clock_after,
    recording_of,
)
from ..column_names import rate_of_interval
from ..leads import is_ecg, select_channels
from ..recording import Recording

if TYPE_CHECKING:
    from bioread.reader import Reader
    from mne.io import BaseRaw

_LONGEST_PATTERN = 1 << 16  # samples after which channels of different rates line up again

BRAINVISION_PARTS = (".eeg", ".vmrk")
_FIFF_VOLT = 107
_BLOCK_VALUES = 4_000_000


def _check_acq_sizes(reader: "Reader", file: IO[bytes], path: Path) -> None:
    datafile = reader.datafile
    channels, size = datafile.channels, path.stat().st_size
    check_size(max(channel.point_count for channel in channels), len(channels))
    dividers = [channel.frequency_divider for channel in channels]
    if min(dividers) < 1 or math.lcm(*dividers) > _LONGEST_PATTERN or min(c.point_count for c in channels) < 0:
        raise EcgError("Its header is inconsistent: a channel's rate or length is impossible. Save it again.")
    if datafile.is_compressed:
        spans = [(h.compressed_data_offset, h.compressed_data_len) for h in reader.channel_compression_headers]
    else:
        spans = [(reader.data_start_offset, sum(channel.data_length for channel in channels))]
    if not spans or any(length < 0 or offset + length > size for offset, length in spans):
        raise EcgError("It is truncated: it ends before its samples do. Copy it again.")

    def packed(offset: int, length: int) -> bytes:
        file.seek(offset)
        return file.read(length)

    if datafile.is_compressed:
        check_inflated((packed(*span) for span in spans), path)


def read_acq(path: Path, request: Request) -> Recording:
    """Read the chosen channels at the rate of the fastest."""
    bioread = require("bioread", "labs")
    logging.getLogger("bioread").setLevel(logging.CRITICAL)  # it prints what it also raises
    with path.open("rb") as file:
        reader = bioread.reader.Reader.read_headers(file)
        if reader.datafile is None:
            raise EcgError("It is truncated, or from a version of AcqKnowledge that is not known here. Export as text.")
        _check_acq_sizes(reader, file, path)
        listed = reader.datafile.channels
        chosen = select_channels([c.name for c in listed], request.leads, [c.units for c in listed])
        file.seek(0)
        found = bioread.reader.Reader.read(file, chosen).datafile.channels
    channels = [Channel(c.name, c.units, c.samples_per_second, c.data) for c in (found[i] for i in chosen)]
    return assemble(channels, Request(request.sampling_rate, range(len(channels))))


def _from_mne(raw: "BaseRaw", path: Path, request: Request) -> Recording:
    kinds = raw.get_channel_types()
    names = [f"ECG {n}" if kind == "ecg" and not is_ecg(n) else n for n, kind in zip(raw.ch_names, kinds, strict=True)]
    units = ["mV" if channel["unit"] == _FIFF_VOLT else "other" for channel in raw.info["chs"]]
    if request.leads is not None:
        asked = [names[raw.ch_names.index(lead)] if lead in raw.ch_names else lead for lead in request.leads]
        chosen = select_channels(names, asked)
    elif "ecg" in kinds:
        chosen = [i for i, kind in enumerate(kinds) if kind == "ecg"]
    else:
        possible = [i for i, kind in enumerate(kinds) if kind in ("eeg", "misc", "bio") or is_ecg(names[i])]
        chosen = [possible[i] for i in select_channels([names[i] for i in possible], None)]
    rate = request.rate(rate_of_interval(1 / raw.info["sfreq"]))
    check_size(raw.n_times, len(chosen), rate)
    check_unpacked(raw.n_times * len(chosen), path, whole=False)  # a FIF file may skip any length of time
    signal = np.empty((raw.n_times, len(chosen)), np.float32)
    step = max(1, _BLOCK_VALUES // len(names))
    for start in range(0, raw.n_times, step):
        signal[start : start + step] = raw.get_data(chosen, start, min(start + step, raw.n_times), verbose="error").T
    signal *= np.array([1000 if units[i] == "mV" else 1 for i in chosen], np.float32)
    leads = [names[i] for i in chosen]
    started = raw.info["meas_date"]
    start_time = clock_after(started.time(), raw.first_time) if started else None
    return recording_of(signal, rate, leads, [units[i] for i in chosen], start_time)


def _brainvision_settings(header: Path) -> dict[str, str]:
    """By name in lower case. In a file's name, `$b` stands for the header's own without its suffix."""
    found = re.findall(r"^(\w+) *= *(.*?)\s*$", header.read_text("utf-8", "replace"), re.M)
    return {name.lower(): value.replace("$b", header.stem) for name, value in reversed(found)}


def brainvision_parts(header: Path) -> list[str]:
    """The names of the files of samples and of markers."""
    settings = _brainvision_settings(header)
    return [settings[name] for name in ("datafile", "markerfile") if settings.get(name)]


def read_brainvision(path: Path, request: Request) -> Recording:
    """Read a `.vhdr` file and the samples that lie beside it."""
    mne = require("mne", "eeg")
    check_parsed_whole(path)
    settings = _brainvision_settings(path)
    check_size(0, int(settings.get("numberofchannels", 0)))
    if any(PureWindowsPath(name).name != name for name in brainvision_parts(path)):
        raise EcgError("It names a file in another folder, which is never opened. Put that beside it, and name it so.")
    keys = {"datafile": "data_fname", "markerfile": "marker_fname"}
    overrides = {key: settings[name] for name, key in keys.items() if name in settings and b"$b" in path.read_bytes()}
    try:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            return _from_mne(mne.io.read_raw_brainvision(path, overrides=overrides, verbose="error"), path, request)
    except FileNotFoundError as error:
        missing = Path(error.filename).name if error.filename else "A file that it names"
        raise EcgError(f"{missing} is missing. Put it beside the header.") from None


def read_fif(path: Path, request: Request) -> Recording:
    """Read a raw FIF file."""
    mne = require("mne", "eeg")
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning), path.open("rb") as file:
        # By its path, MNE reads only what is asked for, but it accepts no other suffix.
        named = path.suffix == ".fif"
        options = {"preload": not named, "allow_maxshield": "yes", "verbose": "error"}
        return _from_mne(mne.io.read_raw_fif(path if named else file, **options), path, request)
