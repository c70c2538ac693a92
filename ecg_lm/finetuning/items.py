"""A folder with a label table, or a data set, as one list of labelled recordings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from datasets import Dataset, DatasetDict

from ..errors import EcgError
from ..io.label_table import LabelRow, raise_all, read_label_table
from ..io.read import as_recording
from ..io.recording import Recording
from ..storage import PathLike


@dataclass
class Item:
    """One recording. With `peaks`, `labels` has one name for each of them; otherwise it has the recording's own."""

    name: str
    patient: str
    split: str
    labels: list[str]
    peaks: np.ndarray | None
    read: Callable[[], Recording]


def _number(row: LabelRow, column: str) -> float:
    try:
        return float(row.cells[column].replace(",", "." if column == "sampling_rate" else "x"))
    except ValueError:
        raise EcgError(
            f"Line {row.line} of the label table has the {column} {row.cells[column]!r}. Give a plain number."
        ) from None


def _from_table(folder: Path, table: Path, rate: float | None, lead: str | int | None) -> Iterator[Item]:
    by_file: dict[Path, list[LabelRow]] = {}
    for row in read_label_table(table, folder):
        by_file.setdefault(row.path.resolve(), []).append(row)
    for path, rows in by_file.items():
        first, per_beat = rows[0], "sample" in rows[0].cells
        shared = [key for key in first.cells if key not in ("file", "sample") and (key != "label" or not per_beat)]
        clashes = (
            f"lines {first.line} and {row.line} give {path.name} the {key} {first.cells[key]!r} and {row.cells[key]!r}"
            for row in rows
            for key in shared
            if row.cells[key] != first.cells[key]
        )
        raise_all(clashes, "The label table disagrees with itself. Give a file one row; write several labels as `a|b`:")
        labels, peaks = [part.strip() for part in first.cells["label"].split("|") if part.strip()], None
        if per_beat:
            beats = sorted({(_number(row, "sample"), row.cells["label"]) for row in rows})
            peaks, labels = np.array([at for at, _ in beats]), [label for _, label in beats]
        read = partial(
            as_recording, path, _number(first, "sampling_rate") if "sampling_rate" in first.cells else rate, lead=lead
        )
        patient = first.cells.get("patient", str(path)).casefold()
        yield Item(first.cells["file"], patient, first.cells.get("split", "").lower(), labels, peaks, read)


def _names(feature: Any, values: Any) -> list[str]:
    """A cell's labels as names; none for a missing one."""
    names = getattr(getattr(feature, "feature", feature), "names", None)
    known = [v for v in (values if isinstance(values, list) else [values]) if v is not None and v == v and v != -1]
    return [name for v in known if (name := names[v] if names else str(v).strip())]


def _from_dataset(data: Dataset, beats: bool, split: str, rate: float | None, lead: str | int | None) -> Iterator[Item]:
    column = "beat_labels" if beats else "labels" if "labels" in data.column_names else "label"
    if missing := [name for name in ("array", column, *["peaks"] * beats) if name not in data.column_names]:
        raise EcgError(f"The data set has no column {', '.join(missing)}. It has: {', '.join(data.column_names)}.")
    signals = data.select_columns(
        [n for n in ("array", "sampling_rate", "leads") if n in data.column_names]
    ).with_format("numpy")

    def read(index: int) -> Recording:
        return as_recording(signals[index], rate, lead=lead)

    for index, row in enumerate(data.with_format(None).remove_columns("array")):
        name, patient = f"{split} row {index}".strip(), row.get("patient", row.get("patient_id", f"{split} {index}"))
        if patient is None:
            raise EcgError(f"The data set's {name} has no patient. Give one, or drop the column.")
        peaks = np.array(row["peaks"]) if beats else None
        labels = _names(data.features[column], row[column])
        yield Item(name, str(patient), split or str(row.get("split", "")), labels, peaks, partial(read, index))


def load_items(
    data: PathLike | Dataset | DatasetDict,
    table: PathLike | None,
    beats: bool,
    rate: float | None,
    lead: str | int | None,
) -> list[Item]:
    """Read the labels, and name all that is wrong with them. No signal is read yet."""
    if isinstance(data, Dataset | DatasetDict):
        parts = data if isinstance(data, DatasetDict) else {"": data}
        items = [item for split, part in parts.items() for item in _from_dataset(part, beats, split, rate, lead)]
    elif Path(data).is_dir():
        items = list(_from_table(Path(data), Path(table or Path(data, "labels.csv")), rate, lead))
    else:
        raise EcgError(f"There is no folder {data}. Give a folder of recordings, or a `datasets.Dataset`.")
    if items and beats != (items[0].peaks is not None):
        raise EcgError("Labels for beats need both --task beats and a `sample` column in the label table.")
    raise_all(
        (f"{item.name} has {'no label' if not item.labels else 'a beat without a label'}" for item in items
         if not item.labels or (item.peaks is not None and len(item.peaks) != len(item.labels))),
        "Label or remove these:",
    )  # fmt: skip
    spellings: dict[str, set[str]] = {}
    for label in {label for item in items for label in item.labels}:
        # Case tells one-letter beat symbols apart, as in WFDB's A and a.
        key = label if len(label) == 1 else " ".join(label.casefold().rstrip(".").split())
        spellings.setdefault(key, set()).add(label)
    raise_all(
        (" and ".join(map(repr, sorted(s))) for s in spellings.values() if len(s) > 1), "Spell these labels one way:"
    )
    return items
