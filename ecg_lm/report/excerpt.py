"""What a drawing of one strip shows, in seconds from its start."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..applications.analysis import Analysis
from ..applications.events import GRAVE, NOISE
from ..io.recording import Recording
from ..signal.conditioning import condition
from ..tokenization.fields import WAVE_FIELDS

RATE = 200.0
WAVE_COLOURS = ("#2f7ed8", "#555555", "#1f9d55")  # P, QRS, T
_BEAT_COLOURS = {"N": "#3b4656", "S": "#b45f06", "V": "#c81e3a", "F": "#8e44ad"}
_EPISODE_COLOURS = {"af": "#d98e04", "flutter": "#d98e04", "svt": "#d98e04", NOISE: "#868e98"}
_EPISODE_COLOURS |= dict.fromkeys(GRAVE, "#c81e3a")


class Beat(NamedTuple):
    time: float
    label: str
    rr: float
    tokens: list[str]
    attention: float


@dataclass
class Excerpt:
    """`signal` is at `RATE`, with NaN in gaps. `waves` is `(waves, 3)`: kind, start and end."""

    signal: np.ndarray
    beats: list[Beat]
    waves: np.ndarray
    unreadable: np.ndarray


def beat_colour(label: str) -> str:
    return _BEAT_COLOURS.get(label, "#0b7285")


def episode_colour(kind: str) -> str:
    return _EPISODE_COLOURS.get(kind, "#4a6fa5")


def trace(lead: Recording, start: int, stop: int) -> np.ndarray:
    """One lead between two samples, at `RATE`, less its baseline and all above 40 Hz."""
    rate = lead.sampling_rate
    low = max(0, start - int(3 * rate))
    shown = condition(lead.signal[low : stop + int(3 * rate), 0], rate, RATE, baseline=2.0)
    first = round((start - low) * RATE / rate)
    return np.where(shown.gap, np.nan, shown.signal)[first : first + round((stop - start) * RATE / rate)]


def wave_tokens(analysis: Analysis) -> np.ndarray:
    """The ids of each beat's P, QRS and T, `(beats, waves)`; a vocabulary without shapes gives all its fields."""
    fields = list(analysis.analyzer.beats.tokenizer.fields)
    columns = [fields.index(field) for field in WAVE_FIELDS if field in fields] or range(len(fields))
    return analysis.tokens.ids[analysis.tokens.beat_starts()[:, None] + np.array(columns)]


def excerpt(analysis: Analysis, start: int, stop: int) -> Excerpt:
    rate, peaks, ids = analysis.lead.sampling_rate, analysis.tokens.peaks, wave_tokens(analysis)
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
    waves, lost = analysis.waves(start, stop), np.clip(analysis.events.unread, start, stop)
    spans = np.column_stack([waves[:, 0], (np.clip(waves[:, [1, 3]], start, stop) - start) / rate])
    return Excerpt(trace(analysis.lead, start, stop), beats, spans, (lost[lost[:, 1] > lost[:, 0]] - start) / rate)
