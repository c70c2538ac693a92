"""The runner of commands over a corpus, and `embed` on top of it."""

import csv
import io
import json
import shutil
import socket
from argparse import Namespace

import numpy as np
import pandas as pd
import pytest

from ecg_lm import EcgError, pretrained
from ecg_lm.applications import embed
from ecg_lm.cli import outcomes, runner
from ecg_lm.jobs.corpus import Corpus, Name
from ecg_lm.jobs.embeddings import load_embeddings
from tests.helpers import python, synthetic, twelve_leads, write_wfdb


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """Three recordings, of which one is named like a formula, after a file that is none."""
    monkeypatch.chdir(tmp_path)
    for number, name in enumerate(["a", "b", "c"]):
        write_wfdb(tmp_path / "in" / name, synthetic(8 + number, 60 + 20 * number)[0], 250)
    (tmp_path / "in" / "0.edf").write_text("not an EDF file")
    (tmp_path / "in").rename("=in")
    return tmp_path / "=in"


GOOD = [f"=in/{name}.hea" for name in "abc"]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".npy"])
def test_a_table_names_each_file_and_goes_on_past_a_bad_one(cli, folder, suffix):
    output = folder / f"vectors{suffix}"
    for _ in range(2):  # the first run's table is no recording
        printed = cli("embed", "=in", "--model", "base", "--output", output, status=1)
        assert "0.edf" in printed.err
        assert "1 of 4 recordings could not be used" in printed.err
    names, vectors, origin = saved = load_embeddings(output)
    assert names == list(map(Name, GOOD))
    np.testing.assert_array_equal(vectors, embed(GOOD, model="base"))
    assert origin.name == "base"
    assert not list(folder.glob(".*"))

    table = pd.read_parquet(output) if suffix == ".parquet" else pd.read_csv(next(folder.glob("vectors*.csv")))
    assert table["error"].notna().tolist() == [True, False, False, False]
    assert table["file"][1] == ("=in/a.hea" if suffix == ".parquet" else "'=in/a.hea")
    saved.check_model(shutil.copytree(pretrained("base"), "copy"))
    with pytest.raises(EcgError, match="do not compare"):
        saved.check_model("lm")


def test_a_stacked_array_has_a_row_a_record(cli, tmp_path):
    stack = np.stack([twelve_leads(seed=seed) for seed in range(3)]).astype(np.float32)
    np.save(tmp_path / "exams.npy", stack)
    printed = cli("embed", tmp_path / "exams.npy", "--sampling-rate", 100, "--model", "base")
    table = pd.read_csv(io.StringIO(printed.out))
    assert table["record"].tolist() == [0, 1, 2]
    np.testing.assert_allclose(table.filter(like="embedding_"), embed(stack, 100, model="base"), atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("=in --output out/v.txt", ".parquet"),
        ("=in --output out/v.csv --model nonesuch", "base"),
        ("=in --output out/v.csv --model wave-v2", "no model"),
        ("=in/0.edf none.hea --output out/v.npy", "No recording could be used"),
        ("=in x.npy --output x.npy", "overwrite"),
    ],
)
def test_a_failed_run_writes_nothing(cli, folder, arguments, cause):
    np.save("x.npy", np.arange(5))
    assert cause in cli("embed", *arguments.split(), status=1).err
    assert not list(folder.parent.glob("out/*"))
    assert np.load("x.npy").tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("command", "choice", "better"),
    [
        ("embed =in/a.hea", "--model lm", "--model base-v2"),
        ("tokenize =in/a.hea", "--tokenizer wave-default", "--tokenizer wave-v2"),
        ("tokenize-corpus =in/a.hea --output shards", "--tokenizer wave-compact", "--tokenizer wave-v2"),
        ("train-tokenizer =in/a.hea =in/b.hea --output t --clusters 2", "--preset default", "--preset v2"),
    ],
)
def test_a_kept_default_names_the_better_choice_once(cli, folder, command, choice, better):
    unchosen, chosen = cli(*command.split()), cli(*command.split(), *choice.split())
    assert (unchosen.err.count(better), chosen.err.count(better)) == (1, 0)
    assert unchosen.out == chosen.out


