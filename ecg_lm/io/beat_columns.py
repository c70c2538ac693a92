"""Beat times from a table's columns: RR intervals or times, told from a signal by their titles or their values."""

import datetime
import re
import warnings
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..errors import EcgError, EcgWarning
from .beat_times import BeatTimes
from .channels import MAX_DAYS, Request, check_size
from .evidence import looks_like_intervals
from .leads import PLAIN_NAME, is_ecg
from .packets import lasting_rises
from .times import INDEX_NAME, TIME_NAME
from .units import SECONDS, millivolts

BEAT_TIME_RATE = 1000.0  # Hz, at which times in seconds or ms are counted
BEAT_KIND_NAME = re.compile(r"beat[\s_-]?(type|label|class|kind|symbol|code)s?|symbols?", re.I)
_INTERVAL_NAME = re.compile(
    r"(?<![a-z])(r[-_ ]?(to)?[-_ ]?r|nn|ibi|ppi|pp(?=.?int)|inter.?beat|beat.to.beat|heart.?period)"
    r"(i?s?|intervals?|ms)(?![a-z])",
    re.I,
)
_VAGUE_INTERVAL_NAME = re.compile(r"intervals?|durations?", re.I)  # Polar Flow's title is "duration"
_BEAT_NAME = re.compile(r"(?<![a-z])(r?.?peaks?|(heart)?beats?|qrs|r.?waves?|r(?=.?times?))(times?)?(?![a-z])", re.I)
_IN_SAMPLES = re.compile(r"sample|ind(ex|ices)|idx", re.I)
_NO_BEAT = ("", "nan", "none", *'+~|"x![]()ptu^=@sT*D')  # empty cells, and WFDB's symbols for other things
_FEWEST_UNTITLED = 10
_INTERVAL_SECONDS = (0.2, 3.0)  # of a median interval whose unit is not stated
_TITLED_SECONDS = (0.05, 5.0)
_RESTING_SECONDS = (0.46, 1.5)
_LOST_SECONDS = 2.5  # a strap's packets arrive about once a second, so less than this may be mere delay
_HOW_TO_SAY = "Title the column `RR (ms)`, `RR (s)`, `beat time (s)`, `beat time (ms)` or `beat sample`"


class Column(NamedTuple):
    """`values` has NaN for an empty cell. Clock times are in seconds, with the unit `s` and `is_clock` set."""

    name: str
    unit: str
    values: np.ndarray
    is_clock: bool = False


class Holds(Enum):
    INTERVALS = auto()
    TIMES = auto()


class BeatLayout(NamedTuple):
    """`column` holds the beats, in units of `seconds`. Beside intervals, `clock` is a column of their times."""

    holds: Holds
    column: int
    seconds: float
    clock: int | None = None
    rate: float = BEAT_TIME_RATE


