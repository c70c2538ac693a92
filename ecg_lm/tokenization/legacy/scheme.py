"""From one lead to ids: the same few tokens for every beat."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import EcgError
from ...io.recording import Recording
from ...signal.conditioning import WORKING_RATE, to_samples
from ...signal.peaks import slowed_rate
from ..encoding import Tokens
from ..scheme import Request
from ..vocabulary import NOISE_ID, RESERVED, Vocabulary
from ..wave_shared.bins import Scale
from ..wave_shared.clustering import nearest
from .fields import TIMING_FIELDS, WAVE_FIELDS, wave_of
from .finding import Beats, beats_from_times, find_beats
from .rebuild import rebuild_waveform
from .segmenter import embedded_segmenter

_SHAPE_COMPONENTS = 8


class LegacyScheme:
    """What `EcgWaveTokenizer` does with a vocabulary of any preset but `v2`."""

    reads_all_leads = False

    def __init__(self, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        settings = self.vocabulary.settings
        self.fields: list[str] = settings["fields"]
        self.scales = {field: Scale(*scale) for field, scale in settings["scales"].items()}
        self.codebooks = self.vocabulary.under("codebook")
        self.names, self.field_ids = list(RESERVED), {}
        for field in self.fields:
            codes = (
                [*range(self.scales[field].bins), "?"] if field in self.scales else range(len(self.codebooks[field]))
            )
            self.field_ids[field] = range(len(self.names), len(self.names) + len(codes))
            self.names += [f"{field}{code}" for code in codes]
        self.opening_ids = self.field_ids[self.fields[0]].stop
        self._segmenter = embedded_segmenter(self.vocabulary)

    def _beats(self, request: Request) -> tuple[Beats, float, int]:
        """The beats, and the rate and length of the signal that they index."""
        source = request.source
        rate = slowed_rate(source.sampling_rate, request.max_bpm)
        if isinstance(source, Recording):
            lead = replace(source.select(), sampling_rate=rate)
            return find_beats(lead, request.peaks, self.vocabulary, self._segmenter), rate, len(lead.signal)
        if not set(self.fields) <= set(TIMING_FIELDS):
            raise EcgError(
                "The signal is missing, and this vocabulary describes its waves. For beat times alone use `wave-v2`, "
                "or a model that reads it."
            )
        return beats_from_times(source.peaks, rate), rate, source.length

    def _codes(self, field: str, values: np.ndarray) -> np.ndarray:
        codes = self.scales[field].bin_of(values) if field in self.scales else nearest(values, self.codebooks[field])
        return codes + self.field_ids[field].start

    def encode(self, requests: Sequence[Request], offsets: bool) -> list[Tokens]:
        return [self._encode(request, offsets) for request in requests]

    def _encode(self, request: Request, offsets: bool) -> Tokens:
        beats, rate, length = self._beats(request)
        table = np.empty((len(beats.peaks), len(self.fields)), np.int64)
        done = 0
        for values in beats.measures(self.vocabulary.settings):
            for column, field in enumerate(self.fields):
                table[done : done + len(values[field]), column] = self._codes(field, values[field])
            done += len(values["RR"])
        del beats.signal
        unreadable = to_samples(beats.unreadable, WORKING_RATE, rate, length + 1)
        at = np.searchsorted(beats.peaks, unreadable.mean(axis=1)) * len(self.fields)
        beat_index = np.repeat(np.arange(len(table), dtype=np.int32), len(self.fields))
        tokens = Tokens(
            np.insert(table.ravel(), at, NOISE_ID), np.insert(beat_index, at, -1), None, beats.peaks, unreadable
        )
        if offsets:
            windows = to_samples(beats.windows, WORKING_RATE, rate, length + 1)
            last_peaks = np.where(np.isnan(beats.rr), beats.peaks, np.roll(beats.peaks, 1))
            interval = np.stack([last_peaks, beats.peaks + 1], axis=1)
            spans = [interval if (wave := wave_of(field)) is None else windows[:, wave] for field in self.fields]
            tokens.offsets = np.insert(np.stack(spans, axis=1).reshape(-1, 2), at, unreadable, axis=0)
        return tokens

    def shapes(self, recording: Recording, field: str) -> np.ndarray:
        """A clustered field's waves, as they are clustered."""
        chunks = self._beats(Request(recording))[0].measures(self.vocabulary.settings)
        return np.concatenate([self.codebooks[field][:0], *(values[field] for values in chunks)])

    def text_tokens(self, ids: np.ndarray) -> Tokens:
        """Find the beats of ids that came from text."""
        in_beat = (ids > NOISE_ID) & (ids < len(self.names))
        opens = in_beat & ((ids < self.opening_ids) | (np.cumsum(in_beat) == 1))
        return Tokens(ids, np.where(in_beat, np.cumsum(opens) - 1, -1))

    def template_groups(self, tokens: Tokens) -> np.ndarray:
        return np.empty(0, np.int64)

    def to_signal(self, ids: np.ndarray, sampling_rate: float, lead: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The waveform is in units of the template QRS complex's size."""
        if lead is not None:
            raise EcgError("This vocabulary describes one lead and does not say which. Leave out lead.")
        ids = ids[(ids >= NOISE_ID) & (ids < len(self.names))]
        beat = self.text_tokens(ids).beat_index
        codes = {}
        for field in set(self.fields) & {*WAVE_FIELDS, "RR"}:
            span = self.field_ids[field]
            codes[field] = np.full(beat.max(initial=-1) + 1, -1)
            mine = (ids >= span.start) & (ids < span.stop) & (beat >= 0)
            codes[field][beat[mine]] = ids[mine] - span.start
        return rebuild_waveform(codes, self.vocabulary, sampling_rate)

    def token_vectors(self, size: int, seed: int) -> np.ndarray:
        """Each field gets directions of its own, as far as `size` allows, so a beat's sum keeps its tokens apart."""
        from scipy.linalg import block_diag

        parts = [np.diag([0.0, 0, 3, 3, 3, 3])[:, 2:]]
        for field in self.fields:
            if field in self.scales:
                ramp = np.linspace(-1, 1, self.scales[field].bins)
                parts.append(np.vstack([np.stack([2.5 * ramp, np.cos(np.pi * ramp) / 2], axis=1), [0, -1.5]]))
            else:
                centred = self.codebooks[field] - self.codebooks[field].mean(axis=0)
                left, strength, _ = np.linalg.svd(centred, full_matrices=False)
                parts.append((left * np.sqrt(len(left) * strength / strength[0]))[:, :_SHAPE_COMPONENTS] * 0.6)
        features = block_diag(*parts)
        side = max(size, features.shape[1])
        rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(side, side)))[0][: features.shape[1], :size]
        return features @ rotation * np.sqrt(side / len(self.fields))
