"""Pacing, as a cart treats it: each spike is found, taken out before beats are sought, and its time is kept."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..io.recording import LazySignal, Recording, Source

NO_SPIKES = np.empty(0, np.int64)
# Seconds from a spike to the peak of a complex.
_FUSED = -0.04  # a spike this far into a complex came too late to be inhibited
_VENTRICULAR = 0.115
_LONGEST_AV = 0.45  # the longest paced AV delay that can be programmed, 350 ms, and the way to the complex's peak


@dataclass(eq=False)
class Paced(Recording):
    """A recording whose pacing spikes were taken out. `spikes` are their samples, in order."""

    spikes: np.ndarray = field(default_factory=NO_SPIKES.copy)


class Pacing(NamedTuple):
    """What a pacemaker did.

    Attributes:
        ventricular: `(beats,)`: whether a spike began the complex.
        atrial: `(beats,)`: whether a spike came a PR interval before it.
        uncaptured: The samples of the spikes that no complex followed.
    """

    ventricular: np.ndarray
    atrial: np.ndarray
    uncaptured: np.ndarray


def cropped(recording: Recording, start: int, stop: int) -> Recording:
    """Some samples of a recording, with their spikes. One that is in its file stays there."""
    signal = recording.signal
    part = replace(recording, signal=signal.crop(start, stop) if isinstance(signal, LazySignal) else signal[start:stop])
    if isinstance(part, Paced):
        part.spikes = part.spikes[slice(*part.spikes.searchsorted([start, stop]))] - start
    return part


def pacing_of(source: Source, peaks: np.ndarray) -> Pacing:
    """From a screened source and the samples of its beats."""
    ventricular, atrial = np.zeros((2, len(peaks)), bool)
    if not isinstance(source, Paced):
        return Pacing(ventricular, atrial, NO_SPIKES)
    spikes, rate = source.spikes, source.sampling_rate
    beats = np.searchsorted(peaks, spikes + _FUSED * rate)
    waits = (np.append(peaks, np.inf)[beats] - spikes) / rate
    ventricular[beats[waits <= _VENTRICULAR]] = True
    atrial[beats[(waits > _VENTRICULAR) & (waits <= _LONGEST_AV)]] = True
    return Pacing(
        ventricular, atrial, spikes[(waits > _LONGEST_AV) & (spikes < len(source.signal) - _LONGEST_AV * rate)]
    )
