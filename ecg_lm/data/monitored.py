"""Monitored patients: the 2015 Challenge's ICU alarms, VitalDB's arrhythmias in surgery, and ECG beside a pulse.

In BIDMC and the 2014 Challenge, a pulse channel that is absent is empty.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..errors import EcgError
from ..io.formats.wfdb_files import read_header
from ..io.read import read_recording
from .database import Database, Row, header_comments, identity, records, skipped_if_damaged
from .holter import BEAT_COLUMNS, RHYTHM_COLUMNS, SIGNAL_COLUMNS, BeatClass, signal_columns

_VITALDB_RATE = 360.0  # its times are whole samples at this rate
_VITALDB_BEATS = {"N": BeatClass.N, "S": BeatClass.S, "V": BeatClass.V, "U": BeatClass.Q, "P": BeatClass.Q}
VITALDB_NOISE = "Noise"

ALARMS = ("asystole", "bradycardia", "tachycardia", "ventricular_tachycardia", "ventricular_flutter_fib")
VERDICTS = ("false_alarm", "true_alarm")
_ALARM_SECONDS = 300


def _bidmc(folder: Path) -> Iterator[Row]:
    tables = folder / "bidmc_csv" if (folder / "bidmc_csv").is_dir() else folder
    for signals in records(tables, "*_Signals.csv"):
        with skipped_if_damaged(signals):
            name = signals.name.removesuffix("_Signals")
            facts = (tables / f"{name}_Fix.txt").read_text(encoding="utf-8")
            subject = re.search(r"wdb ID: (\w+)", facts)
            rate = re.search(r"Signals sampling frequency: ([\d.]+)", facts)
            if not (subject and rate):
                raise EcgError(f"{name}_Fix.txt lacks the subject's id or the sampling rate. Download it again.")
            # The time column is rounded too coarsely to place samples; the rows are evenly spaced.
            table = pd.read_csv(signals.with_suffix(".csv"), skipinitialspace=True, dtype="float32")
            pressure: ArrayLike = next((table[column].to_numpy() for column in ("ABP", "ART") if column in table), [])
            row = identity(f"bidmc/{subject[1]}") | {"record": name, "sampling_rate": float(rate[1])}
            yield row | {"array": table["II"].to_numpy(), "ppg": table["PLETH"].to_numpy(), "abp": pressure}


def _calibration(record: Path) -> str:
    """The pressure channel's gain and baseline."""
    pressure = next(signal for signal in read_header(record.with_suffix(".hea")).signals if signal.name == "BP")
    return f"{pressure.gain:g}({int(pressure.baseline)})"


def _ecg_abp(folder: Path) -> Iterator[Row]:
    """Subjects are not identified, but they repeat: records with one pressure calibration count as one person."""
    for record in records(folder / "set-p" if (folder / "set-p").is_dir() else folder):
        with skipped_if_damaged(record):
            recording = read_recording(record, leads=["ECG", "BP"])
            row = identity(f"ecg-abp/{_calibration(record)}") | {"record": record.name, "ppg": []}
            yield row | dict(
                zip(("array", "abp"), recording.signal.T, strict=True), sampling_rate=recording.sampling_rate
            )


def _vitaldb(folder: Path) -> Iterator[Row]:
    """A row a case, from its first annotation on. A stretch of bad quality has the rhythm `Noise`."""
    for record in records(folder, "**/Annotation_file_*.csv"):
        with skipped_if_damaged(record):
            table = pd.read_csv(record.with_suffix(".csv"), encoding="utf-8-sig")
            seconds = table["time_second"].to_numpy()
            table["sample"] = np.rint((seconds - seconds[0]) * _VITALDB_RATE).astype(np.int64)
            rhythms = table["rhythm_label"].fillna("").mask(table["bad_signal_quality"], VITALDB_NOISE)
            changes = rhythms != rhythms.shift()
            beats = table[table["beat_type"].isin(_VITALDB_BEATS)].drop_duplicates("sample")
            case = record.name.rpartition("_")[2]
            yield {
                "record": case,
                **identity(f"vitaldb/{case}"),
                "sampling_rate": _VITALDB_RATE,
                "length": int(table["sample"].iloc[-1]) + 1,
                "peaks": beats["sample"].to_numpy(),
                "beat_labels": [int(_VITALDB_BEATS[symbol]) for symbol in beats["beat_type"]],
                "beat_symbols": beats["beat_type"].tolist(),
                "rhythm_starts": table["sample"][changes].to_numpy(),
                "rhythms": rhythms[changes].tolist(),
            }


def _cinc2015(folder: Path) -> Iterator[Row]:
    """The Challenge does not identify people, so each record counts as one."""
    for record in records(folder / "training" if (folder / "training").is_dir() else folder):
        with skipped_if_damaged(record):
            comments = [comment.lower().replace(" ", "_") for comment in header_comments(record)]
            alarm, verdict = (next((c for c in comments if c in choices), None) for choices in (ALARMS, VERDICTS))
            if alarm is None or verdict is None:
                raise EcgError(f"{record}.hea does not give its alarm's kind and verdict. Copy or download it again.")
            row = signal_columns(record)
            yield row | {
                **identity(f"cinc2015/{record.name}"),
                "alarm": alarm,
                "alarm_sample": round(_ALARM_SECONDS * row["sampling_rate"]),
                "label": VERDICTS.index(verdict),
            }


DATABASES = {
    "cinc2015": Database(
        "PhysioNet/CinC Challenge 2015", "challenge-2015/1.0.0", "Clifford et al. 2015", _cinc2015,
        (*SIGNAL_COLUMNS, "alarm", "alarm_sample", "label"), r"training/\w+\.(hea|mat)", VERDICTS, 2,
    ),
    "bidmc": Database(
        "BIDMC PPG and Respiration Dataset", "bidmc/1.0.0", "Pimentel et al. 2016", _bidmc, ("array", "ppg", "abp"),
        r"bidmc_csv/\w+_(Fix\.txt|Signals\.csv)",
    ),
    "ecg-abp": Database(
        "PhysioNet/CinC Challenge 2014, set-p", "challenge-2014/1.0.0", "PhysioNet and Computing in Cardiology, 2014",
        _ecg_abp, ("array", "ppg", "abp"), r"set-p/\d+\.(hea|dat)",
    ),
    "vitaldb": Database(
        "VitalDB Arrhythmia Database", "vitaldb-arrhythmia/1.0.0", "Eun et al. 2025", _vitaldb,
        ("length", *BEAT_COLUMNS, *RHYTHM_COLUMNS), r"(\w+/)?Annotation_file_\d+\.csv",
    ),
}  # fmt: skip
