"""Scoring a saved model on new labelled data, as a whole and in subgroups. Nothing in the model changes."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import pipelines
from ..errors import EcgError, EcgWarning, Problems
from ..hub.cards import pipeline_task
from ..io.label_table import candidates
from ..io.leads import LeadChoice
from ..io.recording import Recording, Source
from ..io.units import check_unit
from ..models.covariates import saved_covariates
from ..models.loading import load_config
from ..models.losses import MULTI_LABEL, REGRESSION
from ..models.survival import is_survival, saved_hazard
from ..outputs import SCORED_MODEL, check_scores_folder, replacing_scores
from ..pipelines.classification import saved_thresholds
from ..pipelines.inputs import leads_read, open_for, trained_leads
from ..processes import process_state
from ..quiet import say
from ..storage import PathLike, public_name, resolve_folder
from ..tokenization.batching import Steps, attempts
from ..training.metrics import Report
from . import cohort
from .calibrate import Prediction
from .data import check_recordings, read_labels
from .encoding import Encoding
from .layouts import Data, Labels, load_table
from .matching import match_labels, with_model_columns
from .records import TASKS, LabelledData, Reading, Record, RecordWarnings, groups_of
from .results import result_figures, result_tables, split_table, write_results
from .scores import FEWEST_TESTED, Result, encode, predict, report
from .split import Plan
from .survival import patients_with_event
from .tables import Table, as_names, chosen_columns, in_order, listed
from .text import rank_reports

_TASK_OF_PIPELINE = {
    pipelines.CLASSIFICATION: "recordings",
    pipelines.BEATS: "beats",
    pipelines.EPISODES: "episodes",
    pipelines.DELINEATION: "waves",
    pipelines.WINDOWS: "windows",
    pipelines.ZERO_SHOT: "text",
}
Subgroups = dict[str, dict[str, list[Result]]]  # by column, and by its value


def evaluate(
    model: PathLike,
    data: Data,
    output: PathLike | None = None,
    *,
    labels: Labels | None = None,
    by: str | Sequence[str] | None = None,
    sampling_rate: float | None = None,
    lead: LeadChoice = None,
    unit: str | None = None,
    file_column: str | None = None,
    label_column: str | Sequence[str] | None = None,
    time_column: str | None = None,
    patient_column: str | None = None,
    annotations: str | None = None,
    horizon: float | None = None,
    text_model: str | None = None,
    overwrite: bool = False,
) -> Report:
    """Score a saved model on every row of some labelled data, with its own task, leads, covariates and thresholds.

    Args:
        model: A shipped name, a folder or a Hub id.
        data: In any layout that `finetune` takes.
        output: A folder for the scores, predictions and figures, as `finetune` writes them.
        labels: For a folder or a stack, its label table: a path or a DataFrame. The default is `labels.csv`.
        by: Columns, such as sex or site, for each value of which the scores are repeated.
        sampling_rate: In Hz, for recordings that state none.
        lead: The leads to use, in place of the model's own.
        unit: For recordings that state none: `"mV"`, `"uV"`, `"V"`, or `"none"` to do without size.
        file_column: The column of files or signals, if its name does not tell.
        label_column: As for `finetune`. Columns that are named like the model's labels are found.
        time_column: For survival, the column of times, in the model's unit. One with the name that it had is found.
        patient_column: The column of patients. An empty name means that there is none.
        annotations: The extension of the WFDB annotation files that hold the labels.
        horizon: For survival, the time by which chances are given and judged. The default is the model's.
        text_model: For a model of text, a folder that holds the text model, in place of the Hub's.
        overwrite: Replace files in `output` that are not an earlier run's.

    Returns:
        What is saved as `metrics.json`: the scores under `test`, and under `by` for each column and value. `warnings`
        says how the labels and the cohort differ from the model's, and whether it has learned from the recordings.
    """
    check_unit(unit)
    if output is not None:
        tables = [path for path in (data, labels) if isinstance(path, str | Path) and Path(path).is_file()]
        check_scores_folder(output, resolve_folder(model), inputs=tables, overwrite=overwrite)
    pipeline, task = _load(model, horizon, text_model)
    if time_column and task != "survival":
        raise EcgError(f"{model} gives no hazard, so it is scored without times. Leave out --time-column.")

    problems, reading = Problems(), Reading(sampling_rate, lead, unit)
    chosen = chosen_columns(file_column, label_column, time_column, patient_column, None)
    table = _without_splits(load_table(data, labels, chosen, not TASKS[task].per_token, problems, reading))
    labelled, notes = _read(table, pipeline, task, reading, annotations, as_names(by) or (), problems)
    results = _results(pipeline, labelled)
    tested = [result.encoding.record for result in results]
    if not results:
        raise EcgError("Nothing that is labelled could be read. Check the recordings, and the labels' samples.")
    if unread := len(labelled.records) - len(results):
        notes.append(f"{unread} recordings are left out, as nothing that is labelled could be read in them.")

    scores: Report = {SCORED_MODEL: public_name(model), "test": report(results, labelled, intervals=True)}
    copies, namesakes, met = _recordings_met(labelled, model, pipeline.model.config)
    seen = copies + namesakes
    unseen = set(cohort.without_groups_of(seen, tested))
    if seen and not _why_not_scored(others := [r for r in results if r.encoding.record in unseen], task):
        scores["unseen"] = report(others, labelled, intervals=True)
    subgroups, too_small = _subgroups(results, task)
    for column, own in subgroups.items():
        scores.setdefault("by", {})[column] = {value: report(each, labelled, True) for value, each in own.items()}
    if too_small:
        scores["not_scored"] = too_small
    scores["warnings"] = [*notes, *met, *_cohort_warnings(tested, pipeline.model.config), *_too_few(scores)]

    for line in scores["warnings"]:
        warnings.warn(line, EcgWarning, stacklevel=2)
    if output is not None and process_state().is_main_process:
        figures = chain(
            result_figures(results, scores["test"], labelled), _subgroup_figures(subgroups, scores, labelled)
        )
        with replacing_scores(output) as folder:
            write_results(folder, scores, _tables(results, labelled, set(copies), set(namesakes)), figures)
    return scores


# The model and the data


def _load(name: PathLike, horizon: float | None, text_model: str | None) -> tuple[Any, str]:
    """The model in its pipeline, and its task."""
    kind = pipeline_task(load_config(name).to_dict())
    if kind not in _TASK_OF_PIPELINE:
        raise EcgError(f"{name} has no head that gives labels. Fine-tune it, or give a model such as `statements`.")
    pipeline, task = pipelines.load_pipeline(str(kind), name), _TASK_OF_PIPELINE[str(kind)]
    config = pipeline.model.config
    if task == "text":
        pipeline.model.text_folder = text_model
    if task == "recordings" and pipeline.problem_type == REGRESSION:
        task = "survival" if is_survival(config) else "regression"
    if hazard := saved_hazard(config, horizon):
        config.survival = hazard._asdict()
    return pipeline, task


def _without_splits(table: Table) -> Table:
    """Every row is scored, whatever a column says of its split or fold."""
    if columns := [column for role in ("split", "fold") for column in candidates(table.column_names, role)]:
        say(f"Every row is scored, whatever its {columns[0]}. --by {columns[0]} scores each apart.")
    table.used.update(columns)
    table.chosen = {**table.chosen, "split": "", "fold": ""}
    return table


def _read(
    table: Table,
    pipeline: Any,
    task: str,
    reading: Reading,
    annotations: str | None,
    by: Sequence[str],
    problems: Problems,
) -> tuple[LabelledData, list[str]]:
    """The checked records with their labels in the model's terms, and how those differed."""
    config = pipeline.model.config
    table = with_model_columns(table, config, task)
    covariates = [covariate.name for covariate in saved_covariates(config)]
    if missing := [name for name in covariates if table.spelled(name) is None]:
        raise EcgError(f"The model also reads {' and '.join(missing)}. Add that to the table. {table.listing()}")
    data = read_labels(table, task, reading, problems, annotations, covariates, by)
    problems.raise_any()
    notes = match_labels(data, table, config, getattr(pipeline, "problem_type", config.problem_type))
    data.trains = False
    if hazard := saved_hazard(config):
        data.horizon = hazard.horizon

    to_read_again = set() if pipeline.task == pipelines.CLASSIFICATION else set(data.records)

    def in_own_leads(record: Record, value: Any, **options: Any) -> Source:
        source = open_for(config, value, **options)
        own = trained_leads(source, config) if isinstance(source, Recording) else source
        if own is not source:
            to_read_again.add(record)
        return own

    for record in data.records:  # so that a hash is of the lead that it was of in training
        record.open = partial(in_own_leads, record)
    check_recordings(data, problems, getattr(config, "window_seconds", None))
    for record in to_read_again:  # what was kept of it is not what the pipeline takes
        record.kept, record.tokens = None, {}
    problems.raise_any()
    return data, notes


