"""The folder that fine-tuning leaves: the model, its scores, its tables, its figures and its card."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pandas.api.types import is_string_dtype
from transformers import PreTrainedModel

from ..hub.cards import model_card
from ..jobs.tables import as_text
from ..models.losses import REGRESSION
from ..models.survival import EVENT, TIME
from ..pipelines.classification import joined_names
from ..storage import PathLike, write_json, write_text
from ..tokenization.base import EcgTokenizer
from ..training import metrics
from ..training.metrics import Report, calibration_curve, presence
from ..training.saving import saving
from .encoding import truth_of
from .fit import Fitted
from .records import LabelledData, Record
from .scores import Result, class_shares
from .split import Plan
from .tables import number_of

_PANELS_A_ROW, _MOST_PANELS, _MOST_NUMBERED = 6, 24, 20
_RISK_COLOURS = dict(zip(metrics.THIRDS, ("tab:blue", "tab:orange", "tab:red"), strict=True))


def save_results(
    model: PreTrainedModel,
    tokenizer: EcgTokenizer,
    output: PathLike,
    metrics: Report,
    tables: Mapping[str, pd.DataFrame],
    figures: Iterable[tuple[str, Figure]] = (),
) -> None:
    """The model with all that was found of it, and its card."""
    with saving(model, tokenizer, output) as folder:
        if folder is None:
            return
        write_results(folder, metrics, tables, figures)
        write_text(folder / "README.md", model_card(folder, Path(output).name))


def write_results(
    folder: Path, metrics: Report, tables: Mapping[str, pd.DataFrame], figures: Iterable[tuple[str, Figure]]
) -> None:
    """Tables and figures are saved under their names."""
    write_json(folder / "metrics.json", metrics)
    for name, table in tables.items():
        write_text(folder / f"{name}.csv", _as_csv(table))
    for name, figure in figures:
        figure.savefig(folder / f"{name}.png", dpi=120)


def _as_csv(table: pd.DataFrame) -> str:
    """No name becomes a formula in a spreadsheet. A label that is a number stays one."""

    def as_cell(cell: str) -> str:
        return as_text(cell) if number_of(cell) is None else cell

    texts = {column: cells.map(as_cell) for column, cells in table.items() if is_string_dtype(cells)}
    return table.assign(**texts).to_csv(index=False, float_format="%.10g")


# Tables. They name files and patients, and are never pushed.


def record_table(records: Sequence[Record]) -> pd.DataFrame:
    """The columns that say which recording, or which part of one, a row is about."""
    table = pd.DataFrame({"file": [r.name for r in records], "patient": [r.patient for r in records]})
    if any(record.group != record.patient for record in records):
        table["group"] = [record.group for record in records]
    if any(record.part for record in records):
        table[["start", "end"]] = [record.part or (np.nan, np.nan) for record in records]
    return table


def _result_table(results: Sequence[Result]) -> pd.DataFrame:
    table = record_table([result.encoding.record for result in results])
    for column in results[0].encoding.record.subgroups:
        table[f"by_{column}"] = [result.encoding.record.subgroups[column] for result in results]
    return table.assign(fold=[result.fold for result in results]) if results[0].fold else table


def split_table(plan: Plan, records: Sequence[Record]) -> pd.DataFrame:
    table = record_table(records)
    split = {record: name for name, members in plan.final.items() for record in members}
    table["split"] = [split[record] for record in records]
    if plan.folds:
        fold = {record: name for name, splits in plan.folds.items() for record in splits["test"]}
        table["fold"] = [fold[record] for record in records]
    return table.assign(warning=[" ".join(r.warnings) for r in records], hash=[r.hash for r in records])


def result_tables(results: Sequence[Result], data: LabelledData) -> dict[str, pd.DataFrame]:
    nights = {"nights": _night_table(results, data)} if data.task == "windows" else {}
    return {"predictions": _prediction_table(results, data)} | nights


def _prediction_table(results: Sequence[Result], data: LabelledData) -> pd.DataFrame:
    """A row for each recording, or labelled beat, token group or window; for waves, each lead's F1 for each segment."""
    encodings, classes, table = [result.encoding for result in results], data.classes, _result_table(results)
    if data.task == "waves":
        reports = [metrics.confusion_report(result.model.values, classes)["classes"] for result in results]
        return table.join(pd.DataFrame({f"f1_{name}": [mine[name]["f1"] for mine in reports] for name in classes}))
    table = table.loc[table.index.repeat([len(encoding.truth) for encoding in encodings])].reset_index(drop=True)
    columns: dict[str, Any] = {
        name: np.concatenate([encoding.where[name] for encoding in encodings]) for name in encodings[0].where
    }
    truth = truth_of(encodings)
    scores = np.concatenate([result.model.values for result in results])
    if data.task == "text":
        return table.assign(rank=1 + scores[:, 0])
    if data.task == "survival":
        chances = {f"chance_by_{data.horizon:g}": scores[:, 1]} if data.horizon else {}
        times = [encoding.record.values[TIME] for encoding in encodings]
        return table.assign(label=truth[:, EVENT], time=times, predicted=scores[:, 0], **chances)
    if data.problem_type == REGRESSION:
        for i, name in enumerate(classes):
            ending = f"_{name}" if len(classes) > 1 else ""
            columns |= {f"label{ending}": truth[:, i], f"predicted{ending}": scores[:, i]}
        return table.join(pd.DataFrame(columns))
    predicted = np.concatenate([result.model.predicted(data.problem_type) for result in results])
    columns["label"] = joined_names(metrics.presence(truth, len(classes)), classes)
    columns["predicted"] = joined_names(predicted, classes)
    return table.join(pd.DataFrame(columns | {f"score_{name}": scores[:, i] for i, name in enumerate(classes)}))


