"""The language models: perplexity beside a trigram model, what pretraining gains, and BPE."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from transformers import AutoConfig, AutoModelForSequenceClassification

import ecg_lm
from ecg_lm import training
from ecg_lm.data import load_database
from ecg_lm.data.short import RHYTHM_LABELS
from ecg_lm.models.families import label_settings
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.recipes import language as recipe
from ecg_lm.recipes.sources import rows
from ecg_lm.training.batches import Example, Examples
from ecg_lm.vocabulary import train_bpe

from .common import f1, fitted, folds, labels_of, take, tokenized
from .tables import Table

_DISCOUNT = 0.75
_EPOCHS = 8


class Trigram:
    """Interpolated Kneser-Ney. It knows which field comes next, so it wastes nothing on the others."""

    def __init__(self, tokenizer: Any, data: Examples) -> None:
        self.choices = {token: len(span) for span in tokenizer.field_ids.values() for token in span}
        self.size = len(tokenizer)
        triples = Counter(gram for example in data for gram in self._grams(example))
        self.counts = [triples, Counter(gram[1:] for gram in triples)]
        self.totals: list[Counter[Any]] = [Counter(), Counter()]
        self.kinds: list[Counter[Any]] = [Counter(), Counter()]
        for order, counts in enumerate(self.counts):
            for gram, count in counts.items():
                self.totals[order][gram[:-1]] += count
                self.kinds[order][gram[:-1]] += 1

    @staticmethod
    def _grams(example: Example) -> Iterator[tuple[int, ...]]:
        ids = example["input_ids"][:-1].tolist()
        return zip([ids[0], *ids], ids, ids[1:], strict=False)

    def _probability(self, gram: tuple[int, ...]) -> float:
        value = 1 / self.choices.get(gram[-1], self.size)
        for order in (1, 0):
            if total := self.totals[order][gram[order:-1]]:
                kept = max(self.counts[order][gram[order:]] - _DISCOUNT, 0)
                value = (kept + _DISCOUNT * self.kinds[order][gram[order:-1]] * value) / total
        return value

    def perplexity(self, data: Examples) -> float:
        return float(np.exp(-np.mean(np.log([self._probability(gram) for e in data for gram in self._grams(e)]))))


def perplexity() -> Iterator[Table]:
    tokenizer = load_tokenizer("lm-causal")
    distinct = {id(window): window for window in recipe.corpus(tokenizer, None)}  # repeats would spoil the discount
    trigram, ours = Trigram(tokenizer, list(distinct.values())), recipe.evaluate_causal("lm-causal")
    table = []
    for name, data in recipe.held_out(tokenizer, None).items():
        mine, plain = ours[name]["perplexity"], trigram.perplexity(data)
        table.append({"Data": name, "`lm-causal`": mine, "Trigram": plain, "Lower by": f"{1 - mine / plain:.0%}"})
    method = "Perplexity a token on unseen patients. The trigram model (Kneser-Ney) counts the same training windows."
    yield Table("perplexity", method, table, 2)


def _crop(example: Example, rng: np.random.Generator | None = None) -> Example:
    """The first 64 beats, since attention costs the square of the length."""
    return {"input_ids": example["input_ids"][: 2 * recipe.WINDOW - 3], "labels": example["labels"]}


def _classifier(pretrained: bool, seed: int) -> Any:
    path, labels = ecg_lm.pretrained("lm"), label_settings(RHYTHM_LABELS)
    torch.manual_seed(seed)
    if pretrained:
        return AutoModelForSequenceClassification.from_pretrained(path, **labels)
    model = AutoModelForSequenceClassification.from_config(AutoConfig.from_pretrained(path, **labels))
    start = recipe.build_language_model(load_tokenizer("lm"), False, seed)  # where pretraining itself began
    model.base_model.load_state_dict(start.base_model.state_dict())
    return model


def pretraining() -> Iterator[Table]:
    tokenizer, splits = load_tokenizer("lm"), load_database("cinc2017")
    train, validation, test = (
        [_crop(example) for example in tokenized(tokenizer, splits[name])] for name in ("train", "validation", "test")
    )
    tenths, table = folds(labels_of(train), 10), []

    def score(model: Any, data: Examples) -> float:
        return f1(training.evaluate(model, data), *RHYTHM_LABELS[:3])

    for name, pretrained in (("`lm`", True), ("the same model, from scratch", False)):
        scores = []
        for seed in range(3):
            settings = training.TrainSettings(_EPOCHS, 16, 1e-3, class_weights="sqrt", seed=seed)
            model = fitted(_classifier(pretrained, seed), take(train, tenths[seed][1]), settings)
            scores.append((score(model, validation), score(model, test)))
        held, tested = np.transpose(scores)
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
    train, test, table = rows("mitdb", None, "ds1") + rows("svdb", None, "train"), rows("mitdb", None, "ds2"), []
    for name, step in (("wave-compact", 1), ("wave-elp", 4)):
        tokenizer = load_tokenizer(name)
        merged, texts = train_bpe(tokenizer, train[::step]), [tokenizer.encode_recording(row) for row in test[::step]]
        before, beats = sum(len(text.ids) for text in texts), sum(len(text.peaks) for text in texts)
        after = sum(len(merged.encode(tokenizer.decode(text.ids.tolist()), add_special_tokens=False)) for text in texts)
        row = {"Vocabulary": name, "Tokens a beat": before / beats, "After BPE": after / beats}
        table.append(row | {"Shorter by": f"{1 - after / before:.0%}"})
    method = "Up to 8,000 merges learned on DS1 and svdb's training split, applied to DS2; a quarter of each for `elp`."
    yield Table("bpe", method, table, 2)
