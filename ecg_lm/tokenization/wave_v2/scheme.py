"""From groups to ids."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...errors import EcgError, EcgWarning
from ...io.beat_times import BeatTimes, check_peaks
from ...io.recording import Recording
from ...io.units import unit_problem
from ...signal.conditioning import WORKING_RATE, to_samples, working_length
from ...signal.detector.scan import scan
from ...signal.peaks import slowed_rate
from ...signal.quality import Quality, gap_runs, in_real_seconds, unreadable_spans
from ..encoding import Tokens
from ..scheme import Request
from ..vocabulary import NOISE_ID, Vocabulary
from ..wave_shared.clustering import nearest
from .beat_values import Values, timing_values
from .cutting import BEFORE, SPANS
from .field_table import FieldTable
from .fields import GROUP_KINDS, TEMPLATE
from .groups import FeatureExtractor, TokenGroups
from .rebuild import rebuild_lead
from .vectors import token_vectors

_LEAD_IN = round(0.25 * WORKING_RATE)  # a beat's time begins at most this long before its peak
_LEAD_IN_SHARE = 0.4  # ... and at most this share of the way to the group before


class _Kind(IntEnum):
    """An index into `GROUP_KINDS`, or a gap in every lead."""

    BEAT = 0
    TEMPLATE = 1
    BEATLESS = 2
    GAP = 3


class BlockFeatures(NamedTuple):
    """One block of a recording. `peaks` are the caller's samples, and `gaps` is at the working rate."""

    groups: list[TokenGroups]
    peaks: np.ndarray
    quality: Quality
    gaps: np.ndarray


def block_features(
    recording: Recording, rate: float, peaks: ArrayLike | None, weights: Mapping[str, np.ndarray]
) -> Iterator[BlockFeatures]:
    """Find a recording's beats, unless `peaks` gives them, and measure its groups, reading it at `rate` Hz."""
    samples = len(recording.signal)
    length = working_length(len(recording.signal), rate, WORKING_RATE)
    known = None if peaks is None else check_peaks(peaks, samples)
    problem = unit_problem(recording)
    if problem and recording.unit is not None:
        message = f"The values cannot be mV: {problem}. Sizes are left unknown; give mV to have them read."
        warnings.warn(message, EcgWarning, stacklevel=2)
    extractor = FeatureExtractor(recording.leads, length)
    held = np.empty(0, np.int64)
    for block in scan(recording.signal, rate, weights):
        # From whole samples, so that passing the detected peaks back in gives the same ids.
        found = np.union1d(held, to_samples(block.peaks, WORKING_RATE, rate, samples)) if known is None else known
        positions = np.minimum(found * (WORKING_RATE / rate), length - 1)
        first, last = np.searchsorted(positions, [block.start if known is not None else 0, block.stop])
        held = found[last:]
        groups, seconds = extractor(block, positions[first:last])
        if problem:
            for part in groups:
                part.lead_values["SIZE"][:] = np.nan
        yield BlockFeatures(groups, found[first:last], Quality(seconds.state, seconds.score), gap_runs(block))


class _Word:
    """Turns the values of a word's fields into ids. For speed, it does `Scale.bin_of` for all fields at once."""

    def __init__(self, scheme: FieldTable, fields: list[str]) -> None:
        self.scheme, self.fields = scheme, fields
        self.binned = [i for i, field in enumerate(fields) if field in scheme.scales]
        low, high, self.bins, self.knee = np.array([scheme.scales[fields[i]] for i in self.binned]).T[..., None]
        self.low, self.high = self._warp(low), self._warp(high)
        self.first_ids = np.array([scheme.field_ids[field].start for field in fields])

    def _warp(self, values: np.ndarray) -> np.ndarray:
        bent = self.knee[:, 0] > 0
        out = np.array(values, float)
        out[bent] = np.arcsinh(out[bent] / self.knee[bent])
        return out

    def __call__(self, values: Values) -> np.ndarray:
        """`(words, fields)`."""
        if missing := [field for field in self.fields if field not in values]:
            raise EcgError(
                f"The vocabulary has the field {missing[0]}, which this copy of ecg-lm does not measure. Use the copy "
                "that made it, or add the field's values as docs/architecture.md describes."
            )
        warped = self._warp(np.array([values[self.fields[i]] for i in self.binned]))
        bins = np.clip((warped - self.low) * (self.bins / (self.high - self.low)), 0, self.bins - 1)
        codes = np.empty((bins.shape[1], len(self.fields)), np.int32)
        codes[:, self.binned] = np.where(np.isnan(bins), self.bins, bins).T
        for column, field in enumerate(self.fields):
            if field in self.scheme.codebooks:
                codes[:, column] = nearest(self.scheme.squashed(field, values[field]), self.scheme.codebooks[field])
            elif field not in self.scheme.scales:
                codes[:, column] = values[field]
        return codes + self.first_ids.astype(np.int32)


