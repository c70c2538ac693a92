"""The ELP paper's three tables, by its protocol and by patient. Runs that `results/runs/elp` holds are not repeated."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import normalize

from ecg_lm import EcgWaveTokenizer, detect_r_peaks, training
from ecg_lm.data import balance_classes, load_af_segments, load_database
from ecg_lm.data.database import Row
from ecg_lm.data.holter import BEAT_LABELS
from ecg_lm.data.segments import AF_LABELS
from ecg_lm.data.short import RHYTHM_LABELS
from ecg_lm.models import build_model
from ecg_lm.training.metrics import confusion_report

from .common import Fold, folds, recorded, remembered, take
from .intervals import with_interval
from .tables import ROOT, Table

NETWORKS = {"cnn": "CNN", "bilstm": "BiLSTM", "bilstm_attention": "BiLSTM-attention"}
_COUNTS = "Count vectors"
_PAPER, _BY_PATIENT = "paper", "by-patient"
_TITLES = {_PAPER: "The paper's split", _BY_PATIENT: "By patient"}
_CLUSTERED_BEATS = 10_000
_CURVE = (20, 64, 256, 1024)


@dataclass(frozen=True, eq=False)
class Experiment:
    """One of the paper's tables.

    Attributes:
        load: Gives rows with `array`, `sampling_rate`, `peaks`, `patient`, and `label` or `beat_labels`.
        paper: The paper's `metric` for each of `NETWORKS`.
        splits: For each protocol: its number of folds, and how many of those the CNN and the two LSTMs run.
        patience: Validation is flat after so many epochs without a gain.
        settings: Of the vocabulary, where they are not the defaults.
        slow: The networks that learn little for longer than that at first, and so are never stopped early.
    """

    name: str
    load: Callable[[], list[Row]]
    classes: Sequence[str]
    metric: str
    cnn_preset: str
    paper: tuple[float, float, float]
    splits: dict[str, tuple[int, int, int]]
    patience: int
    settings: dict[str, Any] = field(default_factory=dict)
    slow: tuple[str, ...] = ()


def _records() -> list[Row]:
    rows = load_database("mitdb", split="all").select_columns(
        ["array", "sampling_rate", "peaks", "patient", "beat_labels"]
    )
    return [row | {"array": row["array"][:, 0].copy()} for row in rows]


def _challenge_records() -> list[Row]:
    rows = list(load_database("cinc2017", split="all"))
    peaks = remembered("elp/challenge-peaks", lambda: [detect_r_peaks(r["array"], r["sampling_rate"]) for r in rows])
    return [row | {"peaks": own} for row, own in zip(rows, peaks, strict=True)]


def _af_segments() -> list[Row]:
    return list(balance_classes(load_af_segments("mitdb")))


BEATS = Experiment(
    "beats", _records, BEAT_LABELS, "accuracy", "elp_beat", (0.97, 0.9696, 0.97),
    {_PAPER: (10, 1, 1), _BY_PATIENT: (2, 1, 1)}, patience=2,
)  # fmt: skip
CHALLENGE = Experiment(
    "challenge", _challenge_records, RHYTHM_LABELS, "macro_f1", "elp", (0.644, 0.5589, 0.6424),
    {_PAPER: (5, 1, 1)}, patience=4, slow=("bilstm",),
    settings={"upright": True, "windows_ms": [[-550, -50], [-60, 90], [100, 600]]},
)  # fmt: skip
AF = Experiment(
    "af", _af_segments, AF_LABELS, "accuracy", "elp_af", (0.9817, 0.9793, 0.9796),
    {_PAPER: (10, 3, 1), _BY_PATIENT: (3, 3, 3)}, patience=4,
)  # fmt: skip


@cache
def _data(experiment: Experiment) -> tuple[list[Row], np.ndarray, np.ndarray]:
    """The rows, and each example's label and patient. An example is a beat where beats have labels, or else a row."""
    rows = experiment.load()
    labels = [np.atleast_1d(row["beat_labels"] if experiment is BEATS else row["label"]) for row in rows]
    patients = np.repeat([row["patient"] for row in rows], [len(own) for own in labels])
    return rows, np.concatenate(labels).astype(int), np.unique(patients, return_inverse=True)[1]


@cache
def _folds(experiment: Experiment, protocol: str) -> list[Fold]:
    _, labels, patients = _data(experiment)
    return folds(labels, experiment.splits[protocol][0], patients if protocol == _BY_PATIENT else None)


