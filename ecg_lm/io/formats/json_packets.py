"""JSON objects that each hold a sample or a packet of samples, as Polar's recorders write one a line."""

import json
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from ...errors import EcgError, EcgWarning
from ..beat_times import Source
from ..channels import Request
from ..frames import from_frame
from ..leads import is_ecg
from ..times import TIME_NAME
from .text.decode import clean
from .text.rates import RATE_NAME

_STREAM = re.compile(r"(data|stream|measurement)?_?type|stream|sensor", re.I)
_INTERVALS = re.compile(r"rrs?(_?ms|_?intervals?)?", re.I)
_POLAR_SAMPLE = {"voltage", "timeStamp"}  # its SDK's names; the voltage is in µV


def json_lines(text: str) -> list[dict[str, Any]]:
    """One object a line. A last line that is cut off is left out."""
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \t\0")]
    found = []
    for number, line in lines:
        try:
            found.append(json.loads(line.rstrip(", "), parse_constant=lambda _: None))
        except json.JSONDecodeError:
            if number != lines[-1][0] or not found:
                raise EcgError(f"Line {number} is not valid JSON. Correct or delete it.") from None
            warnings.warn(f"The last line, {number}, is cut off and was left out.", EcgWarning, stacklevel=2)
    if not all(isinstance(item, dict) for item in found):
        raise EcgError("Its lines are JSON, but not objects with named samples. Export it as CSV.")
    return found


def _flat(packet: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in packet.items():
        flat |= _flat(value) if isinstance(value, dict) else {key: value}
    return flat


def _stream(packet: dict[str, Any]) -> str:
    names = (value for key, value in packet.items() if _STREAM.fullmatch(key) and isinstance(value, str))
    return clean(next(names, ""))


def _rows(packet: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """One row a sample. The packet's own time goes to the first, unless each sample has its own."""
    packet = _flat(packet)
    lists = {key: value for key, value in packet.items() if isinstance(value, list)}
    if not lists:
        yield {
            "ECG (uV)" if key == "voltage" and packet.keys() >= _POLAR_SAMPLE else key: packet[key] for key in packet
        }
        return
    about = {
        key: v for key, v in packet.items() if key not in lists and (TIME_NAME.search(key) or RATE_NAME.match(key))
    }
    samples: Iterable[dict[str, Any]]
    if nested := next((value for value in lists.values() if value and isinstance(value[0], dict)), None):
        samples = (row for item in nested for row in _rows(item))
    elif intervals := next((key for key in lists if _INTERVALS.fullmatch(key)), None):
        yield from (about | {"RR": value} for value in lists[intervals])
        return
    else:
        longest = max(map(len, lists.values()))
        columns = {key: value for key, value in lists.items() if len(value) == longest}
        samples = (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))
    for number, sample in enumerate(samples):
        timed = any(map(TIME_NAME.search, sample))
        shared = {key: value for key, value in about.items() if not (TIME_NAME.search(key) and timed)}
        yield sample | shared if number == 0 or "RR" in sample else sample


def from_packets(packets: list[dict[str, Any]], request: Request) -> Source:
    """Where a log mixes several kinds of data, those that are called ECG are read."""
    import pandas as pd

    streams = set(map(_stream, packets))
    if named := {stream for stream in streams if is_ecg(stream)}:
        kept = named | {""} if streams - named == {""} else named  # beside ECG alone, a packet needs no name
        packets = [packet for packet in packets if _stream(packet) in kept]
    frame = pd.DataFrame([row for packet in packets for row in _rows(packet)])
    other_data = all(is_ecg(stream) is False for stream in streams)
    if other_data and request.leads is None and not any(map(_INTERVALS.fullmatch, frame.columns)):
        raise EcgError(f"Its packets hold {', '.join(sorted(streams))[:80]}, and no ECG. Give the ECG's own file.")
    return from_frame(frame, request)
