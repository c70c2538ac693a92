"""One run of a recipe: its output is checked before any work, and what it saves says how to make it again."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from transformers import PreTrainedModel

from ..errors import EcgError
from ..jobs.identity import identity
from ..jobs.progress import progress_folder, resuming
from ..outputs import check_folder
from ..storage import PathLike
from ..tokenization.base import EcgTokenizer
from ..training import TrainSettings
from ..training.saving import record_training, save_checkpoint
from . import RECIPES, load_recipe
from .corpus.sources import data_digest


@dataclass(frozen=True)
class Run:
    """What every recipe is given.

    Attributes:
        overwrite: Replace files in `output` that are not an earlier model or vocabulary.
        budget: The recipe's epochs or steps, if it has any.
    """

    name: str
    output: Path
    data_dir: str | None = None
    seed: int = 0
    overwrite: bool = False
    budget: dict[str, int] = field(default_factory=dict)

    @property
    def command(self) -> str:
        options = "".join(f" --{option} {value}" for option, value in self.budget.items())
        return f"ecg-lm train {self.name} --seed {self.seed}{options} --output DIR"

    @property
    def progress(self) -> Path:
        return progress_folder(self.output)

    def save(
        self,
        model: PreTrainedModel,
        tokenizer: EcgTokenizer,
        data: Sequence[str],
        settings: TrainSettings,
        history: list[dict[str, float]],
        compact: bool = False,
    ) -> None:
        """Save the checkpoint, with the record of what it learned from. `compact` rounds its weights to 16 bits."""
        record_training(model, data, self.command, settings, history)
        model.config.training_record["history"] = history
        save_checkpoint(model, tokenizer, self.output, compact=compact)


def run_recipe(
    name: str, output: PathLike, data_dir: str | None = None, seed: int = 0, *, overwrite: bool = False, **budget: int
) -> None:
    """Train a recipe into a folder. An interrupted run of the same recipe, data and options resumes there."""
    train = load_recipe(name).train
    options = list(inspect.signature(train).parameters.values())[1:]
    usual = {option.name: option.default for option in options if option.kind != option.KEYWORD_ONLY}
    if unknown := set(budget) - set(usual):
        raise EcgError(f"The {name} recipe has no --{unknown.pop()}. Leave it out.")
    run = Run(name, Path(output), data_dir, seed, overwrite, usual | budget)
    check_folder(output, overwrite=overwrite)
    data = data_digest(RECIPES[name].databases.split(), data_dir)
    with resuming(output, identity(recipe=name, data=data, seed=seed, budget=run.budget), overwrite):
        train(run, **run.budget)
