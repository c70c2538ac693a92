"""The wave tokenizer: a few tokens for each beat."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..errors import EcgError, check_choice
from ..io.beat_times import BeatTimes
from ..io.read import as_recording, as_source
from ..io.recording import Recording, RecordingLike, check_rate
from ..signal.segments import WAVES
from .base import Call, EcgTokenizer
from .batching import each_recording, in_batches
from .encoding import Tokens
from .legacy.fields import PRESETS, wave_of
from .legacy.fitting import LegacyLearner
from .legacy.scheme import LegacyScheme
from .scheme import Learner, Request, Scheme
from .survey import Survey, clip_of, evaluate
from .vocabulary import UNK_ID
from .wave_shared.clustering import nearest
from .wave_v2.field_table import FieldTable
from .wave_v2.fitting import WaveV2Learner
from .wave_v2.scheme import WaveV2Scheme

_MAX_BEATS = 50_000


def _request(
    recording: RecordingLike | BeatTimes | None,
    sampling_rate: float | None = None,
    peaks: ArrayLike | None = None,
    lead: str | int | None = None,
    leads: list[str] | None = None,
    max_bpm: float | None = None,
) -> Request:
    if recording is None:
        if peaks is None:
            raise EcgError("There is nothing to tokenize. Give a signal, or beat times as peaks=.")
        return Request(BeatTimes(np.asarray(peaks), check_rate(sampling_rate)), None, max_bpm)
    source = as_source(recording, sampling_rate, leads, lead)
    if isinstance(source, BeatTimes) and peaks is not None:
        raise EcgError("The recording is itself a list of beat times. Leave peaks= out, or give it alone.")
    return Request(source, peaks, max_bpm)


class EcgWaveTokenizer(EcgTokenizer):
    """Describes each beat by the clusters of its waves, its timing, and its contrast with the template beat.

    `wave-v2` also describes each lead's template beat in mV, and each second without beats.

    >>> import ecg_lm, sleepecg
    >>> ecg, fs = sleepecg.get_toy_ecg()
    >>> tokenizer = EcgWaveTokenizer.from_pretrained(ecg_lm.pretrained("beats"))
    >>> [name.rstrip("0123456789") for name in tokenizer.tokenize(ecg, sampling_rate=fs)[:3]]
    ['P', 'QRS', 'T']
    """

    def _prepare(self) -> None:
        kind = WaveV2Scheme if self.vocabulary.is_wave_v2 else LegacyScheme
        self.scheme: Scheme = kind(self.vocabulary)
        self.reads_all_leads = self.scheme.reads_all_leads
        self.fields = self.scheme.fields
        self.field_ids = self.scheme.field_ids
        self.scales = self.scheme.scales
        self.codebooks = self.scheme.codebooks
        self._names = self.scheme.names
        self._ids = {name: i for i, name in enumerate(self._names)}

    @classmethod
    def train(
        cls,
        recordings: Iterable[RecordingLike] = (),
        sampling_rate: float | None = None,
        *,
        preset: str = "v2",
        seed: int = 0,
        max_beats: int = _MAX_BEATS,
        segmenter: str | None = None,
        held_out: Iterable[RecordingLike] | None = None,
        **settings: Any,
    ) -> Self:
        """Learn a vocabulary. Memory is bounded by one recording, a few clips and a sample of `max_beats` beats.

        Args:
            recordings: An iterable of recordings, or a `datasets.Dataset` with `array` and `sampling_rate`.
                A row's `peaks`, if it has them, are used in place of detected ones.
            sampling_rate: In Hz, for bare arrays.
            preset: `"v2"`, or a legacy one: `"default"`, `"elp"`, `"compact"` or `"timing"` (which
                needs no recordings).
            seed: The same seed and recordings give the same vocabulary.
            max_beats: The size of the sample that is clustered.
            segmenter: A segmenter's folder or shipped name. Its boundaries replace the search windows.
            held_out: Other recordings, on which the figures of the vocabulary's card are measured. By default it is
                fitted a second time without a tenth of the patients, and measured on those. `()` measures nothing.
            **settings: Changes to the preset; see `WaveSettings`. `v2` takes `clusters` and `clustering`.
        """
        check_choice("tokenizer preset", preset, ["v2", *PRESETS])
        if preset != "v2":
            learner: Learner = LegacyLearner(preset, seed, max_beats, segmenter, **settings)
        elif segmenter is None:
            learner = WaveV2Learner(seed, max_beats, **settings)
        else:
            raise EcgError("The v2 preset cuts beats at fixed times. Leave out segmenter, or choose another preset.")
        return cls._learn(learner, recordings, sampling_rate, seed, held_out)

    @classmethod
    def _learn(
        cls,
        learner: Learner,
        recordings: Iterable[RecordingLike],
        sampling_rate: float | None,
        seed: int,
        held_out: Iterable[RecordingLike] | None,
    ) -> Self:
        """Fit a vocabulary, and note in it what its card will say."""
        if not learner.needs_recordings:
            return cls(vocabulary=learner.fit())
        survey = Survey(seed)
        for recording, peaks, patient in survey.watch(each_recording(recordings, "cutting waves"), sampling_rate):
            learner.add(recording, peaks, patient)
        tokenizer = cls(vocabulary=learner.fit())
        training = tokenizer.vocabulary.training
        training |= survey.counts()
        if held_out is None:
            with suppress(EcgError):  # the other patients' beats are too few
                chosen = survey.chosen()
                trial = cls(vocabulary=learner.fit(chosen))
                training["evaluation"] = evaluate(trial, list(chosen.values()), "refitted")
        elif clips := [clip_of(as_recording(row, sampling_rate)) for row in each_recording(held_out, None)]:
            training["evaluation"] = evaluate(tokenizer, clips, "held out")
        return tokenizer

    def _train_like(
        self,
        recordings: Iterable[RecordingLike],
        vocab_size: int | None,
        sampling_rate: float | None = None,
        seed: int = 0,
        max_beats: int = _MAX_BEATS,
        held_out: Iterable[RecordingLike] | None = None,
        **changes: Any,
    ) -> Self:
        if vocab_size not in (None, self.vocab_size, len(self)) and self.codebooks:
            fixed = self.vocab_size - sum(map(len, self.codebooks.values()))
            if vocab_size < (fewest := fixed + 2 * len(self.codebooks)):
                raise EcgError(f"vocab_size is {vocab_size}, but these fields need at least {fewest} tokens. Raise it.")
            changes.setdefault("clusters", (vocab_size - fixed) // len(self.codebooks))
        like = self.vocabulary
        if like.is_wave_v2:
            learner: Learner = WaveV2Learner(seed, max_beats, like, **changes)
        else:
            learner = LegacyLearner(like.training.get("preset", "default"), seed, max_beats, like=like, **changes)
        return self._learn(learner, recordings, sampling_rate, seed, held_out)

    def encode_recording(  # type: ignore[override]
        self,
        recording: RecordingLike | BeatTimes | None,
        sampling_rate: float | None = None,
        *,
        peaks: ArrayLike | None = None,
        lead: str | int | None = None,
        leads: list[str] | None = None,
        offsets: bool = False,
        max_bpm: float | None = None,
    ) -> Tokens:
        """One recording's tokens as arrays.

        `lead` keeps one of several leads. Without it `wave-v2` reads them all, and the others II, else the first.
        `wave-v2` and `wave-timing` also take beat times alone: `peaks=`, or a mapping with `peaks` and no `array`.
        """
        return self.scheme.encode([_request(recording, sampling_rate, peaks, lead, leads, max_bpm)], offsets)[0]

    def _encode_each(self, calls: Iterable[Call], offsets: bool, total: int | None) -> list[Tokens]:
        requests = (_request(item, **options) for item, options in calls)
        batches = in_batches(requests, lambda request: request.source, "tokenizing", total)
        return [tokens for batch in batches for tokens in self.scheme.encode(batch, offsets)]

    @property
    def field_table(self) -> FieldTable:
        """The words and fields of a vocabulary of the `v2` preset."""
        if not isinstance(self.scheme, FieldTable):
            raise EcgError("This needs `wave-v2`, or a vocabulary trained with preset='v2'. Use one.")
        return self.scheme

    def wave_of(self, field: str) -> int | None:
        """The wave of a beat that a field describes, as an index into P, QRS and T; None for any other field."""
        if not self.vocabulary.is_wave_v2:
            return wave_of(field)
        wave = self.vocabulary.settings["waves"].get(field)
        return None if wave is None else WAVES.index(wave)

    def beat_ids(self, tokens: Tokens, field: str) -> np.ndarray:
        """Each beat's first id of a field, which is on the best lead if it has several; `[UNK]` if it has none."""
        check_choice("field", field, self.fields)
        span = self.field_ids[field]
        ids = np.full(len(tokens.beat_starts()), UNK_ID)
        found = np.flatnonzero((tokens.ids >= span.start) & (tokens.ids < span.stop) & (tokens.beat_index >= 0))
        beats, first = np.unique(tokens.beat_index[found], return_index=True)
        ids[beats] = tokens.ids[found[first]]
        return ids

    def waves(
        self, recording: RecordingLike, sampling_rate: float | None = None, field: str = "QRS"
    ) -> tuple[np.ndarray, np.ndarray]:
        """A shape field's waves, `(waves, points)` as they are clustered, and the id of each."""
        if field not in self.codebooks:
            raise EcgError(f"{field!r} is not a shape of this vocabulary. Choose from: {', '.join(self.codebooks)}.")
        waves = self.scheme.shapes(as_recording(recording, sampling_rate), field)
        return waves, self.field_ids[field].start + nearest(waves, self.codebooks[field])

    def to_signal(self, ids: ArrayLike, sampling_rate: float, lead: str | None = None) -> np.ndarray:
        """Rebuild an approximate waveform, `(samples,)`.

        `wave-v2` gives mV, of the named `lead` or the first that it describes. The others, and `wave-v2` where the
        unit was unknown, give units of the template complex's size. Beats that no template beat describes are drawn
        from their own, coarser clusters; and beat times alone as the vocabulary's mean beat, of size one.
        """
        return self.scheme.to_signal(self._flat_ids(ids), check_rate(sampling_rate), lead)[0]

    def rebuild(self, recording: Recording, peaks: np.ndarray, sampling_rate: float) -> tuple[np.ndarray, np.ndarray]:
        return self.scheme.to_signal(self.encode_recording(recording.select(), peaks=peaks).ids, sampling_rate, None)

    def bits(self, ids: np.ndarray) -> float:
        counts = np.bincount(ids, minlength=self.vocab_size)
        return float(sum(counts[span].sum() * np.log2(len(span)) for span in self.field_ids.values()))

    def token_vectors(self, size: int, seed: int = 0) -> np.ndarray:
        """Starting embeddings, `(len(self), size)`, in which neighbouring bins and like shapes lie close."""
        vectors = np.zeros((len(self), size), np.float32)
        vectors[: self.vocab_size] = self.scheme.token_vectors(size, seed)
        return vectors

    def model_settings(self) -> dict[str, Any]:
        opening = self.scheme.opening_ids
        return {"vocabulary": self.vocabulary.fingerprint, "vocab_size": len(self), "opening_ids": opening}

    def _text_tokens(self, ids: np.ndarray) -> Tokens:
        return self.scheme.text_tokens(ids)

    def _template_groups(self, tokens: Tokens) -> np.ndarray:
        return self.scheme.template_groups(tokens)

    @property
    def vocab_size(self) -> int:
        return len(self._names)

    def get_vocab(self) -> dict[str, int]:
        return self._ids | self._added_tokens_encoder

    def _convert_token_to_id(self, token: str) -> int:
        return self._ids.get(token, UNK_ID)

    def _convert_id_to_token(self, index: int) -> str:
        return self._names[index if 0 <= index < len(self._names) else UNK_ID]