def _training_rows(experiment: Experiment, train: np.ndarray) -> list[Row]:
    """Where beats are the examples, each record keeps the peaks of its training beats."""
    rows, labels, _ = _data(experiment)
    if experiment is not BEATS:
        return take(rows, train)
    kept = np.split(np.isin(np.arange(len(labels)), train), np.cumsum([len(row["peaks"]) for row in rows])[:-1])
    return [row | {"peaks": row["peaks"][own]} for row, own in zip(rows, kept, strict=True) if own.any()]


@cache
def _vocabulary(experiment: Experiment, protocol: str, number: int, clusters: int | None) -> Any:
    """Fitted on a fold's training side. Unless `clusters` is given, the first fold's elbow chooses it for all."""
    if clusters is None and number:
        clusters = len(_vocabulary(experiment, protocol, 0, None).codebooks["P"])

    def fit() -> Any:
        rows = _training_rows(experiment, _folds(experiment, protocol)[number][0])
        options: dict[str, Any] = {"clusters": clusters or "elbow", "max_beats": _CLUSTERED_BEATS, "held_out": ()}
        return EcgWaveTokenizer.train(rows, preset="elp", **options, **experiment.settings).vocabulary

    name = f"elp/{experiment.name}-{protocol}-{number}-vocabulary-{clusters or 'elbow'}"
    return EcgWaveTokenizer(vocabulary=remembered(name, fit))


@cache
def _sequences(experiment: Experiment, protocol: str, number: int, clusters: int | None) -> list[np.ndarray]:
    """Each example's ids in a fold's vocabulary, without `[CLS]` and `[SEP]`."""
    tokenizer = _vocabulary(experiment, protocol, number, clusters)
    encoded = [tokenizer.encode_recording(row, peaks=row["peaks"]) for row in _data(experiment)[0]]
    if experiment is BEATS:
        return [beat for tokens in encoded for beat in tokens.ids[tokens.beat_index >= 0].reshape(-1, 3)]
    return [tokens.ids for tokens in encoded]


def _by_counts(experiment: Experiment, protocol: str, number: int, clusters: int | None = None) -> np.ndarray:
    """A fold's test answers, by logistic regression on the square roots of the tokens' shares."""
    sequences, labels = _sequences(experiment, protocol, number, clusters), _data(experiment)[1]
    train, test = _folds(experiment, protocol)[number]
    owners = np.arange(len(sequences)).repeat([len(ids) for ids in sequences])
    shares = normalize(sparse.csr_array((np.ones(len(owners)), (owners, np.concatenate(sequences)))), "l1").sqrt()
    return LogisticRegression(C=10, max_iter=300).fit(shares[train], labels[train]).predict(shares[test])


def _by_network(experiment: Experiment, protocol: str, number: int, network: str) -> tuple[np.ndarray, int]:
    """A fold's test answers at the epoch that was best on a part of the training side, and the epochs that were run."""
    torch.set_flush_denormal(True)  # a CPU is slow on the faint gradients of a long run
    _, labels, patients = _data(experiment)
    rest, test = _folds(experiment, protocol)[number]
    inner = folds(labels[rest], 4, patients[rest]) if protocol == _BY_PATIENT else folds(labels[rest], 10)
    sequences = _sequences(experiment, protocol, number, None)
    examples = [{"input_ids": ids, "labels": label} for ids, label in zip(sequences, labels, strict=True)]
    train, validation = (take(examples, rest[side]) for side in inner[0])
    preset = experiment.cnn_preset if network == "cnn" else "elp"
    model = build_model(network, _vocabulary(experiment, protocol, number, None), experiment.classes, preset=preset)
    history = training.train(
        model,
        train,
        training.TrainSettings.from_preset("elp", patience=None if network in experiment.slow else experiment.patience),
        validate=lambda model: {"score": training.evaluate(model, validation)[experiment.metric]},
        state_dir=ROOT / "runs" / "elp" / f"{experiment.name}-{protocol}-{number}-{network}",
    )
    return np.argmax(training.predict(model, take(examples, test)), axis=1), len(history)


def _score(experiment: Experiment, truth: np.ndarray, answers: np.ndarray, weights: np.ndarray | None = None) -> float:
    classes = len(experiment.classes)
    matrix = np.bincount(truth * classes + answers, weights, classes**2).reshape(classes, classes)
    return confusion_report(matrix, experiment.classes)[experiment.metric]


