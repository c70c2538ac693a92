"""Saving a run's state so that it can resume, and a trained model with the record of how it was made."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch
from accelerate.optimizer import AcceleratedOptimizer
from safetensors import SafetensorError, safe_open
from safetensors.torch import load, save_file
from transformers import PreTrainedModel
from transformers.utils import SAFE_WEIGHTS_NAME

from ..errors import EcgError
from ..jobs.identity import Identity, differences
from ..jobs.progress import another_job, progress_folder
from ..outputs import keep_earlier
from ..processes import process_state
from ..quiet import quietly, say
from ..storage import FORMAT_VERSION, PathLike, atomic_file, atomic_folder, check_format
from ..tokenization.base import EcgTokenizer
from .settings import TrainSettings


@dataclass
class Progress:
    """`run` describes the settings, data and model, so that another run cannot resume from this one."""

    run: Identity
    step: int = 0
    loss_sum: float = 0.0
    seconds: float = 0.0
    history: list[dict[str, float]] = field(default_factory=list)
    best_weights: dict[str, torch.Tensor] = field(default_factory=dict)

    def epochs_since_best(self) -> int:
        scores = [epoch.get("score", float("-inf")) for epoch in self.history]
        return scores[::-1].index(max(scores)) if scores else 0


def copy_weights(model: torch.nn.Module) -> dict[str, torch.Tensor]:
    return {name: value.detach().cpu().clone().contiguous() for name, value in model.state_dict().items()}


def save_state(path: Path, progress: Progress, model: torch.nn.Module, optimizer: AcceleratedOptimizer) -> None:
    """As one safetensors file, which is replaced whole."""
    tensors = {f"model/{name}": value for name, value in copy_weights(model).items()}
    tensors |= {f"best/{name}": value for name, value in progress.best_weights.items()}
    for index, slots in optimizer.state_dict()["state"].items():
        tensors |= {f"optimizer/{index}/{k}": v.cpu().contiguous() for k, v in slots.items() if v is not None}
    facts = {name: value for name, value in vars(progress).items() if name != "best_weights"}
    scaler = optimizer.scaler.state_dict() if optimizer.scaler else None
    with atomic_file(path) as temporary:
        header = {"format_version": FORMAT_VERSION, "progress": facts, "scaler": scaler}
        save_file(tensors, temporary, {"state": json.dumps(header)})


def _read_state(path: Path) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    try:
        with safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["state"])
            # Copies, since Windows cannot replace a file that a tensor still maps.
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
    except (SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise EcgError(f"{path} is damaged, or no state of training ({error}). Delete it to start anew.") from error
    check_format(header["format_version"], str(path))
    return header, tensors


def _shows_its_start(model: torch.nn.Module, tensors: dict[str, torch.Tensor]) -> bool:
    """States up to 0.3 do not name the checkpoint that their run began with, but layers that were frozen show it."""
    frozen = {name: p for name, p in model.named_parameters() if not p.requires_grad and "embeddings" not in name}
    return bool(frozen) and all(torch.equal(p.cpu(), tensors.get(f"model/{name}", -p)) for name, p in frozen.items())


def load_state(
    path: Path, run: Identity, model: torch.nn.Module, optimizer: AcceleratedOptimizer, overwrite: bool
) -> Progress:
    """Put the saved weights and optimizer state in place, and return how far the run had come.

    Another run's state is refused, or with `overwrite` passed over.
    """
    try:
        header, tensors = _read_state(path)
        saved = header["progress"]["run"]
        if "start" not in saved and run["start"] and not _shows_its_start(model, tensors):
            say(f"{path} does not say which checkpoint its run began with, so training starts anew.")
            return Progress(run)
        if changed := differences(saved, {name: run.get(name) for name in saved}):
            raise another_job(path, changed)
    except EcgError:
        if overwrite:
            return Progress(run)
        raise

    def under(prefix: str) -> dict[str, torch.Tensor]:
        return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}

    model.load_state_dict(under("model/"))
    indices = {int(name.split("/")[0]) for name in under("optimizer/")}
    optimizer.load_state_dict(optimizer.state_dict() | {"state": {i: under(f"optimizer/{i}/") for i in indices}})
    if optimizer.scaler and header["scaler"]:
        optimizer.scaler.load_state_dict(header["scaler"])
    return Progress(**(header["progress"] | {"run": run}), best_weights=under("best/"))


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

    An earlier model in the folder is kept, and the run's progress is dropped only once everything is in place.
    """
    state = process_state()
    state.wait_for_everyone()  # a slower process may still be reading the run's progress
    if state.is_main_process:
        with atomic_folder(output) as folder:
            with quietly():
                tokenizer.save_pretrained(folder)
                model.save_pretrained(folder)
            yield folder
            keep_earlier(output)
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
