"""Fine-tuning, from end to end."""

import math
import os
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from transformers import PreTrainedModel

from ..errors import EcgError, Problems, check_choice
from ..models.families import FAMILIES
from ..models.losses import MULTI_LABEL
from ..quiet import say
from ..storage import PathLike, resolve_folder, shipped_folders
from ..training import TrainSettings
from ..training.metrics import Report
from ..training.saving import progress_folder, record_training
from . import reports, scoring, splitting, starting
from .calibration import Sensitivity, wanted_sensitivities
from .checking import check_recordings
from .covariates import read_covariates
from .fitting import Fitted
from .items import Item, row_items
from .labels import in_order
from .layouts import Data, Labels, load_table
from .loading import Labelled, load_labels
from .outputs import save_results, trial_figures
from .rare_classes import leave_out, leave_out_rare
from .result_tables import night_table, prediction_table, split_table
from .splitting import FEWEST_PATIENTS, Sides
from .tables import Table
from .tasks import TASKS
from .trial import Job
from .verdict import verdict_lines
from .window_labels import SHORTEST_SECONDS, cut_windows

# The options that only some tasks take.
_TASKS_OF_OPTION = {
    "covariates": ("recordings", "regression"),
    "sensitivity": tuple(name for name, task in TASKS.items() if task.calibrated),
    "min_patients": ("recordings", "beats", "episodes", "windows"),
    "window_seconds": ("windows",),
    "context_seconds": ("windows",),
    "text_model": ("text",),
    **dict.fromkeys(("folds", "architecture", "annotations"), tuple(name for name in TASKS if name != "text")),
}
_LEAST = {"folds": 2, "min_patients": FEWEST_PATIENTS, "window_seconds": SHORTEST_SECONDS, "context_seconds": 0}


def _check_options(task: str, options: Mapping[str, Any]) -> None:
    """`options` are those that were given."""
    check_choice("task", task, TASKS)
    architecture = options.get("architecture")
    if ("base" in options and architecture) or ("tokenizer" in options and not architecture and task != "windows"):
        raise EcgError("A checkpoint brings its own architecture and vocabulary. Give base, or else architecture.")
    if architecture:
        check_choice("architecture", architecture, FAMILIES)
        if (architecture == starting.WINDOW_FAMILY) != (task == "windows"):
            raise EcgError(f"The task windows and the architecture {starting.WINDOW_FAMILY} go only with each other.")
    for name, tasks in _TASKS_OF_OPTION.items():
        if name in options and task not in tasks:
            raise EcgError(f"{name} is for the task {' or '.join(tasks)}, not {task}. Leave it out.")
    for name, least in _LEAST.items():
        value, whole = options.get(name, least), not name.endswith("seconds")
        if not isinstance(value, int if whole else int | float) or not least <= value < math.inf:
            raise EcgError(f"{name} is {value!r}. Give a {'whole ' * whole}number of at least {least:g}.")


def _check_output(output: PathLike, base: PathLike | None) -> None:
    kept = [*shipped_folders().values(), *([Path(resolve_folder(base))] if base else [])]
    if Path(output).is_file() or Path(output).resolve() in [path.resolve() for path in kept]:
        raise EcgError(f"Saving into {output} would overwrite what is there. Give a new folder.")


def _plan(
    labelled: Labelled, task: str, folds: int | None, fewest: int, seed: int, problems: Problems
) -> tuple[Sides, dict[str, Sides]]:
    """The sides of the model to keep, and of each fold. Classes that cannot be learned are left out of `labelled`."""
    several = labelled.problem_type == MULTI_LABEL
    if task == "regression":
        items = labelled.items
        if len({tuple(item.values) for item in items}) == 1 and items[0].values:
            problems.add("Give labels that differ:", f"every one is {items[0].values[0]:g}")
    elif task != "waves" and not problems.found:  # else a class may be rare only for its broken rows
        leave_out_rare(labelled, fewest, problems)
        splitting.check_classes(labelled.items, several, problems)
    if not (items := labelled.items):
        problems.raise_any()
    rounds = splitting.cross_validation(items, folds, seed, problems) if folds else {}
    kept = splitting.without_test(items, seed) if folds else splitting.one_split(items, seed, problems)
    scored = list(rounds.values()) if folds else [kept]
    unlearned = in_order(name for sides in (*scored, kept) for name in splitting.unlearned_classes(sides))
    if several and len(unlearned) < len(labelled.classes) and not problems.found:
        leave_out(labelled, unlearned, "no training patient has them")
    for sides in scored:
        splitting.check_sides(sides, not folds, problems)
    return kept, rounds


