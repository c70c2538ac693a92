"""`finetune` beyond classes of recordings: age, waves and a new rhythm; its calibration; and what a run costs."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from transformers import AutoModelForTokenClassification

from ecg_lm import read_recording
from ecg_lm.data import load_database
from ecg_lm.finetuning import finetune
from ecg_lm.models.loading import load_pair
from ecg_lm.signal.conditioning import runs

from .tables import Table
from .waves import segment_scores

_UNSEEN_SOURCES = ("cpsc_2018", "cpsc_2018_extra", "georgia", "ningbo")
_COST_RECORDS, _STACKED_RECORDS, _CALIBRATION_RECORDS = 500, 20_000, 500
_DOUBTFUL = "A1388"  # of CPSC 2018: it swings by 33 mV, which `finetune` refuses
_OLD, _SEEDS = 75, 5
_SHORTEST_SECONDS = 3


def database_folder(database: str) -> Path:
    return Path(os.environ["ECG_LM_DATA"], database).expanduser()


def _command(folder: Path, table: pd.DataFrame, scratch: str, *options: str) -> tuple[dict[str, Any], Path]:
    """Run `ecg-lm finetune` in a process of its own. Returns its test scores and its folder."""
    labels = Path(scratch, "labels.csv")
    output = Path(scratch, "model")
    table.to_csv(labels, index=False)
    command = [sys.executable, "-m", "ecg_lm", "finetune", folder, "--labels", labels, "--output", output, *options]
    subprocess.run(list(map(str, command)), check=True, stdout=subprocess.DEVNULL)
    return json.loads((output / "metrics.json").read_text(encoding="utf-8"))["test"], output


def with_interval(scores: dict[str, Any], name: str, digits: int = 3) -> str:
    low, high = scores["intervals"][name]
    return f"{scores[name]:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def finetune_age() -> Iterator[Table]:
    rows = []
    databases: dict[str, dict[str, Any]] = {"chapman": {}, "cinc2021": {"sources": _UNSEEN_SOURCES}}
    for name, options in databases.items():
        data = load_database(name, split="all", **options).filter(lambda age: age > 0, input_columns="age")
        data = data.filter(lambda record: Path(record).stem != _DOUBTFUL, input_columns="record")
        data = data.select_columns(["array", "sampling_rate", "leads", "patient", "age"])
        with tempfile.TemporaryDirectory() as folder:
            test = finetune(data, folder, task="regression", label_column="age", folds=3)["test"]
        rows.append(
            {"Data": name, "Records": len(data), "Mean error, years": with_interval(test, "mae", 1)}
            | {"Baseline": f"{test['baseline']['mae']:.1f}", "Guessing the mean": f"{test['mean_guess_mae']:.1f}"}
            | {"Below that by": f"{1 - test['mae'] / test['mean_guess_mae']:.0%}"}
        )
    method = "Age from twelve leads with the defaults and three folds by patient. `base-v2` saw neither database."
    yield Table("finetune-age", method, rows)


def finetune_waves() -> Iterator[Table]:
    split = load_database("qtdb", paper_selection=True)
    records = [part.select_columns(["record", "patient", "split"]).to_pandas() for part in split.values()]
    with tempfile.TemporaryDirectory() as scratch:
        table = pd.concat(records).drop_duplicates()
        test, output = _command(database_folder("qtdb"), table, scratch, "--task", "waves", "--annotations", "pu")
        complete = segment_scores(*load_pair(output, AutoModelForTokenClassification), list(split["test"]), 900)
    shipped = segment_scores(*load_pair("waves", AutoModelForTokenClassification), list(split["test"]), 900)

    def row(name: str, scores: dict[str, Any], every_beat: Any) -> dict[str, Any]:
        return {
            "Model": name,
            "Complete beats": scores["macro_f1"],
            "Mean over patients": scores["patient_mean_f1"],
            "All beats": every_beat,
        }

    yield Table(
        "finetune-waves",
        "Macro F1 of the six segments, per sample, against ecgpuwave's labels, after `ecg-lm finetune qtdb --task "
        f"waves --annotations pu`, on the QT Database's {test['patients']} test patients. Complete beats have P, QRS "
        "and T all marked, as in the segmenter's paper.",
        [
            row("Fine-tuned", complete, with_interval(test, "macro_f1")),
            row("`waves` as shipped", shipped, test["baseline"]["macro_f1"]),
        ],
    )


def finetune_episodes() -> Iterator[Table]:
    """Runs of bundle-branch-block beats: a label that `episodes` lacks, and that intervals alone cannot show."""
    rows: list[dict[str, Any]] = []
    for record in load_database("mitdb", split="all").remove_columns("array"):
        if record["record"] == "201":  # the same person as 202, which is in DS2
            continue
        about = {"file": record["record"], "patient": record["patient"]}
        about["split"] = "test" if record["split"] == "ds2" else "train"
        symbols = np.array(record["beat_symbols"])
        peaks = np.array(record["peaks"])
        conducted = np.flatnonzero(np.isin(symbols, list("NLR")))
        spans = peaks[conducted[runs(symbols[conducted] != "N") - [0, 1]]] if len(conducted) else []
        long = [(start, end) for start, end in spans if end - start > _SHORTEST_SECONDS * record["sampling_rate"]]
        rows += [about | {"label": "bundle_block", "start": start, "end": end} for start, end in long] or [about]
    with tempfile.TemporaryDirectory() as scratch:
        test, _ = _command(database_folder("mitdb"), pd.DataFrame(rows), scratch, "--task", "episodes", "--epochs", "2")
    yield Table(
        "finetune-episodes",
        "`ecg-lm finetune mitdb --task episodes --epochs 2` with a row for each stretch of bundle branch block, which "
        "`episodes` has no label for. Trained on DS1 and the paced records, and scored by beat on DS2.",
        [
            {"Model": "Fine-tuned", "F1": with_interval(test, "macro_f1"), "AUROC": with_interval(test, "macro_auroc")},
            {"Model": "Baseline", "F1": test["baseline"]["macro_f1"], "AUROC": test["baseline"]["macro_auroc"]},
        ],
    )


def command_cost(data: Path, table: pd.DataFrame, *options: str) -> dict[str, float]:
    """Of one `ecg-lm finetune`. The memory is the most that any child of this process has used."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        _command(data, table, scratch, *options)
    seconds = time.perf_counter() - started
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    busy = used.ru_utime + used.ru_stime - before.ru_utime - before.ru_stime
    return {"Seconds": round(seconds), "CPU seconds": round(busy), "Peak memory, GB": used.ru_maxrss / 1e6}


