"""The ELP paper's three experiments: each of its networks on our `elp` preset, and on `wave-v2`."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecg_lm import training
from ecg_lm.data import balance_classes, load_af_segments, load_database
from ecg_lm.data.database import Row
from ecg_lm.data.holter import BEAT_LABELS
from ecg_lm.data.segments import AF_LABELS
from ecg_lm.data.short import RHYTHM_LABELS
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.models.losses import IGNORE_INDEX
from ecg_lm.tokenization.encoding import Tokens
from ecg_lm.training.batches import Examples, beat_examples
from ecg_lm.training.metrics import Report, classification_report, confusion_report

from .common import Fold, count_baseline, fitted, folds, held_out_logits, labels_of, refitted, tokenized
from .tables import Table

NETWORKS = {"cnn": "CNN", "bilstm": "BiLSTM", "bilstm_attention": "BiLSTM-attention"}
_COUNTS = "count vectors"
_METHODS = (*NETWORKS, _COUNTS)
_BEST = "the best possible from a beat's three tokens"
_WINDOW_BEATS = 32


def _scores(
    network: str,
    tokenizer: Any,
    data: Examples,
    splits: Sequence[Fold],
    labels: Sequence[str],
    epochs: int,
    preset: str = "default",
) -> Report:
    """A preset other than `default` also brings the paper's training settings."""
    settings = training.TrainSettings.from_preset("default" if preset == "default" else "elp", epochs=epochs)
    if network == _COUNTS:
        tested, logits = count_baseline(data, splits, len(tokenizer))
    else:
        build = partial(
            build_model, network, tokenizer, labels, preset="elp" if "elp" in preset and network != "cnn" else preset
        )
        tested, logits = held_out_logits(data, splits, lambda train: fitted(build(), train, settings))
    return classification_report(labels_of(data)[tested], logits.argmax(1), labels)


def _rows(scores: dict[str, float], paper: Sequence[float], title: str = "Paper") -> list[dict[str, Any]]:
    """Our score for each method, beside the paper's for each of its networks."""
    figures = dict(zip(NETWORKS, paper, strict=True))
    return [{"Network": NETWORKS.get(name, name), title: figures.get(name), "`elp`": scores[name]} for name in scores]


def _beats_alone(records: list[Tokens], labels: np.ndarray) -> Examples:
    """Each beat's tokens as an example."""
    beats = [ids for tokens in records for ids in np.split(tokens.ids[tokens.beat_index >= 0], _later_beats(tokens))]
    return [{"input_ids": ids, "labels": label} for ids, label in zip(beats, labels, strict=True)]


def _later_beats(tokens: Tokens) -> np.ndarray:
    """Where each beat but the first begins, among the tokens that belong to beats."""
    return np.cumsum(np.bincount(tokens.beat_index[tokens.beat_index >= 0]))[:-1]


def _in_context(network: str, tokenizer: Any, records: list[Tokens], labels: np.ndarray, fold: Fold) -> float:
    """Every beat is seen among its neighbours, but only the training side's labels are."""
    ends = np.cumsum([len(tokens.peaks) for tokens in records])[:-1]
    window = _WINDOW_BEATS * sum(len(tokens.ids) for tokens in records) // len(labels)

    def windows(side: np.ndarray) -> Examples:
        known = np.split(np.where(np.isin(range(len(labels)), side), labels, IGNORE_INDEX), ends)
        return [each for tokens, own in zip(records, known, strict=True) for each in beat_examples(tokens, own, window)]

    model = build_model(network, tokenizer, BEAT_LABELS, per_token=True)
    fitted(model, windows(fold[0]), training.TrainSettings(4, learning_rate=5e-3))
    return training.evaluate(model, windows(fold[1]))["accuracy"]


def _first_leads(tokenizer: Any, source: Sequence[Row]) -> list[Tokens]:
    return [tokenizer.encode_recording(row, lead=0, peaks=row["peaks"]) for row in source]


def _annotated_beats() -> tuple[list[Row], np.ndarray, Fold]:
    """MIT-BIH's records, all their beats' classes, and the first of ten folds over those."""
    source = list(load_database("mitdb", split="all"))
    labels = np.concatenate([row["beat_labels"] for row in source])
    return source, labels, folds(labels, 10)[0]


def elp_beats() -> Iterator[Table]:
    source, labels, fold = _annotated_beats()
    tokenizer = load_tokenizer("wave-elp")
    data = _beats_alone(_first_leads(tokenizer, source), labels)
    scores = {name: _scores(name, tokenizer, data, [fold], BEAT_LABELS, 1, "elp_beat")["accuracy"] for name in _METHODS}
    _, word = np.unique([example["input_ids"] for example in data], axis=0, return_inverse=True)
    scores[_BEST] = pd.crosstab(word, labels).max(axis=1).sum() / len(labels)
    yield Table(
        "elp-beats",
        "Accuracy on MIT-BIH's five classes at the annotated positions, in the first of ten folds over beats. **This "
        "mixes patients**, and the vocabulary was fitted on some of these records. Each beat is read alone, for 1 "
        "epoch. The last row gives each triple of tokens its commonest class in all the data.",
        _rows(scores, (0.97, 0.9696, 0.97)),
        4,
    )


