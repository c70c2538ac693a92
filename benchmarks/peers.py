"""Accuracy, time and memory beside sleepecg, NeuroKit2 and openecg. Run it on a quiet machine."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.errors import require
from ecg_lm.recipes import waves as recipe

from . import jobs
from .measure import Job, measure
from .tables import Table

_MINUTES_5 = 5 / 60
# A task's hours, then for each package its job and the hours that are really run. The first peer is the yardstick.
_TASKS: dict[str, tuple[float, dict[str, tuple[Callable[[], Job], float]]]] = {
    "R peaks": (
        24,
        {
            "sleepecg": (jobs.sleepecg_peaks, 24),
            "NeuroKit2": (jobs.neurokit_peaks, 24),
            "openecg": (jobs.openecg_peaks, 24),
            "ecg-lm": (jobs.our_peaks, 24),
            "ecg-lm, on to token ids": (jobs.our_tokens, 24),
            "ecg-lm, on to beat labels": (jobs.our_beats, 24),
        },
    ),
    "Full analysis": (
        24,
        {
            "openecg": (jobs.openecg_analysis, _MINUTES_5),
            "NeuroKit2": (jobs.neurokit_analysis, _MINUTES_5),
            "ecg-lm": (jobs.our_analysis, 24),
        },
    ),
    "Delineation": (1, {"openecg": (jobs.openecg_waves, 1), "ecg-lm": (jobs.our_waves, 1)}),
}


def _speed() -> Table:
    table = []
    for task, (hours, packages) in _TASKS.items():
        costs = {name: measure(make, run) for name, (make, run) in packages.items()}
        seconds = {name: costs[name].seconds * hours / run for name, (_, run) in packages.items()}
        for name, (_, run) in packages.items():
            row = {"Task": f"{task}, {hours} h", "Package": name, "Seconds": seconds[name]}
            row["Speed, first of task = 1"] = next(iter(seconds.values())) / seconds[name]
            table.append(row | {"Peak MB": round(costs[name].megabytes) if run == hours else None})
    return Table(
        "peers-speed",
        "MIT-BIH's 48 first leads joined; the faster of two runs after a warm-up, each package in a process of its "
        "own. Memory is beyond the input. The peers' full analyses (`openecg.report`, `ecg_process`) are scaled from "
        "5 minutes; they delineate every beat, while ours is beats, episodes, Holter figures and the intervals of "
        "a 20-minute sample, so the work is not the same.",
        table,
        2,
    )


def _neurokit_waves(row: Row) -> np.ndarray:
    nk = require("neurokit2", "peers")
    rate = int(row["sampling_rate"])
    # A lead on which it fails counts as one in which it found nothing.
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        clean = nk.ecg_clean(row["array"].ravel(), rate)
        peaks = nk.ecg_peaks(clean, rate)[1]["ECG_R_Peaks"]
        marks = nk.ecg_delineate(clean, peaks, rate, method="prominence")[1] | {"ECG_R_Peaks": peaks}
        waves = np.array(
            [
                (kind, *wave)
                for kind, name in enumerate("PRT")
                for wave in zip(*(marks[f"ECG_{name}_{part}"] for part in ("Onsets", "Peaks", "Offsets")), strict=False)
            ]
        )
        waves = waves[np.isfinite(waves).all(axis=1)].astype(np.int64)
        return waves[waves[:, 1].argsort()]
    return np.empty((0, 4), np.int64)


def _accuracy() -> Table:
    ludb = list(load_database("ludb", split="test"))
    table: dict[str, dict[str, Any]] = {name: {"Package": name} for name in ("NeuroKit2", "ecg-lm")}
    theirs = recipe.lead_scores(ludb, [_neurokit_waves(row) for row in ludb])
    for name, scores in (("NeuroKit2", theirs), ("ecg-lm", recipe.evaluate("waves"))):
        table[name] |= {
            f"Boundary F1, {leads}": report["f1"] for leads, report in zip(theirs, scores.values(), strict=True)
        }
    return Table(
        "peers-accuracy",
        'Wave boundaries on LUDB\'s test records (NeuroKit2 with `method="prominence"`). The shipped weights never saw '
        "them. openecg trained on these LUDB records, so it has no score there.",
        list(table.values()),
        4,
    )


def peers() -> Iterator[Table]:
    yield _speed()
    yield _accuracy()
