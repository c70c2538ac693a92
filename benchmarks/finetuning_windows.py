"""`finetune --task windows` on two tasks, from beat times alone and with the same defaults."""

import tempfile
from collections.abc import Iterator

import pandas as pd

from ecg_lm.data import load_database
from ecg_lm.finetuning import finetune
from ecg_lm.training.metrics import Report

from .finetuning import database_folder, with_interval
from .tables import Table

_FOLDS = 5


def _nights(database: str) -> pd.DataFrame:
    table = load_database(database, split="all", signals=False).select_columns(["record", "patient"]).to_pandas()
    return pd.DataFrame({"file": table["record"] + ".qrs", "patient": table["patient"]})


def _af_spans() -> pd.DataFrame:
    """A row for each stretch of one rhythm. Flutter counts as AF."""
    rows = []
    for row in load_database("afdb", split="all", signals=False):
        starts = row["rhythm_starts"].tolist()
        about = {"file": f"{row['record']}.qrs", "patient": row["patient"]}
        for start, end, rhythm in zip(starts, [*starts[1:], row["length"]], row["rhythms"], strict=True):
            rows.append(about | {"start": start, "end": end, "label": "af" if rhythm in ("AFIB", "AFL") else "other"})
    return pd.DataFrame(rows).query("end > start")


def _rows(name: str, test: Report) -> list[dict[str, object]]:
    scores = {"AUROC": "macro_auroc", "Accuracy": "accuracy", "Kappa": "kappa"}
    share, baseline = "Error in a night's share", test["baseline"]
    ours = {title: with_interval(test, key) for title, key in scores.items()}
    theirs = {title: baseline[key] for title, key in scores.items()}
    ours |= {"Accuracy, mean over people": test["patient_mean_accuracy"], share: test["nights"]["mae"]}
    return [
        {"Task": name, "Model": "`finetune`"} | ours,
        {"Task": "", "Model": "Baseline"} | theirs | {share: baseline["nights"]["mae"]},
    ]


def finetune_windows() -> Iterator[Table]:
    nights = _nights("apnea-ecg")
    same_night = nights["file"].replace("c06.qrs", "c05.qrs")
    runs = {
        "Apnea by the minute, new people": ("apnea-ecg", nights, "apn"),
        "Apnea by the minute, new nights": ("apnea-ecg", nights.assign(patient=same_night), "apn"),
        "AF by the half minute, new people": ("afdb", _af_spans(), None),
    }
    rows = []
    for name, (database, labels, extension) in runs.items():
        with tempfile.TemporaryDirectory() as output:
            folder = database_folder(database)
            metrics = finetune(folder, output, labels=labels, task="windows", annotations=extension, folds=_FOLDS)
        rows += [row | {"Blind": "no"} for row in _rows(name, metrics["test"])]
    yield Table(
        "finetune-windows",
        f"`ecg-lm finetune --task windows --folds {_FOLDS}` on beat times: Apnea-ECG's 35 learning nights "
        "of 24 people, and afdb's 25 recordings, where flutter counts as AF. For new nights the folds are by night, "
        "so a person may be on both sides, as in the Challenge's own split; the intervals are then over nights. "
        "The baseline is boosted trees on heart-rate spectra of seven windows. "
        "The model was designed on both databases.",
        rows,
    )
