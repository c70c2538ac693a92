"""`text`: prompts at other hospitals, findings that it never learned, and the speed of a search.

The prompts were written down before any of them was scored.
"""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from transformers import AutoModel

from ecg_lm import EcgError
from ecg_lm.analysis.embedding import Embedder
from ecg_lm.data import load_database
from ecg_lm.data.database import Row
from ecg_lm.models.loading import load_pair
from ecg_lm.models.modeling_text import EcgTextModel
from ecg_lm.models.prompts import Prompts, text_directions
from ecg_lm.recipes import text as recipe
from ecg_lm.training.metrics import TOP, auroc
from ecg_lm.training.saving import save_checkpoint

from .common import cached
from .intervals import mean_auroc
from .tables import Table


class _Finding(NamedTuple):
    """Its prompts, and its names in the 2021 Challenge if they are not its plain prompt."""

    plain: str
    paraphrase: str
    abbreviation: str | None = None
    names: tuple[str, ...] = ()


# By Chapman's acronym.
_FINDINGS = {
    "SR": _Finding("sinus rhythm", "the rhythm is sinus", "NSR"),
    "SB": _Finding("sinus bradycardia", "bradycardic sinus rhythm", "sinus brady"),
    "ST": _Finding("sinus tachycardia", "tachycardic sinus rhythm", "sinus tach"),
    "AFIB": _Finding("atrial fibrillation", "fibrillation of the atria", "AFib"),
    "AF": _Finding("atrial flutter", "flutter of the atria", "AFL"),
    "APB": _Finding(
        "atrial premature beats",
        "early atrial beats",
        "PACs",
        ("premature atrial contraction", "supraventricular premature beats"),
    ),
    "VPB": _Finding(
        "ventricular premature beats",
        "early ventricular beats",
        "PVCs",
        ("premature ventricular contractions", "ventricular premature beats", "ventricular ectopics"),
    ),
    "1AVB": _Finding("first-degree AV block", "the PR interval is prolonged", "1st degree AVB"),
    "RBBB": _Finding(
        "right bundle branch block",
        "block of the right bundle",
        "RBBB",
        ("right bundle branch block", "complete right bundle branch block"),
    ),
    "LBBB": _Finding(
        "left bundle branch block",
        "block of the left bundle",
        "LBBB",
        ("left bundle branch block", "complete left bundle branch block"),
    ),
    "IDC": _Finding(
        "intraventricular conduction delay",
        "slow conduction in the ventricles",
        "IVCD",
        ("nonspecific intraventricular conduction disorder",),
    ),
    "ALS": _Finding("left axis deviation", "the axis deviates to the left", "LAD"),
    "ARS": _Finding("right axis deviation", "the axis deviates to the right", "RAD"),
    "LVHV": _Finding("left ventricular high voltage", "large QRS voltages on the left", "LVH"),
    "LVQRSCL": _Finding("low QRS voltage in the chest leads", "small complexes in the precordial leads"),
    "CCR": _Finding("counterclockwise rotation", "the transition is early"),
    "AQW": _Finding("abnormal Q wave", "pathologic Q waves"),
    "PWC": _Finding("P wave change", "the P waves are abnormal"),
    "STDD": _Finding("ST depression", "the ST segment is depressed", "STD"),
    "STTU": _Finding("ST elevation", "the ST segment is elevated", "STE"),
    "STTC": _Finding("ST-T change", "abnormal ST segments and T waves", "STTC", ("nonspecific ST-T abnormality",)),
    "TWC": _Finding("T wave change", "the T waves are abnormal", None, ("abnormal T wave",)),
    "TWO": _Finding("T wave inversion", "the T waves are upside down", "TWI"),
}
# Findings to leave out of training, each with every word that could teach it.
_LEFT_OUT = {
    "AFIB": r"fibrill|\baf\b|a-? ?fib|irregularly irregular|absolut",
    "SB": r"brad|\bsb\b|slow|low heart rate|below 60",
    "RBBB": r"right bundle|rbbb|rsr'",
    "ALS": r"left axis|leftward|\blad\b|axis left|to the left|left anterior|lafb|lahb",
    "STDD": r"depress|\bstd\b|drop down|downsloping|st.lower",
}
_FEWEST_CASES, _ARCHIVE = 3, 100_000

Labelled = Callable[[Row, str], bool]


def _by_acronym(row: Row, acronym: str) -> bool:
    return acronym in row["acronyms"]


def _by_name(row: Row, acronym: str) -> bool:
    finding = _FINDINGS[acronym]
    return not set(finding.names or [finding.plain]).isdisjoint(row["statements"])


class _Archive:
    """Records, embedded once, and which have each of the findings that occur often enough."""

    def __init__(self, checkpoint: str, rows: Sequence[Row], labelled: Labelled) -> None:
        embedder = Embedder(checkpoint)
        self.model, self.vectors = embedder.network, embedder(rows)
        self.patients = np.array([row["patient"] for row in rows])
        truth = {acronym: np.array([labelled(row, acronym) for row in rows]) for acronym in _FINDINGS}
        self.truth = {acronym: own for acronym, own in truth.items() if own.sum() >= _FEWEST_CASES}

    def scores(self, prompt: str) -> np.ndarray:
        return Prompts(self.model, [prompt])(self.vectors)[:, 0]

    def ranking(self, phrase: str) -> np.ndarray:
        """As the model itself orders the records, even for a phrase that the pipeline refuses."""
        return self.vectors @ text_directions(self.model, [phrase])[0] / np.linalg.norm(self.vectors, axis=1)

    def area(self, acronym: str, prompt: str) -> str:
        area = f"{auroc(self.truth[acronym], self.ranking(prompt)):.3f}"
        try:
            Prompts(self.model, [prompt])
        except EcgError:
            return f"{area}, refused"
        return area

    def mean_area(self, acronyms: Sequence[str], wording: str = "plain") -> str:
        truth = np.stack([self.truth[acronym] for acronym in acronyms], axis=1)
        scores = np.stack([self.ranking(getattr(_FINDINGS[acronym], wording)) for acronym in acronyms], axis=1)
        return mean_auroc(truth, scores, self.patients)


