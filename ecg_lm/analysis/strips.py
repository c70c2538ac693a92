"""The few strips of a long recording that are worth a person's time."""

from dataclasses import dataclass

import numpy as np

from ..errors import EcgError
from ..signal.spans import between
from .events import EPISODE_NAMES, GRAVE, NOISE_LABEL
from .result import Analysis
from .rhythm import score_at

_ODD_RANK = 0.9
_SHOWN = 0.5  # the strength at which a finding is named as a reason
_ALIKE = 0.9  # cosine similarity of two strips' tokens, above which they are near-duplicates
_CANDIDATES = 60  # tried for each place before the search for an unlike strip gives up
TYPICAL = "typical of this recording"
# Bigeminy and trigeminy weigh nothing here, since they are found as patterns of beats.
_EPISODE_WEIGHTS = {"vf": 9.0, "asystole": 8.0, "vt": 4.0, "av_block": 4.0, "af": 2.5, "flutter": 2.5, "svt": 1.5}
_EPISODE_WEIGHTS |= {"paced": 0.5, "bigeminy": 0.0, "trigeminy": 0.0, NOISE_LABEL: 0.0}
_OWN_EPISODE_WEIGHT = 2.0  # of a kind that a fine-tuned model adds


@dataclass(frozen=True)
class Strip:
    """`start` and `stop` are samples. `score` is what the strip adds to those picked before it."""

    start: int
    stop: int
    reason: str
    score: float


