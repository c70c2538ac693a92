"""The rhythm model: cross-validated on the 2017 Challenge, on Holter records, and from beat times alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ecg_lm import training
from ecg_lm.data import load_database
from ecg_lm.data.holter import rhythm_at
from ecg_lm.data.segments import AF_LABELS
from ecg_lm.data.short import RHYTHM_LABELS
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.recipes.legacy.rhythm import recipe as rhythm
from ecg_lm.training.examples import beat_examples
from ecg_lm.training.metrics import Report, classification_report, patients_report

from .common import f1, fitted, folds, held_out_logits, labels_of
from .tables import Table


def challenge() -> Iterator[Table]:
    data, others = rhythm.material(load_tokenizer("beats"), None, 0)
    tested, logits = held_out_logits(data, folds(labels_of(data), 5), lambda train: rhythm.fit(train + others, 0))
    report = classification_report(labels_of(data)[tested], logits.argmax(1), RHYTHM_LABELS)
    row = {label: f1(report, label) for label in RHYTHM_LABELS}
    row |= {"Mean of the first three": f1(report, *RHYTHM_LABELS[:3]), "Macro F1": report["macro_f1"]}
    yield Table(
        "challenge",
        f"F1 of the `rhythm` recipe ({rhythm.EPOCHS} epochs), pooled over five folds of 7,491 records of the 2017 "
        "Challenge, with version 3 labels. The Challenge does not identify people, so folds are by record. A tenth of "
        "these records was used to choose the recipe.",
        [row],
    )


def _af_row(scores: Report) -> dict[str, Any]:
    pooled = {name.capitalize(): scores[name] for name in ("sensitivity", "specificity", "precision", "f1")}
    return pooled | {"Mean F1 over patients": scores["patient_mean_f1"], "Patients with AF": scores["patients"]}


def holter_af() -> Iterator[Table]:
    rows = [{"Data": name} | _af_row(report["classes"]["af"]) for name, report in rhythm.evaluate("rhythm").items()]
    method = "AF episodes of the shipped `rhythm` on DS2, which it never saw, second by second. Flutter is not AF."
    yield Table("holter-af", method, rows)


def timing_af() -> Iterator[Table]:
    tokenizer = load_tokenizer("wave-timing")
    data = []
    patients = []
    for row in load_database("afdb", split="all", signals=False):
        peaks, rate = row["peaks"], row["sampling_rate"]
        cuts = np.searchsorted(peaks, np.arange(0, peaks[-1], 60 * rate)[1:])
        for minute, in_af in zip(np.split(peaks, cuts), np.split(rhythm_at(row, peaks) == "AFIB", cuts), strict=True):
            if len(minute):
                data += beat_examples(tokenizer.encode_recording(None, rate, peaks=minute), in_af.astype(int), 2000)
                patients.append(row["patient"])
    matrices = []
    for train, test in folds([int((example["labels"] == 1).any()) for example in data], 5, patients):
        model = build_model("bilstm_attention", tokenizer, AF_LABELS, per_token=True, embedding_size=32, hidden_size=32)
        fitted(model, [data[i] for i in train], training.TrainSettings(2, learning_rate=5e-3, class_weights="balanced"))
        for name in {patients[i] for i in test}:
            matrices.append(training.evaluate(model, [data[i] for i in test if patients[i] == name])["confusion"])
    yield Table(
        "timing-af",
        "Every beat of afdb's 25 records, from the machine-detected beat times alone, pooled over five folds by "
        "patient. Each minute is tokenized and scored alone, so no beat has more than 60 s of context. Flutter is "
        "not AF. BiLSTM-attention, 2 epochs.",
        [_af_row(patients_report(list(np.array(matrices)), AF_LABELS)["classes"]["af"])],
    )
