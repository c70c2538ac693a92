"""From a column of times or row numbers to a sampling rate and a place for each sample, with gaps kept.

The times may belong to the samples, or to the packets in which the samples arrived.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import EcgError, EcgWarning
from .channels import Request, check_gaps, check_size
from .evidence import implied_heart_rate
from .recording import check_rate

_MOST_PACKET_ROWS = 512
_CATCH_UP = 6  # packets within which a late one is made up for
_MOST_STRAY = 12.5  # samples by which a steady clock may run ahead or behind
_MOST_STEPS_BACK = 200
_ROLLOVERS = (2**16, 2**32)
_USUAL_BPM = (22, 320)


class Grid(NamedTuple):
    """`places` are the rows' positions on an even grid with `step` between samples; fractional if times are uneven.

    `gaps` marks the rows that a gap follows. `doubt` is the relative error of `step` that jitter allows.
    """

    places: np.ndarray
    step: float
    gaps: np.ndarray
    doubt: float = 0.0


class Steady(NamedTuple):
    """Times that advance evenly."""

    first: float
    step: float


class TimeColumn:
    """Times, given in blocks. Of a block that advances evenly only the ends are kept, which spares the memory."""

    def __init__(self) -> None:
        self._blocks: list[np.ndarray | tuple[float, float, int]] = []

    def add(self, times: np.ndarray) -> None:
        step = (times[-1] - times[0]) / max(1, len(times) - 1)
        even = (len(times) == 1 and np.isfinite(step)) or (
            np.abs(times - times[0] - step * np.arange(len(times))).max() < 0.45 * step
            and np.diff(times).max() < 1.6 * step
        )
        self._blocks.append(
            (times[0], times[-1], len(times)) if even and (self._blocks or len(times) > 2000) else times
        )

    def result(self, wrap: int | None = None) -> np.ndarray | Steady:
        """`wrap` is where the times, if they are a row counter, restart."""
        if len(self._blocks) > 1 and all(isinstance(block, tuple) for block in self._blocks):
            firsts, lasts, counts = np.array(self._blocks, float).T
            step = (lasts[-1] - firsts[0]) / (counts.sum() - 1)
            joins = firsts[1:] - lasts[:-1]
            stray = lasts - firsts[0] - step * (np.cumsum(counts) - 1)
            if joins.min() > 0 and joins.max() < 1.6 * step and np.abs(stray).max() < _MOST_STRAY * step:
                return Steady(float(firsts[0]), float(step))
        times = np.concatenate([np.linspace(*block) if isinstance(block, tuple) else block for block in self._blocks])
        return np.append(0, np.cumsum((np.diff(times) - 1) % wrap + 1)) if wrap else times


def looks_like_time(values: np.ndarray) -> bool:
    """Whether an unnamed column climbs steadily, as no ECG does."""
    steps = np.diff(values[np.isfinite(values)][:5000])
    return len(steps) > 0 and bool((steps >= 0).mean() > 0.99 and (steps > 0).mean() > 0.3 and steps.sum() > 0)


def place_rows(
    values: np.ndarray,
    times: np.ndarray | Steady,
    seconds: float | None,
    stated: float | None,
    request: Request,
    where: Callable[[int], str],
) -> tuple[np.ndarray, float]:
    """Return `(samples, channels)` with NaN in the gaps, and the rate.

    Args:
        values: `(rows, channels)`.
        times: `(rows,)`, with NaN where a row has none.
        seconds: In one unit of `times`; None if unknown; 0 if they are row numbers.
        stated: A rate that the file gives elsewhere.
        request: May hold the caller's rate.
        where: Names a row for an error.
    """
    grid, packets = None, False
    if isinstance(times, Steady):
        first, step = times
    else:
        known = np.flatnonzero(np.isfinite(times))
        if len(known) < 2 or np.ptp(times[known]) == 0:
            if stated is None and request.sampling_rate is None:
                raise EcgError("Its times do not advance, so they give no rate. Pass --sampling-rate (sampling_rate=).")
            return values, request.rate(stated)
        grid, packets = _place(values, times, known, seconds == 0, where)
        first, step = times[known[0]], grid.step
    if not 1e-30 < step < 1e30:
        raise EcgError("Its times span no usable range. Check the time column.")
    # A column that counts in ones could be samples as well as milliseconds, unless it is a date.
    if seconds == 0 or (seconds is None and abs(step - 1) < 1e-6 and first < 1e11):
        rate = request.rate(stated)
    else:
        rate = _rate(step, seconds, grid.doubt if grid else 0)
        if stated and abs(stated / rate - 1) > 0.02:
            raise EcgError(f"It states {stated:g} Hz, but its times give {rate:g} Hz. Correct or remove one of them.")
        guessed = packets or not seconds
        rate = request.rate(stated) if stated else checked_rate(rate, values, request, "Its times", guessed)
    check_size(grid.places[-1] + 1 if grid else len(values), values.shape[1], rate)
    return _spread(values, grid, where) if grid else values, rate


def _rate(step: float, seconds: float | None, doubt: float) -> float:
    """With no stated unit, just one of s, ms, µs and ns gives a rate from 20 to 20,000 Hz."""
    rates = [1 / (step * unit) for unit in ([seconds] if seconds else (1, 1e-3, 1e-6, 1e-9))]
    rate = next((rate for rate in rates if 19.99 <= rate < 19_990), rates[0])
    return float(round(rate) if abs(rate - round(rate)) < max(1e-4, min(doubt, 5e-3)) * rate else f"{rate:.7g}")


def checked_rate(rate: float, values: np.ndarray, request: Request, source: str, guessed: bool = True) -> float:
    """A rate that was inferred, unless the heart rate that it implies rules it out: then the caller's, or an error."""
    bpm = implied_heart_rate(values, check_rate(rate))
    given = request.sampling_rate
    if bpm is None or _USUAL_BPM[0] <= bpm <= _USUAL_BPM[1] or (given and abs(given / rate - 1) <= 0.01):
        return request.rate(rate)
    problem = f"{source} would mean {rate:g} Hz, and so a heart rate of about {bpm:,.0f} a minute."
    if given:
        warnings.warn(f"{problem} The {given:g} Hz given is used.", EcgWarning, stacklevel=2)
        return given
    if guessed:
        raise EcgError(f"{problem} Pass the true rate with --sampling-rate (sampling_rate=).")
    # Every sample is stamped in a stated unit, and the heart may be a mouse's.
    warnings.warn(f"{problem} If that is wrong, pass --sampling-rate (sampling_rate=).", EcgWarning, stacklevel=2)
    return rate


