import json
import shutil

import numpy as np
import pytest
import torch
from transformers import (
    AutoModel,
    AutoModelForCausalLM,
    AutoModelForMaskedLM,
    BertConfig,
    BertForMaskedLM,
    LlamaConfig,
    LlamaForCausalLM,
)

from ecg_lm import EcgError
from ecg_lm.applications import continue_recording, embed
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.pretraining import pretrain
from ecg_lm.training import loop, tokenize_corpus
from ecg_lm.training.pretraining import cut_rows, hold_out
from tests.helpers import ROOT, synthetic, write_wfdb

SAVED = ROOT / "tests" / "saved"


def test_adapting_lowers_the_loss_and_keeps_the_states(labelled_folder, tmp_path, cli):
    folder = shutil.copytree(labelled_folder, tmp_path / "recordings")
    (folder / "broken.edf").write_bytes(b"0       nothing")
    write_wfdb(folder / "flat", np.zeros(2500) + np.eye(1, 2500)[0], 250)
    printed = cli("pretrain", folder, "--base", "lm-v2", "--output", tmp_path / "out", "--batch-size", 4)
    assert "broken.edf" in printed.err
    assert "flat.hea" in printed.err
    assert "Skipped 2 " in printed.out
    held = json.loads((tmp_path / "out" / "metrics.json").read_text())["held-out recordings"]
    assert held["loss_after"] < held["loss_before"]
    assert f"{held['loss_before']:.4f} before" in printed.out
    before, after = (torch.tensor(embed(folder / "r0.hea", model=model)) for model in ("lm-v2", tmp_path / "out"))
    assert 0.97 < torch.cosine_similarity(before, after, dim=0) < 1
    assert "ptbxl" in str(AutoModel.from_pretrained(tmp_path / "out").config.training_record["data"])
    assert not (tmp_path / "out" / ".progress").exists()


@pytest.mark.parametrize(("causal", "kind"), [(False, "ecg_encoder_v2"), (True, "ecg_decoder")])
def test_a_new_model_learns(labelled_folder, tmp_path, causal, kind):
    report = pretrain(labelled_folder, tmp_path, causal=causal, epochs=2, batch_size=8)
    assert report["held_out"]["loss_after"] < report["held_out"]["loss_before"] - 0.1
    auto = AutoModelForCausalLM if causal else AutoModelForMaskedLM
    assert auto.from_pretrained(tmp_path).config.model_type == kind


def test_a_users_bert_is_a_start(labelled_folder, tmp_path):
    tokenizer = load_tokenizer("wave-v2")
    size = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    BertForMaskedLM(BertConfig(vocab_size=len(tokenizer), max_position_embeddings=128, **size)).save_pretrained(
        tmp_path / "bert"
    )
    tokenizer.save_pretrained(tmp_path / "bert")
    files = sorted(labelled_folder.glob("r?.hea"))
    report = pretrain(files, tmp_path / "out", base=tmp_path / "bert", epochs=1, learning_rate=1e-2)
    assert report["held_out"]["loss_after"] < report["held_out"]["loss_before"]
    assert embed(files[0], model=tmp_path / "out").shape == (8,)


def test_a_users_stock_causal_model_continues_a_recording(tmp_path):
    tokenizer = load_tokenizer("wave-v2")
    size = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    torch.manual_seed(0)
    LlamaForCausalLM(LlamaConfig(vocab_size=len(tokenizer), **size)).save_pretrained(tmp_path)
    tokenizer.save_pretrained(tmp_path)
    made = continue_recording(synthetic(12)[0], 250, beats=2, model=tmp_path)
    assert [word[:2] for word in made["text"].split()].count("RR") == 2
    assert np.ptp(made["array"]) > 0.05


def test_long_rows_are_cut_as_the_tokenizer_would(tokenizer, tmp_path):
    x = synthetic(90)[0]
    x[5000:7000] = np.nan
    whole, cut = (
        tokenize_corpus(tokenizer, [x], tmp_path / str(n), sampling_rate=250, max_length=n) for n in (None, 200)
    )
    ids = whole[0]["input_ids"][1:-1]
    windows = [ids[start:stop].tolist() for _, _, start, stop in cut_rows(whole, tokenizer, 200)]
    assert windows == [row["input_ids"][1:-1].tolist() for row in cut]


