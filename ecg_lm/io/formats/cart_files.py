"""What carts export: GE CardioSoft XML, in which UK Biobank issues its ECGs, and, through `ecgdatakit`, GE MUSE,
HL7 aECG and Philips Sierra XML, and SCP-ECG.

Only the leads, the time of day and the age are taken. The library's messages may quote the patient's details, so none
is shown.
"""

import binascii
import re
import struct
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np

from ...errors import EcgError, EcgWarning, require
from ..age import stated_age
from ..channels import Channel, Request, assemble, check_parsed_whole, check_size, time_of_day
from ..delimited import open_text
from ..leads import STANDARD_LEADS, arrange_leads, canonical_lead, is_ecg
from ..recording import Recording, check_rate

if TYPE_CHECKING:
    from ecgdatakit.models import Lead

_CARDIOSOFT_ROOT = "cardiologyxml"
_DAMAGED_CARDIOSOFT = "It is truncated, or is a kind of CardioSoft XML that is not known here. Copy or export it again."

_XML_PARSERS = {
    "restingecg": ("GE MUSE XML", "ge_muse_xml", "GEMuseXMLParser"),
    "annotatedecg": ("HL7 aECG", "hl7_aecg", "HL7aECGParser"),
    "restingecgdata": ("Philips Sierra XML", "sierra_xml", "SierraXMLParser"),
}
_SCP_PARSER = ("SCP-ECG", "scp_ecg", "SCPECGParser")
_SCP_LEADS_POINTER = 52  # the byte at which section 0 says where section 3, the table of leads, lies
_SCP_FIRST_LEAD = 18  # in that section, after its header, the count of leads and their flags
_NOTICES = {
    r"CRC": "Its checksum does not match, so it was edited or damaged after it was written.",
    r"Additional rhythm|\d+ rhythm series|sequence sets in the rhythm": "It holds several strips; the first was read.",
    r"is non-zero for .*rhythm": "It states an offset for some leads, which was not applied.",
}


def _counts(text: str | None) -> np.ndarray:
    try:
        return np.array((text or "").replace(",", " ").split(), float)
    except ValueError:
        raise EcgError("Its samples are not all numbers. Export it again.") from None


def _cardiosoft_scale(section: ElementTree.Element) -> tuple[float, float, str]:
    """The rate, the size of one count, and that size's unit."""
    rate, resolution = _counts(section.findtext("SampleRate")), _counts(section.findtext("Resolution"))
    if len(rate) != 1 or len(resolution) != 1 or not resolution[0] > 0:
        raise EcgError("It states no sampling rate or resolution for its waveform. Export it again.")
    unit = next(section.iter("Resolution")).get("units", "uV").partition("per")[0]
    return check_rate(float(rate[0])), float(resolution[0]), unit


def _strip(section: ElementTree.Element) -> list[Channel]:
    rate, resolution, unit = _cardiosoft_scale(section)
    leads = [(lead.get("lead", ""), _counts(lead.text)) for lead in section.findall("WaveformData")]
    stated = _counts(section.findtext("ChannelSampleCountTotal"))
    if len({*stated.tolist(), *(len(counts) for _, counts in leads)}) > 1:
        raise EcgError("It is inconsistent: its leads do not all hold the stated number of samples. Export it again.")
    return [Channel(canonical_lead(name), unit, rate, counts * resolution) for name, counts in leads]


def _full_disclosure(section: ElementTree.Element) -> list[Channel]:
    """It holds a second of each lead in turn."""
    rate, resolution, unit = _cardiosoft_scale(section)
    names = [canonical_lead(name.strip()) for name in section.findtext("LeadOrder", "").split(",")]
    check_size(0, len(names))
    counts = _counts(section.findtext("FullDisclosureData"))
    if not all(names) or len(counts) % (len(names) * round(rate)):
        raise EcgError(_DAMAGED_CARDIOSOFT)
    seconds = counts.reshape(-1, len(names), round(rate)) * resolution
    return [Channel(name, unit, rate, seconds[:, i].ravel()) for i, name in enumerate(names)]


