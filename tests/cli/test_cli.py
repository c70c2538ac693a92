import datetime
import json
import re

import edfio
import numpy as np
import pandas as pd
import pytest

from ecg_lm import read_recording
from ecg_lm.cli import build_parser
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import synthetic, twelve_leads, write_wfdb

X, PEAKS = synthetic(60)


@pytest.fixture
def record(tmp_path):
    return write_wfdb(tmp_path / "in" / "a", X, 250)


def test_the_help_lists_everyday_commands_first():
    commands = re.findall(r"^    ([a-z-]+)\b", build_parser().format_help(), re.M)
    everyday = {"analyze", "measure", "finetune", "evaluate", "classify", "explain", "embed", "push"}
    assert max(map(commands.index, everyday)) < min(map(commands.index, ("tokenize", "pretrain", "bpe", "train")))


def test_analyze(cli, record):
    result = json.loads(cli("analyze", record, "--json").out)
    assert (result["lead"], result["beats"], result["rhythm"]["label"]) == ("II", len(PEAKS), "normal")
    assert "70 bpm" in cli("analyze", record).out


def test_twelve_leads_get_a_diagnosis_whichever_lead_is_chosen(cli, tmp_path):
    path = write_wfdb(tmp_path / "a", twelve_leads(), 100, STANDARD_LEADS)
    result = json.loads(cli("analyze", path, "--json", "--lead", "v5").out)
    assert (result["lead"], len(result["diagnosis"])) == ("V5", 5)


def test_one_bad_file_does_not_stop_a_folder(cli, record, tmp_path):
    (record.parent / "0.edf").write_text("not an EDF file")
    write_wfdb(record.parent / "more" / "a", X, 250)
    outputs = [part for name in ("report", "csv", "annotations") for part in (f"--{name}", tmp_path / "out")]
    printed = cli("analyze", record.parent, "--json", *outputs, status=1)
    assert ["error" in result for result in json.loads(printed.out)] == [True, False, False]
    assert "0.edf" in printed.err
    assert len(list((tmp_path / "out").rglob("a.*"))) == 6


def test_no_output_names_the_patient(cli, tmp_path):
    patient = edfio.Patient(name="Secretname", birthdate=datetime.date(1931, 7, 23))
    edfio.Edf([edfio.EdfSignal(X, 250, label="ECG")], patient=patient).write(tmp_path / "a.edf")
    outputs = {"--report": tmp_path / "a.html", "--csv": tmp_path / "a.csv"}
    printed = cli("analyze", tmp_path / "a.edf", "--json", *(part for pair in outputs.items() for part in pair))
    for text in (*printed, *(path.read_text() for path in outputs.values())):
        assert "Secretname" not in text
        assert "JUL-1931" not in text


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("analyze {d}/none.hea", "none.hea"),
        ("analyze {d}/x.npy", "--sampling-rate"),
        ("analyze {d}/a.hea --lead V9", "II"),
        ("analyze {d}/a.hea --csv {d}/a.dat", "is an input"),
        ("analyze {d}/a.hea --report {d}/a.dat/page.html", "a.dat"),
        ("analyze {d}/a.hea --beats rhythm", "head is not trained for ecg-beat"),
        ("tokenize {d}/a.hea --tokenizer nonesuch", "wave-v2"),
        ("train-tokenizer --output {d}/t", "--database"),
        ("train beats-v2 --output {d}/m --data {d}/none", "--download"),
        ("train waves --output {d}/m --epochs 2", "--epochs"),
        ("evaluate beats-v2 --model {d}/none", "no folder"),
        ("finetune {d} --output {d}/m", "--labels"),
        ("pretrain {d} --output {d}/m --base base", "base-v2"),
    ],
)
def test_a_mistake_is_one_clear_message(cli, record, command, cause):
    np.save(record.parent / "x.npy", X)
    printed = cli(*command.format(d=record.parent).split(), status=1)
    assert (printed.out, printed.err[:7]) == ("", "error: ")
    assert cause in printed.err


def test_vocabulary_commands(cli, record, tmp_path):
    cli("train-tokenizer", record.parent, "--output", tmp_path / "t", "--clusters", 3)
    lines = cli("tokenize", record, "--tokenizer", tmp_path / "t").out.splitlines()
    assert sum(line.startswith("RR") for line in lines) == len(PEAKS)
    assert " ".join(lines).split() == load_tokenizer(tmp_path / "t").tokenize(record)
    cli("bpe", record, "--tokenizer", tmp_path / "t", "--output", tmp_path / "tokenizer.json")
    assert json.loads((tmp_path / "tokenizer.json").read_text())["model"]["type"] == "BPE"


def test_application_commands(cli, record, tmp_path):
    assert {"start_s", "reason", "score"} < set(json.loads(cli("summarize", record, "--json").out)[0])
    assert len(json.loads(cli("embed", record).out)) == 512
    words = cli("generate", record, "--beats", 4, "--output", tmp_path / "next.csv").out.split()
    assert sum(word.startswith("RR") for word in words) == 4
    assert read_recording(tmp_path / "next.csv").sampling_rate == pytest.approx(250)

    pulse = np.where(np.abs(np.arange(len(X)) - 7000) < 500, np.nan, np.roll(X, 50))
    both = write_wfdb(tmp_path / "b", np.stack([X, pulse], 1), 250, ["II", "PLETH"])
    assert "Filled 4.0 s" in cli("translate", both, "--fill", "pleth", "--output", tmp_path / "ppg.csv").out
    assert pd.read_csv(tmp_path / "ppg.csv")["ppg"].notna().all()


def test_train_then_evaluate(cli, data_dir, tmp_path):
    cli("train", "af-onset", "--epochs", 1, "--output", tmp_path)
    scores = json.loads(cli("evaluate", "af-onset", "--model", tmp_path, "--json").out)
    assert scores == json.loads((tmp_path / "metrics.json").read_text())
    assert "--epochs 1" in cli("card", tmp_path).out
