"""A dual encoder in the style of CLAP: an ECG encoder and a frozen sentence encoder, each under a projection."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import AutoModel, AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase
from transformers.utils import ModelOutput

from ..errors import EcgError
from ..quiet import quietly
from .configuration_text import DEFAULT_TEXT_MODEL, EcgTextConfig
from .heads import Encoded, WithHead
from .layers import masked_mean
from .modeling_encoder import EcgEncoderV2Model

MOST_TOKENS = 128
_STARTING_SCALE, _STARTING_BIAS = 14.0, -4.0
_SAME_VECTOR = 0.99  # the cosine from which a text encoder is taken for the one that was trained with
_TEXTS_A_BATCH = 64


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


@lru_cache(maxsize=8)
@quietly()
def load_text_encoder(name: str, device: torch.device) -> PreTrainedModel:
    """It is not shipped. Each device has its own copy."""
    try:
        model = AutoModel.from_pretrained(name, trust_remote_code=False, use_safetensors=True, dtype=torch.float32)
    except (OSError, ValueError) as error:
        raise _missing(name) from error
    return model.to(device).eval().requires_grad_(False)


@torch.no_grad()
def sentence_vectors(encoder: PreTrainedModel, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
    """`(texts, size)`: the mean of each one's states, of length one."""
    states = encoder(input_ids=input_ids, attention_mask=attention_mask).last_hidden_state
    return functional.normalize(masked_mean(states, attention_mask.bool()), dim=1)


@dataclass
class EcgTextOutput(ModelOutput):
    """`logits_per_ecg` is `(recordings, texts)`; its sigmoid is the probability that a text holds for a recording."""

    loss: Tensor | None = None
    logits_per_ecg: Tensor | None = None
    logits_per_text: Tensor | None = None
    ecg_embeds: Tensor | None = None
    text_embeds: Tensor | None = None


