"""Rhythms that pass for one another, played with real beats over real atrial waves.

Sinus tachycardia, SVT and flutter all drift, so that drift alone tells nothing. AF is as coarse as flutter. A slow
rhythm is as often conducted as blocked.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...data.database import Row
from ...data.holter import BeatClass
from ...io.leads import STANDARD_LEADS
from ...signal.artefacts import log_uniform
from ...signal.conditioning import WORKING_RATE, moving_mean
from . import annotated
from .atrial_waves import fibrillatory_waves, flutter_harmonics, periodic_waves
from .labelled import Corpus, some_leads
from .records import AnnotatedRecord, Rhythm, Truth
from .sources import ptbxl_sample, rows, timed_rows
from .synthetic_rhythms import Script, recorded_script, steady, synthetic_record

STRIP_SECONDS = 10
_MONITORED = ("II", "II", "V1", "V1", "III", "V2", "V5")  # what a lead without a standard name may look like
_CONDUCTION = ([2], [2], [2], [3], [4], [4], [2, 3], [2, 4], [2, 3, 4], [2, 3, 4], [3, 4], [3, 4, 5, 6])  # waves a beat


class Cast:
    """The people of one split, whose beats, atrial waves and timing play the scripts."""

    def __init__(self, corpus: Corpus, split: str) -> None:
        self.corpus, self.split = corpus, split

    def _resting(self, counts: dict[str, int]) -> list[AnnotatedRecord]:
        return [annotated.ptbxl_record(row) for row in ptbxl_sample(self.corpus.data_dir, counts, self.split)]

    def _in_sinus_rhythm(self, counts: dict[str, int]) -> list[AnnotatedRecord]:
        return [record for record in self._resting(counts) if not (record.rhythms == Truth.YES).any()]

    @cached_property
    def _donors(self) -> list[AnnotatedRecord]:
        return self._in_sinus_rhythm({"SR": 900, "PVC": 200, "SBRAD": 100})

    @cached_property
    def _wide_donors(self) -> list[AnnotatedRecord]:
        return self._in_sinus_rhythm({"CLBBB": 150, "CRBBB": 200})

    @cached_property
    def flutters(self) -> list[np.ndarray]:
        """From the training folds whatever the split, since few strips show the waves. Some are labelled AF."""
        sample = ptbxl_sample(self.corpus.data_dir, {"AFLT": 100, "AFIB": 600})
        found = (flutter_harmonics(annotated.ptbxl_record(row)) for row in sample)
        return [harmonics for harmonics in found if harmonics is not None]

    @cached_property
    def fibrillations(self) -> list[np.ndarray]:
        records = [record for record in self._resting({"AFIB": 500}) if (record.labels == BeatClass.N).all()]
        return [fibrillatory_waves(record) for record in records if 5 < len(record.peaks) < 20]

    @cached_property
    def timings(self) -> list[Row]:
        return timed_rows("ltafdb", self.corpus.data_dir, self.split)

    def rows(self, name: str) -> list[Row]:
        return rows(name, self.corpus.data_dir, self.split)

    def donor(self, seconds: float, rng: np.random.Generator, wide: bool = False) -> AnnotatedRecord:
        """Someone in sinus rhythm, if `wide` with bundle branch block. A strip mostly keeps all its leads."""
        if self.split == "train" and not wide and rng.random() < 0.6:
            donor = self.corpus.donor(rng)
        else:
            donors = self._wide_donors if wide else self._donors
            donor = donors[rng.integers(len(donors))]
        return donor if seconds <= STRIP_SECONDS and rng.random() < 0.8 else some_leads(donor, rng)


def _wander(count: int, reach: int, rng: np.random.Generator) -> np.ndarray:
    """Smooth noise with an SD of about one, which changes over `reach` places."""
    noise = rng.normal(size=count + 4 * reach).astype(np.float32)
    return moving_mean(moving_mean(noise, reach), reach)[2 * reach : -2 * reach] * np.sqrt(3 * reach + 1.5)


def _on_leads(stock: list[np.ndarray], leads: Sequence[str], rng: np.random.Generator) -> np.ndarray:
    """One patient's rows for some leads, out of twelve, at another size."""
    named = [lead if lead in STANDARD_LEADS else rng.choice(_MONITORED) for lead in leads]
    gains = np.exp(rng.normal(0, 0.3) + rng.normal(0, 0.2, len(leads)))
    gains *= [1 if lead in STANDARD_LEADS else rng.choice([-1, 1]) for lead in leads]
    return stock[rng.integers(len(stock))][[STANDARD_LEADS.index(lead) for lead in named]] * gains[:, None]


def _flutter_shape(cast: Cast, leads: Sequence[str], rng: np.random.Generator) -> np.ndarray:
    """Few patients have flutter, so two are blended, and the harmonics are turned a little."""
    one, other = (_on_leads(cast.flutters, leads, rng) for _ in range(2))
    return (one + rng.uniform(-0.5, 0.5) * other) * np.exp(1j * rng.normal(0, 0.4, one.shape[1]))


