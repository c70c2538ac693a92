"""How models read timestep tokens: an id is unpacked into its latent vector, so there is no embedding table."""

import math

import torch
from torch import Tensor

from ..tokenization.packing import FIRST_ID, KNEE, LIMIT
from .base import EcgConfig


class TimestepModelConfig(EcgConfig):
    """Base class. An id packs `latent_size` numbers of `latent_bits` bits each."""

    latent_size: int = 6
    latent_bits: int = 10
    head_sizes: tuple[int, ...] | list[int] = ()
    pad_token_id: int = 0


def latents(input_ids: Tensor, mask: Tensor, config: TimestepModelConfig) -> tuple[Tensor, Tensor, Tensor]:
    """Return `(batch, steps, latent_size)` with padding last, each row's length, and each token's position.

    Special and unreadable tokens have the zero vector. Values come out compressed by an inverse hyperbolic sine.
    """
    position, lengths = (mask.cumsum(1) - 1).clamp(min=0), mask.sum(1)
    if (mask[:, 1:] & ~mask[:, :-1]).any():
        input_ids = input_ids.gather(1, (~mask).byte().argsort(dim=1, stable=True))
    levels = 2**config.latent_bits
    shifts = torch.arange(config.latent_size, device=input_ids.device) * config.latent_bits
    codes = ((input_ids - FIRST_ID)[..., None] >> shifts) & (levels - 1)
    warped = (torch.arange(levels, device=input_ids.device) - levels // 2) * (math.asinh(LIMIT / KNEE) / (levels // 2))
    real = (input_ids >= FIRST_ID) & (torch.arange(mask.shape[1], device=mask.device) < lengths[:, None])
    return torch.asinh(torch.sinh(warped) * KNEE)[codes] * real[..., None], lengths, position
