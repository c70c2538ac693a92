"""From a column of times or row numbers to a sampling rate and a place for each sample, with gaps kept."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import EcgError
from .channels import Request, check_size

TIME_NAME = re.compile(
    r"(?<![a-z])(time|elapsed|zeit|temps|tiempo|tempo|tijd|czas|время|epoch|millis)|time$|^t[ms]?$", re.I
)
INDEX_NAME = re.compile(r"(sample|row|frame)?[\s_]*(#|n|i|nr|no|num|number|idx|index|count(er)?|n?seq\w*)?\.?", re.I)
_LOOSE_SECONDS = 0.05
_MOST_GAP_VALUES = 200_000_000


class Grid(NamedTuple):
    """`places` are the rows' positions on an even grid with `step` between samples; fractional if times are uneven."""

    places: np.ndarray
    step: float
    gaps: np.ndarray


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


def _rate(step: float, seconds: float | None) -> float:
    """With no stated unit, just one of s, ms, µs and ns gives a rate from 20 to 20,000 Hz."""
    rates = [1 / (step * unit) for unit in ([seconds] if seconds else (1, 1e-3, 1e-6, 1e-9))]
    rate = next((rate for rate in rates if 19.99 <= rate < 19_990), rates[0])
    return float(round(rate) if abs(rate - round(rate)) < 1e-4 * rate else f"{rate:.7g}")


def place_rows(
    values: np.ndarray,
    times: np.ndarray,
    seconds: float | None,
    stated: float | None,
    request: Request,
    where: Callable[[int], str],
) -> tuple[np.ndarray, float]:
    """Return `(samples, channels)` with NaN in the gaps, and the rate.

    Args:
        values: `(rows, channels)`.
        times: `(rows,)`; NaN where a row has none.
        seconds: In one unit of `times`; None if unknown; 0 if they are row numbers.
        stated: A rate that the file gives elsewhere.
        request: May hold the caller's rate.
        where: Names a row for an error.
    """
    known = np.flatnonzero(np.isfinite(times))
    if len(known) < 2 or times[known[0]] == times[known].max() == times[known[-1]]:
        if stated is None and request.sampling_rate is None:
            raise EcgError("Its times do not advance, so they give no rate. Pass --sampling-rate (sampling_rate=).")
        return values, request.rate(stated)
    if len(back := np.flatnonzero(np.diff(times[known]) < 0)):
        raise EcgError(f"Time runs backwards at {where(known[back[0] + 1])}. Sort the rows, or split the file there.")
    if not (span := float(times[known[-1]]) - float(times[known[0]])) < 1e30 or span < 1e-30:
        raise EcgError("Its times span no usable range. Check the time column.")
    inner = np.interp(np.arange(known[0], known[-1] + 1), known, times[known] - times[known[0]])
    places, step, gaps = _grid(inner)
    places = np.concatenate([np.arange(known[0]), known[0] + places])
    places = np.concatenate([places, places[-1] + 1 + np.arange(len(times) - 1 - known[-1])])
    # A column that counts in ones could be samples as well as milliseconds, unless it is a date.
    counted = seconds == 0 or (seconds is None and abs(step - 1) < 1e-6 and times[known[0]] < 1e11)
    rate = request.rate(stated if counted else _rate(step, seconds))
    if stated and abs(stated / rate - 1) > 0.02:
        raise EcgError(f"It states {stated:g} Hz, but its times give {rate:g} Hz. Correct or remove one of them.")
    check_size(places[-1] + 1, values.shape[1], rate)
    if (places[-1] - 10 * len(values)) * values.shape[1] > _MOST_GAP_VALUES:
        raise EcgError(
            f"Time leaps at {where(int(np.diff(places).argmax()) + 1)}. Correct it, or split the file there."
        )
    out = np.full((int(places[-1]) + 1, values.shape[1]), np.nan, np.float32)
    if (places == np.rint(places)).all():
        out[places.astype(np.int64)] = values
    else:
        for column, channel in enumerate(values.T):
            out[:, column] = np.interp(np.arange(len(out)), places, channel)
        for row in np.flatnonzero(gaps) + known[0]:
            out[int(places[row]) + 1 : int(np.ceil(places[row + 1]))] = np.nan
    return out, stated or rate
