"""Beat labels on unseen patients."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ecg_lm.recipes.beat_scores import FEWEST_BEATS, beat_report
from ecg_lm.training.metrics import Report, count_scores

from .tables import Table

_MODELS = (
    ("`beats-v2`, both leads", "beats-v2", None),
    ("`beats-v2`, first lead", "beats-v2", 0),
    ("`beats`", "beats", 0),
)


def _f1(records: dict[str, Any], label: str) -> str:
    """Pooled, and in brackets the mean over patients."""
    scores = [classes[label] for classes in records.values()]
    counts = np.sum([(s["hits"], s["false_alarms"], s["support"] - s["hits"]) for s in scores], axis=0)
    each = [s["f1"] for s in scores if s["support"] >= FEWEST_BEATS]
    return f"{count_scores(*counts)['f1']:.3f} ({np.mean(each):.3f})"


def _row(report: Report) -> dict[str, str]:
    ds2, svdb = report["mitdb ds2"]["records"], report["svdb test"]["records"]
    return {
        "DS2, V": _f1(ds2, "V"),
        "DS2, S without 232": _f1({record: classes for record, classes in ds2.items() if record != "232"}, "S"),
        "DS2, S": _f1(ds2, "S"),
        "svdb, V": _f1(svdb, "V"),
        "svdb, S": _f1(svdb, "S"),
        "False S in 219, 222, 231": ", ".join(
            str(ds2[record]["S"]["false_alarms"]) for record in ("219", "222", "231")
        ),
    }


def beats() -> Iterator[Table]:
    yield Table(
        "beats",
        "F1 of the shipped checkpoints, one seed each: pooled, and in brackets the mean over patients with at least "
        "ten such beats. Records go through the pipeline with its own peaks, and missed and extra beats count as "
        "errors. svdb's 14 test records are those whose number divides by 4.",
        [{"Model": name} | _row(beat_report(checkpoint, None, lead=lead)) for name, checkpoint, lead in _MODELS],
    )
