"""How models read timestep tokens: an id is unpacked into its latent vector, so there is no embedding table."""

import math

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig

from ..tokenization.timestep.steps import FIRST_ID, KNEE, LIMIT
from .base import EcgConfig
from .heads import Backbone
from .layers import exporting


class TimestepModelConfig(EcgConfig):
    """Base class. An id packs `latent_size` numbers of `latent_bits` bits each."""

    latent_size: int = 6
    latent_bits: int = 10
    head_sizes: tuple[int, ...] | list[int] = ()
    pad_token_id: int = 0


class LatentEmbeddings(nn.Module):
    """From ids to latent vectors, compressed by an inverse hyperbolic sine; zero for special and unreadable ones."""

    def __init__(self, config: TimestepModelConfig) -> None:
        super().__init__()
        self.size = config.latent_size
        self.levels = 2**config.latent_bits

    def forward(self, input_ids: Tensor) -> Tensor:
        rest, codes = (input_ids - FIRST_ID).clamp(min=0), []
        for _ in range(self.size):
            codes.append(rest % self.levels)
            rest = torch.div(rest, self.levels, rounding_mode="trunc")
        half = self.levels // 2
        warped = (torch.arange(self.levels, device=input_ids.device) - half) * (math.asinh(LIMIT / KNEE) / half)
        return torch.asinh(torch.sinh(warped) * KNEE)[torch.stack(codes, -1)] * (input_ids >= FIRST_ID)[..., None]


class TimestepBackbone(Backbone):
    """Adds `embed` to a backbone."""

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config)
        self.embeddings = LatentEmbeddings(config)

    def embed(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Return float32 `(batch, steps, latent_size)`, padding last, the rows' lengths and the tokens' positions."""
        x = (self.embeddings(input_ids) if inputs_embeds is None else inputs_embeds) * mask[..., None]
        position = (mask.long().cumsum(1) - 1).clamp(min=0)
        lengths = mask.long().sum(1)
        if exporting() or (mask[:, 1:] & ~mask[:, :-1]).any():
            x = torch.zeros_like(x).scatter_add(1, position[..., None].expand_as(x), x)
        return x, lengths, position
