"""The transfer benchmark's tasks: yes-or-no questions on recordings whose labels `base-v2` never saw.

The halves were fixed before any method ran. Chapman is only in the held-out one, so no default is tuned on it.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from sklearn.model_selection import train_test_split

from ecg_lm import Recording
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.signal.conditioning import condition

from .common import folds

SECONDS, FOLDS = 10, 3
_VALIDATION_SHARE = 0.2
_OLD_AGE = 65
_UNSEEN_SOURCES = ("cpsc_2018", "cpsc_2018_extra", "georgia", "ningbo")  # of cinc2021
_ST_T_CHANGES = {
    "nonspecific ST-T abnormality", "abnormal ST segment", "ST changes", "ST depression", "ST elevation",
    "abnormal T wave", "T wave inversion", "myocardial ischemia", "anterior ischemia", "inferior ischemia",
    "lateral ischemia",
}  # fmt: skip

Sides = dict[str, np.ndarray]


@dataclass(frozen=True)
class Task:
    """`answer` gives a row's label, or None to leave it out. Without `lead`, every lead is given."""

    question: str
    database: str
    answer: Callable[[Row], bool | None]
    lead: str | None = None


@dataclass(frozen=True)
class Cases:
    recordings: list[Recording]
    labels: np.ndarray
    patients: list[str]


def _has(*statements: str) -> Callable[[Row], bool]:
    return lambda row: bool(set(statements) & set(row["statements"]))


def _true_alarm(ventricular_tachycardia: bool) -> Callable[[Row], bool | None]:
    def answer(row: Row) -> bool | None:
        return bool(row["label"]) if (row["alarm"] == "ventricular_tachycardia") == ventricular_tachycardia else None

    return answer


def _is_female(row: Row) -> bool | None:
    return row["sex"] == "female" if row["sex"] else None


def _is_old(row: Row) -> bool | None:
    return None if np.isnan(row["age"]) else row["age"] >= _OLD_AGE


DEVELOPMENT = {
    "st-t-ii": Task("ST-T change", "cinc2021", _has(*_ST_T_CHANGES), "II"),
    "sex": Task("Sex", "cinc2021", _is_female),
    "hypertrophy": Task("Hypertrophy, without a unit", "ludb", _has("Left ventricular hypertrophy")),
    "other-alarms": Task("True alarm, other than VT", "cinc2015", _true_alarm(False)),
}
HELD_OUT = {
    "voltage-v5": Task("High voltage", "chapman", _has("left ventricular high voltage"), "V5"),
    "age": Task("Aged 65 or more", "chapman", _is_old),
    "st-t": Task("ST-T change", "chapman", _has(*_ST_T_CHANGES)),
    "vt-alarms": Task("True VT alarm", "cinc2015", _true_alarm(True)),
}
# For development too. They are in neither half, whose means can so be compared between releases.
THIRD_HOSPITAL = {
    "samitrop-sex": Task("Sex", "samitrop", _is_female),
    "samitrop-age": Task("Aged 65 or more", "samitrop", _is_old),
}
TASKS = DEVELOPMENT | HELD_OUT | THIRD_HOSPITAL


def _rows(database: str) -> Iterator[Row]:
    """A row a record. LUDB's loader gives a row a lead, so those are joined."""
    options: dict[str, Any] = {"sources": _UNSEEN_SOURCES} if database == "cinc2021" else {}
    rows = load_database(database, split="all", **options)
    if database != "ludb":
        yield from rows
        return
    for leads in rows.iter(len(STANDARD_LEADS)):
        first = {name: leads[name][0] for name in ("patient", "sampling_rate", "statements")}
        yield first | {"array": np.stack(leads["array"], axis=1), "leads": STANDARD_LEADS}


@cache
def cases(name: str) -> Cases:
    """The first ten seconds of each record, or the ten before its alarm."""
    task, found = TASKS[name], []
    for row in _rows(task.database):
        size = round(SECONDS * float(row["sampling_rate"]))
        stop = row.get("alarm_sample", size)
        if (label := task.answer(row)) is not None and len(row["array"]) >= stop:
            recording = Recording(row["array"][stop - size : stop].copy(), row["sampling_rate"], row["leads"])
            found.append((recording.select(task.lead) if task.lead else recording, int(label), str(row["patient"])))
    recordings, labels, patients = zip(*found, strict=True)
    return Cases(list(recordings), np.array(labels), list(patients))


def _fingerprints(rows: Iterable[Row]) -> np.ndarray:
    """The slope of lead II over the first five seconds, as unit vectors at 50 Hz."""
    leads = (condition(row["array"][:, 1], float(row["sampling_rate"]), 50, 20).signal[:250] for row in rows)
    slopes = np.diff(list(leads), axis=1)
    return slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-9)


def closest_likeness() -> dict[str, float]:
    """The highest correlation of a `cinc2021` record with one of each other database. A copy would be near 1."""
    tested = _fingerprints(_rows("cinc2021"))
    return {name: float((tested @ _fingerprints(_rows(name)).T).max()) for name in ("ptbxl", "chapman")}


def sides(data: Cases, seed: int, share: float) -> Sides:
    """The fold numbered `seed` tests. Of the other patients, `share` are kept, and a fifth of those validate."""
    rest, test = folds(data.labels, FOLDS, data.patients)[seed]
    rest = rest[np.unique(np.array(data.patients)[rest], return_index=True)[1]]  # a record a patient, so none crosses
    if share < 1:
        rest, _ = train_test_split(rest, train_size=share, stratify=data.labels[rest], random_state=seed)
    train, held = train_test_split(rest, test_size=_VALIDATION_SHARE, stratify=data.labels[rest], random_state=seed)
    return {"train": train, "validation": held, "test": test}
