"""The MLP and the four-layer CNN on ten-second rhythm segments, beside the package's own encoder."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.nn import functional

from ecg_lm.data import load_database, load_rhythm_segments
from ecg_lm.data.database import Row
from ecg_lm.data.segments import NINE_RHYTHMS
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.models.modeling_features import token_features
from ecg_lm.recipes.corpus.sources import VFDB_RECORDS
from ecg_lm.training import TrainSettings, predict
from ecg_lm.training.batches import Batch, Example, Examples
from ecg_lm.training.masking import TokenAugmenter
from ecg_lm.training.metrics import classification_report

from .common import Fold, count_baseline, f1, fitted, folds, refitted, remembered, take, tokenized
from .tables import Table

_TWO_CLASSES = ("normal", "arrhythmia")
_FOLDS = 3
_PAPER_VALIDATION = 0.3  # of the training side
_ADAM = TrainSettings(30, batch_size=64)
_ENCODER = TrainSettings(12, 64, 3e-3, 0.1, "muon")


def _convolved(layers: torch.nn.Sequential, features: torch.Tensor) -> torch.Tensor:
    """What the CNN's layers give, computed as an image with its channels last, which is twice as fast."""
    x = features[:, None, None]
    for depth, layer in enumerate(layer for layer in layers if isinstance(layer, torch.nn.Conv1d)):
        if depth:
            x = functional.max_pool2d(x, (1, 2), ceil_mode=True)
        x = functional.conv2d(x, layer.weight[:, :, None], layer.bias, padding="same")
        x = x.contiguous(memory_format=torch.channels_last).relu()
    return x.flatten(1)


class _OnFeatures(torch.nn.Module):
    """An `mlp` or `feature_cnn` without the step from tokens to features, which would take most of its time."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model, self.config = model, model.config

    def forward(self, features: torch.Tensor, labels: torch.Tensor) -> SimpleNamespace:
        backbone = self.model.backbone
        x = backbone.standardize(features)
        x = _convolved(backbone.layers, x) if self.config.model_type == "ecg_feature_cnn" else backbone.layers(x)
        logits = self.model.classifier(self.model.head(x))
        return SimpleNamespace(logits=logits, loss=functional.cross_entropy(logits, labels))


class _Tokenized:
    """Every segment's tokens in one vocabulary, and a split of the segments."""

    def __init__(self, fold: Fold, tokenizer: Any, examples: Examples) -> None:
        self.train, self.test = fold
        self.tokenizer = tokenizer
        self.examples = examples
        self.labels = np.array([example["labels"] for example in examples])

    def features(self, backbone: Any) -> torch.Tensor:
        def extract(model: Any, batch: Batch) -> torch.Tensor:
            return token_features(model.embeddings(batch["input_ids"]), model.config)

        return torch.stack(predict(backbone, self.examples, extract=extract))

    def answers(self, model: Any) -> np.ndarray:
        return np.array([logits.argmax() for logits in predict(model, take(self.examples, self.test))])


def _small_network(data: _Tokenized, architecture: str, classes: Sequence[str], as_in_paper: bool) -> np.ndarray:
    """The paper keeps a part of the training side for validation, which here chooses the epoch."""
    model = build_model(architecture, data.tokenizer, classes, preset="paper" if as_in_paper else "default")
    settings = TrainSettings.from_preset(architecture) if as_in_paper else _ADAM
    network, features = _OnFeatures(model), data.features(model.backbone)
    labels = torch.from_numpy(np.minimum(data.labels, len(classes) - 1))
    rows = np.random.default_rng(0).permutation(data.train)
    held, rows = np.split(rows, [round(_PAPER_VALIDATION * len(rows)) if as_in_paper else 0])

    def collate(examples: Examples) -> Batch:
        chosen = torch.tensor([example["row"] for example in examples])
        return {"features": features[chosen], "labels": labels[chosen]}

    @torch.no_grad()
    def validate(_: Any) -> dict[str, float]:
        return {"score": float((network(features[held], labels[held]).logits.argmax(1) == labels[held]).float().mean())}

    whole_batches = len(rows) // settings.batch_size * settings.batch_size  # a last row alone has no statistics
    examples = [{"row": row} for row in rows[:whole_batches].tolist()]
    fitted(network, examples, settings, collate=collate, validate=validate if as_in_paper else None)
    return data.answers(model)


