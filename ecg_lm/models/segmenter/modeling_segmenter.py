"""The sequence-to-sequence segmenter."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from ...io.recording import Recording
from ...tokenization.timestep import EcgTimestepTokenizer
from ..heads import Encoded, TokenClassifier
from ..layers import MaskedConv, Recurrent, length_mask, masked_mean, repeat_positions, zero_padding
from ..timestep_input import TimestepBackbone
from .configuration_segmenter import EcgSegmenterConfig
from .delineation import delineate

_STEP_FEATURES = 8


class EcgSegmenterModel(TimestepBackbone):
    """The decoder climbs back to a quarter of the rate; a linear layer then spreads each state over its four steps."""

    config_class = EcgSegmenterConfig

    def __init__(self, config: EcgSegmenterConfig) -> None:
        super().__init__(config)
        sizes = [config.latent_size, *config.conv_sizes]
        self.encoder = nn.ModuleList(MaskedConv(a, b, config.kernel_size, 2) for a, b in pairwise(sizes))
        self.recurrent = Recurrent(
            sizes[-1], config.hidden_size, config.num_hidden_layers, config.dropout, config.bidirectional
        )
        climb = [self.recurrent.size, *sizes[-2:1:-1]]
        self.narrow = nn.ModuleList(nn.Conv1d(a, b, 1) for a, b in pairwise(climb))
        self.decoder = nn.ModuleList(MaskedConv(2 * size, size, 5) for size in climb[1:])
        self.repeat = 2 ** (len(self.encoder) - len(self.decoder))
        self.spread = nn.Conv1d(climb[-1], self.repeat * _STEP_FEATURES, 3, padding=1) if self.encoder else None
        self.state_size = self.pooled_size = _STEP_FEATURES if self.encoder else self.recurrent.size
        self.post_init()

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        steps, total, position = self.embed(input_ids, mask, inputs_embeds)
        x, lengths, skips = steps.transpose(1, 2), total, []
        for layer in self.encoder:
            skips.append((x, lengths))
            x, lengths = layer(x, lengths)
        states = self.recurrent(x.transpose(1, 2), lengths)
        if self.spread is not None:
            x = zero_padding(states.transpose(1, 2), lengths)
            for narrow, layer, (skip, lengths) in zip(self.narrow, self.decoder, skips[::-1], strict=False):
                wider = zero_padding(repeat_positions(narrow(x), 2, skip.shape[2]), lengths)
                x, _ = layer(torch.cat([wider, skip], 1), lengths)
            states = self.spread(x).transpose(1, 2).reshape(x.shape[0], -1, _STEP_FEATURES)
            states = states.index_select(1, torch.arange(steps.shape[1], device=x.device))
        return Encoded(states, masked_mean(states, length_mask(total, states.shape[1])), position)


class EcgSegmenterForTokenClassification(TokenClassifier):
    config_class = EcgSegmenterConfig
    backbone_class = EcgSegmenterModel

    @classmethod
    def from_arrays(cls, config: EcgSegmenterConfig, arrays: Mapping[str, np.ndarray]) -> Self:
        """The model whose weights a wave vocabulary holds."""
        with torch.random.fork_rng([]):  # loading a tokenizer must not move the caller's random state
            model = cls(config)
        model.load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})
        return model.eval()

    def delineate(self, tokenizer: EcgTimestepTokenizer, lead: Recording) -> np.ndarray:
        """`(waves, 4)`: kind, start, peak and end, in the lead's own samples."""
        return delineate(self, tokenizer, lead)
