"""Findings with their usual names, and what shows that each holds: a statement, a report, or a measurement."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.short import STATEMENTS
from ...io.leads import STANDARD_LEADS
from ...models.text.prompts import plain
from ...text.findings import Findings
from ...twelve_leads.statements import INFARCTS, TEXTS

_CHEST, _LIMBS = STANDARD_LEADS[6:], STANDARD_LEADS[:6]
_ST_LEADS = [lead for lead in STANDARD_LEADS if lead not in ("aVR", "V1")]
_ISCHEMIA = " ".join(code for code in STATEMENTS if code.startswith("ISC"))

Measured = Callable[
    [pd.DataFrame], pd.Series
]  # from the table of measurements to a value that is above zero if it holds


class Concept(NamedTuple):
    """It holds if any of its three sources says so. What a measurement says of it is model-labelled.

    Attributes:
        names: Parted by commas.
        codes: PTB-XL's statements, parted by spaces.
        reported: A regular expression for the cleaned report.
        measured: With it, a record that was not measured is unknown unless another source names the finding.
        needs: A statement without one of which the measurement does not count.
    """

    names: str
    codes: str = ""
    reported: str = ""
    measured: Measured | None = None
    needs: str = ""


def _heights(table: pd.DataFrame, height: str, leads: Sequence[str]) -> pd.DataFrame:
    return table[[f"{height} {lead}" for lead in leads]]


def _second_most(values: pd.DataFrame) -> pd.Series:
    """A sign must show in two leads."""
    return pd.Series(-np.sort(-values.to_numpy(), axis=1)[:, 1])


def _swing(table: pd.DataFrame, leads: Sequence[str]) -> pd.Series:
    sizes = _heights(table, "r_mv", leads).abs().to_numpy() + _heights(table, "s_mv", leads).abs().to_numpy()
    return pd.Series(sizes.max(axis=1))


def _r_over_s(table: pd.DataFrame, lead: str) -> pd.Series:
    return table[f"r_mv {lead}"].abs() - table[f"s_mv {lead}"].abs()


def _voltage(table: pd.DataFrame) -> pd.Series:
    """Above zero where Sokolow and Lyon's sum is over 3.5 mV, or a left chest R wave over 2.5 mV."""
    tallest = _heights(table, "r_mv", ("V5", "V6")).max(axis=1)
    return np.maximum(tallest + table["s_mv V1"].abs() - 3.5, tallest - 2.5)


