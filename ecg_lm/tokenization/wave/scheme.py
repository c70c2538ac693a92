"""From recordings to the `Tokens` of a vocabulary of the `v2` preset, and back."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from operator import attrgetter

import numpy as np

from ...io.recording import BeatTimes, Recording
from ...signal.conditioning import WORKING_RATE, to_samples
from ...signal.jit import compiled_exactly
from ...signal.network import Network
from ...signal.peaks import slowed_rate
from ...signal.quality import Quality, in_real_seconds, unreadable_spans
from ...signal.segments import WAVES
from ..batching import in_shares
from ..encoding import Request, Tokens
from ..vocabulary import NOISE_ID, Vocabulary
from .decoding import rebuild_lead, token_vectors
from .extractor import BlockFacts, Take, block_features
from .fields import TEMPLATE, FieldTable
from .groups import Coded, GroupCoder, Kind
from .measuring import BEFORE, SPANS, timing_values

_LEAD_IN = round(0.25 * WORKING_RATE)  # a beat's time begins at most this long before its peak
_LEAD_IN_SHARE = 0.4  # ... and at most this share of the way to the group before


class WaveScheme(FieldTable):
    """What `EcgWaveTokenizer` does with a vocabulary of the `v2` preset."""

    reads_all_leads = True

    def __init__(self, vocabulary: Vocabulary) -> None:
        super().__init__(vocabulary)
        self._network = Network.of(vocabulary.under("network"))
        self._coder = GroupCoder(self)

    def wave_of(self, field: str) -> int | None:
        wave = self.vocabulary.settings["waves"].get(field)
        return None if wave is None else WAVES.index(wave)

    def to_signal(self, ids: np.ndarray, sampling_rate: float, lead: str | None) -> tuple[np.ndarray, np.ndarray]:
        return rebuild_lead(self, ids, sampling_rate, lead)

    def token_vectors(self, size: int, seed: int) -> np.ndarray:
        return token_vectors(self, size, seed)

    def encode(self, requests: Sequence[Request], offsets: bool) -> list[Tokens]:
        return in_shares(partial(self._encode_share, offsets=offsets), requests, attrgetter("source"))

    def _encode_share(self, requests: Sequence[Request], offsets: bool) -> list[Tokens]:
        takes = [
            Take(source, slowed_rate(source.sampling_rate, max_bpm), peaks)
            for source, peaks, max_bpm in requests
            if isinstance(source, Recording)
        ]
        by_recording = groupby(self._blocks(takes), lambda block: block[1].recording)
        signals = iter([self._joined(takes[index], list(blocks), offsets) for index, blocks in by_recording])
        return [
            self._encode_times(source, max_bpm, offsets) if isinstance(source, BeatTimes) else next(signals)
            for source, _, max_bpm in requests
        ]

    def _blocks(self, takes: Sequence[Take]) -> Iterator[tuple[Coded, BlockFacts]]:
        for groups, facts in block_features(takes, self._network) if takes else ():
            yield from zip(self._coder(groups, len(facts)), facts, strict=True)

    def _joined(self, take: Take, blocks: list[tuple[Coded, BlockFacts]], offsets: bool) -> Tokens:
        """One recording's tokens from its blocks."""
        samples, rate = len(take.recording.signal), take.rate
        columns = zip(*((*coded, facts.peaks, *facts.quality, facts.gaps) for coded, facts in blocks), strict=True)
        *groups, peaks, state, score, gaps = map(np.concatenate, columns)
        lost = unreadable_spans(state, gaps, peaks * (WORKING_RATE / rate), samples * WORKING_RATE / rate)
        unreadable = to_samples(lost, WORKING_RATE, rate, samples + 1)
        tokens = self._as_tokens(_merge_gaps(Coded(*groups)), peaks, unreadable, samples, rate, offsets)
        tokens.quality = in_real_seconds(Quality(state, score), take.recording.sampling_rate / rate)
        return tokens

    def _encode_times(self, times: BeatTimes, max_bpm: float | None, offsets: bool) -> Tokens:
        """Each beat is its head word alone. An interval too long for `RR` is a gap in the recording."""
        rate = slowed_rate(times.sampling_rate, max_bpm)
        rr = np.diff(times.peaks, prepend=np.nan) / rate
        after_gaps = np.flatnonzero(rr > np.exp(self.scales["RR"].high))
        rr[after_gaps] = np.nan
        words = self._coder.words["beat"](timing_values(rr, np.arange(len(rr))) | {"SURE": np.full(len(rr), np.nan)})
        unreadable = np.stack([times.peaks[after_gaps - 1] + 1, times.peaks[after_gaps]], axis=1)
        spans = np.insert(np.stack([times.peaks, times.peaks], axis=1), after_gaps, unreadable, axis=0)
        coded = Coded(
            np.insert(words.ravel(), after_gaps * words.shape[1], NOISE_ID),
            np.insert(np.full(len(rr), Kind.BEAT), after_gaps, Kind.GAP),
            np.insert(np.full(len(rr), words.shape[1]), after_gaps, 1),
            spans * (WORKING_RATE / rate),
        )
        return self._as_tokens(coded, times.peaks, unreadable, times.length, rate, offsets)

    def _as_tokens(
        self, coded: Coded, peaks: np.ndarray, unreadable: np.ndarray, samples: int, rate: float, offsets: bool
    ) -> Tokens:
        """With every position in the caller's own `samples`, which were read at `rate` Hz."""
        length = samples * WORKING_RATE / rate
        beats, starts, tiles = _layout(coded.kinds, coded.sizes, coded.spans, length)
        return Tokens(
            coded.ids.astype(np.int64),
            beats.repeat(coded.sizes),
            to_samples(self._offsets(coded, length), WORKING_RATE, rate, samples + 1) if offsets else None,
            peaks,
            unreadable,
            starts=starts,
            group_spans=to_samples(tiles, WORKING_RATE, rate, samples + 1),
        )

    def _offsets(self, coded: Coded, length: float) -> np.ndarray:
        """A beat's token points at its wave, or at the interval before it; any other at its whole group."""
        reach = np.full((len(self.names), 2), np.nan)
        for field, wave in self.vocabulary.settings["waves"].items():
            reach[self.field_ids[field]] = SPANS[wave].start - BEFORE, SPANS[wave].stop - BEFORE
        spans = coded.spans.copy()
        beats = np.flatnonzero(coded.kinds == Kind.BEAT)
        spans[spans[:, 1] >= length - 1, 1] = length
        spans[beats, 0] = np.append(0, coded.spans[beats, 0])[:-1]
        spans[beats, 1] = coded.spans[beats, 0] + 1
        peaks = np.repeat(np.where(coded.kinds == Kind.BEAT, coded.spans[:, 0], np.nan), coded.sizes)
        waves = peaks[:, None] + reach[coded.ids]
        return np.where(np.isnan(waves), np.repeat(spans, coded.sizes, axis=0), waves)

    def shapes(self, recording: Recording, field: str) -> np.ndarray:
        """A clustered field's waves, as they are clustered."""
        blocks = block_features([Take(recording, recording.sampling_rate)], self._network)
        waves = [part.lead_values[field] for groups, _ in blocks for part in groups if part.kind == "beat"]
        return self.squashed(field, np.concatenate([self.codebooks[field][:0], *waves]))

    def template_groups(self, tokens: Tokens) -> np.ndarray:
        opening = self.field_ids[self.words[TEMPLATE][0]]
        first_ids = tokens.ids[tokens.cuts()[:-1]]
        return np.flatnonzero((first_ids >= opening.start) & (first_ids < opening.stop))

    def text_tokens(self, ids: np.ndarray) -> Tokens:
        """Find the groups and beats of ids that came from text."""
        opens = (ids < self.opening_ids) | (ids >= len(self.names))
        opens[:1] = True
        starts = np.flatnonzero(opens)
        is_beat = np.isin(ids[starts], self.field_ids["RR"])
        beats = np.where(is_beat, np.cumsum(is_beat) - 1, -1)[np.cumsum(opens) - 1]
        return Tokens(ids, beats, starts=starts)


