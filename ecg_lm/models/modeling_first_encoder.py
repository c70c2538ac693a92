"""The `encoder` family, which stored models and the adapters on `base` use. Its parts are the main encoder's."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from .configuration_encoder import EcgEncoderConfig
from .heads import Encoded, SequenceClassifier, TokenClassifier
from .layers import AttentionPool, Recurrent, Tower, masked_max, masked_mean
from .modeling_encoder import (
    LOWEST_STATE,
    SLOT_VALUES,
    BeatLeadEncoder,
    GroupEncoder,
    Grouping,
    TemplateLeadEncoder,
    lead_slots,
    read_words,
    with_neighbours,
)
from .wave_input import ValueBackbone

_ACROSS_SIZE = 128


class EcgEncoderModel(ValueBackbone):
    """A token's state is that of its group. Any number of leads, in any order, gives states of one size."""

    config_class = EcgEncoderConfig

    def __init__(self, config: EcgEncoderConfig) -> None:
        super().__init__(config)
        words = config.embedding_size
        shape = config.shape_size
        beat = config.beat_size
        hidden = config.hidden_size
        # Saved weights and adapters name these attributes, in this order. "usual" is their word for a template beat.
        self.mixer = nn.Sequential()
        self.usual_lead = TemplateLeadEncoder(words, shape, 2, config.dropout)
        self.across_leads = nn.Linear(SLOT_VALUES, _ACROSS_SIZE, bias=False)
        self.usual = Tower(2 * shape + _ACROSS_SIZE, shape, 1, config.dropout)
        self.usual_moment = nn.Linear(shape, hidden)
        self.beat_lead = BeatLeadEncoder(words, beat, 1)
        self.moment = GroupEncoder(words + 2 * beat, hidden, 1)
        self.neighbours = nn.Linear(3 * hidden, hidden)
        self.recurrent = Recurrent(hidden, hidden // 2, config.num_hidden_layers, config.dropout)
        self.norm = nn.LayerNorm(hidden)
        self.pool = AttentionPool(2 * hidden, config.num_attention_heads)
        self.state_size = 2 * hidden
        self.pooled_size = 3 * hidden + 2 * shape
        self.post_init()

    def _read_templates(self, words: Tensor, grouping: Grouping) -> tuple[Tensor, Tensor]:
        """Each template beat's state, and the mean of its leads' states. Both are `(templates, shape_size)`."""
        leads, _ = self.usual_lead.read(words, grouping)
        across = self.across_leads(lead_slots(words, grouping))
        return self.usual(torch.cat([leads, across], 1)), leads[:, : self.config.shape_size]

    def _read_sequence(self, groups: Tensor, grouping: Grouping) -> tuple[Tensor, Tensor]:
        """Each group among its two neighbours, and in its whole row. All are `(batch, groups, hidden_size)`."""
        local = groups + functional.gelu(self.neighbours(with_neighbours(groups)))
        return local, self.norm(self.recurrent(local, grouping.lengths)).to(local.dtype)

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        words, grouping, word_of_token = read_words(self, input_ids, mask, inputs_embeds)
        templates, template_leads = self._read_templates(words, grouping)
        beat_leads = self.beat_lead.pooled(words, grouping)  # (batch * groups, 2 * beat_size)
        groups = self.moment.in_order(words, beat_leads, self.usual_moment(templates), grouping)
        local, context = self._read_sequence(groups, grouping)
        states = torch.cat([local, context], -1)  # (batch, groups, state_size)

        attended, attention = self.pool(states, grouping.present)
        highest = masked_max(context, grouping.present).clamp(min=LOWEST_STATE)
        extremes = (highest + masked_mean(context, grouping.present)) / 2
        shape = grouping.mean_template(torch.cat([templates, template_leads], 1))
        pooled = torch.cat([attended, extremes, shape], -1)  # (batch, pooled_size)
        return Encoded(states, pooled, grouping.group_of_word.gather(1, word_of_token), attention, (local,))


class EcgEncoderForSequenceClassification(SequenceClassifier):
    supports_gradient_checkpointing = True
    config_class = EcgEncoderConfig
    backbone_class = EcgEncoderModel


class EcgEncoderForTokenClassification(TokenClassifier):
    supports_gradient_checkpointing = True
    config_class = EcgEncoderConfig
    backbone_class = EcgEncoderModel
