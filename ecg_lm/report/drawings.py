"""What the drawings show, and where. Positions are millimetres; templates/drawings.html turns them into SVG."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..analysis.events import GRAVE, NOISE_LABEL, Events, past_midnight
from ..analysis.hrv import nn_intervals, successive_pairs
from ..analysis.result import Analysis
from ..analysis.strips import Strip
from ..io.leads import preferred_order
from ..io.recording import Recording
from ..signal.conditioning import condition, runs
from ..signal.segments import END, KIND, START
from ..signal.spans import union
from .text import clock

Drawing = dict[str, Any]  # the values that one macro of the template reads

SPEED = 25  # mm a second
LEFT, CHART_WIDTH = 15, 244  # room for a calibration pulse or an axis, and the width of a chart beside it
STRIP_SECONDS, TACHOGRAM_SECONDS = 10, 60
DRAWING_RATE = 200.0
WAVE_COLOURS = ("#2f7ed8", "#555555", "#1f9d55")  # P, QRS, T
_BEAT_COLOURS = {"N": "#3b4656", "S": "#b45f06", "V": "#c81e3a", "F": "#8e44ad"}
_EPISODE_COLOURS = {"af": "#d98e04", "flutter": "#d98e04", "svt": "#d98e04", NOISE_LABEL: "#868e98"}
_EPISODE_COLOURS |= dict.fromkeys(GRAVE, "#c81e3a")
_PLAUSIBLE_MV = (0.05, 12.0)
_GALLERY, _BEFORE, _AFTER = 8, 0.4, 0.6  # groups of beats, and the seconds around each
_TREND_BINS = 480
_TREND_TICKS = (1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 10800, 21600, 43200, 86400, 172800, 864000)


def beat_colour(label: str) -> str:
    return _BEAT_COLOURS.get(label, "#0b7285")


def episode_colour(kind: str) -> str:
    return _EPISODE_COLOURS.get(kind, "#4a6fa5")


def at(seconds: Any) -> Any:
    """Where a time lies on ECG paper."""
    return LEFT + SPEED * seconds


def across(spans: Sequence[Sequence[float]]) -> list[tuple[float, float]]:
    """The `(x, width)` on ECG paper of each `(start, end)` in seconds."""
    return [(at(start), SPEED * (end - start)) for start, end in spans]


def curve(x: np.ndarray, y: np.ndarray) -> str:
    """The SVG path of a line that breaks at NaN."""
    known = np.isfinite(y)
    begins = known & ~np.append(False, known[:-1])
    points = zip(begins[known].tolist(), x[known].tolist(), y[known].tolist(), strict=True)
    return "".join(f"M{a:.2f} {b:.2f}l0 0" if new else f"L{a:.2f} {b:.2f}" for new, a, b in points)


def trace(lead: Recording, start: int, stop: int) -> np.ndarray:
    """One lead between two samples, at `DRAWING_RATE`, less its baseline and all above 40 Hz."""
    rate = lead.sampling_rate
    low = max(0, start - int(3 * rate))
    shown = condition(lead.signal[low : stop + int(3 * rate), 0], rate, DRAWING_RATE, baseline=2.0)
    first = round((start - low) * DRAWING_RATE / rate)
    return np.where(shown.gap, np.nan, shown.signal)[first : first + round((stop - start) * DRAWING_RATE / rate)]


def _in_view(events: Events, spans: np.ndarray, start: int, stop: int) -> np.ndarray:
    return (union(np.clip(spans, start, stop)) - start) / events.sampling_rate


def episodes_in_view(events: Events, start: int, stop: int) -> dict[str, np.ndarray]:
    """The `(start, end)` of each kind between two samples, in seconds from the first."""
    spans = {kind: _in_view(events, events.spans(kind), start, stop) for kind in events.by_gravity}
    return {kind: shown for kind, shown in spans.items() if len(shown)}


class Beat(NamedTuple):
    time: float
    label: str
    rr: float
    tokens: list[str]
    attention: float


@dataclass
class Excerpt:
    """One strip, timed in seconds from its start. `waves` is `(waves, 3)`: kind, start and end."""

    lead: str
    signal: np.ndarray
    beats: list[Beat]
    waves: np.ndarray
    unreadable: np.ndarray
    episodes: dict[str, np.ndarray]

    @property
    def bpm(self) -> float | None:
        known = [beat.rr for beat in self.beats if np.isfinite(beat.rr)]
        return 60 / float(np.mean(known)) if known else None

    @property
    def crowded(self) -> bool:
        """Whether the beats' tokens need smaller letters."""
        return bool(np.diff([beat.time for beat in self.beats]).min(initial=1) < 0.36)


