"""The MLP, the four-layer CNN and BiLSTM-attention on ten-second rhythm segments."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ecg_lm.data import load_rhythm_segments
from ecg_lm.data.segments import NINE_RHYTHMS
from ecg_lm.models import build_model
from ecg_lm.training import TrainSettings, predict
from ecg_lm.training.metrics import Report, classification_report

from .common import count_baseline, f1, fitted, folds, refitted, take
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
    source = list(load_rhythm_segments())
    patients, origins, labels = (np.array([row[name] for row in source]) for name in ("patient", "source", "label"))
    versions = [(fold, *refitted(source, fold)) for fold in folds(labels, 4, patients)]

    def score(name: str, classes: tuple[str, ...]) -> Report:
        architecture, preset, settings, count = _MODELS[name]
        truth = np.minimum(labels, len(classes) - 1)  # with two classes, all but sinus rhythm is arrhythmia
        tested: list[int] = []
        found: list[int] = []
        for (train, test), tokenizer, examples in versions[:count]:
            data = [example | {"labels": label} for example, label in zip(examples, truth, strict=True)]
            model = fitted(build_model(architecture, tokenizer, classes, preset=preset), take(data, train), settings)
            tested.extend(test)
            found.extend(logits.argmax() for logits in predict(model, take(data, test)))
        return classification_report(truth[tested], found, classes)

    def row(name: str, binary: Report, full: Report) -> dict[str, Any]:
        first = {"Model": name, "Two classes": binary["accuracy"], "macro F1 of two": binary["macro_f1"]}
        return first | {"Nine classes": full["accuracy"], "macro F1 of nine": full["macro_f1"]}

    reports = {name: (score(name, ("normal", "arrhythmia")), score(name, NINE_RHYTHMS)) for name in _MODELS}
    by_origin = []
    for truth, classes in ((np.minimum(labels, 1), ("normal", "arrhythmia")), (labels, NINE_RHYTHMS)):
        commonest = {origin: np.bincount(truth[origins == origin]).argmax() for origin in set(origins)}
        by_origin.append(classification_report(truth, [commonest[origin] for origin in origins], classes))
    yield Table(
        "nine-rhythms",
        f"Accuracy on {len(labels):,} segments, pooled over four folds by patient, each with a vocabulary fitted on "
        "its training side: MLP 10 epochs, CNN 6, BiLSTM-attention 5. With the paper's layers and plain SGD: the first "
        "fold, and 40 and 15 epochs of the paper's 1,000 and 500. The peak detector was trained on some of these "
        "MIT-BIH patients.",
        [row(name, *pair) for name, pair in reports.items()]
        + [row("the source database's commonest class", *by_origin)],
    )

    names, codes = np.unique(origins, return_inverse=True)
    first, tokenizer, nine = versions[0]
    tested, scores = count_baseline(
        [e | {"labels": code} for e, code in zip(nine, codes, strict=True)], [first], len(tokenizer)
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
