"""The labels of parts of recordings: beats, episodes, waves and windows, from a table or from annotation files."""

import os
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data.delineated import wave_columns
from ..data.holter import BEAT_LABELS, annotation_columns
from ..errors import EcgError, EcgWarning, Problems
from ..io.annotations import BEAT_SUFFIXES, edf_annotations, wfdb_annotations
from ..io.label_table import ColumnName, candidates
from ..io.leads import LeadChoice
from ..io.read import read_recording
from ..io.recording import BeatTimes, Source, check_peaks, signal_only
from ..models.losses import MULTI_LABEL, SINGLE_LABEL
from ..pipelines.inputs import length_of
from ..pipelines.windows import window_grid
from ..quiet import say
from ..signal.segments import SEGMENTS, WAVES
from .labels import declared_classes, read_positions, required_label_columns, span_columns, time_unit
from .layouts import is_hypnogram
from .records import LAST_BEAT_SECONDS, LabelledData, Record, about, merged
from .tables import FIX_ROWS, Table, in_order, name_of, unpacked

_END = 2**62  # of a rhythm that lasts to the end of its recording
DEFAULT_WINDOW_SECONDS, SHORTEST_WINDOW_SECONDS = 30.0, 1.0
_WAVE_COLUMNS = ("wave_labels", "wave_starts", "wave_peaks", "wave_ends")
_RHYTHM_COLUMNS = ("rhythm_starts", "rhythms")
# For each task, the columns in which a row holds all its marks, as the loaders give them.
_LIST_COLUMNS: dict[str, list[tuple[str, ...]]] = {
    "beats": [("peaks", "beat_labels")],
    "episodes": [_RHYTHM_COLUMNS],
    "waves": [_WAVE_COLUMNS],
    "windows": [("window_starts", "labels"), _RHYTHM_COLUMNS],
}
_MARK_ROLES = {
    "beats": ("sample",),
    "episodes": ("start", "end"),
    "waves": ("start", "sample", "end"),
    "windows": ("start", "end"),
}
# WFDB's rhythm notes under the names that the shipped checkpoint has for them. Any other note keeps its own name.
_EPISODES = {
    "AFIB": "af", "AF": "af", "AFL": "flutter", "SVTA": "svt", "VT": "vt", "VF": "vf", "VFIB": "vf", "VFL": "vf",
    "ASYS": "asystole", "BII": "av_block", "B3": "av_block", "B": "bigeminy", "T": "trigeminy", "P": "paced",
    "PM": "paced", "NOISE": "noise",
}  # fmt: skip
_SINUS = ("N", "NSR")
_EDF = (".edf", ".bdf")
_STAGE, _UNKNOWN = "sleep stage", "?"  # how a hypnogram's texts begin, and end where the stage is not known
_SLACK = 0.02  # the share of a window by which a span's length may be off
_EVEN = 0.8  # the share of WFDB annotations that are evenly spaced, if each is for one window
_LATE_SECONDS = 60.0  # by which labels may outlast a recording unremarked, as its last window may
_GIVE_UNIT = "Give start and end in samples, or start_s and end_s in seconds."


def label_parts(
    table: Table, records: list[Record], task: str, extension: str | None, problems: Problems
) -> LabelledData:
    """Give each record its marks: from the annotation files with an `extension`, or else from wherever they are."""
    roles = [role for role in _MARK_ROLES[task] if (task, role) != ("waves", "sample")]
    lists = next(
        (column_names for column_names in _LIST_COLUMNS[task] if set(column_names) <= set(table.column_names)), None
    )
    declared = None
    if extension is None and lists:
        records = _from_lists(table, records, task, lists, problems)
        declared = table.class_names.get(lists[1])
    elif extension is None and (
        task in table.column_names or all(candidates(table.column_names, role) for role in roles)
    ):
        records = _from_marks(table, records, task, problems)
        declared = declared_classes(table, column_names[0]) if (column_names := table.label_columns()) else None
    elif any(record.path for record in records):
        say(f"The labels of the {task} are read from annotation files.")
        records = _from_annotations(table, records, task, extension, problems)
        declared = [
            name for name in BEAT_LABELS if task == "beats" and any(name in record.labels for record in records)
        ]
    else:
        wanted = f"label, {', '.join(roles)}; or {', '.join(_LIST_COLUMNS[task][0])}"
        problems.add(f"For {task}, give the columns {wanted}. " + table.listing(), "they are not all there")
        return LabelledData(records, task, [], SINGLE_LABEL)
    found = in_order(label for record in records for label in record.labels)
    if task == "waves":
        return LabelledData(records, task, list(SEGMENTS), SINGLE_LABEL)
    classes = declared if declared and set(found) <= set(declared) else found
    return LabelledData(records, task, classes, MULTI_LABEL if task == "episodes" else SINGLE_LABEL)


