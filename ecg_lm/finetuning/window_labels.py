"""The labels of a long recording's windows: where they are found, and how spans of any length become windows."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import EcgError, EcgWarning
from ..io.annotations import edf_annotations, wfdb_annotations
from ..pipelines.windows import window_grid
from ..quiet import say
from .folders import is_hypnogram
from .items import Item

DEFAULT_SECONDS = 30.0
_EDF = (".edf", ".bdf")
_STAGE, _UNKNOWN = "sleep stage", "?"  # how a hypnogram's texts begin, and end where the stage is not known
_SLACK = 0.02  # the share of a window by which a span's length may be off
SHORTEST_SECONDS = 1.0  # of a window
_EVEN = 0.8  # the share of WFDB annotations that are evenly spaced, if each is for one window
_LATE_SECONDS = 60.0  # by which labels may outlast a recording unremarked, as its last window may


def with_series(item: Item, starts: np.ndarray, labels: Sequence[str], seconds: float | None = None) -> Item:
    """Labels at even steps, each of which holds for one step."""
    if len(starts) < 2 or (np.diff(starts) <= 0).any():
        raise EcgError("Its windows' starts must increase, and be at least two.")
    ends = np.minimum(starts + np.median(np.diff(starts)), np.append(starts[1:], np.inf))
    return replace(item, marks=np.stack([starts, ends], axis=1), labels=list(labels), seconds=seconds)


def with_changes(item: Item, starts: np.ndarray, labels: Sequence[str], seconds: float | None = None) -> Item:
    """Labels that each hold until the next. An empty one is unknown."""
    marks = np.stack([starts, np.append(starts[1:], np.inf)[: len(starts)]], axis=1)
    kept = [i for i, label in enumerate(labels) if label and marks[i, 1] > marks[i, 0]]
    return replace(item, marks=marks[kept], labels=[labels[i] for i in kept], seconds=seconds)


def _from_wfdb(item: Item, path: Path) -> Item:
    """Rhythm notes if it has any; or else a label a window, which is the first word of its note, or its symbol."""
    found = wfdb_annotations(path)
    unit = 1 / found.sampling_rate if found.sampling_rate else None
    if changes := [i for i in np.flatnonzero(found.symbols == "+") if found.notes[i].startswith("(")]:
        return with_changes(item, found.samples[changes], [found.notes[i][1:] for i in changes], unit)
    steps = np.diff(found.samples)
    even = len(steps) and np.isclose(steps, np.median(steps), rtol=_SLACK).mean() >= _EVEN
    if not even or (unit and np.median(steps) * unit < 2 * SHORTEST_SECONDS):
        raise EcgError(
            f"{path.name} has neither rhythm notes nor a label for each window. Name another with --annotations."
        )
    labels = [(note.split() or [str(symbol)])[0] for note, symbol in zip(found.notes, found.symbols, strict=True)]
    return with_series(item, found.samples, labels, unit)


def _from_edf(item: Item, path: Path) -> Item:
    """The annotations that last; of a hypnogram, its stages alone."""
    lasting = [note for note in edf_annotations(path) if note.duration > 0 and not note.text.endswith(_UNKNOWN)]
    notes = [note for note in lasting if note.text.lower().startswith(_STAGE)] or lasting
    if not notes:
        raise EcgError(f"{path.name} has no annotations with a duration.")
    marks = np.array([(max(note.onset, 0), note.onset + note.duration) for note in notes])
    return replace(item, marks=marks, labels=[note.text for note in notes], seconds=1.0)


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


def annotated_windows(item: Item, extension: str | None, named: os.PathLike[str] | None) -> Item:
    """The item with the labelled spans of the file that its row `named`, or else of its own annotations."""
    if named is not None:
        path = Path(named)
    elif item.path is None:
        raise EcgError("It is no file, so it has no annotations.")
    elif item.path.suffix.lower() in _EDF and extension in (None, "edf", "bdf"):
        path = _hypnogram_of(item.path)
    else:
        path = item.path.with_suffix(f".{extension or 'atr'}")
    if not path.is_file():
        raise EcgError(f"There is no {path.name}.")
    return _from_edf(item, path) if path.suffix.lower() in _EDF else _from_wfdb(item, path)


def settle_spans(item: Item, length: int, rate: float) -> None:
    """Turn an item's spans into samples within its recording, and refuse those that contradict it or each other."""
    unit = "Give start and end in samples, or start_s and end_s in seconds."
    spans = item.marks * (item.seconds * rate if item.seconds else 1.0)
    spans[:, 1] = np.where(np.isinf(spans[:, 1]), np.maximum(length, spans[:, 0]), spans[:, 1])
    if item.seconds is None and len(spans) and spans.max() <= length / rate + _LATE_SECONDS < length:
        raise EcgError(f"Its labels all end by sample {spans.max():.0f}, so they look like seconds. {unit}")
    order = np.argsort(spans[:, 0], kind="stable")
    spans, labels = np.rint(spans[order]).astype(np.int64), np.array(item.labels, object)[order]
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
        raise EcgError(f"{late} Check the labels' unit and the sampling rate. {unit}")
    if spans.max(initial=0) > length + _LATE_SECONDS * rate or (spans[:, 0] > length).any():
        warnings.warn(f"{late} Those beyond its end are not used.", EcgWarning, stacklevel=2)
    kept = spans[:, 0] < length
    item.marks, item.labels, item.seconds = spans[kept], labels[kept].tolist(), None


