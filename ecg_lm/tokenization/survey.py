"""What a vocabulary's card says of it: how much it learned from, and how well it rebuilds beats that it never saw."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from transformers import AutoTokenizer

from ..errors import EcgError, EcgWarning
from ..io.read import as_recording
from ..io.recording import Recording, RecordingLike
from ..signal.conditioning import condition
from ..signal.peaks import detect_r_peaks
from ..storage import pretrained
from .base import EcgTokenizer
from .batching import each_recording
from .vocabulary import LEADS, lead_token

Trained = TypeVar("Trained", bound=EcgTokenizer)

_CLIP_SECONDS = 30
_MOST_CLIPS = 40
_HELD_OUT_SHARE = 0.1
_RATE = 500.0  # Hz, at which beats are compared
_BEAT = np.arange(round(-0.25 * _RATE), round(0.45 * _RATE))  # samples around its peak
_SHIFTS = np.arange(round(-0.06 * _RATE), round(0.06 * _RATE) + 1)


def clip_of(recording: Recording) -> Recording:
    """A copy of its middle half minute."""
    size = round(_CLIP_SECONDS * recording.sampling_rate)
    start = max(0, (len(recording.signal) - size) // 2)
    return replace(recording, signal=np.array(recording.signal[start : start + size]))


class Survey:
    """Counts the recordings that stream past, and keeps a clip from each of a few random patients.

    A row without a `patient` counts as a patient of its own.
    """

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self._recordings = self._patients = 0
        self._seconds = 0.0
        self._leads = Counter[str]()
        self._rates: set[float] = set()
        self._numbers: dict[str, int] = {}  # of the patients that rows name
        self._clips: list[tuple[float, int, Recording]] = []  # a random key, the patient's number, and the clip

    def watch(
        self, rows: Iterable[RecordingLike], sampling_rate: float | None, unit: str | None
    ) -> Iterator[tuple[Recording, ArrayLike | None, int]]:
        """Each row's recording, its known peaks if it has them, and its patient's number."""
        for row in rows:
            recording = as_recording(row, sampling_rate, unit=unit)
            columns = row if isinstance(row, Mapping) else {}
            number = self._patients
            if columns.get("patient") is not None:
                number = self._numbers.setdefault(str(columns["patient"]), number)
            if number == self._patients:
                self._patients += 1
                self._offer(recording, number)
            self._recordings += 1
            self._seconds += recording.duration
            self._leads.update(LEADS[lead_token(name)] for name in recording.leads)
            self._rates.add(recording.sampling_rate)
            yield recording, columns.get("peaks"), number

    def _offer(self, recording: Recording, patient: int) -> None:
        key = self._rng.random()
        if len(self._clips) < _MOST_CLIPS or key < self._clips[-1][0]:
            self._clips = sorted([*self._clips, (key, patient, clip_of(recording))])[:_MOST_CLIPS]

    def counts(self) -> dict[str, object]:
        """As a vocabulary's training record holds them. No name that a file gave is among them."""
        counts = {
            "recordings": self._recordings,
            "hours": self._seconds / 3600,
            "leads": {lead: self._leads[lead] for lead in LEADS if self._leads[lead]},
            "sampling_rates": [min(self._rates), max(self._rates)],
        }
        return counts | ({"patients": self._patients} if self._numbers else {})

    def chosen(self) -> dict[int, Recording]:
        """A clip for each of a tenth of the patients, by their numbers."""
        count = max(1, round(_HELD_OUT_SHARE * self._patients))
        return {patient: clip for _, patient, clip in self._clips[:count]}


def _beat_errors(tokenizer: EcgTokenizer, clip: Recording, peaks: np.ndarray) -> np.ndarray:
    """For each whole beat, the share of its RMS that the rebuilt one misses. Level, gain and a shift are free."""
    recorded, gap = condition(clip.select().signal[:, 0], clip.sampling_rate, _RATE)
    rebuilt, times = tokenizer.rebuild(clip, peaks, _RATE)
    margin = len(_BEAT) + len(_SHIFTS)
    rebuilt = np.pad(np.nan_to_num(rebuilt), margin)
    errors = []
    for peak, time in zip(peaks / clip.sampling_rate, times, strict=True):
        samples = round(peak * _RATE) + _BEAT
        if samples[0] < 0 or samples[-1] >= len(recorded) or gap[samples].any():
            continue
        beat = recorded[samples] - recorded[samples].mean(dtype=float)
        shifted = rebuilt[margin + round(time * _RATE) + _SHIFTS[:, None] + _BEAT].astype(float)
        shifted -= shifted.mean(axis=1, keepdims=True)
        explained = (shifted @ beat) ** 2 / ((shifted**2).sum(axis=1) * (beat @ beat) + 1e-60)
        errors.append(np.sqrt(max(0.0, 1 - explained.max())))
    return np.array(errors)


def _figures(tokenizer: EcgTokenizer, clips: Sequence[Recording], peaks: Sequence[np.ndarray]) -> dict[str, float]:
    ids = [tokenizer.encode_recording(clip).ids for clip in clips]
    seconds = sum(clip.duration for clip in clips)
    figures = {
        "tokens_a_second": sum(map(len, ids)) / seconds,
        "bits_a_second": sum(map(tokenizer.bits, ids)) / seconds,
    }
    with suppress(EcgError):  # it holds no shapes
        errors = np.concatenate([_beat_errors(tokenizer, *pair) for pair in zip(clips, peaks, strict=True)])
        if len(errors):
            figures |= {"beats": len(errors), "rebuilding_error": float(np.median(errors))}
    return figures


@cache
def _shipped_vocabulary() -> EcgTokenizer:
    return AutoTokenizer.from_pretrained(pretrained("wave-v2"), trust_remote_code=False)


def evaluate(tokenizer: EcgTokenizer, clips: Sequence[Recording], data: str) -> dict[str, object]:
    """A vocabulary's figures beside `wave-v2`'s, on the same beats.

    `data` says how the clips stand to it: `"held out"`, `"refitted"` (fitted again without them) or `"training"`.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EcgWarning)  # training has already said what there is to say of the recordings
        peaks = [detect_r_peaks(clip.signal, clip.sampling_rate) for clip in clips]
        own, beside = _figures(tokenizer, clips, peaks), _figures(_shipped_vocabulary(), clips, peaks)
    return {"data": data, "recordings": len(clips), "own": own, "wave-v2": beside}


def surveyed(
    train: Callable[..., Trained],
    recordings: Iterable[RecordingLike],
    sampling_rate: float | None = None,
    unit: str | None = None,
    **settings: object,
) -> Trained:
    """Train a timestep vocabulary, and note in it what its card will say. A second fit would cost too much here."""
    survey = Survey(0)
    watched = survey.watch(each_recording(recordings, None), sampling_rate, unit)
    tokenizer = train((recording for recording, _, _ in watched), **settings)
    evaluation = evaluate(tokenizer, list(survey.chosen().values()), "training")
    tokenizer.vocabulary.training.update(survey.counts(), evaluation=evaluation)
    return tokenizer
