"""Beat times from a table's columns: RR intervals or times, told from a signal by their names or their values."""

import datetime
import re
from collections.abc import Callable, Sequence
from enum import Enum, auto
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from ..errors import EcgError
from .channels import MAX_DAYS, Request, check_size
from .column_names import INDEX_NAME, INTERVAL_NAME, MOST_PACKET_INTERVALS, TIME_NAME, seconds_in
from .delimited import bare
from .evidence import looks_like_intervals
from .leads import PLAIN_NAME, is_ecg
from .recording import BeatTimes
from .times import lasting_rises
from .units import millivolts

BEAT_TIME_RATE = 1000.0  # Hz, at which times in seconds or ms are counted
BEAT_KIND_NAME = re.compile(r"beat[\s_-]?(type|label|class|kind|symbol|code)s?|symbols?", re.I)
_VAGUE_INTERVAL_NAME = re.compile(r"intervals?|durations?", re.I)  # Polar Flow's name is "duration"
_BEAT_NAME = re.compile(r"(?<![a-z])(r?.?peaks?|(heart)?beats?|qrs|r.?waves?|r(?=.?times?))(times?)?(?![a-z])", re.I)
_HEART_RATE_NAME = re.compile(r"(?<![a-z])(hr|bpm|heart.?rate)(?![a-z])", re.I)
_IN_SAMPLES = re.compile(r"sample|ind(ex|ices)|idx", re.I)
_NO_BEAT = ("", "nan", "none", *'+~|"x![]()ptu^=@sT*D')  # empty cells, and WFDB's symbols for other things
_FEWEST_UNNAMED = 10
_INTERVAL_SECONDS = (0.2, 3.0)  # of a median interval whose unit is not stated
_STATED_SECONDS = (0.05, 5.0)  # ... and of one whose unit is
_RESTING_SECONDS = (0.46, 1.5)
_SAME_SECONDS = 0.003  # rounding may part an interval from the step between its times by this much
_LOST_SECONDS = 2.5  # a strap's packets arrive about once a second, so less than this may be mere delay
_BLUETOOTH_TICK = 1 / 1024  # seconds, in the Heart Rate Service
_TICK_BEATS, _TICK_SECONDS = 200, 25  # the most and the least over which intervals are held against a clock
_HOW_TO_SAY = "Name the column `RR (ms)`, `RR (s)`, `beat time (s)`, `beat time (ms)` or `beat sample`"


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
    """`column` holds the beats, in units of `seconds`.

    Beside intervals, `clock` is a column of their times, and `also` are columns with further intervals of each row.
    """

    holds: Holds
    column: int
    seconds: float
    clock: int | None = None
    rate: float = BEAT_TIME_RATE
    also: tuple[int, ...] = ()


