"""From recordings to their token groups, one block after another. This is all that depends on earlier blocks.

No result depends on over 3 s of the future. `groups` measures the cuts of many blocks at once.
"""

import warnings
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...errors import EcgWarning
from ...io.recording import Recording, check_peaks
from ...signal.conditioning import WORKING_RATE, to_samples, without_baseline, working_length
from ...signal.jit import compiled_exactly
from ...signal.millivolts import quick_unit_problem
from ...signal.network import CELL, FRAME, Network
from ...signal.quality import LONGEST_NOISY_RR, SECOND, LeadState, Quality, QualityTracker, Seconds, gap_runs
from ...signal.scan import Block, scan_each
from ..vocabulary import LEADS, lead_token
from .fields import RHYTHM_LEADS, RHYTHM_ORDER
from .groups import BeatCuts, BlockCuts, TemplateCuts, TokenGroups, measure
from .measuring import (
    AFTER,
    BEFORE,
    CONTEXT,
    HISTORY,
    POINTS,
    WINDOW,
    average_windows,
    beatless_values,
    centres_of,
    cut_out,
    trailing_quantile,
)

_CLEARANCE = round(0.104 * WORKING_RATE)  # a cut beat ends this far from its neighbours' centres
_SHORTEST_TAIL = round(3 * WORKING_RATE)  # a recording's last part gets a template beat of its own if it is this long
_SUREST_ODDS = 9.0  # log odds of noise beyond this count for no more
_SURE_REACH = 2  # frames on each side of a peak in which the detector's belief in it is sought
_NEAR_INTERVALS = 5  # the median of so many stands for the interval after a beat


class _Beats(NamedTuple):
    """The latest beats. `weights` is `(beats, leads)`: zero where a lead is off, and small where it is noisy."""

    peaks: np.ndarray
    centres: np.ndarray
    rr: np.ndarray
    weights: np.ndarray
    cuts: np.ndarray

    def followed_by(self, new: "_Beats") -> "_Beats":
        """The last `HISTORY` of these, and then the new ones."""
        if not len(self.peaks):
            return new
        rows = (np.concatenate([old[-HISTORY:], added]) for old, added in zip(self[:-1], new[:-1], strict=True))
        peaks, centres, rr, weights = rows
        return _Beats(peaks, centres, rr, weights, np.concatenate([self.cuts[:, -HISTORY:], new.cuts], axis=1))


