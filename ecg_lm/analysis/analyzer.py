"""Running the checkpoints over a recording."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import EcgError, EcgWarning
from ..io.leads import STANDARD_LEADS, canonical_lead
from ..io.read import as_recording, open_recording
from ..io.recording import Recording
from ..pipelines.base import warn_if_implausible
from ..tokenization.batching import run_each
from ..twelve_leads.reading import TwelveLeads, has_standard_leads, read_twelve_leads
from ..twelve_leads.statements import NORMAL
from .checkpoints import Checkpoints
from .detection import Detection
from .events import GRAVE
from .lead_choice import clearest_first, readable_columns
from .result import Analysis, crop
from .verdict import AF, FEWEST_BEATS, RHYTHMS, may_be_normal, rhythm_timeline

_DIAGNOSIS_SECONDS = 60
_MOST_LOADED = 10_000_000  # values; a larger file stays on disk if its format allows, and is read in blocks


def _open(source: Any, sampling_rate: float | None, leads: Sequence[str] | None, lead: str | int | None) -> Recording:
    if not isinstance(source, str | os.PathLike):
        return as_recording(source, sampling_rate, leads, lead)
    recording = open_recording(source, sampling_rate, lead)
    small = np.prod(recording.signal.shape) <= _MOST_LOADED
    return replace(recording, signal=np.asarray(recording.signal)) if small else recording


class Analyzer(Checkpoints):
    """Call it on a recording to get an `Analysis`. Each model is loaded once, when it is first needed.

    Args:
        beats: A beat classifier.
        rhythm: A rhythm classifier, to name the rhythm and, if it knows `af`, to find those episodes.
        episodes: An episode model. The shipped one still looks for the kinds that this one does not know.
        max_bpm: For small animals, the fastest rate to expect, up to 900 a minute.
    """

    def __call__(
        self,
        recording: Any,
        sampling_rate: float | None = None,
        lead: str | int | None = None,
        *,
        leads: Sequence[str] | None = None,
        max_bpm: float | None = None,
    ) -> Any:
        """An `Analysis` of one recording, a list for a batch, and an iterator for a generator or a data set.

        It takes what the pipelines take. Every ECG lead is used, unless `lead` keeps one. `leads` names an array's.
        """
        options = {"sampling_rate": sampling_rate, "leads": leads, "lead": lead, "max_bpm": max_bpm}
        return run_each(self._analyze, recording, options)

    def _analyze(
        self, source: Any, sampling_rate: float | None, leads: Any, lead: str | int | None, max_bpm: float | None
    ) -> Analysis:
        max_bpm = self.max_bpm if max_bpm is None else max_bpm
        used = whole = _open(source, sampling_rate, leads, lead)
        if lead is not None and canonical_lead(used.leads[0]) in STANDARD_LEADS:
            whole = _open(source, sampling_rate, leads, None)  # the other leads may allow a diagnosis
        found = self.models.detect(used, max_bpm)
        clearest = used.select(clearest_first(used.leads, found.quality.score)[0])
        if not len(found.events.spans(*(GRAVE if len(found.tokens.peaks) < FEWEST_BEATS else ["vf"]))):
            warn_if_implausible(found.tokens, clearest, max_bpm)
        live = readable_columns(found.quality)
        as_detected = whole is used and max_bpm is None
        return Analysis(
            clearest,
            found.tokens,
            self.beats.labels,
            found.probabilities,
            list(RHYTHMS) if found.timeline is None else self.rhythm.labels,
            rhythm_timeline(found.events) if found.timeline is None else found.timeline,
            self._diagnose(whole, found.tokens.peaks),
            self,
            detected=found.events,
            used=[used.select(column) for column in live],
            clarity=found.quality.score[:, live],
            max_bpm=max_bpm,
            twelve_leads=self._read_twelve_leads(whole, found, as_detected) if has_standard_leads(whole) else None,
        )

    def _read_twelve_leads(self, recording: Recording, found: Detection, as_detected: bool) -> TwelveLeads:
        """`as_detected` says that the beats were found on these very leads, at a human pace."""
        events, classifier = found.events, self.statements
        in_af = bool(np.diff(events.spans(AF, "flutter")).sum() > events.length / 2)
        one_vocabulary = self.beats.tokenizer.vocabulary.fingerprint == classifier.tokenizer.vocabulary.fingerprint
        every_lead = not getattr(self.beats.model.config, "leads", None)
        tokens = found.tokens if as_detected and one_vocabulary and every_lead else None
        twelve = read_twelve_leads(recording, events.peaks, self.delineation, classifier, in_af=in_af, tokens=tokens)
        if twelve.statements and not may_be_normal(events):
            return replace(twelve, statements=[each for each in twelve.statements if each["label"] != NORMAL])
        return twelve

    def _diagnose(self, recording: Recording, peaks: np.ndarray) -> list[dict[str, Any]] | None:
        """From the minute around the middle beat, if the recording has most of the standard leads."""
        if not has_standard_leads(recording) or not len(peaks):
            return None
        size = int(_DIAGNOSIS_SECONDS * recording.sampling_rate)
        start = max(0, min(peaks[len(peaks) // 2] - size // 2, len(recording.signal) - size))
        try:
            return self.diagnosis(crop(recording, start, start + size))
        except EcgError as error:
            warnings.warn(f"No 12-lead diagnosis. {error}", EcgWarning, stacklevel=3)
            return None
