"""JSON and JSON Lines: a FHIR Observation or Bundle, a log of samples or packets, or named arrays."""

import json
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import EcgError, EcgWarning
from ..channels import Channel, Request, assemble, check_parsed_whole, time_of_day
from ..column_names import RATE_NAME, TIME_NAME, rate_of_interval
from ..delimited import clean, open_text
from ..leads import CODED_LEADS, canonical_lead, is_ecg
from ..recording import MAX_RATE, Recording, Source
from ..tables import from_frame
from ..units import SECONDS
from .array_files import from_arrays
from .text_files import read_text

_MDC_POTENTIALS = 131_328  # MDC_ECG_ELEC_POTL; a lead's code is added to it
_MDC_LEADS = 131_072  # MDC_ECG_LEAD_CONFIG, likewise
_FEWEST_SAMPLES = 50
_STREAM = re.compile(r"(data|stream|measurement)?_?type|stream|sensor", re.I)
_INTERVALS = re.compile(r"rrs?(_?ms|_?intervals?)?", re.I)
_POLAR_SAMPLE = {"voltage", "timeStamp"}  # its SDK's names; the voltage is in µV


def read_json(path: Path, request: Request) -> Source:
    """Read a JSON document, or JSON Lines."""
    check_parsed_whole(path)
    with open_text(path) as file:
        text = file.read()
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        if text.lstrip().startswith("[") and "{" not in text:  # an array as NumPy prints it
            return read_text(path, request)
        if not error.msg.startswith("Extra data"):
            raise EcgError(f"It is truncated, or is not valid JSON (line {error.lineno}). Export it again.") from None
        document = _json_lines(text)
    if isinstance(document, list) and document and isinstance(document[0], dict):
        if "resourceType" in document[0]:
            return _read_fhir({"entry": [{"resource": item} for item in document]}, request)
        return _from_packets(document, request)
    if isinstance(document, dict) and "resourceType" in document:
        return _read_fhir(document, request)
    if isinstance(document, dict) and any(map(_lists_samples, document.values())):
        return _from_packets([document], request)
    return from_arrays(_arrays(document if isinstance(document, dict) else {"array": document}), request)


def _json_lines(text: str) -> list[dict[str, Any]]:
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


def _arrays(value: dict[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, item in value.items():
        if isinstance(item, list):
            try:
                item = np.array(item, str if item and isinstance(item[0], str) else float)
            except (ValueError, TypeError):
                continue
        found[name] = _arrays(item) if isinstance(item, dict) else item
    return found


def _lists_samples(value: object) -> bool:
    """Whether it is a long list of objects such as `{"voltage": 12}`, and not a list of annotations."""
    if not isinstance(value, list) or len(value) < _FEWEST_SAMPLES or not isinstance(value[0], dict):
        return False
    return any(is_ecg(key) or key.lower().startswith("volt") for key in value[0])


def _from_packets(packets: list[dict[str, Any]], request: Request) -> Source:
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


def _read_fhir(resource: dict[str, Any], request: Request) -> Recording:
    """Components with the same code and name follow one another in time."""
    resources = [entry.get("resource", {}) for entry in resource.get("entry", [])] or [resource]
    channels: dict[str, Channel] = {}
    first_codes: dict[str, frozenset[str]] = {}
    times = set()
    for observation in resources:
        parts = [part for part in (observation, *observation.get("component", [])) if "valueSampledData" in part]
        earlier = set(channels)
        if sum(_lead(part.get("code", {})) == "signal" for part in parts) > 1:
            raise EcgError("Its components have no codes, so they could be leads or parts of one. Give each its code.")
        for codes, channel in ((_codes(part), channel) for part in parts for channel in _sampled(part)):
            if first_codes.setdefault(channel.name, codes) != codes:
                channel = channel._replace(name=f"{channel.name} {min(codes, default='')}")
            times.add(observation.get("effectiveDateTime") or observation.get("effectivePeriod", {}).get("start"))
            if len(times) > 1 or channel.name in earlier:
                raise EcgError("It is a bundle of several recordings. Give one Observation a file.")
            if before := channels.get(channel.name):
                if (before.unit, before.rate) != (channel.unit, channel.rate):
                    raise EcgError(f"The parts of {channel.name} differ in rate or unit. Export it again.")
                channel = channel._replace(values=np.append(before.values, channel.values))
            channels[channel.name] = channel
    if not channels:
        raise EcgError("It is a FHIR resource without sampled data. Export the ECG's Observation with its waveform.")
    return assemble(list(channels.values()), request, time_of_day(str(times.pop())))


def _lead(concept: dict[str, Any]) -> str:
    codings = concept.get("coding", [])
    for coding in codings:
        code = int(coding["code"]) if str(coding.get("code")).isdecimal() else 0
        for base in (_MDC_POTENTIALS, _MDC_LEADS):
            if 0 <= code - base < 200:
                return CODED_LEADS.get(code - base, f"ECG {code - base}" if code > base else "ECG")
    texts = [*(coding.get("display") for coding in codings), concept.get("text")]
    codes = [str(coding["code"]) for coding in codings if coding.get("code")]
    if text := next((str(text) for text in texts if text), None):
        return canonical_lead(text.replace("_ELEC_POTL", ""))
    lead = canonical_lead(codes[0].replace("_ELEC_POTL", "")) if codes else ""
    return lead if is_ecg(lead) else f"signal {lead}".strip()


def _codes(part: dict[str, Any]) -> frozenset[str]:
    return frozenset(str(coding["code"]) for coding in part.get("code", {}).get("coding", []) if coding.get("code"))


def _rate(sampled: dict[str, Any]) -> float:
    if "interval" in sampled:
        return rate_of_interval(sampled["interval"] * SECONDS[sampled["intervalUnit"]])
    if not sampled.get("period"):
        return 0.0
    rate = rate_of_interval(sampled["period"] / 1000)
    return rate if rate <= MAX_RATE else rate_of_interval(sampled["period"])  # apps for HealthKit write seconds


def _sampled(part: dict[str, Any]) -> Iterator[Channel]:
    """`E`, `L` and `U` stand for an error and for values beyond the limits."""
    sampled = part["valueSampledData"]
    name = _lead(part.get("code", {}))
    origin = sampled.get("origin", {})
    count = int(sampled.get("dimensions", 1))
    try:
        values = np.array(re.sub(r"(?<!\S)[ELU](?!\S)", "nan", sampled.get("data", "")).split(), float)
    except ValueError:
        raise EcgError(f"The samples of {name} are not all numbers. Export it again.") from None
    if not 0 < count <= len(values) or len(values) % count:
        raise EcgError(f"The samples of {name} are missing or truncated. Export it again.")
    values = origin.get("value", 0) + sampled.get("factor", 1) * values.reshape(-1, count)
    unit = str(origin.get("code") or origin.get("unit") or "")
    for i in range(count):
        yield Channel(name if count == 1 else f"{name} {i + 1}", unit, _rate(sampled), values[:, i])
