"""`finetune` beside what a user could do without it. Every run is cached, so an interrupted benchmark resumes.

`python -m benchmarks transfer` makes the table. `python -m benchmarks.transfer` scores the development tasks alone.
"""

import argparse
import ast
import hashlib
import json
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import wfdb
from datasets import Dataset
from sklearn.metrics import roc_auc_score

from ecg_lm import EcgError, EcgWarning, Recording
from ecg_lm.finetuning import finetune
from ecg_lm.finetuning.records import DEFAULT_BASE
from ecg_lm.hub.markdown import markdown_table
from ecg_lm.io.units import unit_doubt
from ecg_lm.pretraining import pretrain
from ecg_lm.storage import PACKAGE, resolve_folder, write_json
from ecg_lm.training.metrics import mean_of, ranking_scorer

from .intervals import with_interval
from .tables import ROOT, Table
from .transfer_cnn import raw_cnn
from .transfer_measurements import plain_measurements
from .transfer_tasks import (
    DEVELOPMENT,
    FOLDS,
    HELD_OUT,
    TASKS,
    THIRD_HOSPITAL,
    Cases,
    Sides,
    cases,
    closest_likeness,
    sides,
)

_CACHE = ROOT / "runs" / "transfer"
_COPY = 0.99  # the correlation above which two records are one
_SHARES = {"all": 1.0, "quarter": 0.25}


def _unit(data: Cases) -> str | None:
    return "none" if any(map(unit_doubt, data.recordings)) else None


def _finetuned(data: Cases, split: Sides, seed: int, **options: Any) -> np.ndarray:
    chosen = [(side, i) for side, indices in split.items() for i in indices]
    recordings = [data.recordings[i] for _, i in chosen]
    columns = {
        "array": [recording.signal for recording in recordings],
        "sampling_rate": [recording.sampling_rate for recording in recordings],
        "leads": [recording.leads for recording in recordings],
        "label": [("no", "yes")[data.labels[i]] for _, i in chosen],
        "patient": [data.patients[i] for _, i in chosen],
        "split": [side for side, _ in chosen],
    }
    options["unit"] = _unit(data)
    with tempfile.TemporaryDirectory() as folder:
        finetune(Dataset.from_dict(columns), Path(folder, "model"), seed=seed, **options)
        predictions = pd.read_csv(Path(folder, "model", "predictions.csv"), dtype={"patient": str})
    if list(predictions["patient"]) != [data.patients[i] for i in split["test"]]:
        raise EcgError("predictions.csv is not in the order of the test records. Match its rows by their names.")
    return predictions["score_yes"].to_numpy()


def _adapted(data: Cases, split: Sides, seed: int) -> np.ndarray:
    """`pretrain` on the training recordings without their labels, and then `finetune`."""
    with tempfile.TemporaryDirectory() as folder:
        files, model = Path(folder, "recordings"), Path(folder, "adapted")
        files.mkdir()
        for i in split["train"]:
            _write_wfdb(files / str(i), data.recordings[i])
        held = pretrain(files, model, base=DEFAULT_BASE, seed=seed, unit=_unit(data))["held_out"]
        write_json(_losses_file(data, seed), held)
        return _finetuned(data, split, seed, base=model)


def _write_wfdb(path: Path, recording: Recording) -> None:
    count = len(recording.leads)
    units, signal = [recording.unit or "NU"] * count, recording.signal.astype(float)
    coding = {"fmt": ["32"] * count, "adc_gain": [10_000.0] * count, "baseline": [0] * count}
    wfdb.wrsamp(path.name, recording.sampling_rate, units, recording.leads, signal, write_dir=path.parent, **coding)


def _losses_file(data: Cases, seed: int) -> Path:
    return _CACHE / f"adapted-{hashlib.sha256(data.labels.tobytes()).hexdigest()[:12]}-{seed}.json"


# Each gives the scores of the test records.
METHODS: dict[str, Callable[..., np.ndarray]] = {
    "finetune": _finetuned,
    "adapted": _adapted,
    "cnn": raw_cnn,
    "measurements": plain_measurements,
}


def _depends_on(method: str, options: dict[str, Any]) -> list[Path]:
    """The files whose change makes a method's cached results stale."""
    if method == "cnn":
        return [ROOT / "benchmarks" / "transfer_cnn.py"]
    if method == "measurements":
        return [ROOT / "benchmarks" / "transfer_measurements.py", *sorted(PACKAGE.glob("checkpoints/detector/*"))]
    start = resolve_folder(options.get("base", DEFAULT_BASE))
    code = sorted((PACKAGE / "finetuning").glob("*.py"))
    code += sorted((PACKAGE / "training").glob("*.py")) if method == "adapted" else []
    return [*sorted(Path(start).glob("*.safetensors")), *code]


def run(task: str, method: str, share: str, seed: int, **options: Any) -> np.ndarray:
    """The scores of one fold's test records. `options` go to `finetune`."""
    data = cases(task)
    split = sides(data, seed, _SHARES[share])
    described = [[(data.patients[i], int(data.labels[i])) for i in indices] for indices in split.values()]
    digest = hashlib.sha256(repr((described, data.recordings[0].leads, sorted(options.items()))).encode())
    for file in _depends_on(method, options):
        digest.update(file.read_bytes())
    path = _CACHE / f"{task}-{method}-{share}-{seed}-{digest.hexdigest()[:12]}-scores.json"
    if not path.exists():
        started = time.process_time()
        write_json(path, {"scores": METHODS[method](data, split, seed, **options).tolist()})
        print(f"{task}, {method}, fold {seed}: {time.process_time() - started:.0f} s", flush=True)
    return np.array(json.loads(path.read_text(encoding="utf-8"))["scores"])


