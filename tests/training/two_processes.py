"""Every kind of training, for `accelerate launch -m tests.training.two_processes RECORDINGS OUTPUT`."""

import hashlib
import json
import sys
from pathlib import Path

from transformers import AutoModel, PreTrainedModel

from ecg_lm import training
from ecg_lm.cli import main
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


PreTrainedModel.save_pretrained = counted_save
for command in (
    f"tokenize-corpus {folder} --output {output}/shards --shard-size 5 --max-length 200",
    f"pretrain {output}/shards --output {output}/masked --epochs 1",
    f"pretrain {folder} --output {output}/adapted --epochs 1 --base lm-v2",
    f"pretrain {folder} --output {output}/decoder --epochs 1 --causal",
    f"finetune {folder} --output {output}/tuned --epochs 2",
):
    assert main(command.split()) == 0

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

(output / f"{process_state().process_index}.json").write_text(json.dumps(record, default=lambda value: value.tolist()))
