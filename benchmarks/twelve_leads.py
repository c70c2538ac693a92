"""PTB-XL: the shipped checkpoint, the autoencoder's settings, and what oversampling before the split does."""

import gzip
from collections.abc import Iterator
from typing import Any

import numpy as np

from ecg_lm import training
from ecg_lm.data import load_database
from ecg_lm.data.segments import oversample
from ecg_lm.data.short import SUPERCLASSES
from ecg_lm.io.read import as_recording
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.recipes import diagnosis as recipe
from ecg_lm.tokenization.timestep.steps import codes_of, prepare_steps

from .common import fitted
from .tables import Table

_SMALL: dict[str, Any] = {"conv_sizes": (24, 32, 48), "conv_depth": 0, "hidden_size": 24}


def diagnosis() -> Iterator[Table]:
    every, single = recipe.evaluate("diagnosis").values()
    row = {label: scores["auroc"] for label, scores in every["classes"].items()}
    row |= {"Macro AUROC": every["macro_auroc"], "Accuracy, one superclass": single["accuracy"]}
    yield Table(
        "diagnosis",
        "The shipped `diagnosis` (24 epochs on folds 1 to 8, the best on fold 9) on the records of fold 10 that have a "
        "superclass, at 100 Hz: AUROC by class. Accuracy takes the top score on records with exactly one.",
        [row | {"its macro F1": single["macro_f1"]}],
    )


def _without_autoencoder(tokenizer: Any, sample: Any) -> Any:
    """The same tokenizer, but each latent is one lead's own sample: nothing is learned or mixed."""
    window = tokenizer.vocabulary.settings["frame_size"]
    leads = tokenizer.latent_size
    arrays = {name: np.zeros_like(array) for name, array in tokenizer.vocabulary.arrays.items()}
    arrays["encoder.shortcut.weight"] = np.eye(leads, window * leads, window // 2 * leads, np.float32)
    spread = np.concatenate([example["steps"] for example in sample]).astype(np.float32).std(axis=0)
    arrays |= {"decoder.shortcut.weight": np.eye(leads, dtype=np.float32)}
    arrays |= {"whitening.forward": np.diag(1 / spread), "whitening.inverse": np.diag(spread)}
    return type(tokenizer)(vocabulary=type(tokenizer.vocabulary)(tokenizer.vocabulary.settings, arrays))


def _compression(tokenizer: Any, rows: list[Any]) -> dict[str, Any]:
    errors, zipped = [], []
    for row in rows:
        ids = tokenizer.encode_recording(row).ids
        errors.append(
            np.nanmean((tokenizer.to_signal(ids) - prepare_steps(as_recording(row), tokenizer.steps).signal) ** 2)
        )
        codes = np.diff(codes_of(ids, tokenizer.latent_size, tokenizer.latent_bits), axis=0, prepend=0)
        zipped.append(len(gzip.compress(codes.T.astype("<i2").tobytes())))
    bits = f"{tokenizer.latent_size} × {tokenizer.latent_bits}"
    return {
        "Bits a step": bits,
        "Error, mV²": f"{np.mean(errors):.5f}",
        "Bytes as ids": 8 * len(ids),
        "gzipped": int(np.mean(zipped)),
    }


def autoencoder() -> Iterator[Table]:
    split = load_database("ptbxl")
    train = list(split["train"].shard(6, 0, contiguous=False))
    held = list(split["validation"].shard(2, 0, contiguous=False))
    default = load_tokenizer("diagnosis")
    steps = recipe.labelled_steps(default, train)
    held_steps = recipe.labelled_steps(default, held)
    variants: dict[str, dict[str, Any]] = {f"latent {size}, window 9": {"latent_size": size} for size in (4, 6, 8, 12)}
    variants |= {
        "latent 8, window 5": {"frame_size": 5},
        "`paper`: latent 6, window 9": {"preset": "paper", "baseline": 1.5},
    }
    tokenizers = {
        name: training.train_timestep_tokenizer(train[::3], steps=1500, **options) for name, options in variants.items()
    }
    tokenizers["no autoencoder"] = _without_autoencoder(tokenizers["latent 12, window 9"], steps[::10])
    rows = []
    for name, tokenizer in tokenizers.items():
        model = build_model("clsa", tokenizer, SUPERCLASSES, multi_label=True, **_SMALL)
        fitted(model, steps, training.TrainSettings(6, learning_rate=5e-3), transform=recipe.cropper(tokenizer))
        auroc = recipe.crop_scores(model, tokenizer, held_steps)["all"]["macro_auroc"]
        rows.append({"Tokens": name} | _compression(tokenizer, held[:200]) | {"Macro AUROC": auroc})
    raw = [np.diff(np.rint(row["array"] * 1000), axis=0, prepend=0).T.astype("<i2").tobytes() for row in held[:200]]
    rows.append(
        {
            "Tokens": "the 16-bit samples",
            "Bits a step": "12 × 16",
            "Bytes as ids": len(raw[0]),
            "gzipped": int(np.mean([len(gzip.compress(r)) for r in raw])),
        }
    )
    yield Table(
        "autoencoder",
        "At a small size: each autoencoder had 1,500 steps, and a small CLSA 6 epochs on a sixth of folds 1 to 8; one "
        "seed. AUROC is on half of fold 9. Error (after quantisation, against the signal without its baseline) and "
        "bytes a 10-second record are on 200 of those; gzip was given each channel's differences.",
        rows,
    )


def smote() -> Iterator[Table]:
    source = [row for row in load_database("ptbxl", split="train").shard(8, 0, contiguous=False) if row["label"] >= 0]
    signals = np.stack([row["array"] for row in source])
    labels = np.array([row["label"] for row in source])
    held = np.array([row["fold"] >= 7 for row in source])
    tokenizer = training.train_timestep_tokenizer([row for row in source if row["fold"] < 7], steps=1500)
    blended, more = oversample(signals, labels, 0)
    mixed = np.random.default_rng(0).random(len(more)) < held.mean()
    protocols = {
        "split by patient, no SMOTE": (signals[~held], labels[~held], signals[held], labels[held]),
        "split by patient, then SMOTE": (*oversample(signals[~held], labels[~held], 0), signals[held], labels[held]),
        "SMOTE, then split (the paper's; **leaky**)": (blended[~mixed], more[~mixed], blended[mixed], more[mixed]),
    }
    rows = []
    for name, (x, y, test_x, test_y) in protocols.items():
        train, test = (
            [
                {"input_ids": tokenizer.encode_recording(signal, 100).ids, "labels": label}
                for signal, label in zip(*side, strict=True)
            ]
            for side in ((x, y), (test_x, test_y))
        )
        model = build_model("clsa", tokenizer, SUPERCLASSES, **_SMALL)
        report = training.evaluate(
            fitted(model, train, training.TrainSettings(99, learning_rate=5e-3, max_steps=600)), test
        )
        rows.append({"Protocol": name, "Accuracy": report["accuracy"], "Macro F1": report["macro_f1"]})
    method = (
        f"{len(source):,} one-superclass records of folds 1 to 8, a quarter held out; a vocabulary fitted on those of "
        "folds 1 to 6, and a small CLSA for 600 steps."
    )
    yield Table("smote", method, rows)
