"""Reading a twelve-lead ECG as a cart does: ten seconds, checked, measured and put into words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from ..io.leads import STANDARD_LEADS, arrange_leads, canonical_lead
from ..io.recording import Recording
from ..io.units import NO_SIZE, unit_doubt, with_unit
from ..pipelines.classification import EcgClassificationPipeline
from ..pipelines.delineation import EcgDelineationPipeline
from ..pipelines.electrodes import beats_to_judge, each_miswirings
from ..signal.cables import CHEST_LEADS, LIMB_LEADS, LIMBS
from ..signal.electrodes import STRIP_SECONDS, Electrodes, electrode_faults, flat_leads
from ..signal.median_beat import MEASURING_RATE, MedianBeat, diagnostic_band, median_beat, with_whole_leads
from ..signal.millivolts import quick_unit_problem
from ..signal.pacing import cropped, pacing_of
from ..signal.rhythm import FEWEST_BEATS
from ..tokenization.encoding import Tokens
from .measurements import AXES, Boundaries, each_boundaries, measure_beat
from .statements import (
    ADULT_YEARS,
    FREE_OF_SIZE,
    NEEDS_A_UNIT,
    NEEDS_AN_ADULT,
    NEEDS_THE_CHEST,
    NEEDS_THE_LIMBS,
    NORMAL,
    RHYTHMS,
    TEXTS,
    WITHOUT_PR,
    Evidence,
    choose_statements,
    superclass_scores,
    with_definitions,
)

SECONDS, STATEMENT_SECONDS = STRIP_SECONDS, 60
_LONGEST_WAIT = 3.0  # seconds without a beat, in an ECG that may still be called normal
_MOST_LOST = 2  # leads, in an ECG that may still be called normal
_COMPLEX = 0.08  # seconds on either side of the peak
_STEADY_SHARE = 0.3  # of the beats must be of the dominant kind

_UNREADABLE = "The twelve leads show no run of like beats, so nothing is measured or stated."
_WITHOUT_LIMBS = "The axes, the limb leads' amplitudes and the findings that are read in those leads are withheld."
_WITHOUT_CHEST = "The chest leads' amplitudes and the findings that are read in those leads are withheld."
_WITHOUT_SHAPES = "The axes, the amplitudes and all statements but those of rhythm are withheld."
_WITHOUT_NAMES = "The axes, the amplitudes and all statements are withheld."
_CHILD = (
    f"The person is under {ADULT_YEARS}, so the statements that rest on adult limits are withheld, and it is never "
    "called normal. If the age is wrong, give it with --age (age=)."
)
_WITHOUT_UNIT = "The amplitudes, and all statements but those of rhythm and axis, are withheld until the unit is known."


@dataclass(frozen=True)
class TwelveLeads:
    """What goes on the sheet.

    Attributes:
        signal: The ten seconds that were measured, filtered, `(samples, 12)` at 500 Hz. A flat lead is NaN.
        in_millivolts: Whether its values can be taken for mV.
        start_s: Where they begin in the whole recording.
        measurements: Rate, intervals, axes, and each lead's heights; None for what cannot be measured.
        statements: `[{"label", "text", "score", "certainty"}]`, the most certain first; None if no model was asked.
        notes: What is wrong with the recording, and what is withheld for it, a sentence or two each.
        evidence: What the statements were chosen from, if any could be.
        diagnosis: The scores of PTB-XL's five superclasses, the highest first, unless a fault would spoil them.
        spikes_s: When the pacing spikes came that were taken out of `signal`, from its start.
    """

    signal: np.ndarray
    in_millivolts: bool
    start_s: float
    measurements: dict[str, Any]
    statements: list[dict[str, Any]] | None
    notes: list[str]
    evidence: Evidence | None = None
    diagnosis: list[dict[str, Any]] | None = None
    spikes_s: Sequence[float] = ()

    @property
    def rules_out_pr(self) -> bool:
        """Whether no P wave is conducted: in a stated rhythm, or since the ventricles are paced."""
        paced = self.evidence is not None and self.evidence.ventricles_paced
        return paced or any(statement["label"] in WITHOUT_PR for statement in self.statements or ())


def restated(twelve: TwelveLeads, evidence: Evidence) -> TwelveLeads:
    """With the statements that follow from some evidence, and the measurements that those allow."""
    found, decided = dict(evidence.measurements), with_definitions(evidence)
    twelve = replace(twelve, statements=choose_statements(decided), measurements=found, evidence=evidence)
    return replace(twelve, measurements=found | {"pr_ms": None, "p_axis_deg": None}) if twelve.rules_out_pr else twelve


def statement_start(start: int, length: int, sampling_rate: float) -> int:
    """The first sample of the minute that the statements come from, if the ten seconds begin at `start`."""
    size = round(STATEMENT_SECONDS * sampling_rate)
    return max(0, min(start - size // 2, length - size))


def _is_among(names: list[str]) -> np.ndarray:
    """For each standard lead."""
    given = set(map(canonical_lead, names))
    return np.array([name in given for name in STANDARD_LEADS])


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


def _steady_beat(signal: np.ndarray, peaks: np.ndarray, noisy: np.ndarray) -> tuple[MedianBeat | None, np.ndarray]:
    """The median beat, if the beats are alike enough to have one, and the leads that show it."""
    beat = median_beat(signal, peaks) if len(peaks) >= FEWEST_BEATS else None
    if beat is None or len(beat.members) < max(2, _STEADY_SHARE * len(peaks)):
        return None, np.zeros(len(STANDARD_LEADS), bool)
    clear = (beat.clarity(-_COMPLEX, _COMPLEX) > 0) & ~noisy
    return (replace(beat, signal=np.where(clear, beat.signal, np.nan)) if clear.any() else None), clear


def _spoils(electrodes: Electrodes) -> tuple[bool, bool]:
    """Whether a fault spoils the limb leads, and the chest leads."""
    spoiled = electrodes.spoiled
    return LIMB_LEADS[0] in spoiled, CHEST_LEADS[0] in spoiled


def _notes(electrodes: Electrodes, doubt: str | None, child: bool) -> list[str]:
    """Each fault of a twelve-lead recording, any doubt about its unit, and a child's age, with what is withheld."""
    notes, (limbs, chest) = electrodes.notes(), _spoils(electrodes)
    if limbs and chest:
        notes.append(_WITHOUT_NAMES if electrodes.scrambled else _WITHOUT_SHAPES)
    elif limbs or chest:
        notes.append(_WITHOUT_LIMBS if limbs else _WITHOUT_CHEST)
    return notes + ([doubt, _WITHOUT_UNIT] if doubt else []) + [_CHILD] * child


