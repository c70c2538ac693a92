"""Time and memory beside sleepecg, NeuroKit2 and openecg, on the same work. Run it on a quiet machine."""

from collections.abc import Callable, Iterator

from . import jobs
from .measure import Job, measure
from .tables import Table

# A task's hours, and each package's job. Ours is last.
_TASKS: dict[str, tuple[float, dict[str, Callable[[], Job]]]] = {
    "R peaks, 24 hours": (
        24,
        {
            "sleepecg": jobs.sleepecg_peaks,
            "NeuroKit2": jobs.neurokit_peaks,
            "openecg": jobs.openecg_peaks,
            "ecg-lm": jobs.our_peaks,
        },
    ),
    "Analysis with every beat delineated, 10 minutes": (
        1 / 6,
        {"NeuroKit2": jobs.neurokit_analysis, "openecg": jobs.openecg_analysis, "ecg-lm": jobs.our_full_analysis},
    ),
    "Delineation, an hour": (1, {"openecg": jobs.openecg_waves, "ecg-lm": jobs.our_waves}),
}


def peers() -> Iterator[Table]:
    rows = []
    for task, (hours, packages) in _TASKS.items():
        costs = {name: measure(make, hours) for name, make in packages.items()}
        for name, cost in costs.items():
            row = {"Task": task, "Package": name, "Seconds": cost.seconds}
            rows.append(row | {"Times ours": cost.seconds / costs["ecg-lm"].seconds, "Peak MB": round(cost.megabytes)})
    yield Table(
        "peers-speed",
        "MIT-BIH's first leads joined; the faster of two runs after a warm-up, each package in a process of its own. "
        "Nothing is scaled. Memory is beyond the input. The analyses are `ecg_process`, `openecg.report`, and our "
        "`summary()` with `intervals()`.",
        rows,
        2,
    )
