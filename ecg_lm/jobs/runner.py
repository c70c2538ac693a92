"""Running a job over a corpus: in batches, on every core, past the recordings that fail, and into one table."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain, tee
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import pyarrow.parquet as pq
from tqdm.auto import tqdm

from .. import __version__
from ..errors import EcgError
from ..io.read import files_of
from ..io.recording import Recording, Source
from ..processes import (
    Result,
    check_same_everywhere,
    in_halves_if_needed,
    in_processes,
    on_cpu,
    rank_and_count,
    wait_for_everyone,
)
from ..signal.threads import thread_count
from ..storage import atomic_file
from ..tokenization.batching import Steps, attempts
from .corpus import Corpus, Name
from .identity import Identity, digest, files_digest
from .progress import is_full_disk, resuming
from .tables import ERROR, FILE, RECORD, WARNING, Row, as_table, write_csv, write_table

_LARGEST_PART = 256  # recordings
_FEWEST_PARTS = 32  # so that a few long recordings are shared out too
_FULL_BATCH, _SHORT_BYTES = 64, 1_000_000  # short recordings, and the most that a file of one holds
PER_WORKER = 500  # recordings; for one pass of a model, fewer do not repay a worker's start
_STAMP = b"stamp"  # in a piece's metadata


class Prepared(NamedTuple):
    """A recording as the model reads it, whatever else its job needs to know of it, and the leads read if not all."""

    source: Source
    details: Any = None
    leads_read: list[str] | None = None

    @property
    def leads(self) -> list[str]:
        if self.leads_read is not None:
            return self.leads_read
        return self.source.leads if isinstance(self.source, Recording) else []


class Job(Protocol):
    """What is done with each recording. These are the `Steps` after the first, so they run on several threads."""

    def prepare(self, source: Source, name: Name) -> Prepared:
        """All that concerns one recording alone, such as finding its faults."""

    def run(self, batch: list[Prepared]) -> Sequence[Any]:
        """The models' output for each."""

    def finish(self, output: Any) -> Sequence[Row]:
        """One recording's rows."""


# Loads the model, once in each process. It is sent to them, so it must be a class, a function or a `partial` of one.
StartJob = Callable[[], Job]


class Outcome(NamedTuple):
    """What came of one recording. `leads` are those that the model read."""

    name: Name
    rows: Sequence[Row] = ()
    warnings: Sequence[str] = ()
    error: str | None = None
    leads: Sequence[str] = ()


def outcomes_of(
    job: Job, openers: Iterable[tuple[Name, Callable[[], Any]]], description: str | None = None
) -> Iterator[Outcome]:
    """In order, for recordings that are each opened when they are reached, so that one may fail alone."""
    steps = Steps(
        lambda named: (named[1](), named[0]),
        lambda opened: job.prepare(*opened),
        lambda batch: list(zip(batch, in_halves_if_needed(job.run, batch), strict=True)),
        lambda ran: (job.finish(ran[1]), ran[0].leads),
        itemgetter(0),
    )
    to_name, to_run = tee(openers)
    for (result, notes, error), (name, _) in zip(attempts(steps, to_run, description), to_name, strict=True):
        if error and is_full_disk(error):  # which is no fault of the recording
            raise error
        rows, leads = result or ((), ())
        yield Outcome(name, rows, list(notes), str(error) if error else None, leads)


def run_part(job: Job, recordings: Sequence[Any], names: Sequence[Name], part: range) -> list[Outcome]:
    """The outcomes of some of a corpus's recordings."""
    return list(outcomes_of(job, ((names[index], partial(recordings.__getitem__, index)) for index in part)))


