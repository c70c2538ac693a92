"""The network of `lm-v2` and `base-v2`: any leads or beat times alone, masked or not, to states of one width."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.modeling_outputs import MaskedLMOutput

from ...tokenization.vocabulary import MASK_ID, PAD_ID, RESERVED
from ..base import EcgPreTrainedModel
from ..encoder.backbone import ValueBackbone
from ..encoder.towers import BeatLeadEncoder, GroupEncoder
from ..field_scorer import RULED_OUT, by_slot, mean_of_known
from ..heads import Encoded, SequenceClassifier, TokenClassifier
from ..layers import exporting, gather_positions
from ..losses import REGRESSION
from ..slots import NO_SLOT, Slots
from .configuration_encoder_v2 import EcgEncoderV2Config
from .modules import Gain, MaskedHead, RhythmPooler, SequenceEncoder, TemplateEncoder

_NEW_HEAD_SD = 0.002


class Reading(NamedTuple):
    """An encoder's result, with the words that it came from.

    Attributes:
        input_ids: As they were read, with an unknown token in place of each masked one.
        words: `(batch, words, embedding_size)`, their values.
        word_of_token: `(batch, tokens)`.
        group_of_word: `(batch, words)`.
    """

    encoded: Encoded
    input_ids: Tensor
    words: Tensor
    word_of_token: Tensor
    group_of_word: Tensor


class EcgEncoderV2Model(ValueBackbone):
    """A token's state is that of its token group. The state at `[CLS]` is the recording's, as is `pooler_output`."""

    config_class = EcgEncoderV2Config
    _keys_to_ignore_on_load_unexpected = [r"^lm_head\."]

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__(config)
        size = config.group_size
        self.mixer = nn.Sequential()
        self.template = TemplateEncoder(config)
        self.template_group = nn.Linear(config.template_size, size)
        self.beat_lead = BeatLeadEncoder(config.embedding_size, size, 1)
        self.group = GroupEncoder(config.embedding_size + 2 * size, size, 1)
        self.sequence = SequenceEncoder(config)
        self.rhythm = RhythmPooler(config)
        self.slots = Slots(config.words, config.cluster_starts)
        self.state_size = self.pooled_size = config.hidden_size
        self.post_init()

    def encode_words(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Reading:
        """`encode`, for ids in which no word's first token is masked."""
        words, grouping, word_of_token = self.read_words(input_ids, mask, inputs_embeds)
        batch, size = grouping.present.shape
        templates = self.template(words, grouping)  # (templates, template_size)
        leads = self.beat_lead.pooled(words, grouping)  # (batch * groups, hidden_size / 2)
        groups = self.group.in_order(words, leads, self.template_group(templates), grouping)
        sequence = self.sequence(groups, grouping.lengths)  # (batch, groups, hidden_size / 2)

        rhythm, attention = self.rhythm(sequence, grouping.present)
        pooled = torch.cat([grouping.mean_template(templates), rhythm], -1)  # (batch, hidden_size)

        states = torch.cat([sequence, leads.reshape(batch, size, leads.shape[1])], -1)  # (batch, groups, hidden_size)
        first_ids = input_ids.gather(1, mask.long().argmax(1, keepdim=True))
        at_cls = torch.where((first_ids < MASK_ID)[..., None], pooled[:, None], states[:, :1])
        states = torch.cat([at_cls, states[:, 1:]], 1)
        encoded = Encoded(states, pooled, grouping.group_of_word.gather(1, word_of_token), attention)
        return Reading(
            encoded, input_ids, words.reshape(batch, -1, words.shape[1]), word_of_token, grouping.group_of_word
        )

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        if not exporting() and bool((input_ids == MASK_ID).any()):
            self.check_ids(input_ids)
            input_ids = self.slots.parse(input_ids, mask)[1]
        return self.encode_words(input_ids, mask, inputs_embeds).encoded


