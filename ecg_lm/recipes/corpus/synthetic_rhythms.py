"""Rhythms that few recordings have, synthetic with a patient's own beats: short AF, flutter, runs, block and arrest."""

from dataclasses import dataclass, field, replace

import numpy as np

from ...data.database import Row
from ...data.holter import BeatClass, rhythm_at
from ...signal.artefacts import log_uniform
from ...signal.augment import move_beats
from ...signal.conditioning import WORKING_RATE, moving_mean
from .records import TICK, AnnotatedRecord, Rhythm, Truth, blank_record
from .synthetic_signals import drawn_ventricular_beat

_P_WAVE = np.arange(-round(0.3 * WORKING_RATE), -round(0.064 * WORKING_RATE))  # samples from the peak
# How large the waves of typical flutter are in each lead.
_FLUTTER = {"I": 0.25, "II": 1, "III": 0.9, "aVR": -0.6, "aVL": -0.4, "aVF": 0.95, "V1": -0.8, "V2": -0.5}
_QT_SHARES = np.array([1, 0.85, 0.72, 0.6, 0.5])  # of a donor's own ST segment and T wave


@dataclass
class Script:
    """What the heart does, in seconds.

    Attributes:
        conducted: Whether each beat has its own P wave before it.
        lone_p: The times of the beats that P waves would have led to, had they been conducted.
        spans: Rhythms, each `(label, start, stop)`.
        cycle: Of the flutter waves.
        multifocal: Whether each atrial beat has a P wave of its own shape.
        atrial_waves: `(leads, samples)` in mV, to lie under AF and flutter in place of drawn ones.
        adapts: Whether the PR and QT intervals shorten as the rate rises.
    """

    times: list[float] = field(default_factory=lambda: [0.3])
    labels: list[int] = field(default_factory=lambda: [BeatClass.N])
    conducted: list[bool] = field(default_factory=lambda: [True])
    lone_p: list[float] = field(default_factory=list)
    spans: list[tuple[Rhythm, float, float]] = field(default_factory=list)
    cycle: float = 0.2
    multifocal: bool = False
    atrial_waves: np.ndarray | None = None
    adapts: bool = False

    def add(
        self, intervals: np.ndarray, label: int = BeatClass.N, conducted: bool = True, rhythm: Rhythm | None = None
    ) -> None:
        start = self.times[-1]
        self.times += (start + np.cumsum(intervals)).tolist()
        self.labels += [label] * len(intervals)
        self.conducted += [conducted] * len(intervals)
        if rhythm is not None:
            self.spans.append((rhythm, start + 0.15, self.times[-1] + 0.15))


def steady(rr: float, seconds: float, rng: np.random.Generator, jitter: float = 0.015) -> np.ndarray:
    """Intervals that swing with the breath."""
    count = max(1, round(seconds / rr))
    breathing = rng.uniform(0, 0.38) ** 2 * min(rr, 1) ** 2 * np.sin(np.arange(count) * rng.uniform(0.6, 1.8))
    return rr * np.exp(breathing + rng.normal(0, jitter, count))


def _add_block(script: Script, rr: float, seconds: float, rng: np.random.Generator) -> None:
    """Second-degree block of either kind, or complete block with an escape rhythm."""
    start = script.times[-1]
    kind = rng.integers(3)
    rr = min(rr, 1.05)
    if kind == 0:
        script.add(
            steady(rng.uniform(1.25, 2.4), seconds, rng, 0.005),
            int(rng.choice([BeatClass.N, BeatClass.N, BeatClass.V])),
            False,
            Rhythm.AV_BLOCK,
        )
        script.lone_p += np.arange(start + rr, script.times[-1], rr).tolist()
        return
    group, delay = rng.integers(1, 5), 0.0
    while script.times[-1] < start + seconds:
        script.lone_p.append(script.times[-1] - delay + rr)
        for beat in range(group):
            later = 0.14 * (1 - 0.55**beat) if kind == 1 else 0.0  # Wenckebach's PR grows by less each time
            script.add(np.array([rr * (2 if beat == 0 else 1) + later - delay]), BeatClass.N, False)
            delay = later
            script.lone_p.append(script.times[-1] - delay)
    script.spans.append((Rhythm.AV_BLOCK, start + 0.15, script.times[-1] + 0.15))


