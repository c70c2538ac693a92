"""Running a layer on some rows of a batch alone, and pooling the results."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ..layers import exporting

_SHARPNESS, _LARGEST_EXPONENT = 2, 30  # of the soft maximum


def rounded_up(count: int) -> int:
    """To one of four sizes an octave. A CPU kernel is built for each new shape, which costs more than spare rows."""
    step = 1 << max(0, count.bit_length() - 3)
    return max(1, -(-count // step) * step)


class Rows(NamedTuple):
    """Some rows of a flattened batch. An exported graph masks all rows instead.

    Attributes:
        index_: `(rows,)`, into the flattened batch.
        weight: `(rows, 1)`, one for a chosen row and zero for a spare one.
    """

    index_: Tensor
    weight: Tensor

    @classmethod
    def where(cls, mask: Tensor) -> "Rows":
        flat = mask.flatten()
        if exporting():
            return cls(torch.arange(flat.shape[0], device=mask.device), flat[:, None].float())
        index = flat.nonzero()[:, 0]
        spare = (0, rounded_up(len(index)) - len(index))
        return cls(functional.pad(index, spare), functional.pad(flat[index].float(), spare)[:, None])

    def add_up(self, values: Tensor, targets: Tensor, count: int) -> Tensor:
        """`(count, features)`: the sum of the rows' `values` at each of their `targets`."""
        values = values * self.weight.to(values.dtype)
        return values.new_zeros(count, values.shape[1]).scatter_add(0, targets[:, None].expand_as(values), values)

    def pool(self, values: Tensor, targets: Tensor, count: int) -> Tensor:
        """`(count, 2 * features)`: the mean and a soft maximum of the rows at each target; zero where none are."""
        exact = values.float()
        number = self.add_up(torch.ones_like(self.weight), targets, count).clamp(min=1)
        mean = self.add_up(exact, targets, count) / number
        exponentials = (_SHARPNESS * exact).clamp(max=_LARGEST_EXPONENT).exp()
        maximum = (1 + self.add_up(exponentials, targets, count) / number).log() / _SHARPNESS
        return torch.cat([mean, maximum], 1).to(values.dtype)
