"""Labels, patients and splits mean what their author meant, or are refused."""

import numpy as np
import pandas as pd
import pytest
from datasets import ClassLabel, Dataset, DatasetDict, List
from hypothesis import given
from hypothesis import strategies as st

from ecg_lm import EcgError, EcgWarning
from ecg_lm.errors import Problems
from ecg_lm.finetuning import finetune, split
from ecg_lm.finetuning.data import checked_recordings, read_labels
from ecg_lm.finetuning.layouts import load_table
from ecg_lm.finetuning.records import Reading, Record
from ecg_lm.models.losses import MULTI_LABEL, SINGLE_LABEL
from tests.helpers import synthetic

COUNT = 12
SIGNALS = {"array": [synthetic(10, 60 + i, 100, seed=i)[0] for i in range(COUNT)], "sampling_rate": [100] * COUNT}
each_container = pytest.mark.parametrize("container", [pd.DataFrame, Dataset.from_dict], ids=["frame", "data set"])


def cycle(*values):
    return list(values) * (COUNT // len(values))


def load(data, task="recordings", labels=None, **chosen):
    table = load_table(data, labels, chosen, True, problems := Problems())
    labelled = read_labels(table, task, Reading(), problems)
    list(checked_recordings(labelled, problems))
    problems.raise_any()
    return labelled


def splits_of(data):
    records = load(data).records
    splits = split.one_split(records, 0, problems := Problems())
    problems.raise_any()
    return [next(name for name, side in splits.items() if record in side) for record in records]


@each_container
@pytest.mark.parametrize(
    ("cells", "first", "classes"),
    [
        ([[0, 1, 1], [1, 0, 0]], ["1", "2"], ["0", "1", "2"]),
        (["[0. 1. 1.]", "[0. 0. 0.]"], ["1", "2"], ["0", "1", "2"]),
        ([[2, 10], [1]], ["10", "2"], ["1", "2", "10"]),
        *(([cell, "HYP"], ["CD", "MI"], ["CD", "HYP", "MI"]) for cell in ("MI,CD", "MI;CD", "MI|CD", "['MI', 'CD']")),
        (["MI, CD", "MI"], ["CD", "MI"], ["CD", "MI"]),
        (["{'MI': 100.0, 'SR': 0.0}", "{'SR': 0.0}"], ["MI", "SR"], ["MI", "SR"]),
    ],
    ids=str,
)
def test_several_labels(container, cells, first, classes):
    labelled = load(container(SIGNALS | {"label": cycle(*cells)}))
    assert (labelled.records[0].labels, labelled.classes, labelled.problem_type) == (first, classes, MULTI_LABEL)


def test_a_comma_inside_a_name_is_mentioned():
    with pytest.warns(EcgWarning, match="one class"):
        labelled = load(pd.DataFrame(SIGNALS | {"label": cycle("MI, old", "MI, acute")}))
    assert (labelled.classes, labelled.problem_type) == (["MI, acute", "MI, old"], SINGLE_LABEL)


def test_columns_of_flags():
    labelled = load(pd.DataFrame(SIGNALS | {"MI": cycle(1, 0), "CD": cycle(True, True, False)}), label=["MI", "CD"])
    assert [record.labels for record in labelled.records[:3]] == [["CD", "MI"], ["CD"], ["MI"]]
    assert labelled.classes == ["MI", "CD"]


def test_classes_keep_their_order():
    rows, declared = Dataset.from_dict(SIGNALS | {"label": cycle(0, 1)}), ClassLabel(names=["slow", "fast"])
    frame = pd.DataFrame(SIGNALS | {"label": pd.Categorical(cycle("slow", "fast"), ["slow", "fast"])})
    lists = Dataset.from_dict(SIGNALS | {"labels": cycle([0], [0, 1])}).cast_column("labels", List(declared))
    for data in (rows.cast_column("label", declared), frame, lists):
        assert (load(data).classes, load(data).records[0].labels) == (["slow", "fast"], ["slow"])
    assert load(pd.DataFrame(SIGNALS | {"label": np.arange(12.0)})).classes == [str(i) for i in range(12)]


@each_container
@pytest.mark.parametrize("column", ["subject_id", "mrn", "group", "PatientID"])
def test_patients_are_found(container, column):
    records = load(container(SIGNALS | {"label": cycle("a", "b"), column: cycle(1, 2, 3)})).records
    assert [record.patient for record in records] == cycle("1", "2", "3")


@pytest.mark.parametrize("column", ["patient_hash", "start", "group"])
def test_no_telling_column_is_passed_over(column):
    with pytest.warns(EcgWarning, match=column):
        load(pd.DataFrame(SIGNALS | {"label": cycle("a", "b"), "patient": cycle(1, 2), column: cycle(1, 2, 3)}))


@pytest.mark.parametrize(("column", "role"), [("patient_hash", "patient"), ("is_test", "split")])
def test_passing_over_the_only_column_of_patients_or_splits_must_be_asked_for(column, role):
    data = pd.DataFrame(SIGNALS | {"label": cycle("a", "b"), column: cycle(0, 0, 1)})
    with pytest.raises(EcgError, match=f"--{role}-column ''.*\n.*{column}"):
        load(data)
    with pytest.warns(EcgWarning, match=column):
        assert len(load(data, **{role: ""}).records) == COUNT


@each_container
@pytest.mark.parametrize(
    ("column", "cells"),
    [("split", (0, 0, 1, 2)), ("split", ("Train", "train", "dev", "test")), ("strat_fold", (1, 2, 9, 10))],
)
def test_a_given_split_is_kept(container, column, cells):
    data = container(SIGNALS | {"label": cycle("a", "b", "c"), column: cycle(*cells)})
    assert splits_of(data) == cycle("train", "train", "validation", "test")


def test_validation_is_drawn_from_a_lone_training_split():
    rows = Dataset.from_dict(SIGNALS | {"label": cycle("a", "b")})
    found = splits_of(DatasetDict(train=rows.select(range(8)), test=rows.select(range(8, 12))))
    assert (set(found[:8]), set(found[8:])) == ({"train", "validation"}, {"test"})


@pytest.mark.parametrize("columns", [{"start": 200, "end": 700}, {"onset_s": 2, "duration": 5}], ids=str)
def test_a_span_cuts_its_recording(columns):
    signal = load(pd.DataFrame(SIGNALS | {"label": cycle("a", "b")} | columns)).records[0].read().signal
    assert signal[:, 0] == pytest.approx(SIGNALS["array"][0][200:700])


def test_episodes_are_joined_by_recording_and_seconds_are_not_taken_for_samples():
    rows = SIGNALS | {"record": cycle("x", "y"), "label": "af", "start_s": np.arange(12) / 2, "end_s": 8}
    first, _ = load(pd.DataFrame(rows), "episodes").records
    assert first.marks.tolist() == [[start, 800] for start in range(0, 600, 100)]
    with pytest.raises(EcgError, match="start_s and end_s"):
        load(pd.DataFrame(rows).rename(columns={"start_s": "start", "end_s": "end"}), "episodes")


def test_an_empty_rate_leaves_it_to_the_file(labelled_folder):
    table = pd.read_csv(labelled_folder / "labels.csv").assign(sampling_rate=[250, None] * 12)
    assert {record.read().sampling_rate for record in load(labelled_folder, labels=table).records} == {250}


def test_every_problem_is_in_one_message(labelled_folder, tmp_path):
    (tmp_path / "broken.edf").write_bytes(b"nothing")
    table = pd.read_csv(labelled_folder / "labels.csv").assign(split=["train", "test", "train"] * 8)
    table.loc[[0, 1], "file"] = "lost.hea", str(tmp_path / "broken.edf")
    table.loc[2, "label"] = None
    with pytest.raises(EcgError) as error:
        finetune(labelled_folder, tmp_path / "out", labels=table)
    assert all(part in str(error.value) for part in ("lost", "broken.edf", "r2.hea has no", "two sides"))


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"age": cycle(1, 2)}, {}, "columns are: array, sampling_rate, age"),
        ({"label": cycle(1, 2)}, {"patient_column": "who"}, "no patient column 'who'"),
        ({"label": np.arange(12) / 7}, {}, "--task regression"),
        ({"label": cycle("1", "old")}, {"task": "regression"}, "row 1 has 'old'"),
        ({"label": cycle(1, 2), "split": cycle("train", "test", "spare")}, {}, "'spare'"),
        ({"label": cycle(1, 2), "fold": cycle(1, 2, 3), "patient": range(12)}, {"folds": 4}, "it has 3, not 4"),
        ({"label": cycle(1, 2)}, {"task": "beats"}, "peaks, beat_labels"),
    ],
)
def test_what_is_refused(columns, options, message, tmp_path):
    with pytest.raises(EcgError, match=message):
        finetune(pd.DataFrame(SIGNALS | columns), tmp_path, **options)


