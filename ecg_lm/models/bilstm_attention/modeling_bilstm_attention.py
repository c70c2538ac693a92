"""The ELP paper's recurrent network with attention."""

import torch
from torch import Tensor

from ..heads import Encoded, SequenceClassifier, TokenClassifier
from ..layers import AttentionPool, Recurrent, length_mask, masked_max
from ..wave_input import WaveBackbone
from .configuration_bilstm_attention import EcgBiLstmAttentionConfig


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
