"""How models read wave tokens: an embedding table, with each beat's tokens folded into one position."""

from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import PreTrainedConfig

from ..errors import EcgError
from ..tokenization.base import EcgTokenizer
from ..tokenization.vocabulary import LEADS, MASK_ID, PAD_ID
from ..tokenization.wave import EcgWaveTokenizer
from ..tokenization.wave.decoding import VECTOR_SIZE
from .base import EcgConfig
from .heads import Backbone
from .layers import exporting, length_mask
from .words import OrderCheck, published_words, words_of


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
            return (input_ids < self.config.opening_ids) & (input_ids != PAD_ID)  # `ids_of` takes zeros for padding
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
            # Each place has a bag, which at padding is empty.
            counts = torch.zeros_like(real, dtype=torch.long).scatter_add_(1, position, mask.long()).flatten()
            starts, table = counts.cumsum(0) - counts, self.embeddings.weight
            sums = functional.embedding_bag(input_ids.masked_select(mask), table, starts, mode="sum")
            sums = sums.unflatten(0, real.shape)
            return self.mixer(sums) * real[..., None] if len(self.mixer) else sums, lengths, position
        vectors = (self.embeddings(input_ids) if inputs_embeds is None else inputs_embeds) * mask[..., None]
        sums = vectors.new_zeros(*real.shape, vectors.shape[2])
        sums = sums.scatter_add(1, position[..., None].expand_as(vectors), vectors)
        return self.mixer(sums) * real[..., None], lengths, position


class ValueModelConfig(WaveModelConfig):
    """Base class of the models for `wave-v2` whose embeddings hold the tokens' values, and are best left frozen.

    Attributes:
        usual_ids: The range of the ids that open a template beat.
        measure_starts: The first id of each field whose tokens are the bins of a measure.
        cluster_starts: The first id of each field whose tokens are clusters of waves.
    """

    embeds_values: ClassVar[bool] = True
    usual_ids: tuple[int, int] | list[int] = (0, 0)
    measure_starts: tuple[int, ...] | list[int] = ()
    cluster_starts: tuple[int, ...] | list[int] = ()
    embedding_size: int = VECTOR_SIZE
    head_sizes: tuple[int, ...] | list[int] = ()

    @property
    def slot_spans(self) -> list[tuple[int, int]]:
        """The first id and the one after the last of each field of each word."""
        return [(low, high) for word in self.words or () for low, high in word]

    @classmethod
    def from_preset(cls, preset: str = "default", tokenizer: EcgTokenizer | None = None, **changes: Any) -> Self:
        if tokenizer is not None:
            if not (isinstance(tokenizer, EcgWaveTokenizer) and tokenizer.vocabulary.is_wave_v2):
                raise EcgError("The encoder reads only `wave-v2`, or a vocabulary trained like it. Use one.")
            spans = tokenizer.field_ids
            changes["usual_ids"] = [spans["USUAL"].start, spans["USUAL"].stop]
            changes["measure_starts"] = sorted(spans[field].start for field in tokenizer.scales)
            changes["cluster_starts"] = sorted(spans[field].start for field in tokenizer.codebooks)
        if changes.get("embedding_size", VECTOR_SIZE) < VECTOR_SIZE:
            raise EcgError(f"The encoder's embeddings hold {VECTOR_SIZE} values. Give at least that embedding_size.")
        return super().from_preset(preset, tokenizer, **changes)


def opens_word(input_ids: Tensor, config: PreTrainedConfig) -> Tensor:
    """Words begin at the tokens that open token groups, and at the leads' names, whose ids come next."""
    return (input_ids < config.opening_ids + len(LEADS)) & (input_ids != PAD_ID) & (input_ids != MASK_ID)


class ValueBackbone(WaveBackbone):
    """The sum of a word's embeddings is the vector of its values."""

    supports_gradient_checkpointing = True

    def ids_of(self, inputs_embeds: Tensor) -> Tensor:
        """Each vector is taken for the nearest token."""
        table = self.embeddings.weight.detach()
        return (inputs_embeds.detach() @ table.T - table.square().sum(1) / 2).argmax(-1)

    def opens(self, input_ids: Tensor) -> Tensor:
        return opens_word(input_ids, self.config)
