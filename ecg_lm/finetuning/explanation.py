"""The picture of what a fine-tuned model looks at: the mean explanation of some of its test patients."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from matplotlib.figure import Figure
from transformers import PreTrainedModel

from ..analysis.explaining.explainer import Case, Explainer, can_explain
from ..analysis.explaining.explanation import mean_explanation
from ..models.losses import REGRESSION
from ..report.explanation import explanation_figure
from ..tokenization.base import EcgTokenizer
from .encoding import Encoding, model_logits

Item = TypeVar("Item")

# The work is bounded, so that it adds little to a run of any size.
_MOST_SCORED, _MOST_EXPLAINED, _MOST_WINDOWS = 64, 12, 4  # patients, patients, and windows of each
_STEPS = (8,)  # along each path; the errors of so few average out over the patients
_HIGHEST_SHARE = 1 / 3  # of the patients, for a value, since high and low ones would cancel


def _evenly(items: Sequence[Item], most: int) -> Sequence[Item]:
    return [items[round(i)] for i in np.linspace(0, len(items) - 1, min(most, len(items)))]


def _case(encoding: Encoding) -> Case:
    windows = [np.asarray(example["input_ids"])[1:-1] for example in encoding.examples]
    stops = np.cumsum([len(ids) for ids in windows]).tolist()
    given = encoding.examples[0].get("covariates")
    covariates = None if given is None else torch.as_tensor(given)[None]
    return Case(np.concatenate(windows), list(zip([0, *stops], stops, strict=False)), encoding.leads, covariates)


def explanation_figures(
    model: PreTrainedModel, tokenizer: EcgTokenizer, tested: Sequence[Encoding]
) -> list[tuple[str, Figure]]:
    """One figure, or none if the model cannot be explained or reads no shapes.

    It is of the model's most unusual class, over patients to whom the model gives it; or of its first value, over
    patients for whom that is high. Every process must call it, since they share the scoring.
    """
    of_patients = {encoding.record.group: encoding for encoding in tested if encoding.leads}
    if not (of_patients and can_explain(tokenizer) and type(model).__name__.endswith("ForSequenceClassification")):
        return []
    explainer = Explainer(model.eval(), tokenizer, model.config.problem_type)
    scored = [
        replace(encoding, examples=list(_evenly(encoding.examples, _MOST_WINDOWS)))
        for encoding in _evenly([*of_patients.values()], _MOST_SCORED)
    ]
    cases, logits = list(map(_case, scored)), np.concatenate(model_logits(model, scored))
    label = explainer.telling_label(cases, logits)
    column = explainer.labels.index(label)
    if explainer.problem_type != REGRESSION and (given := explainer.answers(logits)[:, column]).any():
        chosen, whom = given, "to whom the model gives this label"
    else:
        chosen = logits[:, column] >= np.quantile(logits[:, column], 1 - _HIGHEST_SHARE)
        whom = "from the third that the model scores highest"
    explained = _evenly([case for case, taken in zip(cases, chosen, strict=True) if taken], _MOST_EXPLAINED)
    mean = mean_explanation(explainer(case, label, _STEPS, in_full=False) for case in explained)
    return [("explanation", explanation_figure(mean, f"Test patients {whom}"))] if mean.leads else []
