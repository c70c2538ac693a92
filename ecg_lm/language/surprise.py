"""How unexpected a causal language model finds each beat."""

import numpy as np
import torch
from transformers import PreTrainedModel

from ..models.decoder.modeling_decoder import EcgDecoderForCausalLM
from ..pipelines.base import run_windows
from ..tokenization.encoding import Tokens, windows
from ..tokenization.vocabulary import CLS_ID
from .windows import BATCH_TOKENS, window_tokens

_REMEMBERED_TOKENS = 65_536  # about twenty minutes of two leads, which bounds the memory that scoring takes


def _stock_losses(model: PreTrainedModel, tokens: Tokens) -> np.ndarray:
    """`(tokens,)`, each given at least a quarter of the model's window."""
    spans = windows(tokens.cuts(), window_tokens(model), window_tokens(model) // 4, overflow=True, from_right=False)
    each, done = np.zeros(len(tokens.ids), np.float32), 0
    for first, output in run_windows(model, tokens.ids, spans, BATCH_TOKENS, use_cache=False):
        rows = output.logits.float().log_softmax(-1).cpu().numpy()
        for scores, (start, stop) in zip(rows, spans[first:], strict=False):
            each[done:stop] = -scores[np.arange(done, stop) - start, tokens.ids[done:stop]]
            done = stop
    return each


@torch.inference_mode()
def decoder_losses(model: EcgDecoderForCausalLM, tokens: Tokens) -> np.ndarray:
    """`(tokens,)`, each given the recording so far, or at least some minutes of it."""
    each, done = np.zeros(len(tokens.ids), np.float32), 0
    for start, stop in windows(tokens.cuts(), _REMEMBERED_TOKENS, _REMEMBERED_TOKENS // 8, True, from_right=False):
        input_ids = torch.from_numpy(np.append(CLS_ID, tokens.ids[start:stop]))[None].to(model.device)
        each[done:stop] = model.token_losses(input_ids)[0, 1 + done - start :].nan_to_num().cpu().numpy()
        done = stop
    return each


def beat_surprise(model: PreTrainedModel, tokens: Tokens) -> np.ndarray:
    """Each beat's negative log probability, in nats."""
    losses = decoder_losses if isinstance(model, EcgDecoderForCausalLM) else _stock_losses
    return np.bincount(tokens.beat_index + 1, losses(model, tokens), len(tokens.peaks) + 1)[1:]
