"""The one setting for threads, and sharing blocks of work among them."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache
from threading import Lock
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from ..errors import EcgError

Job = TypeVar("Job")
Result = TypeVar("Result")

SECONDS_BEFORE_A_BAR = 2
_AHEAD = 2  # jobs for each thread that may be begun or finished before their turn
_in_a_job = ContextVar("in_a_job", default=False)
_turn: ContextVar["Lock | None"] = ContextVar("turn", default=None)  # what this thread holds, in `taking_turns`


def thread_count() -> int:
    """`OMP_NUM_THREADS`, which torch and BLAS obey too; else every core that this process may use."""
    setting = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    if not setting:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not setting.isdecimal() or not int(setting):
        raise EcgError(f"OMP_NUM_THREADS is {setting!r}. Set it to a whole number above zero, or unset it.")
    return int(setting)


# glibc gives freed memory back to the system unless it has seen a larger block freed, up to 32 MB (mallopt(3), on
# M_MMAP_THRESHOLD). Without this, each batch's arrays would be paged in anew, which takes a fifth of a model's time.
np.empty(31 << 20, np.uint8)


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


def taking_turns(work: Callable[[Job], Result]) -> Callable[[Job], Result]:
    """For work that is largely Python: threads do it one at a time, but for its parts that are `out_of_turn`.

    Threads that all run Python would hand the GIL over at every small NumPy call, which costs more than they gain.
    """
    turn = Lock()

    def in_turn(job: Job) -> Result:
        with turn:
            before = _turn.set(turn)
            try:
                return work(job)
            finally:
                _turn.reset(before)

    return work if _turn.get() else in_turn


@contextmanager
def out_of_turn() -> Iterator[None]:
    """Around long work that needs little of the GIL, so that another thread may take its turn meanwhile."""
    if (turn := _turn.get()) is None:
        yield
        return
    before = _turn.set(None)
    turn.release()
    try:
        yield
    finally:
        turn.acquire()
        _turn.reset(before)


def progress_bar(items: Iterable[Any] | None, description: str | None, total: int | None, unit: str) -> tqdm:
    """It shows on a terminal once the work has proved long, unless it has no description or is a part of other work."""
    hidden = None if description and not is_in_a_job() else True
    return tqdm(items, description, total, leave=False, disable=hidden, unit=unit, delay=SECONDS_BEFORE_A_BAR)


def map_in_order(
    work: Callable[[Job], Result], jobs: Sequence[Job], description: str | None = None
) -> Iterator[Result]:
    """`map` over the threads, with few results held at once. Long work with a description shows a bar on a terminal.

    BLAS keeps to one thread, so no result depends on their number.
    """
    if len(jobs) > 1 and not is_in_a_job():
        yield from progress_bar(_in_order(work, jobs), description, len(jobs), "part")
    else:  # even a hidden bar takes a tenth of a millisecond
        yield from _in_order(work, jobs)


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