# A record's marks


def _with_beats(record: Record, peaks: Sequence[float], labels: Sequence[str]) -> Record:
    beats = sorted(set(zip(peaks, labels, strict=True)))
    return replace(record, marks=np.array([at for at, _ in beats])[:, None], labels=[label for _, label in beats])


def _with_rhythms(record: Record, starts: Sequence[int], notes: Sequence[str]) -> Record:
    """Each note holds until the next. Sinus rhythm is no episode, and the time before the first note is unknown."""
    edges = np.append(np.asarray(starts, np.int64), _END)
    kept = [i for i, note in enumerate(notes) if note not in _SINUS and edges[i + 1] > edges[i]]
    return replace(
        record,
        marks=np.stack([edges[:-1], edges[1:]], axis=1)[kept],
        labels=[_EPISODES.get(notes[i], notes[i]) for i in kept],
        spans=np.array([[edges[0], _END]]),
    )


def _with_waves(record: Record, columns: Mapping[str, Any]) -> Record:
    """From `wave_labels`, `wave_starts`, `wave_peaks`, `wave_ends`, and perhaps `span_starts` and `span_ends`."""
    labels = [label if isinstance(label, str) else WAVES[label] for label in columns["wave_labels"]]
    marks = np.stack([columns[f"wave_{name}"] for name in ("starts", "peaks", "ends")], axis=1)
    known = columns.get("span_starts") is not None and columns.get("span_ends") is not None
    spans = np.stack([columns["span_starts"], columns["span_ends"]], axis=1).astype(np.int64) if known else None
    return replace(record, labels=labels, marks=marks, spans=spans)


def _with_series(record: Record, starts: np.ndarray, labels: Sequence[str], seconds: float | None = None) -> Record:
    """Labels at even steps, each of which holds for one step."""
    if len(starts) < 2 or (np.diff(starts) <= 0).any():
        raise EcgError("Its windows' starts must increase, and be at least two.")
    ends = np.minimum(starts + np.median(np.diff(starts)), np.append(starts[1:], np.inf))
    return replace(record, marks=np.stack([starts, ends], axis=1), labels=list(labels), seconds=seconds)


def _with_changes(record: Record, starts: np.ndarray, labels: Sequence[str], seconds: float | None = None) -> Record:
    """Labels that each hold until the next. An empty one is unknown."""
    marks = np.stack([starts, np.append(starts[1:], np.inf)[: len(starts)]], axis=1)
    kept = [i for i, label in enumerate(labels) if label and marks[i, 1] > marks[i, 0]]
    return replace(record, marks=marks[kept], labels=[labels[i] for i in kept], seconds=seconds)


# From a table


def _with_lists(record: Record, task: str, column_names: tuple[str, ...], columns: dict[str, list[Any]]) -> Record:
    if task == "waves":
        return _with_waves(record, columns)
    positions, labels = np.array(columns[column_names[0]]), list(map(name_of, columns[column_names[1]]))
    if task == "windows":
        return (_with_changes if column_names == _RHYTHM_COLUMNS else _with_series)(record, positions, labels)
    return (_with_beats if task == "beats" else _with_rhythms)(record, columns[column_names[0]], labels)


