"""Strips and single beats on ECG paper. One SVG unit is a millimetre."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..io.recording import Recording
from .excerpt import DRAWING_RATE, WAVE_COLOURS, Beat, Excerpt, beat_colour
from .markup import Markup, box, curve, svg, tag

SPEED = 25  # mm a second
_LEFT, _TOP = 15, 9  # room for the calibration pulse, and for the labels
_PLAUSIBLE_MV = (0.05, 12.0)


def choose_gain(traces: list[np.ndarray], unit: str | None) -> tuple[float, bool]:
    """Millimetres a unit, and whether the unit can be mV. The standard 10 is kept unless beats would not fit."""
    sizes = [np.ptp(known) for trace in traces if len(known := trace[np.isfinite(trace)])]
    size = float(np.median(sizes)) if sizes else 0.0
    if size and not (unit and _PLAUSIBLE_MV[0] < size < _PLAUSIBLE_MV[1]):
        return 20 / size, False
    if size > 4.5:
        return 5, True
    return (20 if 0 < size < 0.5 else 10), True


def _grid(width: float, top: float, height: float) -> list[Markup]:
    def lines(step: int) -> str:
        across = (f"M0 {top + y}h{width:g}" for y in range(0, int(height) + 1, step))
        return "".join([*across, *(f"M{x} {top}v{height:g}" for x in range(0, int(width) + 1, step))])

    fine = tag("path", d=lines(1), class_="fine")
    bold = tag("path", d=lines(5), class_="bold")
    return [box(0, top, width, height, class_="paper"), fine, bold]


def _extent(millimetres: np.ndarray, least: int, most: int) -> tuple[int, int]:
    """The paper's reach above and below the baseline, in whole large squares."""
    known = np.append(millimetres[np.isfinite(millimetres)], 0)
    above, below = (5 * math.ceil((reach + 1) / 5) for reach in (known.max(), -known.min()))
    return min(most, max(least, above)), min(most, max(10, below))


def _calibration(zero: float, gain: float) -> Markup:
    return tag("path", d=f"M2 {zero}h3v{-gain:g}h5v{gain:g}h3", class_="trace")


def _beat_marks(shown: Excerpt, bottom: float, attention: bool) -> Iterator[Markup]:
    crowded = len(shown.beats) > 1 and np.diff([beat.time for beat in shown.beats]).min() < 0.36
    for i, beat in enumerate(shown.beats):
        x = _LEFT + SPEED * beat.time
        yield tag("text", beat.label, x=x, y=7, class_="label", fill=beat_colour(beat.label))
        if i and np.isfinite(beat.rr):
            yield tag("text", f"{1000 * beat.rr:.0f}", x=x - SPEED * beat.rr / 2, y=3, class_="small")
        for row, name in enumerate(beat.tokens[:3]):
            yield tag("text", name, x=x, y=bottom + 5.4 + 2.7 * row, class_="token tight" if crowded else "token")
        if attention:
            height = float(np.clip(1.3 * beat.attention, 0.15, 5.5))
            yield box(x - 1.5, bottom + 18 - height, 3, height, class_="attention")


def draw_strip(shown: Excerpt, gain: float, calibrated: bool, description: str, attention: bool) -> Markup:
    """Labels and RR intervals above the paper; waves, tokens and any attention below it."""
    above, below = _extent(gain * shown.signal, 15 if gain <= 10 or not calibrated else 25, 35)
    width = _LEFT + SPEED * max(10, math.ceil(len(shown.signal) / DRAWING_RATE))
    zero = _TOP + above
    bottom = _TOP + above + below
    x = _LEFT + SPEED * np.arange(len(shown.signal)) / DRAWING_RATE
    y = np.clip(zero - gain * shown.signal, _TOP, bottom)
    rows = [("RR ms", 3), ("label", 7), ("waves", bottom + 2.4), ("tokens", bottom + 8)]
    if attention:
        rows.append(("attention", bottom + 17.6))
    waves = (
        box(_LEFT + SPEED * begin, top, SPEED * (end - begin), height, fill=WAVE_COLOURS[int(kind)], opacity=opacity)
        for kind, begin, end in shown.waves
        for top, height, opacity in ((_TOP, above + below, 0.07), (bottom + 0.8, 1.6, 0.85))
    )
    return svg(
        width,
        bottom + (19 if attention else 12),
        description,
        _grid(width, _TOP, above + below),
        waves,
        (box(_LEFT + SPEED * a, _TOP, SPEED * (b - a), above + below, class_="lost") for a, b in shown.unreadable),
        [_calibration(zero, gain)] if calibrated else [],
        curve(x, y, class_="trace"),
        (tag("text", name, x=0, y=at, class_="small start") for name, at in rows),
        _beat_marks(shown, bottom, attention),
    )


def draw_onset(
    traces: list[tuple[Recording, np.ndarray]], beats: list[Beat], episode: np.ndarray, colour: str, description: str
) -> Markup:
    """Simultaneous leads, each at its own gain, under a bar from the start to the end of `episode`, in seconds."""
    width = _LEFT + SPEED * max(10, math.ceil(len(traces[0][1]) / DRAWING_RATE))
    top = _TOP + 2
    rows: list[Any] = []
    for lead, signal in traces:
        gain, calibrated = choose_gain([signal], lead.unit)
        above, below = _extent(gain * signal, 15 if gain <= 10 or not calibrated else 25, 25)
        zero, bottom = top + above, top + above + below
        x = _LEFT + SPEED * np.arange(len(signal)) / DRAWING_RATE
        y = np.clip(zero - gain * signal, top, bottom)
        scale = f"{gain:g} mm/mV" if calibrated else "scaled to fit"
        rows += [
            _grid(width, top, above + below),
            [_calibration(zero, gain)] if calibrated else [],
            curve(x, y, class_="trace"),
            tag("text", f"{lead.leads[0]} · {scale}", x=1, y=top + 3, class_="small start"),
        ]
        top = bottom
    begin, end = _LEFT + SPEED * episode
    labels = (
        tag("text", b.label, x=_LEFT + SPEED * b.time, y=6, class_="label", fill=beat_colour(b.label)) for b in beats
    )
    return svg(width, top + 1, description, rows, box(begin, _TOP - 1, end - begin, 2, fill=colour), labels)


def draw_beats(beats: np.ndarray, gain: float, reach: np.ndarray, description: str) -> Markup:
    """The median of `(beats, samples)` over a few of them. The paper is tall enough for `reach`."""
    above, below = _extent(gain * reach, 10, 30)
    x = SPEED * np.arange(beats.shape[1]) / DRAWING_RATE
    lines = [*((beat, "faint") for beat in beats[:12]), (np.median(beats, axis=0), "trace thin")]
    drawn = (curve(x, np.clip(above - gain * y, 0, above + below), class_=style) for y, style in lines)
    return svg(round(x[-1]), above + below, description, _grid(round(x[-1]), 0, above + below), drawn)
