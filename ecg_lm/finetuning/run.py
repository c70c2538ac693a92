"""Fine-tuning, from end to end."""

import os
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit, logit, softmax

from .. import training
from ..errors import EcgError, EcgWarning, check_choice
from ..hub.cards import model_card
from ..io.label_table import raise_all
from ..signal.matching import match_events
from ..storage import PathLike, resolve_folder, shipped_folders, write_json, write_text
from ..tokenization.beats import check_peaks
from ..tokenization.encoding import with_special_tokens
from ..tokenization.spans import step_windows, time_windows
from ..tokenization.wave import EcgWaveTokenizer, each_recording
from ..training.batches import Example
from ..training.examples import beat_examples, label_names
from ..training.metrics import BEAT_TOLERANCE, Report, logits_report
from ..training.saving import progress_folder, record_training, saving
from .figures import confusion_figure, learning_figure
from .items import Item, load_items
from .splitting import split_by_patient
from .starting import from_checkpoint, from_scratch

TASKS = {"recordings": "rhythm", "beats": "beats"}  # with the checkpoint that each starts from
_MOST_WINDOWS = 60  # of one recording


def _check_readable(items: Sequence[Item]) -> None:
    problems = []
    for item in each_recording(items, "checking"):
        try:
            recording = item.read()
            if item.peaks is not None:
                check_peaks(item.peaks, len(recording.signal))
        except EcgError as error:
            problems.append(str(error) if item.name in str(error) else f"{item.name}: {error}")
    raise_all(problems, "These recordings cannot be used:")


