import os
from pathlib import Path

import pytest
from sleepecg import get_toy_ecg

from ecg_lm.applications import Analyzer
from ecg_lm.cli import main
from ecg_lm.models.loading import load_tokenizer
from tests.helpers import synthetic, write_wfdb

collect_ignore = ["training/two_processes.py"]  # a script, which runs on import
collect_ignore_glob = ["saved/v[0-9]*"]


@pytest.fixture(scope="session")
def data_dir(tmp_path_factory):
    """The databases, but only the first 2,000 records of PTB-XL: reading all of it takes minutes."""
    if not os.environ.get("ECG_LM_DATA"):
        pytest.skip("ECG_LM_DATA is not set to a folder of databases")
    source, folder = Path(os.environ["ECG_LM_DATA"]).absolute(), tmp_path_factory.mktemp("data")
    (folder / "ptbxl" / "records100").mkdir(parents=True)
    for path in (*source.iterdir(), *source.glob("ptbxl/*.csv"), *source.glob("ptbxl/records100/0[01]000")):
        if path.name != "ptbxl":
            (folder / path.relative_to(source)).symlink_to(path)
    os.environ["ECG_LM_DATA"] = str(folder)
    return folder


@pytest.fixture(scope="session")
def text_model():
    """The folder of the real sentence encoder."""
    if not os.environ.get("ECG_LM_TEXT_MODEL"):
        pytest.skip("ECG_LM_TEXT_MODEL is not set to a copy of sentence-transformers/all-MiniLM-L6-v2")
    return os.environ["ECG_LM_TEXT_MODEL"]


@pytest.fixture(scope="session")
def toy():
    """Five real minutes at 360 Hz, with many ventricular beats."""
    return get_toy_ecg()[0]


@pytest.fixture(scope="session")
def tokenizer():
    return load_tokenizer("wave-v2")


@pytest.fixture(scope="session")
def analyzer():
    return Analyzer()


@pytest.fixture(scope="session")
def labelled_folder(tmp_path_factory):
    """Twelve patients with two recordings each, `slow` or `fast`."""
    folder, lines = tmp_path_factory.mktemp("labelled"), ["file,label,patient"]
    for i in range(24):
        write_wfdb(folder / f"r{i}", synthetic(12, (50, 120)[i // 2 % 2] + i, seed=i)[0], 250)
        lines.append(f"r{i}.hea,{('slow', 'fast')[i // 2 % 2]},p{i // 2}")
    (folder / "labels.csv").write_text("\n".join(lines))
    return folder


@pytest.fixture
def cli(capsys):
    """Runs a command, checks its exit status, and returns what it printed."""

    def run(*arguments, status=0):
        capsys.readouterr()
        code, printed = main(list(map(str, arguments))), capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run
