"""The picture of a long recording's labels over its heart rate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import median_filter

_SMOOTHED_BEATS, _LONGEST_INTERVAL = 5, 3.0  # a longer one, in seconds, is drawn as a gap
_LONG_SECONDS = 2 * 3600  # a longer recording's time is in hours


def night_figure(
    windows: Sequence[Mapping[str, Any]], labels: Sequence[str], peaks: np.ndarray, sampling_rate: float
) -> Figure:
    """A band for each label, as in a hypnogram. A window with too few beats is grey."""
    unit, seconds = ("hours", 3600) if windows[-1]["end"] > _LONG_SECONDS * sampling_rate else ("minutes", 60)
    scale = 1 / (sampling_rate * seconds)
    figure = Figure((12, 3.5 + 0.25 * len(labels)), layout="constrained")
    bands, rate = figure.subplots(2, sharex=True, height_ratios=(0.5 + 0.25 * len(labels), 3))

    def spans(label: str | None) -> list[tuple[float, float]]:
        return [(w["start"] * scale, (w["end"] - w["start"]) * scale) for w in windows if w["label"] == label]

    for row, label in enumerate(labels):
        bands.broken_barh(spans(label), (row - 0.4, 0.8), color=f"C{row}", linewidth=0)
    bands.broken_barh(spans(None), (-0.5, len(labels)), color="0.85", linewidth=0)
    labelled = max(1, len(windows) - len(spans(None)))
    names = [f"{label}, {len(spans(label)) / labelled:.0%}" for label in labels]
    bands.set_yticks(range(len(labels)), names, parse_math=False)
    intervals = np.diff(peaks) / sampling_rate
    bpm = np.where(
        intervals > _LONGEST_INTERVAL, np.nan, 60 / median_filter(intervals, _SMOOTHED_BEATS, mode="nearest")
    )
    rate.plot(peaks[1:] * scale, bpm, color="0.2", linewidth=0.4)
    rate.set(xlabel=unit, ylabel="beats a minute", xlim=(0, windows[-1]["end"] * scale))
    return figure
