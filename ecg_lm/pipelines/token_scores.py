"""Running a token classifier over a recording of any length."""

import numpy as np
import torch
from transformers import PreTrainedModel

from ..tokenization.encoding import Tokens, windows
from .base import CLASSIFIER_BATCH_TOKENS, run_windows

_OVERLAP_GROUPS = 48  # at most; a window holds hundreds where there are only beat times
_BATCH_GROUPS = 5000  # the states of more token groups no longer fit a CPU's cache


def token_logits(model: PreTrainedModel, tokens: Tokens, chosen: np.ndarray) -> torch.Tensor:
    """`(chosen, labels)` for sorted token indices. Each is scored in the window in whose middle part it lies."""
    cuts = tokens.cuts()
    room = (getattr(model.config, "window", None) or 512) - 2
    out = torch.empty(len(chosen), model.config.num_labels)
    if not len(chosen):
        return out
    group_tokens = len(tokens.ids) / (len(cuts) - 1)
    overlap = min(room // 4, int(_OVERLAP_GROUPS * group_tokens))
    spans = windows(cuts, room, overlap, overflow=True, from_right=False)
    spans[-1] = (min(spans[-1][0], int(cuts[np.searchsorted(cuts, cuts[-1] - room)])), spans[-1][1])
    starts, stops = np.array(spans).T
    owner = np.searchsorted((stops[:-1] + starts[1:]) / 2, chosen, side="right")
    needed, owner = np.unique(owner, return_inverse=True)
    spans, starts = [spans[window] for window in needed], starts[needed]
    batch_tokens = min(CLASSIFIER_BATCH_TOKENS, int(_BATCH_GROUPS * group_tokens))
    for first, output in run_windows(model, tokens.ids, spans, batch_tokens):
        mine = slice(*np.searchsorted(owner, [first, first + len(output.logits)]))
        rows = owner[mine] - first
        columns = chosen[mine] - starts[owner[mine]] + 1
        out[mine] = output.logits[torch.from_numpy(rows), torch.from_numpy(columns)].float().cpu()
    return out
