"""PTB-XL's 71 statements and two of the axis in plain words, and which deserve to be printed together."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy.special import logit

# From the gravest to the most harmless.
TEXTS = {
    "3AVB": "Complete (third-degree) AV block",
    "2AVB": "Second-degree AV block",
    "INJAS": "Subendocardial injury, anteroseptal",
    "INJAL": "Subendocardial injury, anterolateral",
    "INJLA": "Subendocardial injury, lateral",
    "INJIL": "Subendocardial injury, inferolateral",
    "INJIN": "Subendocardial injury, inferior",
    "ALMI": "Anterolateral infarct",
    "AMI": "Anterior infarct",
    "ASMI": "Anteroseptal infarct",
    "IPLMI": "Inferior, posterior and lateral infarct",
    "IPMI": "Inferior and posterior infarct",
    "ILMI": "Inferolateral infarct",
    "IMI": "Inferior infarct",
    "LMI": "Lateral infarct",
    "PMI": "Posterior infarct",
    "STE_": "ST elevation, non-specific",
    "SVTAC": "Supraventricular tachycardia",
    "PSVT": "Paroxysmal supraventricular tachycardia",
    "AFIB": "Atrial fibrillation",
    "AFLT": "Atrial flutter",
    "WPW": "Pre-excitation (Wolff-Parkinson-White pattern)",
    "LNGQT": "Long QT interval",
    "ANEUR": "ST-T pattern of a ventricular aneurysm",
    "ISCAL": "ST-T changes of ischemia, anterolateral",
    "ISCAN": "ST-T changes of ischemia, anterior",
    "ISCAS": "ST-T changes of ischemia, anteroseptal",
    "ISCIL": "ST-T changes of ischemia, inferolateral",
    "ISCIN": "ST-T changes of ischemia, inferior",
    "ISCLA": "ST-T changes of ischemia, lateral",
    "ISC_": "ST-T changes of ischemia or strain",
    "CLBBB": "Complete left bundle branch block",
    "PACE": "Paced rhythm",
    "CRBBB": "Complete right bundle branch block",
    "EL": "Changes that suggest an electrolyte or drug effect",
    "LVH": "Left ventricular hypertrophy",
    "RVH": "Right ventricular hypertrophy",
    "SEHYP": "Septal hypertrophy",
    "IVCD": "Intraventricular conduction delay, non-specific",
    "ILBBB": "Incomplete left bundle branch block",
    "LPFB": "Left posterior fascicular block",
    "LAFB": "Left anterior fascicular block",
    "1AVB": "First-degree AV block",
    "LPR": "Long PR interval",
    "BIGU": "Bigeminy: every second beat is early",
    "TRIGU": "Trigeminy: every third beat is early",
    "PVC": "Premature ventricular beats",
    "SVARR": "Supraventricular arrhythmia",
    "PAC": "Premature atrial beats",
    "PRC(S)": "Premature beats of uncertain origin",
    "QWAVE": "Q waves",
    "STD_": "ST depression, non-specific",
    "DIG": "Changes that suggest a digitalis effect",
    "INVT": "Inverted T waves",
    "NST_": "ST changes, non-specific",
    "NDT": "T-wave abnormality, not diagnostic",
    "TAB_": "Abnormal T waves",
    "NT_": "T-wave changes, non-specific",
    "LOWT": "Low T waves",
    "LAO/LAE": "Left atrial overload or enlargement",
    "RAO/RAE": "Right atrial overload or enlargement",
    "VCLVH": "QRS voltage meets criteria for left ventricular hypertrophy",
    "HVOLT": "High QRS voltage",
    "LVOLT": "Low QRS voltage in limb and chest leads",
    "ABQRS": "Abnormal QRS complex",
    "LAD": "Left axis deviation",
    "RAD": "Right axis deviation",
    "IRBBB": "Incomplete right bundle branch block",
    "STACH": "Sinus tachycardia",
    "SBRAD": "Sinus bradycardia",
    "SARRH": "Sinus arrhythmia",
    "SR": "Sinus rhythm",
    "NORM": "Normal ECG",
}
NORMAL = "NORM"
SINUS = frozenset({"SR", "SARRH", "SBRAD", "STACH"})
NEEDS_A_UNIT = frozenset({"LVH", "RVH", "SEHYP", "VCLVH", "HVOLT", "LVOLT", "LOWT", "RAO/RAE"})
_TACHYCARDIAS = {"SVTAC", "PSVT"}
WITHOUT_PR = frozenset({"AFIB", "AFLT", "3AVB", *_TACHYCARDIAS})
NOT_SINUS = frozenset({*WITHOUT_PR, "2AVB", "PACE"})
INFARCTS = frozenset({"ALMI", "AMI", "ASMI", "IPLMI", "IPMI", "ILMI", "IMI", "LMI", "PMI"})
_REPOLARISATION = {code for code in TEXTS if code.startswith(("INJ", "ISC"))}
_REPOLARISATION |= {"STE_", "STD_", "NST_", "NDT", "NT_", "TAB_", "INVT", "LOWT", "DIG", "EL", "ANEUR", "LNGQT"}
# What is read in the limb leads, and so needs them to be what their names say.
NEEDS_THE_LIMBS = frozenset(
    {"LAD", "RAD", "LAFB", "LPFB", "QWAVE", "ABQRS", "INVT", *INFARCTS - {"AMI", "ASMI", "PMI"}}
)
NEEDS_THE_LIMBS |= {"INJLA", "INJIL", "INJIN", "ISCIL", "ISCIN", "ISCLA"}

# The probabilities from which a statement is worded plainly, and as probable. Below those it is possible.
DEFINITE, PROBABLE = 0.8, 0.5
CERTAINTIES = ("definite", "probable", "possible")
DEFAULT_THRESHOLD = 0.5

_SPREAD_OUT = {*INFARCTS, *_REPOLARISATION, "QWAVE", "ABQRS", "LVH", "RVH", "SEHYP", "VCLVH", "HVOLT"}
# A ventricle that is reached late or from elsewhere mimics these, so they go unsaid once it is probable.
_MIMICS: dict[str, Collection[str]] = {
    "CLBBB": _SPREAD_OUT,
    "WPW": {*_SPREAD_OUT, "CLBBB", "ILBBB", "CRBBB", "IRBBB", "IVCD", "LAFB", "LPFB"},
    "PACE": {*_SPREAD_OUT, "CLBBB", "ILBBB", "CRBBB", "IRBBB", "IVCD", "LAFB", "LPFB", "LAD", "RAD", "WPW"},
    "CRBBB": {"RVH", "PMI", "ISCAS", "ISCAN", "INJAS", "LNGQT", "ABQRS"},
}
_LONG_PR = {"1AVB", "LPR"}
# Nothing on the left can be true beside anything on the right. The one that is further above its threshold stays.
_CONTRADICTIONS: tuple[tuple[Collection[str], Collection[str]], ...] = (
    (SINUS, {"AFIB", "AFLT", *_TACHYCARDIAS}),
    ({"AFIB"}, {"AFLT", *_TACHYCARDIAS}),
    ({"AFIB", "AFLT"}, {*_LONG_PR, "PAC", "SVARR", "LAO/LAE", "RAO/RAE"}),
    (_TACHYCARDIAS, {*_LONG_PR, "PAC"}),
    ({"SBRAD"}, {"STACH"}),
    ({"3AVB"}, {"2AVB", *_LONG_PR}),
    ({"WPW"}, _LONG_PR),
    ({"CLBBB", "ILBBB"}, {"CRBBB", "IRBBB"}),
    ({"CLBBB"}, {"ILBBB", "LAFB", "LPFB", "IVCD"}),
    ({"CRBBB"}, {"IRBBB", "IVCD"}),
    ({"LAFB", "LAD"}, {"LPFB", "RAD"}),
    ({"LVOLT"}, {"HVOLT", "VCLVH", "LVH"}),
)
# A statement goes unsaid beside any of these, which say it more exactly.
_GIVES_WAY_TO: dict[str, Collection[str]] = {
    "SR": SINUS - {"SR"},
    "LPR": {"1AVB"},
    "SVTAC": {"PSVT"},
    "PRC(S)": {"PAC", "PVC"},
}
# The heart rates at which a statement can be true, with some slack.
_RATES = {"SBRAD": (0, 62), "STACH": (95, np.inf), "SR": (0, 110), NORMAL: (40, 130)}


def _contradict(a: str, b: str) -> bool:
    return any((a in left and b in right) or (b in left and a in right) for left, right in _CONTRADICTIONS)


def _suits(code: str, heart_rate: float | None) -> bool:
    low, high = _RATES.get(code, (0, np.inf))
    return heart_rate is None or low <= heart_rate <= high


def certainty_of(score: float) -> str:
    """One of `CERTAINTIES`."""
    return "definite" if score >= DEFINITE else "probable" if score >= PROBABLE else "possible"


def _wording(code: str, certainty: str, kept: set[str]) -> str:
    text = "Otherwise normal ECG" if code == NORMAL and kept - {"SR", NORMAL} else TEXTS[code]
    if certainty == "definite":
        return text
    hedge = f"{certainty[:-1]}y" if code == NORMAL else certainty
    return f"{hedge.capitalize()} {text[0].lower() + text[1:] if text[1].islower() else text}"


def choose_statements(
    scores: Mapping[str, float],
    thresholds: Mapping[str, float],
    heart_rate: float | None = None,
    withheld: Collection[str] = (),
) -> list[dict[str, Any]]:
    """`[{"label", "text", "score", "certainty"}]` for the scores that reach their thresholds.

    The most certain come first, and among those the gravest. That the ECG is normal comes last.

    A code in `withheld` is not listed, but still keeps the ECG from being called normal.

    >>> [entry["text"] for entry in choose_statements({"SR": 0.6, "AFIB": 0.9, "NORM": 0.7, "IMI": 0.6}, {})]
    ['Atrial fibrillation', 'Probable inferior infarct']
    """

    def margin(code: str) -> float:
        score, threshold = logit(np.clip([scores[code], thresholds.get(code, DEFAULT_THRESHOLD)], 1e-9, 1 - 1e-9))
        return float(score - threshold)

    above = [code for code in TEXTS if code in scores and scores[code] >= thresholds.get(code, DEFAULT_THRESHOLD)]
    kept: set[str] = set()
    for code in sorted(above, key=margin, reverse=True):
        if code not in withheld and _suits(code, heart_rate) and not any(_contradict(code, other) for other in kept):
            kept.add(code)
    if set(above) - SINUS - {NORMAL}:
        kept.discard(NORMAL)
    for code, mimicked in _MIMICS.items():
        if code in kept and scores[code] >= PROBABLE:
            kept.difference_update(mimicked)
    certainties = {code: certainty_of(scores[code]) for code in above if code in kept}
    listed = [code for code in certainties if kept.isdisjoint(_GIVES_WAY_TO.get(code, ()))]
    return [
        {
            "label": code,
            "text": _wording(code, certainties[code], kept),
            "score": round(float(scores[code]), 4),
            "certainty": certainties[code],
        }
        for code in sorted(listed, key=lambda code: (code == NORMAL, CERTAINTIES.index(certainties[code])))
    ]
