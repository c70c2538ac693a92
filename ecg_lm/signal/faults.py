"""All that is wrong with a recording, found once for whoever asks. `examine`, at the end, is the way in.

What would be mistaken for heartbeats, or for their absence, is taken out before a recording is tokenized.
"""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from ..errors import EcgWarning
from ..io.leads import STANDARD_LEADS, is_ecg
from ..io.recording import LazySignal, Recording
from .conditioning import WORKING_RATE, blocks, condition, runs
from .electrodes import Electrodes, electrode_faults, true_order
from .interference import CELLS_A_SECOND, burst_spans, lone_spikes, patches_for, second_size, sharp_points, tiles
from .peaks import slowed_rate
from .spans import NO_SPANS, inside, union

# Quiet lines that no heart is behind: an amplifier at its limit, and padding. Either would pass for asystole.

_SHORTEST_SECONDS = 2
_CONTEXT_SECONDS = 10
# Shares of the size of the lead's beats.
_FLICKER = 0.04  # the most that a line at the limit moves
_OFF_BASELINE, _FAR_OFF_BASELINE = 0.1, 0.3
_NEARLY = 0.8  # of the way to the beats' tops or bottoms
# In mV; without a unit, the beats are taken to be 1 mV in size.
_PLAUSIBLE_MV = (0.05, 25.0)
_RIPPLE = 0.0045  # the SD of padding's ripple, at most
_SLOW_FLOOR = 0.0003  # slow waves below this are rounding
_SLOW_WAVES = 2.2  # times what white ripple would give: a connected lead has more
_LONGEST_PADDING_SECONDS = 600


class _Seconds(NamedTuple):
    """The lowest, highest and mean value of each lead in each whole second, `(leads, seconds)`. NaN in a gap."""

    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray


def _seconds_of(leads: np.ndarray, sampling_rate: float) -> _Seconds:
    seconds = tiles(leads, second_size(sampling_rate))
    return _Seconds(seconds.min(axis=2), seconds.max(axis=2), seconds.mean(axis=2))


def _beat_size(low: np.ndarray, high: np.ndarray) -> float:
    """From one lead's seconds, leaving out those that lie wholly at its highest or lowest value."""
    if not (known := np.isfinite(high - low)).any():
        return 0.0
    low, high = low[known], high[known]
    margin = _FLICKER / 2 * (high.max() - low.min())
    ranges = np.sort((high - low)[(low < high.max() - margin) & (high > low.min() + margin)])
    return float(ranges[int(0.9 * len(ranges))]) if len(ranges) else 0.0


def _widened(recording: Recording, lead: int, start: int, stop: int, low: float, high: float) -> tuple[int, int]:
    """A stretch, with the samples of the seconds beside it that stay between `low` and `high`."""
    size = second_size(recording.sampling_rate)
    sides = recording.signal[max(0, start - size) : start, lead][::-1], recording.signal[stop : stop + size, lead]
    before, after = (int(np.append((x >= low) & (x <= high), False).argmin()) for x in sides)
    return start - before, stop + after


def _rails(recording: Recording, seconds: _Seconds) -> Iterator[tuple[int, int, int]]:
    """`(lead, start, stop)` where a lead rests at its extreme, or beyond its beats. Asystole rests at the baseline."""
    size = second_size(recording.sampling_rate)
    ranges = seconds.high - seconds.low
    widest = np.fmax.reduce(ranges, axis=1, initial=0)[:, None]
    for lead in np.flatnonzero(((ranges > 0) & (ranges <= _FLICKER * widest)).any(axis=1)).tolist():
        low, high, mean = (values[lead] for values in seconds)
        beats = _beat_size(low, high)
        quiet = ranges[lead] <= _FLICKER * beats
        beating = np.flatnonzero(ranges[lead] > _FLICKER * beats)
        top, bottom = np.fmax.reduce(high), np.fmin.reduce(low)
        for first, last in runs(quiet).tolist():
            floor, ceiling = low[first:last].min(), high[first:last].max()
            if not (0 < ceiling - floor <= _FLICKER * beats and len(beating)):
                continue
            nearest = np.searchsorted(beating, first)
            context = beating[max(0, nearest - _CONTEXT_SECONDS) : nearest + _CONTEXT_SECONDS]
            baseline = np.median(mean[context])
            offset = (floor + ceiling) / 2 - baseline
            reach = np.median((high if offset > 0 else low)[context]) - baseline
            at_extreme = (ceiling == top or floor == bottom) and abs(offset) > _OFF_BASELINE * beats
            if at_extreme or abs(offset) > max(_FAR_OFF_BASELINE * beats, _NEARLY * abs(reach)):
                slack = ceiling - floor
                yield lead, *_widened(recording, lead, first * size, last * size, floor - slack, ceiling + slack)


