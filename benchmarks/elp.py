"""The ELP paper's three experiments: its figure, our `elp` preset and `wave-v2`, for each network."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ecg_lm import EcgWaveTokenizer, detect_r_peaks, training
from ecg_lm.data import balance_classes, load_af_segments, load_database
from ecg_lm.data.database import Row
from ecg_lm.data.holter import BEAT_LABELS
from ecg_lm.data.segments import AF_LABELS
from ecg_lm.data.short import RHYTHM_LABELS
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.models.losses import IGNORE_INDEX
from ecg_lm.recipes.vocabularies import elp_recordings
from ecg_lm.tokenization.encoding import Tokens
from ecg_lm.training.batches import Examples, beat_examples
from ecg_lm.training.metrics import Report, classification_report, confusion_report

from .common import Fold, count_baseline, f1, fitted, folds, held_out_logits, labels_of, refitted, remembered, tokenized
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


def _table(paper: str, figures: Sequence[float], columns: dict[str, dict[str, float]]) -> list[dict[str, Any]]:
    """A row for each network and for the count vectors. Each column has a score for each of them."""
    return [
        {"Network": NETWORKS.get(network, network), paper: figure}
        | {name: own[network] for name, own in columns.items()}
        for network, figure in zip(_METHODS, (*figures, None), strict=True)
    ]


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


def _elp_beats(source: Sequence[Row], labels: np.ndarray, fold: Fold) -> dict[str, float]:
    tokenizer = load_tokenizer("wave-elp")
    data = _beats_alone(_first_leads(tokenizer, source), labels)
    scores = {name: _scores(name, tokenizer, data, [fold], BEAT_LABELS, 1, "elp_beat")["accuracy"] for name in _METHODS}
    _, word = np.unique([example["input_ids"] for example in data], axis=0, return_inverse=True)
    return scores | {_BEST: pd.crosstab(word, labels).max(axis=1).sum() / len(labels)}


def _wave_beats(source: Sequence[Row], labels: np.ndarray, fold: Fold) -> dict[str, float]:
    tokenizer = load_tokenizer("wave-v2")
    records = _first_leads(tokenizer, source)
    scores = {network: _in_context(network, tokenizer, records, labels, fold) for network in NETWORKS}
    return scores | {
        _COUNTS: _scores(_COUNTS, tokenizer, _beats_alone(records, labels), [fold], BEAT_LABELS, 1)["accuracy"]
    }


def elp_beats() -> Iterator[Table]:
    source = list(load_database("mitdb", split="all"))
    labels = np.concatenate([row["beat_labels"] for row in source])
    fold = folds(labels, 10)[0]
    columns = {
        "`elp`": remembered("elp/beats-elp", partial(_elp_beats, source, labels, fold)),
        "`wave-v2`": remembered("elp/beats-wave", partial(_wave_beats, source, labels, fold)),
    }
    yield Table(
        "elp-beats",
        "Accuracy on MIT-BIH's five classes at the annotated positions of the first lead, in the first of ten folds "
        "over beats. **This mixes patients**, and the vocabularies were fitted on some of these records. `wave-v2`: 4 "
        "epochs, each beat among its neighbours. `elp` (1 epoch) and count vectors: each beat alone. The last row "
        "gives each triple of tokens its commonest class in all the data.",
        [*_table("Paper", (0.97, 0.9696, 0.97), columns), {"Network": _BEST, "`elp`": columns["`elp`"][_BEST]}],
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
    elp = partial(_challenge_f1, "wave-elp", "elp", dict.fromkeys(_METHODS, 3) | {"cnn": 12})
    wave = partial(_challenge_f1, "wave-v2", "default", dict.fromkeys(_METHODS, 5))
    columns = {"`elp`": remembered("elp/challenge-elp", elp), "`wave-v2`": remembered("elp/challenge-wave", wave)}
    yield Table(
        "elp-challenge",
        "Macro F1 of the 2017 Challenge's four classes (version 3 labels), on the first of five folds over 7,491 "
        "records, with no augmentation. `elp`: 12 epochs for the CNN and 3 for the LSTMs, where the paper had up to "
        "25. `wave-v2`: 5 epochs; its peak detector learned from a fifth of the records, without their classes.",
        _table("Paper", (0.644, 0.5589, 0.6424), columns),
    )


def elp_tokens() -> Iterator[Table]:
    source = [
        row | {"peaks": detect_r_peaks(row["array"], row["sampling_rate"])}
        for row in load_database("cinc2017", split="all")
    ]
    splits = folds([row["label"] for row in source], 5)[:1]
    learn = partial(EcgWaveTokenizer.train, elp_recordings(None)[::2], preset="elp")
    tokenizers = {
        "`elp`: P, QRS and T": learn(),
        "the same, and the RR interval": learn(fields=("P", "QRS", "T", "RR")),
    }
    rows = []
    for name, tokenizer in tokenizers.items():
        data = tokenized(tokenizer, source, known_peaks=True)
        report = _scores("bilstm_attention", tokenizer, data, splits, RHYTHM_LABELS, 6)
        rows.append(
            {"Tokens": name, **{label: f1(report, label) for label in RHYTHM_LABELS}, "Macro F1": report["macro_f1"]}
        )
    method = "F1 on the same fold, with `detect_r_peaks` and the default BiLSTM-attention for 6 epochs."
    yield Table("elp-tokens", method, rows)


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
    columns = {
        "`elp`": remembered("elp/af-elp", partial(_af_mixed, source, "wave-elp", 6, "elp_af")),
        "`wave-v2`": remembered("elp/af-wave", partial(_af_mixed, source, "wave-v2", 4, "default")),
        "The same, by patient": remembered("elp/af-by-patient", partial(_af_by_patient, source)),
    }
    yield Table(
        "elp-af",
        f"Accuracy on {len(source):,} five-second segments of MIT-BIH, half of them AF, at the annotated beats. The "
        "paper's protocol balances before it splits and **mixes patients**; we ran two of its ten folds (`elp` 6 "
        "epochs, `wave-v2` 4). The last column uses four folds by patient, each with a vocabulary fitted on its "
        "training side, and 3 epochs.",
        _table("Paper (afdb)", (0.9817, 0.9793, 0.9796), columns),
    )
