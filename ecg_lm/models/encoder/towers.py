"""The perceptrons that read one lead of a beat, one lead of a template beat, and a whole token group."""

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from ...tokenization.wave_v2.fields import LEADS
from ...tokenization.wave_v2.vectors import LEAD, SHAPE, SIZE, SIZE_KNOWN
from .grouping import Grouping
from .rows import Rows

COMPONENTS = SHAPE.stop - SHAPE.start
SLOT_VALUES = len(LEADS) * (COMPONENTS + 2)
_LARGEST_LOG_SIZE, _SOFT_LIMIT = 3, 4  # so that an artefact gives no huge value


class ResidualBlock(nn.Module):
    def __init__(self, size: int, dropout: float) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(size)
        self.dropout = nn.Dropout(dropout)
        self.expand = nn.Linear(size, size)
        self.project = nn.Linear(size, size)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.project(self.dropout(functional.gelu(self.expand(self.norm(x)))))


class Tower(nn.Sequential):
    """From `(rows, inputs)` to `(rows, size)`, through `depth` residual blocks."""

    gradient_checkpointing = False  # transformers sets it

    def __init__(self, inputs: int, size: int, depth: int, dropout: float = 0.0) -> None:
        blocks = (ResidualBlock(size, dropout) for _ in range(depth))
        super().__init__(nn.Linear(inputs, size), *blocks, nn.LayerNorm(size))

    def forward(self, input: Tensor) -> Tensor:
        if self.gradient_checkpointing and self.training:
            return checkpoint(super().forward, input, use_reentrant=False)
        return super().forward(input)


class BeatLeadEncoder(Tower):
    """Reads each lead of each beat, or second without beats."""

    def pooled(self, words: Tensor, grouping: Grouping) -> Tensor:
        """From `(batch * words, inputs)` to each group's leads together, `(batch * groups, 2 * size)`."""
        leads = grouping.beat_leads
        return leads.pool(self(words[leads.index_]), grouping.flat_groups(leads), grouping.present.numel())


def _scaled_components(words: Tensor) -> Tensor:
    """`(words, COMPONENTS)`: a template lead's shape, times its size."""
    scaled = words[:, SHAPE] * words[:, SIZE, None].clamp(max=_LARGEST_LOG_SIZE).exp()
    return scaled / (1 + scaled.abs() / _SOFT_LIMIT)


class TemplateLeadEncoder(Tower):
    """Reads each lead of each template beat: its word, and its shape in mV where the unit is known."""

    def __init__(self, word_size: int, size: int, depth: int, dropout: float) -> None:
        super().__init__(word_size + COMPONENTS, size, depth, dropout)

    def pooled(self, words: Tensor, grouping: Grouping) -> Tensor:
        """From `(batch * words, word_size)` to each template beat's leads together, `(templates, 2 * size)`."""
        leads = grouping.template_leads
        own = words[leads.index_]
        states = self(torch.cat([own, _scaled_components(own) * own[:, SIZE_KNOWN, None]], 1))
        return leads.pool(states, grouping.template_of_lead(), grouping.templates.index_.shape[0])


def lead_slots(words: Tensor, grouping: Grouping) -> Tensor:
    """`(templates, SLOT_VALUES)`: each lead's values in columns of its own, so that sums over leads are linear."""
    leads = grouping.template_leads
    own = words[leads.index_]
    values = torch.cat([_scaled_components(own), own[:, SIZE, None], own[:, SIZE_KNOWN, None]], 1)
    slots = (own[:, LEAD, None] * values[:, None]).flatten(1)
    return leads.add_up(slots, grouping.template_of_lead(), grouping.templates.index_.shape[0])


class GroupEncoder(Tower):
    """Reads each token group: its head word, and its leads together."""

    def in_order(self, words: Tensor, leads: Tensor, templates: Tensor, grouping: Grouping) -> Tensor:
        """`(batch, groups, size)`. `templates`, `(templates, size)`, is added to the groups that are template beats."""
        groups, count = Rows.where(grouping.present), grouping.present.numel()
        joined = torch.cat([grouping.head_words(words), leads], 1)
        states = groups.add_up(self(joined[groups.index_]), groups.index_, count)
        states = states + grouping.templates.add_up(templates, grouping.templates.index_, count)
        return states.reshape(*grouping.present.shape, states.shape[1])


def with_neighbours(states: Tensor) -> Tensor:
    """From `(batch, groups, size)` to each group between the one before and the one after, `3 * size` wide."""
    padded = functional.pad(states, (0, 0, 1, 1))
    return torch.cat([padded[:, :-2], states, padded[:, 2:]], -1)
