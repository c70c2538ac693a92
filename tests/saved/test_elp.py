"""Stored `elp` vocabularies keep their ids, and the ELP paper's networks keep their logits.

Release 0.3 wrote `format1`, which is its `wave-elp`, the `-summed` and `-format1` models, and their expected values.
Never edit `v2-elp` to make this pass.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from ecg_lm import EcgError
from ecg_lm.models.base import check_pair
from ecg_lm.models.loading import load_tokenizer

FOLDER = Path(__file__).parent / "v2-elp"
SIGNAL = np.load(FOLDER.parent / "v2" / "signal.npy")
V2 = FOLDER.parent / "v2" / "tokenizers" / "v2"
MODELS = dict.fromkeys(["cnn-summed", "bilstm-summed", "bilstm_attention-summed", "cnn-separate"], V2)
MODELS["bilstm_attention-format1"] = FOLDER / "format1"


def ids(name):
    tokenizer = AutoTokenizer.from_pretrained(FOLDER / name, trust_remote_code=False)
    return tokenizer(SIGNAL, sampling_rate=100)["input_ids"]


def model(name):
    return AutoModelForSequenceClassification.from_pretrained(FOLDER / name, trust_remote_code=False)


def logits(name):
    return (
        model(name)(**load_tokenizer(MODELS[name])(SIGNAL, sampling_rate=100, return_tensors="pt")).logits[0].tolist()
    )


@pytest.fixture(scope="module")
def expected():
    return json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", ["format1", "learned", "consensus"])
def test_the_ids_stay(name, expected):
    assert ids(name) == expected[name]


@pytest.mark.parametrize("name", MODELS)
def test_the_logits_stay(name, expected):
    assert logits(name) == pytest.approx(expected[name], abs=1e-5)


def test_a_model_of_the_older_wave_elp_refuses_the_shipped_one():
    with pytest.raises(EcgError, match="tokenizer saved with the model"):
        check_pair(model("bilstm_attention-format1"), load_tokenizer("wave-elp"))
