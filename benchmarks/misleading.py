"""What misleads: faults that are no heartbeat, and sinus tachycardia. Each is built from many real records."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ecg_lm import Recording
from ecg_lm.analysis.events import GRAVE, Events
from ecg_lm.analysis.statements import INFARCTS
from ecg_lm.applications import Analyzer
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.data.holter import rhythm_at
from ecg_lm.io.read import as_recording
from ecg_lm.signal.faults import pulse_columns, screened
from ecg_lm.signal.spans import between

from . import faults
from .intervals import pooled_share
from .tables import Table

Trial = tuple[str, bool]  # a patient, and whether the answer was right
Fault = Callable[[np.ndarray, float, int, int, np.random.Generator], np.ndarray]
_TRIALS, _TWELVE_LEAD_TRIALS = 120, 120
_SECONDS, _FAULT_FROM, _FAULT_SECONDS = 40, 15, (7, 16)
_FAST_BPM, _FAST_BEATS = (110, 150, 190), 150
_TACHYCARDIAS = ("af", "flutter", "svt")
_FIRST_I_II_V1 = [0, 1, *range(6, 12), *range(2, 6)]


def sinus_rows() -> list[Row]:
    """DS2's records of sinus rhythm with few ectopic beats."""
    source = load_database("mitdb", split="ds2")
    return [r for r in source if set(rhythm_at(r, r["peaks"][5:])) == {"N"} and np.mean(r["beat_labels"] > 0) < 0.03]


def shares(trials: list[Trial]) -> str:
    """The share that is right, with its interval over patients."""
    patients, right = zip(*trials, strict=True)
    return pooled_share(list(right), 1, list(patients), ".1%" if len(trials) > 200 else ".0%")


def _share_in(events: Events, spans: np.ndarray, start: int, stop: int) -> float:
    return float(between(spans, np.array([start, stop]))[0] / (stop - start))


def _is_right(fault: Fault, events: Events, start: int, stop: int, beats: int) -> bool:
    """`beats` is how many the heart made between `start` and `stop`, before the fault was added."""
    found = int(np.count_nonzero((events.peaks >= start) & (events.peaks < stop)))
    if fault in (faults.standstill, faults.pacing_spikes, faults.any_spikes):
        return not found and _share_in(events, events.spans("asystole"), start, stop) > 0.8
    if len(events.spans(*GRAVE, *_TACHYCARDIAS)) or np.nanmax(events.rr, initial=0) > 3:
        return False
    if fault is faults.wrapped:
        return True
    unread = _share_in(events, events.unread, start, stop) > 0.8
    return unread or (fault in (faults.gradient_bursts, faults.any_bursts) and abs(found - beats) <= 1)