def _night_table(results: Sequence[Result], data: LabelledData) -> pd.DataFrame:
    """A row for each long recording, with each class's true and predicted share of its windows."""
    true, predicted = class_shares(results, data)
    columns: dict[str, Any] = {"windows": [len(result.encoding.truth) for result in results]}
    for i, name in enumerate(data.classes):
        columns |= {f"share_{name}": true[:, i], f"predicted_share_{name}": predicted[:, i]}
    return _result_table(results).join(pd.DataFrame(columns))


# Figures


def result_figures(results: Sequence[Result], scores: Report, data: LabelledData) -> Iterator[tuple[str, Figure]]:
    if data.task == "regression":
        yield "agreement", _agreement_figure(_prediction_table(results, data), data.classes)
    elif data.task == "survival":
        truth = truth_of(result.encoding for result in results)
        yield "kaplan_meier", _kaplan_meier_figure(truth, np.array([r.model.values[0, 0] for r in results]), data)
    elif data.task != "text":
        yield "confusion_matrix", _confusion_figure(scores)
    if scores.get("calibration_error") is None:
        return
    if data.task == "survival":
        yield "calibration", _horizon_figure(scores, data)
    else:
        present = presence(truth_of(result.encoding for result in results), len(data.classes))
        probabilities = np.concatenate([result.model.values for result in results])
        yield "calibration", _calibration_figure(present, probabilities, data.classes)


def _panels(count: int, side: float) -> tuple[Figure, list[Axes]]:
    rows = -(-count // _PANELS_A_ROW)
    columns = min(count, _PANELS_A_ROW)
    figure = Figure((side * columns, side * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _confusion_figure(report: Report) -> Figure:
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


def _agreement_figure(predictions: pd.DataFrame, labels: Sequence[str]) -> Figure:
    """Predicted values against true ones."""
    figure, grid = _panels(min(len(labels), _MOST_PANELS), 4)
    for axes, label in zip(grid, labels, strict=False):
        truth, predicted = (predictions[f"{k}_{label}" if len(labels) > 1 else k] for k in ("label", "predicted"))
        axes.scatter(truth, predicted, s=12, alpha=0.6)
        axes.axline((truth.mean(), truth.mean()), slope=1, color="grey", linewidth=1)
        axes.set_title(label, parse_math=False)
        axes.set(xlabel="true", ylabel="predicted")
    return figure


def _calibration_figure(present: np.ndarray, probabilities: np.ndarray, labels: Sequence[str]) -> Figure:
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


def _kaplan_meier_figure(truth: np.ndarray, risks: np.ndarray, data: LabelledData) -> Figure:
    """The share without the event in each third of risk, with its 95% band, above how many are still followed."""
    figure = Figure((6.5, 5), layout="constrained")
    curves, counts = figure.subplots(2, sharex=True, height_ratios=(5, 1))
    end, thirds = truth[:, TIME].max() or 1, metrics.risk_thirds(risks)
    ticks = [tick for tick in MaxNLocator(7).tick_values(0, end) if tick <= end]
    for row, (name, own) in enumerate(thirds.items()):
        times, shares = metrics.kaplan_meier(truth[own])
        free, low, high = 1 - shares.T
        label = f"{name} risk: {truth[own, EVENT].sum():.0f} of {own.sum()} had it"
        curves.step(times, free, where="post", color=_RISK_COLOURS[name], label=label)
        curves.fill_between(times, low, high, step="post", color=_RISK_COLOURS[name], alpha=0.12, linewidth=0)
        for tick in ticks:
            counts.text(tick, row, (truth[own, TIME] >= tick).sum(), ha="center", va="center")
    curves.legend(loc="lower left")
    curves.set_ylabel(f"share without {data.classes[0]}", parse_math=False)
    counts.set_yticks(range(len(thirds)), list(thirds))
    counts.set(xticks=ticks, ylim=(len(thirds) - 0.5, -0.5), ylabel="at risk")
    counts.set_xlabel(str(data.time_column), parse_math=False)
    return figure


def _horizon_figure(scores: Report, data: LabelledData) -> Figure:
    """In each third of risk, the share that had the event by the horizon against the mean chance."""
    figure, (axes,) = _panels(1, 4)
    axes.axline((0, 0), slope=1, color="grey", linewidth=1)
    for name, third in scores["thirds"].items():
        if third["observed"] is not None:
            ends = third["intervals"]["observed"] or [third["observed"]] * 2
            axes.plot([third["expected"]] * 2, ends, color=_RISK_COLOURS[name])
            axes.plot(third["expected"], third["observed"], "o", color=_RISK_COLOURS[name], label=f"{name} risk")
    top = max(axes.get_xlim()[1], axes.get_ylim()[1])
    axes.set(xlim=(0, top), ylim=(-top / 50, top), xlabel="mean chance", ylabel="share that had it, with 95% interval")
    axes.set_title(f"{data.classes[0]} by {scores['horizon']:g} ({data.time_column})", parse_math=False)
    axes.legend(loc="lower right")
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
