"""A language model's loss on examples that it does not learn from."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from transformers import PreTrainedModel

from .. import training
from ..models.decoder.modeling_decoder import EcgDecoderForCausalLM
from ..models.encoder_v2.modeling_encoder_v2 import EcgEncoderV2ForMaskedLM
from ..models.loading import is_causal
from ..models.losses import IGNORE_INDEX
from ..tokenization.vocabulary import SEP_ID
from ..tokenization.wave import EcgWaveTokenizer
from ..training.batches import Batch, Example, Examples, Transform
from ..training.masking import BeatMasker, WordMasker

_BATCH_SIZE = 8


def next_tokens(example: Example, rng: np.random.Generator | None = None) -> Example:
    """A window ends wherever it was cut, so its end is not something to learn."""
    ids = example["input_ids"]
    ids = ids[:-1] if ids[-1] == SEP_ID else ids
    return {"input_ids": ids, "labels": ids}


def labeller(tokenizer: EcgWaveTokenizer, causal: bool) -> Transform:
    """What gives an example its `labels`: the next tokens, or those that it hides."""
    if causal:
        return next_tokens
    return (WordMasker if tokenizer.vocabulary.is_wave_v2 else BeatMasker)(tokenizer).mask


def _token_losses(model: PreTrainedModel, input_ids: Tensor, attention_mask: Tensor, labels: Tensor) -> Tensor:
    """`(batch, tokens)`, NaN where nothing is predicted."""
    if isinstance(model, EcgEncoderV2ForMaskedLM):
        return model.token_losses(*model.read_masked(input_ids, attention_mask.bool()), labels)
    if isinstance(model, EcgDecoderForCausalLM):
        return model.token_losses(input_ids, attention_mask)
    logits = model(input_ids=input_ids, attention_mask=attention_mask).logits.float()
    if is_causal(model.config):
        logits, labels = logits[:, :-1], labels[:, 1:]
    losses = functional.cross_entropy(logits.transpose(1, 2), labels, reduction="none")
    return losses.masked_fill(labels == IGNORE_INDEX, torch.nan)


def summed_losses(model: PreTrainedModel, labelled: Examples, batch_size: int = _BATCH_SIZE) -> np.ndarray:
    """`(examples, 2)`: the summed negative log probability of each one's labels, and their number."""

    def extract(model: PreTrainedModel, batch: Batch) -> list[list[float]]:
        losses = _token_losses(model, **batch)
        return torch.stack([losses.nansum(1), (~losses.isnan()).sum(1)], 1).tolist()

    return np.array(training.predict(model, labelled, batch_size, extract))


def mean_loss(model: PreTrainedModel, labelled: Examples) -> float:
    """In nats a token."""
    total, count = summed_losses(model, labelled).sum(axis=0)
    return float(total / max(count, 1))
