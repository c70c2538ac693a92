"""Recordings with wave boundaries, one row a lead: the QT Database and LUDB.

A boundary that was not marked is -1. Only the samples inside a row's spans are labelled.
"""

import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..errors import check_choice
from ..io.read import read_recording
from ..io.units import NO_SIZE
from ..signal.segments import END, KIND, QRS, START, P, T
from .database import Database, Row, identity, read_annotations, records, skipped_if_damaged, split_of
from .holter import CLASS_OF_SYMBOL, annotation_columns, mitdb_patient, svdb_split

_SOURCES = {
    r"e\d+": "european_st_t",
    r"\d\d|17152": "sudden_death",
    r"[12]\d\d": "arrhythmia",
    r"3\d\d": "st_change",
    r"8\d\d": "supraventricular",
    r"1[45]\d+": "long_term",
    r"1[67]\d+": "normal_sinus",
}
# The European ST-T Database has several records from some people.
_SAME_PERSON = {"e0122": "e0121", "e0126": "e0124", "e0133": "e0129"}


def _read_waves(record: Path, extension: str) -> np.ndarray:
    """`(waves, 4)`: kind, start, peak, end. A two-humped T wave is one wave; U waves are left out."""
    samples, symbols, _ = read_annotations(record, extension)
    marks = ["", *symbols, ""]
    waves: list[list[int]] = []
    kinds = dict.fromkeys(CLASS_OF_SYMBOL, QRS) | {"p": P, "t": T}
    for i, sample in enumerate(samples):
        before, symbol, after = marks[i : i + 3]
        kind = kinds.get(symbol)
        end = samples[i + 1] if after == ")" else -1
        if kind == T and before == "t":
            waves[-1][END] = end
        elif kind is not None:
            waves.append([kind, samples[i - 1] if before == "(" else -1, sample, end])
    return np.array(waves, np.int64).reshape(-1, 4)


def _beats(waves: np.ndarray) -> list[np.ndarray]:
    """Group the waves into beats: a P wave, or a QRS complex with no P wave before it, opens one."""
    kinds = waves[:, KIND]
    opens = (kinds == P) | ((kinds == QRS) & (np.roll(kinds, 1) != P))
    return [beat for beat in np.split(waves, np.flatnonzero(opens)) if len(beat)]


def _columns(beats: list[np.ndarray], joined: list[bool]) -> Row:
    """Wave and span columns. `joined[i]` says that nothing unlabelled lies between beats `i` and `i + 1`."""
    waves = np.concatenate([np.empty((0, 4), np.int64), *beats])
    marks = [beat[:, START:][beat[:, START:] >= 0] for beat in beats]
    return {
        **dict(zip(("wave_labels", "wave_starts", "wave_peaks", "wave_ends"), waves.T, strict=True)),
        "span_starts": [m.min() for m, link in zip(marks, [False, *joined], strict=False) if not link],
        "span_ends": [m.max() + 1 for m, link in zip(marks, [*joined, False], strict=False) if not link],
    }


def wave_columns(record: Path, extension: str, complete_only: bool = False) -> Row:
    """The waves in an annotation file, and the spans in which every beat is marked."""
    beats = _beats(_read_waves(record, extension))
    kept = [
        i
        for i, beat in enumerate(beats)
        if not complete_only or (beat[:, KIND].tolist() == [P, QRS, T] and beat.min() >= 0)
    ]
    times = [beat[np.argmax(beat[:, KIND] == QRS), 2] for beat in beats]
    longest = 1.5 * np.median(np.diff(times)) if len(times) > 1 else 0  # a longer wait may hide an unmarked beat
    joined = [b == a + 1 and times[b] - times[a] < longest for a, b in pairwise(kept)]
    return _columns([beats[i] for i in kept], joined)


def _qtdb(folder: Path, annotator: str = "ecgpuwave", paper_selection: bool = False) -> Iterator[Row]:
    """`paper_selection` drops the sudden-death records, and beats that lack a wave or a boundary."""
    check_choice("annotator", annotator, ("ecgpuwave", "cardiologist"))
    for record in records(folder, "sel*.hea"):
        with skipped_if_damaged(record):
            number = record.name.removeprefix("sel")
            source = next(name for pattern, name in _SOURCES.items() if re.fullmatch(pattern, number))
            if paper_selection and source == "sudden_death":
                continue
            # Records cut from MIT-BIH and svdb keep the patient id that they have there.
            patient = f"qtdb/{_SAME_PERSON.get(number, number)}"
            patient = {"arrhythmia": mitdb_patient(number), "supraventricular": f"svdb/{number}"}.get(source, patient)
            split = svdb_split(number) if source == "supraventricular" else split_of(patient)
            recording = read_recording(record, leads=[0, 1])
            beats = (
                annotation_columns(record) if record.with_suffix(".atr").exists() else {"peaks": [], "beat_labels": []}
            )
            for lead, name in enumerate(recording.leads):
                row: Row = {
                    "record": record.name,
                    "patient": patient,
                    "split": split,
                    "source": source,
                    "leads": [name],
                }
                row |= {"sampling_rate": recording.sampling_rate, "array": recording.signal[:, lead]}
                yield (
                    row
                    | beats
                    | wave_columns(record, f"pu{lead}" if annotator == "ecgpuwave" else "q1c", paper_selection)
                )


def _ludb(folder: Path) -> Iterator[Row]:
    """Its headers scale each lead to a range of 1, so the values have no size."""
    for record in records(folder / "data" if (folder / "data").is_dir() else folder):
        with skipped_if_damaged(record):
            recording = read_recording(record)
            comments = (
                record.with_suffix(".hea").read_text(encoding="utf-8", errors="replace").partition("#<diagnoses>:")[2]
            )
            statements = [line.strip("#. ") for line in comments.splitlines() if line.strip("#. ")]
            for lead, name in enumerate(recording.leads):
                row = identity(f"ludb/{record.name}") | {"record": record.name, "leads": [name], "unit": NO_SIZE}
                row |= {"sampling_rate": recording.sampling_rate, "array": recording.signal[:, lead]}
                waves = _read_waves(record, name)
                yield row | {"statements": statements} | _columns([waves] if len(waves) else [], [])


_COLUMNS = ("array", "leads", "wave_labels", "wave_starts", "wave_peaks", "wave_ends", "span_starts", "span_ends")

DATABASES = {
    "qtdb": Database(
        "QT Database", "qtdb/1.0.0", "Laguna et al. 1997", _qtdb, (*_COLUMNS, "source", "peaks", "beat_labels"),
        r"\w+\.(hea|dat|atr|pu0|pu1|q1c)",
    ),
    "ludb": Database(
        "Lobachevsky University Electrocardiography Database", "ludb/1.0.1", "Kalyakulina et al., ODC-By", _ludb,
        (*_COLUMNS, "unit", "statements"), r"data/\d+\.\w+", rows_version=4,
    ),
}  # fmt: skip
