"""Training data of several parts and of very different lengths."""

from collections.abc import Sequence

import numpy as np

from .batches import Example, Examples

_SORTED_TOGETHER = 40  # batches
_OVERHEAD_GROUPS = 12  # what an example costs beside its token groups
_GROUPS_AN_EXAMPLE = 30  # a batch of longer examples holds fewer of them


class Mixture(Sequence[Example]):
    """Parts of a corpus, each with the share of it that an epoch draws. An example's `starts` has its token groups."""

    def __init__(self, parts: Sequence[tuple[float, Examples]], batch_size: int) -> None:
        self.examples = [example for _, part in parts for example in part]
        self.draws = [(len(part), round(share * len(part))) for share, part in parts]
        self.costs = np.array([len(example["starts"]) + _OVERHEAD_GROUPS for example in self.examples])
        self.batch_size = batch_size
        self.batches_an_epoch = len(self._drawn_batches(np.random.default_rng(0)))

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        return self.examples[index]

    def _of_like_length(self, indices: np.ndarray) -> list[np.ndarray]:
        longest_first = indices[np.argsort(-self.costs[indices], kind="stable")]
        budget = self.batch_size * (_GROUPS_AN_EXAMPLE + _OVERHEAD_GROUPS)
        batches = []
        while len(longest_first):
            size = int(np.clip(budget // self.costs[longest_first[0]], 2, self.batch_size))
            batches.append(longest_first[:size])
            longest_first = longest_first[size:]
        return batches

    def _drawn_batches(self, rng: np.random.Generator) -> list[np.ndarray]:
        drawn, first = [], 0
        for size, count in self.draws:
            drawn.append(first + np.resize(rng.permutation(size), count))
            first += size
        order = rng.permutation(np.concatenate(drawn))
        chunks = np.array_split(order, max(1, len(order) // (_SORTED_TOGETHER * self.batch_size)))
        return [batch for chunk in chunks for batch in self._of_like_length(chunk)]

    def batches(self, rng: np.random.Generator) -> list[np.ndarray]:
        """One epoch's. Their number varies a little with the draw, so a few are dropped or repeated."""
        batches = self._drawn_batches(rng)
        return [batches[i] for i in np.resize(rng.permutation(len(batches)), self.batches_an_epoch)]
