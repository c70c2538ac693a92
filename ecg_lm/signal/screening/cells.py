"""One quick pass over a block of signal, which tells the screens where a closer look is needed."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

_CELL_SECONDS = 0.1
CELLS_A_SECOND = round(1 / _CELL_SECONDS)
_BEND_SECONDS = 0.008
_MOST_LEADS = 3  # in which bends are looked for: what a machine adds shows in nearly all
_STANDS_OUT = 4.0  # times the mean bend of the second around it
_SHARP = 0.42  # of the range of the tenth of a second around it


class Seconds(NamedTuple):
    """The lowest, highest and mean value of each lead in each whole second, `(leads, seconds)`. NaN in a gap."""

    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray


class Bends(NamedTuple):
    """The sharpest points of some leads, `(bends,)` each, by lead and then in time."""

    leads: np.ndarray
    samples: np.ndarray

    def around(self, leads: np.ndarray, reach: int) -> np.ndarray:
        """Each one's own lead of `(leads, samples)` around it, `(bends, 2 * reach + 1)`."""
        near = np.clip(self.samples[:, None] + np.arange(-reach, reach + 1), 0, leads.shape[1] - 1)
        return leads[self.leads[:, None], near]


def second_size(sampling_rate: float) -> int:
    """The samples in what these screens take for a second: a whole number of cells."""
    return CELLS_A_SECOND * round(_CELL_SECONDS * sampling_rate)


def bend_reach(sampling_rate: float) -> int:
    """How many samples away the neighbours of a bend are."""
    return max(1, round(_BEND_SECONDS * sampling_rate))


def tiles(leads: np.ndarray, size: int) -> np.ndarray:
    """`(leads, samples)` as `(leads, tiles, size)`, without what is left over."""
    return leads[:, : leads.shape[1] // size * size].reshape(len(leads), -1, size)


def around(x: np.ndarray, samples: np.ndarray, before: int, after: int) -> np.ndarray:
    """The last axis of `x` cut around each sample, `(..., samples, before + after + 1)`. The ends are held."""
    return x[..., np.clip(samples[:, None] + np.arange(-before, after + 1), 0, x.shape[-1] - 1)]


def seconds_of(leads: np.ndarray, sampling_rate: float) -> Seconds:
    seconds = tiles(leads, second_size(sampling_rate))
    return Seconds(seconds.min(axis=2), seconds.max(axis=2), seconds.mean(axis=2))


def sharp_bends(leads: np.ndarray, sampling_rate: float) -> Bends:
    """The points that stand out from their neighbours as sharply as spikes do, and few complexes."""
    stride = -(-len(leads) // _MOST_LEADS)
    leads = leads[::stride]
    reach, size = bend_reach(sampling_rate), second_size(sampling_rate) // CELLS_A_SECOND
    bends = np.zeros_like(leads)
    # Ringing whose period is one reach bends nothing at that reach, but most at half of it.
    for step in {reach, -(-reach // 2)}:
        inner = bends[:, step:-step]
        np.maximum(inner, np.abs(leads[:, step:-step] - (leads[:, : -2 * step] + leads[:, 2 * step :]) / 2), out=inner)
    cells = tiles(bends, size)
    places = cells.argmax(axis=2)
    sizes = np.take_along_axis(cells, places[..., None], 2)[..., 0]
    nearby = uniform_filter1d(np.nan_to_num(cells @ np.full(size, 1 / size, np.float32)), CELLS_A_SECOND, axis=1)
    lead, cell = np.nonzero(sizes > _STANDS_OUT * nearby)
    found, sizes = Bends(lead, cell * size + places[lead, cell]), sizes[lead, cell]
    kept = sizes >= found.around(bends, size // 2).max(axis=1)
    kept &= sizes > _SHARP * np.ptp(found.around(leads, size // 2), axis=1)
    return Bends(stride * found.leads[kept], found.samples[kept])
