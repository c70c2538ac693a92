"""An encoder under a head for every label of the corpus. `base-v2` learns them all; the other checkpoints, a few."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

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
from ..tokenization.encoding import with_special_tokens
from ..tokenization.wave import EcgWaveTokenizer
from ..tokenization.wave.fields import COMPONENTS
from ..training.batches import Batch, Example, Examples, Mixture, collate
from ..training.masking import TokenAugmenter, WordMasker
from ..training.metrics import auroc
from ..training.objectives import Loss, Objective, contrastive_loss, distance
from .corpus.records import CHALLENGE_COLUMNS, FACTS, STATEMENT_COLUMNS, SUPERCLASS_COLUMNS, Rhythm, Truth

# What may be known of a whole recording. Each is a row of numbers, with NaN for what is not.
RECORDING_TARGETS = ("facts", "template", "words", "measures")
_MASKED_WORDS = 0.2

START = "base-v2"
_TEMPLATE_VALUES = len(STANDARD_LEADS) * (1 + sum(COMPONENTS.values()))
_BEAT_WEIGHTS = (1.0, 1.5, 1.5, 1.3, 1.0)  # unweighted, a model calls too few S and V beats
_AGE_MEAN, _AGE_SD = 60.0, 17.0
_GROUPS = 20  # this many token groups weigh as much as one recording
_RARE = -4.0  # the starting logit of a label that is mostly absent
_MASKED_VIEWS = 0.2
Parts = Sequence[tuple[float, Examples]]


class Views:
    """From an example to one augmented view of it; or to two, if it has `others` of its patient to agree with.

    Args:
        tokenizer: Of `wave-v2`'s kind.
        masked: The share of views in which some tokens are also masked. Their beats' classes are then not asked for.
    """

    def __init__(self, tokenizer: EcgWaveTokenizer, masked: float = 0.0) -> None:
        self.augment, self.masker, self.masked = TokenAugmenter(tokenizer), WordMasker(tokenizer, _MASKED_WORDS), masked

    def _view(self, example: Example, rng: np.random.Generator) -> Example:
        view = example | {"input_ids": with_special_tokens(self.augment(example["input_ids"], rng))}
        if rng.random() >= self.masked:
            return view
        view.pop("beats", None)
        return view | self.masker.mask(view, rng)

    def __call__(self, example: Example, rng: np.random.Generator) -> Example:
        views = [self._view(example, rng)]
        if others := example.get("others"):
            views.append(self._view(others[rng.integers(len(others))], rng))
        return {"views": views, "patient": example.get("patient", -1)}


def _rows(views: Examples, name: str, shape: tuple[int, ...], unknown: float, start: int = 0) -> torch.Tensor:
    """`(views, *shape)`: each view's array of that name, from index `start` on, and `unknown` elsewhere."""
    table = np.full((len(views), *shape), unknown, np.float32 if np.isnan(unknown) else np.int64)
    for row, view in zip(table, views, strict=True):
        if name in view:
            row[start : start + len(view[name])] = view[name]
    return torch.from_numpy(table)


def collate_corpus(examples: Examples) -> Batch:
    """`beats` and `rhythms` have a row for each token group, `[CLS]` and `[SEP]` included.

    Examples with two views come first, each as two neighbouring rows, and `patients` has one entry for each such row.
    """
    if "views" not in examples[0]:
        return collate([{"input_ids": example["input_ids"]} for example in examples])
    examples = sorted(examples, key=lambda example: -len(example["views"]))
    views = [view for example in examples for view in example["views"]]
    batch = collate([{"input_ids": view["input_ids"]} for view in views])
    groups = 2 + max(len(view["starts"]) for view in views)
    batch["labels"] = _rows(views, "labels", batch["input_ids"].shape[1:], -100)
    batch["beats"] = _rows(views, "beats", (groups,), Truth.UNKNOWN, start=1)
    batch["rhythms"] = _rows(views, "rhythms", (groups, len(Rhythm)), Truth.UNKNOWN, start=1)
    for name in RECORDING_TARGETS:
        if size := max(len(view.get(name, ())) for view in views):
            batch[name] = _rows(views, name, (size,), np.nan)
    paired = [example["patient"] for example in examples if len(example["views"]) > 1]
    return batch | {"patients": torch.tensor(paired, dtype=torch.long).repeat_interleave(2)}


