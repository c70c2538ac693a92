"""Holter recordings: mitdb, svdb, vfdb, cudb, afdb, ltafdb, aftdb, afpdb, Apnea-ECG, and nstdb's noise."""

from collections.abc import Iterator
from enum import IntEnum
from pathlib import Path

import numpy as np

from ..errors import EcgError
from ..io.formats.wfdb_files import read_header, signal_rate
from ..io.leads import preferred_order
from ..io.read import read_recording
from ..io.recording import check_rate
from .database import Database, Row, identity, read_annotations, records, skipped_if_damaged

BEAT_LABELS = ("N", "S", "V", "F", "Q")
# De Chazal's classes of the WFDB beat symbols; AAMI EC57 puts the escape beats e, j and n in S.
# Flutter waves ("!") are not beats.
CLASS_OF_SYMBOL = {symbol: i for i, symbols in enumerate(["NLRBejn", "AaJS", "VEr", "F", "/fQ"]) for symbol in symbols}

# The inter-patient division of de Chazal et al. (2004). The four paced records are in neither half.
DS1 = (101, 106, 108, 109, 112, 114, 115, 116, 118, 119, 122, 124, 201, 203, 205, 207, 208, 209, 215, 220, 223, 230)
PACED = (102, 104, 107, 217)

SIGNAL_COLUMNS = ("array", "leads", "length")
BEAT_COLUMNS = ("peaks", "beat_labels", "beat_symbols")
RHYTHM_COLUMNS = ("rhythm_starts", "rhythms")
_MIT_BIH = "G. Moody and R. Mark, MIT and Beth Israel Hospital"

APNEA_LABELS = ("normal", "apnea")
_APNEA_FACTS = "additional-information.txt"
_FACTS_A_NIGHT, _FACTS_A_PERSON = 12, 4  # its last columns are age, sex, height and weight
_SAME_NIGHT = {"c06": "c05"}


class BeatClass(IntEnum):
    """An index into `BEAT_LABELS`."""

    N = 0
    S = 1
    V = 2
    F = 3
    Q = 4


class AfOnset(IntEnum):
    """afpdb's labels."""

    WITHOUT_AF = 0
    FAR_FROM_AF = 1
    BEFORE_AF = 2


def mitdb_patient(record: str) -> str:
    """Records 201 and 202 are one person."""
    return f"mitdb/{'201' if record == '202' else record}"


def signal_columns(record: Path) -> Row:
    """A record's leads, the preferred one first."""
    recording = read_recording(record)
    order = preferred_order(recording.leads)
    return {
        "record": record.name,
        "sampling_rate": recording.sampling_rate,
        "array": recording.signal[:, order],
        "leads": [recording.leads[i] for i in order],
        "length": len(recording.signal),
    }


def annotation_columns(record: Path, extension: str = "atr", sampling_rate: float | None = None) -> Row:
    """A record's beats, and its changes of rhythm."""
    samples, symbols, notes = read_annotations(record, extension, sampling_rate)
    beats = np.isin(symbols, list(CLASS_OF_SYMBOL))
    changes = [i for i in np.flatnonzero(symbols == "+").tolist() if notes[i].startswith("(")]
    return {
        "peaks": samples[beats],
        "beat_labels": [CLASS_OF_SYMBOL[symbol] for symbol in symbols[beats].tolist()],
        "beat_symbols": symbols[beats].tolist(),
        "rhythm_starts": samples[changes],
        "rhythms": [notes[i][1:] for i in changes],
    }


def rhythm_at(row: Row, samples: np.ndarray) -> np.ndarray:
    """The annotated rhythm at each sample; an empty name before the first note."""
    return np.array(["", *row["rhythms"]])[np.searchsorted(row["rhythm_starts"], samples, side="right")]