def _length(script: Script) -> int:
    return int((script.times[-1] + 1) * WORKING_RATE)


def _fibrillatory(cast: Cast, leads: Sequence[str], length: int, rng: np.random.Generator) -> np.ndarray:
    """Real waves of AF, or coarse ones: those of flutter, faster, at a rate and a size that wander."""
    if rng.random() < 0.7:
        waves = _on_leads(cast.fibrillations, leads, rng)
        return np.pad(waves, ((0, 0), (0, length)), "reflect")[:, :length]
    hertz = rng.uniform(4.8, 7.5) + rng.uniform(0.5, 1.3) * _wander(length, 15, rng)
    waves = periodic_waves(_flutter_shape(cast, leads, rng), np.cumsum(hertz) / WORKING_RATE)
    return waves * rng.uniform(0.4, 1) * np.abs(1 + rng.uniform(0.2, 0.5) * _wander(length, 25, rng))


def _played(script: Script, donor: AnnotatedRecord, seconds: float, rng: np.random.Generator) -> AnnotatedRecord | None:
    """Without the script's first beats, which only lead in."""
    record = synthetic_record(replace(script, adapts=True), donor, rng)
    return record and record.crop(int(2 * WORKING_RATE), int(seconds * WORKING_RATE))


def _add_sinus(script: Script, rr: float, seconds: float, rng: np.random.Generator) -> None:
    """After a pause, and at times with early atrial beats."""
    script.add(np.append(rr * rng.uniform(1, 1.5), steady(rr, seconds, rng)))
    while rng.random() < 0.3:
        script.add(np.array([max(0.33, rr * rng.uniform(0.5, 0.8))]), BeatClass.S)
        script.add(np.append(rr * rng.uniform(1, 1.3), np.full(rng.integers(4), rr)))


def _is_sustained(seconds: float, rng: np.random.Generator) -> bool:
    return rng.random() < (0.85 if seconds <= STRIP_SECONDS else 0.35)


def _warming(count: int, rng: np.random.Generator) -> np.ndarray:
    """Factors for the cycles of a tachycardia, which may warm up, slide by a tenth or more, and wander."""
    steps = np.arange(count)
    warm_up = rng.choice([0, 1]) * rng.uniform(-0.05, 0.18) * np.exp(-steps / log_uniform(2, 30, rng))
    slide = rng.choice([0, 1]) * rng.normal(0, 0.08) * steps / max(count, 80)
    return np.exp(warm_up + slide + log_uniform(0.001, 0.012, rng) * _wander(count, 8, rng))


