"""GE CardioSoft XML, in which UK Biobank issues its ECGs. Only the leads and the time of day are taken."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from ...errors import EcgError
from ..channels import Channel, Request, assemble, check_parsed_whole, check_size, time_of_day
from ..leads import canonical_lead
from ..recording import Recording, check_rate
from .text.decode import open_text

ROOT = "cardiologyxml"
_DAMAGED = "It is truncated, or is a kind of CardioSoft XML that is not known here. Copy or export it again."


def _counts(text: str | None) -> np.ndarray:
    try:
        return np.array((text or "").replace(",", " ").split(), float)
    except ValueError:
        raise EcgError("Its samples are not all numbers. Export it again.") from None


def _scale(section: ElementTree.Element) -> tuple[float, float, str]:
    """The rate, the size of one count, and that size's unit."""
    rate, resolution = _counts(section.findtext("SampleRate")), _counts(section.findtext("Resolution"))
    if len(rate) != 1 or len(resolution) != 1 or not resolution[0] > 0:
        raise EcgError("It states no sampling rate or resolution for its waveform. Export it again.")
    unit = next(section.iter("Resolution")).get("units", "uV").partition("per")[0]
    return check_rate(float(rate[0])), float(resolution[0]), unit


def _strip(section: ElementTree.Element) -> list[Channel]:
    rate, resolution, unit = _scale(section)
    leads = [(lead.get("lead", ""), _counts(lead.text)) for lead in section.findall("WaveformData")]
    stated = _counts(section.findtext("ChannelSampleCountTotal"))
    if len({*stated.tolist(), *(len(counts) for _, counts in leads)}) > 1:
        raise EcgError("It is inconsistent: its leads do not all hold the stated number of samples. Export it again.")
    return [Channel(canonical_lead(name), unit, rate, counts * resolution) for name, counts in leads]


def _full_disclosure(section: ElementTree.Element) -> list[Channel]:
    """It holds a second of each lead in turn."""
    rate, resolution, unit = _scale(section)
    names = [canonical_lead(name.strip()) for name in section.findtext("LeadOrder", "").split(",")]
    check_size(0, len(names))
    counts = _counts(section.findtext("FullDisclosureData"))
    if not all(names) or len(counts) % (len(names) * round(rate)):
        raise EcgError(_DAMAGED)
    seconds = counts.reshape(-1, len(names), round(rate)) * resolution
    return [Channel(name, unit, rate, seconds[:, i].ravel()) for i, name in enumerate(names)]


def read_cardiosoft(path: Path, request: Request) -> Recording:
    """Read the resting strip; of an exercise test, which has no single strip, the full disclosure."""
    check_parsed_whole(path)
    try:
        with open_text(path) as file:
            root = ElementTree.fromstring(file.read().lstrip())
    except ElementTree.ParseError:
        raise EcgError(_DAMAGED) from None
    channels = []
    if (strip := root.find("StripData[WaveformData]")) is not None:
        channels = _strip(strip)
    elif (whole := root.find("FullDisclosure[FullDisclosureData]")) is not None:
        channels = _full_disclosure(whole)
    if not channels or not len(channels[0].values):
        raise EcgError("It holds no rhythm waveform, and a median beat is no recording. Export it with the rhythm.")
    clock = ":".join(root.findtext(f"ObservationDateTime/{part}", "").strip() for part in ("Hour", "Minute", "Second"))
    return assemble(channels, request, time_of_day(clock))
