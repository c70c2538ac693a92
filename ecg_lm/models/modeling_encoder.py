"""The network of `lm-v2` and `base-v2`: any leads or beat times alone, masked or not, to states of one width.

1. The embeddings of a word's tokens are summed, which gives the word's values. Words form token groups (`Grouping`).
2. Each lead of a template beat is read alone, and then the leads together (`TemplateEncoder`).
3. Each lead of a beat is read alone, and then its token group (`BeatLeadEncoder`, `GroupEncoder`).
4. The groups are read in order, and summed up as the rhythm (`SequenceEncoder`, `RhythmPooler`).

A recording's state is its mean template beat beside its rhythm. A head from `finetune` also reads each lead's own
state and template beat (`lead_summary`).
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers.modeling_outputs import MaskedLMOutput

from ..tokenization.vocabulary import LEADS, MASK_ID, RESERVED
from ..tokenization.wave.decoding import LEAD, SHAPE, SIZE, SIZE_KNOWN
from .base import EcgPreTrainedModel
from .configuration_encoder import EcgEncoderV2Config
from .heads import RULED_OUT, Encoded, FieldScorer, SequenceClassifier, TokenClassifier, WithHead, by_slot, real_tokens
from .layers import (
    AttentionPool,
    Linear,
    Recurrent,
    ResidualBlock,
    Tower,
    exporting,
    gather_positions,
    length_mask,
    masked_max,
    masked_mean,
)
from .losses import REGRESSION, mean_of_known
from .wave_input import ValueBackbone, ValueModelConfig
from .words import NO_SLOT, Slots

COMPONENTS = SHAPE.stop - SHAPE.start
SLOT_VALUES = len(LEADS) * (COMPONENTS + 2)
_LARGEST_LOG_SIZE, _SOFT_LIMIT = 3, 4  # so that an artefact gives no huge value
_SHARPNESS, _LARGEST_EXPONENT = 2, 30  # of the soft maximum
LOWEST_STATE = -10  # stands for the maximum over no groups
_NEW_HEAD_SD = 0.002
_SHAPE_GAIN = 3  # brings a template beat's main components to about the spread of its size


def _rounded_up(count: int) -> int:
    """To one of four sizes an octave. A CPU kernel is built for each new shape, which costs more than spare rows."""
    step = 1 << max(0, count.bit_length() - 3)
    return max(1, -(-count // step) * step)


class Rows(NamedTuple):
    """Some rows of a flattened batch. An exported graph masks all rows instead.

    Attributes:
        index_: `(rows,)`, into the flattened batch.
        chosen: `(rows,)`, False for a spare one.
    """

    index_: Tensor
    chosen: Tensor

    @classmethod
    def where(cls, mask: Tensor) -> "Rows":
        flat = mask.flatten()
        if exporting():
            return cls(torch.arange(flat.shape[0], device=mask.device), flat)
        index = flat.nonzero()[:, 0]
        size = _rounded_up(len(index))
        return cls(functional.pad(index, (0, size - len(index))), torch.arange(size, device=mask.device) < len(index))

    def of(self, values: Tensor) -> Tensor:
        """These rows of a flattened batch."""
        return values.index_select(0, self.index_)

    def add_up(self, values: Tensor, targets: Tensor, count: int) -> Tensor:
        """`(count, features)`: the sum of the rows' `values` at each of their `targets`."""
        targets = targets.where(self.chosen, count)[:, None].expand_as(values)  # spare rows go to one that is dropped
        return values.new_zeros(count + 1, values.shape[1]).scatter_add_(0, targets, values)[:count]

    def number_at(self, targets: Tensor, count: int) -> Tensor:
        """`(count, 1)`: how many of the rows have each target."""
        return self.add_up(self.chosen[:, None].float(), targets, count)

    def pool(self, values: Tensor, targets: Tensor, count: int) -> Tensor:
        """`(count, 2 * features)`: the mean and a soft maximum of the rows at each target; zero where none are."""
        exact = values.float()
        number = self.number_at(targets, count).clamp(min=1)
        mean = self.add_up(exact, targets, count) / number
        exponentials = (_SHARPNESS * exact).clamp(max=_LARGEST_EXPONENT).exp()
        maximum = (1 + self.add_up(exponentials, targets, count) / number).log() / _SHARPNESS
        return torch.cat([mean, maximum], 1).to(values.dtype)


