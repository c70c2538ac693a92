"""The one training loop, and prediction over several processes.

Every random choice is seeded from the run's seed and the step, so a resumed run needs no saved generator
and reaches the same weights as an unbroken one.
"""

import hashlib
import math
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator, DistributedDataParallelKwargs
from accelerate.utils import gather_object, send_to_device
from tqdm.auto import tqdm
from transformers import PreTrainedConfig, PreTrainedModel

from ..errors import EcgError
from ..models.losses import classification_loss, problem_type_of
from ..processes import on_cpu, process_state
from ..storage import PathLike
from .batches import Batch, Collate, Examples, Transform, batch_count, class_weights, collate, epoch_batches
from .muon import Muon
from .settings import TrainSettings
from .state import STATE_FILE, Progress, copy_weights, load_state, save_state

_WARM_UP = 0.05
_UNSAID = ("epoch", "accuracy")  # of an epoch's figures
_MOST_OVERFLOWS = 20  # steps in a row that float16's loss scaler may skip


def _optimizer(model: torch.nn.Module, settings: TrainSettings) -> torch.optim.Optimizer:
    """Each group's `scale` multiplies the learning rate. A saved state counts parameters in this order."""
    backbone = set(getattr(model, "base_model", model).parameters())
    head_scale = (settings.head_learning_rate or settings.learning_rate) / settings.learning_rate
    if hasattr(model, "classifier"):  # a head's gain is for the small rates of `Trainer`, not for these
        head_scale /= getattr(model.config, "gain", 1.0)
    groups = []
    for decay, amount in ((True, settings.weight_decay), (False, 0.0)):
        chosen = [
            p
            for name, p in model.named_parameters()
            if p.requires_grad and decay == (p.ndim > 1 and "embeddings" not in name)
        ]
        for inside, run in groupby(chosen, backbone.__contains__):
            scale = 1.0 if inside else head_scale
            groups.append({"params": list(run), "weight_decay": amount, "scale": scale, "hidden": inside})
    kinds = {"adamw": torch.optim.AdamW, "adam": torch.optim.Adam, "sgd": torch.optim.SGD, "muon": Muon}
    return kinds[settings.optimizer](groups, lr=settings.learning_rate, fused=True)


def _learning_rate(settings: TrainSettings, step: int, total: int) -> float:
    if settings.schedule == "constant":
        return settings.learning_rate
    return settings.learning_rate * min(1, (step + 1) / (_WARM_UP * total)) * (1 + math.cos(math.pi * step / total)) / 2


def _seed_torch(seed: int, device: torch.device) -> None:
    """Seeding every kind of device takes a fifth of a small model's step, so a CPU run seeds the CPU alone."""
    if device.type == "cpu":
        torch.default_generator.manual_seed(seed)
    else:
        torch.manual_seed(seed)


