"""From the detector's blocks to groups and the values of their fields. No value depends on over 3 s of the future."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...io.leads import canonical_lead
from ...signal.conditioning import WORKING_RATE, moving_mean
from ...signal.detector.network import CELL, FRAME
from ...signal.detector.scan import Block
from ...signal.quality import LONGEST_NOISY_RR, SECOND, LeadState, QualityTracker, Seconds
from .beat_values import HISTORY, Values, lead_values, timing_values, trailing_quantile
from .beatless_values import CONTEXT, beatless_values
from .cutting import AFTER, BEFORE, POINTS, centres_of, cut_out
from .fields import LEADS, RHYTHM_LEADS, RHYTHM_ORDER, TEMPLATE
from .template_values import WINDOW, template_values

_BASELINE = round(
    1.0 * WORKING_RATE
)  # half the width of the mean that is taken off: wide enough to leave the ST segment be
_CLEARANCE = round(0.104 * WORKING_RATE)  # a cut beat ends this far from its neighbours' centres
_SHORTEST_TAIL = round(3 * WORKING_RATE)  # a recording's last part gets a template beat of its own if it is this long


class TokenGroups(NamedTuple):
    """The groups of one kind in one block. Times are at the working rate.

    Attributes:
        kind: One of `fields.GROUP_KINDS`.
        spans: `(groups, 2)`, the time that each describes; a beat's peak, twice.
        values: For the fields of the word about all leads, `(groups,)`.
        owners: `(lead words,)`, the group that each belongs to, in order.
        lead_values: For the fields of the lead words, `(lead words, ...)`.
    """

    kind: str
    spans: np.ndarray
    values: Values
    owners: np.ndarray
    lead_values: Values


class _Beats(NamedTuple):
    """The latest beats. `weights` is `(beats, leads)`: zero where a lead is off, and small where it is noisy."""

    peaks: np.ndarray
    centres: np.ndarray
    rr: np.ndarray
    weights: np.ndarray
    cuts: np.ndarray

    def latest(self, count: int) -> "_Beats":
        last = slice(-count, None)
        return _Beats(self.peaks[last], self.centres[last], self.rr[last], self.weights[last], self.cuts[:, last])


@lru_cache(maxsize=256)
def lead_token(name: str) -> int:
    """The index of a lead's name in `LEADS`. A Holter's modified limb leads count as the limb leads."""
    name = canonical_lead(name.strip().removeprefix("ML"))
    return LEADS.index(name) if name in LEADS else len(LEADS) - 1


def rhythm_order(names: Sequence[str]) -> list[int]:
    """Columns in the order in which leads are described."""
    ranks = [RHYTHM_ORDER.index(lead) if lead != "?" else len(LEADS) for lead in (LEADS[lead_token(n)] for n in names)]
    return sorted(range(len(names)), key=ranks.__getitem__)


def _first_good(alive: np.ndarray, clean: np.ndarray) -> np.ndarray:
    """Of `(groups, leads)`, the first `RHYTHM_LEADS` that are clean, made up with others that are alive."""
    clean = clean & alive
    rank = np.where(clean, clean.cumsum(axis=1), clean.sum(axis=1, keepdims=True) + (alive & ~clean).cumsum(axis=1))
    return alive & (rank <= RHYTHM_LEADS)


class FeatureExtractor:
    """Call it on a recording's blocks in order, with the beats of each.

    Args:
        names: Of the leads.
        length: Of the recording, at the working rate.
    """

    def __init__(self, names: Sequence[str], length: int) -> None:
        self._order, self._length = rhythm_order(names), length
        self._tokens = np.array([lead_token(names[column]) for column in self._order])
        self._quality = QualityTracker(len(names))
        self._skipped = 0
        self._described = False
        self._last_gap = self._last_noise = -1.0
        none = np.empty(0)
        self._beats = _Beats(none, none, none, np.empty((0, len(names))), np.empty((len(names), 0, POINTS), np.float32))

    def __call__(self, block: Block, peaks: np.ndarray) -> tuple[list[TokenGroups], Seconds]:
        seconds = self._quality(block, peaks)
        signal = block.signal[self._order]
        for lead in signal:
            lead -= moving_mean(moving_mean(lead, _BASELINE), _BASELINE)
        last_peak = self._beats.peaks[-1:]
        groups = [
            self._beat_groups(block, signal, peaks, seconds),
            self._template_groups(block, signal),
            self._beatless_groups(block, signal, np.concatenate([[np.nan], last_peak, peaks]), seconds),
        ]
        return [found for found in groups if found is not None], seconds

    def _intervals(self, block: Block, peaks: np.ndarray, centres: np.ndarray, seconds: Seconds) -> np.ndarray:
        """In seconds; NaN where a beat may have been lost in a gap or in noise."""
        before = np.append(self._beats.peaks[-1] if len(self._beats.peaks) else np.nan, peaks)[:-1]
        rr = np.diff(centres, prepend=self._beats.centres[-1] if len(self._beats.centres) else np.nan) / WORKING_RATE
        dead = block.gap[:, block.start - block.low : block.stop - block.low].all(axis=0)
        noisy = (seconds.state >= LeadState.NOISE).all(axis=1) & seconds.beatless
        gaps = np.append(self._last_gap, block.start + np.flatnonzero(dead))
        noises = np.append(self._last_noise, block.start + SECOND * np.flatnonzero(noisy))
        self._last_gap, self._last_noise = gaps[-1], noises[-1]
        last_gap, last_noise = (times[np.maximum(np.searchsorted(times, peaks) - 1, 0)] for times in (gaps, noises))
        return np.where((last_gap > before) | ((last_noise > before) & (rr > LONGEST_NOISY_RR)), np.nan, rr)

    def _remember(
        self, block: Block, signal: np.ndarray, peaks: np.ndarray, seconds: Seconds, noise: np.ndarray
    ) -> None:
        """Add a block's beats to the latest ones."""
        at = np.clip(peaks.astype(int) - block.low, 0, signal.shape[1] - 1)
        weights = np.where(block.gap[:, at][self._order].T, 0, 1 / (1 + np.exp(noise.clip(-9, 9).astype(float))))
        centres = centres_of(signal, peaks - block.low, weights)
        rr = self._intervals(block, peaks, centres + block.low, seconds)
        old = self._beats.latest(HISTORY)
        self._skipped += len(self._beats.peaks) - len(old.peaks)
        every_rr = np.append(old.rr, rr)
        near = trailing_quantile(np.append(every_rr, np.nan), 5, 0.5)[len(old.rr) + 1 :]
        back, ahead = (
            np.fmin(np.maximum(x * WORKING_RATE - _CLEARANCE, _CLEARANCE), most)
            for x, most in ((rr, BEFORE), (near, AFTER))
        )
        cuts = cut_out(signal, centres, back.astype(np.int64), ahead.astype(np.int64))
        self._beats = _Beats(
            np.append(old.peaks, peaks),
            np.append(old.centres, centres + block.low),
            every_rr,
            np.concatenate([old.weights, weights]),
            np.concatenate([old.cuts, cuts], axis=1),
        )

    def _beat_groups(self, block: Block, signal: np.ndarray, peaks: np.ndarray, seconds: Seconds) -> TokenGroups | None:
        at = np.clip(peaks.astype(int) - block.low, 0, signal.shape[1] - 1)
        noise, fibrillation = (
            odds[:, at // CELL][self._order].T for odds in (block.reading.noise, block.reading.fibrillation)
        )
        self._remember(block, signal, peaks, seconds, noise)
        if not len(peaks):
            return None
        beats, new = self._beats, slice(-len(peaks), None)
        values = {name: column[new] for name, column in timing_values(beats.rr).items()}
        frames = np.clip(at[:, None] // FRAME + np.arange(-2, 3), 0, len(block.odds) - 1)
        values["SURE"] = block.odds[frames].max(axis=1)
        owners, leads = np.nonzero(_first_good(beats.weights[new] > 0, noise < 0))
        rows: Values = {"LEAD_": self._tokens[leads], "NOISE": noise[owners, leads], "FIB": fibrillation[owners, leads]}
        for lead in np.unique(leads):
            # Beats after long intervals are seldom ectopic, so the clean ones among them stand for the template.
            weight = beats.weights[:, lead]
            merit = np.minimum(np.nan_to_num(beats.rr, nan=0.5), 2.5) * np.minimum(weight, 0.5)
            mine = np.flatnonzero(leads == lead)
            for name, column in lead_values(beats.cuts[lead], merit, self._skipped).items():
                if name not in rows:
                    rows[name] = np.empty((len(leads), *column.shape[1:]), np.float32)
                rows[name][mine] = column[new][owners[mine]]
        return TokenGroups("beat", np.stack([peaks, peaks], axis=1), values, owners, rows)

    def _template_groups(self, block: Block, signal: np.ndarray) -> TokenGroups | None:
        """For each window that ends in the block and holds a beat. The recording's end closes a last window."""
        ends = np.arange((block.start // WINDOW + 1) * WINDOW, block.stop + 1, WINDOW)
        beats = self._beats
        if block.stop == self._length and self._length % WINDOW:
            covered = self._described or (len(ends) and (beats.peaks < ends[-1]).any())
            if self._length % WINDOW >= _SHORTEST_TAIL or not covered:
                ends = np.append(ends, self._length)
        spans = np.stack([np.maximum(ends - WINDOW, 0), ends], axis=1)
        edges = np.searchsorted(beats.peaks, spans)
        held = edges[:, 1] > edges[:, 0]
        if not held.any():
            return None
        self._described = True
        centres = beats.centres - block.low
        values, seen, rows = template_values(signal, beats.cuts, centres, beats.rr, beats.weights, edges[held])
        owners, leads = np.nonzero(seen)
        return TokenGroups(TEMPLATE, spans[held], values, owners, rows | {"LEAD_": self._tokens[leads]})

    def _beatless_groups(
        self, block: Block, signal: np.ndarray, peaks: np.ndarray, seconds: Seconds
    ) -> TokenGroups | None:
        """`peaks` begins with NaN, which stands for no earlier beat."""
        starts = block.start + SECOND * np.arange(len(seconds.state))
        # The last scrap of a recording is too short to describe.
        chosen = np.flatnonzero(seconds.beatless & (starts + SECOND // 2 <= block.stop))
        if not len(chosen):
            return None
        spans = np.stack([starts[chosen], np.minimum(starts[chosen] + SECOND, block.stop)], axis=1)
        since = spans[:, 0] - peaks[np.searchsorted(peaks[1:], spans[:, 0])]
        state, noise, fibrillation, activity = (
            table[chosen][:, self._order]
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
        return TokenGroups("beatless", spans, {"SINCE": np.log(since / WORKING_RATE)}, owners, rows)
