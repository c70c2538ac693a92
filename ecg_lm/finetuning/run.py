"""Fine-tuning, from end to end: load, split, fit, calibrate, evaluate and save."""

import math
import os
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from transformers import AutoModelForTokenClassification, PreTrainedModel

from ..data.load import database_of
from ..errors import EcgError, Problems, check_choice
from ..io.leads import LeadChoice
from ..io.units import check_unit
from ..jobs.identity import Identity, digest, identity
from ..jobs.progress import resuming
from ..models.covariates import Covariate
from ..models.families import FAMILIES
from ..models.loading import load_pair
from ..outputs import check_folder
from ..quiet import say
from ..storage import PathLike, public_name, resolve_folder, shipped_folders
from ..tokenization.base import EcgTokenizer
from ..training import TrainSettings
from ..training.metrics import Report
from ..training.saving import record_training
from .annotations import SHORTEST_WINDOW_SECONDS
from .baselines import best_baseline, linear_baseline, tree_baseline
from .calibrate import Calibration, Prediction, Sensitivity, calibrate, wanted_sensitivities
from .cohort import summary_of
from .covariates import fit_covariates
from .data import check_recordings, read_labels
from .encoding import Encoding, model_logits, truth_of, with_covariates
from .explanation import explanation_figures
from .fit import Fitted, fit, fold_columns, scale_outputs
from .layouts import Data, Labels, load_table
from .model import (
    WINDOW_FAMILY,
    Base,
    Head,
    from_checkpoint,
    from_scratch,
    is_wave_family,
    load_base,
    remember_inputs,
    window_model,
)
from .records import DEFAULT_VOCABULARY, TASKS, LabelledData, Reading, Record, groups_of
from .results import learning_figure, result_figures, result_tables, save_results, split_table
from .scores import Result, encode, predict, report, verdict_lines
from .split import FEWEST_PATIENTS, Plan, Splits, plan_splits
from .survival import fit_hazard, plan_horizon
from .tables import as_names, chosen_columns, natural_key
from .text import Tuned, fit_reports, load_text_base
from .waves import fit_waves
from .windows import fit_windows

