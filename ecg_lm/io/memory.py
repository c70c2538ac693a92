"""Arrays, DataFrames and mappings that a caller passes as one recording."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import EcgError
from .channels import Request
from .frames import from_frame
from .leads import STANDARD_LEADS, canonical_lead
from .recording import MAX_LEADS, Recording, check_rate, check_signal, default_leads, numeric_array, upright

_MOST_UNNAMED_LEADS = 15
_FEWEST_SAMPLES = MAX_LEADS + 1
_LOOK_SECONDS, _BIN_SECONDS = 30, 0.1


def _are_strangers(rows: np.ndarray, rate: float) -> bool:
    """Whether rows hold clear beats that fall at unrelated times, as the leads of one heart never do."""
    size = round(_BIN_SECONDS * rate)
    slopes = np.nan_to_num(np.abs(np.diff(rows[:, : round(_LOOK_SECONDS * rate)].astype(float))), posinf=0)
    if (bins := slopes.shape[1] // size) < 40:
        return False
    activity = slopes[:, : bins * size].reshape(len(rows), bins, size).max(axis=2)
    beating = activity[np.quantile(activity, 0.95, axis=1) > 3 * np.median(activity, axis=1)]
    if len(beating) < 2:
        return False
    return bool(np.median(np.corrcoef(beating)[np.triu_indices(len(beating), 1)]) < (0.15 if len(rows) == 2 else 0.3))


def _samples_first(array: np.ndarray, leads: Sequence[str] | None, rate: float | None) -> np.ndarray:
    if array.ndim == 3 and len(array) == 1:
        array = array[0]
    if array.ndim != 2 or array.shape[0] >= array.shape[1]:
        return array
    count, samples = array.shape
    if count == 1 or (leads is not None and len(leads) == count):
        return array.T
    if count > _MOST_UNNAMED_LEADS or samples < _FEWEST_SAMPLES or _are_strangers(array, check_rate(rate)):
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
        recording = from_memory(value["array"], rate, value.get("leads", leads))
        return replace(recording, unit=value["unit"]) if "unit" in value else recording
    if names := [name for name in value if canonical_lead(str(name)) in STANDARD_LEADS]:
        return from_memory([numeric_array(value[name]) for name in names], rate, names)
    raise EcgError(f"A recording needs the keys 'array' and 'sampling_rate', but has {list(value)}.")


def from_memory(
    value: Any, sampling_rate: float | None = None, leads: Sequence[str] | None = None, lead: str | int | None = None
) -> Recording:
    """`as_recording` for everything but a path."""
    leads = [leads] if isinstance(leads, str) else leads
    if hasattr(value, "to_pandas"):
        value = value.to_pandas()
    if hasattr(value, "iloc"):
        request = Request(
            None if sampling_rate is None else check_rate(sampling_rate), None if lead is None else [lead]
        )
        return upright(from_frame(value, request, leads))
    if isinstance(value, Mapping):
        value = _from_mapping(value, sampling_rate, leads)
    if not isinstance(value, Recording):
        array = numeric_array(list(value) if isinstance(value, Iterator) else value)
        signal = check_signal(_samples_first(array, leads, sampling_rate))
        names = default_leads(signal.shape[1]) if leads is None else list(leads)
        value = Recording(signal, check_rate(sampling_rate), names)
    value = value if lead in value.leads else upright(value)
    return value if lead is None else value.select(lead)