def _pattern(strength: np.ndarray, pattern: str) -> np.ndarray:
    """At the middle beat of each run like `pattern`, where `x` is such a beat and `.` another, its weakest part."""
    padded = np.pad(strength, len(pattern))
    parts = [padded[len(pattern) - len(pattern) // 2 + i :][: len(strength)] for i in range(len(pattern))]
    return np.min([part if mark == "x" else 1 - part for mark, part in zip(pattern, parts, strict=True)], axis=0)


def _findings(analysis: Analysis) -> dict[str, tuple[float, np.ndarray]]:
    """Each finding's weight, and its strength from 0 to 1 at every beat."""
    scores = dict(zip(analysis.beat_labels, analysis.probabilities.T, strict=True))
    nothing = np.zeros(len(analysis.rr))
    peaks = analysis.tokens.peaks
    s, v = scores.pop("S", nothing), scores.pop("V", nothing)
    usual = np.median(known) if len(known := analysis.rr[np.isfinite(analysis.rr)]) else 1.0
    rr = np.nan_to_num(analysis.rr, nan=usual)
    bpm = 300 / np.convolve(np.pad(rr, 2, "edge"), np.ones(5), "valid")
    names = {"F": "fusion beat", "Q": "paced or unclassifiable beat"}
    commonest = max(scores, key=lambda label: scores[label].sum(), default="")
    normal = scores.pop("N" if "N" in scores else commonest, nothing)
    findings = {
        "ventricular run": (3.0, _pattern(v, "xxx")),
        "pause": (2.5, np.clip(rr - 1.5, 0, 1)),
        "ventricular beat": (2.0, v),
        "supraventricular run": (1.5, _pattern(s, "xxx")),
        "ventricular bigeminy": (1.2, _pattern(v, "x.x.x")),
        "ventricular trigeminy": (1.0, _pattern(v, "x..x..x")),
        "ventricular couplet": (0.6, _pattern(v, ".xx.")),
        "supraventricular beat": (1.5, s),
        "supraventricular bigeminy": (0.6, _pattern(s, "x.x.x")),
        "beat of uncertain kind": (1.0, np.minimum(2 * (1 - analysis.probabilities.max(axis=1)), 1) * (1 - normal)),
        "fast rate": (1.0, np.clip((bpm - 90) / 80, 0, 1)),
        "slow rate": (1.0, np.clip((60 - bpm) / 30, 0, 1)),
        "late beat": (0.5, np.clip(np.minimum(rr, 2 * np.roll(rr, 1)) / usual - 1, 0, 1) * (1 - np.roll(s + v, 1))),
    }
    findings |= {names.get(label, f"{label} beat"): (1.5, strength) for label, strength in scores.items()}
    if analysis.events.timing_only:
        findings["probably an extra beat"] = findings.pop(names["Q"], (0.0, nothing))
        findings = {name.replace("supraventricular", "early"): found for name, found in findings.items()}
        findings["pause or missed beat"] = findings.pop("pause")
        findings["early beats in a run"] = findings.pop("early run")
        findings["every second beat early"] = findings.pop("early bigeminy")
    if "other" in analysis.rhythm_labels:
        findings["other rhythm"] = (0.3, score_at(analysis.timeline, analysis.rhythm_labels.index("other"), peaks))
    return findings


def _episode_findings(analysis: Analysis, inner: np.ndarray) -> dict[str, tuple[float, np.ndarray]]:
    """Each kind's weight, and its strength in each `(start, stop)`: full for 5 s of it, or the most that any has."""
    findings = {}
    for kind in analysis.events.by_gravity:
        weight = _EPISODE_WEIGHTS.get(kind, _OWN_EPISODE_WEIGHT)
        spans = analysis.events.spans(kind)
        if weight and len(spans):
            shown = between(spans, inner)[:, 0]
            enough = max(1, min(5 * analysis.lead.sampling_rate, shown.max()))
            findings[EPISODE_NAMES.get(kind, kind)] = (weight, np.minimum(shown / enough, 1))
    return findings


def _rank(values: np.ndarray) -> np.ndarray:
    """From 0 to 1. Equal values share the lowest of their ranks, and NaN has none."""
    known = np.sort(values[np.isfinite(values)])
    return np.searchsorted(known, np.nan_to_num(values)) / max(1, len(known) - 1)


def _window_max(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    most = np.maximum.reduceat(np.append(values, 0).astype(np.float32), np.stack([low, high], 1).ravel())[::2]
    return np.where(high > low, most, 0)


def _profile(analysis: Analysis, first: int, last: int) -> np.ndarray:
    """A unit vector of the strip's QRS tokens and of its intervals, to the nearest fifth."""
    span = analysis.analyzer.beats.tokenizer.field_ids.get("QRS", range(0))
    ids = analysis.wave_ids[first:last]
    shapes = np.bincount(ids[(ids >= span.start) & (ids < span.stop)] - span.start, minlength=len(span))
    timing = np.histogram(np.log(np.nan_to_num(analysis.rr[first:last], nan=99)), 15, (-1.5, 1.5))[0]
    profile = np.sqrt(np.concatenate([shapes, timing]))
    return profile / (np.linalg.norm(profile) + 1e-9)


def summarize(analysis: Analysis, count: int = 10, seconds: float = 10.0) -> list[Strip]:
    """Up to `count` strips that do not overlap, the most telling first. A dull recording gives fewer.

    Each strip is the one that adds most: findings not yet shown, then the language model's surprise and the rhythm
    model's attention. One with the same reasons and nearly the same tokens as an earlier one is passed over.
    """
    if count < 1 or seconds < 1:
        raise EcgError(f"{count} strips of {seconds} seconds were asked for. Give at least 1 of each.")
    peaks = analysis.tokens.peaks
    length = len(analysis.lead.signal)
    size = min(length, round(seconds * analysis.lead.sampling_rate))
    if not len(peaks) and not len(analysis.events.spans(*GRAVE)):
        return [Strip(0, size, "unreadable", 0.0)]
    starts = np.unique(np.append(np.arange(0, length - size, max(1, size // 4)), length - size))
    # A finding counts only inside the margins of a strip, so that the beats around it show too.
    inner = [
        np.where(starts > 0, starts + size // 10, 0),
        np.where(starts + size < length, starts + size * 9 // 10 + 1, length),
    ]
    low, high = np.searchsorted(peaks, inner)
    findings = _episode_findings(analysis, np.stack(inner, 1))
    if len(peaks):
        findings |= {name: (weight, _window_max(at, low, high)) for name, (weight, at) in _findings(analysis).items()}
    lost = between(analysis.events.unread, np.stack([starts, starts + size], 1))[:, 0] / size
    findings["unreadable stretch"] = (0.4, np.minimum(2 * lost, 1) * (high > low))
    names = list(findings)
    weights = np.array([weight for weight, _ in findings.values()])
    strengths = np.stack([strength for _, strength in findings.values()], 1)
    surprise = _rank(_window_max(analysis.sampled_surprise, low, high))
    attention = _rank(_window_max(analysis.timeline.attention, low, high))
    interest = 0.3 * surprise**8 + 0.15 * attention**8

    grave = between(analysis.events.spans(*GRAVE), np.stack(inner, 1))[:, 0] > 0
    shown, free = np.zeros(len(names)), (high > low) | grave
    picked: list[tuple[Strip, np.ndarray]] = []
    while len(picked) < count and free.any():
        gains = np.maximum(np.sqrt(strengths) - shown, 0) @ weights + interest
        if (
            last_place := count > 2
            and len(picked) == count - 1
            and TYPICAL not in [strip.reason for strip, _ in picked]
        ):
            gains = 0.01 * (1 - np.abs(surprise - 0.3) - grave)  # what the recording is mostly like, for comparison
        for i in np.argsort(np.where(free, -gains, np.inf))[: min(_CANDIDATES, free.sum())]:
            found = [names[k] for k in np.argsort(-weights * strengths[i]) if strengths[i, k] >= _SHOWN]
            ranks = {"unexpected waveform or timing": surprise[i], "high attention": attention[i]}
            odd = [name for name, rank in ranks.items() if rank > _ODD_RANK][:1]
            reason = TYPICAL if last_place and not grave[i] else ", ".join(found[:3] or odd) or TYPICAL
            profile = _profile(analysis, *np.searchsorted(peaks, [starts[i], starts[i] + size]))
            free[i] = False
            if not any(
                set(strip.reason.split(", ")) == set(reason.split(", ")) and profile @ other > _ALIKE
                for strip, other in picked
            ):
                picked.append(
                    (Strip(int(starts[i]), int(starts[i] + size), reason, round(float(gains[i]), 3)), profile)
                )
                shown += (1 - shown) * 0.6 * np.sqrt(strengths[i])  # a second example may be of another kind
                free &= np.abs(starts - starts[i]) >= size
                break
        else:
            break
    return sorted((strip for strip, _ in picked), key=lambda strip: -strip.score)
