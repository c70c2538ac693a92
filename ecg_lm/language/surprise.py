"""How unexpected a causal language model finds each beat."""

import numpy as np
from transformers import PreTrainedModel

from ..pipelines.base import run_windows
from ..tokenization.encoding import Tokens, windows
from .windows import BATCH_TOKENS, window_tokens


def beat_surprise(model: PreTrainedModel, tokens: Tokens) -> np.ndarray:
    """Each beat's negative log probability, in nats, given at least a quarter window of the beats before it."""
    spans = windows(tokens.cuts(), window_tokens(model), window_tokens(model) // 4, overflow=True, from_right=False)
    each, done = np.zeros(len(tokens.ids), np.float32), 0
    for first, output in run_windows(model, tokens.ids, spans, BATCH_TOKENS, use_cache=False):
        for scores, (start, stop) in zip(
            output.logits.float().log_softmax(-1).cpu().numpy(), spans[first:], strict=False
        ):
            each[done:stop] = -scores[np.arange(done, stop) - start, tokens.ids[done:stop]]
            done = stop
    return np.bincount(tokens.beat_index + 1, each, len(tokens.peaks) + 1)[1:]
