"""Each database's annotations as scenes. What a database leaves unmarked is unknown, not absent."""

from dataclasses import replace

import numpy as np

from ...data.database import Row
from ...data.holter import rhythm_at
from ...data.monitored import VERDICTS
from ...data.short import RHYTHM_LABELS
from ...signal.conditioning import RATE
from ...signal.peaks import detect_r_peaks
from ..weak_beats import label_beats
from .scenes import (
    AF,
    ASYSTOLE,
    AV_BLOCK,
    BIGEMINY,
    FLUTTER,
    NO,
    NOISE,
    PACED,
    SOMEWHERE,
    SVT,
    TICK,
    TRIGEMINY,
    UNKNOWN,
    VF,
    VT,
    YES,
    N,
    Q,
    Scene,
    V,
    at_working_rate,
    blank_scene,
)

NOTES = {"AFIB": AF, "AFL": FLUTTER, "SVTA": SVT, "VFL": VF, "VF": VF, "VFIB": VF, "BII": AV_BLOCK, "P": PACED}
VFDB_NOTES = NOTES | {"VT": VT, "ASYS": ASYSTOLE, "PM": PACED, "B": BIGEMINY}
ALARMS = {"asystole": ASYSTOLE, "ventricular_tachycardia": VT, "ventricular_flutter_fib": VF}
ALARM_SECONDS = (284, 300)  # an alarm's cause lies in the last 16 s before it


def _notes(row: Row, scene: Scene) -> np.ndarray:
    return rhythm_at(row, np.arange(len(scene.rhythms)) * TICK * row["sampling_rate"] / RATE)


def _with_beats(row: Row, known: int) -> Scene:
    scene = blank_scene(at_working_rate(row), row.get("leads", ["?"]), known)
    peaks = np.rint(row["peaks"] * RATE / row["sampling_rate"]).astype(np.int64)
    labels = row.get("beat_labels", np.full(len(peaks), UNKNOWN))
    return replace(scene, peaks=peaks[peaks < scene.length], labels=labels[peaks < scene.length])


