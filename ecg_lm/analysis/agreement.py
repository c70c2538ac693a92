"""The twelve-lead statements of rhythm follow the episodes and the beats' labels, so every output tells one story."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..signal.spans import between, inside
from .events import NOISE_LABEL, Events
from .rhythm import NORMAL as NORMAL_RHYTHM
from .rhythm import OTHER, may_be_normal
from .statements import NORMAL, NOT_SINUS, SINUS, Evidence
from .twelve_leads import SECONDS, STATEMENT_SECONDS, TwelveLeads, restated, statement_start

# Each kind of episode with the statements that say the same. Of two, the statements' model chooses.
_RHYTHMS = {
    "af": ("AFIB",),
    "flutter": ("AFLT",),
    "svt": ("SVTAC", "PSVT"),
    "av_block": ("2AVB", "3AVB"),
    "paced": ("PACE",),
}
_PATTERNS = {"bigeminy": "BIGU", "trigeminy": "TRIGU"}
_EARLY_BEATS = {"V": "PVC", "S": "PAC"}
# Of flutter and SVT, `episodes` is the better judge alone.
_OPINIONS = {"af": _RHYTHMS["af"], "av_block": _RHYTHMS["av_block"], "V": ("PVC",), "S": ("PAC", "SVARR")}
_WITHOUT_SINUS = ("af", "flutter", "svt", "vt", "vf", "asystole")


def _is_strip(events: Events) -> bool:
    """Whether the statements' model read all of it at once."""
    return events.length < 2 * SECONDS * events.sampling_rate


def opinion_of(twelve: TwelveLeads, events: Events) -> dict[str, float]:
    """Of a strip, the statements' scores of some episodes and early beats, to join the others' before the decoding."""
    if twelve.evidence is None or not _is_strip(events):
        return {}
    return {name: twelve.evidence.against_threshold(*codes) for name, codes in _OPINIONS.items()}


def _cover(events: Events, kind: str, span: np.ndarray) -> tuple[float, float]:
    """The share of the readable time of a `(start, stop)` that is in episodes of a kind, and their mean score."""
    mine = [each for each in events.episodes if each["label"] == kind]
    lengths = [max(0, min(each["end"], span[1]) - max(each["start"], span[0])) for each in mine]
    if not any(lengths):
        return 0.0, 0.0
    readable = max(1, span[1] - span[0] - between(events.unread, span)[0])
    return sum(lengths) / readable, float(np.average([each["score"] for each in mine], weights=lengths))


def _with_rhythms(evidence: Evidence, events: Events, sheet: np.ndarray) -> Evidence:
    """A rhythm is stated if it is on the sheet; SVT and pacing, which come in short runs, if they fill most of it."""
    for kind, codes in _RHYTHMS.items():
        (share, score), code = _cover(events, kind, sheet), max(codes, key=evidence.score)
        evidence = evidence.without(*codes)
        if share > (0.5 if kind in ("svt", "paced") else 0):
            evidence = evidence.stating(code, score)
    if sum(_cover(events, kind, sheet)[0] for kind in _WITHOUT_SINUS) > 0.5:
        evidence = evidence.without(*SINUS)
        return replace(evidence, measurements={**evidence.measurements, "pr_ms": None, "p_axis_deg": None})
    return evidence


def _with_early_beats(evidence: Evidence, events: Events, certainty: np.ndarray, minute: np.ndarray) -> Evidence:
    """Premature beats are stated if, and only if, a beat is labelled so."""
    read = inside(minute[None], events.peaks) & ~inside(events.spans("vf"), events.peaks)
    evidence = evidence.without("PRC(S)", *_EARLY_BEATS.values(), *_PATTERNS.values())
    for label, code in _EARLY_BEATS.items():
        if (beats := read & (events.labels == label)).any():
            evidence = evidence.stating(code, float(certainty[beats].max()))
    for kind, code in _PATTERNS.items():
        if score := _cover(events, kind, minute)[1]:
            evidence = evidence.stating(code, score)
    return evidence


def agree(twelve: TwelveLeads, events: Events, probabilities: np.ndarray) -> TwelveLeads:
    """With the statements that follow from the events. `probabilities` is `(beats, classes)`."""
    if twelve.evidence is None:
        return twelve
    rate = events.sampling_rate
    start = round(twelve.start_s * rate)
    sheet = np.array([0, events.length] if _is_strip(events) else [start, start + round(SECONDS * rate)])
    first = statement_start(start, events.length, rate)
    minute = np.array([first, first + round(STATEMENT_SECONDS * rate)])
    evidence = _with_rhythms(twelve.evidence, events, sheet)
    evidence = _with_early_beats(evidence, events, probabilities.max(axis=1), minute)
    eventful = any(episode["label"] != NOISE_LABEL for episode in events.episodes)
    if eventful or not may_be_normal(events) or (twelve.diagnosis and twelve.diagnosis[0]["label"] != NORMAL):
        evidence = replace(evidence, withheld=evidence.withheld | {NORMAL})
    return restated(twelve, evidence)


def agreed_rhythm(rhythm: dict[str, Any], twelve: TwelveLeads | None) -> dict[str, Any]:
    """The summary's rhythm, which is not normal beside a statement of another rhythm, such as a block."""
    stated = {statement["label"] for statement in (twelve and twelve.statements) or ()}
    if rhythm["label"] != NORMAL_RHYTHM or stated.isdisjoint(NOT_SINUS):
        return rhythm
    return rhythm | {"label": OTHER, "scores": {OTHER: 0.0} | rhythm["scores"]}
