"""Start-up beside importing NeuroKit2, and a day of signal beside sleepecg. Run it on a quiet machine."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
from scipy.signal import resample_poly

import ecg_lm
from ecg_lm.data import load_database
from ecg_lm.errors import require
from ecg_lm.models.loading import load_tokenizer

from .measure import HOLTER_RATE, fastest, holter
from .tables import Table

_STRIP_SECONDS, _ROUNDS = 30, 5
_PEAKS = "import sys, ecg_lm; r = ecg_lm.read_recording(sys.argv[1]); ecg_lm.detect_r_peaks(r.signal, r.sampling_rate)"


def _process(*arguments: str, **environment: str) -> Callable[[], object]:
    environment["PYTHONDONTWRITEBYTECODE"] = ""  # an installed package has its bytecode, as the peer does
    command = [sys.executable, *arguments]
    return partial(subprocess.run, command, check=True, capture_output=True, env=os.environ | environment)


def _with_threads(threads: int, call: Callable[[], object]) -> None:
    with patch.dict(os.environ, OMP_NUM_THREADS=str(threads)):
        call()


def _start_up() -> Table:
    with tempfile.TemporaryDirectory() as folder:
        file, strip = (str(Path(folder, name)) for name in ("holter.npz", "strip.npz"))
        np.savez(strip, ecg=holter(0.5)[: round(_STRIP_SECONDS * HOLTER_RATE)], fs=HOLTER_RATE)
        np.savez(file, ecg=holter(0.5), fs=HOLTER_RATE)
        to_peaks = _process("-c", _PEAKS, file, NUMBA_CACHE_DIR=folder)
        first = fastest({"The very first such run, which compiles": to_peaks}, 1)
        commands = {
            "Importing NeuroKit2": _process("-c", "import neurokit2"),
            "`ecg-lm --help`": _process("-m", "ecg_lm", "--help"),
            f"`ecg-lm analyze`, {_STRIP_SECONDS} s": _process("-m", "ecg_lm", "analyze", strip),
            "`ecg-lm analyze`": _process("-m", "ecg_lm", "analyze", file),
            "From a file to its peaks": to_peaks,
        }
        times = fastest(commands, _ROUNDS) | first
    yardstick = times["Importing NeuroKit2"]
    return Table(
        "start-up",
        f"Whole processes, the fastest of {_ROUNDS} runs, on one lead: half an hour, unless the row says otherwise.",
        [{"Command": what, "Seconds": seconds, "Ratio": seconds / yardstick} for what, seconds in times.items()],
        2,
    )


def _day() -> Table:
    mitdb, tokenizer = holter(24), load_tokenizer("wave-v2")
    svdb = np.concatenate([row["array"][:, 0] for row in load_database("svdb", split="all")])
    svdb = np.resize(resample_poly(svdb, 45, 16), len(mitdb))
    tasks: dict[str, tuple[np.ndarray, Any]] = {
        "Peaks, MIT-BIH": (mitdb, ecg_lm.detect_r_peaks),
        "Peaks, svdb": (svdb, ecg_lm.detect_r_peaks),
        "`wave-v2` ids, MIT-BIH": (mitdb, tokenizer.encode_recording),
        "`wave-v2` ids, svdb": (svdb, tokenizer.encode_recording),
    }
    sleepecg = require("sleepecg", "peers").detect_heartbeats
    rows = []
    for what, (x, job) in tasks.items():
        calls = {str(threads): partial(_with_threads, threads, partial(job, x, HOLTER_RATE)) for threads in (1, 2)}
        one, two, theirs = fastest({**calls, "peer": partial(sleepecg, x, HOLTER_RATE)}, _ROUNDS).values()
        ratios = {"Times faster than sleepecg's peaks": theirs / two, "Two threads over one": one / two}
        rows.append({"24 h of one lead": what, "Seconds": two} | ratios)
    method = (
        f"Each database's first leads joined, at 360 Hz; the fastest of {_ROUNDS} runs. Ours use two threads, and "
        "sleepecg has one."
    )
    return Table("day", method, rows, 2)


def speed() -> Iterator[Table]:
    yield _day()
    yield _start_up()
