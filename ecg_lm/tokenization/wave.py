"""The wave tokenizer: a few tokens for each beat."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from ..errors import EcgError
from ..io.read import as_recording
from ..io.recording import check_rate
from ..signal.candidates import RATE
from ..signal.detector import shipped_weights
from ..signal.peaks import to_samples
from .base import EcgTokenizer
from .beats import Beats, beats_from_times, find_beats
from .clustering import Reservoir, elbow, fit_centroids, nearest
from .delineation import EmbeddedSegmenter, embed_segmenter
from .encoding import Tokens
from .fields import TIMING_FIELDS, WAVE_FIELDS, Scale, wave_of, wave_settings
from .rebuild import rebuild_waveform
from .vocabulary import NOISE_ID, RESERVED, UNK_ID, Vocabulary, prefixed

_SHAPE_COMPONENTS = 8


def each_recording(recordings: Iterable[Any], description: str) -> Iterator[Any]:
    """Iterate over recordings or a data set's rows, as arrays, with a progress bar."""
    if isinstance(recordings, np.ndarray | str | Mapping):
        raise EcgError("Training takes many recordings. Pass a list, an iterator, or one split of a data set.")
    rows = recordings.with_format("numpy") if hasattr(recordings, "with_format") else recordings
    yield from tqdm(rows, description, disable=None, delay=2)


