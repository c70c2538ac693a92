"""The ELP paper's three experiments: its figure, our `elp` preset and our default, for each network."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ecg_lm import EcgWaveTokenizer, training
from ecg_lm.data import balance_classes, load_af_segments, load_database
from ecg_lm.data.holter import BEAT_LABELS
from ecg_lm.data.segments import AF_LABELS
from ecg_lm.data.short import RHYTHM_LABELS
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.recipes.legacy.vocabularies import corpus
from ecg_lm.tokenization.encoding import Tokens
from ecg_lm.training.batches import Examples
from ecg_lm.training.examples import beat_examples
from ecg_lm.training.metrics import Report, classification_report, confusion_report

from .common import Fold, count_baseline, f1, fitted, folds, held_out_logits, labels_of, refitted, tokenized
from .tables import Table

NETWORKS = {"cnn": "CNN", "bilstm": "BiLSTM", "bilstm_attention": "BiLSTM-attention"}
_COUNTS = "count vectors"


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


def _in_context(
    network: str, tokenizer: Any, records: list[Tokens], labels: np.ndarray, splits: Sequence[Fold]
) -> float:
    """Every beat is seen among its neighbours, but only the training folds' labels are."""
    ends = np.cumsum([len(tokens.peaks) for tokens in records])[:-1]
    matrix = np.zeros((5, 5), int)
    for fold in splits:
        train, test = (
            [
                window
                for tokens, mine in zip(
                    records, np.split(np.where(np.isin(range(len(labels)), side), labels, -100), ends), strict=True
                )
                for window in beat_examples(tokens, mine, 32 * len(tokenizer.fields) + 2)
            ]
            for side in fold
        )
        model = build_model(network, tokenizer, BEAT_LABELS, per_token=True)
        matrix += training.evaluate(fitted(model, train, training.TrainSettings(4, learning_rate=5e-3)), test)[
            "confusion"
        ]
    return confusion_report(matrix, BEAT_LABELS)["accuracy"]


def elp_beats() -> Iterator[Table]:
    source = list(load_database("mitdb", split="all"))
    labels = np.concatenate([row["beat_labels"] for row in source])
    splits = folds(labels, 10)
    elp = load_tokenizer("wave-elp")
    default = load_tokenizer("wave-default")
    records = {t: [t.encode_recording(row, lead=0, peaks=row["peaks"]) for row in source] for t in (elp, default)}
    tables = {
        t: np.concatenate([r.ids[r.beat_index >= 0] for r in records[t]]).reshape(len(labels), -1) for t in records
    }
    alone = {
        t: [{"input_ids": ids, "labels": label} for ids, label in zip(tables[t], labels, strict=True)] for t in tables
    }
    rows: list[dict[str, Any]] = [
        {
            "Network": name,
            "Paper": paper,
            "`elp`": _scores(network, elp, alone[elp], splits[:1], BEAT_LABELS, 1, "elp_beat")["accuracy"],
            "Default": _in_context(network, default, records[default], labels, splits[: 10 if "att" in network else 1]),
        }
        for (network, name), paper in zip(NETWORKS.items(), (0.97, 0.9696, 0.97), strict=True)
    ]
    counts = [_scores(_COUNTS, t, alone[t], splits[:1], BEAT_LABELS, 1)["accuracy"] for t in (elp, default)]
    _, word = np.unique(tables[elp], axis=0, return_inverse=True)
    best = np.bincount(word * 5 + labels, minlength=5 * (word.max() + 1)).reshape(-1, 5).max(axis=1).sum() / len(labels)
    rows += [{"Network": _COUNTS, "`elp`": counts[0], "Default": counts[1]}]
    rows += [{"Network": "the best possible from a beat's three tokens", "`elp`": best}]
    yield Table(
        "elp-beats",
        "Accuracy on MIT-BIH's five classes at the annotated positions, in ten folds over beats. **This mixes "
        "patients**, and the vocabularies were fitted on some of these records. Default BiLSTM-attention: all ten "
        "folds; the rest: the first. Default: 4 epochs, each beat among its neighbours. `elp` (1 epoch) and count "
        "vectors: each beat alone. The last row gives each triple of tokens its commonest class in all the data.",
        rows,
        4,
    )


