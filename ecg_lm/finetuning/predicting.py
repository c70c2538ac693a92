"""Running a model over cases: its logits for each row, or the features that its head reads."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch
from transformers import PreTrainedModel

from .. import training
from ..models.losses import IGNORE_INDEX
from ..models.pooling import pool_windows
from ..training.batches import Batch
from .cases import Case
from .covariates import collate

_BATCH = 32

Extract = Callable[[PreTrainedModel, Batch], Iterable[np.ndarray]]


def _rows(values: torch.Tensor, batch: Batch) -> list[np.ndarray]:
    """For each window, `(rows, ...)`: its one row, or those of its labelled tokens."""
    if values.ndim == 2:
        return list(values[:, None].float().cpu().numpy())
    known = (batch["labels"] != IGNORE_INDEX).reshape(*values.shape[:2], -1).any(-1)
    return [row[kept].float().cpu().numpy() for row, kept in zip(values, known, strict=True)]


def _each_case(model: PreTrainedModel, cases: Sequence[Case], extract: Extract) -> list[np.ndarray]:
    windows = [window for case in cases for window in case.examples]
    found = iter(training.predict(model, windows, _BATCH, extract, collate))
    return [np.concatenate([next(found) for _ in case.examples]) for case in cases]


def features(model: PreTrainedModel, cases: Sequence[Case]) -> list[np.ndarray]:
    """For each case, what a linear head would read: a row for each window, or for each labelled token."""

    def extract(model: PreTrainedModel, batch: Batch) -> Iterable[np.ndarray]:
        output = model.base_model(input_ids=batch["input_ids"], attention_mask=batch["attention_mask"])
        if model.per_token:
            return _rows(model.head(output.last_hidden_state), batch)
        return _rows(model.head(model.with_covariates(output.pooler_output, batch.get("covariates"))), batch)

    return _each_case(model, cases, extract)


def pooled(logits: np.ndarray, case: Case, problem_type: str) -> np.ndarray:
    """A case's rows, from what its windows gave."""
    if len(logits) == len(case.truth):
        return logits
    owner = torch.zeros(len(logits), dtype=torch.long)
    shares = torch.full((len(logits),), 1 / len(logits))
    return pool_windows(torch.from_numpy(logits), owner, shares, problem_type).numpy()


def case_logits(model: PreTrainedModel, cases: Sequence[Case]) -> list[np.ndarray]:
    """For each case, `(rows, outputs)`."""

    def extract(model: PreTrainedModel, batch: Batch) -> Iterable[np.ndarray]:
        return _rows(model(**{name: value for name, value in batch.items() if name != "labels"}).logits, batch)

    found = _each_case(model, cases, extract)
    return [pooled(logits, case, model.config.problem_type) for logits, case in zip(found, cases, strict=True)]
