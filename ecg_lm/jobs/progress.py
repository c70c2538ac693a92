"""The one way to resume: an output is locked while a job works on it, and its progress belongs to that job alone."""

import errno
import json
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..errors import EcgError
from ..processes import check_same_everywhere, rank_and_count, wait_for_everyone
from ..storage import PathLike, write_json
from .identity import Identity, differences

STATE_FILE = "training_state.safetensors"
_LOCK, _RECORD = ".lock", "job.json"
_FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def progress_folder(output: PathLike) -> Path:
    """Where an unfinished job keeps what it needs to resume, inside the folder that will get its result."""
    return Path(output, ".progress")


def another_job(place: PathLike, changed: Sequence[str]) -> EcgError:
    """The error for work that is neither to be resumed nor to be thrown away unasked."""
    return EcgError(
        f"{place} holds the work of another job, which differs in: {', '.join(changed)}. To go on with that one, give "
        "what it had. For this one, give another output, or --overwrite (overwrite=True) to start anew."
    )


def is_full_disk(error: BaseException) -> bool:
    """By its text, since safetensors raises an error of its own that has no number."""
    return any(os.strerror(code) in str(error) for code in _FULL_DISK)


@contextmanager
def _lock(folder: Path, output: PathLike) -> Iterator[None]:
    """The system frees it however the process ends. It leaves nothing behind, not even the folders made for it."""
    made = [path for path in (folder, *folder.parents) if not path.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder.resolve() / _LOCK, is_singleton=True)
    if lock.is_locked:  # by a caller of ours
        yield
        return
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise EcgError(f"Another run is writing {output}. Wait until it ends, or give another output.") from None
    try:
        yield
    finally:
        with suppress(OSError):  # Windows deletes it on release
            (folder / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for path in made:
                path.rmdir()


@contextmanager
def locked(folder: PathLike, output: PathLike | None = None) -> Iterator[None]:
    """Keep other runs out of a folder, and turn a full disk into one error. Errors name `output`, if it is given.

    Under `accelerate launch` the first process holds the lock for all.
    """
    try:
        if rank_and_count()[0]:
            yield
        else:
            with _lock(Path(folder), output or folder):
                yield
    except Exception as error:
        if isinstance(error, EcgError) or not is_full_disk(error):
            raise
        advice = "Make room and run the same command again; it goes on from what was finished."
        raise EcgError(f"The disk is full, so {output or folder} cannot be written. {advice}") from error


def _work_in(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if path.name not in (_LOCK, _RECORD)]


def _clear(folder: Path) -> None:
    for path in _work_in(folder):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _begin(folder: Path, output: PathLike, job: Identity, overwrite: bool) -> None:
    """Progress without a record stays: each part and each state of training also proves for itself whose it is."""
    record = folder / _RECORD
    with suppress(FileNotFoundError, json.JSONDecodeError):
        if changed := differences(json.loads(record.read_bytes()), job):
            if any(folder.rglob(STATE_FILE)) and not overwrite:
                raise another_job(output, changed)
            _clear(folder)
    if overwrite and not record.exists():
        _clear(folder)
    write_json(record, job)


@contextmanager
def resuming(output: PathLike, job: Identity, overwrite: bool = False, folder: Path | None = None) -> Iterator[Path]:
    """Lock an output, and yield the folder for the job's progress, which is deleted once the block succeeds.

    What the same job left there is kept. What another left is deleted, but its training only with `overwrite`.

    Args:
        output: Where the result goes.
        job: Its `identity`.
        overwrite: Give up the unfinished training of another job.
        folder: For the progress, if `output` is a file.
    """
    folder = folder or progress_folder(output)
    is_first = rank_and_count()[0] == 0
    check_same_everywhere(job, "their inputs, their model or their options")
    with locked(folder, output):
        if is_first:
            _begin(folder, output, job, overwrite)
        wait_for_everyone()
        try:
            yield folder
            wait_for_everyone()
            if is_first:
                _clear(folder)
        finally:
            if is_first and not _work_in(folder):
                (folder / _RECORD).unlink(missing_ok=True)
    if is_first:
        with suppress(OSError):
            folder.rmdir()
