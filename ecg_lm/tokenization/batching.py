"""Applying a function to one recording or to a batch, with options that hold for all or for each."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any, TypeVar

import numpy as np
from tqdm.auto import tqdm

from ..errors import EcgError
from ..io.memory import iter_batch, numpy_rows
from ..io.recording import Recording, Source
from ..io.units import unit_doubt

Item = TypeVar("Item")
Result = TypeVar("Result")
Opened = TypeVar("Opened", Recording, Source)

_BATCH_RECORDINGS = 512
_BATCH_VALUES = 32_000_000  # a batch ends once its signals hold this many
SECONDS_BEFORE_A_BAR = 2


def each_recording(recordings: Iterable[Item], description: str | None) -> Iterator[Item]:
    """Iterate over recordings or a data set's rows, as arrays, with a progress bar if it has a description."""
    if isinstance(recordings, np.ndarray | str | Mapping):
        raise EcgError("Training takes many recordings. Pass a list, an iterator, or one split of a data set.")
    hidden = None if description else True
    yield from tqdm(numpy_rows(recordings), description, disable=hidden, delay=SECONDS_BEFORE_A_BAR)


def of_known_unit(source: Opened, number: int | None = None) -> Opened:
    """Refuse values that may not be mV, where their size would be learned or stored. `number` counts from 0."""
    if doubt := unit_doubt(source):
        raise EcgError(doubt if number is None else f"Recording {number + 1}: {doubt}")
    return source


def in_batches(
    items: Iterable[Item], source_of: Callable[[Item], object], description: str, total: int | None = None
) -> Iterator[list[Item]]:
    """Recordings in lists that fit in memory, read as they are needed. Long work shows a bar on a terminal."""
    batch: list[Item] = []
    values = 0
    options = {"unit": "recording", "leave": False, "disable": None, "delay": SECONDS_BEFORE_A_BAR}
    with tqdm(desc=description, total=total, **options) as progress:
        for item in items:
            batch.append(item)
            source = source_of(item)
            values += source.signal.size if isinstance(source, Recording) else 0
            if len(batch) == _BATCH_RECORDINGS or values >= _BATCH_VALUES:
                yield batch
                progress.update(len(batch))
                batch, values = [], 0
        if batch:
            yield batch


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


def run_each(
    run: Callable[..., Result], inputs: object, options: Mapping[str, object]
) -> Result | list[Result] | Iterator[Result]:
    """`run(recording, **options)`: one result, a list for a batch, and an iterator for a generator or a data set."""
    batch = iter_batch(inputs, shared_leads(options.get("leads")))
    if batch is None:
        return run(inputs, **options)
    if _is_data_set(inputs) or not isinstance(inputs, Sized):
        return (run(item, **options) for item in batch)
    items = list(batch)
    each = {name: per_item(name, value, len(items)) for name, value in options.items()}
    return [run(item, **{name: values[i] for name, values in each.items()}) for i, item in enumerate(items)]
