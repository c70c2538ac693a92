"""Labelled segments cut from the databases (AF, nine rhythms, the time before AF), and balancing classes."""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import Any

import numpy as np
from datasets import ClassLabel, Dataset, Features

from ..errors import EcgError, check_choice, require
from ..storage import PathLike
from .database import Row, split_of
from .holter import AfOnset, rhythm_at
from .load import COLUMNS, load_database

AF_LABELS = ("not_af", "af")
ONSET_LABELS = ("no_onset", "af_onset")
NINE_RHYTHMS = (
    "normal_sinus", "other_arrhythmia", "av_block_1", "av_block_2", "atrial_flutter", "atrial_fibrillation",
    "ventricular_bigeminy", "ventricular_tachycardia", "malignant_ventricular",
)  # fmt: skip


class _NineRhythm(IntEnum):
    """An index into `NINE_RHYTHMS`."""

    SINUS = 0
    OTHER = 1
    FIRST_DEGREE = 2
    SECOND_DEGREE = 3
    FLUTTER = 4
    AF = 5
    BIGEMINY = 6
    VT = 7
    MALIGNANT = 8


_NOTES = {
    "N": _NineRhythm.SINUS,
    "NSR": _NineRhythm.SINUS,
    "BI": _NineRhythm.FIRST_DEGREE,
    "BII": _NineRhythm.SECOND_DEGREE,
    "AFL": _NineRhythm.FLUTTER,
    "AFIB": _NineRhythm.AF,
}
_NOTES |= {
    "B": _NineRhythm.BIGEMINY,
    "VT": _NineRhythm.VT,
    "VFL": _NineRhythm.MALIGNANT,
    "VF": _NineRhythm.MALIGNANT,
    "VFIB": _NineRhythm.MALIGNANT,
}
_UNUSABLE = ("", "NOISE", "ASYS")
# The PTB-XL statements that make each rhythm, in order of precedence.
_STATEMENTS = [
    ({"2AVB"}, _NineRhythm.SECOND_DEGREE),
    ({"AFLT"}, _NineRhythm.FLUTTER),
    ({"AFIB"}, _NineRhythm.AF),
    ({"BIGU", "PVC"}, _NineRhythm.BIGEMINY),
    ({"1AVB"}, _NineRhythm.FIRST_DEGREE),
    *(
        ({code}, _NineRhythm.OTHER)
        for code in ("PVC", "PAC", "SVARR", "SVTAC", "PSVT", "BIGU", "TRIGU", "PACE", "3AVB")
    ),
    ({"NORM", "SR"}, _NineRhythm.SINUS),
]
_GUARD_SECONDS = 10  # kept between a window and any AF, since its onset is marked to within a few beats
_AFPDB_CLEAR_MINUTES = 45  # how far the records that do not precede AF are known to lie from any


def _segment(row: Row, source: str, start: int, stop: int, label: int) -> Row:
    """The first lead, if the row has a signal, and the beats counted from the segment's start."""
    peaks = row.get("peaks", np.empty(0, np.int64))
    return {
        **{name: row[name] for name in ("record", "patient", "sampling_rate")},
        "source": source,
        "start": start,
        "split": split_of(row["patient"]),
        "array": row["array"][start:stop, 0] if len(row["leads"]) else np.empty(0, np.float32),
        "peaks": peaks[slice(*np.searchsorted(peaks, [start, stop]))] - start,
        "label": label,
    }


def _dataset(segments: Iterable[Row], labels: tuple[str, ...]) -> Dataset:
    names = ("record", "patient", "source", "start", "split", "sampling_rate", "array", "peaks")
    features = Features({name: COLUMNS[name] for name in names} | {"label": ClassLabel(names=list(labels))})
    rows = list(segments)
    return Dataset.from_dict({name: [row[name] for row in rows] for name in features}, features).with_format("numpy")


