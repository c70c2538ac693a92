"""DICOM waveforms, through `pydicom`."""

import datetime
import io
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...errors import EcgError
from ..age import age_on, stated_age
from ..channels import Channel, Request, assemble, check_inflated, check_parsed_whole, check_size, time_of_day
from ..leads import CODED_LEADS, canonical_lead, is_ecg
from ..recording import Recording

if TYPE_CHECKING:
    from pydicom import Dataset

_LEAD_CODE = re.compile(r"SCPECG 5\.6\.3-9-(\d+)|MDC 2:(\d{1,2}|1[0-8]\d)")
_DERIVED_LEADS = {30 + code: CODED_LEADS[code] for code in range(1, 9)} | {
    111: "III",
    112: "aVR",
    113: "aVL",
    114: "aVF",
}
_SAMPLE_TYPES = {"SB": "i1", "UB": "u1", "SS": "i2", "US": "u2", "SL": "i4", "UL": "u4", "SV": "i8", "UV": "u8"}
_BEAT_LABEL = re.compile(r"median|averag|mean|represent|template|dominant", re.I)
_LONGEST_BEAT = 2.5  # seconds
# Seconds for which a lead may rest on one count, and for which all leads may do so at an end
_LONGEST_REST, _LONGEST_REST_AT_END = 0.5, 0.04
_DEFLATED = b"1.2.840.10008.1.2.1.99"
_META_START = 144  # the preamble, the prefix, and the element that gives the length of the rest


def _name(definition: "Dataset", number: int) -> str:
    """By its code in CID 3001, else by its free text."""
    source = (definition.get("ChannelSourceSequence") or [{}])[0]
    coded = _LEAD_CODE.fullmatch(f"{source.get('CodingSchemeDesignator')} {source.get('CodeValue')}")
    code = int(coded[1] or coded[2]) if coded else None
    if coded and (lead := (CODED_LEADS | _DERIVED_LEADS if coded[2] else CODED_LEADS).get(code or 0)):
        return lead
    texts = [str(text) for text in (source.get("CodeMeaning"), definition.get("ChannelLabel")) if text]
    leads = [lead for text in texts if (lead := canonical_lead(text.partition(",")[0])) in CODED_LEADS.values()]
    name = next(iter([*leads, *texts]), str(number))
    return f"ECG {name}" if coded and not is_ecg(name) else name


def _is_beat(group: "Dataset") -> bool:
    short = group.NumberOfWaveformSamples < _LONGEST_BEAT * float(group.SamplingFrequency)
    derived = group.get("WaveformOriginality") == "DERIVED"
    return bool(short and (derived or _BEAT_LABEL.search(str(group.get("MultiplexGroupLabel")))))


def _delay(definition: "Dataset", rate: float) -> float:
    """How many seconds after its group's start a channel's first sample was taken."""
    skew = float(definition.get("ChannelTimeSkew") or 0) or float(definition.get("ChannelSampleSkew") or 0) / rate
    return skew + float(definition.get("ChannelOffset") or 0)


def _start_time(text: str) -> datetime.time | None:
    """A date and time may stop after its hour or minute, or go on with a fraction and a zone."""
    clock = re.match(r"\d{8}(\d\d)(\d\d)?(\d\d(?:\.\d+)?)?", text)
    return time_of_day(":".join(clock.groups("00"))) if clock else None


def _padded(counts: np.ndarray, padding: int, rate: float) -> np.ndarray:
    """Which of `(samples, channels)` are padding. If the signal passes through that count, as 0, only long runs are."""
    marked = counts == padding
    limits, others = np.iinfo(counts.dtype), counts[~marked]
    if (
        padding in (limits.min, limits.max)
        or not others.size
        or not int(others.min()) - 1 <= padding <= int(others.max()) + 1
    ):
        return marked
    padded = np.zeros_like(marked)
    for channel, column in enumerate(marked.T):
        runs = np.flatnonzero(np.diff(column, prepend=False, append=False)).reshape(-1, 2)
        for start, stop in runs[runs[:, 1] - runs[:, 0] > _LONGEST_REST * rate]:
            padded[start:stop, channel] = True
    first, last = np.flatnonzero(~marked.all(axis=1))[[0, -1]]
    padded[:first] |= first > _LONGEST_REST_AT_END * rate
    padded[last + 1 :] |= len(counts) - 1 - last > _LONGEST_REST_AT_END * rate
    return padded