def _encoder(data: _Tokenized) -> np.ndarray:
    model = build_model("encoder_v2", data.tokenizer, NINE_RHYTHMS)
    model.get_input_embeddings().requires_grad_(False)
    augment = TokenAugmenter(data.tokenizer)

    def transform(example: Example, rng: np.random.Generator) -> Example:
        return example | {"input_ids": augment(example["input_ids"], rng)}

    return data.answers(fitted(model, take(data.examples, data.train), _ENCODER, transform=transform))


class _Method(NamedTuple):
    key: str
    run: Callable[[_Tokenized], np.ndarray]


def _small(architecture: str, classes: Sequence[str], as_in_paper: bool) -> Callable[[_Tokenized], np.ndarray]:
    return partial(_small_network, architecture=architecture, classes=classes, as_in_paper=as_in_paper)


_METHODS = {
    "MLP, default": _Method("mlp", _small("mlp", NINE_RHYTHMS, as_in_paper=False)),
    "Encoder": _Method("encoder", _encoder),
}


def _answers(source: Sequence[Row], fold: Fold, name: str, methods: dict[str, _Method]) -> dict[str, np.ndarray]:
    """Each method's classes for a split's test segments, with a vocabulary that is fitted on its training side."""
    data = _Tokenized(fold, *remembered(f"nine-rhythms/{name}-tokens", partial(refitted, source, fold)))
    return {
        title: remembered(f"nine-rhythms/{name}-{method.key}", partial(method.run, data))
        for title, method in methods.items()
    }


def _new_to_detector() -> set[str]:
    """The patients whom the detector did not learn from."""
    held = [load_database("mitdb", split="ds2"), *(load_database("ptbxl", split=s) for s in ("validation", "test"))]
    malignant = {row["patient"] for row in load_database("vfdb", split="all") if row["record"] not in VFDB_RECORDS}
    return malignant.union(*(part["patient"][:] for part in held))


def _is_right(found: np.ndarray, truth: np.ndarray, two_classes: bool) -> np.ndarray:
    """With two classes, all but sinus rhythm is arrhythmia."""
    return (found > 0) == (truth > 0) if two_classes else found == truth


def _commonest(labels: np.ndarray, splits: Sequence[Fold]) -> np.ndarray:
    """For each tested segment, in their order, the commonest class on its training side."""
    answers = np.full(len(labels), -1)
    for train, test in splits:
        answers[test] = np.bincount(labels[train]).argmax()
    return answers[answers >= 0]


