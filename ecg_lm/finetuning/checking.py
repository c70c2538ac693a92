"""Reading every recording once before training, to name all that cannot be used."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from tqdm.auto import tqdm

from ..errors import EcgError, EcgWarning, Problems
from ..io.beat_times import BeatTimes, Source, check_peaks
from ..io.tables import CUT_OUT_BEATS
from ..pipelines.base import length_of
from ..signal.segments import WAVES
from .annotations import END
from .items import LAST_BEAT_SECONDS, Item
from .window_labels import settle_spans

_LONGEST_BEAT = 2.0  # seconds


class FileWarnings:
    """Gathers the warnings that recordings give, so that each kind is given once, with the files that it is about."""

    def __init__(self) -> None:
        self.files: dict[str, dict[str, str]] = {}

    @contextmanager
    def about(self, name: str, problems: Problems) -> Iterator[None]:
        """An `EcgError` ends the block, and is added to the `problems`."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EcgWarning)
            try:
                yield
            except EcgError as error:
                problems.add(
                    "These recordings cannot be used:", str(error) if name in str(error) else f"{name}: {error}"
                )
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


def _settle_marks(item: Item, recording: Source, task: str) -> None:
    """Turn an item's marks into whole samples, and check them against its recording."""
    length, rate = length_of(recording), recording.sampling_rate
    if task == "windows":
        settle_spans(item, length, rate)
        return
    if task == "waves" and isinstance(recording, BeatTimes):
        raise EcgError("It holds beat times, which have no waves. Give the ECG itself.")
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
    slack = rate * (LAST_BEAT_SECONDS if isinstance(recording, BeatTimes) else 1)
    if len(late := item.marks[(item.marks > length + slack) & (item.marks != END)]):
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
    """The readers' warnings are left for when the recordings are read to be used."""
    notes = FileWarnings()
    found = [item for item in items if item.source]
    for item in tqdm(found, "checking", unit="recording", leave=False, disable=None, delay=2):
        with notes.about(item.name, problems):
            with warnings.catch_warnings(action="ignore", category=EcgWarning):
                recording = item.read()
            if item.marks.shape[1]:
                _settle_marks(item, recording, task)
            item.rate, item.duration = recording.sampling_rate, recording.duration
            item.has_signal = not isinstance(recording, BeatTimes)
    notes.give()
    if found and all(item.path is None and 0 < item.duration < _LONGEST_BEAT for item in found):
        problems.add(CUT_OUT_BEATS, f"no row lasts {_LONGEST_BEAT:g} s")
