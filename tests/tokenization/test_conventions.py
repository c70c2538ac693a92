"""Beat times, truncation, generated text and retraining, as a user of transformers would call for them."""

import hashlib

import numpy as np
import pandas as pd
import pytest
import torch
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st
from transformers import DataCollatorForLanguageModeling, DataCollatorWithPadding, pipeline

from ecg_lm import EcgError, detect_r_peaks
from ecg_lm.io.recording import BeatTimes
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import ROOT, synthetic, twelve_leads

V2 = load_tokenizer("wave-v2")
X, _ = synthetic(20)
TWELVE = twelve_leads(14)
A = np.cumsum([100, 200, 210, 120, 290, 200, 5000, 205, 195])
B = A[:5] + 7
ROWS = [{"peaks": peaks.tolist(), "sampling_rate": 250} for peaks in (A, B)]


def test_the_ids_of_beat_times_stay():
    ids = V2(peaks=A, sampling_rate=250)["input_ids"]
    assert V2.decode(ids).split().count("[NOISE]") == 1
    assert hashlib.sha256(np.array(ids, "<i8").tobytes()).hexdigest()[:12] == "bc434031f37b"


@pytest.mark.parametrize("name", ["wave-v2", ROOT / "tests/saved/v1/tokenizers/timing"], ids=["v2", "timing"])
def test_beat_times_in_every_calling_convention(name):
    tokenizer, rows = load_tokenizer(name), Dataset.from_list(ROWS)
    a, b = (tokenizer(peaks=peaks, sampling_rate=250)["input_ids"] for peaks in (A, B))
    singles = [
        tokenizer(ROWS[0])["input_ids"],
        tokenizer({"peaks": A}, sampling_rate=250)["input_ids"],
        tokenizer(BeatTimes(A, 250))["input_ids"],
        tokenizer(peaks=torch.tensor(A), sampling_rate=250)["input_ids"],
        tokenizer(peaks=pd.Series(A, index=A), sampling_rate=250)["input_ids"],
        tokenizer.encode(peaks=A.tolist(), sampling_rate=250),
        tokenizer.encode(ROWS[0]),
    ]
    assert singles == [a] * len(singles)
    assert tokenizer.tokenize(peaks=A, sampling_rate=250) == tokenizer.convert_ids_to_tokens(a[1:-1])
    batches = [
        tokenizer(peaks=[A, B], sampling_rate=250),
        tokenizer(peaks=rows["peaks"], sampling_rate=rows["sampling_rate"]),
        tokenizer(ROWS),
        tokenizer(iter(ROWS)),
        tokenizer(rows),
        tokenizer(rows[:]),
        tokenizer(rows.to_pandas()),
        rows.map(tokenizer)[:],
        rows.map(tokenizer, batched=True)[:],
    ]
    assert [batch["input_ids"] for batch in batches] == [[a, b]] * len(batches)
    assert [tokens.ids.tolist() for tokens in tokenizer.encode_batch(rows)] == [a[1:-1], b[1:-1]]
    assert tokenizer(ROWS, padding=True, return_tensors="pt")["input_ids"].shape == (2, len(a))


def test_a_batch_may_mix_signals_beat_times_and_text():
    batch = [ROWS[0], {"array": TWELVE, "sampling_rate": 100}, "RR3 STEP4", ROWS[1]]
    assert V2(batch)["input_ids"] == [V2(item)["input_ids"] for item in batch]


@pytest.mark.parametrize(
    ("name", "arguments", "cause"),
    [
        ("wave-v2", {"peaks": A}, "sampling rate"),
        ("wave-v2", {"peaks": A / 250, "sampling_rate": 250}, "whole sample"),
        ("wave-v2", {"peaks": 5, "sampling_rate": 250}, "flat list"),
        ("wave-v2", {"text": ROWS[0], "peaks": B}, "Leave peaks"),
        ("wave-elp", {"text": ROWS[0]}, "wave-v2"),
        ("timestep-one-lead", {"text": ROWS[0]}, "wave-v2"),
        ("timestep-one-lead", {"peaks": A, "sampling_rate": 250}, "wave-v2"),
    ],
)
def test_beat_times_that_cannot_be_read(name, arguments, cause):
    with pytest.raises(EcgError, match=cause):
        load_tokenizer(name)(**arguments)


@given(st.integers(399, 1700), st.sampled_from(["left", "right"]))
def test_truncation_keeps_every_lead_and_whole_groups_in_order(length, side):
    options = {"sampling_rate": 100, "return_offsets_mapping": True, "return_beat_index": True}
    whole = V2(TWELVE, **options)
    V2.truncation_side = side
    try:
        cut = V2(TWELVE, truncation=True, max_length=length, **options)
    finally:
        V2.truncation_side = "right"
    ids = cut["input_ids"]
    assert min(length, len(whole["input_ids"])) - 397 < len(ids) <= length
    assert len(set(ids) & set(V2.field_ids["LEAD_"])) == 12
    rest = iter(zip(*whole.values(), strict=True))
    assert all(token in rest for token in zip(*cut.values(), strict=True))
    assert set(np.diff(V2.scheme.text_tokens(np.array(ids[1:-1])).cuts())) <= {48, 397}


