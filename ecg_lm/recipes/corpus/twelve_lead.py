"""More twelve-lead strips of the statements that PTB-XL has few of, each with the `facts` that are known of it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from ...analysis.statements import NORMAL, RHYTHMS, SINUS
from ...data import load_database
from ...data.database import Row
from ...data.short import STATEMENTS
from ...io.leads import STANDARD_LEADS
from ...signal.artefacts import log_uniform
from ...signal.conditioning import WORKING_RATE
from . import annotated, look_alikes
from .labelled import COPIES, Corpus
from .records import AnnotatedRecord, Example, Rhythm, Truth, augmented, known_facts, tokenized
from .sources import ptbxl_sample
from .synthetic_rhythms import Script, steady, synthetic_record

_BLENDS, _LENGTHENED, _LOOK_ALIKES = 4000, 1400, 7000
_HOSTS, _DONORS = 1500, 60  # records in sinus rhythm; and at most so many of each statement
_PRE_EXCITED = 0.15  # of the blends
_BEAT = np.arange(round(-0.32 * WORKING_RATE), round(0.52 * WORKING_RATE))  # samples from the peak
_SHAPES = [code for code in STATEMENTS if code not in RHYTHMS | {"SVARR", "1AVB", "LPR", "LNGQT"}]
_P_WAVE = (_BEAT > -0.26 * WORKING_RATE) & (_BEAT < -0.06 * WORKING_RATE)
_EPISODES = {"AFIB": Rhythm.AF, "AFLT": Rhythm.FLUTTER, "SVTAC": Rhythm.SVT, "PSVT": Rhythm.SVT}
_BLOCKS = ("2AVB", "3AVB")
_RARE, _RARE_COPIES = dict.fromkeys(("AFLT", "SVTAC", "PSVT", "2AVB"), 100), 6
_LIKE_THE_RARE = {"STACH": 300, "SBRAD": 150, "AFIB": 200}
Person = tuple[set[str], AnnotatedRecord]  # a record of PTB-XL with its statements


def _example(
    corpus: Corpus, record: AnnotatedRecord, facts: np.ndarray, rng: np.random.Generator, speed: float = 1.0
) -> Example:
    return tokenized(corpus.tokenizer, augmented(record, corpus.stock, rng, 0.05), speed) | {"facts": facts}


def _steady_people(rows: list[Row]) -> list[Person]:
    """Those in sinus rhythm with no early beats, slow enough for one beat to end before the next begins."""
    codes = [set(row["statements"]) for row in rows]
    plain = [(own, row) for own, row in zip(codes, rows, strict=True) if own & SINUS and not own & (RHYTHMS - SINUS)]
    people = [(own, annotated.ptbxl_record(row)) for own, row in plain]
    return [(own, record) for own, record in people if len(record.peaks) > 5 and _rr(record) > 0.68]


def _rr(record: AnnotatedRecord) -> float:
    return float(np.median(np.diff(record.peaks))) / WORKING_RATE


def _median_beat(record: AnnotatedRecord) -> np.ndarray:
    """`(leads, samples)`, which begins and ends at zero."""
    beat = np.median(record.signal[:, (record.peaks[1:-1, None] + _BEAT).clip(0, record.length - 1)], axis=1)
    return beat - np.linspace(beat[:, 0], beat[:, -1], len(_BEAT), axis=1)


def blended(host: AnnotatedRecord, donor: AnnotatedRecord, share: float) -> AnnotatedRecord:
    """The host's rhythm and noise, the donor's P wave, and a share of the donor's complex and T wave.

    Pre-excitation is such a fusion of two beats, so a small share gives a faint one.
    """
    shares = np.interp(_BEAT / WORKING_RATE, [-0.1, -0.06], [1, share])
    change, signal = shares * (_median_beat(donor) - _median_beat(host)), host.signal.copy()
    for at in host.peaks[:, None] + _BEAT:
        inside = (at >= 0) & (at < host.length)
        signal[:, at[inside]] += change[:, inside]
    return replace(host, signal=signal)


def with_qt(record: AnnotatedRecord, factor: float, rng: np.random.Generator) -> AnnotatedRecord:
    """Each QT times a factor: by a longer ST segment, a broader T wave, or both. Diastole gives up the time."""
    rr, onset = _rr(record), -0.04  # seconds, the second from the peak
    end = onset + 0.42 * np.sqrt(rr)  # by Bazett's formula
    added = (factor - 1) * (end - onset)
    before = np.array([0.06, 0.6 * end, end, rr - 0.2])
    after = before + added * np.array([0, rng.uniform(0.3, 1), 1, 0])
    old, new = ((record.peaks[:, None] + knots * WORKING_RATE).ravel() for knots in (before, after))
    steps = np.arange(record.length)
    times = steps + np.interp(steps, np.maximum.accumulate(new), old - new)
    return replace(record, signal=np.stack([np.interp(times, steps, lead) for lead in record.signal]))


def shapes(corpus: Corpus) -> list[Example]:
    """Blends of two people, in which each statement of shape comes about as often; and QT made longer, or not."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        hosts = _steady_people(ptbxl_sample(corpus.data_dir, {"SR": _HOSTS}))
        donors = _steady_people(ptbxl_sample(corpus.data_dir, dict.fromkeys(_SHAPES, _DONORS)))
        having = {code: some for code in _SHAPES if (some := [donor for donor in donors if code in donor[0]])}
        for _ in range(_BLENDS):
            pre_excited = "WPW" in having and rng.random() < _PRE_EXCITED
            chosen = having["WPW" if pre_excited else str(rng.choice(list(having)))]
            (given, donor), (own, host) = chosen[rng.integers(len(chosen))], hosts[rng.integers(len(hosts))]
            share = rng.uniform(0.5, 1)
            facts = share * known_facts(_SHAPES, list(given)) + (1 - share) * known_facts(_SHAPES, list(own))
            yield _example(corpus, blended(host, donor, share), facts.astype(np.float32), rng)
        slow = [host for own, host in hosts if _rr(host) > 0.8 and not own & {"LNGQT", "CLBBB", "CRBBB", "WPW"}]
        for index in range(_LENGTHENED):
            factor = rng.uniform(1.15, 1.32) if (long := index % 2) else rng.uniform(0.88, 1.03)
            record = with_qt(slow[rng.integers(len(slow))], factor, rng)
            yield _example(corpus, record, known_facts(["LNGQT", NORMAL] if long else ["LNGQT"], ["LNGQT"] * long), rng)

    return corpus.cached("twelve-lead-shapes", make)


