"""The network of `base`: it reads each word, joins a moment's leads, and then reads the moments in order."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ...tokenization.vocabulary import MASK_ID, PAD_ID
from ...tokenization.wave_v2.fields import LEADS
from ...tokenization.wave_v2.vectors import LEAD, SHAPE, SIZE, SIZE_KNOWN
from ..heads import Encoded, SequenceClassifier, TokenClassifier
from ..layers import AttentionPool, Recurrent, exporting, length_mask, masked_max, masked_mean
from ..wave_input import WaveBackbone
from .configuration_encoder import EcgEncoderConfig

_COMPONENTS = SHAPE.stop - SHAPE.start
_ACROSS_SIZE = 128


class _Block(nn.Module):
    def __init__(self, size: int, dropout: float) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(size)
        self.dropout = nn.Dropout(dropout)
        self.expand = nn.Linear(size, size)
        self.project = nn.Linear(size, size)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.project(self.dropout(functional.gelu(self.expand(self.norm(x)))))


def _tower(inputs: int, size: int, depth: int, dropout: float = 0.0) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, size), *(_Block(size, dropout) for _ in range(depth)), nn.LayerNorm(size))


def _rounded_up(count: int) -> int:
    """To one of four sizes an octave. A CPU kernel is built for each new shape, which costs more than spare rows."""
    step = 1 << max(0, count.bit_length() - 3)
    return max(1, -(-count // step) * step)


class _Rows(NamedTuple):
    """Some rows of a flattened batch, so that a layer runs on those alone. An exported graph masks all rows instead."""

    index_: Tensor
    weight: Tensor

    @classmethod
    def where(cls, mask: Tensor) -> "_Rows":
        flat = mask.flatten()
        if exporting():
            return cls(torch.arange(flat.shape[0], device=mask.device), flat[:, None].float())
        index = flat.nonzero()[:, 0]
        spare = (0, _rounded_up(len(index)) - len(index))
        return cls(functional.pad(index, spare), functional.pad(flat[index].float(), spare)[:, None])

    def add_up(self, values: Tensor, targets: Tensor, count: int) -> Tensor:
        """`(count, features)`: the sum of the rows' `values` at each target."""
        values = values * self.weight
        return values.new_zeros(count, values.shape[1]).scatter_add(0, targets[:, None].expand_as(values), values)

    def pool(self, values: Tensor, targets: Tensor, count: int) -> Tensor:
        """The mean and a soft maximum of the rows at each target; zero where there are none."""
        values = values.float()
        number = self.add_up(torch.ones_like(self.weight), targets, count).clamp(min=1)
        means = self.add_up(torch.cat([values, (2 * values).clamp(max=30).exp()], 1), targets, count) / number
        return torch.cat([means[:, : values.shape[1]], (1 + means[:, values.shape[1] :]).log() / 2], 1)