def _add_event(script: Script, rr: float, rng: np.random.Generator) -> None:
    kinds = {"ectopy": 4, "af": 2, "flutter": 3, "svt": 2, "vt": 3, "block": 2, "pause": 2}
    kind = rng.choice(list(kinds), p=np.array(list(kinds.values())) / sum(kinds.values()))
    seconds = log_uniform(4, 60, rng)
    early = max(0.32, min(rr, 1.1) * rng.uniform(0.5, 0.8))
    if kind == "ectopy":
        label, between = int(rng.choice([BeatClass.S, BeatClass.S, BeatClass.V])), rng.integers(1, 5)
        for _ in range(rng.integers(1, 9)):
            script.add(steady(early, early * rng.choice([1, 1, 1, 2]), rng, 0.04), label)
            script.add(
                np.append(
                    2 * rr - early if label == BeatClass.V else rr * rng.uniform(1, 1.3), np.full(between - 1, rr)
                )
            )
    elif kind == "af":
        spread = np.exp(rng.normal(0, rng.uniform(0.25, 0.55), int(seconds / 0.7)))
        script.add(0.27 + log_uniform(0.12, 0.8, rng) * spread, BeatClass.N, False, Rhythm.AF)
    elif kind == "flutter":
        ratios = [[2], [2], [3], [4], [2, 3, 4], [2, 4], [3, 4, 5]][rng.integers(7)]
        intervals = rng.choice(ratios, int(2 * seconds)) * script.cycle
        script.add(
            intervals + np.diff(rng.normal(0, 0.004 * len(ratios) ** 2, len(intervals) + 1)),
            BeatClass.N,
            False,
            Rhythm.FLUTTER,
        )
    elif kind in ("svt", "vt"):
        fast = rng.uniform(0.27, 0.56)
        run = steady(fast, max(3 * fast, log_uniform(1, 50, rng)), rng, rng.uniform(0.005, 0.04))
        script.add(run, BeatClass.S if kind == "svt" else BeatClass.V, kind == "svt" and rng.random() < 0.5)
    elif kind == "block":
        _add_block(script, rr, seconds, rng)
    else:
        pause, start = log_uniform(1.8, 25, rng), script.times[-1]
        script.add(np.array([pause]), rhythm=Rhythm.ASYSTOLE if pause >= 4 else None)
        if pause > 3 and rng.random() < 0.3:
            script.lone_p += np.arange(start + rr, start + pause - 0.5, rr).tolist()
            script.spans.append((Rhythm.AV_BLOCK, start + 0.15, start + pause))


def invented_script(seconds: float, rng: np.random.Generator) -> Script:
    """Sinus rhythm at any rate, with events between. It may begin within one."""
    script = Script(cycle=rng.uniform(0.18, 0.27))
    rr = log_uniform(0.42, 1.6, rng)
    while script.times[-1] < seconds:
        if len(script.times) > 1 or rng.random() < 0.6:
            script.add(np.append(rr * rng.uniform(1, 1.4), steady(rr, log_uniform(2, 20, rng), rng)))
        _add_event(script, rr, rng)
    return script


def hard_negative_script(seconds: float, rng: np.random.Generator) -> Script:
    """What is mistaken for AF: atrial beats in runs that may outnumber the sinus ones, restless sinus, or flutter."""
    script = Script(cycle=rng.uniform(0.17, 0.27))
    draw = rng.random()
    if draw < 0.3:
        ratios = [[2], [4], [3], [2, 3], [2, 3, 4], [2, 4], [3, 4, 5]][rng.integers(7)]
        intervals = rng.choice(ratios, int(seconds / script.cycle / 2)) * script.cycle
        script.add(
            intervals + np.diff(rng.normal(0, 0.012 * len(ratios) - 0.008, len(intervals) + 1)),
            BeatClass.N,
            False,
            Rhythm.FLUTTER,
        )
        return script
    rr = log_uniform(0.65, 2.1, rng)
    stay = rng.choice([0.0, 0.5, 0.8, 0.9])
    early = max(0.36, min(rr, 1.15) * rng.uniform(0.5, 0.75))
    spread = rng.uniform(0.01, 0.12)
    escapes = rr > 1.3 and rng.random() < 0.5
    restless = draw > 0.88
    between = rng.choice([1.0, 0.7, 0.3])
    while script.times[-1] < seconds:
        count = rng.geometric(between)
        script.add(rr * np.exp(rng.normal(0.08, 0.16 if restless else 0.06, count)), BeatClass.N, not escapes)
        if not restless:
            script.add(early * np.exp(rng.normal(0, spread, rng.geometric(1 - stay))), BeatClass.S)
    return script