def _known(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _climbs(values: np.ndarray) -> bool:
    steps = np.diff(_known(values))
    return len(steps) > 0 and bool((steps > 0).mean() > 0.8 and (steps < 0).sum() <= max(1, 0.05 * len(steps)))


def _unit_of(usual: float, column: Column) -> float | None:
    """The seconds in one unit, if `usual` can be the time between beats in the column's own unit, or in s or ms."""
    stated = seconds_in(column.unit)
    low, high = _STATED_SECONDS if stated else _INTERVAL_SECONDS
    return next((unit for unit in ([stated] if stated else (1.0, 1e-3)) if low <= usual * unit <= high), None)


def _times_layout(columns: Sequence[Column], at: int, request: Request, named: bool) -> BeatLayout | None:
    column = columns[at]
    values = _known(column.values)
    steps = np.diff(values)
    if not _climbs(values):
        return None
    usual = float(np.median(steps))
    if not named and (len(values) < _FEWEST_UNNAMED or np.mean(np.abs(steps - usual) < 1e-4 * usual) > 0.95):
        return None  # a counter or a steady clock
    seconds = _unit_of(usual, column)
    if seconds_in(column.unit) or (values % 1).any():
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
    also = _further_intervals(columns, at)
    if _IN_SAMPLES.search(column.name) and INTERVAL_NAME.search(column.name):
        return BeatLayout(Holds.INTERVALS, at, 1 / request.rate(None), clock, request.rate(None), also)
    if "1024" in column.name:
        return BeatLayout(Holds.INTERVALS, at, _BLUETOOTH_TICK, clock, also=also)
    if "tick" in column.name.lower() and not seconds_in(column.unit):
        raise EcgError(f"The unit of {column.name!r} is not known. Name it `RR (ms)`, `RR (s)` or `RR (1/1024 s)`.")
    seconds = _unit_of(float(np.median(values)), column)
    return BeatLayout(Holds.INTERVALS, at, seconds, clock, also=also) if seconds else None


def _further_intervals(columns: Sequence[Column], at: int) -> tuple[int, ...]:
    """The columns after `at` that are named alike, as `rr1, rr2, rr3` are in a log with a Bluetooth packet a row."""
    first = columns[at]
    stem = re.sub(r"[\W\d_]", "", first.name)
    also = tuple(takewhile(lambda i: re.sub(r"[\W\d_]", "", columns[i].name) == stem, range(at + 1, len(columns))))
    if not (stem and also):
        return ()
    if (columns[also[0]].values > 0).all() and columns[also[0]].name != first.name:
        raise EcgError(
            f"{first.name!r} and {columns[also[0]].name!r} could be successive intervals, or two series of them. "
            "Give one interval a row."
        )
    further = np.concatenate([columns[i].values for i in also])
    ratios = further[further > 0] / np.median(first.values[first.values > 0])
    if len(ratios) and not 0.3 < np.median(ratios) < 3:
        raise EcgError(f"The cells after {first.name!r} have no name, and are no intervals. Name their columns.")
    return also


def listed_intervals(name: str, unit: str, cells: Sequence[str]) -> list[Column]:
    """A column of intervals whose cells are lists, such as `[703, 691]`, as one column for each place in a list.

    There are none if it is another kind of column, or if what parts the numbers is a decimal or thousands mark.
    """
    if not INTERVAL_NAME.search(name):
        return []
    whole = "\n".join(cell for cell in set(cells) if bare(cell))
    bracketed = bool(re.search(r"[\[\](){}]", whole))
    several = bracketed or re.search(r"\d[,;| ]+\d", whole)
    if not several or re.search(r"[^\d\s.,;|'\[\](){}]", whole):
        return []
    lists = [re.findall(r"\d+(?:\.\d+)?", cell) for cell in cells]
    if not 0 < max(map(len, lists)) <= MOST_PACKET_INTERVALS:
        return []
    values = np.array([found + ["nan"] * (MOST_PACKET_INTERVALS - len(found)) for found in lists], float)
    if not bracketed:
        first, further = values[np.isfinite(values[:, 1]), 0], _known(values[:, 1:])
        low, high = np.quantile(further, [0.1, 0.9])
        if not np.median(first) / 2.5 < low <= high < 2.5 * np.median(first):
            return []
    return [Column(name, unit, column) for column in values.T]


def _by_name(columns: Sequence[Column], request: Request, has_kinds: bool) -> BeatLayout | None:
    for at, column in enumerate(columns):
        vague = _VAGUE_INTERVAL_NAME.fullmatch(column.name) and len(columns) == 1
        if column.is_clock or not (vague or INTERVAL_NAME.search(column.name)) or TIME_NAME.search(column.name):
            continue
        # Beside a signal, the latest interval is repeated or left out on most rows.
        changes = np.mean(np.abs(np.diff(column.values)) > 0) if len(column.values) > 1 else 1.0
        beside_signal = changes < 0.1 and any(PLAIN_NAME.fullmatch(other.name) for other in columns)
        if not beside_signal and (layout := _intervals_layout(columns, at, request)):
            return layout
    for at, column in enumerate(columns):
        of_beats = _BEAT_NAME.search(column.name) or INTERVAL_NAME.search(column.name)
        timed = has_kinds and (TIME_NAME.search(column.name) or _IN_SAMPLES.search(column.name))
        if (of_beats or timed) and (layout := _times_layout(columns, at, request, named=True)):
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
    if len(columns) > 2 or len(values) < _FEWEST_UNNAMED or is_ecg(column.name) is False:
        return None
    if len(columns) == 1 and _climbs(values):
        return _times_layout(columns, at, request, named=False)
    layout = _intervals_layout(columns, at, request)
    if layout is None or np.quantile(values, 0.02) * layout.seconds < _INTERVAL_SECONDS[0] or not np.ptp(values):
        return None
    if len(columns) == 2:
        first = columns[0]
        if _climbs(first.values) and _are_steps_of(column.values, first.values):
            return layout._replace(clock=0)
        if not (INDEX_NAME.fullmatch(first.name) and (np.diff(first.values) == 1).all()):
            return None
    verdict = bool(seconds_in(column.unit)) or looks_like_intervals(values, request.sampling_rate)
    if verdict is None:
        raise EcgError(
            f"Its values, about {np.median(values):g}, could be RR intervals or the samples of a signal. "
            f"{_HOW_TO_SAY}; for a signal, pass --sampling-rate (sampling_rate=) and --lead 0 (leads=[0])."
        )
    return layout if verdict else None


def find_beat_layout(
    columns: Sequence[Column], request: Request, has_kinds: bool = False, by_values: bool = True
) -> BeatLayout | None:
    """How a table holds beats, judged from its first rows; None if it may hold a signal.

    Args:
        columns: Those of numbers or clock times.
        request: A lead that is asked for by its name, or in a table without names, is a signal.
        has_kinds: Whether a further column gives each row's kind of beat.
        by_values: Whether a column without a telling name may hold beats.
    """
    asked = {str(lead).casefold() for lead in request.leads or ()}
    if not columns or any(is_ecg(c.name) or millivolts(c.unit) or c.name.casefold() in asked for c in columns):
        return None
    layout = _by_name(columns, request, has_kinds)
    return layout or (_by_values(columns, request) if by_values and not asked else None)


def are_beats(kinds: Sequence[str]) -> np.ndarray:
    """Which rows of a column of beat kinds are beats."""
    return np.array([kind not in _NO_BEAT and kind.lower() not in _NO_BEAT[:3] for kind in kinds], bool)


def _check_none_empty(rows: np.ndarray, where: Callable[[int], str], what: str, fix: str) -> None:
    """`rows` are those that have a value."""
    if len(skips := np.flatnonzero(np.diff(rows) > 1)):
        missing = rows[-1] - rows[0] + 1 - len(rows)
        raise EcgError(f"It has no {what} at {where(int(rows[skips[0]]) + 1)} ({missing:,} in all). {fix}")


def _check_order(times: np.ndarray, rows: np.ndarray, where: Callable[[int], str], slack: float = 0.0) -> None:
    if len(back := np.flatnonzero(np.diff(times) < -slack)):
        raise EcgError(
            f"Time runs backwards at {where(int(rows[back[0] + 1]))}. Sort the rows, or split the file there."
        )


def _in_seconds(stamps: np.ndarray, usual_interval: float) -> np.ndarray | None:
    """From the first, the times of rows that hold a beat or a packet of them; None if they are no such times."""
    steps = np.diff(stamps)
    if len(steps) < 2 or not np.isfinite(stamps).all() or not (steps > 0).any():
        return None
    beats_a_step = np.median(steps[steps > 0]) / usual_interval
    unit = next((unit for unit in (1, 1e-3, 1e-6, 1e-9) if 0.3 < beats_a_step * unit < 100), None)
    return None if unit is None else (stamps - stamps[0]) * unit


def _from_intervals(layout: BeatLayout, columns: Sequence[Column], where: Callable[[int], str]) -> np.ndarray:
    """The beats' times. They move later wherever a column of times shows that some were not logged."""
    table = np.stack([columns[at].values for at in (layout.column, *layout.also)], axis=1) * layout.seconds
    if len(negative := np.nonzero(table < 0)[0]):
        raise EcgError(f"The interval at {where(int(negative[0]))} is negative. Correct it, or delete that row.")
    rows, intervals = np.nonzero(table > 0)[0], table[table > 0]
    ends = np.cumsum(intervals)
    stamps = None if layout.clock is None else _in_seconds(columns[layout.clock].values[rows], np.median(intervals))
    if stamps is None:
        in_packets = len(columns) > 1 and any(map(_HEART_RATE_NAME.search, (column.name for column in columns)))
        if len(rows) == len(np.unique(rows)) and not in_packets:  # a packet may come between two beats
            fix = (
                "Later beats would be placed too early. Add a column of times, or delete such rows if no time was lost."
            )
            _check_none_empty(rows, where, "interval", fix)
        return np.append(0, ends)
    _check_order(stamps, rows, where, _LOST_SECONDS)
    if layout.seconds == 1e-3 and not columns[layout.column].unit and _outruns(ends, stamps):
        ends *= _BLUETOOTH_TICK / layout.seconds
    skipped = np.diff(stamps) - np.diff(ends)
    if np.mean(np.abs(skipped) < _SAME_SECONDS) > 0.3 and skipped.min() > -_INTERVAL_SECONDS[0]:
        # They are the beats' own times. After a skip, as Empatica makes many, an interval also places the beat before.
        before = (stamps[1:] - np.diff(ends))[skipped > _INTERVAL_SECONDS[0]]
        return np.append(0, ends[0] + np.sort([*stamps, *before]))
    rises = lasting_rises(stamps - ends)
    return np.append(0, ends + np.append(0, np.cumsum(np.where(rises > _LOST_SECONDS, rises, 0))))


def _outruns(ends: np.ndarray, stamps: np.ndarray) -> bool:
    """Whether intervals that were taken for ms gain on the clock as Bluetooth's ticks would, by 2.4%."""
    apart = min(len(ends) // 2, _TICK_BEATS)
    elapsed = stamps[apart:] - stamps[:-apart]
    if np.median(elapsed) < _TICK_SECONDS or elapsed.min() <= 0:
        return False
    return bool(abs(np.median((ends[apart:] - ends[:-apart]) / elapsed) - 1.024) < 0.006)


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
        _check_none_empty(rows, where, "time", "A lost beat would pass for a pause. Fill it in, or delete the row.")
        if len(times) and (start_time is not None or not 0 <= times[0] < MAX_DAYS * 86_400):
            times = times - times[0]
    if len(times) < 2:
        raise EcgError("It holds fewer than two beats. Give a longer recording.")
    check_size(times[-1] * layout.rate, 1, layout.rate)
    return BeatTimes(np.unique(np.rint(times * layout.rate)), layout.rate, start_time=start_time)