def mitdb_scene(row: Row) -> Scene:
    scene = replace(_with_beats(row, NO), complete=True)
    notes = _notes(row, scene)
    for note, rhythm in NOTES.items():
        scene.rhythms[notes == note, rhythm] = YES
    scene.mark_patterns()
    scene.rhythms[(notes == "VT") & (scene.rhythms[:, VT] == NO), VT] = UNKNOWN
    scene.rhythms[notes == "VFL", VT] = UNKNOWN
    for beat in np.flatnonzero(np.diff(scene.peaks) >= 4 * RATE):
        pause = slice(*scene.peaks[beat : beat + 2] // TICK)
        scene.rhythms[pause, ASYSTOLE] = UNKNOWN if (notes[pause] == "VFL").any() else YES
    return scene


def beats_scene(row: Row) -> Scene:
    """For svdb and QTDB, which have AF and other rhythms but no notes of them."""
    scene = replace(_with_beats(row, NO), complete=True)
    scene.mark_patterns()
    scene.rhythms[:, [AF, FLUTTER, AV_BLOCK, PACED]] = UNKNOWN
    scene.rhythms[scene.rhythms[:, SVT] == YES, SVT] = UNKNOWN
    return scene


def vfdb_scene(row: Row) -> Scene:
    """Its notes do not draw one line between VT and flutter, so each leaves the other unknown."""
    scene = blank_scene(at_working_rate(row), row["leads"])
    notes, rhythms = _notes(row, scene), scene.rhythms
    rhythms[np.ix_(notes != "", [VT, VF])] = NO
    rhythms[np.isin(notes, ("HGEA", "VER", "NOISE", "VFL")), VT] = UNKNOWN
    rhythms[notes == "VT", VF] = UNKNOWN
    grave = np.isin(notes, ("VT", "VFL", "VF", "VFIB"))
    for rhythm in (AF, FLUTTER, SVT, AV_BLOCK, BIGEMINY, TRIGEMINY, PACED, NOISE):
        rhythms[grave, rhythm] = NO
    rhythms[grave | np.isin(notes, ("N", "NSR", "BI", "AFIB", "SVTA")), ASYSTOLE] = NO
    for note, rhythm in VFDB_NOTES.items():
        rhythms[notes == note, rhythm] = YES
    peaks = detect_r_peaks(scene.signal.T, RATE)
    return replace(scene, peaks=peaks, labels=np.where(notes[peaks // TICK] == "VT", V, UNKNOWN))


def cudb_scene(row: Row) -> Scene:
    """VT is present but unmarked, so it is known to be absent only where the heart is slow."""
    scene = _with_beats(row, UNKNOWN)
    fibrillating = _notes(row, scene) == "VF"
    scene.rhythms[:, VF] = fibrillating
    intervals = np.diff(scene.peaks, prepend=0) / RATE
    ordinary = (intervals > 0.6) & (intervals < 3)
    for rhythm in (VT, ASYSTOLE):
        scene.mark_beats(ordinary, rhythm, NO)
    scene.rhythms[np.ix_(fibrillating, [AF, FLUTTER, SVT, ASYSTOLE, AV_BLOCK, PACED, NOISE])] = NO
    return scene


def afpdb_scene(row: Row) -> Scene:
    """Its records hold no AF, but many of those from people with AF are full of early beats."""
    scene = blank_scene(at_working_rate(row), row["leads"])
    scene.rhythms[:, [AF, FLUTTER, VF, ASYSTOLE]] = NO
    return scene


def alarm_scene(row: Row) -> Scene:
    """The last minute before an alarm of one of `ALARMS`, or of another kind, which tells only that there is no VF."""
    scene = blank_scene(at_working_rate(row), row["leads"])
    window = scene.rhythms[slice(*(int(second * RATE / TICK) for second in ALARM_SECONDS))]
    kind = str(row["alarm"])
    if VERDICTS[row["label"]] == "false_alarm":
        window[:, [VF, ALARMS.get(kind, VF)]] = NO
    elif kind in ALARMS:
        window[:, ALARMS[kind]] = SOMEWHERE
    else:
        window[:, VF] = NO
    return scene.crop(int((ALARM_SECONDS[1] - 60) * RATE), int(60 * RATE))


def challenge_scene(row: Row) -> Scene:
    scene = blank_scene(at_working_rate(row), ["?"])
    label = RHYTHM_LABELS[row["label"]]
    scene.rhythms[:, [VF, ASYSTOLE]] = NO
    if label == "normal":
        scene.rhythms[:, :NOISE] = NO
    elif label == "noisy":
        scene.rhythms[:, VT], scene.rhythms[:, NOISE] = NO, SOMEWHERE
    else:
        scene.rhythms[:, AF] = label == "af"
    return scene


def ptbxl_scene(row: Row) -> Scene:
    """Its beats are model-labelled: found by the detector, and classed by rule from the record's statements."""
    scene = blank_scene(at_working_rate(row), row["leads"], NO)
    codes = set(row["statements"])
    rhythms = scene.rhythms
    rhythms[:, AF] = "AFIB" in codes
    rhythms[:, FLUTTER] = "AFLT" in codes
    rhythms[:, PACED] = "PACE" in codes
    rhythms[:, SVT] = bool(codes & {"SVTAC", "PSVT"})
    rhythms[:, AV_BLOCK] = bool(codes & {"2AVB", "3AVB"})
    if codes & {"PVC", "BIGU", "TRIGU", "PRC(S)"}:
        rhythms[:, [VT, BIGEMINY, TRIGEMINY]] = UNKNOWN
    if codes & {"PAC", "SVARR"}:
        rhythms[:, SVT] = UNKNOWN
    if "PACE" in codes:
        rhythms[:, [AF, FLUTTER, AV_BLOCK]] = UNKNOWN
    peaks = detect_r_peaks(scene.signal[[1, 7]].T, RATE)
    labels = np.full(len(peaks), Q if "PACE" in codes else N)
    if len(peaks) < 5 or codes & {"PRC(S)", "SVARR", "SVTAC", "PSVT"}:
        labels[:] = UNKNOWN
    elif codes & {"PVC", "PAC", "PACE", "AFIB"}:
        labels = np.maximum(label_beats(scene.signal, peaks, codes), UNKNOWN)
    elif codes & {"BIGU", "TRIGU"}:
        labels[:] = UNKNOWN
    return replace(scene, peaks=peaks, labels=labels)