def _folds(task: str, method: str, share: str, seeds: int = FOLDS, **options: Any) -> Iterator[pd.DataFrame]:
    """Each fold's test records."""
    data = cases(task)
    for seed in range(seeds):
        test, scores = sides(data, seed, _SHARES[share])["test"], run(task, method, share, seed, **options)
        yield pd.DataFrame({"patient": np.array(data.patients)[test], "truth": data.labels[test] > 0, "score": scores})


def task_mean(task: str, method: str, share: str, seeds: int = FOLDS, **options: Any) -> float:
    folds = _folds(task, method, share, seeds, **options)
    return float(np.mean([roc_auc_score(fold["truth"], fold["score"]) for fold in folds]))


def _over_tasks(tasks: Iterable[str], method: str, share: str) -> str:
    """The mean AUROC, with its interval. A patient who is drawn counts in every task."""
    folds = [fold for task in tasks for fold in _folds(task, method, share)]
    rankers = [ranking_scorer(fold["truth"].to_numpy(), fold["score"].to_numpy()) for fold in folds]
    edges = np.cumsum([len(fold) for fold in folds])[:-1]

    def mean(weights: np.ndarray) -> float | None:
        return mean_of([rank(own)["auroc"] for rank, own in zip(rankers, np.split(weights, edges), strict=True)])

    return with_interval(mean, pd.concat(folds)["patient"])


def _described(task: str) -> dict[str, Any]:
    data, about = cases(task), TASKS[task]
    return {
        "Task": about.question,
        "Data": f"{about.database}, {data.labels.sum()} of {len(data.labels)}",
        "Leads": about.lead or str(len(data.recordings[0].leads)),
    }


def _rows(columns: dict[str, tuple[str, str]]) -> Iterator[dict[str, Any]]:
    """`columns` gives each title's method and share of the labels."""

    def means(*tasks: str) -> dict[str, str]:
        return {title: _over_tasks(tasks, *how) for title, how in columns.items()}

    def rows(name: str, tasks: Iterable[str]) -> Iterator[dict[str, Any]]:
        yield from (
            _described(task) | {title: task_mean(task, *how) for title, how in columns.items()} for task in tasks
        )
        yield {"Task": f"**Mean, {name}**"} | means(*tasks)

    yield from rows("development", DEVELOPMENT)
    yield from rows("held out", HELD_OUT)
    yield {"Task": "**Mean of those eight**"} | means(*DEVELOPMENT, *HELD_OUT)
    yield from rows("third hospital", THIRD_HOSPITAL)


def transfer() -> Iterator[Table]:
    if max((likeness := closest_likeness()).values()) > _COPY:
        raise EcgError(f"A cinc2021 record is a copy of one in another database: {likeness}. Take it out.")
    protocol = "Test AUROC, the mean of three folds by patient, each with its own seed"
    intervals = (
        "A mean over tasks has its 95% interval over the test patients, which leaves out the chance in training."
    )
    compared = {"`finetune`": "finetune", "Raw CNN": "cnn", "Measurements": "measurements"}
    rows = _rows({title: (method, "all") for title, method in compared.items()})
    yield Table("transfer", f"{protocol}. Data gives the positive records and all records. {intervals}", list(rows))
    quarter = {title: (method, "quarter") for title, method in compared.items()}
    rows = _rows(quarter)
    yield Table("transfer-quarter", f"{protocol}, with a quarter of the training and validation patients.", list(rows))


def adaptation() -> Iterator[Table]:
    rows: list[dict[str, Any]] = []
    for task in DEVELOPMENT:
        scores = {"AUROC": task_mean(task, "finetune", "all"), "AUROC, adapted": task_mean(task, "adapted", "all")}
        held = [json.loads(_losses_file(cases(task), seed).read_text(encoding="utf-8")) for seed in range(FOLDS)]
        losses = {f"Masked loss {when}": np.mean([h[f"loss_{when}"] for h in held]) for when in ("before", "after")}
        rows.append({"Task": TASKS[task].question} | losses | scores)
    rows.append({"Task": "**Mean**"} | {title: np.mean([row[title] for row in rows]) for title in [*rows[0]][1:]})
    method = (
        f"`pretrain --base {DEFAULT_BASE}` with its defaults on each fold's training recordings, and then "
        "`finetune`, on the development tasks. The loss is that of the recordings which `pretrain` held out."
    )
    yield Table("adaptation", method, rows)


def _setting(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.transfer", description="Score the development tasks.")
    parser.add_argument("settings", nargs="*", type=_setting, metavar="NAME=VALUE", help="arguments for `finetune`")
    tasks = [*DEVELOPMENT, *THIRD_HOSPITAL]
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=tasks)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["finetune", "cnn", "measurements"])
    parser.add_argument("--labels", choices=_SHARES, default="all")
    parser.add_argument("--seeds", type=int, choices=range(1, FOLDS + 1), default=FOLDS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", EcgWarning)
    options = {"finetune": dict(given.settings)}
    rows = [
        {"Task": task} | {m: task_mean(task, m, given.labels, given.seeds, **options.get(m, {})) for m in given.methods}
        for task in given.tasks
    ]
    mean = {"Task": "mean"} | {method: float(np.mean([row[method] for row in rows])) for method in given.methods}
    print(markdown_table([*rows, mean]))


if __name__ == "__main__":
    main()
