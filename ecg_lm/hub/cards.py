"""Cards for models and data sets, generated from what was saved with them."""

import filecmp
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from huggingface_hub import DatasetCardData

from ..data.load import DATABASES
from ..data.schema import features
from ..models.base import inherited_record
from ..models.losses import MULTI_LABEL, REGRESSION
from ..signal.segments import SEGMENTS
from ..storage import shipped_folders
from .card_parts import IDENTIFYING, RESEARCH, assemble, example, saved_json, training_text
from .figures import figure_tables
from .markdown import markdown_table
from .model_metadata import model_metadata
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


def _task(config: dict[str, Any]) -> str | None:
    architecture = (config.get("architectures") or [""])[0]
    if "text_config" in config or "text" in config.get("model_type", "").split("_") or "Dual" in architecture:
        return _ZERO_SHOT
    if config.get("model_type") == "ecg_context":
        return _WINDOWS
    if tuple(config.get("id2label", {}).values()) == SEGMENTS:
        return "ecg-delineation"
    if architecture.endswith("TokenClassification") and config.get("problem_type") == MULTI_LABEL:
        return "ecg-episode-detection"
    return next((task for end, task in _TASK_BY_ENDING.items() if architecture.endswith(end)), None)


def _true_record(folder: Path, config: dict[str, Any]) -> dict[str, Any]:
    """A stock class, such as `lm`'s, keeps the shipped record when trained further, so its weights are compared."""
    record = config.get("training_record") or {}
    weights = folder / "model.safetensors"
    if record and "checksum" not in config and weights.exists():
        for shipped in shipped_folders().values():
            same_record = saved_json(shipped, "config.json").get("training_record") == record
            if same_record and not filecmp.cmp(weights, shipped / weights.name, shallow=False):
                return inherited_record(record)
    return record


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
    return f"```python\n{start}\n{lines}\n```"


def _inputs_and_outputs(task: str | None, config: Mapping[str, Any]) -> str:
    named = task and task != _ZERO_SHOT and task.endswith(("classification", "detection")) and "id2label" in config
    text = f" Its labels are {', '.join(config['id2label'].values())}." if named else ""
    if names := [lead for lead in config.get("leads") or () if not lead.isdecimal()]:
        text += f" It was trained on lead {', '.join(names)}."
    if covariates := config.get("covariates"):
        text += f" It also reads {' and '.join(each['name'] for each in covariates)}."
    return text


def model_card(folder: Path, name: str) -> str:
    """From a checkpoint's `config.json` and `metrics.json`. `name` is what the example loads."""
    config = saved_json(folder, "config.json")
    metrics = saved_json(folder, "metrics.json")
    record = _true_record(folder, config)
    task = _task(config)
    leads = saved_json(folder, "vocabulary.json").get("settings", {}).get("steps", {}).get("leads")
    does, limit = _TASKS[task] if task else ("is an ECG model with no task head", "Fine-tune it before use.")
    does, limit = _VALUES if config.get("problem_type") == REGRESSION else (does, limit)
    sections = {
        "Use": _use(task, name, leads, config.get("covariates") or ()),
        "Figures": figure_tables(metrics),
        "Training data": training_text(record),
        "Limits": f"{RESEARCH} {limit} {_UNTESTED}",
    }
    summary = f"This `ecg-lm` model (`{config['model_type']}`) {does}.{_inputs_and_outputs(task, config)}"
    return assemble(model_metadata(name, task, config, record, metrics), name, summary, sections)


def folder_card(folder: Path, name: str, gallery: bool = True) -> str:
    """The card of whatever was saved in a folder. `gallery` says that a vocabulary's picture will lie beside it."""
    return model_card(folder, name) if (folder / "config.json").exists() else tokenizer_card(folder, name, gallery)


def dataset_card(
    name: str, databases: Sequence[str], columns: Sequence[str] = (), rows: dict[str, int] | None = None
) -> str:
    """For rows made from the named public databases, or with none named, from the author's own recordings."""
    metadata = DatasetCardData(pretty_name=name, tags=["ecg", "ecg-lm"], license="other")
    sources = [f"{database} all that the loader reads" for database in databases] or ["the author's own recordings"]
    use = f'```python\nfrom datasets import load_dataset\n\nsplits = load_dataset("{name}").with_format("numpy")\n```'
    sections = {
        "Use": use,
        "Columns": ", ".join(f"`{column}`" for column in columns or features(DATABASES[databases[0]])),
        "Rows": markdown_table([rows]) if rows else "",
        "Source": training_text({"data": sources}),
        "Privacy": IDENTIFYING,
        "Limits": f"{RESEARCH} The source's terms apply to this copy. Split by `patient`, where rows have one.",
    }
    return assemble(metadata, name, "ECG recordings in the form that `ecg-lm` tokenizers and pipelines take.", sections)