class Weights(NamedTuple):
    """Of each part of the loss.

    Attributes:
        person: Sex and age.
        template: Predicting every lead's template beat from those that are shown.
        words: Those of the report.
        measures: Intervals, axes and amplitudes.
        masked: The masked head's own loss, for a model that has one.
        contrast: Two views of one patient must point the same way.
    """

    statements: float = 0.0
    superclasses: float = 0.0
    challenge: float = 0.0
    person: float = 0.0
    template: float = 0.0
    words: float = 0.0
    measures: float = 0.0
    beats: float = 0.0
    rhythms: float = 0.0
    masked: float = 0.0
    contrast: float = 0.0


def _cross_entropy(logits: Tensor, targets: Tensor) -> Tensor:
    """Element by element; zero where the target is NaN."""
    losses = functional.binary_cross_entropy_with_logits(logits, targets.nan_to_num(), reduction="none")
    return losses * ~targets.isnan()


def pooled_states(model: PreTrainedModel, examples: Examples) -> np.ndarray:
    """`(examples, size)`, from ids without special tokens."""

    def extract(backbone: PreTrainedModel, batch: Batch) -> np.ndarray:
        return backbone.read(**batch)[0].pooled.float().cpu().numpy()

    order = np.argsort([len(example["input_ids"]) for example in examples], kind="stable")
    rows = [{"input_ids": with_special_tokens(examples[i]["input_ids"])} for i in order]
    return np.stack(training.predict(model.base_model, rows, 64, extract))[np.argsort(order)]


def macro_auroc(truth: np.ndarray, logits: np.ndarray) -> float:
    """Over the classes that occur."""
    areas = [auroc(*pair) for pair in zip(truth.T, logits.T, strict=True)]
    return float(np.mean([area for area in areas if area is not None] or 0.0))