def _examples(model: Any, tokenizer: Any, item: Item) -> list[Example]:
    """A recording's windows, cut as the pipelines will cut them. Beat labels go to the beats that are detected."""
    recording, config = item.read(), model.config
    try:
        tokens = tokenizer.encode_recording(recording)
    except EcgError as error:
        raise EcgError(f"{item.name}: {error}") from error
    indices = [config.label2id[label] for label in item.labels]
    if item.peaks is not None:
        partner = match_events(item.peaks, tokens.peaks, BEAT_TOLERANCE * recording.sampling_rate)
        if (partner >= 0).sum() < 0.5 * len(item.peaks):
            message = f"Most labelled beats of {item.name} match no detected beat. Are they samples at its own rate?"
            warnings.warn(message, EcgWarning, stacklevel=2)
        return beat_examples(tokens, np.append(indices, -100)[partner], config.window)
    if isinstance(tokenizer, EcgWaveTokenizer):
        spans = time_windows(tokens, len(recording.signal), recording.sampling_rate, config.window_seconds).spans
    else:
        spans = step_windows(tokens.ids, config.window)
    several = config.problem_type == "multi_label_classification"
    labels = np.isin(range(config.num_labels), indices).astype(np.float32) if several else indices[0]
    spans = spans[:: -(-len(spans) // _MOST_WINDOWS)] if spans else [(0, len(tokens.ids))]
    return [{"input_ids": with_special_tokens(tokens.ids[start:stop]), "labels": labels} for start, stop in spans]


def _score(model: Any, recordings: list[list[Example]], beats: bool) -> Report:
    """Each beat counts once, or each recording, by the mean over its windows."""
    windows = [window for recording in recordings for window in recording]
    if beats:
        return training.evaluate(model, windows)
    logits, several = np.stack(training.predict(model, windows)), np.ndim(windows[0]["labels"]) > 0
    parts = np.split(expit(logits) if several else softmax(logits, axis=1), np.cumsum(list(map(len, recordings)))[:-1])
    means = [logit(np.clip(part.mean(axis=0), 1e-7, 1 - 1e-7)) for part in parts]
    return logits_report(means, [recording[0]["labels"] for recording in recordings], label_names(model))


def _public_name(checkpoint: PathLike) -> str:
    """A checkpoint's name for the card, which may be shared, so without the path of a local folder."""
    return Path(checkpoint).name if Path(checkpoint).exists() else os.fspath(checkpoint)


def finetune(
    data: Any,
    output: PathLike,
    *,
    labels: PathLike | None = None,
    task: str = "recordings",
    base: PathLike | None = None,
    architecture: str | None = None,
    tokenizer: PathLike | None = None,
    sampling_rate: float | None = None,
    lead: str | int | None = None,
    **settings: Any,
) -> Report:
    """Train a classifier on labelled recordings, split by patient, and save it with its scores, figures and card.

    Args:
        data: A folder of recordings, or a `datasets.Dataset` with `array`, `sampling_rate`, `label` (or `labels`,
            or `peaks` and `beat_labels`) and optionally `patient`.
        output: The folder to save into. A run that was interrupted there resumes.
        labels: For a folder, its label table. The default is `labels.csv` in it.
        task: `"recordings"` or `"beats"`.
        base: The checkpoint to start from. The default is `rhythm` for recordings and `beats` for beats.
        architecture: Start from scratch with this model family instead.
        tokenizer: From scratch, a vocabulary to use in place of learning one.
        sampling_rate: In Hz, for recordings that state none.
        lead: The one lead to use.
        **settings: Changes to `TrainSettings`, such as `epochs`, `learning_rate` or `seed`.

    Returns:
        The scores on the `validation` and `test` patients, as saved in `metrics.json`.
    """
    check_choice("task", task, TASKS)
    if (base is not None and architecture) or (tokenizer is not None and not architecture):
        raise EcgError("A checkpoint brings its own architecture and vocabulary. Give base, or else architecture.")
    base, beats = None if architecture else base or TASKS[task], task == "beats"
    kept = [*shipped_folders().values(), *([Path(resolve_folder(base))] if base else [])]
    if Path(output).is_file() or Path(output).resolve() in [path.resolve() for path in kept]:
        raise EcgError(f"Saving into {output} would overwrite what is there. Give a new folder.")
    defaults: dict[str, Any] = {
        "epochs": 20,
        "batch_size": 16,
        "patience": 6,
        "class_weights": "sqrt",
        "learning_rate": 1.5e-3 if base else 3e-3,
    }
    plan = training.TrainSettings.from_preset(**(defaults | settings))

    items = load_items(data, labels, beats, sampling_rate, lead)
    sides = split_by_patient(items, plan.seed)
    _check_readable(items)
    names = sorted({label for item in items for label in item.labels})
    shape = (names, beats, not beats and any(len(set(item.labels)) > 1 for item in items), plan.seed)
    model, vocabulary = (
        from_checkpoint(base, *shape) if base else from_scratch(str(architecture), tokenizer, sides["train"], *shape)
    )
    examples = {
        name: [_examples(model, vocabulary, item) for item in each_recording(side, "tokenizing")]
        for name, side in sides.items()
    }
    raise_all((name for name, side in examples.items() if not any(side)), "No labelled beat was detected for:")

    def validate(model: Any) -> dict[str, float]:
        report = _score(model, examples["validation"], beats)
        return {"score": report.get("macro_auroc") or report["macro_f1"] or 0.0}

    train = [window for recording in examples["train"] for window in recording]
    history = training.train(model, train, plan, validate=validate, state_dir=progress_folder(output))
    metrics = {name: _score(model, examples[name], beats) for name in ("validation", "test")}

    sizes = (
        f"{len(side)} recordings of {len({item.patient for item in side})} patients for {name}"
        for name, side in sides.items()
    )
    inherited = (getattr(model.config, "training_record", None) or {}).get("data", [])
    start = ["--base", _public_name(base)] if base else ["--architecture", str(architecture)]
    start += ["--tokenizer", _public_name(tokenizer)] if tokenizer else []
    start += [
        f"--{k.replace('_', '-')}={v}"
        for k, v in (settings | {"sampling_rate": sampling_rate, "lead": lead}).items()
        if v is not None
    ]
    command = shlex.join(["ecg-lm", "finetune", "FOLDER", "--task", task, *start, "--output", "DIR"])
    record_training(model, [f"the author's own data: {', '.join(sizes)}", *inherited], command, plan, history)
    with saving(model, vocabulary, output) as folder:
        if folder:
            write_json(folder / "metrics.json", metrics)
            confusion_figure(metrics["test"]).savefig(folder / "confusion_matrix.png", dpi=120)
            learning_figure(history).savefig(folder / "learning_curves.png", dpi=120)
            write_text(folder / "README.md", model_card(folder, Path(output).name))
    return metrics
