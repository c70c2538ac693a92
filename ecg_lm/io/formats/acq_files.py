"""Biopac AcqKnowledge files, through `bioread`. Sizes are checked first, since the library trusts them."""

import logging
import math
from pathlib import Path
from typing import IO, TYPE_CHECKING

from ...errors import EcgError, require
from ..channels import Channel, Request, assemble, check_inflated, check_size
from ..leads import select_channels
from ..recording import Recording

if TYPE_CHECKING:
    from bioread.reader import Reader

_LONGEST_PATTERN = 1 << 16  # samples after which channels of different rates line up again


def _check_sizes(reader: "Reader", file: IO[bytes], path: Path) -> None:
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
        _check_sizes(reader, file, path)
        listed = reader.datafile.channels
        chosen = select_channels([c.name for c in listed], request.leads, [c.units for c in listed])
        file.seek(0)
        found = bioread.reader.Reader.read(file, chosen).datafile.channels
    channels = [Channel(c.name, c.units, c.samples_per_second, c.data) for c in (found[i] for i in chosen)]
    return assemble(channels, Request(request.sampling_rate, range(len(channels))))
