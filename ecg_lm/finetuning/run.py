"""Fine-tuning, from end to end."""

import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from transformers import PreTrainedConfig

from ..errors import EcgError, Problems, check_choice
from ..models.families import FAMILIES
from ..models.losses import MULTI_LABEL
from ..quiet import say
from ..storage import PathLike, resolve_folder, shipped_folders
from ..tokenization.base import EcgTokenizer
from ..training import TrainSettings
from ..training.metrics import Report
from ..training.saving import progress_folder, record_training
from . import scoring, splitting, starting
from .cases import Case, token_case
from .checking import FileWarnings, check_recordings, each_item
from .fitting import Fitted, fit, fit_waves
from .items import Item, row_items
from .loading import Labelled, load_labels
from .outputs import save_results
from .predicting import case_logits
from .scoring import Outcome
from .splitting import Sides
from .tables import load_table
from .waves import wave_case, wave_confusion

# The checkpoint that each task starts from.
TASKS = {"recordings": "base", "regression": "base", "beats": "beats-v2", "episodes": "episodes", "waves": "waves"}


@dataclass
class _Trial:
    """One model, fitted on one split, and how it did."""

    model: Any
    tokenizer: Any
    fitted: Fitted
    validation: list[Outcome]
    test: list[Outcome]


@dataclass
class _Job:
    """What all of a run's splits share. `start` is a checkpoint with its tokenizer, or None to start from scratch."""

    labelled: Labelled
    task: str
    start: tuple[Any, Any] | None
    architecture: str | None
    vocabulary: PathLike | None
    settings: dict[str, Any]
    seed: int
    lead_is_chosen: bool
    made: dict[Item, Case] = field(default_factory=dict)
    made_with: str | None = None

    def _case(self, item: Item, tokenizer: EcgTokenizer, config: PreTrainedConfig) -> Case:
        if self.task == "waves":
            return wave_case(item, item.read(), tokenizer.steps.rate)
        return token_case(item, item.read(), self.task, tokenizer, config)

    def _tokenize(self, tokenizer: EcgTokenizer, config: PreTrainedConfig) -> None:
        """Make every item's case, unless that was done with this vocabulary for an earlier fold."""
        if self.made_with == tokenizer.vocabulary.fingerprint:
            return
        notes, problems = FileWarnings(), Problems()
        for item in each_item(self.labelled.items, "tokenizing"):
            try:
                with notes.about(item.name):
                    self.made[item] = self._case(item, tokenizer, config)
            except EcgError as error:
                problems.add("These recordings cannot be used:", f"{item.name}: {error}")
        problems.raise_any()
        notes.give()
        self.made_with = tokenizer.vocabulary.fingerprint

    def _model(self, train: Sequence[Item]) -> tuple[Any, Any]:
        shape = (self.labelled, self.task, self.seed)
        if self.start is None:
            return starting.from_scratch(str(self.architecture), self.vocabulary, train, *shape)
        model, tokenizer = self.start
        return starting.from_checkpoint(model, tokenizer, *shape), tokenizer

    def trial(self, sides: Sides, state_dir: Path, fold: str | None = None) -> _Trial:
        model, tokenizer = self._model(sides["train"])
        self._tokenize(tokenizer, model.config)
        cases = {name: [self.made[item] for item in side if self.made[item].examples] for name, side in sides.items()}
        if empty := [name for name, side in sides.items() if side and not cases[name]]:
            raise EcgError(f"Nothing that is labelled was found for {' or '.join(empty)}. Check the labels' samples.")
        train, validation, test = cases["train"], cases["validation"], cases["test"]
        if fold is None:
            starting.remember_leads(model.config, tokenizer, train, self.task, self.lead_is_chosen)
        if self.task == "waves":
            rate = tokenizer.steps.rate
            fitted = fit_waves(model, tokenizer, train, validation, self.settings, state_dir)
            found = [wave_confusion(model, tokenizer, c, rate) for c in test]
            plain = scoring.wave_baseline(test, rate)
        else:
            fitted = fit(model, train, validation, bool(self.start), self.settings, state_dir)
            found = case_logits(model, test)
            plain = scoring.linear_baseline(train + validation, test, self.labelled, self.seed) if test else []
        mean = np.mean([case.item.values for case in train + validation], axis=0)
        return _Trial(
            model,
            tokenizer,
            fitted,
            [Outcome(*pair) for pair in zip(validation, fitted.validation, strict=True)],
            [Outcome(*parts, mean, fold) for parts in zip(test, found, plain, strict=True)],
        )


