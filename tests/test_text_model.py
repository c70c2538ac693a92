"""examples/text_model.py, with a tiny random chat model."""

import runpy
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from datasets import Dataset
from safetensors.torch import load_file
from tokenizers import Tokenizer, models, pre_tokenizers, trainers
from transformers import AutoModelForCausalLM, AutoTokenizer, GPT2Config, LlamaConfig, PreTrainedTokenizerFast

from ecg_lm import Recording
from ecg_lm.io.leads import STANDARD_LEADS
from examples import text_model as example
from tests.helpers import twelve_leads

TEMPLATE = "{% for m in messages %}[ {{ m.role }} {{ m.content }} ] {% endfor %}[ assistant"
CONFIGS = {
    "llama": LlamaConfig(
        vocab_size=99, hidden_size=32, intermediate_size=64, num_hidden_layers=2, num_attention_heads=4
    ),
    "gpt2": GPT2Config(vocab_size=99, n_embd=32, n_layer=2, n_head=4, bos_token_id=0, eos_token_id=0),
}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    words = Tokenizer(models.WordLevel(unk_token="unknown"))
    words.pre_tokenizer = pre_tokenizers.Whitespace()
    texts = [*example.QUESTIONS.values(), *example.ANSWERS, example.START, "[ ] system user assistant"]
    words.train_from_iterator(texts, trainers.WordLevelTrainer(special_tokens=["unknown", "<end>"]))
    made = {name: str(tmp_path_factory.mktemp(name)) for name in CONFIGS}
    for name, config in CONFIGS.items():
        torch.manual_seed(0)
        config.initializer_range = 0.2  # at the usual 0.02, a frozen model's logits can hardly differ
        AutoModelForCausalLM.from_config(config).save_pretrained(made[name])
        tokenizer = PreTrainedTokenizerFast(tokenizer_object=words, eos_token="<end>", chat_template=TEMPLATE)
        tokenizer.save_pretrained(made[name])
    return made


@pytest.fixture(scope="module")
def records():
    """Every other record is upside down, and has the other statement."""
    rows = [
        {"array": (-1) ** i * twelve_leads(seed=i), "statements": [("NORM", "ABQRS")[i % 2]]}
        | {"sampling_rate": 100, "leads": STANDARD_LEADS}
        for i in range(12)
    ]
    return Dataset.from_list([row | {"array": row["array"].tolist()} for row in rows]).with_format("numpy")


@pytest.fixture(scope="module")
def examples(records):
    return example.make_examples(records, 6)


def logits(model, examples):
    return model.eval()(**model.collate(examples))["logits"]


def untrained(folder, examples):
    """With a projector that is not zero, so that the recording matters."""
    model = example.EcgChat(folder, examples)
    for weights in model.projector.parameters():
        torch.nn.init.normal_(weights)
    return model


def test_the_answers_are_the_records_statements(records, examples):
    codes = {question: code for code, question in example.QUESTIONS.items()}
    assert len(examples) == 6 * (12 + 2)  # two of the twelve questions have a yes
    for asked in examples:
        assert (codes[asked["question"]] in records[asked["row"]]["statements"]) == (asked["answer"] == "Yes")
    torch.testing.assert_close(
        examples[-1]["pooled"], example.encode([records[examples[-1]["row"]]])[0]["pooled"], atol=1e-3, rtol=1e-3
    )


def test_the_projector_learns_answers_that_need_question_and_recording(folders, examples, tmp_path, monkeypatch):
    monkeypatch.setattr(example, "COMPONENTS", 1)  # these records differ in one way, and the rest is noise
    opposed = [asked for asked in examples if asked["question"] in ("Normal ECG?", "Abnormal QRS?")]
    taught, new = ([asked for asked in opposed if (asked["row"] < 8) == side] for side in (True, False))
    model = example.train(folders["llama"], taught, str(tmp_path), epochs=40)
    assert model.answer(new) == [asked["answer"] for asked in new]

    reloaded = example.EcgChat(folders["llama"], new)
    reloaded.load_state_dict(load_file(tmp_path / "learned.safetensors"), strict=False)
    torch.testing.assert_close(logits(reloaded, new), logits(model, new))


@pytest.mark.parametrize("family", CONFIGS)
def test_fourteen_soft_tokens_stand_in_the_users_turn_and_padding_changes_nothing(family, folders, examples):
    model = untrained(folders[family], examples)
    short, long = (examples[0] | {"question": example.QUESTIONS[code]} for code in ("NORM", "LAFB"))
    batch = model.collate([short])
    assert model.tokenizer.decode(batch["before"][0]) == "[ system ] [ user Normal ECG ?"
    assert model.tokenizer.decode(batch["after"][0]) == "] [ assistant"
    assert model.projector(batch["lead_states"], batch["pooled"]).shape == (1, 14, 32)
    torch.testing.assert_close(logits(model, [short, long])[:1], logits(model, [short]), atol=1e-4, rtol=1e-4)


def test_only_the_leads_that_were_recorded_are_read(folders, examples):
    model = untrained(folders["llama"], examples)
    whole = Recording(twelve_leads(), 100, leads=list(STANDARD_LEADS))
    (states,) = example.encode([replace(whole, signal=whole.signal[:, :2], leads=["I", "II"])])
    asked = states | {"question": "Normal ECG?"}

    def with_changed(lead):
        return logits(model, [asked | {"lead_states": states["lead_states"].index_fill(0, torch.tensor(lead), 1.0)}])

    assert torch.equal(with_changed(STANDARD_LEADS.index("V1")), logits(model, [asked]))
    assert not torch.allclose(with_changed(STANDARD_LEADS.index("II")), logits(model, [asked]))


def test_the_script_runs(folders, records, tmp_path, monkeypatch, capsys):
    splits = {"train": records.select(range(8)), "validation": records.select(range(8, 12))}
    monkeypatch.setattr("ecg_lm.data.load_database", lambda name: splits)
    monkeypatch.setattr(sys, "argv", ["text_model.py", folders["gpt2"], str(tmp_path / "out")])
    runpy.run_path(example.__file__, run_name="__main__")
    assert "unseen patients: 0." in capsys.readouterr().out
    assert np.any(load_file(tmp_path / "out" / "learned.safetensors")["projector.from_lead.weight"].numpy())


def test_our_token_names_would_capture_words_of_a_text(folders, tokenizer):
    text_tokenizer = AutoTokenizer.from_pretrained(folders["llama"])
    known = len(text_tokenizer)
    text_tokenizer.add_tokens(list(tokenizer.get_vocab()))
    assert text_tokenizer.encode("T2 changes")[0] >= known
