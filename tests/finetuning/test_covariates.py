"""Covariates reach the right recording, stay within what was learned, and name nobody."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecg_lm import EcgError, EcgWarning
from ecg_lm.cli.covariate_table import read_covariate_table
from ecg_lm.finetuning import finetune
from ecg_lm.finetuning.covariates import accepted_range
from ecg_lm.jobs.corpus import Name
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline

STACK = [Name("x.npy", str(row)) for row in range(3)]


@pytest.fixture(scope="module")
def table(labelled_folder):
    rows = pd.read_csv(labelled_folder / "labels.csv")
    return rows.assign(Age=40.5 + rows.index, Doctor=["Dr Zebedee"] * 2 + ["clinic"] * 22).rename(columns=str.title)


@pytest.fixture(scope="module")
def model(labelled_folder, table, tmp_path_factory):
    """From a table as a German spreadsheet saves it, with its columns named in another case."""
    folder = tmp_path_factory.mktemp("secret-place")
    table.to_csv(folder / "table.csv", sep=";", decimal=",", index=False)
    options = {"label_column": "label", "patient_column": "PATIENT", "covariates": ["age", "doctor"], "epochs": 1}
    finetune(labelled_folder, folder / "model", labels=folder / "table.csv", **options)
    return folder / "model"


def test_only_the_tables_name_a_patient_or_a_path(model, labelled_folder):
    for path in (path for path in model.iterdir() if path.suffix != ".csv"):
        saved = path.read_bytes().lower()
        assert not [
            word for word in ("zebedee", "secret-place", labelled_folder.name, "r0.hea") if word.encode() in saved
        ]
    age, doctor = json.loads((model / "config.json").read_bytes())["covariates"]
    assert (doctor["categories"], age["mean"]) == (["clinic", "(other)"], pytest.approx(52, abs=4))


def test_the_pipeline_pools_a_rare_category_and_refuses_a_far_value(model, labelled_folder):
    classify, path = load_pipeline(CLASSIFICATION, model), labelled_folder / "r0.hea"
    with pytest.warns(EcgWarning, match="counts as .other."):
        rare = classify(path, covariates={"age": "66,5", "doctor": "Dr Zebedee"})
    assert rare == classify(path, covariates={"age": 66.5, "doctor": "(other)"})
    for age in (-1, 999):
        with pytest.raises(EcgError, match="far outside"):
            classify(path, covariates={"age": age, "doctor": "clinic"})


def test_classify_reads_the_same_table(model, labelled_folder, tmp_path, cli):
    table = model.parent / "table.csv"
    cli("classify", labelled_folder, "--model", model, "--covariates", table, "--output", tmp_path / "out.csv")
    found, tested = pd.read_csv(tmp_path / "out.csv"), pd.read_csv(model / "predictions.csv", index_col="file")
    found.index = found["file"].str.replace("\\", "/").str.rpartition("/")[2]
    np.testing.assert_allclose(found["score_fast"][tested.index], tested["score_fast"], atol=1e-5)


@pytest.mark.parametrize("age", [-1, 999])
def test_a_code_for_unknown_is_refused_in_whichever_split(labelled_folder, table, tmp_path, age):
    with pytest.raises(EcgError, match=f"far outside.*\n.*r5.hea has the age {age}"):
        finetune(labelled_folder, tmp_path, labels=table.replace({"Age": {45.5: age}}), covariates="age")


def test_a_test_split_in_another_unit_is_refused(labelled_folder, table, tmp_path):
    tested = table.index >= 16
    table = table.assign(Age=table["Age"] * np.where(tested, 12, 1), split=np.where(tested, "test", "train"))
    with pytest.raises(EcgError, match="far outside"):
        finetune(labelled_folder, tmp_path, labels=table, covariates="age")


@given(st.lists(st.floats(-1e6, 1e6).map(lambda value: round(value, 3)), min_size=1))
def test_what_was_learned_from_is_accepted(values):
    low, high = accepted_range(np.array(values))
    assert low <= min(values) <= max(values) <= high


@pytest.mark.parametrize(
    ("text", "names", "message"),
    [
        ("id,age\n1,50\n2,60\n3,70", STACK, "known by their rows, 0 to 2"),
        ("id,age\n0,50\n1,60\n2,70", [*STACK, *(Name("y.npy", name.record) for name in STACK)], "one stack at a time"),
        ("age,sex\n50,f\n60,m\n70,f", [*STACK[:2], Name("y.npy", "0")], "does not say which"),
        ("file,age\nr1.hea,50", [Name("a/r1.hea"), Name("b/r1.hea")], "could be that of"),
        ("file,age\nr1,50", [Name("r1.hea"), Name("r1.edf")], "could be that of"),
    ],
)
def test_a_join_that_could_be_wrong(tmp_path, text, names, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(EcgError, match=message):
        read_covariate_table(tmp_path / "table.csv", names)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("id;age\n2;1,250\n0;50\n1;66,5", STACK),
        ("age;sex\n50;f\n66,5;m\n1,250;f", STACK),
        ("file,age\nb/r1.hea,66.5\nr2,1.25\na/r1.hea,50", [Name("a/r1.hea"), Name("b/r1.hea"), Name("b/r2.hea")]),
    ],
)
def test_a_join_that_cannot_be(tmp_path, text, names):
    (tmp_path / "table.csv").write_text(text)
    rows = read_covariate_table(tmp_path / "table.csv", names)
    assert [float(rows[name]["age"]) for name in names] == [50, 66.5, 1.25]
