"""Training the two projections on recordings' states, which the frozen encoders give once."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import PreTrainedModel

from .. import training
from ..models.field_scorer import RULED_OUT
from ..models.text.modeling_text import EcgTextConfig, EcgTextModel, matching_loss
from ..storage import PathLike
from ..training.batches import Batch, Examples
from ..training.metrics import Report, bootstrap
from ..training.objective import Loss, Objective
from .findings import Findings

TOP = 10
_DROPOUT = 0.2
_FINDING_WEIGHT = 0.08  # of each finding's loss, beside that of matching whole reports
_WORDING_NOISE = 0.015  # on each of a sentence vector's values, so that like wordings come to score alike


class Paired(NamedTuple):
    """Recordings with their reports.

    Attributes:
        states: `(views, hidden_size)`, from the frozen ECG encoder. A recording may have several views.
        owners: `(views,)`, each one's recording.
        reports: One for each recording, or an empty one.
    """

    states: np.ndarray
    owners: np.ndarray
    reports: Sequence[str]


class Reports(NamedTuple):
    """`vectors` has a row for each distinct report, and `rows` one for each recording, or -1 if it has none."""

    vectors: Tensor
    rows: np.ndarray

    @classmethod
    def of(cls, model: EcgTextModel, reports: Sequence[str]) -> "Reports":
        distinct = sorted(set(reports) - {""})
        place = {report: row for row, report in enumerate(distinct)}
        return cls(model.sentence_vectors(distinct), np.array([place.get(report, -1) for report in reports]))


def new_text_model(backbone: PreTrainedModel, seed: int) -> EcgTextModel:
    """New projections on a copy of an encoder."""
    inherited = {k: v for k, v in backbone.config.to_dict().items() if k not in ("model_type", "architectures")}
    torch.manual_seed(seed)
    model = EcgTextModel(EcgTextConfig(**(inherited | {"dropout": _DROPOUT})))
    model.backbone.load_state_dict(backbone.state_dict())
    return model.to(backbone.device)


class Alignment(Objective):
    """A recording must pick its own report among a batch's, and say of each finding whether it holds."""

    def __init__(self, model: EcgTextModel, reports: Reports, findings: Findings, weights: np.ndarray) -> None:
        super().__init__(model)
        model.backbone.requires_grad_(False)
        counts = torch.tensor([len(wordings) for wordings in findings.wordings], dtype=torch.long)
        self.report_vectors = nn.Buffer(reports.vectors, persistent=False)
        self.wording_vectors = nn.Buffer(model.sentence_vectors(findings.phrases), persistent=False)
        self.counts = nn.Buffer(counts, persistent=False)
        self.weights = nn.Buffer(torch.from_numpy(weights).float(), persistent=False)

    def _report_loss(self, ecg: Tensor, reports: Tensor) -> Tensor:
        ecg, reports = ecg[reports >= 0], reports[reports >= 0]
        if not len(reports):
            return ecg.sum()
        logits = self.model.logits(ecg, self.model.text_projection(self.report_vectors[reports]))
        same_words = (reports[:, None] == reports) & ~torch.eye(len(reports), dtype=torch.bool, device=ecg.device)
        return matching_loss(logits.masked_fill(same_words, RULED_OUT))

    def _finding_loss(self, ecg: Tensor, truth: Tensor) -> Tensor:
        if not len(self.counts):
            return ecg.new_zeros(())
        drawn = self.counts.cumsum(0) - self.counts + (torch.rand_like(self.weights) * self.counts).long()
        vectors = self.wording_vectors[drawn]
        logits = self.model.logits(
            ecg, self.model.text_projection(vectors + _WORDING_NOISE * torch.randn_like(vectors))
        )
        losses = functional.binary_cross_entropy_with_logits(logits, truth.nan_to_num(), reduction="none")
        return (losses * ~truth.isnan()).mean(0) @ self.weights

    def forward(self, states: Tensor, reports: Tensor, truth: Tensor) -> Loss:
        ecg = self.model.ecg_projection(states)
        return Loss(self._report_loss(ecg, reports) + _FINDING_WEIGHT * self._finding_loss(ecg, truth))


@torch.no_grad()
def report_ranks(model: EcgTextModel, states: np.ndarray, reports: Reports) -> np.ndarray:
    """For each recording that has a report, how many distinct reports score above its own."""
    ecg = model.eval().ecg_projection(torch.from_numpy(states[reports.rows >= 0]).to(model.device))
    scores = (ecg @ model.text_projection(reports.vectors.to(model.device)).T).cpu().numpy()
    own = scores[np.arange(len(scores)), reports.rows[reports.rows >= 0]]
    return (scores > own[:, None]).sum(axis=1)


def retrieval_report(ranks: np.ndarray, patients: np.ndarray, reports: int) -> Report:
    """How often a recording's own report is first, and among the first ten, of so many distinct ones."""

    def score(weights: np.ndarray) -> Report:
        each = {"recall_at_1": ranks < 1, f"recall_at_{TOP}": ranks < TOP, "mean_reciprocal_rank": 1 / (1 + ranks)}
        return {name: float(weights @ values / weights.sum()) for name, values in each.items()}

    counts = {"support": len(ranks), "distinct_reports": reports}
    return score(np.ones(len(ranks))) | counts | {"intervals": bootstrap(score, patients)}


def align(
    model: EcgTextModel,
    data: Paired,
    findings: Findings,
    weights: np.ndarray,
    settings: training.TrainSettings,
    validate: Callable[[nn.Module], dict[str, float]] | None = None,
    state_dir: PathLike | None = None,
) -> list[dict[str, float]]:
    """Train in place. `weights` has one for each finding."""
    reports = Reports.of(model, data.reports)

    def collate(examples: Examples) -> Batch:
        views = np.array([example["view"] for example in examples])
        owners = data.owners[views]
        arrays = {"states": data.states[views], "reports": reports.rows[owners], "truth": findings.truth[owners]}
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    examples = [{"view": view} for view in range(len(data.states))]
    objective = Alignment(model, reports, findings, weights)
    return training.train(objective, examples, settings, validate=validate, state_dir=state_dir, collate=collate)
