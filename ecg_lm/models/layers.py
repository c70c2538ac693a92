"""Layers that several families share. Those over time ignore padding.

They take `(batch, positions, features)`, with each row's real positions first.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

_LSTM_MODE = 2  # among oneDNN's recurrent layers
_FEWEST_ROWS = 48  # that repay a call of oneDNN


def exporting() -> bool:
    """Whether a graph is being recorded, in which nothing may branch on the values of a tensor."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


class Linear(nn.Linear):
    """Inference on a CPU uses oneDNN, since torch's default library takes twice as long on AMD's."""

    def forward(self, input: Tensor) -> Tensor:
        plain = (
            input.is_cpu and input.dtype == self.weight.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        )
        inferring = plain and not exporting() and torch.is_inference_mode_enabled()
        if inferring and input.numel() >= _FEWEST_ROWS * self.in_features and torch.backends.mkldnn.is_available():
            return torch.ops.mkldnn._linear_pointwise(input, self.weight, self.bias, "none", [], "")
        return super().forward(input)


def length_mask(lengths: Tensor, size: int) -> Tensor:
    """`(batch, size)`, True at real positions."""
    return torch.arange(size, device=lengths.device) < lengths[:, None]


def gather_positions(states: Tensor, index: Tensor) -> Tensor:
    """`out[b, t] = states[b, index[b, t]]`."""
    if exporting():
        return states.gather(1, index[..., None].expand(-1, -1, states.shape[2]))
    rows = index + states.shape[1] * torch.arange(len(states), device=index.device)[:, None]
    return states.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, index.shape)


def masked_mean(states: Tensor, mask: Tensor) -> Tensor:
    return (mask[:, None].to(states.dtype) @ states)[:, 0] / mask.sum(1, keepdim=True).clamp(min=1)


def masked_max(states: Tensor, mask: Tensor) -> Tensor:
    return states.masked_fill(~mask[..., None], -1e4).amax(1)


def divide_up(lengths: Tensor, size: int) -> Tensor:
    return (lengths + size - 1) // size


def max_pool(x: Tensor, size: int) -> Tensor:
    """Of `(batch, channels, positions)` that are not negative. The last pool may be short."""
    return functional.max_pool2d(functional.pad(x, (0, size - 1))[:, :, None], (1, size))[:, :, 0]


