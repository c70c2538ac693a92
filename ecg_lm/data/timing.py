"""Databases that are of use for their beat times: Apnea-ECG and VitalDB's arrhythmias."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import EcgError
from .database import Database, Row, read_annotations, records, split_of
from .holter import BEAT_COLUMNS, RHYTHM_COLUMNS, SIGNAL_COLUMNS, BeatClass, timed_record

APNEA_LABELS = ("normal", "apnea")
_APNEA_FACTS = "additional-information.txt"
_FACTS_A_NIGHT, _FACTS_A_PERSON = 12, 4  # its last columns are age, sex, height and weight
_SAME_NIGHT = {"c06": "c05"}

_VITALDB_RATE = 360.0  # its times are whole samples at this rate
_VITALDB_BEATS = {"N": BeatClass.N, "S": BeatClass.S, "V": BeatClass.V, "U": BeatClass.Q, "P": BeatClass.Q}
VITALDB_NOISE = "Noise"


def _sleepers(folder: Path) -> dict[str, str]:
    """For each night, the first night of the same person. The database tells people apart only by their build."""
    if not (folder / _APNEA_FACTS).is_file():
        raise EcgError(f"{folder} has no {_APNEA_FACTS}, which tells its people apart. Download it again.")
    lines = [line.split() for line in (folder / _APNEA_FACTS).read_text(encoding="utf-8").splitlines()]
    nights = [cells for cells in lines if len(cells) == _FACTS_A_NIGHT and cells[1].isdecimal()]
    first_nights: dict[tuple[str, ...], str] = {}
    people = {cells[0]: first_nights.setdefault(tuple(cells[-_FACTS_A_PERSON:]), cells[0]) for cells in nights}
    return {night: people.get(_SAME_NIGHT.get(night, night), night) for night in people}


def _apnea_ecg(folder: Path, signals: bool = True) -> Iterator[Row]:
    """The nights that have a label for each minute. Their beats are machine-detected."""
    people = _sleepers(folder)
    for record in records(folder, "[abcx][0-9][0-9].apn"):
        patient = f"apnea-ecg/{people.get(record.name, record.name)}"
        starts, symbols, _ = read_annotations(record, "apn")
        minutes = {"window_starts": starts, "labels": (symbols == "A").astype(int)}
        yield {"patient": patient, "split": split_of(patient)} | minutes | timed_record(record, signals)


def _vitaldb(folder: Path) -> Iterator[Row]:
    """A row a case, from its first annotation on. A stretch of bad quality has the rhythm `Noise`."""
    for record in records(folder, "**/Annotation_file_*.csv"):
        table = pd.read_csv(record.with_suffix(".csv"), encoding="utf-8-sig")
        seconds = table["time_second"].to_numpy()
        table["sample"] = np.rint((seconds - seconds[0]) * _VITALDB_RATE).astype(np.int64)
        rhythms = table["rhythm_label"].fillna("").mask(table["bad_signal_quality"], VITALDB_NOISE)
        changes = rhythms != rhythms.shift()
        beats = table[table["beat_type"].isin(_VITALDB_BEATS)].drop_duplicates("sample")
        case = record.name.rpartition("_")[2]
        patient = f"vitaldb/{case}"
        yield {
            "record": case,
            "patient": patient,
            "split": split_of(patient),
            "sampling_rate": _VITALDB_RATE,
            "length": int(table["sample"].iloc[-1]) + 1,
            "peaks": beats["sample"].to_numpy(),
            "beat_labels": [int(_VITALDB_BEATS[symbol]) for symbol in beats["beat_type"]],
            "beat_symbols": beats["beat_type"].tolist(),
            "rhythm_starts": table["sample"][changes].to_numpy(),
            "rhythms": rhythms[changes].tolist(),
        }


DATABASES = {
    "apnea-ecg": Database(
        "Apnea-ECG Database", "apnea-ecg/1.0.0", "Penzel et al. 2000", _apnea_ecg,
        (*SIGNAL_COLUMNS, "peaks", "window_starts", "labels"),
        r"[abcx]\d\d\.(hea|dat|qrs|apn)|additional-information\.txt", APNEA_LABELS, 1,
    ),
    "vitaldb": Database(
        "VitalDB Arrhythmia Database", "vitaldb-arrhythmia/1.0.0", "Eun et al. 2025", _vitaldb,
        ("length", *BEAT_COLUMNS, *RHYTHM_COLUMNS), r"(\w+/)?Annotation_file_\d+\.csv",
    ),
}  # fmt: skip
