"""Jobs that release 0.3 left unfinished must finish, with nothing of another job mixed in.

Never edit `v2-unfinished` to make these pass.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from transformers import AutoTokenizer

from ecg_lm import models, training
from ecg_lm.applications import embed

SAVED = Path(__file__).parent
TOKENIZER = SAVED / "v2" / "tokenizers" / "timing"
FILES = [f"site/{number}.npy" for number in range(3)]
EMBED = ["embed", "site", "--sampling-rate", "100", "--model", "base-v2"]
TOKENIZE = ["tokenize-corpus", "site", "--sampling-rate", "100", "--tokenizer", str(TOKENIZER), "--shard-size", "1"]


def write_recordings(backwards=False):
    """Backwards they are other recordings, with the same names and sizes."""
    Path("site").mkdir()
    signal = np.load(SAVED / "v2" / "signal.npy").astype(np.float32)
    for number, name in enumerate(FILES):
        np.save(name, signal[40 * number :, 1][:: -1 if backwards else 1])


def train_with_muon(state_dir):
    """Three epochs of three steps. Returns logits, and how many examples were read."""
    tokenizer, rng, read = AutoTokenizer.from_pretrained(TOKENIZER), np.random.default_rng(0), []
    beats = [np.cumsum(rng.normal((100, 50)[i % 2], 4, 8)).astype(int) for i in range(12)]
    data = [{**tokenizer(peaks=peaks, sampling_rate=100), "labels": i % 2} for i, peaks in enumerate(beats)]
    model = models.build_model("bilstm", tokenizer, "ab", hidden_size=16, embedding_size=4)
    settings = training.TrainSettings(3, 4, optimizer="muon", checkpoint_seconds=0)
    training.train(model, data, settings, transform=lambda row, rng: read.append(row) or row, state_dir=state_dir)
    return np.ravel(training.predict(model, data[:3])).tolist(), len(read)


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(SAVED / "v2-unfinished", tmp_path / "copy"))


def test_a_run_with_muon_goes_on_to_the_same_weights():
    torch.manual_seed(0)  # builds of torch differ in the dropout that a seed gives
    same_dropout = torch.dropout(torch.ones(12), 0.3, True).nonzero().ravel().tolist() == [2, 4, 6, 7, 8, 9, 10, 11]
    logits, examples_read = train_with_muon("muon")
    assert logits == pytest.approx(
        json.loads(Path("expected.json").read_text())["muon"], abs=1e-4 if same_dropout else 2e-3
    )
    assert examples_read == 4 * 4


@pytest.mark.parametrize("backwards", [False, True])
def test_a_table_is_finished_from_todays_recordings(cli, backwards):
    write_recordings(backwards)
    cli(*EMBED, "--output", "table/vectors.csv")
    vectors = pd.read_csv("table/vectors.csv").filter(like="embedding_")
    np.testing.assert_allclose(vectors, embed(FILES, 100, model="base-v2"), atol=1e-4)
    assert [path.name for path in Path("table").iterdir()] == ["vectors.csv"]


def test_shards_are_finished(cli):
    write_recordings()
    cli(*TOKENIZE, "--output", "shards")
    tokenizer = AutoTokenizer.from_pretrained(TOKENIZER)
    expected = [tokenizer(np.load(name), sampling_rate=100)["input_ids"] for name in FILES]
    assert [row["input_ids"].tolist() for row in training.TokenShards("shards")] == expected


def test_shards_of_other_recordings_are_neither_finished_nor_lost(cli):
    write_recordings(backwards=True)
    before = {path: path.read_bytes() for path in Path("shards").rglob("*") if path.is_file()}
    assert "--overwrite" in cli(*TOKENIZE, "--output", "shards", status=1).err
    assert {path: path.read_bytes() for path in Path("shards").rglob("*") if path.is_file()} == before