_SINUS = "SR SBRAD STACH SARRH"
CONCEPTS = (
    Concept("normal ecg, normal, within normal limits, normal electrocardiogram, healthy, unremarkable, wnl", "NORM"),
    Concept(
        "sinus rhythm, normal sinus rhythm, nsr, sr, regular sinus rhythm",
        measured=lambda m: 20.5 - (m["heart_rate_bpm"] - 79.5).abs(),
        needs=_SINUS,
    ),
    Concept(
        "sinus bradycardia, sinus brady, sb, sbrad, slow sinus rhythm",
        "SBRAD",
        measured=lambda m: 60 - m["heart_rate_bpm"],
        needs=_SINUS,
    ),
    Concept(
        "sinus tachycardia, sinus tach, stach, fast sinus rhythm, rapid sinus rhythm",
        "STACH",
        measured=lambda m: m["heart_rate_bpm"] - 100,
        needs=_SINUS,
    ),
    Concept(
        "bradycardia, slow heart rate, slow rhythm, low heart rate, heart rate below 60",
        measured=lambda m: 60 - m["heart_rate_bpm"],
    ),
    Concept(
        "tachycardia, fast heart rate, rapid rhythm, high heart rate, heart rate above 100",
        measured=lambda m: m["heart_rate_bpm"] - 100,
    ),
    Concept("sinus arrhythmia, sinus irregularity, irregular sinus rhythm, respiratory sinus arrhythmia", "SARRH"),
    Concept("atrial fibrillation, af, afib, a-fib, a fib, fibrillating atria, irregularly irregular rhythm", "AFIB"),
    Concept(
        "atrial fibrillation with rapid ventricular response, af with rvr, rapid atrial fibrillation, fast af",
        measured=lambda m: m["heart_rate_bpm"] - 100,
        needs="AFIB",
    ),
    Concept("atrial flutter, flutter, afl, aflutter, flutter waves, sawtooth waves", "AFLT"),
    Concept(
        "supraventricular tachycardia, svt, psvt, narrow complex tachycardia, avnrt, atrial tachycardia", "SVTAC PSVT"
    ),
    Concept("irregular rhythm, irregular heartbeat, arrhythmia", "AFIB SARRH SVARR PVC PAC BIGU TRIGU"),
    Concept("paced rhythm, pacemaker, pacing, ventricular pacing, pacemaker spikes, paced beats", "PACE"),
    Concept(
        "premature ventricular contraction, pvc, pvcs, vpb, vpc, ventricular premature beats, ventricular ectopy, "
        "ventricular extrasystoles, premature ventricular complexes, ventricular ectopic beats",
        "PVC",
    ),
    Concept(
        "premature atrial contraction, pac, pacs, apb, apc, atrial premature beats, atrial ectopy, supraventricular"
        " extrasystoles, premature atrial complexes, atrial ectopic beats",
        "PAC",
        "supraventricular extrasystole|premature atrial",
    ),
    Concept("premature beats, ectopic beats, extrasystoles, ectopy, early beats", "PVC PAC PRC(S) BIGU TRIGU"),
    Concept("bigeminy, ventricular bigeminy", "BIGU"),
    Concept(
        "first-degree av block, first degree heart block, first-degree block, 1st degree av block, 1avb, "
        "first-degree atrioventricular block, prolonged pr interval, long pr, pr prolongation",
        "1AVB LPR",
        measured=lambda m: m["pr_ms"] - 205,
    ),
    Concept("second-degree av block, 2nd degree av block, mobitz block, wenckebach", "2AVB"),
    Concept("third-degree av block, complete heart block, 3rd degree av block, av dissociation", "3AVB"),
    Concept("av block, atrioventricular block, heart block, avb", "1AVB 2AVB 3AVB"),
    Concept("short pr interval, short pr, shortened pr interval", measured=lambda m: 120 - m["pr_ms"]),
    Concept("wolff-parkinson-white, wpw, pre-excitation, ventricular preexcitation, delta wave", "WPW"),
    Concept("right bundle branch block, rbbb, complete right bundle branch block, crbbb, right bundle block", "CRBBB"),
    Concept(
        "incomplete right bundle branch block, irbbb, incomplete rbbb, partial right bundle branch block, rsr' in v1",
        "IRBBB",
    ),
    Concept("left bundle branch block, lbbb, complete left bundle branch block, clbbb, left bundle block", "CLBBB"),
    Concept("bundle branch block, bbb", "CLBBB CRBBB"),
    Concept("left anterior fascicular block, lafb, left anterior hemiblock, lahb", "LAFB"),
    Concept("left posterior fascicular block, lpfb, left posterior hemiblock", "LPFB"),
    Concept(
        "intraventricular conduction delay, ivcd, intraventricular block, nonspecific conduction disturbance", "IVCD"
    ),
    Concept(
        "wide qrs, broad qrs complex, prolonged qrs duration, qrs widening",
        "CLBBB CRBBB",
        measured=lambda m: m["qrs_ms"] - 120,
    ),
    Concept("narrow qrs, normal qrs duration", measured=lambda m: 100 - m["qrs_ms"]),
    Concept(
        "left axis deviation, lad, axis left shift, leftward qrs axis, left axis, axis deviated to the left",
        measured=lambda m: -30 - m["qrs_axis_deg"],
    ),
    Concept(
        "right axis deviation, rad, axis right shift, rightward qrs axis, right axis, axis deviated to the right",
        measured=lambda m: m["qrs_axis_deg"] - 90,
    ),
    Concept("normal axis, normal qrs axis", measured=lambda m: 60 - (m["qrs_axis_deg"] - 30).abs()),
    Concept(
        "prolonged qt interval, long qt, qt prolongation, prolonged qtc, lqt, lengthened qt interval",
        "LNGQT",
        measured=lambda m: m["qtc_fridericia_ms"] - 465,
    ),
    Concept("short qt interval, short qt", measured=lambda m: 370 - m["qtc_fridericia_ms"]),
    Concept("left ventricular hypertrophy, lvh, enlarged left ventricle, left ventricular enlargement", "LVH"),
    Concept(
        "high voltage, high qrs voltage, left ventricular high voltage, tall r waves, voltage criteria for lvh, "
        "increased qrs amplitude",
        "HVOLT VCLVH",
        measured=_voltage,
    ),
    Concept("right ventricular hypertrophy, rvh, enlarged right ventricle, right ventricular enlargement", "RVH"),
    Concept(
        "low voltage, low qrs voltage, low qrs voltages, small qrs complexes, low amplitude, microvoltage",
        "LVOLT",
        measured=lambda m: 0.5 - _swing(m, _LIMBS),
    ),
    Concept("low voltage in the chest leads, low precordial voltage", measured=lambda m: 1.0 - _swing(m, _CHEST)),
    Concept(
        "left atrial enlargement, lae, p mitrale, left atrial abnormality, broad p waves",
        "LAO/LAE",
        "left atrial enlargement",
    ),
    Concept(
        "right atrial enlargement, rae, p pulmonale, right atrial hypertrophy, tall peaked p waves",
        "RAO/RAE",
        "right atrial enlargement",
    ),
    Concept(
        "abnormal p waves, p wave change, atrial enlargement, atrial abnormality",
        "LAO/LAE RAO/RAE",
        "atrial enlargement|p-widening",
    ),
    Concept(
        "myocardial infarction, mi, infarct, heart attack, old myocardial infarction, prior infarction",
        " ".join(sorted(INFARCTS)),
    ),
    Concept(
        "inferior myocardial infarction, inferior mi, imi, inferior infarct, inferior wall infarction",
        "IMI ILMI IPMI IPLMI",
    ),
    Concept("anterior myocardial infarction, anterior mi, anterior infarct, anterior wall infarction", "AMI ASMI ALMI"),
    Concept(
        "abnormal q waves, pathological q waves, q waves, q wave abnormality, deep q waves",
        "QWAVE IMI ASMI ILMI ALMI",
        "q waves|qs complex",
    ),
    Concept("myocardial ischemia, ischemia, ischemic changes", _ISCHEMIA),
    Concept(
        "st depression, st segment depression, depressed st segments, std, st drop down, downsloping st segment",
        "STD_",
        "st depression|st segments are (slightly )?depressed|st segment depression",
        lambda m: _second_most(-_heights(m, "st_mv", _ST_LEADS)) - 0.05,
    ),
    Concept(
        "st elevation, st segment elevation, elevated st segments, ste, raised st segment",
        "STE_",
        "st[- ](segment )?elevation|st segments are (slightly )?elevated",
        lambda m: _second_most(_heights(m, "st_mv", _ST_LEADS)) - 0.15,
    ),
    Concept(
        "t wave inversion, inverted t waves, negative t waves, twi, flipped t waves",
        "INVT",
        "t waves? (are |is )?inverted|t wave inversion|inversion in|negative t|t-negativ",
    ),
    Concept(
        "flat t waves, t wave flattening, low t waves, low amplitude t waves",
        "LOWT",
        "t wave flattening|t waves are (low|flat)",
    ),
    Concept(
        "t wave abnormality, t wave changes, abnormal t waves, nonspecific t wave changes, twc",
        f"NDT NT_ TAB_ LOWT INVT {_ISCHEMIA}",
        "t abnormal|abnormal t\\b|t waves? (are|flat|inver)",
    ),
    Concept(
        "st-t changes, st-t abnormality, st and t wave changes, repolarization abnormality, nonspecific st-t "
        "changes, sttc, st segment changes",
        f"NDT NST_ DIG STD_ {_ISCHEMIA}",
        "st-t",
    ),
    Concept("clockwise rotation, late transition, delayed r wave transition", measured=lambda m: -_r_over_s(m, "V5")),
    Concept(
        "counterclockwise rotation, early transition, early r wave transition", measured=lambda m: _r_over_s(m, "V2")
    ),
    Concept(
        "poor r wave progression, loss of r waves, prwp",
        reported="r-progression|r-loss",
        measured=lambda m: 0.3 - m["r_mv V3"],
    ),
)