class _Coded(NamedTuple):
    """TokenGroups in order: their ids end to end, and for each its kind, number of tokens and span."""

    ids: np.ndarray
    kinds: np.ndarray
    sizes: np.ndarray
    spans: np.ndarray


class WaveV2Scheme(FieldTable):
    """What `EcgWaveTokenizer` does with a vocabulary of the `v2` preset."""

    reads_all_leads = True

    def __init__(self, vocabulary: Vocabulary) -> None:
        super().__init__(vocabulary)
        self._coders = {word: _Word(self, fields) for word, fields in self.words.items()}

    def to_signal(self, ids: np.ndarray, sampling_rate: float, lead: str | None) -> tuple[np.ndarray, np.ndarray]:
        return rebuild_lead(self, ids, sampling_rate, lead)

    def token_vectors(self, size: int, seed: int) -> np.ndarray:
        return token_vectors(self, size, seed)

    def _with_components(self, values: Values) -> Values:
        mean, axes, spread = (self.vocabulary.arrays[f"{TEMPLATE}.{name}"] for name in ("mean", "axes", "spread"))
        return values | dict(zip(self.components, ((values["template"] - mean) @ axes.T / spread).T, strict=True))

    def _code(self, parts: list[TokenGroups]) -> _Coded:
        """Merge one block's groups in time. A template beat follows the last group of its window."""
        counts = [np.bincount(part.owners, minlength=len(part.spans)) for part in parts]
        kinds = np.concatenate([np.full(len(part.spans), GROUP_KINDS.index(part.kind)) for part in parts])
        spans = np.concatenate([part.spans for part in parts])
        kinds[(kinds == _Kind.BEATLESS) & (np.concatenate(counts) == 0)] = _Kind.GAP
        widths = [(len(self.words[part.kind]), len(self.words[f"{part.kind}_lead"])) for part in parts]
        sizes = np.concatenate([head + lead * count for (head, lead), count in zip(widths, counts, strict=True)])
        order = np.argsort(np.where(kinds == _Kind.TEMPLATE, spans[:, 1] - 1e-6, spans[:, 0]), kind="stable")
        starts = np.empty(len(sizes), np.int64)
        starts[order] = np.cumsum(sizes[order]) - sizes[order]
        ids, done = np.empty(sizes.sum(), np.int32), 0
        for part, (head, lead) in zip(parts, widths, strict=True):
            own = starts[done : done + len(part.spans)]
            ids[own[:, None] + np.arange(head)] = self._coders[part.kind](part.values)
            place = np.arange(len(part.owners)) - np.searchsorted(part.owners, part.owners)
            values = self._with_components(part.lead_values) if part.kind == TEMPLATE else part.lead_values
            words = self._coders[f"{part.kind}_lead"](values)
            ids[(own[part.owners] + head + lead * place)[:, None] + np.arange(lead)] = words
            done += len(own)
        ids[starts[kinds == _Kind.GAP]] = NOISE_ID
        return _Coded(ids, kinds[order], sizes[order], spans[order])

    def encode(self, requests: Sequence[Request], offsets: bool) -> list[Tokens]:
        return [self._encode(request, offsets) for request in requests]

    def _encode(self, request: Request, offsets: bool) -> Tokens:
        recording, peaks, max_bpm = request
        if isinstance(recording, BeatTimes):
            return self._encode_times(recording, max_bpm, offsets)
        rate = slowed_rate(recording.sampling_rate, max_bpm)
        samples = len(recording.signal)
        none = np.empty(0, np.int64)
        parts = [_Coded(none.astype(np.int32), none, none, np.empty((0, 2)))]
        facts = []
        for block in block_features(recording, rate, peaks, self.network):
            if block.groups:
                parts.append(self._code(block.groups))
            facts.append((block.peaks, *block.quality, block.gaps))
        coded = _merge_gaps(_Coded(*map(np.concatenate, zip(*parts, strict=True))))
        found, state, score, gaps = map(np.concatenate, zip(*facts, strict=True))
        lost = unreadable_spans(state, gaps, found * (WORKING_RATE / rate), samples * WORKING_RATE / rate)
        unreadable = to_samples(lost, WORKING_RATE, rate, samples + 1)
        tokens = self._as_tokens(coded, found, unreadable, samples, rate, offsets)
        tokens.quality = in_real_seconds(Quality(state, score), recording.sampling_rate / rate)
        return tokens

    def _encode_times(self, times: BeatTimes, max_bpm: float | None, offsets: bool) -> Tokens:
        """Each beat is its head word alone. An interval too long for `RR` is a gap in the recording."""
        rate = slowed_rate(times.sampling_rate, max_bpm)
        rr = np.diff(times.peaks, prepend=np.nan) / rate
        after_gaps = np.flatnonzero(rr > np.exp(self.scales["RR"].high))
        rr[after_gaps] = np.nan
        words = self._coders["beat"](timing_values(rr) | {"SURE": np.full(len(rr), np.nan)})
        unreadable = np.stack([times.peaks[after_gaps - 1] + 1, times.peaks[after_gaps]], axis=1)
        spans = np.insert(np.stack([times.peaks, times.peaks], axis=1), after_gaps, unreadable, axis=0)
        coded = _Coded(
            np.insert(words.ravel(), after_gaps * words.shape[1], NOISE_ID),
            np.insert(np.full(len(rr), _Kind.BEAT), after_gaps, _Kind.GAP),
            np.insert(np.full(len(rr), words.shape[1]), after_gaps, 1),
            spans * (WORKING_RATE / rate),
        )
        return self._as_tokens(coded, times.peaks, unreadable, times.length, rate, offsets)

    def _as_tokens(
        self, coded: _Coded, peaks: np.ndarray, unreadable: np.ndarray, samples: int, rate: float, offsets: bool
    ) -> Tokens:
        """With every position in the caller's own `samples`, which were read at `rate` Hz."""
        length = samples * WORKING_RATE / rate
        is_beat = coded.kinds == _Kind.BEAT
        return Tokens(
            coded.ids.astype(np.int64),
            np.repeat(np.where(is_beat, np.cumsum(is_beat) - 1, -1).astype(np.int32), coded.sizes),
            to_samples(self._offsets(coded, length), WORKING_RATE, rate, samples + 1) if offsets else None,
            peaks,
            unreadable,
            starts=np.cumsum(coded.sizes) - coded.sizes,
            group_spans=to_samples(_tiles(coded, length), WORKING_RATE, rate, samples + 1),
        )

    def _offsets(self, coded: _Coded, length: float) -> np.ndarray:
        """A beat's token points at its wave, or at the interval before it; any other at its whole group."""
        reach = np.full((len(self.names), 2), np.nan)
        for field, wave in self.vocabulary.settings["waves"].items():
            reach[self.field_ids[field]] = SPANS[wave].start - BEFORE, SPANS[wave].stop - BEFORE
        spans = coded.spans.copy()
        beats = np.flatnonzero(coded.kinds == _Kind.BEAT)
        spans[spans[:, 1] >= length - 1, 1] = length
        spans[beats, 0] = np.append(0, coded.spans[beats, 0])[:-1]
        spans[beats, 1] = coded.spans[beats, 0] + 1
        peaks = np.repeat(np.where(coded.kinds == _Kind.BEAT, coded.spans[:, 0], np.nan), coded.sizes)
        waves = peaks[:, None] + reach[coded.ids]
        return np.where(np.isnan(waves), np.repeat(spans, coded.sizes, axis=0), waves)

    def shapes(self, recording: Recording, field: str) -> np.ndarray:
        """A clustered field's waves, as they are clustered."""
        blocks = block_features(recording, recording.sampling_rate, None, self.network)
        waves = [part.lead_values[field] for block in blocks for part in block.groups if part.kind == "beat"]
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