# The options that only some tasks take.
_TASKS_OF_OPTION = {
    "covariates": ("recordings", "regression", "survival"),
    "time_column": ("survival",),
    "horizon": ("survival",),
    "sensitivity": tuple(name for name, task in TASKS.items() if task.calibrated),
    "min_patients": ("recordings", "beats", "episodes", "windows"),
    "window_seconds": ("windows",),
    "context_seconds": ("windows",),
    "text_model": ("text",),
    **dict.fromkeys(
        ("folds", "architecture", "annotations", "skip_bad"), tuple(name for name in TASKS if name != "text")
    ),
}
_NOT_IN_IDENTITY = ("base", "tokenizer", "text_model", "checkpoint_seconds")  # models count by their contents
_LEAST = {"folds": 2, "min_patients": FEWEST_PATIENTS, "window_seconds": SHORTEST_WINDOW_SECONDS, "context_seconds": 0}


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
    lead: LeadChoice = None,
    unit: str | None = None,
    file_column: str | None = None,
    label_column: str | Sequence[str] | None = None,
    time_column: str | None = None,
    patient_column: str | None = None,
    split_column: str | None = None,
    annotations: str | None = None,
    folds: int | None = None,
    covariates: str | Sequence[str] | None = None,
    min_patients: int | None = None,
    sensitivity: Sensitivity = None,
    horizon: float | None = None,
    window_seconds: float | None = None,
    context_seconds: float | None = None,
    text_model: str | None = None,
    skip_bad: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> Report:
    """Train a model on labelled recordings, split by patient, and save it with its scores, figures and card.

    Args:
        data: A folder of recordings, a label table, a stacked array, or a data set: saved, in Parquet, on the Hub or in
            memory, streaming or not. A row has a `file`, or an `array` or `peaks` with its `sampling_rate`.
        output: The folder to save into. A run that was interrupted there resumes, and a finished model is kept aside.
        labels: For a folder or a stack, its label table: a path or a DataFrame. The default is `labels.csv`.
        task: `"recordings"`, `"regression"`, `"survival"`, `"beats"`, `"episodes"`, `"waves"`, `"windows"` or `"text"`.
        base: The checkpoint to start from. The default is the best one for the task.
        architecture: Start from scratch with this model family instead.
        tokenizer: From scratch or for windows, the vocabulary to use. The default is `wave-v2`, where it fits.
        sampling_rate: In Hz, for recordings that state none.
        lead: The leads to use, such as `"II"` or `"I,II,V2"`. The default is every ECG lead that the start can read.
        unit: For recordings that state none: `"mV"`, `"uV"`, `"V"`, or `"none"` to do without size.
        file_column: The column of files or signals, if its name does not tell.
        label_column: The column of labels; or several, each of 0 and 1, or each of values for regression.
            For survival, it is 1 for the event and 0 for none.
        time_column: For survival, the column of times to the event or to the end of the follow-up, in any one unit.
        patient_column: The column of patients. An empty name means that there is none. Without one, recordings
            that look like one person's are kept together.
        split_column: The column of splits or folds. An empty name means that there is none.
        annotations: The extension of the WFDB annotation files that hold the beats, rhythm notes, waves or windows.
        folds: Cross-validate: test every patient once, in so many folds. The saved model then learns from them all.
        covariates: Columns, such as age and sex, that the model and the baseline read too.
        min_patients: Labels that fewer patients have are left out. The default, and the least, is 3.
        sensitivity: Set the thresholds for this sensitivity, or for each named class's, and not for the best F1.
        horizon: For survival, the time by which chances are given and judged. The default is near the median time.
        window_seconds: The length of a window. The default is that of the labelled ones, or else 30.
        context_seconds: How far before and after a window the model reads. The default is chosen on validation.
        text_model: For the task `text`, a folder that holds the text model, in place of the Hub's.
        skip_bad: Name and leave out the recordings that cannot be used. By default they are an error.
        overwrite: Replace files in `output` that this package did not write, and give up another unfinished run there.
        **settings: Changes to `TrainSettings`, such as `epochs`, `learning_rate` or `seed`.

    Returns:
        The scores on the `validation` and `test` patients, as saved in `metrics.json`.
    """
    covariates = as_names(covariates)
    chosen = chosen_columns(file_column, label_column, time_column, patient_column, split_column)
    reading = Reading(sampling_rate, lead, unit)
    options: dict[str, Any] = {"task": task, "base": base, "architecture": architecture, "tokenizer": tokenizer}
    options |= reading._asdict() | {f"{role}_column": column for role, column in chosen.items()}
    options |= {"annotations": annotations, "folds": folds, "covariates": covariates, "min_patients": min_patients}
    options |= {"sensitivity": sensitivity, "window_seconds": window_seconds, "context_seconds": context_seconds}
    options |= {"text_model": text_model, "horizon": horizon, "skip_bad": skip_bad or None}
    options = {name: value for name, value in options.items() if value is not None}
    _check_options(task, options)
    seed = TrainSettings.from_preset(**settings).seed
    if task == "windows":  # its network is always new, so it starts from a vocabulary
        base = options["tokenizer"] = options.pop("base", tokenizer) or TASKS[task].base
    elif not architecture:
        base = options["base"] = base or TASKS[task].base
    models = [name for name in (base, tokenizer) if name]
    tables = [path for path in (data, labels) if isinstance(path, str | os.PathLike) and Path(path).is_file()]
    check_folder(
        output, inputs=[*tables, *map(resolve_folder, models), *shipped_folders().values()], overwrite=overwrite
    )
    start = None
    if base:
        start = Base(*load_text_base(base, text_model, seed)) if task == "text" else load_base(base, task)

    problems = Problems()
    table = load_table(data, labels, chosen, not TASKS[task].per_token, problems, reading)
    labelled = read_labels(table, task, reading, problems, annotations, covariates or ())
    labelled.skip_bad = skip_bad
    check_recordings(labelled, problems, window_seconds)
    plan = plan_splits(labelled, folds, min_patients or FEWEST_PATIENTS, seed, problems)
    if task == "survival" and not problems.found:
        labelled.horizon = plan_horizon(labelled, plan, horizon, problems)
    problems.raise_any()
    sensitivities = wanted_sensitivities(sensitivity, labelled.classes, labelled.problem_type)

    with resuming(output, _identity(labelled, plan, models, options | settings), overwrite) as progress:
        finished = _train_and_test(_Experiment(labelled, start, options, settings, sensitivities), plan, progress)
        _record_training(finished, data, labelled, plan.final, options | settings)
        saved = finished.tables | {"splits": split_table(plan, labelled.records)}
        save_results(finished.model, finished.tokenizer, output, finished.scores, saved, finished.figures)
    for line in verdict_lines(finished.scores["test"], TASKS[task].main_score):
        say(line)
    return finished.scores


