"""Translating an ECG's tokens into a PPG or pressure waveform."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers.utils import ModelOutput

from ..layers import Recurrent, gather_positions
from ..wave_input import WaveBackbone
from .configuration_translator import EcgTranslatorConfig


@dataclass
class EcgTranslatorOutput(ModelOutput):
    """`waveform` is `(batch, steps)`, in the standardised units of `context`."""

    loss: Tensor | None = None
    waveform: Tensor | None = None


class _Residual(nn.Conv1d):
    def __init__(self, size: int, dilation: int) -> None:
        super().__init__(size, size, 5, padding="same", dilation=dilation)

    def forward(self, input: Tensor) -> Tensor:
        return input + super().forward(nn.functional.gelu(input))


class EcgTranslatorModel(WaveBackbone):
    """An LSTM over beats sees each beat's tokens and whatever pulse is known beside it, and corrects a first guess."""

    config_class = EcgTranslatorConfig

    def __init__(self, config: EcgTranslatorConfig) -> None:
        super().__init__(config)
        size = config.hidden_size
        self.entry = nn.Conv1d(config.context_size, size, 7, padding="same")
        self.before, self.after = (nn.Sequential(*(_Residual(size, d) for d in config.dilations)) for _ in range(2))
        self.dropout = nn.Dropout(config.dropout)
        self.recurrent = Recurrent(config.embedding_size + size, size, 1, 0.0)
        self.modulation = nn.Linear(self.recurrent.size, 2 * size)
        self.exit = nn.Conv1d(size, 1, 5, padding="same")
        self.post_init()

    def forward(  # type: ignore[override]
        self,
        input_ids: Tensor,
        context: Tensor,
        step_beats: Tensor,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        **unused: Any,
    ) -> EcgTranslatorOutput:
        """Predict the pulse at every step.

        Args:
            input_ids: `(batch, tokens)`: whole beats, with no special or unreadable tokens.
            context: `(batch, steps, context_size)`. Its first channel is the first guess.
            step_beats: `(batch, steps)`, the index of the beat that each step follows.
            attention_mask: `(batch, tokens)`.
            labels: `(batch, steps)`; NaN is ignored by the loss.
        """
        beats, lengths, _ = self.embed(input_ids, input_ids != 0 if attention_mask is None else attention_mask.bool())
        steps = self.before(self.entry(context.to(self.dtype).transpose(1, 2))).transpose(1, 2)
        member = nn.functional.one_hot(step_beats, beats.shape[1]).to(steps.dtype).transpose(1, 2)
        summary = member @ steps / member.sum(2, keepdim=True).clamp(min=1)
        states = self.recurrent(torch.cat([self.dropout(beats), summary], -1), lengths)
        gain, shift = gather_positions(self.modulation(states), step_beats).chunk(2, -1)
        waveform = context[..., 0] + 0.3 * self.exit(self.after((steps * (1 + gain) + shift).transpose(1, 2)))[:, 0]
        if labels is None:
            return EcgTranslatorOutput(None, waveform)
        known = labels.isfinite()
        errors = nn.functional.smooth_l1_loss(waveform.float(), labels.nan_to_num(), reduction="none", beta=0.3)
        return EcgTranslatorOutput(((errors * known).sum(1) / known.sum(1).clamp(min=1)).mean(), waveform)
