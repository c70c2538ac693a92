"""Running the checkpoints over a recording."""

import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import EcgError, EcgWarning
from ..io.beat_times import BeatTimes, Source
from ..io.leads import STANDARD_LEADS, canonical_lead
from ..io.read import as_source, open_source
from ..io.recording import Recording, RecordingLike
from ..pipelines.base import warn_if_implausible
from ..signal.screening.screen import screen
from ..tokenization.batching import run_each
from ..twelve_leads.reading import TwelveLeads, has_standard_leads, read_twelve_leads
from .agreement import agree
from .checkpoints import Checkpoints
from .detection import Detection
from .events import GRAVE
from .lead_choice import clearest_first, readable_columns
from .result import Analysis, crop
from .timed import blank_lead, detect_in_times
from .verdict import FEWEST_BEATS, RHYTHMS, rhythm_timeline

_DIAGNOSIS_SECONDS = 60
_MOST_LOADED = 10_000_000  # values; a larger file stays on disk if its format allows, and is read in blocks


def _open(source: object, sampling_rate: float | None, leads: Sequence[str] | None, lead: str | int | None) -> Source:
    if not isinstance(source, str | os.PathLike):
        return as_source(source, sampling_rate, leads, lead)
    found = open_source(source, sampling_rate, lead)
    if isinstance(found, BeatTimes) or np.prod(found.signal.shape) > _MOST_LOADED:
        return found
    return replace(found, signal=np.asarray(found.signal))


class Analyzer(Checkpoints):
    """Call it on a recording or on beat times to get an `Analysis`. Each model is loaded once, when first needed.

    Args:
        beats: A beat classifier.
        rhythm: A rhythm classifier, to name the rhythm and, if it knows `af`, to find those episodes.
        episodes: An episode model. The shipped one still looks for the kinds that this one does not know.
        max_bpm: For small animals, the fastest rate to expect, up to 900 a minute.
    """

    def __call__(
        self,
        recording: RecordingLike | BeatTimes | Iterable[RecordingLike | BeatTimes],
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
        self,
        source: object,
        sampling_rate: float | None,
        leads: Sequence[str] | None,
        lead: str | int | None,
        max_bpm: float | None,
    ) -> Analysis:
        max_bpm = self.max_bpm if max_bpm is None else max_bpm
        opened = _open(source, sampling_rate, leads, lead)
        if isinstance(opened, BeatTimes):
            found = detect_in_times(self.models, opened, max_bpm)
            warn_if_implausible(found.tokens, opened, max_bpm)
            return self._analysis(opened, blank_lead(opened), found, max_bpm)
        used = whole = screen(opened, max_bpm)
        if lead is not None and canonical_lead(used.leads[0]) in STANDARD_LEADS:
            others = _open(source, sampling_rate, leads, None)  # the other leads may allow a diagnosis
            if isinstance(others, Recording) and has_standard_leads(others):
                whole = screen(others, max_bpm)
        return self._analyze_signal(used, whole, max_bpm)

    def _analysis(self, source: Source, lead: Recording, found: Detection, max_bpm: float | None) -> Analysis:
        return Analysis(
            lead,
            found.tokens,
            self.beats.labels,
            found.probabilities,
            list(RHYTHMS) if found.timeline is None else self.rhythm.labels,
            rhythm_timeline(found.events) if found.timeline is None else found.timeline,
            None,
            self,
            detected=found.events,
            max_bpm=max_bpm,
            source=source,
        )

    def _analyze_signal(self, used: Recording, whole: Recording, max_bpm: float | None) -> Analysis:
        """Beats and episodes are found in `used`. `whole` has every lead."""
        found = self.models.detect(used, max_bpm)
        clearest = used.select(clearest_first(used.leads, found.quality.score)[0])
        if not len(found.events.spans(*(GRAVE if len(found.tokens.peaks) < FEWEST_BEATS else ["vf"]))):
            warn_if_implausible(found.tokens, clearest, max_bpm)
        twelve = diagnosis = None
        if has_standard_leads(whole):
            twelve = self._read_twelve_leads(whole, found, as_detected=whole is used and max_bpm is None)
            diagnosis = None if twelve.scrambled else self._diagnose(whole, found.tokens.peaks)
            twelve, events, probabilities = agree(
                twelve, found.events, found.probabilities, self.beats.labels, diagnosis
            )
            found = found._replace(events=events, probabilities=probabilities)
        live = readable_columns(found.quality)
        return replace(
            self._analysis(used, clearest, found, max_bpm),
            diagnosis=diagnosis,
            used=[used.select(column) for column in live],
            clarity=found.quality.score[:, live],
            twelve_leads=twelve,
        )

    def _read_twelve_leads(self, recording: Recording, found: Detection, as_detected: bool) -> TwelveLeads:
        """`as_detected` says that the beats were found on these very leads, at a human pace."""
        classifier = self.statements
        one_vocabulary = self.beats.tokenizer.vocabulary.fingerprint == classifier.tokenizer.vocabulary.fingerprint
        every_lead = not getattr(self.beats.model.config, "leads", None)
        tokens = found.tokens if as_detected and one_vocabulary and every_lead else None
        return read_twelve_leads(recording, found.events.peaks, self.delineation, classifier, tokens=tokens)

    def _diagnose(self, recording: Recording, peaks: np.ndarray) -> list[dict[str, Any]] | None:
        """From the minute around the middle beat."""
        if not len(peaks):
            return None
        size = int(_DIAGNOSIS_SECONDS * recording.sampling_rate)
        start = max(0, min(peaks[len(peaks) // 2] - size // 2, len(recording.signal) - size))
        try:
            return self.diagnosis(crop(recording, start, start + size))
        except EcgError as error:
            warnings.warn(f"No 12-lead diagnosis. {error}", EcgWarning, stacklevel=3)
            return None
