"""The folder that fine-tuning leaves: the model, its scores, its tables, its pictures and its card."""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from pandas.api.types import is_string_dtype
from transformers import PreTrainedModel

from ..hub.cards import model_card
from ..hub.push import MODEL_FILES
from ..io.result_tables import as_text
from ..quiet import say
from ..storage import PathLike, write_json, write_text
from ..tokenization.base import EcgTokenizer
from ..training.metrics import Report, presence
from ..training.saving import saving
from .figures import agreement_figure, calibration_figure, confusion_figure, learning_figure
from .labels import number_of
from .scoring import Outcome
from .trial import Trial

_OWN_FILES = (
    *MODEL_FILES, "modeling_ecg.py", "tokenization_ecg.py", "README.md", "predictions.csv", "splits.csv",
    "nights.csv", "agreement.png",
)  # fmt: skip


def _keep_earlier(output: Path) -> None:
    """Move a finished model out of the way, into a folder of its own."""
    if not (output / "config.json").exists():
        return
    folder = next(path for number in itertools.count(1) if not (path := output / f"earlier-{number}").exists())
    folder.mkdir()
    for name in (name for name in _OWN_FILES if (output / name).exists()):
        os.replace(output / name, folder / name)
    say(f"{output} held a model already. That one is kept in {folder}.")


def trial_figures(
    trial: Trial, tested: Sequence[Outcome], test: Report, predictions: pd.DataFrame
) -> Iterator[tuple[str, Figure]]:
    """`trial` is of the model to keep, and `tested` are the test's outcomes, from every fold."""
    labels = list(trial.model.config.label2id)
    yield "learning_curves", learning_figure(trial.fitted)
    yield (
        ("agreement", agreement_figure(predictions, labels))
        if "mae" in test
        else ("confusion_matrix", confusion_figure(test))
    )
    if "calibration_error" in test:
        present = presence(np.concatenate([outcome.case.truth for outcome in tested]), len(labels))
        probabilities = np.concatenate([outcome.model.values for outcome in tested])
        yield "calibration", calibration_figure(present, probabilities, labels)


def _as_csv(table: pd.DataFrame) -> str:
    """No name becomes a formula in a spreadsheet. A label that is a number stays one."""

    def as_cell(cell: str) -> str:
        return as_text(cell) if number_of(cell) is None else cell

    texts = {title: cells.map(as_cell) for title, cells in table.items() if is_string_dtype(cells)}
    return table.assign(**texts).to_csv(index=False, float_format="%.10g")


def save_results(
    model: PreTrainedModel,
    tokenizer: EcgTokenizer,
    output: PathLike,
    metrics: Report,
    tables: Mapping[str, pd.DataFrame],
    figures: Iterable[tuple[str, Figure]] = (),
) -> None:
    """Tables and figures are saved under their names."""
    with saving(model, tokenizer, output) as folder:
        if folder is None:
            return
        write_json(folder / "metrics.json", metrics)
        for name, table in tables.items():
            write_text(folder / f"{name}.csv", _as_csv(table))
        for name, figure in figures:
            figure.savefig(folder / f"{name}.png", dpi=120)
        write_text(folder / "README.md", model_card(folder, Path(output).name))
        _keep_earlier(Path(output))