def _read_cardiosoft(path: Path, request: Request) -> Recording:
    """Read the resting strip; of an exercise test, which has no single strip, the full disclosure."""
    check_parsed_whole(path)
    try:
        with open_text(path) as file:
            root = ElementTree.fromstring(file.read().lstrip())
    except ElementTree.ParseError:
        raise EcgError(_DAMAGED_CARDIOSOFT) from None
    channels = []
    if (strip := root.find("StripData[WaveformData]")) is not None:
        channels = _strip(strip)
    elif (whole := root.find("FullDisclosure[FullDisclosureData]")) is not None:
        channels = _full_disclosure(whole)
    if not channels or not len(channels[0].values):
        raise EcgError("It holds no rhythm waveform, and a median beat is no recording. Export it with the rhythm.")
    clock = ":".join(root.findtext(f"ObservationDateTime/{part}", "").strip() for part in ("Hour", "Minute", "Second"))
    age = root.find("PatientInfo/Age")
    years = None if age is None else stated_age(f"{age.text} {age.get('units', '')}")
    return replace(assemble(channels, request, time_of_day(clock)), age=years)


class _RootFoundError(Exception):
    """Stops the parser at the first element, which any declaration precedes."""


def xml_root(path: Path) -> str:
    """The name of the root element, in lower case. A document that declares entities is refused unexpanded."""

    def refuse(*_: object) -> None:
        raise EcgError("It declares XML entities, which are never expanded. Export it without them.")

    def found(name: str, _: object) -> None:
        raise _RootFoundError(name.rpartition(":")[2].lower())

    parser = expat.ParserCreate()
    parser.EntityDeclHandler, parser.StartElementHandler = refuse, found
    try:
        with open_text(path) as file:
            parser.Parse(file.read(1 << 20).lstrip(), False)
    except _RootFoundError as root:
        return str(root)
    except expat.ExpatError:
        pass
    return ""


def is_cart_xml(path: Path) -> bool:
    try:
        return xml_root(path) in (*_XML_PARSERS, _CARDIOSOFT_ROOT)
    except (EcgError, OSError):
        return True  # reading it will say what is wrong


def _parse(path: Path, kind: str, module: str, name: str) -> Any:
    parser = getattr(require(f"ecgdatakit.parsing.parsers.{module}", "carts"), name)
    check_parsed_whole(path)
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            record = parser().parse(path)
    except Exception as error:
        if "Unsupported" in type(error).__name__:
            raise EcgError(
                f"It is a kind of {kind} that is not supported. Export it uncompressed, or as DICOM."
            ) from None
        raise EcgError(
            f"No rhythm waveform could be read: it is truncated, holds only a median beat, or is a kind of {kind} "
            "that is not known here. Copy or export it again."
        ) from None
    for pattern, notice in _NOTICES.items():
        if any(re.search(pattern, str(warning.message)) for warning in caught):
            warnings.warn(f"{path.name}: {notice}", EcgWarning, stacklevel=2)
    return record


def _channel(lead: "Lead") -> Channel:
    values = lead.samples * lead.resolution + lead.offset if lead.is_raw else lead.samples
    unit = (lead.resolution_unit if lead.is_raw else lead.units) or "counts"
    name = canonical_lead(lead.label)
    start = (int(lead.annotations.get("start_sample", 1)) - 1) / (lead.sampling_rate or 1)
    start += float(lead.annotations.get("LeadTimeOffset", 0)) / 1000  # MUSE's, of carts that take the leads in turn
    return Channel(name if is_ecg(name) else f"ECG {name}", unit, lead.sampling_rate, values, start)


def _with_limb_leads(channels: list[Channel]) -> list[Channel]:
    """In the standard order. Carts often store I and II alone, since the other four follow from them."""
    by_name = {channel.name.removeprefix("-"): channel for channel in channels}
    one, two = by_name.get("I"), by_name.get("II")
    if (
        one
        and two
        and "V1" in by_name
        and (one[1:3], one.start, len(one.values)) == (two[1:3], two.start, len(two.values))
    ):
        limbs = arrange_leads(np.stack([one.values, two.values], axis=1), [one.name, two.name], STANDARD_LEADS[:6])
        derived = [one._replace(name=name, values=x) for name, x in zip(STANDARD_LEADS, limbs.T, strict=False)]
        channels = channels + [channel for channel in derived if channel.name not in by_name]
    rank = {name: i for i, name in enumerate(STANDARD_LEADS)}
    return sorted(channels, key=lambda channel: rank.get(channel.name.removeprefix("-"), len(rank)))


