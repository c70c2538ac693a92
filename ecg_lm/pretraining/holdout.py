"""Keeping some recordings of a tokenized corpus back, to measure the loss on."""

from collections.abc import Sequence

import numpy as np

from ..errors import EcgError
from ..training.batches import Example
from ..training.shards import TokenShards

_SHARE, _MOST_RECORDINGS, _MOST_ROWS = 0.1, 256, 512


class TrainingRows(Sequence[Example]):
    """Some rows of a corpus, streamed as the whole is."""

    def __init__(self, shards: TokenShards, kept: np.ndarray) -> None:
        self.shards, self.vocabulary = shards, shards.vocabulary
        self._kept, self._rows = kept, np.flatnonzero(kept)

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Example:  # type: ignore[override]
        return {"input_ids": self.shards[int(self._rows[index])]["input_ids"]}

    def shuffled(self, rng: np.random.Generator) -> np.ndarray:
        order = self.shards.shuffled(rng)
        return np.searchsorted(self._rows, order[self._kept[order]])


def hold_out(shards: TokenShards, seed: int) -> tuple[TrainingRows, list[Example], int]:
    """The rows to train on; a sample of the rows of a tenth of the recordings; and how many recordings those are."""
    owners = shards.recording_of_rows()
    recordings = np.unique(owners)
    if len(recordings) < 2:
        raise EcgError(
            f"The corpus has {len(recordings)} usable recording, too few to hold any out for measuring the loss. "
            "Give at least two, and better hundreds."
        )
    rng = np.random.default_rng(seed)
    count = int(np.clip(round(_SHARE * len(recordings)), 1, _MOST_RECORDINGS))
    held = np.isin(owners, rng.choice(recordings, count, replace=False))
    sample = np.sort(rng.permutation(np.flatnonzero(held))[:_MOST_ROWS])
    examples = [{"input_ids": shards[int(row)]["input_ids"].astype(np.int32)} for row in sample]
    return TrainingRows(shards, ~held), examples, count