def _check_output(output: PathLike, base: PathLike | None) -> None:
    kept = [*shipped_folders().values(), *([Path(resolve_folder(base))] if base else [])]
    if Path(output).is_file() or Path(output).resolve() in [path.resolve() for path in kept]:
        raise EcgError(f"Saving into {output} would overwrite what is there. Give a new folder.")


def _plan(
    labelled: Labelled, task: str, folds: int | None, seed: int, problems: Problems
) -> tuple[Sides, dict[str, Sides]]:
    """The sides of the model to keep, and of each fold."""
    items = labelled.items
    if task == "regression":
        if len({tuple(item.values) for item in items}) == 1 and items[0].values:
            problems.add("Give labels that differ:", f"every one is {items[0].values[0]:g}")
    elif task != "waves" and (labelled.classes or not problems.found):
        splitting.check_classes(items, labelled.problem_type == MULTI_LABEL, problems)
    rounds = splitting.cross_validation(items, folds, seed, problems) if folds else {}
    kept = splitting.without_test(items, seed) if folds else splitting.one_split(items, seed, problems)
    scored = list(rounds.values()) if folds else [kept]
    for sides in scored:
        splitting.check_sides(sides, not folds, problems)
    return kept, rounds


def _public_name(checkpoint: PathLike) -> str:
    """A checkpoint's name for the card, which may be shared, so without the path of a local folder."""
    return Path(checkpoint).name if Path(checkpoint).exists() else os.fspath(checkpoint)


def _record(trial: _Trial, sides: Sides, options: dict[str, Any]) -> None:
    sizes = (
        f"{len(side)} recordings of {len({item.patient for item in side})} patients for {name}"
        for name, side in sides.items()
        if side
    )
    words = ["ecg-lm", "finetune", "FOLDER"]
    for name, value in options.items():
        if value is not None:
            words += [f"--{name.replace('_', '-')}={one}" for one in (value if isinstance(value, list) else [value])]
    inherited = (getattr(trial.model.config, "training_record", None) or {}).get("data", [])
    data = [f"the author's own data: {', '.join(sizes)}", *inherited]
    command = shlex.join([*words, "--output", "DIR"])
    record_training(trial.model, data, command, trial.fitted.settings, trial.fitted.history)
    trial.model.config.training_record["kept"] = "tuned" if trial.fitted.tuned else "probe"


def _split_table(kept: Sides, rounds: dict[str, Sides], items: Sequence[Item]) -> pd.DataFrame:
    table = scoring.item_table(items)
    side = {item: name for name, side in kept.items() for item in side}
    table["split"] = [side[item] for item in items]
    if rounds:
        fold = {item: name for name, sides in rounds.items() for item in sides["test"]}
        table["fold"] = [fold[item] for item in items]
    return table


def _say_verdict(test: Report, task: str) -> None:
    name = scoring.MAIN_SCORES[task]
    if test["beats_baseline"] is not None:
        verdict = "beats" if test["beats_baseline"] else "does not beat"
        guess = f", and {test['mean_guess_mae']:.3g} for guessing the mean" if task == "regression" else ""
        figures = f"{name} {test[name]:.3g} against {test['baseline'][name]:.3g}{guess}"
        say(f"On the test patients the model {verdict} the baseline ({test['baseline']['name']}): {figures}.")


