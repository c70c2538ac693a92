"""Finding a recording's beats and episodes. A long one is read a day at a time, so that memory stays bounded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from ..io.lazy import LazySignal
from ..io.recording import Recording
from ..pipelines.base import EcgPipeline
from ..pipelines.beat_labels import EcgBeatClassificationPipeline
from ..pipelines.classification import EcgClassificationPipeline, Timeline
from ..pipelines.episodes import EcgEpisodeDetectionPipeline
from ..pipelines.trained_leads import trained_leads
from ..signal.conditioning import blocks
from ..signal.peaks import slowed_rate
from ..signal.quality import Quality
from ..signal.spans import union
from ..tokenization.encoding import Tokens
from ..tokenization.legacy.fields import WAVE_FIELDS
from ..tokenization.wave import EcgWaveTokenizer
from .af_episodes import with_af_of
from .events import Events, join_episodes
from .lead_choice import clearest_first
from .pauses import false_pauses

# Whole numbers of the detector's blocks and of the tokenizer's windows, so that a part is cut as the whole would be.
_PART_SECONDS, _MARGIN_SECONDS = 34 * 2560, 2560
_LAST_BEATS = 8  # the models read these however long ago they were, since asystole is known by what preceded it
SLACK_SECONDS = 0.15  # two analyses may place one beat this far apart, at a human pace


class Detection(NamedTuple):
    """What the models found. `tokens` are the beat model's, and `timeline` is any rhythm classifier's."""

    events: Events
    probabilities: np.ndarray
    tokens: Tokens
    quality: Quality
    timeline: Timeline | None


def wave_ids(tokenizer: EcgWaveTokenizer, tokens: Tokens) -> np.ndarray:
    """The ids of each beat's P, QRS and T, `(beats, waves)`; a vocabulary without shapes gives all its fields."""
    fields = [field for field in WAVE_FIELDS if field in tokenizer.fields] or tokenizer.fields
    return np.stack([tokenizer.beat_ids(tokens, field) for field in fields], axis=1)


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


class _Encoder:
    """A recording's tokens for each model: the same beats for all, and one pass for each vocabulary."""

    def __init__(self, recording: Recording, tokenizer: EcgWaveTokenizer, max_bpm: float | None, since: int) -> None:
        self.recording, self.max_bpm = recording, max_bpm
        self.first = tokenizer.encode_recording(recording, max_bpm=max_bpm)
        self.since = int(self.first.peaks[-_LAST_BEATS:].min(initial=since))
        assert self.first.quality is not None
        self.quality = self.first.quality
        self._made = {(tokenizer.vocabulary.fingerprint, *recording.leads): _tokens_since(self.first, self.since)}

    def __call__(self, pipeline: EcgPipeline) -> Tokens:
        tokenizer = pipeline.tokenizer
        shown = trained_leads(self.recording, pipeline.model.config)
        if shown is self.recording and not tokenizer.reads_all_leads:
            shown = shown.select(clearest_first(shown.leads, self.quality.score)[0])
        if (key := (tokenizer.vocabulary.fingerprint, *shown.leads)) not in self._made:
            tokens = tokenizer.encode_recording(shown, peaks=self.first.peaks, max_bpm=self.max_bpm)
            self._made[key] = _tokens_since(tokens, self.since)
        return self._made[key]


@dataclass
class Models:
    """Pipelines. Each of `episodes`, and then `rhythm`, has the last word on the kinds that it knows."""

    beats: EcgBeatClassificationPipeline
    episodes: Sequence[EcgEpisodeDetectionPipeline]
    rhythm: EcgClassificationPipeline | None = None

    def detect(self, recording: Recording, max_bpm: float | None = None) -> Detection:
        """On every lead of a recording of any length."""
        length = len(recording.signal)
        pace = slowed_rate(recording.sampling_rate, max_bpm)
        size = round(_PART_SECONDS * pace)
        margin = round(_MARGIN_SECONDS * pace)
        if length <= size + margin:
            return self.detect_since(recording, max_bpm)
        joined = _Joined(recording, SLACK_SECONDS * pace)
        parts = list(blocks(length, size, margin))
        for low, start, stop, high in tqdm(parts, "analysing", unit="part", leave=False, disable=None):
            signal = recording.signal
            part = replace(
                recording, signal=signal.crop(low, high) if isinstance(signal, LazySignal) else signal[low:high]
            )
            joined.add(self.detect_since(part, max_bpm), self.beats.tokenizer, low, start, stop)
        return joined.whole()

    def detect_since(
        self,
        recording: Recording,
        max_bpm: float | None,
        since: int = 0,
        enough: Callable[[Events], bool] | None = None,
    ) -> Detection:
        """In one part. What comes before the sample `since` only shapes the tokens of what follows.

        No episodes are looked for if the beats alone are `enough`.
        """
        length = len(recording.signal)
        pace = slowed_rate(recording.sampling_rate, max_bpm)
        encode = _Encoder(recording, self.episodes[0].tokenizer, max_bpm, since)
        first = encode(self.episodes[0])
        beat_tokens = encode(self.beats)
        probabilities = self.beats.probabilities(beat_tokens, pace)
        labels = np.array(self.beats.labels)[probabilities.argmax(axis=1)]
        lost = union(first.unreadable, false_pauses(recording, first.peaks, pace))
        events = Events(length, recording.sampling_rate, first.peaks, labels, (), lost, (), recording.start_time)
        if enough and enough(events):
            return Detection(events, probabilities, beat_tokens, encode.quality, None)
        for pipeline in self.episodes:
            found = pipeline.episodes(encode(pipeline), pace, labels, recording)
            events = events.with_episodes(pipeline.labels, found)
        timeline = None
        if self.rhythm is not None:
            timeline = self.rhythm.timeline(encode(self.rhythm), length, pace, attention=True)
            events = with_af_of(events, self.rhythm.labels, timeline)
        return Detection(events, probabilities, beat_tokens, encode.quality, timeline)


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
