"""Short recordings: the 2017 Challenge, PTB-XL and ECG-ID."""

import ast
from collections.abc import Iterator
from pathlib import Path

from ..errors import EcgError, check_choice
from ..io.read import read_recording
from .database import Database, Row, identity, read_table, records, skipped_if_damaged, twelve_lead_columns

RHYTHM_LABELS = ("normal", "af", "other", "noisy")
SUPERCLASSES = ("NORM", "MI", "STTC", "CD", "HYP")
_CODES = """
1AVB 2AVB 3AVB ABQRS AFIB AFLT ALMI AMI ANEUR ASMI BIGU CLBBB CRBBB DIG EL HVOLT ILBBB ILMI IMI INJAL INJAS INJIL
INJIN INJLA INVT IPLMI IPMI IRBBB ISCAL ISCAN ISCAS ISCIL ISCIN ISCLA ISC_ IVCD LAFB LAO/LAE LMI LNGQT LOWT LPFB LPR
LVH LVOLT NDT NORM NST_ NT_ PAC PACE PMI PRC(S) PSVT PVC QWAVE RAO/RAE RVH SARRH SBRAD SEHYP SR STACH STD_ STE_
SVARR SVTAC TAB_ TRIGU VCLVH WPW
"""
STATEMENTS = tuple(_CODES.split())
_AGE_OVER_89 = 300  # how PTB-XL hides such an age


def _cinc2017(folder: Path, reference: str = "REFERENCE-v3.csv") -> Iterator[Row]:
    """The Challenge does not identify people, so each record counts as one."""
    signals = next((folder / name for name in ("training2017", "training") if (folder / name).is_dir()), folder)
    table = read_table(reference, folder, signals, folder / "training", header=None)
    labels = {Path(name).name: label for name, label in zip(table[0], table[1], strict=True)}
    for record in records(signals, "A??/*.hea" if any(signals.glob("A??/*.hea")) else "*.hea"):
        with skipped_if_damaged(record):
            if record.name not in labels:
                raise EcgError(f"{reference} has no label for {record.name}. Download it again.")
            recording = read_recording(record)
            yield {
                "record": record.name,
                **identity(f"cinc2017/{record.name}"),
                "sampling_rate": recording.sampling_rate,
                "array": recording.signal[:, 0],
                "label": "NAO~".index(labels[record.name]),
            }


def _ptbxl_parts(sampling_rate: int = 100, allow_missing: bool = False) -> list[str]:
    check_choice("PTB-XL sampling rate", sampling_rate, (100, 500))
    return [f"records{sampling_rate}/"]


def _ptbxl(folder: Path, sampling_rate: int = 100, allow_missing: bool = False) -> Iterator[Row]:
    """`labels` holds all of a record's superclasses; `label` is -1 unless there is exactly one.

    `statement_labels` are `statements` as indices into `STATEMENTS`. An age over 89 is given as 90.
    """
    check_choice("PTB-XL sampling rate", sampling_rate, (100, 500))
    superclass = read_table("scp_statements.csv", folder, index_col=0)["diagnostic_class"].dropna().to_dict()
    table = read_table("ptbxl_database.csv", folder)
    table["file"] = table["filename_lr" if sampling_rate == 100 else "filename_hr"]
    present = table["file"].map(lambda name: (folder / f"{name}.dat").is_file())
    if not present.any() or not (present.all() or allow_missing):
        raise EcgError(
            f"{folder} lacks {(~present).sum():,} of {len(table):,} signals at {sampling_rate} Hz. "
            "Download them, or pass allow_missing=True to load the rest."
        )
    for entry in table[present].itertuples():
        with skipped_if_damaged(entry.ecg_id):
            recording = read_recording(folder / entry.file)
            statements = list(ast.literal_eval(entry.scp_codes))
            labels = sorted({SUPERCLASSES.index(superclass[code]) for code in statements if code in superclass})
            yield {
                "record": str(entry.ecg_id),
                "patient": f"ptbxl/{int(entry.patient_id)}",
                "split": {9: "validation", 10: "test"}.get(entry.strat_fold, "train"),
                "fold": entry.strat_fold,
                **twelve_lead_columns(recording),
                "statements": statements,
                "statement_labels": sorted(STATEMENTS.index(code) for code in statements),
                "age": 90.0 if entry.age == _AGE_OVER_89 else entry.age,
                "sex": {0: "male", 1: "female"}.get(entry.sex),
                "labels": labels,
                "label": labels[0] if len(labels) == 1 else -1,
            }


def _ecgiddb(folder: Path) -> Iterator[Row]:
    """The raw channel; the other is the same, filtered. `date` is the day of the recording, as its header gives it."""
    for record in records(folder, "Person_*/rec_*.hea"):
        with skipped_if_damaged(record):
            header = record.with_suffix(".hea").read_text(encoding="utf-8", errors="replace")
            recording = read_recording(record, leads=[0])
            yield {
                "record": f"{record.parent.name}/{record.name}",
                **identity(f"ecgiddb/{record.parent.name}"),
                "sampling_rate": recording.sampling_rate,
                "array": recording.signal[:, 0],
                "leads": ["I"],
                "date": header.partition("ECG date:")[2].partition("\n")[0].strip(),
            }


DATABASES = {
    "ecgiddb": Database(
        "ECG-ID Database", "ecgiddb/1.0.0", "Lugovaya 2005", _ecgiddb, ("array", "leads", "date"),
        r"Person_\d+/rec_\d+\.(hea|dat)",
    ),
    "cinc2017": Database(
        "PhysioNet/CinC Challenge 2017", "challenge-2017/1.0.0", "Clifford et al. 2017", _cinc2017, ("array", "label"),
        r"training2017\.zip|(training/)?REFERENCE-v3\.csv|training/A\d\d/A\d+\.(hea|mat)", RHYTHM_LABELS,
    ),
    "ptbxl": Database(
        "PTB-XL", "ptb-xl/1.0.3", "Wagner et al. 2020, CC BY 4.0", _ptbxl,
        ("fold", "array", "leads", "statements", "labels", "label", "statement_labels", "age", "sex"),
        r"\w+\.csv|records\d00/.*\.(hea|dat)", SUPERCLASSES, 12, parts=_ptbxl_parts,
    ),
}  # fmt: skip