# The model's answers


def _results(pipeline: Any, data: LabelledData) -> list[Result]:
    """Each recording is shown to the model as its pipeline shows it."""
    model, tokenizer = pipeline.model, pipeline.tokenizer
    opened = partial(open_for, model.config)

    def prepared(value: Any, **options: Any) -> Source:
        return pipeline.prepared(opened(value, **options))

    is_whole = pipeline.task == pipelines.CLASSIFICATION
    for record in data.records:
        record.open = opened if is_whole else prepared
    if is_whole:
        results = list(_classified(pipeline, data))
    elif data.task == "text":
        results = rank_reports(model, tokenizer, data)
    else:
        encodings = [encoding for encoding in encode(data, model, tokenizer).values() if encoding.examples]
        results = list(map(Result, encodings, predict(model, tokenizer, encodings, data.task))) if encodings else []
    leads = dict.fromkeys(lead for result in results for lead in result.encoding.leads)
    say(f"The model read {f'lead {listed(list(leads), len(leads))}' if leads else 'beat times alone'}.")
    return results


def _classified(pipeline: Any, data: LabelledData) -> Iterator[Result]:
    """By the very calls that `classify` makes. A recording that it finds unreadable has no result."""
    notes, problems = RecordWarnings(data), Problems()
    config, columns = pipeline.model.config, [0]
    if len(pipeline.labels) > 1:
        columns = [pipeline.labels.index(name) for name in data.classes]
    thresholds = saved_thresholds(config)[columns] if getattr(config, "thresholds", None) else None

    def read(record: Record) -> dict[str, Any]:
        return pipeline.open(record.read(), covariates=record.covariates)

    def finish(case: dict[str, Any]) -> tuple[list[float], list[str]]:
        """The values that are scored, and the leads that gave them."""
        answer = pipeline.postprocess(case)
        scores = {entry["label"]: entry["score"] for entry in answer}
        values = [scores.get(pipeline.labels[column], math.nan) for column in columns]
        chance = [answer[0]["chance"]] if "chance" in answer[0] else []
        return values + chance, leads_read(case["recording"], pipeline.tokenizer)

    steps = Steps(read, pipeline.prepare, pipeline.run_batch, finish, itemgetter("recording"))
    for record, attempt in zip(data.records, attempts(steps, data.records, "scoring", len(data.records)), strict=True):
        with notes.about(record, problems):
            for note in attempt.notes:
                warnings.warn(note, EcgWarning, stacklevel=2)
            if attempt.error:
                raise attempt.error
        values, leads = attempt.value or ([math.nan], [])
        if not np.isnan(values).any():
            encoding = Encoding(record, [], _truth(record, data), leads)
            yield Result(encoding, Prediction(np.array([values]), thresholds))
    problems.raise_any()
    notes.give()


