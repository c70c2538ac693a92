"""What is measured on the traces of real PDFs, beside what each machine printed."""

import os
from collections.abc import Iterator
from pathlib import Path

from ecg_lm import read_recording
from ecg_lm.applications import Analyzer

from .tables import Table

# Each sample's heart rate, and its QRS and QT in ms.
_PRINTED = {"cardiosoft": (55, 100, 408), "schiller": (63, 94, 362), "kardia": (76, None, None)}
_TITLES = {"cardiosoft": "GE CardioSoft", "schiller": "Schiller", "kardia": "KardiaMobile"}


def _beside(ours: float | None, printed: int | None) -> str:
    return "" if printed is None else f"{'none' if ours is None else round(ours)} ({printed})"


def printouts() -> Iterator[Table]:
    analyzer = Analyzer()
    rows = []
    for name, (bpm, qrs, qt) in _PRINTED.items():
        recording = read_recording(Path(os.environ["ECG_LM_DATA"], "printouts", f"{name}.pdf"))
        summary = analyzer(recording).summary()
        measured = summary.get("measurements") or {}
        rows.append(
            {
                "Sheet": _TITLES[name],
                "Leads": len(recording.leads),
                "Seconds": round(recording.duration),
                "Heart rate": _beside(summary["heart_rate_bpm"], bpm),
                "QRS, ms": _beside(measured.get("qrs_ms"), qrs),
                "QT, ms": _beside(measured.get("qt_ms"), qt),
                "Blind": "no",
            }
        )
    method = (
        "What `analyze` measures, with the machine's printed value in brackets. The sheets are public samples from "
        "the repositories BiomarkerResearch/ECG-PDF-extractor and "
        "joelparkerhenderson/kardiamobile-1l-ecg-convert-pdf-to-edf-python, in a folder `printouts`."
    )
    yield Table("printouts", method, rows)
