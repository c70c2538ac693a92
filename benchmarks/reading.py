"""Reading text files, beside `pandas.read_csv`."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from sleepecg import get_toy_ecg

from ecg_lm import read_recording

from .tables import Table

_RATE, _RUNS = 360, 4
_HOUR = 3600 * _RATE
_LINE_BYTES = 20_000_000


def _cpu_seconds(*calls: Callable[[], Any]) -> list[float]:
    """The calls take turns, so that a busy spell slows them alike."""
    times = np.empty((_RUNS, len(calls)))
    for run, which in np.ndindex(times.shape):
        started = time.process_time()
        calls[which]()
        times[run, which] = time.process_time() - started
    return times.min(axis=0).tolist()


def _row(title: str, path: Path, peer: bool = True) -> dict[str, Any]:
    read = partial(read_recording, path, _RATE)
    seconds, *others = _cpu_seconds(read, *[partial(pd.read_csv, path)] * peer)
    tracemalloc.start()
    size = read().signal.nbytes
    peak = tracemalloc.get_traced_memory()[1] + pyarrow.system_memory_pool().max_memory()
    tracemalloc.stop()
    ratio = seconds / others[0] if peer else None
    megabytes = round(path.stat().st_size / 1e6)
    return {"File": title, "MB": megabytes, "Seconds": seconds, "× pandas": ratio, "Memory, × the array": peak / size}


def _write(path: Path, hours: int, leads: int, timed: bool) -> Path:
    cells = [f"{value:.3f}" for value in get_toy_ecg()[0]]
    rows = [",".join(cells[i - 97 * lead] for lead in range(leads)) for i in range(len(cells))]
    with path.open("w", encoding="utf-8") as file:
        file.write("time," * timed + ",".join(f"ECG {lead}" for lead in range(leads)) + "\n")
        for i in range(hours * _HOUR):
            file.write(f"{i / _RATE:.4f},{rows[i % len(rows)]}\n" if timed else f"{rows[i % len(rows)]}\n")
    return path


def reading() -> Iterator[Table]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ecg.csv")
        rows = [
            _row("An hour, one column", _write(path, 1, 1, timed=False)),
            _row("An hour, times and one lead", _write(path, 1, 1, timed=True)),
            _row("Ten hours of the same", _write(path, 10, 1, timed=True)),
            _row("An hour, times and twelve leads", _write(path, 1, 12, timed=True)),
        ]
        path.write_text(",".join(map(str, np.resize(get_toy_ecg()[0].round(3), _LINE_BYTES * 10 // 63).tolist())))
        rows.append(_row("One line", path, peer=False))
    method = (
        f"CSV files at {_RATE} Hz. The least CPU time of {_RUNS} runs, with libraries already imported. Memory is "
        "the peak that Python, NumPy and Arrow allocate."
    )
    yield Table("reading", method, rows, digits=2)