def _mitdb(folder: Path) -> Iterator[Row]:
    splits = dict.fromkeys(PACED, "paced") | dict.fromkeys(DS1, "ds1")
    for record in records(folder, "[12][0-9][0-9].hea"):
        with skipped_if_damaged(record):
            split = splits.get(int(record.name), "ds2")
            yield (
                {"patient": mitdb_patient(record.name), "split": split}
                | signal_columns(record)
                | annotation_columns(record)
            )


def svdb_split(record: str) -> str:
    """By the record's number modulo 4: 0 is test, 3 is validation."""
    return {0: "test", 3: "validation"}.get(int(record) % 4, "train")


def _svdb(folder: Path) -> Iterator[Row]:
    for record in records(folder, "8[0-9][0-9].hea"):
        with skipped_if_damaged(record):
            row = {"patient": f"svdb/{record.name}", "split": svdb_split(record.name)}
            yield row | signal_columns(record) | annotation_columns(record)


def _vfdb(folder: Path) -> Iterator[Row]:
    for record in records(folder):
        with skipped_if_damaged(record):
            yield identity(f"vfdb/{record.name}") | signal_columns(record) | annotation_columns(record)


def _cudb(folder: Path) -> Iterator[Row]:
    """The marks around fibrillation become the rhythms `VF` and, since nothing else is named, an empty one."""
    for record in records(folder, "cu[0-9][0-9].hea"):
        with skipped_if_damaged(record):
            samples, symbols, _ = read_annotations(record, "atr")
            marks = np.isin(symbols, ("[", "]"))
            rhythms = {"rhythm_starts": samples[marks], "rhythms": ["VF" if s == "[" else "" for s in symbols[marks]]}
            yield identity(f"cudb/{record.name}") | signal_columns(record) | annotation_columns(record) | rhythms


def timed_record(record: Path, signals: bool, peaks: np.ndarray | None = None) -> Row:
    """Beat times, by default from the `.qrs` file, and the signal if it is wanted and there."""
    peaks = annotation_columns(record, "qrs")["peaks"] if peaks is None else peaks
    if signals and record.with_suffix(".dat").exists():
        return signal_columns(record) | {"peaks": peaks}
    header = read_header(record.with_suffix(".hea"))
    rate = check_rate(signal_rate(header))
    length = round(header.length * rate / (header.rate or rate)) or int(peaks[-1]) + 1
    row = {"record": record.name, "sampling_rate": rate, "length": length, "peaks": peaks}
    return row | {"array": None, "leads": []}


def _afdb(folder: Path, signals: bool = True) -> Iterator[Row]:
    for record in records(folder):
        with skipped_if_damaged(record):
            yield identity(f"afdb/{record.name}") | annotation_columns(record) | timed_record(record, signals)


def _ltafdb(folder: Path, signals: bool = True) -> Iterator[Row]:
    """Beats are the reviewed ones of the `.atr` files."""
    for record in records(folder):
        with skipped_if_damaged(record):
            beats = annotation_columns(record)
            yield identity(f"ltafdb/{record.name}") | beats | timed_record(record, signals, beats["peaks"])


def _aftdb(folder: Path) -> Iterator[Row]:
    """Minutes of AF. Each `t` record goes on from the `s` record of its number; other people may repeat unseen."""
    for record in records(folder, "**/[abnst][0-9][0-9].hea"):
        with skipped_if_damaged(record):
            yield identity(f"aftdb/{record.name.replace('t', 's')}") | signal_columns(record)


def _afpdb(folder: Path, signals: bool = True) -> Iterator[Row]:
    """The learning set without the `c` records, which hold what follows and so are never an input."""
    for record in records(folder, "[np][0-9][0-9].hea"):
        with skipped_if_damaged(record):
            group, number = record.name[0], int(record.name[1:])
            patient = f"afpdb/{group}{(number + 1) // 2}"
            with_af = AfOnset.FAR_FROM_AF if number % 2 else AfOnset.BEFORE_AF
            label = AfOnset.WITHOUT_AF if group == "n" else with_af
            yield identity(patient) | {"label": label} | timed_record(record, signals)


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
        with skipped_if_damaged(record):
            starts, symbols, _ = read_annotations(record, "apn")
            minutes = {"window_starts": starts, "labels": (symbols == "A").astype(int)}
            yield (
                identity(f"apnea-ecg/{people.get(record.name, record.name)}") | minutes | timed_record(record, signals)
            )


