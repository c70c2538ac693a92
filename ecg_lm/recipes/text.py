"""The `text` checkpoint: `base-v2` and a sentence encoder, both frozen, joined by two projections.

It learns from reports, and from findings with their usual names, each shown by a statement, a report or a measurement.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from torch import nn
from transformers import AutoModel, PreTrainedModel

from .. import training
from ..analysis.statements import INFARCTS, TEXTS
from ..data import load_database
from ..data.reports import load_reports
from ..data.short import STATEMENTS
from ..finetuning.text import (
    Findings,
    Paired,
    Reports,
    align,
    common_words,
    new_text_model,
    report_ranks,
    reported_findings,
)
from ..io.leads import STANDARD_LEADS
from ..models.configuration_text import EcgTextConfig
from ..models.loading import load_pair
from ..models.modeling_text import EcgTextModel
from ..models.prompts import plain
from ..tokenization.wave import EcgWaveTokenizer
from ..training.masking import TokenAugmenter
from ..training.metrics import TOP, Report, retrieval_report
from .corpus.labelled import COPIES, Corpus
from .corpus.measured import MEASURES, measurements
from .corpus.records import STATEMENT_COLUMNS
from .multitask import START, pooled_states
from .run import Run

_CHEST, _LIMBS = STANDARD_LEADS[6:], STANDARD_LEADS[:6]
_ST_LEADS = [lead for lead in STANDARD_LEADS if lead not in ("aVR", "V1")]
_ISCHEMIA = " ".join(code for code in STATEMENTS if code.startswith("ISC"))

# From the table of measurements to a value that is above zero where a finding holds.
Measured = Callable[[pd.DataFrame], pd.Series]

DATA = (
    "ptbxl folds 1 to 8: the reports, machine-translated; the statements; and model-labelled measurements",
    "the frozen text model sentence-transformers/all-MiniLM-L6-v2, which is not included",
)
_FEWEST_REPORTS, _FEWEST_FOR_A_WORD = 20, 12
_CONCEPT_WEIGHT, _REPORTED_WEIGHT = 4.0, 0.5
_NEVER_A_FINDING = ("hypokalemia", "suggest", "exclude")  # asked about in some reports, but never confirmed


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


def _reports(data_dir: str | None, split: str) -> tuple[list[str], np.ndarray]:
    """Each record's report, or an empty one; and its patient."""
    reports, rows = load_reports(data_dir=data_dir), load_database("ptbxl", data_dir, split=split).with_format(None)
    return [reports.get(record, "") for record in rows["record"][:]], np.array(rows["patient"][:])


def _views(backbone: PreTrainedModel, corpus: Corpus, reports: Sequence[str]) -> Paired:
    """Each training record as it is, with its values jittered or on fewer leads, and as one of its noisy copies."""
    examples, augment, rng = corpus.ptbxl(), TokenAugmenter(corpus.tokenizer), np.random.default_rng(corpus.seed)
    clean = examples[::COPIES]
    jittered = [{"input_ids": augment(example["input_ids"], rng)} for example in clean]
    states = pooled_states(backbone, [*clean, *jittered, *examples[1::COPIES]])
    return Paired(states, np.tile(np.arange(len(clean)), 3), reports)


def _without(findings: Findings, left_out: re.Pattern[str]) -> Findings:
    kept = [not any(map(left_out.search, wordings)) for wordings in findings.wordings]
    return Findings([own for own, keep in zip(findings.wordings, kept, strict=True) if keep], findings.truth[:, kept])


def fitted(
    base: str, data_dir: str | None, settings: training.TrainSettings, without: str = "", state_dir: Path | None = None
) -> tuple[EcgTextModel, EcgWaveTokenizer, list[dict[str, float]]]:
    """`without` is a regular expression. No finding and no report that it matches is learned from."""
    backbone, tokenizer = load_pair(base, AutoModel)
    corpus, model = Corpus(tokenizer, data_dir, settings.seed), new_text_model(backbone, settings.seed)
    reports = _reports(data_dir, "train")[0]
    statements = pd.DataFrame([e["facts"][STATEMENT_COLUMNS] > 0 for e in corpus.ptbxl()[::COPIES]], columns=STATEMENTS)
    concepts = concept_findings(statements, pd.Series(reports), pd.DataFrame(measurements(corpus), columns=MEASURES))
    if without:
        concepts = _without(concepts, re.compile(without))
        reports = ["" if re.search(without, report) else report for report in reports]
    taken = "|".join([*(f"^{re.escape(phrase)}$" for phrase in concepts.phrases), *_NEVER_A_FINDING])
    reported = _without(reported_findings(model, reports, _FEWEST_REPORTS), re.compile(taken))
    findings = concepts.beside(reported)
    weights = np.repeat([_CONCEPT_WEIGHT, _REPORTED_WEIGHT], [len(concepts.wordings), len(reported.wordings)])
    words = {*common_words(reports, _FEWEST_FOR_A_WORD), *common_words(findings.phrases, 1)} - set(_NEVER_A_FINDING)
    model.remember(findings.phrases, sorted(words))

    held_states = pooled_states(backbone, corpus.ptbxl("validation"))
    held_reports = Reports.of(model, _reports(data_dir, "validation")[0])

    def validate(_: nn.Module) -> dict[str, float]:
        return {f"recall_at_{TOP}": float(np.mean(report_ranks(model, held_states, held_reports) < TOP))}

    history = align(model, _views(backbone, corpus, reports), findings, weights, settings, validate, state_dir)
    return model, tokenizer, history


def schedule(seed: int = 0, epochs: int = 12) -> training.TrainSettings:
    return training.TrainSettings(epochs, 512, 3e-3, 0.1, seed=seed)


def train(run: Run, epochs: int = 12) -> None:
    """Follow a fixed schedule. Retrieval on fold 9 is only reported."""
    settings = schedule(run.seed, epochs)
    model, tokenizer, history = fitted(START, run.data_dir, settings, state_dir=run.progress)
    data = [*DATA, f"the frozen weights of `{START}`", *model.config.training_record["data"]]
    run.save(model, tokenizer, data, settings, history, compact=True)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """On fold 10: where each record's own report stands among the fold's distinct ones."""
    model, tokenizer = load_pair(checkpoint, AutoModel, EcgTextConfig.model_type)
    texts, patients = _reports(data_dir, "test")
    reports = Reports.of(model, texts)
    ranks = report_ranks(model, pooled_states(model.backbone, Corpus(tokenizer, data_dir, 0).ptbxl("test")), reports)
    return {"ptbxl fold 10, own report": retrieval_report(ranks, patients[reports.rows >= 0], len(reports.vectors))}