def _merge_gaps(coded: Coded) -> Coded:
    """Seconds in a row in which every lead is off become one group."""
    gap = coded.kinds == Kind.GAP.value
    if not gap.any():
        return coded
    repeats = gap & np.append(False, gap[:-1])
    kept = np.flatnonzero(~repeats)
    spans = np.stack([coded.spans[kept, 0], coded.spans[np.append(kept[1:], len(gap)) - 1, 1]], axis=1)
    return Coded(coded.ids[np.repeat(~repeats, coded.sizes)], coded.kinds[kept], coded.sizes[kept], spans)


@compiled_exactly
def _layout(
    kinds: np.ndarray, sizes: np.ndarray, spans: np.ndarray, length: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's beat index or -1, its first token, and the time that it stands for.

    Together those times cover the recording; a template beat takes none of it.
    """
    beats, starts, tiles = np.empty(len(kinds), np.int32), np.empty(len(kinds), np.int64), np.empty((len(kinds), 2))
    beat = token = 0
    last_anchor = np.nan
    for group in range(len(kinds)):
        is_beat = kinds[group] == Kind.BEAT.value
        beats[group], starts[group] = beat if is_beat else -1, token
        beat += is_beat
        token += sizes[group]
        if kinds[group] != Kind.TEMPLATE.value:
            anchor = spans[group, 0]
            lead_in = min(_LEAD_IN, _LEAD_IN_SHARE * (anchor - last_anchor)) if is_beat else 0.0
            tiles[group, 0] = 0.0 if np.isnan(last_anchor) else anchor - lead_in
            last_anchor = anchor
    end = length
    for group in range(len(kinds) - 1, -1, -1):
        tiles[group, 1] = end
        if kinds[group] == Kind.TEMPLATE.value:
            tiles[group, 0] = end
        end = tiles[group, 0]
    return beats, starts, tiles
