"""The output layer of the language models on `wave-v2`: scores for the tokens of one field at a time."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

RULED_OUT = -1e4  # the logit of a token that cannot stand at a position
_RANK = 8
_LOCATION, _SHARPNESS = _RANK, _RANK + 1  # the columns of a query after its `_RANK` free ones
_MOST_SHARPNESS = 6.0


def by_slot(slots: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each slot that occurs among `(positions,)`, with its positions in order. Negative ones are passed over."""
    ordered, order = slots.sort(stable=True)
    found, counts = ordered.unique_consecutive(return_counts=True)
    for slot, positions in zip(found.tolist(), order.split(counts.tolist()), strict=True):
        if slot >= 0:
            yield slot, positions


def mean_of_known(losses: Tensor) -> Tensor:
    """Of those that are not NaN; zero if all are."""
    known = losses[~losses.isnan()]
    return known.sum() / max(1, len(known))


class FieldScorer(nn.Module):
    """A measure's bins are in order, so its logits peak at a predicted value. A low-rank term serves the clusters.

    Args:
        size: Of the states that it reads.
        spans: For each slot, its first id and the one after its last.
        measures: The first ids of the fields whose tokens are bins, but for a last one that stands for unknown.
    """

    def __init__(self, size: int, spans: list[tuple[int, int]], measures: Sequence[int]) -> None:
        super().__init__()
        self.spans, self.measures = spans, set(measures)
        self.queries = nn.ModuleList(nn.Linear(size, _RANK + 2) for _ in spans)
        vocabulary = max(high for _, high in spans)
        self.token_embeddings = nn.Parameter(torch.empty(vocabulary, _RANK))
        self.bias = nn.Parameter(torch.empty(vocabulary))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.normal_(self.token_embeddings, std=0.1)
        nn.init.zeros_(self.bias)

    def forward(self, slot: int, states: Tensor, near: Tensor | None = None) -> Tensor:
        """From `(positions, size)` to `(positions, the slot's tokens)`.

        `near`, of that second shape, weighs the bins; a measure's value is then predicted as a change from their mean.
        """
        low, high = self.spans[slot]
        query = self.queries[slot](states).float()
        free = query[:, :_RANK] @ self.token_embeddings[low:high].float().T + self.bias[low:high].float()
        if low not in self.measures:
            return free
        bins = torch.linspace(-1, 1, high - low - 1, device=states.device)
        sharpness = (query[:, _SHARPNESS, None] + 1).clamp(max=_MOST_SHARPNESS).exp()
        location = query[:, _LOCATION] / 2
        if near is not None:
            location = location + near[:, :-1] @ bins / (near[:, :-1].sum(1) + 1e-3)
        distance = (bins - location[:, None]) * sharpness
        return free - nn.functional.pad((1 + distance.square()).sqrt(), (0, 1))
