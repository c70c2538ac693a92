"""What `classify` does with each batch of recordings, in whichever process gets it."""

import hashlib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import EcgError
from ..io.beat_times import Source
from ..io.corpus import Name
from ..io.result_tables import Cell, Row
from ..models.covariates import encode_covariates, saved_covariates
from ..models.losses import REGRESSION, SINGLE_LABEL
from ..pipelines.thresholds import decide, joined_names, saved_thresholds
from ..storage import resolve_folder
from .covariate_table import NAMES, Covariates

Results = list[dict[str, Any]]


def _labels_windows(model: str) -> bool:
    from transformers import AutoConfig

    from ..models.context.configuration_context import EcgContextConfig

    with suppress(OSError, ValueError):  # loading the model then says what is wrong
        return isinstance(AutoConfig.from_pretrained(resolve_folder(model), trust_remote_code=False), EcgContextConfig)
    return False


class ClassifyJob:
    """From recordings to their rows.

    Args:
        model: Its name, folder or Hub id.
        shared: Covariates for every recording.
        each: Each recording's row of a table of covariates, which goes before `shared`.
        pictures: For a model of windows, the picture to write, or with `several` recordings the folder for them.
    """

    def __init__(
        self,
        model: str,
        shared: Covariates,
        each: Mapping[Name, Covariates] | None,
        pictures: Path | None,
        several: bool,
    ) -> None:
        from ..pipelines import CLASSIFICATION, WINDOWS, load_pipeline

        self.windows = _labels_windows(model)
        self.pipeline = load_pipeline(WINDOWS if self.windows else CLASSIFICATION, model)
        self.shared, self.each, self.pictures, self.several = shared, each or {}, pictures, several
        covariates = saved_covariates(self.pipeline.model.config)
        self.wanted = [covariate.name for covariate in covariates]
        if set(shared) - set(self.wanted) or (each and not covariates):
            raise EcgError(f"{model} reads the covariates: {', '.join(self.wanted) or 'none'}. Give no others.")
        columns = {title for row in self.each.values() for title in row}
        if each and (missing := [name for name in self.wanted if name not in {*columns, *shared}]):
            raise EcgError(f"{model} also reads {' and '.join(missing)}. Add that column to the table of covariates.")
        encode_covariates([covariate for covariate in covariates if covariate.name not in columns], shared)

    def _prepared(self, source: Source) -> dict[str, Any]:
        own = self.each.get(NAMES[source], {})
        values = self.shared | {name: own[name] for name in self.wanted if own.get(name) is not None}
        return self.pipeline.preprocess(source, covariates=values)

    def _picture(self, name: Name) -> Path | None:
        """Files of one name in several folders are told apart by a digest of the whole name."""
        if self.pictures is None or not self.several:
            return self.pictures
        return self.pictures / f"{Path(name.file).stem}-{hashlib.sha256(ascii(name).encode()).hexdigest()[:6]}.png"

    def results(self, source: Source) -> Results:
        """As the pipeline gives them."""
        if self.windows:
            return self.pipeline(source, plot=self._picture(NAMES[source]))
        return self.pipeline.score_batch([self._prepared(source)])[0]

    def _score_row(self, results: Results) -> Row:
        labels, problem = self.pipeline.labels, self.pipeline.problem_type
        scores = {entry["label"]: entry["score"] for entry in results}
        if problem == REGRESSION:
            return {f"predicted_{name}" if len(labels) > 1 else "predicted": scores[name] for name in labels}
        if scores.keys() != set(labels):
            return {"predicted": results[0]["label"]}
        values, thresholds = np.array([[scores[name] for name in labels]]), saved_thresholds(self.pipeline.model.config)
        row: dict[str, Cell] = {"predicted": joined_names(decide(values, thresholds, problem), labels)[0]}
        if problem == SINGLE_LABEL and len(labels) > 2 and getattr(self.pipeline.model.config, "thresholds", None):
            row["above_threshold"] = joined_names(values >= thresholds, labels)[0]
        return row | {f"score_{name}": scores[name] for name in labels}

    def _window_rows(self, source: Source) -> list[Row]:
        return [
            {name: window[name] for name in ("start", "end")}
            | {f"{name}_s": window[name] / source.sampling_rate for name in ("start", "end")}
            | {name: window[name] for name in ("label", "score")}
            | {f"score_{name}": window["scores"].get(name) for name in self.pipeline.labels}
            for window in self.results(source)
        ]

    def __call__(self, sources: list[Source]) -> list[list[Row]]:
        if self.windows:
            return list(map(self._window_rows, sources))
        return [[self._score_row(results)] for results in self.pipeline.score_batch(list(map(self._prepared, sources)))]

    def as_text(self, results: Results, source: Source) -> str:
        """One recording's results, for a terminal."""
        if not self.windows:
            return "\n".join(f"{entry['score']:.3f}  {entry['label']}" for entry in results)
        starts = (f"{window['start'] / source.sampling_rate:7.0f} s" for window in results)
        answers = ("too few beats" if w["label"] is None else f"{w['score']:.3f}  {w['label']}" for w in results)
        return "\n".join(f"{start}  {answer}" for start, answer in zip(starts, answers, strict=True))

    def threshold_note(self, results: Results) -> str | None:
        """What the model's own thresholds make of one recording's scores, if it has any."""
        if self.windows or not getattr(self.pipeline.model.config, "thresholds", None):
            return None
        return f"At the model's thresholds: {self._score_row(results)['predicted'] or 'none of its labels'}."
