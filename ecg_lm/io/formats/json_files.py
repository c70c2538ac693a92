"""JSON: a FHIR Observation or Bundle, rows of a table, or named arrays."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import EcgError
from ..beat_times import Source
from ..channels import Channel, Request, assemble, check_parsed_whole, time_of_day
from ..leads import CODED_LEADS, canonical_lead, is_ecg
from ..recording import MAX_RATE, Recording
from ..units import SECONDS
from .array_files import from_arrays
from .json_packets import from_packets, json_lines
from .text.decode import open_text
from .text.rates import rate_of_interval
from .text.read import read_text

_MDC_POTENTIALS = 131_328  # MDC_ECG_ELEC_POTL; a lead's code is added to it
_FEWEST_SAMPLES = 50
_MDC_LEADS = 131_072  # MDC_ECG_LEAD_CONFIG, likewise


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
        document = json_lines(text)
    if isinstance(document, list) and document and isinstance(document[0], dict):
        if "resourceType" in document[0]:
            return _read_fhir({"entry": [{"resource": item} for item in document]}, request)
        return from_packets(document, request)
    if isinstance(document, dict) and "resourceType" in document:
        return _read_fhir(document, request)
    if isinstance(document, dict) and any(map(_lists_samples, document.values())):
        return from_packets([document], request)
    return from_arrays(_arrays(document if isinstance(document, dict) else {"array": document}), request)
