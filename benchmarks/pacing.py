"""Pacing: made-up spikes on real beats, and real recordings that have none."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ecg_lm import Recording, detect_r_peaks
from ecg_lm.analysis.events import GRAVE
from ecg_lm.applications import Analyzer
from ecg_lm.data import load_database
from ecg_lm.io.read import as_recording
from ecg_lm.signal import artefacts
from ecg_lm.signal.faults import UNCAPTURED, screened
from ecg_lm.signal.pacing import Paced

from . import faults
from .misleading import Trial, shares, sinus_rows
from .tables import Table

_TRIALS, _SECONDS = 120, 20
_DELAYS, _SIZES = (0.12, 0.3), (0.3, 8)
_WRONG = (*GRAVE, "av_block", "bigeminy", "trigeminy")


def with_pacing(recording: Recording, peaks: np.ndarray, dual: bool, rng: np.random.Generator) -> Recording:
    """With a spike a PR interval before each peak, and if `dual` another at the start of the complex."""
    (length, count), rate = recording.signal.shape, recording.sampling_rate
    signal = recording.signal.astype(float)
    for delay in (rng.uniform(*_DELAYS), rng.uniform(0.04, 0.06))[: 1 + dual]:
        gains = np.append(1, rng.uniform(-1, 1, count - 1)) * artefacts.log_uniform(*_SIZES, rng)
        signal += np.outer(artefacts.pacing_spikes(peaks / rate - delay, length, rate, rng), gains)
    return replace(recording, signal=signal)


def _hearts(twelve: bool, rng: np.random.Generator) -> Iterator[tuple[str, Recording, np.ndarray]]:
    """Patients, their recordings at each of the rates in turn, and the peaks."""
    if twelve:
        chapman = (row for row in load_database("chapman", split="all") if {"SR", "SB"} & set(row["acronyms"]))
        rows = list(islice(chapman, _TRIALS))
    else:
        rows = sinus_rows()
    for trial in range(_TRIALS):
        row, rate = rows[trial % len(rows)], faults.RATES[trial * len(faults.RATES) // _TRIALS]
        own, signal = row["sampling_rate"], row["array"]
        if twelve:
            peaks, leads = detect_r_peaks(signal, own), as_recording(row).leads
        else:
            first = rng.integers(len(signal) - round(_SECONDS * own))
            signal, peaks, leads = signal[first : first + round(_SECONDS * own), :1], row["peaks"] - first, ["ECG"]
        yield row["patient"], Recording(faults.resampled(signal, own, rate), rate, leads), peaks * rate / own


def _paced_trials(analyzer: Analyzer, twelve: bool, dual: bool) -> tuple[list[Trial], list[Trial]]:
    """Whether each answer was right, and whether it named the pacing."""
    rng, right, named = np.random.default_rng(dual), [], []
    for patient, recording, peaks in _hearts(twelve, rng):
        with warnings.catch_warnings(record=True, action="always") as caught:
            events = analyzer(with_pacing(recording, peaks, dual, rng)).events
        count = int(np.count_nonzero((peaks >= 0) & (peaks < len(recording.signal))))
        alarming = len(events.spans(*_WRONG)) or UNCAPTURED in [str(each.message) for each in caught]
        right.append((patient, abs(len(events.peaks) - count) <= 1 and not alarming))
        named.append((patient, bool(len(events.spans("paced")))))
    return right, named


def _unpaced(name: str, split: str, most: int, one_lead: bool = False) -> Iterator[Trial]:
    """Whether the screen finds no spike in each record."""
    unpaced = (row for row in load_database(name, split=split) if "PACE" not in row.get("statements", ()))
    for number, row in enumerate(islice(unpaced, most)):
        recording = as_recording(row)
        recording = recording.select(number % len(recording.leads)) if one_lead else recording
        yield row.get("patient", name), not isinstance(screened(recording).recording, Paced)


def _real_pacing() -> Iterator[Trial]:
    """Whether the screen finds spikes in each of PTB-XL's paced records."""
    for row in load_database("ptbxl", split="test").filter(lambda codes: "PACE" in codes, input_columns="statements"):
        yield row["patient"], isinstance(screened(as_recording(row)).recording, Paced)


def pacing() -> Iterator[Table]:
    analyzer, lines = Analyzer(), []
    for twelve in (False, True):
        for dual in (False, True):
            right, named = _paced_trials(analyzer, twelve, dual)
            what = f"{'Dual' if dual else 'Atrial'} pacing, {'twelve leads' if twelve else 'one lead'}"
            lines.append({"What": what, "Trials": len(right), "Right": shares(right), "Called paced": shares(named)})
    for what, trials in {
        "Real spikes are found: PTB-XL's fold 10, at 100 Hz": _real_pacing(),
        "None in MIT-BIH's DS2, half an hour each": _unpaced("mitdb", "ds2", 22),
        "None in Chapman": _unpaced("chapman", "all", 300),
        "None in one lead of PTB-XL's unpaced records": _unpaced("ptbxl", "test", 1000, one_lead=True),
        "None in the 2017 Challenge's test split": _unpaced("cinc2017", "test", 700),
    }.items():
        found = list(trials)
        lines.append({"What": what, "Trials": len(found), "Right": shares(found), "Called paced": ""})
    yield Table(
        "pacing",
        f"Through `Analyzer`. Made-up spikes of {_SIZES[0]} to {_SIZES[1]} mV and 0.25 to 8 ms, of either polarity and "
        f"many tails and filters, come {_DELAYS[0] * 1000:.0f} to {_DELAYS[1] * 1000:.0f} ms before each peak, at "
        f"{faults.RATES[0]} to {faults.RATES[-1]:,} Hz. The beats are those of sinus records of DS2 and of Chapman. "
        "Right is the count to within one beat, with no grave episode, block, bigeminy or warning of no capture. The "
        "screen learned from the same generator, on other patients. Intervals are over patients.",
        lines,
    )
