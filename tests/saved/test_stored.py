"""Adapters, tables of embeddings, stock language models and rarer vocabularies, as release 0.3 stored them.

Never edit `v2-stored` to make these pass. The script that made it ran on that release, and is in its first commit.
"""

import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import transformers
from transformers import (
    AutoModelForCausalLM,
    AutoModelForMaskedLM,
    AutoModelForSequenceClassification,
    AutoTokenizer,
    pipeline,
)

from ecg_lm import EcgError, pretrained
from ecg_lm.applications import embed
from ecg_lm.jobs.embeddings import load_embeddings
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from ecg_lm.storage import ADAPTER_CONFIG, saved_json, write_json
from tests.helpers import synthetic

FOLDER = Path(__file__).parent / "v2-stored"
SIGNAL = np.load(Path(__file__).parent / "v2" / "signal.npy").astype(float)
TABLES = {"base-v2.parquet": "base-v2", "base-v2.csv": "base-v2", "base.npy": "base"}
AUTO_CLASSES = {
    "roformer": AutoModelForMaskedLM,
    "llama": AutoModelForCausalLM,
    "without-words": AutoModelForSequenceClassification,
}


def adapter_logits(folder, name, load):
    batch = AutoTokenizer.from_pretrained(pretrained(name))(SIGNAL, sampling_rate=100, return_tensors="pt")
    return load(folder).eval()(**batch).logits[0].tolist()


def ids(folder, name):
    return AutoTokenizer.from_pretrained(folder / "tokenizers" / name)(SIGNAL[:, 1], sampling_rate=100)["input_ids"]


def logits(folder, name):
    batch = AutoTokenizer.from_pretrained(folder / name)(SIGNAL[:, 1], sampling_rate=100, return_tensors="pt")
    return AUTO_CLASSES[name].from_pretrained(folder / name)(**batch).logits.ravel()[-24:].tolist()


@pytest.fixture(scope="module")
def expected():
    return json.loads((FOLDER / "expected.json").read_bytes())


@pytest.mark.parametrize(
    ("name", "installation"),
    [("base", "/home/other/site-packages/ecg_lm/checkpoints/"), ("base-v2", "C:\\Lib\\ecg_lm\\checkpoints\\")],
)
def test_adapters_give_the_same_logits_on_another_machine(name, installation, expected, tmp_path):
    peft, folder = pytest.importorskip("peft"), shutil.copytree(FOLDER / "adapters" / name, tmp_path / name)
    settings = saved_json(folder, ADAPTER_CONFIG) | {"base_model_name_or_path": installation + name}
    write_json(folder / ADAPTER_CONFIG, settings)
    loaders = [
        partial(peft.AutoPeftModelForSequenceClassification.from_pretrained, num_labels=3),
        lambda folder: load_pipeline(CLASSIFICATION, folder).model,
    ]
    if not transformers.__version__.startswith("5.0."):  # which cannot read an adapter's folder
        loaders += [AutoModelForSequenceClassification.from_pretrained, lambda at: pipeline(CLASSIFICATION, at).model]
    for load in loaders:
        assert adapter_logits(folder, name, load) == pytest.approx(expected["adapters"][name], abs=1e-3)


@pytest.mark.parametrize("name", ["first", "segmenter"])
def test_vocabularies_give_the_same_ids(name, expected):
    assert ids(FOLDER, name) == expected["ids"][name]


@pytest.mark.parametrize("name", AUTO_CLASSES)
def test_models_give_the_same_logits(name, expected):
    assert logits(FOLDER, name) == pytest.approx(expected["logits"][name], abs=1e-3)


def test_a_saved_folder_of_an_old_checkpoint_still_embeds(expected):
    vector = embed(SIGNAL[:, 1], sampling_rate=100, model=FOLDER / "roformer")
    assert vector.ravel() == pytest.approx(expected["vector"], abs=1e-3)


def test_a_model_saved_without_its_words_refuses_other_ids():
    model = AutoModelForSequenceClassification.from_pretrained(FOLDER / "without-words")
    other = AutoTokenizer.from_pretrained(FOLDER / "tokenizers" / "first")
    batch = other(synthetic(20)[0], sampling_rate=250, return_tensors="pt")
    with pytest.raises(EcgError, match="another one"):
        model(input_ids=batch["input_ids"] % model.config.vocab_size)


@pytest.mark.parametrize(("table", "name"), TABLES.items())
def test_stored_vectors_compare_with_new_ones(table, name):
    stored = load_embeddings(FOLDER / "tables" / table)
    stored.check_model(name)
    assert [row.file for row in stored.names] == ["signal.npy"]
    assert stored.vectors[0] == pytest.approx(embed(SIGNAL, sampling_rate=100, model=name).ravel(), abs=1e-3)
