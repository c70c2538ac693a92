"""From recordings to the values of their token groups, a few blocks at a time."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...errors import EcgWarning
from ...io.beat_times import check_peaks
from ...io.recording import Recording
from ...signal.conditioning import WORKING_RATE, to_samples, working_length
from ...signal.detector.network import Weights
from ...signal.detector.scan import Block, scan_each
from ...signal.millivolts import quick_unit_problem
from ...signal.quality import Quality
from .extractor import Extractor
from .groups import BlockCuts, TokenGroups, measure


class Take(NamedTuple):
    """A recording, the `rate` in Hz at which it is read, and its known peaks if it has them."""

    recording: Recording
    rate: float
    peaks: ArrayLike | None = None


class BlockFacts(NamedTuple):
    """Of one block of the recording with this index. `peaks` are its own samples, and `gaps` is at the working rate."""

    recording: int
    peaks: np.ndarray
    quality: Quality
    gaps: np.ndarray


class _Reader:
    """Call it on one recording's blocks in order."""

    def __init__(self, take: Take) -> None:
        recording, self.rate = take.recording, take.rate
        self.samples = len(recording.signal)
        self.length = working_length(self.samples, self.rate, WORKING_RATE)
        self.known = None if take.peaks is None else check_peaks(take.peaks, self.samples)
        problem = quick_unit_problem(recording)
        if problem and recording.unit is not None:
            message = f"The values cannot be mV: {problem}. Sizes are left unknown; give mV to have them read."
            warnings.warn(message, EcgWarning, stacklevel=2)
        self.extractor = Extractor(recording.leads, self.length, sized=not problem)
        self.held = np.empty(0, np.int64)  # peaks that were found in one block, but lie in the next

    def _detected(self, block: Block) -> np.ndarray:
        """As whole samples, so that passing the detected peaks back in gives the same ids."""
        found = to_samples(block.peaks, WORKING_RATE, self.rate, self.samples)
        return np.union1d(self.held, found) if len(self.held) or (found[1:] <= found[:-1]).any() else found

    def __call__(self, index: int, block: Block) -> tuple[BlockCuts, BlockFacts]:
        found = self._detected(block) if self.known is None else self.known
        positions = np.minimum(found * (WORKING_RATE / self.rate), self.length - 1)
        first, last = positions.searchsorted([0 if self.known is None else block.start, block.stop])
        self.held = found[last:]
        cuts, seconds, gaps = self.extractor(block, positions[first:last])
        return cuts, BlockFacts(index, found[first:last], Quality(seconds.state, seconds.score), gaps)


def block_features(takes: Sequence[Take], weights: Weights) -> Iterator[tuple[list[TokenGroups], list[BlockFacts]]]:
    """The groups and facts of a few blocks at a time, in order. Meanwhile other threads run the detector."""
    for blocks in scan_each([(take.recording.signal, take.rate) for take in takes], weights):
        read = []
        for index, block in blocks:
            if block.start == 0:
                reader = _Reader(takes[index])
            read.append(reader(index, block))
        yield measure([cuts for cuts, _ in read]), [facts for _, facts in read]