def _truth(record: Record, data: LabelledData) -> np.ndarray:
    if data.problem_type == REGRESSION:
        return np.array([record.values])
    present = np.isin(data.classes, record.labels)[None]
    return present.astype(np.float32) if data.problem_type == MULTI_LABEL else present.argmax(axis=1)


# Subgroups


def _why_not_scored(results: Sequence[Result], task: str) -> str | None:
    records = [result.encoding.record for result in results]
    if (patients := len(groups_of(records))) < FEWEST_TESTED:
        return f"{patients} patients"
    if task == "survival" and (events := patients_with_event(records)) < FEWEST_TESTED:
        return f"{events} patients with the event"
    return None


def _subgroups(results: Sequence[Result], task: str) -> tuple[Subgroups, dict[str, dict[str, str]]]:
    """Those that are large enough to score; and for each of the others, how small it is."""
    scored: Subgroups = {}
    too_small: dict[str, dict[str, str]] = {}
    for column in results[0].encoding.record.subgroups:
        members: dict[str, list[Result]] = {}
        for result in results:
            members.setdefault(result.encoding.record.subgroups[column], []).append(result)
        scored[column] = {}
        for value in in_order(members):
            if why := _why_not_scored(members[value], task):
                too_small.setdefault(column, {})[value] = why
            else:
                scored[column][value] = members[value]
    return scored, too_small


