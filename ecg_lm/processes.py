"""A job's processes and their device: those that Accelerate launched, and workers of our own.

Libraries are imported only on demand.
"""

import gc
import os
import pickle
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar

from .errors import EcgError

if TYPE_CHECKING:
    from multiprocessing.connection import Connection
    from multiprocessing.queues import SimpleQueue

    import torch
    from accelerate import PartialState

Task = TypeVar("Task")
Result = TypeVar("Result")

_LAUNCHER_SIZES = ("WORLD_SIZE", "PMI_SIZE", "OMPI_COMM_WORLD_SIZE")  # the variables that torchrun and MPI set
_LONGEST_WAIT = timedelta(days=7)  # for a process with more to do; NCCL's own limit is ten minutes
_OUT_OF_MEMORY = ("out of memory", "_ALLOC_FAILED")  # in the errors of torch, and of cuBLAS and cuDNN
_POLL_SECONDS = 0.02

# In a worker: what it does with each task, and its pipe to a parent that has a GPU.
_work: Callable[[Any], Any]
_parent: "Connection | None" = None


# The device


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
    """The shared `PartialState`. One that the caller made earlier stays as it is."""
    from accelerate import PartialState

    return PartialState(cpu=on_cpu(), timeout=_LONGEST_WAIT)


def own_device() -> "torch.device":
    """Where this process runs its models. On a Mac, the state that a caller's `Accelerator` left may name MPS."""
    import torch

    return torch.device("cpu") if on_cpu() else process_state().device


def is_out_of_memory(error: BaseException) -> bool:
    """Of a GPU."""
    return isinstance(error, RuntimeError) and any(words in str(error) for words in _OUT_OF_MEMORY)


def in_halves_if_needed(run: Callable[[list[Task]], Sequence[Result]], batch: list[Task]) -> list[Result]:
    """`run` gives a result for each of a batch, which is halved for as long as the GPU has no room for it."""
    try:
        return list(run(batch))
    except RuntimeError as error:
        if len(batch) == 1 or not is_out_of_memory(error):
            raise
    middle = len(batch) // 2  # only here, past the handler, are the failed call's tensors free
    return in_halves_if_needed(run, batch[:middle]) + in_halves_if_needed(run, batch[middle:])


# The processes of `accelerate launch`


def rank_and_count() -> tuple[int, int]:
    """This process's number under `accelerate launch`, and how many there are. A lone one need not import torch."""
    if all(os.environ.get(name, "1") == "1" for name in _LAUNCHER_SIZES):
        return 0, 1
    state = process_state()
    return state.process_index, state.num_processes


def wait_for_everyone() -> None:
    if rank_and_count()[1] > 1:
        process_state().wait_for_everyone()


def check_same_everywhere(value: object, what: str) -> None:
    """Processes that disagree would mix their work, or wait for each other in different places."""
    if rank_and_count()[1] == 1:
        return
    from accelerate.utils import gather_object

    if any(other != value for other in gather_object([value])):
        raise EcgError(
            f"The processes differ in {what}. Give every machine the same command, and put the files and the output "
            "on storage that all of them share."
        )


# Workers


def spare_what_is_imported() -> None:
    """For a process of our own: keep the garbage collector off the million objects that importing makes.

    It would go through them again and again, and once more at the exit, for a third of a short command's time.
    """
    known = 0

    def freeze_after_imports(phase: str, _: object) -> None:
        nonlocal known
        if phase == "stop" and len(sys.modules) > known:
            known = len(sys.modules)
            gc.freeze()

    gc.callbacks.append(freeze_after_imports)


def parent_has_gpu() -> bool:
    """Whether this is a worker that should leave its models' batches to `in_parent`."""
    return _parent is not None


def in_parent(call: Callable[[], Result]) -> Result:
    """Have the parent make a call. Plain `pickle` copies tensors, where the pipe's own would use shared memory."""
    assert _parent
    _parent.send_bytes(pickle.dumps(call))
    result, error = pickle.loads(_parent.recv_bytes())
    if error:
        raise error
    return result


def _answer(worker: "Connection") -> None:
    call = pickle.loads(worker.recv_bytes())
    try:
        answer = pickle.dumps((call(), None))
    except Exception as error:
        answer = pickle.dumps((None, error))
    worker.send_bytes(answer)


def _end_with_parent() -> None:
    """A parent that is killed cannot stop its workers, and they would wait for a task for ever."""
    from multiprocessing import parent_process

    if parent := parent_process():
        parent.join()
        os._exit(1)


def _start_worker(work: Callable[[Any], Any], pipes: Sequence["Connection"], unclaimed: "SimpleQueue[int]") -> None:
    """A worker has one thread, no GPU, and no place among the processes of `accelerate launch`."""
    global _work, _parent
    threading.Thread(target=_end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    os.environ["OMP_NUM_THREADS"] = "1"
    spare_what_is_imported()
    import torch
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(1)
    threadpool_limits(1)
    _work, _parent = work, None if on_cpu() else pipes[unclaimed.get()]
    os.environ["ACCELERATE_USE_CPU"] = "1"
    for name in (*_LAUNCHER_SIZES, "LOCAL_RANK"):
        os.environ.pop(name, None)


def _run_task(task: object) -> Any:
    return _work(task)


def in_processes(work: Callable[[Task], Result], tasks: Sequence[Task], count: int) -> Iterator[Result]:
    """`map`, in order, over workers. Each gets `work` once, so it may keep the models it loads.

    While this process waits for them, it makes the calls that they give to `in_parent`.
    """
    from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
    from multiprocessing import get_context
    from multiprocessing.connection import wait

    spawn = get_context("spawn")
    ours, theirs = zip(*(spawn.Pipe() for _ in range(count)), strict=True)
    unclaimed = spawn.SimpleQueue()
    for number in range(count):
        unclaimed.put(number)
    pool = ProcessPoolExecutor(count, spawn, _start_worker, (work, theirs, unclaimed))
    with ExitStack() as at_the_end:
        at_the_end.callback(pool.shutdown, cancel_futures=True)
        for pipe in ours:  # these close first, so that no worker is left waiting for an answer
            at_the_end.enter_context(pipe)
        try:
            pending = deque(pool.submit(_run_task, task) for task in tasks)
            for pipe in theirs:
                pipe.close()
            while pending:
                for pipe in wait(ours, 0 if pending[0].done() else _POLL_SECONDS):
                    with suppress(EOFError, OSError):  # the worker has died, which the pool is about to say
                        _answer(pipe)  # type: ignore[arg-type]
                if pending[0].done():
                    yield pending.popleft().result()
        except BrokenProcessPool as error:
            raise EcgError("A worker process died, perhaps for lack of memory. Set OMP_NUM_THREADS=1.") from error