def _from_lists(
    table: Table, records: list[Record], task: str, lists: tuple[str, ...], problems: Problems
) -> list[Record]:
    column_names = [*lists, *(t for t in ("span_starts", "span_ends") if task == "waves" and t in table.column_names)]
    found = []
    for record, *cells in zip(records, *map(table.names, column_names), strict=True):
        columns = {column: unpacked(cell) or [] for column, cell in zip(column_names, cells, strict=True)}
        marks, where = [columns[column] for column in lists], about(record.place, record.name)
        unknown = any(None in column for column in marks) or (task in ("beats", "windows") and -1 in marks[1])
        if len(set(map(len, marks))) > 1 or unknown:
            problems.add("Label or remove these:", f"{where} has a mark without a label")
            continue
        try:
            found.append(_with_lists(record, task, lists, columns))
        except EcgError as error:
            problems.add(FIX_ROWS, f"{where}: {error}")
    return found


def _mark_rows(
    table: Table, task: str, problems: Problems
) -> tuple[list[list[tuple[Any, ...]]], ColumnName, ColumnName]:
    """For each row its marks, each a label and positions; and the columns of the starts and the ends."""
    if task in table.column_names:  # as the task's pipeline gives them
        keys = ["label", *("peak" if (task, role) == ("waves", "sample") else role for role in _MARK_ROLES[task])]
        cells = table.cells(task)
        return [[tuple(mark.get(key) for key in keys) for mark in cell or ()] for cell in cells], None, None
    start, end = span_columns(table, problems) if task != "beats" else (None, None)
    column_names = {"start": start, "end": end, "sample": table.column_for("sample", problems)}
    label = next(iter(required_label_columns(table, problems)), None)
    rows = []
    for place, *cells in zip(
        table.places, table.names(label), *(table.cells(column_names[r]) for r in _MARK_ROLES[task]), strict=True
    ):
        lists = [unpacked(cell) for cell in cells]
        if not isinstance(lists[1], list):
            rows.append([tuple(cells)] if any(cell is not None for cell in cells) and label is not None else [])
        elif len(lengths := {len(cell) for cell in lists if isinstance(cell, list)}) > 1:
            problems.add(FIX_ROWS, f"{place} has lists of {' and '.join(map(str, lengths))} values")
            rows.append([])
        else:
            rows.append(list(zip(*(c if isinstance(c, list) else [c] * len(lists[1]) for c in lists), strict=True)))
    return rows, start, end


def _from_marks(table: Table, records: list[Record], task: str, problems: Problems) -> list[Record]:
    """From a row for each beat, episode, wave or window. A row with only a file says that the file has none."""
    rows, start, end = _mark_rows(table, task, problems)
    leads = table.cells(table.column_for("lead", problems) if task == "waves" else None)
    groups: dict[Hashable, list[Record]] = {}
    marks: dict[Hashable, set[tuple[tuple[float, ...], str]]] = {}
    for record, row, lead in zip(records, rows, leads, strict=True):
        where = about(record.place, record.name)
        if lead is not None:
            record.name = f"{record.name} ({name_of(lead)})"
            record.lead = name_of(lead)
        without_file = record.name if len(row) < 2 else record.place
        key = (record.path.resolve() if record.path else without_file, record.lead)
        groups.setdefault(key, []).append(record)
        mine = marks.setdefault(key, set())
        for label, *cells in row:
            peakless = task == "waves" and cells[1] is None
            if label is None:
                problems.add("Label or remove these:", f"{where} has no label")
            elif found := read_positions(cells[::2] if peakless else cells, end, where, problems):
                names = name_of(label).split("|") if task == "episodes" else [name_of(label)]
                mine |= {((found[0], -1, found[1]) if peakless else tuple(found), name.strip()) for name in names}
    return [
        replace(
            record,
            marks=np.reshape([at for at, _ in sorted(mine)], (-1, len(_MARK_ROLES[task]))),
            labels=[label for _, label in sorted(mine)],
            seconds=None if start is None else time_unit(start),
        )
        for record, mine in zip(merged(groups, problems), marks.values(), strict=True)
    ]


# From annotation files


