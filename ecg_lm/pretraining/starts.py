"""The language model that pretraining starts from: a new one, or a checkpoint."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForMaskedLM, PreTrainedModel

from ..errors import EcgError
from ..models import set_embeddings
from ..models.decoder.modeling_decoder import EcgDecoderConfig, EcgDecoderForCausalLM
from ..models.encoder_v2.modeling_encoder_v2 import EcgEncoderV2Config, EcgEncoderV2ForMaskedLM
from ..models.loading import is_causal, load_config, load_pair
from ..storage import FORMAT_VERSION, PathLike
from ..tokenization.base import EcgTokenizer
from ..tokenization.vocabulary import CLS_ID, PAD_ID, SEP_ID
from ..tokenization.wave import EcgWaveTokenizer

WINDOW_TOKENS, WINDOW_SECONDS = 2048, 30.0  # what pipelines show the encoder at once, for token and recording labels
LEGACY_WINDOW = 194  # 32 beats of the compact vocabulary, and two special tokens
_TEMPERATURE = 0.8
_LEGACY_POSITIONS = 2048
_LEGACY_SIZE = {"hidden_size": 64, "num_hidden_layers": 3, "num_attention_heads": 4, "intermediate_size": 160}
_LEGACY_MASKED = {"hidden_dropout_prob": 0.0, "attention_probs_dropout_prob": 0.0, "type_vocab_size": 1}


class Start(NamedTuple):
    model: PreTrainedModel
    tokenizer: EcgWaveTokenizer
    causal: bool


def wave_tokenizer(tokenizer: EcgTokenizer) -> EcgWaveTokenizer:
    if not isinstance(tokenizer, EcgWaveTokenizer):
        raise EcgError("Pretraining needs wave tokens, not time steps. Use `wave-v2`, or a vocabulary like it.")
    return tokenizer


def legacy_language_model(tokenizer: EcgWaveTokenizer, causal: bool, seed: int = 0) -> PreTrainedModel:
    """A stock Llama or RoFormer. Both have rotary positions, since a beat means the same wherever a window begins."""
    ours = {"format_version": FORMAT_VERSION, "vocabulary": tokenizer.vocabulary.fingerprint, "window": LEGACY_WINDOW}
    ids = {"vocab_size": len(tokenizer), "pad_token_id": PAD_ID, "bos_token_id": CLS_ID, "eos_token_id": SEP_ID}
    weights = {"tie_word_embeddings": True, "max_position_embeddings": _LEGACY_POSITIONS, "initializer_range": 0.06}
    shared = _LEGACY_SIZE | ours | ids | weights
    torch.manual_seed(seed)
    if causal:
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model("llama", **shared))
    else:
        model = AutoModelForMaskedLM.from_config(AutoConfig.for_model("roformer", **shared, **_LEGACY_MASKED))
    # What the fields share tells a token's kind from the start; the rest puts like tokens near one another.
    size = model.config.hidden_size
    vectors = 0.08 * tokenizer.token_vectors(size, seed)
    rng = np.random.default_rng(seed)
    for span in tokenizer.field_ids.values():
        vectors[span.start : span.stop] += rng.normal(0, 0.08, size)
    set_embeddings(model, vectors + rng.normal(0, 0.03, vectors.shape))
    return model


def new_language_model(tokenizer: EcgWaveTokenizer, causal: bool, seed: int = 0) -> PreTrainedModel:
    """The decoder or the encoder for a vocabulary of the `v2` preset, and a stock model for a legacy one."""
    if not tokenizer.vocabulary.is_wave_v2:
        return legacy_language_model(tokenizer, causal, seed)
    torch.manual_seed(seed)
    if causal:
        model = EcgDecoderForCausalLM(EcgDecoderConfig.from_preset(tokenizer=tokenizer))
        model.generation_config.update(do_sample=True, temperature=_TEMPERATURE, use_cache=False)
    else:
        windows = {"window": WINDOW_TOKENS, "window_seconds": WINDOW_SECONDS}
        model = EcgEncoderV2ForMaskedLM(EcgEncoderV2Config.from_preset("default", tokenizer, **windows))
    set_embeddings(model, tokenizer.token_vectors(model.config.embedding_size))
    return model


def saved_start(base: PathLike, causal: bool) -> Start:
    """A checkpoint goes on with the objective that it has. `causal` insists on next-token prediction."""
    causal = causal or is_causal(load_config(base))
    try:
        model, tokenizer = load_pair(base, AutoModelForCausalLM if causal else AutoModelForMaskedLM)
    except EcgError as error:
        choices = "`lm-causal-v2`, or leave out --causal" if causal else "`base-v2` or `lm-v2`"
        raise EcgError(f"{error} To pretrain, start from {choices}.") from error
    return Start(model, wave_tokenizer(tokenizer), causal)


def tokenizer_to_save(tokenizer: EcgWaveTokenizer, model: PreTrainedModel) -> EcgWaveTokenizer:
    """The decoder's ends no recording with `[SEP]`, so that `generate` goes straight on from it."""
    if not isinstance(model, EcgDecoderForCausalLM):
        return tokenizer
    open_ended = copy.deepcopy(tokenizer)
    open_ended.add_sep_token = open_ended.init_kwargs["add_sep_token"] = False
    return open_ended