class _Cast(look_alikes.Cast):
    @cached_property
    def flutters(self) -> list[np.ndarray]:
        """Few people show real flutter waves, so as many atypical ones are made: a P wave, either way up, repeated."""
        real, made = super().flutters, []
        for index, donor in enumerate(self._donors[: len(real)]):
            p_wave = _median_beat(donor)[:, _P_WAVE]
            p_wave = p_wave - np.linspace(p_wave[:, 0], p_wave[:, -1], p_wave.shape[1], axis=1)
            harmonics = np.fft.rfft(p_wave)[:, 1 : 1 + real[0].shape[1]] * 2 / p_wave.shape[1]
            made.append(harmonics * (-1.5 if index % 3 else 1.2))
        return real + made


def _second_degree(cast: look_alikes.Cast, seconds: float, rng: np.random.Generator) -> AnnotatedRecord | None:
    """Every second to fifth P wave is not conducted, after a PR that grows (Wenckebach) or does not."""
    script, pp, group = Script(), rng.uniform(0.55, 1.0), rng.choice([1, 1, 2, 2, 3, 4])
    waves = np.cumsum(steady(pp, seconds + 6, rng))
    place = (np.arange(len(waves)) + rng.integers(group + 1)) % (group + 1)
    delays = rng.uniform(0, 0.12) + rng.choice([0, 1, 1]) * rng.uniform(0.06, 0.2) * (1 - 0.55**place)
    script.add(np.diff((waves + delays)[place < group], prepend=script.times[0]), conducted=False)
    script.lone_p, script.spans = waves.tolist(), [(Rhythm.AV_BLOCK, 0, script.times[-1] + 1)]
    return _strip(script, cast, seconds, rng)