def _from_annotations(
    table: Table, records: list[Record], task: str, extension: str | None, problems: Problems
) -> list[Record]:
    groups: dict[Hashable, list[Record]] = {}
    for record in records:
        groups.setdefault(record.path or record.place, []).append(record)
    cells = table.cells(table.column_for("annotations", problems) if task == "windows" else None)
    named = {record: table.files.folder / name_of(cell) for record, cell in zip(records, cells, strict=True) if cell}
    found = []
    for record in (record for record in merged(groups, problems) if record.source):
        try:
            if task == "windows":
                found.append(_annotated_windows(record, extension, named.get(record)))
            else:
                found += annotated(record, task, extension)
        except EcgError as error:
            columns = "a `sample` column" if task == "beats" else "start and end columns"
            problems.add(f"Give these an annotation file, or the table {columns}:", f"{record.name}: {error}")
    return found


def _wave_files(record: Record, stem: Path, extension: str | None) -> Iterator[tuple[str, LeadChoice]]:
    """Each file of wave boundaries, with its lead: LUDB's are named by lead, and ecgpuwave's by its number."""
    leads = read_recording(stem, record.sampling_rate).leads
    own = {name: i for i, lead in enumerate(leads) for name in (lead, lead.lower(), f"pu{i}")}
    wanted = [name for name in own if extension in (None, name) or (extension, name[:2]) == ("pu", "pu")]
    if found := [name for name in wanted if Path(f"{stem}.{name}").is_file()]:
        chosen = leads if record.lead is None else signal_only(record.read()).leads
        yield from ((name, own[name]) for name in found if leads[own[name]] in chosen)
    else:
        yield extension or ("q1c" if Path(f"{stem}.q1c").is_file() else "atr"), record.lead


def annotated(record: Record, task: str, extension: str | None) -> list[Record]:
    """The record with the labels of its record's annotation file; for waves, a record for each lead that has one."""
    if record.path is None or record.path.suffix.lower() not in (".hea", *BEAT_SUFFIXES):
        raise EcgError("It is not a WFDB stem, so it has no annotation file. Give its labels in the table.")
    stem = record.path.with_suffix("")
    if task == "waves":
        return [
            _with_waves(replace(record, name=f"{record.name} ({name})", lead=lead), wave_columns(stem, name))
            for name, lead in _wave_files(record, stem, extension)
        ]
    # A record's leads may have different numbers of samples a frame.
    rate = None if record.lead is None or record.sampling_rate else record.read().sampling_rate
    columns = annotation_columns(stem, extension or "atr", rate)
    if task == "beats":
        return [_with_beats(record, columns["peaks"], [BEAT_LABELS[i] for i in columns["beat_labels"]])]
    return [_with_rhythms(record, columns["rhythm_starts"], columns["rhythms"])]


def _from_wfdb(record: Record, path: Path) -> Record:
    """Rhythm notes if it has any; or else a label a window, which is the first word of its note, or its symbol."""
    found = wfdb_annotations(path)
    unit = 1 / found.sampling_rate if found.sampling_rate else None
    if changes := [i for i in np.flatnonzero(found.symbols == "+") if found.notes[i].startswith("(")]:
        return _with_changes(record, found.samples[changes], [found.notes[i][1:] for i in changes], unit)
    steps = np.diff(found.samples)
    even = len(steps) and np.isclose(steps, np.median(steps), rtol=_SLACK).mean() >= _EVEN
    if not even or (unit and np.median(steps) * unit < 2 * SHORTEST_WINDOW_SECONDS):
        raise EcgError(
            f"{path.name} has neither rhythm notes nor a label for each window. Name another with --annotations."
        )
    labels = [(note.split() or [str(symbol)])[0] for note, symbol in zip(found.notes, found.symbols, strict=True)]
    return _with_series(record, found.samples, labels, unit)


def _from_edf(record: Record, path: Path) -> Record:
    """The annotations that last; of a hypnogram, its stages alone."""
    lasting = [note for note in edf_annotations(path) if note.duration > 0 and not note.text.endswith(_UNKNOWN)]
    notes = [note for note in lasting if note.text.lower().startswith(_STAGE)] or lasting
    if not notes:
        raise EcgError(f"{path.name} has no annotations with a duration.")
    marks = np.array([(max(note.onset, 0), note.onset + note.duration) for note in notes])
    return replace(record, marks=marks, labels=[note.text for note in notes], seconds=1.0)


