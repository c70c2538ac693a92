"""A corpus of short twelve-lead records: the memory of its commands. Run it on a quiet machine."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from ecg_lm.errors import require

from .tables import Table

EMBEDDER, CLASSIFIER = "base-v2", "statements"
_FEW_FILES, _MANY_FILES = 2_000, 20_000
_FILES_A_FOLDER = 1000  # in PTB-XL


def ptbxl_folders(files: int) -> list[Path]:
    """Those that hold about so many of PTB-XL's records."""
    return sorted(Path(os.environ["ECG_LM_DATA"], "ptbxl", "records100").iterdir())[: files // _FILES_A_FOLDER]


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


def corpus_memory() -> Iterator[Table]:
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
    yield Table("corpus-memory", method, rows, 2)
