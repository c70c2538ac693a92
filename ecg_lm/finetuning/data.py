"""From what the user gave to the checked records of a task. Every recording is read once, before any training."""

import math
from collections.abc import Iterator, Sequence

from ..errors import EcgError, Problems
from ..io.recording import Recording, Source, check_one_lead
from ..io.tables import CUT_OUT_BEATS
from ..jobs.identity import digest
from ..models.losses import SINGLE_LABEL
from ..signal.faults import examine
from ..tokenization.batching import of_known_unit
from .annotations import cut_windows, label_parts, settle_marks
from .covariates import read_covariates, read_subgroups
from .labels import check_spelling, label_recordings, read_reports
from .patients import group_records
from .records import TASKS, LabelledData, Reading, Record, RecordWarnings, read_records
from .tables import Table

_LONGEST_BEAT = 2.0  # seconds
_KEPT_BYTES = 2**28  # of signals, which then need not be read from their files again


def read_labels(
    table: Table,
    task: str,
    reading: Reading,
    problems: Problems,
    annotations: str | None = None,
    covariates: Sequence[str] = (),
    subgroups: Sequence[str] = (),
) -> LabelledData:
    """A record for each recording of a table, with its labels and covariates. No signal is read yet."""
    records = read_records(table, reading, problems)
    read_covariates(table, records, covariates, problems)
    read_subgroups(table, records, subgroups, problems)
    if TASKS[task].per_token:
        data = label_parts(table, records, task, annotations and annotations.lstrip("."), problems)
    elif annotations:
        raise EcgError("Annotation files label beats, episodes, waves or windows. Give one of those as the task.")
    elif task == "text":
        read_reports(table, records, problems)
        data = LabelledData(records, task, [], SINGLE_LABEL)
    else:
        data = label_recordings(table, records, task, problems)
    if task != "waves":
        check_spelling({label for record in data.records for label in record.labels}, problems)
    data.patients_are_known = table.column_for("patient", problems) is not None
    table.check_unused(problems)
    return data


def checked_recordings(data: LabelledData, problems: Problems) -> Iterator[tuple[Record, Source]]:
    """Each record that can be used, with its recording. The others are `problems`, or are skipped."""
    notes, room = RecordWarnings(data), float(_KEPT_BYTES)
    found, failed = [record for record in data.records if record.source], set[Record]()
    for record in found:
        usable = None
        with notes.about(record, problems):
            source = record.read()
            if data.task == "waves":
                check_one_lead(source, record.lead, "Delineation")
            if record.marks.shape[1]:
                settle_marks(record, source, data.task)
            record.rate, record.duration = source.sampling_rate, source.duration
            record.has_signal = isinstance(source, Recording)
            if isinstance(source, Recording):
                if data.trains:  # a finished model's pipeline looks for itself
                    examine(of_known_unit(source)).warned()
                record.has_size = source.unit is not None
                size = getattr(source.signal, "nbytes", math.inf)  # a signal that is left in its file has none
                if record.path and record.part is None and size <= room:
                    record.kept, room = source, room - size
            if record.path is None:
                record.checksum = digest(
                    [source.signal if isinstance(source, Recording) else source.peaks, record.rate]
                )
            usable = source
        if usable is None:
            failed.add(record)
        else:
            yield record, usable
    notes.give()
    if data.skip_bad:
        data.records = [record for record in data.records if record not in failed]
        if not data.records:
            problems.add("Mend what the warnings name:", "no recording can be used")
    if found and all(record.path is None and 0 < record.duration < _LONGEST_BEAT for record in found):
        problems.add(CUT_OUT_BEATS, f"no row lasts {_LONGEST_BEAT:g} s")


def check_recordings(data: LabelledData, problems: Problems, window_seconds: float | None = None) -> None:
    """Check the records against their recordings, and put them into groups that no split may part, in place."""
    group_records(data, checked_recordings(data, problems), problems)
    if data.task == "windows":
        data.window_seconds = cut_windows(data.records, window_seconds)
