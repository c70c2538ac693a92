"""Folds, and fitting a model on one of them."""

import json
import pickle
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from ecg_lm import EcgWaveTokenizer, training
from ecg_lm.storage import atomic_file, write_text
from ecg_lm.training.batches import Examples, recording_example
from ecg_lm.training.metrics import Report
from ecg_lm.vocabulary import count_vectors

from .tables import RESULTS, ROOT

Fold = tuple[np.ndarray, np.ndarray]
_CLUSTERED_BEATS = 15_000


def folds(labels: Any, count: int, patients: Any = None) -> list[Fold]:
    """Stratified training and test indices; by patient if patients are given."""
    splitter = (StratifiedKFold if patients is None else StratifiedGroupKFold)(count, shuffle=True, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a class may have fewer members than there are folds
        return list(splitter.split(labels, labels, patients))


def take(data: Sequence[Any], indices: np.ndarray) -> list[Any]:
    return [data[i] for i in indices]


def labels_of(data: Examples) -> np.ndarray:
    return np.array([example["labels"] for example in data])


def tokenized(tokenizer: Any, source: Sequence[Any], known_peaks: bool = False) -> list[Any]:
    """Each labelled row as an example. A row with no signal needs `known_peaks`."""
    return [
        recording_example(
            tokenizer.encode_recording(
                row["array"] if len(row["array"]) else None,
                row["sampling_rate"],
                peaks=row["peaks"] if known_peaks else None,
            ),
            row["label"],
        )
        for row in source
    ]


def refitted(source: Sequence[Any], fold: Fold, known_peaks: bool = False) -> tuple[Any, list[Any]]:
    """A vocabulary fitted on a fold's training side, and every row as an example in it.

    For folds over MIT-BIH or PTB-XL's training records, some of which the shipped vocabularies have seen.
    """
    signals = [{name: row[name] for name in ("array", "sampling_rate")} for row in take(source, fold[0])]
    tokenizer = EcgWaveTokenizer.train(signals, max_beats=_CLUSTERED_BEATS, held_out=())
    return tokenizer, tokenized(tokenizer, source, known_peaks)


def held_out_logits(
    data: Examples, splits: Sequence[Fold], fit: Callable[[list[Any]], Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the test examples of some folds, and their logits from the model that `fit` gives for each."""
    logits = [row for train, test in splits for row in training.predict(fit(take(data, train)), take(data, test))]
    return np.concatenate([test for _, test in splits]), np.stack(logits)


def fitted(model: Any, data: Examples, settings: training.TrainSettings, **options: Any) -> Any:
    training.train(model, data, settings, **options)
    return model


def logistic_regression(**options: Any) -> Any:
    return make_pipeline(StandardScaler(), LogisticRegression(max_iter=300, **options))


def count_baseline(data: Examples, splits: Sequence[Fold], size: int) -> tuple[np.ndarray, np.ndarray]:
    """As `held_out_logits`, by logistic regression on the square roots of the tokens' shares."""
    x = np.sqrt(count_vectors((example["input_ids"] for example in data), size))
    y = labels_of(data)
    scores = [logistic_regression(C=0.01).fit(x[train], y[train]).predict_proba(x[test]) for train, test in splits]
    return np.concatenate([test for _, test in splits]), np.concatenate(scores)


def f1(report: Report, *labels: str) -> float:
    """The mean F1 of some classes."""
    return float(np.mean([report["classes"][label]["f1"] or 0.0 for label in labels]))


def remembered(name: str, compute: Callable[[], Any]) -> Any:
    """What `compute` gives, kept in `runs/` so that an interrupted benchmark resumes. Delete it to measure anew."""
    path = ROOT / "runs" / f"{name}.pickle"
    if not path.exists():
        result = compute()
        with atomic_file(path) as temporary:
            temporary.write_bytes(pickle.dumps(result))
    return pickle.loads(path.read_bytes())


def recorded(name: str, compute: Callable[[], Any]) -> Any:
    """As `remembered`, for a slow run's answers, which are committed so that folds can be added later."""
    path = RESULTS / "runs" / f"{name}.json"
    if not path.exists():
        write_text(path, json.dumps(compute(), separators=(",", ":"), default=np.ndarray.tolist) + "\n")
    return json.loads(path.read_text(encoding="utf-8"))


def cached(name: str, train: Callable[[Path], Any]) -> str:
    """The folder `runs/name`, trained now unless an earlier run finished it."""
    folder = ROOT / "runs" / name
    if not any(folder.glob("*.safetensors")):
        train(folder)
    return str(folder)
