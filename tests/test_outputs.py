"""No writer loses a file that it did not write."""

import os
import shutil
from pathlib import Path

import pytest
from safetensors.torch import save_file
from transformers import AutoModel

from ecg_lm import EcgError, pretrained
from ecg_lm.models.loading import load_pair
from ecg_lm.outputs import check_file, check_folder, keep_earlier
from ecg_lm.storage import atomic_file, resolve_folder, shipped_folders
from tests.helpers import synthetic, write_wfdb


def check(path, **options):
    check_file(path, "list", lambda file: file.read_bytes().startswith(b"ours"), **options)


@pytest.mark.skipif(os.name != "posix", reason="it needs file modes")
@pytest.mark.parametrize("umask", [0o022, 0o077])
def test_saved_files_follow_the_umask(tmp_path, umask):
    model, tokenizer = load_pair("waves", AutoModel)
    before = os.umask(umask)
    try:
        model.save_pretrained(tmp_path / "model")
        tokenizer.save_pretrained(tmp_path / "model")
        with atomic_file(tmp_path / "state.safetensors") as temporary:
            save_file(model.state_dict(), temporary)
    finally:
        os.umask(before)
    assert {file.stat().st_mode & 0o777 for file in tmp_path.rglob("*.*")} == {0o666 & ~umask}


def test_only_our_own_file_is_replaced_unasked(tmp_path):
    check(tmp_path / "new" / "list.txt")
    assert not list(tmp_path.iterdir())
    for text in ("ours", ""):
        (tmp_path / "list.txt").write_text(text)
        check(tmp_path / "list.txt")
    (tmp_path / "list.txt").write_text("theirs")
    with pytest.raises(EcgError, match=r"no list that ecg-lm wrote.*--overwrite"):
        check(tmp_path / "list.txt")
    check(tmp_path / "list.txt", overwrite=True)


@pytest.mark.parametrize("name", ["r.hea", "r.dat", "link", "other/../r.dat"])
def test_an_input_is_never_an_output(tmp_path, name):
    write_wfdb(tmp_path / "r", synthetic(2)[0], 250)
    os.link(tmp_path / "r.dat", tmp_path / "link")
    (tmp_path / "other").mkdir()
    with pytest.raises(EcgError, match="is an input"):
        check(tmp_path / name, inputs=[tmp_path / "r.hea"], overwrite=True)


def test_what_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").write_text("theirs")
    with pytest.raises(EcgError, match="is a folder"):
        check(tmp_path)
    with pytest.raises(EcgError, match="is a file"):
        check_folder(tmp_path / "file")
    for refuse in (check, check_folder):
        with pytest.raises(EcgError, match="cannot be written"):
            refuse(tmp_path / "file" / "below" / "output")


@pytest.mark.parametrize("name", ["README.md", "predictions.csv", "config.json"])
def test_a_folder_keeps_its_owners_files(tmp_path, name):
    (tmp_path / "notes.txt").write_text("not in the way")
    check_folder(tmp_path)
    (tmp_path / name).write_text('{"model_type": "bert"}')
    with pytest.raises(EcgError, match=f"did not write: {name}"):
        check_folder(tmp_path)
    check_folder(tmp_path, overwrite=True)
    with pytest.raises(EcgError, match="is an input"):
        check_folder(tmp_path, inputs=[tmp_path / name], overwrite=True)


@pytest.mark.parametrize("name", ["waves", "wave-v2"])
def test_an_earlier_model_or_vocabulary_is_kept_with_its_card(tmp_path, name):
    for number in (1, 2):
        shutil.copytree(pretrained(name), tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("__pycache__"))
        (tmp_path / "README.md").write_text(f"card {number}")
        (tmp_path / "notes.txt").write_text("mine")
        check_folder(tmp_path)
        with pytest.raises(EcgError, match="is an input"):
            check_folder(tmp_path, inputs=[tmp_path])
        keep_earlier(tmp_path)
        assert (tmp_path / f"earlier-{number}" / "README.md").read_text() == f"card {number}"
        assert (tmp_path / f"earlier-{number}" / "vocabulary.json").exists()
    assert {path.name for path in tmp_path.iterdir()} == {"earlier-1", "earlier-2", "notes.txt"}


def test_a_hub_id_is_one_whatever_folders_lie_about(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("me").mkdir()
    asked = []
    monkeypatch.setattr("ecg_lm.storage._download", lambda *parts: asked.append(parts[0]) or Path(pretrained("waves")))
    assert (resolve_folder("me/model"), asked) == (pretrained("waves"), ["me/model"])
    with pytest.raises(EcgError, match="no folder"):
        resolve_folder("./me/model")


def test_base_is_there_but_not_offered():
    assert "base" not in shipped_folders()
    assert Path(resolve_folder("base"), "model.safetensors").exists()
