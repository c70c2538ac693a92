"""The ELP paper's networks over wave tokens: convolutional, recurrent, and recurrent with attention."""

import torch
from torch import Tensor, nn

from .configuration_elp import EcgBiLstmAttentionConfig, EcgBiLstmConfig, EcgCnnConfig
from .heads import Encoded, SequenceClassifier, TokenClassifier
from .layers import (
    AttentionPool,
    Recurrent,
    divide_up,
    gather_positions,
    length_mask,
    masked_max,
    masked_mean,
    max_pool,
    repeat_positions,
)
from .wave_input import WaveBackbone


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


class EcgBiLstmModel(WaveBackbone):
    """A recording is summed up by the last state of each direction."""

    config_class = EcgBiLstmConfig

    def __init__(self, config: EcgBiLstmConfig) -> None:
        super().__init__(config)
        self.recurrent = Recurrent(config.embedding_size, config.hidden_size, config.num_hidden_layers, config.dropout)
        self.state_size = self.pooled_size = self.recurrent.size
        self.post_init()

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        x, lengths, position = self.embed(input_ids, mask, inputs_embeds)
        states = self.recurrent(x, lengths)
        half = self.config.hidden_size
        last = gather_positions(states, (lengths[:, None] - 1).clamp(min=0))
        return Encoded(states, torch.cat([last[:, 0, :half], states[:, 0, half:]], -1), position, earlier=(x,))


class EcgBiLstmForSequenceClassification(SequenceClassifier):
    config_class = EcgBiLstmConfig
    backbone_class = EcgBiLstmModel


class EcgBiLstmForTokenClassification(TokenClassifier):
    config_class = EcgBiLstmConfig
    backbone_class = EcgBiLstmModel


class EcgBiLstmAttentionModel(WaveBackbone):
    """A position's state joins its embedding, its LSTM output and the attention's summary of the whole input."""

    config_class = EcgBiLstmAttentionConfig

    def __init__(self, config: EcgBiLstmAttentionConfig) -> None:
        super().__init__(config)
        self.recurrent = Recurrent(config.embedding_size, config.hidden_size, config.num_hidden_layers, config.dropout)
        self.attention = AttentionPool(self.recurrent.size, config.num_attention_heads)
        self.state_size = config.embedding_size + 2 * self.recurrent.size
        self.pooled_size = self.recurrent.size * (1 + config.max_pool)
        self.post_init()

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        x, lengths, position = self.embed(input_ids, mask, inputs_embeds)
        states = self.recurrent(x, lengths)
        real = length_mask(lengths, x.shape[1])
        summary, weights = self.attention(states, real)
        pooled = torch.cat([summary, masked_max(states, real)], -1) if self.config.max_pool else summary
        joined = torch.cat([x, states, summary[:, None].expand_as(states)], -1)
        return Encoded(joined, pooled, position, weights, (x, states))


class EcgBiLstmAttentionForSequenceClassification(SequenceClassifier):
    config_class = EcgBiLstmAttentionConfig
    backbone_class = EcgBiLstmAttentionModel


class EcgBiLstmAttentionForTokenClassification(TokenClassifier):
    config_class = EcgBiLstmAttentionConfig
    backbone_class = EcgBiLstmAttentionModel
