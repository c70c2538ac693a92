"""The wave tokenizer: a few tokens for each beat."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from ..errors import EcgError, check_choice
from ..io.beat_times import BeatTimes, beat_times_of
from ..io.dataset_rows import numpy_rows
from ..io.read import as_recording
from ..io.recording import Recording, RecordingLike, check_rate
from .base import EcgTokenizer
from .encoding import Tokens
from .legacy import fitting as legacy_fitting
from .legacy.fields import PRESETS
from .legacy.scheme import LegacyScheme
from .scheme import Scheme
from .vocabulary import UNK_ID
from .wave_shared.clustering import nearest
from .wave_v2 import fitting as v2_fitting
from .wave_v2.field_table import FieldTable
from .wave_v2.scheme import WaveV2Scheme


def each_recording(recordings: Iterable[Any], description: str) -> Iterator[Any]:
    """Iterate over recordings or a data set's rows, as arrays, with a progress bar."""
    if isinstance(recordings, np.ndarray | str | Mapping):
        raise EcgError("Training takes many recordings. Pass a list, an iterator, or one split of a data set.")
    yield from tqdm(numpy_rows(recordings), description, disable=None, delay=2)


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
            preset: `"v2"`, or a legacy one: `"default"`, `"elp"`, `"compact"` or `"timing"` (which
                needs no recordings).
            seed: The same seed and recordings give the same vocabulary.
            max_beats: The size of the sample that is clustered.
            segmenter: A segmenter's folder or shipped name. Its boundaries replace the search windows.
            **settings: Changes to the preset; see `WaveSettings`. `v2` takes `clusters` and `clustering`.
        """
        check_choice("tokenizer preset", preset, ["v2", *PRESETS])

        def with_peaks() -> Iterator[tuple[Recording, Any]]:
            for row in each_recording(recordings, "cutting waves"):
                yield as_recording(row, sampling_rate), row.get("peaks") if isinstance(row, Mapping) else None

        if preset != "v2":
            vocabulary = legacy_fitting.fit_vocabulary(with_peaks(), preset, seed, max_beats, segmenter, **settings)
            return cls(vocabulary=vocabulary)
        if segmenter is not None:
            raise EcgError("The v2 preset cuts beats at fixed times. Leave out segmenter, or choose another preset.")
        return cls(vocabulary=v2_fitting.fit_vocabulary(with_peaks(), seed, max_beats, **settings))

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
        if times := beat_times_of(recording, sampling_rate):
            return self.scheme.encode(None, times.sampling_rate, times.peaks, max_bpm, offsets)
        if recording is not None:
            recording = as_recording(recording, sampling_rate, lead=lead, leads=leads)
        return self.scheme.encode(recording, sampling_rate, peaks, max_bpm, offsets)

    @property
    def field_table(self) -> FieldTable:
        """The words and fields of a vocabulary of the `v2` preset."""
        if not isinstance(self.scheme, FieldTable):
            raise EcgError("This needs `wave-v2`, or a vocabulary trained with preset='v2'. Use one.")
        return self.scheme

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
        unit was unknown, give units of the template complex's size.
        """
        return self.scheme.to_signal(self._flat_ids(ids), check_rate(sampling_rate), lead)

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

    @property
    def vocab_size(self) -> int:
        return len(self._names)

    def get_vocab(self) -> dict[str, int]:
        return self._ids | self._added_tokens_encoder

    def _convert_token_to_id(self, token: str) -> int:
        return self._ids.get(token, UNK_ID)

    def _convert_id_to_token(self, index: int) -> str:
        return self._names[index if 0 <= index < len(self._names) else UNK_ID]
