"""The `diagnosis` checkpoint: PTB-XL's five superclasses from twelve leads."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from datasets import Dataset
from transformers import PreTrainedModel

from .. import training
from ..data import load_database
from ..data.short import SUPERCLASSES
from ..errors import EcgWarning
from ..io.read import as_recording
from ..models import build_model
from ..pipelines import CLASSIFICATION, load_pipeline
from ..signal.cables import LIMBS
from ..signal.conditioning import Conditioned
from ..tokenization.batching import each_recording
from ..tokenization.encoding import with_special_tokens
from ..tokenization.timestep import EcgTimestepTokenizer
from ..tokenization.timestep.steps import prepare_steps
from ..training.batches import Example, Examples, Transform
from ..training.metrics import Report, classification_report, multi_label_report
from .run import Run

CROP = 256  # tokens, the two special ones included
SIZE: dict[str, Any] = {"conv_sizes": (64, 96, 128), "conv_depth": 1, "hidden_size": 64, "dropout": 0.2}


def labelled_steps(tokenizer: EcgTimestepTokenizer, split: Dataset) -> list[Example]:
    """Records that have a superclass: their filtered `steps`, and a target for each of the five."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EcgWarning)  # a few records have a dead lead
        return [
            {
                "steps": prepare_steps(as_recording(row), tokenizer.steps).signal.astype(np.float16),
                "labels": np.isin(range(len(SUPERCLASSES)), row["labels"]).astype(np.float32),
            }
            for row in each_recording(split, "filtering")
            if len(row["labels"])
        ]


def _ids(tokenizer: EcgTimestepTokenizer, steps: np.ndarray) -> np.ndarray:
    prepared = Conditioned(steps.astype(np.float32), np.zeros(len(steps), bool))
    return with_special_tokens(tokenizer.encode_steps(prepared))


def cropper(tokenizer: EcgTimestepTokenizer) -> Transform:
    """Tokenizes a random crop, with slight changes of gain, a shift of the chest leads, and noise."""

    def crop(example: Example, rng: np.random.Generator) -> Example:
        start = rng.integers(len(example["steps"]) - CROP + 3)
        x = example["steps"][start : start + CROP - 2].astype(np.float32)
        overall, limbs, each_chest = rng.normal(0, 0.04), rng.normal(0, 0.04), rng.normal(0, 0.06, 6)
        x *= np.exp(overall + np.append(np.full(LIMBS, limbs), each_chest))
        chest = x[:, LIMBS:]
        chest[:, 1:-1] += rng.normal(0, 0.08) * (chest[:, 2:] - chest[:, :-2])
        if rng.random() < 0.2:
            x += rng.standard_normal(x.shape, np.float32) * rng.uniform(0, 0.03, 12)
        return {"input_ids": _ids(tokenizer, x), "labels": example["labels"]}

    return crop


def crop_scores(model: PreTrainedModel, tokenizer: EcgTimestepTokenizer, data: Examples) -> Report:
    """Scores from the mean logits of four crops that tile each record."""
    starts = np.linspace(0, len(data[0]["steps"]) - CROP + 2, 4).astype(int)
    crops = [{"input_ids": _ids(tokenizer, e["steps"][at : at + CROP - 2])} for e in data for at in starts]
    logits = np.reshape(training.predict(model, crops, 128), (len(data), len(starts), -1)).mean(axis=1)
    return _report(np.stack([example["labels"] for example in data]), logits)


def _report(truth: np.ndarray, logits: np.ndarray) -> Report:
    single = truth.sum(axis=1) == 1
    one_class = classification_report(truth[single].argmax(1), logits[single].argmax(1), SUPERCLASSES)
    return {"all": multi_label_report(truth, logits, SUPERCLASSES), "one_superclass": one_class}


def _validator(tokenizer: EcgTimestepTokenizer, data: Examples) -> Callable[[Any], dict[str, float]]:
    def validate(model: PreTrainedModel) -> dict[str, float]:
        report = crop_scores(model, tokenizer, data)
        return {"score": report["all"]["macro_auroc"], "accuracy": report["one_superclass"]["accuracy"]}

    return validate


def train(run: Run, epochs: int = 24) -> None:
    """Folds 1 to 8 train the vocabulary and the model; fold 9 chooses the epoch."""
    folds = load_database("ptbxl", run.data_dir)
    tokenizer = training.train_timestep_tokenizer(folds["train"].shard(4, 0, contiguous=False), seed=run.seed)
    model = build_model("clsa", tokenizer, SUPERCLASSES, multi_label=True, seed=run.seed, window=CROP, **SIZE)
    settings = training.TrainSettings(epochs, batch_size=64, learning_rate=4e-3, weight_decay=0.1, seed=run.seed)
    history = training.train(
        model,
        labelled_steps(tokenizer, folds["train"]),
        settings,
        validate=_validator(tokenizer, labelled_steps(tokenizer, folds["validation"])),
        transform=cropper(tokenizer),
        state_dir=run.progress,
    )
    data = ["ptbxl folds 1 to 8 at 100 Hz, with fold 9 for validation"]
    run.save(model, tokenizer, data, settings, history)


def evaluate(checkpoint: str, data_dir: str | None = None, split: str = "test") -> Report:
    """Through the pipeline, on fold 10. A record with one superclass is given the label that scores highest."""
    classify = load_pipeline(CLASSIFICATION, checkpoint)
    rows = [row for row in load_database("ptbxl", data_dir, split=split) if len(row["labels"])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EcgWarning)
        answers = [{e["label"]: e["score"] for e in classify(row)} for row in each_recording(rows, "scoring")]
    scores = np.array([[answer.get(label, 0.0) for label in SUPERCLASSES] for answer in answers])
    report = _report(np.stack([np.isin(range(len(SUPERCLASSES)), row["labels"]) for row in rows]), scores - 0.5)
    return {f"ptbxl {split}": report["all"], f"ptbxl {split}, one superclass": report["one_superclass"]}