def _challenge_f1(vocabulary: str, preset: str, epochs: dict[str, int]) -> dict[str, float]:
    tokenizer = load_tokenizer(vocabulary)
    data = tokenized(tokenizer, list(load_database("cinc2017", split="all")))
    splits = folds(labels_of(data), 5)[:1]
    return {
        name: _scores(name, tokenizer, data, splits, RHYTHM_LABELS, epochs[name], preset)["macro_f1"]
        for name in _METHODS
    }


def elp_challenge() -> Iterator[Table]:
    scores = _challenge_f1("wave-elp", "elp", dict.fromkeys(_METHODS, 3) | {"cnn": 12})
    yield Table(
        "elp-challenge",
        "Macro F1 of the 2017 Challenge's four classes (version 3 labels), on the first of five folds over 7,491 "
        "records, with no augmentation: 12 epochs for the CNN and 3 for the LSTMs, where the paper had up to 25.",
        _rows(scores, (0.644, 0.5589, 0.6424)),
    )


def _af_mixed(source: Sequence[Row], vocabulary: str, epochs: int, preset: str) -> dict[str, float]:
    tokenizer = load_tokenizer(vocabulary)
    data = tokenized(tokenizer, source, known_peaks=True)
    splits = folds(labels_of(data), 10)[:2]
    return {name: _scores(name, tokenizer, data, splits, AF_LABELS, epochs, preset)["accuracy"] for name in _METHODS}


def _af_by_patient(source: Sequence[Row]) -> dict[str, float]:
    matrices: dict[str, list[Any]] = {name: [] for name in _METHODS}
    for fold in folds([row["label"] for row in source], 4, [row["patient"] for row in source]):
        tokenizer, data = refitted(source, fold, known_peaks=True)
        for name, own in matrices.items():
            own.append(_scores(name, tokenizer, data, [fold], AF_LABELS, 3)["confusion"])
    return {name: confusion_report(np.sum(own, axis=0), AF_LABELS)["accuracy"] for name, own in matrices.items()}


def elp_af() -> Iterator[Table]:
    source = list(balance_classes(load_af_segments("mitdb")))
    yield Table(
        "elp-af",
        f"Accuracy on {len(source):,} five-second segments of MIT-BIH, half of them AF, at the annotated beats. "
        "The paper's protocol balances before it splits and **mixes patients**; we ran two of its ten folds, for "
        "6 epochs.",
        _rows(_af_mixed(source, "wave-elp", 6, "elp_af"), (0.9817, 0.9793, 0.9796), "Paper (afdb)"),
    )


def _on_wave(name: str, method: str, columns: dict[str, dict[str, float]]) -> Table:
    rows = [
        {"Network": NETWORKS.get(key, key)} | {title: own[key] for title, own in columns.items()} for key in _METHODS
    ]
    return Table(name, f"The paper's networks at their default sizes, on `wave-v2`. {method}", rows)


def wave_beats() -> Iterator[Table]:
    source, labels, fold = _annotated_beats()
    tokenizer = load_tokenizer("wave-v2")
    records = _first_leads(tokenizer, source)
    scores = {network: _in_context(network, tokenizer, records, labels, fold) for network in NETWORKS}
    scores[_COUNTS] = _scores(_COUNTS, tokenizer, _beats_alone(records, labels), [fold], BEAT_LABELS, 1)["accuracy"]
    method = (
        "The fold of `elp_beats`, which **mixes patients**. A network sees each beat among its neighbours; 4 epochs."
    )
    yield _on_wave("wave-beats", method, {"Accuracy": scores})


def wave_challenge() -> Iterator[Table]:
    scores = _challenge_f1("wave-v2", "default", dict.fromkeys(_METHODS, 5))
    method = "The fold of `elp_challenge`; 5 epochs. The peak detector learned from a fifth of the records' signals."
    yield _on_wave("wave-challenge", method, {"Macro F1": scores})


def wave_af() -> Iterator[Table]:
    source = list(balance_classes(load_af_segments("mitdb")))
    columns = {"Mixing patients": _af_mixed(source, "wave-v2", 4, "default"), "By patient": _af_by_patient(source)}
    method = (
        "Accuracy on the segments of `elp_af`: in its folds, for 4 epochs; and in four folds by patient, each with a "
        "vocabulary fitted on its training side, for 3."
    )
    yield _on_wave("wave-af", method, columns)
