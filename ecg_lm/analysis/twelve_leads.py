"""Reading a twelve-lead ECG as a cart does: ten seconds, checked, measured and put into words."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from ..errors import EcgWarning
from ..io.leads import STANDARD_LEADS, arrange_leads, canonical_lead
from ..io.recording import Recording
from ..io.units import unit_problem
from ..pipelines.classification import EcgClassificationPipeline
from ..pipelines.delineation import EcgDelineationPipeline
from ..signal.electrodes import LIMBS, arms_look_swapped, breaks_einthoven, flat_leads, has_strange_limbs
from ..signal.flutter_waves import has_flutter_waves
from ..signal.measurements import Boundaries, cut_waves, measure
from ..signal.median_beat import MEASURING_RATE, MedianBeat, diagnostic_band, median_beat
from ..signal.screening.printouts import with_whole_leads
from ..tokenization.encoding import Tokens
from .boundaries import find_boundaries
from .statements import (
    NEEDS_A_UNIT,
    NEEDS_THE_LIMBS,
    NORMAL,
    WITHOUT_PR,
    Evidence,
    choose_statements,
    superclass_scores,
    with_definitions,
    with_flutter_waves,
)

SECONDS = 10
SWAPPED_ARMS = "The arm electrodes look swapped: lead I is upside down. Check them, and record again."
BROKEN_SUMS = "The limb leads break Einthoven's law (I + III = II), so no axis is given. Check their order and gains."
STRANGE_LIMBS = "Some of the first six leads are no limb leads, so nothing is stated. Name each lead rightly."
_UNREADABLE = "The twelve leads show no run of like beats, so nothing is measured or stated."
STATEMENT_SECONDS = 60
_FEWEST_LEADS, _FEWEST_BEATS = 7, 3
_LONGEST_WAIT = 3.0  # seconds without a beat, in an ECG that may still be called normal
_COMPLEX, _CLEAR_COMPLEX = (-0.08, 0.08), 0.8  # seconds from the peak; a lead of noise alone has a clarity near 0.4
_STEADY_SHARE = 0.3  # of the beats must be of the dominant kind


@dataclass(frozen=True)
class TwelveLeads:
    """What goes on the sheet.

    Attributes:
        signal: The ten seconds that were measured, filtered, `(samples, 12)` at 500 Hz. A flat lead is NaN.
        in_millivolts: Whether its values can be taken for mV.
        start_s: Where they begin in the whole recording.
        measurements: Rate, intervals, axes, and each lead's heights; None for what cannot be measured.
        statements: `[{"label", "text", "score", "certainty"}]`, the most certain first; None if no model was asked.
        notes: What is wrong with the recording, a sentence or two each.
        evidence: What the statements were chosen from, if any could be.
        diagnosis: The scores of PTB-XL's five superclasses, the highest first, unless a fault would spoil them.
    """

    signal: np.ndarray
    in_millivolts: bool
    start_s: float
    measurements: dict[str, Any]
    statements: list[dict[str, Any]] | None
    notes: list[str]
    evidence: Evidence | None = None
    diagnosis: list[dict[str, Any]] | None = None

    @property
    def rules_out_pr(self) -> bool:
        """Whether a stated rhythm has no conducted P waves."""
        return any(statement["label"] in WITHOUT_PR for statement in self.statements or ())


def restated(twelve: TwelveLeads, evidence: Evidence) -> TwelveLeads:
    """With the statements that follow from some evidence, and the measurements that those allow."""
    found, decided = dict(evidence.measurements), with_definitions(evidence)
    statements = choose_statements(decided.scores, decided.thresholds, found["heart_rate_bpm"], decided.withheld)
    twelve = replace(twelve, statements=statements, measurements=found, evidence=evidence)
    return replace(twelve, measurements=found | {"pr_ms": None, "p_axis_deg": None}) if twelve.rules_out_pr else twelve


def statement_start(start: int, length: int, sampling_rate: float) -> int:
    """The first sample of the minute that the statements come from, if the ten seconds begin at `start`."""
    size = round(STATEMENT_SECONDS * sampling_rate)
    return max(0, min(start - size // 2, length - size))


def has_standard_leads(recording: Recording) -> bool:
    """Whether most of the twelve are there, by name."""
    return len(set(map(canonical_lead, recording.leads)) & set(STANDARD_LEADS)) >= _FEWEST_LEADS


def _is_among(names: list[str]) -> np.ndarray:
    """For each standard lead."""
    return np.isin(STANDARD_LEADS, [canonical_lead(name) for name in names])


def _longest_wait(peaks: np.ndarray, start: int, stop: int) -> int:
    return int(np.diff([start, *peaks[slice(*np.searchsorted(peaks, [start, stop]))], stop]).max())


def _choose_start(recording: Recording, peaks: np.ndarray) -> int:
    """Of the ten-second tiles that have beats throughout, that nearest the middle; else the one with the least wait."""
    size = round(SECONDS * recording.sampling_rate)
    length = len(recording.signal)
    starts = np.arange(max(1, length // size)) * size
    starts = starts[np.argsort(np.abs(starts - starts[-1] / 2), kind="stable")].tolist()
    waits = {}
    for start in starts:
        waits[start] = _longest_wait(peaks, start, min(length, start + size))
        if waits[start] < _LONGEST_WAIT * recording.sampling_rate:
            break
    return min(waits, key=waits.__getitem__)


def _standard_columns(recording: Recording, start: int, stop: int) -> Recording:
    """A stretch with its leads in the standard order, and NaN for those that it lacks."""
    names = [canonical_lead(name) for name in recording.leads]
    piece = np.asarray(recording.signal[start:stop])
    signal = np.full((max(len(piece), len(STANDARD_LEADS)), len(STANDARD_LEADS)), np.nan)
    for column, name in enumerate(STANDARD_LEADS):
        if name in names:
            signal[: len(piece), column] = piece[:, names.index(name)]
    return replace(recording, signal=signal, leads=list(STANDARD_LEADS))


def _derive_limbs(signal: np.ndarray, wanted: np.ndarray, usable: np.ndarray) -> None:
    """Fill, in place, the `wanted` limb leads from the first two `usable` ones."""
    sources = np.flatnonzero(usable[:LIMBS])[:2]
    targets = np.flatnonzero(wanted[:LIMBS])
    if len(sources) == 2 and len(targets):
        have, absent = ([STANDARD_LEADS[i] for i in columns] for columns in (sources, targets))
        signal[:, targets] = arrange_leads(signal[:, sources], have, absent)


def _names(leads: np.ndarray) -> str:
    """The start of a sentence about some leads."""
    names = ", ".join(compress(STANDARD_LEADS, leads))
    return f"Leads {names} are" if leads.sum() > 1 else f"Lead {names} is"


def _steady_beat(signal: np.ndarray, peaks: np.ndarray) -> tuple[MedianBeat | None, np.ndarray]:
    """The median beat, if the beats are alike enough to have one, and the leads in which it stands clear of noise."""
    beat = median_beat(signal, peaks) if len(peaks) >= _FEWEST_BEATS else None
    if beat is None or len(beat.members) < max(2, _STEADY_SHARE * len(peaks)):
        return None, np.zeros(len(STANDARD_LEADS), bool)
    clear = beat.clarity(*_COMPLEX) >= _CLEAR_COMPLEX
    return (replace(beat, signal=np.where(clear, beat.signal, np.nan)) if clear.any() else None), clear


def _scores(
    classifier: EcgClassificationPipeline, recording: Recording, start: int, usable: np.ndarray, tokens: Tokens | None
) -> dict[str, float]:
    """From the minute around the ten seconds, so that a beat just outside them is not lost."""
    size = round(STATEMENT_SECONDS * recording.sampling_rate)
    start = statement_start(start, len(recording.signal), recording.sampling_rate)
    minute = _standard_columns(recording, start, start + size)
    absent = np.isnan(minute.signal).all(axis=0)
    _derive_limbs(minute.signal, absent, usable & ~absent)
    names = list(compress(STANDARD_LEADS, usable))
    if tokens is None or names != recording.leads or len(recording.signal) > size:
        recording = replace(minute, signal=minute.signal[:, usable], leads=names)
        tokens = classifier.tokenizer.encode_recording(recording)
    return {entry["label"]: entry["score"] for entry in classifier.from_tokens(tokens, recording)}


def read_twelve_leads(
    recording: Recording,
    peaks: np.ndarray,
    delineation: EcgDelineationPipeline,
    classifier: EcgClassificationPipeline | None = None,
    *,
    tokens: Tokens | None = None,
) -> TwelveLeads:
    """Check, measure and describe a recording that `has_standard_leads`. Each note is also raised as a warning.

    Args:
        recording: Of any length; only a minute of it is read.
        peaks: Its beats, as sorted samples.
        delineation: The `ecg-delineation` pipeline of `waves`.
        classifier: The `ecg-classification` pipeline of `statements`, or None for measurements alone.
        tokens: The whole recording's in the classifier's vocabulary, if they are made; this saves time.
    """
    rate = recording.sampling_rate
    no_unit = unit_problem(recording)
    peaks = np.asarray(peaks)
    start = _choose_start(recording, peaks)
    stop = min(len(recording.signal), start + round(SECONDS * rate))
    beats = np.rint((peaks[(peaks >= start) & (peaks < stop)] - start) * MEASURING_RATE / rate).astype(np.int64)

    given, recording = recording, with_whole_leads(recording)
    signal = diagnostic_band(_standard_columns(recording, start, stop))
    flat = flat_leads(signal)
    signal[:, flat] = np.nan
    # Of a printout, only what was recorded is checked and shown.
    filled = np.zeros(signal.shape, bool)
    if recording is not given:
        filled, tokens = np.isnan(diagnostic_band(_standard_columns(given, start, stop))) & _is_among(given.leads), None
    limbs = np.where(filled, np.nan, signal)[:, :LIMBS]
    broken = breaks_einthoven(limbs)
    scrambled = broken and has_strange_limbs(limbs)
    _derive_limbs(signal, ~_is_among(recording.leads), ~flat)
    absent = np.isnan(signal).all(axis=0)
    beat, clear = _steady_beat(signal, beats)

    at, swapped = Boundaries(), False
    if beat:
        independent = [*np.flatnonzero(clear[:LIMBS])[:2], *LIMBS + np.flatnonzero(clear[LIMBS:])]
        at = find_boundaries(beat, independent, delineation)
        swapped = arms_look_swapped(*cut_waves(beat, at))
    faults = {
        _UNREADABLE: not beat,
        f"{_names(absent)} flat or missing, and left out.": absent.any(),
        f"{_names(~clear & ~absent)} only noise, and left out.": beat and not (clear | absent).all(),
        SWAPPED_ARMS: swapped,
        BROKEN_SUMS: broken,
        STRANGE_LIMBS: scrambled,
        f"The amplitudes cannot be mV: {no_unit}. No voltage is given, nor any finding that rests on one.": no_unit,
    }
    notes = [note for note, found in faults.items() if found]
    for note in notes:
        warnings.warn(note, EcgWarning, stacklevel=2)

    rr = float(np.diff(beats).mean()) / MEASURING_RATE if beat else np.nan
    measurements = measure(beat, at, rr, in_millivolts=not no_unit, with_axes=not broken)
    signal[filled] = np.nan
    statements: list[dict[str, Any]] | None = None if classifier is None else []
    twelve = TwelveLeads(signal, not no_unit, start / rate, measurements, statements, notes)
    if classifier is None or not beat or scrambled:
        return twelve

    paused = _longest_wait(peaks, start, stop) >= _LONGEST_WAIT * rate
    doubtful = swapped or broken or paused or np.isnan(at.qrs_on) or clear.sum() < len(STANDARD_LEADS) - 2
    reasons = ((NEEDS_A_UNIT, no_unit), (NEEDS_THE_LIMBS, swapped or broken), ({NORMAL}, doubtful))
    withheld = frozenset(code for codes, reason in reasons if reason for code in codes)
    scores = _scores(classifier, replace(recording, unit=None) if no_unit else recording, start, clear, tokens)
    if not (swapped or broken):
        twelve = replace(twelve, diagnosis=superclass_scores(scores))
    scores = with_flutter_waves(scores, partial(has_flutter_waves, given, peaks))
    thresholds = getattr(classifier.model.config, "thresholds", None) or {}
    return restated(twelve, Evidence(scores, thresholds, measurements, withheld))