def _third_degree(cast: look_alikes.Cast, seconds: float, rng: np.random.Generator) -> AnnotatedRecord | None:
    """An escape rhythm of 25 to 70 a minute under faster atria."""
    script, rr = Script(), log_uniform(0.86, 2.4, rng)
    script.add(rng.normal(rr, log_uniform(0.003, 0.02, rng), int((seconds + 6) / rr)), conducted=False)
    pp = log_uniform(0.45, min(1.15, 0.88 * rr), rng)
    script.lone_p = (np.cumsum(steady(pp, seconds + 9, rng)) - rng.random()).tolist()
    script.spans = [(Rhythm.AV_BLOCK, 0, script.times[-1] + 1)]
    return _strip(script, cast, seconds, rng)


def _strip(script: Script, cast: look_alikes.Cast, seconds: float, rng: np.random.Generator) -> AnnotatedRecord | None:
    record = synthetic_record(script, cast.donor(seconds, rng, wide=rng.random() < 0.35), rng)
    return record and record.crop(round(2 * WORKING_RATE), round(seconds * WORKING_RATE))


# Each play with its share of the strips, and the degree of any block in it.
_PLAYS: dict[Callable[..., AnnotatedRecord | None], tuple[float, str]] = {
    look_alikes.flutter: (0.3, ""),
    look_alikes.fibrillation: (0.12, ""),
    look_alikes.sinus_tachycardia: (0.12, ""),
    look_alikes.svt: (0.1, ""),
    look_alikes.slow_rhythm: (0.2, "3AVB"),
    _third_degree: (0.08, "3AVB"),
    _second_degree: (0.08, "2AVB"),
}


def _rhythm_facts(record: AnnotatedRecord, block: str) -> np.ndarray:
    """A rhythm that holds for only a part of a strip is unknown."""
    shares = (record.rhythms == Truth.YES).mean(axis=0)
    present = [code for code, rhythm in _EPISODES.items() if shares[rhythm] > 0.8]
    absent = [code for code, rhythm in _EPISODES.items() if not shares[rhythm]]
    known = [*present, *absent, *_BLOCKS, *(SINUS if present else ())]
    return known_facts(known, [*present, block] if shares[Rhythm.AV_BLOCK] else present)


def rhythms(corpus: Corpus) -> list[Example]:
    """The rhythms that pass for one another, played with other people's beats; and real ones at other rates."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        cast, plays = _Cast(corpus, "train"), list(_PLAYS.items())
        for index in rng.choice(len(plays), _LOOK_ALIKES, p=[share for share, _ in _PLAYS.values()]):
            play, (_, block) = plays[index]
            record = play(cast, look_alikes.STRIP_SECONDS, rng)
            if record is not None and set(record.leads) <= set(STANDARD_LEADS):
                yield _example(corpus, record, _rhythm_facts(record, block), rng)
        left_out = complete_block_patients(corpus.data_dir)
        for counts, copies in ((_RARE, _RARE_COPIES), (_LIKE_THE_RARE, 1)):
            for row in (row for row in ptbxl_sample(corpus.data_dir, counts) if row["patient"] not in left_out):
                record = annotated.ptbxl_record(row)
                facts = known_facts([*_EPISODES, *_BLOCKS], row["statements"])
                for speed in np.exp(rng.normal(0, 0.08, copies)):
                    yield _example(corpus, record, facts, rng, speed)

    return corpus.cached("twelve-lead-rhythms", make)


def complete_block_patients(data_dir: str | None) -> set[str]:
    """They are too few to learn from and to score, so all are kept for the scoring."""
    rows = load_database("ptbxl", data_dir, split="all").with_format(None).select_columns(["patient", "statements"])
    return {row["patient"] for row in rows if "3AVB" in row["statements"]}


def recorded(corpus: Corpus, split: str = "train") -> list[Example]:
    """`Corpus.ptbxl` without the `complete_block_patients`."""
    patients = load_database("ptbxl", corpus.data_dir, split=split).with_format(None)["patient"][:]
    kept = ~np.isin(patients, list(complete_block_patients(corpus.data_dir)))
    return list(compress(corpus.ptbxl(split), np.repeat(kept, COPIES if split == "train" else 1)))
