"""Every paper's classifier from scratch, through `finetune`, on the two held-out transfer tasks with twelve leads."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from ecg_lm.training.metrics import mean_of, ranking_scorer

from .common import recorded
from .elp import NETWORKS
from .intervals import with_interval
from .tables import Table
from .transfer import METHODS
from .transfer_tasks import FOLDS, TASKS, cases, sides

_TASKS = ("age", "st-t")
_PAPERS = NETWORKS | {"mlp": "MLP", "feature_cnn": "Four-layer CNN", "clsa": "CLSA"}


def _row(title: str, key: str, method: str, **options: Any) -> dict[str, Any]:
    row: dict[str, Any] = {"Model": title}
    rankers, patients = [], []
    for task in _TASKS:
        data, areas = cases(task), []
        for seed in range(FOLDS):
            split = sides(data, seed, 1.0)
            run = partial(METHODS[method], data, split, seed, **options)
            truth = data.labels[split["test"]] > 0
            scores = np.array(recorded(f"paper-classifiers/{task}-{key}-{seed}", run))
            areas.append(roc_auc_score(truth, scores))
            rankers.append(ranking_scorer(truth, scores))
            patients.append(np.array(data.patients)[split["test"]])
        row[TASKS[task].question] = float(np.mean(areas))
    edges = np.cumsum([len(own) for own in patients])[:-1]

    def mean(weights: np.ndarray) -> float | None:
        return mean_of([rank(own)["auroc"] for rank, own in zip(rankers, np.split(weights, edges), strict=True)])

    return row | {"Mean": with_interval(mean, np.concatenate(patients))}


def paper_classifiers() -> Iterator[Table]:
    rows = [_row(title, name, "finetune", architecture=name) for name, title in _PAPERS.items()]
    rows += [_row("A CNN on the raw signal", "raw", "cnn"), _row("From `base-v2`", "base", "finetune")]
    yield Table(
        "paper-classifiers",
        f"Test AUROC on {len(cases(_TASKS[0]).labels)} twelve-lead records of Chapman, the mean of {FOLDS} folds by "
        "patient. Each network has its default size and `finetune`'s default settings. CLSA reads time steps, and the "
        "others `wave-v2`.",
        rows,
    )
