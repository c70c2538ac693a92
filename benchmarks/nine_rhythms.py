"""The MLP, the four-layer CNN and BiLSTM-attention on ten-second rhythm segments."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ecg_lm.data import load_rhythm_segments
from ecg_lm.data.segments import NINE_RHYTHMS
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.training import TrainSettings
from ecg_lm.training.metrics import Report, classification_report

from .common import count_baseline, f1, fitted, folds, held_out_logits, labels_of, tokenized
from .tables import Table

# Each model's architecture, size, training settings and number of folds.
_MODELS = {
    "MLP": ("mlp", "default", TrainSettings(10, batch_size=64), 4),
    "CNN": ("feature_cnn", "default", TrainSettings(6, batch_size=64), 4),
    "BiLSTM-attention": ("bilstm_attention", "default", TrainSettings(5, batch_size=64, learning_rate=5e-3), 4),
    "MLP, paper's presets": ("mlp", "paper", TrainSettings.from_preset("mlp", epochs=40), 1),
    "CNN, paper's presets": ("feature_cnn", "paper", TrainSettings.from_preset("feature_cnn", epochs=15), 1),
}


def nine_rhythms() -> Iterator[Table]:
    source, tokenizer = list(load_rhythm_segments()), load_tokenizer("wave-default")
    patients, origins = (np.array([row[name] for row in source]) for name in ("patient", "source"))
    nine = tokenized(tokenizer, source)
    two, labels = [example | {"labels": min(example["labels"], 1)} for example in nine], labels_of(nine)
    splits = folds(labels, 4, patients)

    def score(name: str, data: list[Any], classes: tuple[str, ...]) -> Report:
        architecture, preset, settings, count = _MODELS[name]
        build = partial(build_model, architecture, tokenizer, classes, preset=preset)
        tested, logits = held_out_logits(data, splits[:count], lambda train: fitted(build(), train, settings))
        return classification_report(labels_of(data)[tested], logits.argmax(1), classes)

    def row(name: str, binary: Report, full: Report) -> dict[str, Any]:
        first = {"Model": name, "Two classes": binary["accuracy"], "macro F1 of two": binary["macro_f1"]}
        return first | {"Nine classes": full["accuracy"], "macro F1 of nine": full["macro_f1"]}

    reports = {name: (score(name, two, ("normal", "arrhythmia")), score(name, nine, NINE_RHYTHMS)) for name in _MODELS}
    by_origin = []
    for truth, classes in ((np.minimum(labels, 1), ("normal", "arrhythmia")), (labels, NINE_RHYTHMS)):
        commonest = {origin: np.bincount(truth[origins == origin]).argmax() for origin in set(origins)}
        by_origin.append(classification_report(truth, [commonest[origin] for origin in origins], classes))
    yield Table(
        "nine-rhythms",
        f"Accuracy on {len(labels):,} segments, pooled over four folds by patient: MLP 10 epochs, CNN 6, "
        "BiLSTM-attention 5. With the paper's layers and plain SGD: the first fold, and 40 and 15 epochs of the "
        "paper's 1,000 and 500.",
        [row(name, *pair) for name, pair in reports.items()]
        + [row("the source database's commonest class", *by_origin)],
    )

    names, codes = np.unique(origins, return_inverse=True)
    tested, scores = count_baseline(
        [e | {"labels": code} for e, code in zip(nine, codes, strict=True)], splits[:1], len(tokenizer)
    )
    yield Table(
        "nine-rhythms-classes",
        "Segments from each database, and the F1 of BiLSTM-attention. Logistic regression on token counts names the "
        f"database of {np.mean(scores.argmax(1) == codes[tested]):.0%} of the first fold's segments, where always "
        f"naming the largest gets {np.bincount(codes[tested]).max() / len(tested):.0%}.",
        [
            {"Class": name, "Patients": len(set(patients[labels == label]))}
            | {str(origin): int(np.sum((labels == label) & (origins == origin))) for origin in names}
            | {"F1": f1(reports["BiLSTM-attention"][1], name)}
            for label, name in enumerate(NINE_RHYTHMS)
        ],
    )
