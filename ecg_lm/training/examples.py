"""Training examples from tokens, and scoring a classifier on them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from transformers import PreTrainedModel

from ..tokenization.encoding import Tokens, windows, with_special_tokens
from .batches import Example, Examples
from .loop import predict
from .metrics import Report, logits_report


def _compact(ids: np.ndarray) -> np.ndarray:
    return ids.astype(np.int16) if ids.max() < 2**15 else ids


def recording_example(tokens: Tokens, labels: ArrayLike) -> dict[str, Any]:
    """A whole recording with a class index, or with a float vector for several labels."""
    return {"input_ids": _compact(with_special_tokens(tokens.ids)), "labels": labels}


def beat_examples(tokens: Tokens, beat_labels: np.ndarray, window: int) -> list[Example]:
    """Windows of at most `window` tokens. A beat's label sits on its first token; -100 marks all that is ignored."""
    labels = np.full(len(tokens.ids), -100, np.int16)
    labels[tokens.beat_starts()] = beat_labels
    return [
        {
            "input_ids": _compact(with_special_tokens(tokens.ids[start:stop])),
            "labels": np.pad(labels[start:stop], 1, constant_values=-100),
        }
        for start, stop in windows(tokens.cuts(), window - 2, 0, overflow=True, from_right=False)
        if (labels[start:stop] >= 0).any()
    ]


def text_examples(tokens: Tokens, window: int) -> list[Example]:
    """Unlabelled windows of at most `window` tokens, for a language model."""
    spans = windows(tokens.cuts(), window - 2, 0, overflow=True, from_right=False)
    return [
        {"input_ids": _compact(with_special_tokens(tokens.ids[start:stop]))} for start, stop in spans if stop > start
    ]


def label_names(model: PreTrainedModel) -> list[str]:
    return [model.config.id2label[i] for i in range(model.config.num_labels)]


def evaluate(model: PreTrainedModel, data: Examples) -> Report:
    """A classifier's scores on labelled examples."""
    return logits_report(predict(model, data), [data[i]["labels"] for i in range(len(data))], label_names(model))


def validator(data: Examples, classes: tuple[str, ...] | None = None) -> Callable[[Any], dict[str, float]]:
    """For `train`: scores by the mean F1 of some classes, else by macro AUROC for several labels, else by macro F1."""

    def validate(model: PreTrainedModel) -> dict[str, float]:
        report = evaluate(model, data)
        chosen = {name: report["classes"][name]["f1"] or 0.0 for name in classes or ()}
        score = np.mean(list(chosen.values())) if chosen else report.get("macro_auroc") or report["macro_f1"] or 0.0
        return {"score": float(score), "accuracy": report["accuracy"]} | chosen

    return validate
