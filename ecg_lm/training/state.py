"""A run's progress, saved as one safetensors file that is replaced whole."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from accelerate.optimizer import AcceleratedOptimizer
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from ..errors import EcgError
from ..storage import FORMAT_VERSION, atomic_file, check_format

STATE_FILE = "training_state.safetensors"


@dataclass
class Progress:
    """`run` describes the settings, data and model, so that another run cannot resume from this one."""

    run: dict[str, Any]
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
    tensors = {f"model/{name}": value for name, value in copy_weights(model).items()}
    tensors |= {f"best/{name}": value for name, value in progress.best_weights.items()}
    for index, slots in optimizer.state_dict()["state"].items():
        tensors |= {f"optimizer/{index}/{k}": v.cpu().contiguous() for k, v in slots.items() if v is not None}
    facts = {name: value for name, value in vars(progress).items() if name != "best_weights"}
    scaler = optimizer.scaler.state_dict() if optimizer.scaler else None
    with atomic_file(path) as temporary:
        header = {"format_version": FORMAT_VERSION, "progress": facts, "scaler": scaler}
        save_file(tensors, temporary, {"state": json.dumps(header)})


def load_state(path: Path, run: dict[str, Any], model: torch.nn.Module, optimizer: AcceleratedOptimizer) -> Progress:
    """Put the saved weights and optimizer state in place, and return how far the run had come."""
    try:
        with safe_open(path, "pt") as file:
            header = json.loads(file.metadata()["state"])
            # Copies, since Windows cannot replace a file that a tensor still maps.
            tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
    except (SafetensorError, KeyError, TypeError, json.JSONDecodeError) as error:
        raise EcgError(f"{path} is damaged ({error}). Delete it to train from the start.") from error
    check_format(header["format_version"], str(path))
    saved = header["progress"]["run"]
    if changed := [name for name, value in json.loads(json.dumps(run)).items() if saved.get(name, value) != value]:
        raise EcgError(
            f"{path} belongs to a run with other {', '.join(changed)}. "
            "Use the same ones to resume, or another output folder to start anew."
        )

    def under(prefix: str) -> dict[str, torch.Tensor]:
        return {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}

    model.load_state_dict(under("model/"))
    indices = {int(name.split("/")[0]) for name in under("optimizer/")}
    optimizer.load_state_dict(optimizer.state_dict() | {"state": {i: under(f"optimizer/{i}/") for i in indices}})
    if optimizer.scaler and header["scaler"]:
        optimizer.scaler.load_state_dict(header["scaler"])
    return Progress(**header["progress"], best_weights=under("best/"))