def _check_options(task: str, options: Mapping[str, Any]) -> None:
    """`options` are those that were given."""
    check_choice("task", task, TASKS)
    check_unit(options.get("unit"))
    architecture = options.get("architecture")
    if ("base" in options and architecture) or ("tokenizer" in options and not architecture and task != "windows"):
        raise EcgError("A checkpoint brings its own architecture and vocabulary. Give base, or else architecture.")
    if architecture:
        check_choice("architecture", architecture, FAMILIES)
        if (architecture == WINDOW_FAMILY) != (task == "windows"):
            raise EcgError(f"The task windows and the architecture {WINDOW_FAMILY} go only with each other.")
    for name, tasks in _TASKS_OF_OPTION.items():
        if name in options and task not in tasks:
            raise EcgError(f"{name} is for the task {' or '.join(tasks)}, not {task}. Leave it out.")
    for name, least in _LEAST.items():
        value, whole = options.get(name, least), not name.endswith("seconds")
        if not isinstance(value, int if whole else int | float) or not least <= value < math.inf:
            raise EcgError(f"{name} is {value!r}. Give a {'whole ' * whole}number of at least {least:g}.")


class _Run(NamedTuple):
    """One model, fitted on one split, and how it did."""

    model: PreTrainedModel
    tokenizer: EcgTokenizer
    fitted: Fitted
    validation: list[Result]
    test: list[Result]