def _trusted(measurements: dict[str, Any], electrodes: Electrodes, in_millivolts: bool) -> dict[str, Any]:
    """Without the axes and amplitudes that a fault or an unknown unit would make wrong."""
    spoiled = electrodes.spoiled if in_millivolts else STANDARD_LEADS
    leads = {name: dict.fromkeys(lead) if name in spoiled else lead for name, lead in measurements["leads"].items()}
    return measurements | dict.fromkeys(AXES if _spoils(electrodes)[0] else ()) | {"leads": leads}


class Request(NamedTuple):
    """A recording that `has_standard_leads`. It may be of any length; only a minute of it is read.

    Attributes:
        peaks: Its beats, as sorted samples.
        tokens: The whole recording's in `wave-v2`, if they are made; this saves time.
        electrodes: What `examine` found, if it has been asked. Of a longer recording, the ten seconds are checked anew.
        max_bpm: As for `detect_r_peaks`.
    """

    recording: Recording
    peaks: np.ndarray
    tokens: Tokens | None = None
    electrodes: Electrodes | None = None
    max_bpm: float | None = None


class _Strip:
    """The ten seconds that are measured, with all that takes no encoder."""

    def __init__(self, request: Request) -> None:
        recording, peaks, electrodes = request.recording, np.asarray(request.peaks), request.electrodes
        rate = recording.sampling_rate
        start = _choose_start(recording, peaks)
        stop = min(len(recording.signal), start + round(SECONDS * rate))
        if electrodes is None or recording.duration >= 2 * SECONDS:
            electrodes = electrode_faults(recording, start)
        self.recording, self.start = recording, start
        self.child = recording.age is not None and recording.age < ADULT_YEARS
        self.paused = _longest_wait(peaks, start, stop) >= _LONGEST_WAIT * rate
        self.in_millivolts = not quick_unit_problem(recording)
        self.doubt = None if self.in_millivolts else unit_doubt(recording)

        self.whole = with_whole_leads(recording)
        self.signal = signal = diagnostic_band(_standard_columns(self.whole, start, stop))
        flat = flat_leads(signal) | _is_among(electrodes.dead)
        signal[:, flat] = np.nan
        _derive_limbs(signal, ~_is_among(recording.leads), ~flat)
        inside = (peaks >= start) & (peaks < stop)
        beats = np.rint((peaks[inside] - start) * MEASURING_RATE / rate).astype(np.int64)
        pacing, half = pacing_of(recording, peaks), len(beats) / 2
        self.paced, self.ventricles_paced = (
            bool(spiked[inside].sum() > half) for spiked in (pacing.ventricular | pacing.atrial, pacing.ventricular)
        )
        self.beat, self.clear = _steady_beat(signal, beats, _is_among(electrodes.noisy))
        self.rr = float(np.diff(beats).mean()) / MEASURING_RATE if self.beat else np.nan
        self.tokens = request.tokens
        if self.whole is not recording:  # of a printout, only what was recorded is shown
            unprinted = np.isnan(diagnostic_band(_standard_columns(recording, start, stop)))
            signal[unprinted & _is_among(recording.leads)] = np.nan
            self.tokens = None
        self.first = statement_start(start, len(recording.signal), rate)
        minute = cropped(self.whole, self.first, self.first + round(STATEMENT_SECONDS * rate))
        self.electrodes, self.templates = electrodes, beats_to_judge(minute, self.tokens, request.max_bpm)

    @property
    def independent(self) -> list[int]:
        """The clear leads, with no more than two of the limbs'."""
        return [*np.flatnonzero(self.clear[:LIMBS])[:2], *LIMBS + np.flatnonzero(self.clear[LIMBS:])]

    def minute(self) -> tuple[Recording, Tokens | None]:
        """The clear leads of the minute around it, so that a beat just outside is not lost, and any tokens of those.

        Leads that a fault spoils are left out if others remain, so that they mimic nothing.
        """
        recording = self.whole if self.in_millivolts else with_unit(self.whole, NO_SIZE)
        size = round(STATEMENT_SECONDS * recording.sampling_rate)
        sound = self.clear & ~_is_among(list(self.electrodes.spoiled))
        read = sound if sound.any() else self.clear
        names = list(compress(STANDARD_LEADS, read))
        if self.tokens is not None and names == recording.leads and len(recording.signal) <= size:
            return recording, self.tokens
        minute = _standard_columns(recording, self.first, self.first + size)
        absent = np.isnan(minute.signal).all(axis=0)
        _derive_limbs(minute.signal, absent, self.clear & ~absent)
        return replace(minute, signal=minute.signal[:, read], leads=names), None

    def measured(self, at: Boundaries) -> TwelveLeads:
        measurements = _trusted(measure_beat(self.beat, at, self.rr), self.electrodes, self.in_millivolts)
        notes = _notes(self.electrodes, self.doubt, self.child) + ([] if self.beat else [_UNREADABLE])
        rate, spikes = self.recording.sampling_rate, getattr(self.recording, "spikes", np.empty(0))
        times = (spikes[(spikes >= self.start) & (spikes < self.start + SECONDS * rate)] - self.start) / rate
        twelve = TwelveLeads(self.signal, self.in_millivolts, self.start / rate, measurements, None, notes)
        return replace(twelve, spikes_s=times.tolist()) if len(times) else twelve

    def stated(self, twelve: TwelveLeads, scores: dict[str, float], thresholds: dict[str, float]) -> TwelveLeads:
        """What was `measured`, with the statements that follow from a model's scores."""
        limbs, chest = _spoils(self.electrodes)
        unmeasured = twelve.measurements["qrs_ms"] is None
        reasons = (
            (NEEDS_A_UNIT, not self.in_millivolts),
            (TEXTS.keys() - FREE_OF_SIZE, self.doubt),
            (NEEDS_THE_LIMBS, limbs),
            (NEEDS_THE_CHEST, chest),
            (TEXTS.keys() - RHYTHMS, limbs and chest),
            (NEEDS_AN_ADULT, self.child),
            ({NORMAL}, limbs or chest or self.paused or unmeasured or np.sum(~self.clear) > _MOST_LOST),
        )
        withheld = frozenset(code for codes, reason in reasons if reason for code in codes)
        if not (limbs or chest or self.doubt or self.child):
            twelve = replace(twelve, diagnosis=superclass_scores(scores))
        evidence = Evidence(scores, thresholds, twelve.measurements, withheld)
        if self.paced:
            evidence = replace(evidence.stating("PACE", 1.0), only_atria_paced=not self.ventricles_paced)
        return restated(twelve, evidence)


