"""The encoder's objective without labels: fill in masked tokens, rebuild a summary of the whole, and agree on views."""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ..models.encoder_v2.modeling_encoder_v2 import EcgEncoderV2ForMaskedLM
from ..models.field_scorer import RULED_OUT
from ..tokenization.encoding import with_special_tokens
from ..tokenization.vocabulary import CLS_ID, SEP_ID
from ..tokenization.wave import EcgWaveTokenizer
from ..training.augmenting import TokenAugmenter
from ..training.batches import Batch, Example, Examples, collate
from ..training.masking import WordMasker
from ..training.objective import Loss, Objective
from .summaries import ValueSummary

_MASKED_WEIGHT, _SUMMARY_WEIGHT, _CONTRAST_WEIGHT = 0.2, 4.0, 0.12
_TEMPERATURE = 0.2
_PROJECTION_SIZES = (256, 64)
_FEWER_LEADS, _WORD_SHARE = 0.55, 0.3
_SHORTEST_VIEW = 5  # token groups, about four seconds
_FROM_ANOTHER = 0.5  # the share of second views that come from another recording of the patient, if there is one


class TwoViews:
    """From an example to two masked and augmented views, each with the summary of the whole that it comes from.

    An example may have `copies`, the ids of the same signal with noise or fewer leads; `others`, further examples of
    its patient; and a number for its `patient`.
    """

    def __init__(self, tokenizer: EcgWaveTokenizer) -> None:
        self.augment = TokenAugmenter(tokenizer, _FEWER_LEADS)
        self.masker = WordMasker(tokenizer, _WORD_SHARE)
        self.summarize = ValueSummary(tokenizer)
        self.opening_ids = tokenizer.field_table.opening_ids

    def _ending(self, ids: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Up to the later half, which keeps the last template beat."""
        starts = np.flatnonzero(ids < self.opening_ids)
        kept = int(rng.integers(_SHORTEST_VIEW, max(_SHORTEST_VIEW, len(starts) // 2) + 1))
        return ids[starts[max(0, len(starts) - kept)] :]

    def _view(self, example: Example, rng: np.random.Generator, short: bool) -> Example:
        whole = np.asarray(example["input_ids"])
        ids = whole = whole[(whole != CLS_ID) & (whole != SEP_ID)]
        if (copies := example.get("copies")) and rng.random() < 0.4:
            ids = copies[int(rng.triangular(0, 0, len(copies)))]  # the first ones more often
        shown = self.augment(self._ending(ids, rng) if short else ids, rng)
        return self.masker.mask({"input_ids": with_special_tokens(shown)}, rng) | {"summary": self.summarize(whole)}

    def __call__(self, example: Example, rng: np.random.Generator) -> Example:
        second = example
        if (others := example.get("others")) and rng.random() < _FROM_ANOTHER:
            second = others[rng.integers(len(others))]
        views = [self._view(example, rng, short=False), self._view(second, rng, short=True)]
        return {"views": views, "patient": example.get("patient", rng.integers(2**62))}


def collate_views(examples: Examples) -> Batch:
    """An example's two views are neighbouring rows."""
    if "views" not in examples[0]:
        return collate(examples)
    views = [view for example in examples for view in example["views"]]
    summaries = torch.from_numpy(np.stack([view["summary"] for view in views]))
    patients = torch.tensor([int(example["patient"]) for example in examples for _ in example["views"]])
    return collate(views) | {"summaries": summaries, "patients": patients}


def distance(values: Tensor, targets: Tensor) -> Tensor:
    """Huber's loss, element by element; zero where the target is NaN."""
    return functional.smooth_l1_loss(values, targets.nan_to_num(), reduction="none") * ~targets.isnan()


def contrastive_loss(projections: Tensor, patients: Tensor) -> Tensor:
    """Each view must pick out its partner. Further views of its own patient are no rivals."""
    directions = functional.normalize(projections.float(), dim=1)
    rows = torch.arange(len(directions), device=directions.device)
    partners = rows ^ 1
    own = (patients[:, None] == patients) & (rows != partners[:, None])
    return functional.cross_entropy((directions @ directions.T / _TEMPERATURE).masked_fill(own, RULED_OUT), partners)


class SelfSupervision(Objective):
    """The last two parts of the loss act on the recording's state, through heads that are not saved."""

    def __init__(self, model: EcgEncoderV2ForMaskedLM, tokenizer: EcgWaveTokenizer) -> None:
        super().__init__(model)
        size, (hidden, projected) = model.config.hidden_size, _PROJECTION_SIZES
        self.summary = nn.Linear(size, ValueSummary(tokenizer).size)
        self.projection = nn.Sequential(nn.Linear(size, hidden), nn.GELU(), nn.Linear(hidden, projected))

    def forward(
        self, input_ids: Tensor, attention_mask: Tensor, labels: Tensor, summaries: Tensor, patients: Tensor
    ) -> Loss:
        reading, slots = self.model.read_masked(input_ids, attention_mask.bool())
        pooled = reading.encoded.pooled
        masked = self.model.masked_loss(reading, slots, labels)
        summary = distance(self.summary(pooled), summaries).sum() / (~summaries.isnan()).sum().clamp(min=1)
        contrast = contrastive_loss(self.projection(pooled), patients)
        return Loss(_MASKED_WEIGHT * masked + _SUMMARY_WEIGHT * summary + _CONTRAST_WEIGHT * contrast)