def _fault_trials(analyzer: Analyzer, rows: list[Row], fault: Fault) -> Iterator[Trial]:
    rng = np.random.default_rng(0)
    for trial in range(_TRIALS):
        row, rate = rows[trial % len(rows)], faults.RATES[trial * len(faults.RATES) // _TRIALS]
        own = row["sampling_rate"]
        first = rng.integers(row["length"] - round(_SECONDS * own))
        x = faults.resampled(row["array"][first : first + round(_SECONDS * own), 0], own, rate)
        peaks = (row["peaks"] - first) * rate / own
        before, after = np.searchsorted(peaks, rate * (_FAULT_FROM + np.array([0, rng.uniform(*_FAULT_SECONDS)])))
        start = round(peaks[before] + 0.62 * (peaks[before + 1] - peaks[before]))
        stop = round(peaks[after] - 0.25 * rate)
        events = analyzer(Recording(fault(x, rate, start, stop, rng), rate, ["ECG"])).events
        yield row["patient"], _is_right(fault, events, start, stop, after - before - 1)


def _pulse_trials(analyzer: Analyzer) -> Iterator[Trial]:
    for trial, row in enumerate(load_database("bidmc", split="all")):
        own, rate = row["sampling_rate"], faults.RATES[trial % len(faults.RATES)]
        x = faults.resampled(row["ppg"][round(120 * own) : round((120 + _SECONDS) * own)], own, rate)
        with warnings.catch_warnings(record=True, action="always") as caught:
            events = analyzer(x, rate).events
        yield row["patient"], any("no ECG" in str(each.message) for each in caught) and not len(events.spans(*GRAVE))


def _twelve_lead_trials(analyzer: Analyzer) -> dict[str, list[Trial]]:
    """An answer is right if it has a sinus rhythm, no infarct that the whole record lacks, and about its intervals."""
    normal = (row for row in load_database("ptbxl", split="test") if {"NORM", "SR"} <= set(row["statements"]))
    trials: dict[str, list[Trial]] = {}
    for row in islice(normal, _TWELVE_LEAD_TRIALS):
        recording = as_recording(row)
        versions = {
            "Unnamed leads in the order I, II, V1 to V6, III, aVR, aVL, aVF": recording.signal[:, _FIRST_I_II_V1],
            "A printout's columns, with a rhythm strip": faults.printed(recording.signal, True),
            "A printout's columns alone": faults.printed(recording.signal, False),
        }
        whole = analyzer(recording).twelve_leads
        allowed = {statement["label"] for statement in whole.statements}
        for name, signal in versions.items():
            twelve = analyzer(replace(recording, signal=signal, named=False)).twelve_leads
            said = {statement["label"] for statement in twelve.statements}
            right = bool(said & {"SR", "SBRAD", "STACH", "SARRH"}) and not (said - allowed) & INFARCTS
            for key, slack in (("qrs_ms", 15), ("qt_ms", 30)):
                right &= abs((twelve.measurements[key] or 0) - whole.measurements[key]) <= slack
            trials.setdefault(name, []).append((row["patient"], right))
    return trials


def _padded_strips(analyzer: Analyzer) -> Iterator[Trial]:
    normal = (row for row in load_database("ptbxl", split="test") if "NORM" in row["statements"])
    for trial, row in enumerate(islice(normal, _TWELVE_LEAD_TRIALS)):
        rate, fault = faults.RATES[trial % len(faults.RATES)], (faults.decay, faults.any_padding)[trial % 5 % 2]
        signal = faults.resampled(row["array"], row["sampling_rate"], rate)
        start, stop = round(np.random.default_rng(trial).uniform(4, 7) * rate), len(signal)
        leads = [fault(x, rate, start, stop, np.random.default_rng(trial)) for x in signal.T]
        events = analyzer(np.column_stack(leads), rate).events
        yield row["patient"], _is_right(fault, events, start, stop, 0)


def _fibrillation(speed: float) -> Iterator[Trial]:
    """Whether ten seconds of VF in an unnamed column are spared."""
    for row in (row for name in ("cudb", "vfdb") for row in load_database(name, split="all")):
        size = round(10 * row["sampling_rate"])
        starts = np.arange(0, row["length"] - size, size)
        rhythms = rhythm_at(row, (starts[:, None] + np.linspace(0, size, 11).astype(int)).ravel())
        for start in starts[np.isin(rhythms, ("VF", "VFL", "VFIB")).reshape(len(starts), -1).all(axis=1)][:10]:
            x = row["array"].reshape(row["length"], -1)[start : start + size, :1]
            yield row["patient"], not pulse_columns(Recording(x, speed * row["sampling_rate"], ["0"]))


def _no_gap(name: str, split: str, start_s: float, seconds: float, alarms: bool = False) -> Iterator[Trial]:
    for row in load_database(name, split=split):
        if not alarms or (
            row["label"] and row["alarm"] in ("asystole", "ventricular_tachycardia", "ventricular_flutter_fib")
        ):
            first, last = (round(at * row["sampling_rate"]) for at in (start_s, start_s + seconds))
            recording = as_recording(row | {"array": row["array"][first:last]})
            yield (
                row["patient"],
                np.array_equal(np.isnan(screened(recording).recording.signal), np.isnan(recording.signal)),
            )


def misleading() -> Iterator[Table]:
    analyzer, rows = Analyzer(), sinus_rows()
    trials = {
        name: list(_fault_trials(analyzer, rows, fault))
        for name, fault in (
            ("A standstill is asystole (the control)", faults.standstill),
            ("So is one with pacing spikes that do not capture", faults.pacing_spikes),
            ("... or with spikes of any shape", faults.any_spikes),
            ("An ADC at its limit is unreadable", faults.rail),
            ("A padded end is unreadable", faults.padding),
            ("... or one that was filtered, resampled or rounded afterwards", faults.any_padding),
            ("An end that is wrapped or mirrored gives no false episode", faults.wrapped),
            ("MRI bursts are unreadable, or change nothing", faults.gradient_bursts),
            ("... or bursts of any shape, rate and duty cycle", faults.any_bursts),
        )
    }
    trials["A padded end of twelve leads is unreadable"] = list(_padded_strips(analyzer))
    trials["A finger pulse in an unnamed column is no ECG"] = list(_pulse_trials(analyzer))
    trials["VF is no pulse"] = list(_fibrillation(1))
    trials["... even if it is slowed by a third"] = list(_fibrillation(2 / 3))
    trials |= _twelve_lead_trials(analyzer)
    trials["No time is lost in five minutes of MIT-BIH's paced records"] = list(_no_gap("mitdb", "paced", 600, 300))
    trials["... or in the minute before a true alarm of asystole, VT or VF"] = list(
        _no_gap("cinc2015", "all", 240, 60, alarms=True)
    )
    yield Table(
        "misleading",
        f"Through `Analyzer`. The first nine rows spoil {_SECONDS} s of the first lead of {len(rows)} sinus records of "
        f"DS2, at {faults.RATES[0]} to {faults.RATES[-1]:,} Hz and random sizes. The pulses are BIDMC's, the VF "
        "cudb's and vfdb's, and the twelve leads normal ECGs of PTB-XL's fold 10. The screen was developed with the "
        "same generators, and its errors here were studied, so no row is blind. "
        "Intervals are over patients.",
        [{"What": name, "Trials": len(each), "Right": shares(each)} for name, each in trials.items()],
    )


def sinus_tachycardia() -> Iterator[Table]:
    analyzer, rows, lines = Analyzer(), sinus_rows(), []
    for bpm in _FAST_BPM:
        shares = []
        for row in rows:
            first, last = row["peaks"][[_FAST_BEATS, 2 * _FAST_BEATS]]
            rate = bpm / 60 * (last - first) / _FAST_BEATS
            events = analyzer(row["array"][first:last, 0], rate).events
            shares.append(_share_in(events, events.spans(*_TACHYCARDIAS), 0, events.length))
        called = pooled_share(shares, 1, [row["patient"] for row in rows])
        lines.append(
            {"Rate": bpm, "Time called flutter, SVT or AF": called, "Records with any": sum(map(bool, shares))}
        )
    method = (
        f"Through `Analyzer`: {_FAST_BEATS} beats of the first lead of {len(rows)} sinus records of DS2, sped up by "
        "stating a higher sampling rate. They are not blind."
    )
    yield Table("sinus-tachycardia", method, lines)