def test_the_default_shards_suit_base_v2_and_an_earlier_model_is_kept(labelled_folder, tmp_path, cli):
    cli("tokenize-corpus", *sorted(labelled_folder.glob("r[012].hea")), "--output", tmp_path / "shards")
    output = shutil.copytree(SAVED / "v2-stored" / "roformer", tmp_path / "my-model")
    (output / "README.md").write_text("its card")
    printed = cli("pretrain", tmp_path / "shards", "--base", "base-v2", "--output", output, "--epochs", 1)
    assert "Used base-v2 on lead II" in printed.err
    assert AutoModel.from_pretrained(output).config.training_record["command"].count("--base base-v2") == 1
    assert (output / "earlier-1" / "model.safetensors").exists()
    assert [path.parent.name for path in output.rglob("README.md")] == ["earlier-1"]
    assert "is an input" in cli("pretrain", tmp_path / "shards", "--base", output, "--output", output, status=1).err


def test_an_interrupted_run_goes_on_only_from_its_own_base(labelled_folder, tmp_path, monkeypatch):
    def run(base, steps):
        left, loss = iter(range(steps)), loop._loss
        with monkeypatch.context() as patch:
            patch.setattr(loop, "_loss", lambda *arguments: (next(left), loss(*arguments))[1])
            return pretrain(sorted(labelled_folder.glob("r[012].hea")), tmp_path, base=base, epochs=2)

    with pytest.raises(StopIteration):
        run("lm-v2", steps=1)
    with pytest.raises(EcgError, match="differs in: model"):
        run("base-v2", steps=2)
    assert len(run("lm-v2", steps=1)["history"]) == 2


def test_no_recording_is_on_both_sides(labelled_folder, tmp_path):
    files = sorted(labelled_folder.glob("*.hea"))
    shards = tokenize_corpus(load_tokenizer("wave-v2"), files, tmp_path, max_length=128, shard_size=5)
    rows, held, count = hold_out(shards, cut_rows(shards, load_tokenizer("wave-v2"), 128), seed=0)
    owner = {shards[i]["input_ids"].astype(np.int64).tobytes(): shards[i]["recording"] for i in range(len(shards))}
    sides = [{owner[e["input_ids"].astype(np.int64).tobytes()] for e in side} for side in (rows, held)]
    assert (len(sides[0]), len(sides[1]), count) == (22, 2, 2)
    assert not sides[0] & sides[1]
    assert sorted(rows.shuffled(np.random.default_rng(0))) == list(range(len(rows)))


@pytest.mark.parametrize(
    ("inputs", "options", "cause"),
    [
        ("r0.hea", {}, "too few to hold any out"),
        (".", {"base": SAVED / "v2-stored" / "roformer", "causal": True}, "sees the future"),
        (".", {"base": "base"}, "base-v2"),
        (".", {"base": "wave-v2"}, "not a vocabulary"),
        (".", {"tokenizer": "timestep-one-lead"}, "time steps"),
        (".", {"tokenizer": SAVED / "v1" / "tokenizers" / "wave"}, "needs `wave-v2`"),
        ("shards", {"base": "lm-v2"}, "another vocabulary"),
    ],
)
def test_a_mistake_stops_before_training(labelled_folder, tmp_path, inputs, options, cause):
    source = labelled_folder / inputs
    if inputs == "shards":
        files = [labelled_folder / "r0.hea"] * 2
        source = tokenize_corpus(load_tokenizer("wave-elp"), files, tmp_path / "shards", max_length=50).folder
    with pytest.raises(EcgError, match=cause):
        pretrain(source, tmp_path / "out", **options)
    assert not list(tmp_path.rglob("*model.safetensors"))


def test_a_masked_model_continues_nothing():
    with pytest.raises(EcgError, match="sees the future"):
        continue_recording(synthetic(12)[0], 250, model=SAVED / "v2-stored" / "roformer")