class EcgEncoderModel(WaveBackbone):
    """A token's state is that of its moment. Any number of leads, in any order, gives states of one size."""

    config_class = EcgEncoderConfig

    def __init__(self, config: EcgEncoderConfig) -> None:
        super().__init__(config)
        words = config.embedding_size
        shape = config.shape_size
        beat = config.beat_size
        hidden = config.hidden_size
        self.mixer = nn.Sequential()
        self.usual_lead = _tower(words + _COMPONENTS, shape, 2, config.dropout)
        self.across_leads = nn.Linear(len(LEADS) * (_COMPONENTS + 2), _ACROSS_SIZE, bias=False)
        self.usual = _tower(2 * shape + _ACROSS_SIZE, shape, 1, config.dropout)
        self.usual_moment = nn.Linear(shape, hidden)
        self.beat_lead = _tower(words, beat, 1)
        self.moment = _tower(words + 2 * beat, hidden, 1)
        self.neighbours = nn.Linear(3 * hidden, hidden)
        self.recurrent = Recurrent(hidden, hidden // 2, config.num_hidden_layers, config.dropout)
        self.norm = nn.LayerNorm(hidden)
        self.pool = AttentionPool(2 * hidden, config.num_attention_heads)
        self.state_size = 2 * hidden
        self.pooled_size = 3 * hidden + 2 * shape
        self.post_init()

    def ids_of(self, inputs_embeds: Tensor) -> Tensor:
        """Each vector is taken for the nearest token."""
        table = self.embeddings.weight.detach()
        return (inputs_embeds.detach() @ table.T - table.square().sum(1) / 2).argmax(-1)

    def opens(self, input_ids: Tensor) -> Tensor:
        """Words begin at the tokens that open moments, and at the leads' names, whose ids come next."""
        return (input_ids < self.config.opening_ids + len(LEADS)) & (input_ids != PAD_ID) & (input_ids != MASK_ID)

    def _read_usual(self, words: Tensor, rows: _Rows, targets: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """From the lead words of `count` usual beats to each one's state, and the mean of its leads' states."""
        known = words[:, SIZE_KNOWN, None]
        millivolts = words[:, SHAPE] * words[:, SIZE, None].clamp(max=3).exp()
        softened = millivolts / (1 + millivolts.abs() / 4)
        leads = rows.pool(self.usual_lead(torch.cat([words, softened * known], 1)), targets, count)
        # Each lead has weights of its own too, so that sums over leads, such as axes and voltage criteria, are easy.
        own = torch.cat([softened, words[:, SIZE, None], known], 1)
        slots = rows.add_up((words[:, LEAD, None] * own[:, None]).flatten(1), targets, count)
        return self.usual(torch.cat([leads, self.across_leads(slots)], 1)), leads[:, : self.config.shape_size]

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        words, word_counts, word_of_token = self.embed(input_ids, mask, inputs_embeds)
        batch = words.shape[0]
        real = length_mask(word_counts, words.shape[1])
        opening = input_ids * (self.opens(input_ids) & mask)
        opening = torch.zeros_like(real, dtype=torch.long).scatter_add(1, word_of_token, opening)
        is_head = real & ((opening < self.config.opening_ids) | (real.long().cumsum(1) == 1))
        moment_of_word = (is_head.long().cumsum(1) - 1).clamp(min=0)
        lengths = is_head.long().sum(1)
        size = words.shape[1] if exporting() else _rounded_up(int(lengths.max()))
        opens_usual = (opening >= self.config.usual_ids[0]) & (opening < self.config.usual_ids[1])
        is_usual = opening.new_zeros(batch, size).scatter_add(1, moment_of_word, opens_usual.long()) > 0
        in_usual = is_usual.gather(1, moment_of_word)
        present = length_mask(lengths, size)
        owner = (moment_of_word + size * torch.arange(batch, device=words.device)[:, None]).flatten()
        words, count = words.flatten(0, 1), batch * size

        heads = _Rows.where(is_head)
        leads = _Rows.where(real & ~is_head & ~in_usual)
        moments = _Rows.where(present)
        shared = heads.add_up(words[heads.index_], owner[heads.index_], count)
        seen = leads.pool(self.beat_lead(words[leads.index_]), owner[leads.index_], count)
        x = moments.add_up(self.moment(torch.cat([shared, seen], 1)[moments.index_]), moments.index_, count)

        usuals = _Rows.where(is_usual)
        leads = _Rows.where(real & ~is_head & in_usual)
        rank = owner if exporting() else (is_usual.flatten().cumsum(0) - 1).clamp(min=0)[owner]
        usual, shapes = self._read_usual(words[leads.index_], leads, rank[leads.index_], usuals.index_.shape[0])
        x = (x + usuals.add_up(self.usual_moment(usual), usuals.index_, count)).reshape(batch, size, x.shape[1])
        shape = usuals.add_up(torch.cat([usual, shapes], 1), usuals.index_ // size, batch)
        shape = shape / is_usual.long().sum(1, keepdim=True).clamp(min=1)

        around = functional.pad(x, (0, 0, 1, 1))
        x = x + functional.gelu(self.neighbours(torch.cat([around[:, :-2], x, around[:, 2:]], -1)))
        context = self.norm(self.recurrent(x, lengths)).to(x.dtype)
        states = torch.cat([x, context], -1)
        attended, attention = self.pool(states, present)
        extremes = (masked_max(context, present).clamp(min=-10) + masked_mean(context, present)) / 2
        pooled = torch.cat([attended, extremes, shape], -1)
        return Encoded(states, pooled, moment_of_word.gather(1, word_of_token), attention, (x,))


class EcgEncoderForSequenceClassification(SequenceClassifier):
    config_class = EcgEncoderConfig
    backbone_class = EcgEncoderModel


class EcgEncoderForTokenClassification(TokenClassifier):
    config_class = EcgEncoderConfig
    backbone_class = EcgEncoderModel
