"""A twelve-lead ECG's statements: their words, those that measurements define, and which may stand together.

The codes are PTB-XL's 71 SCP statements, and two of the axis.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import logit, ndtr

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
# What is told by timing and direction. The model's score of any other statement moves with the waves' size.
FREE_OF_SIZE = SINUS | {"AFIB", "AFLT", "SVTAC", "PSVT", "PACE", "2AVB", "3AVB", "LAD", "RAD"}
FREE_OF_SIZE |= {"PVC", "PAC", "PRC(S)", "BIGU", "TRIGU"}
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
# The diagnostic statements of each of PTB-XL's superclasses, as its scp_statements.csv groups them.
SUPERCLASS_MEMBERS = {
    NORMAL: {NORMAL},
    "MI": {*INFARCTS, *(code for code in TEXTS if code.startswith("INJ"))},
    "STTC": {"NDT", "NST_", "DIG", "LNGQT", "ANEUR", "EL", *(code for code in TEXTS if code.startswith("ISC"))},
    "CD": {"1AVB", "2AVB", "3AVB", "CLBBB", "ILBBB", "CRBBB", "IRBBB", "LAFB", "LPFB", "IVCD", "WPW"},
    "HYP": {"LVH", "RVH", "SEHYP", "LAO/LAE", "RAO/RAE"},
}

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

# The limits of the statements that are definitions, for adults.
_SLOW_BPM, _FAST_BPM = 60, 100
_LONG_PR_MS, _SURELY_LONG_PR_MS = 200, 220
_LONG_QTC_MS, _SURELY_LONG_QTC_MS = 460, 500  # Fridericia's
_WIDE_QRS_MS = 120
_LEFT_AXIS_DEG, _RIGHT_AXIS_DEG = -30, 90
_UPPER_AXIS_DEG = -120  # beyond it, an axis has turned past the right
_SOKOLOW_LYON_MV, _TALL_R_MV = 3.5, 2.5  # S in V1 and R in V5 or V6 together; that R alone
# About the SD of each measurement's error. A score is the chance that the true value is beyond the limit.
_PR_ERROR_MS, _QTC_ERROR_MS, _QRS_ERROR_MS, _AXIS_ERROR_DEG, _VOLTAGE_ERROR_MV = 12, 15, 7, 8, 0.2
_ATRIAL_TACHYCARDIAS = ("AFIB", "AFLT", "SVTAC", "PSVT")
_SUSPECTED = 0.15  # their summed score, from which the atrial waves are looked at
_LEANS = 0.5  # of its threshold: a score from which the model leans to a statement


@dataclass(frozen=True)
class Evidence:
    """All that statements are chosen from.

    Attributes:
        scores: The probability of each code. One that is left out is ruled out.
        thresholds: From which each is stated.
        measurements: As `measure_beat` gives them, with any PR that was found.
        withheld: Codes that may not be stated.
    """

    scores: Mapping[str, float]
    thresholds: Mapping[str, float]
    measurements: Mapping[str, Any]
    withheld: frozenset[str] = field(default_factory=frozenset)

    def score(self, *codes: str) -> float:
        """Of any of some codes that seldom hold together."""
        return min(1.0, sum(self.scores.get(code, 0.0) for code in codes))

    def reaches(self, *codes: str, share: float = 1.0) -> bool:
        """Whether their score reaches this share of the lowest of their thresholds."""
        return self.score(*codes) >= share * min(self.thresholds.get(code, DEFAULT_THRESHOLD) for code in codes)

    def without(self, *codes: str) -> "Evidence":
        return replace(self, scores={code: score for code, score in self.scores.items() if code not in codes})

    def stating(self, code: str, score: float) -> "Evidence":
        """With a statement decided, whatever its threshold. It then outweighs any that contradicts it."""
        return replace(self, scores={**self.scores, code: score}, thresholds={**self.thresholds, code: 0.0})


def _beyond(value: float, limit: float, error: float) -> float:
    return float(ndtr((value - limit) / error))


def _if_probable(evidence: Evidence, *codes: str) -> Evidence:
    """For statements that no measurement bears out."""
    return evidence.without(*(code for code in codes if evidence.score(code) < PROBABLE))


def _sinus_rate(evidence: Evidence) -> Evidence:
    """The model, or a P wave before each beat, says that the rhythm is sinus. The rate names it."""
    bpm = evidence.measurements["heart_rate_bpm"]
    if bpm is None:
        return evidence
    code = "SBRAD" if bpm < _SLOW_BPM else "STACH" if bpm > _FAST_BPM else "SR"
    score = evidence.score(*SINUS)
    if evidence.measurements["pr_ms"] is not None and not evidence.reaches("PACE"):
        score = max(score, PROBABLE)
    rest = evidence.without("SR", "SBRAD", "STACH")
    threshold = evidence.thresholds.get("SR", DEFAULT_THRESHOLD)
    return replace(rest, scores={**rest.scores, code: score}, thresholds={**rest.thresholds, code: threshold})


def _long_interval(
    evidence: Evidence, codes: tuple[str, ...], value: float | None, limits: tuple[float, float], error: float
) -> Evidence:
    """Beyond the first limit if the model leans that way, and beyond the second in any case."""
    if value is None:
        return _if_probable(evidence, *codes)
    rest = evidence.without(*codes)
    if value >= limits[1] or (value > limits[0] and evidence.reaches(*codes, share=_LEANS)):
        return rest.stating(codes[0], (_beyond(value, limits[0], error) + max(evidence.score(*codes), PROBABLE)) / 2)
    return rest


def _bundle_branches(evidence: Evidence) -> Evidence:
    """The model finds the pattern, and the width of the complex says whether the block is complete."""
    width = evidence.measurements["qrs_ms"]
    for complete, incomplete in (("CLBBB", "ILBBB"), ("CRBBB", "IRBBB")):
        if width is not None and evidence.reaches(complete, incomplete, share=_LEANS if width > _WIDE_QRS_MS else 1):
            score = evidence.score(complete, incomplete)
            # Within the measurement's error of the limit, the model decides.
            near = abs(width - _WIDE_QRS_MS) <= _QRS_ERROR_MS
            is_complete = evidence.reaches(complete, share=_LEANS) if near else width > _WIDE_QRS_MS
            code = complete if is_complete else incomplete
            rest = evidence.without(complete, incomplete)
            threshold = min(score, evidence.thresholds.get(code, DEFAULT_THRESHOLD))
            evidence = replace(
                rest, scores={**rest.scores, code: score}, thresholds={**rest.thresholds, code: threshold}
            )
    return evidence


def _axis(evidence: Evidence) -> Evidence:
    axis = evidence.measurements["qrs_axis_deg"]
    if axis is None or _LEFT_AXIS_DEG <= axis <= _RIGHT_AXIS_DEG:
        return evidence
    if _UPPER_AXIS_DEG <= axis < _LEFT_AXIS_DEG:
        return evidence.stating("LAD", _beyond(-axis, -_LEFT_AXIS_DEG, _AXIS_ERROR_DEG))
    return evidence.stating("RAD", _beyond(axis % 360, _RIGHT_AXIS_DEG, _AXIS_ERROR_DEG))


def _voltage(evidence: Evidence) -> Evidence:
    """The criteria of Sokolow and Lyon. Where they are not met, the model must find hypertrophy probable."""
    leads = evidence.measurements["leads"]
    if leads["V5"]["r_mv"] is None and leads["V6"]["r_mv"] is None:
        return evidence
    tallest = max(leads[name]["r_mv"] or 0.0 for name in ("V5", "V6"))
    excess = max(tallest + (leads["V1"]["s_mv"] or 0.0) - _SOKOLOW_LYON_MV, tallest - _TALL_R_MV)
    if excess > 0:
        return evidence.stating("VCLVH", _beyond(excess, 0, _VOLTAGE_ERROR_MV))
    return _if_probable(evidence, "VCLVH", "HVOLT", "LVH")


def with_flutter_waves(scores: dict[str, float], has_them: Callable[[], bool]) -> dict[str, float]:
    """Where the model suspects an atrial tachycardia of any kind, flutter waves say which."""
    suspected = min(1.0, sum(scores.get(code, 0.0) for code in _ATRIAL_TACHYCARDIAS))
    if suspected < _SUSPECTED or not has_them():
        return scores
    return scores | dict.fromkeys(_ATRIAL_TACHYCARDIAS, 0.0) | {"AFLT": max(suspected, DEFINITE)}


def with_definitions(evidence: Evidence) -> Evidence:
    """The evidence, with each statement that the measurements define decided by them."""
    found = evidence.measurements
    evidence = _voltage(_axis(_bundle_branches(_sinus_rate(evidence))))
    if not any(evidence.reaches(code) for code in (*_ATRIAL_TACHYCARDIAS, "2AVB", "3AVB", "PACE")):
        evidence = _long_interval(
            evidence, ("1AVB", "LPR"), found["pr_ms"], (_LONG_PR_MS, _SURELY_LONG_PR_MS), _PR_ERROR_MS
        )
    limits = _LONG_QTC_MS, _SURELY_LONG_QTC_MS
    return _long_interval(evidence, ("LNGQT",), found["qtc_fridericia_ms"], limits, _QTC_ERROR_MS)


def _contradict(a: str, b: str) -> bool:
    return any((a in left and b in right) or (b in left and a in right) for left, right in _CONTRADICTIONS)


def _suits(code: str, heart_rate: float | None) -> bool:
    low, high = _RATES.get(code, (0, np.inf))
    return heart_rate is None or low <= heart_rate <= high


def _certainty(score: float) -> str:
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
    certainties = {code: _certainty(scores[code]) for code in above if code in kept}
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


def superclass_scores(scores: Mapping[str, float]) -> list[dict[str, Any]]:
    """`[{"label", "score"}]`, the highest first: the chance of any statement of each superclass.

    >>> superclass_scores({"IMI": 0.5, "AMI": 0.5, "NORM": 0.1})[0]
    {'label': 'MI', 'score': 0.75}
    """
    chances = {
        name: float(1 - np.prod([1 - scores.get(code, 0.0) for code in sorted(codes)]))
        for name, codes in SUPERCLASS_MEMBERS.items()
    }
    return [{"label": name, "score": chances[name]} for name in sorted(chances, key=lambda name: -chances[name])]