def _known(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _climbs(values: np.ndarray) -> bool:
    steps = np.diff(_known(values))
    return len(steps) > 0 and bool((steps > 0).mean() > 0.8 and (steps < 0).sum() <= max(1, 0.05 * len(steps)))


def _unit_of(usual: float, column: Column) -> float | None:
    """The seconds in one unit, if `usual` can be the time between beats in the column's own unit, or in s or ms."""
    stated = SECONDS.get(column.unit.lower())
    low, high = _TITLED_SECONDS if stated else _INTERVAL_SECONDS
    return next((unit for unit in ([stated] if stated else (1.0, 1e-3)) if low <= usual * unit <= high), None)


def _times_layout(columns: Sequence[Column], at: int, request: Request, titled: bool) -> BeatLayout | None:
    column = columns[at]
    values = _known(column.values)
    steps = np.diff(values)
    if not _climbs(values):
        return None
    usual = float(np.median(steps))
    if not titled and (len(values) < _FEWEST_UNTITLED or np.mean(np.abs(steps - usual) < 1e-4 * usual) > 0.95):
        return None  # a counter or a steady clock
    seconds = _unit_of(usual, column)
    if column.unit.lower() in SECONDS or (values % 1).any():
        return BeatLayout(Holds.TIMES, at, seconds) if seconds else None
    if usual < 10:
        return None  # the beats' numbers
    rate = request.sampling_rate
    if _IN_SAMPLES.search(column.name) or (rate and column.name == "peaks"):
        return BeatLayout(Holds.TIMES, at, 1 / request.rate(None), rate=request.rate(None))
    rates = [r for r in {BEAT_TIME_RATE, rate} if r and _RESTING_SECONDS[0] <= usual / r <= _RESTING_SECONDS[1]]
    if len(rates) == 1 or rate == BEAT_TIME_RATE:
        chosen = rates[0] if rates else BEAT_TIME_RATE
        return BeatLayout(Holds.TIMES, at, 1 / chosen, rate=chosen)
    raise EcgError(
        f"It seems to hold beat times, about {usual:g} apart, which could count ms or samples. {_HOW_TO_SAY}. "
        "Samples need --sampling-rate (sampling_rate=)."
    )


def _intervals_layout(columns: Sequence[Column], at: int, request: Request) -> BeatLayout | None:
    column = columns[at]
    if not len(values := column.values[column.values > 0]):
        return None
    others = [(i, other) for i, other in enumerate(columns) if i != at]
    clock = next((i for i, other in others if other.is_clock or TIME_NAME.search(other.name)), None)
    if _IN_SAMPLES.search(column.name) and _INTERVAL_NAME.search(column.name):
        return BeatLayout(Holds.INTERVALS, at, 1 / request.rate(None), clock, request.rate(None))
    seconds = _unit_of(float(np.median(values)), column)
    return BeatLayout(Holds.INTERVALS, at, seconds, clock) if seconds else None


def _by_title(columns: Sequence[Column], request: Request, has_kinds: bool) -> BeatLayout | None:
    for at, column in enumerate(columns):
        vague = _VAGUE_INTERVAL_NAME.fullmatch(column.name) and len(columns) == 1
        if column.is_clock or not (vague or _INTERVAL_NAME.search(column.name)) or TIME_NAME.search(column.name):
            continue
        # Beside a signal, the latest interval is repeated or left out on most rows.
        changes = np.mean(np.abs(np.diff(column.values)) > 0) if len(column.values) > 1 else 1.0
        beside_signal = changes < 0.1 and any(PLAIN_NAME.fullmatch(other.name) for other in columns)
        if not beside_signal and (layout := _intervals_layout(columns, at, request)):
            return layout
    for at, column in enumerate(columns):
        named = _BEAT_NAME.search(column.name) or _INTERVAL_NAME.search(column.name)
        timed = has_kinds and (TIME_NAME.search(column.name) or _IN_SAMPLES.search(column.name))
        if (named or timed) and (layout := _times_layout(columns, at, request, titled=True)):
            return layout
    return None


def _are_steps_of(intervals: np.ndarray, times: np.ndarray) -> bool:
    """Whether most intervals, in s or ms, are the steps of these times, in s or ms."""
    steps = np.diff(times)
    pairs = ((own, scale * steps) for own in (intervals[1:], intervals[:-1]) for scale in (1, 1e3, 1e-3))
    return any(np.mean(np.abs(own - step) < 0.01 * own) > 0.8 for own, step in pairs)


def _by_values(columns: Sequence[Column], request: Request) -> BeatLayout | None:
    at = len(columns) - 1
    column = columns[at]
    values = _known(column.values)
    if len(columns) > 2 or len(values) < _FEWEST_UNTITLED or is_ecg(column.name) is False:
        return None
    if len(columns) == 1 and _climbs(values):
        return _times_layout(columns, at, request, titled=False)
    layout = _intervals_layout(columns, at, request)
    if layout is None or np.quantile(values, 0.02) * layout.seconds < _INTERVAL_SECONDS[0] or not np.ptp(values):
        return None
    if len(columns) == 2:
        first = columns[0]
        if _climbs(first.values) and _are_steps_of(column.values, first.values):
            return layout._replace(clock=0)
        if not (INDEX_NAME.fullmatch(first.name) and (np.diff(first.values) == 1).all()):
            return None
    verdict = column.unit.lower() in SECONDS or looks_like_intervals(values, request.sampling_rate)
    if verdict is None:
        raise EcgError(
            f"Its values, about {np.median(values):g}, could be RR intervals or the samples of a signal. "
            f"{_HOW_TO_SAY}; for a signal, title it `ECG` or pass --lead 0 (leads=[0])."
        )
    return layout if verdict else None


def find_beat_layout(
    columns: Sequence[Column], request: Request, has_kinds: bool = False, by_values: bool = True
) -> BeatLayout | None:
    """How a table holds beats, judged from its first rows; None if it may hold a signal.

    Args:
        columns: Those of numbers or clock times.
        request: A lead that is asked for by its name, or in a table without titles, is a signal.
        has_kinds: Whether a further column gives each row's kind of beat.
        by_values: Whether a column without a telling title may hold beats.
    """
    asked = {str(lead).casefold() for lead in request.leads or ()}
    if not columns or any(is_ecg(c.name) or millivolts(c.unit) or c.name.casefold() in asked for c in columns):
        return None
    layout = _by_title(columns, request, has_kinds)
    return layout or (_by_values(columns, request) if by_values and not asked else None)


def are_beats(kinds: Sequence[str]) -> np.ndarray:
    """Which rows of a column of beat kinds are beats."""
    return np.array([kind not in _NO_BEAT and kind.lower() not in _NO_BEAT[:3] for kind in kinds], bool)


def _warn_of_empty(rows: np.ndarray, problem: str) -> None:
    """`rows` are those that have a value."""
    if len(rows) and (missing := rows[-1] - rows[0] + 1 - len(rows)):
        warnings.warn(f"{missing:,} {problem}.", EcgWarning, stacklevel=2)


def _check_order(times: np.ndarray, rows: np.ndarray, where: Callable[[int], str], slack: float = 0.0) -> None:
    if len(back := np.flatnonzero(np.diff(times) < -slack)):
        raise EcgError(
            f"Time runs backwards at {where(int(rows[back[0] + 1]))}. Sort the rows, or split the file there."
        )


def _with_lost_time(ends: np.ndarray, stamps: np.ndarray, rows: np.ndarray, where: Callable[[int], str]) -> np.ndarray:
    """The beats that end each interval, moved later wherever a column of times shows that some were not logged."""
    if len(ends) < 3 or not np.isfinite(stamps).all():
        return ends
    pace = np.median(np.diff(stamps)) / np.median(np.diff(ends))
    if (unit := next((unit for unit in (1, 1e-3, 1e-6, 1e-9) if 0.3 < pace * unit < 3), None)) is None:
        return ends
    stamps = (stamps - stamps[0]) * unit
    _check_order(stamps, rows, where, _LOST_SECONDS)
    if np.mean(np.abs(np.diff(stamps) - np.diff(ends)) < 0.003) > 0.8 and (np.diff(stamps) > 0).all():
        return ends[0] + stamps  # they are the beats' own times
    rises = lasting_rises(stamps - ends)
    return ends + np.append(0, np.cumsum(np.where(rises > _LOST_SECONDS, rises, 0)))


def _from_intervals(layout: BeatLayout, columns: Sequence[Column], where: Callable[[int], str]) -> np.ndarray:
    intervals = columns[layout.column].values * layout.seconds
    if len(negative := np.flatnonzero(intervals < 0)):
        raise EcgError(f"The interval at {where(int(negative[0]))} is negative. Correct it, or delete that row.")
    rows = np.flatnonzero(intervals > 0)
    if layout.clock is None:
        _warn_of_empty(rows, "intervals are empty or 0 and were left out, so later beats may be placed too early")
    ends = np.cumsum(intervals[rows])
    if layout.clock is not None:
        ends = _with_lost_time(ends, columns[layout.clock].values[rows], rows, where)
    return np.append(0, ends)


def from_beat_columns(
    layout: BeatLayout,
    columns: Sequence[Column],
    where: Callable[[int], str] = "row {}".format,
    start_time: datetime.time | None = None,
) -> BeatTimes:
    """Intervals start with a beat at 0. Times keep their own zero, unless they are dates or times of day."""
    if layout.holds is Holds.INTERVALS:
        times = _from_intervals(layout, columns, where)
    else:
        column = columns[layout.column]
        rows = np.flatnonzero(np.isfinite(column.values))
        times = column.values[rows] * layout.seconds
        _check_order(times, rows, where)
        _warn_of_empty(rows, "times are empty, so those beats are missing")
        if len(times) and (start_time is not None or not 0 <= times[0] < MAX_DAYS * 86_400):
            times = times - times[0]
    if len(times) < 2:
        raise EcgError("It holds fewer than two beats. Give a longer recording.")
    check_size(times[-1] * layout.rate, 1, layout.rate)
    return BeatTimes(np.unique(np.rint(times * layout.rate)), layout.rate, start_time=start_time)
