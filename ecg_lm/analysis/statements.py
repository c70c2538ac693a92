"""A twelve-lead ECG's statements: their words, those that measurements define, and which may stand together.

The codes are PTB-XL's 71 SCP statements, and three of the axis.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.special import ndtr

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
    "EAD": "Extreme axis deviation",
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
RHYTHMS = SINUS | {"AFIB", "AFLT", "SVTAC", "PSVT", "PACE", "2AVB", "3AVB", "PVC", "PAC", "PRC(S)", "BIGU", "TRIGU"}
AXES = frozenset({"LAD", "EAD", "RAD"})
# What is told by timing and direction. The model's score of any other statement moves with the waves' size.
FREE_OF_SIZE = RHYTHMS | AXES
_TACHYCARDIAS = {"SVTAC", "PSVT"}
WITHOUT_PR = frozenset({"AFIB", "AFLT", "3AVB", *_TACHYCARDIAS})
_UNCONDUCTED = WITHOUT_PR | {"2AVB"}
NOT_SINUS = _UNCONDUCTED | {"PACE"}
INFARCTS = frozenset({"ALMI", "AMI", "ASMI", "IPLMI", "IPMI", "ILMI", "IMI", "LMI", "PMI"})
_REPOLARISATION = {code for code in TEXTS if code.startswith(("INJ", "ISC"))}
_REPOLARISATION |= {"STE_", "STD_", "NST_", "NDT", "NT_", "TAB_", "INVT", "LOWT", "DIG", "EL", "ANEUR", "LNGQT"}
_HYPERTROPHY = {"LVH", "RVH", "SEHYP", "VCLVH", "HVOLT"}
_BUNDLE_BRANCHES = {"CLBBB", "ILBBB", "CRBBB", "IRBBB"}
# What is read in the limb leads, or in the chest leads, and so needs them to be what their names say.
NEEDS_THE_LIMBS = AXES | INFARCTS - {"AMI", "ASMI", "PMI"} | {"LAFB", "LPFB", "QWAVE", "ABQRS", "INVT", "LVOLT"}
NEEDS_THE_LIMBS |= {"INJLA", "INJIL", "INJIN", "ISCIL", "ISCIN", "ISCLA", "RAO/RAE"}
NEEDS_THE_CHEST = INFARCTS - {"IMI"} | _HYPERTROPHY | _BUNDLE_BRANCHES | {"QWAVE", "ABQRS", "INVT", "LVOLT"}
NEEDS_THE_CHEST |= {"INJAS", "INJAL", "INJLA", "INJIL", "ISCAL", "ISCAN", "ISCAS", "ISCIL", "ISCLA", "ANEUR", "LAO/LAE"}
# Rates, axes, voltages, Q waves and T waves all change with age (Rijnbeek et al. 2001), and the model learned from
# adults. An interval that is too long for an adult is so for a child too.
ADULT_YEARS = 16
_AT_ANY_AGE = RHYTHMS - {"SBRAD", "STACH"} | {"SVARR", "WPW", "1AVB", "LNGQT", "CLBBB", "CRBBB"}
NEEDS_AN_ADULT = frozenset(TEXTS.keys() - _AT_ANY_AGE)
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

_SPREAD_OUT = {*INFARCTS, *_REPOLARISATION, "QWAVE", "ABQRS", *_HYPERTROPHY}
_LONG_PR = {"1AVB", "LPR"}
# A ventricle that is reached late or from elsewhere mimics these, so they go unsaid once it is probable.
_MIMICS: dict[str, Collection[str]] = {
    "CLBBB": _SPREAD_OUT,
    "WPW": {*_SPREAD_OUT, *_BUNDLE_BRANCHES, "IVCD", "LAFB", "LPFB"},
    "PACE": {*_SPREAD_OUT, *_BUNDLE_BRANCHES, "IVCD", "LAFB", "LPFB", *AXES, "WPW", *_LONG_PR},
    "CRBBB": {"RVH", "PMI", "ISCAS", "ISCAN", "INJAS", "LNGQT", "ABQRS"},
}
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

# The limits of the statements that are definitions, for adults. Those of intervals and axes are the AHA's, the ACCF's
# and the HRS's (Surawicz et al. 2009; Rautaharju et al. 2009).
_SLOW_BPM, _FAST_BPM = 60, 100
_SHORT_PR_MS, _LONG_PR_MS, _SURELY_LONG_PR_MS = 120, 200, 220  # the last is the Minnesota Code's
_LONG_QTC_MS, _SURELY_LONG_QTC_MS = 460, 480  # the second is the ESC's (Priori et al. 2015)
_WIDE_QRS_MS = 120
_EXTREME_AXIS_DEG, _LEFT_AXIS_DEG, _RIGHT_AXIS_DEG = -90, -30, 90
_SOKOLOW_LYON_MV, _TALL_R_MV = 3.5, 2.6  # S in V1 and R in V5 or V6 together; that R alone (Sokolow and Lyon 1949)
# About the SD of each measurement's error. A score is the chance that the true value is beyond the limit.
_PR_ERROR_MS, _QTC_ERROR_MS, _QRS_ERROR_MS, _AXIS_ERROR_DEG, _VOLTAGE_ERROR_MV = 12, 15, 7, 8, 0.2


@dataclass(frozen=True)
class Evidence:
    """All that statements are chosen from.

    Attributes:
        scores: The probability of each code. One that is left out is ruled out.
        thresholds: From which each is stated.
        measurements: As `measure_beat` gives them, with any PR that was found.
        withheld: Codes that may not be stated.
        only_atria_paced: Whether the times of the spikes show that the complexes are the heart's own.
    """

    scores: Mapping[str, float]
    thresholds: Mapping[str, float]
    measurements: Mapping[str, Any] = field(default_factory=dict)
    withheld: frozenset[str] = frozenset()
    only_atria_paced: bool = False

    @property
    def ventricles_paced(self) -> bool:
        return self.score("PACE") >= PROBABLE and not self.only_atria_paced

    def score(self, *codes: str) -> float:
        """Of any of some codes that seldom hold together."""
        return min(1.0, sum(self.scores.get(code, 0.0) for code in codes))

    def threshold(self, code: str) -> float:
        return self.thresholds.get(code, PROBABLE)

    def reaches(self, *codes: str) -> bool:
        """Whether their score reaches the lowest of their thresholds."""
        return self.score(*codes) >= min(map(self.threshold, codes))

    def against_threshold(self, *codes: str) -> float:
        """Their score, with its odds scaled so that the lowest of their thresholds is one half."""
        score, threshold = self.score(*codes), min(map(self.threshold, codes))
        return score * (1 - threshold) / (score * (1 - threshold) + (1 - score) * threshold)

    def without(self, *codes: str) -> "Evidence":
        return replace(self, scores={code: score for code, score in self.scores.items() if code not in codes})

    def stating(self, code: str, score: float, threshold: float = 0.0) -> "Evidence":
        """With a statement's score. Without a threshold it is decided, and outweighs any that contradicts it."""
        return replace(self, scores={**self.scores, code: score}, thresholds={**self.thresholds, code: threshold})