def _merge_gaps(coded: _Coded) -> _Coded:
    """Seconds in a row in which every lead is off become one group."""
    gap = coded.kinds == _Kind.GAP
    repeats = gap & np.append(False, gap[:-1])
    if not repeats.any():
        return coded
    kept = np.flatnonzero(~repeats)
    spans = np.stack([coded.spans[kept, 0], coded.spans[np.append(kept[1:], len(gap)) - 1, 1]], axis=1)
    return _Coded(coded.ids[np.repeat(~repeats, coded.sizes)], coded.kinds[kept], coded.sizes[kept], spans)


def _tiles(coded: _Coded, length: float) -> np.ndarray:
    """The time that each group stands for. Together they cover the recording; a template beat takes none of it."""
    timed = np.flatnonzero(coded.kinds != _Kind.TEMPLATE)
    anchors = coded.spans[timed, 0]
    lead_in = np.minimum(_LEAD_IN, _LEAD_IN_SHARE * np.diff(anchors, prepend=0))
    lead_in[coded.kinds[timed] != _Kind.BEAT] = 0
    edges = np.append(anchors - lead_in, length)
    edges[: min(1, len(timed))] = 0
    following = np.searchsorted(timed, np.arange(len(coded.kinds) + 1))
    return np.stack([edges[following[:-1]], edges[following[1:]]], axis=1)
