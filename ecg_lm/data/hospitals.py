"""Twelve-lead records as the 2020 and 2021 Challenges issued them: Chapman-Shaoxing, and the other hospitals."""

import hashlib
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from ..errors import EcgError, EcgWarning, check_choice, require
from ..io.leads import STANDARD_LEADS, arrange_leads
from ..io.read import read_recording
from .database import Database, Row, records, split_of
from .monitored import header_comments
from .snomed import CODE_OF_WORD, SNOMED_NAMES

# Folders are named differently in each download, but a record's name always tells its source.
_SOURCE_OF_PREFIX = {
    "A": "cpsc_2018",
    "Q": "cpsc_2018_extra",
    "E": "georgia",
    "JS": "ningbo",
    "S": "ptb",
    "HR": "ptb-xl",
    "I": "st_petersburg_incart",
}
_CHAPMAN, _LAST_CHAPMAN_RECORD = "chapman_shaoxing", 10_646  # Ningbo's numbers follow on
SOURCES = (_CHAPMAN, *_SOURCE_OF_PREFIX.values())
_PEOPLE_REPEAT = ("ptb", "ptb-xl", "st_petersburg_incart")
_ISSUED_DAMAGED = ("JS01052",)  # the first two lines of its header run together
_NAMES = tuple(SNOMED_NAMES.values())
_DIAGNOSTICS, _AGE = "Diagnostics.xlsx", "PatientAge"
_OLDEST = 89  # PhysioNet hides any greater age
_MACHINE_COLUMNS = {
    "machine_qrs_ms": "QRSDuration",
    "machine_qt_ms": "QTInterval",
    "machine_qrs_axis_deg": "RAxis",
    "machine_t_axis_deg": "TAxis",
}


def _source(record: str) -> str | None:
    parts = re.fullmatch(r"([A-Z]+)(\d{4,5})", record)
    if parts and parts[1] == "JS" and int(parts[2]) <= _LAST_CHAPMAN_RECORD:
        return _CHAPMAN
    return _SOURCE_OF_PREFIX.get(parts[1]) if parts else None


def _identity(record: str, source: str) -> Row:
    """Headers do not identify people. A source in which they repeat cannot be split, so all of it trains."""
    if source in _PEOPLE_REPEAT:
        return {"patient": f"cinc2021/{source}", "split": "train"}
    patient = f"{'chapman' if source == _CHAPMAN else 'cinc2021'}/{record}"
    return {"patient": patient, "split": split_of(patient)}


def header_facts(record: Path) -> Row:
    """Age, sex and diagnoses, from the header's comments. A code with no known name stands for itself."""
    pairs = (comment.partition(":") for comment in header_comments(record))
    fields = {key.strip().lower(): value.strip() for key, _, value in pairs}
    if "dx" not in fields:
        raise EcgError(f"{record}.hea has no #Dx line. Give the Challenge's training records, or download it again.")
    entries = filter(None, map(str.strip, fields["dx"].split(",")))
    codes = list(dict.fromkeys(CODE_OF_WORD.get(entry, entry) for entry in entries))
    age = fields.get("age", "")
    return {
        "age": float(age) if re.fullmatch(r"\d+(\.\d*)?", age) else math.nan,
        "sex": {"f": "female", "m": "male"}.get(fields.get("sex", "")[:1].lower()),
        "snomed_codes": codes,
        "statements": [SNOMED_NAMES.get(code, code) for code in codes],
        "labels": sorted(_NAMES.index(SNOMED_NAMES[code]) for code in codes if code in SNOMED_NAMES),
    }