def flutter(cast: Cast, seconds: float, rng: np.random.Generator) -> AnnotatedRecord | None:
    """At 200 to 340 waves a minute, with fixed or varying conduction; throughout, or in runs."""
    script, donor, rr = Script(), cast.donor(seconds, rng), log_uniform(0.55, 1.2, rng)
    cycle, ratios = rng.uniform(0.175, 0.3 if rng.random() < 0.4 else 0.23), _CONDUCTION[rng.integers(len(_CONDUCTION))]
    waves = np.cumsum(cycle * _warming(int((seconds + 30) / cycle), rng))
    sustained, slowing = _is_sustained(seconds, rng), rng.uniform(0, 0.09)
    while script.times[-1] < seconds + 2:
        if not sustained:
            _add_sinus(script, rr, log_uniform(2, 20, rng), rng)
        counts = rng.choice(ratios, len(waves) // 2, p=rng.dirichlet(np.full(len(ratios), 2)))
        conducted = np.searchsorted(waves, script.times[-1]) + np.cumsum(counts)
        times = waves[conducted[conducted < len(waves)]]
        # The AV node conducts more slowly the less it has rested.
        times += slowing * np.exp(2 - counts[: len(times)]) + rng.normal(0, 0.003 * len(ratios), len(times))
        times = times[times < script.times[-1] + (seconds + 3 if sustained else log_uniform(5, 40, rng))]
        if not len(times):
            break
        script.add(np.diff(times, prepend=script.times[-1]), BeatClass.N, False, Rhythm.FLUTTER)
    phase = np.interp(np.arange(_length(script)) / WORKING_RATE, waves, np.arange(len(waves))) + rng.random()
    script.atrial_waves = periodic_waves(_flutter_shape(cast, donor.leads, rng), phase)
    return _played(script, donor, seconds, rng)


def flutter_in_runs(cast: Cast, seconds: float, rng: np.random.Generator) -> AnnotatedRecord | None:
    """Short runs that are conducted almost as unevenly as AF, so that only their plain, slower waves tell them."""
    script, donor, rr = Script(), cast.donor(seconds, rng), log_uniform(0.55, 1.2, rng)
    cycle, unevenness = rng.uniform(0.2, 0.3), rng.uniform(0.005, 0.04)
    odds = rng.dirichlet([4, 2, 1.5])
    while script.times[-1] < seconds + 2:
        _add_sinus(script, rr, log_uniform(1.5, 12, rng), rng)
        counts = rng.choice([2, 3, 4], int(log_uniform(8, 70, rng)), p=odds)
        delays = rng.uniform(0, 0.1) * np.exp(2 - counts) + rng.normal(0, unevenness, len(counts))
        script.add(np.maximum(counts * cycle + np.diff(delays, prepend=0), 0.3), BeatClass.N, False, Rhythm.FLUTTER)
    hertz = (1 + rng.uniform(0, 0.04) * _wander(_length(script), 60, rng)) / cycle
    waves = periodic_waves(_flutter_shape(cast, donor.leads, rng), np.cumsum(hertz) / WORKING_RATE)
    script.atrial_waves = waves * log_uniform(0.12, 0.4, rng) / np.ptp(waves, axis=1).max()
    return _played(script, donor, seconds, rng)


def svt(cast: Cast, seconds: float, rng: np.random.Generator) -> AnnotatedRecord | None:
    """Runs that start and stop at once. A sustained one has no P waves, or it could not be told from sinus rhythm."""
    script, sustained = Script(), _is_sustained(seconds, rng)
    fast = rng.uniform(0.26, 0.46 if sustained else 0.54)
    rr, has_p = max(1.35 * fast, log_uniform(0.5, 1.2, rng)), not sustained and rng.random() < 0.5
    while script.times[-1] < seconds + 2:
        if not sustained:
            _add_sinus(script, rr, log_uniform(2, 15, rng), rng)
        count = int((seconds + 3 if sustained else log_uniform(2, 20 if has_p else seconds, rng)) / fast)
        jitter = rng.normal(0, log_uniform(0.003, 0.012 if sustained else 0.04, rng), count)
        script.add(np.minimum(fast * _warming(count, rng) * np.exp(jitter), 0.58), BeatClass.S, has_p)
    return _played(script, cast.donor(seconds, rng), seconds, rng)


def sinus_tachycardia(cast: Cast, seconds: float, rng: np.random.Generator) -> AnnotatedRecord | None:
    """Up to 190 a minute: steady as in fever, or rising and falling as in exercise, with some early beats."""
    script, rr = Script(), log_uniform(0.33, 0.62, rng)
    count = int((seconds + 3) / 0.31)
    swings = rng.choice([0.01, 0.05, 0.15]) * _wander(count, int(rng.integers(8, 40)), rng)
    breathing = rng.uniform(0, 0.02) * np.sin(np.arange(count) * rng.uniform(0.6, 1.5))
    intervals = np.maximum(rr * np.exp(swings), 0.31) * np.exp(breathing + rng.normal(0, 0.007, count))
    early = rng.choice([0, 0, 0.03])
    for interval in intervals[np.cumsum(intervals) < seconds + 3]:
        if interval > 0.42 and rng.random() < early:
            script.add(np.array([0.75 * interval]), int(rng.choice([BeatClass.S, BeatClass.V])))
            interval *= 1.2
        script.add(np.array([interval]))
    return _played(script, cast.donor(seconds, rng), seconds, rng)


def fibrillation(cast: Cast, seconds: float, rng: np.random.Generator) -> AnnotatedRecord | None:
    """The real timing of ltafdb, mostly around a short episode, over fine or coarse waves."""
    script = recorded_script(cast.timings[rng.integers(len(cast.timings))], seconds + 3, rng)
    if script is None:
        return None
    donor = cast.donor(seconds, rng)
    script.atrial_waves = _fibrillatory(cast, donor.leads, _length(script), rng)
    return _played(script, donor, seconds, rng)


def slow_rhythm(cast: Cast, seconds: float, rng: np.random.Generator) -> AnnotatedRecord | None:
    """At 25 to 60 a minute: P waves that march through the complexes, or are all conducted, or are not there."""
    script, rr = Script(), log_uniform(1.0, 2.4, rng)
    kind = rng.choice(["complete block", "sinus", "first-degree block", "junctional"], p=[0.5, 0.25, 0.13, 0.12])
    if kind == "complete block":
        label = BeatClass.V if rng.random() < 0.1 else BeatClass.N
        intervals = rr * np.exp(rng.normal(0, log_uniform(0.002, 0.02, rng), int((seconds + 5) / rr)))
        script.add(intervals, label, False, Rhythm.AV_BLOCK)
        atrial = min(log_uniform(0.45, 1.1, rng), 0.8 * rr)
        script.lone_p = (np.cumsum(steady(atrial, seconds + 7, rng)) - rng.random()).tolist()
    else:
        script.add(steady(rr, seconds + 5, rng, log_uniform(0.004, 0.04, rng)), conducted=kind == "sinus")
        if kind == "first-degree block":
            script.lone_p = (np.array(script.times) - rng.uniform(0.04, 0.22)).tolist()
    return _played(script, cast.donor(seconds, rng, wide=rng.random() < 0.35), seconds, rng)