def _public_name(checkpoint: PathLike) -> str:
    """A checkpoint's name for the card, which may be shared, so without the path of a local folder."""
    return Path(checkpoint).name if Path(checkpoint).exists() else os.fspath(checkpoint)


def _record(
    model: PreTrainedModel, run: Fitted | reports.Tuned, source: Data, sides: Sides, options: dict[str, Any]
) -> None:
    sizes = (
        f"{len(side)} recordings of {len({item.patient for item in side})} patients for {name}"
        for name, side in sides.items()
        if side
    )
    words = ["ecg-lm", "finetune", "FOLDER"]
    for name, value in options.items():
        each = [f"{key}={one}" for key, one in value.items()] if isinstance(value, Mapping) else value
        words += [f"--{name.replace('_', '-')}={one}" for one in (each if isinstance(each, list) else [each])]
    inherited = (getattr(model.config, "training_record", None) or {}).get("data", [])
    data = [f"the author's own data: {', '.join(sizes)}", *inherited]
    command = shlex.join([*words, "--output", "DIR"])
    record_training(model, data, command, run.settings, run.history)
    if isinstance(source, str) and not Path(source).exists():  # the id of a data set on the Hub, for the card
        model.config.training_record["datasets"] = [source]


def _finetune_text(
    data: Data,
    table: Table,
    items: list[Item],
    output: PathLike,
    options: dict[str, Any],
    settings: dict[str, Any],
    problems: Problems,
) -> Report:
    seed, base = TrainSettings.from_preset(**settings).seed, options.get("base", TASKS["text"].start)
    model, tokenizer = reports.load_text_start(base, options.pop("text_model", None), seed)
    reports.read_reports(table, items, problems)
    check_recordings(items, "text", problems)
    sides = splitting.one_split(items, seed, problems)
    splitting.check_sides(sides, True, problems)
    problems.raise_any()
    table.warn_of_unused()
    tuned = reports.fit_reports(model, tokenizer, sides, settings, progress_folder(output))
    _record(model, tuned, data, sides, options | {"base": _public_name(base)} | settings)
    tables = {"predictions": tuned.predictions, "splits": split_table(sides, {}, items)}
    save_results(model, tokenizer, output, tuned.metrics, tables)
    for line in verdict_lines(tuned.metrics["test"], TASKS["text"].main_score):
        say(line)
    return tuned.metrics


