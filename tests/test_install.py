"""Installs into a new environment outside the checkout. It borrows this one's dependencies, so nothing is fetched."""

import json
import shutil
import site
import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

from ecg_lm.storage import shipped_folders
from tests.helpers import ROOT, python, synthetic, write_wfdb

USE = """
import sys, ecg_lm
from transformers import AutoModel, AutoTokenizer
from ecg_lm.storage import shipped_folders

assert ecg_lm.__file__.startswith(sys.prefix), ecg_lm.__file__
for name, folder in shipped_folders().items():
    AutoTokenizer.from_pretrained(ecg_lm.pretrained(name))
    if (folder / "config.json").exists():
        AutoModel.from_pretrained(folder)
    print(name)
"""


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A git repository of what is needed to build."""
    folder = tmp_path_factory.mktemp("source")
    for name in ("ecg_lm", "tokenizers"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    for command in ("init -q", "add .", "-c user.name=test -c user.email=test@localhost commit -qm test"):
        subprocess.run(["git", *command.split()], cwd=folder, check=True)
    return folder


def install(requirement, folder):
    venv.create(folder, symlinks=True)
    packages, executable = Path(sysconfig.get_path("purelib", "venv", {"base": folder})), folder / "bin" / "python"
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    options = ["--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed", "--no-compile"]
    python("-m", "pip", "install", *options, requirement, cwd=folder, executable=executable)
    return executable, packages / "ecg_lm"


def test_from_a_git_url(source, tmp_path):
    executable, _ = install(f"git+{source.as_uri()}", tmp_path)
    assert python("-c", USE, cwd=tmp_path, executable=executable).split() == list(shipped_folders())


def test_from_a_wheel_into_a_read_only_folder(source, tmp_path, labelled_folder):
    python("-m", "build", "--no-isolation", "--outdir", tmp_path, source, cwd=tmp_path)
    executable, package = install(next(tmp_path.glob("*.whl")), tmp_path / "env")
    for folder in [path for path in (package, *package.rglob("*")) if path.is_dir()]:
        (folder / "__pycache__").touch()  # root ignores permissions, but cannot make a folder where a file is
        folder.chmod(0o555)
    x, peaks = synthetic()
    command = [
        executable.with_name("ecg-lm"),
        "analyze",
        write_wfdb(tmp_path / "a", x, 250),
        "--json",
        "--report",
        "a.html",
    ]
    printed = python(*command, cwd=tmp_path, executable=executable, XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert json.loads(printed)["beats"] == len(peaks)
    steps = [
        ["pretrain", labelled_folder, "--base", "base-v2", "--epochs", "1", "--output", "adapted"],
        ["finetune", labelled_folder, "--base", "adapted", "--epochs", "1", "--output", "model"],
        ["classify", labelled_folder, "--model", "model", "--output", "answers.csv"],
    ]
    script = "from ecg_lm.cli import main\n" + "".join(f"assert main({list(map(str, step))}) == 0\n" for step in steps)
    python("-c", script, cwd=tmp_path, executable=executable, XDG_CACHE_HOME=str(tmp_path / "cache"))
    assert (tmp_path / "answers.csv").read_text(encoding="utf-8").count(",slow,") == 12
    assert (package / "vocabularies" / "wave-v2" / "vocabulary.json").exists()
