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
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import wfdb
from datasets import Dataset

from ecg_lm import EcgError, EcgWarning, Recording, pretrained
from ecg_lm.finetuning import finetune
from ecg_lm.finetuning.tasks import DEFAULT_START
from ecg_lm.hub.markdown import markdown_table
from ecg_lm.pretraining import pretrain
from ecg_lm.storage import PACKAGE, resolve_folder, write_json

from .tables import ROOT, Table
from .transfer_cnn import raw_cnn
from .transfer_measurements import plain_measurements
from .transfer_tasks import DEVELOPMENT, FOLDS, HELD_OUT, TASKS, Cases, Sides, cases, closest_likeness, sides

_CACHE = Path("~/.cache/ecg-lm-benchmarks/transfer").expanduser()
_COPY = 0.99  # the correlation above which two records are one
_SHARES = {"all": 1.0, "quarter": 0.25}


def _finetuned(data: Cases, split: Sides, seed: int, **options: Any) -> float:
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
    with tempfile.TemporaryDirectory() as folder:
        return finetune(Dataset.from_dict(columns), Path(folder, "model"), seed=seed, **options)["test"]["macro_auroc"]


def _adapted(data: Cases, split: Sides, seed: int) -> float:
    """`pretrain` on the training recordings without their labels, and then `finetune`."""
    with tempfile.TemporaryDirectory() as folder:
        files, model = Path(folder, "recordings"), Path(folder, "adapted")
        files.mkdir()
        for i in split["train"]:
            _write_wfdb(files / str(i), data.recordings[i])
        held = pretrain(files, model, base=DEFAULT_START, seed=seed)["held_out"]
        write_json(_losses_file(data, seed), held)
        return _finetuned(data, split, seed, base=model)


def _write_wfdb(path: Path, recording: Recording) -> None:
    count = len(recording.leads)
    units, signal = [recording.unit or "NU"] * count, recording.signal.astype(float)
    coding = {"fmt": ["32"] * count, "adc_gain": [10_000.0] * count, "baseline": [0] * count}
    wfdb.wrsamp(path.name, recording.sampling_rate, units, recording.leads, signal, write_dir=path.parent, **coding)


def _losses_file(data: Cases, seed: int) -> Path:
    return _CACHE / f"adapted-{hashlib.sha256(data.labels.tobytes()).hexdigest()[:12]}-{seed}.json"


METHODS: dict[str, Callable[..., float]] = {
    "finetune": _finetuned,
    "adapted": _adapted,
    "cnn": raw_cnn,
    "measurements": plain_measurements,
    "scratch": partial(_finetuned, architecture="encoder", tokenizer="wave-v2"),
}


def _depends_on(method: str, options: dict[str, Any]) -> list[Path]:
    """The files whose change makes a method's cached results stale."""
    if method == "cnn":
        return [ROOT / "benchmarks" / "transfer_cnn.py"]
    if method == "measurements":
        return [ROOT / "benchmarks" / "transfer_measurements.py", *sorted(PACKAGE.glob("checkpoints/detector/*"))]
    start = pretrained("wave-v2") if method == "scratch" else resolve_folder(options.get("base", DEFAULT_START))
    code = sorted((PACKAGE / "finetuning").glob("*.py"))
    code += sorted((PACKAGE / "pretraining").glob("*.py")) if method == "adapted" else []
    return [*sorted(Path(start).glob("*.safetensors")), *code]


def run(task: str, method: str, share: str, seed: int, **options: Any) -> float:
    """One fold's test AUROC. `options` go to `finetune`."""
    data = cases(task)
    split = sides(data, seed, _SHARES[share])
    described = [[(data.patients[i], int(data.labels[i])) for i in indices] for indices in split.values()]
    digest = hashlib.sha256(repr((described, data.recordings[0].leads, sorted(options.items()))).encode())
    for file in _depends_on(method, options):
        digest.update(file.read_bytes())
    path = _CACHE / f"{task}-{method}-{share}-{seed}-{digest.hexdigest()[:12]}.json"
    if not path.exists():
        started = time.process_time()
        auroc = METHODS[method](data, split, seed, **options)
        write_json(path, {"auroc": auroc, "cpu_seconds": round(time.process_time() - started, 1)})
        print(path.stem, *json.loads(path.read_text(encoding="utf-8")).values(), flush=True)
    return json.loads(path.read_text(encoding="utf-8"))["auroc"]


