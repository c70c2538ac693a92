"""Every container gives the same result, in tokenizers and pipelines alike."""

import numpy as np
import pandas as pd
import pytest
from datasets import Dataset
from transformers import AutoModel, pipeline

from ecg_lm import EcgWarning, Recording
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_pair, load_tokenizer
from ecg_lm.pipelines import CLASSIFICATION, DEFAULT_MODELS, ZERO_SHOT, load_pipeline
from ecg_lm.pipelines.trained_leads import trained_leads
from tests.helpers import synthetic, twelve_leads

PAIR = [twelve_leads(seed=seed) for seed in (0, 1)]
ROWS = Dataset.from_dict({"array": PAIR, "sampling_rate": [100, 100]})
BATCHES = {
    "stacked": lambda: np.stack(PAIR),
    "stacked, leads first": lambda: np.stack(PAIR).transpose(0, 2, 1),
    "frames in alphabetical order": lambda: [pd.DataFrame(x, columns=STANDARD_LEADS).sort_index(axis=1) for x in PAIR],
    "a column": lambda: ROWS["array"],
    "a slice": lambda: ROWS[:],
    "an iterator": lambda: map(np.transpose, PAIR),
}


@pytest.fixture(scope="module")
def diagnosis():
    return load_pipeline(CLASSIFICATION, "diagnosis")


@pytest.mark.parametrize("batch", BATCHES.values(), ids=BATCHES)
def test_batches(batch, diagnosis, tokenizer):
    assert list(diagnosis(batch(), sampling_rate=100)) == [diagnosis(x, sampling_rate=100) for x in PAIR]
    assert tokenizer(batch(), sampling_rate=100)["input_ids"] == tokenizer(PAIR, sampling_rate=100)["input_ids"]


@pytest.mark.parametrize("batched", [False, True])
def test_a_tokenizer_maps_over_a_data_set(tokenizer, batched):
    assert list(ROWS.map(tokenizer, batched=batched)["input_ids"]) == tokenizer(PAIR, sampling_rate=100)["input_ids"]


@pytest.mark.parametrize("scale", [lambda x: (x - x.mean(0)) / x.std(0), lambda x: (x - x.min(0)) / np.ptp(x, axis=0)])
def test_scaled_leads_are_not_taken_for_millivolts(scale, diagnosis):
    for call in (diagnosis, diagnosis.tokenizer):
        with pytest.warns(EcgWarning, match="reads mV"):
            call(scale(PAIR[0]), sampling_rate=100)


@pytest.mark.parametrize("task", sorted(set(DEFAULT_MODELS) - {ZERO_SHOT}))
def test_a_task_needs_no_model_named(task):
    recording = Recording(synthetic()[0], 250, ["II"])
    assert pipeline(task)(recording) == load_pipeline(task, DEFAULT_MODELS[task])(recording)


def test_a_regression_model_gives_its_value(tokenizer):
    model = build_model("cnn", tokenizer, ["age"])
    model.classifier.weight.data[:], model.classifier.bias.data[:] = 0, 61
    predict = pipeline(CLASSIFICATION, model=model, tokenizer=tokenizer)
    assert predict(synthetic()[0], sampling_rate=250) == [{"label": "age", "score": 61}]
    with pytest.warns(EcgWarning, match="unreadable"):
        assert np.isnan(predict(np.zeros(2500), sampling_rate=250)[0]["score"])


def test_truncation_keeps_to_the_models_positions(toy):
    tokenizer = load_tokenizer("lm")
    assert 2030 < len(tokenizer(toy, sampling_rate=360, truncation=True)["input_ids"]) <= 2048
    with pytest.warns(EcgWarning, match="truncation=True"):
        tokenizer(toy, sampling_rate=360)


def test_loading_prints_nothing(capfd):
    load_pair("rhythm", AutoModel)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("wanted", "given", "read", "warns"),
    [
        (["aVF"], STANDARD_LEADS, ["aVF"], False),
        (["aVF"], ["I", "II"], ["aVF"], False),
        (["aVF"], ["0"], ["aVF"], False),
        (["II"], ["V5", "MLII"], ["MLII"], False),
        (["0"], ["I", "II"], ["0"], False),
        (["V5"], ["I", "II"], ["II"], True),
        (list(STANDARD_LEADS), ["II", "V1"], ["II", "V1"], True),
    ],
)
def test_a_model_gets_its_own_leads(wanted, given, read, warns, recwarn):
    config = type("Config", (), {"leads": wanted})
    chosen = trained_leads(Recording(PAIR[0][:, : len(given)], 100, list(given)), config)
    assert (chosen.leads, bool(recwarn)) == (read, warns)
    if read == ["aVF"] and len(given) > 1:
        np.testing.assert_allclose(chosen.signal[:, 0], PAIR[0][:, 5])
