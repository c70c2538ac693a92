"""DICOM waveforms, through `pydicom`."""

from pathlib import Path
from typing import Any

import numpy as np

from ..errors import EcgError
from .channels import Channel, Request, assemble, check_size
from .leads import canonical_lead
from .recording import Recording


def _name(definition: Any, number: int) -> str:
    source = definition.get("ChannelSourceSequence")
    return canonical_lead(str((source and source[0].get("CodeMeaning")) or definition.get("ChannelLabel") or number))


def _unit(definition: Any) -> str:
    units = definition.get("ChannelSensitivityUnitsSequence")
    return str(units[0].get("CodeValue", "")) if units else ""


def read_dicom(path: Path, request: Request) -> Recording:
    """Read the longest recorded waveform. A derived one, such as the median beat, is passed over."""
    import pydicom
    from pydicom.waveforms import multiplex_array

    dataset = pydicom.dcmread(path, force=True)
    groups = list(dataset.get("WaveformSequence") or [])
    if not groups:
        raise EcgError("It holds no waveform, or is truncated. Export the ECG as a waveform, not a picture or report.")
    group = max(groups, key=lambda g: (g.get("WaveformOriginality") != "DERIVED", g.NumberOfWaveformSamples))
    samples, count, rate = group.NumberOfWaveformSamples, group.NumberOfWaveformChannels, float(group.SamplingFrequency)
    check_size(samples, count, rate)
    held = len(group.get("WaveformData") or b"") * 8 // (group.WaveformBitsAllocated * count)
    if held < samples:
        raise EcgError(f"It is truncated: it holds {held:,} of {samples:,} samples. Copy it again.")
    definitions = group.ChannelDefinitionSequence
    if held > samples + 1 or len(definitions) != count:
        raise EcgError("It is inconsistent: its counts of samples or channels do not fit its data. Export it again.")
    names, index = [_name(d, i) for i, d in enumerate(definitions)], next(i for i, g in enumerate(groups) if g is group)
    values = multiplex_array(dataset, index, as_raw=False)
    if padding := group.get("WaveformPaddingValue"):
        raw = multiplex_array(dataset, index, as_raw=True)
        values[raw == np.frombuffer(padding, raw.dtype, 1)[0]] = np.nan
    chosen = range(len(names))
    return assemble([Channel(names[i], _unit(definitions[i]), rate, values[:, i]) for i in chosen], request)
