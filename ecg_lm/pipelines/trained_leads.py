"""Showing a fine-tuned model the leads that it learned from."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from transformers import PreTrainedConfig

from ..errors import EcgWarning
from ..io.leads import STANDARD_LEADS, arrange_leads, canonical_lead, preferred_order
from ..io.recording import Recording

_LIMB_LEADS = STANDARD_LEADS[:6]


def _key(name: str) -> str:
    """Monitors' modified lead II stands for lead II."""
    return canonical_lead(name).casefold().replace("mlii", "ii")


def varying_columns(recording: Recording) -> list[int]:
    """The leads that are neither flat nor missing, judged on a sample."""
    sample = np.asarray(recording.signal[:: max(1, len(recording.signal) // 10_000)], float)
    return np.flatnonzero(np.fmax.reduce(sample) > np.fmin.reduce(sample)).tolist()


def _with_limb_leads(recording: Recording, wanted: Sequence[str]) -> Recording:
    """Add the wanted limb leads that two others give."""
    have = [canonical_lead(name) for name in recording.leads]
    absent = [name for name in _LIMB_LEADS if name not in have and name in map(canonical_lead, wanted)]
    if not absent or len(set(have) & set(_LIMB_LEADS)) < 2:
        return recording
    derived = arrange_leads(recording.signal, recording.leads, absent)
    return replace(recording, signal=np.hstack([recording.signal, derived]), leads=[*recording.leads, *absent])


def _take(recording: Recording, columns: list[int]) -> Recording:
    if columns == list(range(len(recording.leads))):
        return recording
    return replace(recording, signal=recording.signal[:, columns], leads=[recording.leads[i] for i in columns])


def trained_leads(recording: Recording, config: PreTrainedConfig) -> Recording:
    """The recording's leads that are in `config.leads`, or else others in their place. Warns if some are lacking.

    Unnamed columns, as many as the model's leads, are taken to be those. A model that names no leads gets them all.
    """
    wanted = getattr(config, "leads", None)
    if not wanted or not (live := varying_columns(recording)):
        return recording
    fewest, most = getattr(config, "lead_counts", None) or (len(wanted), len(wanted))
    if len(recording.leads) == most and all(name.isdecimal() for name in recording.leads):
        recording = replace(recording, leads=wanted[:most])
    source = _with_limb_leads(_take(recording, live), wanted if len(wanted) == most else ())
    rank = {_key(name): i for i, name in reversed(list(enumerate(wanted)))}
    found = sorted((rank[_key(name)], i) for i, name in enumerate(source.leads) if _key(name) in rank)[:most]
    chosen = _take(source, sorted([i for _, i in found] or preferred_order(source.leads)[:most]))
    standard = set(map(_key, STANDARD_LEADS))
    other = not found and all(standard & set(map(_key, names)) for names in (wanted, chosen.leads))
    if other or len(chosen.leads) < fewest:
        warnings.warn(
            f"The model was trained on lead {', '.join(wanted)}, but reads only {', '.join(chosen.leads)} here. "
            "Its results may be worse than those it was tested with.",
            EcgWarning,
            stacklevel=2,
        )
    if all(name.isdecimal() for name in wanted):  # it has learned from leads without names
        return replace(chosen, leads=[str(i) for i in range(len(chosen.leads))])
    return chosen
