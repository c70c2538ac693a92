"""Channel names: which are ECG, which lead to prefer, and the twelve standard leads."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import permutations
from typing import TypeVar

import numpy as np

from ..errors import EcgError

Opened = TypeVar("Opened")
LeadChoice = str | int | Sequence[str | int] | None  # a name, a number from 0, a list of those, or "I,II,V2"

STANDARD_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")

# The numbers that SCP-ECG, DICOM and the MDC nomenclature share.
CODED_LEADS = dict(enumerate(["I", "II", *STANDARD_LEADS[6:], "V7", "V2R", "V3R", "V4R", "V5R", "V6R", "V7R"], 1))
CODED_LEADS |= dict(enumerate(["III", "aVR", "aVL", "aVF", "-aVR", "V8", "V9", "V8R", "V9R"], 61))

# Each limb lead as a sum of leads I and II (Einthoven and Goldberger).
_LIMB = {"I": (1, 0), "II": (0, 1), "III": (-1, 1), "aVR": (-0.5, -0.5), "aVL": (1, -0.5), "aVF": (-0.5, 1)}
_MOST_LIMB_ERROR = 0.15  # of the derived leads' steps; rounding to counts leaves less
_BY_UPPER_CASE = {name.upper(): name for name in STANDARD_LEADS} | {"DI": "I", "DII": "II", "DIII": "III"}
_LONGEST_NAME = 120
_ASIDE = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_FILLER = re.compile(r"mdc|e[ck]g|lead|ableitung|d[ée]rivation|derivaci[óo]n", re.I)
_INVERTED = re.compile(r"(?<![^\s_:(\[])[-−–](?=a?v|i)|neg(ative|ated)?|inv(erted|erse)?|minus|(?<=avr)[-−–]$", re.I)
_ECG_WORD = re.compile(r"e[ck]g|electrocardio|elektrokardio", re.I)
_LEAD_WORD = re.compile(r"\blead|ableitung|d[ée]rivation", re.I)
_OTHER_ECG_LEAD = re.compile(r"ML(I|II|III)?|MCL\d?|M?V\d?R?|C[MCS]\d|V[XYZ]|MOD\.?V\d", re.I)
_LIMB_OR_SCALP = re.compile(r"D[1-3]", re.I)  # limb leads in French, and electrodes of an EEG cap
_IEC_CHEST = re.compile(r"C([1-6])", re.I)  # chest leads on IEC cables, and electrodes of an EEG cap
_AGAINST = r"( ?[-:] ?\w+)?\.*"  # an electrode's reference, and the dots that pad its name
# The 10-5 system (Oostenveld and Praamstra 2001), which holds the 10-10 and 10-20 systems
_SCALP = re.compile(
    rf"(n|fp|afp|aff?|f|f[fc]c|f[ft]t|fc|ft|c|t|c[cp]p|t[tp]p|cp|tp|p|p[po]o|po|o|oi|i|cb)(\d{{1,2}}h?|z){_AGAINST}",
    re.I,
)
# Beside the scalp's, these are electrodes too: ears, mastoids, eyes and a net's own numbers.
_ON_THE_HEAD = re.compile(
    rf"([am][12]|e\d{{1,3}}|[lr]pa|[lr]m|nas|v?ref|gnd|cms|drl|[hv]eo[glru]?|[is]o[12]?){_AGAINST}", re.I
)
_NOT_ECG = re.compile(
    r"(?<![a-z])(eeg|eog|emg|eda|gsr|ppg|pleth\w*|resp\w*|rsp|abp|art|n?bp|pap|cvp|icp|spo2|sao2|co2|temp\w*|"
    r"acc(el\w*|[xyz])?|gyro?\w*|mag(net\w*|[xyz])?|hrv?|bpm|rri?|ibi|heart.?rate|pulse|pressure|flow|airflow|"
    r"(?<!vation )thor\w*|abdo\w*|"
    r"snore|chin|mentalis|tibialis|[lr]oc|position|status|markers?|events?|trigger|annotations?|"
    r"labels?|class|quality|battery|peaks?)(?![a-z])",
    re.I,
)
# What devices record about an ECG, and name after it.
_ABOUT_ECG = re.compile(
    r"(?<![a-z])((leads?|e[ck]g)?off|loff|lod?|imp|impedance|contact|flags?|valid\w*|fail\w*|fault|sqi|rate|gain|"
    r"state|(dis)?connected|detect\w*|saturat\w*|artifacts?|artefacts?|id|rssi|onsets?|offsets?|"
    r"phase|time(stamps?)?)(?![a-z])",
    re.I,
)
PLAIN_NAME = re.compile(r"(raw|value|signal|sample|volt\w*|amplitude|data|adc|ch(annel)?|[xy])s?[\s_]?\d*", re.I)
OTHER_UNIT = re.compile(r"mmhg|cmh2o|[kh]?pa|m?g|m/.*|bpm|%|°.*|deg.*|dps|rad/s|[km]?(ohms?|ω)|[uµμ]t|l/\w+", re.I)


@lru_cache(maxsize=4096)
def _bare(name: str) -> str:
    return _FILLER.sub("", _ASIDE.sub("", name)).strip(" \t_:-")


def _standard(name: str) -> str | None:
    bare = _bare(name)
    return _BY_UPPER_CASE.get(re.sub(r"(?<=[AV])[\s_-]", "", bare.upper()))


@lru_cache(maxsize=4096)
def canonical_lead(name: str) -> str:
    """The standard spelling of a lead's name, or the name itself if it is not one of the twelve, or one inverted.

    >>> [canonical_lead(name) for name in ["avr", "ECG Lead II", "Lead I (Einthoven)", "MLII", "Lead −aVR", "I-II"]]
    ['aVR', 'II', 'I', 'MLII', '-aVR', 'I-II']
    """
    if len(name) > _LONGEST_NAME:
        return name
    upright, signs = _INVERTED.subn("", name)
    if signs and (lead := _standard(upright)):
        return f"-{lead}"
    return _standard(name) or name


@lru_cache(maxsize=4096)
def is_ecg(name: str) -> bool | None:
    """Whether a channel's name says that it is an ECG; None if the name does not tell.

    >>> [is_ecg(name) for name in ["EKG 1", "ECG Imp", "leadsOff", "A1"]]
    [True, False, False, None]
    """
    name = name.strip()[:_LONGEST_NAME]
    if canonical_lead(name).removeprefix("-") in STANDARD_LEADS or _OTHER_ECG_LEAD.fullmatch(name):
        return True
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", _ASIDE.sub("", name))
    if _SCALP.fullmatch(name) or _NOT_ECG.search(name) or _NOT_ECG.search(words) or _ABOUT_ECG.search(words):
        return False
    return True if _ECG_WORD.search(name) or _LEAD_WORD.search(name) else None


def names_in_context(names: Sequence[str]) -> list[str]:
    """With the standard name for each lead that only the other names show to be one.

    `C1` to `C6` are chest leads beside limb leads, or if they are called ECG; but not beside other electrodes of an
    EEG, nor as the `C3` and `C4` of a sleep study. UK Biobank writes `I,2,3`.

    >>> names_in_context(["I", "2", "3", "C1"]), names_in_context(["I", "II", "C3", "C4"])
    (['I', 'II', 'III', 'V1'], ['I', 'II', 'C3', 'C4'])
    """
    found = list(names)
    for at in range(len(names) - 2):
        first, *following = map(canonical_lead, names[at : at + 4])
        own_numbers = at == 1  # columns without a name go by their numbers from 0
        if following[:2] == ["2", "3"] and ((first == "I" and not own_numbers) or following[2:] == ["aVR"]):
            found[at : at + 3] = STANDARD_LEADS[:3]
    chest = {i: f"V{match[1]}" for i, name in enumerate(names) if (match := _IEC_CHEST.fullmatch(_bare(name)))}
    if not chest or set(chest.values()) & (standard := set(map(canonical_lead, found))):
        return found
    on_scalp = sum(bool(_SCALP.fullmatch(name.strip())) for i, name in enumerate(names) if i not in chest) > 1
    beside_limbs = len(standard & set(_LIMB)) >= 2 and not on_scalp and not set(chest.values()) <= {"V3", "V4"}
    return [chest[i] if i in chest and (beside_limbs or is_ecg(name)) else name for i, name in enumerate(found)]


def with_chosen_leads(choice: LeadChoice, opening: Callable[[list[str | int] | None], Opened]) -> Opened:
    """Open something with the leads that a user chose. A text is split at its commas, unless a channel is so named.

    >>> with_chosen_leads("V1, I", lambda leads: select_channels(["I", "II", "V1"], leads))
    [2, 0]
    """
    if choice is None:
        return opening(None)
    if isinstance(choice, str) and "," in choice:
        with suppress(EcgError):
            return opening([choice])
        return opening(list(dict.fromkeys(name.strip() for name in choice.split(",") if name.strip())))
    return opening([choice] if isinstance(choice, str | int | np.integer) else list(choice))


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


def _as_stored(names: Sequence[str], lead: str | int) -> str | int:
    """`-aVR` for `aVR`, if that is how the file holds it."""
    stored = set(map(canonical_lead, names))
    wanted = canonical_lead(str(lead))
    return f"-{wanted}" if wanted not in stored and f"-{wanted}" in stored else lead


def select_channels(
    names: Sequence[str], leads: Sequence[str | int] | None, units: Sequence[str] | None = None
) -> list[int]:
    """The channels asked for; else those named as ECG; else those that neither name nor unit rules out."""
    stored, names = names, names_in_context(names)
    if leads is not None:
        if not len(leads):
            raise EcgError("The list of leads is empty. Name at least one, or pass None for the ECG channels.")
        renamed = {old.casefold(): new for old, new in zip(stored, names, strict=True) if old != new}
        asked = [renamed.get(lead.casefold(), lead) if isinstance(lead, str) else lead for lead in leads]
        return [find_lead(names, _as_stored(names, lead)) for lead in asked]
    possible = [i for i in range(len(names)) if not (units and OTHER_UNIT.fullmatch(units[i].strip()))]
    if any(_SCALP.fullmatch(name.strip()) or "eeg" in name.lower() for name in names):
        possible = [i for i in possible if not _ON_THE_HEAD.fullmatch(names[i].strip())]
    named = [i for i in possible if is_ecg(names[i])]
    unknown = [i for i in possible if is_ecg(names[i]) is None]
    if named and all(_LIMB_OR_SCALP.fullmatch(names[i]) for i in unknown):
        beside_leads = not any(_ECG_WORD.search(names[i]) for i in named)
        return sorted(named + unknown) if beside_leads else named
    if chosen := named or unknown or [i for i, name in enumerate(names) if is_ecg(name)]:
        return chosen
    raise EcgError(
        f"No channel is named as an ECG (found: {', '.join(names) or 'none'}). "
        "If one is, choose it with --lead (leads= in Python)."
    )


def standard_names(names: Sequence[str], asked: Sequence[str | int] | None = None) -> list[str]:
    """`names_in_context` for the channels that were read. One that was `asked` for as `V1` has lost its context."""
    found = names_in_context(names)
    if asked is None or len(asked) != len(names):
        return found
    for i, wanted in enumerate(canonical_lead(str(lead)) for lead in asked):
        if wanted in STANDARD_LEADS and (_IEC_CHEST.fullmatch(_bare(found[i])) or found[i].isdecimal()):
            found[i] = wanted
    return found


def inverted_leads(names: Sequence[str]) -> dict[int, str]:
    """The columns that hold a lead upside down, as Cabrera's order has `-aVR`, each with the lead's own name."""
    stored = [canonical_lead(name) for name in names]
    inverted = {i: name[1:] for i, name in enumerate(stored) if name[:1] == "-" and name[1:] in STANDARD_LEADS}
    return {i: name for i, name in inverted.items() if name not in stored}


def preferred_order(names: Sequence[str]) -> list[int]:
    """Columns from the best to the worst guess for one-lead analysis: lead II, then file order."""
    return sorted(range(len(names)), key=lambda i: canonical_lead(names[i]).upper() not in ("II", "MLII"))


def limb_order(limbs: np.ndarray) -> list[str]:
    """The names of `(samples, 6)` limb leads that start with I and II. Data sets differ in how the rest follow.

    It is the standard order, unless another obeys Einthoven's and Goldberger's laws closely, and far better.
    """
    limbs = limbs[np.isfinite(limbs).all(axis=1)].astype(float)
    steps = np.diff(limbs, axis=0)
    errors = {
        order: np.abs(steps[:, :2] @ np.array([_LIMB[name] for name in order]).T - steps[:, 2:]).sum()
        for order in permutations(STANDARD_LEADS[2:6])
    }
    best = min(errors, key=errors.__getitem__)
    plain = errors[best] <= min(_MOST_LIMB_ERROR * np.abs(steps[:, 2:]).sum(), errors[STANDARD_LEADS[2:6]] / 3)
    return ["I", "II", *(best if plain else STANDARD_LEADS[2:6])]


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
