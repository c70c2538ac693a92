"""A small training run that tests start as a process: `python -m tests.training.job OUTPUT [STEP_TO_DIE_AT]`."""

import os
import signal
import sys
from pathlib import Path

import numpy as np

from ecg_lm import training
from ecg_lm.jobs.progress import progress_folder
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.training import saving
from ecg_lm.training.saving import save_checkpoint

TIMING = Path(__file__).parents[1] / "saved" / "v2" / "tokenizers" / "timing"
# By their outputs, commands whose results on two machines are compared with one process's.
COMPARED = {
    "shards": "tokenize-corpus --shard-size 5 --max-length 200",
    "vectors.csv": "embed",
    "adapted": "pretrain --epochs 1 --base lm-v2 --batch-size 7",
    "tuned": "finetune --epochs 2 --batch-size 5",
}


def examples(count=23):
    """The class is the heart rate."""
    tokenizer, rng = load_tokenizer(TIMING), np.random.default_rng(0)
    beats = (np.cumsum(rng.normal((100, 50)[i % 2], 4, 6 + i % 5)).astype(int) for i in range(count))
    return tokenizer, [{**tokenizer(peaks=at, sampling_rate=100), "labels": i % 2} for i, at in enumerate(beats)]


def run(output):
    tokenizer, data = examples()
    model, settings = build_model("cnn", tokenizer, "ab"), training.TrainSettings(4, 4, checkpoint_seconds=0)
    training.train(model, data, settings, validate=training.validator(data), state_dir=progress_folder(output))
    save_checkpoint(model, tokenizer, output)


def without_chance():
    """The losses and the head of a run with no dropout, in batches of 5, 5 and 1."""
    tokenizer, data = examples(11)
    model = build_model("bilstm", tokenizer, "ab", dropout=0.0)
    history = training.train(model, data, training.TrainSettings(2, 5, 0.1, optimizer="sgd"))
    return [epoch["loss"] for epoch in history] + model.classifier.weight.flatten().tolist()


def die_while_saving(count):
    """Kill the process in the middle of writing its `count`th checkpoint."""
    save, calls = saving.save_file, iter(range(1, 1000))

    def half_save(tensors, path, *args, **kwargs):
        save(tensors, path, *args, **kwargs)
        if next(calls) == count:
            os.truncate(path, os.path.getsize(path) // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    saving.save_file = half_save


if __name__ == "__main__":
    die_while_saving(int(sys.argv[2]))
    run(Path(sys.argv[1]))