def _mean(task: str, method: str, share: str, seeds: int = FOLDS, **options: Any) -> float:
    return float(np.mean([run(task, method, share, seed, **options) for seed in range(seeds)]))


def _described(task: str) -> dict[str, Any]:
    data, about = cases(task), TASKS[task]
    return {
        "Task": about.question,
        "Data": f"{about.database}, {data.labels.sum()} of {len(data.labels)}",
        "Leads": about.lead or str(len(data.recordings[0].leads)),
    }


def _rows(columns: dict[str, tuple[str, str]]) -> Iterator[dict[str, Any]]:
    """`columns` gives each title's method and share of the labels."""
    scores = {title: {task: _mean(task, *how) for task in TASKS} for title, how in columns.items()}

    def means(*tasks: str) -> dict[str, float]:
        return {title: float(np.mean([scores[title][task] for task in tasks])) for title in columns}

    for name, half in (("development", DEVELOPMENT), ("held out", HELD_OUT)):
        yield from (_described(task) | means(task) for task in half)
        yield {"Task": f"**Mean, {name}**"} | means(*half)
    yield {"Task": "**Mean of all**"} | means(*TASKS)


def transfer() -> Iterator[Table]:
    if max((likeness := closest_likeness()).values()) > _COPY:
        raise EcgError(f"A cinc2021 record is a copy of one in another database: {likeness}. Take it out.")
    protocol = "Test AUROC, the mean of three folds by patient, each with its own seed"
    compared = {"`finetune`": "finetune", "Raw CNN": "cnn", "Measurements": "measurements"}
    rows = _rows({title: (method, "all") for title, method in (compared | {"From scratch": "scratch"}).items()})
    yield Table("transfer", f"{protocol}. Data gives the positive records and all records.", list(rows))
    quarter = {title: (method, "quarter") for title, method in compared.items()}
    rows = _rows(quarter)
    yield Table("transfer-quarter", f"{protocol}, with a quarter of the training and validation patients.", list(rows))


def adaptation() -> Iterator[Table]:
    rows: list[dict[str, Any]] = []
    for task in DEVELOPMENT:
        scores = {"AUROC": _mean(task, "finetune", "all"), "AUROC, adapted": _mean(task, "adapted", "all")}
        held = [json.loads(_losses_file(cases(task), seed).read_text(encoding="utf-8")) for seed in range(FOLDS)]
        losses = {f"Masked loss {when}": np.mean([h[f"loss_{when}"] for h in held]) for when in ("before", "after")}
        rows.append({"Task": TASKS[task].question} | losses | scores)
    rows.append({"Task": "**Mean**"} | {title: np.mean([row[title] for row in rows]) for title in [*rows[0]][1:]})
    method = (
        f"`pretrain --base {DEFAULT_START}` with its defaults on each fold's training recordings, and then "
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
    parser.add_argument("--tasks", nargs="+", choices=DEVELOPMENT, default=list(DEVELOPMENT))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["finetune", "cnn", "measurements"])
    parser.add_argument("--labels", choices=_SHARES, default="all")
    parser.add_argument("--seeds", type=int, choices=range(1, FOLDS + 1), default=FOLDS)
    given = parser.parse_args()
    warnings.simplefilter("ignore", EcgWarning)
    options = {"finetune": dict(given.settings), "scratch": dict(given.settings)}
    rows = [
        {"Task": task} | {m: _mean(task, m, given.labels, given.seeds, **options.get(m, {})) for m in given.methods}
        for task in given.tasks
    ]
    mean = {"Task": "mean"} | {method: float(np.mean([row[method] for row in rows])) for method in given.methods}
    print(markdown_table([*rows, mean]))


if __name__ == "__main__":
    main()
