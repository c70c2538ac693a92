"""A job's processes: those that Accelerate launched, and workers of our own. Libraries are imported only on demand."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from .errors import EcgError

if TYPE_CHECKING:
    from accelerate import PartialState

Task = TypeVar("Task")
Result = TypeVar("Result")

_LAUNCHER_SIZES = ("WORLD_SIZE", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE")  # the variables that torchrun and MPI set

_work: Callable[[Any], Any]  # in a worker, what it does with each task


def on_cpu() -> bool:
    """Accelerate joins CPU processes only when told that they are such; otherwise each would act as the main one.

    Apple's MPS lacks `embedding_bag` in the older releases of torch, so it is used only if `ECG_LM_MPS=1` asks for it.
    """
    import torch
    from accelerate.utils import parse_flag_from_env

    if parse_flag_from_env("ACCELERATE_USE_CPU") or not torch.accelerator.is_available():
        return True
    return torch.backends.mps.is_available() and not parse_flag_from_env("ECG_LM_MPS")


def process_state() -> "PartialState":
    """The shared `PartialState`."""
    from accelerate import PartialState

    return PartialState(cpu=on_cpu())


def rank_and_count() -> tuple[int, int]:
    """This process's number under `accelerate launch`, and how many there are. A lone one need not import torch."""
    if all(os.environ.get(name, "1") == "1" for name in _LAUNCHER_SIZES):
        return 0, 1
    state = process_state()
    return state.process_index, state.num_processes


def wait_for_everyone() -> None:
    if rank_and_count()[1] > 1:
        process_state().wait_for_everyone()


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers, and they would wait for a task for ever."""
    from multiprocessing import parent_process

    if parent := parent_process():
        parent.join()
        os._exit(1)


def _start_worker(work: Callable[[Any], Any]) -> None:
    global _work
    _work = work
    threading.Thread(target=_end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    os.environ["OMP_NUM_THREADS"] = "1"
    import torch
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(1)
    threadpool_limits(1)


def _run_task(task: object) -> Any:
    return _work(task)


def in_processes(work: Callable[[Task], Result], tasks: Sequence[Task], count: int) -> Iterator[Result]:
    """`map`, in order, over workers of one thread each. Each gets `work` once, so it may keep the models it loads."""
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
    from multiprocessing import get_context

    with ProcessPoolExecutor(count, get_context("spawn"), _start_worker, (work,)) as pool:
        try:
            yield from pool.map(_run_task, tasks)
        except BrokenProcessPool as error:
            raise EcgError("A worker process died, perhaps for lack of memory. Set OMP_NUM_THREADS=1.") from error
