"""Finding the beats and episodes of a signal or of beat times. A long signal is read a day at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from ..io.leads import preferred_order
from ..io.recording import BeatTimes, Recording, Source
from ..pipelines.base import EcgPipeline
from ..pipelines.beats import EcgBeatClassificationPipeline
from ..pipelines.classification import EcgClassificationPipeline, Timeline
from ..pipelines.episodes import EcgEpisodeDetectionPipeline
from ..pipelines.inputs import length_of, trained_leads
from ..pipelines.track import ASYSTOLE_SECONDS, EpisodeScores, kinds_of
from ..signal.conditioning import blocks
from ..signal.pacing import cropped
from ..signal.peaks import slowed_rate
from ..signal.quality import Quality
from ..signal.segments import WAVES
from ..signal.spans import union
from ..tokenization.encoding import Tokens
from ..tokenization.wave import EcgWaveTokenizer
from .events import Events, join_episodes
from .reading import Scores, read
from .rhythm import with_af_of

# Whole numbers of the detector's blocks and of the tokenizer's windows, so that a part is cut as the whole would be.
_PART_SECONDS, _MARGIN_SECONDS = 34 * 2560, 2560
_LAST_BEATS = 8  # the models read these however long ago they were, since asystole is known by what preceded it
SLACK_SECONDS = 0.15  # two analyses may place one beat this far apart, at a human pace
_NEARLY_AS_CLEAR = 0.85  # of the best lead's score, at which the usual order of preference decides
_LONGEST_WAIT = 6.0  # seconds at either end of beat times without a beat, before that time is a gap


class Detection(NamedTuple):
    """`tokens` are the beat model's, `timeline` is any rhythm classifier's, and beat times have no `quality`.

    `scores` are what the `events` were read from. Those of a recording that came in parts are not kept.
    """

    events: Events
    probabilities: np.ndarray
    tokens: Tokens
    quality: Quality | None
    timeline: Timeline | None = None
    scores: Scores | None = None

    def read_from(self, scores: Scores) -> "Detection":
        """With the episodes and the beats' labels that follow from some scores."""
        events, probabilities = read(self.events, scores)
        return self._replace(events=events, probabilities=probabilities, scores=scores)


def wave_ids(tokenizer: EcgWaveTokenizer, tokens: Tokens) -> np.ndarray:
    """The ids of each beat's P, QRS and T, `(beats, waves)`; a vocabulary without shapes gives all its fields."""
    fields = [field for field in WAVES if field in tokenizer.fields] or tokenizer.fields
    return np.stack([tokenizer.beat_ids(tokens, field) for field in fields], axis=1)


def clearest_first(names: list[str], scores: np.ndarray) -> list[int]:
    """Columns by their mean of `(seconds, leads)` scores. Of those that are nearly the best, lead II comes first."""
    means = scores.mean(axis=0)
    return sorted(preferred_order(names), key=lambda column: -min(means[column], _NEARLY_AS_CLEAR * means.max()))


def _tokens_since(tokens: Tokens, sample: int) -> Tokens:
    """The beats, and any other groups, from a sample on."""
    if not sample:
        return tokens
    cuts = tokens.cuts()
    beat = np.searchsorted(tokens.peaks, sample)
    later = tokens.beat_index[cuts[:-1]] >= beat
    if tokens.group_spans is not None:
        later |= tokens.group_spans[:, 0] >= sample
    group = np.append(later, True).argmax()
    beat_index = tokens.beat_index[cuts[group] :]
    return replace(
        tokens,
        ids=tokens.ids[cuts[group] :],
        beat_index=np.where(beat_index < 0, -1, beat_index - beat),
        peaks=tokens.peaks[beat:],
        starts=None if tokens.starts is None else tokens.starts[group:] - cuts[group],
        group_spans=None if tokens.group_spans is None else tokens.group_spans[group:],
    )


def _start_of_reading(peaks: np.ndarray, since: int, pace: float) -> int:
    """`since`, or the last beats before any standstill in which it lies."""
    split = int(np.searchsorted(peaks, since))
    is_still = split == len(peaks) or (split and peaks[split] - peaks[split - 1] >= ASYSTOLE_SECONDS * pace)
    return int(peaks[: split if is_still else None][-_LAST_BEATS:].min(initial=since))