def recorded_script(row: Row, seconds: float, rng: np.random.Generator) -> Script | None:
    """The real timing of a Holter, around a change of rhythm or an early beat."""
    rate, peaks, changes = row["sampling_rate"], row["peaks"], row["rhythm_starts"]
    of_af = changes[(row["rhythms"] == "AFIB") | (np.roll(row["rhythms"], 1) == "AFIB")]
    draw = rng.random()
    if draw < 0.5 and len(of_af) > 2:
        centre = rng.choice(of_af)
    else:
        centre = rng.choice(changes if draw < 0.75 and len(changes) else peaks)
    return script_from(row, centre - rng.uniform(0.1, 0.9) * seconds * rate, seconds)


def script_from(row: Row, start: float, seconds: float) -> Script | None:
    """The real timing of a Holter from some sample on; None if it has gaps or odd beats."""
    rate, peaks = row["sampling_rate"], row["peaks"]
    inside = slice(*np.searchsorted(peaks, [start, start + seconds * rate]))
    times = peaks[inside] / rate
    labels = row["beat_labels"][inside]
    notes = rhythm_at(row, peaks[inside])
    if len(times) < 8 or not 0.22 < np.diff(times).min() <= np.diff(times).max() < 3 or (labels > BeatClass.V).any():
        return None
    in_af = notes == "AFIB"
    times = times - times[0] + 0.3
    labels = np.where(in_af & (labels == BeatClass.S), BeatClass.N, labels)
    spans = [(Rhythm.AF, times[max(0, i - 1)] + 0.15, times[i] + 0.15) for i in np.flatnonzero(in_af)]
    return Script(times.tolist(), labels.tolist(), (~in_af).tolist(), spans=spans)


def drifting_script(seconds: float, rng: np.random.Generator) -> Script:
    """Sinus rhythm at any rate from 30 to 200 a minute, which drifts as in exercise and recovery."""
    script, rr = Script(), log_uniform(0.3, 2.0 if rng.random() < 0.3 else 0.65, rng)
    drift = rng.normal(0, 0.006)  # of the log interval, a second
    while script.times[-1] < seconds:
        script.add(rr * np.exp(rng.normal(0, 0.004 + 0.015 * rr**2, 1)))
        drift += rng.normal(0, 0.0007)
        rr = float(np.clip(rr * np.exp(drift * rr), 0.3, 2.0))
    return script


def halved_script(seconds: float, blocked: bool, rng: np.random.Generator) -> Script:
    """A rate that halves, or is slow throughout. Only the P waves tell 2:1 block from a slow sinus node."""
    script, rr = Script(), rng.uniform(0.6, 1.05)
    while script.times[-1] < seconds:
        if rng.random() < 0.4:
            script.add(steady(rr, log_uniform(2, 15, rng), rng))
        intervals, start = steady(2 * rr, log_uniform(6, 60, rng), rng), script.times[-1]
        script.add(intervals, rhythm=Rhythm.AV_BLOCK if blocked else None)
        if blocked:  # the atria come a little sooner after a beat than after a P wave that was not conducted
            script.lone_p += (start + np.cumsum(intervals) - intervals * rng.uniform(0.5, 0.54)).tolist()
    return script


def surgical_script(row: Row, rhythm: str, seconds: float, rng: np.random.Generator) -> Script | None:
    """The real timing of a VitalDB case around a beat of one rhythm; None if it has gaps or noise."""
    times, notes = row["peaks"] / row["sampling_rate"], rhythm_at(row, row["peaks"])
    if rhythm not in notes:
        return None
    start = rng.choice(times[notes == rhythm]) - rng.uniform(0.1, 0.9) * seconds
    inside = slice(*np.searchsorted(times, [start, start + seconds]))
    times, notes, labels = times[inside] - times[inside][0] + 0.3, notes[inside], row["beat_labels"][inside]
    intervals = np.diff(times)
    if len(times) < 6 or not 0.22 < intervals.min() <= intervals.max() < 3.5 or (labels > BeatClass.V).mean() > 0.1:
        return None
    in_af = notes == "AFIB/AFL"
    labels = np.where((in_af & (labels == BeatClass.S)) | (labels > BeatClass.V), BeatClass.N, labels)
    conducted = ~in_af & ((notes != "SVTA") | (rng.random() < 0.5))
    script = Script(times.tolist(), labels.tolist(), conducted.tolist(), multifocal=rhythm == "MAT")
    script.spans += [(Rhythm.AF, times[max(0, i - 1)] + 0.15, times[i] + 0.15) for i in np.flatnonzero(in_af)]
    for beat in np.flatnonzero((notes[1:] == "AVB") & (intervals > min(1.5 * intervals.min(), 1.4))):
        script.lone_p.append(times[beat] + intervals[beat] / 2)
        script.spans.append((Rhythm.AV_BLOCK, times[max(0, beat - 1)], times[beat + 1] + 0.15))
    return script


