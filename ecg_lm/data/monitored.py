"""Monitored patients: the 2015 Challenge's ICU alarms, and the day-long records of the Long-Term AF Database."""

from collections.abc import Iterator
from pathlib import Path

from ..errors import EcgError
from .database import Database, Row, records, split_of
from .holter import BEAT_COLUMNS, RHYTHM_COLUMNS, SIGNAL_COLUMNS, annotation_columns, signal_columns

ALARMS = ("asystole", "bradycardia", "tachycardia", "ventricular_tachycardia", "ventricular_flutter_fib")
VERDICTS = ("false_alarm", "true_alarm")
_ALARM_SECONDS = 300


def header_comments(record: Path) -> list[str]:
    """The comment lines of a WFDB header, without their marks."""
    lines = record.with_suffix(".hea").read_text(encoding="utf-8", errors="replace").splitlines()
    return [line.strip("# \t") for line in lines if line.lstrip().startswith("#")]


def _cinc2015(folder: Path) -> Iterator[Row]:
    """The Challenge does not identify people, so each record counts as one."""
    for record in records(folder / "training" if (folder / "training").is_dir() else folder):
        comments = [comment.lower().replace(" ", "_") for comment in header_comments(record)]
        alarm, verdict = (next((c for c in comments if c in choices), None) for choices in (ALARMS, VERDICTS))
        if alarm is None or verdict is None:
            raise EcgError(f"{record}.hea does not give its alarm's kind and verdict. Copy or download it again.")
        row = signal_columns(record)
        patient = f"cinc2015/{record.name}"
        yield row | {
            "patient": patient,
            "split": split_of(patient),
            "alarm": alarm,
            "alarm_sample": round(_ALARM_SECONDS * row["sampling_rate"]),
            "label": VERDICTS.index(verdict),
        }


def _ltafdb(folder: Path, signals: bool = True) -> Iterator[Row]:
    """Beats are the reviewed ones of the `.atr` files. `array` is empty where the signal is not wanted or not there."""
    import wfdb

    for record in records(folder):
        patient = f"ltafdb/{record.name}"
        row = {"patient": patient, "split": split_of(patient)} | annotation_columns(record)
        if signals and record.with_suffix(".dat").exists():
            yield row | signal_columns(record)
        else:
            header = wfdb.rdheader(str(record.absolute()))
            length = header.sig_len or int(row["peaks"][-1]) + 1
            yield row | {
                "record": record.name,
                "sampling_rate": header.fs,
                "length": length,
                "array": None,
                "leads": [],
            }


DATABASES = {
    "cinc2015": Database(
        "PhysioNet/CinC Challenge 2015", "challenge-2015/1.0.0", "Clifford et al. 2015", _cinc2015,
        (*SIGNAL_COLUMNS, "alarm", "alarm_sample", "label"), r"training/\w+\.(hea|mat)", VERDICTS, 2,
    ),
    "ltafdb": Database(
        "Long Term AF Database", "ltafdb/1.0.0", "Petrutiu et al. 2007", _ltafdb,
        (*SIGNAL_COLUMNS, *BEAT_COLUMNS, *RHYTHM_COLUMNS), r"\w+\.(hea|dat|atr)", channels=2,
    ),
}  # fmt: skip
