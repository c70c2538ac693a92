"""Pictures of a wave vocabulary. Each function returns a Matplotlib figure."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...errors import EcgError
from ...signal.segments import WAVES
from ..batching import each_recording
from ..quantizing import Reservoir
from ..vocabulary import Vocabulary
from .tokenizer import EcgWaveTokenizer

_COLUMNS = 8
_CENTROID_COLUMNS = 16


def _sample(
    tokenizer: EcgWaveTokenizer, recordings: Iterable[Any], rate: float | None, field: str, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Random waves of a field, and each one's cluster."""
    reservoir = Reservoir(size, 0)
    for recording in each_recording(recordings, "cutting waves"):
        waves, ids = tokenizer.waves(recording, rate, field)
        reservoir.add({"waves": waves, "ids": ids}, np.ones(len(ids)))
    sample = reservoir.sample()
    return sample["waves"], sample["ids"] - tokenizer.field_ids[field].start


def plot_gallery(
    tokenizer: EcgWaveTokenizer, recordings: Iterable[Any], sampling_rate: float | None = None, field: str = "QRS"
) -> Figure:
    """A panel for each token of a field: its centroid over some of the waves that it stands for."""
    waves, clusters = _sample(tokenizer, recordings, sampling_rate, field, 20_000)
    centroids = tokenizer.codebooks[field]
    rows = -(-len(centroids) // _COLUMNS)
    figure = Figure((1.4 * _COLUMNS, 1.2 * rows), layout="constrained")
    panels = np.ravel(figure.subplots(rows, _COLUMNS, sharey=True))
    for panel in panels:
        panel.set_axis_off()
    for cluster, (centroid, panel) in enumerate(zip(centroids, panels, strict=False)):
        panel.plot(waves[clusters == cluster][:20].T, color="tab:blue", alpha=0.25, linewidth=0.6)
        panel.plot(centroid, color="black")
        panel.set_title(f"{field}{cluster} ({np.mean(clusters == cluster):.1%})", fontsize=8)
    return figure


def plot_centroids(vocabulary: Vocabulary) -> Figure:
    """The gallery without any recording's waves: each P, QRS and T cluster's centroid, at one scale for each wave."""
    codebooks = vocabulary.under("codebook")
    fields = [field for field in WAVES if field in codebooks] or list(codebooks)
    rows = [-(-len(codebooks[field]) // _CENTROID_COLUMNS) for field in fields]
    figure = Figure((0.7 * _CENTROID_COLUMNS, 0.6 * sum(rows) + 0.3 * len(fields)), layout="constrained")
    panels = figure.subplots(len(fields), squeeze=False, height_ratios=rows)[:, 0]
    for field, panel, height in zip(fields, panels, rows, strict=True):
        centroids = codebooks[field] - codebooks[field].mean(axis=1, keepdims=True)
        centroids *= 0.45 / np.abs(centroids).max()
        for cluster, centroid in enumerate(centroids):
            row, column = divmod(cluster, _CENTROID_COLUMNS)
            panel.plot(column + np.linspace(0.1, 0.9, len(centroid)), centroid - row, color="black", linewidth=1)
            panel.text(column + 0.05, 0.3 - row, f"{field}{cluster}", fontsize=6, color="tab:blue")
        panel.set(xlim=(0, _CENTROID_COLUMNS), ylim=(0.5 - height, 0.5))
        panel.set_axis_off()
    return figure


def plot_map(
    tokenizer: EcgWaveTokenizer, recordings: Iterable[Any], sampling_rate: float | None = None, field: str = "QRS"
) -> Figure:
    """A t-SNE map of up to 2,000 waves, coloured and labelled by token."""
    from sklearn.manifold import TSNE

    waves, clusters = _sample(tokenizer, recordings, sampling_rate, field, 2000)
    if len(waves) < 10:
        raise EcgError(f"{len(waves)} waves are too few for a map. Add recordings.")
    points = TSNE(perplexity=min(30, len(waves) / 4), max_iter=500, random_state=0).fit_transform(waves)
    figure = Figure((8, 7), layout="constrained")
    axes = figure.subplots()
    axes.scatter(points[:, 0], points[:, 1], c=clusters % 20, cmap="tab20", s=8)
    for cluster in np.unique(clusters):
        axes.annotate(
            f"{field}{cluster}", tuple(np.median(points[clusters == cluster], axis=0)), fontsize=7, ha="center"
        )
    axes.set(title=f"t-SNE of {len(waves):,} {field} waves", xticks=[], yticks=[])
    return figure


def plot_elbow(tokenizer: EcgWaveTokenizer) -> Figure:
    """The error curves from which `clusters="elbow"` chose each size."""
    if not (curves := tokenizer.vocabulary.training.get("elbow")):
        raise EcgError("This vocabulary's size was given, not chosen. Train one with clusters='elbow'.")
    figure = Figure((6, 4), layout="constrained")
    axes = figure.subplots()
    for name, curve in curves.items():
        sizes, errors = np.transpose(curve)
        chosen = len(tokenizer.codebooks[name.split("+")[0]])
        axes.plot(sizes, errors / errors[0], marker="o", markevery=[int(np.abs(sizes - chosen).argmin())], label=name)
    axes.set(xlabel="clusters", ylabel="error, relative to the fewest clusters", yscale="log")
    axes.legend()
    return figure
