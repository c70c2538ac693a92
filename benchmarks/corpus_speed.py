"""A corpus of short twelve-lead records: speed beside sleepecg, and memory. Run it on a quiet machine."""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

from ecg_lm import Recording, read_recording
from ecg_lm.errors import require
from ecg_lm.jobs.corpus import files_in

from .measure import alone, fastest
from .tables import Table

EMBEDDER, CLASSIFIER = "base-v2", "statements"
_BATCH, _ROUNDS = 512, 9  # records, and runs
_FEW_FILES, _MANY_FILES = 2_000, 20_000
_FILES_A_FOLDER = 1000  # in PTB-XL


def ptbxl_folders(files: int) -> list[Path]:
    """Those that hold about so many of PTB-XL's records."""
    return sorted(Path(os.environ["ECG_LM_DATA"], "ptbxl", "records100").iterdir())[: files // _FILES_A_FOLDER]


def _records() -> list[Recording]:
    headers = [path for path in files_in([Path(os.environ["ECG_LM_DATA"], "chapman")]) if path.suffix == ".hea"]
    return [read_recording(headers[index % len(headers)]) for index in range(_BATCH)]


def _each_leads_peaks(records: Sequence[Recording]) -> None:
    detect = require("sleepecg", "peers").detect_heartbeats
    for record in records:
        for lead in record.signal.T:
            with suppress(ValueError):  # it refuses a flat lead
                detect(lead, record.sampling_rate)


def _rates() -> dict[str, float]:
    """Records a second, with this process's threads."""
    from ecg_lm.applications import embed
    from ecg_lm.models.loading import load_tokenizer

    warnings.simplefilter("ignore")
    records = _records()
    tasks: dict[str, Callable[[Sequence[Recording]], object]] = {
        "sleepecg": _each_leads_peaks,
        "`wave-v2` ids": load_tokenizer("wave-v2"),
        f"Embeddings, `{EMBEDDER}`": partial(embed, model=EMBEDDER),
    }
    seconds = fastest({name: partial(task, records) for name, task in tasks.items()}, _ROUNDS)
    return {name: len(records) / seconds[name] for name in tasks}


def _batch() -> Table:
    rates = {}
    for threads in (1, 2):
        with patch.dict(os.environ, OMP_NUM_THREADS=str(threads)):
            rates[threads] = alone(_rates)
    peer = max(rates[threads].pop("sleepecg") for threads in rates)
    rows = [
        {"A batch to": name, "Records a second": two, "Times faster than sleepecg's peaks": two / peer}
        | {"Two cores over one": two / rates[1][name]}
        for name, two in rates[2].items()
    ]
    method = (
        f"{_BATCH} records in memory, of ten seconds and twelve leads at 500 Hz (Chapman's, repeated), through "
        f"`tokenizer(records)` and `embed(records)`, which includes loading the model; the fastest of {_ROUNDS} runs. "
        f"Ours use two threads. sleepecg has one, and finds the peaks of each lead of {peer:.0f} records a second."
    )
    return Table("batch-speed", method, rows, 2)


def peak_megabytes(*arguments: object) -> tuple[float, float]:
    """Of a command and its workers together, and its seconds."""
    psutil = require("psutil", "peers")
    started, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "ecg_lm", *map(str, arguments)]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
            time.sleep(0.05)
    return peak / 1e6, time.perf_counter() - started


def _memory() -> Table:
    rows = []
    for command, model in (("embed", EMBEDDER), ("classify", CLASSIFIER)):
        peaks = []
        for files in (_FEW_FILES, _MANY_FILES):
            with tempfile.TemporaryDirectory() as folder:
                output = Path(folder, "table.parquet")
                peak, seconds = peak_megabytes(command, *ptbxl_folders(files), "--model", model, "--output", output)
                if not output.exists():
                    raise RuntimeError(f"`ecg-lm {command} --model {model}` wrote no table.")
            peaks.append(peak)
        row = {"Command": f"`{command} --model {model}`", f"Peak MB, {_FEW_FILES:,} files": round(peaks[0])}
        row |= {f"Peak MB, {_MANY_FILES:,} files": round(peaks[1]), "Ratio": peaks[1] / peaks[0]}
        rows.append(row | {"Files a second": _MANY_FILES / seconds})
    method = "The whole command with its workers, from PTB-XL's WFDB files to Parquet. The rate is of the larger run."
    return Table("corpus-memory", method, rows, 2)


def batch_speed() -> Iterator[Table]:
    yield _batch()


def corpus_memory() -> Iterator[Table]:
    yield _memory()
