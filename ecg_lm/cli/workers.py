"""Sharing the files of a folder among processes of one thread each."""

import os
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from ..errors import EcgError

Job = TypeVar("Job")
Result = TypeVar("Result")

_work: Callable[[object], object]  # in a worker, what it does with each job


def _start(work: Callable[[object], object]) -> None:
    global _work
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    os.environ["OMP_NUM_THREADS"] = "1"
    import torch
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(1)
    threadpool_limits(1)
    _work = work


def _run(job: object) -> object:
    return _work(job)


def in_processes(work: Callable[[Job], Result], jobs: Sequence[Job], count: int) -> Iterator[Result]:
    """`map`, in order. Each process gets `work` once, so it may keep the models that it loads."""
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
    from multiprocessing import get_context

    pool = ProcessPoolExecutor(count, get_context("spawn"), _start, (work,))  # type: ignore[arg-type]
    try:
        yield from pool.map(_run, jobs)  # type: ignore[misc]
    except BrokenProcessPool as error:
        raise EcgError("A worker process died, perhaps for lack of memory. Set OMP_NUM_THREADS=1.") from error
    finally:
        pool.shutdown(cancel_futures=True)
