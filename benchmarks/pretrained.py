"""`lm-v2` and `base-v2`: the linear probe, identifying people, and adapting to new recordings."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
from transformers import AutoModel

from ecg_lm.applications import embed
from ecg_lm.data import load_database
from ecg_lm.models.loading import load_pair
from ecg_lm.recipes.corpus.labelled import Corpus
from ecg_lm.recipes.language_models import PROBE_SEEDS, SHARES, probed
from ecg_lm.recipes.multitask import pooled_states
from ecg_lm.training.batches import Examples
from ecg_lm.training.language_models import new_language_model
from ecg_lm.training.objectives import ValueSummary

from .finetuning import database_folder
from .intervals import mean_auroc, pooled_share
from .measure import process_cost
from .tables import Table

# Linear probes with 1%, 10% and all of the labels, as their authors report them.
_PUBLISHED = {"HeartLang": (0.789, 0.856, 0.875), "MERL": (0.824, 0.863, 0.887), "D-BETA": (0.832, 0.884, 0.901)}
_FILES_A_FOLDER = 1000  # in PTB-XL
_FEW_FILES, _MANY_FILES = 1_000, 10_000


def _share_title(share: float) -> str:
    return f"{share:.0%} of the labels"


def probe() -> Iterator[Table]:
    model, tokenizer = load_pair("lm-v2", AutoModel)
    summary, corpus = ValueSummary(tokenizer), Corpus(tokenizer, None, 0)

    def token_values(examples: Examples) -> np.ndarray:
        return np.nan_to_num([summary(example["input_ids"]) for example in examples])

    features: dict[str, Callable[[Examples], np.ndarray]] = {
        "`lm-v2`": partial(pooled_states, model),
        "Token values": token_values,
        "The same encoder, untrained": partial(pooled_states, new_language_model(tokenizer, causal=False, seed=0)),
    }
    test = load_database("ptbxl", split="test").with_format(None)
    patients = np.array(test["patient"][:])[[bool(labels) for labels in test["labels"][:]]]
    rows: list[Mapping[str, object]] = []
    for name, function in features.items():
        truth, logits = probed(function, corpus)
        scores = {
            _share_title(share): mean_auroc(np.tile(truth, len(seeds)), np.hstack(list(seeds)), patients)
            for share, seeds in logits.items()
        }
        rows.append({"Features": name} | scores)
    for name, figures in _PUBLISHED.items():
        rows.append({"Features": f"{name}, published"} | dict(zip(map(_share_title, SHARES), figures, strict=True)))
    yield Table(
        "probe",
        f"Macro AUROC of PTB-XL's five superclasses on the {len(patients):,} records of fold 10 that have one, with "
        f"the 95% interval over patients. It is the mean over {PROBE_SEEDS} draws of the labels of folds 1 to 8, and "
        "the penalty is chosen on all of fold 9. `lm-v2` saw the signals of folds 1 to 8, whereas the published "
        "models were pretrained at other hospitals, the last two with reports.",
        rows,
    )


def identification() -> Iterator[Table]:
    records = list(load_database("ecgiddb", split="all"))
    people, days, splits = (np.array([record[name] for record in records]) for name in ("patient", "date", "split"))
    same_person = people[:, None] == people
    same_visit = same_person & (days[:, None] == days)
    asked = (same_person & ~same_visit).any(axis=1)
    groups = {"Unseen people": asked & (splits != "train"), "Everyone": asked}
    rows = []
    for name in ("base-v2", "lm-v2"):
        vectors = embed(records, model=name)
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        right = people[np.where(same_visit, -np.inf, vectors @ vectors.T).argmax(axis=1)] == people
        shares = {title: pooled_share(right[own], 1, people[own], ".2f") for title, own in groups.items()}
        rows.append({"Model": f"`{name}`"} | shares)
    counts = " and ".join(f"{own.sum()} records of {len(set(people[own]))}" for own in groups.values())
    yield Table(
        "identification",
        f"How often the nearest `embed` vector by cosine, among ECG-ID's {len(records)} records of {len(set(people))} "
        f"people but those of the same visit, is the same person's. The columns ask for {counts} people with several "
        "visits. `lm-v2` and `base-v2` were trained on the people who are not unseen, so the last column flatters.",
        rows,
    )


def pretraining_memory() -> Iterator[Table]:
    rows, folders = [], sorted((database_folder("ptbxl") / "records100").iterdir())
    for files in (_FEW_FILES, _MANY_FILES):
        with tempfile.TemporaryDirectory() as folder:
            options = ("--base", "base-v2", "--epochs", 1, "--output", folder)
            cost = process_cost("pretrain", *folders[: files // _FILES_A_FOLDER], *options)
        rows.append({"Recordings": files, "Peak MB": cost.megabytes, "Seconds": round(cost.seconds)})
    method = "The whole of `ecg-lm pretrain --base base-v2 --epochs 1` on PTB-XL's WFDB files, with their tokenizing."
    yield Table("pretraining-memory", method, rows)
