"""The examples run, and what is generated is current. A comment above a block says what it needs."""

import importlib
import json
import os
import re
import runpy
import shlex
import shutil
import sys

import numpy as np
import pytest

from benchmarks.cards import cards
from benchmarks.tables import with_tables
from ecg_lm.cli import build_parser
from ecg_lm.io.leads import STANDARD_LEADS
from tests.finetuning.helpers import write_cohort
from tests.helpers import HAS_GENSIM, ROOT, doc_examples, python, twelve_leads, write_wfdb

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.fixture
def workspace(tmp_path, monkeypatch, toy, labelled_folder):
    """The files that the examples name."""
    x = toy[: 60 * 360]
    pulse = np.where(np.abs(np.arange(len(x)) - 9000) < 500, np.nan, np.roll(x, 70))
    write_wfdb(tmp_path / "100", np.stack([x, -x], 1), 360, ["MLII", "V5"])
    write_wfdb(tmp_path / "icu", np.stack([x, pulse], 1), 360, ["II", "PLETH"])
    write_wfdb(tmp_path / "twelve", twelve_leads(), 100, STANDARD_LEADS)
    np.save(tmp_path / "strip.npy", x)
    shutil.copytree(labelled_folder, tmp_path / "recordings")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@each_page
def test_the_examples_run(page, workspace, cli):
    names = {}
    if page.name == "study.md":
        for seed, (hospital, patients) in enumerate({"ours": 32, "theirs": 24}.items()):
            write_cohort(workspace / hospital, patients, seed)
    for note, language, code in doc_examples(page):
        if note == "needs a hub" or (note == "needs the databases" and not os.environ.get("ECG_LM_DATA")):
            continue  # tests/hub runs the first kind
        if note == "needs the text model" and not os.environ.get("ECG_LM_TEXT_MODEL"):
            continue
        if note == "needs gensim" and not HAS_GENSIM:
            continue
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for command in re.findall(r"(?:^ecg-lm|-m ecg_lm) (.*)", code, re.M):
            arguments = shlex.split(command, comments=True)
            build_parser().parse_args(arguments) if note == "parsed, not run" else cli(*arguments)


@pytest.mark.parametrize(
    ("command", "printed", "made"),
    [
        ("demo.py strip.png", "Heart rate: 10", "strip.png"),
        ("finetune.py recordings out", "unseen patients: 1.000", "out/confusion_matrix.png"),
        ("stock_trainer.py recordings out", "unseen patients: 1.000", "out/vocabulary.json"),
        ("predict_af_onset.py out", "auroc", "out/model.safetensors"),
    ],
)
def test_the_scripts_run(command, printed, made, workspace, monkeypatch, capsys, request):
    if "af_onset" in command:
        request.getfixturevalue("data_dir")
    monkeypatch.setattr(sys, "argv", command.split())
    runpy.run_path(str(ROOT / "examples" / sys.argv[0]))
    assert printed in capsys.readouterr().out
    assert (workspace / made).exists()


@each_page
def test_tables_are_current_and_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    assert text == with_tables(text)
    assert "-->\n<!-- end" not in text
    for target, anchor in re.findall(r"\]\(([\w/-]+\.md)(?:#([\w-]+))?\)", text):
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.M)
        assert anchor in ["", *(heading.lower().replace(" ", "-").replace("`", "") for heading in headings)]


def test_the_results_show_or_link_every_table():
    page = (ROOT / "docs" / "results.md").read_text(encoding="utf-8")
    named = re.findall(r"(?:<!-- table |results/)([\w-]+)", page)
    assert set(named) == {path.stem for path in (ROOT / "benchmarks" / "results").glob("*.json")}


def test_every_table_names_a_benchmark_that_exists():
    listed = python("-m", "benchmarks", "--help", cwd=ROOT).replace(",", " ").replace(";", " ").split()
    saved = [json.loads(path.read_text(encoding="utf-8")) for path in (ROOT / "benchmarks" / "results").glob("*.json")]
    assert len(saved) > 50
    assert [table["command"] for table in saved if table["command"].split()[-1] not in listed] == []


def test_cards_are_current():
    folder = ROOT / "hub_cards"
    assert {
        path.relative_to(folder).as_posix(): path.read_text(encoding="utf-8") for path in folder.rglob("*.md")
    } == cards()


def test_the_public_names_are_the_documented_ones():
    rows = re.findall(
        r"^\| `(ecg_lm[\w.]*)` \| (.*)", (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8"), re.M
    )
    assert len(rows) == 10
    for module, names in rows:
        public = {n for n in importlib.import_module(module).__all__ if not ("models" in module and n[:3] == "Ecg")}
        assert public == set(re.findall(r"`(\w+)`", names))