def finetune(
    data: Any,
    output: PathLike,
    *,
    labels: Any = None,
    task: str = "recordings",
    base: PathLike | None = None,
    architecture: str | None = None,
    tokenizer: PathLike | None = None,
    sampling_rate: float | None = None,
    lead: str | int | None = None,
    file_column: str | None = None,
    label_column: str | Sequence[str] | None = None,
    patient_column: str | None = None,
    split_column: str | None = None,
    annotations: str | None = None,
    folds: int | None = None,
    **settings: Any,
) -> Report:
    """Train a model on labelled recordings, split by patient, and save it with its scores, figures and card.

    Args:
        data: A folder of recordings, a label table's path, or a DataFrame, `Dataset` or `DatasetDict` whose rows
            have a `file`, or an `array` and its `sampling_rate`.
        output: The folder to save into. A run that was interrupted there resumes, and a finished model is kept aside.
        labels: For a folder, its label table: a path or a DataFrame. The default is `labels.csv` in it.
        task: `"recordings"`, `"regression"`, `"beats"`, `"episodes"` or `"waves"`.
        base: The checkpoint to start from. The default is the best one for the task.
        architecture: Start from scratch with this model family instead.
        tokenizer: From scratch, a vocabulary to use in place of learning one.
        sampling_rate: In Hz, for recordings that state none.
        lead: The one lead to use. The default is every ECG lead that the start can read.
        file_column: The column of files or signals, if its name does not tell.
        label_column: The column of labels; or several, each of 0 and 1, or each of values for regression.
        patient_column: The column of patients. An empty name means that there is none.
        split_column: The column of splits or folds. An empty name means that there is none.
        annotations: The extension of the WFDB annotation files that hold the beats, rhythm notes or waves.
        folds: Cross-validate: test every patient once, in so many folds. The saved model then learns from them all.
        **settings: Changes to `TrainSettings`, such as `epochs`, `learning_rate` or `seed`.

    Returns:
        The scores on the `validation` and `test` patients, as saved in `metrics.json`.
    """
    check_choice("task", task, TASKS)
    if (base is not None and architecture) or (tokenizer is not None and not architecture):
        raise EcgError("A checkpoint brings its own architecture and vocabulary. Give base, or else architecture.")
    if architecture:
        check_choice("architecture", architecture, FAMILIES)
    if folds is not None and (not isinstance(folds, int) or folds < 2):
        raise EcgError(f"folds is {folds!r}. Give a whole number of at least 2.")
    base = None if architecture else base or TASKS[task]
    seed = TrainSettings.from_preset(**settings).seed
    _check_output(output, base)
    start = starting.load_start(base, task) if base else None

    label_titles: Any = [label_column] if isinstance(label_column, str) else label_column and list(label_column)
    columns = {"file": file_column, "label": label_titles, "patient": patient_column, "split": split_column}
    chosen = {role: title for role, title in columns.items() if title is not None}
    problems = Problems()
    table = load_table(data, labels, chosen, task not in starting.PER_TOKEN, problems)
    labelled = load_labels(table, row_items(table, sampling_rate, lead, problems), task, annotations, problems)
    check_recordings(labelled.items, task, problems)
    kept, rounds = _plan(labelled, task, folds, seed, problems)
    problems.raise_any()
    table.warn_of_unused()

    job = _Job(labelled, task, start, architecture, tokenizer, settings, seed, lead is not None)
    tested = []
    for number, (fold, sides) in enumerate(rounds.items(), 1):
        say(f"Fold {fold} of {len(rounds)}.")
        tested += job.trial(sides, progress_folder(output) / f"fold-{number}", fold).test
    trial = job.trial(kept, progress_folder(output))
    tested += trial.test
    if not trial.fitted.tuned:
        say("Tuning did not clearly beat a linear probe of the pretrained model, so the probe is kept.")
    metrics = {
        "validation": scoring.report(trial.validation, labelled, task),
        "test": scoring.report(tested, labelled, task),
    }

    options: dict[str, Any] = {"task": task, "base": base and _public_name(base), "architecture": architecture}
    options |= {"tokenizer": tokenizer and _public_name(tokenizer), "sampling_rate": sampling_rate, "lead": lead}
    options |= {f"{role}_column": title for role, title in chosen.items()}
    options |= {"annotations": annotations, "folds": folds}
    _record(trial, kept, options | settings)
    tables = {"predictions": scoring.prediction_table(tested, labelled, task)}
    tables["splits"] = _split_table(kept, rounds, labelled.items)
    save_results(trial.model, trial.tokenizer, output, metrics, tables, trial.fitted.history)
    _say_verdict(metrics["test"], task)
    return metrics
