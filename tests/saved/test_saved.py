"""What earlier releases saved must open whole. Never edit the folders here to make these pass."""

import json
import shutil
from pathlib import Path

import pytest

from ecg_lm.models.families import FAMILIES, family_classes
from ecg_lm.storage import FORMAT_VERSION
from ecg_lm.training import TokenShards
from tests.saved import make, make_language


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def saved(request):
    folder = Path(__file__).parent / f"v{request.param}"
    return folder, json.loads((folder / "expected.json").read_text())


def test_tokenizers_give_the_same_ids(saved):
    folder, expected = saved
    assert {name: make.tokenize(folder, name)["input_ids"][0].tolist() for name in expected["ids"]} == expected["ids"]
    assert TokenShards(folder / "corpus")[0]["input_ids"].tolist() == expected["corpus"]


def test_models_give_the_same_outputs(saved):
    folder, expected = saved
    for name, outputs in expected["outputs"].items():
        assert make.outputs(folder, name) == pytest.approx(outputs, abs=1e-4), name


@pytest.mark.parametrize("name", make_language.MODELS)
def test_language_models_give_the_same_outputs(name):
    folder = Path(__file__).parent / "v2-language"
    expected = json.loads((folder / "expected.json").read_text())
    assert make_language.outputs(folder / name) == pytest.approx(expected[name], abs=1e-3)


def test_every_family_has_a_saved_example():
    configs = Path(__file__).parent.glob(f"v{FORMAT_VERSION}*/**/config.json")
    saved = {json.loads(path.read_text())["model_type"] for path in configs}
    assert saved - {"roformer", "llama"} == {family_classes(family)["Config"].model_type for family in FAMILIES}


def test_an_interrupted_run_resumes(saved, tmp_path):
    folder, expected = saved
    logits, examples_read = make.resume(shutil.copytree(folder / "progress", tmp_path / "progress"))
    assert logits == pytest.approx(expected["resumed"], abs=1e-4)
    assert examples_read < 23