def _cinc2021(folder: Path, sources: Sequence[str] | str = SOURCES) -> Iterator[Row]:
    """A record that is in the folder twice, as when both years were unpacked there, is read once.

    Some signals were issued under two names. Those are one patient, so that they fall on one side of a split.
    """
    wanted = [sources] if isinstance(sources, str) else list(sources)
    for source in wanted:
        check_choice("source", source, SOURCES)
    found = {record.name: record for record in records(folder, "**/*.hea") if _source(record.name) in wanted}
    if not found:
        raise EcgError(f"{folder} has no record of {', '.join(wanted)}. Give its folder, or pass download=True.")
    identities: dict[bytes, Row] = {}
    for name, record in sorted(found.items()):
        try:
            recording, source = read_recording(record), str(_source(name))
        except EcgError as error:
            if name not in _ISSUED_DAMAGED:
                raise
            warnings.warn(f"{name} is left out, since it was issued damaged. {error}", EcgWarning, stacklevel=2)
            continue
        row: Row = {
            "record": name,
            "source": source,
            "sampling_rate": recording.sampling_rate,
            "array": arrange_leads(recording.signal, recording.leads, STANDARD_LEADS),
            "leads": list(STANDARD_LEADS),
        }
        digest = hashlib.sha256(row["array"].tobytes()).digest()
        yield row | identities.setdefault(digest, _identity(name, source)) | header_facts(record)


def _chapman_table(folder: Path) -> dict[str, Row]:
    """By record. The hospital's `Diagnostics.xlsx` has its own names for files, but its row N is record JS N."""
    if (folder / "measurements.csv").is_file():
        return pd.read_csv(folder / "measurements.csv", index_col="record", encoding="utf-8-sig").to_dict("index")
    if not (folder / _DIAGNOSTICS).is_file():
        return {}
    calamine = require("python_calamine", "excel")
    try:
        titles, *rows = calamine.CalamineWorkbook.from_path(folder / _DIAGNOSTICS).get_sheet_by_index(0).to_python()
    except (calamine.CalamineError, ValueError) as error:
        raise EcgError(f"{folder / _DIAGNOSTICS} is empty or damaged. Download it again.") from error
    if missing := [title for title in (_AGE, "Rhythm", "Beat", *_MACHINE_COLUMNS.values()) if title not in titles]:
        raise EcgError(f"{folder / _DIAGNOSTICS} lacks the columns {', '.join(missing)}. Give the hospital's own file.")
    entries = ({title: cell for title, cell in zip(titles, row, strict=True) if cell != ""} for row in rows)
    return {f"JS{number:05d}": entry for number, entry in enumerate(entries, 1)}


def _chapman(folder: Path) -> Iterator[Row]:
    """The hospital's table, where there is one, adds the GE machine's values and the cardiologists' own acronyms."""
    table = _chapman_table(folder)
    for row in _cinc2021(folder, _CHAPMAN):
        entry = table.get(row["record"], {})
        if abs(min(entry.get(_AGE, math.nan), _OLDEST) - min(row["age"], _OLDEST)) > 0:
            raise EcgError(
                f"{_DIAGNOSTICS} gives {row['record']} the age {entry[_AGE]:g}, and its header {row['age']:g}, so "
                "their rows do not line up. Give the hospital's file as it was issued, neither sorted nor filtered."
            )
        acronyms = f"{entry.get('Rhythm', '')} {entry.get('Beat', '')}".split()
        row["acronyms"] = [acronym for acronym in acronyms if acronym != "NONE"]
        yield row | {column: entry.get(title, math.nan) for column, title in _MACHINE_COLUMNS.items()}


_COLUMNS = ("source", "array", "leads", "age", "sex", "snomed_codes", "statements", "labels")

DATABASES = {
    "chapman": Database(
        "Chapman-Shaoxing 12-lead ECG Database", "challenge-2021/1.0.3", "Zheng et al. 2020", _chapman,
        (*_COLUMNS, "acronyms", *_MACHINE_COLUMNS), r"training/chapman_shaoxing/.*\.(hea|mat)", _NAMES, 12,
    ),
    "cinc2021": Database(
        "PhysioNet/CinC Challenge 2021", "challenge-2021/1.0.3", "Reyna et al. 2021", _cinc2021, _COLUMNS,
        r"training/.*\.(hea|mat)", _NAMES, 12,
    ),
}  # fmt: skip
