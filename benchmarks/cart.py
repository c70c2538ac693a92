"""Twelve-lead measurements against a cart and against cardiologists, and the warnings about electrodes."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ecg_lm import EcgWarning, Recording, detect_r_peaks
from ecg_lm.analysis.statements import SINUS
from ecg_lm.analysis.twelve_leads import TwelveLeads, read_twelve_leads
from ecg_lm.data import load_database
from ecg_lm.io.read import as_recording
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.pipelines import DELINEATION, load_pipeline
from ecg_lm.pipelines.electrodes import miswirings
from ecg_lm.signal.cables import CHEST_FAULTS, LIMB_FAULTS, Miswiring

from .intervals import pooled_share
from .tables import Table

_AGAINST_THE_CART = {
    "qrs_ms": "QRS duration, ms",
    "qt_ms": "QT, ms",
    "qrs_axis_deg": "QRS axis, °",
    "t_axis_deg": "T axis, °",
}
_PTBXL_STEP = 3
_ALONE = ("Every lead inverted", "Arms", "Right arm and left leg", "Left arm and left leg")
_NEIGHBOURS = [f"V{number} and V{number + 1}" for number in range(1, 6)]
_FAULT_GROUPS = {fault.name: [fault] for fault in LIMB_FAULTS if fault.name in _ALONE} | {
    "Three limb cables rotated (2 ways)": LIMB_FAULTS[4:6],
    "An arm with the right leg (6 ways)": LIMB_FAULTS[6:],
    "Neighbouring chest leads (5 ways)": [fault for fault in CHEST_FAULTS if fault.name in _NEIGHBOURS],
    "Other chest leads (11 ways)": [fault for fault in CHEST_FAULTS if fault.name not in _NEIGHBOURS],
}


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


def _found(recordings: list[Recording], fault: Miswiring | None = None) -> list[tuple[Miswiring, ...]]:
    """With a fault made in each signal by arithmetic."""
    if fault:
        recordings = [replace(each, signal=each.signal @ fault.mixing.T.astype("f4")) for each in recordings]
    with warnings.catch_warnings(action="ignore", category=EcgWarning):
        return list(map(miswirings, recordings, load_tokenizer("wave-v2").encode_batch(recordings)))


def _electrode_figures(source: Any) -> dict[str, str]:
    recordings, patients = list(map(as_recording, source)), np.array(source.with_format(None)["patient"][:])
    figures = {"None: false warnings": pooled_share(np.array(list(map(bool, _found(recordings)))), 1, patients)}
    for title, faults in _FAULT_GROUPS.items():  # each record gets one fault of a group, in turn
        flagged, named = np.zeros((2, len(recordings)), bool)
        for first, fault in enumerate(faults):
            turn = slice(first, None, len(faults))
            found = _found(recordings[turn], fault)
            flagged[turn], named[turn] = list(map(bool, found)), [fault in own for own in found]
        figures[title] = f"{pooled_share(flagged, 1, patients)}, {named.mean():.0%}"
    return figures


def electrodes() -> Iterator[Table]:
    tested = load_database("ptbxl", split="test").shard(2, 0, contiguous=False)
    sources = {"PTB-XL fold 10, every second": tested, "Chapman": load_database("chapman", split="all")}
    columns = {f"{name} ({len(source):,})": _electrode_figures(source) for name, source in sources.items()}
    titles = next(iter(columns.values()))
    rows = [{"Fault": title} | {name: figures[title] for name, figures in columns.items()} for title in titles]
    method = (
        "The share of records that get a warning, with its interval over patients, and then the share in which the "
        "fault is rightly named. Faults are made in the signal by arithmetic. One that is really in a database counts "
        "as a false warning."
    )
    yield Table("electrodes", method, rows)
