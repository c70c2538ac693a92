"""The frozen sentence encoder, which is not shipped."""

import os
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn import functional
from transformers import AutoModel, AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase

from ...errors import EcgError
from ...quiet import quietly
from ..layers import masked_mean
from .configuration_text import DEFAULT_TEXT_MODEL

MOST_TOKENS = 128


def chosen_text_model(name: str) -> str:
    """A config's `text_model`, unless it is the default and `ECG_LM_TEXT_MODEL` names a copy of that."""
    return os.environ.get("ECG_LM_TEXT_MODEL") or name if name == DEFAULT_TEXT_MODEL else os.fspath(name)


def _missing(name: str) -> EcgError:
    return EcgError(
        f"The text model {name} cannot be loaded. Connect to the Hugging Face Hub once, or give a folder that holds "
        f"{DEFAULT_TEXT_MODEL} as text_model= (--text-model) or in ECG_LM_TEXT_MODEL."
    )


@lru_cache(maxsize=2)
@quietly()
def load_text_tokenizer(name: str) -> PreTrainedTokenizerBase:
    try:
        return AutoTokenizer.from_pretrained(name, trust_remote_code=False)
    except (OSError, ValueError) as error:
        raise _missing(name) from error


@lru_cache(maxsize=2)
@quietly()
def load_text_encoder(name: str) -> PreTrainedModel:
    try:
        model = AutoModel.from_pretrained(name, trust_remote_code=False, use_safetensors=True, dtype=torch.float32)
    except (OSError, ValueError) as error:
        raise _missing(name) from error
    return model.eval().requires_grad_(False)


@torch.no_grad()
def sentence_vectors(encoder: PreTrainedModel, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
    """`(texts, size)`: the mean of each one's states, of length one."""
    states = encoder.to(input_ids.device)(input_ids=input_ids, attention_mask=attention_mask).last_hidden_state
    return functional.normalize(masked_mean(states, attention_mask.bool()), dim=1)
