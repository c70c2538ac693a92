"""Translating an ECG's tokens into a PPG or pressure waveform."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers.utils import ModelOutput

from .configuration_translator import EcgTranslatorConfig
from .layers import Recurrent, gather_positions
from .wave_input import WaveBackbone


@dataclass
class EcgTranslatorOutput(ModelOutput):
    """`waveform` is `(batch, steps)`, in the standardised units of `context`."""

    loss: Tensor | None = None
    waveform: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None


class _Residual(nn.Conv1d):
    def __init__(self, size: int, dilation: int) -> None:
        super().__init__(size, size, 5, padding=2 * dilation, dilation=dilation)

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
        input_ids: Tensor | None,
        context: Tensor,
        step_beats: Tensor,
        attention_mask: Tensor | None = None,
        labels: Tensor | None = None,
        inputs_embeds: Tensor | None = None,
        output_hidden_states: bool | None = None,
        **unused: Any,
    ) -> EcgTranslatorOutput:
        """Predict the pulse at every step.

        Args:
            input_ids: `(batch, tokens)`: whole beats, with no special or unreadable tokens.
            context: `(batch, steps, context_size)`. Its first channel is the first guess.
            step_beats: `(batch, steps)`, the index of the beat that each step follows.
            attention_mask: `(batch, tokens)`.
            labels: `(batch, steps)`; NaN is ignored by the loss.
            inputs_embeds: `(batch, tokens, embedding_size)`, in place of the ids' embeddings.
            output_hidden_states: Also return each token's beat, before the LSTM and after it.
        """
        input_ids, mask = self.ids_and_mask(input_ids, attention_mask, inputs_embeds)
        beats, lengths, position = self.embed(input_ids, mask, inputs_embeds)
        steps = self.before(self.entry(context.to(self.entry.weight.dtype).transpose(1, 2))).transpose(1, 2)
        member = (step_beats[:, None] == torch.arange(beats.shape[1], device=beats.device)[:, None]).to(steps.dtype)
        summary = member @ steps / member.sum(2, keepdim=True).clamp(min=1)
        states = self.recurrent(torch.cat([self.dropout(beats), summary], -1), lengths)
        gain, shift = gather_positions(self.modulation(states), step_beats).chunk(2, -1)
        waveform = context[..., 0] + 0.3 * self.exit(self.after((steps * (1 + gain) + shift).transpose(1, 2)))[:, 0]
        hidden = tuple(gather_positions(x, position) for x in (beats, states)) if output_hidden_states else None
        if labels is None:
            return EcgTranslatorOutput(None, waveform, hidden)
        known = labels.isfinite()
        errors = nn.functional.smooth_l1_loss(waveform.float(), labels.nan_to_num(), reduction="none", beta=0.3)
        return EcgTranslatorOutput(((errors * known).sum(1) / known.sum(1).clamp(min=1)).mean(), waveform, hidden)
