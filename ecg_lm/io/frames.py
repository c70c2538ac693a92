"""DataFrames of samples: columns by name, with a time column or index."""

import datetime
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..errors import EcgError
from .beat_columns import BEAT_KIND_NAME, Column, are_beats, find_beat_layout, from_beat_columns
from .beat_times import BeatTimes, Source
from .channels import Request, time_of_day
from .evidence import keep_ecg
from .formats.text.rates import RATE_NAME
from .formats.text.titles import name_and_unit
from .leads import is_ecg, select_channels
from .recording import default_leads
from .tables import Table, check_not_beats, from_table
from .times import INDEX_NAME, TIME_NAME, looks_like_time
from .units import SECONDS, millivolts

if TYPE_CHECKING:
    import pandas as pd


class _Clock(NamedTuple):
    times: np.ndarray
    seconds: float | None  # as `place_rows` takes it
    start_time: datetime.time | None = None


def _numbers(column: "pd.Series") -> np.ndarray | None:
    try:
        return None if column.dtype.kind in "bMm" else column.to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError):
        return None


def _clock(column: "pd.Series", name: str, unit: str) -> _Clock | None:
    """A column's times, if it holds times or row numbers."""
    import pandas as pd

    named = bool(TIME_NAME.search(name)) and not is_ecg(name)
    values = _numbers(column)
    first = str(next(iter(column.dropna()), ""))
    if values is None and named and column.dtype.kind == "O":
        column = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
    if column.dtype.kind in "Mm" and column.notna().any():
        times = ((column - column.min()) / pd.Timedelta(seconds=1)).to_numpy(float, na_value=np.nan)
        dated = column.dtype.kind == "M" and not first.startswith("1970-01-01")
        return _Clock(times, 1.0, time_of_day(first) if dated else None)
    if values is None or is_ecg(name):
        return None
    if named:
        return _Clock(values, SECONDS.get(unit.lower()))
    if len(values) > 100 and looks_like_time(values):
        counts = (name and INDEX_NAME.fullmatch(name)) or np.nanmedian(np.diff(values)) == 1
        return _Clock(values, 0 if counts else SECONDS.get(unit.lower()))
    return None


def _beat_times(columns: list["pd.Series"], titles: list[tuple[str, str]], request: Request) -> BeatTimes | None:
    """The beats of a table whose titles say that it has one a row."""
    if any(is_ecg(name) for name, _ in titles):
        return None
    kinds = next((c for c, (name, _) in zip(columns, titles, strict=True) if BEAT_KIND_NAME.fullmatch(name)), None)
    rows = slice(None) if kinds is None else are_beats([str(kind) for kind in kinds.fillna("")])
    found, start_time = [], None
    for column, (name, unit) in zip(columns, titles, strict=True):
        if (values := _numbers(column)) is not None:
            found.append(Column(name, unit, values[rows]))
        elif clock := _clock(column, name, unit):
            found.append(Column(name, "s", clock.times[rows], is_clock=True))
            start_time = start_time or clock.start_time
    layout = find_beat_layout(found, request, has_kinds=kinds is not None, by_values=False)
    return None if layout is None else from_beat_columns(layout, found, start_time=start_time)


def from_frame(frame: "pd.DataFrame | pd.Series", request: Request, names: Sequence[str] | None = None) -> Source:
    """Read a DataFrame or Series with a sample or a beat a row. `names` picks columns, or else renames them."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.shape[1] > max(len(frame), 64) and all(is_ecg(str(name)) for name in frame.index):
        frame = frame.T
    check_not_beats(frame.head(1000).select_dtypes("number").to_numpy(float, na_value=np.nan))
    if frame.shape[1] > len(frame) or frame.empty:
        raise EcgError(f"The table has shape {frame.shape}. Give one sample a row, and one lead a column.")
    titles = [name_and_unit(title) if isinstance(title, str) else ("", "") for title in frame.columns]
    columns = [frame.iloc[:, i] for i in range(len(titles))]
    if names is None and (beats := _beat_times(columns, titles, request)):
        return beats
    clocks = {i: clock for i, title in enumerate(titles) if len(titles) > 1 and (clock := _clock(columns[i], *title))}
    signals = {i: x for i, column in enumerate(columns) if i not in clocks and (x := _numbers(column)) is not None}
    if augmented := [n for i, (n, _) in enumerate(titles) if is_ecg(n) and i not in signals and i not in clocks]:
        raise EcgError(f"The column {augmented[0]!r} is not numeric. Convert it, with NaN for a missing sample.")
    rates = {i: np.unique(x[np.isfinite(x)]) for i, x in signals.items() if RATE_NAME.fullmatch(titles[i][0])}
    stated = next((float(found[0]) for found in rates.values() if len(found) == 1), None)
    signals = {i: x for i, x in signals.items() if i not in rates}
    own = [titles[i][0] for i in signals]
    found = [name or default for name, default in zip(own, default_leads(len(own)), strict=True)]
    leads = request.leads
    if names is not None and set(names) <= set(found):
        leads = leads or names
    elif names is not None:
        if len(names) != len(found):
            raise EcgError(f"{len(names)} lead names for the columns {', '.join(found)}. Give one name a column.")
        own = found = list(names)
    units = [titles[i][1] for i in signals]
    chosen = select_channels(found, leads, units)
    values = list(signals.values())
    signal = np.stack([values[i] * (millivolts(units[i]) or 1.0) for i in chosen], axis=1)
    table = Table(signal, [own[i] for i in chosen], [found[i] for i in chosen], [units[i] for i in chosen], stated)

    times, index = list(clocks.values()), frame.index
    if index.nlevels == 1 and (index.dtype.kind in "Mmf" or TIME_NAME.search(str(index.name))):
        times += filter(None, [_clock(index.to_series(), *name_and_unit(str(index.name or "time")))])
    if times:
        table.times, table.seconds, table.start_time = min(times, key=lambda c: (c.seconds == 0, c.seconds is None))
    recording = from_table(table, request)
    return keep_ecg(recording) if names is None and leads is None and any(own) else recording
