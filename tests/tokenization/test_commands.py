"""`tokenize`, `train-tokenizer` and `bpe`: their defaults, units and outputs."""

import json

import numpy as np
import pytest

from ecg_lm.cli import main
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import synthetic

X, PEAKS = synthetic(20)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, values in (("a.csv", X), ("counts.csv", 1000 * X)):
        np.savetxt(name, values, "%.6f", header="II", comments="")

    def run(line):
        status = main([*line.split(), "--sampling-rate", "250"])
        return status or 0, *capsys.readouterr()

    return run


def test_tokenize_says_what_it_used_and_describes_a_beat_to_a_line(run):
    _, out, err = run("tokenize a.csv --describe")
    assert "wave-v2 on lead II" in err
    beats = [line.split() for line in out.splitlines() if line.startswith("RR")]
    assert len(beats) == len(PEAKS)
    assert (float(beats[1][1]), beats[1][2]) == (pytest.approx(4 * (PEAKS[1] - PEAKS[0]), rel=0.025), "ms,")
    printed = json.loads(run("tokenize a.csv --describe --json")[1])
    assert [row["token"] for row in printed["description"]] == printed["tokens"]


@pytest.mark.parametrize("line", ["tokenize", "train-tokenizer --output out", "bpe --output out"])
def test_a_doubtful_unit_is_refused_until_it_is_given(run, tmp_path, line):
    status, _, err = run(f"{line} counts.csv")
    assert status
    assert "--unit" in err
    assert not (tmp_path / "out").exists()
    status, out, _ = run(f"{line} counts.csv --unit uV")
    assert not status
    assert "SIZE?" not in out.split()


def test_bpe_replaces_only_its_own_output(run, tmp_path):
    before = (tmp_path / "a.csv").read_bytes()
    assert "is an input" in run("bpe . --output a.csv --overwrite")[2]
    assert (tmp_path / "a.csv").read_bytes() == before
    (tmp_path / "notes.json").write_text("{}")
    assert "--overwrite" in run("bpe a.csv --output notes.json")[2]
    assert run("bpe a.csv --output notes.json --overwrite")[0] == run("bpe a.csv --output notes.json")[0] == 0


def test_train_tokenizer_keeps_an_earlier_vocabulary_and_spares_a_model(run, tmp_path):
    for clusters in (3, 4):
        assert "preset v2 on lead II" in run(f"train-tokenizer a.csv --output mine --clusters {clusters}")[2]
    assert [len(load_tokenizer(folder).codebooks["T"]) for folder in ("mine/earlier-1", "mine")] == [3, 4]
    (tmp_path / "mine" / "config.json").write_text('{"format_version": 2}')
    assert "holds a model" in run("train-tokenizer a.csv --output mine")[2]