def _place(
    values: np.ndarray, times: np.ndarray, known: np.ndarray, counted: bool, where: Callable[[int], str]
) -> tuple[Grid, bool]:
    """The grid of all rows, and whether their times were found to be those of packets."""
    stamps = _unwrapped(times[known], counted)
    stamps = stamps - stamps[0]
    if not np.abs(stamps).max() < 1e30 or np.abs(stamps).max() < 1e-30:
        raise EcgError("Its times span no usable range. Check the time column.")
    if len(known) < 0.6 * len(times):
        steps = np.diff(stamps)
        if stamps[-1] <= 0 or np.median(steps) <= 0 or -steps.min() > 3 * np.median(steps):
            row = int(known[steps.argmin() + 1])
            raise EcgError(f"Time runs backwards at {where(row)}. Sort the rows, or split the file there.")
        stamped_last = known[0] > 0 and known[-1] == len(times) - 1
        return _packet_grid(np.append(0, known[:-1] + 1) if stamped_last else known, stamps, len(times)), True
    first, last = int(known[0]), int(known[-1])
    inner = stamps if len(known) == last - first + 1 else np.interp(np.arange(first, last + 1), known, stamps)
    rows, starts = values[first : last + 1], None
    if (np.diff(inner) < 0).any():
        grid = _wavering_grid(inner, rows, lambda row: where(first + row))
    elif (starts := _burst_starts(inner, rows)) is not None:
        grid = _packet_grid(starts, inner[starts], len(inner))
    else:
        grid = _grid(inner)
    after = first + grid.places[-1] + 1 + np.arange(len(times) - 1 - last)
    places = np.concatenate([np.arange(first), first + grid.places, after])
    return grid._replace(places=places, gaps=np.pad(grid.gaps, (first, len(after)))), starts is not None