def _beyond(value: float, limit: float, error: float) -> float:
    return float(ndtr((value - limit) / error))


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
    return rest.stating("SR" if code in evidence.withheld else code, score, evidence.threshold("SR"))


def _long_pr(evidence: Evidence) -> Evidence:
    """It must be measured, and conducted. Between the two limits the model must find it probable."""
    pr, rest = evidence.measurements["pr_ms"], evidence.without(*_LONG_PR)
    if pr is None or pr <= _LONG_PR_MS or evidence.ventricles_paced or any(map(evidence.reaches, _UNCONDUCTED)):
        return rest
    score = (_beyond(pr, _LONG_PR_MS, _PR_ERROR_MS) + evidence.score(*_LONG_PR)) / 2
    return rest.stating("1AVB", score) if pr >= _SURELY_LONG_PR_MS or evidence.score(*_LONG_PR) >= PROBABLE else rest


def _long_qt(evidence: Evidence) -> Evidence:
    """Bazett's formula finds too much at fast rates, and Fridericia's decides alone only beyond the second limit."""
    bazett, fridericia = (evidence.measurements[f"qtc_{name}_ms"] for name in ("bazett", "fridericia"))
    if fridericia is None or max(bazett, fridericia) <= _LONG_QTC_MS:
        return evidence.without("LNGQT")
    if fridericia < _SURELY_LONG_QTC_MS and not evidence.reaches("LNGQT"):
        return evidence
    return evidence.stating("LNGQT", (_beyond(fridericia, _LONG_QTC_MS, _QTC_ERROR_MS) + evidence.score("LNGQT")) / 2)


def _bundle_branches(evidence: Evidence) -> Evidence:
    """The model finds the pattern. Unless the complex's width is near the limit, that says whether it is complete."""
    width = evidence.measurements["qrs_ms"]
    if width is None or abs(width - _WIDE_QRS_MS) <= _QRS_ERROR_MS:
        return evidence
    for codes in (("ILBBB", "CLBBB"), ("IRBBB", "CRBBB")):
        score, threshold = evidence.score(*codes), min(map(evidence.threshold, codes))
        evidence = evidence.without(*codes).stating(codes[width > _WIDE_QRS_MS], score, threshold)
    return evidence


