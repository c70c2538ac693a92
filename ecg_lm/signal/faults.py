"""All that is wrong with a recording, found once for whoever asks. `examine`, at the end, is the way in.

What would be mistaken for heartbeats, or for their absence, is taken out before a recording is tokenized.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..errors import EcgWarning
from ..io.evidence import looks_like_pulse
from ..io.leads import STANDARD_LEADS, is_ecg
from ..io.recording import LazySignal, Recording
from .conditioning import blocks
from .dead_lines import dead_lines, levels
from .electrodes import Electrodes, electrode_faults, true_order
from .interference import NO_INTERFERENCE, Interference, find_interference
from .network import shipped_network
from .pacing import Cuts, fails_to_capture, with_spikes
from .peaks import detect_r_peaks, slowed_rate
from .scan import scan_each
from .sharp_points import LOWEST_RATE, Kind
from .spans import inside, union
from .threads import map_in_order

UNCAPTURED = (
    "Pacing spikes with no complex after them were found, and not counted as beats. The pacemaker may not capture."
)
BURSTS = "Bursts of interference that could pass for beats were found. That time is unreadable."
_BLOCK_SECONDS, _MARGIN_SECONDS = 300, 5
_MOSTLY = 0.7  # of the time; the detector hears VF in up to two thirds of a few of BIDMC's pulse waves


class Screened(NamedTuple):
    """The recording, which is the very one that was given if nothing was wrong, and what its user should be told."""

    recording: Recording
    notes: list[str]


def _fibrillates(lead: Any, rate: float) -> bool:
    """Whether the beat detector hears VF through most of the first block of `(samples, 1)`."""
    _, block = next(chain.from_iterable(scan_each([(lead[: round(_BLOCK_SECONDS * rate)], rate)], shipped_network())))
    return bool(np.mean(block.reading.fibrillation > 0) > _MOSTLY)


def pulse_columns(recording: Recording) -> list[int]:
    """The columns that are not named as an ECG and hold a finger pulse or a pressure, which would pass for VT."""
    rate = recording.sampling_rate
    unnamed = {i: recording.signal[:, i : i + 1] for i, name in enumerate(recording.leads) if not is_ecg(name)}
    return [i for i, lead in unnamed.items() if looks_like_pulse(lead, rate) and not _fibrillates(lead, rate)]


def _mended(recording: Recording, spikes: np.ndarray, gaps: list[np.ndarray]) -> Recording:
    """Without the `spikes`, and with NaN in each lead's gaps. A signal in its file is mended as each piece is read."""
    signal = recording.signal
    cuts = Cuts.of(spikes, recording)

    def read(start: int, stop: int, leads: Sequence[int]) -> np.ndarray:
        piece = cuts.read(signal, start, stop, list(leads))
        for column, lead in enumerate(leads):
            for first, last in union(np.clip(gaps[lead] - start, 0, len(piece))):
                piece[first:last, column] = np.nan
        return piece

    rows, every = range(len(signal)), range(len(gaps))
    lazy = isinstance(signal, LazySignal)
    return replace(recording, signal=LazySignal(read, rows, every, signal.name) if lazy else read(0, len(rows), every))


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


def _scan(recording: Recording, human: bool) -> tuple[np.ndarray, Interference]:
    """Each second's `levels`, and the interference, from one reading of the signal."""
    rate, size = recording.sampling_rate, round(recording.sampling_rate)

    @np.errstate(all="ignore")
    def scan(block: tuple[int, int, int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, start, stop, high = block
        leads = np.array(recording.signal[low:high].T, np.float32, order="C")
        spikes, bursts = find_interference(leads, rate) if human else NO_INTERFERENCE
        if len(spikes):
            spikes = spikes[inside(np.array([start, stop]), low + spikes[:, 0])] + [low, 0, low, low]
        return levels(leads, start - low, stop - low, size), spikes, bursts + np.array([0, low, low])

    parts = list(blocks(len(recording.signal), _BLOCK_SECONDS * size, _MARGIN_SECONDS * size))
    seconds, spikes, bursts = zip(*map_in_order(scan, parts), strict=True)
    return np.concatenate(seconds, axis=2), Interference(np.concatenate(spikes), np.concatenate(bursts))


def screened(
    recording: Recording, max_bpm: float | None = None, pulses: Sequence[int] | None = None, spare_spikes: bool = False
) -> Screened:
    """A recording without what would be mistaken for heartbeats, or for their absence. A long one stays in its file.

    Args:
        recording: It is not changed.
        max_bpm: As for `detect_r_peaks`. A small animal's complexes are as sharp as spikes, so none are looked for.
        pulses: The columns that hold a pulse wave, if that is known already.
        spare_spikes: Leave pacing spikes in if they change no beat, for a model that knows pacing only by them.
    """
    length, rate = len(recording.signal), recording.sampling_rate
    if length < rate + 1:
        return Screened(recording, [])
    pace = slowed_rate(rate, max_bpm)
    with np.errstate(all="ignore"):
        recording, notes = _in_standard_order(recording)
        seconds, (spikes, bursts) = _scan(recording, human=pace == rate >= LOWEST_RATE)
        lost = [*bursts.tolist(), *dead_lines(recording, seconds)]
        for lead in pulse_columns(replace(recording, sampling_rate=pace)) if pulses is None else pulses:
            lost.append((lead, 0, length))
            notes.append(
                f"Column {recording.leads[lead]} looks like a pulse wave (PPG or blood pressure) and is no ECG, so it "
                "was left out. If it is one, name it ECG; if its sampling rate is wrong, correct that."
            )
        if not lost and not len(spikes):
            return Screened(recording, notes)
        tips, kinds = spikes[:, 0], spikes[:, 1]
        spans = np.array(lost, np.int64).reshape(-1, 3)
        gaps = [union(spans[spans[:, 0] == lead, 1:]) for lead in range(len(recording.leads))]
        mended = _mended(recording, spikes, gaps)
    if len(bursts):
        notes.append(BURSTS)
    if not len(tips):
        return Screened(mended, notes)
    paced = with_spikes(mended, tips, kinds == Kind.VENTRICULAR)
    if fails_to_capture(paced, tips[kinds == Kind.UNCAPTURED]):
        return Screened(paced, [*notes, UNCAPTURED])
    if spare_spikes:
        spared = _mended(recording, spikes[:0], gaps)
        if len(detect_r_peaks(spared.signal, rate)) == len(detect_r_peaks(paced.signal, rate)):
            return Screened(spared, notes)
    return Screened(paced, notes)


class Examined(NamedTuple):
    """What `examine` finds.

    Attributes:
        recording: Without what would be mistaken for heartbeats; the very one that was given if there was nothing.
        notes: What its user should be told, a sentence or two for each fault.
        electrodes: The faults of its leads, which `notes` also tell.
    """

    recording: Recording
    notes: list[str]
    electrodes: Electrodes

    def warned(self) -> Recording:
        """The recording, once each note has been raised as a warning."""
        for note in self.notes:
            warnings.warn(note, EcgWarning, stacklevel=2)
        return self.recording


def examine(
    recording: Recording, max_bpm: float | None = None, pulses: Sequence[int] | None = None, spare_spikes: bool = False
) -> Examined:
    """Screen a recording and check its leads, with no model. The arguments are those of `screened`."""
    recording, notes = screened(recording, max_bpm, pulses, spare_spikes)
    pace = slowed_rate(recording.sampling_rate, max_bpm)
    with np.errstate(over="ignore", invalid="ignore"):
        electrodes = electrode_faults(replace(recording, sampling_rate=pace))
    return Examined(recording, notes + electrodes.notes(), electrodes)