def _unwrapped(times: np.ndarray, counted: bool) -> np.ndarray:
    """With the restarts of a counter, or of a clock of 16 or 32 bits, undone."""
    steps = np.diff(times)
    periods = (*_ROLLOVERS, np.ptp(times) + 1) if counted else _ROLLOVERS
    for period in periods:
        restarts = steps < -0.9 * period
        if restarts.any() and times.min() >= 0 and times.max() <= period:
            return times + period * np.append(0, np.cumsum(restarts))
    return times


def _grid(times: np.ndarray) -> Grid:
    """Times may be rounded, jittered or shared by a packet, so the fewest gaps that explain them are taken."""
    steps = np.diff(times)
    usual, high = np.quantile(steps[steps > 0], [0.5, 0.98], method="lower")
    for longest in (1.5 * high, 1.5 * usual):
        grid, stray = _fit(times, longest)
        if stray <= 1.01 * min(high, 2 * usual) * (1 if (steps == 0).any() or high > 1.2 * usual else 0.5):
            return grid
    if stray <= _MOST_STRAY * grid.step:
        return grid
    fresh = np.flatnonzero(np.diff(times, prepend=-1) > 0)
    spread = np.interp(np.arange(len(times)), fresh, times[fresh])
    step = float(np.median(np.diff(spread)) or usual)
    return Grid(spread / step, step, steps > 3 * usual)


def _fit(times: np.ndarray, longest: float) -> tuple[Grid, float]:
    """The grid on which steps above `longest` are gaps, and how far the times stray from it."""
    steps = np.diff(times)
    gaps = steps > longest
    step = steps[~gaps].mean() or longest
    places = np.append(0, np.cumsum(np.where(gaps, np.rint(steps / step), 1)))
    step, start = np.polyfit(places / places[-1], times, 1)
    return Grid(places, step / places[-1], gaps), float(np.abs(start + places * (step / places[-1]) - times).max())


def _wavering_grid(times: np.ndarray, values: np.ndarray, where: Callable[[int], str]) -> Grid:
    """For a clock that steps back a little. Rows that are repeated or out of order are refused."""
    steps = np.diff(times)
    back = np.flatnonzero(steps < 0)
    usual = float(np.median(steps))
    pace = max(usual, (times[-1] - times[0]) / len(steps) if usual <= 0 else 0)
    order = np.argsort(times, kind="stable")
    ordered = np.diff(times[order])
    shuffled = usual > 0 and ordered.min() > 0.8 * usual and ordered.max() < 1.2 * usual
    ties = np.flatnonzero(ordered == 0)
    repeated = usual > 0 and len(ties) > 2 and (values[order[ties]] == values[order[ties + 1]]).mean() > 0.95
    if shuffled or repeated or times[-1] <= times[0] or -steps.min() > _MOST_STEPS_BACK * pace:
        row = (back[0] if shuffled or repeated else steps.argmin()) + 1
        fix = "Delete the repeated rows" if repeated else "Sort the rows"
        raise EcgError(f"Time runs backwards at {where(int(row))}. {fix}, or split the file there.")
    regular = np.abs(steps - pace) < 0.5 * pace
    rows = np.unique([0, *(np.flatnonzero(~regular) + 1), *range(0, len(times), 64), len(times) - 1])
    step = float(steps[regular].mean()) if regular.mean() > 0.5 else pace
    return _packet_grid(rows, times[rows], len(times), step, slack=1.5 * (pace - float(steps.min())))


def _joins_smoothly(values: np.ndarray, starts: np.ndarray) -> bool:
    """Whether the signal steps into these rows no further than into others, as it would not across real gaps."""
    jumps = np.nan_to_num(np.abs(np.diff(values[: starts[-1] + 1, :3], axis=0))).sum(axis=1)
    return bool(np.mean(jumps[starts - 1] > np.quantile(jumps, 0.75)) < 0.55)


