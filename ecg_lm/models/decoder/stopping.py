"""Ending a continuation after whole beats."""

import torch
from torch import Tensor
from transformers import LogitsProcessor

from ...tokenization.vocabulary import SEP_ID
from .configuration_decoder import EcgDecoderConfig
from .prefix import longest_groups


class AfterBeats(LogitsProcessor):
    """Once a row has so many new beats, whatever would open a further token group becomes `[SEP]`."""

    def __init__(self, config: EcgDecoderConfig, beats: int, prompt_length: int) -> None:
        self.beats, self.prompt_length = beats, prompt_length
        self.opening_ids = config.opening_ids
        self.low, self.high = config.slot_spans[0]  # the ids that open a beat

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        new = input_ids[:, self.prompt_length :]
        done = ((new >= self.low) & (new < self.high)).sum(1) >= self.beats
        ended = scores.clone()
        ended[:, : self.opening_ids] = -torch.inf
        ended[:, SEP_ID] = scores[:, : self.opening_ids].logsumexp(1)
        going_on = scores.index_fill(1, torch.tensor([SEP_ID], device=scores.device), -torch.inf)
        return torch.where(done[:, None], ended, going_on)


class WithinLength(LogitsProcessor):
    """Opens no token group that might not be finished by `length`. Once not even a beat fits, `[SEP]` ends the row."""

    def __init__(self, config: EcgDecoderConfig, length: int) -> None:
        assert config.words
        self.length = length
        self.openers = [slice(*word[0]) for word in config.words[::2]]  # a beat's come first
        self.sizes = longest_groups(config.words)

    def __call__(self, input_ids: Tensor, scores: Tensor) -> Tensor:
        room, allowed = self.length - input_ids.shape[1], scores.clone()
        for opener, size in zip(self.openers, self.sizes, strict=True):
            if max(size, self.sizes[0]) > room:
                allowed[:, opener] = -torch.inf
        if self.sizes[0] > room:
            allowed[:, SEP_ID] = scores[:, : self.openers[-1].stop].logsumexp(1)
        return allowed
