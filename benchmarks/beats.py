"""Beat labels on unseen patients."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ecg_lm.recipes import beats as recipe

from .common import cached, f1
from .tables import Table


def beats() -> Iterator[Table]:
    checkpoints = ["beats", *(cached(f"beats-{seed}", partial(recipe.train, seed=seed)) for seed in (1, 2))]
    reports = [recipe.evaluate(checkpoint) for checkpoint in checkpoints]
    rows = [
        {
            "Data": data,
            "Class": label,
            "Beats": reports[0][data]["classes"][label]["support"],
            **{
                name.capitalize(): float(np.mean([report[data]["classes"][label][name] or 0 for report in reports]))
                for name in ("sensitivity", "precision", "f1")
            },
            "F1 by seed": ", ".join(f"{f1(report[data], label):.3f}" for report in reports),
        }
        for data in reports[0]
        for label in "NSVF"
    ]
    yield Table(
        "beats",
        "The mean of three seeds of the `beats` recipe (3 epochs); the first is the shipped checkpoint. Each record's "
        "first lead goes through the pipeline with its own peaks, and missed and extra beats count as errors. svdb's "
        "14 test records are those whose number divides by 4.",
        rows,
    )
    records = [
        {"Record": record}
        | {
            f"{label} {title}": classes[label][name]
            for label in "SV"
            for title, name in (("beats", "support"), ("F1", "f1"))
        }
        for record, classes in reports[0]["mitdb ds2"]["records"].items()
    ]
    yield Table(
        "beats-by-record", "The shipped checkpoint on DS2. An empty F1: no such beat, and none claimed.", records, 2
    )
