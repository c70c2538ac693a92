"""The `text` checkpoint: `base-v2` and a sentence encoder, both frozen, joined by two projections."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from torch import nn
from transformers import AutoModel, PreTrainedModel

from ... import training
from ...data import load_database
from ...data.reports import load_reports
from ...data.short import STATEMENTS
from ...models.loading import load_pair
from ...models.text.modeling_text import EcgTextConfig, EcgTextModel
from ...text.alignment import TOP, Paired, Reports, align, new_text_model, report_ranks, retrieval_report
from ...text.findings import Findings, common_words, reported_findings
from ...tokenization.wave import EcgWaveTokenizer
from ...training.augmenting import TokenAugmenter
from ...training.metrics import Report
from ...training.saving import progress_folder, record_training, save_checkpoint
from ..corpus.labels import STATEMENT_COLUMNS
from ..corpus.measured import MEASURES, measurements
from ..corpus.parts import COPIES, Corpus
from ..linear_probe import pooled_states
from ..multitask import START
from .concepts import concept_findings

DATA = (
    "ptbxl folds 1 to 8: the reports, machine-translated; the statements; and model-labelled measurements",
    "the frozen text model sentence-transformers/all-MiniLM-L6-v2, which is not included",
)
_FEWEST_REPORTS, _FEWEST_FOR_A_WORD = 20, 12
_CONCEPT_WEIGHT, _REPORTED_WEIGHT = 4.0, 0.5
_NEVER_A_FINDING = ("hypokalemia", "suggest", "exclude")  # asked about in some reports, but never confirmed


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


def train(output: Path, data_dir: str | None = None, seed: int = 0, epochs: int = 12) -> None:
    """Follow a fixed schedule. Retrieval on fold 9 is only reported."""
    settings = schedule(seed, epochs)
    model, tokenizer, history = fitted(START, data_dir, settings, state_dir=progress_folder(output))
    data = [*DATA, f"the frozen weights of `{START}`", *model.config.training_record["data"]]
    record_training(model, data, f"ecg-lm train text --seed {seed} --epochs {epochs} --output DIR", settings, history)
    save_checkpoint(model, tokenizer, output, compact=True)


def evaluate(checkpoint: str, data_dir: str | None = None) -> Report:
    """On fold 10: where each record's own report stands among the fold's distinct ones."""
    model, tokenizer = load_pair(checkpoint, AutoModel, EcgTextConfig.model_type)
    texts, patients = _reports(data_dir, "test")
    reports = Reports.of(model, texts)
    ranks = report_ranks(model, pooled_states(model.backbone, Corpus(tokenizer, data_dir, 0).ptbxl("test")), reports)
    return {"ptbxl fold 10, own report": retrieval_report(ranks, patients[reports.rows >= 0], len(reports.vectors))}