def _atrial_waves(
    rhythm: Rhythm, script: Script, donor: AnnotatedRecord, length: int, rng: np.random.Generator
) -> np.ndarray:
    """`(leads, length)` in mV: a steady saw tooth, or for AF one that wanders in rate and size."""

    def wander() -> np.ndarray:
        return moving_mean(rng.normal(size=length).astype(np.float32), 20) * 6.4

    if script.atrial_waves is not None:
        return script.atrial_waves[:, :length]
    if rhythm == Rhythm.FLUTTER:
        phase = np.arange(length) / WORKING_RATE / script.cycle
        typical = rng.random() < 0.7
        size = log_uniform(0.03, 0.16, rng)
        sizes = [_FLUTTER.get(lead, rng.normal(0.2, 0.4)) if typical else rng.normal(0, 0.6) for lead in donor.leads]
        sizes = [size * (share + rng.normal(0, 0.12)) for share in sizes]
    else:
        phase = np.cumsum(rng.uniform(4.5, 8.5) + rng.uniform(0.7, 1.6) * wander()) / WORKING_RATE
        size = log_uniform(0.004, 0.05, rng)
        sizes = [size * rng.normal(0, 1) * (1 + 0.5 * wander()) for _ in donor.leads]
    shift, skew = rng.random(), rng.uniform(0.1, 0.5)
    angles = (2 * np.pi * (phase + shift + rng.normal(0, 0.08)) for _ in sizes)
    return np.stack(
        [s * (np.sin(a) + skew * np.sin(2 * a) + skew**2 * np.sin(3 * a)) for s, a in zip(sizes, angles, strict=True)]
    )


def _lay(signal: np.ndarray, shape: np.ndarray, starts: np.ndarray) -> None:
    for start in starts[(starts >= 0) & (starts + shape.shape[1] <= signal.shape[1])]:
        signal[:, start : start + shape.shape[1]] += shape


def _hurried(donor: AnnotatedRecord, share: float) -> np.ndarray:
    """Its signal with each T wave at a `share` of its distance from the complex, and each P wave a little nearer."""
    own = np.array([-0.22, -0.06, 0.06, 0.36]) * WORKING_RATE
    moved = own + np.array([0.07, 0, 0, -0.3]) * (1 - share) * WORKING_RATE
    apart = np.diff(donor.peaks, prepend=-np.inf, append=np.inf) > np.ptp(own)
    peaks, steps = donor.peaks[apart[1:] & apart[:-1], None], np.arange(donor.length)
    shifts = np.interp(steps, np.append(-WORKING_RATE, peaks + moved), np.append(0, 0 * peaks + own - moved))
    return np.stack([np.interp(steps + shifts, steps, x) for x in donor.signal]).astype(np.float32)


def _adapted(donor: AnnotatedRecord, targets: np.ndarray) -> tuple[AnnotatedRecord, np.ndarray]:
    """A copy of the donor for each of `_QT_SHARES`, end to end; and the first beat of the copy for each target."""
    recent = moving_mean(np.gradient(targets).astype(np.float32), 3)
    bazett = np.sqrt(recent / np.median(np.diff(donor.peaks)))
    chosen = np.abs(bazett[:, None] - _QT_SHARES).argmin(axis=1)
    signal = np.hstack([_hurried(donor, share) for share in _QT_SHARES])
    peaks = (donor.peaks + donor.length * np.arange(len(_QT_SHARES))[:, None]).ravel()
    return replace(donor, signal=signal, peaks=peaks), chosen * len(donor.peaks)


