"""The ELP paper's convolutional network."""

import torch
from torch import Tensor, nn

from ..heads import Encoded, SequenceClassifier, TokenClassifier
from ..layers import divide_up, length_mask, masked_max, masked_mean, max_pool, repeat_positions
from ..wave_input import WaveBackbone
from .configuration_cnn import EcgCnnConfig


class EcgCnnModel(WaveBackbone):
    """A position's state joins every layer's output above it. The last is pooled over time, so any length fits."""

    config_class = EcgCnnConfig

    def __init__(self, config: EcgCnnConfig) -> None:
        super().__init__(config)
        sizes = [config.embedding_size] + [config.hidden_size] * (config.num_hidden_layers - 1)
        self.layers = nn.ModuleList(nn.Conv1d(n, config.hidden_size, config.kernel_size, padding="same") for n in sizes)
        self.state_size = config.hidden_size * len(sizes)
        self.pooled_size = 2 * config.hidden_size
        self.post_init()

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        x, lengths, position = self.embed(input_ids, mask, inputs_embeds)
        x, size, pool, levels = x.transpose(1, 2), x.shape[1], self.config.pool_size, []
        for depth, layer in enumerate(self.layers):
            x = layer(x).relu() * length_mask(lengths, x.shape[2])[:, None]
            levels.append(repeat_positions(x, pool**depth, size))
            x, lengths = max_pool(x, pool), divide_up(lengths, pool)
        x, real = x.transpose(1, 2), length_mask(lengths, x.shape[2])
        pooled = torch.cat([masked_mean(x, real), masked_max(x, real)], -1)
        earlier = tuple(level.transpose(1, 2) for level in levels)
        return Encoded(torch.cat(earlier, -1), pooled, position, earlier=earlier)


class EcgCnnForSequenceClassification(SequenceClassifier):
    config_class = EcgCnnConfig
    backbone_class = EcgCnnModel


class EcgCnnForTokenClassification(TokenClassifier):
    config_class = EcgCnnConfig
    backbone_class = EcgCnnModel
