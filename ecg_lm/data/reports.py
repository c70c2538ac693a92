"""PTB-XL's reports in English: a table of machine translations, cleaned and cut into findings."""

import html
import os
import re
from pathlib import Path

import pandas as pd

from ..errors import EcgError
from ..storage import PathLike

FOLDER = "ptbxl-reports"
# What says nothing of the ECG: a cart's version and status, and an editor's codes.
_NOISE = re.compile(r"\d\.\d\d\b|unconfirmed report|trace only requested|\bedit:.*|\([a-z_ ]+ \d+.*|\(s\)")
# The Cabrera types and other terms of German and Swedish carts, in their usual English. Earlier ones go first.
_TERMS = (
    (r"(over|hyper|ueber)[\w-]* ?(left type|linkstyp)", "left axis deviation"),
    (r"(over|hyper|ueber)[\w-]* ?(right type|rechtstyp)|right type|rechtstyp", "right axis deviation"),
    (r"left type|linkstyp", "leftward axis"),
    (r"(position|location|posture) ?type normal|lagetyp normal", "normal axis"),
    (r"p-sinistrocardiale?", "left atrial enlargement"),
    (r"p-dextrocardiale?", "right atrial enlargement"),
    (r"sinusrhythmus", "sinus rhythm"),
    (r"peripheral low voltage", "low voltage in the limb leads"),
    (r"left anterior hemiblock", "left anterior fascicular block"),
    (r"av block i\b", "first-degree av block"),
    (r"qrs\(t\) abnormal", "abnormal qrs complex"),
    (r"st & t abnormal", "st-t abnormality"),
    (r"ischaemi", "ischemi"),
)
# The carts' reports have no full stops, so a finding also ends where one of these begins.
_OPENERS = (
    "sinus (rhythm|arrhythmia|bradycardia|tachycardia)|atrial (fibrillation|flutter)|normal axis|leftward axis|"
    "(borderline )?(left|right) axis deviation|(otherwise )?normal ecg|(suspected |possible )?(left|right) atrial|"
    "low voltage in|(incomplete |complete )?(left|right) bundle|left (anterior|posterior) fascicular|bifascicular|"
    "first-degree av|abnormal qrs complex|st-t abnormality|nonspecific|(moderate )?amplitude criteria|qt prolongation|"
    "(supra)?ventricular (extrasystole|arrhythmia)|pathological ecg|(?<![-t] )(?<!-)t abnormal"
)
_OPENING = re.compile(rf"\b(?:{_OPENERS})")
_FULL_STOP = re.compile(r"[.;]\s+|\.$")


def clean_report(text: str) -> str:
    """In lower case, without markup, status lines or German terms.

    >>> clean_report("sinus rhythm left type st &amp; t abnormal 4.46 unconfirmed report")
    'sinus rhythm leftward axis st-t abnormality'
    """
    text = _NOISE.sub("", " ".join(html.unescape(text).lower().split()))
    for pattern, term in _TERMS:
        text = re.sub(pattern, term, text)
    return " ".join(text.split())


def split_findings(report: str) -> list[str]:
    """Of a cleaned report.

    >>> split_findings("sinus rhythm incomplete right bundle branch block. small q waves in iii.")
    ['sinus rhythm', 'incomplete right bundle branch block', 'small q waves in iii']
    """
    sentences = _FULL_STOP.split(_OPENING.sub(lambda opener: f". {opener[0]}", report))
    return [finding for sentence in sentences if len(finding := sentence.strip(" ,.:")) > 2]


def load_reports(table: PathLike | None = None, data_dir: PathLike | None = None) -> dict[str, str]:
    """Each record's cleaned report, by its `record` in the `ptbxl` loader. Records that say nothing are left out.

    Args:
        table: A CSV file of `ecg_id` and then the English text. The default is the one in `ptbxl-reports`.
        data_dir: The parent of that folder. The default is `ECG_LM_DATA`, else `~/.cache/ecg-lm`.
    """
    folder = Path(data_dir or os.environ.get("ECG_LM_DATA") or "~/.cache/ecg-lm").expanduser() / FOLDER
    path = Path(table) if table else min(folder.glob("*.csv"), default=folder)
    if not path.is_file():
        raise EcgError(f"There is no table of translated reports at {path}. docs/data.md says where to get one.")
    rows = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
    if "ecg_id" not in rows or len(rows.columns) < 2:
        raise EcgError(f"{path} has the columns {', '.join(rows.columns)}. Give `ecg_id`, and the report last.")
    cleaned = zip(rows["ecg_id"], map(clean_report, rows.drop(columns="ecg_id").iloc[:, -1]), strict=True)
    return {record: report for record, report in cleaned if split_findings(report)}
