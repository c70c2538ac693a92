"""Twelve-lead records from hospitals: the 2020 and 2021 Challenges with Chapman-Shaoxing, and SaMi-Trop."""

import hashlib
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from ..errors import EcgError, check_choice, require
from ..io.read import read_recording
from ..io.stacks import open_stack
from .database import (
    Database,
    Row,
    header_comments,
    identity,
    read_table,
    records,
    skipped_if_damaged,
    twelve_lead_columns,
)

# The SNOMED CT codes that the Challenges use. Their order is that of the `labels` column.
SNOMED_NAMES: dict[str, str] = dict(pd.read_csv(Path(__file__).with_name("snomed.csv"), dtype=str).to_numpy())
# The first issue of the CPSC 2018 headers has these words where later ones have codes.
CODE_OF_WORD = {
    "Normal": "426783006",
    "AF": "164889003",
    "I-AVB": "270492004",
    "LBBB": "164909002",
    "RBBB": "59118001",
    "PAC": "284470004",
    "PVC": "164884008",
    "STD": "429622005",
    "STE": "164931005",
}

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
_NAMES = tuple(SNOMED_NAMES.values())
_DIAGNOSTICS, _AGE = "Diagnostics.xlsx", "PatientAge"
_SAMITROP_RATE = 400  # Hz; its HDF5 file states none
_OLDEST = 89  # PhysioNet hides any greater age
_MACHINE_COLUMNS = {
    "machine_qrs_ms": "QRSDuration",
    "machine_qt_ms": "QTInterval",
    "machine_qrs_axis_deg": "RAxis",
    "machine_t_axis_deg": "TAxis",
}


def _source(record: str) -> str | None:
    if re.fullmatch(r"S\d{5}", record):  # Ningbo's JS23074 was issued without its J; PTB's numbers have four digits
        record = f"J{record}"
    parts = re.fullmatch(r"([A-Z]+)(\d{4,5})", record)
    if parts and parts[1] == "JS" and int(parts[2]) <= _LAST_CHAPMAN_RECORD:
        return _CHAPMAN
    return _SOURCE_OF_PREFIX.get(parts[1]) if parts else None


def _identity(record: str, source: str) -> Row:
    """Headers do not identify people. A source in which they repeat cannot be split, so all of it trains."""
    if source in _PEOPLE_REPEAT:
        return {"patient": f"cinc2021/{source}", "split": "train"}
    return identity(f"{'chapman' if source == _CHAPMAN else 'cinc2021'}/{record}")


def header_fields(record: Path) -> dict[str, str]:
    """A header's comments such as `# Age: 63`, by their names in lower case."""
    pairs = (comment.partition(":") for comment in header_comments(record))
    return {key.strip().lower(): value.strip() for key, _, value in pairs}


def age_and_sex(fields: dict[str, str]) -> Row:
    """From `header_fields`; NaN and None where they are not given."""
    age = fields.get("age", "")
    return {
        "age": float(age) if re.fullmatch(r"\d+(\.\d*)?", age) else math.nan,
        "sex": {"f": "female", "m": "male"}.get(fields.get("sex", "")[:1].lower()),
    }


def header_facts(record: Path) -> Row:
    """Age, sex and diagnoses, from the header's comments. A code with no known name stands for itself."""
    fields = header_fields(record)
    if "dx" not in fields:
        raise EcgError(f"{record}.hea has no #Dx line. Give the Challenge's training records, or download it again.")
    entries = filter(None, map(str.strip, fields["dx"].split(",")))
    codes = list(dict.fromkeys(CODE_OF_WORD.get(entry, entry) for entry in entries))
    return age_and_sex(fields) | {
        "snomed_codes": codes,
        "statements": [SNOMED_NAMES.get(code, code) for code in codes],
        "labels": sorted(_NAMES.index(SNOMED_NAMES[code]) for code in codes if code in SNOMED_NAMES),
    }


def _wanted(sources: Sequence[str] | str) -> list[str]:
    wanted = [sources] if isinstance(sources, str) else list(sources)
    for source in wanted:
        check_choice("source", source, SOURCES)
    return wanted


def _cinc2021_parts(sources: Sequence[str] | str = SOURCES) -> list[str]:
    return [f"training/{source}/" for source in _wanted(sources)]


def _cinc2021(folder: Path, sources: Sequence[str] | str = SOURCES) -> Iterator[Row]:
    """A record that is in the folder twice, as when both years were unpacked there, is read once.

    Some signals were issued under two names. Those are one patient, so that they fall on one side of a split.
    """
    wanted = _wanted(sources)
    found = {record.name: record for record in records(folder, "**/*.hea") if _source(record.name) in wanted}
    absent = sorted(set(wanted) - set(map(_source, found)))
    if not found or (absent and set(wanted) != set(SOURCES)):
        raise EcgError(f"{folder} has no record of {', '.join(absent)}. Give its folder, or pass download=True.")
    identities: dict[bytes, Row] = {}
    for name, record in sorted(found.items()):
        with skipped_if_damaged(name):
            source = str(_source(name))
            row: Row = (
                {"record": name, "source": source} | twelve_lead_columns(read_recording(record)) | header_facts(record)
            )
            digest = hashlib.sha256(row["array"].tobytes()).digest()
            yield row | identities.setdefault(digest, _identity(name, source))


