"""The report's tables, from a summary."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..analysis.events import NOISE_LABEL
from ..analysis.holter import ECTOPICS, PAUSE_SECONDS
from .excerpt import beat_colour, episode_colour
from .markup import Markup, tag
from .text import (
    BEAT_NAMES,
    HRV_NAMES,
    INTERVAL_NAMES,
    SHORT_NAMES,
    capital,
    clock,
    pause_at,
    percent,
    quantity,
    rate_at,
    run_at,
    span,
    when,
)

_TIMED_NAMES = {"N": "on time", "S": "early", "Q": "probably no beat"}
_GROUPS = ("beats", "singles", "couplets", "runs")
_NOTHING = "·"


def table(title: str, rows: Sequence[Sequence[Any]], heads: Sequence[Markup] = (), style: str = "") -> Markup:
    """The first cell of each row names it."""
    lines = (tag("tr", tag("th", first), (tag("td", cell) for cell in rest)) for first, *rest in rows)
    return tag("table", tag("caption", title), tag("thead", heads), tag("tbody", lines), class_=style)


def key(name: str, colour: str) -> Markup:
    return tag("span", tag("i", style=f"background:{colour}"), name, class_="key")


def _head(*names: str) -> Markup:
    return tag("tr", (tag("th", name) for name in names))


def _label(label: str, names: dict[str, str]) -> list[str]:
    return [tag("b", label, style=f"color:{beat_colour(label)}"), " ", names.get(label, "")]


def episode_table(summary: dict[str, Any]) -> Markup:
    """A row for each kind of episode that was found."""
    rows = [
        (
            key(capital(found["text"]), episode_colour(found["label"])),
            f"{found['episodes']:,}",
            span(found["duration_s"]),
            percent(summary["holter"]["burden"][found["label"]]["share"]),
            span(found["longest"]["duration_s"]),
            when(found["longest"]),
        )
        for found in summary["findings"]
    ]
    return table("", rows, [_head("Kind", "Episodes", "In all", "Burden", "Longest", "which begins at")], "wide")


def beat_tables(summary: dict[str, Any]) -> Iterator[Markup]:
    """The counts of beats, and the median intervals or, for beat times, the missed and extra beats."""
    total, faults = max(1, summary["beats"]), summary["beat_faults"]
    names = _TIMED_NAMES if faults else BEAT_NAMES
    counts = {label: count for label, count in summary["beat_counts"].items() if count is not None}
    yield table("Beats", [(_label(label, names), f"{n:,}", percent(n / total)) for label, n in counts.items()])
    if faults:
        rows = [(f"{capital(kind)} beats", f"{faults[kind]:,}") for kind in ("missed", "extra")]
        yield table("Left out of the variability", [*rows, ("Share of the beats", percent(faults["share"]))])
        return
    intervals = [(INTERVAL_NAMES[name], quantity(value, "{:.0f} ms")) for name, value in summary["intervals"].items()]
    yield table(f"Median intervals in lead {summary['lead']}", intervals)


def _ectopic_titles(holter: dict[str, Any]) -> dict[str, str]:
    """The kinds of ectopic beat that could be told."""
    return {name: capital(name) for name in ECTOPICS} if holter["ventricular"] else {"supraventricular": "Early"}


def holter_tables(holter: dict[str, Any]) -> Iterator[Markup]:
    """Heart rate and pauses, then each kind of ectopic beat."""
    rate, pauses = holter["heart_rate"], holter["pauses"]
    rows = [
        ("Lowest", rate_at(rate["lowest"])),
        ("Mean", quantity(rate["mean_bpm"], "{:.0f} bpm")),
        ("Highest", rate_at(rate["highest"])),
        (f"Pauses of {PAUSE_SECONDS:g} s or more", f"{pauses['count']:,}"),
        ("Longest pause", pause_at(pauses["longest"])),
    ]
    yield table("Heart rate", rows)
    for name, title in _ectopic_titles(holter).items():
        rows = [(capital(group), f"{holter[name][group]:,}") for group in _GROUPS[1:]]
        rows += [(capital(which), run_at(holter[name][f"{which}_run"])) for which in ("longest", "fastest")]
        yield table(f"{title} beats", rows)


def hrv_table(hrv: dict[str, Any]) -> Markup:
    rows = [(name, quantity(hrv[figure], pattern)) for figure, (name, pattern) in HRV_NAMES.items()]
    return table("Heart rate variability", [("NN intervals", f"{hrv['nn_intervals']:,}"), *rows])


def _hour(hour: dict[str, Any], kinds: list[str]) -> list[str]:
    rate = hour["heart_rate"]
    rates = (rate["lowest"] and rate["lowest"]["bpm"], rate["mean_bpm"], rate["highest"] and rate["highest"]["bpm"])
    counts = [*(hour[name][group] for name in _ectopic_titles(hour) for group in _GROUPS), hour["pauses"]["count"]]
    return [
        (hour["clock"] or clock(hour["time_s"]))[:-3],
        f"{hour['judged_s'] / 60:.0f}",
        f"{hour['beats']:,}",
        *(_NOTHING if bpm is None else f"{bpm:.0f}" for bpm in rates),
        *(f"{count:,}" if count else _NOTHING for count in counts),
        *(span(seconds, brief=True) if (seconds := hour["burden"][kind]["duration_s"]) else _NOTHING for kind in kinds),
    ]


def hourly_table(summary: dict[str, Any]) -> Markup:
    """A row an hour, with a column for each kind of episode that was found."""
    kinds = [found["label"] for found in summary["findings"] if found["label"] != NOISE_LABEL]
    titles = _ectopic_titles(summary["holter"]).values()
    groups = {"": 3, "Heart rate": 3, **dict.fromkeys(titles, len(_GROUPS)), " ": 1, "Time in": len(kinds)}
    above = tag("tr", (tag("th", name, colspan=width, class_="group") for name, width in groups.items() if width))
    ectopics = ("All", "Single", "Pairs", "Runs") * len(titles)
    names = (SHORT_NAMES.get(kind, kind) for kind in kinds)
    below = _head("From", "Min. read", "Beats", "Low", "Mean", "High", *ectopics, "Pauses", *names)
    return table("", [_hour(hour, kinds) for hour in summary["holter"]["hours"]], [above, below], "wide hours")
