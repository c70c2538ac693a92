"""A few records of each database, and recipes that make few examples from them and take two steps."""

import os
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from ecg_lm import training
from ecg_lm.recipes.corpus import lessons
from ecg_lm.recipes.corpus.records import Rhythm

FILES = {
    "mitdb": ["10[01].*", "118.*"],
    "svdb": ["80[0-3].*"],
    "qtdb": ["sele01[01]*"],
    "vfdb": ["418.*", "420.*"],
    "cudb": ["cu0[13].*"],
    "ludb": ["data/?.*"],
    "cinc2017": ["REFERENCE*", "training2017/REFERENCE*", "training2017/A000[0-3]?.*"],
    "cinc2015": ["a103l.*", "a527l.*", "f414s.*", "v233l.*", "v549l.*"],
    "afpdb": ["[np]0[1-3].*"],
    "afdb": ["04[01]*", "05261*"],
    "aftdb": ["a0*", "n06*"],
    "ltafdb": ["0[017].*"],
    "apnea-ecg": ["a0[1-3].*", "*.txt"],
    "vitaldb": ["*_10??.csv"],
    "ecgiddb": ["Person_0*/rec_[12].*"],
    "bidmc": ["bidmc_csv/bidmc_[01]*"],
    "ecg-abp": ["10?.*"],
    "nstdb": ["*"],
    "ptbxl": ["scp_statements.csv", "records100/00000"],
    "ptbxl-reports": ["*.csv"],
}
COUNTS = {
    "corpus.labelled": {
        "_HOLTER_EXCERPTS": 8,
        "_SYNTHETIC_RECORDS": 12,
        "_HARD_NEGATIVES": 6,
        "_EXCERPTS_A_PATIENT": 4,
        "_NOISES": 20,
        "_SPED_UP": 8,
        "_DRIFTING": 4,
        "_SURGICAL": 12,
        "_HALVED": 4,
    },
    "corpus.lessons": {
        "PLAYERS": dict.fromkeys(lessons.PLAYERS, 2),
        **dict.fromkeys(("_SPOILED", "_HEARTLESS", "_REMIXED", "_SPED_UP", "_FLUTTER_RUNS", "_STEADY_PIECES"), 4),
        "_ROCKED": 4,
        **dict.fromkeys(("_EXCERPTS_OF_AF", "_EXCERPTS_OF_ECTOPY", "_RARE_COPIES", "_DRIFTS"), 1),
    },
    "corpus.arrests": {"_EXCERPTS": {Rhythm.VF: 1, Rhythm.VT: 1}, "_STANDSTILLS": 4, "_FIBRILLATIONS": 4},
    "corpus.trials": {"_PLAYED": 1, "_TIMED_EVERY": 100},
    "beats": {"_EXCERPTS": 0.2},
    "corpus.twelve_lead": {"_BLENDS": 4, "_LENGTHENED": 2, "_LOOK_ALIKES": 8, "_RARE_COPIES": 1},
    "corpus.measured": {"_MEASURED_EVERY": 12},
    "corpus.beat_times": {
        "_EXCERPTS": {"ltafdb": 4, "afdb": 4, "vitaldb": 4, "holters": 4},
        "_SYNTHETIC_EXCERPTS": 4,
        "_MOST_STRETCHES": 2,
    },
    "corpus.unlabelled": {"_LONGEST_SECONDS": 60},
    "detector": {"_EXAMPLES": 20, "_EXTREMES": 10, "_NOISES": 20},
    "interference": {"_STRIPS": 150, "_SEARCHED": 20, "_SAMPLED": 20},
    "rhythm": {"_STRIPS_A_HOLTER": 3, "_STRIPS_OF_AFPDB": 1, "_SYNTHETIC": 6, "_NOISES": 2},
    "translator": {"_GAPS": 20},
}


@pytest.fixture(scope="package")
def few_records(data_dir, tmp_path_factory):
    folder = tmp_path_factory.mktemp("few")
    for name, patterns in FILES.items():
        for path in (path for pattern in patterns for path in (data_dir / name).glob(pattern)):
            link = folder / path.relative_to(data_dir)
            link.parent.mkdir(parents=True, exist_ok=True)
            os.symlink(path, link)
    table = pd.read_csv(data_dir / "ptbxl" / "ptbxl_database.csv", nrows=900)
    chosen = (table.index < 50) | table["scp_codes"].str.contains("AFLT|STACH|CLBBB")
    chosen[table[table["scp_codes"].str.contains("AFIB")].groupby("strat_fold").head(2).index] = True
    table[chosen].to_csv(Path(folder, "ptbxl", "ptbxl_database.csv"), index=False)
    return str(folder)


@pytest.fixture
def brief(monkeypatch):
    """Returns the list of each training's losses."""
    train, losses = training.train, []

    def two_steps(model, data, settings, **options):
        history = train(model, data, replace(settings, max_steps=2, batch_size=min(8, settings.batch_size)), **options)
        losses.append(history[-1]["loss"])
        return history

    monkeypatch.setattr(training, "train", two_steps)
    learn = training.train_timestep_tokenizer
    monkeypatch.setattr(
        training, "train_timestep_tokenizer", lambda *data, **options: learn(*data, **options | {"steps": 20})
    )
    for module, counts in COUNTS.items():
        for name, count in counts.items():
            monkeypatch.setattr(f"ecg_lm.recipes.{module}.{name}", count)
    return losses
