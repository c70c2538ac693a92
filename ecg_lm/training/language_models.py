"""A new language model, the labels that it learns from, and its loss on examples that it does not."""

import copy

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from transformers import PreTrainedModel

from ..errors import EcgError
from ..models import set_embeddings
from ..models.configuration_decoder import EcgDecoderConfig
from ..models.configuration_encoder import EcgEncoderV2Config
from ..models.loading import is_causal
from ..models.losses import IGNORE_INDEX
from ..models.modeling_decoder import EcgDecoderForCausalLM
from ..models.modeling_encoder import EcgEncoderV2ForMaskedLM
from ..tokenization.vocabulary import SEP_ID
from ..tokenization.wave import EcgWaveTokenizer
from .batches import Batch, Example, Examples, Transform
from .loop import predict
from .masking import BeatMasker, WordMasker

WINDOW_TOKENS, WINDOW_SECONDS = 2048, 30.0  # what pipelines show the encoder at once, for token and recording labels
_TEMPERATURE = 0.8  # of a new decoder's sampling
_BATCH_SIZE = 8


def new_language_model(tokenizer: EcgWaveTokenizer, causal: bool, seed: int = 0) -> PreTrainedModel:
    """The decoder or the encoder for a vocabulary of the `v2` preset."""
    if not tokenizer.vocabulary.is_wave_v2:
        raise EcgError("A new language model needs `wave-v2`, or a vocabulary of its preset. Give one as --tokenizer.")
    torch.manual_seed(seed)
    if causal:
        model = EcgDecoderForCausalLM(EcgDecoderConfig.from_preset(tokenizer=tokenizer))
        model.generation_config.update(do_sample=True, temperature=_TEMPERATURE, use_cache=False)
    else:
        windows = {"window": WINDOW_TOKENS, "window_seconds": WINDOW_SECONDS}
        model = EcgEncoderV2ForMaskedLM(EcgEncoderV2Config.from_preset("default", tokenizer, **windows))
    set_embeddings(model, tokenizer.token_vectors(model.config.embedding_size))
    return model


def tokenizer_to_save(tokenizer: EcgWaveTokenizer, model: PreTrainedModel) -> EcgWaveTokenizer:
    """The decoder's ends no recording with `[SEP]`, so that `generate` goes straight on from it."""
    if not isinstance(model, EcgDecoderForCausalLM):
        return tokenizer
    open_ended = copy.deepcopy(tokenizer)
    open_ended.add_sep_token = open_ended.init_kwargs["add_sep_token"] = False
    return open_ended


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

    return np.array(predict(model, labelled, batch_size, extract))


def mean_loss(model: PreTrainedModel, labelled: Examples) -> float:
    """In nats a token."""
    total, count = summed_losses(model, labelled).sum(axis=0)
    return float(total / max(count, 1))
