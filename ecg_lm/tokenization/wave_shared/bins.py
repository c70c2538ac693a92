"""Rounding a measure to a token."""

from typing import NamedTuple

import numpy as np


class Scale(NamedTuple):
    """Even bins from `low` to `high`, or with a `knee`, bins that are finest within `knee` of zero."""

    low: float
    high: float
    bins: int
    knee: float = 0.0

    def _warp(self, values: np.ndarray | float) -> np.ndarray | float:
        return np.arcsinh(values / self.knee) if self.knee else values

    def bin_of(self, values: np.ndarray) -> np.ndarray:
        """Each value's bin; `bins` itself stands for unknown."""
        low, high = self._warp(self.low), self._warp(self.high)
        position = np.clip((self._warp(values) - low) * (self.bins / (high - low)), 0, self.bins - 1)
        return np.where(np.isnan(position), self.bins, position).astype(np.int64)

    def centres(self) -> np.ndarray:
        edges = np.linspace(self._warp(self.low), self._warp(self.high), self.bins + 1)
        middle = (edges[1:] + edges[:-1]) / 2
        return np.sinh(middle) * self.knee if self.knee else middle
