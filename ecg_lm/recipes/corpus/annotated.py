"""Each database's annotations as records. What a database leaves unmarked is unknown, not absent."""

from dataclasses import replace

import numpy as np

from ...data.database import Row
from ...data.holter import BeatClass, rhythm_at
from ...data.monitored import VERDICTS
from ...data.short import RHYTHM_LABELS
from ...signal.conditioning import WORKING_RATE, runs
from ...signal.peaks import detect_r_peaks
from ...signal.rhythm import FASTEST_ORDINARY_RR, FEWEST_BEATS
from .records import SLOWEST_FLUTTER_RR, TICK, AnnotatedRecord, Rhythm, Truth, at_working_rate, blank_record

NOTES = {
    "AFIB": Rhythm.AF,
    "AFL": Rhythm.FLUTTER,
    "SVTA": Rhythm.SVT,
    "VFL": Rhythm.VF,
    "VF": Rhythm.VF,
    "VFIB": Rhythm.VF,
    "BII": Rhythm.AV_BLOCK,
    "P": Rhythm.PACED,
}
VFDB_NOTES = NOTES | {"VT": Rhythm.VT, "ASYS": Rhythm.ASYSTOLE, "PM": Rhythm.PACED, "B": Rhythm.BIGEMINY}
ALARMS = {"asystole": Rhythm.ASYSTOLE, "ventricular_tachycardia": Rhythm.VT, "ventricular_flutter_fib": Rhythm.VF}
ALARM_SECONDS = (284, 300)  # an alarm's cause lies in the last 16 s before it

_LONG_WAIT = 2.0  # seconds without an annotated beat: a pause, or time that the annotators could not read
_REACH = 12  # samples on each side of a peak


def _notes(row: Row, record: AnnotatedRecord) -> np.ndarray:
    return rhythm_at(row, np.arange(len(record.rhythms)) * TICK * row["sampling_rate"] / WORKING_RATE)


