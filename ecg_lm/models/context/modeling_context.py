"""Fixed measures of the beats, summed up over several reaches of time, under one hidden layer."""

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from ...tokenization.wave_v2.fields import LEADS
from ..heads import Encoded, TokenClassifier
from ..layers import length_mask, masked_mean
from ..wave_input import WaveBackbone
from .configuration_context import EcgContextConfig
from .features import SUMMARIES, Steps, measure_steps, measure_table, with_context


class Standardizer(nn.Module):
    """Its statistics are set once, from the training data."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.mean = nn.Buffer(torch.zeros(size))
        self.spread = nn.Buffer(torch.ones(size))

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.spread


class EcgContextModel(WaveBackbone):
    """A token's state describes the window whose middle it is: the summaries, and then the hidden layer's values."""

    config_class = EcgContextConfig

    def __init__(self, config: EcgContextConfig) -> None:
        super().__init__(config)
        measures = len(measure_table(config.reads_waves).kinds)
        summaries = len(config.reaches) * SUMMARIES * measures
        self.mixer = nn.Sequential()
        self.standardize = Standardizer(measures)
        self.hidden = nn.Linear(summaries, config.hidden_size)
        self.state_size = self.pooled_size = summaries + config.hidden_size
        self.post_init()

    def opens(self, input_ids: Tensor) -> Tensor:
        """Each word is a position. The ids of the leads' names follow those that open token groups."""
        return input_ids < self.config.opening_ids + len(LEADS)

    def measure(
        self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None
    ) -> tuple[list[Tensor], Tensor]:
        """Each row's measures, `(steps, size)`, and each token's step, `(batch, tokens)`. Nothing here is learned."""
        words, counts, word_of_token = self.embed(input_ids, mask, inputs_embeds)
        settings = (self.config.interval_scale, self.config.step_seconds, self.config.reads_waves)
        rows: list[Steps] = [
            measure_steps(row[: max(1, count)].float(), *settings)
            for row, count in zip(words, counts.tolist(), strict=True)
        ]
        step_of_word = pad_sequence([row.step_of_word for row in rows], batch_first=True)
        return [row.measures for row in rows], step_of_word.gather(1, word_of_token)

    def summaries(self, measures: Tensor) -> Tensor:
        """From `(steps, size)` to what is known of the time around each step, `(steps, summaries)`."""
        return with_context(self.standardize(measures), self.config.reaches).to(self.hidden.weight.dtype)

    def states(self, summaries: Tensor) -> Tensor:
        return torch.cat([summaries, self.hidden(summaries).relu()], -1)

    def encode(self, input_ids: Tensor, mask: Tensor, inputs_embeds: Tensor | None = None) -> Encoded:
        rows, step_of_token = self.measure(input_ids, mask, inputs_embeds)
        states = self.states(pad_sequence([self.summaries(row) for row in rows], batch_first=True))
        real = length_mask(step_of_token.new_tensor([len(row) for row in rows]), states.shape[1])
        return Encoded(states, masked_mean(states, real), step_of_token)


class EcgContextForTokenClassification(TokenClassifier):
    config_class = EcgContextConfig
    backbone_class = EcgContextModel
