"""Everything that the shipped checkpoints say about one recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..io.recording import BeatTimes, Recording
from ..pipelines.beats import NEED_A_SIGNAL
from ..pipelines.classification import UNREADABLE, Timeline
from ..signal.conditioning import blocks
from ..signal.electrodes import has_standard_leads
from ..signal.pacing import Paced, pacing_of
from ..signal.peaks import slowed_rate
from ..signal.segments import INTERVALS, PEAK, interval_columns, interval_table
from ..signal.spans import inside
from ..signal.threads import map_in_order
from ..tokenization.encoding import Tokens
from .agreement import agreed_rhythm
from .continuation import beat_surprise
from .detection import clearest_first, wave_ids
from .events import Events, findings, rounded
from .holter import holter_figures
from .hrv import fault_figures, hrv_figures
from .rhythm import AF, rhythm
from .twelve_leads import TwelveLeads

if TYPE_CHECKING:
    import pandas as pd

    from .analyzer import Analyzer

ALL_LEADS = "all leads"
NOT_MEASURED = (
    "Only beat times were given. Without the signal there are no waves or intervals, and ventricular beats, VT, VF, "
    "asystole, AV block and pacing cannot be told. Early beats of any origin are S, flutter counts as AF, and a pause "
    "may be a missed beat."
)
_EXCERPT_SECONDS, _EXCERPTS = 12, 25  # a longer recording's median intervals come from this sample of it
_SURPRISE_SECONDS, _SURPRISE_MARGIN_SECONDS = 7200, 180
_SURPRISE_PARTS = 13  # a Holter recording of a day is scored whole


def _crop(recording: Recording, start: int, stop: int) -> Recording:
    """The part between two samples, in memory."""
    return replace(recording, signal=np.asarray(recording.signal[start:stop]), start_time=None)


@dataclass
class Analysis:
    """One recording's findings. Positions are samples of its signal.

    Attributes:
        lead: The clearest lead, on which intervals are measured. For beat times it is all gap.
        tokens: The tokens that the beat model read, with the peaks. Of over 25 hours, only each beat's waves are kept.
        beat_labels: The classes of `probabilities`, which is `(beats, classes)`.
        rhythm_labels: The classes of `timeline`.
        diagnosis: For a twelve-lead recording, the scores of PTB-XL's five superclasses from `statements`; else None.
        analyzer: What made it, and runs further models when they are first needed.
        detected: The beats and episodes.
        used: Each lead in which they were looked for, if not in `lead` alone. Dead leads are left out.
        clarity: `(seconds, len(used))`, from 0 for a lead that is off or noisy to 1.
        max_bpm: The fastest rate that was expected, for a small animal.
        twelve_leads: Measurements and statements, if the recording has the standard leads.
        source: What the models read: the screened recording with all its leads, or beat times.
        path: The file that it was read from, if any.
        notes: What is wrong with the recording, and what is withheld for it. Each was raised as a warning.
    """

    lead: Recording
    tokens: Tokens
    beat_labels: list[str]
    probabilities: np.ndarray
    rhythm_labels: list[str]
    timeline: Timeline
    diagnosis: list[dict[str, Any]] | None
    analyzer: "Analyzer"
    detected: Events
    used: Sequence[Recording] = ()
    clarity: np.ndarray | None = None
    max_bpm: float | None = None
    twelve_leads: TwelveLeads | None = None
    source: Recording | BeatTimes | None = None
    path: Path | None = None
    notes: Sequence[str] = ()

    @cached_property
    def labels(self) -> np.ndarray:
        """Each beat's class name."""
        return np.array(self.beat_labels)[self.probabilities.argmax(axis=1)]

    @cached_property
    def wave_ids(self) -> np.ndarray:
        """The ids of each beat's P, QRS and T, `(beats, waves)`."""
        return wave_ids(self.analyzer.beats.tokenizer, self.tokens)

    @cached_property
    def events(self) -> Events:
        """The beats, the episodes of every kind, and the time that was not read."""
        return self.detected

    @property
    def rr(self) -> np.ndarray:
        """The interval before each beat, in seconds; NaN where it is unknown."""
        return self.events.rr

    @cached_property
    def episodes(self) -> np.ndarray:
        """AF episodes, `(episodes, 2)`. Those of every kind are in `events`."""
        return self.events.spans(AF)

    @cached_property
    def surprise(self) -> np.ndarray:
        """How unexpected the causal language model finds each beat, in nats."""
        return self._surprise_in(self._surprise_parts)

    @cached_property
    def sampled_surprise(self) -> np.ndarray:
        """`surprise` in evenly spread parts that make up a day, which bounds its time; NaN for any other beat."""
        parts = self._surprise_parts
        if len(parts) <= _SURPRISE_PARTS:
            return self.surprise
        return self._surprise_in([parts[i] for i in np.linspace(0, len(parts) - 1, _SURPRISE_PARTS).astype(int)])

    @property
    def _surprise_parts(self) -> list[tuple[int, int, int, int]]:
        sizes = (int(seconds * self.lead.sampling_rate) for seconds in (_SURPRISE_SECONDS, _SURPRISE_MARGIN_SECONDS))
        return list(blocks(len(self.lead.signal), *sizes))

    def _surprise_in(self, parts: Sequence[tuple[int, int, int, int]]) -> np.ndarray:
        model, tokenizer = self.analyzer.language_model
        peaks, rate, read = self.tokens.peaks, self.lead.sampling_rate, self.source or self.lead
        surprise = np.full(len(peaks), np.nan)

        def score(part: tuple[int, int, int, int]) -> None:
            low, high = part[0], part[-1]
            earliest, first, last, latest = peaks.searchsorted(part)
            if last > first:
                signal = None if isinstance(read, BeatTimes) else _crop(read, low, high)
                tokens = tokenizer.encode_recording(
                    signal, rate, peaks=peaks[earliest:latest] - low, max_bpm=self.max_bpm
                )
                surprise[first:last] = beat_surprise(model, tokenizer, tokens)[first - earliest : last - earliest]

        list(map_in_order(score, parts, "scoring surprise"))
        return surprise

    def clearest_leads(self, start: int, stop: int) -> list[Recording]:
        """Each lead that was used, the one that is easiest to read between two samples first."""
        if self.clarity is None:
            return [self.lead]
        first, last = (min(int(at / self.lead.sampling_rate), len(self.clarity) - 1) for at in (start, stop - 1))
        order = clearest_first([lead.leads[0] for lead in self.used], self.clarity[first : last + 1])
        return [self.used[column] for column in order]

    def waves(self, start: int, stop: int, lead: Recording | None = None) -> np.ndarray:
        """The waves that peak between two samples, `(waves, 4)`: kind, start, peak and end. `lead` is one of `used`."""
        return self._each_waves([(start, stop)], lead or self.lead)[0]

    def _each_waves(self, spans: Sequence[tuple[int, int]], lead: Recording) -> list[np.ndarray]:
        if self.events.timing_only:
            return [np.empty((0, 4), np.int64) for _ in spans]
        margin, pace = int(2 * lead.sampling_rate), slowed_rate(lead.sampling_rate, self.max_bpm)
        lows = [max(0, start - margin) for start, _ in spans]
        pieces = [_crop(lead, max(0, start - margin), stop + margin) for start, stop in spans]
        batch = [[replace(piece, sampling_rate=pace)] for piece in pieces]
        found = self.analyzer.delineation.each_waves(batch, [self.events.beatless - low for low in lows])
        moved = (waves + np.array([0, low, low, low]) for waves, low in zip(found, lows, strict=True))
        return [waves[inside(np.array([span]), waves[:, PEAK])] for waves, span in zip(moved, spans, strict=True)]

    def intervals(self, start: int = 0, stop: int | None = None) -> "pd.DataFrame":
        """The intervals of each QRS complex between two samples."""
        waves = self.waves(start, len(self.lead.signal) if stop is None else stop)
        return interval_table(waves, self.lead.sampling_rate, self.events.beatless)

    @cached_property
    def intervals_from(self) -> str | None:
        """Where the summary's intervals were measured: in `ALL_LEADS` together, or in the lead of that name."""
        if self.events.timing_only:
            return None
        measured = self.twelve_leads and self.twelve_leads.measurements["qrs_ms"] is not None
        together = measured and isinstance(self.source, Recording) and has_standard_leads(self.source)
        return ALL_LEADS if together else self.lead.leads[0]

    @cached_property
    def median_intervals(self) -> dict[str, float | None]:
        """In ms: those of the twelve leads' median beat, or else the medians over the beats of `lead`."""
        twelve = self.twelve_leads
        if twelve and self.intervals_from == ALL_LEADS:
            return {name: twelve.measurements[name] for name in INTERVALS}
        medians = self._lead_medians()
        return medians | {"pr_ms": None} if twelve and twelve.rules_out_pr else medians

    def _lead_medians(self) -> dict[str, float | None]:
        """One is missing unless a third of the beats have it, so a few stray P waves in AF give no PR."""
        size = int(_EXCERPT_SECONDS * self.lead.sampling_rate)
        length = len(self.lead.signal)
        spans = [(0, length)]
        if length > size * _EXCERPTS:
            spans = [(start, start + size) for start in np.linspace(0, length - size, _EXCERPTS).astype(int)]
        found = self._each_waves(spans, self.lead)
        parts = [interval_columns(waves, self.lead.sampling_rate, self.events.beatless) for waves in found]
        medians = {}
        for name in INTERVALS:
            values = np.concatenate([part[name] for part in parts])
            medians[name] = rounded(np.nanmedian(values), 0) if np.isfinite(values).sum() > len(values) / 3 else None
        return medians

    @cached_property
    def pacing(self) -> dict[str, int] | None:
        """If there were pacing spikes: their number, the beats that they paced, and those that no complex followed."""
        if not isinstance(self.source, Paced):
            return None
        found = pacing_of(self.source, self.events.peaks)
        return {
            "spikes": len(self.source.spikes),
            "atrial_beats": int(found.atrial.sum()),
            "ventricular_beats": int(found.ventricular.sum()),
            "uncaptured_spikes": int(np.count_nonzero(~inside(self.events.beatless, found.uncaptured))),
        }

    def summary(self) -> dict[str, Any]:
        """The findings as JSON values, the gravest first. A value that cannot be measured is None."""
        events, holter = self.events, holter_figures(self.events)
        prevailing = agreed_rhythm(rhythm(events, self.rhythm_labels, self.timeline), self.twelve_leads)
        episodes = [
            {
                "label": episode["label"],
                "start_s": events.seconds(episode["start"]),
                "end_s": events.seconds(episode["end"]),
                "score": round(float(episode["score"]), 4),
            }
            for episode in sorted(events.episodes, key=lambda episode: episode["start"])
        ]
        af_judged = AF in events.kinds and prevailing["label"] != UNREADABLE
        timed = events.timing_only
        counts = {k: None if timed and k in NEED_A_SIGNAL else int((self.labels == k).sum()) for k in self.beat_labels}
        return {
            "findings": findings(events),
            "rhythm": prevailing,
            "statements": self.twelve_leads and self.twelve_leads.statements,
            "lead": None if timed else self.lead.leads[0],
            "leads": [] if timed else [lead.leads[0] for lead in self.used or [self.lead]],
            "sampling_rate": self.lead.sampling_rate,
            "start_time": holter["clock"],
            "duration_s": holter["duration_s"],
            "unreadable_s": events.seconds(np.diff(events.unread).sum()),
            "heart_rate_bpm": holter["heart_rate"]["mean_bpm"],
            "beats": len(self.labels),
            "beat_counts": counts,
            "beat_faults": fault_figures(events),
            "pacing": self.pacing,
            "af_burden": holter["burden"][AF]["share"] if af_judged else None,
            "af_episodes": [{"start_s": e["start_s"], "end_s": e["end_s"]} for e in episodes if e["label"] == AF],
            "episodes": episodes,
            "intervals": dict(self.median_intervals),
            "intervals_from": self.intervals_from,
            "measurements": self.twelve_leads and self.twelve_leads.measurements,
            "diagnosis": self.diagnosis,
            "hrv": hrv_figures(events),
            "holter": holter,
            "models": self.analyzer.names(waves=not timed, statements=self.twelve_leads is not None),
            "not_measured": NOT_MEASURED if timed else None,
        }