def test_too_little_room_for_a_template_beat_names_what_is_needed():
    with pytest.raises(EcgError, match=r"takes 397\. Raise max_length by at least 143"):
        V2(TWELVE, sampling_rate=100, truncation=True, max_length=256)


def test_generated_text_is_not_glued_to_its_prompt():
    generate = pipeline("text-generation", model=str(ROOT / "tests/saved/v2-stored/llama"))
    tokenizer = generate.tokenizer
    prompt = tokenizer.decode(tokenizer(synthetic(3)[0], sampling_rate=250)["input_ids"], skip_special_tokens=True)
    words = generate(prompt, max_new_tokens=6)[0]["generated_text"].split(" ")
    assert len(words) == len(prompt.split(" ")) + 6
    assert tokenizer.unk_token_id not in tokenizer.convert_tokens_to_ids(words)
    assert V2.tokenize("FIB1RR12 LEAD_IP5 nonesuch") == ["FIB1", "RR12", "LEAD_I", "P5", "nonesuch"]


@pytest.mark.parametrize("kept", ["beats", "times", "template"])
def test_any_kind_of_group_alone_is_drawn(kept):
    x, peaks = synthetic(10)
    tokens = V2.encode_recording(None, 250, peaks=peaks) if kept == "times" else V2.encode_recording(x, 250)
    drawn = V2.to_signal(tokens.ids[(tokens.beat_index < 0) == (kept == "template")], 250)
    assert np.ptp(drawn) > 0.3
    if kept != "template":
        np.testing.assert_allclose(np.diff(detect_r_peaks(drawn, 250)), np.diff(peaks), atol=5)
    if kept == "times":
        with pytest.raises(EcgError, match="no lead"):
            V2.to_signal(tokens.ids, 250, "II")


@pytest.mark.parametrize("name", ["wave-v2", "wave-elp"])
def test_a_new_vocabulary_keeps_the_settings(name, toy):
    old = load_tokenizer(name)
    batches = (np.split(half, 2) for half in np.split(toy[:43200], 2))
    new = old.train_new_from_iterator(batches, sampling_rate=360, held_out=())
    assert (new.vocabulary.settings | {"clusters": 0}, len(new)) == (
        old.vocabulary.settings | {"clusters": 0},
        len(old),
    )
    assert new.vocabulary.fingerprint != old.vocabulary.fingerprint
    assert new.vocabulary.training["recordings"] == 4
    smaller = old.train_new_from_iterator([toy[:43200]], len(old) - 30, sampling_rate=360)
    assert len(smaller) == len(old) - 30
    with pytest.raises(EcgError, match="vocab_size"):
        old.train_new_from_iterator([toy], 10)


def test_a_new_timestep_vocabulary_keeps_the_settings():
    old = load_tokenizer("timestep-12-lead")
    new = old.train_new_from_iterator([TWELVE], sampling_rate=100, steps=2)
    assert new.vocabulary.settings == old.vocabulary.settings
    assert new.vocabulary.training["evaluation"]["own"]["tokens_a_second"] == 100


def test_two_processes_give_the_same_ids(tokenizer):
    data = Dataset.from_list([{"array": synthetic(8, seed=i)[0], "sampling_rate": 250} for i in range(4)])
    mapped = data.map(lambda row: tokenizer(row["array"], sampling_rate=row["sampling_rate"]), num_proc=2)
    assert mapped["input_ids"][:] == [tokenizer(row)["input_ids"] for row in data]


def test_padding_and_stock_collators(tokenizer):
    batch = tokenizer([X, X[:2000]], sampling_rate=250, padding=True, return_tensors="pt")
    singles = [tokenizer(x, sampling_rate=250) for x in (X, X[:2000])]
    collated = DataCollatorWithPadding(tokenizer)(singles)
    assert all(collated[name].equal(batch[name]) for name in ("input_ids", "attention_mask"))
    hidden = DataCollatorForLanguageModeling(tokenizer, seed=1)(singles)["labels"] != -100
    assert hidden.any()
    assert not (hidden & (batch["attention_mask"] == 0)).any()


@pytest.mark.parametrize(("options", "cause"), [({}, "sampling"), ({"sampling_rate": 250, "peaks": [5, 10**6]}, "eak")])
def test_bad_input(tokenizer, options, cause):
    with pytest.raises(EcgError, match=cause):
        tokenizer(X, **options)
