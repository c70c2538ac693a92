"""A labelled recording, and what a table's row says of one beside its labels."""

from collections.abc import Callable, Sized
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ..errors import EcgError, Problems
from ..io.beat_times import BeatTimes, Source
from ..io.label_table import Title, candidates
from ..io.read import as_source
from ..io.recording import Recording
from ..pipelines.base import length_of
from ..quiet import say
from .labels import name_of, natural_key, number_of
from .tables import FIX_ROWS, Table

LAST_BEAT_SECONDS = 3.0  # beat times stop at their last beat, a little before their recording did


@dataclass(eq=False)
class Item:
    """One recording with its labels.

    Attributes:
        place: How a message names its row.
        split: As it was written, like `fold`; None if there is no such column.
        source: Gives what `as_source` takes. None if its file was not found.
        labels: The recording's classes, or one for each mark.
        values: For regression.
        report: For the task `text`.
        marks: `(marks, 1)` for beats, `(marks, 2)` for episodes and windows, and start, peak and end for waves.
            An unknown one is -1.
        spans: `(spans, 2)`, the time that is labelled, if not all of it is.
        part: The start and end of the part of the recording to read.
        seconds: The length of a unit of `marks` and `part`, until they have been turned into samples.
        covariates: Its value of each, by name.
        rank: Sorts the patients before they are split, the same however their files are laid out.
        rate: In Hz. Like `duration`, in seconds, and `has_signal`, it is known once the recording has been checked.
    """

    name: str
    place: str
    patient: str
    split: str | None
    fold: str | None
    source: Callable[[], object] | None
    path: Path | None = None
    sampling_rate: float | None = None
    lead: str | int | None = None
    labels: list[str] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    report: str = ""
    marks: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    spans: np.ndarray | None = None
    part: tuple[float, float] | None = None
    seconds: float | None = None
    covariates: dict[str, object] = field(default_factory=dict)
    rank: str = ""
    rate: float = 0.0
    duration: float = 0.0
    has_signal: bool = True

    def read(self) -> Source:
        """The recording or its beat times, or the labelled part."""
        assert self.source
        source = as_source(self.source(), self.sampling_rate, lead=self.lead)
        if self.part is None:
            return source
        length, rate = length_of(source), source.sampling_rate
        start, end = (round(at * (self.seconds * rate if self.seconds else 1)) for at in self.part)
        if self.path is None and abs(end - start - length) <= 1:
            return source  # it was cut already, and the columns say from where
        like_seconds = self.seconds is None and start > 0 and end <= source.duration + 1
        slack = LAST_BEAT_SECONDS * rate if isinstance(source, BeatTimes) else 1
        if end > length + slack or end - start < rate or like_seconds:
            raise EcgError(
                f"Samples {start} to {end} of its {length} lie beyond its end, or look like seconds. "
                "Give start and end in samples, or start_s and end_s in seconds."
            )
        if isinstance(source, BeatTimes):
            return BeatTimes(source.peaks[(source.peaks >= start) & (source.peaks < end)] - start, rate, end - start)
        return replace(source, signal=source.signal[start:end])


def _in_memory(table: Table, signal: Title, times: Title, index: int, rate: float | None) -> object:
    """A row's signal, or its beat times if it has none."""
    assert table.signal
    row = {} if signal is None else table.signal(signal, index)
    cell = row.get("array")
    if isinstance(cell, dict | Recording | BeatTimes):
        return cell
    if times is not None and not (isinstance(cell, Sized) and len(cell)):
        row = table.signal(times, index)
        row["peaks"] = row.pop("array")
    return {key: value for key, value in (row | {"sampling_rate": rate}).items() if value is not None}


def _locate(table: Table, name: str | None, place: str, problems: Problems) -> Path | None:
    paths = table.files.find(name) if name else []
    if len(paths) == 1:
        return paths[0]
    trouble = f"could be {' or '.join(map(str, paths))}" if paths else f"is not in {table.files.folder}"
    problems.add(FIX_ROWS, f"{place}: the file {name!r} {trouble}" if name else f"{place} has no file")
    return None


def _required(table: Table, role: str, title: Title, names: list[str], problems: Problems) -> list[str | None]:
    """A column that may be absent, but may have no gap."""
    cells = [cell if cell is None else name_of(cell) for cell in table.names(title)]
    if title is not None:
        gaps = zip(table.places, names, cells, strict=True)
        problems.add(FIX_ROWS, *(f"{about(place, name)} has no {role}" for place, name, cell in gaps if cell is None))
    return cells


def about(place: str, name: str) -> str:
    """How a message names a row and its recording."""
    return name if place == name else f"{place}: {name}"


def row_items(table: Table, rate: float | None, lead: str | int | None, problems: Problems) -> list[Item]:
    """An item for each row, as yet without labels."""
    signal = table.signal_title()
    times = table.beat_times_title()
    named = table.title("file", problems) if signal is None else next(iter(candidates(table.titles, "file")), None)
    first_file = table.values(named)[0] if signal is None and times is not None and named is not None else None
    in_memory = signal is not None or (times is not None and not (first_file and table.files.find(name_of(first_file))))
    if signal is None and named is None and times is None:
        problems.add("Name the column of files or signals with --file-column. " + table.listing(), "there is none")
        problems.raise_any()
    files = [cell if cell is None else name_of(cell) for cell in table.column(None if named == signal else named)]
    names = [file or place for file, place in zip(files, table.places, strict=True)]
    titles = {role: table.title(role, problems) for role in ("patient", "split", "fold")}
    patients, splits, folds = (_required(table, role, title, names, problems) for role, title in titles.items())
    if titles["patient"] is None:
        say("No column names the patients, so each recording counts as one. If people repeat, the scores will flatter.")
    else:
        say(f"Patients are told apart by the column {titles['patient']!r}.")

    items = []
    spellings = dict[str, str]()
    located = dict[str | None, Path | None]()
    for i, cell in enumerate(table.column(table.title("sampling_rate", problems))):
        place, stated = table.places[i], number_of(cell)
        if cell is not None and stated is None:
            problems.add(FIX_ROWS, f"{place} has the sampling_rate {cell!r}; give a plain number")
        item = Item(names[i], place, "", splits[i], folds[i], None, sampling_rate=rate, lead=lead)
        if in_memory:
            item.source = partial(_in_memory, table, signal, times, i, stated)
        else:
            if files[i] is None or files[i] not in located:
                located[files[i]] = _locate(table, files[i], place, problems)
            item.path = located[files[i]]
            item.sampling_rate = rate if stated is None else stated
            item.source = partial(Path, item.path) if item.path else None
        patient = patients[i] or item.name
        same = str(item.path.resolve()) if item.path and not patients[i] else patient.casefold()
        item.patient = spellings.setdefault(same, patient)
        item.rank = item.patient if patients[i] else natural_key(f"{Path(item.patient).stem} {item.patient}")
        items.append(item)
    return items
