"""Which words of a batch form which token group."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..layers import exporting, length_mask
from .rows import Rows, rounded_up


class Grouping(NamedTuple):
    """A token group is a head word, about all leads, and then a word for each lead that it describes.

    Attributes:
        group_of_word: `(batch, words)`, counted within each row.
        lengths: `(batch,)`, the groups of each row.
        present: `(batch, groups)`, False at padding.
        is_template: `(batch, groups)`.
        heads: The head words.
        beat_leads: The lead words of beats and of seconds without beats.
        template_leads: The lead words of template beats.
        templates: The groups that are template beats.
    """

    group_of_word: Tensor
    lengths: Tensor
    present: Tensor
    is_template: Tensor
    heads: Rows
    beat_leads: Rows
    template_leads: Rows
    templates: Rows

    @classmethod
    def of_words(cls, real: Tensor, opens_group: Tensor, opens_template: Tensor) -> "Grouping":
        """From three `(batch, words)` masks. A row's first word opens a group, whatever it is."""
        is_head = real & (opens_group | (real.long().cumsum(1) == 1))
        group_of_word = (is_head.long().cumsum(1) - 1).clamp(min=0)
        lengths = is_head.long().sum(1)
        size = real.shape[1] if exporting() else rounded_up(int(lengths.max()))
        is_template = lengths.new_zeros(real.shape[0], size).scatter_add(1, group_of_word, opens_template.long()) > 0
        is_lead = real & ~is_head
        in_template = is_template.gather(1, group_of_word)
        heads, beat_leads, template_leads = [
            Rows.where(mask) for mask in (is_head, is_lead & ~in_template, is_lead & in_template)
        ]
        present, templates = length_mask(lengths, size), Rows.where(is_template)
        return cls(group_of_word, lengths, present, is_template, heads, beat_leads, template_leads, templates)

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
        return self.heads.add_up(words[self.heads.index_], self.flat_groups(self.heads), self.present.numel())

    def mean_template(self, states: Tensor) -> Tensor:
        """From `(templates, size)` to each row's mean, `(batch, size)`; zero for a row without any."""
        batch, size = self.present.shape
        total = self.templates.add_up(states, self.templates.index_ // size, batch)
        return total / self.is_template.long().sum(1, keepdim=True).clamp(min=1)
