"""The stretches of tokens in which a recording is shown to a classifier, the same in training and in use."""

from itertools import pairwise

import numpy as np
from transformers import PreTrainedConfig

from ..tokenization.encoding import Tokens, windows
from ..tokenization.time_windows import time_windows

_SPARE_POSITIONS = 4  # for [CLS] and [SEP], and for the two that RoBERTa and its like leave unused


def token_room(config: PreTrainedConfig) -> int | None:
    """The most tokens that a model with a table of positions can read at once, without the special ones."""
    positions = getattr(config, "max_position_embeddings", None)
    return positions - _SPARE_POSITIONS if positions else None


def _pieces(cuts: np.ndarray, room: int) -> list[tuple[int, int]]:
    """Between two cuts, unless one token group alone is too long, as twelve leads' template beat may be."""
    inner = [np.arange(start, stop, room) for start, stop in pairwise(cuts)]
    found = windows(np.concatenate([*inner, cuts[-1:]]) - cuts[0], room, 0, overflow=True, from_right=False)
    return [(int(cuts[0] + start), int(cuts[0] + stop)) for start, stop in found]


def classifier_spans(
    tokens: Tokens, length: int, sampling_rate: float, config: PreTrainedConfig
) -> list[tuple[int, int]]:
    """Each window's `(start, stop)`. One that is too long for the model is shown in pieces, so that nothing is lost."""
    spans = time_windows(tokens, length, sampling_rate, getattr(config, "window_seconds", None)).spans
    room = token_room(config)
    if room is None or all(stop - start <= room for start, stop in spans):
        return spans
    cuts = tokens.cuts()
    inside = (cuts[np.searchsorted(cuts, start) : np.searchsorted(cuts, stop) + 1] for start, stop in spans)
    return [piece for own in inside for piece in _pieces(own, room)]
