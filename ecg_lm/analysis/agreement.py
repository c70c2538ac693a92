"""Making the twelve-lead statements, the episodes and the beat labels tell one story.

Three models read a twelve-lead ECG, and each can contradict another. Every output is made from what is settled here.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..pipelines.beats import relabelled
from ..signal.spans import between, inside, without
from .events import NOISE_LABEL, Events
from .rhythm import NORMAL as NORMAL_RHYTHM
from .rhythm import OTHER, may_be_normal
from .statements import NORMAL, NOT_SINUS, SINUS, Evidence
from .twelve_leads import SECONDS, STATEMENT_SECONDS, TwelveLeads, restated, statement_start

_STRIP_SECONDS = 15  # a recording of up to this long has one rhythm, on which the two models vote
_CARRIED = 0.4  # the mean of the two models' scores from which a rhythm stands
_BEAT_CARRIED = {"V": 0.55, "S": 0.4}  # the same for a strip's ectopic beats
_MOSTLY = 0.5
# The kinds of episode that exclude one another, each with the statement that says the same.
_ATRIAL = {"af": ("AFIB",), "flutter": ("AFLT",), "svt": ("SVTAC", "PSVT")}
_PACED = {"paced": ("PACE",)}
_BLOCKS = ("2AVB", "3AVB")
_PATTERNS = {"bigeminy": "BIGU", "trigeminy": "TRIGU"}


class Agreed(NamedTuple):
    """`probabilities` is `(beats, classes)`."""

    twelve_leads: TwelveLeads
    events: Events
    probabilities: np.ndarray


def _cover(events: Events, kind: str, span: np.ndarray) -> tuple[float, float]:
    """The share of the readable time of a `(start, stop)` in episodes of a kind, and that times their score."""
    readable = max(1.0, span[1] - span[0] - between(events.unread, span)[0])
    mine = [episode for episode in events.episodes if episode["label"] == kind]
    shares = np.array([np.ptp(np.clip([episode["start"], episode["end"]], *span)) for episode in mine]) / readable
    return min(1.0, shares.sum()), min(1.0, shares @ [episode["score"] for episode in mine])


def _vote(
    evidence: Evidence, events: Events, span: np.ndarray, rivals: Mapping[str, tuple[str, ...]]
) -> tuple[Evidence, Events]:
    """Settle which, if any, of some rhythms holds in a span. Episodes that reach beyond a strip are never undone."""
    rivals = {kind: codes for kind, codes in rivals.items() if kind in events.kinds}
    covers = {kind: _cover(events, kind, span) for kind in rivals}
    votes = {kind: (covers[kind][1] + evidence.score(*codes)) / 2 for kind, codes in rivals.items()}
    total = min(1.0, float(sum(votes.values())))
    winner = max(votes, key=votes.__getitem__) if total >= _CARRIED else None
    if events.length > _STRIP_SECONDS * events.sampling_rate:
        if sum(share for share, _ in covers.values()) > _MOSTLY:
            winner = max(covers, key=covers.__getitem__)
    else:
        # A short run of SVT is no rival of the rhythm around it.
        losers = [kind for kind in rivals if kind != winner and (winner or kind != "svt" or covers[kind][0] > _MOSTLY)]
        events = events.with_episodes(losers, [])
    rest = evidence.without(*(code for codes in rivals.values() for code in codes))
    if winner is None:
        return rest, events
    if covers[winner][0] <= _MOSTLY:
        added = without(without(span[None], events.beatless), events.spans(*rivals))
        pieces = [{"label": winner, "start": start, "end": end, "score": total} for start, end in added.tolist()]
        events = events.with_more(pieces)
        if not _cover(events, winner, span)[0]:  # none of the span could be read
            return rest, events
    code = max(rivals[winner], key=evidence.score)
    return rest.stating(code, float(total + votes[winner]) / 2), events


def _rhythms(evidence: Evidence, events: Events, span: np.ndarray) -> tuple[Evidence, Events]:
    evidence, events = _vote(*_vote(evidence, events, span, _ATRIAL), span, _PACED)
    if (block := _cover(events, "av_block", span))[0]:
        score = (block[1] / block[0] + evidence.score(*_BLOCKS)) / 2
        evidence = evidence.without(*_BLOCKS).stating(max(_BLOCKS, key=evidence.score), score)
    if sum(_cover(events, kind, span)[0] for kind in ("vt", "vf", "asystole")) > _MOSTLY:
        evidence = replace(evidence, withheld=evidence.withheld | SINUS)
    return evidence, events


def _ectopics(
    evidence: Evidence, events: Events, probabilities: np.ndarray, names: Sequence[str], span: np.ndarray
) -> tuple[Evidence, np.ndarray]:
    """Premature beats are stated if, and only if, a beat is labelled so. A strip's doubtful labels give way."""
    read = inside(span[None], events.peaks) & ~inside(events.spans("vf"), events.peaks)
    strip = events.length <= _STRIP_SECONDS * events.sampling_rate
    found = False
    for label, code, others, kinds in (
        ("V", "PVC", (), ("vt", *_PATTERNS)),
        ("S", "PAC", ("SVARR",), ("svt",)),
    ):
        if label not in names:
            continue
        beats = read & (probabilities.argmax(axis=1) == names.index(label))
        score = (probabilities[beats, names.index(label)].max(initial=0) + evidence.score(code, *others)) / 2
        evidence = evidence.without(code)
        if strip and score < _BEAT_CARRIED[label] and not len(events.spans(*kinds)):
            probabilities = relabelled(probabilities, names, beats, label, "N")
        elif beats.any():
            evidence, found = evidence.stating(code, float(score)), True
    for kind, code in _PATTERNS.items():
        if (cover := _cover(events, kind, span))[0]:
            evidence = evidence.stating(code, (cover[1] / cover[0] + evidence.score(code)) / 2)
    return evidence if found else evidence.without("PRC(S)", *_PATTERNS.values()), probabilities