def _chapman_table(folder: Path) -> dict[str, Row]:
    """By record. The hospital's `Diagnostics.xlsx` has its own names for files, but its row N is record JS N."""
    if (folder / "measurements.csv").is_file():
        return pd.read_csv(folder / "measurements.csv", index_col="record", encoding="utf-8-sig").to_dict("index")
    if not (folder / _DIAGNOSTICS).is_file():
        return {}
    calamine = require("python_calamine", "excel")
    try:
        names, *rows = calamine.CalamineWorkbook.from_path(folder / _DIAGNOSTICS).get_sheet_by_index(0).to_python()
    except (calamine.CalamineError, ValueError) as error:
        raise EcgError(f"{folder / _DIAGNOSTICS} is empty or damaged. Download it again.") from error
    if missing := [name for name in (_AGE, "Rhythm", "Beat", *_MACHINE_COLUMNS.values()) if name not in names]:
        raise EcgError(f"{folder / _DIAGNOSTICS} lacks the columns {', '.join(missing)}. Give the hospital's own file.")
    entries = ({name: cell for name, cell in zip(names, row, strict=True) if cell != ""} for row in rows)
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
        yield row | {column: entry.get(name, math.nan) for column, name in _MACHINE_COLUMNS.items()}


def _samitrop_table(folder: Path) -> pd.DataFrame:
    """`exams.csv` as issued, or else `outcomes.csv`, with the columns of the second."""
    issued = (folder / "exams.csv").is_file()
    table = read_table("exams.csv" if issued else "outcomes.csv", folder, dtype={"exam_id": str})
    needed = ("exam_id", "age", "normal_ecg", "death", *(("is_male", "timey") if issued else ("sex", "years")))
    if missing := [name for name in needed if name not in table]:
        raise EcgError(f"The table in {folder} lacks the columns {', '.join(missing)}. Give SaMi-Trop's own exams.csv.")
    if issued:
        return table.assign(sex=table["is_male"].astype(float).map({1: "male", 0: "female"}), years=table["timey"])
    return table.assign(sex=table["sex"].map({"M": "male", "F": "female"}))


def _samitrop(folder: Path) -> Iterator[Row]:
    """One exam a person: from `exams.hdf5`, in the order of the table, or from WFDB records named by `exam_id`."""
    table = _samitrop_table(folder)
    stack = open_stack(folder / "exams.hdf5", _SAMITROP_RATE)
    if stack is None and not any(folder.glob("*.hea")):
        raise EcgError(f"{folder} has no exams.hdf5. Unpack exams.zip there.")
    if stack is not None and (len(stack) != len(table) or stack.ids not in (None, list(table["exam_id"]))):
        raise EcgError(f"exams.hdf5 and the table in {folder} do not line up. Give both as they were issued.")
    for number, entry in enumerate(table.to_dict("records")):
        with skipped_if_damaged(entry["exam_id"]):
            recording = read_recording(folder / entry["exam_id"]) if stack is None else stack[number]
            yield (
                identity(f"samitrop/{entry['exam_id']}")
                | twelve_lead_columns(recording)
                | {
                    "record": entry["exam_id"],
                    **{name: entry[name] for name in ("age", "years")},
                    **{name: int(entry[name]) for name in ("normal_ecg", "death")},
                    "sex": entry["sex"] if isinstance(entry["sex"], str) else None,
                }
            )


_COLUMNS = ("source", "array", "leads", "age", "sex", "snomed_codes", "statements", "labels")

DATABASES = {
    "chapman": Database(
        "Chapman-Shaoxing 12-lead ECG Database", "challenge-2021/1.0.3", "Zheng et al. 2020", _chapman,
        (*_COLUMNS, "acronyms", *_MACHINE_COLUMNS), r"training/chapman_shaoxing/.*\.(hea|mat)", _NAMES, 12,
    ),
    "cinc2021": Database(
        "PhysioNet/CinC Challenge 2021", "challenge-2021/1.0.3", "Reyna et al. 2021", _cinc2021, _COLUMNS,
        r"training/.*\.(hea|mat)", _NAMES, 12, parts=_cinc2021_parts, has_long_rows=True,  # INCART's
    ),
    "samitrop": Database(
        "SaMi-Trop", "https://zenodo.org/records/4905618", "Ribeiro et al. 2021, CC BY 4.0", _samitrop,
        ("array", "leads", "age", "sex", "normal_ecg", "death", "years"), channels=12,
    ),
}  # fmt: skip
