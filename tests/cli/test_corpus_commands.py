"""`embed`, `classify` and `search` over a corpus."""

import io
import json
import shutil

import numpy as np
import pandas as pd
import pytest

from ecg_lm import EcgError, pretrained
from ecg_lm.applications import embed
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.jobs.corpus import Name
from ecg_lm.jobs.embeddings import load_embeddings
from tests.helpers import synthetic, twelve_leads, write_wfdb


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
        printed = cli("embed", "=in", "--output", output, status=1)
        assert "0.edf" in printed.err
        assert "1 of 4 recordings could not be used" in printed.err
    names, vectors, origin = saved = load_embeddings(output)
    assert names == list(map(Name, GOOD))
    np.testing.assert_allclose(vectors, embed(GOOD), atol=1e-5)
    assert origin.name == "base-v2"
    assert not list(folder.glob(".*"))

    table = pd.read_parquet(output) if suffix == ".parquet" else pd.read_csv(next(folder.glob("vectors*.csv")))
    assert table["error"].notna().tolist() == [True, False, False, False]
    assert table["file"][1] == ("=in/a.hea" if suffix == ".parquet" else "'=in/a.hea")
    saved.check_model(shutil.copytree(pretrained("base-v2"), "copy"))
    with pytest.raises(EcgError, match="do not compare"):
        saved.check_model("lm-v2")


def test_a_stacked_array_has_a_row_a_record(cli, tmp_path):
    stack = np.stack([twelve_leads(seed=seed) for seed in range(3)]).astype(np.float32)
    np.save(tmp_path / "exams.npy", stack)
    printed = cli("embed", tmp_path / "exams.npy", "--sampling-rate", 100)
    table = pd.read_csv(io.StringIO(printed.out))
    assert table["record"].tolist() == [0, 1, 2]
    np.testing.assert_allclose(table.filter(like="embedding_"), embed(stack, 100), atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("=in --output out/v.txt", ".parquet"),
        ("=in --output out/v.csv --model nonesuch", "base"),
        ("=in --output out/v.csv --model wave-v2", "no model"),
        ("=in/0.edf none.hea --output out/v.npy", "No recording could be used"),
        ("=in x.npy --output x.npy", "is an input"),
    ],
)
def test_a_failed_run_writes_nothing(cli, folder, arguments, cause):
    np.save("x.npy", np.arange(5))
    assert cause in cli("embed", *arguments.split(), status=1).err
    assert not list(folder.parent.glob("out/*"))
    assert np.load("x.npy").tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("command", "other"), [("classify", "embed"), ("embed", "classify")])
def test_only_a_commands_own_table_is_replaced(cli, folder, command, other):
    (folder / "labels.csv").write_text("file,label\na.hea,x\n")
    cli(other, GOOD[0], "--output", folder / "other.csv")
    np.savetxt(folder / "recording.csv", synthetic(8)[0])
    for name in ("labels.csv", "other.csv", "recording.csv"):
        before = (folder / name).read_bytes()
        assert "--overwrite" in cli(command, GOOD[0], "--output", folder / name, status=1).err
        assert (folder / name).read_bytes() == before
    assert "is an input" in cli(command, folder, "--output", folder / "recording.csv", "--overwrite", status=1).err
    cli(command, GOOD[0], "--output", folder / "labels.csv", "--overwrite")
    assert "error" in pd.read_csv(folder / "labels.csv")


def test_a_search_report_replaces_no_other_page(cli, folder):
    (folder / "page.html").write_text("mine")
    command = ("search", "--like", GOOD[0], *GOOD, "--report", folder / "page.html")
    assert "--overwrite" in cli(*command, status=1).err
    assert (folder / "page.html").read_text() == "mine"
    cli(*command, "--overwrite")
    cli(*command)


@pytest.mark.parametrize(("command", "result"), [("classify", "score_NORM"), ("embed", "embedding_0")])
def test_faults_and_doubts_reach_their_own_rows(cli, tmp_path, command, result):
    x = twelve_leads()
    signals = {"clean": x, "dead": x * (np.arange(12) != 8), "flat": 0 * x, "microvolts": 1000 * x}
    for name, signal in signals.items():
        np.save(tmp_path / name, signal)
    table = pd.read_csv(io.StringIO(cli(command, tmp_path, "--sampling-rate", 100, status=1).out))
    assert table[result].notna().tolist() == table["error"].isna().tolist() == [True, True, False, False]
    assert "--unit" in table["error"][3]
    summary = json.loads(cli("analyze", tmp_path / "dead.npy", "--sampling-rate", 100, "--json").out)
    (fault,) = (note for note in summary["warnings"] if "V3" in note)
    assert (fault in table["warning"][1], pd.isna(table["warning"][0])) == (True, True)
    stated = [tmp_path / "microvolts.npy", "--sampling-rate", 100, "--unit", "uV", "--output", tmp_path / "out.csv"]
    cli(command, *stated)
    assert pd.read_csv(tmp_path / "out.csv")[result][0] == pytest.approx(table[result][0], abs=1e-3)


def test_a_flat_recording_is_never_ranked(cli, folder):
    write_wfdb(folder / "flat", np.zeros(2500), 250)
    found = cli("search", "--like", GOOD[0], *GOOD, "=in/flat.hea", status=1).out
    assert (found.count(".hea"), "flat" in found) == (3, False)
    cli("embed", *GOOD, "--output", "vectors.csv")
    as_in_0_3 = [None, "None of the recording can be read, so its vector says nothing of the heart.", None]
    pd.read_csv("vectors.csv").assign(warning=as_in_0_3).to_csv("vectors.csv", index=False)
    printed = cli("search", "--like", GOOD[0], "vectors.csv")
    assert printed.out.split()[1::2] == [GOOD[0], GOOD[2]]
    assert "Used base-v2 on lead II" in printed.err


def test_classify_prints_the_statements_that_matter(cli, tmp_path):
    path = write_wfdb(tmp_path / "a", twelve_leads(), 100, STANDARD_LEADS)
    printed = cli("classify", path)
    assert 5 <= len(printed.out.splitlines()) < 15
    assert "Sinus" in printed.out
    assert f"Used statements on leads {', '.join(STANDARD_LEADS)}." in printed.err
    assert len(json.loads(cli("classify", path, "--json").out)) > 70
    assert "windows" in cli("classify", path, "--plot", tmp_path / "a.png", status=1).err


def test_a_file_of_beat_times_is_tokenized_and_embedded(cli, tmp_path):
    import wfdb

    peaks = synthetic(20)[1]
    wfdb.wrann("night", "qrs", peaks, ["N"] * len(peaks), fs=250, write_dir=str(tmp_path))
    tokens = json.loads(cli("tokenize", tmp_path / "night.qrs", "--tokenizer", "wave-v2", "--json").out)
    assert tokens["peaks"] == peaks.tolist()
    vector = json.loads(cli("embed", tmp_path / "night.qrs").out)
    np.testing.assert_allclose(vector, embed({"peaks": peaks, "sampling_rate": 250}))
