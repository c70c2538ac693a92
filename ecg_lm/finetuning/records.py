"""The tasks, a labelled recording, and what a table's row says of one beside its labels."""

import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import EcgError, EcgWarning, Problems
from ..io.label_table import ColumnName, candidates, id_columns
from ..io.leads import LeadChoice
from ..io.read import as_source
from ..io.recording import BeatTimes, Recording, Source
from ..pipelines.inputs import length_of
from ..quiet import say
from ..tokenization.encoding import Tokens
from .tables import FIX_ROWS, Table, name_of, natural_key, number_of

DEFAULT_BASE = "base-v2"
DEFAULT_VOCABULARY = "wave-v2"
LAST_BEAT_SECONDS = 3.0  # beat times stop at their last beat, a little before their recording did
_ON_MEASURES = "best of linear models and boosted trees on measurements and any median beats"
_ON_INTERVALS = "linear model on the intervals between beats"
_ON_SPECTRA = "boosted trees on heart-rate spectra"


class Task(NamedTuple):
    """One kind of label.

    Attributes:
        base: The checkpoint, or for windows the vocabulary, that it starts from.
        main_score: The one by which it is compared with its baseline.
        baseline: What that is.
        per_token: It labels parts of a recording, and not the whole.
        calibrated: Its scores are made probabilities, and its classes get thresholds.
        has_classes: Its labels are classes that the user names.
    """

    base: str
    main_score: str
    baseline: str
    per_token: bool = False
    calibrated: bool = False
    has_classes: bool = True


TASKS = {
    "recordings": Task(DEFAULT_BASE, "macro_auroc", _ON_MEASURES, calibrated=True),
    "regression": Task(DEFAULT_BASE, "mae", _ON_MEASURES, has_classes=False),
    "survival": Task(DEFAULT_BASE, "c_index", _ON_MEASURES, has_classes=False),
    "beats": Task("beats-v2", "macro_f1", _ON_INTERVALS, per_token=True),
    "episodes": Task("episodes", "macro_f1", _ON_INTERVALS, per_token=True, calibrated=True),
    "waves": Task("waves", "macro_f1", "`waves` as it is shipped", per_token=True, has_classes=False),
    "windows": Task(DEFAULT_VOCABULARY, "macro_auroc", _ON_SPECTRA, per_token=True, calibrated=True),
    "text": Task("text", "mean_reciprocal_rank", "the start as it is", has_classes=False),
}


class Reading(NamedTuple):
    """What the caller said of the recordings, as `as_source` takes it."""

    sampling_rate: float | None = None
    lead: LeadChoice = None
    unit: str | None = None


@dataclass(eq=False)
class Record:
    """One recording with its labels.

    Attributes:
        place: How a message names its row.
        patient: As a column names them, or else the recording's own name.
        group: What no split may part: the patient, with all whose recordings are copies or look like theirs.
        split: As it was written, like `fold`; None if there is no such column.
        source: Gives what `as_source` takes. None if its file was not found.
        labels: The recording's classes, or one for each mark.
        values: For regression; or for survival, the event and its time.
        report: For the task `text`.
        marks: `(marks, 1)` for beats, `(marks, 2)` for episodes and windows, and start, peak and end for waves.
            An unknown one is -1.
        spans: `(spans, 2)`, the time that is labelled, if not all of it is.
        part: The start and end of the part of the recording to read.
        seconds: The length of a unit of `marks` and `part`, until they have been turned into samples.
        covariates: Its value of each, by name.
        rank: Sorts the groups before they are split, the same however their files are laid out.
        rate: In Hz. Like `duration`, in seconds, and `has_signal`, it is known once the recording has been checked.
        has_size: Its values are in mV, and not of no unit.
        checksum: Of a recording that is no file of its own, so that no other run resumes this one.
        subgroups: Its value in each column by which scores are repeated.
        traits: What cohorts are compared by; and its `hash` is how a model's folder knows it again.
        open: Takes what `source` gives, as `as_source` does.
        kept: What `read` gave, if there was room to keep it; and any `tokens` of that, by vocabulary.
        warnings: What is wrong with the recording.
    """

    name: str
    place: str
    patient: str
    split: str | None
    fold: str | None
    source: Callable[[], object] | None
    path: Path | None = None
    sampling_rate: float | None = None
    lead: LeadChoice = None
    unit: str | None = None
    group: str = ""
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
    has_size: bool = True
    checksum: str = ""
    subgroups: dict[str, str] = field(default_factory=dict)
    traits: dict[str, float] = field(default_factory=dict)
    hash: str = ""
    open: Callable[..., Source] = as_source
    kept: Source | None = None
    tokens: dict[str, Tokens] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    def read(self) -> Source:
        """The recording or its beat times, or the labelled part."""
        if self.kept is not None:
            return self.kept
        assert self.source
        source = self.open(self.source(), sampling_rate=self.sampling_rate, lead=self.lead, unit=self.unit)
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


@dataclass
class LabelledData:
    """The records of one task.

    Attributes:
        classes: The model's labels, in order.
        patients_are_known: A column named them. If none did, the records' groups are only a guess at people.
        leaks_are_ruled_out: False if one person may lie in several groups, so that no test can show a gain.
        time_column: For survival, its name; and the `horizon` is the time by which the event's chance is given.
        trains: False if a finished model is only scored on it.
        skip_bad: A recording that cannot be used is named and left out, and is no error.
        warned: The kinds of warning that have been given of the recordings.
    """

    records: list[Record]
    task: str
    classes: list[str]
    problem_type: str
    window_seconds: float | None = None
    time_column: str | None = None
    horizon: float | None = None
    patients_are_known: bool = True
    leaks_are_ruled_out: bool = True
    trains: bool = True
    skip_bad: bool = False
    warned: set[str] = field(default_factory=set)