def split_into_parts(count: int, size: int | None = None) -> list[range]:
    """The units that are handed out and saved. They do not depend on the number of processes, so no result does."""
    size = size or min(_LARGEST_PART, max(1, -(-count // _FEWEST_PARTS)))
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def _parts_of(corpus: Corpus) -> list[range]:
    """Some hundreds of short recordings go in fewer parts, each of which fills a batch."""
    parts = split_into_parts(len(corpus))
    if len(corpus) < _LARGEST_PART or len(parts[0]) >= _FULL_BATCH:
        return parts
    sample = (file for part in parts for file in files_of(corpus.names[part.start].file))
    short = all(file.is_file() and file.stat().st_size < _SHORT_BYTES for file in sample)
    return split_into_parts(len(corpus), _FULL_BATCH) if short else parts


class _Worker:
    """Runs a job on parts of a corpus. It can be sent to another process."""

    def __init__(self, corpus: Corpus, start: StartJob, per_worker: int) -> None:
        self.corpus, self.start, self.per_worker = corpus, start, per_worker

    @cached_property
    def job(self) -> Job:
        return self.start()

    def __call__(self, part: range) -> list[Outcome]:
        return run_part(self.job, self.corpus, self.corpus.names, part)


def _most_workers() -> int:
    """One a thread. But the launcher leaves each process one thread, and a GPU needs its share of the cores."""
    neighbours = int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    if neighbours == 1 or on_cpu():
        return thread_count()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores // neighbours


def each_part(work: Callable[[range], Result], parts: Sequence[range], most_workers: int) -> Iterator[Result]:
    """`map` over worker processes, with a bar. With one at most it is done here, where threads share each batch."""
    rank, count = rank_and_count()[0], min(_most_workers(), most_workers)
    finished = in_processes(work, parts, count) if count > 1 else map(work, parts)
    with tqdm(total=sum(map(len, parts)), unit="recording", leave=False, disable=True if rank else None) as bar:
        for result, part in zip(finished, parts, strict=True):
            yield result
            bar.update(len(part))


def _outcomes(worker: _Worker, parts: Sequence[range], undone: int) -> Iterator[Outcome]:
    return chain.from_iterable(each_part(worker, parts, undone // worker.per_worker))


def each_outcome(corpus: Corpus, start: StartJob, per_worker: int = PER_WORKER) -> Iterator[Outcome]:
    """In the corpus's order, with a progress bar on a terminal."""
    return _outcomes(_Worker(corpus, start, per_worker), _parts_of(corpus), len(corpus))


class _PieceWriter(_Worker):
    """Saves each part's rows in a folder, as a piece of the table that is stamped with all that they depend on."""

    def __init__(self, corpus: Corpus, start: StartJob, per_worker: int, folder: Path, identity: Identity) -> None:
        super().__init__(corpus, start, per_worker)
        self.folder, self.identity = folder, identity

    def piece(self, part: range) -> Path:
        return self.folder / f"{part.start:09d}.parquet"

    def _stamp(self, part: range) -> bytes:
        """Of this part's files alone, so that mending one file does not undo the rest."""
        names = self.corpus.names[part.start : part.stop]
        files = files_digest(dict.fromkeys(name.file for name in names))
        return digest([__version__, self.identity, self.corpus.options, self.corpus.has_stacks, names, files]).encode()

    def _is_saved(self, part: range, stamp: bytes) -> bool:
        try:
            return pq.read_schema(self.piece(part)).metadata[_STAMP] == stamp
        except (OSError, ValueError):
            return False

    def __call__(self, part: range) -> list[Outcome]:
        """The outcomes without their rows; none if an earlier run has saved them."""
        stamp = self._stamp(part)
        if self._is_saved(part, stamp):
            return []
        outcomes = super().__call__(part)
        notes, rows = [], list[Row]()
        for outcome in outcomes:
            note = {FILE: outcome.name.file} | ({RECORD: outcome.name.record} if self.corpus.has_stacks else {})
            note |= {WARNING: " ".join(outcome.warnings) or None, ERROR: outcome.error}
            own_rows = outcome.rows or [{}]  # a recording that failed, or gave no rows, has one that names it
            rows += own_rows
            notes += [note] * len(own_rows)
        table = as_table(notes, rows).replace_schema_metadata({_STAMP: stamp})
        with atomic_file(self.piece(part)) as temporary:
            pq.write_table(table, temporary, use_dictionary=False)
        return [outcome._replace(rows=()) for outcome in outcomes]


def _failures(pieces: Iterable[Path]) -> int:
    errors = (pq.ParquetFile(piece).read([ERROR], use_threads=False)[ERROR] for piece in pieces)
    return sum(len(column.drop_null()) for column in errors)


def _write_pieces(writer: _PieceWriter, tell: Callable[[Outcome], None], output: Path | None) -> int:
    """Do this process's share of the parts. The first process then joins all of them."""
    rank, ranks = rank_and_count()
    parts = _parts_of(writer.corpus)
    check_same_everywhere(parts, "the recordings that they find")
    mine = parts[rank::ranks]
    for outcome in _outcomes(writer, mine, sum(len(part) for part in mine if not writer.piece(part).exists())):
        tell(outcome)
    wait_for_everyone()
    if rank:
        return 0
    pieces = list(map(writer.piece, parts))
    if missing := [piece for piece in pieces if not piece.exists()]:
        raise EcgError(
            f"{len(missing):,} parts are missing from {writer.folder}. Every process must see the same files and the "
            "same output folder; put them on storage that all share, and run the command again."
        )
    failed = _failures(pieces)
    if failed < len(writer.corpus):
        write_table(pieces, output) if output else write_csv(pieces, sys.stdout)
    return failed


def write_results(
    corpus: Corpus,
    start: StartJob,
    output: Path | None,
    identity: Identity,
    tell: Callable[[Outcome], None],
    per_worker: int | None = None,
) -> int:
    """Write every recording's rows as one table, unless all of them fail. Returns how many failed.

    Finished parts wait in a hidden folder beside `output`, so an interrupted run goes on where it stopped, with any
    number of processes. Under `accelerate launch` the processes divide the parts, and the first writes the table.

    Args:
        corpus: The recordings.
        start: Loads the model and gives the job.
        output: A name that `TableKind.check` has passed. None prints CSV.
        identity: Of the job's models and options. The corpus and how it is read are added here.
        tell: Is shown each outcome as it comes.
        per_worker: The recordings that repay the start of a worker, if the job is slower than one pass of a model.
    """
    writer = partial(_PieceWriter, corpus, start, per_worker or PER_WORKER, identity=identity)
    if output:
        with resuming(output, identity, folder=output.with_name(f".{output.name}.progress")) as folder:
            return _write_pieces(writer(folder), tell, output)
    if rank_and_count()[1] > 1:
        raise EcgError("Several processes cannot print one table. Give --output.")
    with tempfile.TemporaryDirectory(prefix="ecg-lm-") as temporary:
        return _write_pieces(writer(Path(temporary)), tell, None)
