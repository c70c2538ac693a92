"""Running the checkpoints over a recording."""

import os
import warnings
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from tqdm.auto import tqdm
from transformers import AutoModelForCausalLM

from ..errors import EcgError, EcgWarning
from ..io.batches import iter_batch
from ..io.leads import STANDARD_LEADS, canonical_lead
from ..io.read import as_recording
from ..io.recording import Recording
from ..models.loading import load_pair
from ..pipelines import BEATS, CLASSIFICATION, DELINEATION, load_pipeline
from ..pipelines.base import warn_if_implausible
from ..storage import PathLike
from .analysis import Analysis, crop
from .episodes import with_af_of
from .events import Events

_DIAGNOSIS_SECONDS = 60


class Analyzer:
    """Call it on a recording to get an `Analysis`. Each model is loaded once, when it is first needed.

    `beats` and `rhythm` may name fine-tuned checkpoints in place of the shipped ones.
    """

    def __init__(self, beats: PathLike = "beats", rhythm: PathLike = "rhythm") -> None:
        self.beats, self.rhythm = load_pipeline(BEATS, beats), load_pipeline(CLASSIFICATION, rhythm)
        if not hasattr(self.rhythm.tokenizer, "fields"):
            raise EcgError(f"{rhythm} does not read wave tokens. Give a checkpoint made like `rhythm`.")

    @cached_property
    def delineation(self) -> Any:
        return load_pipeline(DELINEATION, "waves")

    @cached_property
    def diagnosis(self) -> Any:
        return load_pipeline(CLASSIFICATION, "diagnosis")

    @cached_property
    def language_model(self) -> tuple[Any, Any]:
        return load_pair("lm-causal", AutoModelForCausalLM)

    def _diagnose(self, recording: Recording, peaks: np.ndarray) -> list[dict[str, Any]] | None:
        """From the minute around the middle beat, if the recording has most of the standard leads."""
        if len(set(map(canonical_lead, recording.leads)) & set(STANDARD_LEADS)) < 7 or not len(peaks):
            return None
        size = int(_DIAGNOSIS_SECONDS * recording.sampling_rate)
        start = max(0, min(peaks[len(peaks) // 2] - size // 2, len(recording.signal) - size))
        try:
            return self.diagnosis(crop(recording, start, start + size))
        except EcgError as error:
            warnings.warn(f"No 12-lead diagnosis. {error}", EcgWarning, stacklevel=3)
            return None

    def __call__(
        self,
        recording: Any,
        sampling_rate: float | None = None,
        lead: str | int | None = None,
        *,
        leads: Sequence[str] | None = None,
    ) -> Any:
        """An `Analysis` of one recording, a list for a batch, and an iterator for a generator or a data set.

        It takes what the pipelines take. `lead` keeps one lead, and `leads` names an array's columns.
        """
        items = iter_batch(recording, leads)
        if items is None:
            return self._analyze(recording, sampling_rate, lead, leads)
        analyses = (self._analyze(item, sampling_rate, lead, leads) for item in items)
        return analyses if isinstance(recording, Iterator) or hasattr(recording, "with_format") else list(analyses)

    def _analyze(
        self, recording: Any, sampling_rate: float | None, lead: str | int | None, leads: Sequence[str] | None
    ) -> Analysis:
        whole = as_recording(recording, sampling_rate, leads, lead)
        one = whole.select()
        is_file = isinstance(recording, str | os.PathLike)
        if lead is not None and canonical_lead(one.leads[0]) in STANDARD_LEADS and (one.duration < 3600 or not is_file):
            whole = as_recording(recording, sampling_rate, leads)  # the other leads may allow a diagnosis
        with tqdm(total=3, desc="analysing", unit="stage", delay=2, leave=False, disable=None) as bar:
            tokens = rhythm_tokens = self.beats.tokenizer.encode_recording(one)
            warn_if_implausible(tokens, one)
            bar.update()
            probabilities = self.beats.probabilities(tokens)
            bar.update()
            if self.rhythm.tokenizer.vocabulary.fingerprint != self.beats.tokenizer.vocabulary.fingerprint:
                rhythm_tokens = self.rhythm.tokenizer.encode_recording(one, peaks=tokens.peaks)
            timeline = self.rhythm.timeline(rhythm_tokens, len(one.signal), one.sampling_rate, attention=True)
        labels = np.array(self.beats.labels)[probabilities.argmax(axis=1)]
        events = Events(
            len(one.signal), one.sampling_rate, tokens.peaks, labels, (), tokens.unreadable, (), one.start_time
        )
        events = with_af_of(events, self.rhythm.labels, timeline)
        diagnosis = self._diagnose(whole, tokens.peaks)
        return Analysis(
            one, tokens, self.beats.labels, probabilities, self.rhythm.labels, timeline, diagnosis, self, events
        )
