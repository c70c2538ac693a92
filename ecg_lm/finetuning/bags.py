"""Training on long recordings with one label each: a bag of windows gets one prediction, and one loss."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.modeling_outputs import SequenceClassifierOutput

from ..models.losses import classification_loss
from ..models.pooling import pool_windows
from ..training.batches import Batch, Example, Examples
from .covariates import collate

_SHOWN = 16  # of a recording's windows in one step


def bag(windows: Sequence[Example], logits: np.ndarray | None = None) -> Example:
    """Windows whose `logits` so far stand out are shown in every step, as they may hold the finding."""
    salient = np.empty(0, np.int64)
    if logits is not None and len(windows) > _SHOWN:
        salient = np.argsort(-(logits - np.median(logits, axis=0)).max(axis=1))[: _SHOWN // 2]
    inputs = [{name: value for name, value in window.items() if name != "labels"} for window in windows]
    shares = np.full(len(windows), 1 / len(windows), np.float32)
    return {"windows": inputs, "shares": shares, "salient": salient, "labels": windows[0]["labels"]}


def sample_windows(example: Example, rng: np.random.Generator) -> Example:
    """The salient windows, and random others that stand for all the rest."""
    count, salient = len(example["windows"]), example["salient"]
    if count <= _SHOWN:
        return example
    rest = np.delete(np.arange(count), salient)
    drawn = rng.choice(rest, _SHOWN - len(salient), replace=False)
    shares = np.append(np.ones(len(salient)), np.full(len(drawn), len(rest) / len(drawn))) / count
    return example | {"windows": [example["windows"][i] for i in (*salient, *drawn)], "shares": shares}


def collate_bags(bags: Examples) -> Batch:
    batch = collate([window for example in bags for window in example["windows"]])
    counts = torch.tensor([len(example["windows"]) for example in bags])
    batch["owner"] = torch.arange(len(bags)).repeat_interleave(counts)
    batch["shares"] = torch.from_numpy(np.concatenate([example["shares"] for example in bags])).float()
    return batch | collate([{"labels": example["labels"]} for example in bags])


class Bagged(nn.Module):
    """A recording classifier, as the training loop sees it for batches of bags."""

    def __init__(self, model: PreTrainedModel) -> None:
        super().__init__()
        self.model, self.config = model, model.config

    @property
    def base_model(self) -> nn.Module:
        return self.model.base_model

    def forward(
        self, owner: Tensor, shares: Tensor, labels: Tensor | None = None, **inputs: Tensor
    ) -> SequenceClassifierOutput:
        logits = pool_windows(self.model(**inputs).logits.float(), owner, shares, self.config.problem_type)
        loss = None if labels is None else classification_loss(logits, labels, self.config.problem_type)
        return SequenceClassifierOutput(loss, logits)
