"""What changes with a GPU. The tests marked `gpu` need one: `make test-gpu`. The others play its part on the CPU."""

import os
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from accelerate import Accelerator, PartialState
from accelerate.state import AcceleratorState
from transformers import AutoModel, Trainer, TrainingArguments

from ecg_lm import processes
from ecg_lm.cli.embed import _Embedding
from ecg_lm.jobs import runner
from ecg_lm.jobs.corpus import Corpus
from ecg_lm.models import build_model, loading
from ecg_lm.models.modeling_encoder import EcgEncoderV2Model
from ecg_lm.storage import saved_json
from tests.helpers import python
from tests.training import job

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
EMBEDDING = partial(_Embedding, "base-v2")
NO_MEMORY = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")


class WithAGpu(runner._Worker):
    """A worker that is sent one believes that there is a GPU, and can run no model itself."""

    def __setstate__(self, state):
        self.__dict__ = state
        torch.accelerator.is_available = lambda: True
        EcgEncoderV2Model.encode = None
        os.environ |= {"WORLD_SIZE": "2", "LOCAL_RANK": "0"}  # as under `accelerate launch`, which it must not join


def vectors(outcomes):
    return np.array([each.rows[0]["embedding"] for each in outcomes])


def embedded(folder):
    return vectors(runner.each_outcome(Corpus([folder]), EMBEDDING))


def test_a_worker_leaves_its_batches_to_the_model_of_the_parent(labelled_folder):
    parts = processes.in_processes(WithAGpu(Corpus([labelled_folder]), EMBEDDING, 1), [range(9), range(9, 24)], 1)
    np.testing.assert_allclose(np.vstack(list(map(vectors, parts))), embedded(labelled_folder), atol=1e-4)


def test_a_batch_is_halved_until_it_fits(labelled_folder, monkeypatch, cli, tmp_path):
    expected, encode, room = embedded(labelled_folder), EcgEncoderV2Model.encode, 5

    def with_little_memory(model, input_ids, *args):
        if len(input_ids) > room:
            raise NO_MEMORY
        return encode(model, input_ids, *args)

    monkeypatch.setattr(runner, "_FEWEST_PARTS", 1)
    monkeypatch.setattr(EcgEncoderV2Model, "encode", with_little_memory)
    np.testing.assert_allclose(embedded(labelled_folder), expected, atol=1e-4)
    for room, command in ((0, "embed"), (5, "finetune")):  # noqa: B007
        printed = cli(command, labelled_folder, "--output", tmp_path / f"{command}.csv", status=1).err
        assert printed.count("error:") == printed.count("The GPU is out of memory") == 1


def test_a_mac_trains_on_its_cpu_after_an_accelerator_took_mps(monkeypatch):
    expected = job.without_chance()
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(PartialState, "default_device", torch.device("mps"))
    AcceleratorState._reset_state(reset_partial_state=True)
    try:
        assert Accelerator().device.type == "mps"
        assert loading.load_pair("base-v2", AutoModel)[0].device.type == "cpu"
        assert job.without_chance() == pytest.approx(expected, abs=1e-4)
        monkeypatch.setenv("ECG_LM_MPS", "1")
        assert processes.own_device().type == "mps"
    finally:
        AcceleratorState._reset_state(reset_partial_state=True)


@needs_gpu
@pytest.mark.gpu
@pytest.mark.parametrize("command", ["embed", "classify", "measure"])
def test_a_gpu_gives_the_tables_of_the_cpu(labelled_folder, tmp_path, cli, monkeypatch, command):
    files = sorted(labelled_folder.glob("*.hea"))
    python("-m", "ecg_lm", command, *files, "--output", tmp_path / "cpu.csv", ACCELERATE_USE_CPU="1")
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    loading._shared_model.cache_clear()
    cli(command, *files * 50, "--output", tmp_path / "gpu.csv")  # enough for workers
    assert loading._shared_model.cache_info().currsize
    on_gpu, on_cpu = (
        pd.read_csv(tmp_path / name).select_dtypes("number")[: len(files)] for name in ("gpu.csv", "cpu.csv")
    )
    pd.testing.assert_frame_equal(on_gpu, on_cpu, rtol=0.02, atol=0.02)


@needs_gpu
@pytest.mark.gpu
@pytest.mark.parametrize("precision", ["no", "fp16", "bf16"])
def test_every_gpu_trains(labelled_folder, tmp_path, precision):
    count = torch.cuda.device_count()
    launch = ["-m", "accelerate.commands.launch", "--num_processes", count, "--mixed_precision", precision]
    launch += ["--multi_gpu", "--main_process_ip", "127.0.0.1"] * (count > 1) + ["-m", "ecg_lm"]
    python(*launch, "pretrain", labelled_folder, "--base", "base-v2", "--epochs", 1, "--output", tmp_path / "lm")
    python(*launch, "finetune", labelled_folder, "--base", tmp_path / "lm", "--output", tmp_path / "tuned")
    assert saved_json(tmp_path / "tuned", "metrics.json")["test"]["macro_auroc"] > 0.9  # slow against fast


@needs_gpu
@pytest.mark.gpu
def test_the_stock_trainer_uses_every_gpu(tmp_path):
    tokenizer, data = job.examples()
    settings = TrainingArguments(tmp_path, num_train_epochs=1, save_strategy="no", report_to="none")
    trainer = Trainer(build_model("cnn", tokenizer, "ab"), settings, train_dataset=data, processing_class=tokenizer)
    assert np.isfinite(trainer.train().training_loss)
    assert trainer.model.device.type == "cuda"
