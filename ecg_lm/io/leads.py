"""Channel names: which are ECG, which lead to prefer, and the twelve standard leads."""

import re
from collections.abc import Sequence

import numpy as np

from ..errors import EcgError

STANDARD_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")

# Each limb lead as a sum of leads I and II (Einthoven and Goldberger).
_LIMB = {"I": (1, 0), "II": (0, 1), "III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}
_BY_UPPER_CASE = {name.upper(): name for name in STANDARD_LEADS}
_ECG_WORD = re.compile(r"e[ck]g|electrocardio|elektrokardio|\blead|ableitung|d[ée]rivation", re.I)
_OTHER_ECG_LEAD = re.compile(r"ML(I|II|III)?|MCL\d?|M?V\d?R?|C[MCS]\d|D[1-3]|V[XYZ]|MOD\.?V\d", re.I)
_NOT_ECG = re.compile(
    r"(?<![a-z])(eeg|eog|emg|eda|gsr|ppg|pleth\w*|resp\w*|abp|art|n?bp|pap|cvp|icp|spo2|sao2|co2|temp\w*|"
    r"acc(el\w*)?|gyro?\w*|hr|bpm|rr|ibi|heart.?rate|pulse|pressure|flow|airflow|thor\w*|abdo\w*|snore|"
    r"position|status|markers?|events?|trigger|annotations?|labels?|class|quality|battery|peaks?)(?![a-z])"
    r"|^(fp|af|f|fc|c|cp|p|po|o|t)(\d{1,2}|z)(-\w+)?\.*$",
    re.I,
)


def canonical_lead(name: str) -> str:
    """The standard spelling of a lead's name, or the name itself if it is not one of the twelve.

    >>> [canonical_lead(name) for name in ["avr", "ECG Lead II", "Lead I (Einthoven)", "MLII"]]
    ['aVR', 'II', 'I', 'MLII']
    """
    bare = re.sub(r"\(.*?\)|\[.*?\]|e[ck]g|lead|ableitung|d[ée]rivation|[\s_:-]", "", name, flags=re.I)
    return _BY_UPPER_CASE.get(bare.upper(), name)


def is_ecg(name: str) -> bool | None:
    """Whether a channel's name says that it is an ECG; None if the name does not tell."""
    if canonical_lead(name) in STANDARD_LEADS or _OTHER_ECG_LEAD.fullmatch(name.strip()):
        return True
    if _NOT_ECG.search(name.strip()):
        return False
    return True if _ECG_WORD.search(name) else None


def find_lead(names: Sequence[str], lead: str | int) -> int:
    """The column of a lead given by name, in any case, or by its number counted from 0."""
    if isinstance(lead, str):
        for spell in (str, lambda name: canonical_lead(name).strip().casefold()):
            matches = [i for i, name in enumerate(names) if spell(name) == spell(lead)]
            if len(matches) > 1:
                raise EcgError(f"Several leads are named {lead!r}. Choose one by number: {matches}.")
            if matches:
                return matches[0]
    if str(lead).isdecimal() and int(lead) < len(names):
        return int(lead)
    raise EcgError(f"There is no lead {lead!r}. Choose a name or a number from 0: {', '.join(names)}.")


def select_channels(names: Sequence[str], leads: Sequence[str | int] | None) -> list[int]:
    """The channels asked for; else those named as ECG; else those not named as something else."""
    if leads is not None:
        return [find_lead(names, lead) for lead in leads]
    for verdict in (True, None):
        if chosen := [i for i, name in enumerate(names) if is_ecg(name) is verdict]:
            return chosen
    raise EcgError(
        f"No channel is named as an ECG (found: {', '.join(names) or 'none'}). "
        "If one is, choose it with --lead (leads= in Python)."
    )


def preferred_order(names: Sequence[str]) -> list[int]:
    """Columns from the best to the worst guess for one-lead analysis: lead II, then file order."""
    return sorted(range(len(names)), key=lambda i: canonical_lead(names[i]).upper() not in ("II", "MLII"))


def arrange_leads(signal: np.ndarray, names: Sequence[str], wanted: Sequence[str]) -> np.ndarray:
    """Return `(samples, len(wanted))` in the wanted order, deriving limb leads from any two others."""
    have = {canonical_lead(name).casefold(): i for i, name in enumerate(names)}
    targets = [canonical_lead(name) for name in wanted]
    limbs = [name for name in _LIMB if name.casefold() in have][:2]
    missing = [name for name in targets if name.casefold() not in have and not (name in _LIMB and len(limbs) == 2)]
    if missing:
        raise EcgError(
            f"Missing lead {', '.join(missing)}: the recording has {', '.join(names)}. "
            f"Give {', '.join(wanted)}; any two limb leads can stand for all six."
        )
    columns = []
    for name in targets:
        if name.casefold() in have:
            columns.append(signal[:, find_lead(names, name)])
        else:
            weights = np.linalg.solve(np.array([_LIMB[limb] for limb in limbs]).T, np.array(_LIMB[name]))
            columns.append(signal[:, [have[limb.casefold()] for limb in limbs]] @ weights)
    return np.stack(columns, axis=1)