class EcgEncoderV2ForMaskedLM(EcgPreTrainedModel):
    """Only the tokens of the field that belongs at a position have any probability there."""

    config_class = EcgEncoderV2Config
    supports_gradient_checkpointing = True
    accepts_loss_kwargs = False  # the loss is a plain mean, which `Trainer` must scale itself

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__(config)
        self.backbone = EcgEncoderV2Model(config)
        self.lm_head = MaskedHead(config)
        self.post_init()

    def get_input_embeddings(self) -> nn.Module:
        return self.backbone.get_input_embeddings()

    def set_input_embeddings(self, value: nn.Module) -> None:
        self.backbone.set_input_embeddings(value)

    def get_output_embeddings(self) -> None:
        """There is no one output matrix to resize or to tie."""

    def read_masked(self, input_ids: Tensor, mask: Tensor) -> tuple[Reading, Tensor]:
        """The encoder's result, and each token's slot, `(batch, tokens)`."""
        self.backbone.check_ids(input_ids)
        slots, readable = self.backbone.slots.parse(input_ids, mask)
        return self.backbone.encode_words(readable, mask), slots

    def _field_logits(self, reading: Reading, slots: Tensor, chosen: Tensor) -> list[tuple[int, Tensor, Tensor]]:
        """For each slot among the `chosen` tokens: its first id, those tokens' flat positions, and their logits."""
        positions = (chosen & (slots != NO_SLOT)).flatten().nonzero()[:, 0]
        words_a_row = reading.words.shape[1]
        flat_words = positions // slots.shape[1] * words_a_row + reading.word_of_token.flatten()[positions]
        flat_words, word_of_position = flat_words.unique_consecutive(return_inverse=True)
        rows, words = flat_words // words_a_row, flat_words % words_a_row
        sequence = reading.encoded.states[..., : self.config.hidden_size // 2]
        groups = sequence[rows, reading.group_of_word[rows, words]]
        decoded = self.lm_head(reading.words[rows, words], groups, reading.encoded.pooled, rows)
        found = list(by_slot(slots.flatten()[positions]))
        if not found:
            return []
        order = torch.cat([mine for _, mine in found])
        states = decoded.index_select(0, word_of_position[order]).split([len(mine) for _, mine in found])
        scorer = self.lm_head.scorer
        return [
            (scorer.spans[slot][0], positions[mine], scorer(slot, own))
            for (slot, mine), own in zip(found, states, strict=True)
        ]

    def token_losses(self, reading: Reading, slots: Tensor, labels: Tensor) -> Tensor:
        """`(batch, tokens)`: each label's negative log probability, or NaN, with no logits for the whole vocabulary."""
        unscored = torch.full((labels.numel(),), torch.nan, device=labels.device) + 0 * reading.encoded.pooled[0, 0]
        places, values = [labels.new_empty(0)], [unscored[:0]]
        for low, positions, logits in self._field_logits(reading, slots, labels >= len(RESERVED)):
            targets = labels.flatten()[positions] - low
            fits = (targets >= 0) & (targets < logits.shape[1])
            places.append(positions[fits])
            values.append(functional.cross_entropy(logits, targets.where(fits, 0), reduction="none")[fits])
        return unscored.index_put((torch.cat(places),), torch.cat(values)).view_as(labels)

    def masked_loss(self, reading: Reading, slots: Tensor, labels: Tensor) -> Tensor:
        """The mean over the labelled tokens."""
        return mean_of_known(self.token_losses(reading, slots, labels))

    def _all_logits(self, reading: Reading, slots: Tensor) -> Tensor:
        """`(batch, tokens, vocab_size)`. Where no field belongs, the reserved tokens are equally likely."""
        logits = torch.full((slots.numel(), self.config.vocab_size), RULED_OUT, device=slots.device)
        logits[slots.flatten() == NO_SLOT, : len(RESERVED)] = 0
        if found := self._field_logits(reading, slots, torch.ones_like(slots, dtype=torch.bool)):
            cells = [
                (positions[:, None] * logits.shape[1] + low + torch.arange(own.shape[1], device=own.device)).flatten()
                for low, positions, own in found
            ]
            logits.view(-1)[torch.cat(cells)] = torch.cat([own.flatten() for _, _, own in found])
        return logits.unflatten(0, slots.shape)

    def forward(
        self,
        input_ids: Tensor,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        output_hidden_states: bool | None = None,
        return_dict: bool | None = None,
        **unused: Any,
    ) -> MaskedLMOutput:
        """From `(batch, tokens)` to `(batch, tokens, vocab_size)`. With `labels`, only the loss has gradients."""
        mask = input_ids != PAD_ID if attention_mask is None else attention_mask.bool()
        reading, slots = self.read_masked(input_ids, mask)
        loss = None if labels is None else self.masked_loss(reading, slots, labels)
        with torch.set_grad_enabled(torch.is_grad_enabled() and labels is None):
            logits = self._all_logits(reading, slots)
        hidden = None
        if self.config.output_hidden_states if output_hidden_states is None else output_hidden_states:
            states = gather_positions(reading.encoded.states, reading.encoded.position)
            hidden = (self.get_input_embeddings()(input_ids), states)
        output = MaskedLMOutput(loss, logits, hidden)
        return output.to_tuple() if return_dict is False else output


class _QuickHead(EcgPreTrainedModel):
    """A mixin for the classifiers, so that a new head learns at the small rates that `Trainer` uses for text.

    It starts near zero, and reads the states times `head_gain`.
    """

    supports_gradient_checkpointing = True

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__(config)
        self.head.append(Gain(config.gain))

    def _init_weights(self, module: nn.Module) -> None:
        if module is not getattr(self, "classifier", None):
            super()._init_weights(module)
        elif isinstance(module, nn.Linear) and not getattr(module.weight, "_is_hf_initialized", False):
            nn.init.normal_(module.weight, std=_NEW_HEAD_SD / self.config.gain)
            nn.init.zeros_(module.bias)


class EcgEncoderV2ForSequenceClassification(_QuickHead, SequenceClassifier):
    config_class = EcgEncoderV2Config
    backbone_class = EcgEncoderV2Model

    @torch.no_grad()
    def prepare_for(self, labels: Tensor) -> None:
        """A new head for values starts at the mean of its first ones, which small steps would never reach."""
        bias, kind = self.classifier.bias, self.config.problem_type
        if (kind == REGRESSION or (kind is None and len(bias) == 1)) and not bias.any():
            mean = labels.reshape(-1, len(bias)).float().mean(0)
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                torch.distributed.broadcast(mean, 0)
            bias.copy_(mean)


class EcgEncoderV2ForTokenClassification(_QuickHead, TokenClassifier):
    config_class = EcgEncoderV2Config
    backbone_class = EcgEncoderV2Model