def _hypnogram_of(path: Path) -> Path:
    """The hypnogram beside an EDF file whose name begins as its own does, but for a last letter; or else the file."""
    own = path.stem.lower().removesuffix("psg").rstrip("-_ .")
    found = {
        other.stem.lower().replace("hypnogram", "").strip("-_ ."): other
        for other in sorted(path.parent.iterdir())
        if other.suffix.lower() in _EDF and is_hypnogram(other)
    }
    by_scorer = (
        other for name, other in found.items() if name[:-1] == own[:-1] and name[-1:].isalpha() and own[-1:] == "0"
    )
    return found.get(own) or next(by_scorer, path)


def _annotated_windows(record: Record, extension: str | None, named: os.PathLike[str] | None) -> Record:
    """The record with the labelled spans of the file that its row `named`, or else of its own annotations."""
    if named is not None:
        path = Path(named)
    elif record.path is None:
        raise EcgError("It is no file, so it has no annotations.")
    elif record.path.suffix.lower() in _EDF and extension in (None, "edf", "bdf"):
        path = _hypnogram_of(record.path)
    else:
        path = record.path.with_suffix(f".{extension or 'atr'}")
    if not path.is_file():
        raise EcgError(f"There is no {path.name}.")
    return _from_edf(record, path) if path.suffix.lower() in _EDF else _from_wfdb(record, path)


# Once a recording's rate and length are known


def settle_marks(record: Record, recording: Source, task: str) -> None:
    """Turn a record's marks into whole samples, and check them against its recording."""
    length, rate = length_of(recording), recording.sampling_rate
    if task == "windows":
        _settle_spans(record, length, rate)
        return
    if task == "waves" and isinstance(recording, BeatTimes):
        raise EcgError("It holds beat times, which have no waves. Give the ECG itself.")
    if record.seconds:
        record.marks = np.where(record.marks < 0, -1, np.rint(record.marks * record.seconds * rate))
        record.seconds = None
    if task == "beats":
        record.marks = check_peaks(record.marks[:, 0], length)[:, None]
        return
    if (record.marks % 1).any():
        raise EcgError(f"Its {task} are not at whole samples. {_GIVE_UNIT}")
    record.marks = record.marks.astype(np.int64)
    slack = rate * (LAST_BEAT_SECONDS if isinstance(recording, BeatTimes) else 1)
    if len(late := record.marks[(record.marks > length + slack) & (record.marks != _END)]):
        raise EcgError(f"It has {length} samples, but a label at sample {late.max()}. {_GIVE_UNIT}")
    record.marks = np.minimum(record.marks, length)
    if task == "episodes":
        if len(record.marks) and record.spans is None and record.marks.max() <= recording.duration + 1:
            raise EcgError(
                f"Its episodes all end by sample {record.marks.max()}, so they look like seconds. {_GIVE_UNIT}"
            )
        return
    record.labels = [label.upper() for label in record.labels]
    if unknown := sorted(set(record.labels) - set(WAVES)):
        raise EcgError(f"It has the waves {', '.join(unknown)}. Label waves {', '.join(WAVES)}.")


