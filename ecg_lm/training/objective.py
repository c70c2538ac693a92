"""A model under a loss that is not its own, in the form that `train` takes."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from transformers import PreTrainedConfig, PreTrainedModel


class Loss(NamedTuple):
    """A tuple, since several processes must be able to find the tensors of an output."""

    loss: Tensor


class Objective(nn.Module):
    """A subclass's `forward` takes a batch and returns a `Loss`. Embeddings that hold values are frozen."""

    def __init__(self, model: PreTrainedModel) -> None:
        super().__init__()
        self.model = model
        model.get_input_embeddings().requires_grad_(False)

    @property
    def config(self) -> PreTrainedConfig:
        return self.model.config

    @property
    def base_model(self) -> PreTrainedModel:
        return self.model.base_model

    @property
    def device(self) -> torch.device:
        return self.model.device


def set_dropout(model: nn.Module, share: float) -> None:
    """For this run only; the saved config keeps its own."""
    for module in model.modules():
        if isinstance(module, nn.Dropout):
            module.p = share