def _chapman(checkpoint: str) -> _Archive:
    return _Archive(checkpoint, list(load_database("chapman", split="all")), _by_acronym)


def _prompts(archive: _Archive) -> Table:
    rows: list[dict[str, object]] = []
    for acronym, truth in archive.truth.items():
        plain, paraphrase, abbreviation, _ = _FINDINGS[acronym]
        prompts = {"Plain": plain, "Paraphrase": paraphrase, "Abbreviation": abbreviation}
        areas = {title: archive.area(acronym, prompt) if prompt else "" for title, prompt in prompts.items()}
        rows.append({"Prompt": plain, "Cases": int(truth.sum())} | areas)
    every = list(archive.truth)
    short = [acronym for acronym in every if _FINDINGS[acronym].abbreviation]
    rows.append(
        {"Prompt": "**Mean**", "Plain": archive.mean_area(every), "Paraphrase": archive.mean_area(every, "paraphrase")}
    )
    means = {"Plain": archive.mean_area(short), "Abbreviation": archive.mean_area(short, "abbreviation")}
    rows.append({"Prompt": "**Mean of those with an abbreviation**", **means})
    method = (
        f"AUROC in {len(archive.vectors)} Chapman records, for the findings that at least {_FEWEST_CASES} have. Means "
        "have their 95% interval over patients. No Chapman record was trained on, but these findings were, most of "
        "them under the plain prompt and the abbreviation themselves. No paraphrase was a training phrase. The "
        "pipeline refuses those so marked, since it cannot tell them from findings that the model never learned."
    )
    return Table("words", method, rows)


def _search_seconds(model: EcgTextModel) -> float:
    vectors = torch.randn(_ARCHIVE, model.pooled_size).numpy()
    started = time.perf_counter()
    np.argsort(-Prompts(model, ["a slow rhythm and a leftward axis"])(vectors)[:, 0])
    return time.perf_counter() - started


def words() -> Iterator[Table]:
    archive = _chapman("text")
    yield _prompts(archive)
    (report,) = recipe.evaluate("text").values()
    low, high = report["intervals"][key := f"recall_at_{TOP}"]
    row = {"Own report in the top ten": f"{report[key]:.3f} [{low:.3f}, {high:.3f}]"}
    row[f"Seconds to search {_ARCHIVE:,} embeddings"] = f"{_search_seconds(load_pair('text', AutoModel)[0]):.2f}"
    method = (
        f"Each of {report['support']:,} records of PTB-XL's fold 10 ranks the fold's {report['distinct_reports']:,} "
        "distinct cleaned reports. The search reads a prompt and ranks random vectors, once the models are loaded."
    )
    yield Table("words-retrieval", method, [row])


def unseen_words() -> Iterator[Table]:
    def train(folder: Path) -> None:
        model, tokenizer, _ = recipe.fitted("lm-v2", None, recipe.schedule(), "|".join(_LEFT_OUT.values()))
        save_checkpoint(model, tokenizer, folder)

    archive = _chapman(cached("text-without-five", train))
    rows = [
        {
            "Prompt": _FINDINGS[acronym].plain,
            "Cases": int(archive.truth[acronym].sum()),
            "AUROC": archive.mean_area([acronym]),
        }
        for acronym in _LEFT_OUT
    ]
    learned = [acronym for acronym in archive.truth if acronym not in _LEFT_OUT]
    rows.append({"Prompt": "**Mean of these five**", "AUROC": archive.mean_area(list(_LEFT_OUT))})
    rows.append({"Prompt": "Mean of the findings that it learned", "AUROC": archive.mean_area(learned)})
    method = (
        "At Chapman, with 95% intervals over patients. The recipe of `text` was run on `lm-v2`, which saw no label, "
        "without any report, statement or measured phrase that names one of these five."
    )
    yield Table("words-unseen", method, rows)


def sealed_words() -> Iterator[Table]:
    """Run it once for a release, and study none of its errors."""
    sealed = load_database("chapman", Path(os.environ["ECG_LM_DATA"], "chapman-sealed"), split="all")
    archives = {
        "Chapman, sealed": _Archive("text", list(sealed), _by_acronym),
        "Georgia, Ningbo and CPSC": _Archive("text", list(load_database("cinc2021", split="all")), _by_name),
    }
    rows = [
        {
            "Data": name,
            "Records": len(own.vectors),
            "Findings": len(own.truth),
            "Mean AUROC": own.mean_area(list(own.truth)),
        }
        for name, own in archives.items()
    ]
    method = (
        f"Blind: these records are scored once a release, with the plain prompts of the findings that at least "
        f"{_FEWEST_CASES} have. The intervals are over patients. Those hospitals do not all label every finding."
    )
    yield Table("sealed-words", method, rows)
