"""A vector for each recording."""

from typing import Any

import numpy as np
from transformers import AutoModel, PreTrainedModel

from ..io.read import is_batch
from ..models.loading import load_pair
from ..pipelines.base import run_windows
from ..storage import PathLike
from ..tokenization.encoding import Tokens, windows
from .windows import BATCH_TOKENS, window_tokens


def _embed(model: PreTrainedModel, tokens: Tokens) -> np.ndarray:
    total = 0.0
    spans = windows(tokens.cuts(), window_tokens(model), 0, overflow=True, from_right=False)
    for first, output in run_windows(model, tokens.ids, spans, BATCH_TOKENS):
        for states, (start, stop) in zip(output.last_hidden_state, spans[first:], strict=False):
            total += states[1 : stop - start + 1].float().sum(0).cpu().numpy()
    return np.asarray(total / len(tokens.ids))


def embed(recordings: Any, sampling_rate: float | None = None, *, model: PathLike = "lm") -> np.ndarray:
    """The mean of a model's last states over a recording's tokens: `(size,)`, or `(recordings, size)` for a list."""
    network, tokenizer = load_pair(model, AutoModel)
    batched = is_batch(recordings) or hasattr(recordings, "with_format")
    vectors = [
        _embed(network, tokenizer.encode_recording(item, sampling_rate))
        for item in (recordings if batched else [recordings])
    ]
    return np.stack(vectors) if batched else vectors[0]