@dataclass
class _Experiment:
    """What the folds of a cross-validation share.

    Attributes:
        base: None to start from scratch, with the `architecture` and the `tokenizer` of the options.
        options: Those of `finetune` that were given.
        settings: The caller's changes to `TrainSettings`.
        sensitivities: The one wanted for each class, if any.
        encoded: Each record's encoding, under the fingerprint of the last vocabulary that was used.
    """

    data: LabelledData
    base: Base | None
    options: Mapping[str, Any]
    settings: dict[str, Any]
    sensitivities: list[float | None]
    encoded: dict[str, dict[Record, Encoding]] = field(default_factory=dict)

    @property
    def seed(self) -> int:
        return TrainSettings.from_preset(**self.settings).seed

    def run(self, splits: Splits, state_dir: Path, fold: str | None = None) -> _Run:
        """Without a `fold`, the model is the one to keep."""
        data, task = self.data, self.data.task
        covariates = fit_covariates(splits["train"], splits["validation"], data.records)
        model, tokenizer = self._new_model(splits["train"], covariates)
        train, validation, test = self._encode(splits, model, tokenizer, covariates)
        if fold is None:
            leads = remember_inputs(model.config, tokenizer, train, task, "lead" in self.options)
            say(f"Training {_model_name(self.options)}. {leads}")

        if task == "waves":
            fitted = fit_waves(model, tokenizer, train, validation, self.settings, state_dir)
            validated = predict(model, tokenizer, validation, task)
        else:
            if task == "windows":
                chooses_context = "context_seconds" not in self.options
                model, fitted = fit_windows(model, train, validation, chooses_context, self.settings, state_dir)
            else:
                fitted = fit(model, train, validation, TASKS[task].per_token, bool(self.base), self.settings, state_dir)
            calibration = calibrate(fitted.held_out, truth_of(train + validation), data, self.sensitivities)
            if calibration.scaling:
                scale_outputs(model, calibration.scaling)
            if task == "survival":
                calibration = _with_hazard(calibration, model, fitted, train + validation, data)
            validated = calibration.predictions(fitted.validation)
            if calibration.thresholds is not None:
                model.config.thresholds = dict(zip(data.classes, calibration.thresholds.tolist(), strict=True))

        tested = []
        if test:
            known = train + validation
            rivals = self._baseline(train, validation, test), self._without_ecg(known, test, covariates)
            rows = zip(test, predict(model, tokenizer, test, task), *rivals, strict=True)
            tested = [Result(*row, fold) for row in rows]
        return _Run(model, tokenizer, fitted, list(map(Result, validation, validated)), tested)

    def _new_model(self, train: Sequence[Record], covariates: list[Covariate]) -> tuple[PreTrainedModel, EcgTokenizer]:
        head = Head(self.data, covariates, self.seed)
        if self.base is None:
            return from_scratch(self.options["architecture"], self.options.get("tokenizer"), train, head)
        if self.data.task == "windows":
            return window_model(self.base.tokenizer, head, self.options.get("context_seconds")), self.base.tokenizer
        return from_checkpoint(self.base, head), self.base.tokenizer

    def _encode(
        self, splits: Splits, model: PreTrainedModel, tokenizer: EcgTokenizer, covariates: Sequence[Covariate]
    ) -> Iterator[list[Encoding]]:
        """Each split's encodings. Those to learn from are sorted, so that the order of a table does not matter."""
        vocabulary = tokenizer.vocabulary.fingerprint
        if vocabulary not in self.encoded:
            self.encoded = {vocabulary: encode(self.data, model, tokenizer)}
        for name, records in splits.items():
            if name != "test":
                records = sorted(records, key=lambda record: (record.rank, natural_key(Path(record.name).stem)))
            found = [each for each in map(self.encoded[vocabulary].get, records) if each and each.examples]
            if records and not found:
                raise EcgError(f"Nothing that is labelled was found for {name}. Check the labels' samples.")
            yield [with_covariates(encoding, covariates) for encoding in found]

    def _baseline(self, train: list[Encoding], validation: list[Encoding], test: list[Encoding]) -> list[Prediction]:
        if self.data.task == "waves":
            return predict(*load_pair(TASKS["waves"].base, AutoModelForTokenClassification), test, "waves")
        known = train + validation
        truth = truth_of(known)
        if not TASKS[self.data.task].per_token:
            logits, held_out = best_baseline(train, validation, test, self.data, self.seed)
            return calibrate(held_out, truth, self.data, self.sensitivities).predictions(logits)
        x, tested = np.concatenate([encoding.measures for encoding in known]), [encoding.measures for encoding in test]
        if self.data.task == "windows":
            return list(map(Prediction, tree_baseline(x, truth, tested, len(self.data.classes), self.seed)))
        logits, held_out = linear_baseline(x, truth, fold_columns(known, self.seed), tested, self.data)
        return calibrate(held_out, truth, self.data, self.sensitivities).predictions(logits)

    def _without_ecg(
        self, known: list[Encoding], test: list[Encoding], covariates: Sequence[Covariate]
    ) -> Sequence[Prediction | None]:
        """What can be said without the recording: the mean of values, or the hazard from the covariates alone."""
        truth, width = truth_of(known), sum(covariate.width for covariate in covariates)
        if self.data.task == "regression":
            return [Prediction(truth.mean(axis=0, keepdims=True))] * len(test)
        if self.data.task != "survival" or not width:
            return [None] * len(test)
        x = np.concatenate([encoding.measures[:, -width:] for encoding in known])
        tested = [encoding.measures[:, -width:] for encoding in test]
        logits, held_out = linear_baseline(x, truth, fold_columns(known, self.seed), tested, self.data)
        return calibrate(held_out, truth, self.data, self.sensitivities).predictions(logits)


def _with_hazard(
    calibration: Calibration, model: PreTrainedModel, fitted: Fitted, known: Sequence[Encoding], data: LabelledData
) -> Calibration:
    """Fit the baseline hazard of a model that is scaled, and note it in its config. Out-of-fold logits serve best."""
    if calibration.scaling and fitted.held_out and len(fitted.held_out.truth) == len(known):
        logits = calibration.scaling(fitted.held_out.logits)
    else:
        logits = np.concatenate(model_logits(model, known))
    hazard = fit_hazard(logits[:, 0], [encoding.record for encoding in known], data)
    model.config.survival = hazard._asdict()
    return calibration._replace(hazard=hazard)


class _Finished(NamedTuple):
    """What is saved."""

    model: PreTrainedModel
    tokenizer: EcgTokenizer
    fitted: Fitted | Tuned
    scores: Report
    tables: dict[str, pd.DataFrame]
    figures: Iterable[tuple[str, Figure]] = ()


