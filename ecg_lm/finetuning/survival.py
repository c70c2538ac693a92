"""The task `survival`: whether the events are enough, the horizon, and from log hazards to chances.

What is saved with the model gives no patient's time away. The baseline hazard is kept only at round times, between any
two of which several patients had the event.
"""

from collections.abc import Iterable, Sequence
from decimal import ROUND_FLOOR, Context

import numpy as np

from ..errors import Problems
from ..models.survival import EVENT, TIME, BaselineHazard
from .covariates import FEWEST_NAMED
from .records import LabelledData, Record, groups_of
from .split import Plan

FEWEST_EVENTS = 10  # patients with the event, in all; the usual rule asks as many for one coefficient of a Cox model
_FEWEST_EVENTS_IN = {"train": 5, "validation": 1, "test": 1}
_SHARES_OF_FOLLOW_UP = np.linspace(0, 1, 41)[1:] ** 2  # where the hazard may be kept: it changes most early on


def _rounded_down(value: float, digits: int) -> float:
    return float(Context(digits, ROUND_FLOOR).create_decimal(f"{value:.6g}"))


def follow_up(records: Iterable[Record]) -> float:
    """A round time until which several patients were still followed."""
    longest = {record.group: record.values[TIME] for record in sorted(records, key=lambda r: r.values[TIME])}
    return _rounded_down(sorted(longest.values())[-FEWEST_NAMED:][0], digits=2)


def patients_with_event(records: Iterable[Record]) -> int:
    return len(groups_of(record for record in records if record.values[EVENT]))


def _check_events(data: LabelledData, plan: Plan, problems: Problems) -> None:
    advice = "There are too few events to fit. Add patients who had the event, or change the split:"
    if (count := patients_with_event(data.records)) < FEWEST_EVENTS:
        problems.add(advice, f"{count} patients have a {data.classes[0]} of 1, and {FEWEST_EVENTS} are needed")
        return
    for splits in (plan.final, *plan.folds.values()):
        for name, fewest in _FEWEST_EVENTS_IN.items():
            if splits[name] and (count := patients_with_event(splits[name])) < fewest:
                problems.add(advice, f"{count} patients of a {name} split have the event, and it needs {fewest}")


def plan_horizon(data: LabelledData, plan: Plan, horizon: float | None, problems: Problems) -> float | None:
    """One that every model's follow-up covers; by default the median time, rounded down. The events are checked."""
    _check_events(data, plan, problems)
    if problems.found:
        return None
    covered = min(follow_up(splits["train"] + splits["validation"]) for splits in (plan.final, *plan.folds.values()))
    if not covered:
        problems.add("Name the column of follow-up times with --time-column:", f"{data.time_column} is nearly all 0")
        return None
    if horizon is None:
        median = np.median([record.values[TIME] for record in data.records if record.values[TIME]])
        return min(_rounded_down(float(median), digits=1), covered)
    if not (isinstance(horizon, int | float) and 0 < horizon <= covered):
        advice = f"Give a --horizon above 0 and up to {covered:g}, in the unit of {data.time_column!r}:"
        problems.add(advice, f"the follow-up does not cover {horizon!r}")
    return horizon


def _knots(records: Sequence[Record]) -> list[float]:
    """Round times from 0 to the end of the follow-up, with several patients' events between each two."""
    end = follow_up(records)
    events = [record for record in records if record.values[EVENT]]

    def enough_between(start: float, stop: float) -> bool:
        return len(groups_of(record for record in events if start < record.values[TIME] <= stop)) >= FEWEST_NAMED

    knots = [0.0]
    for time in (_rounded_down(share * end, digits=2) for share in _SHARES_OF_FOLLOW_UP):
        if enough_between(knots[-1], time) and enough_between(time, end):
            knots.append(time)
    return [*knots, end]


def fit_hazard(log_hazards: np.ndarray, records: Sequence[Record], data: LabelledData) -> BaselineHazard:
    """The likeliest baseline hazard that is constant between the knots: each span's events over its time at risk."""
    assert data.horizon
    truth, knots = np.array([record.values for record in records]), _knots(records)
    spans = np.searchsorted(knots[1:], truth[:, TIME])  # after the last knot, one more than there are
    events = np.bincount(spans, truth[:, EVENT], len(knots))[:-1]
    time_at_risk = np.clip(truth[:, TIME, None] - knots[:-1], 0, np.diff(knots))  # (records, spans)
    rates = events / (np.exp(log_hazards) @ time_at_risk)
    cumulative = [0.0, *(float(f"{value:.4g}") for value in np.cumsum(rates * np.diff(knots)))]
    return BaselineHazard(knots, cumulative, str(data.time_column), data.horizon)
