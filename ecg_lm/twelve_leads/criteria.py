"""The statements that are definitions, decided from the measurements together with the model's scores."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.special import ndtr

from .statements import DEFAULT_THRESHOLD, DEFINITE, PROBABLE, SINUS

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
        measurements: As `measure` gives them, with any PR that was found.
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
