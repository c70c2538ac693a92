"""The one training loop, and prediction and scoring over several processes.

Every random choice is seeded from the run's seed and the step, so a resumed run needs no saved generator
and reaches the same weights as an unbroken one.
"""

import math
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator, DistributedDataParallelKwargs
from accelerate.utils import gather_object, send_to_device
from tqdm.auto import tqdm
from transformers import PreTrainedConfig, PreTrainedModel

from ..errors import EcgError
from ..jobs.identity import Identity, digest, files_digest
from ..jobs.progress import STATE_FILE, locked
from ..models.losses import classification_loss, problem_type_of
from ..outputs import check_file
from ..processes import check_same_everywhere, in_halves_if_needed, own_device, process_state
from ..storage import PathLike, matching
from .batches import Batch, Collate, Examples, Transform, batch_count, class_weights, collate, epoch_batches
from .metrics import Report, logits_report
from .optimizers import learning_rate, make_optimizer
from .saving import Progress, copy_weights, load_state, save_state
from .settings import TrainSettings

Validate = Callable[[Any], dict[str, float]]

_NOT_PRINTED = ("epoch", "accuracy")  # of an epoch's figures
_MOST_OVERFLOWS = 20  # steps in a row that float16's loss scaler may skip
_SAMPLED_EXAMPLES = 64


def _seed_torch(seed: int, device: torch.device) -> None:
    """Seeding every kind of device takes a fifth of a small model's step, so a CPU run seeds the CPU alone."""
    if device.type == "cpu":
        torch.default_generator.manual_seed(seed)
    else:
        torch.manual_seed(seed)


def _start_of(config: PreTrainedConfig) -> str | None:
    """The checkpoint that a model was loaded from, by its weights if it is a folder. A new model has none."""
    name = getattr(config, "name_or_path", None)
    if name and Path(name).is_dir():
        return files_digest(matching(Path(name), ("*model*.safetensors", "pytorch_model*.bin")))
    return name or None


