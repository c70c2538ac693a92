"""SMOTE for recordings of equal length."""

import numpy as np
from datasets import Dataset

from ..errors import EcgError, require


def oversample(signals: np.ndarray, labels: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """`signals`, followed by blends of neighbours that bring every class up to the largest."""
    sampler = require("imblearn.over_sampling", "smote").SMOTE
    counts = np.unique(labels, return_counts=True)[1]
    if len(counts) < 2 or counts.min() < 2:
        raise EcgError(f"SMOTE needs two classes with two recordings each, but the counts are {counts.tolist()}.")
    neighbours = min(5, int(counts.min()) - 1)
    blended, more = sampler(random_state=seed, k_neighbors=neighbours).fit_resample(
        signals.reshape(len(signals), -1), labels
    )
    return blended.reshape(-1, *signals.shape[1:]), more


def smote(dataset: Dataset, seed: int = 0) -> Dataset:
    """Oversample the training split's rows that have one `label`. Returns `array`, `sampling_rate` and `label`.

    Other splits are refused: a blend of a test record in the training data would inflate every score.
    """
    plain = dataset.with_format(None)
    if "split" in plain.column_names and (others := set(plain["split"][:]) - {"train"}):
        raise EcgError(f"SMOTE is for the training side, but these rows include {sorted(others)}. Split first.")
    rows = [row for row in dataset.with_format("numpy") if row["label"] >= 0]
    if len({(row["array"].shape, row["sampling_rate"]) for row in rows}) != 1:
        raise EcgError("SMOTE blends samples, so it needs labelled recordings of one shape and rate. Crop them first.")
    signals, labels = oversample(
        np.stack([row["array"] for row in rows]), np.array([row["label"] for row in rows]), seed
    )
    columns = {"array": list(signals), "sampling_rate": [rows[0]["sampling_rate"]] * len(labels), "label": labels}
    return Dataset.from_dict(columns, plain.select_columns(list(columns)).features).with_format("numpy")
