"""The temporal autoencoder, whose latent is a time step's token."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from transformers.utils import ModelOutput

from ..base import EcgPreTrainedModel
from .configuration_tae import EcgTaeConfig


@dataclass
class EcgTaeOutput(ModelOutput):
    """`reconstruction` is `(..., leads)`, `latent` is `(..., latent_size)`, and `loss` their mean squared error."""

    loss: Tensor | None = None
    reconstruction: Tensor | None = None
    latent: Tensor | None = None


class _Half(nn.Module):
    def __init__(self, sizes: list[int], shortcut: bool) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(a, b) for a, b in pairwise(sizes))
        self.shortcut = nn.Linear(sizes[0], sizes[-1], bias=False) if shortcut else None

    def forward(self, x: Tensor) -> Tensor:
        out = x
        for depth, layer in enumerate(self.layers):
            out = layer(out.relu() if depth else out)
        return out if self.shortcut is None else out + self.shortcut(x)


class EcgTaeModel(EcgPreTrainedModel):
    """The output layer is linear. The paper's ends in a ReLU, which cannot give a negative voltage."""

    config_class = EcgTaeConfig
    main_input_name = "frames"

    def __init__(self, config: EcgTaeConfig) -> None:
        super().__init__(config)
        steps_seen = config.frame_size if config.see_centre else config.frame_size - 1
        seen = config.num_leads * steps_seen
        hidden = list(config.hidden_sizes)
        self.encoder = _Half([seen, *hidden, config.latent_size], config.shortcut)
        self.decoder = _Half([config.latent_size, *hidden[::-1], config.num_leads], config.shortcut)
        self.post_init()

    def forward(self, frames: Tensor, **unused: Any) -> EcgTaeOutput:
        """Predict the middle step of `(..., frame_size, leads)`."""
        middle = self.config.frame_size // 2
        seen = (
            frames if self.config.see_centre else torch.cat([frames[..., :middle, :], frames[..., middle + 1 :, :]], -2)
        )
        latent = self.encoder(seen.flatten(-2).to(self.dtype))
        reconstruction = self.decoder(latent)
        return EcgTaeOutput(
            nn.functional.mse_loss(reconstruction.float(), frames[..., middle, :]), reconstruction, latent
        )
