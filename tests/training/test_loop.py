import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from accelerate import Accelerator

from ecg_lm import EcgError, training
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.training import loop
from ecg_lm.training.batches import class_weights, collate
from ecg_lm.training.optimizers import Muon
from ecg_lm.training.saving import copy_weights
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


def test_one_changed_label_makes_another_run(tmp_path):
    tokenizer, data = job.examples()
    data, settings = data * 6, training.TrainSettings(1, 256)
    training.train(build_model("cnn", tokenizer, "ab"), data, settings, state_dir=tmp_path)
    data[1] = data[1] | {"labels": 0}
    with pytest.raises(EcgError, match="differs in: examples"):
        training.train(build_model("cnn", tokenizer, "ab"), data, settings, state_dir=tmp_path)
    assert training.train(build_model("cnn", tokenizer, "ab"), data, settings, state_dir=tmp_path, overwrite=True)


def test_a_run_from_another_checkpoint_is_not_mixed_in(tmp_path, monkeypatch):
    tokenizer, data = job.examples()

    def tuned(seed, state_dir):
        model = build_model("cnn", tokenizer, "ab", seed=seed)
        model.save_pretrained(tmp_path / "start")
        model = type(model).from_pretrained(tmp_path / "start")
        training.train(model, data, training.TrainSettings(1), state_dir=state_dir)
        return model.classifier.weight

    tuned(0, tmp_path / "new")
    with pytest.raises(EcgError, match="differs in: start"):
        tuned(1, tmp_path / "new")

    identity = loop._identity
    with monkeypatch.context() as as_in_0_3:
        as_in_0_3.setattr(loop, "_identity", lambda *a: {k: v for k, v in identity(*a).items() if k != "start"})
        tuned(0, tmp_path / "old")
    assert torch.equal(tuned(1, tmp_path / "old"), tuned(1, None))
    assert len(list((tmp_path / "old").iterdir())) == 2


@pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch has a Muon from 2.9 on")
@pytest.mark.parametrize("decay", [0.0, 0.5])
def test_muon_gives_torchs_updates(decay):
    torch.manual_seed(0)
    ours, theirs = (torch.nn.Parameter(torch.full((48, 16), 0.1)) for _ in range(2))
    optimizers = (
        Muon([{"params": [ours], "weight_decay": decay}], 0.1),
        torch.optim.Muon([theirs], 0.1, decay, ns_steps=4, adjust_lr_fn="match_rms_adamw"),
    )
    for gradient in torch.randn(3, 48, 16):
        ours.grad, theirs.grad = gradient, gradient.clone()
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(ours, theirs, atol=0.004, rtol=0)  # torch's is in bfloat16


def test_muon_without_weight_decay_is_still_muon():
    tokenizer, data = job.examples()
    weights = []
    for decay in (0.0, 1e-9):
        model = build_model("bilstm", tokenizer, "ab")
        training.train(model, data, training.TrainSettings(1, weight_decay=decay, optimizer="muon"))
        weights.append(copy_weights(model))
    torch.testing.assert_close(*weights)


def test_masking_hides_whole_waves():
    tokenizer = load_tokenizer(ROOT / "tests" / "saved" / "v1" / "tokenizers" / "wave")
    ids = np.array(tokenizer(synthetic()[0], sampling_rate=250)["input_ids"])
    masked = training.BeatMasker(tokenizer).mask({"input_ids": ids}, np.random.default_rng(0))
    hidden = (masked["labels"] != -100)[1:-1].reshape(-1, len(tokenizer.fields))
    assert hidden.all(axis=1).any()
    assert not hidden.all()
    for pair in (("QRS", "dQRS"), ("P", "PDIST"), ("RR", "STEP")):
        np.testing.assert_array_equal(*(hidden[:, tokenizer.fields.index(field)] for field in pair))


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
