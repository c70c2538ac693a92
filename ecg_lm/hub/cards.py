"""Cards for models, tokenizers and data sets, generated from what was saved with them."""

import filecmp
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from huggingface_hub import DatasetCardData, EvalResult, ModelCardData

from ..data.load import DATABASES
from ..data.schema import features
from ..models.base import inherited_record
from ..models.losses import MULTI_LABEL, REGRESSION
from ..signal.segments import SEGMENTS
from ..storage import shipped_folders
from .markdown import markdown_table

_SCORES = (
    "accuracy",
    "macro_f1",
    "macro_auroc",
    "macro_average_precision",
    "f1",
    "patient_mean_f1",
    "perplexity",
    "mae",
    "correlation",
    "patient_correlation",
    "rmse",
    "r2",
)
_CLASS_SCORES = (
    "support",
    "sensitivity",
    "specificity",
    "precision",
    "f1",
    "patient_mean_f1",
    "patients",
    "auroc",
    "average_precision",
    "mae",
    "rmse",
    "r2",
)
_LICENCE: dict[str, Any] = {"license": "apache-2.0", "library_name": "transformers"}
_RESEARCH = "For research only. This is not a medical device, and must not guide anyone's care."
_UNTESTED = "Other devices, leads and populations than those above are untested; check it on your own data first."
_PIPELINE = 'pipe = pipeline("{task}", model="{name}")\nprint(pipe(recording)[:3])'
_APPLICATION = 'from ecg_lm.applications import {function}\n\nprint({function}(recording, model="{name}"){show})'
_START = """import ecg_lm
from sleepecg import get_toy_ecg
from transformers import {imported}

ecg, fs = get_toy_ecg()
recording = {{"array": ecg, "sampling_rate": fs}}  # or ecg_lm.read_recording(path)
"""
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
    "fill-mask": ("is a masked language model over ECG wave tokens", "Its tokens keep only a beat's coarse shape."),
    "text-generation": ("continues an ECG, beat by beat", "What it generates is no forecast of a person's heart."),
    "ecg-translation": (
        "turns an ECG into a PPG or pressure waveform",
        "The ECG alone does not give absolute blood pressure.",
    ),
    "ecg-episode-detection": ("finds episodes of rhythms in an ECG", "Rare rhythms are the least reliable."),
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


def _load(folder: Path, name: str) -> dict[str, Any]:
    return json.loads((folder / name).read_bytes()) if (folder / name).exists() else {}


def _task(config: dict[str, Any]) -> str | None:
    architecture = (config.get("architectures") or [""])[0]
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
            same_record = _load(shipped, "config.json").get("training_record") == record
            if same_record and not filecmp.cmp(weights, shipped / weights.name, shallow=False):
                return inherited_record(record)
    return record


def _training(record: dict[str, Any]) -> str:
    """The data, with credit for each public database, and the command."""
    lines = []
    for line in record.get("data", ["not recorded"]):
        name, _, rest = line.partition(" ")
        source = DATABASES.get(name)
        lines.append(f"- [{source.title}]({source.url}) ({source.credit}): {rest}" if source else f"- {line}")
    text = "\n".join(lines or ["None: its bins are fixed."])
    if "physionet" in text:
        text += "\n\nThe databases are PhysioNet's (Goldberger et al. 2000); each page gives its terms."
    if "seconds" in record:
        text += f"\n\nThe optimizer ran for {record['seconds']:,} s."
    return text + (f"\n\nRebuild it with `{record['command']}`." if "command" in record else "")


def _card(metadata: Any, name: str, summary: str, sections: dict[str, str]) -> str:
    body = "".join(f"\n## {title}\n\n{text}\n" for title, text in sections.items() if text)
    return f"---\n{metadata.to_yaml()}\n---\n\n# {name}\n\n{summary}\n{body}"


def _use(imported: str, lines: str) -> str:
    start = (
        _START.format(imported=imported)
        if imported
        else _START.replace("from transformers import {imported}\n", "").format()
    )
    return f"```python\n{start}{lines}\n```"


