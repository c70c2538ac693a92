"""The heart rate over the whole recording, over a timeline of its episodes and ectopic beats."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..analysis.events import NOISE_LABEL, Events, past_midnight
from ..analysis.result import Analysis
from ..analysis.strips import Strip
from ..signal.conditioning import runs
from .excerpt import beat_colour, episode_colour
from .markup import Markup, box, curve, svg, tag
from .text import SHORT_NAMES, clock

_LEFT, _WIDTH, _TOP, _HEIGHT = 15, 244, 7, 40
_ROW = 4.5
_BINS = 480
_TICKS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 864000)


def _spans(spans: np.ndarray, length: int, top: float, height: float, **style: Any) -> Iterator[Markup]:
    """Spans are merged on a grid of columns, so that their number is bounded and the shortest still shows."""
    marks = np.zeros(2 * _BINS + 2)
    np.add.at(marks, spans[:, 0] * 2 * _BINS // length, 1)
    np.add.at(marks, -(-spans[:, 1] * 2 * _BINS // length), -1)
    for start, stop in runs(np.cumsum(marks) > 0) * _WIDTH / (2 * _BINS):
        yield box(_LEFT + start, top, max(stop - start, 0.5), height, **style)


def _episodes(events: Events, kind: str, y: float) -> Iterator[Markup]:
    yield tag("text", SHORT_NAMES.get(kind, kind[:10]), x=0, y=y - 0.6, class_="small start")
    yield tag("path", d=f"M{_LEFT} {y}h{_WIDTH}", class_="axis")
    yield from _spans(events.spans(kind), events.length, y - 3, 3, fill=episode_colour(kind))


def _times(events: Events, y: float) -> Iterator[Markup]:
    """Round times along the axis: those of the clock, if the recording has one."""
    duration = events.length / events.sampling_rate
    begun = past_midnight(events.start_time)
    tick = next((tick for tick in _TICKS if duration / tick <= 10), _TICKS[-1])
    for seconds in np.arange(-begun % min(tick, 86400), duration + 1e-6, tick):
        name = events.timestamp(seconds * events.sampling_rate)["clock"]
        x = _LEFT + _WIDTH * seconds / duration
        if name and tick >= 86400:
            name = f"day {(begun + seconds + 1) // 86400 + 1:.0f}"
        elif name and tick >= 60:
            name = name[:-3]
        yield tag("path", d=f"M{x:.2f} {_TOP}V{y - 3}", class_="axis")
        yield tag("text", name or clock(seconds), x=x, y=y, class_="small")


def _ectopics(analysis: Analysis, label: str, y: float) -> Iterator[Markup]:
    counts = np.histogram(analysis.tokens.peaks[analysis.labels == label], _BINS, (0, len(analysis.lead.signal)))[0]
    heights = 1.2 + 2.8 * counts / max(4, counts.max())
    bars = "".join(f"M{_LEFT + (i + 0.5) * _WIDTH / _BINS:.2f} {y}v-{heights[i]:.1f}" for i in np.flatnonzero(counts))
    yield tag("text", f"{label} beats", x=0, y=y - 0.6, class_="small start")
    yield tag("path", d=f"M{_LEFT} {y}h{_WIDTH}", class_="axis")
    yield tag("path", d=bars, stroke=beat_colour(label), stroke_width=0.45)


def draw_trend(analysis: Analysis, strips: Sequence[Strip]) -> Markup:
    """The mean rate in each short bin, within the range of its single beats."""
    import pandas as pd

    length = len(analysis.lead.signal)
    duration = analysis.lead.duration
    bins = int(np.clip(duration // 3, 4, _BINS))
    rr = pd.Series(analysis.rr).groupby(analysis.tokens.peaks * bins // length)
    mean, fast, slow = (
        60 / s.reindex(range(bins)).to_numpy() for s in (rr.mean(), rr.quantile(0.05), rr.quantile(0.95))
    )
    top = 20 * int(np.clip(np.nanmax(np.append(fast, 110)) // 20 + 1, 6, 15))
    x = _LEFT + (np.arange(bins) + 0.5) * _WIDTH / bins
    bottom = _TOP + _HEIGHT

    def height(bpm: np.ndarray) -> np.ndarray:
        return bottom - _HEIGHT * (np.clip(bpm, 20, top) - 20) / (top - 20)

    rates = np.arange(20, top + 1, 20 if top <= 180 else 40)
    ranges = "".join(
        f"M{a:.2f} {b:.1f}V{c:.1f}" for a, b, c in zip(x, height(fast), height(slow), strict=True) if b > 0
    )
    events = analysis.events
    kinds = [kind for kind in events.by_gravity if kind != NOISE_LABEL and len(events.spans(kind))]
    marked = [label for label in ("V", "S") if label in analysis.beat_labels]
    marked = [label for label in marked if not (events.timing_only and label == "V")]
    rows = bottom + 1 + _ROW * np.arange(1, len(kinds) + len(marked) + 1)
    axis = bottom + 5 + _ROW * len(rows)
    places = [_LEFT + _WIDTH * (strip.start + strip.stop) / 2 / length for strip in strips]
    return svg(
        _LEFT + _WIDTH + 6,
        axis + 2,
        "Heart rate and episodes over time",
        _spans(analysis.episodes, length, _TOP, _HEIGHT, class_="af"),
        _spans(events.unread, length, _TOP, _HEIGHT, class_="lost"),
        _times(events, axis),
        tag("path", d="".join(f"M{_LEFT} {y:.2f}h{_WIDTH}" for y in height(rates)), class_="axis"),
        (
            tag("text", bpm, x=_LEFT - 3.5, y=y + 0.9, class_="small")
            for bpm, y in zip(rates, height(rates), strict=True)
        ),
        tag("text", "bpm", x=0, y=_TOP + 0.9, class_="small start"),
        tag("path", d=ranges, class_="range", stroke_width=_WIDTH / bins),
        curve(x, height(mean), class_="rate"),
        (_episodes(events, kind, y) for kind, y in zip(kinds, rows, strict=False)),
        (_ectopics(analysis, label, y) for label, y in zip(marked, rows[len(kinds) :], strict=True)),
        (
            tag("a", tag("circle", cx=at, cy=3, r=2.2, class_="pin"), tag("text", n, x=at, y=3.9), href=f"#strip-{n}")
            for n, at in enumerate(places, 1)
        ),
    )
