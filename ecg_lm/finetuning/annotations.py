"""Beats, episodes and waves from WFDB annotation files, and from the columns in which the loaders give them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data.delineated import wave_columns
from ..data.holter import BEAT_LABELS, annotation_columns
from ..errors import EcgError
from ..io.annotations import BEAT_SUFFIXES
from ..io.leads import find_lead
from ..io.read import read_recording
from ..signal.segments import WAVES
from .items import Item

END = 2**62  # of a rhythm that lasts to the end of its recording
# WFDB's rhythm notes under the names that the shipped checkpoint has for them. Any other note keeps its own name.
_EPISODES = {
    "AFIB": "af", "AF": "af", "AFL": "flutter", "SVTA": "svt", "VT": "vt", "VF": "vf", "VFIB": "vf", "VFL": "vf",
    "ASYS": "asystole", "BII": "av_block", "B3": "av_block", "B": "bigeminy", "T": "trigeminy", "P": "paced",
    "PM": "paced", "NOISE": "noise",
}  # fmt: skip
_SINUS = ("N", "NSR")


def with_beats(item: Item, peaks: Sequence[float], labels: Sequence[str]) -> Item:
    beats = sorted(set(zip(peaks, labels, strict=True)))
    return replace(item, marks=np.array([at for at, _ in beats])[:, None], labels=[label for _, label in beats])


def with_rhythms(item: Item, starts: Sequence[int], notes: Sequence[str]) -> Item:
    """Each note holds until the next. Sinus rhythm is no episode, and the time before the first note is unknown."""
    edges = np.append(np.asarray(starts, np.int64), END)
    kept = [i for i, note in enumerate(notes) if note not in _SINUS and edges[i + 1] > edges[i]]
    return replace(
        item,
        marks=np.stack([edges[:-1], edges[1:]], axis=1)[kept],
        labels=[_EPISODES.get(notes[i], notes[i]) for i in kept],
        spans=np.array([[edges[0], END]]),
    )


def with_waves(item: Item, columns: Mapping[str, Any]) -> Item:
    """From `wave_labels`, `wave_starts`, `wave_peaks`, `wave_ends`, and perhaps `span_starts` and `span_ends`."""
    labels = [label if isinstance(label, str) else WAVES[label] for label in columns["wave_labels"]]
    marks = np.stack([columns[f"wave_{name}"] for name in ("starts", "peaks", "ends")], axis=1)
    known = columns.get("span_starts") is not None and columns.get("span_ends") is not None
    spans = np.stack([columns["span_starts"], columns["span_ends"]], axis=1).astype(np.int64) if known else None
    return replace(item, labels=labels, marks=marks, spans=spans)


def _wave_files(item: Item, record: Path, extension: str | None) -> Iterator[tuple[str, str | int | None]]:
    """Each file of wave boundaries, with its lead: LUDB's are named by lead, and ecgpuwave's by its number."""
    leads = read_recording(record, item.sampling_rate).leads
    own = {name: i for i, lead in enumerate(leads) for name in (lead, lead.lower(), f"pu{i}")}
    wanted = [name for name in own if extension in (None, name) or (extension, name[:2]) == ("pu", "pu")]
    if found := [name for name in wanted if Path(f"{record}.{name}").is_file()]:
        column = None if item.lead is None else find_lead(leads, item.lead)
        yield from ((name, own[name]) for name in found if column in (None, own[name]))
    else:
        yield extension or ("q1c" if Path(f"{record}.q1c").is_file() else "atr"), item.lead


def annotated(item: Item, task: str, extension: str | None) -> list[Item]:
    """The item with the labels of its record's annotation file; for waves, an item for each lead that has one."""
    if item.path is None or item.path.suffix.lower() not in (".hea", *BEAT_SUFFIXES):
        raise EcgError("It is not a WFDB record, so it has no annotation file. Give its labels in the table.")
    record = item.path.with_suffix("")
    if task == "waves":
        return [
            with_waves(replace(item, name=f"{item.name} ({name})", lead=lead), wave_columns(record, name))
            for name, lead in _wave_files(item, record, extension)
        ]
    # A record's leads may have different numbers of samples a frame.
    rate = None if item.lead is None or item.sampling_rate else item.read().sampling_rate
    columns = annotation_columns(record, extension or "atr", rate)
    if task == "beats":
        return [with_beats(item, columns["peaks"], [BEAT_LABELS[i] for i in columns["beat_labels"]])]
    return [with_rhythms(item, columns["rhythm_starts"], columns["rhythms"])]
