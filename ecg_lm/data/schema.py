"""Column names and types that all loaders share."""

from datasets import Array2D, ClassLabel, Features, List, Value

from ..signal.segments import WAVES
from .database import Database
from .holter import BEAT_LABELS
from .short import STATEMENTS

_TEXT, _SAMPLES, _TRACE = Value("string"), List(Value("int64")), List(Value("float32"))

COLUMNS = {
    "record": _TEXT,
    "patient": _TEXT,
    "source": _TEXT,
    "split": _TEXT,
    "fold": Value("int64"),
    "sampling_rate": Value("float64"),
    "length": Value("int64"),
    "start": Value("int64"),
    "array": _TRACE,
    "leads": List(_TEXT),
    "statements": List(_TEXT),
    "statement_labels": List(ClassLabel(names=list(STATEMENTS))),
    "age": Value("float64"),
    "sex": _TEXT,
    "snomed_codes": List(_TEXT),
    "acronyms": List(_TEXT),
    "machine_qrs_ms": Value("float64"),
    "machine_qt_ms": Value("float64"),
    "machine_qrs_axis_deg": Value("float64"),
    "machine_t_axis_deg": Value("float64"),
    "alarm": _TEXT,
    "alarm_sample": Value("int64"),
    "peaks": _SAMPLES,
    "beat_labels": List(ClassLabel(names=list(BEAT_LABELS))),
    "beat_symbols": List(_TEXT),
    "rhythm_starts": _SAMPLES,
    "rhythms": List(_TEXT),
    "wave_labels": List(ClassLabel(names=list(WAVES))),
    "wave_starts": _SAMPLES,
    "wave_peaks": _SAMPLES,
    "wave_ends": _SAMPLES,
    "span_starts": _SAMPLES,
    "span_ends": _SAMPLES,
    "window_starts": _SAMPLES,
    "date": _TEXT,
    "ppg": _TRACE,
    "abp": _TRACE,
}


def features(database: Database) -> Features:
    """The `datasets` features of a database's rows."""
    columns = dict(COLUMNS)
    if database.channels:
        columns["array"] = Array2D((None, database.channels), "float32")
    if database.labels:
        label = ClassLabel(names=list(database.labels))
        columns |= {"label": label, "labels": List(label)}
    return Features(
        {name: columns[name] for name in ("record", "patient", "split", "sampling_rate", *database.columns)}
    )