def _with_beats(row: Row, known: int) -> AnnotatedRecord:
    record = blank_record(at_working_rate(row), row.get("leads", ["?"]), known)
    peaks = np.rint(row["peaks"] * WORKING_RATE / row["sampling_rate"]).astype(np.int64)
    labels = row.get("beat_labels", np.full(len(peaks), Truth.UNKNOWN))
    for beat in np.flatnonzero(np.diff(peaks) > _LONG_WAIT * WORKING_RATE):
        record.rhythms[slice(*peaks[beat : beat + 2] // TICK), Rhythm.NOISE] = Truth.UNKNOWN
    return replace(record, peaks=peaks[peaks < record.length], labels=labels[peaks < record.length])


def mitdb_record(row: Row) -> AnnotatedRecord:
    record = replace(_with_beats(row, Truth.NO), complete=True)
    notes = _notes(row, record)
    for note, rhythm in NOTES.items():
        record.rhythms[notes == note, rhythm] = Truth.YES
    record.mark_patterns()
    record.rhythms[(notes == "VT") & (record.rhythms[:, Rhythm.VT] == Truth.NO), Rhythm.VT] = Truth.UNKNOWN
    record.rhythms[notes == "VFL", Rhythm.VT] = Truth.UNKNOWN
    for beat in np.flatnonzero(np.diff(record.peaks) >= 4 * WORKING_RATE):
        pause = slice(*record.peaks[beat : beat + 2] // TICK)
        record.rhythms[pause, Rhythm.ASYSTOLE] = Truth.UNKNOWN if (notes[pause] == "VFL").any() else Truth.YES
    return record


def beats_record(row: Row) -> AnnotatedRecord:
    """For svdb and QTDB, which have AF and other rhythms but no notes of them."""
    record = replace(_with_beats(row, Truth.NO), complete=True)
    record.mark_patterns()
    record.rhythms[:, [Rhythm.AF, Rhythm.FLUTTER, Rhythm.AV_BLOCK, Rhythm.PACED]] = Truth.UNKNOWN
    record.rhythms[record.rhythms[:, Rhythm.SVT] == Truth.YES, Rhythm.SVT] = Truth.UNKNOWN
    return record


def _usual_rr(peaks: np.ndarray, first: int, last: int) -> float:
    """The median interval between two ticks in seconds, or NaN for want of beats."""
    own = peaks[(peaks >= first * TICK) & (peaks < last * TICK)]
    return np.median(np.diff(own)) / WORKING_RATE if len(own) >= FEWEST_BEATS else np.nan


def vfdb_record(row: Row, as_noted: bool = False) -> AnnotatedRecord:
    """Its notes do not draw one line between VT and flutter, so flutter and fast VT each leave the other unknown.

    Most of what they call SVT is slower than 100 a minute, and unknown too. `as_noted` heeds no rate.
    """
    record = blank_record(at_working_rate(row), row["leads"])
    notes, rhythms = _notes(row, record), record.rhythms
    rhythms[np.ix_(notes != "", [Rhythm.VT, Rhythm.VF])] = Truth.NO
    rhythms[np.isin(notes, ("HGEA", "VER", "NOISE", "VFL")), Rhythm.VT] = Truth.UNKNOWN
    rhythms[notes == "VT", Rhythm.VF] = Truth.UNKNOWN
    grave = np.isin(notes, ("VT", "VFL", "VF", "VFIB"))
    for rhythm in set(Rhythm) - {Rhythm.VT, Rhythm.VF}:
        rhythms[grave, rhythm] = Truth.NO
    rhythms[np.isin(notes, ("N", "NSR", "BI", "AFIB", "SVTA")), Rhythm.ASYSTOLE] = Truth.NO
    for note, rhythm in VFDB_NOTES.items():
        rhythms[notes == note, rhythm] = Truth.YES
    peaks = detect_r_peaks(record.signal.T, WORKING_RATE)
    if not as_noted:
        for first, last in runs(notes == "SVTA"):
            if not _usual_rr(peaks, first, last) < FASTEST_ORDINARY_RR:
                rhythms[first:last, Rhythm.SVT] = Truth.UNKNOWN
        for first, last in runs(notes == "VT"):
            if SLOWEST_FLUTTER_RR < _usual_rr(peaks, first, last) < FASTEST_ORDINARY_RR:
                rhythms[first:last, Rhythm.VF] = Truth.NO
    return replace(record, peaks=peaks, labels=np.where(notes[peaks // TICK] == "VT", BeatClass.V, Truth.UNKNOWN))


def cudb_record(row: Row) -> AnnotatedRecord:
    """VT is present but unmarked, so it is known to be absent only in VF and where the heart is slow."""
    record = _with_beats(row, Truth.UNKNOWN)
    fibrillating = _notes(row, record) == "VF"
    record.rhythms[:, Rhythm.VF] = fibrillating
    intervals = np.diff(record.peaks, prepend=0) / WORKING_RATE
    ordinary = (intervals > 0.6) & (intervals < 3)
    for rhythm in (Rhythm.VT, Rhythm.ASYSTOLE):
        record.mark_beats(ordinary, rhythm, Truth.NO)
    record.rhythms[fibrillating] = np.arange(len(Rhythm)) == Rhythm.VF
    return record


def afpdb_record(row: Row) -> AnnotatedRecord:
    """Its records hold no AF, but many of those from people with AF are full of early beats."""
    record = blank_record(at_working_rate(row), row["leads"])
    record.rhythms[:, [Rhythm.AF, Rhythm.FLUTTER, Rhythm.VF, Rhythm.ASYSTOLE]] = Truth.NO
    return record


def aftdb_record(row: Row) -> AnnotatedRecord:
    """AF throughout. Its beats are not labelled, so runs and patterns of V beats are unknown."""
    record = blank_record(at_working_rate(row), row["leads"])
    record.rhythms[:, [Rhythm.FLUTTER, Rhythm.SVT, Rhythm.VF, Rhythm.AV_BLOCK]] = Truth.NO
    record.rhythms[:, Rhythm.AF] = Truth.YES
    return record


def alarm_record(row: Row) -> AnnotatedRecord:
    """The last minute before an alarm of one of `ALARMS`, or of another kind, which tells only that there is no VF."""
    record = blank_record(at_working_rate(row), row["leads"])
    window = record.rhythms[slice(*(int(second * WORKING_RATE / TICK) for second in ALARM_SECONDS))]
    kind = str(row["alarm"])
    if VERDICTS[row["label"]] == "false_alarm":
        window[:, [Rhythm.VF, ALARMS.get(kind, Rhythm.VF)]] = Truth.NO
    elif kind in ALARMS:
        window[:, ALARMS[kind]] = Truth.SOMEWHERE
    else:
        window[:, Rhythm.VF] = Truth.NO
    return record.crop(int((ALARM_SECONDS[1] - 60) * WORKING_RATE), int(60 * WORKING_RATE))


def challenge_record(row: Row) -> AnnotatedRecord:
    record = blank_record(at_working_rate(row), ["?"])
    label = RHYTHM_LABELS[row["label"]]
    record.rhythms[:, [Rhythm.VF, Rhythm.ASYSTOLE]] = Truth.NO
    if label == "normal":
        record.rhythms[:, : Rhythm.NOISE] = Truth.NO
    elif label == "noisy":
        record.rhythms[:, Rhythm.VT], record.rhythms[:, Rhythm.NOISE] = Truth.NO, Truth.SOMEWHERE
    else:
        record.rhythms[:, Rhythm.AF] = label == "af"
    return record


def _likeness(leads: np.ndarray, peaks: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Each complex's correlation with the median of the `template` ones, over all leads and a few shifts."""
    padded = np.pad(leads, ((0, 0), (2 * _REACH, 2 * _REACH)), "edge")
    at = peaks[:, None, None] + np.arange(-5, 6)[:, None] + np.arange(_REACH, 3 * _REACH)
    complexes = np.moveaxis(padded[:, at], 0, 2)
    complexes = (complexes - complexes.mean(axis=-1, keepdims=True)).reshape(*at.shape[:2], -1)
    template = np.median(complexes[template, 5], axis=0)
    return (complexes @ template / (np.linalg.norm(complexes, axis=-1) * np.linalg.norm(template) + 1e-9)).max(axis=1)


def _label_beats(leads: np.ndarray, peaks: np.ndarray, codes: set[str]) -> np.ndarray:
    """Each beat's class, or `UNKNOWN`, by rule from all twelve leads, `(leads, samples)`, and the statements."""
    rr = np.diff(peaks, prepend=np.nan)
    slow = np.nanquantile(rr, 0.6)
    likeness = _likeness(leads, peaks, rr >= np.nanmedian(rr))
    labels = np.where(likeness > 0.9, BeatClass.Q if "PACE" in codes else BeatClass.N, Truth.UNKNOWN)
    if "PAC" in codes and "AFIB" not in codes:
        early = (rr < 0.8 * slow) & (np.roll(rr, -1) > 1.15 * rr)
        labels = np.where(
            rr > 0.9 * slow, labels, np.where(early & (labels == BeatClass.N), BeatClass.S, Truth.UNKNOWN)
        )
    elif "PVC" in codes and "AFIB" not in codes:
        labels[rr < 0.8 * slow] = Truth.UNKNOWN
    if "PVC" in codes and not codes & {"PAC", "PACE"}:
        labels[(likeness < 0.75) & (rr < 0.92 * slow)] = BeatClass.V
    return labels


def ptbxl_record(row: Row) -> AnnotatedRecord:
    """Its beats are model-labelled: found by the detector, and classed by rule from the record's statements."""
    record = blank_record(at_working_rate(row), row["leads"], Truth.NO)
    codes = set(row["statements"])
    rhythms = record.rhythms
    rhythms[:, Rhythm.AF] = "AFIB" in codes
    rhythms[:, Rhythm.FLUTTER] = "AFLT" in codes
    rhythms[:, Rhythm.PACED] = "PACE" in codes
    rhythms[:, Rhythm.SVT] = bool(codes & {"SVTAC", "PSVT"})
    rhythms[:, Rhythm.AV_BLOCK] = bool(codes & {"2AVB", "3AVB"})
    if codes & {"PVC", "BIGU", "TRIGU", "PRC(S)"}:
        rhythms[:, [Rhythm.VT, Rhythm.BIGEMINY, Rhythm.TRIGEMINY]] = Truth.UNKNOWN
    if codes & {"PAC", "SVARR"}:
        rhythms[:, Rhythm.SVT] = Truth.UNKNOWN
    if "PACE" in codes:
        rhythms[:, [Rhythm.AF, Rhythm.FLUTTER, Rhythm.AV_BLOCK]] = Truth.UNKNOWN
    peaks = detect_r_peaks(record.signal[[1, 7]].T, WORKING_RATE)
    labels = np.full(len(peaks), BeatClass.Q if "PACE" in codes else BeatClass.N)
    if len(peaks) < 5 or codes & {"PRC(S)", "SVARR", "SVTAC", "PSVT"}:
        labels[:] = Truth.UNKNOWN
    elif codes & {"PVC", "PAC", "PACE", "AFIB"}:
        labels = _label_beats(record.signal, peaks, codes)
    elif codes & {"BIGU", "TRIGU"}:
        labels[:] = Truth.UNKNOWN
    return replace(record, peaks=peaks, labels=labels)


RECORDS = {
    "afpdb": afpdb_record,
    "aftdb": aftdb_record,
    "cinc2015": alarm_record,
    "cinc2017": challenge_record,
    "cudb": cudb_record,
    "ptbxl": ptbxl_record,
    "vfdb": vfdb_record,
}