class _Encoder:
    """A recording's tokens for each model: the same beats for all, and one pass for each vocabulary."""

    def __init__(
        self, source: Source, max_bpm: float | None, tokenizer: EcgWaveTokenizer, first: Tokens, since: int
    ) -> None:
        """`first` are its tokens from that `tokenizer`."""
        self.source, self.max_bpm, self.first = source, max_bpm, first
        self.since = _start_of_reading(first.peaks, since, slowed_rate(source.sampling_rate, max_bpm))
        self._made = {self._key(tokenizer, source): _tokens_since(self.first, self.since)}

    @staticmethod
    def _key(tokenizer: EcgWaveTokenizer, source: Source) -> tuple[str, ...]:
        return tokenizer.vocabulary.fingerprint, *(source.leads if isinstance(source, Recording) else ())

    def __call__(self, pipeline: EcgPipeline) -> Tokens:
        tokenizer, shown, peaks = pipeline.tokenizer, self.source, None
        if isinstance(shown, Recording) and self.first.quality is not None:
            shown, peaks = trained_leads(shown, pipeline.model.config), self.first.peaks
            if shown is self.source and not tokenizer.reads_all_leads:
                shown = shown.select(clearest_first(shown.leads, self.first.quality.score)[0])
        if (key := self._key(tokenizer, shown)) not in self._made:
            tokens = tokenizer.encode_recording(shown, peaks=peaks, max_bpm=self.max_bpm)
            self._made[key] = _tokens_since(tokens, self.since)
        return self._made[key]


def _silent_ends(times: BeatTimes, pace: float) -> np.ndarray:
    if not len(times.peaks):
        return np.array([[0, times.length]])
    ends = np.array([[0, times.peaks[0]], [times.peaks[-1] + 1, times.length]])
    return ends[ends[:, 1] - ends[:, 0] > _LONGEST_WAIT * pace]


def _needs_parts(source: Source, max_bpm: float | None) -> bool:
    pace = slowed_rate(source.sampling_rate, max_bpm)
    return isinstance(source, Recording) and len(source.signal) > round((_PART_SECONDS + _MARGIN_SECONDS) * pace)


@dataclass
class Models:
    """Pipelines. Each of `episodes`, and then `rhythm`, has the last word on the kinds that it knows."""

    beats: EcgBeatClassificationPipeline
    episodes: Sequence[EcgEpisodeDetectionPipeline]
    rhythm: EcgClassificationPipeline | None = None

    def detect(self, batch: Sequence[tuple[Source, float | None]]) -> list[Detection]:
        """For pairs of a source and its `max_bpm`: on every lead of a recording of any length, or on beat times."""
        whole = iter(self.detect_since([each for each in batch if not _needs_parts(*each)]))
        return [self._detect_in_parts(*each) if _needs_parts(*each) else next(whole) for each in batch]

    def _detect_in_parts(self, recording: Source, max_bpm: float | None) -> Detection:
        assert isinstance(recording, Recording)
        pace = slowed_rate(recording.sampling_rate, max_bpm)
        joined = _Joined(recording, SLACK_SECONDS * pace)
        parts = list(blocks(len(recording.signal), round(_PART_SECONDS * pace), round(_MARGIN_SECONDS * pace)))
        for low, start, stop, high in tqdm(parts, "analysing", unit="part", leave=False, disable=None):
            part = cropped(recording, low, high)
            joined.add(self.detect_since([(part, max_bpm)])[0], self.beats.tokenizer, low, start, stop)
        return joined.whole()

    def detect_since(self, batch: Sequence[tuple[Source, float | None]], since: int = 0) -> list[Detection]:
        """Each in one part. What comes before the sample `since` only shapes the tokens of what follows."""
        tokenizer = self.episodes[0].tokenizer
        firsts = self.episodes[0].encode_each([{"recording": source, "max_bpm": bpm} for source, bpm in batch])
        encoders = [_Encoder(*each, tokenizer, first, since) for each, first in zip(batch, firsts, strict=True)]
        found = list(map(self._beats, encoders, self.beats.logits([encode(self.beats) for encode in encoders])))
        shipped, *own = (self._scored(pipeline, encoders) for pipeline in self.episodes)
        kinds, *own_kinds = (kinds_of(pipeline.model.config) for pipeline in self.episodes)
        for index, (each, encode) in enumerate(zip(found, encoders, strict=True)):
            scores = Scores(shipped[index], kinds, each.probabilities, self.beats.labels)
            for scored, its_kinds in zip(own, own_kinds, strict=True):
                scores = scores.overruled(scored[index], its_kinds)
            if self.rhythm is not None:
                pace = scores.groups.sampling_rate
                timeline = self.rhythm.timeline(encode(self.rhythm), each.events.length, pace, attention=True)
                each, scores = each._replace(timeline=timeline), with_af_of(scores, self.rhythm.labels, timeline)
            found[index] = each.read_from(scores)
        return found

    @staticmethod
    def _scored(pipeline: EcgEpisodeDetectionPipeline, encoders: Sequence[_Encoder]) -> list[EpisodeScores]:
        tokens = [encode(pipeline) for encode in encoders]
        cases = zip(tokens, pipeline.logits(tokens), encoders, strict=True)
        return [pipeline.scored(own, logits, encode.source, encode.max_bpm) for own, logits, encode in cases]

    def _beats(self, encode: _Encoder, logits: np.ndarray) -> Detection:
        source, first, tokens = encode.source, encode(self.episodes[0]), encode(self.beats)
        rate, lost = source.sampling_rate, first.unreadable
        if isinstance(source, BeatTimes):
            lost = union(lost, _silent_ends(source, slowed_rate(rate, encode.max_bpm)))
        probabilities = self.beats.probabilities(tokens, logits, source)
        labels = np.array(self.beats.labels)[probabilities.argmax(axis=1)]
        timed = isinstance(source, BeatTimes)
        events = Events(length_of(source), rate, first.peaks, labels, (), lost, (), source.start_time, timed)
        return Detection(events, probabilities, tokens, encode.first.quality)


