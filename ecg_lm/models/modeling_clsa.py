"""TAE, the temporal autoencoder whose latent is a time step's token; and CLSA: convolution, LSTM and self-attention."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from transformers.utils import ModelOutput

from .base import EcgPreTrainedModel
from .configuration_clsa import EcgClsaConfig, EcgTaeConfig
from .heads import Encoded, SequenceClassifier
from .layers import ConvStage, Recurrent, divide_up, length_mask, masked_max, masked_mean, zero_padding
from .timestep_input import TimestepBackbone

_LOWEST = -1e4  # which max pooling never picks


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
        seen = frames
        if not self.config.see_centre:
            seen = torch.cat([frames[..., :middle, :], frames[..., middle + 1 :, :]], -2)
        first: Any = self.encoder.layers[0]
        latent = self.encoder(seen.flatten(-2).to(first.weight.dtype))
        reconstruction = self.decoder(latent)
        loss = nn.functional.mse_loss(reconstruction.float(), frames[..., middle, :])
        return EcgTaeOutput(loss, reconstruction, latent)


class _PaperStage(nn.Module):
    """Convolution, ReLU and batch norm on `(batch, channels, positions)`. Padding is left lower than any real value."""

    def __init__(self, inputs: int, outputs: int, kernel: int) -> None:
        super().__init__()
        self.conv = nn.Conv1d(inputs, outputs, kernel, padding="same")
        self.norm = nn.BatchNorm1d(outputs)

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x = self.norm(self.conv(x).relu())
        return x.masked_fill(~length_mask(lengths, x.shape[2])[:, None], _LOWEST), lengths


class EcgClsaModel(TimestepBackbone):
    """A recording is the mean of the attended states; a deep stem adds the maximum of each of its features."""

    config_class = EcgClsaConfig

    def __init__(self, config: EcgClsaConfig) -> None:
        super().__init__(config)
        if config.norm_after_relu:
            self.stages = nn.ModuleList([_PaperStage(config.latent_size, config.conv_sizes[-1], config.kernel_size)])
        else:
            self.stages = nn.ModuleList(
                ConvStage(a, b, config.kernel_size, config.conv_stride, config.conv_depth)
                for a, b in pairwise([config.latent_size, *config.conv_sizes])
            )
        self.recurrent = Recurrent(config.conv_sizes[-1], config.hidden_size, 1, 0.0, config.bidirectional)
        self.projection = nn.Linear(self.recurrent.size, 3 * self.recurrent.size)
        self.state_size = self.recurrent.size
        self.pooled_size = self.recurrent.size
        if config.conv_depth:
            self.pooled_size += config.conv_sizes[-1]
        self.post_init()

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        x, lengths, position = self.embed(input_ids, mask, inputs_embeds)
        x, pool = x.to(self.recurrent.dtype).transpose(1, 2), self.config.pool_size
        for stage in self.stages:
            x, lengths = stage(x, lengths)
        x = nn.functional.pad(x, (0, pool - 1), value=_LOWEST)
        x, lengths = nn.functional.max_pool2d(x[:, :, None], (1, pool))[:, :, 0], divide_up(lengths, pool)
        x = zero_padding(x, lengths).transpose(1, 2)
        states = self.recurrent(x, lengths)
        real = length_mask(lengths, x.shape[1])
        query, key, value = (
            self.projection(states).reshape(*real.shape, 3, self.config.num_attention_heads, -1).permute(2, 0, 3, 1, 4)
        )
        scale = (self.recurrent.size // self.config.num_attention_heads) ** -0.5
        weights = (query @ key.transpose(2, 3) * scale).masked_fill(~real[:, None, None], -1e4).softmax(-1)
        attended = (weights @ value).transpose(1, 2).flatten(2)
        states = states + attended if self.config.residual_attention else attended
        pooled = [masked_mean(states, real)]
        if self.config.conv_depth:
            pooled.append(masked_max(x, real))
        received = (weights * real[:, None, :, None]).sum(2) / lengths.clamp(min=1)[:, None, None]
        stride = pool * self.config.conv_stride ** len(self.stages)
        return Encoded(states, torch.cat(pooled, -1), position // stride, received, (x,))


class EcgClsaForSequenceClassification(SequenceClassifier):
    config_class = EcgClsaConfig
    backbone_class = EcgClsaModel
