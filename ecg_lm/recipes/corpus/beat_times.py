"""Labelled examples of beat times alone. AF and flutter are one, and any early beat is S, since times cannot tell."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...data.database import Row
from ...data.holter import BeatClass, rhythm_at
from ...io.recording import BeatTimes
from ...tokenization.wave import EcgWaveTokenizer
from .labelled import Corpus, some_leads
from .records import Example, Rhythm, Truth, in_windows
from .sources import timed_rows, training_rows
from .synthetic_rhythms import Script, drifting_script, hard_negative_script, script_from, synthetic_record

DATA = tuple(f"{name} train split, beat times only" for name in ("ltafdb", "afdb", "vitaldb"))
_AF_NOTES, _SVT_NOTES = ("AFIB", "AFIB/AFL"), ("SVTA",)
_UNCLEAR_NOTES = ("", "AFL", "Noise", "Unclassifiable", "VFL")  # flutter alone is often too regular to tell
_EXCERPTS = {"ltafdb": 5000, "afdb": 1200, "vitaldb": 5000, "holters": 700}
_SYNTHETIC_EXCERPTS = 900
_LENGTHS = (14, 40, 128, 256)  # beats
_WINDOW_GROUPS = 128
_STRETCH, _MOST_STRETCHES = 24, 120  # beats; and stretches of one record
_IRREGULAR = 0.07  # the median log ratio of intervals
_EARLY = 0.92  # of the interval before


class _Timed(NamedTuple):
    """Beats, each with its class and the annotated rhythm that it lies in."""

    seconds: np.ndarray
    labels: np.ndarray
    notes: np.ndarray

    def take(self, chosen: np.ndarray | slice) -> "_Timed":
        return _Timed(*(column[chosen] for column in self))


def _timed(row: Row) -> _Timed:
    labels = row.get("beat_labels", np.full(len(row["peaks"]), Truth.UNKNOWN))
    return _Timed(row["peaks"] / row["sampling_rate"], labels, rhythm_at(row, row["peaks"]))


def _scripted(script: Script) -> _Timed:
    return _Timed(np.array(script.times), np.array(script.labels), np.full(len(script.times), "N"))


def _with_errors(beats: _Timed, rng: np.random.Generator) -> _Timed:
    """As a detector might give them: at another pace, a little off, and sometimes missing or doubled."""
    beats = beats._replace(seconds=beats.seconds * np.exp(rng.normal(0, 0.08)))
    beats = beats._replace(seconds=beats.seconds + rng.normal(0, rng.uniform(0, 0.005), len(beats.seconds)))
    if rng.random() < 0.75:
        return beats
    share = rng.uniform(0, 0.03)
    beats = beats.take(rng.random(len(beats.seconds)) > share)
    before = np.flatnonzero(rng.random(len(beats.seconds) - 1) < share)
    extra = beats.seconds[before] + np.diff(beats.seconds)[before] * rng.uniform(0.25, 0.75, len(before))
    added = _Timed(extra, np.full(len(before), BeatClass.Q), beats.notes[before])
    return _Timed(*(np.insert(column, before + 1, new) for column, new in zip(beats, added, strict=True)))


def _beat_classes(beats: _Timed, in_af: np.ndarray) -> np.ndarray:
    intervals = np.diff(beats.seconds, prepend=np.nan)
    ectopic = np.isin(beats.labels, (BeatClass.S, BeatClass.V))
    early = (intervals < _EARLY * np.roll(intervals, 1)) | np.roll(ectopic, 1)
    known = [in_af | (beats.labels == BeatClass.N), ectopic & early]
    return np.select(known, [BeatClass.N, BeatClass.S], Truth.UNKNOWN)


def _rhythms(notes: np.ndarray, in_af: np.ndarray) -> np.ndarray:
    """`(beats, Rhythm)`. Nothing that needs a waveform is ever present."""
    rhythms = np.full((len(notes), len(Rhythm)), Truth.NO, np.int8)
    rhythms[:, Rhythm.AF] = in_af
    rhythms[:, Rhythm.SVT] = np.isin(notes, _SVT_NOTES)
    rhythms[notes == "VT", Rhythm.SVT] = Truth.UNKNOWN
    rhythms[np.ix_(np.isin(notes, _UNCLEAR_NOTES), np.array([Rhythm.AF, Rhythm.SVT, Rhythm.NOISE]))] = Truth.UNKNOWN
    return rhythms


def _examples(tokenizer: EcgWaveTokenizer, beats: _Timed, rng: np.random.Generator) -> list[Example]:
    beats = _with_errors(beats, rng)
    peaks, kept = np.unique(np.rint((beats.seconds - beats.seconds.min()) * 1000), return_index=True)
    beats = beats.take(kept)
    tokens = tokenizer.encode_recording(BeatTimes(peaks, 1000))
    starts = tokens.cuts()[:-1]
    beat = tokens.beat_index[starts]  # -1 for a gap, which takes the unknown row that is added last
    in_af = np.isin(beats.notes, _AF_NOTES)
    example = {
        "input_ids": tokens.ids.astype(np.int16),
        "starts": starts.astype(np.int32),
        "beats": np.append(_beat_classes(beats, in_af), Truth.UNKNOWN)[beat].astype(np.int8),
        "rhythms": np.pad(_rhythms(beats.notes, in_af), ((0, 1), (0, 0)), constant_values=Truth.UNKNOWN)[beat],
    }
    return in_windows(example, _WINDOW_GROUPS)


def _excerpts(records: list[_Timed], count: int, rng: np.random.Generator) -> Iterator[_Timed]:
    """Most lie around a change of rhythm, and many of those at the edge of AF."""
    changes = [np.flatnonzero(beats.notes[1:] != beats.notes[:-1]) for beats in records]
    edges = [np.flatnonzero(np.diff(np.isin(beats.notes, _AF_NOTES))) for beats in records]
    for index in rng.integers(len(records), size=count):
        beats, length = records[index], rng.choice(_LENGTHS)
        places = (edges[index], changes[index], ())[rng.integers(3)]
        centre = rng.choice(places) if len(places) else rng.integers(len(beats.seconds))
        start = max(0, min(centre - int(rng.uniform(0.1, 0.9) * length), len(beats.seconds) - length))
        yield beats.take(slice(start, start + length))


def irregular_examples(corpus: Corpus) -> list[Example]:
    """ltafdb's most irregular stretches that are not AF, as beat times and played with someone's beats."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        for row in timed_rows("ltafdb", corpus.data_dir):
            beats = _timed(row)
            size = (len(beats.seconds) - 1) // _STRETCH * _STRETCH
            intervals = np.log(np.diff(beats.seconds)[:size] + 1e-3).reshape(-1, _STRETCH)
            # Bigeminy and trigeminy repeat two and three beats later, and AF never.
            steps = [np.median(np.abs(intervals[:, lag:] - intervals[:, :-lag]), axis=1) for lag in (1, 2, 3)]
            is_other = ~np.isin(beats.notes[:size], _AF_NOTES + _UNCLEAR_NOTES).reshape(-1, _STRETCH).any(axis=1)
            firsts = _STRETCH * np.flatnonzero(is_other & (np.min(steps, axis=0) > _IRREGULAR))
            for first in rng.choice(firsts, min(int(6 * len(firsts) ** 0.5), _MOST_STRETCHES)):
                first = max(0, first - rng.integers(_STRETCH))
                yield from _examples(corpus.tokenizer, beats.take(slice(first, first + 2 * _STRETCH)), rng)
                script = script_from(row, row["peaks"][first], 45) if rng.random() < 0.6 else None
                if script and (record := synthetic_record(script, some_leads(corpus.donor(rng), rng), rng)):
                    yield from corpus.windows(record, rng, 0.05)

    return corpus.cached("irregular", make)


def timed_examples(corpus: Corpus) -> list[Example]:
    """Real rhythms, and synthetic ones that look like AF or SVT but are not."""

    def make(rng: np.random.Generator) -> Iterator[Example]:
        for name, count in _EXCERPTS.items():
            if name == "holters":
                rows = [row for part in training_rows(corpus.data_dir) for row in part if "rhythms" in row]
            else:
                rows = timed_rows(name, corpus.data_dir)
            for excerpt in _excerpts([_timed(row) for row in rows if len(row["peaks"]) > _LENGTHS[0]], count, rng):
                yield from _examples(corpus.tokenizer, excerpt, rng)
        for _ in range(_SYNTHETIC_EXCERPTS):
            script = (drifting_script if rng.random() < 0.4 else hard_negative_script)(int(rng.choice([30, 90])), rng)
            if not script.spans:
                yield from _examples(corpus.tokenizer, _scripted(script), rng)

    return corpus.cached("beat-times", make)