def agree(twelve: TwelveLeads, events: Events, probabilities: np.ndarray, names: Sequence[str]) -> Agreed:
    """Settle a reading against the episodes, and the beats' `probabilities` of the classes `names`."""
    if twelve.evidence is None:
        return Agreed(twelve, events, probabilities)
    rate = events.sampling_rate
    start = round(twelve.start_s * rate)
    first = statement_start(start, events.length, rate)
    sheet = np.minimum([start, start + round(SECONDS * rate)], events.length)
    if events.length <= _STRIP_SECONDS * rate:
        sheet = np.array([0, events.length])
    evidence, events = _rhythms(twelve.evidence, events, sheet)
    minute = np.array([first, first + round(STATEMENT_SECONDS * rate)])
    evidence, probabilities = _ectopics(evidence, events, probabilities, names, minute)
    if any(code in evidence.scores for codes in _ATRIAL.values() for code in codes):  # one of them won the vote
        evidence = evidence.without("PAC", *SINUS)
    events = replace(events, labels=np.array(names)[probabilities.argmax(axis=1)])
    eventful = len(events.spans(*(kind for kind in events.kinds if kind != NOISE_LABEL))) > 0
    if eventful or not may_be_normal(events) or (twelve.diagnosis and twelve.diagnosis[0]["label"] != NORMAL):
        evidence = replace(evidence, withheld=evidence.withheld | {NORMAL})
    return Agreed(restated(twelve, evidence), events, probabilities)


def agreed_rhythm(rhythm: dict[str, Any], twelve: TwelveLeads | None) -> dict[str, Any]:
    """The summary's rhythm, which is not normal beside a statement of another rhythm, such as a block."""
    stated = {statement["label"] for statement in (twelve and twelve.statements) or ()}
    if rhythm["label"] != NORMAL_RHYTHM or stated.isdisjoint(NOT_SINUS):
        return rhythm
    return rhythm | {"label": OTHER, "scores": {OTHER: 0.0} | rhythm["scores"]}