class Grouping(NamedTuple):
    """A token group is a head word, about all leads, and then a word for each lead that it describes.

    Attributes:
        group_of_word: `(batch, words)`, counted within each row.
        lead_of_word: `(batch, words)`, a lead word's index into `LEADS`.
        lengths: `(batch,)`, the groups of each row.
        present: `(batch, groups)`, False at padding.
        is_template: `(batch, groups)`.
        heads: The head words.
        beat_leads: The lead words of beats and of seconds without beats.
        template_leads: The lead words of template beats.
        templates: The groups that are template beats.
    """

    group_of_word: Tensor
    lead_of_word: Tensor
    lengths: Tensor
    present: Tensor
    is_template: Tensor
    heads: Rows
    beat_leads: Rows
    template_leads: Rows
    templates: Rows

    @classmethod
    def of_words(cls, first_ids: Tensor, real: Tensor, config: ValueModelConfig) -> "Grouping":
        """From each word's first id, `(batch, words)`. A row's first word opens a group, whatever it is."""
        low, high = config.usual_ids
        opens_template = (first_ids >= low) & (first_ids < high)
        lead = (first_ids - config.opening_ids).clamp(0, len(LEADS) - 1)
        is_head = real & ((first_ids < config.opening_ids) | (real.long().cumsum(1) == 1))
        group_of_word = (is_head.long().cumsum(1) - 1).clamp(min=0)
        lengths = is_head.long().sum(1)
        size = real.shape[1] if exporting() else _rounded_up(int(lengths.max()))
        is_template = lengths.new_zeros(real.shape[0], size).scatter_add(1, group_of_word, opens_template.long()) > 0
        is_lead = real & ~is_head
        in_template = is_template.gather(1, group_of_word)
        heads, beat_leads, template_leads = [
            Rows.where(mask) for mask in (is_head, is_lead & ~in_template, is_lead & in_template)
        ]
        present, templates = length_mask(lengths, size), Rows.where(is_template)
        return cls(group_of_word, lead, lengths, present, is_template, heads, beat_leads, template_leads, templates)

    def flat_groups(self, words: Rows) -> Tensor:
        """`(words,)`: each one's group, as a row of the flattened `(batch, groups)`."""
        batch, size = self.present.shape
        first_rows = size * torch.arange(batch, device=self.present.device)
        return (self.group_of_word + first_rows[:, None]).flatten()[words.index_]

    def template_of_lead(self) -> Tensor:
        """For each of `template_leads`, its row among `templates`."""
        groups = self.flat_groups(self.template_leads)
        return groups if exporting() else (self.is_template.flatten().cumsum(0) - 1).clamp(min=0)[groups]

    def head_words(self, words: Tensor) -> Tensor:
        """From `(batch * words, size)` to each group's head word, `(batch * groups, size)`."""
        return self.heads.add_up(self.heads.of(words), self.flat_groups(self.heads), self.present.numel())

    def mean_template(self, states: Tensor) -> Tensor:
        """From `(templates, size)` to each row's mean, `(batch, size)`; zero for a row without any."""
        batch, size = self.present.shape
        total = self.templates.add_up(states, self.templates.index_ // size, batch)
        return total / self.is_template.long().sum(1, keepdim=True).clamp(min=1)

    def mean_by_lead(self, states: Tensor) -> tuple[Tensor, Tensor]:
        """From a state for each of `template_leads` to `(batch, LEADS, size)`, and which of those leads are there."""
        batch, words = self.lead_of_word.shape
        leads, count = self.template_leads, batch * len(LEADS)
        targets = leads.index_ // words * len(LEADS) + self.lead_of_word.flatten()[leads.index_]
        number = leads.number_at(targets, count)
        means = leads.add_up(states.float(), targets, count) / number.clamp(min=1)
        return means.to(states.dtype).reshape(batch, len(LEADS), states.shape[1]), number.reshape(batch, len(LEADS)) > 0


def read_words(
    backbone: ValueBackbone, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None
) -> tuple[Tensor, Grouping, Tensor]:
    """The words' values, `(batch * words, embedding_size)`; their groups; and each token's word within its row."""
    words, counts, word_of_token = backbone.embed(input_ids, mask, inputs_embeds)
    real = length_mask(counts, words.shape[1])
    openers = input_ids * (backbone.opens(input_ids) & mask)
    first_ids = torch.zeros_like(real, dtype=torch.long).scatter_add(1, word_of_token, openers)
    return words.flatten(0, 1), Grouping.of_words(first_ids, real, backbone.config), word_of_token


def _scaled_components(words: Tensor) -> Tensor:
    """`(words, COMPONENTS)`: a template lead's shape, times its size."""
    scaled = words[:, SHAPE] * words[:, SIZE, None].clamp(max=_LARGEST_LOG_SIZE).exp()
    return scaled / (1 + scaled.abs() / _SOFT_LIMIT)


class TemplateLeadEncoder(Tower):
    """Reads each lead of each template beat: its word, and its shape in mV where the unit is known."""

    def __init__(self, word_size: int, size: int, depth: int, dropout: float) -> None:
        super().__init__(word_size + COMPONENTS, size, depth, dropout)

    def read(self, words: Tensor, grouping: Grouping) -> tuple[Tensor, Tensor]:
        """Each template beat's leads together, `(templates, 2 * size)`, and alone, `(template_leads, size)`."""
        leads = grouping.template_leads
        own = leads.of(words)
        states = self(torch.cat([own, _scaled_components(own) * own[:, SIZE_KNOWN, None]], 1))
        return leads.pool(states, grouping.template_of_lead(), grouping.templates.index_.shape[0]), states


def lead_slots(words: Tensor, grouping: Grouping) -> Tensor:
    """`(templates, SLOT_VALUES)`: each lead's values in columns of its own, so that sums over leads are linear."""
    leads = grouping.template_leads
    own = leads.of(words)
    values = torch.cat([_scaled_components(own), own[:, SIZE, None], own[:, SIZE_KNOWN, None]], 1)
    slots = (own[:, LEAD, None] * values[:, None]).flatten(1)
    return leads.add_up(slots, grouping.template_of_lead(), grouping.templates.index_.shape[0])


def lead_summary(words: Tensor, states: Tensor, grouping: Grouping, config: EcgEncoderV2Config) -> Tensor:
    """`(batch, LEADS * config.lead_summary_width)`, from each of `template_leads`' `states`; zero where a lead is not.

    For each lead: its state and a one; then its template beat's components and size in mV, and a one if those are
    known. The ones let a linear head take a missing lead for the mean one.
    """
    own = grouping.template_leads.of(words)
    ones = torch.ones_like(own[:, :1])
    known = ones if getattr(config, "without_size", False) else own[:, SIZE_KNOWN, None]
    size = own[:, SIZE, None].clamp(max=_LARGEST_LOG_SIZE).exp()
    shape = own[:, SHAPE] * own.new_tensor(config.component_spreads) * _SHAPE_GAIN
    template = torch.cat([shape, ones], 1) * size / (1 + size / _SOFT_LIMIT)
    means, _ = grouping.mean_by_lead(torch.cat([states, ones, template * known, known], 1))
    return means.flatten(1) / len(LEADS)  # so that a step of training moves the logits no further than without them


class TemplateEncoder(nn.Module):
    """Reads each lead alone, then all of them together."""

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__()
        self.lead = TemplateLeadEncoder(config.embedding_size, config.lead_size, 2, config.dropout)
        self.across_leads = Linear(SLOT_VALUES, config.template_size, bias=False)
        self.beat = Tower(2 * config.lead_size + config.template_size, config.template_size, 2, config.dropout)

    def forward(self, words: Tensor, grouping: Grouping) -> tuple[Tensor, Tensor]:
        """From `(batch * words, embedding_size)` to `(templates, template_size)`, and each lead's state alone."""
        across = functional.gelu(self.across_leads(lead_slots(words, grouping)))
        together, alone = self.lead.read(words, grouping)
        return self.beat(torch.cat([together, across], 1)), alone


class BeatLeadEncoder(Tower):
    """Reads each lead of each beat, or second without beats."""

    def pooled(self, words: Tensor, grouping: Grouping) -> Tensor:
        """From `(batch * words, inputs)` to each group's leads together, `(batch * groups, 2 * size)`."""
        leads = grouping.beat_leads
        return leads.pool(self(leads.of(words)), grouping.flat_groups(leads), grouping.present.numel())


class GroupEncoder(Tower):
    """Reads each token group: its head word, and its leads together."""

    def in_order(self, words: Tensor, leads: Tensor, templates: Tensor, grouping: Grouping) -> Tensor:
        """`(batch, groups, size)`. `templates`, `(templates, size)`, is added to the groups that are template beats."""
        groups, count = Rows.where(grouping.present), grouping.present.numel()
        joined = torch.cat([grouping.head_words(words), leads], 1)
        states = groups.add_up(self(groups.of(joined)), groups.index_, count)
        states = states + grouping.templates.add_up(templates, grouping.templates.index_, count)
        return states.reshape(*grouping.present.shape, states.shape[1])


def with_neighbours(states: Tensor) -> Tensor:
    """From `(batch, groups, size)` to each group between the one before and the one after, `3 * size` wide."""
    padded = functional.pad(states, (0, 0, 1, 1))
    return torch.cat([padded[:, :-2], states, padded[:, 2:]], -1)


class SequenceEncoder(nn.Module):
    """Reads the token groups in order."""

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__()
        size = config.group_size
        self.neighbours = Linear(3 * size, size)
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
        self.dense = Linear(3 * size, config.hidden_size - config.template_size)
        self.norm = nn.LayerNorm(config.hidden_size - config.template_size)

    def forward(self, states: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """`(batch, hidden_size - template_size)`, and the attention's weights, `(batch, heads, groups)`."""
        attended, weights = self.attention(states, present)
        highest = masked_max(states, present).clamp(min=LOWEST_STATE)
        joined = torch.cat([attended, masked_mean(states, present), highest], -1)
        return self.norm(functional.gelu(self.dense(joined))), weights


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


class _Groups(NamedTuple):
    """What the encoder makes of the token groups, before it sums up the recording.

    Attributes:
        words: `(batch * words, embedding_size)`.
        word_of_token: `(batch, tokens)`.
        templates: `(templates, template_size)`.
        template_leads: `(template_leads, lead_size)`.
        states: `(batch, groups, hidden_size)`: each group among the others, and then its leads.
    """

    words: Tensor
    grouping: Grouping
    word_of_token: Tensor
    templates: Tensor
    template_leads: Tensor
    states: Tensor

    @property
    def position(self) -> Tensor:
        """`(batch, tokens)`: each token's group."""
        return self.grouping.group_of_word.gather(1, self.word_of_token)


class EcgEncoderV2Model(ValueBackbone):
    """A token's state is that of its token group. The state at `[CLS]` is the recording's, as is `pooler_output`."""

    config_class = EcgEncoderV2Config
    _keys_to_ignore_on_load_unexpected = [r"^lm_head\."]

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__(config)
        size = config.group_size
        self.mixer = nn.Sequential()
        self.template = TemplateEncoder(config)
        self.template_group = Linear(config.template_size, size)
        self.beat_lead = BeatLeadEncoder(config.embedding_size, size, 1)
        self.group = GroupEncoder(config.embedding_size + 2 * size, size, 1)
        self.sequence = SequenceEncoder(config)
        self.rhythm = RhythmPooler(config)
        self.slots = Slots(config.words, config.cluster_starts)
        self.state_size = self.pooled_size = config.hidden_size
        self.lead_summary_size = len(LEADS) * config.lead_summary_width
        self.post_init()

    def _read_groups(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> _Groups:
        words, grouping, word_of_token = read_words(self, input_ids, mask, inputs_embeds)
        templates, template_leads = self.template(words, grouping)
        leads = self.beat_lead.pooled(words, grouping)  # (batch * groups, hidden_size / 2)
        groups = self.group.in_order(words, leads, self.template_group(templates), grouping)
        sequence = self.sequence(groups, grouping.lengths)  # (batch, groups, hidden_size / 2)
        states = torch.cat([sequence, leads.reshape(*grouping.present.shape, leads.shape[1])], -1)
        return _Groups(words, grouping, word_of_token, templates, template_leads, states)

    def encode_words(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Reading:
        """`encode`, for ids in which no word's first token is masked."""
        groups = self._read_groups(input_ids, mask, inputs_embeds)
        words, grouping, word_of_token, templates, template_leads, states = groups
        rhythm, attention = self.rhythm(states[..., : 2 * self.config.group_size].contiguous(), grouping.present)
        pooled = torch.cat([grouping.mean_template(templates), rhythm], -1)  # (batch, hidden_size)

        first_ids = input_ids.gather(1, mask.long().argmax(1, keepdim=True))
        at_cls = torch.where((first_ids < MASK_ID)[..., None], pooled[:, None], states[:, :1])
        states = torch.cat([at_cls, states[:, 1:]], 1)
        lead_states, lead_mask = grouping.mean_by_lead(template_leads)  # (batch, 13, lead_size), (batch, 13)
        summary = lead_summary(words, template_leads, grouping, self.config) if self.lead_summary_size else None
        encoded = Encoded(states, pooled, groups.position, attention, (), lead_states, lead_mask, summary)
        words = words.reshape(input_ids.shape[0], -1, words.shape[1])
        return Reading(encoded, input_ids, words, word_of_token, grouping.group_of_word)

    def token_states(self, input_ids: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        groups = self._read_groups(input_ids, mask)
        return groups.states, groups.position

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        if not exporting() and bool((input_ids == MASK_ID).any()):
            self.check_ids(input_ids)
            input_ids = self.slots.parse(input_ids, mask)[1]
        return self.encode_words(input_ids, mask, inputs_embeds).encoded


class MaskedHead(nn.Module):
    """Guesses a word's tokens from what is visible of it, from its token group's state and from the recording's."""

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__()
        size = config.decoder_size
        self.from_word = Linear(config.embedding_size, size)
        self.from_group = Linear(config.hidden_size // 2, size, bias=False)
        self.from_recording = Linear(config.hidden_size, size, bias=False)
        self.block = ResidualBlock(size, 0.0)
        self.norm = nn.LayerNorm(size)
        self.scorer = FieldScorer(size, config.slot_spans, config.measure_starts)

    def forward(self, words: Tensor, groups: Tensor, recordings: Tensor, row_of_word: Tensor) -> Tensor:
        """`(words, decoder_size)`, for `scorer`. `words` and `groups` have a row a word, `recordings` a row each."""
        joined = self.from_word(words) + self.from_group(groups) + self.from_recording(recordings)[row_of_word]
        return self.norm(self.block(functional.gelu(joined)))


class EcgEncoderV2ForMaskedLM(WithHead):
    """Only the tokens of the field that belongs at a position have any probability there."""

    config_class = EcgEncoderV2Config
    supports_gradient_checkpointing = True

    def __init__(self, config: EcgEncoderV2Config) -> None:
        super().__init__(config)
        self.backbone = EcgEncoderV2Model(config)
        self.lm_head = MaskedHead(config)
        self.post_init()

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
        reading, slots = self.read_masked(input_ids, real_tokens(input_ids, attention_mask))
        loss = None if labels is None else self.masked_loss(reading, slots, labels)
        with torch.set_grad_enabled(torch.is_grad_enabled() and labels is None):
            logits = self._all_logits(reading, slots)
        hidden = None
        if self.config.output_hidden_states if output_hidden_states is None else output_hidden_states:
            states = gather_positions(reading.encoded.states, reading.encoded.position)
            hidden = (self.get_input_embeddings()(input_ids), states)
        output = MaskedLMOutput(loss, logits, hidden)
        return output.to_tuple() if return_dict is False else output


class Gain(nn.Module):
    """Multiplies by a constant."""

    def __init__(self, factor: float) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, x: Tensor) -> Tensor:
        return x * self.factor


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
        are_values = labels.numel() == len(labels) * len(bias)  # and not events with their times
        if (kind == REGRESSION or (kind is None and len(bias) == 1)) and are_values and not bias.any():
            mean = labels.reshape(-1, len(bias)).float().mean(0)
            if torch.distributed.is_available() and torch.distributed.is_initialized():
                torch.distributed.broadcast(mean, 0)
            bias.data.copy_(mean)


class EcgEncoderV2ForTokenClassification(_QuickHead, TokenClassifier):
    config_class = EcgEncoderV2Config
    backbone_class = EcgEncoderV2Model
