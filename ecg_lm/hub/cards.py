"""Cards for models and data sets, generated from what was saved with them."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from huggingface_hub import DatasetCardData, EvalResult, ModelCardData

from ..data import DATABASES
from ..data.load import features
from ..models.base import inherited_record
from ..models.losses import MULTI_LABEL, REGRESSION
from ..signal.segments import SEGMENTS
from ..storage import saved_json
from .card_parts import IDENTIFYING, INSTALL, RESEARCH, assemble, example, licence_of, training_text
from .figures import Report, figure_tables, reports_in, scores_of
from .markdown import code, literal, markdown_table
from .vocabulary_card import tokenizer_card

_UNTESTED = "Other devices, leads and populations than those above are untested; check it on your own data first."
_PIPELINE = 'pipe = pipeline("{task}", model="{name}")\nprint(pipe({arguments})[:3])'
_APPLICATION = 'from ecg_lm.applications import {function}\n\nprint({function}(recording, model="{name}"){show})'
_ZERO_SHOT = "ecg-zero-shot-classification"
_WINDOWS = "ecg-window-classification"
# For each task: what it does, its example, and its limits.
_TASKS = {
    "ecg-beat-classification": ("labels each beat of an ECG", "Rare classes are the least reliable."),
    "ecg-classification": (
        "classifies an ECG recording",
        "It knows only the classes above, and will force others into them.",
    ),
    "ecg-delineation": (
        "finds the P, QRS and T waves of one ECG lead",
        "Intervals from one lead differ from 12-lead ones.",
    ),
    "fill-mask": ("is a masked language model over ECG wave tokens", "Its embeddings can identify a person."),
    "text-generation": ("continues an ECG, beat by beat", "What it generates is no forecast of a person's heart."),
    "ecg-translation": (
        "turns an ECG into a PPG or pressure waveform",
        "The ECG alone does not give absolute blood pressure.",
    ),
    "ecg-episode-detection": ("finds episodes of rhythms in an ECG", "Rare rhythms are the least reliable."),
    _WINDOWS: (
        "labels each window of a long recording, reading the minutes around it too",
        "A recording that is shorter than those it was trained on gives it less to read.",
    ),
    _ZERO_SHOT: (
        "puts ECG recordings and English descriptions in one space",
        "Findings that its training reports seldom name are the least reliable.",
    ),
}
_VALUES = ("predicts values from an ECG recording", "Values beyond those that it was trained on will be pulled inward.")
_HAZARD = (
    "gives the log hazard of an event from an ECG recording: higher means sooner",
    "Its chances hold for patients like those that it was trained on, and take hazards to be proportional.",
)
_TASK_BY_ENDING = {
    "TokenClassification": "ecg-beat-classification",
    "SequenceClassification": "ecg-classification",
    "MaskedLM": "fill-mask",
    "CausalLM": "text-generation",
    "TranslatorModel": "ecg-translation",
}
_FUNCTIONS = {
    "fill-mask": ("embed", ".shape"),
    "text-generation": ("continue_recording", '["text"]'),
    "ecg-translation": ("translate", ".shape"),
}
_SPLITS = ("train", "validation", "test")
_OWN_DATA = "private"  # the id of data that is not public
# In the name of a report or a score that is of something else, for comparison.
_BASELINE = re.compile(
    r"baseline|mean pulse|\b(before|counts|random|guess\w*|published|token values|from scratch)\b", re.I
)
_HUB_BASE = re.compile(r"--base[= ]([\w.-]+/[\w.-]+)")  # a local folder is recorded by its name alone
_LONGEST_ID = 96


def pipeline_task(config: dict[str, Any]) -> str | None:
    """What a saved model is for, from its `config.json`."""
    architecture = (config.get("architectures") or [""])[0]
    if config.get("model_type") == "ecg_text":
        return _ZERO_SHOT
    if config.get("model_type") == "ecg_context":
        return _WINDOWS
    if tuple(config.get("id2label", {}).values()) == SEGMENTS:
        return "ecg-delineation"
    if architecture.endswith("TokenClassification") and config.get("problem_type") == MULTI_LABEL:
        return "ecg-episode-detection"
    return next((task for end, task in _TASK_BY_ENDING.items() if architecture.endswith(end)), None)


def _as_id(text: str) -> str:
    """With only what the Hub allows in a repository's name.

    >>> _as_id("fold 10, superclasses"), _as_id("me/my-model"), _as_id("My model (2)")
    ('fold-10-superclasses', 'me/my-model', 'My-model-2')
    """
    parts = (re.sub(r"[^A-Za-z0-9_.]+|\.\.+", "-", part)[:_LONGEST_ID].strip("-.") for part in text.split("/")[-2:])
    return "/".join(filter(None, parts))


def _results(task: str, metrics: Report) -> list[EvalResult]:
    """A report is named by its data first, as in `mitdb ds2, first lead`, or by a split of the author's own."""
    results = []
    for name, report in reports_in(metrics):
        if _BASELINE.search(name):
            continue
        words = re.findall(r"[\w.-]+", name)
        dataset = _OWN_DATA if not words or words[0] in (*_SPLITS, "held-out") else words.pop(0)
        split = words.pop(0) if words and words[0] in _SPLITS else None
        about: dict[str, Any] = {"dataset_split": split, "dataset_config": _as_id(" ".join(words)) or None}
        results += [
            EvalResult(task, _as_id(dataset) or _OWN_DATA, name, _as_id(key), round(value, 4), **about)
            for key, value in scores_of(report).items()
            if value is not None and math.isfinite(value) and not _BASELINE.search(key.replace("_", " "))
        ]
    return results