def _channels(group: "Dataset", order: str, first: int) -> list[Channel]:
    """The library's own decoding takes every file for little-endian."""
    samples = group.NumberOfWaveformSamples
    count = group.NumberOfWaveformChannels
    rate = float(group.SamplingFrequency)
    check_size(samples, count, rate)
    kind = _SAMPLE_TYPES.get(group.WaveformSampleInterpretation)
    if kind is None or 8 * int(kind[1]) != group.WaveformBitsAllocated:
        raise EcgError("Its samples are in an encoding that is not known here. Export them as signed integers.")
    data = group.get("WaveformData") or b""
    definitions = group.ChannelDefinitionSequence
    if (held := len(data) // (int(kind[1]) * count)) < samples:
        raise EcgError(f"It is truncated: it holds {held:,} of {samples:,} samples. Copy it again.")
    if held > samples + 1 or len(definitions) != count or not rate > 0:
        raise EcgError("It is inconsistent: its counts of samples or channels do not fit its data. Export it again.")
    counts = np.frombuffer(data, order + kind, samples * count).reshape(samples, count)
    padding = group.get("WaveformPaddingValue")
    padded = _padded(counts, int(np.frombuffer(padding, counts.dtype, 1)[0]), rate) if padding else None
    start = float(group.get("MultiplexGroupTimeOffset") or 0) / 1000
    channels: list[Channel] = []
    for i, one in enumerate(definitions):
        gain = float(one.get("ChannelSensitivity") or 1) * float(one.get("ChannelSensitivityCorrectionFactor") or 1)
        values = counts[:, i] * gain + float(one.get("ChannelBaseline") or 0)
        if padded is not None:
            values[padded[:, i]] = np.nan
        unit = str((one.get("ChannelSensitivityUnitsSequence") or [{}])[0].get("CodeValue", "counts"))
        name = _name(one, first + i)
        repeated = any(channel.name == name for channel in channels)
        channels.append(
            Channel(f"{name} {first + i}" if repeated else name, unit, rate, values, start + _delay(one, rate))
        )
    return channels


def _read(path: Path, request: Request) -> Recording:
    import pydicom

    check_parsed_whole(path)
    content = path.read_bytes()
    body = _META_START + int.from_bytes(content[_META_START - 4 : _META_START], "little")
    if _DEFLATED in content[: min(body, 4096)]:
        check_inflated([content[body:]], path, raw=True)
    dataset = pydicom.dcmread(io.BytesIO(content), force=True)  # from a file, a false length takes memory
    if not (groups := list(dataset.get("WaveformSequence") or [])):
        raise EcgError("It holds no waveform, or is truncated. Export the ECG as a waveform, not a picture or report.")
    if not (groups := [group for group in groups if not _is_beat(group)]):
        raise EcgError("It holds only a median beat, which is no recording. Export the rhythm waveform.")
    order = ">" if dataset.original_encoding[1] is False else "<"
    channels: list[Channel] = []
    for group in sorted(groups, key=lambda group: group.get("WaveformOriginality") == "DERIVED"):
        found = _channels(group, order, len(channels))
        recorded = {channel.name for channel in channels} if group.get("WaveformOriginality") == "DERIVED" else set()
        channels += [channel for channel in found if channel.name not in recorded]
    acquired = str(dataset.get("AcquisitionDateTime"))
    age = stated_age(dataset.get("PatientAge"))
    if age is None:
        age = age_on(acquired[:8], str(dataset.get("PatientBirthDate")), "%Y%m%d")
    return replace(assemble(channels, request, _start_time(acquired), merge=True), age=age)


def read_dicom(path: Path, request: Request) -> Recording:
    """Read every recorded group of channels, each at its own time. A median beat is passed over."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")  # they quote the values of elements, such as the patient's
        return _read(path, request)
