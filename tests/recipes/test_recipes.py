import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import load_file
from transformers import AutoConfig

from ecg_lm import EcgError, training
from ecg_lm.models.loading import load_tokenizer
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from ecg_lm.recipes import RECIPES, af_onset
from ecg_lm.recipes.corpus.labelled import Corpus
from ecg_lm.recipes.run import run_recipe
from ecg_lm.signal.sharp_points import WEIGHTS_FILE
from tests.helpers import synthetic, twelve_leads

pytestmark = pytest.mark.filterwarnings("ignore::ecg_lm.errors.EcgWarning")
VOCABULARIES = {"wave-v2": ".", "vocabularies": "wave-elp"}


# `af-onset` is trained whole by the tests of the command line.
@pytest.mark.parametrize("name", sorted(set(RECIPES) - {"af-onset"}))
def test_every_recipe_takes_a_few_steps(name, few_records, brief, tmp_path, request):
    if name == "text":
        request.getfixturevalue("text_model")
    run_recipe(name, tmp_path, few_records, **({"steps": 6} if name == "waves" else {}))
    assert not (tmp_path / ".progress").exists()
    if name in VOCABULARIES:
        command = load_tokenizer(tmp_path / VOCABULARIES[name]).vocabulary.training["command"]
        assert command == f"ecg-lm train {name} --seed 0 --output DIR"
        return
    if name == "interference":  # which has a loop of its own
        trained, shipped = load_file(tmp_path / WEIGHTS_FILE.name), load_file(WEIGHTS_FILE)
        assert all(trained[key].shape == shipped[key].shape and np.isfinite(trained[key]).all() for key in shipped)
    else:
        assert brief
        assert np.isfinite(brief).all()
    if name in ("detector", "electrodes", "interference"):
        record = json.loads((tmp_path / "training.json").read_text())
    else:
        record = AutoConfig.from_pretrained(tmp_path).training_record
    assert record["command"].startswith(f"ecg-lm train {name} --seed 0 --")
    assert list(tmp_path.glob("*.safetensors"))


@pytest.mark.parametrize(
    ("name", "file"),
    [
        ("rhythm", "README.md"),
        ("wave-v2", "config.json"),
        ("detector", "training.json"),
        ("vocabularies", "wave-elp/config.json"),
    ],
)
def test_a_file_in_the_way_is_refused_before_any_data_is_sought(name, file, cli, tmp_path):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("mine")
    printed = cli("train", name, "--output", tmp_path, "--data", tmp_path / "nowhere", status=1)
    assert "--overwrite" in printed.err
    assert (tmp_path / file).read_text() == "mine"


def test_the_example_checks_its_output(tmp_path, monkeypatch):
    (tmp_path / "README.md").write_text("mine")
    monkeypatch.setattr(sys, "argv", ["predict_af_onset.py", str(tmp_path)])
    with pytest.raises(EcgError, match="README"):
        runpy.run_path(str(Path(__file__).parents[2] / "examples" / sys.argv[0]))


def test_only_the_same_job_resumes_and_an_earlier_model_is_kept(few_records, brief, tmp_path, monkeypatch):
    def interrupted(*arguments, **options):
        train(*arguments, **options)
        raise KeyboardInterrupt

    train = training.train
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(training, "train", interrupted)
        af_onset.train(tmp_path, few_records)
    with pytest.raises(EcgError, match="another job, which differs in: seed"):
        af_onset.train(tmp_path, few_records, seed=1)
    af_onset.train(tmp_path, few_records, seed=1, overwrite=True)
    weights = (tmp_path / "model.safetensors").read_bytes()
    af_onset.train(tmp_path, few_records, seed=2)
    assert (tmp_path / "earlier-1" / "model.safetensors").read_bytes() == weights

    # It learned from beat times, so it reads nothing else of a signal.
    classify, x = load_pipeline(CLASSIFICATION, tmp_path), synthetic(60)[0]
    scores = [classify({"array": gain * x, "sampling_rate": 250})[0]["score"] for gain in (1, 1000)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-4)


def test_cached_examples_belong_to_their_data(tokenizer, tmp_path):
    def examples(value):
        return Corpus(tokenizer, str(tmp_path), 0).cached("test", lambda _: iter([{"x": np.array([value])}]))

    (tmp_path / "mitdb").mkdir()
    (tmp_path / "mitdb" / "100.hea").write_text("one")
    assert (examples(1)[0]["x"], examples(2)[0]["x"]) == (1, 1)
    (tmp_path / "mitdb" / "101.hea").write_text("another")
    assert examples(3)[0]["x"] == 3


@pytest.mark.parametrize(
    ("label", "signal", "rate"),
    [
        ("normal", synthetic(30)[0], 250),
        ("normal", twelve_leads(), 100),
        ("af", synthetic(30, 110, irregular=True)[0], 250),
        ("other", synthetic(30, 40)[0], 250),
        ("noisy", np.random.default_rng(0).normal(0, 0.3, 7500), 250),
    ],
    ids=["one lead", "twelve leads", "af", "slow", "noise"],
)
def test_the_shipped_rhythm_names_plain_cases(label, signal, rate):
    assert load_pipeline(CLASSIFICATION, "rhythm")({"array": signal, "sampling_rate": rate})[0]["label"] == label
