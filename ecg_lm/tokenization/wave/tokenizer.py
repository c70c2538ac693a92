"""The wave tokenizer: a few tokens for each beat."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from ...errors import EcgError, check_choice
from ...io.leads import LeadChoice
from ...io.read import as_recording, as_source
from ...io.recording import BeatTimes, Recording, RecordingLike, check_one_lead, check_rate
from ..base import Call, EcgTokenizer
from ..batching import each_recording, in_batches, numbered, of_known_unit
from ..elp import ElpLearner, ElpScheme
from ..encoding import Request, Tokens
from ..quantizing import Scale, nearest
from ..survey import Survey, clip_of, evaluate
from ..vocabulary import UNK_ID, Vocabulary
from .describing import describe
from .fields import FieldTable
from .fitting import WaveLearner
from .scheme import WaveScheme

if TYPE_CHECKING:
    import pandas as pd

PRESETS = ("v2", "elp")
_RETIRED_PRESETS = ("default", "compact", "timing")
_MAX_BEATS = 50_000


class Scheme(Protocol):
    """The way from a recording to one vocabulary's ids, and back.

    Attributes:
        names: Of the tokens, by id.
        fields: The kinds of token, in the order of their ids, which `field_ids` gives.
        words: The fields of each kind of word, in order.
        scales: The bins of each field that is a measure.
        codebooks: `(clusters, points)` for each field that is a shape.
        opening_ids: Ids below this open a token group or stand alone.
    """

    vocabulary: Vocabulary
    reads_all_leads: bool
    names: list[str]
    fields: list[str]
    field_ids: dict[str, range]
    words: dict[str, list[str]]
    scales: dict[str, Scale]
    codebooks: dict[str, np.ndarray]
    opening_ids: int

    def wave_of(self, field: str) -> int | None:
        """See `EcgWaveTokenizer.wave_of`."""

    def encode(self, requests: Sequence[Request], offsets: bool) -> list[Tokens]:
        """A recording's tokens do not depend on the others in its batch."""

    def shapes(self, recording: Recording, field: str) -> np.ndarray:
        """A clustered field's waves, `(waves, points)`."""

    def text_tokens(self, ids: np.ndarray) -> Tokens:
        """Ids that came as text, with the token groups that they show."""

    def template_groups(self, tokens: Tokens) -> np.ndarray:
        """The indices of the token groups that are template beats."""

    def to_signal(self, ids: np.ndarray, sampling_rate: float, lead: str | None) -> tuple[np.ndarray, np.ndarray]:
        """An approximate waveform, `(samples,)`, and the time of each beat in it, in seconds."""

    def token_vectors(self, size: int, seed: int) -> np.ndarray:
        """`(len(names), size)`, in which neighbouring bins and like shapes lie close."""


class Learner(Protocol):
    """Learns one vocabulary from a random sample of the beats that it is shown."""

    def add(self, recording: Recording, peaks: ArrayLike | None, patient: int) -> None:
        """Sample a recording's beats, which are found unless `peaks` gives them."""

    def fit(self, held_out: Collection[int] = ()) -> Vocabulary:
        """From the beats of all patients but these. A later call keeps the numbers of clusters that the first chose."""


def _scheme(vocabulary: Vocabulary) -> Scheme:
    if vocabulary.is_wave_v2:
        return WaveScheme(vocabulary)
    if vocabulary.is_elp:
        return ElpScheme(vocabulary)
    from ..format1.scheme import Format1Scheme

    return Format1Scheme(vocabulary)


def _learner(preset: str, seed: int, max_beats: int, like: Vocabulary | None, changes: dict[str, Any]) -> Learner:
    if preset in _RETIRED_PRESETS:
        raise EcgError(
            f"Vocabularies of the preset {preset!r} can be used, but no longer learned. Leave the preset out: "
            "v2 reads any leads, and beat times alone."
        )
    if "segmenter" in changes:
        raise EcgError("Waves are no longer cut by a segmenter, which brought no gain. Leave out segmenter.")
    check_choice("tokenizer preset", preset, PRESETS)
    return (WaveLearner if preset == "v2" else ElpLearner)(seed, max_beats, like, **changes)


def _request(
    scheme: Scheme,
    recording: RecordingLike | BeatTimes | None,
    sampling_rate: float | None = None,
    peaks: ArrayLike | None = None,
    lead: LeadChoice = None,
    leads: list[str] | None = None,
    unit: str | None = None,
    max_bpm: float | None = None,
) -> Request:
    if recording is None:
        if peaks is None:
            raise EcgError("There is nothing to tokenize. Give a signal, or beat times as peaks=.")
        return Request(BeatTimes(np.asarray(peaks), check_rate(sampling_rate)), None, max_bpm)
    source = as_source(recording, sampling_rate, leads, lead, unit)
    if not scheme.reads_all_leads:
        check_one_lead(source, lead, "This vocabulary")
    if isinstance(source, BeatTimes) and peaks is not None:
        raise EcgError("The recording is itself a list of beat times. Leave peaks= out, or give it alone.")
    return Request(source, peaks, max_bpm)