def _starts(row: Row, seconds: float) -> Iterator[tuple[int, int]]:
    size = round(seconds * float(row["sampling_rate"]))
    if size < 1:
        raise EcgError(f"A segment of {seconds} seconds holds no sample. Give a longer one.")
    return ((start, start + size) for start in range(0, row["length"] - size + 1, size))


def load_af_segments(
    name: str = "afdb", data_dir: PathLike | None = None, *, seconds: float = 5.0, **options: Any
) -> Dataset:
    """The ELP paper's segments, from `"afdb"` or `"mitdb"`: AF when at least half of a segment's beats are.

    A segment has an empty `array` where its record has no signal file. `options` go to `load_database`.
    """
    check_choice("database with AF notes", name, ("afdb", "mitdb"))

    def segments() -> Iterator[Row]:
        for row in load_database(name, data_dir, split="all", **options):
            in_af = rhythm_at(row, row["peaks"]) == "AFIB"
            for start, stop in _starts(row, seconds):
                if len(beats := in_af[slice(*np.searchsorted(row["peaks"], [start, stop]))]):
                    yield _segment(row, name, start, stop, int(beats.mean() >= 0.5))

    return _dataset(segments(), AF_LABELS)


def _spread(items: list[Any], most: int) -> list[Any]:
    return [items[i] for i in np.unique(np.linspace(0, len(items) - 1, most).astype(int))] if items else []


def _holter_rhythms(row: Row, source: str, most: int) -> Iterator[Row]:
    found: dict[int, list[tuple[int, int]]] = {}
    for start, stop in _starts(row, 10):
        notes = rhythm_at(row, np.linspace(start, stop, 20, endpoint=False))
        counts = np.bincount([_NOTES.get(note, _NineRhythm.OTHER) for note in notes])
        if counts.max() >= 0.7 * len(notes) and not np.isin(notes, _UNUSABLE).any():
            beats = row["beat_labels"][(row["peaks"] >= start) & (row["peaks"] < stop)] if "peaks" in row else [0]
            label = int(counts.argmax())
            if label == _NineRhythm.SINUS and (np.any(beats) or len(counts) > 1):
                label = _NineRhythm.OTHER
            found.setdefault(label, []).append((start, stop))
    return (_segment(row, source, a, b, label) for label, spans in found.items() for a, b in _spread(spans, most))


def load_rhythm_segments(
    data_dir: PathLike | None = None, *, per_record: int = 25, per_ptbxl_class: int = 800, **options: Any
) -> Dataset:
    """Ten-second segments with one of `NINE_RHYTHMS`, from MIT-BIH, vfdb and lead II of PTB-XL.

    A Holter segment takes the rhythm that fills 70% of it; sinus rhythm with an ectopic beat is `other_arrhythmia`.
    At most `per_record` segments of a class come from one record. `options` go to the PTB-XL loader.
    """
    download = options.get("download", False)
    segments = [
        segment
        for source in ("mitdb", "vfdb")
        for row in load_database(source, data_dir, split="all", download=download)
        for segment in _holter_rhythms(row, source, per_record)
    ]
    ptbxl: Dataset = load_database("ptbxl", data_dir, split="all", **options)
    codes = map(set, ptbxl.with_format(None)["statements"][:])
    labels = np.array([next((label for needed, label in _STATEMENTS if needed <= have), -1) for have in codes])
    for label in range(len(NINE_RHYTHMS)):
        for row in ptbxl.select(_spread(np.flatnonzero(labels == label).tolist(), per_ptbxl_class)):
            segments.append(_segment(row | {"array": row["array"][:, 1:2]}, "ptbxl", 0, len(row["array"]), label))
    return _dataset(segments, NINE_RHYTHMS)


