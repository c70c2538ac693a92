"""Reading every recording once before training, to name all that cannot be used."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from tqdm.auto import tqdm

from ..errors import EcgError, EcgWarning, Problems
from ..io.beat_times import check_peaks
from ..io.recording import Recording
from ..signal.segments import WAVES
from .annotations import END
from .items import Item


class FileWarnings:
    """Gathers the warnings that recordings give, so that each kind is given once, with the files that it is about."""

    def __init__(self) -> None:
        self.files: dict[str, dict[str, str]] = {}

    @contextmanager
    def about(self, name: str) -> Iterator[None]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EcgWarning)
            yield
        for note in caught:
            if issubclass(note.category, EcgWarning):
                kind = "".join(c for c in str(note.message).replace(name, "") if c.isalpha())
                self.files.setdefault(kind, {})[name] = str(note.message)
            else:
                warnings.warn_explicit(note.message, note.category, note.filename, note.lineno)

    def give(self) -> None:
        for files in self.files.values():
            (name, message), *others = files.items()
            where = f"{name} and {len(others)} more" if others else name
            warnings.warn(f"{where}: {message}", EcgWarning, stacklevel=2)
        self.files = {}


def each_item(items: Sequence[Item], description: str) -> Iterator[Item]:
    yield from tqdm(items, description, unit="recording", leave=False, disable=None, delay=2)


def _settle_marks(item: Item, recording: Recording, task: str) -> None:
    """Turn an item's marks into whole samples, and check them against its recording."""
    length, rate = len(recording.signal), recording.sampling_rate
    if item.seconds:
        item.marks = np.where(item.marks < 0, -1, np.rint(item.marks * item.seconds * rate))
        item.seconds = None
    if task == "beats":
        item.marks = check_peaks(item.marks[:, 0], length)[:, None]
        return
    unit = "Give start and end in samples, or start_s and end_s in seconds."
    if (item.marks % 1).any():
        raise EcgError(f"Its {task} are not at whole samples. {unit}")
    item.marks = item.marks.astype(np.int64)
    if len(late := item.marks[(item.marks > length + rate) & (item.marks != END)]):
        raise EcgError(f"It has {length} samples, but a label at sample {late.max()}. {unit}")
    item.marks = np.minimum(item.marks, length)
    if task == "episodes":
        if len(item.marks) and item.spans is None and item.marks.max() <= recording.duration + 1:
            raise EcgError(f"Its episodes all end by sample {item.marks.max()}, so they look like seconds. {unit}")
        return
    item.labels = [label.upper() for label in item.labels]
    if unknown := sorted(set(item.labels) - set(WAVES)):
        raise EcgError(f"It has the waves {', '.join(unknown)}. Label waves {', '.join(WAVES)}.")


def check_recordings(items: Sequence[Item], task: str, problems: Problems) -> None:
    """Warnings are left for when the recordings are read to be used."""
    for item in each_item([item for item in items if item.source], "checking"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", EcgWarning)
                recording = item.read()
            if item.marks.shape[1]:
                _settle_marks(item, recording, task)
        except EcgError as error:
            problem = str(error) if item.name in str(error) else f"{item.name}: {error}"
            problems.add("These recordings cannot be used:", problem)
