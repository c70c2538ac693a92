"""One strip, or the twelve-lead sheet, as a picture."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.events import EPISODE_NAMES, Events
from ..analysis.result import Analysis
from ..signal.segments import WAVES
from ..storage import PathLike, atomic_file
from .drawings import (
    DRAWING_RATE,
    STRIP_SECONDS,
    TACHOGRAM_SECONDS,
    WAVE_COLOURS,
    beat_colour,
    episode_colour,
    episodes_in_view,
    excerpt,
)
from .sheet import sheet_of, write_sheet
from .writing import PLOT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EPISODE_ROW = 0.08  # of the picture's height


def write_plot(
    analysis: Analysis,
    path: PathLike,
    start: int | None = None,
    seconds: float | None = None,
    title: str = "Recording",
    *,
    overwrite: bool = False,
) -> None:
    """Draw the clearest lead with its beats' labels, tokens and episodes: by default, its first ten seconds.

    A twelve-lead recording gives the standard sheet under `title`, unless `start` (a sample) or `seconds` is given.
    Beat times give their intervals: by default, those of the first minute.
    """
    from matplotlib.figure import Figure

    PLOT.check(path, [analysis.path], overwrite)
    if start is None and seconds is None and (twelve := sheet_of(analysis)):
        write_sheet(twelve, path, title)
        return
    events = analysis.events
    start = events.begin if start is None else start
    if seconds is None:
        seconds = TACHOGRAM_SECONDS if events.timing_only else STRIP_SECONDS
    stop = start + round(seconds * events.sampling_rate)
    figure = Figure(figsize=(14, 4), layout="constrained")
    axes = figure.subplots()
    if events.timing_only:
        _draw_tachogram(axes, events, start, stop)
    else:
        _draw_strip(axes, analysis, start, min(events.length, stop))
    for row, (kind, spans) in enumerate(episodes_in_view(events, start, stop).items()):
        _draw_episodes(axes, kind, start / events.sampling_rate + spans, row)
    with atomic_file(path) as temporary:
        figure.savefig(temporary, dpi=110, metadata={"Creator": PLOT.mark})


def _draw_episodes(axes: "Axes", kind: str, spans: np.ndarray, row: int) -> None:
    """A named bar for each `(start, end)` in seconds, in a row at the foot of the strip."""
    bottom, top = row * _EPISODE_ROW, (row + 0.9) * _EPISODE_ROW
    style: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "va": "center", "parse_math": False}
    for start, end in spans:
        axes.axvspan(start, end, bottom, top, color=episode_colour(kind), alpha=0.35, linewidth=0)
        axes.text(start, (bottom + top) / 2, f" {EPISODE_NAMES.get(kind, kind)}", size=10, clip_on=True, **style)


def _draw_tachogram(axes: "Axes", events: Events, start: int, stop: int) -> None:
    beats, rate = slice(*np.searchsorted(events.peaks, [start, stop])), events.sampling_rate
    times, rr = events.peaks[beats] / rate, 1000 * events.rr[beats]
    axes.plot(times, rr, color="black", linewidth=0.6)
    axes.scatter(times, rr, 14, list(map(beat_colour, events.labels[beats])) or None, zorder=3)
    axes.set(xlabel="seconds", ylabel="RR interval, ms", xlim=(start / rate, stop / rate))


def _draw_strip(axes: "Axes", analysis: Analysis, start: int, stop: int) -> None:
    from matplotlib.patches import Patch

    shown, offset = excerpt(analysis, start, stop), start / analysis.lead.sampling_rate
    axes.plot(offset + np.arange(len(shown.signal)) / DRAWING_RATE, shown.signal, color="black", linewidth=0.9)
    for kind, begin, end in shown.waves:
        axes.axvspan(offset + begin, offset + end, color=WAVE_COLOURS[int(kind)], alpha=0.15, linewidth=0)
    low, high = axes.get_ylim()
    over: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "ha": "center", "va": "top", "parse_math": False}
    for beat in shown.beats:
        axes.text(offset + beat.time, 0.98, beat.label, color=beat_colour(beat.label), weight="bold", size=13, **over)
        axes.text(offset + beat.time, 0.9, "\n".join(beat.tokens), size=8, **over)
    axes.set(xlabel="seconds", xlim=(offset, offset + max(1, len(shown.signal)) / DRAWING_RATE))
    room = _EPISODE_ROW * len(shown.episodes)
    axes.set_ylim(low - 1.5 * room * (high - low), high + 0.35 * (high - low))
    axes.set_ylabel(f"lead {ascii(shown.lead)[1:-1]}", parse_math=False)
    patches = [Patch(color=colour, alpha=0.3, label=wave) for wave, colour in zip(WAVES, WAVE_COLOURS, strict=True)]
    axes.figure.legend(handles=patches, loc="outside upper right", ncols=3, frameon=False)
