"""From moments to ids."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...errors import EcgError, EcgWarning
from ...io.recording import Recording
from ...io.units import unit_problem
from ...signal.conditioning import RATE, to_samples, working_length
from ...signal.detector.scan import scan
from ...signal.peaks import slowed_rate
from ...signal.quality import Quality, gap_runs, in_real_seconds, unreadable_spans
from ..encoding import Tokens
from ..vocabulary import NOISE_ID, RESERVED, Vocabulary
from ..wave_shared.bins import Scale
from ..wave_shared.clustering import nearest
from ..wave_shared.known_peaks import check_peaks
from .beat_values import Values
from .cutting import BEFORE, SPANS
from .fields import COMPONENT_NAMES, LEADS, MOMENTS
from .moments import Describer, Moments

_LEAD_IN = round(0.25 * RATE)  # a beat's time begins at most this long before its peak
_LEAD_IN_SHARE = 0.4  # ... and at most this share of the way to the moment before
_BEAT, _USUAL, _BEATLESS, _GAP = range(len(MOMENTS) + 1)


class Described(NamedTuple):
    """One block of a recording. `peaks` are the caller's samples, and `gaps` is at the working rate."""

    moments: list[Moments]
    peaks: np.ndarray
    quality: Quality
    gaps: np.ndarray


def describe(recording: Recording, rate: float, peaks: Any, weights: Any) -> Iterator[Described]:
    """Find a recording's beats, unless `peaks` gives them, and measure its moments, reading it at `rate` Hz."""
    samples = len(recording.signal)
    length = working_length(len(recording.signal), rate, RATE)
    known = None if peaks is None else check_peaks(peaks, samples)
    problem = unit_problem(recording)
    if problem and recording.unit is not None:
        message = f"The values cannot be mV: {problem}. Sizes are left unknown; give mV to have them read."
        warnings.warn(message, EcgWarning, stacklevel=2)
    describer = Describer(recording.leads, length)
    held = np.empty(0, np.int64)
    for block in scan(recording.signal, rate, weights):
        # From whole samples, so that passing the detected peaks back in gives the same ids.
        found = np.union1d(held, to_samples(block.peaks, RATE, rate, samples)) if known is None else known
        positions = np.minimum(found * (RATE / rate), length - 1)
        first, last = np.searchsorted(positions, [block.start if known is not None else 0, block.stop])
        held = found[last:]
        moments, seconds = describer(block, positions[first:last])
        if problem:
            for part in moments:
                part.lead_values["SIZE"][:] = np.nan
        yield Described(moments, found[first:last], Quality(seconds.state, seconds.score), gap_runs(block))


class _Word:
    """Turns the values of a word's fields into ids. For speed, it does `Scale.bin_of` for all fields at once."""

    def __init__(self, scheme: "SecondScheme", fields: list[str]) -> None:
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
    """Moments in order: their ids end to end, and for each its kind, number of tokens and span."""

    ids: np.ndarray
    kinds: np.ndarray
    sizes: np.ndarray
    spans: np.ndarray