def _axis(evidence: Evidence) -> Evidence:
    axis = evidence.measurements["qrs_axis_deg"]
    if axis is None or _LEFT_AXIS_DEG <= axis <= _RIGHT_AXIS_DEG:
        return evidence
    if axis > _RIGHT_AXIS_DEG:
        return evidence.stating("RAD", _beyond(axis, _RIGHT_AXIS_DEG, _AXIS_ERROR_DEG))
    code, limit = ("EAD", _EXTREME_AXIS_DEG) if axis < _EXTREME_AXIS_DEG else ("LAD", _LEFT_AXIS_DEG)
    return evidence.stating(code, _beyond(-axis, -limit, _AXIS_ERROR_DEG))


def _voltage(evidence: Evidence) -> Evidence:
    """The criteria of Sokolow and Lyon. There are others, so where these are not met a probable hypertrophy stands."""
    leads = evidence.measurements["leads"]
    if leads["V5"]["r_mv"] is None and leads["V6"]["r_mv"] is None:
        return evidence
    tallest = max(leads[name]["r_mv"] or 0.0 for name in ("V5", "V6"))
    excess = max(tallest + (leads["V1"]["s_mv"] or 0.0) - _SOKOLOW_LYON_MV, tallest - _TALL_R_MV)
    if excess > 0:
        return evidence.stating("VCLVH", _beyond(excess, 0, _VOLTAGE_ERROR_MV))
    return evidence.without(*(code for code in ("VCLVH", "HVOLT", "LVH") if evidence.score(code) < PROBABLE))


def _normal_intervals(evidence: Evidence) -> Evidence:
    """A short PR may be pre-excitation, and a QTc beyond the first limit a long QT. Neither is called normal."""
    found = evidence.measurements
    short_pr = found["pr_ms"] is not None and found["pr_ms"] < _SHORT_PR_MS
    long_qt = max(found["qtc_bazett_ms"] or 0, found["qtc_fridericia_ms"] or 0) > _LONG_QTC_MS
    return evidence.without(NORMAL) if short_pr or long_qt else evidence


def with_definitions(evidence: Evidence) -> Evidence:
    """The evidence, with each statement that the measurements define decided by them."""
    for definition in (_sinus_rate, _bundle_branches, _axis, _voltage, _long_pr, _long_qt, _normal_intervals):
        evidence = definition(evidence)
    return evidence


def _contradict(a: str, b: str) -> bool:
    return any((a in left and b in right) or (b in left and a in right) for left, right in _CONTRADICTIONS)


def _log_odds(probability: float) -> float:
    return math.log((probability + 1e-9) / (1 - probability + 1e-9))


def _certainty(score: float) -> str:
    """One of `CERTAINTIES`."""
    return "definite" if score >= DEFINITE else "probable" if score >= PROBABLE else "possible"


def _wording(code: str, certainty: str, kept: set[str]) -> str:
    text = "Otherwise normal ECG" if code == NORMAL and kept - {"SR", NORMAL} else TEXTS[code]
    if certainty == "definite":
        return text
    hedge = f"{certainty[:-1]}y" if code == NORMAL else certainty
    return f"{hedge.capitalize()} {text[0].lower() + text[1:] if text[1].islower() else text}"


def choose_statements(evidence: Evidence) -> list[dict[str, Any]]:
    """`[{"label", "text", "score", "certainty"}]` for the scores that reach their thresholds.

    The most certain come first, and among those the gravest. That the ECG is normal comes last.

    A code that is withheld is not listed, but still keeps the ECG from being called normal.

    >>> evidence = Evidence({"SR": 0.6, "AFIB": 0.9, "NORM": 0.7, "IMI": 0.6}, {})
    >>> [entry["text"] for entry in choose_statements(evidence)]
    ['Atrial fibrillation', 'Probable inferior infarct']
    """
    scores = evidence.scores

    def margin(code: str) -> float:
        threshold = evidence.threshold(code)  # of those that are decided, the gravest comes first
        return _log_odds(scores[code]) - _log_odds(threshold) if threshold else math.inf

    above = [code for code in TEXTS if code in scores and scores[code] >= evidence.threshold(code)]
    kept: set[str] = set()
    for code in sorted(above, key=margin, reverse=True):
        if code not in evidence.withheld and not any(_contradict(code, other) for other in kept):
            kept.add(code)
    if set(above) - SINUS - {NORMAL}:
        kept.discard(NORMAL)
    for code, mimicked in _MIMICS.items():
        if code in kept and scores[code] >= PROBABLE and (code != "PACE" or evidence.ventricles_paced):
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
        name: 1 - math.prod(1 - scores.get(code, 0.0) for code in sorted(codes))
        for name, codes in SUPERCLASS_MEMBERS.items()
    }
    return [{"label": name, "score": chances[name]} for name in sorted(chances, key=lambda name: -chances[name])]
