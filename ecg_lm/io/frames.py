"""DataFrames of samples: columns by name, with a time column or index."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import EcgError
from .channels import Request
from .leads import is_ecg, select_channels
from .recording import Recording, default_leads
from .text.titles import name_and_unit
from .times import INDEX_NAME, TIME_NAME, looks_like_time, place_rows
from .units import SECONDS, millivolts


def _numbers(column: Any) -> np.ndarray | None:
    try:
        return None if column.dtype.kind in "bMm" else column.to_numpy(float, na_value=np.nan)
    except (ValueError, TypeError):
        return None


def _clock(column: Any, name: str, unit: str) -> tuple[np.ndarray, float | None] | None:
    """A column's times and their unit as `place_rows` takes it, if it holds times or row numbers."""
    import pandas as pd

    named = bool(TIME_NAME.search(name)) and not is_ecg(name)
    values = _numbers(column)
    if values is None and named and column.dtype.kind == "O":
        column = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True).where(column.notna())
    if column.dtype.kind in "Mm" and column.notna().any():
        return ((column - column.min()) / pd.Timedelta(seconds=1)).to_numpy(float, na_value=np.nan), 1.0
    if values is None or is_ecg(name):
        return None
    if named:
        return values, SECONDS.get(unit.lower())
    if len(values) > 100 and looks_like_time(values):
        counts = (name and INDEX_NAME.fullmatch(name)) or np.nanmedian(np.diff(values)) == 1
        return values, 0 if counts else SECONDS.get(unit.lower())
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
    if spoiled := [n for i, (n, _) in enumerate(titles) if is_ecg(n) and i not in signals and i not in clocks]:
        raise EcgError(f"The column {spoiled[0]!r} is not numeric. Convert it, with NaN for a missing sample.")
    found = [titles[i][0] or default for i, default in zip(signals, default_leads(len(signals)), strict=True)]
    leads = request.leads
    if names is not None and set(names) <= set(found):
        leads = leads or names
    elif names is not None:
        if len(names) != len(found):
            raise EcgError(f"{len(names)} lead names for the columns {', '.join(found)}. Give one name a column.")
        found = list(names)
    chosen = select_channels(found, leads)
    kept = [list(signals)[i] for i in chosen]
    signal = np.stack([signals[i] * (millivolts(titles[i][1]) or 1.0) for i in kept], axis=1)

    times = list(clocks.values())
    index = frame.index
    if index.nlevels == 1 and (index.dtype.kind in "Mmf" or TIME_NAME.search(str(index.name))):
        times += filter(None, [_clock(index.to_series(), *name_and_unit(str(index.name or "time")))])
    if not times:
        return Recording(signal, request.rate(None), [found[i] for i in chosen])
    best = min(times, key=lambda clock: (clock[1] == 0, clock[1] is None))
    signal, rate = place_rows(signal, *best, None, request, lambda row: f"row {row}")
    return Recording(signal, rate, [found[i] for i in chosen])
