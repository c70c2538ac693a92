"""Every container gives the same result, in tokenizers and pipelines alike."""

import numpy as np
import pandas as pd
import pytest
from datasets import Dataset
from transformers import AutoModel, pipeline

from ecg_lm import EcgError, EcgWarning, Recording
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.models import build_model
from ecg_lm.models.loading import load_pair, load_tokenizer
from ecg_lm.pipelines import BEATS, CLASSIFICATION, DEFAULT_MODELS, DELINEATION, EPISODES, ZERO_SHOT, load_pipeline
from ecg_lm.pipelines.inputs import trained_leads
from ecg_lm.signal.cables import ARMS
from tests.hearts import heart
from tests.helpers import ROOT, synthetic, twelve_leads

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
    with pytest.raises(EcgError, match="unit="):
        diagnosis(scale(PAIR[0]), sampling_rate=100)
    with pytest.raises(EcgError, match="without size"):
        diagnosis(scale(PAIR[0]), sampling_rate=100, unit="none")


@pytest.mark.parametrize("task", [BEATS, CLASSIFICATION, EPISODES])
def test_a_model_that_learned_from_millivolts_waits_for_the_unit(task):
    pipe, x = load_pipeline(task, DEFAULT_MODELS[task]), synthetic(20, 100, irregular=True)[0]

    def scores(values, **options):
        return [entry["score"] for entry in pipe(values, sampling_rate=250, **options)]

    for doubtful in (x * 1000, (x - x.mean()) / x.std(), x / 1000):
        with pytest.raises(EcgError, match="unit="):
            scores(doubtful)
    assert scores(x)
    assert scores(x * 1000, unit="uV") == pytest.approx(scores(x), abs=1e-3)
    assert scores(x * 1000, unit="none") == pytest.approx(scores(x, unit="none"), abs=1e-3)


@pytest.mark.parametrize("setting", [{"without_size": True}, {"trained_on": ["beat times"]}])
def test_a_model_that_learned_without_size_takes_any_unit(tokenizer, setting):
    pipe = pipeline(CLASSIFICATION, model=build_model("cnn", tokenizer, "ab", **setting), tokenizer=tokenizer)
    counts, millivolts = pipe([PAIR[0] * 1024, PAIR[0]], sampling_rate=100)
    assert counts[0]["score"] == pytest.approx(millivolts[0]["score"], abs=1e-5)


def test_a_model_scores_nothing_of_a_kind_that_it_never_learned_from(tokenizer):
    model = build_model("cnn", tokenizer, "ab", trained_on=["signals"], needs_beats=True)
    pipe, seconds = pipeline(CLASSIFICATION, model=model, tokenizer=tokenizer), np.arange(2500) / 250
    with pytest.raises(EcgError, match="ECG itself"):
        pipe({"peaks": synthetic()[1], "sampling_rate": 250})
    with pytest.warns(EcgWarning, match="No beats"):
        (answer,) = pipe(0.7 * np.sin(30 * seconds + np.sin(3 * seconds)), sampling_rate=250)
    assert answer["label"] == "unreadable"


@pytest.mark.parametrize("task", sorted(set(DEFAULT_MODELS) - {ZERO_SHOT}))
def test_a_pipeline_reports_the_faults_of_a_recording(task):
    swapped = heart(rate=100)[0].signal @ ARMS.mixing.T * [*[1] * 8, 0, 1, 1, 1]
    recording = Recording(swapped, 100, list(STANDARD_LEADS))
    with pytest.warns(EcgWarning) as caught:
        load_pipeline(task, DEFAULT_MODELS[task])(recording)
    notes = [str(warning.message) for warning in caught]
    assert notes == ["Lead V3 is flat or missing.", *[ARMS.note] * (task != DELINEATION)]


@pytest.mark.parametrize("task", sorted(set(DEFAULT_MODELS) - {ZERO_SHOT}))
def test_a_task_needs_no_model_named(task):
    recording = Recording(synthetic()[0], 250, ["II"])
    assert pipeline(task)(recording) == load_pipeline(task, DEFAULT_MODELS[task])(recording)


def test_a_regression_model_gives_its_value(tokenizer):
    model = build_model("cnn", tokenizer, ["age"])
    model.classifier.weight.data[:], model.classifier.bias.data[:] = 0, 61
    predict = pipeline(CLASSIFICATION, model=model, tokenizer=tokenizer)
    assert predict(synthetic()[0], sampling_rate=250) == [{"label": "age", "score": 61}]
    with pytest.warns(EcgWarning, match="unreadable|flat"):
        assert np.isnan(predict(np.zeros(2500), sampling_rate=250)[0]["score"])


def test_truncation_keeps_to_the_models_positions(toy):
    tokenizer = load_tokenizer(ROOT / "tests" / "saved" / "v2-stored" / "roformer")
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


def test_what_reads_one_lead_refuses_several():
    waves = load_pipeline("ecg-delineation", "waves")
    for read in (waves, waves.tokenizer):
        with pytest.raises(EcgError, match="reads one lead, but I, V2 were chosen"):
            read(twelve_leads(), sampling_rate=100, lead="I,V2")
    assert waves(twelve_leads(), sampling_rate=100, lead="I,V2", all_leads=True)
