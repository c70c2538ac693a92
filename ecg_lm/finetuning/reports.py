"""The task `text`: the dual encoder learns a user's own reports. Both encoders stay frozen."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import nn
from transformers import AutoModel

from ..errors import EcgError, Problems
from ..io.beat_times import Source
from ..io.label_table import plain_title
from ..language.embedding import embedding_windows, recording_vectors
from ..models.encoder_v2.modeling_encoder_v2 import EcgEncoderV2Model
from ..models.loading import load_pair
from ..models.text.modeling_text import EcgTextModel
from ..models.text.prompts import plain
from ..storage import PathLike
from ..text.alignment import Paired, Reports, align, new_text_model, report_ranks, retrieval_report
from ..text.findings import Findings, common_words, reported_findings
from ..tokenization.encoding import Tokens
from ..tokenization.wave import EcgWaveTokenizer
from ..training import TrainSettings
from ..training.metrics import Report, Scorer, difference_interval
from .cases import Case, leads_of
from .items import Item, about
from .labels import name_of
from .splitting import FEWEST_PATIENTS, Sides
from .tables import Table
from .tasks import TASKS
from .tokenizing import tokenized_cases
from .verdict import compare_with_baseline

_MAIN_SCORE = TASKS["text"].main_score
_REPORT_TITLE = re.compile(r"(ecg_?)?(report|text|description|interpretation|statement|caption)s?(_?text)?")
_SETTINGS: dict[str, Any] = {"epochs": 30, "batch_size": 64, "learning_rate": 1e-3}
_REPORTED_WEIGHT, _KNOWN_WEIGHT = 4.0, 0.5  # of each finding of the user's, and of each that the start knew


class Tuned(NamedTuple):
    """`predictions` has a row for each test recording: where its own report ranks among the test's distinct ones."""

    settings: TrainSettings
    history: list[dict[str, float]]
    metrics: Report
    predictions: pd.DataFrame


def load_text_start(base: PathLike, text_model: str | None, seed: int) -> tuple[EcgTextModel, EcgWaveTokenizer]:
    """A dual encoder as it is, or new projections on an encoder."""
    model, tokenizer = load_pair(base, AutoModel)
    if isinstance(model, EcgEncoderV2Model):
        model = new_text_model(model, seed)
    if not isinstance(model, EcgTextModel):
        raise EcgError(f"{base} cannot learn words. Start from `text`, or from `base-v2` or a model adapted from it.")
    model.text_folder = text_model
    model.sentence_vectors(["sinus rhythm"])  # so that a missing text model stops the run before any work
    return model, tokenizer


def read_reports(table: Table, items: Sequence[Item], problems: Problems) -> None:
    """Give each item its `report`."""
    named = [title for title in table.titles if _REPORT_TITLE.fullmatch(plain_title(title))]
    titles = table.chosen.get("label") or named or table.label_titles()
    if not titles or (len(titles) > 1 and not table.chosen.get("label")):
        problems.add("Name the column of reports with --label-column. " + table.listing(), "no one column is theirs")
        return
    columns = [table.names(table.named(title, "label", problems)) for title in titles]
    for item, *cells in zip(items, *columns, strict=True):
        parts = [part for cell in cells for part in (cell if isinstance(cell, list) else [cell]) if part is not None]
        item.report = plain(". ".join(map(name_of, parts)))
        if not re.search(r"[^\W\d_]", item.report):
            problems.add("Give these a report in words, or remove them:", f"{about(item.place, item.name)} has none")
    if not problems.found and len({item.report for item in items}) < 2:
        problems.add("Give reports that differ:", f"every one is {items[0].report!r}")


def _windows(item: Item, source: Source, tokens: Tokens) -> Case:
    if not item.has_signal or not len(tokens.peaks):
        raise EcgError("It holds no signal with beats, so its report cannot be learned. Remove it.")
    examples = [{"input_ids": ids} for ids in embedding_windows(tokens, source.sampling_rate)]
    return Case(item, examples, np.empty(0), leads_of(source))


@torch.no_grad()
def _as_the_start_scores(model: EcgTextModel, states: np.ndarray, reported: Findings) -> Findings:
    """The start's own probabilities of the findings that it knew. Learning them again keeps it from forgetting."""
    taught = set(reported.phrases)
    rows = [row for row, finding in enumerate(model.config.findings) if finding not in taught]
    ecg = model.eval().ecg_projection(torch.from_numpy(states).to(model.device))
    scores = model.logits(ecg, model.text_projection(model.finding_vectors[rows].float())).sigmoid()
    return Findings([[model.config.findings[row]] for row in rows], scores.cpu().numpy())


def _compared(ranks: np.ndarray, before: np.ndarray, patients: np.ndarray, reports: int) -> Report:
    """The scores of the ranks, beside those of the start."""
    scores, baseline = (retrieval_report(each, patients, reports) for each in (ranks, before))

    def scorer(own: np.ndarray) -> Scorer:
        return lambda weights: {_MAIN_SCORE: float(weights @ (1 / (1 + own)) / weights.sum())}

    difference = difference_interval(scorer(ranks), scorer(before), _MAIN_SCORE, patients)
    scores["patients"] = len(set(patients))
    scores["baseline"] = {"name": TASKS["text"].baseline} | {name: baseline[name] for name in scores["intervals"]}
    return scores | compare_with_baseline(scores, _MAIN_SCORE, difference, None, patients)


def fit_reports(
    model: EcgTextModel, tokenizer: EcgWaveTokenizer, sides: Sides, changes: Mapping[str, Any], state_dir: PathLike
) -> Tuned:
    """Train the projections in place, and keep the epoch at which validation finds its own reports best."""
    cases = tokenized_cases([item for side in sides.values() for item in side], tokenizer, _windows)
    states, patients, reports = {}, {}, {}
    for name, side in sides.items():
        windows = [[example["input_ids"] for example in cases[item].examples] for item in side]
        states[name] = recording_vectors(model.backbone, windows)
        patients[name] = np.array([item.patient for item in side])
        reports[name] = [item.report for item in side]
    scored = {name: Reports.of(model, reports[name]) for name in ("validation", "test")}

    def ranks(name: str) -> np.ndarray:
        return report_ranks(model, states[name], scored[name])

    def validate(_: nn.Module) -> dict[str, float]:
        return {"score": float(np.mean(1 / (1 + ranks("validation"))))}

    before = {name: ranks(name) for name in scored}
    reported = reported_findings(model, reports["train"], FEWEST_PATIENTS)
    known = _as_the_start_scores(model, states["train"], reported)
    weights = np.repeat([_REPORTED_WEIGHT, _KNOWN_WEIGHT], [len(reported.wordings), len(known.wordings)])
    model.remember(reported.phrases, common_words(reports["train"], FEWEST_PATIENTS))
    settings = TrainSettings.from_preset(**(_SETTINGS | dict(changes)))
    data = Paired(states["train"], np.arange(len(states["train"])), reports["train"])
    history = align(model, data, reported.beside(known), weights, settings, validate, state_dir)

    metrics = {name: _compared(ranks(name), before[name], patients[name], len(scored[name].vectors)) for name in scored}
    columns = {"file": [item.name for item in sides["test"]], "patient": patients["test"], "rank": 1 + ranks("test")}
    return Tuned(settings, history, metrics, pd.DataFrame(columns))
