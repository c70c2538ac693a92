"""How unexpected a causal language model finds each beat."""

import numpy as np
import torch
from transformers import PreTrainedModel

from ..models.decoder.modeling_decoder import EcgDecoderForCausalLM
from ..pipelines.base import run_windows
from ..tokenization.encoding import Tokens, windows
from ..tokenization.vocabulary import CLS_ID
from ..tokenization.wave import EcgWaveTokenizer
from .windows import BATCH_TOKENS, window_tokens

# The other fields compare a beat with earlier ones. Once it is known to be odd, they are expected, and only add noise.
SURPRISING_FIELDS = ("RR", "P", "QRS", "SIZE", "WIDTH")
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
def _decoder_losses(model: EcgDecoderForCausalLM, tokens: Tokens, only: np.ndarray) -> np.ndarray:
    """`(tokens,)`, each given the recording so far, or at least some minutes of it. Zero but for the ids in `only`."""
    each, done = np.zeros(len(tokens.ids), np.float32), 0
    for start, stop in windows(tokens.cuts(), _REMEMBERED_TOKENS, _REMEMBERED_TOKENS // 8, True, from_right=False):
        input_ids = torch.from_numpy(np.append(CLS_ID, tokens.ids[start:stop]))[None].to(model.device)
        each[done:stop] = model.token_losses(input_ids, only=only)[0, 1 + done - start :].nan_to_num().cpu().numpy()
        done = stop
    return each


def beat_surprise(model: PreTrainedModel, tokenizer: EcgWaveTokenizer, tokens: Tokens) -> np.ndarray:
    """Each beat's negative log probability, in nats. For the decoder, that of its `SURPRISING_FIELDS`."""
    if isinstance(model, EcgDecoderForCausalLM):
        only = np.concatenate([tokenizer.field_ids[field] for field in SURPRISING_FIELDS])
        losses = _decoder_losses(model, tokens, only)
    else:
        losses = _stock_losses(model, tokens)
    return np.bincount(tokens.beat_index + 1, losses, len(tokens.peaks) + 1)[1:]
