"""A saved survival model keeps its log hazard and its chances, and a saved hash still finds its recording.

Never edit `v2-survival` to make this pass. To write such a folder for a new format, run
`python -m tests.saved.test_survival FOLDER`.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from ecg_lm.finetuning.cohort import hash_of
from ecg_lm.finetuning.patients import fingerprint
from ecg_lm.io.read import as_source
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.pipelines import CLASSIFICATION, TASKS
from ecg_lm.storage import write_json

FOLDER = Path(__file__).parent / "v2-survival"
VOCABULARY = FOLDER.parent / "v2" / "tokenizers" / "timing"
TIMES = {"peaks": np.cumsum(80 + np.arange(150) ** 2 % 23), "sampling_rate": 100}
HAZARD = {"times": [0, 1, 3], "cumulative": [0, 0.1, 0.2], "time_column": "years", "horizon": 2}


def outputs(folder):
    pipeline_class, auto_class = TASKS[CLASSIFICATION]
    pipeline = pipeline_class(auto_class.from_pretrained(folder / "model"), load_tokenizer(VOCABULARY))
    return [pipeline(TIMES, horizon=horizon)[0] for horizon in (None, 0.5)]


def hashes():
    signal = {"array": np.load(FOLDER.parent / "v2" / "signal.npy"), "sampling_rate": 100}
    return [hash_of(fingerprint(as_source(value))) for value in (TIMES, signal)]


def test_the_same_outputs():
    expected = json.loads((FOLDER / "expected.json").read_bytes())["outputs"]
    assert outputs(FOLDER) == [pytest.approx(entry, abs=1e-4) for entry in expected]


def test_the_same_hashes():
    """But for a few bits, which rounding may turn."""
    expected = json.loads((FOLDER / "expected.json").read_bytes())["hashes"]
    for found, saved in zip(hashes(), expected, strict=True):
        assert (int(found[1:], 16) ^ int(saved[1:], 16)).bit_count() < 5


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    shape = {"embedding_size": 4, "hidden_size": 4, "head_sizes": [], "survival": HAZARD}
    model = build_model("bilstm", load_tokenizer(VOCABULARY), ["death"], **shape)
    model.config.problem_type = "regression"
    model.save_pretrained(folder / "model")
    write_json(folder / "expected.json", {"outputs": outputs(folder), "hashes": hashes()})