def _train_and_test(experiment: _Experiment, plan: Plan, progress: Path) -> _Finished:
    data, tested = experiment.data, []
    if data.task == "text":
        assert experiment.base
        model, tokenizer = experiment.base
        assert model
        say(f"Training {_model_name(experiment.options)}. Reading every ECG lead that was given.")
        tuned = fit_reports(model, tokenizer, data, plan.final, experiment.settings, progress)
        scores = {name: report(results, data, intervals=True) for name, results in tuned.results.items()}
        return _Finished(model, tokenizer, tuned, scores, result_tables(tuned.results["test"], data))
    for number, (fold, splits) in enumerate(plan.folds.items(), 1):
        say(f"Fold {fold} of {len(plan.folds)}.")
        tested += experiment.run(splits, progress / f"fold-{number}", fold).test
    run = experiment.run(plan.final, progress)
    tested += run.test
    if not run.fitted.tuned:
        say("Tuning did not clearly beat a linear probe of the pretrained model, so the probe is kept.")
    scores = {"validation": report(run.validation, data, intervals=False), "test": report(tested, data, intervals=True)}
    figures = chain(
        [("learning_curves", learning_figure(run.fitted))],
        result_figures(tested, scores["test"], data),
        explanation_figures(run.model, run.tokenizer, [result.encoding for result in tested]),
    )
    return _Finished(run.model, run.tokenizer, run.fitted, scores, result_tables(tested, data), figures)


def _model_name(options: Mapping[str, Any]) -> str:
    if "base" in options:
        return f"from {options['base']}"
    architecture = options.get("architecture", WINDOW_FAMILY)
    vocabulary = DEFAULT_VOCABULARY if is_wave_family(architecture) else "a vocabulary of its own"
    return f"a new {architecture} on {options.get('tokenizer', vocabulary)}"


def _identity(data: LabelledData, plan: Plan, models: Sequence[PathLike], options: Mapping[str, Any]) -> Identity:
    """The rows are hashed as they were read, since a table or its signals may be in memory."""
    files = dict.fromkeys(record.path for record in data.records if record.path)
    rows = [
        part
        for splits in (plan.final, *plan.folds.values())
        for name, records in splits.items()
        for r in records
        for part in (name, r.group, r.labels, r.values, r.report, r.marks, r.part, r.covariates)
    ]
    given = {name: value for name, value in options.items() if name not in _NOT_IN_IDENTITY}
    recordings = digest(record.checksum for record in data.records)
    return identity(files, models, recordings=recordings, labels=digest(rows), **given)


def _record_training(
    finished: _Finished, source: Data, data: LabelledData, splits: Splits, options: Mapping[str, Any]
) -> None:
    """Note in the config how the model was made, with no path and no count of patients who were not named."""
    sizes = []
    for name, records in splits.items():
        people = f" of {len(groups_of(records))} patients" if data.patients_are_known else ""
        sizes += [f"{len(records)} recordings{people} for {name}"] if records else []
    database = database_of(source)
    words = ["ecg-lm", "finetune", f"--database={database}" if database else "FOLDER"]
    for name, value in options.items():
        if name in ("base", "tokenizer"):
            value = public_name(value)
        each = [f"{key}={one}" for key, one in value.items()] if isinstance(value, Mapping) else value
        if name == "skip_bad":
            words.append("--skip-bad")
        elif name != "text_model":
            words += [f"--{name.replace('_', '-')}={one}" for one in (each if isinstance(each, list) else [each])]
    model, fitted = finished.model, finished.fitted
    inherited = (getattr(model.config, "training_record", None) or {}).get("data", [])
    origin = f"{database} as the loader reads it" if database else "the author's own data"
    lines = [f"{origin}: {', '.join(sizes)}", *inherited]
    record_training(model, lines, shlex.join([*words, "--output", "DIR"]), fitted.settings, fitted.history)
    model.config.training_record["cohort"] = summary_of(splits["train"] + splits["validation"])
    if isinstance(fitted, Fitted):
        model.config.training_record["kept"] = "tuned" if fitted.tuned else "probe"
    if isinstance(source, str) and not Path(source).exists():  # the id of a data set on the Hub, for the card
        model.config.training_record["datasets"] = [source]
