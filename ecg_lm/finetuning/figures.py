"""The pictures saved with a fine-tuned model."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..training.metrics import Report


def confusion_figure(report: Report) -> Figure:
    """One matrix, or one for each label where a recording may have several."""
    classes = report["classes"]
    if "confusion" in report:
        names = [*classes, "no beat"][: len(report["confusion"])]
        panels = [("", names, report["confusion"])]
    else:
        panels = [(label, ["no", "yes"], scores["confusion"]) for label, scores in classes.items()]
    side = 2 + 0.55 * len(panels[0][1])
    figure = Figure((side * len(panels), side), layout="constrained")
    for axes, (title, names, counts) in zip(np.ravel(figure.subplots(1, len(panels))), panels, strict=True):
        shares = np.array(counts) / np.maximum(np.sum(counts, axis=1, keepdims=True), 1)
        axes.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        for (row, column), share in np.ndenumerate(shares):
            axes.text(
                column, row, counts[row][column], ha="center", va="center", color="white" if share > 0.5 else "black"
            )
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right", parse_math=False)
        axes.set_yticks(range(len(names)), names, parse_math=False)
        axes.set_title(title, parse_math=False)
        axes.set(xlabel="predicted", ylabel="true")
    return figure


def learning_figure(history: Sequence[dict[str, float]]) -> Figure:
    figure = Figure((9, 3.5), layout="constrained")
    for axes, (name, title) in zip(
        figure.subplots(1, 2), (("loss", "training loss"), ("score", "validation score")), strict=True
    ):
        axes.plot([epoch["epoch"] for epoch in history], [epoch[name] for epoch in history], marker="o")
        axes.set(xlabel="epoch", title=title)
    return figure
