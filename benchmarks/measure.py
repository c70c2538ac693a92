"""Time and memory of one call, each in a process of its own."""

import importlib
import os
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from ecg_lm.data import load_database

HOLTER_RATE = 360.0
Job = Callable[[np.ndarray], Any]


class Cost(NamedTuple):
    seconds: float
    megabytes: float  # the peak beyond what was held before the call


def holter(hours: float) -> np.ndarray:
    """The first leads of MIT-BIH's 48 records, joined, and repeated or cut to length."""
    day = np.concatenate([row["array"][:, 0] for row in load_database("mitdb", split="all")])
    return np.resize(day, int(hours * 3600 * HOLTER_RATE))


def cost_of(call: Callable[[], Any], repeats: int = 1) -> Cost:
    """The shortest of some runs, and the most memory that any of them took."""
    process = importlib.import_module("psutil").Process()
    done = threading.Event()
    held, times = [process.memory_info().rss], []

    def watch() -> None:
        while not done.wait(0.01):
            held.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    for _ in range(repeats):
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    done.set()
    return Cost(min(times), (max(held) - held[0]) / 1e6)


def fastest(calls: Mapping[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Each call's shortest time. They take turns, so that a slow spell of the machine falls on all of them."""
    seconds = dict.fromkeys(calls, np.inf)
    for _ in range(rounds):
        for name, call in calls.items():
            started = time.perf_counter()
            call()
            seconds[name] = min(seconds[name], time.perf_counter() - started)
    return seconds


def _run(make: Callable[[], Job], hours: float, repeats: int) -> Cost:
    warnings.simplefilter("ignore")
    x, job = holter(hours), make()
    job(x[: int(60 * HOLTER_RATE)])  # loading and compiling are start-up, which is measured apart
    return cost_of(lambda: job(x), repeats)


def alone(function: Callable[..., Any], *args: Any) -> Any:
    """Call a module-level function in a new process."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def measure(make: Callable[[], Job], hours: float, repeats: int = 2) -> Cost:
    """The cost of the job that `make` returns, on so many hours of signal."""
    return alone(_run, make, hours, repeats)


def with_threads(threads: int, call: Callable[[], object]) -> None:
    with patch.dict(os.environ, OMP_NUM_THREADS=str(threads)):
        call()


class ProcessCost(NamedTuple):
    """Of a command and its workers together."""

    seconds: float
    cpu_seconds: float
    megabytes: int


def process_cost(*arguments: object) -> ProcessCost:
    """Run `ecg-lm` in a new process, which must succeed."""
    psutil = importlib.import_module("psutil")
    command = [sys.executable, "-m", "ecg_lm", *map(str, arguments)]
    before, peak = os.times(), 0
    with tempfile.TemporaryFile() as said, psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=said) as process:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(recursive=True))))
            time.sleep(0.1)
        if process.returncode:
            said.seek(0)
            raise RuntimeError(f"`ecg-lm {arguments[0]}` failed: {said.read().decode()[-1000:]}")
    *_, user, system, seconds = np.subtract(os.times(), before).tolist()
    return ProcessCost(seconds, user + system, round(peak / 1e6))
