"""What a drawing of one strip shows, in seconds from its start."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..analysis.events import GRAVE, NOISE_LABEL
from ..analysis.result import Analysis
from ..analysis.verdict import findings
from ..io.recording import Recording
from ..signal.conditioning import condition
from ..signal.segments import END, KIND, START
from ..signal.spans import union
from ..twelve_leads.reading import TwelveLeads
from .text import capital, extent

DRAWING_RATE = 200.0
WAVE_COLOURS = ("#2f7ed8", "#555555", "#1f9d55")  # P, QRS, T
_BEAT_COLOURS = {"N": "#3b4656", "S": "#b45f06", "V": "#c81e3a", "F": "#8e44ad"}
_EPISODE_COLOURS = {"af": "#d98e04", "flutter": "#d98e04", "svt": "#d98e04", NOISE_LABEL: "#868e98"}
_EPISODE_COLOURS |= dict.fromkeys(GRAVE, "#c81e3a")


class Beat(NamedTuple):
    time: float
    label: str
    rr: float
    tokens: list[str]
    attention: float


@dataclass
class Excerpt:
    """`signal` is at `DRAWING_RATE`, with NaN in gaps. `waves` is `(waves, 3)`: kind, start and end. Others: spans."""

    lead: str
    signal: np.ndarray
    beats: list[Beat]
    waves: np.ndarray
    unreadable: np.ndarray
    episodes: dict[str, np.ndarray]


def beat_colour(label: str) -> str:
    return _BEAT_COLOURS.get(label, "#0b7285")


def episode_colour(kind: str) -> str:
    return _EPISODE_COLOURS.get(kind, "#4a6fa5")


def trace(lead: Recording, start: int, stop: int) -> np.ndarray:
    """One lead between two samples, at `DRAWING_RATE`, less its baseline and all above 40 Hz."""
    rate = lead.sampling_rate
    low = max(0, start - int(3 * rate))
    shown = condition(lead.signal[low : stop + int(3 * rate), 0], rate, DRAWING_RATE, baseline=2.0)
    first = round((start - low) * DRAWING_RATE / rate)
    return np.where(shown.gap, np.nan, shown.signal)[first : first + round((stop - start) * DRAWING_RATE / rate)]


def sheet_of(analysis: Analysis) -> TwelveLeads | None:
    """What goes on the twelve-lead sheet. It may be printed alone, so it tells of grave episodes too."""
    grave = [f"{capital(each['text'])}: {extent(each)}." for each in findings(analysis.events) if each["grave"]]
    return analysis.twelve_leads and replace(analysis.twelve_leads, notes=grave + analysis.twelve_leads.notes)


def excerpt(analysis: Analysis, start: int, stop: int) -> Excerpt:
    rate = analysis.lead.sampling_rate
    peaks = analysis.tokens.peaks
    ids = analysis.wave_ids
    beats = [
        Beat(
            (peaks[i] - start) / rate,
            str(analysis.labels[i]),
            analysis.rr[i],
            analysis.analyzer.beats.tokenizer.convert_ids_to_tokens(ids[i].tolist()),
            analysis.timeline.attention[i],
        )
        for i in range(*np.searchsorted(peaks, [start, stop]))
    ]
    lead = analysis.clearest_leads(start, stop)[0]
    waves = analysis.waves(start, stop, lead)
    spans = np.column_stack([waves[:, KIND], (np.clip(waves[:, [START, END]], start, stop) - start) / rate])

    def in_view(samples: np.ndarray) -> np.ndarray:
        return (union(np.clip(samples, start, stop)) - start) / rate

    events = analysis.events
    episodes = {kind: shown for kind in events.by_gravity if len(shown := in_view(events.spans(kind)))}
    return Excerpt(lead.leads[0], trace(lead, start, stop), beats, spans, in_view(events.unread), episodes)
