"""The ELP paper's recurrent network."""

import torch
from torch import Tensor

from ..heads import Encoded, SequenceClassifier, TokenClassifier
from ..layers import Recurrent, gather_positions
from ..wave_input import WaveBackbone
from .configuration_bilstm import EcgBiLstmConfig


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
