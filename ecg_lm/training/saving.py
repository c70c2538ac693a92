"""Saving a trained model with its tokenizer and the record of how it was made."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

import torch
from safetensors.torch import load, save_file
from transformers import PreTrainedModel
from transformers.utils import SAFE_WEIGHTS_NAME

from ..jobs.progress import progress_folder
from ..processes import process_state
from ..quiet import quietly
from ..storage import PathLike, atomic_folder
from ..tokenization.base import EcgTokenizer
from .settings import TrainSettings


def record_training(
    model: PreTrainedModel,
    data: Sequence[str],
    command: str,
    settings: TrainSettings,
    history: Sequence[dict[str, float]],
) -> None:
    """Note in the model's config what it was trained on, for how long, and the command that rebuilds it.

    A line of `data` that starts with a database's name makes the model's card credit that database.
    """
    budget = {"epochs": len(history), "seconds": round(history[-1]["seconds"])}
    model.config.training_record = {"data": list(data), "command": command, "settings": asdict(settings)} | budget


@contextmanager
def saving(model: PreTrainedModel, tokenizer: EcgTokenizer, output: PathLike) -> Iterator[Path | None]:
    """Save both from the main process, which gets the folder to add files to; other processes get None.

    The run's progress is dropped only once everything is in place.
    """
    state = process_state()
    if state.is_main_process:
        with atomic_folder(output) as folder:
            with quietly():
                tokenizer.save_pretrained(folder)
                model.save_pretrained(folder)
            yield folder
        shutil.rmtree(progress_folder(output), ignore_errors=True)
    else:
        yield None
    state.wait_for_everyone()


def _store_in_half_precision(folder: Path) -> None:
    """The config still names float32, so the weights are widened again when they load."""
    path = folder / SAFE_WEIGHTS_NAME
    weights = load(path.read_bytes())
    halved = {name: value.half() if value.is_floating_point() else value for name, value in weights.items()}
    save_file(halved, path, {"format": "pt"})


def save_checkpoint(model: PreTrainedModel, tokenizer: EcgTokenizer, output: PathLike, compact: bool = False) -> None:
    """Save a model and its tokenizer, and nothing else. `compact` rounds the weights to 16 bits, to halve the file."""
    if compact:
        with torch.no_grad():
            for parameter in model.parameters():
                parameter.copy_(parameter.half())
    with saving(model, tokenizer, output) as folder:
        if folder and compact:
            _store_in_half_precision(folder)
