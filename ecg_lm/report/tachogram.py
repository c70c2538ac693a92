"""The intervals of a recording that has no signal, beat by beat."""

from typing import NamedTuple

import numpy as np

from ..analysis.result import Analysis
from ..signal.spans import union
from .excerpt import beat_colour, episode_colour
from .markup import Markup, box, curve, svg, tag

SECONDS = 60.0
_LEFT, _WIDTH, _TOP, _HEIGHT = 15, 244, 3, 30
_STEP_MS = 200


class Tachogram(NamedTuple):
    """Each beat's time in seconds from the start of the view, its interval in ms and its label; and episodes' spans."""

    times: np.ndarray
    rr: np.ndarray
    labels: np.ndarray
    episodes: dict[str, np.ndarray]


def tachogram(analysis: Analysis, start: int, stop: int) -> Tachogram:
    events = analysis.events
    beats = slice(*np.searchsorted(events.peaks, [start, stop]))
    spans = {kind: union(np.clip(events.spans(kind), start, stop)) - start for kind in events.by_gravity}
    episodes = {kind: shown / events.sampling_rate for kind, shown in spans.items() if len(shown)}
    times = (events.peaks[beats] - start) / events.sampling_rate
    return Tachogram(times, 1000 * events.rr[beats], events.labels[beats], episodes)


def draw_tachogram(shown: Tachogram, seconds: float, description: str) -> Markup:
    """A point for each interval, in the colour of its beat, over the episodes."""
    known = np.isfinite(shown.rr)
    low = _STEP_MS * int(shown.rr[known].min(initial=800) // _STEP_MS)
    high = _STEP_MS * int(shown.rr[known].max(initial=800) // _STEP_MS + 1)
    ticks = np.arange(low, high + 1, _STEP_MS * (1 + (high - low) // (6 * _STEP_MS)))
    x, scale = _LEFT + _WIDTH * shown.times / seconds, _WIDTH / seconds
    y, tick_heights = (_TOP + _HEIGHT * (high - ms) / (high - low) for ms in (shown.rr, ticks))
    return svg(
        _LEFT + _WIDTH + 6,
        _TOP + _HEIGHT + 5,
        description,
        (
            box(_LEFT + scale * start, _TOP, scale * (end - start), _HEIGHT, fill=episode_colour(kind), opacity=0.25)
            for kind, spans in shown.episodes.items()
            for start, end in spans
        ),
        tag("path", d="".join(f"M{_LEFT} {at:.2f}h{_WIDTH}" for at in tick_heights), class_="axis"),
        (
            tag("text", f"{ms} ms", x=_LEFT - 1, y=at + 0.9, class_="small end")
            for ms, at in zip(ticks, tick_heights, strict=True)
        ),
        (
            tag("text", f"{second} s", x=_LEFT + scale * second, y=_TOP + _HEIGHT + 4, class_="small")
            for second in range(0, int(seconds) + 1, 10)
        ),
        curve(x, y, class_="trace thin"),
        (
            tag("circle", cx=a, cy=b, r=0.7, fill=beat_colour(label))
            for a, b, label in zip(x[known], y[known], shown.labels[known], strict=True)
        ),
    )