class EcgWaveTokenizer(EcgTokenizer):
    """Describes each beat by the clusters of its waves, its timing, and its contrast with the usual beat.

    >>> import ecg_lm, sleepecg
    >>> ecg, fs = sleepecg.get_toy_ecg()
    >>> tokenizer = EcgWaveTokenizer.from_pretrained(ecg_lm.pretrained("beats"))
    >>> [name.rstrip("0123456789") for name in tokenizer.tokenize(ecg, sampling_rate=fs)[:3]]
    ['P', 'QRS', 'T']
    """

    def _prepare(self) -> None:
        settings = self.vocabulary.settings
        self.fields: list[str] = settings["fields"]
        self.scales = {field: Scale(*scale) for field, scale in settings["scales"].items()}
        self.codebooks = self.vocabulary.under("codebook")
        self._names, self.field_ids = list(RESERVED), {}
        for field in self.fields:
            codes = (
                [*range(self.scales[field].bins), "?"] if field in self.scales else range(len(self.codebooks[field]))
            )
            self.field_ids[field] = range(len(self._names), len(self._names) + len(codes))
            self._names += [f"{field}{code}" for code in codes]
        self._ids = {name: i for i, name in enumerate(self._names)}
        self._segmenter = EmbeddedSegmenter(self.vocabulary) if "segmenter" in settings else None

    @classmethod
    def train(
        cls,
        recordings: Iterable[Any] = (),
        sampling_rate: float | None = None,
        *,
        preset: str = "default",
        seed: int = 0,
        max_beats: int = 50_000,
        segmenter: str | None = None,
        **settings: Any,
    ) -> "EcgWaveTokenizer":
        """Learn a vocabulary. Memory is bounded by one recording and a random sample of `max_beats` beats.

        Args:
            recordings: An iterable of recordings, or a `datasets.Dataset` with `array` and `sampling_rate`.
                A row's `peaks`, if it has them, are used in place of detected ones.
            sampling_rate: In Hz, for bare arrays.
            preset: `"default"`, `"elp"`, `"compact"` or `"timing"` (which needs no recordings).
            seed: The same seed and recordings give the same vocabulary.
            max_beats: The size of the sample that is clustered.
            segmenter: A segmenter's folder or shipped name. Its boundaries replace the search windows.
            **settings: Changes to the preset; see `WaveSettings`.
        """
        chosen = wave_settings(preset, **settings)
        saved, arrays = chosen.saved(), prefixed("detector", shipped_weights())
        if segmenter is not None:
            saved["segmenter"], weights = embed_segmenter(segmenter)
            arrays |= weights
        training: dict[str, Any] = {"preset": preset, "seed": seed}
        if shapes := list(saved["limits"]):
            draft, reservoir = Vocabulary(saved, arrays), Reservoir(max_beats, seed)
            delineate = EmbeddedSegmenter(draft) if segmenter is not None else None
            for row in each_recording(recordings, "cutting waves"):
                peaks = row.get("peaks") if isinstance(row, Mapping) else None
                beats = find_beats(as_recording(row, sampling_rate).select(), peaks, draft, delineate)
                for values in beats.measures(saved):
                    # Unusual beats are rare and matter most, so they are sampled more often. The paper does not.
                    weights = 1 + (not chosen.shared) * 20 * np.minimum(np.exp(values["QDIST"]), 0.3)
                    reservoir.add({field: values[field] for field in shapes}, weights)
            sample, together = reservoir.sample(), [f for f in shapes if chosen.shared and f in WAVE_FIELDS]
            for group in [[field] for field in shapes if field not in together] + [together] * bool(together):
                waves = np.stack([sample[field] for field in group], axis=1).reshape(-1, sample[group[0]].shape[1])
                size = chosen.clusters
                if isinstance(size, str):
                    size, curve = elbow(waves, seed=seed)
                    training.setdefault("elbow", {})["+".join(group)] = [list(point) for point in curve.items()]
                arrays |= prefixed(
                    "codebook", dict.fromkeys(group, fit_centroids(waves, size, chosen.clustering, seed))
                )
            training["beats"] = reservoir.seen
        return cls(vocabulary=Vocabulary(saved, arrays, training))

    def _beats(self, recording: Any, sampling_rate: Any, peaks: Any, **choice: Any) -> tuple[Beats, float, int]:
        """The beats, and the rate and length of the signal that they index."""
        if recording is not None:
            lead = as_recording(recording, sampling_rate, **choice).select()
            return find_beats(lead, peaks, self.vocabulary, self._segmenter), lead.sampling_rate, len(lead.signal)
        if peaks is None or not set(self.fields) <= set(TIMING_FIELDS):
            raise EcgError("The signal is missing. Only a vocabulary of the 'timing' preset works on peaks= alone.")
        beats = beats_from_times(peaks, check_rate(sampling_rate))
        return beats, check_rate(sampling_rate), int(beats.peaks.max(initial=0)) + 1

    def _codes(self, field: str, values: np.ndarray) -> np.ndarray:
        codes = self.scales[field].bin_of(values) if field in self.scales else nearest(values, self.codebooks[field])
        return codes + self.field_ids[field].start

    def encode_recording(  # type: ignore[override]
        self,
        recording: Any,
        sampling_rate: float | None = None,
        *,
        peaks: Any = None,
        lead: str | int | None = None,
        leads: list[str] | None = None,
        offsets: bool = False,
    ) -> Tokens:
        """One recording's tokens as arrays. Of several leads, `lead` picks one; the default is II, else the first."""
        beats, rate, length = self._beats(recording, sampling_rate, peaks, lead=lead, leads=leads)
        table, done = np.empty((len(beats.peaks), len(self.fields)), np.int64), 0
        for values in beats.measures(self.vocabulary.settings):
            for column, field in enumerate(self.fields):
                table[done : done + len(values[field]), column] = self._codes(field, values[field])
            done += len(values["RR"])
        del beats.signal
        unreadable = to_samples(beats.unreadable, RATE, rate, length + 1)
        at = np.searchsorted(beats.peaks, unreadable.mean(axis=1)) * len(self.fields)
        beat_index = np.repeat(np.arange(len(table), dtype=np.int32), len(self.fields))
        tokens = Tokens(
            np.insert(table.ravel(), at, NOISE_ID), np.insert(beat_index, at, -1), None, beats.peaks, unreadable
        )
        if offsets:
            windows = to_samples(beats.windows, RATE, rate, length + 1)
            interval = np.stack(
                [np.where(np.isnan(beats.rr), beats.peaks, np.roll(beats.peaks, 1)), beats.peaks + 1], 1
            )
            spans = [interval if (wave := wave_of(field)) is None else windows[:, wave] for field in self.fields]
            tokens.offsets = np.insert(np.stack(spans, axis=1).reshape(-1, 2), at, unreadable, axis=0)
        return tokens

    def waves(
        self, recording: Any, sampling_rate: float | None = None, field: str = "QRS"
    ) -> tuple[np.ndarray, np.ndarray]:
        """A shape field's waves, `(beats, points)` as they are clustered, and the id of each."""
        if field not in self.codebooks:
            raise EcgError(f"{field!r} is not a shape of this vocabulary. Choose from: {', '.join(self.codebooks)}.")
        chunks = self._beats(recording, sampling_rate, None)[0].measures(self.vocabulary.settings)
        waves = np.concatenate([self.codebooks[field][:0], *(values[field] for values in chunks)])
        return waves, self._codes(field, waves)

    def to_signal(self, ids: Any, sampling_rate: float) -> np.ndarray:
        """Rebuild an approximate waveform, `(samples,)`, in units of the usual QRS complex's size."""
        ids = self._flat_ids(ids)
        ids = ids[(ids >= NOISE_ID) & (ids < self.vocab_size)]
        beat = self._text_beats(ids)
        codes = {}
        for field in set(self.fields) & {*WAVE_FIELDS, "RR"}:
            span, codes[field] = self.field_ids[field], np.full(beat.max(initial=-1) + 1, -1)
            mine = (ids >= span.start) & (ids < span.stop) & (beat >= 0)
            codes[field][beat[mine]] = ids[mine] - span.start
        return rebuild_waveform(codes, self.vocabulary, check_rate(sampling_rate))

    def token_vectors(self, size: int, seed: int = 0) -> np.ndarray:
        """Starting embeddings, `(len(self), size)`, in which neighbouring bins and like shapes lie close.

        Each field gets directions of its own, as far as `size` allows, so a beat's sum keeps all its tokens apart.
        """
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
        vectors = np.zeros((len(self), size), np.float32)
        vectors[: len(features)] = features @ rotation * np.sqrt(side / len(self.fields))
        return vectors

    def model_settings(self) -> dict[str, Any]:
        opening = self.field_ids[self.fields[0]].stop
        return {"vocabulary": self.vocabulary.fingerprint, "vocab_size": len(self), "opening_ids": opening}

    def _text_beats(self, ids: np.ndarray) -> np.ndarray:
        in_beat = (ids > NOISE_ID) & (ids < self.vocab_size)
        opens = in_beat & ((ids < self.field_ids[self.fields[0]].stop) | (np.cumsum(in_beat) == 1))
        return np.where(in_beat, np.cumsum(opens) - 1, -1)

    @property
    def vocab_size(self) -> int:
        return len(self._names)

    def get_vocab(self) -> dict[str, int]:
        return self._ids | self._added_tokens_encoder

    def _convert_token_to_id(self, token: str) -> int:
        return self._ids.get(token, UNK_ID)

    def _convert_id_to_token(self, index: int) -> str:
        return self._names[index if 0 <= index < len(self._names) else UNK_ID]
