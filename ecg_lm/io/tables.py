"""From a table's columns, wherever they came from, to a recording."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import EcgError
from .channels import Request, check_size, common_unit
from .packets import unpack_rows
from .recording import MAX_LEADS, Recording
from .times import Steady, checked_rate, place_rows

CUT_OUT_BEATS = (
    "Single cut-out beats, as in Kaggle's MIT-BIH table, have lost the rhythm around them and whose they are, so they "
    "cannot be tokenized or split by patient. Use the whole records with their annotations: "
    "`load_database('mitdb', download=True)`, or `ecg-lm finetune FOLDER --task beats`."
)
_MOST_BEAT_SAMPLES, _MOST_CLASSES = 400, 20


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
        stated = checked_rate(table.hinted, values, request, "A frequency in its title")
    if times is None:
        rate = request.rate(stated)
        check_size(len(values), values.shape[1], rate)
    else:
        values, rate = place_rows(values, times, table.seconds, stated, request, lambda row: table.where(row // each))
    return Recording(values, rate, leads, common_unit(leads, units), table.start_time)
