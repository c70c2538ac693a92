"""The encoder under a head for every label of the corpus. `base` learns them all; the other checkpoints, one."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import AutoModel, AutoModelForSequenceClassification, AutoModelForTokenClassification, PreTrainedModel

from .. import training
from ..data.holter import BEAT_LABELS
from ..io.leads import STANDARD_LEADS
from ..models.families import label_settings
from ..models.loading import load_pair
from ..pipelines.episodes import EPISODE_LABELS
from ..tokenization.wave import EcgWaveTokenizer
from ..training.batches import Batch
from .corpus.batches import TEMPLATE_VALUES, Mixture, TokenAugmenter, collate_corpus
from .corpus.labels import CHALLENGE_COLUMNS, FACTS, STATEMENT_COLUMNS, SUPERCLASS_COLUMNS
from .corpus.records import Example, Truth

_BEAT_WEIGHTS = (1.0, 1.5, 1.5, 1.3, 1.0)  # unweighted, a model calls too few S and V beats
_AGE_MEAN, _AGE_SD = 60.0, 17.0
_GROUPS = 20  # this many groups weigh as much as one recording


class Weights(NamedTuple):
    """Of each part of the loss. `person` is sex and age; `template` predicts every lead's beat from those shown."""

    statements: float = 0.0
    superclasses: float = 0.0
    challenge: float = 0.0
    person: float = 0.0
    template: float = 0.0
    beats: float = 0.0
    rhythms: float = 0.0


def _cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """Element by element; zero where the target is NaN."""
    losses = functional.binary_cross_entropy_with_logits(logits, targets.nan_to_num(), reduction="none")
    return losses * ~targets.isnan()


def _distance(values: Tensor, targets: Tensor) -> Tensor:
    return functional.smooth_l1_loss(values, targets.nan_to_num(), reduction="none") * ~targets.isnan()


class MultiTaskOutput(NamedTuple):
    loss: Tensor
    pooled: Tensor


class MultiTask(nn.Module):
    """A backbone under a linear head for each kind of label."""

    def __init__(self, backbone: Any, weights: Weights) -> None:
        super().__init__()
        self.base_model, self.config, self.weights = backbone, backbone.config, weights
        backbone.get_input_embeddings().requires_grad_(False)
        self.dropout = nn.Dropout(0.15)
        self.facts = nn.Linear(backbone.pooled_size, len(FACTS) + 1)
        self.template = nn.Linear(backbone.pooled_size, TEMPLATE_VALUES)
        self.beats = nn.Linear(backbone.state_size, len(BEAT_LABELS))
        self.rhythms = nn.Linear(backbone.state_size, len(EPISODE_LABELS))
        for head, rare in ((self.facts, STATEMENT_COLUMNS), (self.rhythms, slice(None))):
            nn.init.zeros_(head.weight)
            nn.init.constant_(head.bias[rare], -4.0)

    @property
    def device(self) -> torch.device:
        return self.facts.weight.device

    def set_dropout(self, share: float) -> None:
        """For this run only; the saved config keeps its own."""
        for module in self.modules():
            if isinstance(module, nn.Dropout):
                module.p = share

    def _recording_loss(self, pooled: Tensor, facts: Tensor, template: Tensor) -> Tensor:
        weights, outputs = self.weights, self.facts(pooled)
        losses = _cross_entropy(outputs[:, :-1], facts[:, :-1]).sum(0)
        age = _distance(outputs[:, -1], (facts[:, -1] - _AGE_MEAN) / _AGE_SD).sum()
        sex = losses[-1]
        loss = weights.statements * losses[STATEMENT_COLUMNS].sum() + weights.person * (sex + 2 * age)
        loss = loss + weights.superclasses * losses[SUPERCLASS_COLUMNS].sum()
        loss = loss + weights.challenge * losses[CHALLENGE_COLUMNS].sum()
        if weights.template:
            errors = _distance(self.template(pooled), template).unflatten(1, (len(STANDARD_LEADS), -1)).sum(0)
            loss = loss + weights.template * (errors[:, 0].mean() * 2 + errors[:, 1:].mean())  # sizes, then shapes
        return loss

    def _group_loss(self, states: Tensor, beats: Tensor, rhythms: Tensor) -> Tensor:
        classes = states.new_tensor(_BEAT_WEIGHTS)
        logits = self.beats(states).flatten(0, 1)
        beat_loss = functional.cross_entropy(
            logits, beats.flatten(), classes, ignore_index=Truth.UNKNOWN, reduction="sum"
        )
        logits, somewhere = self.rhythms(states), rhythms == Truth.SOMEWHERE
        certain = rhythms.float().masked_fill(somewhere | (rhythms == Truth.UNKNOWN), torch.nan)
        likeliest = logits.masked_fill(~somewhere, -1e4).topk(min(3, logits.shape[1]), 1).values
        bags = functional.softplus(-likeliest) * (likeliest > -1e4)
        rhythm_loss = _cross_entropy(logits, certain).sum() + 2 * bags.sum()
        return (self.weights.beats * beat_loss + self.weights.rhythms * rhythm_loss) / _GROUPS

    def forward(
        self, input_ids: Tensor, beats: Tensor, rhythms: Tensor, facts: Tensor, template: Tensor
    ) -> MultiTaskOutput:
        encoded = self.base_model.encode(input_ids, input_ids != 0)
        pooled = self.dropout(encoded.pooled.float())
        states = encoded.states[:, : beats.shape[1]].float()
        loss = self._recording_loss(pooled, facts, template) + self._group_loss(states, beats, rhythms)
        return MultiTaskOutput(loss / len(input_ids), pooled)

    def fact_logits(self, examples: Sequence[Example]) -> np.ndarray:
        """`(examples, facts)`."""

        def extract(model: PreTrainedModel, batch: Batch) -> np.ndarray:
            return model.facts(model(**batch).pooled).cpu().numpy()

        return np.stack(training.predict(self, examples, extract=extract, collate=collate_corpus))

    def classifier(self, head: nn.Linear, labels: Sequence[str], rows: slice = slice(None), **changes: Any) -> Any:
        """The backbone under some rows of one of the heads, as a model that the pipelines take."""
        per_token = head in (self.beats, self.rhythms)
        settings = self.config.to_dict() | label_settings(labels, multi_label=head is not self.beats) | changes
        auto = AutoModelForTokenClassification if per_token else AutoModelForSequenceClassification
        model = auto.from_config(type(self.config).from_dict(settings))
        model.base_model.load_state_dict(self.base_model.state_dict())
        model.classifier.load_state_dict({"weight": head.weight[rows], "bias": head.bias[rows]})
        return model.eval()


def from_base(weights: Weights, seed: int, base: str = "base") -> tuple[MultiTask, Any]:
    """New heads on a pretrained backbone, and its tokenizer."""
    backbone, tokenizer = load_pair(base, AutoModel)
    torch.manual_seed(seed)
    return MultiTask(backbone, weights), tokenizer


def fit(
    model: MultiTask,
    tokenizer: EcgWaveTokenizer,
    parts: Sequence[tuple[float, Sequence[Example]]],
    settings: training.TrainSettings,
    state_dir: Path | None = None,
    validate: Any = None,
) -> list[dict[str, float]]:
    """Train on parts of the corpus, each with the share of it that an epoch draws."""
    data = Mixture(parts, settings.batch_size)
    hide = TokenAugmenter(tokenizer)
    return training.train(
        model, data, settings, transform=hide, collate=collate_corpus, state_dir=state_dir, validate=validate
    )
