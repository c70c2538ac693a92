"""CLSA: convolution, batch norm, pooling, LSTM and self-attention."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from ..heads import Encoded, SequenceClassifier
from ..layers import ConvStage, Recurrent, divide_up, length_mask, masked_max, masked_mean, max_pool
from ..timestep_input import TimestepBackbone
from .configuration_clsa import EcgClsaConfig


class EcgClsaModel(TimestepBackbone):
    """A recording is the mean of the attended states; a deep stem adds the maximum of each of its features."""

    config_class = EcgClsaConfig

    def __init__(self, config: EcgClsaConfig) -> None:
        super().__init__(config)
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
        x, pool = x.transpose(1, 2), self.config.pool_size
        for stage in self.stages:
            x, lengths = stage(x, lengths)
        x = max_pool(x, pool).transpose(1, 2)
        lengths = divide_up(lengths, pool)
        states = self.recurrent(x, lengths)
        real = length_mask(lengths, x.shape[1])
        query, key, value = (
            self.projection(states).reshape(*real.shape, 3, self.config.num_attention_heads, -1).permute(2, 0, 3, 1, 4)
        )
        scale = (self.recurrent.size // self.config.num_attention_heads) ** -0.5
        weights = (query @ key.transpose(2, 3) * scale).masked_fill(~real[:, None, None], -1e4).softmax(-1)
        states = states + (weights @ value).transpose(1, 2).flatten(2)
        pooled = [masked_mean(states, real)]
        if self.config.conv_depth:
            pooled.append(masked_max(x, real))
        received = (weights * real[:, None, :, None]).sum(2) / lengths.clamp(min=1)[:, None, None]
        stride = pool * self.config.conv_stride ** len(self.stages)
        return Encoded(states, torch.cat(pooled, -1), position // stride, received, (x,))


class EcgClsaForSequenceClassification(SequenceClassifier):
    config_class = EcgClsaConfig
    backbone_class = EcgClsaModel
