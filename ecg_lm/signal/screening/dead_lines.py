"""Quiet lines that no heart is behind: an amplifier at its limit, and padding. Either would pass for asystole."""

from collections.abc import Iterator

import numpy as np

from ...io.recording import Recording
from ..conditioning import runs
from .cells import CELLS_A_SECOND, Seconds, second_size, tiles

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


def rails(recording: Recording, seconds: Seconds) -> Iterator[tuple[int, int, int]]:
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


def padded_ends(recording: Recording, seconds: Seconds) -> Iterator[tuple[int, int]]:
    """`(start, stop)` at either end, where every lead is quieter than one that is connected to a body can be."""
    ranges = np.nan_to_num(seconds.high - seconds.low)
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
