"""A saved head that reads each lead keeps its logits. Never edit `v2-lead-head` to make this pass.

Run this file to write such a folder for a new format: `python -m tests.saved.test_lead_head FOLDER`.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from ecg_lm import models
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.storage import write_json
from ecg_lm.training.saving import save_checkpoint

FOLDER, RELEASED = Path(__file__).parent / "v2-lead-head", Path(__file__).parent / "v2"
TOKENIZER = RELEASED / "tokenizers" / "v2"
SIZE = {"hidden_size": 16, "lead_size": 4, "covariates": [{"name": "age", "mean": 60, "spread": 10}]}


def logits(folder):
    """For twelve leads, for two, for two without size, and for beat times alone."""
    model = AutoModelForSequenceClassification.from_pretrained(folder / "model")
    tokenizer, signal = AutoTokenizer.from_pretrained(folder / "model"), np.load(RELEASED / "signal.npy").astype(float)
    inputs = [
        tokenizer(signal, sampling_rate=100, leads=STANDARD_LEADS),
        tokenizer(signal[:, [1, 7]], sampling_rate=100, leads=["II", "V2"]),
        tokenizer(signal[:, [1, 7]], sampling_rate=100, leads=["II", "V2"], unit="none"),
        tokenizer(peaks=np.arange(50, 900, 80), sampling_rate=100),
    ]
    return model(**tokenizer.pad(inputs, return_tensors="pt"), covariates={"age": [75]}).logits.ravel().tolist()


def test_the_same_logits():
    assert logits(FOLDER) == pytest.approx(json.loads((FOLDER / "expected.json").read_bytes()), abs=1e-3)


if __name__ == "__main__":
    folder, tokenizer = Path(sys.argv[1]), AutoTokenizer.from_pretrained(TOKENIZER)
    spreads = tokenizer.vocabulary.arrays["usual.spread"].tolist()
    model = models.build_model("encoder_v2", tokenizer, "ab", component_spreads=spreads, head_gain=1.0, **SIZE)
    torch.nn.init.normal_(model.classifier.weight)
    save_checkpoint(model, tokenizer, folder / "model", compact=True)
    write_json(folder / "expected.json", logits(folder))
