"""The parts of the encoder that read a template beat and the sequence, and its masked head."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..encoder.grouping import Grouping
from ..encoder.towers import SLOT_VALUES, ResidualBlock, TemplateLeadEncoder, Tower, lead_slots, with_neighbours
from ..field_scorer import FieldScorer
from ..layers import AttentionPool, Recurrent, masked_max, masked_mean
from .configuration_encoder_v2 import EcgEncoderV2Config

_LOWEST_STATE = -10  # stands for the maximum over no groups


class TemplateEncoder(nn.Module):
    """Reads each lead alone, then all of them together."""

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__()
        self.lead = TemplateLeadEncoder(config.embedding_size, config.lead_size, 2, config.dropout)
        self.across_leads = nn.Linear(SLOT_VALUES, config.template_size, bias=False)
        self.beat = Tower(2 * config.lead_size + config.template_size, config.template_size, 2, config.dropout)

    def forward(self, words: Tensor, grouping: Grouping) -> Tensor:
        """From `(batch * words, embedding_size)` to `(templates, template_size)`."""
        across = functional.gelu(self.across_leads(lead_slots(words, grouping)))
        return self.beat(torch.cat([self.lead.pooled(words, grouping), across], 1))


class SequenceEncoder(nn.Module):
    """Reads the token groups in order."""

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__()
        size = config.group_size
        self.neighbours = nn.Linear(3 * size, size)
        self.recurrent = Recurrent(size, size // 2, config.num_hidden_layers, config.dropout)
        self.norm = nn.LayerNorm(size)

    def forward(self, groups: Tensor, lengths: Tensor) -> Tensor:
        """From `(batch, groups, group_size)` to each among its two neighbours and in its whole row, side by side."""
        local = groups + functional.gelu(self.neighbours(with_neighbours(groups)))
        context = self.norm(self.recurrent(local, lengths)).to(local.dtype)
        return torch.cat([local, context], -1)


class RhythmPooler(nn.Module):
    """Sums up a row's token groups by attention, by their mean and by their maximum."""

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__()
        size = 2 * config.group_size
        self.attention = AttentionPool(size, config.num_attention_heads)
        self.dense = nn.Linear(3 * size, config.hidden_size - config.template_size)
        self.norm = nn.LayerNorm(config.hidden_size - config.template_size)

    def forward(self, states: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """`(batch, hidden_size - template_size)`, and the attention's weights, `(batch, heads, groups)`."""
        attended, weights = self.attention(states, present)
        highest = masked_max(states, present).clamp(min=_LOWEST_STATE)
        joined = torch.cat([attended, masked_mean(states, present), highest], -1)
        return self.norm(functional.gelu(self.dense(joined))), weights


class MaskedHead(nn.Module):
    """Guesses a word's tokens from what is visible of it, from its token group's state and from the recording's."""

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__()
        size = config.decoder_size
        self.from_word = nn.Linear(config.embedding_size, size)
        self.from_group = nn.Linear(config.hidden_size // 2, size, bias=False)
        self.from_recording = nn.Linear(config.hidden_size, size, bias=False)
        self.block = ResidualBlock(size, 0.0)
        self.norm = nn.LayerNorm(size)
        self.scorer = FieldScorer(size, config.slot_spans, config.measure_starts)

    def forward(self, words: Tensor, groups: Tensor, recordings: Tensor, row_of_word: Tensor) -> Tensor:
        """`(words, decoder_size)`, for `scorer`. `words` and `groups` have a row a word, `recordings` a row each."""
        joined = self.from_word(words) + self.from_group(groups) + self.from_recording(recordings)[row_of_word]
        return self.norm(self.block(functional.gelu(joined)))


class Gain(nn.Module):
    """Multiplies by a constant."""

    def __init__(self, factor: float) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, x: Tensor) -> Tensor:
        return x * self.factor