def _without_calibration(channels: list[Channel]) -> list[Channel]:
    """Philips ends each strip with a pulse of 1 mV, the same in every lead, which would be taken for a beat."""
    if len(channels) < 3 or len({len(channel.values) for channel in channels}) > 1:
        return channels
    live = np.flatnonzero(np.ptp([channel.values for channel in channels], axis=0))
    if not len(live) or not channels[0].values[live[-1] + 1 :].any():
        return channels
    return [channel._replace(values=channel.values[: live[-1] + 1]) for channel in channels]


def _read(path: Path, request: Request, kind: str, module: str, name: str) -> Recording:
    record = _parse(path, kind, module, name)
    channels = [_channel(lead) for lead in record.leads if len(lead.samples)]
    if not channels:
        raise EcgError("It holds no rhythm waveform, and a median beat is no recording. Export it with the rhythm.")
    started = record.recording.date
    recording = assemble(_with_limb_leads(_without_calibration(channels)), request, started.time() if started else None)
    return replace(recording, age=stated_age(record.patient.age))


def read_xml(path: Path, request: Request) -> Recording:
    """Read whichever kind of XML it is."""
    if (root := xml_root(path)) == _CARDIOSOFT_ROOT:
        return _read_cardiosoft(path, request)
    if root not in _XML_PARSERS:
        known = ", ".join(kind for kind, *_ in _XML_PARSERS.values())
        seen = "an SVG picture" if root == "svg" else "XML of a kind that is not known here"
        raise EcgError(f"It is {seen}. Export it as {known}, CardioSoft XML, DICOM, PDF or CSV.")
    return _read(path, request, *_XML_PARSERS[root])


def _checksum(block: bytes | bytearray) -> bytes:
    """What the first two bytes of an SCP-ECG file, or of one of its sections, should be."""
    return binascii.crc_hqx(block[2:], 0xFFFF).to_bytes(2, "little")


def _counted_from_one(content: bytes) -> bytes:
    """SCP-ECG numbers its samples from 1, and the library insists on that. Some carts start at 0."""
    if len(content) < _SCP_LEADS_POINTER + 10:
        return content
    number, size, position = struct.unpack_from("<HII", content, _SCP_LEADS_POINTER)
    start = position - 1
    original = content[start : start + size]
    if number != 3 or start < 0 or len(original) < _SCP_FIRST_LEAD:
        return content
    section = bytearray(original)
    places = range(_SCP_FIRST_LEAD, len(section) - 8, 9)[: section[_SCP_FIRST_LEAD - 2]]
    spans = [struct.unpack_from("<II", section, place) for place in places]
    if all(first for first, _ in spans):
        return content
    for place, (first, last) in zip(places, spans, strict=True):
        # 0 to 4,999 has every number one too low, but 0 to 5,000 only the first.
        struct.pack_into("<II", section, place, first + 1, last if (last - first) % 10 == 0 else last + 1)
    if original[:2] == _checksum(original):
        section[:2] = _checksum(section)
    mended = content[:start] + bytes(section) + content[start + len(section) :]
    return _checksum(mended) + mended[2:] if content[:2] == _checksum(content) else mended


def read_scp(path: Path, request: Request) -> Recording:
    """Read SCP-ECG."""
    check_parsed_whole(path)
    content = path.read_bytes()
    if (mended := _counted_from_one(content)) == content:
        return _read(path, request, *_SCP_PARSER)
    with tempfile.TemporaryDirectory(prefix="ecg-lm-") as folder:
        (copy := Path(folder, path.name)).write_bytes(mended)
        return _read(copy, request, *_SCP_PARSER)
