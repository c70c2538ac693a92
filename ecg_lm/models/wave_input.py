"""How models read wave tokens: an embedding table, with each beat's tokens folded into one position."""

from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import PreTrainedConfig

from ..errors import EcgError
from ..tokenization.base import EcgTokenizer
from ..tokenization.wave import EcgWaveTokenizer
from .base import EcgConfig
from .heads import Backbone
from .layers import exporting, length_mask
from .word_order import OrderCheck, published_words, words_of


class WaveModelConfig(EcgConfig):
    """Base class.

    Attributes:
        opening_ids: Ids below this open a beat or stand alone. Left at 0, every token is a position.
        words: The ids of each field of each kind of word, by whose order another vocabulary's ids are told.
        fold_beats: Sum each beat's embeddings and pass them through a dense layer. The ELP paper does not.
        window_seconds: A recording over twice this long is classified in windows of this length.
        head_sizes: Dense layers before the classifier.
    """

    vocab_size: int = 1024
    words: list[list[list[int]]] | None = None
    opening_ids: int = 0
    fold_beats: bool = True
    embedding_size: int = 96
    head_sizes: tuple[int, ...] | list[int] = (64,)
    window_seconds: float | None = None
    pad_token_id: int = 0

    @classmethod
    def from_preset(cls, preset: str = "default", tokenizer: EcgTokenizer | None = None, **changes: Any) -> Self:
        if isinstance(tokenizer, EcgWaveTokenizer):
            changes["words"] = words_of(tokenizer)
        return super().from_preset(preset, tokenizer, **changes)


class WaveBackbone(Backbone):
    """Adds `embed` to a backbone."""

    embeddings: nn.Embedding

    def __init__(self, config: PreTrainedConfig) -> None:
        super().__init__(config)
        size = config.embedding_size
        self.embeddings = nn.Embedding(config.vocab_size, size)
        mixer = [nn.Linear(size, size), nn.GELU(), nn.LayerNorm(size)] if config.fold_beats else []
        self.mixer = nn.Sequential(*mixer)

    def ids_of(self, inputs_embeds: Tensor) -> Tensor:
        """Each vector is taken for the token whose embedding points most nearly its way."""
        return (inputs_embeds.detach() @ functional.normalize(self.embeddings.weight.detach(), dim=1).T).argmax(-1)

    def opens(self, input_ids: Tensor) -> Tensor:
        """`(batch, tokens)`, True at each token that starts a position."""
        if self.config.fold_beats and self.config.opening_ids:
            return input_ids < self.config.opening_ids
        return torch.ones_like(input_ids, dtype=torch.bool)

    @cached_property
    def _order_check(self) -> OrderCheck | None:
        words = self.config.words or published_words(self.config.vocabulary)
        return OrderCheck(words) if words else None

    def check_ids(self, input_ids: Tensor) -> None:
        """Refuse another vocabulary's ids, where their size or their order shows it."""
        if input_ids.numel() and input_ids.max() >= self.embeddings.weight.shape[0]:
            raise EcgError("The ids are beyond this model's vocabulary. Use the tokenizer saved with the model.")
        if self._order_check:
            self._order_check(input_ids)

    def _is_plain_table(self) -> bool:
        """Whether nothing hooks or wraps the embeddings, so that their sums can be taken without calling them."""
        table = self.embeddings
        hooks = (table._forward_hooks, table._forward_pre_hooks, table._backward_hooks, table._backward_pre_hooks)
        return type(table) is nn.Embedding and not any(hooks)

    def embed(
        self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return `(batch, positions, embedding_size)`, padding last, the rows' lengths and the tokens' positions."""
        if not exporting() and inputs_embeds is None:
            self.check_ids(input_ids)
        opens = mask & (self.opens(input_ids) | (mask.long().cumsum(1) == 1))
        position = (opens.long().cumsum(1) - 1).clamp(min=0)
        lengths = opens.long().sum(1)
        # An exported graph's shapes cannot depend on the ids, so it has room for a position a token.
        real = length_mask(lengths, input_ids.shape[1] if exporting() else max(1, int(lengths.max())))
        if inputs_embeds is None and not exporting() and self._is_plain_table():
            starts = opens[mask].nonzero()[:, 0]
            folded = self.mixer(functional.embedding_bag(input_ids[mask], self.embeddings.weight, starts, mode="sum"))
            x = folded.new_zeros(*real.shape, folded.shape[1])
            x[real] = folded
            return x, lengths, position
        vectors = (self.embeddings(input_ids) if inputs_embeds is None else inputs_embeds) * mask[..., None]
        sums = vectors.new_zeros(*real.shape, vectors.shape[2])
        sums = sums.scatter_add(1, position[..., None].expand_as(vectors), vectors)
        return self.mixer(sums) * real[..., None], lengths, position