@lru_cache(maxsize=256)
def _lead_order(names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The columns in the order in which they are described, and the token of each."""
    tokens = np.array([lead_token(name) for name in names])
    order = np.argsort([(*RHYTHM_ORDER, "?").index(LEADS[token]) for token in tokens], kind="stable")
    return order, tokens[order]


@compiled_exactly
def _beliefs(
    samples: np.ndarray,
    order: np.ndarray,
    gap: np.ndarray,
    noise: np.ndarray,
    fibrillation: np.ndarray,
    odds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """At some of a block's samples: the log odds of a beat, and each lead's noise, fibrillation and weight."""
    shape = (len(samples), len(order))
    sure = np.empty(len(samples), np.float32)
    noises, fibrillations, weights = np.empty(shape, np.float32), np.empty(shape, np.float32), np.empty(shape)
    for b in range(len(samples)):
        at = min(max(samples[b], 0), gap.shape[1] - 1)
        sure[b] = odds[at // FRAME]
        for frame in range(max(0, at // FRAME - _SURE_REACH), min(len(odds), at // FRAME + _SURE_REACH + 1)):
            sure[b] = max(sure[b], odds[frame])
        for lead in range(len(order)):
            noises[b, lead] = noise[order[lead], at // CELL]
            fibrillations[b, lead] = fibrillation[order[lead], at // CELL]
            bounded = min(max(np.float64(noises[b, lead]), -_SUREST_ODDS), _SUREST_ODDS)
            weights[b, lead] = 0.0 if gap[order[lead], at] else 1 / (1 + np.exp(bounded))
    return sure, noises, fibrillations, weights


@compiled_exactly
def _first_good(alive: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """Of `(groups, leads)`, the first `RHYTHM_LEADS` that are clean, made up with others that are alive."""
    chosen = np.empty_like(alive)
    for group in range(len(alive)):
        count = 0
        for lead in range(alive.shape[1]):
            chosen[group, lead] = count < RHYTHM_LEADS and alive[group, lead] and clean[group, lead]
            count += chosen[group, lead]
        for lead in range(alive.shape[1]):
            if count < RHYTHM_LEADS and alive[group, lead] and not clean[group, lead]:
                chosen[group, lead] = True
                count += 1
    return chosen


def _before_each(times: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The time before each one; NaN for a recording's first."""
    return np.concatenate([earlier[-1:] if len(earlier) else [np.nan], times])[:-1]


class Extractor:
    """Call it on a recording's blocks in order, with the beats of each.

    Args:
        names: Of the leads.
        length: Of the recording, at the working rate.
        sized: Whether its values are mV.
    """

    def __init__(self, names: Sequence[str], length: int, sized: bool) -> None:
        self._order, self._tokens = _lead_order(tuple(names))
        self._length, self._sized = length, sized
        self._quality = QualityTracker(len(names))
        self._skipped = 0
        self._described = False
        self._last_gap = self._last_noise = -1.0
        none = np.empty(0)
        self._beats = _Beats(none, none, none, np.empty((0, len(names))), np.empty((len(names), 0, POINTS), np.float32))

    def __call__(self, block: Block, peaks: np.ndarray) -> tuple[BlockCuts, Seconds, np.ndarray]:
        """Also the block's seconds, and the `(start, stop)` at which every lead is missing."""
        seconds = self._quality(block, peaks)
        gaps = gap_runs(block)
        signal = without_baseline(block.signal, self._order)
        beatless = self._beatless_groups(block, signal, peaks, seconds) if seconds.beatless.any() else None
        beats = self._beat_cuts(block, signal, peaks, seconds, gaps)
        return BlockCuts(beats, self._template_cuts(block, signal), beatless, self._sized), seconds, gaps

    def _intervals(
        self, block: Block, peaks: np.ndarray, centres: np.ndarray, seconds: Seconds, gaps: np.ndarray
    ) -> np.ndarray:
        """In seconds; NaN where a beat may have been lost in a gap or in noise."""
        rr = (centres - _before_each(centres, self._beats.centres)) / WORKING_RATE
        noisy = (seconds.state[seconds.beatless] >= LeadState.NOISE.value).all(axis=1)
        if not len(gaps) and not noisy.any() and self._last_gap == self._last_noise == -1:
            return rr
        before = _before_each(peaks, self._beats.peaks)
        dead = np.concatenate([[self._last_gap], *(np.arange(start, stop) for start, stop in gaps)])
        noises = np.append(self._last_noise, block.start + SECOND * np.flatnonzero(seconds.beatless)[noisy])
        self._last_gap, self._last_noise = dead[-1], noises[-1]
        last_gap, last_noise = (times[np.maximum(np.searchsorted(times, peaks) - 1, 0)] for times in (dead, noises))
        return np.where((last_gap > before) | ((last_noise > before) & (rr > LONGEST_NOISY_RR)), np.nan, rr)

    def _reaches(self, rr: np.ndarray) -> np.ndarray:
        """`(2, beats)`: how many samples of each new beat lie clear of the beat before, and of the one to come."""
        known = np.concatenate([self._beats.rr[-_NEAR_INTERVALS:], rr, [np.nan]])
        near = trailing_quantile(known, np.arange(len(known)), _NEAR_INTERVALS, 0.5)[len(known) - len(rr) :]
        clear = np.maximum(np.array([rr, near]) * WORKING_RATE - _CLEARANCE, _CLEARANCE)
        return np.fmin(clear, [[BEFORE], [AFTER]]).astype(np.int64)

    def _beat_cuts(
        self, block: Block, signal: np.ndarray, peaks: np.ndarray, seconds: Seconds, gaps: np.ndarray
    ) -> BeatCuts | None:
        """Add a block's beats to the latest ones, and choose the leads on which each is described."""
        samples, reading = peaks.astype(np.int64) - block.low, block.reading
        sure, noise, fibrillation, weights = _beliefs(
            samples, self._order, block.gap, reading.noise, reading.fibrillation, block.odds
        )
        centres = centres_of(signal, peaks - block.low, weights)
        rr = self._intervals(block, peaks, centres + block.low, seconds, gaps)
        cuts = cut_out(signal, centres, *self._reaches(rr))
        self._skipped += max(0, len(self._beats.peaks) - HISTORY)
        self._beats = beats = self._beats.followed_by(_Beats(peaks, centres + block.low, rr, weights, cuts))
        if not len(peaks):
            return None
        chosen = _first_good(weights > 0, noise < 0)
        owners, leads = chosen.nonzero()
        (used,) = np.bincount(leads).nonzero()
        words = {"LEAD_": self._tokens[leads], "NOISE": noise[chosen], "FIB": fibrillation[chosen]}
        history = (beats.rr, beats.cuts[used], beats.weights.T[used], self._skipped)
        return BeatCuts(peaks, sure, *history, owners, np.searchsorted(used, np.asarray(leads)), words)

    def _template_cuts(self, block: Block, signal: np.ndarray) -> TemplateCuts | None:
        """For each window that ends in the block and holds a beat. The recording's end closes a last window."""
        ends = list(range((block.start // WINDOW + 1) * WINDOW, block.stop + 1, WINDOW))
        beats = self._beats
        if block.stop == self._length and self._length % WINDOW:
            covered = self._described or (ends and (beats.peaks < ends[-1]).any())
            if self._length % WINDOW >= _SHORTEST_TAIL or not covered:
                ends.append(self._length)
        spans = np.array([(max(end - WINDOW, 0), end) for end in ends], np.int64).reshape(-1, 2)
        edges = beats.peaks.searchsorted(spans)
        held = edges[:, 1] > edges[:, 0]
        if not held.any():
            return None
        self._described = True
        centres = beats.centres - block.low
        shapes, rests, seen, counts = average_windows(signal, beats.cuts, centres, beats.rr, beats.weights, edges[held])
        owners, leads = seen.nonzero()
        return TemplateCuts(spans[held], counts, owners, self._tokens[leads], shapes[seen], rests[seen])

    def _beatless_groups(
        self, block: Block, signal: np.ndarray, peaks: np.ndarray, seconds: Seconds
    ) -> TokenGroups | None:
        """Call it before the block's beats join the latest ones."""
        starts = block.start + SECOND * np.arange(len(seconds.state))
        # The last scrap of a recording is too short to describe.
        chosen = np.flatnonzero(seconds.beatless & (starts + SECOND // 2 <= block.stop))
        if not len(chosen):
            return None
        spans = np.stack([starts[chosen], np.minimum(starts[chosen] + SECOND, block.stop)], axis=1)
        peaks = np.concatenate([[np.nan], self._beats.peaks[-1:], peaks])  # NaN stands for no earlier beat
        since = spans[:, 0] - peaks[np.searchsorted(peaks[1:], spans[:, 0])]
        state, noise, fibrillation, activity = (
            table[chosen[:, None], self._order]
            for table in (seconds.state, seconds.noise, seconds.fibrillation, seconds.activity)
        )
        owners, leads = np.nonzero(_first_good(state != LeadState.OFF, state != LeadState.NOISE))
        samples = np.abs(spans[owners, 1:] - block.low - CONTEXT + np.arange(CONTEXT)).clip(0, signal.shape[1] - 1)
        rows = beatless_values(signal[leads[:, None], samples].astype(float)) | {
            "LEAD_": self._tokens[leads],
            "DROP": np.log(activity[owners, leads] + 1e-9),
            "NOISE": noise[owners, leads],
            "FIB": fibrillation[owners, leads],
        }
        values = {"SINCE": np.log(since / WORKING_RATE)}
        return TokenGroups("beatless", np.zeros(len(spans), np.int64), spans, values, owners, rows)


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
            message = (
                f"The values cannot be mV: {problem}. Each size is the token SIZE?, for unknown. Say what the values "
                "are with unit=: mV, uV or V, or else none."
            )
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


def block_features(takes: Sequence[Take], network: Network) -> Iterator[tuple[list[TokenGroups], list[BlockFacts]]]:
    """The groups and facts of a few blocks at a time, in order. Meanwhile other threads run the detector."""
    for blocks in scan_each([(take.recording.signal, take.rate) for take in takes], network):
        read = []
        for index, block in blocks:
            if block.start == 0:
                reader = _Reader(takes[index])
            read.append(reader(index, block))
        yield measure([cuts for cuts, _ in read]), [facts for _, facts in read]