def synthetic_record(script: Script, donor: AnnotatedRecord, rng: np.random.Generator) -> AnnotatedRecord | None:
    """A script played with the beats of a donor in sinus rhythm; None if too few of them serve."""
    normal = donor.labels == BeatClass.N
    usable = np.flatnonzero(normal[1:-1] & normal[:-2] & normal[2:]) + 1
    if len(usable) < 3 or np.isnan(donor.signal).any() or np.median(np.diff(donor.peaks)) < 0.6 * WORKING_RATE:
        return None
    targets = np.rint(np.array(script.times) * WORKING_RATE).astype(np.int64)
    labels = np.array(script.labels)
    sources = rng.choice(usable, len(targets))
    p_waves = np.zeros((len(targets), 2))
    p_waves[:, 0] = script.conducted
    p_waves[labels == BeatClass.S] = p_waves[labels == BeatClass.S, :1] * [
        rng.uniform(-1.2, 1.2),
        rng.uniform(-0.04, 0.04) * WORKING_RATE,
    ]
    if script.multifocal:
        foci = np.stack(
            [rng.uniform(-1.3, 1.3, len(targets)), rng.uniform(-0.04, 0.04, len(targets)) * WORKING_RATE], 1
        )
        p_waves[labels == BeatClass.S] = foci[labels == BeatClass.S]
    ventricular = np.flatnonzero(donor.labels[1:-1] == BeatClass.V) + 1
    own = labels != BeatClass.V
    if len(ventricular):
        sources[~own] = rng.choice(ventricular)
        p_waves[~own] = (rng.random(), 0)
        own = np.ones(len(labels), bool)
    signal = np.zeros((len(donor.signal), targets[-1] + int(0.6 * WORKING_RATE)), np.float32)
    player, first = _adapted(donor, targets) if script.adapts else (donor, 0)
    sources = sources + first
    if own.any():
        for lead, x in zip(signal, player.signal, strict=True):
            laid = move_beats(x, player.peaks, sources[own], targets[own], p_waves[own], WORKING_RATE)
            lead[: len(laid)] = laid
    if not own.all():
        shape = drawn_ventricular_beat(
            len(signal), np.diff(targets, prepend=-WORKING_RATE)[~own].min() / WORKING_RATE, rng
        )
        _lay(signal, shape * np.ptp(donor.signal, axis=1)[:, None] * 0.7, targets[~own] - shape.shape[1] // 2)
    p_wave = donor.signal[:, np.maximum(donor.peaks[usable, None] + _P_WAVE, 0)].mean(axis=1)
    p_wave -= np.linspace(p_wave[:, 0], p_wave[:, -1], len(_P_WAVE), axis=1)
    _lay(signal, p_wave, np.rint(np.array(script.lone_p) * WORKING_RATE).astype(int) + _P_WAVE[0])
    record = replace(blank_record(signal, donor.leads, Truth.NO), peaks=targets, labels=labels, complete=True)
    for rhythm, start, stop in script.spans:
        record.rhythms[int(start * WORKING_RATE / TICK) : int(stop * WORKING_RATE / TICK) + 1, rhythm] = Truth.YES
    for rhythm in (Rhythm.AF, Rhythm.FLUTTER):
        if (during := record.rhythms[:, rhythm] == Truth.YES).any():
            waves = _atrial_waves(rhythm, script, donor, record.length, rng)
            signal += waves * moving_mean(np.repeat(during, TICK)[: record.length].astype(np.float32), 8)
    record.mark_patterns()
    record.rhythms[record.rhythms[:, Rhythm.FLUTTER] == Truth.YES, Rhythm.SVT] = Truth.UNKNOWN
    signal += rng.normal(0, log_uniform(0.002, 0.012, rng), signal.shape)
    return record


def with_passing_block(record: AnnotatedRecord, speed: float, rng: np.random.Generator) -> AnnotatedRecord:
    """Runs of normal beats gain a slurred end and an opposed T wave, but keep their P waves and their times."""
    time = np.arange(int(0.5 * WORKING_RATE * speed)) / WORKING_RATE / speed
    signal = record.signal.copy()
    stay = rng.choice([0.8, 0.95, 0.99])
    blocked = np.zeros(len(record.peaks), bool)
    for beat in range(len(blocked)):
        blocked[beat] = rng.random() < (stay if beat and blocked[beat - 1] else 0.3)
    slur = np.exp(-0.5 * ((time - rng.uniform(0.03, 0.07)) / rng.uniform(0.014, 0.028)) ** 2)
    shape = slur - rng.uniform(0.15, 0.55) * np.exp(-0.5 * ((time - rng.uniform(0.24, 0.3)) / 0.05) ** 2)
    heights = np.abs(signal[:, record.peaks] - signal[:, np.maximum(record.peaks - 10, 0)])
    sizes = np.median(heights, axis=1, keepdims=True)
    gains = rng.choice([-1, 1], sizes.shape) * rng.uniform(0.25, 1.0, sizes.shape)
    if len(gains) > 1 and rng.random() < 0.7:  # in V1, a small complex may become a large one
        gains[-1] *= rng.uniform(2, 7)
        signal[-1] *= (shrunk := min(1.0, rng.uniform(1, 2) / abs(gains[-1, 0] * sizes[-1, 0] + 1e-9)))
        sizes[-1] *= shrunk
    _lay(signal, gains * sizes * shape, record.peaks[blocked & (record.labels == BeatClass.N)])
    return replace(record, signal=signal)