class EcgWaveTokenizer(EcgTokenizer):
    """Describes each beat by the clusters of its waves, its timing, and its contrast with the template beat.

    `wave-v2` also describes each lead's template beat in mV, and each second without beats.

    >>> import ecg_lm, sleepecg
    >>> ecg, fs = sleepecg.get_toy_ecg()
    >>> tokenizer = EcgWaveTokenizer.from_pretrained(ecg_lm.pretrained("wave-v2"))
    >>> [name.rstrip("0123456789?") for name in tokenizer.tokenize(ecg, sampling_rate=fs)[:3]]
    ['RR', 'STEP', 'NEAR']
    """

    def _prepare(self) -> None:
        self.scheme = _scheme(self.vocabulary)
        self.reads_all_leads = self.scheme.reads_all_leads
        self.reads_millivolts = self.vocabulary.is_wave_v2 or self.vocabulary.settings.get("unit") == "mV"
        self.fields = self.scheme.fields
        self.field_ids = self.scheme.field_ids
        self.scales = self.scheme.scales
        self.codebooks = self.scheme.codebooks
        self._names = self.scheme.names
        self._ids = {name: i for i, name in enumerate(self._names)}

    @classmethod
    def train(
        cls,
        recordings: Iterable[RecordingLike],
        sampling_rate: float | None = None,
        *,
        unit: str | None = None,
        preset: str = "v2",
        seed: int = 0,
        max_beats: int = _MAX_BEATS,
        held_out: Iterable[RecordingLike] | None = None,
        **settings: Any,
    ) -> Self:
        """Learn a vocabulary. Memory is bounded by one recording, a few clips and a sample of `max_beats` beats.

        Args:
            recordings: An iterable of recordings, or a `datasets.Dataset` with `array` and `sampling_rate`.
                A row's `peaks`, if it has them, are used in place of detected ones.
            sampling_rate: In Hz, for bare arrays.
            unit: What the values are, where the recording does not say: `"mV"`, `"uV"`, `"V"` or `"none"`.
            preset: `"v2"`, or `"elp"` for the ELP paper's three tokens a beat.
            seed: The same seed and recordings give the same vocabulary.
            max_beats: The size of the sample that is clustered.
            held_out: Other recordings, on which the figures of the vocabulary's card are measured. By default it is
                fitted a second time without a tenth of the patients, and measured on those. `()` measures nothing.
            **settings: `clusters` and `clustering`; for `elp`, also those in docs/tokenizers.md.
        """
        learner = _learner(preset, seed, max_beats, None, settings)
        return cls._learn(learner, recordings, sampling_rate, unit, seed, held_out)

    @classmethod
    def _learn(
        cls,
        learner: Learner,
        recordings: Iterable[RecordingLike],
        sampling_rate: float | None,
        unit: str | None,
        seed: int,
        held_out: Iterable[RecordingLike] | None,
    ) -> Self:
        """Fit a vocabulary, and note in it what its card will say."""
        survey = Survey(seed)
        watched = survey.watch(each_recording(recordings, "cutting waves"), sampling_rate, unit)
        for number, (recording, peaks, patient) in enumerate(watched):
            learner.add(
                of_known_unit(recording, number) if isinstance(learner, WaveLearner) else recording, peaks, patient
            )
        tokenizer = cls(vocabulary=learner.fit())
        training = tokenizer.vocabulary.training
        training |= survey.counts()
        if held_out is None:
            with suppress(EcgError):  # the other patients' beats are too few
                chosen = survey.chosen()
                trial = cls(vocabulary=learner.fit(chosen))
                training["evaluation"] = evaluate(trial, list(chosen.values()), "refitted")
        elif clips := [clip_of(as_recording(row, sampling_rate, unit=unit)) for row in each_recording(held_out, None)]:
            training["evaluation"] = evaluate(tokenizer, clips, "held out")
        return tokenizer

    def _train_like(
        self,
        recordings: Iterable[RecordingLike],
        vocab_size: int | None,
        sampling_rate: float | None = None,
        unit: str | None = None,
        seed: int = 0,
        max_beats: int = _MAX_BEATS,
        held_out: Iterable[RecordingLike] | None = None,
        **changes: Any,
    ) -> Self:
        if not (self.vocabulary.is_wave_v2 or self.vocabulary.is_elp):
            raise EcgError(
                "A vocabulary of this older kind can be used, but not learned again. Call `EcgWaveTokenizer.train`."
            )
        if vocab_size not in (None, self.vocab_size, len(self)):
            fixed = self.vocab_size - sum(map(len, self.codebooks.values()))
            if vocab_size < (fewest := fixed + 2 * len(self.codebooks)):
                raise EcgError(f"vocab_size is {vocab_size}, but these fields need at least {fewest} tokens. Raise it.")
            changes.setdefault("clusters", (vocab_size - fixed) // len(self.codebooks))
        learner = _learner("v2" if self.vocabulary.is_wave_v2 else "elp", seed, max_beats, self.vocabulary, changes)
        return self._learn(learner, recordings, sampling_rate, unit, seed, held_out)

    def encode_recording(  # type: ignore[override]
        self,
        recording: RecordingLike | BeatTimes | None,
        sampling_rate: float | None = None,
        *,
        peaks: ArrayLike | None = None,
        lead: LeadChoice = None,
        leads: list[str] | None = None,
        unit: str | None = None,
        offsets: bool = False,
        max_bpm: float | None = None,
    ) -> Tokens:
        """One recording's tokens as arrays.

        `lead` keeps some of the leads. Without it `wave-v2` reads them all, and the others II, else the first.
        `wave-v2` also takes beat times alone: `peaks=`, or a mapping with `peaks` and no `array`.
        """
        request = _request(self.scheme, recording, sampling_rate, peaks, lead, leads, unit, max_bpm)
        return self.scheme.encode([request], offsets)[0]

    def encode_calls(self, calls: Iterable[Call], offsets: bool = False, total: int | None = None) -> list[Tokens]:
        def requests() -> Iterator[Request]:
            for number, (item, options) in enumerate(calls, 1):
                with numbered(number, total):
                    request = _request(self.scheme, item, **options)
                yield request

        batches = in_batches(requests(), lambda request: request.source, "tokenizing", total)
        return [tokens for batch in batches for tokens in self.scheme.encode(batch, offsets)]

    @property
    def field_table(self) -> FieldTable:
        """The words and fields of a vocabulary of the `v2` preset."""
        if not isinstance(self.scheme, FieldTable):
            raise EcgError("This needs `wave-v2`, or a vocabulary trained with preset='v2'. Use one.")
        return self.scheme

    def wave_of(self, field: str) -> int | None:
        """The wave of a beat that a field describes, as an index into P, QRS and T; None for any other field."""
        return self.scheme.wave_of(field)

    def beat_ids(self, tokens: Tokens, field: str) -> np.ndarray:
        """Each beat's first id of a field, which is on the best lead if it has several; `[UNK]` if it has none."""
        check_choice("field", field, self.fields)
        span = self.field_ids[field]
        ids = np.full(len(tokens.beat_starts()), UNK_ID)
        found = np.flatnonzero((tokens.ids >= span.start) & (tokens.ids < span.stop) & (tokens.beat_index >= 0))
        beats, first = np.unique(tokens.beat_index[found], return_index=True)
        ids[beats] = tokens.ids[found[first]]
        return ids

    def describe(self, ids: ArrayLike) -> "pd.DataFrame":
        """What each token says, a row a token.

        The columns are `token`, `lead`, `wave` (P, QRS, T or rhythm), `field`, `value` and `unit`. A measure's value is
        the middle of its bin, and a shape's is the number of its cluster. What does not apply, or is unknown, is NaN.

        >>> import ecg_lm
        >>> tokenizer = EcgWaveTokenizer.from_pretrained(ecg_lm.pretrained("wave-v2"))
        >>> row = tokenizer.describe(tokenizer.convert_tokens_to_ids(["RR65"])).iloc[0]
        >>> row["wave"], round(row["value"]), row["unit"]
        ('rhythm', 939, 'ms')
        """
        flat = self._flat_ids(ids)
        if len(outside := flat[(flat < 0) | (flat >= len(self))]):
            raise EcgError(
                f"{outside[0]} is none of this vocabulary's {len(self):,} ids. Use the tokenizer that made it."
            )
        return describe(self.scheme, flat, self.convert_ids_to_tokens(flat.tolist()))

    def waves(
        self, recording: RecordingLike, sampling_rate: float | None = None, field: str = "QRS"
    ) -> tuple[np.ndarray, np.ndarray]:
        """A shape field's waves, `(waves, points)` as they are clustered, and the id of each."""
        if field not in self.codebooks:
            raise EcgError(f"{field!r} is not a shape of this vocabulary. Choose from: {', '.join(self.codebooks)}.")
        unit = None if self.vocabulary.is_elp else "none"  # only its shapes have a size
        waves = self.scheme.shapes(as_recording(recording, sampling_rate, unit=unit), field)
        return waves, self.field_ids[field].start + nearest(waves, self.codebooks[field])

    def to_signal(self, ids: ArrayLike, sampling_rate: float, lead: str | None = None) -> np.ndarray:
        """Rebuild an approximate waveform, `(samples,)`.

        `wave-v2` gives mV, of the named `lead` or the first that it describes. Beats that no template beat describes
        are drawn from their own, coarser clusters; and beat times alone as the vocabulary's mean beat, of size one.
        `wave-elp` gives mV too, at an even 75 beats a minute, since it keeps no timing. Without a known unit, and in
        format 1, the unit is the size of a typical complex.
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