class Projection(nn.Module):
    """From `(rows, inputs)` to directions in the shared space, by a linear map and a perceptron beside it."""

    def __init__(self, inputs: int, config: EcgTextConfig) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(inputs)
        self.dropout = nn.Dropout(config.dropout)
        self.linear = nn.Linear(inputs, config.projection_dim)
        self.expand = nn.Linear(inputs, config.projection_hidden_size)
        self.project = nn.Linear(config.projection_hidden_size, config.projection_dim, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        x = self.dropout(self.norm(x))
        return functional.normalize(self.linear(x) + self.project(self.dropout(functional.gelu(self.expand(x)))), dim=1)


def matching_loss(logits: Tensor) -> Tensor:
    """In a square of logits, each row must pick its own column, and each column its own row."""
    own = torch.arange(len(logits), device=logits.device)
    return (functional.cross_entropy(logits, own) + functional.cross_entropy(logits.T, own)) / 2


class EcgTextModel(WithHead):
    """The sentence encoder is loaded when a text is first given, and is never saved.

    Attributes:
        text_folder: Set it to read the sentence encoder from a copy. Unlike the config's `text_model`, it is not saved.
    """

    config_class = EcgTextConfig
    finding_vectors: Tensor

    def __init__(self, config: EcgTextConfig) -> None:
        super().__init__(config)
        self.backbone = EcgEncoderV2Model(config)
        self.ecg_projection = Projection(config.hidden_size, config)
        self.text_projection = Projection(config.text_size, config)
        self.logit_scale = nn.Parameter(torch.tensor(math.log(_STARTING_SCALE)))
        self.logit_bias = nn.Parameter(torch.tensor(_STARTING_BIAS))
        self.register_buffer("finding_vectors", torch.zeros(len(config.findings), config.text_size))
        self.pooled_size = config.projection_dim
        self.text_folder: str | None = None
        self._checked_text_model: str | None = None
        self.post_init()

    def _text_model(self) -> str:
        return os.fspath(self.text_folder or chosen_text_model(self.config.text_model))

    def _text_encoder(self) -> PreTrainedModel:
        """Another encoder's vectors would mean nothing here, so a known phrase must come out as it did in training."""
        name = self._text_model()
        encoder = load_text_encoder(name, self.logit_scale.device)
        if self._checked_text_model != name and len(self.finding_vectors):
            tokens = load_text_tokenizer(name)(self.config.findings[:1], return_tensors="pt").to(
                self.logit_scale.device
            )
            vector = sentence_vectors(encoder, tokens["input_ids"], tokens["attention_mask"])[0]
            if len(vector) != self.config.text_size or vector @ self.finding_vectors[0].float() < _SAME_VECTOR:
                raise EcgError(f"{name} is not the text model that this one was trained with. Give a copy of that one.")
        self._checked_text_model = name
        return encoder

    def sentence_vectors(self, texts: Sequence[str]) -> Tensor:
        """`(texts, text_size)`, from the frozen encoder alone."""
        encoder, tokenizer = self._text_encoder(), load_text_tokenizer(self._text_model())
        order = np.argsort([len(text) for text in texts], kind="stable")
        vectors = torch.empty(len(texts), self.config.text_size, device=self.logit_scale.device)
        for first in range(0, len(order), _TEXTS_A_BATCH):
            batch = order[first : first + _TEXTS_A_BATCH]
            options = {"padding": True, "truncation": True, "max_length": MOST_TOKENS, "return_tensors": "pt"}
            tokens = tokenizer([texts[i] for i in batch], **options).to(self.logit_scale.device)
            vectors[batch] = sentence_vectors(encoder, tokens["input_ids"], tokens["attention_mask"])
        return vectors

    def remember(self, findings: Sequence[str], words: Sequence[str]) -> None:
        """Add to the phrases and words that the model is taken to know."""
        new = [finding for finding in dict.fromkeys(findings) if finding not in self.config.findings]
        if new:
            vectors = self.sentence_vectors(new).half().to(self.finding_vectors)
            self.finding_vectors = torch.cat([self.finding_vectors, vectors])
        self.config.findings = [*self.config.findings, *new]
        self.config.known_words = sorted({*self.config.known_words, *words})

    def read(self, input_ids: Tensor, attention_mask: Tensor | None = None) -> tuple[Encoded, dict[str, Any]]:
        """As a backbone's `read`, with the recording's direction in the shared space as `pooled`."""
        encoded, extras = self.backbone.read(input_ids, attention_mask)
        return encoded._replace(pooled=self.ecg_projection(encoded.pooled)), extras

    def get_ecg_features(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        ecg_input_ids: Tensor | None = None,
        ecg_attention_mask: Tensor | None = None,
        **unused: Any,
    ) -> Tensor:
        """`(recordings, projection_dim)`, of length one, from what the processor or the ECG tokenizer gave."""
        if ecg_input_ids is not None:
            input_ids, attention_mask = ecg_input_ids, ecg_attention_mask
        if input_ids is None:
            raise EcgError("The model was given no recording. Pass what processor(recordings=...) returns.")
        return self.read(input_ids, attention_mask)[0].pooled

    def get_text_features(self, input_ids: Tensor, attention_mask: Tensor | None = None, **unused: Any) -> Tensor:
        """`(texts, projection_dim)`, of length one, from what the processor gave."""
        mask = torch.ones_like(input_ids) if attention_mask is None else attention_mask
        return self.text_projection(sentence_vectors(self._text_encoder(), input_ids, mask).to(self.logit_scale.dtype))

    def logits(self, ecg_embeds: Tensor, text_embeds: Tensor) -> Tensor:
        """`(recordings, texts)`."""
        return self.logit_scale.exp() * ecg_embeds @ text_embeds.T + self.logit_bias

    def forward(
        self,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        ecg_input_ids: Tensor | None = None,
        ecg_attention_mask: Tensor | None = None,
        return_loss: bool = False,
        **unused: Any,
    ) -> EcgTextOutput:
        """Score every text against every recording. `return_loss` takes the nth text for the nth recording's."""
        if input_ids is None or ecg_input_ids is None:
            raise EcgError("The model needs texts and recordings. For one, use get_ecg_features or get_text_features.")
        ecg = self.get_ecg_features(ecg_input_ids, ecg_attention_mask)
        text = self.get_text_features(input_ids, attention_mask)
        logits = self.logits(ecg, text)
        if return_loss and len(ecg) != len(text):
            raise EcgError(f"There are {len(ecg)} recordings and {len(text)} texts. For a loss, give one text each.")
        return EcgTextOutput(matching_loss(logits) if return_loss else None, logits, logits.T, ecg, text)
