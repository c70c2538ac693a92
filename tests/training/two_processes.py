"""Every kind of training, for `accelerate launch -m tests.training.two_processes RECORDINGS OUTPUT`.

The second process keeps the first waiting for longer than torch is here told to wait by default.
"""

import hashlib
import json
import sys
import time
from datetime import timedelta
from pathlib import Path

import pytest
from torch.distributed import distributed_c10d
from transformers import AutoModel, PreTrainedModel

from ecg_lm import EcgError, training
from ecg_lm.cli import main
from ecg_lm.jobs.progress import resuming
from ecg_lm.models import EcgTranslatorConfig, build_model
from ecg_lm.models.loading import load_pair, load_tokenizer
from ecg_lm.processes import process_state
from ecg_lm.recipes import multitask, translator
from ecg_lm.recipes.corpus.records import Truth, blank_record, tokenized
from ecg_lm.recipes.multitask import MultiTask, Weights
from tests.helpers import synthetic, twelve_leads
from tests.training import job

folder, output = sys.argv[1], Path(sys.argv[2])
record, save = {"saves": 0, "weights": [], "scored": 0}, PreTrainedModel.save_pretrained


def counted_save(*args, **kwargs):
    record["saves"] += 1
    return save(*args, **kwargs)


def fit(model, data):
    training.train(model, data, training.TrainSettings(2, 4))
    values = b"".join(value.numpy().tobytes() for value in model.state_dict().values())
    record["weights"].append(hashlib.sha256(values).hexdigest())
    return model


def count_rows(model, args, kwargs):
    record["scored"] += len(kwargs["input_ids"])


def late(function):
    def call(*args):
        time.sleep(1.5 * rank)
        return function(*args)

    return call


distributed_c10d.default_pg_timeout = timedelta(seconds=1)
rank = process_state().process_index
PreTrainedModel.save_pretrained = counted_save
for name, command in job.COMPARED.items():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(training.TokenShards, "leads", late(training.TokenShards.leads))  # the last that pretrain reads
        assert main([*command.split(), folder, "--output", str(output / name)]) == 0
assert main(f"pretrain {output}/shards --output {output}/masked --epochs 1".split()) == 0
assert main(f"pretrain {folder} --output {output}/decoder --epochs 1 --causal".split()) == 0
with pytest.raises(EcgError, match="processes differ"), resuming(output / "other", {"inputs": rank}):
    pass
record["plain"] = job.without_chance()

tokenizer, data = job.examples(131)
model = fit(build_model("bilstm_attention", tokenizer, "ab"), data[:9])
model.register_forward_pre_hook(count_rows, with_kwargs=True)
record["report"] = training.evaluate(model, data)

tokenizer = training.train_timestep_tokenizer([twelve_leads()], 100, steps=5)
record["vocabulary"] = tokenizer.vocabulary.fingerprint
fit(
    build_model("clsa", tokenizer, "ab"),
    [{**tokenizer(twelve_leads(2, seed=i), sampling_rate=100), "labels": i % 2} for i in range(8)],
)

tokenizer = load_pair("waves", AutoModel)[1]
pieces = [tokenizer(synthetic(1, seed=i)[0], sampling_rate=250)["input_ids"] for i in range(5)]
fit(
    build_model("segmenter", tokenizer, "ab", per_token=True),
    [{"input_ids": ids, "labels": [i % 2 for i in ids]} for ids in pieces],
)

tokenizer = load_tokenizer("wave-v2")
model = AutoModel.from_config(EcgTranslatorConfig.from_preset(tokenizer=tokenizer))
ecg = synthetic(120)[0]
row = {"array": ecg, "sampling_rate": 250, "ppg": ecg, "abp": [], "patient": "p"}
fit(model, translator._gaps(tokenizer, [row], 5, 0))

backbone, tokenizer = load_pair("base-v2", AutoModel)
example = tokenized(tokenizer, blank_record(synthetic(12, rate=125)[0][None], ["II"], Truth.NO))
shared = MultiTask(backbone, Weights(beats=1.0, rhythms=1.0))
multitask.fit(shared, tokenizer, [(5, [example])], training.TrainSettings(1, 2, optimizer="muon"))
record["weights"].append(shared.rhythms.weight.sum().item())

(output / f"{rank}.json").write_text(json.dumps(record, default=lambda value: value.tolist()))
