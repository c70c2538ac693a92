"""Fine-tuned models of each kind keep their outputs. Never edit `v2-finetune` to make this pass.

Run this file to write such a folder for a new format: `python -m tests.saved.test_finetuned FOLDER`.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from ecg_lm.models import build_model
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.pipelines import CLASSIFICATION, TASKS, WINDOWS
from ecg_lm.storage import write_json

FOLDER = Path(__file__).parent / "v2-finetune"
TIMES = {"peaks": np.cumsum(80 + np.arange(150) ** 2 % 23), "sampling_rate": 100}
COVARIATES = [{"name": "age", "mean": 60, "spread": 10}, {"name": "sex", "categories": ["f", "m"]}]
# For each kind: its task, its vocabulary, and its model.
KINDS = {
    "covariates": (
        CLASSIFICATION,
        FOLDER.parent / "v2" / "tokenizers" / "timing",
        {"architecture": "bilstm", "embedding_size": 4, "hidden_size": 4, "head_sizes": [], "covariates": COVARIATES},
    ),
    "windows": (
        WINDOWS,
        "wave-v2",
        {"architecture": "context", "per_token": True, "hidden_size": 5, "context_seconds": 30, "reads_waves": False},
    ),
}


def outputs(folder, kind):
    task, vocabulary, _ = KINDS[kind]
    pipeline_class, auto_class = TASKS[task]
    pipeline = pipeline_class(auto_class.from_pretrained(folder / kind), load_tokenizer(vocabulary), task=task)
    results = pipeline(TIMES, **({"covariates": {"age": 75, "sex": "m"}} if kind == "covariates" else {}))
    return [[entry["label"], entry["score"]] for entry in results]


@pytest.mark.parametrize("kind", KINDS)
def test_the_same_outputs(kind):
    expected = json.loads((FOLDER / "expected.json").read_bytes())[kind]
    assert outputs(FOLDER, kind) == [[label, pytest.approx(score, abs=1e-4)] for label, score in expected]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    for kind, (_, vocabulary, settings) in KINDS.items():
        model = build_model(
            tokenizer=load_tokenizer(vocabulary), labels="ab", thresholds={"a": 0.6, "b": 0.4}, **settings
        )
        model.save_pretrained(folder / kind)
    write_json(folder / "expected.json", {kind: outputs(folder, kind) for kind in KINDS})
