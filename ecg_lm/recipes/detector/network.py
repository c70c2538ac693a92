"""The detector's network in torch, for training. `signal/detector/network.py` explains it, and runs it."""

from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from ...signal.detector import network
from ...signal.detector.network import CELL, FILTER, FLOOR, FRAME, STEP

_FILTERS, _COARSE_SIZE = 16, 48
_FINE_SIZE = _FILTERS * STEP // FRAME
_FRAMES_A_CELL = CELL // FRAME

# The columns of an example's `labels`, which has a row a frame. A negative target is unknown.
BEAT, FIBRILLATION, NOISE_OUTPUTS, GAP = 0, 1, slice(2, 4), slice(4, 6)


class _Taps(nn.Module):
    """A residual convolution with three taps."""

    def __init__(self, size: int, taps: tuple[int, int, int]) -> None:
        super().__init__()
        self.taps, self.mix = taps, nn.Linear(3 * size, size)

    def forward(self, x: Tensor) -> Tensor:
        reach = max(map(abs, self.taps))
        if self.taps == (-reach, 0, reach):  # the same sum, much faster
            kernel = self.mix.weight.unflatten(1, (1, 3, -1)).permute(0, 3, 1, 2)
            image = x[:, None].permute(0, 3, 1, 2)
            mixed = functional.conv2d(image, kernel, self.mix.bias, padding=(0, reach), dilation=(1, reach))
            return x + mixed.permute(0, 2, 3, 1)[:, 0].relu()
        padded = functional.pad(x, (0, 0, reach, reach))
        return x + self.mix(torch.cat([padded[:, reach + t : reach + t + x.shape[1]] for t in self.taps], -1)).relu()


def _known_loss(logits: Tensor, targets: Tensor) -> Tensor:
    weight = (targets >= 0).float()
    return functional.binary_cross_entropy_with_logits(logits, targets.clamp(min=0), weight)


class DetectorNetwork(nn.Module):
    """Learns from pairs of leads, so that each must find the beats alone and also know when to yield to the other."""

    config = SimpleNamespace(num_labels=1)

    def __init__(self) -> None:
        super().__init__()
        widths = torch.linspace(2, 9, _FILTERS)[:, None]
        time = (torch.arange(FILTER) - FILTER / 2) / widths
        self.filters = nn.Parameter(torch.randn(_FILTERS, FILTER) * torch.exp(-time.square() / 2) / widths.sqrt())
        self.fine = nn.Sequential(*(_Taps(_FINE_SIZE, taps) for taps in network.FINE_TAPS))
        self.down = nn.Linear(_FINE_SIZE * CELL // STEP, _COARSE_SIZE, bias=False)
        self.coarse = nn.Sequential(*(_Taps(_COARSE_SIZE, taps) for taps in network.COARSE_TAPS))
        self.up = nn.Linear(_COARSE_SIZE, _FINE_SIZE * CELL // STEP, bias=False)
        self.final = _Taps(_FINE_SIZE, network.FINAL_TAPS)
        self.beat, self.trust = (nn.Linear(_FINE_SIZE, STEP // FRAME, bias=False) for _ in range(2))
        self.beat_bias = nn.Parameter(torch.full((1,), -2.0))
        self.quality = nn.Linear(_COARSE_SIZE, 2)

    def _centred_filters(self) -> Tensor:
        return (self.filters - self.filters.mean(1, keepdim=True)).T

    def read(self, signal: Tensor, gap: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """As `network.read_leads`."""
        slopes = network.steepest_slopes(signal.cpu().numpy(), gap.cpu().numpy())
        gain = torch.from_numpy(network.gains(slopes)).to(signal.device).repeat_interleave(_FRAMES_A_CELL, 1)
        before = (FILTER - FRAME) // 2
        snippets = functional.pad(signal[:, None], (before, before), "replicate")[:, 0].unfold(1, FILTER, FRAME)
        filtered = ((snippets - snippets[..., before, None]) * gain[..., None]) @ self._centred_filters()
        fine = self.fine(((filtered.abs() + FLOOR**2).sqrt() - FLOOR).reshape(len(signal), -1, _FINE_SIZE))
        coarse = self.coarse(self.down(fine.reshape(len(signal), -1, self.down.in_features)))
        fine = self.final(fine + self.up(coarse).reshape(fine.shape))
        noise, fibrillation = self.quality(coarse).unbind(-1)
        return self.beat(fine).flatten(1).float() + self.beat_bias, self.trust(fine).flatten(1), noise, fibrillation

    def forward(self, frames: Tensor, labels: Tensor) -> SimpleNamespace:
        """The loss of `(batch, samples, 2)`."""
        gap = labels[..., GAP].transpose(1, 2) > 0
        signal = frames.transpose(1, 2).flatten(0, 1).contiguous()
        with torch.autocast(frames.device.type, torch.bfloat16):
            outputs = self.read(signal, gap.flatten(0, 1).repeat_interleave(FRAME, 1))
        beat, trust, noise, fibrillation = (output.float().unflatten(0, (-1, 2)) for output in outputs)
        target = labels[..., BEAT]
        cells = labels[:, _FRAMES_A_CELL // 2 :: _FRAMES_A_CELL].transpose(1, 2)
        vote = (trust.masked_fill(gap, -1e4).softmax(1) * beat).sum(1)
        loss = _known_loss(beat, target[:, None].expand_as(beat).masked_fill(gap, -1))
        loss = loss + 0.6 * _known_loss(vote, target.masked_fill(gap.all(1), -1))
        loss = loss + 0.06 * _known_loss(noise, cells[:, NOISE_OUTPUTS])
        loss = loss + 0.12 * _known_loss(fibrillation, cells[:, FIBRILLATION, None].expand_as(fibrillation))
        return SimpleNamespace(loss=loss)

    def arrays(self) -> dict[str, np.ndarray]:
        """The weights as `network.read_leads` takes them."""
        found = {"filters": self._centred_filters(), "beat.bias": self.beat_bias, "quality.bias": self.quality.bias}
        for name, module in self.named_modules():
            if isinstance(module, _Taps):
                found[f"{name}.weight"] = torch.cat(module.mix.weight.T.chunk(3), 1)
                found[f"{name}.bias"] = module.mix.bias
            elif isinstance(module, nn.Linear) and "." not in name:
                found[f"{name}.weight"] = module.weight.T
        return {name: value.detach().cpu().contiguous().numpy().copy() for name, value in found.items()}