def _beats(analysis: Analysis, start: int, stop: int) -> list[Beat]:
    peaks, names = analysis.tokens.peaks, analysis.analyzer.beats.tokenizer.convert_ids_to_tokens
    return [
        Beat(
            (peaks[i] - start) / analysis.lead.sampling_rate,
            str(analysis.labels[i]),
            analysis.rr[i],
            names(analysis.wave_ids[i].tolist()),
            analysis.timeline.attention[i],
        )
        for i in range(*np.searchsorted(peaks, [start, stop]))
    ]


def excerpt(analysis: Analysis, start: int, stop: int) -> Excerpt:
    """The clearest lead between two samples."""
    events, lead = analysis.events, analysis.clearest_leads(start, stop)[0]
    waves = analysis.waves(start, stop, lead)
    seconds = (np.clip(waves[:, [START, END]], start, stop) - start) / events.sampling_rate
    return Excerpt(
        lead.leads[0],
        trace(lead, start, stop),
        _beats(analysis, start, stop),
        np.column_stack([waves[:, KIND], seconds]),
        _in_view(events, events.unread, start, stop),
        episodes_in_view(events, start, stop),
    )


def choose_gain(traces: list[np.ndarray], unit: str | None) -> tuple[float, bool]:
    """Millimetres a unit, and whether the unit can be mV. The standard 10 is kept unless beats would not fit."""
    sizes = [np.ptp(known) for trace in traces if len(known := trace[np.isfinite(trace)])]
    size = float(np.median(sizes)) if sizes else 0.0
    if size and not (unit and _PLAUSIBLE_MV[0] < size < _PLAUSIBLE_MV[1]):
        return 20 / size, False
    if size > 4.5:
        return 5, True
    return (20 if 0 < size < 0.5 else 10), True


def _extent(millimetres: np.ndarray, least: int, most: int) -> tuple[int, int]:
    """The paper's reach above and below the baseline, in whole large squares."""
    known = np.append(millimetres[np.isfinite(millimetres)], 0)
    above, below = (5 * math.ceil((reach + 1) / 5) for reach in (known.max(), -known.min()))
    return min(most, max(least, above)), min(most, max(10, below))


def paper(signal: np.ndarray, gain: float, calibrated: bool, top: int = 9, most: int = 35) -> Drawing:
    """A trace on ECG paper that begins at `top`, and reaches at `most` so far to either side of the baseline."""
    above, below = _extent(gain * signal, 15 if gain <= 10 or not calibrated else 25, most)
    zero, bottom = top + above, top + above + below
    return {
        "width": at(max(STRIP_SECONDS, math.ceil(len(signal) / DRAWING_RATE))),
        "height": above + below,
        "top": top,
        "zero": zero,
        "bottom": bottom,
        "gain": gain,
        "calibrated": calibrated,
        "path": curve(at(np.arange(len(signal)) / DRAWING_RATE), np.clip(zero - gain * signal, top, bottom)),
    }


def onset(analysis: Analysis, episode: np.ndarray) -> Drawing:
    """The two clearest leads, from three seconds before a `(start, stop)`."""
    events, rate = analysis.events, analysis.events.sampling_rate
    size = round(STRIP_SECONDS * rate)
    start = max(0, min(episode[0] - round(3 * rate), events.length - size))
    stop = min(events.length, start + size)
    papers, top = [], 11
    for lead in analysis.clearest_leads(start, stop)[:2]:
        signal = trace(lead, start, stop)
        drawn = paper(signal, *choose_gain([signal], lead.unit), top=top, most=25)
        papers.append((lead.leads[0], drawn))
        top = drawn["bottom"]
    return {
        "papers": papers,
        "beats": _beats(analysis, start, stop),
        "episode": (np.clip(episode, start, stop) - start) / rate,
        "start_s": events.seconds(episode[0]),
        "duration_s": events.seconds(episode[1] - episode[0]),
    }