def _padded_samples(leads: np.ndarray, sampling_rate: float, millivolt: float) -> int:
    """How many samples at the start of `(leads, samples)` are padding: a smooth curve, with a ripple of a few µV."""
    cells = np.nan_to_num(tiles(leads, second_size(sampling_rate) // CELLS_A_SECOND) / millivolt)
    ripple = np.diff(cells, axis=2).std(axis=2) / np.sqrt(2)
    # The third difference takes out a filter's slow return to zero. Its scale makes it the SD of a cell's mean.
    taper = np.hanning(cells.shape[2] + 2)[1:-1]
    slow = np.abs(
        np.diff(cells @ (taper / taper.sum()), 3, axis=1, prepend=np.full((len(cells), 3), np.nan))
    ) / np.sqrt(20)
    count = int(np.append((ripple > 2 * _RIPPLE).any(axis=0) | (slow > 2 * _RIPPLE).any(axis=0), True).argmax())
    if count < _SHORTEST_SECONDS * CELLS_A_SECOND:
        return 0
    ripple, slow = np.median(ripple[:, :count], axis=1), np.median(slow[:, 3:count], axis=1)
    white = np.maximum(_SLOW_WAVES * ripple / np.sqrt(cells.shape[2]), _SLOW_FLOOR)
    padded = ripple.max() > 0 and np.median(ripple) < _RIPPLE and (slow < white).all()
    return min(count + 1, cells.shape[1]) * cells.shape[2] if padded else 0


def _padded_ends(recording: Recording, seconds: _Seconds) -> Iterator[tuple[int, int]]:
    """`(start, stop)` at either end, where every lead is quieter than one that is connected to a body can be."""
    ranges = np.fmax(seconds.high - seconds.low, 0)  # which makes a gap 0
    if ranges.shape[1] <= _SHORTEST_SECONDS:
        return
    length, rate = len(recording.signal), recording.sampling_rate
    reach = min(length, round(_LONGEST_PADDING_SECONDS * rate))
    for at_start in (True, False):
        if not (ranges[:, 0 if at_start else -1] <= ranges.max(axis=1) / 4).all():
            continue
        beats = float(np.median([_beat_size(*lead) for lead in zip(seconds.low, seconds.high, strict=True)]))
        millivolt = 1.0 if recording.unit and _PLAUSIBLE_MV[0] < beats < _PLAUSIBLE_MV[1] else beats
        if not millivolt:
            continue
        piece = np.asarray(recording.signal[:reach] if at_start else recording.signal[length - reach :][::-1], float)
        count = _padded_samples(np.where(np.isinf(piece), np.nan, piece).T, rate, millivolt)
        if 0 < count < length - second_size(rate):
            yield (0, count) if at_start else (length - count, length)


# A finger pulse or a blood pressure in a column that is not named as an ECG. Its waves would pass for VT.

_WINDOW_SECONDS, _SHORTEST_PULSE_SECONDS, _MOST_WINDOWS = 4.0, 3.0, 16
_STEP = round(0.024 * WORKING_RATE)
# Sharpness is a window's largest curvature over its range. Only VT and VF are as smooth as a pulse.
_SMOOTH, _VERY_SMOOTH, _COMPLEX = 0.45, 0.27, 0.7
_MOST_WITH_COMPLEXES = 0.25  # of the windows
_SAWTOOTH = 0.8  # the skewness of the slope: a pulse rises faster than it falls, as VT and VF do not
_FASTEST_HZ = 2.4  # ... and they are faster than this, or do not repeat
_FLUTTER_HZ = 3.3  # no pulse is as fast
_PERIODS = slice(round(0.15 * WORKING_RATE), round(1.8 * WORKING_RATE))
_REPEATS, _AS_GOOD = 0.3, 0.9  # the slope's correlation after a period; a shorter one nearly as good is the true one


def _window_features(x: np.ndarray, sampling_rate: float) -> tuple[float, float, float] | None:
    """Sharpness, the skewness of the slope, and the rate in Hz at which it repeats; None for a window with a gap."""
    y, gap = condition(x, sampling_rate, WORKING_RATE)
    slope = (y[_STEP:] - y[:-_STEP]).astype(float)
    if gap.any() or not slope.any():
        return None
    sharpness = np.abs(slope[_STEP:] - slope[:-_STEP]).max() / np.ptp(y)
    likeness = np.correlate(slope, slope, "full")[len(slope) - 1 :][_PERIODS] / (slope @ slope)
    period = _PERIODS.start + np.argmax(likeness >= _AS_GOOD * likeness.max())
    hertz = WORKING_RATE / period if likeness.max() > _REPEATS else np.inf
    return float(sharpness), float(np.mean(slope**3) / np.mean(slope**2) ** 1.5), float(hertz)


def _is_pulse(recording: Recording, lead: int) -> bool:
    length = len(recording.signal)
    size = min(length, round(_WINDOW_SECONDS * recording.sampling_rate))
    starts = np.linspace(0, length - size, min(_MOST_WINDOWS, length // size)).astype(int).tolist()
    windows, with_complexes = [], 0
    for start in starts:
        if features := _window_features(recording.signal[start : start + size, lead], recording.sampling_rate):
            windows.append(features)
            with_complexes += features[0] > _COMPLEX
        if with_complexes > _MOST_WITH_COMPLEXES * len(starts):
            return False
    if not windows:
        return False
    sharpness, skewness, hertz = np.median(windows, axis=0)
    sawtooth = sharpness < _SMOOTH and abs(skewness) > _SAWTOOTH and not _FLUTTER_HZ < hertz < np.inf
    return bool(sawtooth or (sharpness < _VERY_SMOOTH and hertz < _FASTEST_HZ))


def pulse_columns(recording: Recording) -> list[int]:
    """The columns that are not named as an ECG, and that look like a pulse wave nearly throughout."""
    if recording.duration < _SHORTEST_PULSE_SECONDS:
        return []
    return [lead for lead, name in enumerate(recording.leads) if not is_ecg(name) and _is_pulse(recording, lead)]


# Running every screen over a recording of any length, and mending what they find.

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


def _scan(recording: Recording, human: bool) -> tuple[_Seconds, np.ndarray, list[np.ndarray], np.ndarray]:
    """Each second's values, the `(start, stop)` of lone spikes, the patches for those, and the bursts' spans."""
    rate, size = recording.sampling_rate, second_size(recording.sampling_rate)
    seconds, spikes, bursts = [], [NO_SPANS], []
    patches: list[np.ndarray] = []
    for low, start, stop, high in blocks(len(recording.signal), _BLOCK_SECONDS * size, _MARGIN_SECONDS * size):
        leads = np.array(recording.signal[low:high].T, np.float32, order="C")
        leads[np.isinf(leads)] = np.nan
        seconds.append(_seconds_of(leads[:, start - low : stop - low], rate))
        if human and rate >= _LOWEST_RATE:
            points = sharp_points(leads, rate)
            bursts.append(low + burst_spans(leads, points, rate))
            if len(found := low + lone_spikes(leads, points, rate)):
                mine = (found[:, 0] >= start) & (found[:, 0] < stop) & ~inside(bursts[-1], found[:, 0])
                spikes.append(found[mine])
                patches.extend(compress(patches_for(leads, found - low, rate), mine))
    whole = _Seconds(*map(np.hstack, zip(*seconds, strict=True)))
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
        gaps = [[bursts, *(np.array([span]) for span in _padded_ends(recording, seconds))]] * len(recording.leads)
        for lead, *span in _rails(recording, seconds):
            gaps[lead] = [*gaps[lead], np.array([span])]
        for lead in pulse_columns(replace(recording, sampling_rate=pace)) if pulses is None else pulses:
            gaps[lead] = [np.array([[0, length]])]
            notes.append(
                f"Column {recording.leads[lead]} looks like a pulse wave (PPG or blood pressure) and is no ECG, so it "
                "was left out. If it is one, name it ECG; if its sampling rate is wrong, correct that."
            )
    notes += [note for note, spans in ((SPIKES, spikes), (BURSTS, bursts)) if len(spans)]
    if not len(spikes) and not any(len(spans) for own in gaps for spans in own):
        return Screened(recording, notes)
    return Screened(_edited(recording, _Edits([union(*spans) for spans in gaps], spikes, patches)), notes)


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


def examine(recording: Recording, max_bpm: float | None = None, pulses: Sequence[int] | None = None) -> Examined:
    """Screen a recording and check its leads, with no model. The arguments are those of `screened`."""
    recording, notes = screened(recording, max_bpm, pulses)
    pace = slowed_rate(recording.sampling_rate, max_bpm)
    with np.errstate(over="ignore", invalid="ignore"):
        electrodes = electrode_faults(replace(recording, sampling_rate=pace))
    return Examined(recording, notes + electrodes.notes(), electrodes)