def _subgroup_figures(subgroups: Subgroups, scores: Report, data: LabelledData) -> Iterator[tuple[str, Figure]]:
    """They are numbered, since two values may look alike in a file's name."""
    members = [(column, value, results) for column, own in subgroups.items() for value, results in own.items()]
    for number, (column, value, results) in enumerate(members, 1):
        words = re.sub(r"[^A-Za-z0-9]+", "-", f"{column} {value}")[:40].strip("-")
        for name, figure in result_figures(results, scores["by"][column][value], data):
            figure.suptitle(f"{column}: {value}", parse_math=False)
            yield f"subgroup-{number}-{words}-{name}", figure


# What the reader should know


def _recordings_met(data: LabelledData, model: PathLike, config: Any) -> tuple[list[Record], list[Record], list[str]]:
    """Those that the model has learned from; those that it may have, by their names; and the sentences that say so."""
    lines = [
        f"These recordings seem to be of a database that the model or its base learned from ({line}). "
        "Those that it met flatter its scores."
        for line in cohort.shared_databases(data.records, config)
    ]
    if (learned := cohort.learned_rows(Path(resolve_folder(model)))) is None:
        say("The model has no splits.csv, so its training recordings cannot be looked for one by one.")
        return [], [], lines
    copies = cohort.copies_in(data.records, learned)
    namesakes = sorted(set(cohort.namesakes_in(data, learned)) - set(copies), key=lambda record: record.name)
    if copies:
        lines.append(
            f"The model trained on {len(copies)} of these {len(data.records)} recordings, such as {copies[0].name}. "
            "They flatter its scores; splits.csv marks them."
        )
    if namesakes:
        lines.append(
            f"{len(namesakes)} recordings, such as {namesakes[0].name}, have the name of a patient or a file in the "
            "model's splits.csv. If they are the same people, they flatter its scores."
        )
    return copies, namesakes, lines


def _cohort_warnings(records: Sequence[Record], config: Any) -> Iterator[str]:
    if not cohort.saved_summary(config):
        say("The model has no summary of its training cohort, so sizes and heart rates are not compared with it.")
    if found := list(cohort.differences(records, config)):
        yield (
            f"This cohort lies far from the training patients: {'; '.join(found)}. "
            "The model's thresholds and chances may not hold here."
        )


def _too_few(scores: Report) -> Iterator[str]:
    for column, values in scores.get("not_scored", {}).items():
        sizes = listed([f"{value} ({why})" for value, why in values.items()])
        yield f"These values of {column} are too small to score, which takes {FEWEST_TESTED}: {sizes}."
    if "horizon" in scores["test"] and scores["test"]["observed"] is None:
        yield f"Nobody was followed until {scores['test']['horizon']:g}, so chances are not judged. Give a --horizon."


def _tables(
    results: Sequence[Result], data: LabelledData, copies: set[Record], namesakes: set[Record]
) -> dict[str, pd.DataFrame]:
    """Those of `finetune`. A recording's split is `test`, or `left out`."""
    tested = {result.encoding.record for result in results}
    splits = {"test": list(tested), "left out": [record for record in data.records if record not in tested]}
    recordings = split_table(Plan(splits, {}), data.records)
    recordings["trained_on"] = [record in copies for record in data.records]
    recordings["same_name"] = [record in namesakes for record in data.records]
    return result_tables(results, data) | {"splits": recordings}