def figure_tables(metrics: dict[str, Any]) -> str:
    """The overall and per-class scores of each data set, as Markdown."""
    overall = [
        {"Data": name} | {key: report[key] for key in _SCORES if key in report} for name, report in metrics.items()
    ]
    classes = [
        {"Data": name, "Class": label} | {key: scores[key] for key in _CLASS_SCORES if key in scores}
        for name, report in metrics.items()
        for label, scores in report.get("classes", {}).items()
    ]
    notes = []
    for name, report in metrics.items():
        if intervals := report.get("intervals"):
            ranges = {key: ends and "{:.3g} to {:.3g}".format(*ends) for key, ends in intervals.items()}
            overall.append({"Data": f"{name}, 95% interval"} | ranges)
            scored = f"{len(report['folds'])} folds" if "folds" in report else "one split"
            notes.append(f"Intervals are from a bootstrap over the {report['patients']} {name} patients of {scored}.")
        if baseline := report.get("baseline"):
            overall.append({"Data": f"{name}, baseline"} | {key: baseline[key] for key in _SCORES if key in baseline})
            notes.append(f"Baseline: {baseline['name']}.")
            if report["beats_baseline"] is False:
                notes.append("**The model does not beat the baseline.**")
        if "mean_guess_mae" in report:
            overall.append({"Data": f"{name}, guessing the mean", "mae": report["mean_guess_mae"]})
    tables = [markdown_table(rows) for rows in (overall, classes) if rows]
    return "\n\n".join([*tables, " ".join(notes)]).strip() or "It has not been evaluated."


def model_card(folder: Path, name: str) -> str:
    """From a checkpoint's `config.json` and `metrics.json`. `name` is what the example loads."""
    config = _load(folder, "config.json")
    metrics = _load(folder, "metrics.json")
    task = _task(config)
    leads = _load(folder, "vocabulary.json").get("settings", {}).get("steps", {}).get("leads")
    does, limit = _TASKS[task] if task else ("is an ECG model with no task head", "Fine-tune it before use.")
    does, limit = _VALUES if config.get("problem_type") == REGRESSION else (does, limit)
    results = [
        EvalResult(task or "other", data, data, key, round(report[key], 4))
        for data, report in metrics.items()
        for key in _SCORES
        if report.get(key) is not None
    ]
    tags = ["ecg", "ecg-lm", *filter(None, [task])]
    metadata = ModelCardData(**_LICENCE, tags=tags, model_name=name, eval_results=results or None)
    if task in _FUNCTIONS:
        use = _use("", _APPLICATION.format(function=_FUNCTIONS[task][0], name=name, show=_FUNCTIONS[task][1]))
    elif task and leads:
        start = f'import ecg_lm\nfrom transformers import pipeline\n\nrecording = "ecg.dcm"  # with {", ".join(leads)}'
        use = f"```python\n{start}\n{_PIPELINE.format(task=task, name=name)}\n```"
    else:
        use = (
            _use("pipeline", _PIPELINE.format(task=task, name=name))
            if task
            else _use("AutoModel", f'model = AutoModel.from_pretrained("{name}")')
        )
    named = task and task.endswith(("classification", "detection")) and "id2label" in config
    labels = f" Its labels are {', '.join(config['id2label'].values())}." if named else ""
    if names := [lead for lead in config.get("leads") or () if not lead.isdecimal()]:
        labels += f" It was trained on lead {', '.join(names)}."
    sections = {
        "Use": use,
        "Figures": figure_tables(metrics),
        "Training data": _training(_true_record(folder, config)),
    }
    summary = f"This `ecg-lm` model (`{config['model_type']}`) {does}.{labels}"
    return _card(metadata, name, summary, sections | {"Limits": f"{_RESEARCH} {limit} {_UNTESTED}"})


def tokenizer_card(folder: Path, name: str) -> str:
    """From a tokenizer's `vocabulary.json`."""
    saved = _load(folder, "vocabulary.json")
    settings = saved["settings"]
    example = f'tokenizer = AutoTokenizer.from_pretrained("{name}")'
    if settings.get("layout") == 2:
        summary = "It describes each beat, each second without one, and each lead's template beat in mV, on any leads."
    elif "fields" in settings:
        summary = f"Each beat becomes {len(settings['fields'])} tokens: {', '.join(settings['fields'])}."
    else:
        steps = settings["steps"]
        summary = f"Each time step of {len(steps['leads'] or [1])} lead(s) at {steps['rate']:g} Hz becomes one token."
    example += "" if settings.get("steps", {}).get("leads") else "\nprint(tokenizer.tokenize(recording)[:6])"
    metadata = ModelCardData(tags=["ecg", "ecg-lm", "tokenizer"], **_LICENCE)
    limits = (
        f"{_RESEARCH} Tokens are lossy. A model must be trained with this very vocabulary (`{saved['fingerprint']}`)."
    )
    sections = {"Use": _use("AutoTokenizer", example), "Training data": _training(saved["training"]), "Limits": limits}
    return _card(metadata, name, f"An `ecg-lm` tokenizer. {summary}", sections)


def folder_card(folder: Path, name: str) -> str:
    """The card of whatever was saved in a folder."""
    return (model_card if (folder / "config.json").exists() else tokenizer_card)(folder, name)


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
        "Source": _training({"data": sources}),
        "Limits": f"{_RESEARCH} The source's terms apply to this copy. Split by `patient`, where rows have one.",
    }
    return _card(metadata, name, "ECG recordings in the form that `ecg-lm` tokenizers and pipelines take.", sections)
