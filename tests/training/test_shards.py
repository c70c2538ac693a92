import shutil

import numpy as np
import pytest

from ecg_lm import EcgError, EcgWarning, training
from ecg_lm.models import build_model
from ecg_lm.training import shards as sharding
from tests.helpers import synthetic, write_wfdb


def ids_in(folder):
    return [row["input_ids"].tolist() for row in training.TokenShards(folder)]


def test_shards_resume_and_refuse_other_settings(tokenizer, tmp_path):
    signals = [synthetic(6, (60, 120)[i % 2], seed=i)[0] for i in range(5)]
    corpus = [{"array": x, "sampling_rate": 250, "label": i % 2} for i, x in enumerate(signals)]
    training.tokenize_corpus(tokenizer, corpus, tmp_path, shard_size=2)
    first, second, _ = sorted(tmp_path.glob("*.parquet"))
    written = first.stat().st_mtime_ns
    second.unlink()
    with pytest.raises(EcgError, match="unfinished"):
        training.TokenShards(tmp_path)
    shards = training.tokenize_corpus(tokenizer, corpus, tmp_path, shard_size=2)
    assert first.stat().st_mtime_ns == written
    assert ids_in(tmp_path) == [tokenizer(row)["input_ids"] for row in corpus]
    history = training.train(build_model("cnn", tokenizer, "ab"), shards, training.TrainSettings(20, 5, 5e-3))
    assert history[-1]["loss"] < history[0]["loss"] / 2
    for other in (corpus[::-1], [row | {"label": 0} for row in corpus]):
        with pytest.raises(EcgError, match="corpus"):
            training.tokenize_corpus(tokenizer, other, tmp_path, shard_size=2)


def test_a_second_site_with_the_same_names_is_another_job(cli, tokenizer, tmp_path):
    one, two = (write_wfdb(tmp_path / site / "a", synthetic(6, bpm)[0], 250) for site, bpm in (("1", 60), ("2", 90)))
    output = tmp_path / "shards"
    assert "Used wave-v2 on lead II" in cli("tokenize-corpus", one.parent, "--output", output).err
    cli("tokenize-corpus", shutil.copytree(one.parent, tmp_path / "moved"), "--output", output)
    assert "--overwrite" in cli("tokenize-corpus", two.parent, "--output", output, status=1).err
    assert ids_in(output) == [tokenizer(one)["input_ids"]]
    cli("tokenize-corpus", two.parent, "--output", output, "--overwrite")
    assert ids_in(output) == [tokenizer(two)["input_ids"]]


def test_bad_files_are_named_and_left_out(cli, tmp_path):
    write_wfdb(tmp_path / "good", synthetic(6)[0], 250)
    write_wfdb(tmp_path / "flat", np.zeros(2500), 250)
    (tmp_path / "broken.edf").write_text("nothing")
    for _ in range(2):  # the first run's shards are no recordings
        printed = cli("tokenize-corpus", tmp_path, "--output", tmp_path / "shards", status=1)
        assert all(text in printed.err for text in ("broken.edf", "flat.hea", "2 of 3 recordings"))
    assert len(ids_in(tmp_path / "shards")) == 1
    assert b"broken" not in (tmp_path / "shards" / "train-000000.parquet").read_bytes()


def test_a_doubtful_unit_must_be_stated(tokenizer, tmp_path):
    x = synthetic(6)[0]
    with pytest.raises(EcgError, match="--unit"):
        training.tokenize_corpus(tokenizer, [1000 * x], tmp_path / "a", sampling_rate=250)
    training.tokenize_corpus(tokenizer, [1000 * x], tmp_path / "a", sampling_rate=250, unit="uV")
    assert ids_in(tmp_path / "a") == [tokenizer(x, sampling_rate=250)["input_ids"]]
    with pytest.warns(EcgWarning, match="Skipped recording 1"):
        training.tokenize_corpus(tokenizer, [x, 1000 * x], tmp_path / "b", sampling_rate=250)
    with pytest.raises(EcgError, match="recording 1"):
        training.tokenize_corpus(tokenizer, [x, 1000 * x], tmp_path / "c", sampling_rate=250, skip_bad=False)


def test_a_users_own_shards_are_not_replaced(tokenizer, tmp_path):
    (tmp_path / "train-000000.parquet").write_text("mine")
    with pytest.raises(EcgError, match="--overwrite"):
        training.tokenize_corpus(tokenizer, [synthetic(6)[0]], tmp_path, sampling_rate=250)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert len(training.tokenize_corpus(tokenizer, [synthetic(6)[0]], tmp_path, sampling_rate=250, overwrite=True)) == 1


def test_the_command_shares_many_recordings_among_workers(cli, tokenizer, tmp_path, monkeypatch):
    files = [write_wfdb(tmp_path / "in" / str(bpm), synthetic(6, bpm)[0], 250) for bpm in (60, 70, 80)]
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(sharding, "_PER_WORKER", 1)
    monkeypatch.setattr(sharding, "run_part", None)  # so that this process cannot do the work
    cli("tokenize-corpus", tmp_path / "in", "--shard-size", 2, "--output", tmp_path / "shards")
    assert ids_in(tmp_path / "shards") == [tokenizer(file)["input_ids"] for file in files]
