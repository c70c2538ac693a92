"""How the two small baselines read wave tokens: as summary features, 60 of them for the default vocabulary."""

from typing import Any, Self

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig

from ..tokenization.base import EcgTokenizer
from ..tokenization.vocabulary import NOISE_ID
from ..tokenization.wave import EcgWaveTokenizer
from .base import EcgConfig
from .heads import Backbone, Encoded

_EXTREMES = ("RR", "NEAR", "STEP", "QMATCH", "QWIDE")
_MOMENTUM = 0.1  # a batch's share in the running statistics


class FeatureModelConfig(EcgConfig):
    """Base class.

    Attributes:
        field_spans: For each field, its first id and the number of its values.
        extreme_fields: Indices of the fields whose least and greatest values are features too.
    """

    vocab_size: int = 1024
    opening_ids: int = 0
    field_spans: tuple[tuple[int, int], ...] | list[list[int]] = ((6, 64),)
    extreme_fields: tuple[int, ...] | list[int] = ()
    head_sizes: tuple[int, ...] | list[int] = ()
    window_seconds: float | None = None
    pad_token_id: int = 0

    @property
    def num_features(self) -> int:
        return 2 * (1 + len(self.field_spans) + len(self.extreme_fields))

    @classmethod
    def from_preset(cls, preset: str = "default", tokenizer: EcgTokenizer | None = None, **changes: Any) -> Self:
        if isinstance(tokenizer, EcgWaveTokenizer):
            spans = tokenizer.field_ids
            # A binned field's last token stands for an unknown value.
            known = [ids[:-1] if name in tokenizer.scales else ids for name, ids in spans.items()]
            changes["field_spans"] = [[ids.start, len(ids)] for ids in known]
            changes["extreme_fields"] = [i for i, name in enumerate(spans) if name in _EXTREMES]
        return super().from_preset(preset, tokenizer, **changes)


class FieldEmbeddings(nn.Module):
    """From ids to `(..., 2 * fields + 1)`: a token's field, one-hot; its value there; and whether it is unreadable.

    A token's value is its place in its field, from 0 to 1. Clusters are numbered from the commonest to the rarest.
    """

    def __init__(self, config: FeatureModelConfig) -> None:
        super().__init__()
        self.spans = config.field_spans

    def forward(self, input_ids: Tensor) -> Tensor:
        starts, sizes = torch.tensor(self.spans, device=input_ids.device).unbind(1)
        place = input_ids[..., None] - starts
        inside = ((place >= 0) & (place < sizes)).float()
        return torch.cat([inside, place / sizes * inside, (input_ids == NOISE_ID)[..., None].float()], -1)


def token_features(vectors: Tensor, config: FeatureModelConfig) -> Tensor:
    """`(batch, num_features)`: the numbers of beats and of unreadable stretches, each field's mean and SD, extremes."""
    fields = len(config.field_spans)
    inside, values, unreadable = vectors.split([fields, fields, 1], -1)
    counts = inside.sum(1)
    mean = values.sum(1) / counts.clamp(min=1)
    deviations = (values - mean[:, None]) * inside
    variance = (deviations**2).sum(1) / counts.clamp(min=1)
    spread = variance.clamp(min=1e-20).sqrt()
    chosen = list(config.extreme_fields)
    extremes = [values.masked_fill(inside == 0, 1).amin(1)[:, chosen], values.amax(1)[:, chosen]]
    tallies = torch.stack([counts.amax(1), unreadable.sum((1, 2))], 1).log1p()
    return torch.cat([tallies, mean, spread, *extremes], 1)


class FeatureBackbone(Backbone):
    """Standardises the features by statistics of the training data, and passes them to `self.layers`."""

    layers: nn.Module

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config)
        self.embeddings = FieldEmbeddings(config)
        self.standardize = nn.BatchNorm1d(config.num_features, eps=1e-4, affine=False)

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        vectors = self.embeddings(input_ids) if inputs_embeds is None else inputs_embeds
        features = token_features(vectors * mask[..., None], self.config).to(self.dtype)
        self.standardize.train(self.training and len(features) > 1)  # one example has no statistics
        if self.standardize.training:  # a plain mean at first, or a short run would keep part of the starting 0 and 1
            batches = int(self.standardize.get_buffer("num_batches_tracked"))
            self.standardize.momentum = max(_MOMENTUM, 1 / (batches + 1))
        pooled = self.layers(self.standardize(features))
        return Encoded(pooled[:, None], pooled, torch.zeros_like(input_ids))