class _Joined:
    """Gathers the middles of overlapping parts. Of their tokens, it keeps only those of each beat's waves."""

    def __init__(self, recording: Recording, slack: float) -> None:
        self.recording, self.slack, self.last_peak = recording, slack, -np.inf
        self.arrays: list[tuple[np.ndarray, ...]] = []
        self.timelines: list[Timeline] = []
        self.episodes: list[dict[str, Any]] = []
        self.kinds: Sequence[str] = ()

    def add(self, found: Detection, tokenizer: EcgWaveTokenizer, low: int, start: int, stop: int) -> None:
        """Keep `start:stop` of a part that begins at `low`."""
        assert found.quality is not None
        events, rate = found.events, self.recording.sampling_rate
        peaks = events.peaks + low
        mine = (peaks > max(self.last_peak + self.slack, start - self.slack)) & (peaks < stop)
        self.last_peak = peaks[mine][-1] if mine.any() else self.last_peak
        self.kinds = events.kinds
        ends = stop == len(self.recording.signal)
        seconds = slice(
            round(start / rate) - round(low / rate), None if ends else round(stop / rate) - round(low / rate)
        )
        beats = (peaks, events.labels, found.probabilities, wave_ids(tokenizer, found.tokens).astype(np.int32))
        lost = np.clip(events.unreadable + low, start, stop)
        self.arrays.append((*(each[mine] for each in beats), lost, *(each[seconds] for each in found.quality)))
        for episode in events.episodes:
            span = {"start": max(start, episode["start"] + low), "end": min(stop, episode["end"] + low)}
            if span["end"] > span["start"]:
                self.episodes.append(episode | span)
        if (timeline := found.timeline) is not None:
            starts, stops, scores, attention = timeline
            kept = (starts + low >= start) & (starts + low < stop)
            self.timelines.append(Timeline(starts[kept] + low, stops[kept] + low, scores[kept], attention[mine]))

    def whole(self) -> Detection:
        peaks, labels, probabilities, ids, lost, state, score = map(np.concatenate, zip(*self.arrays, strict=True))
        recording = self.recording
        episodes = join_episodes(self.episodes)
        lost = union(lost)
        length, rate = len(recording.signal), recording.sampling_rate
        events = Events(length, rate, peaks, labels, episodes, lost, self.kinds, recording.start_time)
        tokens = Tokens(ids.ravel(), np.repeat(np.arange(len(ids), dtype=np.int32), ids.shape[1]), None, peaks, lost)
        timeline = Timeline(*map(np.concatenate, zip(*self.timelines, strict=True))) if self.timelines else None
        return Detection(events, probabilities, tokens, Quality(state, score), timeline)
