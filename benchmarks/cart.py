"""Twelve-lead measurements against a cart and against cardiologists."""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from ecg_lm import Recording, detect_r_peaks
from ecg_lm.analysis.statements import SINUS
from ecg_lm.analysis.twelve_leads import TwelveLeads, read_twelve_leads
from ecg_lm.data import load_database
from ecg_lm.io.read import as_recording
from ecg_lm.pipelines import DELINEATION, load_pipeline

from .intervals import pooled_share
from .tables import Table

_AGAINST_THE_CART = {
    "qrs_ms": "QRS duration, ms",
    "qt_ms": "QT, ms",
    "qrs_axis_deg": "QRS axis, °",
    "t_axis_deg": "T axis, °",
}
_PTBXL_STEP = 3


@cache
def _delineation() -> Any:
    return load_pipeline(DELINEATION, "waves")


def read(recording: Recording, classifier: Any = None) -> TwelveLeads:
    peaks = detect_r_peaks(recording.signal, recording.sampling_rate)
    return read_twelve_leads(recording, peaks, _delineation(), classifier)


def measurements() -> Iterator[Table]:
    source = load_database("chapman", split="all")
    found = [read(as_recording(row)).measurements for row in source]
    rows = []
    for name, title in _AGAINST_THE_CART.items():
        errors = np.array([values[name] for values in found], float) - source[f"machine_{name}"][:]
        errors = errors[np.isfinite(errors)]
        if name.endswith("deg"):
            errors = (errors + 180) % 360 - 180
        sizes = {"Mean": errors.mean(), "SD": errors.std(), "Median size": np.median(np.abs(errors))}
        rows.append({"Ours less the cart's": title, "Records": len(errors)} | sizes)
    method = f"Against the GE cart's own values, on all {len(source)} Chapman records here. Nothing was set on them."
    yield Table("measurements", method, rows, 1)


def p_axis() -> Iterator[Table]:
    held = load_database("ptbxl", split="validation")
    codes = held.with_format(None)["statements"][:]
    sinus = [i for i, own in enumerate(codes) if SINUS & set(own)]
    groups = {
        "Every third in sinus rhythm": sinus[::_PTBXL_STEP],
        "With first-degree block": [i for i in sinus if "1AVB" in codes[i]],
    }
    rows = []
    for name, chosen in groups.items():
        source = held.select(chosen)
        axes = np.array([read(as_recording(row)).measurements["p_axis_deg"] for row in source], float)
        known, patients = np.isfinite(axes), np.array(source.with_format(None)["patient"][:])
        row = {"PTB-XL fold 9": name, "Records": len(axes), "With a P axis": f"{known.mean():.0%}"}
        for low, high in ((0, 90), (-30, 110)):
            outside = (axes < low) | (axes > high)
            row[f"Outside {low} to {high}°"] = pooled_share(outside[known], 1, patients[known], ".1%")
        rows.append(row)
    method = (
        "A sinus P wave usually points between 0 and 90°. No database here has a reference axis, so this counts the "
        "unusual ones, some of which are true. The method was set on folds 1 to 8 and Chapman. "
        "Intervals are over patients."
    )
    yield Table("p-axis", method, rows)