def _truth(concept: Concept, statements: pd.DataFrame, reports: pd.Series, measures: pd.DataFrame) -> np.ndarray:
    named = statements[concept.codes.split()].any(axis=1).to_numpy()
    if concept.reported:
        named = named | np.array([bool(re.search(concept.reported, report)) for report in reports])
    if concept.measured is None:
        return named.astype(np.float32)
    margin = concept.measured(measures).to_numpy()
    measured = np.where(np.isnan(margin), np.nan, margin > 0)
    if concept.needs:
        measured = np.where(statements[concept.needs.split()].any(axis=1), measured, 0)
    # Where only half of the records are measured, the others' named cases would make the finding seem commoner.
    return np.where(measures.notna().any(axis=1), np.where(named, 1, measured), np.nan).astype(np.float32)


def concept_findings(statements: pd.DataFrame, reports: pd.Series, measures: pd.DataFrame) -> Findings:
    """`CONCEPTS`, and each of PTB-XL's statements that they do not name. Each table has a row for each record."""
    concepts = list(CONCEPTS)
    names = {name for concept in CONCEPTS for name in concept.names.split(", ")}
    texts = {code: plain(TEXTS[code]).replace(",", "") for code in STATEMENTS}
    concepts += [Concept(text, code) for code, text in texts.items() if text not in names]
    truth = np.stack([_truth(concept, statements, reports, measures) for concept in concepts], axis=1)
    return Findings([concept.names.split(", ") for concept in concepts], truth)