def _nstdb(folder: Path) -> Iterator[Row]:
    """The first half of each noise record is for training, the second for testing."""
    for record in records(folder, "[bem][wma].hea"):
        with skipped_if_damaged(record):
            noise = read_recording(record, leads=[0, 1])
            for split, half in zip(("train", "test"), np.array_split(noise.signal, 2), strict=True):
                row = {"record": record.name, "patient": "nstdb", "split": split}
                yield row | {"sampling_rate": noise.sampling_rate, "array": half}


_ANNOTATED = (*SIGNAL_COLUMNS, *BEAT_COLUMNS, *RHYTHM_COLUMNS)
_FILES = r"\w+\.(hea|dat|atr|qrs)"

DATABASES = {
    "mitdb": Database("MIT-BIH Arrhythmia Database", "mitdb/1.0.0", _MIT_BIH, _mitdb, _ANNOTATED, _FILES, channels=2),
    "svdb": Database(
        "MIT-BIH Supraventricular Arrhythmia Database", "svdb/1.0.0", _MIT_BIH, _svdb, _ANNOTATED, _FILES, channels=2
    ),
    "vfdb": Database(
        "MIT-BIH Malignant Ventricular Ectopy Database", "vfdb/1.0.0", _MIT_BIH, _vfdb,
        (*SIGNAL_COLUMNS, *RHYTHM_COLUMNS), _FILES, channels=2,
    ),
    "cudb": Database(
        "Creighton University Ventricular Tachyarrhythmia Database", "cudb/1.0.0", "Nolle et al. 1986", _cudb,
        (*SIGNAL_COLUMNS, "peaks", *RHYTHM_COLUMNS), _FILES, channels=1,
    ),
    "afdb": Database(
        "MIT-BIH Atrial Fibrillation Database", "afdb/1.0.0", _MIT_BIH, _afdb,
        (*SIGNAL_COLUMNS, "peaks", *RHYTHM_COLUMNS), _FILES, channels=2,
    ),
    "aftdb": Database(
        "AF Termination Challenge Database", "aftdb/1.0.0", "Moody 2004", _aftdb, SIGNAL_COLUMNS,
        r"[\w-]+/[abnst]\d\d\.(hea|dat)", channels=2,
    ),
    "afpdb": Database(
        "PAF Prediction Challenge Database", "afpdb/1.0.0", "PhysioNet and Computers in Cardiology, 2001", _afpdb,
        (*SIGNAL_COLUMNS, "peaks", "label"), r"[np]\d\d\.(hea|dat|qrs)", ("no_af", "far_from_af", "before_af"), 2,
    ),
    "nstdb": Database(
        "MIT-BIH Noise Stress Test Database", "nstdb/1.0.0", _MIT_BIH, _nstdb, ("array",), r"(bw|em|ma)\.(hea|dat)",
        channels=2,
    ),
    "ltafdb": Database(
        "Long Term AF Database", "ltafdb/1.0.0", "Petrutiu et al. 2007", _ltafdb,
        (*SIGNAL_COLUMNS, *BEAT_COLUMNS, *RHYTHM_COLUMNS), r"\w+\.(hea|dat|atr)", channels=2,
    ),
    "apnea-ecg": Database(
        "Apnea-ECG Database", "apnea-ecg/1.0.0", "Penzel et al. 2000", _apnea_ecg,
        (*SIGNAL_COLUMNS, "peaks", "window_starts", "labels"),
        r"[abcx]\d\d\.(hea|dat|qrs|apn)|additional-information\.txt", APNEA_LABELS, 1,
    ),
}  # fmt: skip
