"""A model refuses the ids of another vocabulary, even one of its own preset, whose ids come in the same order."""

import shutil

import pytest
from transformers import AutoModel, AutoModelForCausalLM, DataCollatorWithPadding, pipeline

from ecg_lm import EcgError, EcgWaveTokenizer, pretrained
from ecg_lm.tokenization.vocabulary import Vocabulary
from tests.helpers import synthetic
from tests.pipelines.test_adapters import adapted

RECORDING = {"array": synthetic(10)[0], "sampling_rate": 250}


@pytest.fixture(scope="module")
def other(tokenizer):
    settings, arrays = tokenizer.vocabulary.settings, tokenizer.vocabulary.arrays
    return EcgWaveTokenizer(vocabulary=Vocabulary(settings, {name: 1.01 * value for name, value in arrays.items()}))


def test_in_the_direct_call(tokenizer, other):
    encoder, decoder = (
        AutoModel.from_pretrained(pretrained("base-v2")),
        AutoModelForCausalLM.from_pretrained(pretrained("lm-causal-v2")),
    )
    lora = adapted("base-v2")
    calls = [
        lambda given: encoder(**given(RECORDING, return_tensors="pt").to("cpu")),
        lambda given: encoder(**DataCollatorWithPadding(given)([given(RECORDING)])),
        lambda given: lora(**given(RECORDING, return_tensors="pt")),
        lambda given: decoder(given(RECORDING, return_tensors="pt")["input_ids"]),
        lambda given: decoder.generate(**given(RECORDING, return_tensors="pt"), max_new_tokens=1),
    ]
    for call in calls:
        call(tokenizer)
        with pytest.raises(EcgError, match="another vocabulary"):
            call(other)
    assert other(RECORDING, return_tensors="pt").to("meta")["input_ids"].vocabulary == other.vocabulary.fingerprint


def test_wherever_both_are_loaded(other, labelled_folder, tmp_path, cli):
    with pytest.raises(EcgError, match="another vocabulary"):
        pipeline("ecg-classification", model=pretrained("statements"), tokenizer=other)
    with pytest.raises(EcgError, match="another vocabulary"):
        pipeline("fill-mask", model=pretrained("lm-v2"), tokenizer=other)("[MASK]")
    other.save_pretrained(tmp_path / "other")
    mixed = shutil.copytree(pretrained("base-v2"), tmp_path / "mixed")
    shutil.copytree(tmp_path / "other", mixed, dirs_exist_ok=True)
    for command, option in {"embed": "--model", "finetune": "--base", "pretrain": "--base"}.items():
        printed = cli(command, labelled_folder, option, mixed, "--output", tmp_path / "out.csv", status=1)
        assert "another vocabulary" in printed.err
