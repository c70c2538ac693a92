"""A baseline for transfer: a small CNN on the raw signal, which uses none of the package's training code."""

import numpy as np
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor, nn

from ecg_lm.signal.conditioning import condition

from .transfer_tasks import Cases, Sides

_RATE, _CROP = 100, 600
_STEPS, _STEPS_AN_EPOCH, _BATCH, _LEARNING_RATE = 300, 10, 32, 3e-3
_LAYERS = ((32, 7), (48, 5), (64, 5), (64, 5))  # channels and kernel size
_GAIN_SD, _NOISE_MV, _LEAD_DROPOUT = 0.1, 0.02, 0.1


class RawCnn(nn.Module):
    """Four strided convolutions, then the mean and the maximum over time."""

    def __init__(self, leads: int) -> None:
        super().__init__()
        self.layers, width = nn.Sequential(), leads
        for channels, kernel in _LAYERS:
            self.layers.extend(
                [nn.Conv1d(width, channels, kernel, 2, kernel // 2), nn.BatchNorm1d(channels), nn.ReLU()]
            )
            width = channels
        self.head = nn.Sequential(nn.Dropout(0.3), nn.Linear(2 * width, 1))

    def forward(self, signals: Tensor) -> Tensor:
        states = self.layers(signals)
        return self.head(torch.cat([states.mean(2), states.amax(2)], 1))[:, 0]


def _augmented(signals: Tensor) -> Tensor:
    """A random crop of each, with a change of gain, noise, and now and then a lead left out."""
    count, leads, length = signals.shape
    starts = torch.randint(length - _CROP + 1, (count,))
    crops = torch.stack([signal[:, start : start + _CROP] for signal, start in zip(signals, starts, strict=True)])
    kept = torch.rand(count, leads, 1) >= _LEAD_DROPOUT * (leads > 2)
    return kept * crops * (1 + _GAIN_SD * torch.randn(count, 1, 1)) + _NOISE_MV * torch.randn_like(crops)


def raw_cnn(data: Cases, sides: Sides, seed: int) -> np.ndarray:
    """The test records' scores at the epoch that was best on validation. A tie there goes to the later epoch."""
    torch.manual_seed(seed)
    filtered = [[condition(x, r.sampling_rate, _RATE, None, 1.5).signal for x in r.signal.T] for r in data.recordings]
    signals = torch.from_numpy(np.array(filtered))
    labels = torch.from_numpy(data.labels).float()
    model = RawCnn(signals.shape[1])
    train = torch.from_numpy(sides["train"])
    optimizer = torch.optim.AdamW(model.parameters(), _LEARNING_RATE, weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, _LEARNING_RATE, _STEPS, pct_start=0.15)
    loss = nn.BCEWithLogitsLoss(pos_weight=(1 / labels[train].mean() - 1).sqrt())

    @torch.no_grad()
    def scores(side: str) -> np.ndarray:
        return model.eval()(signals[sides[side]]).numpy()

    best, weights = 0.0, model.state_dict()
    for step in range(1, _STEPS + 1):
        batch = train[torch.randperm(len(train))[:_BATCH]]
        optimizer.zero_grad()
        loss(model.train()(_augmented(signals[batch])), labels[batch]).backward()
        optimizer.step()
        schedule.step()
        if (
            step % _STEPS_AN_EPOCH == 0
            and (score := roc_auc_score(labels[sides["validation"]], scores("validation"))) >= best
        ):
            best = score
            weights = {name: value.clone() for name, value in model.state_dict().items()}
    model.load_state_dict(weights)
    return scores("test")
