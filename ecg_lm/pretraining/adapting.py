"""Objectives for going on from a checkpoint, and for the decoder."""

import copy

from torch import Tensor, nn
from torch.nn import functional

from ..models.decoder.modeling_decoder import EcgDecoderForCausalLM
from ..models.encoder_v2.modeling_encoder_v2 import EcgEncoderV2ForMaskedLM
from ..training.objective import Loss, Objective, set_dropout

_ANCHOR_WEIGHT = 10.0


class NextToken(Objective):
    """The decoder's own loss, without the logits that its `forward` also makes."""

    def __init__(self, model: EcgDecoderForCausalLM) -> None:
        super().__init__(model)

    def forward(self, input_ids: Tensor, attention_mask: Tensor, labels: Tensor) -> Loss:
        return Loss(self.model.loss(input_ids, attention_mask, labels))


class Adaptation(Objective):
    """The masked loss, while the states are held near those of the start, so that what it knew is not lost."""

    def __init__(self, model: EcgEncoderV2ForMaskedLM) -> None:
        super().__init__(model)
        self.start: nn.Module = copy.deepcopy(model.backbone).requires_grad_(False)
        set_dropout(self, 0.0)  # or the two would differ by chance

    def forward(self, input_ids: Tensor, attention_mask: Tensor, labels: Tensor) -> Loss:
        mask = attention_mask.bool()
        reading, slots = self.model.read_masked(input_ids, mask)
        now, before = reading.encoded, self.start.encode(reading.input_ids, mask)  # type: ignore[operator]
        group_drift = (now.states - before.states).square().mean(-1).gather(1, now.position)[mask].mean()
        drift = functional.mse_loss(now.pooled, before.pooled) + group_drift
        return Loss(self.model.masked_loss(reading, slots, labels) + _ANCHOR_WEIGHT * drift)