class MultiTask(Objective):
    """Every head is linear. `words` and `measures` are the numbers of those targets, if there are any."""

    def __init__(self, model: PreTrainedModel, weights: Weights, words: int = 1, measures: int = 1) -> None:
        super().__init__(model)
        self.weights = weights
        pooled, state = self.base_model.pooled_size, self.base_model.state_size
        self.dropout = nn.Dropout(0.15)
        self.facts = nn.Linear(pooled, len(FACTS) + 1)
        self.template = nn.Linear(pooled, _TEMPLATE_VALUES)
        self.words = nn.Linear(pooled, words)
        self.measures = nn.Linear(pooled, measures)
        self.beats = nn.Linear(state, len(BEAT_LABELS))
        self.rhythms = nn.Linear(state, len(EPISODE_LABELS))
        for head in (self.facts, self.template, self.words, self.measures, self.beats, self.rhythms):
            nn.init.zeros_(head.weight)  # so that a new head does not disturb what the backbone knows
        for bias in (self.facts.bias[STATEMENT_COLUMNS], self.words.bias, self.rhythms.bias, self.beats.bias[1:]):
            nn.init.constant_(bias, _RARE)

    def _facts_loss(self, pooled: Tensor, facts: Tensor) -> Tensor:
        weights, outputs = self.weights, self.facts(pooled)
        losses = _cross_entropy(outputs[:, :-1], facts[:, :-1]).sum(0)
        age = distance(outputs[:, -1], (facts[:, -1] - _AGE_MEAN) / _AGE_SD).sum()
        sex = losses[-1]
        loss = weights.statements * losses[STATEMENT_COLUMNS].sum() + weights.person * (sex + 2 * age)
        loss = loss + weights.superclasses * losses[SUPERCLASS_COLUMNS].sum()
        return loss + weights.challenge * losses[CHALLENGE_COLUMNS].sum()

    def _recording_loss(self, pooled: Tensor, targets: dict[str, Tensor]) -> Tensor:
        """Summed over the batch. `targets` has those of `RECORDING_TARGETS` that any of its examples has."""
        weights, loss = self.weights, pooled.new_zeros(())
        if "facts" in targets:
            loss = loss + self._facts_loss(pooled, targets["facts"])
        if weights.template and "template" in targets:
            errors = distance(self.template(pooled), targets["template"]).sum(0).view(len(STANDARD_LEADS), -1)
            loss = loss + weights.template * (errors[:, 0].mean() * 2 + errors[:, 1:].mean())  # sizes, then shapes
        if weights.words and "words" in targets:
            loss = loss + weights.words * _cross_entropy(self.words(pooled), targets["words"]).sum()
        if weights.measures and "measures" in targets:
            loss = loss + weights.measures * distance(self.measures(pooled), targets["measures"]).mean(1).sum()
        return loss

    def _group_loss(self, states: Tensor, beats: Tensor, rhythms: Tensor) -> Tensor:
        """Summed over the batch. `states` is `(batch, groups, size)`."""
        classes = states.new_tensor(_BEAT_WEIGHTS)
        logits, unknown = self.beats(states).flatten(0, 1), Truth.UNKNOWN.value
        beat_loss = functional.cross_entropy(logits, beats.flatten(), classes, ignore_index=unknown, reduction="sum")
        logits, somewhere = self.rhythms(states), rhythms == Truth.SOMEWHERE
        certain = rhythms.float().masked_fill(somewhere | (rhythms == Truth.UNKNOWN), torch.nan)
        likeliest = logits.masked_fill(~somewhere, -1e4).topk(min(3, logits.shape[1]), 1).values
        bags = functional.softplus(-likeliest) * (likeliest > -1e4)
        rhythm_loss = _cross_entropy(logits, certain).sum() + 2 * bags.sum()
        return (self.weights.beats * beat_loss + self.weights.rhythms * rhythm_loss) / _GROUPS

    def forward(
        self,
        input_ids: Tensor,
        attention_mask: Tensor,
        labels: Tensor,
        beats: Tensor,
        rhythms: Tensor,
        patients: Tensor,
        **targets: Tensor,
    ) -> Loss:
        mask, loss = attention_mask.bool(), torch.zeros((), device=input_ids.device)
        if self.weights.masked:
            reading, slots = self.model.read_masked(input_ids, mask)
            encoded, loss = reading.encoded, self.weights.masked * self.model.masked_loss(reading, slots, labels)
        else:
            encoded = self.base_model.encode(input_ids, mask)
        groups = min(beats.shape[1], encoded.states.shape[1])  # a randomly replaced token can cost a row a group
        summed = self._recording_loss(self.dropout(encoded.pooled.float()), targets)
        summed = summed + self._group_loss(encoded.states[:, :groups].float(), beats[:, :groups], rhythms[:, :groups])
        if self.weights.contrast and len(patients):
            agreement = contrastive_loss(encoded.pooled[: len(patients)], patients)
            summed = summed + self.weights.contrast * len(patients) * agreement
        return Loss(loss + summed / len(input_ids))

    @torch.no_grad()
    def fact_logits(self, examples: Examples) -> np.ndarray:
        """`(examples, facts)`."""
        return self.facts(torch.from_numpy(pooled_states(self.model, examples)).to(self.device)).cpu().numpy()

    def classifier(
        self, head: nn.Linear, labels: Sequence[str], rows: slice = slice(None), **changes: object
    ) -> PreTrainedModel:
        """The backbone under some rows of one of the heads, as a model that the pipelines take."""
        per_token = head in (self.beats, self.rhythms)
        settings = self.config.to_dict() | label_settings(labels, multi_label=head is not self.beats) | changes
        settings["architectures"] = None  # the base checkpoint's, by which a pipeline would take the head for untrained
        auto = AutoModelForTokenClassification if per_token else AutoModelForSequenceClassification
        model = auto.from_config(type(self.config).from_dict(settings))
        model.base_model.load_state_dict(self.base_model.state_dict())
        gain = getattr(model.config, "gain", 1.0)
        model.classifier.load_state_dict({"weight": head.weight[rows] / gain, "bias": head.bias[rows]})
        return model.eval()


def from_base(weights: Weights, seed: int, base: str | None = None) -> tuple[MultiTask, EcgWaveTokenizer]:
    """New heads on a pretrained backbone, and its tokenizer."""
    backbone, tokenizer = load_pair(base or START, AutoModel)
    torch.manual_seed(seed)
    return MultiTask(backbone, weights), tokenizer


def in_bfloat16() -> torch.autocast:
    """Around `fit`, where it takes in Muon's products too. It halves a step on a CPU that has such numbers."""
    is_quick = torch.cpu._is_avx512_bf16_supported() and not torch.cuda.is_available()
    return torch.autocast("cpu", torch.bfloat16, enabled=is_quick, cache_enabled=False)


def fit(
    model: MultiTask,
    tokenizer: EcgWaveTokenizer,
    parts: Parts,
    settings: training.TrainSettings,
    state_dir: Path | None = None,
    validate: Callable[[MultiTask], dict[str, float]] | None = None,
) -> list[dict[str, float]]:
    """Train on parts of the corpus, each with the share of it that an epoch draws."""
    data = Mixture(parts, settings.batch_size)
    views = Views(tokenizer, _MASKED_VIEWS if model.weights.masked else 0.0)
    return training.train(
        model, data, settings, transform=views, collate=collate_corpus, state_dir=state_dir, validate=validate
    )