def repeat_positions(x: Tensor, times: int, size: int) -> Tensor:
    """`(batch, channels, size)`, with each position so many times over."""
    if exporting():
        return x.index_select(2, torch.arange(size, device=x.device) // times)
    return x.repeat_interleave(times, 2)[:, :, :size]


def _in_full_precision(layer: Any, x: Tensor) -> Tensor:
    """Many CPUs have no LSTM for 16-bit numbers, so on a CPU it runs on 32."""
    halved = x.dtype.itemsize < 4 or layer.weight_ih_l0.dtype.itemsize < 4
    if not (x.is_cpu and (halved or torch.is_autocast_enabled("cpu"))):
        return layer(x)[0]
    weights = {name: value.float() for name, value in layer.named_parameters()}
    with torch.autocast("cpu", enabled=False):
        return torch.func.functional_call(layer, weights, x.float())[0].to(x.dtype)


def _run_lstm(layer: Any, x: Tensor) -> Tensor:
    """`torch.export` would unroll an LSTM to one length, so it is given the CPU's own operator, which it keeps."""
    by_export = getattr(torch.compiler, "is_exporting", torch.compiler.is_compiling)() and not layer.training
    if not by_export or torch.onnx.is_in_onnx_export() or not (x.is_cpu and torch.backends.mkldnn.is_available()):
        return _in_full_precision(layer, x)
    weights = (layer.weight_ih_l0, layer.weight_hh_l0, layer.bias_ih_l0, layer.bias_hh_l0)
    start = x.new_zeros(1, x.shape[0], layer.hidden_size)
    shape = {"hidden_size": layer.hidden_size, "num_layers": 1, "has_biases": True, "bidirectional": False}
    steps = torch.ops.aten.mkldnn_rnn_layer(
        x.transpose(0, 1).contiguous(),
        *weights,
        start,
        start,
        False,
        [],
        _LSTM_MODE,
        **shape,
        batch_first=False,
        train=False,
    )
    return steps[0].transpose(0, 1)


class Recurrent(nn.Module):
    """Stacked LSTMs. The backward one reads each row reversed within its length, which is faster than packing."""

    def __init__(self, inputs: int, hidden: int, layers: int, dropout: float, bidirectional: bool = True) -> None:
        super().__init__()
        self.size = hidden * (1 + bidirectional)
        sizes = [inputs] + [self.size] * (layers - 1)
        self.forwards = nn.ModuleList(nn.LSTM(size, hidden, batch_first=True) for size in sizes)
        self.backwards = nn.ModuleList(nn.LSTM(size, hidden, batch_first=True) for size in sizes if bidirectional)
        self.dropout = nn.Dropout(dropout)

    @property
    def dtype(self) -> torch.dtype:
        """From a weight by its name, since a replica under `nn.DataParallel` has no `parameters()`."""
        first: Any = self.forwards[0]
        return first.weight_ih_l0.dtype

    def forward(self, x: Tensor, lengths: Tensor) -> Tensor:
        steps = torch.arange(x.shape[1], device=x.device)
        reverse = torch.where(steps < lengths[:, None], lengths[:, None] - 1 - steps, steps)
        for depth, layer in enumerate(self.forwards):
            x = self.dropout(x) if depth else x
            parts = [_run_lstm(layer, x)]
            if self.backwards:
                parts.append(gather_positions(_run_lstm(self.backwards[depth], gather_positions(x, reverse)), reverse))
            x = torch.cat(parts, -1)
        return x


class AttentionPool(nn.Module):
    """Additive attention. Each head averages its own share of the features."""

    def __init__(self, size: int, heads: int) -> None:
        super().__init__()
        self.score = nn.Sequential(Linear(size, size // 2), nn.Tanh(), Linear(size // 2, heads))

    def forward(self, states: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Return `(batch, features)` and the weights, `(batch, heads, positions)`."""
        weights = self.score(states).masked_fill(~mask[..., None], -1e4).softmax(1)
        weights = weights.transpose(1, 2)
        shares = (weights @ states).chunk(weights.shape[1], -1)  # each `(batch, heads, its share of the features)`
        return torch.cat([share[:, head] for head, share in enumerate(shares)], -1), weights


class MaskedConv(nn.Module):
    """Convolution, batch norm and ReLU on `(batch, channels, positions)`, with zeros beyond each row's length."""

    def __init__(self, inputs: int, outputs: int, kernel: int, stride: int = 1) -> None:
        super().__init__()
        self.conv = nn.Conv1d(inputs, outputs, kernel, stride, kernel // 2, bias=False)
        self.norm = nn.BatchNorm1d(outputs)

    def forward(self, x: Tensor, lengths: Tensor, skip: Tensor | None = None) -> tuple[Tensor, Tensor]:
        x = self.norm(self.conv(x))
        lengths = divide_up(lengths, self.conv.stride[0])
        return zero_padding((x if skip is None else x + skip).relu_(), lengths), lengths


def zero_padding(x: Tensor, lengths: Tensor) -> Tensor:
    """Zero `(batch, channels, positions)` beyond each row's length."""
    if not exporting() and bool((lengths >= x.shape[2]).all()):
        return x
    return x * length_mask(lengths, x.shape[2])[:, None]


class ConvStage(nn.Module):
    """A strided convolution, then residual convolutions at the lower rate."""

    def __init__(self, inputs: int, outputs: int, kernel: int, stride: int, depth: int) -> None:
        super().__init__()
        self.entry = MaskedConv(inputs, outputs, kernel, stride)
        self.blocks = nn.ModuleList(MaskedConv(outputs, outputs, kernel) for _ in range(depth))

    def forward(self, x: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        x, lengths = self.entry(x, lengths)
        for block in self.blocks:
            x, _ = block(x, lengths, skip=x)
        return x, lengths


class ResidualBlock(nn.Module):
    def __init__(self, size: int, dropout: float) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(size)
        self.dropout = nn.Dropout(dropout)
        self.expand = Linear(size, size)
        self.project = Linear(size, size)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.project(self.dropout(functional.gelu(self.expand(self.norm(x)))))


class Tower(nn.Sequential):
    """From `(rows, inputs)` to `(rows, size)`, through `depth` residual blocks."""

    gradient_checkpointing = False  # transformers sets it

    def __init__(self, inputs: int, size: int, depth: int, dropout: float = 0.0) -> None:
        blocks = (ResidualBlock(size, dropout) for _ in range(depth))
        super().__init__(Linear(inputs, size), *blocks, nn.LayerNorm(size))

    def forward(self, input: Tensor) -> Tensor:
        if self.gradient_checkpointing and self.training:
            return checkpoint(super().forward, input, use_reentrant=False)
        return super().forward(input)
