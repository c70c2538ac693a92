"""The jobs of `classify`: a row of scores for each recording, or for each of its windows."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import EcgError
from ..io.recording import Recording, Source
from ..storage import PathLike
from .corpus import Name
from .identity import model_files
from .runner import Prepared
from .tables import Cell, Row, TableKind

Covariates = Mapping[str, str | None]
Results = list[dict[str, Any]]  # as a pipeline gives them for one recording

ANSWERS = TableKind(
    "table of answers", r"predicted(_.*)?|chance_by_.*|above_threshold|score(_.*)?|label|(start|end)(_s)?"
)


def labels_windows(model: PathLike) -> bool:
    """Read from the config's file, since a process that only hands files to workers should not import torch."""
    try:
        return json.loads(model_files(model, ("config.json",))[0].read_bytes())["model_type"] == "ecg_context"
    except (LookupError, json.JSONDecodeError):  # loading the model then says what is wrong
        return False


def _prepared(source: Source, details: object, pipeline: Any) -> Prepared:
    from ..pipelines.inputs import leads_read, varying_columns

    if isinstance(source, Recording) and not varying_columns(source):
        raise EcgError("The recording is flat or missing, so it has no score. Check its leads, or leave it out.")
    return Prepared(source, details, leads_read(source, pipeline.tokenizer))


class RecordingScores:
    """For a model that gives one answer for a recording.

    Args:
        model: Its name, folder or Hub id.
        shared: Covariates for every recording.
        each: Each recording's row of a table of covariates, which goes before `shared`.
        horizons: For a survival model, the times by which to give the event's chance. The default is its own.
    """

    def __init__(
        self, model: str, shared: Covariates, each: Mapping[Name, Covariates], horizons: Sequence[float] = ()
    ) -> None:
        from ..models.covariates import covariate_values, encode_covariates, saved_covariates
        from ..models.survival import saved_hazard
        from ..pipelines import CLASSIFICATION, load_pipeline

        self.pipeline = load_pipeline(CLASSIFICATION, model)
        asked: Sequence[float | None] = [*horizons] or [None]
        self.hazards = [saved_hazard(self.pipeline.model.config, horizon) for horizon in asked]
        wanted = saved_covariates(self.pipeline.model.config)
        self.shared = covariate_values(wanted, shared)
        self.each = {name: covariate_values(wanted, row) for name, row in each.items()}
        if len(self.shared) < len(shared) or (each and not wanted):
            names = ", ".join(covariate.name for covariate in wanted)
            raise EcgError(f"{model} reads the covariates: {names or 'none'}. Give no others.")
        in_table = {name for row in self.each.values() for name in row}
        others = [covariate for covariate in wanted if covariate.name not in in_table]
        if each and (missing := [covariate.name for covariate in others if covariate.name not in self.shared]):
            raise EcgError(f"{model} also reads {' and '.join(missing)}. Add that column to the table of covariates.")
        encode_covariates(others, self.shared)  # so that a wrong value is one error, not one for each recording

    def prepare(self, source: Source, name: Name) -> Prepared:
        inputs = self.pipeline.preprocess(source, covariates=self.shared | self.each.get(name, {}))
        return _prepared(inputs["recording"], inputs, self.pipeline)

    def run(self, batch: list[Prepared]) -> list[dict[str, Any]]:
        return self.pipeline.run_batch([prepared.details for prepared in batch])

    def chances(self, results: Results) -> dict[float, float]:
        """For a survival model, the chance of the event by each horizon."""
        return {own.horizon: float(own.chance(results[0]["score"], own.horizon)) for own in self.hazards if own}

    def row(self, results: Results) -> Row:
        """The answer at the model's thresholds, and each label's score."""
        from ..models.losses import REGRESSION, SINGLE_LABEL
        from ..pipelines.classification import decide, joined_names, saved_thresholds

        labels, problem, config = self.pipeline.labels, self.pipeline.problem_type, self.pipeline.model.config
        scores = {entry["label"]: entry["score"] for entry in results}
        if problem == REGRESSION:
            predicted = {f"predicted_{name}" if len(labels) > 1 else "predicted": scores[name] for name in labels}
            return predicted | {f"chance_by_{time:g}": chance for time, chance in self.chances(results).items()}
        if scores.keys() != set(labels):  # it is unreadable
            return {"predicted": results[0]["label"]}
        values, thresholds = np.array([[scores[name] for name in labels]]), saved_thresholds(config)
        row: dict[str, Cell] = {"predicted": joined_names(decide(values, thresholds, problem), labels)[0]}
        if problem == SINGLE_LABEL and len(labels) > 2 and getattr(config, "thresholds", None):
            row["above_threshold"] = joined_names(values >= thresholds, labels)[0]
        return row | {f"score_{name}": scores[name] for name in labels}

    def finish(self, output: dict[str, Any]) -> Sequence[Row]:
        return [self.row(self.pipeline.postprocess(output))]


class WindowLabels:
    """For a model of windows. It draws the recordings that have one of the `pictures`, which are already checked."""

    def __init__(self, model: str, pictures: Mapping[Name, Path]) -> None:
        from ..pipelines import WINDOWS, load_pipeline

        self.pipeline, self.pictures = load_pipeline(WINDOWS, model), pictures

    def prepare(self, source: Source, name: Name) -> Prepared:
        """All the work, since one night's windows fill a batch. The details are the pipeline's results."""
        inputs = self.pipeline.preprocess(source)
        prepared = _prepared(inputs["recording"], None, self.pipeline)
        windows = self.pipeline.postprocess(self.pipeline.forward(inputs), plot=self.pictures.get(name))
        return prepared._replace(details=windows)

    def _row(self, window: dict[str, Any], sampling_rate: float) -> Row:
        samples = {name: window[name] for name in ("start", "end")}
        seconds = {f"{name}_s": value / sampling_rate for name, value in samples.items()}
        scores = {f"score_{name}": window["scores"].get(name) for name in self.pipeline.labels}
        return samples | seconds | {"label": window["label"], "score": window["score"]} | scores

    def run(self, batch: list[Prepared]) -> list[Prepared]:
        return batch

    def finish(self, output: Prepared) -> Sequence[Row]:
        return [self._row(window, output.source.sampling_rate) for window in output.details]
