"""Copies and one person's recordings stay in one split, and nobody is counted who was not named."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly
from sklearn.preprocessing import normalize

from ecg_lm import EcgWarning, read_recording
from ecg_lm.errors import Problems
from ecg_lm.finetuning import finetune
from ecg_lm.finetuning.data import check_recordings, read_labels
from ecg_lm.finetuning.layouts import load_table
from ecg_lm.finetuning.patients import copy_labels, fingerprint, person_labels
from ecg_lm.finetuning.records import Reading
from ecg_lm.finetuning.split import plan_splits
from ecg_lm.io.read import as_source
from ecg_lm.io.recording import BeatTimes
from tests.helpers import synthetic

SIGNALS = [synthetic(10, 70, seed=seed)[0] for seed in range(12)]


def planned(frame, folds=None):
    table = load_table(frame.assign(sampling_rate=250), None, {}, True, problems := Problems())
    data = read_labels(table, "recordings", Reading(), problems)
    check_recordings(data, problems)
    plan = plan_splits(data, folds, 3, 0, problems)
    problems.raise_any()
    return data, plan


def test_a_copy_is_found_at_another_rate_gain_and_rounding():
    copy = as_source(np.round(resample_poly(SIGNALS[0], 2, 1) * 3, 2), 500)
    flat = as_source(np.zeros(2500), 250)
    beats = [BeatTimes(synthetic(60, seed=seed)[1], 250, 15_000) for seed in (0, 1, 0)]
    sources = [as_source(SIGNALS[0], 250), as_source(SIGNALS[1], 250), copy, flat, flat, *beats]
    labels = copy_labels(np.stack([fingerprint(source) for source in sources]))
    assert pd.factorize(labels)[0].tolist() == [0, 1, 0, 2, 3, 4, 5, 4]


@pytest.mark.parametrize("folds", [None, 3])
def test_copies_under_new_patient_ids_stay_together(folds):
    with pytest.warns(EcgWarning, match="copies of others under another name, such as row 0 and row 12"):
        data, plan = planned(
            pd.DataFrame({"array": SIGNALS * 2, "label": ["a", "b"] * 12, "patient": range(24)}), folds
        )
    for splits in (plan.final, *plan.folds.values()):
        where = [next(name for name in splits if record in splits[name]) for record in data.records]
        assert where[:12] == where[12:]


def test_a_copy_of_a_row_marked_test_does_not_train():
    split = ["train"] * 10 + ["test"] * 2 + ["train"]
    frame = pd.DataFrame({"array": [*SIGNALS, SIGNALS[11]], "label": [*"ab" * 6, "b"], "patient": range(13)})
    with pytest.warns(EcgWarning, match="copies of others"), pytest.warns(EcgWarning, match="row 12, move"):
        _, plan = planned(frame.assign(split=split))
    assert [record.name for record in plan.final["test"]] == ["row 10", "row 11", "row 12"]


@given(st.integers(12, 40), st.integers(1, 12), st.integers(0, 99))
def test_people_are_found_however_many_recordings_each_has(people, each, seed):
    rng = np.random.default_rng(seed)
    vectors = rng.normal(size=(people, 64)).repeat(each, axis=0) + 0.3 * rng.normal(size=(people * each, 64))
    labels, repeat = person_labels(normalize(vectors))
    assert (labels.tolist(), repeat) == (np.arange(people).repeat(each).tolist(), each > 1)


def test_beat_times_of_unnamed_people_show_no_gain_and_count_no_patients(tmp_path, capsys):
    peaks = [np.cumsum(np.random.default_rng(i).integers(180, 220, 10) + 60 * (i % 2)) for i in range(20)]
    scores = finetune(pd.DataFrame({"peaks": peaks, "label": ["a", "b"] * 10}), tmp_path, sampling_rate=250, epochs=1)
    assert "beat times do not tell people apart" in capsys.readouterr().err
    assert "patients" not in {*scores["test"], *scores["validation"]}
    assert "may flatter" in (tmp_path / "README.md").read_text()
    assert "patients" not in json.loads((tmp_path / "config.json").read_bytes())["training_record"]["data"][0]


def assert_nothing_is_shown(test):
    low, high = test["intervals"]["macro_auroc"]
    assert low <= 0.5 <= high
    assert test["beats_baseline"] is not True


def test_records_that_were_entered_twice(data_dir, tmp_path):
    with pytest.warns(EcgWarning, match="copies"):
        assert_nothing_is_shown(finetune(data_dir / "misread" / "duplicates.npz", tmp_path, epochs=1)["test"])


def test_thirty_people_with_four_excerpts_each(data_dir, tmp_path, capsys):
    leads = [read_recording(path).select().signal for path in sorted((data_dir / "mitdb").glob("*.hea"))[:30]]
    excerpts = [lead[start : start + 3600] for lead in leads for start in range(36_000, 600_000, 150_000)]
    labels = np.random.default_rng(0).permutation(np.arange(30) % 2).repeat(4)
    scores = finetune(pd.DataFrame({"array": excerpts, "label": labels}), tmp_path, sampling_rate=360, epochs=1)
    assert "look like one person's" in capsys.readouterr().err
    assert_nothing_is_shown(scores["test"])
    assert "patients for" not in (tmp_path / "README.md").read_text()
