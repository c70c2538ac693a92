"""Twelve-lead measurements against a cart and against cardiologists, and the warnings about electrodes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ecg_lm import Recording, detect_r_peaks
from ecg_lm.analysis.statements import SINUS
from ecg_lm.analysis.twelve_leads import TwelveLeads, read_twelve_leads
from ecg_lm.data import load_database
from ecg_lm.io.read import as_recording
from ecg_lm.pipelines import DELINEATION, load_pipeline
from ecg_lm.signal.faults import examine

from .intervals import pooled_share
from .tables import Table

_AGAINST_THE_CART = {
    "qrs_ms": "QRS duration, ms",
    "qt_ms": "QT, ms",
    "qrs_axis_deg": "QRS axis, °",
    "t_axis_deg": "T axis, °",
}
# Swapping the arms turns I over, and exchanges II with III and aVR with aVL.
_SWAPPED_ORDER, _SWAPPED_SIGNS = [0, 2, 1, 4, 3, *range(5, 12)], np.array([-1, *[1] * 11])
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


def electrodes() -> Iterator[Table]:
    tested = load_database("ptbxl", split="test").shard(_PTBXL_STEP, 0, contiguous=False)
    rows = []
    for name, source in (("PTB-XL fold 10, every third", tested), ("Chapman", load_database("chapman", split="all"))):
        recordings = [as_recording(row) for row in source]
        as_given = [examine(recording) for recording in recordings]
        swapped = [examine(replace(r, signal=r.signal[:, _SWAPPED_ORDER] * _SWAPPED_SIGNS)) for r in recordings]
        shares = {
            "Swaps found": [found.electrodes.swapped for found in swapped],
            "False swap warnings": [found.electrodes.swapped for found in as_given],
            "Einthoven warnings": [found.electrodes.broken for found in as_given],
            "Any warning": [bool(found.notes) for found in as_given],
        }
        rows.append({"Data": name, "Records": len(source)} | {k: f"{np.mean(v):.1%}" for k, v in shares.items()})
    method = (
        "Each record is read as it is, and with its arm electrodes swapped by arithmetic. A swap that is really in a "
        "database counts as a false warning. The rule was set on PTB-XL's folds 1 to 8."
    )
    yield Table("electrodes", method, rows)