def _identity(model: PreTrainedModel, data: Examples, settings: TrainSettings, collate: Collate) -> Identity:
    """`data` is of a sample of the examples, which is all that older states know. Shards give their own digest."""

    def contents(stride: int) -> str:
        return digest(value.numpy() for at in range(0, len(data), stride) for value in collate([data[at]]).values())

    return {name: value for name, value in asdict(settings).items() if name != "checkpoint_seconds"} | {
        "data": [len(data), contents(max(1, len(data) // _SAMPLED_EXAMPLES))],
        "examples": data.digest() if hasattr(data, "digest") else contents(1),
        "model": [list(value.shape) for value in model.state_dict().values()],
        "start": _start_of(model.config),
        "processes": process_state().num_processes,
    }


def _loss(model: torch.nn.Module, batch: Batch, config: PreTrainedConfig, weights: torch.Tensor | None) -> torch.Tensor:
    if weights is None:
        return model(**batch).loss
    labels = batch.pop("labels")
    logits = model(**batch).logits
    config.problem_type = problem_type_of(logits, labels, config.problem_type)
    return classification_loss(logits, labels, config.problem_type, weights.to(labels.device))


class _Run:
    """One call of `train`, in one of its processes."""

    def __init__(
        self,
        model: PreTrainedModel,
        data: Examples,
        settings: TrainSettings,
        transform: Transform | None,
        collate: Collate,
    ) -> None:
        self.model, self.data, self.settings, self.transform, self.collate = model, data, settings, transform, collate
        sharing = DistributedDataParallelKwargs(find_unused_parameters=True)
        # Accelerate refuses to differ from a state that exists, so the model is placed here and not by it.
        cpu, self.device = process_state().device.type == "cpu", own_device()
        self.accelerator = Accelerator(cpu=cpu, device_placement=False, kwargs_handlers=[sharing])
        self.class_weights = class_weights(data, model.config.num_labels, settings.class_weights)
        model.to(self.device)
        self.wrapped, self.optimizer = self.accelerator.prepare(model, make_optimizer(model, settings))
        self.per_epoch = batch_count(data, settings.batch_size)
        self.total = min(settings.epochs * self.per_epoch, settings.max_steps or sys.maxsize)
        self.progress = Progress({})
        self.state_file: Path | None = None
        self.overflows = 0
        self.started = self.saved_at = time.monotonic()

    def resume(self, state_file: Path, overwrite: bool) -> None:
        """A state that this run does not go on from is moved aside."""
        run, found = _identity(self.model, self.data, self.settings, self.collate), state_file.exists()
        self.state_file = state_file
        self.progress = load_state(state_file, run, self.model, self.optimizer, overwrite) if found else Progress(run)
        check_same_everywhere(self.progress.step, "the progress that they find")
        if found and not self.progress.step and self.accelerator.is_main_process:
            state_file.replace(state_file.with_name(f"earlier-{state_file.name}"))

    def _save(self) -> None:
        self.progress.seconds = time.monotonic() - self.started
        if self.state_file and self.accelerator.is_main_process:
            save_state(self.state_file, self.progress, self.model, self.optimizer)
        self.saved_at = time.monotonic()

    def _step(self, indices: np.ndarray) -> None:
        """Learn from this process's share of a batch."""
        accelerator, settings, progress = self.accelerator, self.settings, self.progress
        rank, processes = accelerator.process_index, accelerator.num_processes
        epoch, done = divmod(progress.step, self.per_epoch)
        rng = np.random.default_rng([settings.seed, epoch, done + 1, rank])
        _seed_torch(int(rng.integers(2**62)), self.device)
        examples = [self.data[int(i)] for i in np.resize(indices, max(len(indices), processes))[rank::processes]]
        batch = self.collate([self.transform(example, rng) for example in examples] if self.transform else examples)
        for group in self.optimizer.param_groups:
            group["lr"] = group["scale"] * learning_rate(settings, progress.step, self.total)
        loss = _loss(self.wrapped, send_to_device(batch, self.device), self.model.config, self.class_weights)
        if processes > 1:  # their gradients are averaged, and a batch may not divide evenly among them
            loss = loss * (len(indices[rank::processes]) * processes / len(indices))
        batch_loss = accelerator.reduce(loss.detach(), "mean").item()  # so that all stop at the same step, or none
        self.overflows = 0 if math.isfinite(batch_loss) else self.overflows + 1
        if self.overflows > (_MOST_OVERFLOWS if accelerator.scaler else 0):
            raise EcgError(f"The loss became {batch_loss} at step {progress.step}. Lower the learning rate.")
        accelerator.backward(loss)
        if settings.max_grad_norm:
            accelerator.clip_grad_norm_(self.model.parameters(), settings.max_grad_norm)
        self.optimizer.step()
        self.optimizer.zero_grad()
        progress.step += 1
        progress.loss_sum += 0.0 if self.overflows else batch_loss

    def _epoch(self, validate: Validate | None, bar: tqdm) -> dict[str, float]:
        """What is left of the present epoch. Returns its figures."""
        progress = self.progress
        epoch, first = divmod(progress.step, self.per_epoch)
        batches = epoch_batches(self.data, self.settings.batch_size, np.random.default_rng([self.settings.seed, epoch]))
        batches = batches[: self.total - epoch * self.per_epoch]
        self.wrapped.train()
        for done, indices in enumerate(batches[first:], first + 1):
            self._step(indices)
            bar.update()
            if done < len(batches) and time.monotonic() - self.saved_at >= self.settings.checkpoint_seconds:
                self._save()
        if self.accelerator.num_processes > 1:  # their batch-norm statistics differ, and all must score the same model
            for buffer in self.model.buffers():
                torch.distributed.broadcast(buffer, 0)
        figures = {"epoch": epoch + 1, "loss": progress.loss_sum / len(batches)}
        figures |= validate(self.model.eval()) if validate else {}
        progress.history.append(figures | {"seconds": round(time.monotonic() - self.started, 1)})
        progress.loss_sum = 0.0
        if validate and progress.epochs_since_best() == 0:
            progress.best_weights = copy_weights(self.model)
        self._save()
        return figures

    def finish(self, validate: Validate | None) -> list[dict[str, float]]:
        progress, is_main = self.progress, self.accelerator.is_main_process
        self.saved_at = time.monotonic()
        self.started = self.saved_at - progress.seconds
        look = {"desc": "training", "unit": "step", "leave": False, "disable": None if is_main else True}
        with tqdm(total=self.total, initial=progress.step, **look) as bar:
            while progress.step < self.total and progress.epochs_since_best() < (self.settings.patience or math.inf):
                figures = self._epoch(validate, bar)
                bar.set_postfix(figures)
                if bar.disable and is_main:  # piped, so there is no bar
                    epochs = math.ceil(self.total / self.per_epoch)
                    text = ", ".join(f"{key} {value:.4g}" for key, value in figures.items() if key not in _NOT_PRINTED)
                    print(f"epoch {figures['epoch']}/{epochs}: {text}", file=sys.stderr, flush=True)
        self.accelerator.unwrap_model(self.wrapped, keep_fp32_wrapper=False).eval()
        if progress.best_weights:
            self.model.load_state_dict(progress.best_weights)
        self.accelerator.wait_for_everyone()
        return progress.history


def train(
    model: PreTrainedModel,
    data: Examples,
    settings: TrainSettings | None = None,
    *,
    validate: Validate | None = None,
    transform: Transform | None = None,
    state_dir: PathLike | None = None,
    collate: Collate = collate,
    overwrite: bool = False,
) -> list[dict[str, float]]:
    """Train a model in place, on whatever devices and processes Accelerate is set up for.

    Args:
        model: Any model whose output has a `loss`.
        data: Examples with `input_ids` and `labels`: a list, a `datasets.Dataset`, or `TokenShards`.
        settings: Epochs, optimizer, class weights, early stopping and seed.
        validate: Called after each epoch. The weights with the highest `"score"` are the ones kept.
        transform: Augments one example, given a seeded generator.
        state_dir: Where progress is saved. If it holds some, the run resumes from there. That of a run
            with other examples, settings or starting checkpoint is refused.
        collate: Makes a batch of tensors from examples, for a model that takes other columns. It is also shown
            single examples as they are in `data`, to tell this run's data from another's.
        overwrite: Start anew where `state_dir` holds another run's progress.

    Returns:
        One entry an epoch: its training loss, the seconds spent so far, and what `validate` gave.
    """
    settings = settings or TrainSettings()
    if not len(data):
        raise EcgError("There are no training examples. Check the data and its split.")
    if len({getattr(part, "vocabulary", None) for part in (data, model.config)} - {None}) > 1:
        raise EcgError("The shards were tokenized with another vocabulary than the model's. Tokenize them again.")
    run = _Run(model, data, settings, transform, collate)
    if not state_dir:
        return run.finish(validate)
    state_file = Path(state_dir, STATE_FILE)
    check_file(state_file, "state of training", is_ours=lambda path: True)  # `resume` reads it, and tells
    with locked(state_dir):
        run.resume(state_file, overwrite)
        return run.finish(validate)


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

    @torch.no_grad()
    def run(indices: list[int]) -> list[Any]:
        return list(extract(model, send_to_device(collate([data[i] for i in indices]), model.device)))

    state = process_state()
    results: list[tuple[int, Any]] = []
    model.eval()
    for start in range(state.process_index * batch_size, len(data), state.num_processes * batch_size):
        indices = list(range(start, min(start + batch_size, len(data))))
        results += zip(indices, in_halves_if_needed(run, indices), strict=True)
    return [result for _, result in sorted(gather_object(results), key=lambda pair: pair[0])]


def label_names(config: PreTrainedConfig) -> list[str]:
    return [config.id2label[i] for i in range(config.num_labels)]


def evaluate(model: PreTrainedModel, data: Examples) -> Report:
    """A classifier's scores on labelled examples."""
    labels = [data[i]["labels"] for i in range(len(data))]
    return logits_report(predict(model, data), labels, label_names(model.config))


def validator(data: Examples, classes: tuple[str, ...] | None = None) -> Validate:
    """For `train`: scores by the mean F1 of some classes, else by macro AUROC for several labels, else by macro F1."""

    def validate(model: PreTrainedModel) -> dict[str, float]:
        report = evaluate(model, data)
        chosen = {name: report["classes"][name]["f1"] or 0.0 for name in classes or ()}
        score = np.mean(list(chosen.values())) if chosen else report.get("macro_auroc") or report["macro_f1"] or 0.0
        return {"score": float(score), "accuracy": report["accuracy"]} | chosen

    return validate