def _burst_starts(times: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The first row of each packet, if rows are stamped on arrival: all at once, or in quick succession."""
    steps = np.diff(times)
    usual = max(float(np.median(steps)), 0.0)
    if (steps == 0).mean() > 0.4:
        # A coarse clock may tick once within a burst, which is no new packet.
        tick = steps[steps > 0].min()
        long = steps > 5 * tick
        ticks_within = long.sum() >= 4 and steps[long].sum() > 0.5 * steps.sum()
        starts = np.flatnonzero(long) + 1
        if not (ticks_within and np.median(np.diff(starts)) <= _MOST_PACKET_ROWS and _joins_smoothly(values, starts)):
            starts = np.flatnonzero(steps > 0) + 1
        return np.append(0, starts)
    waits = steps > 3 * usual
    starts = np.flatnonzero(waits) + 1
    if len(starts) < 4 or (size := np.median(np.diff(starts))) > _MOST_PACKET_ROWS:
        return None
    share = steps[waits].sum() / steps.sum()
    alike = np.mean(np.diff(starts) % size == 0) > 0.8
    return np.append(0, starts) if share > (0.1 if alike else 0.5) and _joins_smoothly(values, starts) else None


def lasting_rises(lateness: np.ndarray) -> np.ndarray:
    """How much later each packet runs than the one before, not counting delays that are soon made up."""
    padded = np.append(lateness, np.full(_CATCH_UP - 1, np.inf))
    return np.diff(np.lib.stride_tricks.sliding_window_view(padded, _CATCH_UP).min(axis=1))


def _packet_grid(rows: np.ndarray, times: np.ndarray, count: int, step: float = 0.0, slack: float = 0.0) -> Grid:
    """Place `count` rows, of which only `rows` have `times`. Time that is lost for good becomes a gap before a packet.

    `step` is the time between samples, if it is roughly known, and `slack` an error that the clock is known to make.
    """
    if not step and len(rows) > 3 and rows[1] - rows[0] < np.median(np.diff(rows)):
        rows, times = rows[1:], times[1:]  # it began part-way through a packet, or a tick of the clock
    sizes, spans = np.diff(rows), np.diff(times)
    size = float(np.median(sizes))
    whole_packets = not step and np.mean(sizes == size) > 0.9
    overall = (times[-1] - times[0]) / (rows[-1] - rows[0])
    lateness = times - overall * rows
    steady = not step and whole_packets and np.ptp(lateness) < 0.45 * size * overall
    step = step or float(np.median(spans / sizes))
    lost = np.zeros(len(sizes))
    for _ in range(0 if steady else 3):
        lateness = times - step * rows
        jitter = 6 * float(np.median(np.abs(np.diff(lateness))))
        most_of_packet = 0.6 * size * step
        least = min(most_of_packet, jitter) if size > 4 else jitter
        if whole_packets:
            least = most_of_packet
        rises = lasting_rises(lateness)
        gaps = rises > max(least, slack, 1.5 * step)
        if gaps.all() or spans[~gaps].sum() <= 0:
            break
        lost = np.where(gaps, np.rint(rises / step), 0)
        if whole_packets:
            packets = np.rint(lost / size) * size
            lost = np.where(np.abs(packets - lost) <= max(jitter / step, 0.2 * size, 1), packets, lost)
        step = float(spans[~gaps].sum() / sizes[~gaps].sum())
    missing = np.zeros(count)
    missing[rows[1:]] = lost
    places = np.arange(count) + np.cumsum(missing)
    centred = places[rows] - places[rows].mean()
    step = float(centred @ (times - times.mean()) / (centred @ centred))
    stray = np.std(times - step * centred)
    return Grid(places, step, missing[1:] > 0, float(3 * stray / (times[-1] - times[0])))


def _spread(values: np.ndarray, grid: Grid, where: Callable[[int], str]) -> np.ndarray:
    places = grid.places
    whole = bool((places == np.rint(places)).all())
    if whole and places[-1] == len(values) - 1:
        return values
    check_gaps(places[-1], len(values), values.shape[1], f"at {where(int(np.diff(places).argmax()) + 1)}")
    out = np.full((int(places[-1]) + 1, values.shape[1]), np.nan, np.float32)
    if whole:
        out[places.astype(np.int64)] = values
        return out
    for column, channel in enumerate(values.T):
        out[:, column] = np.interp(np.arange(len(out)), places, channel)
    for row in np.flatnonzero(grid.gaps):
        out[int(places[row]) + 1 : int(np.ceil(places[row + 1]))] = np.nan
    return out
