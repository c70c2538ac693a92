"""Rhythms made by moving a patient's own normal beats, to teach timings that few training records have."""

import numpy as np

from ...data.holter import BeatClass
from ...signal.augment import move_beats
from ..corpus.sources import Lead


def _sinus(count: int, base: float, rng: np.random.Generator) -> np.ndarray:
    """Intervals in seconds, with breathing and slow drift."""
    breathing = rng.uniform(0, 0.3) ** 2 * np.sin(np.arange(count) * rng.uniform(0.6, 1.8))
    drift = np.cumsum(rng.normal(0, 0.008, count))
    return base * np.exp(breathing + drift - drift.mean() + rng.normal(0, rng.uniform(0.005, 0.04), count))


def _atrial_ectopy(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Single premature beats, bigeminy, or runs that may outnumber the sinus beats."""
    base = np.exp(rng.uniform(np.log(0.65), np.log(2.0)))
    start = rng.choice([0.04, 0.15, 0.5, 0.95])
    stay = rng.choice([0.0, 0.0, 0.5, 0.8, 0.95])
    ectopic = np.zeros(count, bool)
    for i in range(1, count):
        ectopic[i] = rng.random() < (stay if ectopic[i - 1] else start)
    intervals = _sinus(count, base, rng)
    intervals[np.roll(ectopic, 1)] *= rng.uniform(1.0, 1.35) * np.exp(rng.normal(0, 0.06, np.roll(ectopic, 1).sum()))
    coupling = np.clip(min(base, 1.1) * rng.uniform(0.5, 0.72 if stay else 0.8), 0.34, None)
    intervals[ectopic] = coupling * np.exp(rng.normal(0, rng.uniform(0.01, 0.07), ectopic.sum()))
    return intervals, ectopic


def synthesize(lead: Lead, count: int, rate: float, rng: np.random.Generator) -> tuple[Lead, str] | None:
    """Ectopy, or as hard negatives fibrillation or sinus pauses, and which it is; None if too few beats serve."""
    normal = lead.labels == BeatClass.N
    usable = np.flatnonzero(normal[1:-1] & normal[:-2] & normal[2:]) + 1
    if len(usable) < 10:
        return None
    sources = usable[(rng.integers(len(usable)) + np.arange(count)) % len(usable)]
    p_waves = np.tile([1.0, 0.0], (count, 1))
    labels = np.full(count, BeatClass.N)
    kind = str(rng.choice(["ectopy", "af", "sinus"], p=[0.55, 0.3, 0.15]))
    if kind == "ectopy":
        intervals, ectopic = _atrial_ectopy(count, rng)
        labels[ectopic] = BeatClass.S
        p_waves[ectopic] = (rng.uniform(-1.2, 1.2), rng.uniform(-0.04, 0.04) * rate)
        if intervals[~ectopic].mean() > 1.3 and rng.random() < 0.5:  # so slow a beat is often a junctional escape
            p_waves[~ectopic, 0] = 0
    elif kind == "af":
        intervals = 0.28 + rng.uniform(0.15, 0.8) * np.exp(rng.normal(0, rng.uniform(0.2, 0.5), count))
        p_waves = np.stack([rng.normal(0, 0.25, count), rng.uniform(-0.08, 0.02, count) * rate], axis=1)
    else:
        intervals = _sinus(count, np.exp(rng.uniform(np.log(0.4), np.log(2.0))), rng)
        intervals[rng.random(count) < rng.choice([0, 0.02, 0.1])] *= 2
    ventricular = np.flatnonzero(lead.labels[1:-1] == BeatClass.V) + 1
    if len(ventricular) > 5 and rng.random() < 0.4:  # the patient's own ventricular beats, alone or in runs
        for start in rng.integers(count, size=1 + count // 40):
            run = slice(start, start + rng.choice([1, 1, 1, 2, 4, min(20, count // 4)]))
            sources[run] = rng.choice(ventricular)
            labels[run] = BeatClass.V
            p_waves[run] = (rng.random(), 0)
            intervals[run] = max(0.36, min(np.median(intervals), 1.0) * rng.uniform(0.55, 0.95))
            intervals[run.stop : run.stop + 1] *= 1.25
    targets = np.cumsum(intervals * rate).astype(np.int64)
    return Lead(move_beats(lead.signal, lead.peaks, sources, targets, p_waves, rate), targets, labels, lead.first), kind
