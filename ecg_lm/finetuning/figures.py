"""The pictures saved with a fine-tuned model."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..training.metrics import Report, calibration_curve
from .fitting import Fitted

_PANELS_A_ROW, _MOST_PANELS, _MOST_NUMBERED = 6, 24, 20


def _panels(count: int, side: float) -> tuple[Figure, list[Axes]]:
    rows = -(-count // _PANELS_A_ROW)
    columns = min(count, _PANELS_A_ROW)
    figure = Figure((side * columns, side * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def confusion_figure(report: Report) -> Figure:
    """One matrix, or one for each of the commonest labels where a recording may have several."""
    classes = report["classes"]
    if "confusion" in report:
        names = [*classes, "no beat"][: len(report["confusion"])]
        panels = [("", names, report["confusion"])]
    else:
        panels = [(label, ["no", "yes"], scores["confusion"]) for label, scores in classes.items()]
        panels = sorted(panels, key=lambda panel: -classes[panel[0]]["support"])[:_MOST_PANELS]
    figure, grid = _panels(len(panels), 2 + 0.55 * min(len(panels[0][1]), _MOST_NUMBERED))
    for axes, (title, names, counts) in zip(grid, panels, strict=True):
        shares = np.array(counts) / np.maximum(np.sum(counts, axis=1, keepdims=True), 1)
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        if len(names) <= _MOST_NUMBERED:
            for (row, column), share in np.ndenumerate(shares):
                colour = "white" if share > 0.5 else "black"
                axes.text(column, row, counts[row][column], ha="center", va="center", color=colour)
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", parse_math=False)
        axes.set_yticks(range(len(names)), names, parse_math=False)
        axes.set_title(title, parse_math=False)
        axes.set(xlabel="predicted", ylabel="true")
    return figure


def agreement_figure(predictions: pd.DataFrame, labels: Sequence[str]) -> Figure:
    """Predicted values against true ones."""
    figure, grid = _panels(min(len(labels), _MOST_PANELS), 4)
    for axes, label in zip(grid, labels, strict=False):
        truth, predicted = (predictions[f"{k}_{label}" if len(labels) > 1 else k] for k in ("label", "predicted"))
        axes.scatter(truth, predicted, s=12, alpha=0.6)
        axes.axline((truth.mean(), truth.mean()), slope=1, color="grey", linewidth=1)
        axes.set_title(label, parse_math=False)
        axes.set(xlabel="true", ylabel="predicted")
    return figure


def calibration_figure(present: np.ndarray, probabilities: np.ndarray, labels: Sequence[str]) -> Figure:
    """How often a class is there, against its score, from two `(rows, classes)`. Of two, the rarer says all."""
    commonest = np.argsort(-present.sum(axis=0), kind="stable")
    shown = commonest[1:] if len(labels) == 2 and (present.sum(axis=1) == 1).all() else commonest[:_MOST_PANELS]
    figure, grid = _panels(len(shown), 3.2)
    for axes, column in zip(grid, shown, strict=True):
        scores, shares, rows = calibration_curve(present[:, column], probabilities[:, column]).T
        top = 1.1 * max(scores.max(), shares.max(), 0.01)
        axes.plot([0, top], [0, top], color="grey", linewidth=1)
        axes.errorbar(scores, shares, np.sqrt(shares * (1 - shares) / rows), marker="o")
        axes.set_title(labels[column], parse_math=False)
        axes.set(xlabel="mean score", ylabel="share that has it")
    return figure


def learning_figure(fitted: Fitted) -> Figure:
    """A linear probe is epoch 0, and a star marks the model that was kept."""
    figure = Figure((9, 3.5), layout="constrained")
    losses, scores = figure.subplots(1, 2)
    epochs, values = ([epoch[name] for epoch in fitted.history] for name in ("epoch", "score"))
    losses.plot(epochs, [epoch["loss"] for epoch in fitted.history], marker="o")
    scores.plot(epochs, values, marker="o", label="training")
    kept, name = (epochs[np.argmax(values)], max(values)), f"epoch {epochs[np.argmax(values)]}"
    if fitted.probe_score is not None:
        scores.axhline(fitted.probe_score, color="grey", linestyle="--", label="linear probe")
        if not fitted.tuned:
            kept, name = (0, fitted.probe_score), "the probe"
    scores.plot(*kept, "*", color="crimson", markersize=15, label=f"kept: {name}")
    scores.legend()
    for axes, title in ((losses, "training loss"), (scores, f"validation: {fitted.score_name}")):
        axes.set(xlabel="epoch", title=title)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure
