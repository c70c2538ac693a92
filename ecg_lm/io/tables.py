"""From a table's columns, whether a file or a DataFrame holds them, to a recording."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import EcgError
from .beat_columns import BEAT_KIND_NAME, Column, are_beats, find_beat_layout, from_beat_columns, listed_intervals
from .channels import Request, check_size, recording_of, time_of_day
from .column_names import INDEX_NAME, RATE_NAME, TIME_NAME, name_and_unit, seconds_in
from .evidence import keep_ecg
from .leads import is_ecg, select_channels
from .recording import MAX_LEADS, BeatTimes, Recording, Source, default_leads
from .times import Steady, checked_rate, looks_like_time, place_rows
from .units import millivolts

if TYPE_CHECKING:
    import pandas as pd

CUT_OUT_BEATS = (
    "Single cut-out beats, as in Kaggle's MIT-BIH table, have lost the rhythm around them and whose they are, so they "
    "cannot be tokenized or split by patient. Use the whole records with their annotations: "
    "`load_database('mitdb', download=True)`, or `ecg-lm finetune FOLDER --task beats`."
)
_MOST_BEAT_SAMPLES, _MOST_CLASSES = 400, 20
_TELLING_ROWS = 100  # so many that climb are times, even in the last column


class Roles(NamedTuple):
    """What a table's columns are for.

    Attributes:
        signals: The columns that may be leads.
        clock: The column that best places the rows in time.
        seconds: In one unit of the clock; None if unknown; 0 if it numbers the rows.
        rates: From columns that hold nothing but the sampling rate.
    """

    signals: list[int]
    clock: int | None
    seconds: float | None
    rates: set[float]


def find_roles(columns: Mapping[int, Column], counter: int | None = None) -> Roles:
    """From the first rows of the columns of numbers or times, by position. `counter` is known to number the rows."""
    signals, rates = [], set()
    clocks: list[tuple[int, int, float | None]] = []  # each with its rank, 0 for the finest
    numeric = [at for at, column in columns.items() if not column.is_clock and np.isfinite(column.values).any()]
    for at, (name, unit, values, is_clock) in columns.items():
        known, seconds = values[np.isfinite(values)], seconds_in(unit)
        telling = len(values) > _TELLING_ROWS or at < max(numeric, default=0)
        if is_ecg(name):
            signals.append(at)
        elif is_clock:
            clocks.append((2, at, 1.0))
        elif RATE_NAME.fullmatch(name) and len(np.unique(known)) == 1:
            rates.add(float(known[0]))
        elif TIME_NAME.search(name):
            clocks.append((0 if seconds else 1, at, seconds))
        elif at == counter:
            clocks.append((3, at, 0))
        elif len(numeric) > 1 and telling and looks_like_time(values[:1000]):
            counts = np.median(np.diff(known[:1000])) == 1 or bool(name and INDEX_NAME.fullmatch(name))
            clocks.append((3, at, 0) if counts and not seconds else (1, at, seconds))
        else:
            signals.append(at)
    _, clock, seconds = min(clocks, default=(0, None, None))
    return Roles(signals, clock, seconds, rates)


@dataclass
class Table:
    """The chosen columns, and what is known of their times.

    Attributes:
        values: `(rows, columns)`, in mV where a column's unit is a voltage.
        names: One a column; empty where it has none.
        leads: The same, with a default for each empty one.
        units: One a column.
        stated: A rate that the source states.
        hinted: A frequency that it mentions, which may be the rate.
        times: One a row, or their even course.
        seconds: In one unit of `times`; None if unknown; 0 if they are row numbers.
        where: Names a row for an error.
    """

    values: np.ndarray
    names: list[str]
    leads: list[str]
    units: list[str]
    stated: float | None = None
    hinted: float | None = None
    times: np.ndarray | Steady | None = None
    seconds: float | None = None
    where: Callable[[int], str] = "row {}".format
    start_time: datetime.time | None = None


def from_table(table: Table, request: Request) -> Recording:
    """Unpack rows of several samples, place the rows in time, and settle the rate."""
    values = table.values
    leads = table.leads
    units = table.units
    times = table.times
    each = 1
    check_not_beats(values)
    if request.leads is None and (unpacked := unpack_rows(values, table.names)):
        values, firsts, leads = unpacked
        units = [units[i] for i in firsts]
        each = len(values) // len(table.values)
        if isinstance(times, Steady):
            times = Steady(times.first, times.step / each)
        elif times is not None:
            times = np.pad(times[:, None], ((0, 0), (0, each - 1)), constant_values=np.nan).ravel()
    if values.shape[1] > min(MAX_LEADS, len(values)):
        raise EcgError(
            f"It has {len(values):,} rows of {values.shape[1]} signals. Give one recording a file, with one sample "
            "a row and one lead a column, or choose columns with --lead (leads=)."
        )
    stated = table.stated
    if stated is None and request.sampling_rate is None and table.hinted and (times is None or table.seconds == 0):
        stated = checked_rate(table.hinted, values, request, "A frequency in its header")
    if times is None:
        rate = request.rate(stated)
        check_size(len(values), values.shape[1], rate)
    else:
        values, rate = place_rows(values, times, table.seconds, stated, request, lambda row: table.where(row // each))
    return replace(recording_of(values, rate, leads, units, table.start_time), named=any(table.names))


def check_not_beats(values: np.ndarray) -> None:
    """Refuse `(rows, columns)` with a beat a row: each scaled from 0 to 1, or with a class number at one end."""
    if len(values) < 2 or not MAX_LEADS < values.shape[1] <= _MOST_BEAT_SAMPLES:
        return
    values = np.nan_to_num(values[:1000].astype(float))
    inner = values[:, 1:-1]
    ends = (values[:, 0], values[:, -1])
    labelled = (inner % 1).any() and any(np.isin(end, range(-1, _MOST_CLASSES)).all() for end in ends)
    scaled = inner.min() == 0 and np.mean(values[:, :-1].max(axis=1) == 1) > 0.5
    if labelled or scaled:
        raise EcgError(f"Its rows seem to hold one beat each, in {values.shape[1]} columns. {CUT_OUT_BEATS}")


def unpack_rows(values: np.ndarray, names: Sequence[str]) -> tuple[np.ndarray, list[int], list[str]] | None:
    """If each row holds several samples of a lead: one sample a row, and each lead's first column and name."""
    stems = [re.sub(r"[\s_.#\[(]*\d+[\])]?$", "", name) for name in names]
    groups = {stem: [i for i, other in enumerate(stems) if other == stem] for stem in stems}
    if len({len(columns) for columns in groups.values()}) > 1 or len(groups) == len(names):
        return None
    named = all(re.fullmatch(r"samples?", stem, re.I) for stem in groups)
    if not (named or all(_runs_on(values[:20_000, columns]) for columns in groups.values())):
        return None
    signal = np.stack([values[:, columns].ravel() for columns in groups.values()], axis=1)
    return signal, [columns[0] for columns in groups.values()], [stem or "0" for stem in groups]


def _runs_on(block: np.ndarray) -> bool:
    """Whether each row leads into the next as its cells lead into each other."""
    block = block[np.isfinite(block).all(axis=1)][:5000].astype(float)
    if len(block) < 8 or block.shape[1] < 2:
        return False
    down = np.abs(np.diff(block, axis=0)).mean()
    across = np.abs(np.diff(block, axis=1)).mean()
    around = np.abs(block[1:, 0] - block[:-1, -1]).mean()
    return bool(max(across, around) < 0.8 * down and around < 4 * across)


def from_frame(frame: "pd.DataFrame | pd.Series", request: Request, names: Sequence[str] | None = None) -> Source:
    """Read a DataFrame or Series with a sample or a beat a row. `names` picks columns, or else renames them."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.shape[1] > max(len(frame), MAX_LEADS) and all(is_ecg(str(name)) for name in frame.index):
        frame = frame.T
    check_not_beats(frame.head(1000).select_dtypes("number").to_numpy(float, na_value=np.nan))
    if frame.shape[1] > len(frame) or frame.empty:
        raise EcgError(f"The table has shape {frame.shape}. Give one sample a row, and one lead a column.")
    series = [column for _, column in frame.items()]
    index = frame.index
    if index.nlevels == 1 and (index.dtype.kind in "Mmf" or TIME_NAME.search(str(index.name))):
        series.append(index.to_series(name=index.name if TIME_NAME.search(str(index.name)) else "time"))
    columns = {at: column for at, cells in enumerate(series) if (column := _frame_column(cells))}
    if names is None and (beats := _frame_beats(series, columns, request)):
        return beats
    if len(series) == 1 and columns and not columns[0].is_clock:
        roles = Roles([0], None, None, set())
    else:
        roles = find_roles(columns)

    own = [columns[at].name for at in roles.signals]
    leads = [name or default for name, default in zip(own, default_leads(len(own)), strict=True)]
    asked = request.leads
    if names is not None and set(names) <= set(leads):
        asked = asked or names
    elif names is not None:
        if len(names) != len(leads):
            raise EcgError(f"{len(names)} lead names for the columns {', '.join(leads)}. Give one name a column.")
        own = leads = list(names)
    picked = select_channels(leads, asked, [columns[at].unit for at in roles.signals])
    chosen = [columns[roles.signals[i]] for i in picked]
    table = Table(
        np.stack([column.values * (millivolts(column.unit) or 1.0) for column in chosen], axis=1),
        [own[i] for i in picked],
        [leads[i] for i in picked],
        [column.unit for column in chosen],
        stated=min(roles.rates, default=None),
    )
    if roles.clock is not None:
        table.times, table.seconds = columns[roles.clock].values, roles.seconds
        table.start_time = _frame_start(series, columns)
    recording = from_table(table, request)
    return keep_ecg(recording) if names is None and asked is None and any(own) else recording


def _name_of(cells: "pd.Series") -> tuple[str, str]:
    return name_and_unit(cells.name) if isinstance(cells.name, str) else ("", "")


def _frame_column(cells: "pd.Series") -> Column | None:
    """None unless it holds numbers or times."""
    import pandas as pd

    name, unit = _name_of(cells)
    if cells.dtype.kind not in "bMm":
        with suppress(ValueError, TypeError):
            return Column(name, unit, cells.to_numpy(float, na_value=np.nan))
    if is_ecg(name) and cells.dtype.kind not in "Mm":
        raise EcgError(f"The column {name!r} is not numeric. Convert it, with NaN for a missing sample.")
    if TIME_NAME.search(name) and cells.dtype.kind == "O":
        cells = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
    if cells.dtype.kind not in "Mm" or cells.isna().all():
        return None
    seconds = (cells - cells.min()) / pd.Timedelta(seconds=1)
    return Column(name, "s", seconds.to_numpy(float, na_value=np.nan), is_clock=True)


def _frame_start(series: list["pd.Series"], columns: Mapping[int, Column]) -> datetime.time | None:
    """The time of day of the first timestamp that does not count from zero."""
    dated = [series[at] for at, column in columns.items() if column.is_clock and series[at].dtype.kind != "m"]
    first = str(dated[0].dropna().iloc[0]) if dated else ""
    return None if first.startswith("1970-01-01") else time_of_day(first)


def _frame_beats(series: list["pd.Series"], columns: Mapping[int, Column], request: Request) -> BeatTimes | None:
    """The beats of a table whose column names say that it holds some."""
    if any(is_ecg(column.name) for column in columns.values()):
        return None
    found, kinds = [], None
    for at, cells in enumerate(series):
        name, unit = _name_of(cells)
        if BEAT_KIND_NAME.fullmatch(name):
            kinds = are_beats([str(kind) for kind in cells.fillna("")])
        elif at in columns:
            found.append(columns[at])
        else:
            found += listed_intervals(name, unit, [str(cell) for cell in cells.fillna("")])
    if kinds is not None:
        found = [column._replace(values=column.values[kinds]) for column in found]
    layout = find_beat_layout(found, request, has_kinds=kinds is not None, by_values=False)
    return None if layout is None else from_beat_columns(layout, found, start_time=_frame_start(series, columns))
