"""A study's last two steps: the time to death in SaMi-Trop, and how far `evaluate` finds cohorts to lie apart."""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from transformers import PreTrainedConfig

from ecg_lm import read_recording
from ecg_lm.finetuning import finetune
from ecg_lm.finetuning.cohort import differences, summary_of, traits_of
from ecg_lm.finetuning.records import Record

from .finetuning import database_folder, with_interval
from .tables import Table

_OUTCOMES = ["exam_id", "age", "sex", "death", "years"]  # `normal_ecg` is sealed
_PTBXL_RECORDS = 1000


def death_scores(covariates: Sequence[str], output: str | Path, seed: int = 0) -> dict[str, Any]:
    folder = database_folder("samitrop")
    table = pd.read_csv(folder / "outcomes.csv", usecols=_OUTCOMES)
    options: dict[str, Any] = {"task": "survival", "label_column": "death", "time_column": "years", "folds": 5}
    labels = table.assign(file=table["exam_id"], patient=table["exam_id"]).drop(columns="exam_id")
    return finetune(folder, output, labels=labels, covariates=covariates, seed=seed, **options)["test"]


def finetune_survival() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as output:
        test = death_scores(["age", "sex"], output)
    low, high = test["covariates_alone"]["difference"]
    yield Table(
        "finetune-survival",
        f"Death among {test['patients']} people with Chagas disease in SaMi-Trop, of whom {test['events']} died, with "
        "the defaults and five folds. `base-v2` saw none of them. The gain over age and sex alone lies from "
        f"{low:+.3f} to {high:+.3f}. By {test['horizon']:g} years the model expected {test['expected']:.1%} to have "
        f"died, and {test['observed']:.1%} had.",
        [
            {"Model": "The ECG, age and sex", "Harrell's C": with_interval(test, "c_index")},
            {"Model": f"Baseline: {test['baseline']['name']}", "Harrell's C": test["baseline"]["c_index"]},
            {"Model": "Age and sex alone", "Harrell's C": with_interval(test["covariates_alone"], "c_index")},
        ],
    )


def _records(paths: Sequence[Path]) -> list[Record]:
    return [
        Record(path.name, "", "", None, None, None, group=path.name, traits=traits_of(read_recording(path)))
        for path in paths
    ]


def ptbxl_records() -> list[Record]:
    """The first training records, one for each patient."""
    table = pd.read_csv(database_folder("ptbxl") / "ptbxl_database.csv").drop_duplicates("patient_id")
    names = table.loc[table["strat_fold"] <= 8, "filename_lr"][:_PTBXL_RECORDS]
    return _records([database_folder("ptbxl") / f"{name}.hea" for name in names])


def evaluate_cohorts() -> Iterator[Table]:
    cohorts = {"PTB-XL": ptbxl_records()}
    for title, name in (("Chapman", "chapman"), ("SaMi-Trop", "samitrop")):
        cohorts[title] = _records(sorted(database_folder(name).rglob("*.hea")))
    print("ecg_lm.finetuning.cohort.PTBXL =", summary_of(cohorts["PTB-XL"]))
    rows = []
    for trained, known in cohorts.items():
        config = PreTrainedConfig(training_record={"cohort": summary_of(known[::2])})
        found = {scored: "; ".join(differences(records[1::2], config)) for scored, records in cohorts.items()}
        rows += [
            {"Trained on": trained, "Scored on": scored, "It says": found[scored] or "nothing"} for scored in found
        ]
    yield Table("evaluate-cohorts", "Half of each cohort stands for the training data, and half is scored.", rows)
