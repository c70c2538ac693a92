"""How models read wave tokens: an embedding table, with each beat's tokens folded into one position."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..errors import EcgError
from .base import EcgConfig
from .heads import Backbone


class WaveModelConfig(EcgConfig):
    """Base class.

    Attributes:
        opening_ids: Ids below this open a beat or stand alone. Left at 0, every token is a position.
        fold_beats: Sum each beat's embeddings and pass them through a dense layer. The ELP paper does not.
        window_seconds: A recording over twice this long is classified in windows of this length.
        head_sizes: Dense layers before the classifier.
    """

    vocab_size: int = 1024
    opening_ids: int = 0
    fold_beats: bool = True
    embedding_size: int = 96
    head_sizes: tuple[int, ...] | list[int] = (64,)
    window_seconds: float | None = None
    pad_token_id: int = 0


class WaveBackbone(Backbone):
    """Adds `embed` to a backbone."""

    def __init__(self, config: Any) -> None:
        super().__init__(config)
        size = config.embedding_size
        self.embeddings = nn.Embedding(config.vocab_size, size)
        mixer = [nn.Linear(size, size), nn.GELU(), nn.LayerNorm(size)] if config.fold_beats else []
        self.mixer = nn.Sequential(*mixer)

    def get_input_embeddings(self) -> nn.Embedding:
        return self.embeddings

    def set_input_embeddings(self, value: nn.Embedding) -> None:
        self.embeddings = value

    def embed(self, input_ids: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return `(batch, positions, embedding_size)`, padding last, the rows' lengths and the tokens' positions."""
        if input_ids.numel() and input_ids.max() >= self.embeddings.num_embeddings:
            raise EcgError("The ids are beyond this model's vocabulary. Use the tokenizer saved with the model.")
        opens = mask
        if self.config.fold_beats and self.config.opening_ids:
            opens = mask & ((input_ids < self.config.opening_ids) | (mask.cumsum(1) == 1))
        position, lengths = (opens.cumsum(1) - 1).clamp(min=0), opens.sum(1)
        sums = functional.embedding_bag(
            input_ids[mask], self.embeddings.weight, opens[mask].nonzero()[:, 0], mode="sum"
        )
        sums = self.mixer(sums)
        x = sums.new_zeros(len(input_ids), max(1, int(lengths.max())), sums.shape[1])
        x[torch.arange(x.shape[1], device=x.device) < lengths[:, None]] = sums
        return x, lengths, position
