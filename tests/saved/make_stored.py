"""Saves adapters, tables and rarer vocabularies with their outputs: `python -m tests.saved.make_stored FOLDER`.

It runs on release 0.3, from the root of its checkout. `test_stored.py` reads what it wrote.
"""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import peft
import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from ecg_lm import EcgWaveTokenizer, models, pretrained
from ecg_lm.applications import embed
from ecg_lm.cli import main
from ecg_lm.storage import write_json
from tests.helpers import synthetic
from tests.saved import test_stored as stored


def make(folder):
    folder.mkdir()
    torch.manual_seed(0)
    for name in stored.BASES:
        start = AutoModelForSequenceClassification.from_pretrained(f"ecg_lm/checkpoints/{name}", num_labels=3)
        config = peft.LoraConfig(task_type="SEQ_CLS", target_modules="all-linear", r=1, init_lora_weights=False)
        peft.get_peft_model(start, config).save_pretrained(folder / "adapters" / name)
        (folder / "adapters" / name / "README.md").unlink()

    corpus = [synthetic(20, 60 + 9 * i, 100, seed=i)[0] for i in range(4)]
    for name, options in {"first": {"peak_method": "first"}, "segmenter": {"segmenter": "waves"}}.items():
        EcgWaveTokenizer.train(corpus, 100, clusters=3, **options).save_pretrained(folder / "tokenizers" / name)

    # A model from before `words` was saved, which found its order of fields in the published vocabulary.
    compact = AutoTokenizer.from_pretrained(pretrained("wave-compact"))
    model = models.build_model("cnn", compact, "abc", hidden_size=4, embedding_size=4)
    model.config.words = None
    for part in (model, compact):
        part.save_pretrained(folder / "without-words")

    shutil.copytree(pretrained("lm"), folder / "roformer")
    shutil.copytree(pretrained("lm-causal"), folder / "llama")

    (folder / "tables").mkdir()
    expected = {
        "adapters": {name: stored.adapter_logits(folder, name) for name in stored.BASES},
        "ids": {name: stored.ids(folder, name) for name in ("first", "segmenter")},
        "logits": {name: stored.logits(folder, name) for name in stored.AUTO_CLASSES},
        "vector": embed(stored.SIGNAL[:, 1], sampling_rate=100, model="lm").ravel().tolist(),
    }
    write_json(folder / "expected.json", expected)
    os.chdir(folder / "tables")
    np.save("signal.npy", stored.SIGNAL)
    for table, name in stored.TABLES.items():
        main(["embed", "signal.npy", "--sampling-rate", "100", "--model", name, "--output", table])
    os.remove("signal.npy")


if __name__ == "__main__":
    make(Path(sys.argv[1]).absolute())
