"""The one path from what a caller passes to results: recordings are opened in batches, which the threads share."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ..errors import EcgError, EcgWarning
from ..io.memory import iter_batch, numpy_rows
from ..io.recording import Recording, Source
from ..signal.millivolts import quick_unit_doubt
from ..signal.threads import map_in_order, one_blas_thread, progress_bar, taking_turns

Item = TypeVar("Item")
Result = TypeVar("Result")
Opened = TypeVar("Opened", Recording, Source)

# Unless its size is given, a batch ends at so many recordings, or once their signals hold so many values.
_BATCH_RECORDINGS, _BATCH_VALUES = 256, 16_000_000
_SHARE = range(8, 65)  # recordings that go to one thread together: fewer do not repay a model's call
_LONG_VALUES = 1_000_000  # from here on a recording has enough blocks to keep the threads busy by itself

_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)  # of the step that this thread is taking


def each_recording(recordings: Iterable[Item], description: str | None) -> Iterator[Item]:
    """Iterate over recordings or a data set's rows, as arrays, with a progress bar if it has a description."""
    if isinstance(recordings, np.ndarray | str | Mapping):
        raise EcgError("Training takes many recordings. Pass a list, an iterator, or one split of a data set.")
    yield from progress_bar(numpy_rows(recordings), description, None, "recording")


def of_known_unit(source: Opened, number: int | None = None) -> Opened:
    """Refuse values that may not be mV, where their size would be learned or stored. `number` counts from 0."""
    if doubt := quick_unit_doubt(source):
        raise EcgError(doubt if number is None else f"Recording {number + 1}: {doubt}")
    return source


@contextmanager
def numbered(number: int, total: int | None) -> Iterator[None]:
    """An error about one of several recordings says which it is, counting from 1."""
    try:
        yield
    except EcgError as error:
        if total == 1:
            raise
        raise EcgError(f"Recording {number}: {error}") from error


def _values_in(source: object) -> int:
    return source.signal.size if isinstance(source, Recording) else 0


def in_batches(
    items: Iterable[Item],
    source_of: Callable[[Item], object],
    description: str | None,
    total: int | None = None,
    size: int | None = None,
) -> Iterator[list[Item]]:
    """Recordings in lists of a `size`, or that fit in memory. Long work with a description shows a bar."""
    batch: list[Item] = []
    values = 0
    with progress_bar(None, description, total, "recording") as progress:
        for item in items:
            batch.append(item)
            values += _values_in(source_of(item))
            if len(batch) == (size or _BATCH_RECORDINGS) or (not size and values >= _BATCH_VALUES):
                yield batch
                progress.update(len(batch))
                batch, values = [], 0
        if batch:
            yield batch