def about(place: str, name: str) -> str:
    """How a message names a row and its recording."""
    return name if place == name else f"{place}: {name}"


def groups_of(records: Iterable[Record]) -> set[str]:
    return {record.group for record in records}


def _in_memory(table: Table, signal: ColumnName, times: ColumnName, index: int, rate: float | None) -> object:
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


def _ids_of_files(table: Table) -> ColumnName:
    """The one column of ids, such as `exam_id`, in which every row names a file. None if there are none or several."""
    found = [
        column
        for column in id_columns(table.column_names, ids_first=True)
        if all(cell is not None and table.files.find(name_of(cell)) for cell in table.values(column))
    ]
    return found[0] if len(found) == 1 else None


def _required(table: Table, role: str, column: ColumnName, names: list[str], problems: Problems) -> list[str | None]:
    """A column that may be absent, but may have no gap."""
    cells = [cell if cell is None else name_of(cell) for cell in table.names(column)]
    if column is not None:
        gaps = zip(table.places, names, cells, strict=True)
        problems.add(FIX_ROWS, *(f"{about(place, name)} has no {role}" for place, name, cell in gaps if cell is None))
    return cells


def read_records(table: Table, reading: Reading, problems: Problems) -> list[Record]:
    """A record for each row, as yet without labels."""
    signal = table.signal_column()
    times = table.beat_times_column()
    named = (
        table.column_for("file", problems)
        if signal is None
        else next(iter(candidates(table.column_names, "file")), None)
    )
    first_file = table.values(named)[0] if signal is None and times is not None and named is not None else None
    in_memory = signal is not None or (times is not None and not (first_file and table.files.find(name_of(first_file))))
    if signal is None and named is None and times is None and (named := _ids_of_files(table)) is None:
        problems.add("Name the column of files or signals with --file-column. " + table.listing(), "there is none")
        problems.raise_any()
    files = [cell if cell is None else name_of(cell) for cell in table.cells(None if named == signal else named)]
    names = [file or place for file, place in zip(files, table.places, strict=True)]
    columns = {role: table.column_for(role, problems) for role in ("patient", "split", "fold")}
    patients, splits, folds = (_required(table, role, column, names, problems) for role, column in columns.items())
    if columns["patient"] is not None:
        say(f"Patients are told apart by the column {columns['patient']!r}.")

    records = []
    spellings = dict[str, str]()
    located = dict[str | None, Path | None]()
    for i, cell in enumerate(table.cells(table.column_for("sampling_rate", problems))):
        place, stated = table.places[i], number_of(cell)
        if cell is not None and stated is None:
            problems.add(FIX_ROWS, f"{place} has the sampling_rate {cell!r}; give a plain number")
        record = Record(names[i], place, "", splits[i], folds[i], None, **reading._asdict())
        if in_memory:
            record.source = partial(_in_memory, table, signal, times, i, stated)
        else:
            if files[i] is None or files[i] not in located:
                located[files[i]] = _locate(table, files[i], place, problems)
            record.path = located[files[i]]
            record.sampling_rate = reading.sampling_rate if stated is None else stated
            record.source = partial(Path, record.path) if record.path else None
        patient = patients[i] or record.name
        same = str(record.path.resolve()) if record.path and not patients[i] else patient.casefold()
        record.patient = record.group = spellings.setdefault(same, patient)
        record.rank = record.patient if patients[i] else natural_key(f"{Path(record.patient).stem} {record.patient}")
        records.append(record)
    return records


_DISAGREES = "The table disagrees with itself. Give a file one row; write several labels as `a|b`:"


def merged(groups: dict[Hashable, list[Record]], problems: Problems) -> list[Record]:
    """The first of each recording's rows, with which the others must agree."""
    for first, *others in groups.values():
        for other in others:
            for key in ("patient", "split", "fold", "sampling_rate", "labels", "values", "covariates", "subgroups"):
                if (a := getattr(first, key)) != (b := getattr(other, key)):
                    problems.add(_DISAGREES, f"{first.place} and {other.place} give {first.name} the {key} {a} and {b}")
    return [group[0] for group in groups.values()]


class RecordWarnings:
    """Gathers the warnings that recordings give, so that each kind is given once, with the files that it is about."""

    def __init__(self, data: LabelledData) -> None:
        self.given, self.skip_bad = data.warned, data.skip_bad
        self.files: dict[str, dict[str, str]] = {}

    @contextmanager
    def about(self, record: Record | None, problems: Problems) -> Iterator[None]:
        """An `EcgError` ends the block, and is added to the `problems`. Without a record, the block is a batch's."""
        name, failure = record.name if record else "Some recordings", None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", EcgWarning)
            try:
                yield
            except EcgError as error:
                failure = str(error) if name in str(error) else f"{name}: {error}"
        if failure and record and self.skip_bad:
            warnings.warn(f"Skipped {failure}", EcgWarning, stacklevel=2)
        elif failure:
            problems.add("These recordings cannot be used:", failure)
        for note in caught:
            if not issubclass(note.category, EcgWarning):
                warnings.warn_explicit(note.message, note.category, note.filename, note.lineno)
                continue
            message = str(note.message)
            kind = "".join(filter(str.isalpha, message.replace(name, "")))
            self.files.setdefault(kind, {})[name] = message
            if record and message not in record.warnings:
                record.warnings = (*record.warnings, message)

    def give(self) -> None:
        for kind in (kind for kind in self.files if kind not in self.given):
            (name, message), *others = self.files[kind].items()
            where = f"{name} and {len(others)} more (see splits.csv)" if others else name
            warnings.warn(f"{where}: {message}", EcgWarning, stacklevel=2)
        self.given.update(self.files)