def seconds_job(seen, stop_at=None):
    """A row for each second after the eighth. It refuses a recording of nine seconds."""

    def job(sources):
        durations = [round(source.duration) for source in sources]
        if stop_at in durations:
            raise KeyboardInterrupt
        if 9 in durations:
            raise EcgError("Nine is too many.")
        seen.extend(durations)
        return [[{"second": k, "=label": "-x"} for k in range(8, duration)] for duration in durations]

    return lambda: job


def test_a_recording_may_have_any_number_of_rows_and_fails_alone(folder, monkeypatch, capsys):
    monkeypatch.setattr(outcomes, "_FEWEST_PARTS", 1)
    assert runner.run_to_table(Corpus(GOOD), seconds_job([]), None, "lm") == 1
    assert list(csv.reader(io.StringIO(capsys.readouterr().out))) == [
        ["file", "second", "'=label", "warning", "error"],
        ["'=in/a.hea", "", "", "", ""],
        ["'=in/b.hea", "", "", "", "Nine is too many."],
        ["'=in/c.hea", "8", "'-x", "", ""],
        ["'=in/c.hea", "9", "'-x", "", ""],
    ]


def test_a_warning_goes_to_its_own_row(cli, folder, monkeypatch):
    monkeypatch.setattr(outcomes, "_FEWEST_PARTS", 1)
    write_wfdb(folder / "flat", np.zeros(2500), 250)
    printed = cli("embed", GOOD[0], "=in/flat.hea", "--model", "base")
    assert pd.read_csv(io.StringIO(printed.out))["warning"].notna().tolist() == [False, True]
    assert printed.err.count("warning: =in/flat.hea") == 1


@pytest.mark.parametrize(("change", "again"), [(None, [10]), ("file", [12, 10]), ("model", [8, 10])])
def test_an_interrupted_run_goes_on_unless_something_changed(folder, change, again):
    output, seen = folder.parent / "rows.csv", []
    corpus = runner.open_corpus(Namespace(files=[folder], output=output, sampling_rate=None, lead=None))
    with pytest.raises(KeyboardInterrupt):
        runner.run_to_table(corpus, seconds_job([], stop_at=10), output, "lm")
    assert not output.exists()
    if change == "file":
        write_wfdb(folder / "a", synthetic(12)[0], 250)
    runner.run_to_table(corpus, seconds_job(seen), output, "base" if change == "model" else "lm")
    assert seen == again
    assert pd.read_csv(output)["file"].nunique() == 4


def test_two_processes_divide_a_corpus(cli, labelled_folder, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = f"--multi_gpu --num_processes 2 --main_process_ip 127.0.0.1 --main_process_port {port}".split()
    command = ("embed", labelled_folder, "--model", "base", "--output")
    printed = python("-m", "accelerate.commands.launch", *launch, "-m", "ecg_lm", *command, tmp_path / "shared.csv")
    assert printed.count("24 of 24 recordings") == 1
    cli(*command, tmp_path / "alone.csv")
    shared, alone = (load_embeddings(tmp_path / name) for name in ("shared.csv", "alone.csv"))
    assert shared.names == alone.names
    np.testing.assert_allclose(shared.vectors, alone.vectors, atol=1e-5)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_file_of_beat_times_is_tokenized_and_embedded(cli, tmp_path):
    import wfdb

    peaks = synthetic(20)[1]
    wfdb.wrann("night", "qrs", peaks, ["N"] * len(peaks), fs=250, write_dir=str(tmp_path))
    tokens = json.loads(cli("tokenize", tmp_path / "night.qrs", "--tokenizer", "wave-v2", "--json").out)
    assert tokens["peaks"] == peaks.tolist()
    vector = json.loads(cli("embed", tmp_path / "night.qrs", "--model", "base").out)
    np.testing.assert_allclose(vector, embed({"peaks": peaks, "sampling_rate": 250}, model="base"))
