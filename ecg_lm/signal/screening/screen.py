"""Running every screen over a recording of any length, and mending what they find."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ...errors import EcgWarning
from ...io.lazy import LazySignal
from ...io.leads import STANDARD_LEADS
from ...io.recording import Recording
from ..conditioning import blocks
from ..peaks import slowed_rate
from ..spans import NO_SPANS, inside, union
from .bursts import burst_spans
from .cells import Seconds, second_size, seconds_of, sharp_bends
from .dead_lines import padded_ends, rails
from .lead_order import true_order
from .pulses import pulse_columns
from .spikes import lone_spikes, patches_for

SPIKES = "Pacing spikes with no complex after them were found, and not counted as beats. The pacemaker may not capture."
BURSTS = "Evenly spaced bursts of interference, as from an MRI scanner, were found. That time is unreadable."
_BLOCK_SECONDS, _MARGIN_SECONDS = 300, 4
_LOWEST_RATE = 90.0  # Hz, below which nothing is sharper than a complex


class Screened(NamedTuple):
    """The recording, which is the very one that was given if nothing was wrong, and what its user should be told."""

    recording: Recording
    notes: list[str]


@dataclass
class _Edits:
    """Positions are samples.

    Attributes:
        gaps: For each lead, the `(start, stop)` that become NaN.
        spikes: The `(start, stop)` that are replaced in every lead.
        patches: What replaces each, `(samples, leads)`.
    """

    gaps: list[np.ndarray]
    spikes: np.ndarray
    patches: list[np.ndarray]

    def applied(self, piece: np.ndarray, first: int, leads: Sequence[int]) -> np.ndarray:
        """A copy of `(samples, leads)` that begins at the sample `first`."""
        piece = piece.astype(np.result_type(piece, np.float32))
        last = first + len(piece)
        starts, stops = self.spikes.T
        for spike in range(np.searchsorted(stops, first, "right"), np.searchsorted(starts, last)):
            start, stop, values = starts[spike], stops[spike], self.patches[spike][:, leads]
            piece[max(0, start - first) : stop - first] = values[max(0, first - start) : last - start]
        for column, lead in enumerate(leads):
            for start, stop in union(np.clip(self.gaps[lead] - first, 0, len(piece))):
                piece[start:stop, column] = np.nan
        return piece


def _edited(recording: Recording, edits: _Edits) -> Recording:
    signal, every = recording.signal, range(len(recording.leads))
    if not isinstance(signal, LazySignal):
        return replace(recording, signal=edits.applied(signal, 0, every))

    def read(start: int, stop: int, leads: Sequence[int]) -> np.ndarray:
        return edits.applied(signal[start:stop, list(leads)], start, leads)

    return replace(recording, signal=LazySignal(read, range(len(signal)), every, signal.name))


def _in_standard_order(recording: Recording) -> Screened:
    if not (found := true_order(recording)):
        return Screened(recording, [])
    columns, inverted = found
    names = [STANDARD_LEADS[columns.index(column)] for column in range(len(columns))]
    signal, avr = recording.signal[:, columns], STANDARD_LEADS.index("aVR")
    if inverted:
        names[columns[avr]] = "-aVR"
        if isinstance(signal, LazySignal):
            signal = replace(signal, negated=list({signal.channels[avr]} ^ set(signal.negated)))
        else:
            signal = signal * np.where(np.arange(len(columns)) == avr, -1, 1).astype(np.float32)
    note = (
        f"The twelve leads are not in the standard order. By Einthoven's law they are {', '.join(names)}, and were "
        "read so. If the chest leads are in another order, name the leads."
    )
    return Screened(replace(recording, signal=signal), [note])


def _scan(recording: Recording, human: bool) -> tuple[Seconds, np.ndarray, list[np.ndarray], np.ndarray]:
    """Each second's values, the `(start, stop)` of lone spikes, the patches for those, and the bursts' spans."""
    rate, size = recording.sampling_rate, second_size(recording.sampling_rate)
    seconds, spikes, bursts = [], [NO_SPANS], []
    patches: list[np.ndarray] = []
    for low, start, stop, high in blocks(len(recording.signal), _BLOCK_SECONDS * size, _MARGIN_SECONDS * size):
        leads = np.array(recording.signal[low:high].T, np.float32, order="C")
        leads[np.isinf(leads)] = np.nan
        seconds.append(seconds_of(leads[:, start - low : stop - low], rate))
        if human and rate >= _LOWEST_RATE:
            bends = sharp_bends(leads, rate)
            bursts.append(low + burst_spans(leads, bends, rate))
            found = low + lone_spikes(leads, bends, rate)
            mine = (found[:, 0] >= start) & (found[:, 0] < stop) & ~inside(bursts[-1], found[:, 0])
            spikes.append(found[mine])
            patches.extend(compress(patches_for(leads, found - low, rate), mine))
    whole = Seconds(*map(np.hstack, zip(*seconds, strict=True)))
    return whole, np.concatenate(spikes), patches, union(*bursts)


def screened(recording: Recording, max_bpm: float | None = None, pulses: Sequence[int] | None = None) -> Screened:
    """A recording without what would be mistaken for heartbeats, or for their absence. A long one stays in its file.

    Args:
        recording: It is not changed.
        max_bpm: As for `detect_r_peaks`. A small animal's complexes are as sharp as spikes, so none are looked for.
        pulses: The columns that hold a pulse wave, if that is known already.
    """
    length, rate = len(recording.signal), recording.sampling_rate
    if length < second_size(rate):
        return Screened(recording, [])
    pace = slowed_rate(rate, max_bpm)
    with np.errstate(over="ignore", invalid="ignore"):
        recording, notes = _in_standard_order(recording)
        seconds, spikes, patches, bursts = _scan(recording, human=pace == rate)
        gaps = [[bursts, *(np.array([span]) for span in padded_ends(recording, seconds))]] * len(recording.leads)
        for lead, *span in rails(recording, seconds):
            gaps[lead] = [*gaps[lead], np.array([span])]
        for lead in pulse_columns(replace(recording, sampling_rate=pace)) if pulses is None else pulses:
            gaps[lead] = [np.array([[0, length]])]
            notes.append(
                f"Column {recording.leads[lead]} looks like a pulse wave (PPG or blood pressure) and is no ECG, so it "
                "was left out. If it is one, name it ECG; if its sampling rate is wrong, correct that."
            )
    notes += [note for note, spans in ((SPIKES, spikes), (BURSTS, bursts)) if len(spans)]
    edits = _Edits([union(*spans) for spans in gaps], spikes, patches)
    changed = len(spikes) or any(map(len, edits.gaps))
    return Screened(_edited(recording, edits) if changed else recording, notes)


def screen(recording: Recording, max_bpm: float | None = None, pulses: Sequence[int] | None = None) -> Recording:
    """`screened`, with each note raised as a warning."""
    recording, notes = screened(recording, max_bpm, pulses)
    for note in notes:
        warnings.warn(note, EcgWarning, stacklevel=2)
    return recording
