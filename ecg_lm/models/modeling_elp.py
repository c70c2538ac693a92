"""The ELP paper's networks over wave tokens: convolutional, recurrent, and recurrent with attention."""

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig

from ..tokenization.wave.decoding import VECTOR_SIZE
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
)
from .modeling_encoder import SLOT_VALUES, Grouping, lead_slots, read_words
from .wave_input import WaveBackbone, opens_word


class LeadJoiner(nn.Module):
    """From the words of each token group to one vector.

    A lead's word holds the lead's name, and passes through a layer of its own before it meets the others. The leads of
    a template beat also have weights of their own, if the embeddings are wide enough to hold their values.
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        half = size // 2
        self.head = nn.Linear(size, size)
        self.beat_lead = nn.Sequential(nn.Linear(size, half), nn.GELU())
        self.template_lead = nn.Sequential(nn.Linear(size, half), nn.GELU())
        self.beat_leads = nn.Linear(2 * half, size, bias=False)  # from their mean and soft maximum
        self.template_leads = nn.Linear(2 * half, size, bias=False)
        self.across_leads = nn.Linear(SLOT_VALUES, size, bias=False) if size >= VECTOR_SIZE else None
        self.norm = nn.LayerNorm(size)

    def forward(self, words: Tensor, grouping: Grouping) -> Tensor:
        """From `(batch * words, size)` to `(batch, groups, size)`, which is zero at padding."""
        count = grouping.present.numel()
        x = self.head(grouping.head_words(words))
        for leads, each, joined in (
            (grouping.beat_leads, self.beat_lead, self.beat_leads),
            (grouping.template_leads, self.template_lead, self.template_leads),
        ):
            x = x + joined(leads.pool(each(words[leads.index_]), grouping.flat_groups(leads), count))
        if self.across_leads is not None:
            across = self.across_leads(lead_slots(words, grouping))
            x = x + grouping.templates.add_up(across, grouping.templates.index_, count)
        x = self.norm(nn.functional.gelu(x))
        return x.reshape(*grouping.present.shape, x.shape[1]) * grouping.present[..., None]


class ElpBackbone(WaveBackbone):
    """Adds `embed_groups`, which keeps the leads of `wave-v2` apart.

    The template beat is one position among many, and the only one with every lead, so the head reads it directly too.
    """

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config)
        self.template_size = config.embedding_size if config.separates_leads else 0
        if config.separates_leads:
            self.mixer = nn.Sequential()
            self.joiner = LeadJoiner(config.embedding_size)

    def opens(self, input_ids: Tensor) -> Tensor:
        return opens_word(input_ids, self.config) if self.config.separates_leads else super().opens(input_ids)

    def embed_groups(
        self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
        """What `embed` gives; and if leads are kept apart, the mean template beat, `(batch, template_size)`."""
        if not self.config.separates_leads:
            return *self.embed(input_ids, mask, inputs_embeds), []
        words, grouping, word_of_token = read_words(self, input_ids, mask, inputs_embeds)
        groups = self.joiner(words, grouping)
        template = masked_mean(groups, grouping.is_template)
        return groups, grouping.lengths, grouping.group_of_word.gather(1, word_of_token), [template]


class EcgCnnModel(ElpBackbone):
    """A position's state joins every layer's output above it. The last is pooled over time, so any length fits."""

    config_class = EcgCnnConfig

    def __init__(self, config: EcgCnnConfig) -> None:
        super().__init__(config)
        sizes = [config.embedding_size] + [config.hidden_size] * (config.num_hidden_layers - 1)
        self.layers = nn.ModuleList(nn.Conv1d(n, config.hidden_size, config.kernel_size, padding="same") for n in sizes)
        self.state_size = config.hidden_size * len(sizes)
        self.pooled_size = 2 * config.hidden_size + self.template_size
        self.post_init()

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        x, lengths, position, template = self.embed_groups(input_ids, mask, inputs_embeds)
        steps = torch.arange(x.shape[1], device=x.device).expand(x.shape[0], -1)
        x, pool, levels = x.transpose(1, 2), self.config.pool_size, []
        for depth, layer in enumerate(self.layers):
            x = layer(x).relu() * length_mask(lengths, x.shape[2])[:, None]
            levels.append(gather_positions(x.transpose(1, 2), steps // pool**depth))
            x, lengths = max_pool(x, pool), divide_up(lengths, pool)
        x, real = x.transpose(1, 2), length_mask(lengths, x.shape[2])
        pooled = torch.cat([masked_mean(x, real), masked_max(x, real), *template], -1)
        return Encoded(torch.cat(levels, -1), pooled, position, earlier=tuple(levels))


class EcgCnnForSequenceClassification(SequenceClassifier):
    config_class = EcgCnnConfig
    backbone_class = EcgCnnModel


class EcgCnnForTokenClassification(TokenClassifier):
    config_class = EcgCnnConfig
    backbone_class = EcgCnnModel


class EcgBiLstmModel(ElpBackbone):
    """A recording is summed up by the last state of each direction."""

    config_class = EcgBiLstmConfig

    def __init__(self, config: EcgBiLstmConfig) -> None:
        super().__init__(config)
        self.recurrent = Recurrent(config.embedding_size, config.hidden_size, config.num_hidden_layers, config.dropout)
        self.state_size = self.recurrent.size
        self.pooled_size = self.recurrent.size + self.template_size
        self.post_init()

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        x, lengths, position, template = self.embed_groups(input_ids, mask, inputs_embeds)
        states = self.recurrent(x, lengths)
        half = self.config.hidden_size
        last = gather_positions(states, (lengths[:, None] - 1).clamp(min=0))
        pooled = torch.cat([last[:, 0, :half], states[:, 0, half:], *template], -1)
        return Encoded(states, pooled, position, earlier=(x,))


class EcgBiLstmForSequenceClassification(SequenceClassifier):
    config_class = EcgBiLstmConfig
    backbone_class = EcgBiLstmModel


class EcgBiLstmForTokenClassification(TokenClassifier):
    config_class = EcgBiLstmConfig
    backbone_class = EcgBiLstmModel


class EcgBiLstmAttentionModel(ElpBackbone):
    """A position's state joins its embedding, its LSTM output and the attention's summary of the whole input."""

    config_class = EcgBiLstmAttentionConfig

    def __init__(self, config: EcgBiLstmAttentionConfig) -> None:
        super().__init__(config)
        self.recurrent = Recurrent(config.embedding_size, config.hidden_size, config.num_hidden_layers, config.dropout)
        self.attention = AttentionPool(self.recurrent.size, config.num_attention_heads)
        self.state_size = config.embedding_size + 2 * self.recurrent.size
        self.pooled_size = self.recurrent.size * (1 + config.max_pool) + self.template_size
        self.post_init()

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        x, lengths, position, template = self.embed_groups(input_ids, mask, inputs_embeds)
        states = self.recurrent(x, lengths)
        real = length_mask(lengths, x.shape[1])
        summary, weights = self.attention(states, real)
        highest = [masked_max(states, real)] if self.config.max_pool else []
        pooled = torch.cat([summary, *highest, *template], -1)
        joined = torch.cat([x, states, summary[:, None].expand_as(states)], -1)
        return Encoded(joined, pooled, position, weights, (x, states))


class EcgBiLstmAttentionForSequenceClassification(SequenceClassifier):
    config_class = EcgBiLstmAttentionConfig
    backbone_class = EcgBiLstmAttentionModel


class EcgBiLstmAttentionForTokenClassification(TokenClassifier):
    config_class = EcgBiLstmAttentionConfig
    backbone_class = EcgBiLstmAttentionModel
