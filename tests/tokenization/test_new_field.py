"""Follows "Adding a token field" in docs/architecture.md."""

import numpy as np
import pytest

from ecg_lm import EcgError, EcgWaveTokenizer
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.tokenization.quantizing import Scale
from ecg_lm.tokenization.wave import fields, groups, measuring
from ecg_lm.tokenization.wave.measuring import SPANS
from tests.helpers import synthetic

X, _ = synthetic(40)


def declare(monkeypatch, *names):
    new = [fields.Field(name, "of `SIZE`", "The T wave's mean", Scale(-0.5, 0.5, 40), "T") for name in names]
    monkeypatch.setitem(fields.WORDS, "beat_lead", (*fields.WORDS["beat_lead"], *new))
    for field in new:
        monkeypatch.setitem(fields.FIELDS, field.name, field)


def measure(monkeypatch, *names):
    def lead_values(beats, merit, places):
        values = measuring.lead_values(beats, merit, places)
        return values | dict.fromkeys(names, beats[:, SPANS["T"]].mean(axis=1) / np.exp(values["SIZE"]))

    monkeypatch.setattr(groups, "lead_values", lead_values)


def train():
    return EcgWaveTokenizer.train([X], 250, preset="v2", clusters=4)


def test_a_new_field_reaches_the_model_and_leaves_saved_ids_alone(monkeypatch):
    before = load_tokenizer("wave-v2").encode_recording(X, 250).ids
    declare(monkeypatch, "upT")
    measure(monkeypatch, "upT")
    tokenizer = train()
    upright, inverted = (tokenizer.beat_ids(tokenizer.encode_recording(x, 250), "upT") for x in (X, -X))
    assert upright.min() > inverted.max()
    table = build_model("encoder", tokenizer, ["a", "b"]).get_input_embeddings().weight
    assert not table[upright[0]].equal(table[inverted[0]])
    assert np.array_equal(load_tokenizer("wave-v2").encode_recording(X, 250).ids, before)


def test_a_field_without_values_is_named(monkeypatch):
    declare(monkeypatch, "TMEAN")
    with pytest.raises(EcgError, match="TMEAN"):
        train().encode_recording(X, 250)


def test_too_many_fields_for_the_embeddings_are_refused(monkeypatch):
    names = [f"MORE{letter}" for letter in "ABCDEFGHIJ"]
    declare(monkeypatch, *names)
    measure(monkeypatch, *names)
    with pytest.raises(EcgError, match="VECTOR_SIZE"):
        build_model("encoder", train(), ["a", "b"])