def gallery(analysis: Analysis, gain: float) -> Iterator[Drawing]:
    """Beats grouped by label and QRS token: each label's commonest kind, then the commonest of the rest."""
    peaks, rate = analysis.tokens.peaks, analysis.lead.sampling_rate
    qrs = analysis.wave_ids[:, analysis.wave_ids.shape[1] // 2]
    common = Counter(zip(analysis.labels.tolist(), qrs.tolist(), strict=True)).most_common()
    commonest = {label: (label, token) for (label, token), _ in reversed(common)}.values()
    kept = sorted((kind for kind, _ in common), key=lambda kind: kind not in commonest)[:_GALLERY]
    before, after, size = int(_BEFORE * rate), int((_AFTER + 0.02) * rate), round((_BEFORE + _AFTER) * DRAWING_RATE)
    whole = (peaks >= before) & (peaks + after < len(analysis.lead.signal))
    groups = []
    for (label, token), count in (each for each in common if each[0] in kept):
        members = peaks[whole & (analysis.labels == label) & (qrs == token)]
        cut = [trace(analysis.lead, peak - before, peak + after)[:size] for peak in members[:: len(members) // 25 or 1]]
        if complete := [beat for beat in cut if len(beat) == size and np.isfinite(beat).all()]:
            groups.append((label, token, count, gain * np.stack(complete)))

    above, below = _extent(np.ravel([np.median(beats, axis=0) for *_, beats in groups]), 10, 30)
    x = SPEED * np.arange(size) / DRAWING_RATE
    for label, token, count, beats in groups:
        paths = [curve(x, np.clip(above - y, 0, above + below)) for y in (np.median(beats, axis=0), *beats[:12])]
        yield {
            "label": label,
            "token": analysis.analyzer.beats.tokenizer.convert_ids_to_tokens(token),
            "beats": count,
            "width": round(x[-1]),
            "height": above + below,
            "median": paths[0],
            "members": paths[1:],
        }


def first_seconds(recording: Recording) -> Drawing:
    """Up to three leads in full; more of them in four columns, as a cart prints them."""
    stop = min(len(recording.signal), round(STRIP_SECONDS * recording.sampling_rate))
    count, row_height = len(recording.leads), 22
    columns = 4 if count > 3 else 1
    order = range(count) if columns > 1 else preferred_order(recording.leads)
    rows = math.ceil(count / columns)
    signals = [trace(recording.select(lead), 0, stop) for lead in order]
    gain, _ = choose_gain(signals, recording.unit)
    traces = []
    for place, (lead, values) in enumerate(zip(order, signals, strict=True)):
        column, row = divmod(place, rows)
        samples = np.array_split(np.arange(len(values)), columns)[column]
        x, zero = SPEED * samples / DRAWING_RATE, (row + 0.6) * row_height
        traces.append((recording.leads[lead], x[0] + 1, zero - 7, curve(x, zero - gain * values[samples])))
    return {"width": STRIP_SECONDS * SPEED, "height": rows * row_height, "traces": traces}


def _trend_spans(spans: np.ndarray, length: int) -> list[tuple[float, float]]:
    """`(x, width)`, merged on a grid of columns, so that their number is bounded and the shortest still shows."""
    columns = 2 * _TREND_BINS
    marks = np.zeros(columns + 2)
    np.add.at(marks, spans[:, 0] * columns // length, 1)
    np.add.at(marks, -(-spans[:, 1] * columns // length), -1)
    merged = runs(np.cumsum(marks) > 0) * CHART_WIDTH / columns
    return [(LEFT + start, max(stop - start, 0.5)) for start, stop in merged]


def _trend_times(events: Events) -> Iterator[tuple[str, float]]:
    """Round times along the axis, and their `x`: those of the clock, if the recording has one."""
    duration = events.length / events.sampling_rate
    begun = past_midnight(events.start_time)
    tick = next((tick for tick in _TREND_TICKS if duration / tick <= 10), _TREND_TICKS[-1])
    for seconds in np.arange(-begun % min(tick, 86400), duration + 1e-6, tick):
        name = events.timestamp(seconds * events.sampling_rate)["clock"]
        if name and tick >= 86400:
            name = f"day {(begun + seconds + 1) // 86400 + 1:.0f}"
        elif name and tick >= 60:
            name = name[:-3]
        yield name or clock(seconds), LEFT + CHART_WIDTH * seconds / duration


def _trend_ectopics(events: Events, label: str) -> list[tuple[float, float]]:
    """The `(x, height)` of a bar for each bin that holds such beats."""
    counts = np.histogram(events.peaks[events.labels == label], _TREND_BINS, (0, events.length))[0]
    heights = 1.2 + 2.8 * counts / max(4, int(counts.max()))
    return [(LEFT + (i + 0.5) * CHART_WIDTH / _TREND_BINS, heights[i]) for i in np.flatnonzero(counts)]


def trend(analysis: Analysis, strips: Sequence[Strip]) -> Drawing:
    """The mean heart rate in each short bin, the range of its single beats, and what happened when."""
    import pandas as pd

    events, length = analysis.events, analysis.events.length
    top, height = 7, 40
    bins = int(np.clip(analysis.lead.duration // 3, 4, _TREND_BINS))
    rr = pd.Series(events.rr).groupby(events.peaks * bins // length)
    mean, fast, slow = (
        60 / each.reindex(range(bins)).to_numpy() for each in (rr.mean(), rr.quantile(0.05), rr.quantile(0.95))
    )
    highest = 20 * int(np.clip(np.nanmax(np.append(fast, 110)) // 20 + 1, 6, 15))
    x = LEFT + (np.arange(bins) + 0.5) * CHART_WIDTH / bins

    def y(bpm: Any) -> Any:
        return top + height * (highest - np.clip(bpm, 20, highest)) / (highest - 20)

    kinds = [kind for kind in events.by_gravity if kind != NOISE_LABEL and len(events.spans(kind))]
    ectopics = [label for label in ("S" if events.timing_only else "VS") if label in analysis.beat_labels]
    return {
        "top": top,
        "height": height,
        "times": list(_trend_times(events)),
        "rates": [(bpm, y(bpm)) for bpm in range(20, highest + 1, 20 if highest <= 180 else 40)],
        "mean": curve(x, y(mean)),
        "ranges": np.column_stack([x, y(fast), y(slow)])[np.isfinite(fast)],
        "bin_width": CHART_WIDTH / bins,
        "af": _trend_spans(analysis.episodes, length),
        "unread": _trend_spans(events.unread, length),
        "episodes": {kind: _trend_spans(events.spans(kind), length) for kind in kinds},
        "ectopics": {label: _trend_ectopics(events, label) for label in ectopics},
        "pins": [LEFT + CHART_WIDTH * (strip.start + strip.stop) / 2 / length for strip in strips],
    }


def tachogram(events: Events, start: int, stop: int) -> Drawing:
    """The interval before each beat of a minute."""
    top, height, step, scale = 3, 30, 200, CHART_WIDTH / TACHOGRAM_SECONDS
    beats = slice(*np.searchsorted(events.peaks, [start, stop]))
    rr, known = 1000 * events.rr[beats], np.isfinite(events.rr[beats])
    low = step * int(rr[known].min(initial=800) // step)
    high = step * int(rr[known].max(initial=800) // step + 1)
    levels = np.arange(low, high + 1, step * (1 + (high - low) // (6 * step)))
    x = LEFT + scale * (events.peaks[beats] - start) / events.sampling_rate
    y, level_y = (top + height * (high - ms) / (high - low) for ms in (rr, levels))
    return {
        "top": top,
        "height": height,
        "levels": list(zip(levels, level_y, strict=True)),
        "times": [(second, LEFT + scale * second) for second in range(0, TACHOGRAM_SECONDS + 1, 10)],
        "path": curve(x, y),
        "points": list(zip(x[known], y[known], events.labels[beats][known].tolist(), strict=True)),
        "episodes": {
            kind: [(LEFT + scale * begin, scale * (end - begin)) for begin, end in spans]
            for kind, spans in episodes_in_view(events, start, stop).items()
        },
    }


def poincare(events: Events, hrv: dict[str, Any]) -> Drawing:
    """Each NN interval against the one before, counted in cells so that a long recording's drawing is no larger."""
    size, cells, opacities = 54, 120, np.linspace(0.25, 0.9, 4)
    pairs = successive_pairs(nn_intervals(events))
    step = next((step for step in (10, 25, 50, 100, 200, 250, 500) if np.ptp(pairs) <= 4 * step), 1000)
    low = step * np.floor(pairs.min() / step - 0.2)
    high = step * np.ceil(pairs.max() / step + 0.2)
    scale = size / (high - low)
    counts = np.histogram2d(pairs[:, 0], pairs[:, 1], cells, [(low, high)] * 2)[0]
    shades = np.ceil(len(opacities) * np.log1p(counts) / np.log1p(counts.max()))
    return {
        "size": size,
        "shades": [(dark, (np.argwhere(shades == i) + 0.5) * size / cells) for i, dark in enumerate(opacities, 1)],
        "ticks": [(ms, scale * (ms - low)) for ms in np.arange(low, high + 1, step)],
        "mean": scale * (hrv["mean_nn_ms"] - low),
        "sd1": scale * hrv["sd1_ms"],
        "sd2": scale * hrv["sd2_ms"],
    }
