"""Fitting, calibrating and testing one model on one split."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from transformers import PreTrainedModel

from ..errors import EcgError
from ..models.covariates import Covariate
from ..pipelines.classification import squash
from ..storage import PathLike
from ..tokenization.base import EcgTokenizer
from ..tokenization.wave import EcgWaveTokenizer
from ..training.metrics import presence
from . import starting
from .baseline_models import linear_baseline, tree_baseline, wave_baseline
from .calibration import HeldOut, Scaling, fit_scaling, fit_thresholds
from .cases import Case, token_case
from .covariates import fit_covariates, with_covariates
from .fitting import Fitted, fit, fit_waves, scale_outputs
from .items import Item
from .labels import natural_key
from .loading import Labelled
from .predicting import case_logits
from .scoring import Answer, Outcome
from .splitting import Sides
from .tasks import TASKS
from .tokenizing import MakeCase, tokenized_cases
from .waves import wave_confusion
from .windows import fit_windows, window_case, window_logits


class Trial(NamedTuple):
    """One model, fitted on one split, and how it did."""

    model: PreTrainedModel
    tokenizer: EcgTokenizer
    fitted: Fitted
    validation: list[Outcome]
    test: list[Outcome]


class _Calibration(NamedTuple):
    """From logits to answers."""

    problem_type: str
    scaling: Scaling | None = None
    thresholds: np.ndarray | None = None

    def answers(self, logits: Sequence[np.ndarray]) -> list[Answer]:
        scaled = (self.scaling(rows) if self.scaling else rows.astype(float) for rows in logits)
        return [Answer(squash(rows, self.problem_type), self.thresholds) for rows in scaled]


def _in_own_order(cases: list[Case]) -> list[Case]:
    """By patient and file, so that the order of a table's rows does not change the model."""
    return sorted(cases, key=lambda case: (case.item.rank, natural_key(Path(case.item.name).stem)))


@dataclass
class Job:
    """What all of a run's splits share.

    Attributes:
        start: What `starting.load_start` gave, or None to start from scratch with an `architecture` and a `vocabulary`.
        settings: The caller's changes to `TrainSettings`.
        sensitivities: The one wanted for each class, if any.
        context_seconds: For windows; None to choose it.
    """

    labelled: Labelled
    task: str
    start: starting.Start | None
    architecture: str | None
    vocabulary: PathLike | None
    settings: dict[str, Any]
    seed: int
    lead_is_chosen: bool
    sensitivities: list[float | None]
    context_seconds: float | None
    made: dict[Item, Case] = field(default_factory=dict)
    made_with: str | None = None

    def _model(self, train: Sequence[Item], covariates: list[Covariate]) -> tuple[PreTrainedModel, EcgTokenizer]:
        head = starting.Head(self.labelled, self.task, covariates, self.seed)
        if self.start is None:
            return starting.from_scratch(str(self.architecture), self.vocabulary, train, head)
        if self.task == "windows":
            return starting.window_model(self.start.tokenizer, head, self.context_seconds), self.start.tokenizer
        return starting.from_checkpoint(self.start, head), self.start.tokenizer

    def _cases(self, sides: Sides, model: PreTrainedModel, tokenizer: EcgTokenizer) -> dict[str, list[Case]]:
        """Every item is tokenized once, unless a later fold has another vocabulary."""
        if self.made_with != tokenizer.vocabulary.fingerprint:
            steps = not isinstance(tokenizer, EcgWaveTokenizer)
            make: MakeCase | None = partial(token_case, task=self.task, config=model.config, steps=steps)
            if self.task in ("waves", "windows"):
                make = partial(window_case, model=model) if self.task == "windows" else None
            self.made = tokenized_cases(self.labelled.items, tokenizer, make)
            self.made_with = tokenizer.vocabulary.fingerprint
        cases = {name: [self.made[item] for item in side if self.made[item].examples] for name, side in sides.items()}
        if empty := [name for name, side in sides.items() if side and not cases[name]]:
            raise EcgError(f"Nothing that is labelled was found for {' or '.join(empty)}. Check the labels' samples.")
        return cases

    def _calibration(self, held_out: HeldOut | None, known: Sequence[Case]) -> _Calibration:
        """Windows take their likeliest class unless a sensitivity is wanted."""
        problem = self.labelled.problem_type
        if held_out is None or not TASKS[self.task].calibrated:
            return _Calibration(problem)
        prevalence = presence(np.concatenate([case.truth for case in known]), len(self.labelled.classes)).mean(axis=0)
        scaling = fit_scaling(held_out, prevalence, problem)
        if self.task == "windows" and not any(self.sensitivities):
            return _Calibration(problem, scaling)
        probabilities = squash(scaling(held_out.logits), problem)
        return _Calibration(
            problem, scaling, fit_thresholds(held_out.truth, probabilities, self.sensitivities, problem)
        )

    def _baseline(self, known: list[Case], test: list[Case], tokenizer: EcgTokenizer) -> list[Answer]:
        if not test:
            return []
        if self.task == "waves":
            return list(map(Answer, wave_baseline(test, tokenizer.steps.rate)))
        if self.task == "windows":
            return list(map(Answer, tree_baseline(known, test, len(self.labelled.classes), self.seed)))
        logits, held_out = linear_baseline(known, test, self.labelled, self.seed)
        return self._calibration(held_out, known).answers(logits)

    def trial(self, sides: Sides, state_dir: Path, fold: str | None = None) -> Trial:
        covariates = fit_covariates(sides["train"], self.labelled.items)
        model, tokenizer = self._model(sides["train"], covariates)
        cases = self._cases(sides, model, tokenizer)
        train, validation, test = ([with_covariates(c, covariates) for c in cases[name]] for name in sides)
        train, validation = _in_own_order(train), _in_own_order(validation)
        known = train + validation
        if fold is None:
            starting.remember_inputs(model.config, tokenizer, train, self.task, self.lead_is_chosen)
        if self.task == "waves":
            fitted = fit_waves(model, tokenizer, train, validation, self.settings, state_dir)
            validated = list(map(Answer, fitted.validation))
            tested = [Answer(wave_confusion(model, tokenizer, case, tokenizer.steps.rate)) for case in test]
        else:
            if self.task == "windows":
                model, fitted = fit_windows(
                    model, train, validation, self.context_seconds is None, self.settings, state_dir
                )
                logits = window_logits(model, test)
            else:
                per_token = TASKS[self.task].per_token
                fitted = fit(model, train, validation, per_token, bool(self.start), self.settings, state_dir)
                logits = case_logits(model, test)
            calibration = self._calibration(fitted.held_out, known)
            validated, tested = calibration.answers(fitted.validation), calibration.answers(logits)
            if calibration.scaling:
                scale_outputs(model, calibration.scaling)
            if calibration.thresholds is not None:
                model.config.thresholds = dict(zip(self.labelled.classes, calibration.thresholds.tolist(), strict=True))
        mean = np.mean([case.item.values for case in known], axis=0)
        answers = zip(test, tested, self._baseline(known, test, tokenizer), strict=True)
        return Trial(
            model,
            tokenizer,
            fitted,
            [Outcome(*pair) for pair in zip(validation, validated, strict=True)],
            [Outcome(*parts, mean, fold) for parts in answers],
        )
