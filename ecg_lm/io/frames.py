"""DataFrames of samples: columns by name, with a time column or index."""

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import EcgError
from .channels import Request, time_of_day
from .evidence import keep_ecg
from .formats.text.rates import RATE_NAME
from .formats.text.titles import name_and_unit
from .leads import is_ecg, select_channels
from .recording import Recording, default_leads
from .tables import Table, from_table
from .times import INDEX_NAME, TIME_NAME, looks_like_time
from .units import SECONDS, millivolts


class _Clock(NamedTuple):
    times: np.ndarray
    seconds: float | None  # as `place_rows` takes it
    start_time: datetime.time | None = None


def _numbers(column: Any) -> np.ndarray | None:
    try:
        return None if column.dtype.kind in "bMm" else column.to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError):
        return None


def _clock(column: Any, name: str, unit: str) -> _Clock | None:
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


def from_frame(frame: Any, request: Request, names: Sequence[str] | None = None) -> Recording:
    """Read a DataFrame or Series with one sample a row. `names` picks columns, or else renames them."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    if frame.shape[1] > max(len(frame), 64) and all(is_ecg(str(name)) for name in frame.index):
        frame = frame.T
    if frame.shape[1] > len(frame) or frame.empty:
        raise EcgError(f"The table has shape {frame.shape}. Give one sample a row, and one lead a column.")
    titles = [name_and_unit(title) if isinstance(title, str) else ("", "") for title in frame.columns]
    columns = [frame.iloc[:, i] for i in range(len(titles))]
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