def _scores(classifier: EcgClassificationPipeline, strips: Sequence[_Strip]) -> Iterator[dict[str, float]]:
    minutes = [strip.minute() for strip in strips]
    made = iter(classifier.tokenizer.encode_batch([minute for minute, tokens in minutes if tokens is None]))
    batch = [tokens or next(made) for _, tokens in minutes]
    for logits in classifier.window_logits(batch, [minute for minute, _ in minutes]):
        yield {entry["label"]: entry["score"] for entry in classifier.scores(logits)}


def read_each(
    requests: Sequence[Request], delineation: EcgDelineationPipeline, classifier: EcgClassificationPipeline | None
) -> list[TwelveLeads]:
    """Measure and describe some recordings, with the pipelines of `waves` and, if it is given, of `statements`."""
    strips = list(map(_Strip, requests))
    for strip, faults in zip(strips, each_miswirings([strip.templates for strip in strips]), strict=True):
        strip.electrodes = strip.electrodes._replace(miswirings=faults)
    found = iter(each_boundaries([(strip.beat, strip.independent) for strip in strips if strip.beat], delineation))
    measured = [strip.measured(next(found) if strip.beat else Boundaries()) for strip in strips]
    if classifier is None:
        return measured
    thresholds = getattr(classifier.model.config, "thresholds", None) or {}
    legible = [strip for strip in strips if strip.beat and not strip.electrodes.scrambled]
    scores = dict(zip(legible, _scores(classifier, legible), strict=True)) if legible else {}
    return [
        strip.stated(twelve, scores[strip], thresholds) if strip in scores else replace(twelve, statements=[])
        for strip, twelve in zip(strips, measured, strict=True)
    ]


def read_twelve_leads(
    recording: Recording,
    peaks: np.ndarray,
    delineation: EcgDelineationPipeline,
    classifier: EcgClassificationPipeline | None = None,
) -> TwelveLeads:
    """`read_each` for one recording and its beats."""
    return read_each([Request(recording, peaks)], delineation, classifier)[0]