def finetune_cost() -> Iterator[Table]:
    """Run it alone, for the sake of the memory."""
    files = sorted(path.absolute() for name in ("chapman", "cinc2021") for path in database_folder(name).rglob("*.hea"))
    files = [path for path in files if path.stem != _DOUBTFUL]
    table = pd.DataFrame({"file": files[:_COST_RECORDS], "label": np.arange(_COST_RECORDS) % 2})
    with tempfile.TemporaryDirectory() as empty:
        cost = command_cost(Path(empty), table, "--patience", "100")
    method = (
        f"`ecg-lm finetune` on {_COST_RECORDS} twelve-lead records at 500 Hz, from a cold start, with no early stop."
    )
    yield Table("finetune-cost", method, [cost], digits=1)


def finetune_stack() -> Iterator[Table]:
    """Run it alone, for the sake of the memory."""
    table = pd.read_csv(database_folder("ptbxl") / "ptbxl_database.csv")[:_STACKED_RECORDS]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "records.npy")
        with path.open("wb") as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": (len(table), 1000, 12)}
            np.lib.format.write_array_header_1_0(file, header)
            for name in table["filename_lr"]:
                file.write(read_recording(database_folder("ptbxl") / name).signal.astype("<f4").tobytes())
        labels = table[["patient_id"]].assign(label=table["sex"])
        cost = command_cost(path, labels, "--sampling-rate", "100", "--epochs", "1")
    method = f"`ecg-lm finetune --epochs 1` on one `.npy` of {len(table):,} twelve-lead records of PTB-XL."
    yield Table("finetune-stack", method, [cost], digits=1)


def _drawn(table: pd.DataFrame, count: int, prevalence: float, seed: int) -> pd.DataFrame:
    positives = round(count * prevalence)
    sizes = {"old": positives, "younger": count - positives}
    return pd.concat(table[table["label"] == label].sample(size, random_state=seed) for label, size in sizes.items())


def finetune_calibration() -> Iterator[Table]:
    table = pd.read_csv(database_folder("ptbxl") / "ptbxl_database.csv").drop_duplicates("patient_id")
    table = table.assign(file=table["filename_lr"] + ".hea", label=np.where(table["age"] >= _OLD, "old", "younger"))
    table["file"] = [str(database_folder("ptbxl") / name) for name in table["file"]]
    rows = []
    for prevalence in (0.02, 0.2):
        found = []
        for seed in range(_SEEDS):
            known = _drawn(table[table["strat_fold"] == 9], _CALIBRATION_RECORDS, prevalence, seed)
            new = _drawn(table[table["strat_fold"] == 10], _CALIBRATION_RECORDS, prevalence, seed)
            data = pd.concat([known.assign(split="train"), new.assign(split="test")])[
                ["file", "label", "split", "patient_id"]
            ]
            with tempfile.TemporaryDirectory() as output:
                found.append(finetune(data, output, lead="II", seed=seed)["test"]["classes"]["old"])
        scores = pd.DataFrame(found)
        means = scores["mean_score"]
        rows.append(
            {"Prevalence": prevalence, "Mean score": means.mean(), "Lowest": means.min(), "Highest": means.max()}
            | {"Calibration error": scores["calibration_error"].mean(), "AUROC": scores["auroc"].mean()}
        )
    yield Table(
        "finetune-calibration",
        f"Whether a patient is {_OLD} or older, from lead II, with the defaults and {_SEEDS} seeds. Each run "
        f"learns from {_CALIBRATION_RECORDS} patients of PTB-XL's fold 9, and is scored on as many of fold 10.",
        rows,
    )