@given(st.lists(st.tuples(st.integers(0, 30), st.sampled_from("ab")), min_size=20), st.integers(2, 4))
def test_each_patient_is_on_one_side_and_tested_once(rows, count):
    records = [
        Record("", "", str(patient), None, None, None, group=str(patient), labels=[label]) for patient, label in rows
    ]
    rounds = split.cross_validation(records, count, 0, Problems()).values()
    for splits in (*rounds, split.one_split(records, 0, Problems())):
        assert sum(len({record.patient for record in side}) for side in splits.values()) == len({p for p, _ in rows})
    assert sorted(id(record) for splits in rounds for record in splits["test"]) == sorted(map(id, records))


@pytest.mark.parametrize(
    ("splits", "options"),
    [(["test"], {}), (["2"], {}), (["external_test"], {}), ([1, 1, 0], {}), (["train", "test"], {"folds": 3})],
    ids=str,
)
def test_a_row_marked_test_is_never_trained_on(splits, options, tmp_path):
    data = pd.DataFrame(SIGNALS | {"label": cycle("a", "b"), "split": cycle(*splits)})
    with pytest.raises(EcgError, match="--split-column ''"):
        finetune(data, tmp_path, **options)


def test_nor_is_a_data_set_that_has_only_a_test_split(tmp_path):
    with pytest.raises(EcgError, match="never trained on"):
        finetune(DatasetDict(test=Dataset.from_dict(SIGNALS | {"label": cycle("a", "b")})), tmp_path)


def test_a_column_of_values_has_one_decimal_mark():
    records = load(pd.DataFrame(SIGNALS | {"Age": cycle("66,5", "1,250")}), "regression", label=["age"]).records
    assert [record.values for record in records[:2]] == [[66.5], [1.25]]
    with pytest.raises(EcgError, match="decimals or thousands"):
        load(pd.DataFrame(SIGNALS | {"label": cycle("70", "1,250")}), "regression")
