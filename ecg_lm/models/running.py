"""Running a model over rows of ids of any lengths: in padded batches, which the threads share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from threading import RLock
from typing import TypeVar

import numpy as np
import torch
from transformers import PreTrainedModel

from ..signal.threads import map_in_order, out_of_turn
from ..tokenization.vocabulary import PAD_ID
from .base import EcgPreTrainedModel

Result = TypeVar("Result")

_MOST_ROWS = 64  # of a batch on the CPU, where more gain nothing and would leave a thread idle
_ONE_AT_A_TIME = RLock()  # for the models that threads cannot share


def padded(rows: Sequence[np.ndarray]) -> torch.Tensor:
    """`(rows, tokens)`, with padding on the right."""
    batch = np.full((len(rows), max(map(len, rows))), PAD_ID)
    for place, row in zip(batch, rows, strict=True):
        place[: len(row)] = row
    return torch.from_numpy(batch)


def like_lengths(lengths: Sequence[int], most_tokens: int, most_rows: int) -> Iterator[list[int]]:
    """Indices of rows, in batches in which none is padded to over twice its length.

    >>> list(like_lengths([3, 90, 4, 3, 4], most_tokens=12, most_rows=8))
    [[1], [2, 4, 0], [3]]
    """
    batch: list[int] = []
    for index in sorted(range(len(lengths)), key=lambda index: -lengths[index]):
        longest = lengths[batch[0]] if batch else 0
        if len(batch) == most_rows or longest * (len(batch) + 1) > most_tokens or longest > 2 * lengths[index]:
            yield batch
            batch = []
        batch.append(index)
    if batch:
        yield batch


@contextmanager
def one_thread_an_operation() -> Iterator[None]:
    """Our models' operations are too small to share, and on a busy machine each would wait for its slowest thread."""
    threads = torch.get_num_threads()
    if threads == 1:  # setting it would empty torch's cache of kernels
        yield
        return
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def by_row(
    model: PreTrainedModel,
    read: Callable[[torch.Tensor, list[int]], Iterable[Result]],
    rows: Sequence[np.ndarray],
    batch_tokens: int,
) -> list[Result]:
    """A result for each row. `read` is given a padded batch on the model's device, and the indices of its rows."""

    @torch.inference_mode()
    def run(batch: list[int]) -> dict[int, Result]:
        input_ids = padded([rows[index] for index in batch]).to(model.device)
        return dict(zip(batch, read(input_ids, batch), strict=True))

    # In half precision a recurrent layer swaps its weights while it runs, so two threads cannot share it.
    in_full_precision = model.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    lengths = list(map(len, rows))
    if isinstance(model, EcgPreTrainedModel) and model.device.type == "cpu" and in_full_precision:
        with one_thread_an_operation(), out_of_turn():
            results = list(map_in_order(run, list(like_lengths(lengths, batch_tokens, _MOST_ROWS)), "scoring"))
    else:
        with out_of_turn(), _ONE_AT_A_TIME:
            results = list(map(run, like_lengths(lengths, batch_tokens, len(rows))))
    found = {index: result for batch in results for index, result in batch.items()}
    return [found[index] for index in range(len(rows))]
