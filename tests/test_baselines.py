"""A baseline that cheats, or is needlessly weak, would misstate the models beside it."""

from pathlib import Path

import numpy as np
import torch

from benchmarks.count_model import CountModel
from benchmarks.nine_rhythms import _convolved
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.tokenization.encoding import with_special_tokens

TOKENIZER = load_tokenizer(Path(__file__).parent / "saved" / "v1" / "tokenizers" / "wave")


def window(rng, repeat):
    """Thirty beats: all the same, or each drawn anew."""
    columns = [np.resize(rng.choice(span, 1 if repeat else 30), 30) for span in TOKENIZER.field_ids.values()]
    return {"input_ids": with_special_tokens(np.stack(columns, axis=1).ravel())}


def test_the_count_model_learns_repeats_and_cannot_foresee_chance():
    rng = np.random.default_rng(0)
    model = CountModel(TOKENIZER, [window(rng, i % 2) for i in range(60)])
    model.fit_weights([[window(rng, i % 2)] for i in range(20)])
    (_, repeated), (_, drawn) = (model.losses([window(rng, repeat)])[0] for repeat in (True, False))
    chance = 30 * sum(np.log(len(span)) for span in TOKENIZER.field_ids.values())
    assert repeated < 0.35 * chance
    assert drawn > 0.97 * chance


def test_the_quick_convolutions_are_the_cnns_own():
    model = build_model("feature_cnn", TOKENIZER, ["a", "b"], preset="paper")
    features, layers = torch.randn(5, model.config.num_features), model.backbone.layers
    torch.testing.assert_close(_convolved(layers, features), layers(features))
