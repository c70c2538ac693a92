"""Whether `finetune` learns a change in one wave of one lead, for which pretraining had no label."""

import tempfile
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ecg_lm.data import load_database
from ecg_lm.finetuning import finetune

from .explanations import Plant, planted_row
from .tables import Table
from .transfer_tasks import FOLDS

_RECORDS = 240
_PLANTS = (
    Plant("II", "P", 0.15),
    Plant("V1", "P", -0.15),
    Plant("aVF", "QRS", -0.3),
    Plant("V2", "QRS", 1.0),
    Plant("V5", "QRS", 0.3),
    Plant("III", "ST", -0.3),
    Plant("V1", "ST", 0.3),
    Plant("V4", "ST", 0.3),
    Plant("aVL", "T", 0.3),
    Plant("V3", "T", -0.3),
    Plant("V6", "T", 0.3),
)


def transfer_planted() -> Iterator[Table]:
    chapman = load_database("chapman", split="all")
    records = list(chapman.select(np.random.default_rng(0).permutation(len(chapman))[:_RECORDS]))
    rows = []
    for plant in _PLANTS:
        data = [planted_row(row, plant if i % 2 else None) for i, row in enumerate(records)]
        with tempfile.TemporaryDirectory() as folder:
            test = finetune(pd.DataFrame(data), folder, folds=FOLDS)["test"]
        low, high = test["intervals"]["macro_auroc"]
        rows.append(
            {
                "Change": f"{plant.wave} in {plant.lead}, {plant.millivolts:+g} mV",
                "`finetune`": f"{test['macro_auroc']:.3f} [{low:.3f}, {high:.3f}]",
                "Its baseline": test["baseline"]["macro_auroc"],
            }
        )
    method = (
        f"A raised cosine is added to one wave of one lead, in every beat of half of {_RECORDS} Chapman records. "
        f"AUROC of `finetune --folds {FOLDS}`, with its 95% interval over the patients."
    )
    yield Table("transfer-planted", method, rows)
