"""What the models whose embeddings hold `wave-v2`'s values share."""

import torch
from torch import Tensor

from ...tokenization.vocabulary import MASK_ID, PAD_ID
from ...tokenization.wave_v2.fields import LEADS
from ..layers import length_mask
from ..wave_input import WaveBackbone
from .grouping import Grouping


class ValueBackbone(WaveBackbone):
    """The sum of a word's embeddings is the vector of its values."""

    supports_gradient_checkpointing = True

    def ids_of(self, inputs_embeds: Tensor) -> Tensor:
        """Each vector is taken for the nearest token."""
        table = self.embeddings.weight.detach()
        return (inputs_embeds.detach() @ table.T - table.square().sum(1) / 2).argmax(-1)

    def opens(self, input_ids: Tensor) -> Tensor:
        """Words begin at the tokens that open token groups, and at the leads' names, whose ids come next."""
        return (input_ids < self.config.opening_ids + len(LEADS)) & (input_ids != PAD_ID) & (input_ids != MASK_ID)

    def read_words(
        self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None
    ) -> tuple[Tensor, Grouping, Tensor]:
        """The words' values, `(batch * words, embedding_size)`; their groups; and each token's word within its row."""
        words, counts, word_of_token = self.embed(input_ids, mask, inputs_embeds)
        real = length_mask(counts, words.shape[1])
        openers = input_ids * (self.opens(input_ids) & mask)
        first_ids = torch.zeros_like(real, dtype=torch.long).scatter_add(1, word_of_token, openers)
        low, high = self.config.usual_ids
        grouping = Grouping.of_words(real, first_ids < self.config.opening_ids, (first_ids >= low) & (first_ids < high))
        return words.flatten(0, 1), grouping, word_of_token