class SecondScheme:
    """What `EcgWaveTokenizer` does with a vocabulary of the `v2` preset."""

    reads_all_leads = True

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary, settings = vocabulary, vocabulary.settings
        self.fields: list[str] = settings["fields"]
        self.words: dict[str, list[str]] = settings["words"]
        self.scales = {field: Scale(*scale) for field, scale in settings["scales"].items()}
        self.codebooks = vocabulary.under("codebook")
        self.network = vocabulary.under("network")
        self.names, self.field_ids = list(RESERVED), {}
        for field in self.fields:
            codes: Any = LEADS
            if field in self.scales:
                codes = [*range(self.scales[field].bins), "?"]
            elif field in self.codebooks:
                codes = range(len(self.codebooks[field]))
            self.field_ids[field] = range(len(self.names), len(self.names) + len(codes))
            self.names += [f"{field}{code}" for code in codes]
        self.opening_ids = self.field_ids[self.words[MOMENTS[-1]][0]].stop
        self._coders = {word: _Word(self, fields) for word, fields in self.words.items()}
        self.components = [field for field in self.words["usual_lead"] if field in COMPONENT_NAMES]

    def squashed(self, field: str, waves: np.ndarray) -> np.ndarray:
        return np.tanh(waves / np.float32(self.vocabulary.settings["limits"][field]))

    def _with_components(self, values: Values) -> Values:
        mean, axes, spread = (self.vocabulary.arrays[f"usual.{name}"] for name in ("mean", "axes", "spread"))
        return values | dict(zip(self.components, ((values["usual"] - mean) @ axes.T / spread).T, strict=True))

    def _code(self, parts: list[Moments]) -> _Coded:
        """Merge one block's moments in time. A usual beat follows the last moment of its window."""
        counts = [np.bincount(part.owners, minlength=len(part.spans)) for part in parts]
        kinds = np.concatenate([np.full(len(part.spans), MOMENTS.index(part.kind)) for part in parts])
        spans = np.concatenate([part.spans for part in parts])
        kinds[(kinds == _BEATLESS) & (np.concatenate(counts) == 0)] = _GAP
        widths = [(len(self.words[part.kind]), len(self.words[f"{part.kind}_lead"])) for part in parts]
        sizes = np.concatenate([head + lead * count for (head, lead), count in zip(widths, counts, strict=True)])
        order = np.argsort(np.where(kinds == _USUAL, spans[:, 1] - 1e-6, spans[:, 0]), kind="stable")
        starts = np.empty(len(sizes), np.int64)
        starts[order] = np.cumsum(sizes[order]) - sizes[order]
        ids, done = np.empty(sizes.sum(), np.int32), 0
        for part, (head, lead) in zip(parts, widths, strict=True):
            own = starts[done : done + len(part.spans)]
            ids[own[:, None] + np.arange(head)] = self._coders[part.kind](part.values)
            place = np.arange(len(part.owners)) - np.searchsorted(part.owners, part.owners)
            values = self._with_components(part.lead_values) if part.kind == "usual" else part.lead_values
            words = self._coders[f"{part.kind}_lead"](values)
            ids[(own[part.owners] + head + lead * place)[:, None] + np.arange(lead)] = words
            done += len(own)
        ids[starts[kinds == _GAP]] = NOISE_ID
        return _Coded(ids, kinds[order], sizes[order], spans[order])

    def encode(
        self, recording: Recording | None, rate: Any, peaks: Any, max_bpm: float | None, offsets: bool
    ) -> Tokens:
        if recording is None:
            raise EcgError("The signal is missing. Only a vocabulary of the 'timing' preset works on peaks= alone.")
        rate = slowed_rate(recording.sampling_rate, max_bpm)
        samples = len(recording.signal)
        none = np.empty(0, np.int64)
        parts = [_Coded(none.astype(np.int32), none, none, np.empty((0, 2)))]
        facts = []
        for block in describe(recording, rate, peaks, self.network):
            if block.moments:
                parts.append(self._code(block.moments))
            facts.append((block.peaks, *block.quality, block.gaps))
        coded = _merge_gaps(_Coded(*map(np.concatenate, zip(*parts, strict=True))))
        found, state, score, gaps = map(np.concatenate, zip(*facts, strict=True))
        length = samples * RATE / rate
        is_beat = coded.kinds == _BEAT
        tokens = Tokens(
            coded.ids.astype(np.int64),
            np.repeat(np.where(is_beat, np.cumsum(is_beat) - 1, -1).astype(np.int32), coded.sizes),
            peaks=found,
            unreadable=to_samples(
                unreadable_spans(state, gaps, found * (RATE / rate), length), RATE, rate, samples + 1
            ),
            starts=np.cumsum(coded.sizes) - coded.sizes,
            moment_spans=to_samples(_tiles(coded, length), RATE, rate, samples + 1),
            quality=in_real_seconds(Quality(state, score), recording.sampling_rate / rate),
        )
        if offsets:
            tokens.offsets = to_samples(self._offsets(coded, length), RATE, rate, samples + 1)
        return tokens

    def _offsets(self, coded: _Coded, length: float) -> np.ndarray:
        """A beat's token points at its wave, or at the interval before it; any other at its whole moment."""
        reach = np.full((len(self.names), 2), np.nan)
        for field, wave in self.vocabulary.settings["waves"].items():
            reach[self.field_ids[field]] = SPANS[wave].start - BEFORE, SPANS[wave].stop - BEFORE
        spans = coded.spans.copy()
        beats = np.flatnonzero(coded.kinds == _BEAT)
        spans[spans[:, 1] >= length - 1, 1] = length
        spans[beats, 0] = np.append(0, coded.spans[beats, 0])[:-1]
        spans[beats, 1] = coded.spans[beats, 0] + 1
        peaks = np.repeat(np.where(coded.kinds == _BEAT, coded.spans[:, 0], np.nan), coded.sizes)
        waves = peaks[:, None] + reach[coded.ids]
        return np.where(np.isnan(waves), np.repeat(spans, coded.sizes, axis=0), waves)

    def shapes(self, recording: Recording, field: str) -> np.ndarray:
        """A clustered field's waves, as they are clustered."""
        blocks = describe(recording, recording.sampling_rate, None, self.network)
        waves = [part.lead_values[field] for block in blocks for part in block.moments if part.kind == "beat"]
        return self.squashed(field, np.concatenate([self.codebooks[field][:0], *waves]))

    def text_tokens(self, ids: np.ndarray) -> Tokens:
        """Find the moments and beats of ids that came from text."""
        opens = (ids < self.opening_ids) | (ids >= len(self.names))
        opens[:1] = True
        starts = np.flatnonzero(opens)
        is_beat = np.isin(ids[starts], self.field_ids["RR"])
        beats = np.where(is_beat, np.cumsum(is_beat) - 1, -1)[np.cumsum(opens) - 1]
        return Tokens(ids, beats, starts=starts)


def _merge_gaps(coded: _Coded) -> _Coded:
    """Seconds in a row in which every lead is off become one moment."""
    gap = coded.kinds == _GAP
    repeats = gap & np.append(False, gap[:-1])
    if not repeats.any():
        return coded
    kept = np.flatnonzero(~repeats)
    spans = np.stack([coded.spans[kept, 0], coded.spans[np.append(kept[1:], len(gap)) - 1, 1]], axis=1)
    return _Coded(coded.ids[np.repeat(~repeats, coded.sizes)], coded.kinds[kept], coded.sizes[kept], spans)


def _tiles(coded: _Coded, length: float) -> np.ndarray:
    """The time that each moment stands for. Together they cover the recording; a usual beat takes none of it."""
    timed = np.flatnonzero(coded.kinds != _USUAL)
    anchors = coded.spans[timed, 0]
    lead_in = np.minimum(_LEAD_IN, _LEAD_IN_SHARE * np.diff(anchors, prepend=0))
    lead_in[coded.kinds[timed] != _BEAT] = 0
    edges = np.append(anchors - lead_in, length)
    edges[: min(1, len(timed))] = 0
    following = np.searchsorted(timed, np.arange(len(coded.kinds) + 1))
    return np.stack([edges[following[:-1]], edges[following[1:]]], axis=1)