def _cell(experiment: Experiment, protocol: str, answers: Sequence[np.ndarray]) -> str:
    """The score over the first folds together, its interval over patients, and by patient the mean over them."""
    tested = np.concatenate([test for _, test in _folds(experiment, protocol)[: len(answers)]])
    truth, patients = (column[tested] for column in _data(experiment)[1:])
    found = np.concatenate(answers)
    cell = with_interval(partial(_score, experiment, truth, found), patients)
    if protocol == _PAPER:
        return cell
    person = np.unique(patients, return_inverse=True)[1]
    return f"{cell} ({np.mean(np.bincount(person, found == truth) / np.bincount(person)):.3f})"


def _table(experiment: Experiment, data: str) -> Table:
    paper = dict(zip(NETWORKS, experiment.paper, strict=True))
    rows = {name: {"Network": title, "Paper": paper[name]} for name, title in NETWORKS.items()}
    counts: dict[str, Any] = {"Network": _COUNTS}
    commonest: dict[str, Any] = {"Network": "The commonest class"}
    labels, notes = _data(experiment)[1], []
    for protocol, (total, of_cnn, of_lstms) in experiment.splits.items():
        key, title = f"elp/{experiment.name}-{protocol}", _TITLES[protocol]
        epochs = []
        for network in NETWORKS:
            runs = [
                recorded(f"{key}-{number}-{network}", partial(_by_network, experiment, protocol, number, network))
                for number in range(of_cnn if network == "cnn" else of_lstms)
            ]
            rows[network][title] = _cell(experiment, protocol, [answers for answers, _ in runs]) if runs else "not run"
            epochs += [count for _, count in runs]
        counted = [recorded(f"{key}-{n}-counts", partial(_by_counts, experiment, protocol, n)) for n in range(of_cnn)]
        counts[title] = _cell(experiment, protocol, counted)
        sides = _folds(experiment, protocol)[:of_cnn]
        guesses = [np.full(len(test), np.bincount(labels[train]).argmax()) for train, test in sides]
        commonest[title] = _cell(experiment, protocol, guesses)
        clusters = len(_vocabulary(experiment, protocol, 0, None).codebooks["P"])
        fewer = "" if of_lstms == of_cnn else f" ({of_lstms or 'none'} for the LSTMs)"
        span = " to ".join(map(str, sorted({min(epochs), max(epochs)})))
        notes.append(f"{title}: {of_cnn} of {total} folds{fewer}, {clusters} clusters, {span} epochs.")
    method = f"{data.format(len(labels))} {' '.join(notes)} The patience is {experiment.patience}."
    for network in experiment.slow:
        method += f" The {NETWORKS[network]} was scored twice: stopped early it did far worse, so here it is not."
    return Table(f"elp-{experiment.name}", method, [*rows.values(), counts, commonest])


def elp_beats() -> Iterator[Table]:
    yield _table(BEATS, "Accuracy on five classes of MIT-BIH's {:,} annotated beats, each read alone.")


def elp_challenge() -> Iterator[Table]:
    data = (
        "Macro F1 on four classes of {:,} records of the 2017 Challenge, with version 3 of its labels. It names no "
        "patients, so each record counts as one. The peak detector learned from a fifth of the signals."
    )
    yield _table(CHALLENGE, data)


def elp_af() -> Iterator[Table]:
    data = (
        "Accuracy on {:,} five-second segments of MIT-BIH at the annotated beats, balanced to half AF before they are "
        "split. The paper's are from afdb."
    )
    yield _table(AF, data)


def elp_clusters() -> Iterator[Table]:
    rows = []
    for title, experiment in {"Beats": BEATS, "The 2017 Challenge": CHALLENGE, "AF in five seconds": AF}.items():
        for protocol in experiment.splits:
            row: dict[str, Any] = {"Task": title, "Split": _TITLES[protocol]}
            truth = _data(experiment)[1][_folds(experiment, protocol)[0][1]]
            for clusters in _CURVE:
                run = partial(_by_counts, experiment, protocol, 0, clusters)
                answers = recorded(f"elp/{experiment.name}-{protocol}-0-counts-{clusters}", run)
                row[f"{clusters:,}"] = _score(experiment, truth, np.array(answers))
            rows.append(row)
    yield Table("elp-clusters", "The score of count vectors by the number of clusters, on each first fold.", rows)
