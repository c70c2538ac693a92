"""Quiet lines that no heart is behind: an amplifier at its limit, and padding. Either would pass for asystole.

Quiet alone proves nothing: in the true alarms of the 2015 Challenge, asystole has as little as 0.3 µV of noise.
"""

from collections.abc import Iterator
from math import comb

import numpy as np

from ..io.recording import Recording
from .conditioning import runs
from .electrodes import LIMBS
from .jit import compiled
from .millivolts import quick_unit_problem

Line = tuple[int, int, int]  # a lead, and the samples at which it starts and stops

# Shares of the size of a lead's beats, set on made-up faults in MIT-BIH's DS1.
_QUIET = 0.04  # the most that a line at the limit moves
_OFF_BASELINE, _FAR_OFF_BASELINE = 0.1, 0.3
_CONTEXT_SECONDS = 10  # of beats on either side, which show where the baseline is

_CELL_SECONDS = 0.1
_ORDER = 4  # of the differences between cells, which take out a filter's slow return to zero
_SHORTEST_CELLS = 15  # of padding
_LONGEST_PADDING_SECONDS = 600
_RIPPLE_MV = 0.0045  # the SD of white noise that may be padding's: 30 µV from peak to peak, which IEC 60601-2-25 allows
_SLOW_WAVES_MV = 0.0003  # a lead on a body has more, in those true alarms
_COLOURED = 2.2  # ... and more than this many times what its ripple would give, if that were white


