"""The language models: perplexity beside a count model, what pretraining gains, and BPE."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSequenceClassification

import ecg_lm
from ecg_lm import training
from ecg_lm.data import load_database
from ecg_lm.data.short import RHYTHM_LABELS
from ecg_lm.models.families import label_settings
from ecg_lm.models.loading import load_pair, load_tokenizer
from ecg_lm.pretraining.starts import LEGACY_WINDOW, legacy_language_model
from ecg_lm.recipes.corpus.sources import rows
from ecg_lm.recipes.legacy import language as recipe
from ecg_lm.tokenization.counts import count_vectors
from ecg_lm.training.batches import Example, Examples
from ecg_lm.training.metrics import classification_report
from ecg_lm.vocabulary import train_bpe

from .common import f1, fitted, folds, labels_of, logistic_regression, take, tokenized
from .count_model import CountModel
from .tables import Table

_EPOCHS = 8


def _perplexities(losses: pd.DataFrame, column: str) -> str:
    """Pooled over tokens, and in brackets the mean over patients."""
    each = losses.groupby("patient")[[column, "tokens"]].sum()
    pooled = np.exp(each[column].sum() / each["tokens"].sum())
    return f"{pooled:.2f} ({np.exp(each[column] / each['tokens']).mean():.2f})"


def perplexity() -> Iterator[Table]:
    model, tokenizer = load_pair("lm-causal", AutoModelForCausalLM)
    distinct = {id(window): window for window in recipe.corpus(tokenizer, None)}  # repeats would spoil the discount
    counts = CountModel(tokenizer, list(distinct.values()))
    tuning = rows("cinc2017", None, "validation") + [
        row | {"array": row["array"][:, 0]} for row in rows("svdb", None, "test")
    ]
    counts.fit_weights([recipe.lead_windows(tokenizer, [row]) for row in tuning])
    table = []
    for name, (source, step) in recipe.held_out_rows(None).items():
        recordings = [recipe.lead_windows(tokenizer, [row]) for row in source]
        scored = [window for windows in recordings for window in windows][::step]
        patients = np.repeat([row["patient"] for row in source], [len(windows) for windows in recordings])[::step]
        losses = pd.DataFrame(recipe.next_token_losses(model, scored), columns=["`lm-causal`", "tokens"])
        losses["Counts, same window"] = [counts.losses([window])[0][1] for window in scored]
        whole = [pair for windows in recordings for pair in counts.losses(windows)][::step]
        losses[["Trigram", "Counts, whole recording"]] = whole
        columns = ("`lm-causal`", "Counts, same window", "Counts, whole recording", "Trigram")
        table.append({"Data": name} | {c: _perplexities(losses.assign(patient=patients), c) for c in columns})
    yield Table(
        "perplexity",
        "Perplexity a token on unseen patients, with the mean over them in brackets. The count model mixes Kneser-Ney "
        "counts of the same training windows, given the tokens just before and the same field in the last 8 beats, "
        "with the recording's own counts so far: those of the model's window of 32 beats, or of all that came before. "
        "Its weights were fitted on the Challenge's validation records and svdb's test records.",
        table,
    )


def _crop(example: Example, rng: np.random.Generator | None = None) -> Example:
    """The first 64 beats, since attention costs the square of the length."""
    return {"input_ids": example["input_ids"][: 2 * LEGACY_WINDOW - 3], "labels": example["labels"]}


def _classifier(pretrained: bool, seed: int) -> Any:
    path = ecg_lm.pretrained("lm")
    labels = label_settings(RHYTHM_LABELS)
    torch.manual_seed(seed)
    if pretrained:
        return AutoModelForSequenceClassification.from_pretrained(path, **labels)
    model = AutoModelForSequenceClassification.from_config(AutoConfig.from_pretrained(path, **labels))
    start = legacy_language_model(load_tokenizer("lm"), False, seed)  # where pretraining itself began
    model.base_model.load_state_dict(start.base_model.state_dict())
    return model


def pretraining() -> Iterator[Table]:
    tokenizer = load_tokenizer("lm")
    splits = load_database("cinc2017")
    train, validation, test = (
        [_crop(example) for example in tokenized(tokenizer, splits[name])] for name in ("train", "validation", "test")
    )
    tenths, table = folds(labels_of(train), 10), []

    def score(model: Any, data: Examples) -> float:
        return f1(training.evaluate(model, data), *RHYTHM_LABELS[:3])

    def tuned(pretrained: bool, seed: int) -> tuple[float, float]:
        settings = training.TrainSettings(_EPOCHS, 16, 1e-3, class_weights="sqrt", seed=seed)
        model = fitted(_classifier(pretrained, seed), take(train, tenths[seed][1]), settings)
        return score(model, validation), score(model, test)

    def counted(seed: int) -> tuple[float, float]:
        def vectors(data: Examples) -> np.ndarray:
            return np.sqrt(count_vectors((example["input_ids"] for example in data), len(tokenizer)))

        few = take(train, tenths[seed][1])
        model = logistic_regression(C=0.01, class_weight="balanced").fit(vectors(few), labels_of(few))
        held, tested = (
            classification_report(labels_of(data), model.predict(vectors(data)), RHYTHM_LABELS)
            for data in (validation, test)
        )
        return f1(held, *RHYTHM_LABELS[:3]), f1(tested, *RHYTHM_LABELS[:3])

    starts: dict[str, Callable[[int], tuple[float, float]]] = {
        "`lm`": partial(tuned, True),
        "The same model, from scratch": partial(tuned, False),
        "Logistic regression on token counts": counted,
    }
    for name, run in starts.items():
        held, tested = np.transpose([run(seed) for seed in range(3)])
        by_seed = ", ".join(f"{value:.3f}" for value in tested)
        table.append({"Start": name, "Validation F1": held.mean(), "Test F1": tested.mean(), "Test, by seed": by_seed})
    yield Table(
        "pretraining",
        f"Mean F1 of normal, AF and other on the 2017 Challenge, after {_EPOCHS} epochs on a tenth of the training "
        f"split's labels ({len(tenths[0][1])} records, other ones for each of 3 seeds). Pretraining saw the training "
        "split's signals, and none of the validation or test split's.",
        table,
    )


def bpe() -> Iterator[Table]:
    train = rows("mitdb", None, "ds1") + rows("svdb", None, "train")
    test = rows("mitdb", None, "ds2")
    table = []
    for name, step in (("wave-compact", 1), ("wave-elp", 4)):
        tokenizer = load_tokenizer(name)
        merged = train_bpe(tokenizer, train[::step])
        texts = [tokenizer.encode_recording(row) for row in test[::step]]
        before = sum(len(text.ids) for text in texts)
        beats = sum(len(text.peaks) for text in texts)
        after = sum(len(merged.encode(tokenizer.decode(text.ids.tolist()), add_special_tokens=False)) for text in texts)
        row = {"Vocabulary": name, "Tokens a beat": before / beats, "After BPE": after / beats}
        table.append(row | {"Shorter by": f"{1 - after / before:.0%}"})
    method = "Up to 8,000 merges learned on DS1 and svdb's training split, applied to DS2; a quarter of each for `elp`."
    yield Table("bpe", method, table, 2)
