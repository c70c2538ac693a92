"""Pacing, as a cart treats it: each spike is found, taken out before beats are sought, and its time is kept."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import detrend

from ..io.recording import LazySignal, Recording, Source
from .peaks import detect_r_peaks
from .sharp_points import Kind
from .spans import around, union

# Seconds from a spike to the peak of its complex.
_FUSED = -0.04  # a spike this far into a complex came too late to be inhibited
_CONDUCTED = 0.08  # no beat comes from the atria as soon
_LONGEST_WAIT = 0.5  # the longest AV delay that pacemakers allow, 350 ms, and the way to a wide complex's peak
_LONE_MARGIN = 0.05  # seconds
_STRIP_SECONDS = 10  # in which a failure to capture is confirmed
_LEVEL_SECONDS = 1 / 60  # a cut is bridged between means over this long, in which hum and ringing cancel


class Cuts(NamedTuple):
    """What is taken out with a recording's spikes.

    Attributes:
        spans: Each `(start, stop)`, which a line bridges.
        lone: Whether no complex follows each. Beside a standstill's noise a clean line would pass for a wave.
        level: The samples on either side that give the line's ends.
    """

    spans: np.ndarray
    lone: np.ndarray
    level: int

    @classmethod
    def of(cls, spikes: np.ndarray, recording: Recording) -> "Cuts":
        """From `Interference.spikes`. In a standstill even faint ringing would be counted, so more is cut there."""
        rate, lone = recording.sampling_rate, spikes[:, 1] == Kind.UNCAPTURED
        more = np.outer(lone, [-1, 1]) * round(_LONE_MARGIN * rate)
        spans = union(np.clip(spikes[:, 2:] + more, 1, len(recording.signal) - 1))
        in_standstill = np.diff(spikes[lone, 0].searchsorted(spans)).ravel() > 0
        return cls(spans, in_standstill, max(2, round(_LEVEL_SECONDS * rate)))

    def read(self, signal: Any, start: int, stop: int, leads: list[int]) -> np.ndarray:
        """A copy of some `(samples, leads)` of a signal, without the spikes."""
        near = slice(self.spans[:, 1].searchsorted(start, "right"), self.spans[:, 0].searchsorted(stop))
        spans = self.spans[near]
        sizes = spans[:, 1] - spans[:, 0]
        margin = sizes.max(initial=self.level)
        low = max(0, spans.min(initial=start) - margin)
        raw = signal[low : spans.max(initial=stop) + margin, leads]
        piece, (starts, stops) = raw.astype(np.result_type(raw, np.float32), order="C"), (spans - low).T
        cut = np.repeat(np.arange(len(spans)), sizes)
        steps = np.arange(len(cut)) - np.searchsorted(cut, cut)
        left = around(piece.T, starts - 1, self.level - 1, 0).mean(axis=2).T[cut]
        right = around(piece.T, stops, 0, self.level - 1).mean(axis=2).T[cut]
        piece[starts[cut] + steps] = left + (right - left) * ((steps + 1) / (sizes + 1)[cut])[:, None]
        for first, size in np.column_stack([starts, sizes])[self.lone[near]].tolist():
            sides = around(raw.T, np.array([first - size, first + size]), 0, size - 1).astype(float)  # (leads, 2, size)
            sides = detrend(np.where(np.isfinite(sides).all(axis=2, keepdims=True), sides, 0))
            piece[first : first + size] += sides[np.arange(len(leads)), np.ptp(sides, axis=2).argmin(axis=1)].T
        return piece[start - low : stop - low]


@dataclass(eq=False, kw_only=True)
class Paced(Recording):
    """A recording whose pacing spikes were taken out.

    Attributes:
        spikes: Their samples, in order.
        at_complex: For each, whether a complex begins at once.
    """

    spikes: np.ndarray
    at_complex: np.ndarray


class Pacing(NamedTuple):
    """What a pacemaker did.

    Attributes:
        ventricular: `(beats,)`: whether a spike began the complex.
        atrial: `(beats,)`: whether a spike came a PR interval before it.
        uncaptured: The samples of the spikes that no complex followed, though one could have.
    """

    ventricular: np.ndarray
    atrial: np.ndarray
    uncaptured: np.ndarray


def with_spikes(recording: Recording, spikes: np.ndarray, at_complex: np.ndarray) -> Paced:
    """The recording, with the spikes that were taken out of it."""
    own = {field.name: getattr(recording, field.name) for field in fields(Recording)}
    return Paced(**own, spikes=spikes, at_complex=at_complex)


def cropped(recording: Recording, start: int, stop: int) -> Recording:
    """Some samples of a recording, with their spikes. One that is in its file stays there."""
    signal = recording.signal
    part = replace(recording, signal=signal.crop(start, stop) if isinstance(signal, LazySignal) else signal[start:stop])
    if not isinstance(part, Paced):
        return part
    kept = slice(*part.spikes.searchsorted([start, stop]))
    return replace(part, spikes=part.spikes[kept] - start, at_complex=part.at_complex[kept])


def pacing_of(source: Source, peaks: np.ndarray) -> Pacing:
    """From a screened source and the samples of its beats."""
    ventricular, atrial = np.zeros((2, len(peaks)), bool)
    if not isinstance(source, Paced):
        return Pacing(ventricular, atrial, np.empty(0, np.int64))
    spikes, rate = source.spikes, source.sampling_rate
    beats = np.searchsorted(peaks, spikes + _FUSED * rate)
    waits = (np.append(peaks, np.inf)[beats] - spikes) / rate
    answered = waits <= _LONGEST_WAIT
    at_once = (waits < _CONDUCTED) | (source.at_complex & (waits < _LONGEST_WAIT / 2))
    ventricular[beats[at_once]] = True
    atrial[beats[answered & ~at_once]] = True
    # A heart that has just beaten cannot be captured, and it may beat just outside the recording.
    edges = np.concatenate([[0], peaks, [len(source.signal)]])
    alone = np.minimum(spikes - edges[beats], edges[beats + 1] - spikes) > _LONGEST_WAIT * rate
    return Pacing(ventricular, atrial, spikes[alone])


def fails_to_capture(recording: Paced, suspects: np.ndarray) -> bool:
    """Whether the strip around any of the `suspects`, which are some of its spikes, shows it and another to fail."""
    size = round(_STRIP_SECONDS * recording.sampling_rate)
    for middle in np.unique(suspects // size * size + size // 2).tolist():
        start = max(0, middle - size)
        strip = cropped(recording, start, middle + size)
        peaks = detect_r_peaks(np.asarray(strip.signal), strip.sampling_rate)
        failed = pacing_of(strip, peaks).uncaptured + start
        if len(failed) >= 2 and np.isin(failed, suspects).any():
            return True
    return False