def elp_challenge() -> Iterator[Table]:
    source = list(load_database("cinc2017", split="all"))
    elp = load_tokenizer("wave-elp")
    default = load_tokenizer("wave-default")
    data = {tokenizer: tokenized(tokenizer, source) for tokenizer in (elp, default)}
    splits = folds(labels_of(data[elp]), 5)[:1]
    rows = [
        {
            "Network": NETWORKS.get(network, network),
            "Paper": paper,
            "`elp`": _scores(network, elp, data[elp], splits, RHYTHM_LABELS, 12 if network == "cnn" else 3, "elp")[
                "macro_f1"
            ],
            "Default": _scores(network, default, data[default], splits, RHYTHM_LABELS, 5)["macro_f1"],
        }
        for network, paper in zip([*NETWORKS, _COUNTS], (0.644, 0.5589, 0.6424, None), strict=True)
    ]
    yield Table(
        "elp-challenge",
        "Macro F1 of the 2017 Challenge's four classes (version 3 labels), on the first of five folds over 7,491 "
        "records, with no augmentation. `elp`: 12 epochs for the CNN and 3 for the LSTMs, where the paper had up to "
        "25. Default: 5 epochs.",
        rows,
    )


def elp_tokens() -> Iterator[Table]:
    source = list(load_database("cinc2017", split="all"))
    material = corpus(None)[::8]
    splits = folds([row["label"] for row in source], 5)[:1]
    default = load_tokenizer("wave-default")
    source = [row | {"peaks": default.encode_recording(row).peaks} for row in source]
    learn = partial(EcgWaveTokenizer.train, material, preset="elp", peak_method="legacy")
    tokenizers = {
        "`elp`: P, QRS and T": learn(),
        "the same, and the RR interval": learn(fields=("P", "QRS", "T", "RR")),
        "default": default,
    }
    rows = []
    for name, tokenizer in tokenizers.items():
        data = tokenized(tokenizer, source, known_peaks=tokenizer is not default)
        report = _scores("bilstm_attention", tokenizer, data, splits, RHYTHM_LABELS, 6)
        rows.append(
            {"Tokens": name, **{label: f1(report, label) for label in RHYTHM_LABELS}, "Macro F1": report["macro_f1"]}
        )
    method = "F1 on the same fold, with the legacy peak detector and the default BiLSTM-attention for 6 epochs."
    yield Table("elp-tokens", method, rows)


def elp_af() -> Iterator[Table]:
    segments = balance_classes(load_af_segments("mitdb"))
    source = list(segments)
    elp = load_tokenizer("wave-elp")
    default = load_tokenizer("wave-default")
    data = {tokenizer: tokenized(tokenizer, source, known_peaks=True) for tokenizer in (elp, default)}
    labels = labels_of(data[elp])
    mixed = folds(labels, 10)[:2]
    apart = folds(labels, 4, [row["patient"] for row in source])
    versions = [(fold, *refitted(source, fold, known_peaks=True)) for fold in apart]

    def by_patient(network: str) -> float:
        matrices = [
            _scores(network, own, examples, [fold], AF_LABELS, 3)["confusion"] for fold, own, examples in versions
        ]
        return confusion_report(np.sum(matrices, axis=0), AF_LABELS)["accuracy"]

    rows = [
        {
            "Network": NETWORKS.get(network, network),
            "Paper (afdb)": paper,
            "`elp`": _scores(network, elp, data[elp], mixed, AF_LABELS, 6, "elp_af")["accuracy"],
            "Default": _scores(network, default, data[default], mixed, AF_LABELS, 4)["accuracy"],
            "Default, by patient": by_patient(network),
        }
        for network, paper in zip([*NETWORKS, _COUNTS], (0.9817, 0.9793, 0.9796, None), strict=True)
    ]
    yield Table(
        "elp-af",
        f"Accuracy on {len(source):,} five-second segments of MIT-BIH, half of them AF, at the annotated beats. The "
        "paper's protocol balances before it splits and **mixes patients**; we ran two of its ten folds (`elp` 6 "
        "epochs, default 4). The last column uses four folds by patient, each with a vocabulary fitted on its "
        "training side, and 3 epochs.",
        rows,
    )
