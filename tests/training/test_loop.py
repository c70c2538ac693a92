import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from accelerate import Accelerator

from ecg_lm import EcgError, training
from ecg_lm.models import build_model
from ecg_lm.processes import on_cpu
from ecg_lm.training import loop
from ecg_lm.training.batches import class_weights, collate
from ecg_lm.training.state import copy_weights
from tests.helpers import ROOT, synthetic
from tests.training import job


def test_it_learns():
    tokenizer, data = job.examples(40)
    model = build_model("bilstm", tokenizer, "ab")
    training.train(model, data[:30], training.TrainSettings(8, 4, class_weights="balanced"))
    assert training.evaluate(model, data[30:])["accuracy"] == 1


def test_early_stopping_keeps_the_best_epoch():
    tokenizer, data = job.examples()
    model, seen = build_model("bilstm", tokenizer, "ab"), []

    def validate(model):
        seen.append(training.predict(model, data[:1])[0])
        return {"score": -abs(len(seen) - 2)}

    assert len(training.train(model, data, training.TrainSettings(9, patience=2), validate=validate)) == 4
    np.testing.assert_array_equal(training.predict(model, data[:1])[0], seen[1])


def test_class_weights_favour_the_rare_class():
    weights = class_weights([{"labels": label} for label in (0, 0, 0, 0, 1)], 2, "balanced")
    assert weights[1] / weights[0] == pytest.approx(4)


def test_a_killed_run_reaches_the_same_weights(tmp_path, monkeypatch):
    killed = subprocess.run([sys.executable, "-m", job.__name__, tmp_path / "killed", "10"], cwd=ROOT, check=False)
    assert killed.returncode == -signal.SIGKILL
    job.run(tmp_path / "whole")
    steps, loss = [], loop._loss
    monkeypatch.setattr(loop, "_loss", lambda *args: steps.append(1) or loss(*args))
    job.run(tmp_path / "killed")
    assert len(steps) == 24 - 9
    assert len({(tmp_path / name / "model.safetensors").read_bytes() for name in ("killed", "whole")}) == 1


def test_another_runs_progress_is_refused(tmp_path):
    tokenizer, data = job.examples()
    training.train(build_model("cnn", tokenizer, "ab"), data, training.TrainSettings(1), state_dir=tmp_path)
    with pytest.raises(EcgError, match="data"):
        training.train(build_model("cnn", tokenizer, "ab"), data[1:], training.TrainSettings(1), state_dir=tmp_path)


def test_masking_hides_whole_waves(tokenizer):
    ids = np.array(tokenizer(synthetic()[0], sampling_rate=250)["input_ids"])
    masked = training.BeatMasker(tokenizer).mask({"input_ids": ids}, np.random.default_rng(0))
    hidden = (masked["labels"] != -100)[1:-1].reshape(-1, len(tokenizer.fields))
    assert hidden.all(axis=1).any()
    assert not hidden.all()
    for pair in (("QRS", "dQRS"), ("P", "PDIST"), ("RR", "STEP")):
        np.testing.assert_array_equal(*(hidden[:, tokenizer.fields.index(field)] for field in pair))


def test_shards_resume_and_refuse_other_settings(tokenizer, tmp_path):
    signals = [synthetic(6, (60, 120)[i % 2], seed=i)[0] for i in range(5)]
    corpus = [{"array": x, "sampling_rate": 250, "label": i % 2} for i, x in enumerate(signals)]
    training.tokenize_corpus(tokenizer, corpus, tmp_path, shard_size=2)
    first, second, _ = sorted(tmp_path.glob("*.parquet"))
    written = first.stat().st_mtime_ns
    second.unlink()
    with pytest.raises(EcgError, match="unfinished"):
        training.TokenShards(tmp_path)
    shards = training.tokenize_corpus(tokenizer, corpus, tmp_path, shard_size=2)
    assert first.stat().st_mtime_ns == written
    assert [row["input_ids"].tolist() for row in shards] == [tokenizer(row)["input_ids"] for row in corpus]
    history = training.train(build_model("cnn", tokenizer, "ab"), shards, training.TrainSettings(20, 5, 5e-3))
    assert history[-1]["loss"] < history[0]["loss"] / 2
    with pytest.raises(EcgError, match="corpus"):
        training.tokenize_corpus(tokenizer, corpus[::-1], tmp_path, shard_size=2)


def test_the_head_has_its_own_rate_and_batches_their_own_collate():
    tokenizer, data = job.examples()
    model = build_model("cnn", tokenizer, "ab")
    before = copy_weights(model)
    settings = training.TrainSettings(1, 64, 1e-5, 0.0, schedule="constant", head_learning_rate=1e-2)
    training.train(model, [{"row": row} for row in data], settings, collate=lambda b: collate([e["row"] for e in b]))
    moved = {name: float((value - before[name]).abs().max()) for name, value in model.state_dict().items()}
    assert moved["classifier.weight"] == pytest.approx(1e-2, rel=0.01)
    assert moved["backbone.layers.0.weight"] == pytest.approx(1e-5, rel=0.01)


def test_a_float16_overflow_is_left_to_the_scaler(monkeypatch):
    def run(scaled):
        tokenizer, data = job.examples(8)
        model, calls = build_model("cnn", tokenizer, "ab"), iter(range(99))
        model.classifier.register_forward_hook(lambda *seen: seen[2] * (np.inf if next(calls) == 1 else 1))
        make = Accelerator.__init__

        def with_scaler(self, **options):
            make(self, **options)
            self.scaler = torch.amp.GradScaler("cpu") if scaled else None

        with monkeypatch.context() as patch:
            patch.setattr(Accelerator, "__init__", with_scaler)
            settings = training.TrainSettings(1, 2, max_grad_norm=None)
            return training.train(model, data, settings), model

    history, model = run(scaled=True)
    assert np.isfinite(history[0]["loss"])
    assert all(parameter.isfinite().all() for parameter in model.parameters())
    with pytest.raises(EcgError, match="Lower the learning rate"):
        run(scaled=False)


def test_mps_is_used_only_when_asked_for(monkeypatch):
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert on_cpu()
    monkeypatch.setenv("ECG_LM_MPS", "1")
    assert not on_cpu()