def nine_rhythms() -> Iterator[Table]:
    torch.set_flush_denormal(True)  # a CPU is slow on the faint gradients of a long run
    source = list(load_rhythm_segments())
    patients, origins, labels = (np.array([row[name] for row in source]) for name in ("patient", "source", "label"))
    mixed = folds(labels, 5)[0]
    by_patient = folds(labels, _FOLDS, patients)
    leaky = _answers(source, mixed, "mixed", _METHODS)
    tokenizer = load_tokenizer("wave-v2")
    examples = remembered("nine-rhythms/tokens", partial(tokenized, tokenizer, source))
    found = {title: np.empty(len(labels), int) for title in _METHODS}
    for number, (train, test) in enumerate(by_patient):
        for title, answers in _answers(source, (train, test), f"fold{number}", _METHODS).items():
            found[title][test] = answers
    new = np.isin(patients, list(_new_to_detector()))

    def accuracy(right: np.ndarray, whose: np.ndarray) -> str:
        person = np.unique(whose, return_inverse=True)[1]
        return f"{right.mean():.3f} ({np.mean(np.bincount(person, right) / np.bincount(person)):.3f})"

    def cells(mixing: np.ndarray, apart: np.ndarray, two_classes: bool) -> dict[str, Any]:
        name = "Two" if two_classes else "Nine"
        return {
            f"{name}, mixing patients": _is_right(mixing, labels[mixed[1]], two_classes).mean(),
            f"{name}, by patient": accuracy(_is_right(apart, labels, two_classes), patients),
        }

    def new_to_detector(answers: np.ndarray) -> dict[str, Any]:
        return {"Nine, new to the detector": accuracy(answers[new] == labels[new], patients[new])}

    def nine_cells(mixing: np.ndarray, apart: np.ndarray) -> dict[str, Any]:
        return cells(mixing, apart, False) | new_to_detector(apart)

    rows = [
        {"Model": title} | cells(leaky[title], found[title], True) | nine_cells(leaky[title], found[title])
        for title in _METHODS
    ]

    merged = np.minimum(labels, 1)
    of_two = cells(_commonest(merged, [mixed]), _commonest(merged, by_patient), True)
    of_nine = nine_cells(_commonest(labels, [mixed]), _commonest(labels, by_patient))
    rows.append({"Model": "The commonest class"} | of_two | of_nine)
    yield Table(
        "nine-rhythms",
        f"Accuracy on {len(labels):,} segments, with the mean over patients in brackets. The paper's 80/20 split "
        f"**mixes patients**; the other columns pool {_FOLDS} folds by patient. The last keeps the {new.sum():,} "
        "segments of patients whom the peak detector did not learn from. Each split has a vocabulary of `wave-v2`'s "
        f"kind, fitted on its training side. The MLP had {_ADAM.epochs} epochs of AdamW, and `encoder_v2` "
        f"{_ENCODER.epochs}. For two classes, the answers for nine are merged.",
        rows,
    )

    names, codes = np.unique(origins, return_inverse=True)
    by_origin = [example | {"labels": code} for example, code in zip(examples, codes, strict=True)]
    tested, scores = count_baseline(by_origin, by_patient[:1], len(tokenizer))
    report = classification_report(labels, found["Encoder"], NINE_RHYTHMS)
    yield Table(
        "nine-rhythms-classes",
        "Segments from each database, and the encoder's F1 by patient. Logistic regression on token counts names the "
        f"database of {np.mean(scores.argmax(1) == codes[tested]):.0%} of the first fold's segments, where always "
        f"naming the largest gets {np.bincount(codes[tested]).max() / len(tested):.0%}.",
        [
            {"Class": name, "Patients": len(set(patients[labels == label]))}
            | {str(origin): int(np.sum((labels == label) & (origins == origin))) for origin in names}
            | {"F1": f1(report, name)}
            for label, name in enumerate(NINE_RHYTHMS)
        ],
    )


def paper_networks() -> Iterator[Table]:
    torch.set_flush_denormal(True)
    source = list(load_rhythm_segments())
    labels = np.array([row["label"] for row in source])
    fold = folds(labels, 5)[0]
    methods = {
        "MLP, two classes": _Method("paper-mlp", _small("mlp", _TWO_CLASSES, as_in_paper=True)),
        "CNN, nine classes": _Method("paper-cnn", _small("feature_cnn", NINE_RHYTHMS, as_in_paper=True)),
    }
    answers = _answers(source, fold, "mixed", methods)
    yield Table(
        "paper-networks",
        f"Accuracy on a fifth of {len(labels):,} segments. This is the paper's kind of split, which **mixes "
        "patients**. The networks are the paper's, and ran its full 1,000 and 500 epochs of plain SGD. As there, "
        f"{_PAPER_VALIDATION:.0%} of the training side is for validation, which chose the epoch.",
        [
            {"Network": title, "Paper": paper, "Ours": _is_right(found, labels[fold[1]], two_classes).mean()}
            for (title, found), paper, two_classes in zip(answers.items(), (0.887, 0.835), (True, False), strict=True)
        ],
    )
