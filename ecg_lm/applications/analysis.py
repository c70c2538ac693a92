"""Everything that the shipped checkpoints say about one recording."""

import os
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm
from transformers import AutoModelForCausalLM

from ..errors import EcgError, EcgWarning
from ..io.leads import STANDARD_LEADS, canonical_lead
from ..io.read import as_recording
from ..io.recording import Recording
from ..models.loading import load_pair
from ..pipelines import BEATS, CLASSIFICATION, DELINEATION, load_pipeline
from ..pipelines.base import warn_if_implausible
from ..pipelines.classification import UNREADABLE, Timeline
from ..signal.intervals import INTERVALS, interval_table
from ..signal.timing import rr_intervals
from ..storage import PathLike
from ..tokenization.encoding import Tokens
from .episodes import covered, find_episodes
from .language import beat_surprise

_EXCERPT_SECONDS, _EXCERPTS = 20, 60  # a longer recording's median intervals come from this sample of it
_DIAGNOSIS_SECONDS = 60
_FEWEST_BEATS = 3


def _rounded(value: Any, digits: int = 1) -> float | None:
    return round(float(value), digits) if np.isfinite(value) else None


@dataclass
class Analysis:
    """One recording's findings. Positions are samples of its signal.

    Attributes:
        lead: The lead that was analysed.
        tokens: Its tokens, peaks and unreadable stretches.
        beat_labels: The classes of `probabilities`, which is `(beats, classes)`.
        rhythm_labels: The classes of `timeline`.
        diagnosis: Scores for a 12-lead recording, else None.
        analyzer: What made it, and runs further models when they are first needed.
    """

    lead: Recording
    tokens: Tokens
    beat_labels: list[str]
    probabilities: np.ndarray
    rhythm_labels: list[str]
    timeline: Timeline
    diagnosis: list[dict[str, Any]] | None
    analyzer: "Analyzer"

    @cached_property
    def labels(self) -> np.ndarray:
        """Each beat's class name."""
        return np.array(self.beat_labels)[self.probabilities.argmax(axis=1)]

    @cached_property
    def rr(self) -> np.ndarray:
        """The interval before each beat, in seconds; NaN where it is unknown."""
        return rr_intervals(self.tokens.peaks, self.tokens.unreadable) / self.lead.sampling_rate

    @cached_property
    def episodes(self) -> np.ndarray:
        """AF episodes, `(episodes, 2)`."""
        if "af" not in self.rhythm_labels or len(self.tokens.peaks) < _FEWEST_BEATS:
            return np.empty((0, 2), np.int64)
        return find_episodes(
            self.timeline, self.rhythm_labels.index("af"), self.tokens.unreadable, self.lead.sampling_rate
        )

    @cached_property
    def surprise(self) -> np.ndarray:
        """How unexpected the causal language model finds each beat, in nats."""
        model, tokenizer = self.analyzer.language_model
        return beat_surprise(model, tokenizer.encode_recording(self.lead, peaks=self.tokens.peaks))

    def waves(self, start: int, stop: int) -> np.ndarray:
        """The waves that peak between two samples, `(waves, 4)`: kind, start, peak and end."""
        margin, rate = int(2 * self.lead.sampling_rate), self.lead.sampling_rate
        low = max(0, start - margin)
        piece = Recording(self.lead.signal[low : stop + margin], rate, self.lead.leads)
        waves = self.analyzer.delineation.waves(piece, self.tokens.unreadable - low) + np.array([0, low, low, low])
        return waves[(waves[:, 2] >= start) & (waves[:, 2] < stop)]

    def intervals(self, start: int = 0, stop: int | None = None) -> pd.DataFrame:
        """The intervals of each QRS complex between two samples."""
        waves = self.waves(start, len(self.lead.signal) if stop is None else stop)
        return interval_table(waves, self.lead.sampling_rate, self.tokens.unreadable)

    @cached_property
    def median_intervals(self) -> dict[str, float | None]:
        """In ms. One is missing unless a third of the beats have it, so a few stray P waves in AF give no PR."""
        size, length = int(_EXCERPT_SECONDS * self.lead.sampling_rate), len(self.lead.signal)
        spans = [(0, length)]
        if length > size * _EXCERPTS:
            spans = [(start, start + size) for start in np.linspace(0, length - size, _EXCERPTS).astype(int)]
        table = pd.concat([self.intervals(*span) for span in spans])
        return {
            name: _rounded(table[name].median(), 0) if table[name].count() > len(table) / 3 else None
            for name in INTERVALS
        }

    def _rhythm(self) -> dict[str, Any]:
        if len(self.tokens.peaks) < _FEWEST_BEATS or not len(self.timeline.starts):
            return {"label": UNREADABLE, "scores": {}}
        scores = dict(zip(self.rhythm_labels, self.timeline.probabilities.mean(axis=0).tolist(), strict=True))
        return {"label": max(scores, key=scores.__getitem__), "scores": {k: round(v, 4) for k, v in scores.items()}}

    def summary(self) -> dict[str, Any]:
        """The findings as JSON values. A value that cannot be measured is None."""
        rate, unreadable, rr = self.lead.sampling_rate, self.tokens.unreadable, self.rr[np.isfinite(self.rr)]
        lost, rhythm = np.diff(unreadable).sum(), self._rhythm()
        in_af = np.diff(self.episodes).sum() - np.diff(covered(unreadable, self.episodes)).sum()
        judged = "af" in self.rhythm_labels and rhythm["label"] != UNREADABLE
        return {
            "lead": self.lead.leads[0],
            "sampling_rate": rate,
            "duration_s": round(self.lead.duration, 3),
            "unreadable_s": round(float(lost / rate), 3),
            "heart_rate_bpm": _rounded(60 / rr.mean()) if len(rr) else None,
            "beats": len(self.labels),
            "beat_counts": {label: int((self.labels == label).sum()) for label in self.beat_labels},
            "rhythm": rhythm,
            "af_burden": _rounded(in_af / max(1, len(self.lead.signal) - lost), 4) if judged else None,
            "af_episodes": [{"start_s": round(a, 3), "end_s": round(b, 3)} for a, b in (self.episodes / rate).tolist()],
            "intervals": self.median_intervals,
            "diagnosis": self.diagnosis,
        }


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
            return self.diagnosis(
                Recording(recording.signal[start : start + size], recording.sampling_rate, recording.leads)
            )
        except EcgError as error:
            warnings.warn(f"No 12-lead diagnosis. {error}", EcgWarning, stacklevel=3)
            return None

    def __call__(self, recording: Any, sampling_rate: float | None = None, lead: str | int | None = None) -> Analysis:
        """`lead` picks the lead for beats, rhythm and intervals; the default is II, else the first."""
        is_file = isinstance(recording, str | os.PathLike)
        whole = as_recording(recording, sampling_rate, lead=lead if is_file else None)
        one = whole.select(None if is_file else lead)
        if is_file and lead is not None and canonical_lead(one.leads[0]) in STANDARD_LEADS and one.duration < 3600:
            whole = as_recording(recording, sampling_rate)  # the other leads may allow a diagnosis
        with tqdm(total=3, desc="analysing", unit="stage", delay=2, leave=False, disable=None) as bar:
            tokens = rhythm_tokens = self.beats.tokenizer.encode_recording(one)
            warn_if_implausible(tokens, one)
            bar.update()
            probabilities = self.beats.probabilities(tokens)
            bar.update()
            if self.rhythm.tokenizer.vocabulary.fingerprint != self.beats.tokenizer.vocabulary.fingerprint:
                rhythm_tokens = self.rhythm.tokenizer.encode_recording(one, peaks=tokens.peaks)
            timeline = self.rhythm.timeline(rhythm_tokens, len(one.signal), one.sampling_rate, attention=True)
        diagnosis = self._diagnose(whole, tokens.peaks)
        return Analysis(one, tokens, self.beats.labels, probabilities, self.rhythm.labels, timeline, diagnosis, self)
