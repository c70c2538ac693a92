"""Models under losses that are not their own, in the form that `train` takes, and the language models' objectives."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import PreTrainedConfig, PreTrainedModel

from ..io.leads import STANDARD_LEADS
from ..models.heads import RULED_OUT
from ..models.modeling_decoder import EcgDecoderForCausalLM
from ..models.modeling_encoder import EcgEncoderV2ForMaskedLM
from ..tokenization.encoding import with_special_tokens
from ..tokenization.vocabulary import CLS_ID, SEP_ID
from ..tokenization.wave import EcgWaveTokenizer
from ..tokenization.wave.decoding import KINDS, LEAD, OPENS_LEAD, SHAPE, SIZE, SIZE_KNOWN, token_values
from ..tokenization.wave.fields import GROUP_KINDS, TEMPLATE
from .batches import Batch, Example, Examples, collate
from .masking import TokenAugmenter, WordMasker

_ANCHOR_WEIGHT = 10.0
_MASKED_WEIGHT, _SUMMARY_WEIGHT, _CONTRAST_WEIGHT = 0.2, 4.0, 0.12
_TEMPERATURE = 0.2
_PROJECTION_SIZES = (256, 64)
_FEWER_LEADS, _WORD_SHARE = 0.55, 0.3
_SHORTEST_VIEW = 5  # token groups, about four seconds
_FROM_ANOTHER = 0.5  # the share of second views that come from another recording of the patient, if there is one
_TEMPLATE_COLUMNS = [SIZE, *range(SHAPE.start, SHAPE.stop + 3)]  # the three are the waves left between the beats
_TIMING_COLUMNS = slice(SHAPE.start, SHAPE.start + 5)
_BEAT_LEAD_COLUMNS = slice(SHAPE.start, None)
_SIZE_WEIGHT = 3.0  # a lead's log size varies about this much less than a component does


class Loss(NamedTuple):
    """A tuple, since several processes must be able to find the tensors of an output."""

    loss: Tensor


class Objective(nn.Module):
    """A subclass's `forward` takes a batch and returns a `Loss`. Embeddings that hold values are frozen."""

    def __init__(self, model: PreTrainedModel) -> None:
        super().__init__()
        self.model = model
        model.get_input_embeddings().requires_grad_(False)

    @property
    def config(self) -> PreTrainedConfig:
        return self.model.config

    @property
    def base_model(self) -> PreTrainedModel:
        return self.model.base_model

    @property
    def device(self) -> torch.device:
        return self.model.device


def set_dropout(model: nn.Module, share: float) -> None:
    """For this run only; the saved config keeps its own."""
    for module in model.modules():
        if isinstance(module, nn.Dropout):
            module.p = share


class NextToken(Objective):
    """The decoder's own loss, without the logits that its `forward` also makes."""

    def __init__(self, model: EcgDecoderForCausalLM) -> None:
        super().__init__(model)

    def forward(self, input_ids: Tensor, attention_mask: Tensor, labels: Tensor) -> Loss:
        return Loss(self.model.loss(input_ids, attention_mask, labels))


class Adaptation(Objective):
    """The masked loss, while the states are held near those of the start, so that what it knew is not lost."""

    def __init__(self, model: EcgEncoderV2ForMaskedLM) -> None:
        super().__init__(model)
        self.start: nn.Module = copy.deepcopy(model.backbone).requires_grad_(False)
        set_dropout(self, 0.0)  # or the two would differ by chance

    def forward(self, input_ids: Tensor, attention_mask: Tensor, labels: Tensor) -> Loss:
        mask = attention_mask.bool()
        reading, slots = self.model.read_masked(input_ids, mask)
        now, before = reading.encoded, self.start.encode(reading.input_ids, mask)  # type: ignore[operator]
        group_drift = (now.states - before.states).square().mean(-1).gather(1, now.position)[mask].mean()
        drift = functional.mse_loss(now.pooled, before.pooled) + group_drift
        return Loss(self.model.masked_loss(reading, slots, labels) + _ANCHOR_WEIGHT * drift)


class ValueSummary:
    """A recording's token values as one row of numbers: a target that needs no label, and a baseline's features.

    They are each standard lead's template beat, and the mean and SD of the beats' timing and of their leads' values.

    Attributes:
        template_size: How many of the `size` values describe the template beats. They come first.
    """

    def __init__(self, tokenizer: EcgWaveTokenizer) -> None:
        table = tokenizer.field_table
        self._values = token_values(table)
        self._first_inner_id = table.field_ids["LEAD_"].stop
        self.template_size = len(STANDARD_LEADS) * len(_TEMPLATE_COLUMNS)
        beat_columns = self._values[0, _TIMING_COLUMNS].size + self._values[0, _BEAT_LEAD_COLUMNS].size
        self.size = self.template_size + 2 * beat_columns

    def _templates(self, words: np.ndarray) -> np.ndarray:
        """From template leads' words to each standard lead's first, `(leads, values)`."""
        values = words[:, _TEMPLATE_COLUMNS]
        values[:, 0] = np.where(words[:, SIZE_KNOWN] > 0, _SIZE_WEIGHT * values[:, 0], np.nan)
        table = np.full((len(STANDARD_LEADS) + 1, len(_TEMPLATE_COLUMNS)), np.nan, np.float32)
        table[words[::-1, LEAD].argmax(axis=1)] = values[::-1]
        return table[:-1]

    def __call__(self, ids: np.ndarray) -> np.ndarray:
        """`(size,)`, with NaN for what the recording lacks."""
        words = np.add.reduceat(self._values[ids], np.flatnonzero(ids < self._first_inner_id))
        is_lead = words[:, OPENS_LEAD] > 0
        kinds = words[~is_lead, KINDS][np.cumsum(~is_lead) - 1] > 0  # of each word's token group
        in_beat, in_template = (kinds[:, GROUP_KINDS.index(kind)] for kind in ("beat", TEMPLATE))
        parts = [self._templates(words[is_lead & in_template]).ravel()]
        for rows in (words[in_beat & ~is_lead, _TIMING_COLUMNS], words[in_beat & is_lead, _BEAT_LEAD_COLUMNS]):
            parts += [rows.mean(axis=0), rows.std(axis=0)] if len(rows) else [np.full(2 * rows.shape[1], np.nan)]
        return np.concatenate(parts, dtype=np.float32)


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
    """The encoder's objective without labels: fill in masked tokens, rebuild a `ValueSummary`, and agree on two views.

    The last two act on the recording's state, through heads that are not saved.
    """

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