@compiled
def levels(leads: np.ndarray, start: int, stop: int, size: int) -> np.ndarray:
    """The lowest, highest and mean value of `(leads, samples)` in each whole second, `(3, leads, seconds)`, or NaN."""
    out = np.full((3, len(leads), (stop - start) // size), np.nan, np.float32)
    for lead in range(len(leads)):
        for second in range(out.shape[2]):
            piece, total = leads[lead, start + second * size :], np.float32(0)
            low = high = piece[0]
            for i in range(size):
                low, high, total = min(low, piece[i]), max(high, piece[i]), total + piece[i]
            if np.isfinite(total):
                out[0, lead, second], out[1, lead, second], out[2, lead, second] = low, high, total / size
    return out


def _beat_size(low: np.ndarray, high: np.ndarray) -> float:
    """From one lead's seconds, leaving out those that lie wholly at its highest or lowest value."""
    top, bottom = np.fmax.reduce(high), np.fmin.reduce(low)
    margin = _QUIET / 2 * (top - bottom)
    ranges = (high - low)[(low < top - margin) & (high > bottom + margin)]
    return float(np.quantile(ranges, 0.9, method="higher")) if len(ranges) else 0.0


def _widened(recording: Recording, line: Line, low: float, high: float) -> Line:
    """With the samples of the seconds beside it that stay between `low` and `high`."""
    (lead, start, stop), size = line, round(recording.sampling_rate)
    sides = recording.signal[max(0, start - size) : start, lead][::-1], recording.signal[stop : stop + size, lead]
    before, after = (int(np.append((x >= low) & (x <= high), False).argmin()) for x in sides)
    return lead, start - before, stop + after


def _rails(recording: Recording, lead: int, low: np.ndarray, high: np.ndarray, mean: np.ndarray) -> Iterator[Line]:
    """Where a lead rests at its extreme, or beyond its beats. Asystole rests at the baseline."""
    size, beats = round(recording.sampling_rate), _beat_size(low, high)
    beating = np.flatnonzero(high - low > _QUIET * beats)
    top, bottom = np.fmax.reduce(high), np.fmin.reduce(low)
    for first, last in runs(high - low <= _QUIET * beats).tolist():
        floor, ceiling = low[first:last].min(), high[first:last].max()
        if not (0 < (flicker := ceiling - floor) <= _QUIET * beats and len(beating)):
            continue
        nearest = np.searchsorted(beating, first)
        context = beating[max(0, nearest - _CONTEXT_SECONDS) : nearest + _CONTEXT_SECONDS]
        offset = abs(floor - np.median(mean[context])) / beats
        beyond = ceiling >= np.median(high[context]) or floor <= np.median(low[context])
        if ((ceiling == top or floor == bottom) and offset > _OFF_BASELINE) or (beyond and offset > _FAR_OFF_BASELINE):
            yield _widened(recording, (lead, first * size, last * size), floor - flicker, ceiling + flicker)


def _padded_samples(leads: np.ndarray, rate: float) -> int:
    """How many samples at the start of `(leads, samples)` in mV are a smooth curve, but for a tone or a ripple."""
    size = max(2, round(_CELL_SECONDS * rate))
    cells = np.nan_to_num(leads[:, : leads.shape[1] // size * size], posinf=0, neginf=0).reshape(len(leads), -1, size)
    if cells.shape[1] <= _SHORTEST_CELLS:
        return 0
    steps, taper = np.diff(cells), np.hanning(size + 2)[1:-1]
    ripple = steps.std(axis=2) / np.sqrt(2)
    slow = np.abs(np.diff(cells @ (taper / taper.sum()), _ORDER)) / np.sqrt(comb(2 * _ORDER, _ORDER))  # a cell's SD
    slow = np.pad(slow, ((0, 0), (_ORDER, 0)))
    usual = np.median(ripple[:, :_SHORTEST_CELLS], axis=1, keepdims=True)
    alive = ((ripple > 2 * np.maximum(usual, _RIPPLE_MV)) | (slow > 2 * _RIPPLE_MV)).any(axis=0)
    alive[: 2 * _ORDER] = False  # a filter may have left a transient at the very end
    if (count := int(np.append(alive, True).argmax())) < _SHORTEST_CELLS:
        return 0
    ripple, slow = (np.median(each[:, _ORDER:count], axis=1) for each in (ripple, slow))
    faint = np.median(ripple) < _RIPPLE_MV
    allowed = np.maximum(_COLOURED * ripple / np.sqrt(size) * faint, _SLOW_WAVES_MV)
    # A curve that was rounded is a staircase. And no body leaves every one of a cart's leads as quiet as its best.
    stairs = np.mean(steps[:, _ORDER:count] != 0, axis=(1, 2)) < _QUIET
    padded = (slow < np.where(stairs | (faint and len(leads) > LIMBS), _RIPPLE_MV / 2, allowed)).all()
    return min(count + 1, cells.shape[1]) * size if padded else 0


def _padded_end(recording: Recording, seconds: np.ndarray, at_start: bool) -> Iterator[Line]:
    """Where every lead is smoother than one that is connected to a body can be."""
    length, rate = len(recording.signal), recording.sampling_rate
    beats = float(np.median([_beat_size(*lead) for lead in zip(seconds[0], seconds[1], strict=True)]))
    millivolt = 1.0 if recording.unit and not quick_unit_problem(recording) else beats
    reach = min(length, round(_LONGEST_PADDING_SECONDS * rate))
    piece = np.asarray(recording.signal[:reach] if at_start else recording.signal[length - reach :][::-1], float)
    if millivolt and 0 < (count := _padded_samples(piece.T / millivolt, rate)) < length - rate:
        for lead in range(len(recording.leads)):
            yield (lead, 0, count) if at_start else (lead, length - count, length)


def dead_lines(recording: Recording, seconds: np.ndarray) -> Iterator[Line]:
    """From a recording and its `levels`. A line that is exactly constant is a gap to the tokenizer in any case."""
    ranges = seconds[1] - seconds[0]
    shares = ranges / np.fmax.reduce(ranges, axis=1, keepdims=True)
    for lead in np.flatnonzero(((shares > 0) & (shares <= _QUIET)).any(axis=1)).tolist():
        yield from _rails(recording, lead, *seconds[:, lead])
    calm = ~(shares > _FAR_OFF_BASELINE).any(axis=0)
    for at_start, outermost in ((True, calm[:2]), (False, calm[-2:])):
        if outermost.any():
            yield from _padded_end(recording, seconds, at_start)
