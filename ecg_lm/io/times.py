"""From a column of times or row numbers to a sampling rate and a place for each sample, with gaps kept."""

import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import EcgError, EcgWarning
from .channels import Request, check_gaps, check_size
from .evidence import implied_heart_rate
from .packets import Grid, burst_starts, packet_grid
from .recording import check_rate

TIME_NAME = re.compile(
    r"(?<![a-z])(time|elapsed|zeit|temps|tiempo|tempo|tijd|czas|время|epoch|millis)|time$|^t[ms]?$", re.I
)
INDEX_NAME = re.compile(r"(sample|row|frame)?[\s_]*(#|n|i|nr|no|num|number|idx|index|count(er)?|n?seq\w*)?\.?", re.I)
_LOOSE_SECONDS = 0.05
_MOST_STEPS_BACK = 200
_ROLLOVERS = (2**16, 2**32)
_USUAL_BPM, _POSSIBLE_BPM = (22, 320), (12, 900)  # a mouse's heart lies between the two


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
            if joins.min() > 0 and joins.max() < 1.6 * step and np.abs(stray).max() < _LOOSE_SECONDS * 250 * step:
                return Steady(float(firsts[0]), float(step))
        times = np.concatenate([np.linspace(*block) if isinstance(block, tuple) else block for block in self._blocks])
        return np.append(0, np.cumsum((np.diff(times) - 1) % wrap + 1)) if wrap else times


def looks_like_time(values: np.ndarray) -> bool:
    """Whether an unnamed column climbs steadily, as no ECG does."""
    steps = np.diff(values[np.isfinite(values)][:5000])
    return len(steps) > 0 and bool((steps >= 0).mean() > 0.99 and (steps > 0).mean() > 0.3 and steps.sum() > 0)


def _fit(times: np.ndarray, longest: float) -> tuple[Grid, float]:
    """The grid on which steps above `longest` are gaps, and how far the times stray from it."""
    steps = np.diff(times)
    gaps = steps > longest
    step = steps[~gaps].mean() or longest
    places = np.append(0, np.cumsum(np.where(gaps, np.rint(steps / step), 1)))
    step, start = np.polyfit(places / places[-1], times, 1)
    return Grid(places, step / places[-1], gaps), float(np.abs(start + places * (step / places[-1]) - times).max())


def _grid(times: np.ndarray) -> Grid:
    """Times may be rounded, jittered or shared by a packet, so the fewest gaps that explain them are taken."""
    steps = np.diff(times)
    usual, high = np.quantile(steps[steps > 0], [0.5, 0.98], method="lower")
    for longest in (1.5 * high, 1.5 * usual):
        grid, stray = _fit(times, longest)
        if stray <= 1.01 * min(high, 2 * usual) * (1 if (steps == 0).any() or high > 1.2 * usual else 0.5):
            return grid
    if stray <= _LOOSE_SECONDS * 250 * grid.step:
        return grid
    fresh = np.flatnonzero(np.diff(times, prepend=-1) > 0)
    spread = np.interp(np.arange(len(times)), fresh, times[fresh])
    step = float(np.median(np.diff(spread)) or usual)
    return Grid(spread / step, step, steps > 3 * usual)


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
    if guessed and not _POSSIBLE_BPM[0] <= bpm <= _POSSIBLE_BPM[1]:
        raise EcgError(f"{problem} Pass the true rate with --sampling-rate (sampling_rate=).")
    warnings.warn(f"{problem} If that is wrong, pass --sampling-rate (sampling_rate=).", EcgWarning, stacklevel=2)
    return rate


def _unwrapped(times: np.ndarray, counted: bool) -> np.ndarray:
    """With the restarts of a counter, or of a clock of 16 or 32 bits, undone."""
    steps = np.diff(times)
    periods = (*_ROLLOVERS, np.ptp(times) + 1) if counted else _ROLLOVERS
    for period in periods:
        restarts = steps < -0.9 * period
        if restarts.any() and times.min() >= 0 and times.max() <= period:
            return times + period * np.append(0, np.cumsum(restarts))
    return times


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
    return packet_grid(rows, times[rows], len(times), step, slack=1.5 * (pace - float(steps.min())))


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
        return packet_grid(np.append(0, known[:-1] + 1) if stamped_last else known, stamps, len(times)), True
    first, last = int(known[0]), int(known[-1])
    inner = stamps if len(known) == last - first + 1 else np.interp(np.arange(first, last + 1), known, stamps)
    rows, starts = values[first : last + 1], None
    if (np.diff(inner) < 0).any():
        grid = _wavering_grid(inner, rows, lambda row: where(first + row))
    elif (starts := burst_starts(inner, rows)) is not None:
        grid = packet_grid(starts, inner[starts], len(inner))
    else:
        grid = _grid(inner)
    after = first + grid.places[-1] + 1 + np.arange(len(times) - 1 - last)
    places = np.concatenate([np.arange(first), first + grid.places, after])
    return grid._replace(places=places, gaps=np.pad(grid.gaps, (first, len(after)))), starts is not None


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