def _describe(
    model: torch.nn.Module, data: Examples, settings: TrainSettings, processes: int, collate: Collate
) -> dict[str, Any]:
    digest = hashlib.sha256()
    for index in range(0, len(data), max(1, len(data) // 64)):
        for value in collate([data[index]]).values():
            digest.update(value.numpy().tobytes())
    run = {name: value for name, value in asdict(settings).items() if name != "checkpoint_seconds"}
    shapes = [list(value.shape) for value in model.state_dict().values()]
    return run | {"data": [len(data), digest.hexdigest()[:16]], "model": shapes, "processes": processes}


def _loss(model: torch.nn.Module, batch: Batch, config: PreTrainedConfig, weights: torch.Tensor | None) -> torch.Tensor:
    if weights is None:
        return model(**batch).loss
    labels = batch.pop("labels")
    logits = model(**batch).logits
    config.problem_type = problem_type_of(logits, labels, config.problem_type)
    return classification_loss(logits, labels, config.problem_type, weights.to(labels.device))


def train(
    model: PreTrainedModel,
    data: Examples,
    settings: TrainSettings | None = None,
    *,
    validate: Callable[[Any], dict[str, float]] | None = None,
    transform: Transform | None = None,
    state_dir: PathLike | None = None,
    collate: Collate = collate,
) -> list[dict[str, float]]:
    """Train a model in place, on whatever devices and processes Accelerate is set up for.

    Args:
        model: Any model whose output has a `loss`.
        data: Examples with `input_ids` and `labels`: a list, a `datasets.Dataset`, or `TokenShards`.
        settings: Epochs, optimizer, class weights, early stopping and seed.
        validate: Called after each epoch. The weights with the highest `"score"` are the ones kept.
        transform: Augments one example, given a seeded generator.
        state_dir: Where progress is saved. If it holds some, the run resumes from there.
        collate: Makes a batch of tensors from examples, for a model that takes other columns. It is also shown
            single examples as they are in `data`, to tell this run's data from another's.

    Returns:
        One entry an epoch: its training loss, the seconds spent so far, and what `validate` gave.
    """
    settings = settings or TrainSettings()
    if not len(data):
        raise EcgError("There are no training examples. Check the data and its split.")
    if len({getattr(part, "vocabulary", None) for part in (data, model.config)} - {None}) > 1:
        raise EcgError("The shards were tokenized with another vocabulary than the model's. Tokenize them again.")
    accelerator = Accelerator(
        cpu=on_cpu(), kwargs_handlers=[DistributedDataParallelKwargs(find_unused_parameters=True)]
    )
    rank, processes = accelerator.process_index, accelerator.num_processes
    weights = class_weights(data, model.config.num_labels, settings.class_weights)
    model.to(accelerator.device)
    wrapped, optimizer = accelerator.prepare(model, _optimizer(model, settings))
    progress = Progress(_describe(model, data, settings, processes, collate))
    state_file = Path(state_dir, STATE_FILE) if state_dir else None
    if state_file and state_file.exists():
        progress = load_state(state_file, progress.run, model, optimizer)
    accelerator.wait_for_everyone()

    per_epoch = batch_count(data, settings.batch_size)
    total = min(settings.epochs * per_epoch, settings.max_steps or 2**62)
    bar = tqdm(
        total=total, initial=progress.step, desc="training", unit="step", leave=False, disable=True if rank else None
    )
    saved_at = time.monotonic()
    started = saved_at - progress.seconds
    overflows = 0

    def checkpoint() -> float:
        progress.seconds = time.monotonic() - started
        if state_file and rank == 0:
            save_state(state_file, progress, model, optimizer)
        return time.monotonic()

    while progress.step < total and progress.epochs_since_best() < (settings.patience or math.inf):
        epoch = progress.step // per_epoch
        batches = epoch_batches(data, settings.batch_size, np.random.default_rng([settings.seed, epoch]))
        batches = batches[: total - epoch * per_epoch]
        wrapped.train()
        for done, indices in enumerate(batches[progress.step % per_epoch :], progress.step % per_epoch + 1):
            rng = np.random.default_rng([settings.seed, epoch, done, rank])
            _seed_torch(int(rng.integers(2**62)), accelerator.device)
            examples = [data[int(i)] for i in np.resize(indices, max(len(indices), processes))[rank::processes]]
            batch = collate([transform(example, rng) for example in examples] if transform else examples)
            for group in optimizer.param_groups:
                group["lr"] = group["scale"] * _learning_rate(settings, progress.step, total)
            loss = _loss(wrapped, send_to_device(batch, accelerator.device), model.config, weights)
            overflows = 0 if loss.isfinite() else overflows + 1
            if overflows > (_MOST_OVERFLOWS if accelerator.scaler else 0):
                raise EcgError(f"The loss became {loss.item()} at step {progress.step}. Lower the learning rate.")
            accelerator.backward(loss)
            if settings.max_grad_norm:
                accelerator.clip_grad_norm_(model.parameters(), settings.max_grad_norm)
            optimizer.step()
            optimizer.zero_grad()
            progress.step += 1
            progress.loss_sum += 0.0 if overflows else loss.item()
            bar.update()
            if done < len(batches) and time.monotonic() - saved_at >= settings.checkpoint_seconds:
                saved_at = checkpoint()

        entry = {"epoch": epoch + 1, "loss": progress.loss_sum / len(batches)}
        if processes > 1:  # batch-norm statistics differ between processes, and all must score the same model
            for buffer in model.buffers():
                torch.distributed.broadcast(buffer, 0)
        entry |= validate(model.eval()) if validate else {}
        progress.history.append(entry | {"seconds": round(time.monotonic() - started, 1)})
        progress.loss_sum = 0.0
        if validate and progress.epochs_since_best() == 0:
            progress.best_weights = copy_weights(model)
        bar.set_postfix(entry)
        if bar.disable and rank == 0:  # piped, so there is no bar
            figures = ", ".join(f"{name} {value:.4g}" for name, value in entry.items() if name not in _UNSAID)
            print(f"epoch {epoch + 1}/{math.ceil(total / per_epoch)}: {figures}", file=sys.stderr, flush=True)
        saved_at = checkpoint()

    bar.close()
    accelerator.unwrap_model(wrapped, keep_fp32_wrapper=False).eval()
    if progress.best_weights:
        model.load_state_dict(progress.best_weights)
    accelerator.wait_for_everyone()
    return progress.history


def _logits(model: PreTrainedModel, batch: Batch) -> Iterable[np.ndarray]:
    logits = model(**{name: value for name, value in batch.items() if name != "labels"}).logits.float().cpu().numpy()
    if logits.ndim < 3:
        return logits
    return [row[:length] for row, length in zip(logits, batch["attention_mask"].sum(1).tolist(), strict=True)]


def predict(
    model: PreTrainedModel,
    data: Examples,
    batch_size: int = 64,
    extract: Callable[[Any, Batch], Iterable[Any]] = _logits,
    collate: Collate = collate,
) -> list[Any]:
    """One result an example, in order, on every process. The processes share the work, and none is done twice.

    `extract` maps the model and a batch to one result an example. The default gives logits without padding.
    """
    state = process_state()
    results: list[tuple[int, Any]] = []
    model.eval()
    with torch.no_grad():
        for start in range(state.process_index * batch_size, len(data), state.num_processes * batch_size):
            indices = range(start, min(start + batch_size, len(data)))
            batch = send_to_device(collate([data[i] for i in indices]), model.device)
            results += zip(indices, extract(model, batch), strict=True)
    return [result for _, result in sorted(gather_object(results), key=lambda pair: pair[0])]
