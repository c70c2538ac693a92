"""The folder that fine-tuning leaves: the model, its scores, its tables, its pictures and its card."""

import itertools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd
from transformers import PreTrainedModel

from ..hub.cards import model_card
from ..hub.push import MODEL_FILES
from ..quiet import say
from ..storage import PathLike, write_json, write_text
from ..tokenization.base import EcgTokenizer
from ..training.metrics import Report
from ..training.saving import saving
from .figures import agreement_figure, confusion_figure, learning_figure

_OWN_FILES = (
    *MODEL_FILES, "modeling_ecg.py", "tokenization_ecg.py", "README.md", "predictions.csv", "splits.csv",
    "agreement.png",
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


def save_results(
    model: PreTrainedModel,
    tokenizer: EcgTokenizer,
    output: PathLike,
    metrics: Report,
    tables: Mapping[str, pd.DataFrame],
    history: Sequence[dict[str, float]],
) -> None:
    with saving(model, tokenizer, output) as folder:
        if folder is None:
            return
        write_json(folder / "metrics.json", metrics)
        for name, table in tables.items():
            write_text(folder / f"{name}.csv", table.to_csv(index=False, float_format="%.10g"))
        if "mae" in metrics["test"]:
            agreement_figure(tables["predictions"], list(model.config.label2id)).savefig(
                folder / "agreement.png", dpi=120
            )
        else:
            confusion_figure(metrics["test"]).savefig(folder / "confusion_matrix.png", dpi=120)
        learning_figure(history).savefig(folder / "learning_curves.png", dpi=120)
        write_text(folder / "README.md", model_card(folder, Path(output).name))
        _keep_earlier(Path(output))