def _metadata(
    name: str, task: str | None, record: Mapping[str, Any], metrics: Report, license: str | None
) -> ModelCardData:
    """The part that the Hub reads. It links to `base_model` and `datasets`, so they are Hub ids or are left out."""
    base = _HUB_BASE.search(record.get("command", ""))
    return ModelCardData(
        license=license,
        library_name="transformers",
        pipeline_tag=task if task != "ecg-translation" else None,  # that task has a function, and no pipeline
        tags=["ecg", "ecg-lm", *filter(None, [task])],
        base_model=base[1] if base else None,
        datasets=record.get("datasets"),
        model_name=name,
        eval_results=_results(task or "feature-extraction", metrics) or None,
    )


def _use(task: str | None, name: str, leads: Sequence[str] | None, covariates: Sequence[Mapping[str, Any]]) -> str:
    """The example. `leads` are those that a timestep vocabulary needs."""
    if task is None:
        return example("AutoModel", f'model = AutoModel.from_pretrained("{name}")')
    if task in _FUNCTIONS:
        function, show = _FUNCTIONS[task]
        return example("", _APPLICATION.format(function=function, name=name, show=show))
    arguments = "recording"
    if task == _ZERO_SHOT:
        arguments += ', candidate_labels=["atrial fibrillation", "sinus rhythm"]'
    if covariates:
        usual = {each["name"]: (each.get("categories") or [round(each.get("mean", 0), 1)])[0] for each in covariates}
        arguments += f", covariates={usual!r}"
    lines = _PIPELINE.format(task=task, name=name, arguments=arguments)
    if not leads:
        return example("pipeline", lines)
    start = f'import ecg_lm\nfrom transformers import pipeline\n\nrecording = "ecg.dcm"  # with {", ".join(leads)}'
    return f"{INSTALL}\n\n```python\n{start}\n{lines}\n```"


def _inputs_and_outputs(task: str | None, config: Mapping[str, Any]) -> str:
    named = task and task != _ZERO_SHOT and task.endswith(("classification", "detection")) and "id2label" in config
    text = f" Its labels are {', '.join(map(literal, config['id2label'].values()))}." if named else ""
    if names := [lead for lead in config.get("leads") or () if not lead.isdecimal()]:
        text += f" It was trained on lead {', '.join(map(literal, names))}."
    if covariates := config.get("covariates"):
        text += f" It also reads {' and '.join(literal(each['name']) for each in covariates)}."
    return text


def model_card(folder: Path, name: str, license: str | None = None) -> str:
    """From a checkpoint's `config.json` and `metrics.json`. `name` is what the example loads."""
    config = saved_json(folder, "config.json")
    metrics = saved_json(folder, "metrics.json")
    record = config.get("training_record") or {}
    if record and not config["model_type"].startswith("ecg_"):
        record = inherited_record(record)  # a stock class keeps its first record, however it was trained further
    task = pipeline_task(config)
    leads = saved_json(folder, "vocabulary.json").get("settings", {}).get("steps", {}).get("leads")
    does, limit = _TASKS[task] if task else ("is an ECG model with no task head", "Fine-tune it before use.")
    does, limit = _VALUES if config.get("problem_type") == REGRESSION else (does, limit)
    does, limit = _HAZARD if config.get("survival") is not None else (does, limit)
    sections = {
        "Use": _use(task, name, leads, config.get("covariates") or ()),
        "Figures": figure_tables(metrics),
        "Training data": training_text(record),
        "Limits": f"{RESEARCH} {limit} {_UNTESTED}",
    }
    summary = f"This `ecg-lm` model (`{config['model_type']}`) {does}.{_inputs_and_outputs(task, config)}"
    return assemble(_metadata(name, task, record, metrics, licence_of(folder, license)), name, summary, sections)


def folder_card(folder: Path, name: str, gallery: bool = True, license: str | None = None) -> str:
    """The card of whatever was saved in a folder. `gallery` says that a vocabulary's picture will lie beside it."""
    if (folder / "config.json").exists():
        return model_card(folder, name, license)
    return tokenizer_card(folder, name, gallery, license)


def dataset_card(
    name: str,
    databases: Sequence[str],
    columns: Sequence[str] = (),
    rows: dict[str, int] | None = None,
    license: str | None = None,
) -> str:
    """For rows made from the named public databases, or with none named, from the author's own recordings."""
    metadata = DatasetCardData(
        pretty_name=name, tags=["ecg", "ecg-lm"], license=license or ("other" if databases else None)
    )
    sources = [f"{database} all that the loader reads" for database in databases] or ["the author's own recordings"]
    use = f'```python\nfrom datasets import load_dataset\n\nsplits = load_dataset("{name}").with_format("numpy")\n```'
    sections = {
        "Use": use,
        "Columns": ", ".join(code(column) for column in columns or features(DATABASES[databases[0]])),
        "Rows": markdown_table([rows]) if rows else "",
        "Source": training_text({"data": sources}),
        "Privacy": IDENTIFYING,
        "Limits": f"{RESEARCH} The source's terms apply to this copy. Split by `patient`, where rows have one.",
    }
    return assemble(metadata, name, "ECG recordings in the form that `ecg-lm` tokenizers and pipelines take.", sections)
