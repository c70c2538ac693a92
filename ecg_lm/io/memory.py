"""Arrays, DataFrames and mappings that a caller passes as one recording."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import EcgError
from .beat_times import BeatTimes, Source, beat_times_of, signal_only
from .channels import Request
from .evidence import beats_coincide
from .frames import from_frame
from .leads import STANDARD_LEADS, canonical_lead
from .recording import MAX_LEADS, Recording, check_rate, check_signal, default_leads, numeric_array, upright
from .tables import check_not_beats
from .units import with_unit

MOST_UNNAMED_LEADS = 15
_FEWEST_SAMPLES = MAX_LEADS + 1


def _samples_first(array: np.ndarray, leads: Sequence[str] | None, rate: float | None) -> np.ndarray:
    if array.ndim == 3 and len(array) == 1:
        array = array[0]
    if array.ndim == 2 and len(array) > MOST_UNNAMED_LEADS:
        check_not_beats(array)
    if array.ndim != 2 or array.shape[0] >= array.shape[1]:
        return array
    count, samples = array.shape
    if count == 1 or (leads is not None and len(leads) == count):
        return array.T
    if count > MOST_UNNAMED_LEADS or samples < _FEWEST_SAMPLES or beats_coincide(array, check_rate(rate)) is False:
        raise EcgError(
            f"The signal has shape {array.shape}, which could be {count} leads or a batch of {count} recordings. "
            "For leads, name them with leads= or transpose it to (samples, leads); for a batch, pass list(signal)."
        )
    return array.T


def _from_mapping(value: Mapping[Any, Any], rate: float | None, leads: Sequence[str] | None) -> Recording:
    stated = value.get("sampling_rate")
    if stated is not None:
        rate = Request(None if rate is None else check_rate(rate)).rate(check_rate(stated))
    if "array" in value:
        return from_memory(value["array"], rate, value.get("leads", leads))
    if names := [name for name in value if canonical_lead(str(name)) in STANDARD_LEADS]:
        return from_memory([numeric_array(value[name]) for name in names], rate, names)
    raise EcgError(f"A recording needs the keys 'array' (or 'peaks') and 'sampling_rate', but has {list(value)}.")


def _with_own_unit(recording: Recording, row: Mapping[Any, Any]) -> Recording:
    if "unit" not in row:
        return recording
    unit = row["unit"]
    if unit is None or unit != unit:  # as a `Recording` without a unit leaves its cell of a table
        return replace(recording, unit=None)
    return with_unit(recording, unit)


def source_from_memory(
    value: Any, sampling_rate: float | None = None, leads: Sequence[str] | None = None, lead: str | int | None = None
) -> Source:
    """`as_source` for everything but a path."""
    if isinstance(value, Recording) and lead is None:
        return upright(value)
    leads = [leads] if isinstance(leads, str) else leads
    if times := beat_times_of(value, sampling_rate):
        return times
    if hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if hasattr(value, "iloc"):
        request = Request(
            None if sampling_rate is None else check_rate(sampling_rate), None if lead is None else [lead]
        )
        source = from_frame(value, request, leads)
        return source if isinstance(source, BeatTimes) else upright(source)
    if isinstance(value, Mapping):
        value = _with_own_unit(_from_mapping(value, sampling_rate, leads), value)
    if not isinstance(value, Recording):
        array = numeric_array(list(value) if isinstance(value, Iterator) else value)
        signal = check_signal(_samples_first(array, leads, sampling_rate))
        names = default_leads(signal.shape[1]) if leads is None else list(leads)
        value = Recording(signal, check_rate(sampling_rate), names)
    value = value if lead in value.leads else upright(value)
    return value if lead is None else value.select(lead)


def from_memory(
    value: object, sampling_rate: float | None = None, leads: Sequence[str] | None = None, lead: str | int | None = None
) -> Recording:
    """`as_recording` for everything but a path."""
    return signal_only(source_from_memory(value, sampling_rate, leads, lead))
