"""Applying a model to each recording of a corpus: in batches, on every core, and past the recordings that fail."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from ..errors import EcgError, EcgWarning
from ..io.beat_times import Source
from ..io.corpus import Corpus, Name
from ..io.recording import Recording
from ..io.result_tables import Row
from ..signal.threads import thread_count
from .workers import in_processes

# From a batch of recordings to the rows of each. It raises an `EcgError` if it cannot use one of them.
Job = Callable[[list[Source]], Sequence[Sequence[Row]]]
# Loads the model, once in each process. It is sent to them, so it must be a class, a function or a `partial` of one.
StartJob = Callable[[], Job]

_LARGEST_PART = 256  # recordings
_FEWEST_PARTS = 32  # so that a few long recordings are shared out too
_BATCH_VALUES = 4_000_000  # a batch ends once its signals hold this many
_RECORDINGS_A_WORKER = 500  # fewer do not repay its start
_FAILURES = (EcgError, OSError, MemoryError)


class Outcome(NamedTuple):
    """What came of one recording."""

    name: Name
    rows: Sequence[Row] = ()
    warnings: Sequence[str] = ()
    error: str | None = None


def split_into_parts(count: int) -> list[range]:
    """The units that are handed out and saved. They do not depend on the number of processes, so no result does."""
    size = min(_LARGEST_PART, max(1, -(-count // _FEWEST_PARTS)))
    return [range(start, min(start + size, count)) for start in range(0, count, size)]


def _cause(error: BaseException) -> str:
    return str(error) or "There is too little memory for it."


def _notes(caught: list[warnings.WarningMessage]) -> list[str]:
    """Take out the warnings about the input that have been caught so far."""
    notes = [str(warning.message) for warning in caught if issubclass(warning.category, EcgWarning)]
    caught.clear()
    return list(dict.fromkeys(notes))


class _PartRunner:
    """Runs a job on one part of a corpus. It can be sent to another process."""

    def __init__(self, corpus: Corpus, start: StartJob) -> None:
        self.corpus, self.start = corpus, start

    @cached_property
    def job(self) -> Job:
        return self.start()

    def __call__(self, part: range) -> list[Outcome]:
        job = self.job  # a model that cannot be loaded is no fault of a recording
        outcomes: dict[int, Outcome] = {}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EcgWarning)
            for batch in self._batches(part, outcomes, caught):
                self._run(job, batch, outcomes, caught)
        return [outcomes[index] for index in part]

    def _batches(
        self, part: range, outcomes: dict[int, Outcome], caught: list[warnings.WarningMessage]
    ) -> Iterator[dict[int, Source]]:
        """The recordings that can be read, by their index. Each one's outcome is begun."""
        batch: dict[int, Source] = {}
        values = 0
        for index in part:
            name = self.corpus.names[index]
            try:
                batch[index] = source = self.corpus[index]
            except _FAILURES as error:
                outcomes[index] = Outcome(name, (), _notes(caught), _cause(error))
                continue
            outcomes[index] = Outcome(name, (), _notes(caught))
            values += source.signal.size if isinstance(source, Recording) else source.peaks.size
            if values >= _BATCH_VALUES:
                yield batch
                batch, values = {}, 0
        if batch:
            yield batch

    def _run(
        self, job: Job, batch: dict[int, Source], outcomes: dict[int, Outcome], caught: list[warnings.WarningMessage]
    ) -> None:
        """A batch that fails or warns is run again a recording at a time, to learn which one it was."""
        results: Sequence[Sequence[Row]] = [()]
        failure = None
        try:
            results = job(list(batch.values()))
        except _FAILURES as error:
            failure = _cause(error)
        notes = _notes(caught)
        if len(batch) > 1 and (failure or notes):
            for index, source in batch.items():
                self._run(job, {index: source}, outcomes, caught)
            return
        for index, rows in zip(batch, results, strict=True):
            begun = outcomes[index]
            outcomes[index] = Outcome(begun.name, rows, list(dict.fromkeys([*begun.warnings, *notes])), failure)


def run_parts(corpus: Corpus, start: StartJob, parts: Sequence[range], workers: bool = True) -> Iterator[list[Outcome]]:
    """Each part's outcomes, in order.

    A small corpus is done here, where each batch is shared among threads. A large one is shared among `workers`,
    processes that also read their files side by side.
    """
    runner = _PartRunner(corpus, start)
    count = min(thread_count(), sum(map(len, parts)) // _RECORDINGS_A_WORKER)
    return in_processes(runner, parts, count) if workers and count > 1 else map(runner, parts)