def finetune(
    data: Data,
    output: PathLike,
    *,
    labels: Labels | None = None,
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
    covariates: str | Sequence[str] | None = None,
    min_patients: int | None = None,
    sensitivity: Sensitivity = None,
    window_seconds: float | None = None,
    context_seconds: float | None = None,
    text_model: str | None = None,
    **settings: Any,
) -> Report:
    """Train a model on labelled recordings, split by patient, and save it with its scores, figures and card.

    Args:
        data: A folder of recordings, a label table, a stacked array, or a data set: saved, in Parquet, on the Hub or in
            memory, streaming or not. A row has a `file`, or an `array` or `peaks` with its `sampling_rate`.
        output: The folder to save into. A run that was interrupted there resumes, and a finished model is kept aside.
        labels: For a folder or a stack, its label table: a path or a DataFrame. The default is `labels.csv`.
        task: `"recordings"`, `"regression"`, `"beats"`, `"episodes"`, `"waves"`, `"windows"` or `"text"`.
        base: The checkpoint to start from. The default is the best one for the task.
        architecture: Start from scratch with this model family instead.
        tokenizer: From scratch or for windows, the vocabulary to use.
        sampling_rate: In Hz, for recordings that state none.
        lead: The one lead to use. The default is every ECG lead that the start can read.
        file_column: The column of files or signals, if its name does not tell.
        label_column: The column of labels; or several, each of 0 and 1, or each of values for regression.
        patient_column: The column of patients. An empty name means that there is none.
        split_column: The column of splits or folds. An empty name means that there is none.
        annotations: The extension of the WFDB annotation files that hold the beats, rhythm notes, waves or windows.
        folds: Cross-validate: test every patient once, in so many folds. The saved model then learns from them all.
        covariates: Columns, such as age and sex, that the model and the baseline read too.
        min_patients: Labels that fewer patients have are left out. The default, and the least, is 3.
        sensitivity: Set the thresholds for this sensitivity, or for each named class's, and not for the best F1.
        window_seconds: The length of a window. The default is that of the labelled ones, or else 30.
        context_seconds: How far before and after a window the model reads. The default is chosen on validation.
        text_model: For the task `text`, a folder that holds the text model, in place of the Hub's.
        **settings: Changes to `TrainSettings`, such as `epochs`, `learning_rate` or `seed`.

    Returns:
        The scores on the `validation` and `test` patients, as saved in `metrics.json`.
    """
    label_titles, covariates = (
        [n] if isinstance(n, str) else list(n or ()) or None for n in (label_column, covariates)
    )
    columns = {"file": file_column, "label": label_titles, "patient": patient_column, "split": split_column}
    chosen = {role: title for role, title in columns.items() if title is not None}
    options: dict[str, Any] = {"task": task, "base": base, "architecture": architecture, "tokenizer": tokenizer}
    options |= {"sampling_rate": sampling_rate, "lead": lead} | {f"{role}_column": n for role, n in chosen.items()}
    options |= {"annotations": annotations, "folds": folds, "covariates": covariates, "min_patients": min_patients}
    options |= {"sensitivity": sensitivity, "window_seconds": window_seconds, "context_seconds": context_seconds}
    options |= {"text_model": text_model}
    options = {name: value for name, value in options.items() if value is not None}
    _check_options(task, options)
    if task == "windows":
        base, architecture = base or tokenizer, None
    base = None if architecture else base or TASKS[task].start
    seed = TrainSettings.from_preset(**settings).seed
    _check_output(output, base)
    start = starting.load_start(base, task) if base and task != "text" else None

    problems = Problems()
    table = load_table(data, labels, chosen, not TASKS[task].per_token, problems, sampling_rate)
    items = row_items(table, sampling_rate, lead, problems)
    if task == "text":
        return _finetune_text(data, table, items, output, options, settings, problems)
    read_covariates(table, items, covariates or (), problems)
    labelled = load_labels(table, items, task, annotations, problems)
    check_recordings(labelled.items, task, problems)
    if task == "windows":
        labelled.window_seconds = cut_windows(labelled.items, window_seconds)
    kept, rounds = _plan(labelled, task, folds, min_patients or FEWEST_PATIENTS, seed, problems)
    problems.raise_any()
    wanted = wanted_sensitivities(sensitivity, labelled.classes, labelled.problem_type)
    table.warn_of_unused()

    job = Job(labelled, task, start, architecture, tokenizer, settings, seed, lead is not None, wanted, context_seconds)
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

    folders = {"tokenizer": base} if task == "windows" else {"base": base, "tokenizer": tokenizer}
    options = {name: value for name, value in options.items() if name != "base"}
    options |= {name: _public_name(path) for name, path in folders.items() if path}
    _record(trial.model, trial.fitted, data, kept, options | settings)
    trial.model.config.training_record["kept"] = "tuned" if trial.fitted.tuned else "probe"
    tables = {
        "predictions": prediction_table(tested, labelled, task),
        "splits": split_table(kept, rounds, labelled.items),
    }
    if task == "windows":
        tables["nights"] = night_table(tested, labelled)
    figures = trial_figures(trial, tested, metrics["test"], tables["predictions"])
    save_results(trial.model, trial.tokenizer, output, metrics, tables, figures)
    for line in verdict_lines(metrics["test"], TASKS[task].main_score):
        say(line)
    return metrics