def _settle_spans(record: Record, length: int, rate: float) -> None:
    """Turn a record's spans into samples within its recording, and refuse those that contradict it or each other."""
    spans = record.marks * (record.seconds * rate if record.seconds else 1.0)
    spans[:, 1] = np.where(np.isinf(spans[:, 1]), np.maximum(length, spans[:, 0]), spans[:, 1])
    if record.seconds is None and len(spans) and spans.max() <= length / rate + _LATE_SECONDS < length:
        raise EcgError(f"Its labels all end by sample {spans.max():.0f}, so they look like seconds. {_GIVE_UNIT}")
    order = np.argsort(spans[:, 0], kind="stable")
    spans, labels = np.rint(spans[order]).astype(np.int64), np.array(record.labels, object)[order]
    for label in dict.fromkeys(labels):
        reached = np.maximum.accumulate(np.where(labels == label, spans[:, 1], 0))
        if len(inside := np.flatnonzero((labels != label) & (spans[:, 0] < reached - 1))):
            at = f"{spans[inside[0], 0] / rate:g} s"
            raise EcgError(
                f"At {at} it is both {label!r} and {labels[inside[0]]!r}. Remove one, or end the first there."
            )
    beyond = np.diff(np.maximum(spans, length)).sum()
    late = f"It lasts {length / rate:.0f} s, but has labels until {spans.max(initial=0) / rate:.0f} s."
    if beyond > np.diff(spans).sum() / 2:
        raise EcgError(f"{late} Check the labels' unit and the sampling rate. {_GIVE_UNIT}")
    if spans.max(initial=0) > length + _LATE_SECONDS * rate or (spans[:, 0] > length).any():
        warnings.warn(f"{late} Those beyond its end are not used.", EcgWarning, stacklevel=2)
    kept = spans[:, 0] < length
    record.marks, record.labels, record.seconds = spans[kept], labels[kept].tolist(), None


def _are_multiples(values: np.ndarray, size: float) -> bool:
    return bool((np.abs(values / size - np.rint(values / size)) <= _SLACK).all())


def _own_length(records: Sequence[Record]) -> float:
    """The seconds that all spans are a multiple of, if they are. A recording's last one may be cut short."""
    each = [np.diff(record.marks)[:, 0] / record.rate for record in records]
    seconds = np.concatenate([own[:-1] for own in each])
    if not len(seconds):
        return DEFAULT_WINDOW_SECONDS
    shortest = float(np.round(np.median(seconds[seconds <= seconds.min() * (1 + _SLACK)]), 2))
    repeats = np.isclose(seconds, shortest, rtol=_SLACK).mean() > 0.5
    usable = shortest >= SHORTEST_WINDOW_SECONDS and _are_multiples(seconds, shortest)
    return (
        shortest
        if usable and (repeats or DEFAULT_WINDOW_SECONDS / 3 <= shortest <= 2 * DEFAULT_WINDOW_SECONDS)
        else DEFAULT_WINDOW_SECONDS
    )


def _cut(record: Record, seconds: float) -> None:
    """Spans of a window's length stay. Otherwise each window of a grid gets the class that fills most of it."""
    size, lengths = seconds * record.rate, np.diff(record.marks)[:, 0]
    if np.isclose(lengths, size, rtol=_SLACK).all():
        return
    first = record.marks[0, 0] % size if _are_multiples(record.marks[:, 0] - record.marks[0, 0], size) else 0.0
    grid = window_grid(int(record.marks.max()), size, first)
    classes = sorted(set(record.labels))
    filled = np.zeros((len(grid), len(classes)))
    for column, name in enumerate(classes):
        starts, ends = record.marks[np.equal(record.labels, name)].T
        ends = np.maximum.accumulate(ends)
        starts = np.maximum(starts, np.append(0, ends[:-1]))  # spans of one class may overlap
        totals = np.cumsum(ends - starts)
        edges, so_far = np.stack([starts, ends], 1).ravel(), np.stack([totals - (ends - starts), totals], 1).ravel()
        filled[:, column] = np.diff(np.interp(grid, edges, so_far))[:, 0]
    kept = filled.max(axis=1) >= size / 2
    record.marks, record.labels = grid[kept], [classes[i] for i in filled[kept].argmax(axis=1)]


def cut_windows(records: Sequence[Record], seconds: float | None) -> float:
    """Turn each checked record's spans into windows, in place. Returns their length in seconds."""
    records = [record for record in records if record.rate and len(record.marks)]
    if records and seconds is None:
        seconds = _own_length(records)
        say(f"Windows are {seconds:g} s long. --window-seconds sets another length.")
    for record in records:
        _cut(record, seconds or DEFAULT_WINDOW_SECONDS)
    return seconds or DEFAULT_WINDOW_SECONDS
