"""`lm-v2`, `base-v2` and `lm-causal-v2` with the stock tools."""

import numpy as np
import pytest
import torch
from transformers import (
    AutoModelForCausalLM,
    AutoModelForSequenceClassification,
    AutoTokenizer,
    Trainer,
    TrainingArguments,
    pipeline,
)

from ecg_lm import pretrained
from ecg_lm.tokenization.vocabulary import SEP_ID
from tests.helpers import synthetic, well_formed

RECORDING = {"array": synthetic(20, 60)[0], "sampling_rate": 250}
TOKENIZER = AutoTokenizer.from_pretrained(pretrained("lm-causal-v2"))


@pytest.mark.parametrize("name", ["lm-v2", "base-v2"])
def test_a_masked_interval_is_filled_in(name):
    words = TOKENIZER.decode(TOKENIZER(RECORDING)["input_ids"], skip_special_tokens=True).split()
    at = [i for i, word in enumerate(words) if word.startswith("RR")][5]
    (guess,) = pipeline("fill-mask", model=pretrained(name))(
        " ".join([*words[:at], "[MASK]", *words[at + 1 :]]), top_k=1
    )
    assert abs(guess["token"] - TOKENIZER.convert_tokens_to_ids(words[at])) <= 2


def test_stock_generate_gives_whole_beats_that_can_be_drawn():
    inputs = TOKENIZER(RECORDING)
    torch.manual_seed(0)
    ids = AutoModelForCausalLM.from_pretrained(pretrained("lm-causal-v2")).generate(**inputs)[0]
    made = ids[len(inputs["input_ids"]) :].tolist()
    assert made[-1] == SEP_ID
    assert sum(token in TOKENIZER.field_ids["RR"] for token in made) == 10
    assert 0.5 < np.ptp(TOKENIZER.to_signal(made, 250)) < 3


def test_the_generation_pipeline_goes_on_from_text():
    prompt = TOKENIZER.decode(TOKENIZER(RECORDING)["input_ids"], skip_special_tokens=True)
    torch.manual_seed(0)
    (made,) = pipeline("text-generation", model=pretrained("lm-causal-v2"))(prompt)
    words = made["generated_text"].removeprefix(prompt).split()
    assert TOKENIZER.unk_token_id not in TOKENIZER.convert_tokens_to_ids(made["generated_text"].split())
    assert words[0].startswith(("RR", "USUAL"))
    assert sum(word.startswith("RR") for word in words) >= 3
    assert well_formed(TOKENIZER.convert_tokens_to_ids(words))


@pytest.mark.parametrize("length", [50, 100, 300])
def test_a_length_cuts_no_beat_short(length):
    inputs = TOKENIZER([RECORDING] * 3, return_tensors="pt")
    torch.manual_seed(length)
    ids = AutoModelForCausalLM.from_pretrained(pretrained("lm-causal-v2")).generate(**inputs, max_new_tokens=length)
    for made in ids[:, inputs["input_ids"].shape[1] :].tolist():
        assert length / 2 <= len(made) <= length
        assert well_formed(made)


def test_the_stock_trainer_learns_a_value_at_its_defaults(tmp_path):
    rates = np.random.default_rng(0).uniform(50, 110, 80)
    rows = [
        {**TOKENIZER(synthetic(6, bpm, seed=i)[0], sampling_rate=250), "labels": bpm} for i, bpm in enumerate(rates)
    ]
    model = AutoModelForSequenceClassification.from_pretrained(pretrained("base-v2"), num_labels=1)
    arguments = TrainingArguments(
        tmp_path, num_train_epochs=10, save_strategy="no", report_to="none", disable_tqdm=True
    )
    trainer = Trainer(model, arguments, train_dataset=rows[:64], processing_class=TOKENIZER)
    trainer.train()
    errors = trainer.predict(rows[64:]).predictions[:, 0] - rates[64:]
    assert np.abs(errors).mean() < 0.7 * np.abs(rates[64:] - rates[:64].mean()).mean()