def in_shares(
    work: Callable[[Sequence[Item]], Iterable[Result]], batch: Sequence[Item], source_of: Callable[[Item], object]
) -> list[Result]:
    """`work` for a batch, with a share of its recordings for each thread. The shares do not depend on the threads.

    A few recordings, or a batch with a long one, stay together; the threads then share the steps of their work.
    """
    count = 2 * -(-len(batch) // (2 * _SHARE[-1]))
    if len(batch) < 2 * _SHARE[0] or max(_values_in(source_of(item)) for item in batch) > _LONG_VALUES:
        return list(work(batch))
    edges = [len(batch) * share // count for share in range(count + 1)]
    shares = [batch[start:stop] for start, stop in pairwise(edges)]
    return list(chain.from_iterable(map_in_order(taking_turns(work), shares)))


class Steps(NamedTuple):
    """What is done with recordings. A step may warn, or raise an `EcgError` if it cannot use one.

    Attributes:
        open: From an item to its recording. The caller's thread does this; the other steps run on several at once.
        prepare: From that to what the models read. It finds the recording's faults.
        run: From a list of those to an output for each. If it warns or fails it is repeated for each half, to learn
            which recording it was, so what is common belongs in the other steps.
        finish: From one output to the result.
        source_of: The recording in what `open` gave, by whose size a batch is bounded.
    """

    open: Callable[..., Any]
    prepare: Callable[[Any], Any]
    run: Callable[[list[Any]], Sequence[Any]]
    finish: Callable[[Any], Any]
    source_of: Callable[[Any], object]


@contextmanager
def _noting() -> Iterator[list[str]]:
    """Our warnings become notes. Python's handler serves all threads, so only the outermost call replaces it."""
    notes: list[str] = []
    is_outermost, show = _notes.get() is None, warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *place: Any, **options: Any) -> None:
        if (own := _notes.get()) is None:  # a thread that is not ours
            show(message, category, *place, **options)
        elif issubclass(category, EcgWarning):
            own.append(str(message))

    before = _notes.set(notes)
    try:
        if is_outermost:
            with one_blas_thread(), warnings.catch_warnings(action="always", category=EcgWarning):
                warnings.showwarning = note
                yield notes
        else:
            yield notes
    finally:
        _notes.reset(before)


class Attempt(NamedTuple):
    """How far a recording has come: its latest `value`, the warnings about it, and the `error` that stopped it."""

    value: Any
    notes: tuple[str, ...] = ()
    error: Exception | None = None

    def then(self, step: Callable[[Any], Any]) -> "Attempt":
        """After one more step, unless it has failed."""
        if self.error:
            return self
        value, error = None, None
        with _noting() as notes:
            try:
                value = step(self.value)
            except (EcgError, OSError) as failure:
                error = failure
            except MemoryError:
                error = EcgError("There is too little memory for it.")
        return Attempt(value, tuple(dict.fromkeys([*self.notes, *notes])), error)


def _run_together(run: Callable[[list[Any]], Sequence[Any]], batch: list[Attempt]) -> list[Attempt]:
    usable = [each.value for each in batch if not each.error]
    if len(usable) <= 1:
        return [each.then(lambda value: run([value])[0]) for each in batch]
    together = Attempt(usable).then(run)
    if together.error or together.notes:
        return _run_together(run, batch[: len(batch) // 2]) + _run_together(run, batch[len(batch) // 2 :])
    outputs = iter(together.value)
    return [each if each.error else each._replace(value=next(outputs)) for each in batch]


def _take_steps(steps: Steps, opened: Sequence[Attempt]) -> list[Attempt]:
    prepared = [each.then(steps.prepare) for each in opened]
    return [each.then(steps.finish) for each in _run_together(steps.run, prepared)]


def attempts(
    steps: Steps,
    items: Iterable[Any],
    description: str | None = None,
    total: int | None = None,
    size: int | None = None,
) -> Iterator[Attempt]:
    """What came of each item, in order. Only a batch is in memory at a time. The options are those of `in_batches`."""

    def source_of(opened: Attempt) -> object:
        return opened.error or steps.source_of(opened.value)

    for batch in in_batches((Attempt(item).then(steps.open) for item in items), source_of, description, total, size):
        with _noting():
            finished = in_shares(partial(_take_steps, steps), batch, source_of)
        yield from finished


def per_item(name: str, value: Any, count: int) -> list[Any]:
    """A batch's option as one value a recording."""
    if name == "peaks" and value is not None:
        if len(value) != count or any(item is not None and np.ndim(item) != 1 for item in value):
            raise EcgError(f"The batch has {count} recordings, so peaks must be a list of {count} arrays.")
        return list(value)
    if name in ("lead", "leads"):  # a plain list names the leads of every recording
        one_each = isinstance(value, list | tuple) and any(each is None or np.ndim(each) for each in value)
    else:
        one_each = np.ndim(value) > 0
    if not one_each:
        return [value] * count
    if len(value) != count:
        raise EcgError(f"The batch has {count} recordings but {len(value)} values of {name}. Give one, or one each.")
    return list(value)


def shared_leads(leads: object) -> Sequence[str] | None:
    """The `leads` option if it is one list of names for every recording; otherwise None."""
    names = list(leads) if isinstance(leads, Iterable) else None
    return names if names is not None and all(isinstance(name, str) for name in names) else None


def _is_data_set(inputs: object) -> bool:
    """Of `datasets` or of torch, neither of which is imported to find out."""
    from_torch = any(kind.__module__ == "torch.utils.data.dataset" for kind in type(inputs).__mro__)
    return from_torch or hasattr(inputs, "with_format")


class Calls(NamedTuple):
    """What a caller passed.

    Attributes:
        each: Every recording with its own options, read only when it is reached.
        total: Their number, unless they come from a generator or a data set.
        is_batch: False for one recording that stands alone.
    """

    each: Iterable[tuple[Any, Mapping[str, Any]]]
    total: int | None
    is_batch: bool = True

    @classmethod
    def of(cls, inputs: object, options: Mapping[str, Any]) -> "Calls":
        batch = iter_batch(inputs, shared_leads(options.get("leads")))
        if batch is None:
            return cls([(inputs, options)], 1, is_batch=False)
        if _is_data_set(inputs) or not isinstance(inputs, Sized):
            return cls(((item, options) for item in batch), None)
        items = list(batch)
        each = {name: per_item(name, value, len(items)) for name, value in options.items()}
        return cls([(item, {name: own[i] for name, own in each.items()}) for i, item in enumerate(items)], len(items))


def _told(outcomes: Iterable[Attempt]) -> Iterator[Any]:
    """Each result, or None. Warnings name their recordings. It is an error only if none at all can be used."""
    failure, any_used = None, False
    for number, (result, notes, error) in enumerate(outcomes, 1):
        for note in [*notes, f"{error} It has no result."] if error else notes:
            warnings.warn(f"Recording {number}: {note}", EcgWarning, stacklevel=4)
        failure, any_used = failure or error, any_used or not error
        yield result
    if failure and not any_used:
        raise failure


def run_calls(steps: Steps, calls: Calls, description: str, batch_size: int | None = None) -> Any:
    """One result for a recording, a list for a batch, and an iterator for a generator or a data set.

    `steps.open` is given a recording and its options. One of a batch that cannot be used has None for its result.
    """
    if batch_size is not None and not (isinstance(batch_size, int | np.integer) and batch_size > 0):
        raise EcgError(f"batch_size is {batch_size!r}. Give a whole number above zero, or leave it out.")
    if not calls.is_batch:
        with one_blas_thread():
            (output,) = steps.run([steps.prepare(steps.open(item, **options)) for item, options in calls.each])
            return steps.finish(output)
    from_calls = steps._replace(open=lambda call: steps.open(call[0], **call[1]))
    outcomes = attempts(from_calls, calls.each, description, calls.total, batch_size)
    if calls.total is None:
        return _told(outcomes)
    listed = list(outcomes)
    if listed and all(errors := [outcome.error for outcome in listed]):  # one error, and no warning for each
        raise cast(Exception, errors[0])
    return list(_told(listed))
