"""From a causal model's states, and its memory of the recording, to the probabilities of the next token."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from ...tokenization.vocabulary import NOISE_ID, SEP_ID
from ..field_scorer import RULED_OUT, FieldScorer, by_slot
from ..slots import NO_SLOT, Slots
from .configuration_decoder import EcgDecoderConfig
from .memory import DECAYS, SHORT_SCALE, earlier_counts
from .prefix import Allowed, Prefixes

_PSEUDO_COUNT = 0.1
_LONE_TOKENS = (NOISE_ID, SEP_ID)

Block = tuple[Tensor, int, Tensor]  # positions, a field's first id, and `(positions, its tokens)` log probabilities


class NextTokenHead(nn.Module):
    """Inside a word the next field is known. After one, the kind of word is chosen first, and then its first token."""

    def __init__(self, config: EcgDecoderConfig) -> None:
        super().__init__()
        self.slots = Slots(config.words, config.cluster_starts)
        self.head_slots = self.slots.edges[:-1:2].tolist()
        self.scorer = FieldScorer(config.hidden_size, config.slot_spans, config.measure_starts)
        self.trust = nn.ModuleList(nn.Linear(config.hidden_size, len(DECAYS)) for _ in config.slot_spans)
        # Its choices: each kind of head word, a lead word, and the lone tokens.
        self.kind = nn.Linear(config.hidden_size, len(self.head_slots) + 1 + len(_LONE_TOKENS))

    def _field(
        self, slot: int, states: Tensor, series: np.ndarray, following: np.ndarray, wanted: np.ndarray
    ) -> Tensor:
        """`(wanted, tokens)`. `states` has the wanted steps; the arrays, all at which the slot could come."""
        low, high = self.scorer.spans[slot]
        counts = torch.from_numpy(earlier_counts(series, following - low, wanted, high - low)).to(states.device)
        logits = self.scorer(slot, states, near=counts[:, SHORT_SCALE])
        remembered = (counts + _PSEUDO_COUNT).log_()
        trust = self.trust[slot](states).float() / len(DECAYS)
        return (logits + (trust[:, :, None] * remembered).sum(1)).log_softmax(1)

    def _kinds(self, states: Tensor, allowed: Tensor) -> Tensor:
        """`(positions, choices)` log probabilities."""
        is_lead = torch.arange(self.kind.out_features, device=states.device) == len(self.head_slots)
        barred = torch.where(is_lead, allowed[:, None] == Allowed.GROUP, allowed[:, None] == Allowed.LEAD)
        return self.kind(states).float().masked_fill(barred, RULED_OUT).log_softmax(1)

    def forward(
        self, states: Tensor, prefixes: Prefixes, rows: np.ndarray, following: np.ndarray, wanted: np.ndarray
    ) -> Iterator[Block]:
        """The log probabilities of all tokens that may come next, field by field.

        Args:
            states: `(wanted positions, hidden_size)`. The positions of the blocks index it.
            prefixes: Of all real positions of the batch, row after row. The further arrays are as long.
            rows: Each position's row.
            following: The id that came next, or padding.
            wanted: Whether a position is to be scored.
        """
        rank = np.cumsum(wanted) - 1
        series = np.unique(rows * (prefixes.series.max() + 1) + prefixes.series, return_inverse=True)[1]

        def chosen(steps: np.ndarray) -> Tensor:
            return torch.from_numpy(rank[steps[wanted[steps]]]).to(states.device)

        inner = [(slot, steps.numpy()) for slot, steps in by_slot(torch.from_numpy(prefixes.next_slot))]
        inner = [(slot, steps) for slot, steps in inner if wanted[steps].any()]
        whole = np.flatnonzero(prefixes.next_slot == NO_SLOT)
        parts = [chosen(steps) for steps in (whole, *(steps for _, steps in inner))]
        at_ends, *inside = states.index_select(0, torch.cat(parts)).split([len(part) for part in parts])
        for (slot, steps), positions, own in zip(inner, parts[1:], inside, strict=True):
            scores = self._field(slot, own, series[steps], following[steps], wanted[steps])
            yield positions, self.scorer.spans[slot][0], scores
        if not len(at_ends):
            return

        ends, scored = parts[0], whole[wanted[whole]]
        kinds = self._kinds(at_ends, torch.from_numpy(prefixes.allowed[scored]).to(states.device))
        for choice, slot in enumerate(self.head_slots):
            scores = self._field(slot, at_ends, rows[whole], following[whole], wanted[whole])
            yield ends, self.scorer.spans[slot][0], scores + kinds[:, choice, None]
        for slot in np.unique(prefixes.lead_slot[scored]).tolist():
            steps = whole[prefixes.lead_slot[whole] == slot]
            mine = torch.from_numpy(prefixes.lead_slot[scored] == slot).to(states.device)
            scores = self._field(slot, at_ends[mine], series[steps], following[steps], wanted[steps])
            yield ends[mine], self.scorer.spans[slot][0], scores + kinds[mine, len(self.head_slots), None]
        for choice, token in enumerate(_LONE_TOKENS, len(self.head_slots) + 1):
            yield ends, token, kinds[:, choice, None]