def _are_multiples(values: np.ndarray, size: float) -> bool:
    return bool((np.abs(values / size - np.rint(values / size)) <= _SLACK).all())


def _own_length(items: Sequence[Item]) -> float:
    """The seconds that all spans are a multiple of, if they are. A recording's last one may be cut short."""
    each = [np.diff(item.marks)[:, 0] / item.rate for item in items]
    seconds = np.concatenate([own[:-1] for own in each])
    if not len(seconds):
        return DEFAULT_SECONDS
    shortest = float(np.round(np.median(seconds[seconds <= seconds.min() * (1 + _SLACK)]), 2))
    repeats = np.isclose(seconds, shortest, rtol=_SLACK).mean() > 0.5
    usable = shortest >= SHORTEST_SECONDS and _are_multiples(seconds, shortest)
    return (
        shortest if usable and (repeats or DEFAULT_SECONDS / 3 <= shortest <= 2 * DEFAULT_SECONDS) else DEFAULT_SECONDS
    )


def _cut(item: Item, seconds: float) -> None:
    """Spans of a window's length stay. Otherwise each window of a grid gets the class that fills most of it."""
    size, lengths = seconds * item.rate, np.diff(item.marks)[:, 0]
    if np.isclose(lengths, size, rtol=_SLACK).all():
        return
    first = item.marks[0, 0] % size if _are_multiples(item.marks[:, 0] - item.marks[0, 0], size) else 0.0
    grid = window_grid(int(item.marks.max()), size, first)
    classes = sorted(set(item.labels))
    filled = np.zeros((len(grid), len(classes)))
    for column, name in enumerate(classes):
        starts, ends = item.marks[np.equal(item.labels, name)].T
        ends = np.maximum.accumulate(ends)
        starts = np.maximum(starts, np.append(0, ends[:-1]))  # spans of one class may overlap
        totals = np.cumsum(ends - starts)
        edges, so_far = np.stack([starts, ends], 1).ravel(), np.stack([totals - (ends - starts), totals], 1).ravel()
        filled[:, column] = np.diff(np.interp(grid, edges, so_far))[:, 0]
    kept = filled.max(axis=1) >= size / 2
    item.marks, item.labels = grid[kept], [classes[i] for i in filled[kept].argmax(axis=1)]


def cut_windows(items: Sequence[Item], seconds: float | None) -> float:
    """Turn each checked item's spans into windows, in place. Returns their length in seconds."""
    items = [item for item in items if item.rate and len(item.marks)]
    if items and seconds is None:
        seconds = _own_length(items)
        say(f"Windows are {seconds:g} s long. --window-seconds sets another length.")
    for item in items:
        _cut(item, seconds or DEFAULT_SECONDS)
    return seconds or DEFAULT_SECONDS
