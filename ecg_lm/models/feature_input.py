"""How the two small baselines read wave tokens: as summary features, 60 of them for the default vocabulary."""

from typing import Any, Self

import torch
from torch import Tensor, nn

from ..tokenization.vocabulary import NOISE_ID
from .base import EcgConfig
from .heads import Backbone, Encoded

_EXTREMES = ("RR", "NEAR", "STEP", "QMATCH", "QWIDE")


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
    def from_preset(cls, preset: str = "default", tokenizer: Any = None, **changes: Any) -> Self:
        if spans := getattr(tokenizer, "field_ids", None):
            changes["field_spans"] = [[ids.start, len(ids) - (name in tokenizer.scales)] for name, ids in spans.items()]
            changes["extreme_fields"] = [i for i, name in enumerate(spans) if name in _EXTREMES]
        return super().from_preset(preset, tokenizer, **changes)


def token_features(input_ids: Tensor, mask: Tensor, config: FeatureModelConfig) -> Tensor:
    """`(batch, num_features)`: the numbers of beats and of unreadable stretches, each field's mean and SD, extremes.

    A token's value is its place in its field, from 0 to 1. Clusters are numbered from the commonest to the rarest.
    """
    starts, sizes = torch.tensor(config.field_spans, device=input_ids.device).T
    place = input_ids[..., None] - starts
    inside = (place >= 0) & (place < sizes) & mask[..., None]
    values, counts = place / sizes * inside, inside.sum(1)
    mean = values.sum(1) / counts.clamp(min=1)
    spread = ((((values - mean[:, None]) * inside) ** 2).sum(1) / counts.clamp(min=1)).sqrt()
    chosen = list(config.extreme_fields)
    extremes = [values.masked_fill(~inside, 1).amin(1)[:, chosen], values.amax(1)[:, chosen]]
    tallies = torch.stack([counts.amax(1), ((input_ids == NOISE_ID) & mask).sum(1)], 1).log1p()
    return torch.cat([tallies, mean, spread, *extremes], 1)


class FeatureBackbone(Backbone):
    """Standardises the features by statistics of the training data, and passes them to `self.layers`."""

    layers: nn.Module

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        self.standardize = nn.BatchNorm1d(config.num_features, eps=1e-4, affine=False)

    def encode(self, input_ids: Tensor, mask: Tensor) -> Encoded:
        features = token_features(input_ids, mask, self.config).to(self.dtype)
        self.standardize.train(self.training and len(features) > 1)  # one example has no statistics
        pooled = self.layers(self.standardize(features))
        return Encoded(pooled[:, None], pooled, torch.zeros_like(input_ids))