def _onset_label(row: Row, start: int, stop: int, horizon: float) -> int | None:
    """Whether AF begins within `horizon` samples of the window's end; None if it touches AF or nobody can tell."""
    guard = _GUARD_SECONDS * row["sampling_rate"]
    length = row["length"]
    if "label" in row:  # afpdb, where a record of the last class ends as AF begins
        if row["label"] != AfOnset.BEFORE_AF:
            return 0
        return None if stop + guard > length else int(length - stop <= horizon)
    in_af = np.isin(row["rhythms"], ("AFIB", "AFL"))
    begins = row["rhythm_starts"][in_af]
    ends = np.append(row["rhythm_starts"][1:], length)[in_af]
    if ((begins < stop + guard) & (ends > start - guard)).any():
        return None
    soon = (row["rhythms"][in_af] == "AFIB") & (begins >= stop) & (begins <= stop + horizon)
    if soon.any():
        return 1
    return 0 if stop + horizon <= length else None


def load_af_onset_windows(
    data_dir: PathLike | None = None, *, horizon_minutes: float = 30, window_minutes: float = 4.9, **options: Any
) -> Dataset:
    """Windows of afpdb and afdb, labelled by whether AF begins within the horizon. None holds any AF or flutter."""
    if not 0 < horizon_minutes <= _AFPDB_CLEAR_MINUTES:
        raise EcgError(f"The horizon is {horizon_minutes} minutes. afpdb's labels allow up to {_AFPDB_CLEAR_MINUTES}.")
    segments = (
        _segment(row, source, start, stop, label)
        for source in ("afpdb", "afdb")
        for row in load_database(source, data_dir, split="all", **options)
        for start, stop in _starts(row, 60 * window_minutes)
        if (label := _onset_label(row, start, stop, 60 * horizon_minutes * row["sampling_rate"])) is not None
    )
    return _dataset((segment for segment in segments if len(segment["peaks"]) > 2), ONSET_LABELS)


def balance_classes(dataset: Dataset, seed: int = 0) -> Dataset:
    """Keep as many random rows of each `label` as the rarest has. Balance the training side, after splitting."""
    labels = np.asarray(dataset.with_format(None)["label"][:])
    rng = np.random.default_rng(seed)
    classes, counts = np.unique(labels, return_counts=True)
    kept = [rng.choice(np.flatnonzero(labels == label), counts.min(), replace=False) for label in classes]
    return dataset.select(np.sort(np.concatenate(kept)))


def oversample(signals: np.ndarray, labels: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """`signals`, followed by blends of neighbours that bring every class up to the largest."""
    sampler = require("imblearn.over_sampling", "smote").SMOTE
    counts = np.unique(labels, return_counts=True)[1]
    if len(counts) < 2 or counts.min() < 2:
        raise EcgError(f"SMOTE needs two classes with two recordings each, but the counts are {counts.tolist()}.")
    neighbours = min(5, int(counts.min()) - 1)
    blended, more = sampler(random_state=seed, k_neighbors=neighbours).fit_resample(
        signals.reshape(len(signals), -1), labels
    )
    return blended.reshape(-1, *signals.shape[1:]), more


def smote(dataset: Dataset, seed: int = 0) -> Dataset:
    """Oversample the training split's rows that have one `label`. Returns `array`, `sampling_rate` and `label`.

    Other splits are refused: a blend of a test record in the training data would inflate every score.
    """
    plain = dataset.with_format(None)
    if "split" in plain.column_names and (others := set(plain["split"][:]) - {"train"}):
        raise EcgError(f"SMOTE is for the training side, but these rows include {sorted(others)}. Split first.")
    rows = [row for row in dataset.with_format("numpy") if row["label"] >= 0]
    if len({(row["array"].shape, row["sampling_rate"]) for row in rows}) != 1:
        raise EcgError("SMOTE blends samples, so it needs labelled recordings of one shape and rate. Crop them first.")
    signals, labels = oversample(
        np.stack([row["array"] for row in rows]), np.array([row["label"] for row in rows]), seed
    )
    columns = {"array": list(signals), "sampling_rate": [rows[0]["sampling_rate"]] * len(labels), "label": labels}
    return Dataset.from_dict(columns, plain.select_columns(list(columns)).features).with_format("numpy")
