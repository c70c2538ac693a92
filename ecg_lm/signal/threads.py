"""The one setting for threads, and sharing blocks of work among them."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from ..errors import EcgError

Job = TypeVar("Job")
Result = TypeVar("Result")

SECONDS_BEFORE_A_BAR = 2
_AHEAD = 2  # jobs for each thread that may be begun or finished before their turn
_in_a_job = ContextVar("in_a_job", default=False)


def thread_count() -> int:
    """`OMP_NUM_THREADS`, which torch and BLAS obey too; else every core that this process may use."""
    setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if not setting:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or not int(setting):
        raise EcgError(f"OMP_NUM_THREADS is {setting!r}. Set it to a whole number above zero, or unset it.")
    return int(setting)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our products are too small to share, and BLAS's spare threads would spin on the cores that ours need."""
    shared = [(library, count) for library in _blas().lib_controllers if (count := library.num_threads) != 1]
    for library, _ in shared:
        library.set_num_threads(1)
    try:
        yield
    finally:
        for library, count in shared:
            library.set_num_threads(count)


def is_in_a_job() -> bool:
    """Whether this thread is one of `map_in_order`'s, so that the others are busy."""
    return _in_a_job.get()


def spare_threads() -> int:
    """Those that work begun here may use."""
    return 1 if is_in_a_job() else thread_count()


def map_in_order(
    work: Callable[[Job], Result], jobs: Sequence[Job], description: str | None = None
) -> Iterator[Result]:
    """`map` over the threads, with few results held at once. Long work with a description shows a bar on a terminal.

    BLAS keeps to one thread, so no result depends on their number.
    """
    results = _in_order(work, jobs)
    if description and len(jobs) > 1 and not is_in_a_job():
        results = tqdm(results, description, len(jobs), False, disable=None, unit="part", delay=SECONDS_BEFORE_A_BAR)
    yield from results


def _in_order(work: Callable[[Job], Result], jobs: Sequence[Job]) -> Iterator[Result]:
    threads = min(spare_threads(), len(jobs))
    with one_blas_thread():
        if threads <= 1:
            yield from map(work, jobs)
            return
        with ThreadPoolExecutor(threads) as pool:

            def begin(job: Job) -> Future[Result]:
                context = copy_context()
                context.run(_in_a_job.set, True)
                return pool.submit(context.run, work, job)

            begun = deque(map(begin, jobs[: _AHEAD * threads]))
            for job in jobs[_AHEAD * threads :]:
                yield begun.popleft().result()
                begun.append(begin(job))
            yield from (future.result() for future in begun)
