"""`evaluate` gives the figures of `classify` and scikit-learn, says what differs, and changes nothing in the model."""

import json
import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy.signal import resample_poly
from sklearn import metrics
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from ecg_lm import EcgError, EcgWarning, pretrained, read_recording
from ecg_lm.finetuning import cohort, evaluate, finetune
from ecg_lm.io import read
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.signal import faults
from tests.finetuning.helpers import assert_evaluated_alike
from tests.hearts import heart
from tests.helpers import ROOT, synthetic, write_wfdb

pytestmark = pytest.mark.filterwarnings("ignore::ecg_lm.EcgWarning")


@pytest.fixture(scope="module")
def model(labelled_folder, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    finetune(labelled_folder, folder, epochs=1)
    return folder


@pytest.fixture(scope="module")
def hospital(tmp_path_factory):
    """Other patients, whose rates lie between the classes and whose labels are often wrong."""
    folder, rng = tmp_path_factory.mktemp("hospital"), np.random.default_rng(0)
    rates = np.linspace(60, 130, 24)
    for i, bpm in enumerate(rates):
        write_wfdb(folder / f"h{i}", synthetic(10, bpm, first=0.7, seed=100 + i)[0], 250)
    table = pd.DataFrame({"file": [f"h{i}.hea" for i in range(24)], "patient": [f"q{i}" for i in range(24)]})
    table["label"] = np.where(rates + rng.normal(0, 25, 24) > 95, "fast", "slow")
    table.assign(sex=["F", "M"] * 11 + ["X", None], age=range(40, 64)).to_csv(folder / "labels.csv", index=False)
    return folder


@pytest.fixture
def table(hospital):
    return pd.read_csv(hospital / "labels.csv")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def answers_of(cli, folder, model, output):
    cli("classify", *sorted(folder.glob("*.hea")), "--model", model, "--output", output)
    answers = pd.read_csv(output)
    return answers.set_index(answers["file"].str.replace("\\", "/").str.rpartition("/")[2])


def test_the_figures_are_those_of_classify_and_scikit_learn(model, hospital, table, tmp_path, cli):
    before = contents(model)
    printed = cli("evaluate", model, hospital, "--by", "sex,age", "--output", tmp_path / "scores")
    scores = json.loads((tmp_path / "scores" / "metrics.json").read_bytes())
    joined = table.join(answers_of(cli, hospital, model, tmp_path / "answers.csv")[["predicted", "score_fast"]], "file")
    for found, rows in ((scores["test"], joined), (scores["by"]["sex"]["M"], joined[joined["sex"] == "M"])):
        fast = rows["label"] == "fast"
        assert 0.5 < found["accuracy"] < 1
        assert found["accuracy"] == pytest.approx(metrics.accuracy_score(rows["label"], rows["predicted"]))
        assert found["macro_f1"] == pytest.approx(metrics.f1_score(rows["label"], rows["predicted"], average="macro"))
        assert found["macro_auroc"] == pytest.approx(metrics.roc_auc_score(fast, rows["score_fast"]))
        precision = metrics.average_precision_score(fast, rows["score_fast"])
        assert found["classes"]["fast"]["average_precision"] == pytest.approx(precision)
        assert found["intervals"]["accuracy"][0] < found["accuracy"] <= found["intervals"]["accuracy"][1]
    assert (list(scores["by"]["sex"]), set(scores["not_scored"]["sex"])) == (["F", "M"], {"X", "(empty)"})
    assert list(scores["by"]["age"]) == ["40 to 47", "48 to 55", "56 to 63"]
    assert (len(scores["warnings"]), "X (1 patients)" in printed.err, "by, sex, M" in printed.out) == (1, True, True)
    wanted = {"predictions.csv", "confusion_matrix.png", "calibration.png", "subgroup-2-sex-M-calibration.png"}
    assert wanted <= set(contents(tmp_path / "scores"))
    assert contents(model) == before


def test_a_shipped_model_with_a_column_for_one_of_its_labels(tmp_path, cli):
    for i in range(12):
        write_wfdb(tmp_path / f"r{i}", heart(steps=(0.8 + 0.04 * i,), seed=i)[0].signal, 500, STANDARD_LEADS)
    table = pd.DataFrame({"file": [f"r{i}.hea" for i in range(12)], "sbrad": [0, 0, 1, 0, 0, 0, 1, 0, 1, 1, 1, 1]})
    test = evaluate("statements", tmp_path, labels=table.assign(patient=table.index), label_column="sbrad")["test"]
    answers = answers_of(cli, tmp_path, "statements", tmp_path / "answers.csv").loc[table["file"]]
    assert list(test["classes"]) == ["SBRAD"]
    assert test["macro_auroc"] == pytest.approx(metrics.roc_auc_score(table["sbrad"], answers["score_SBRAD"]))
    stated = answers["predicted"].fillna("").str.contains("SBRAD")
    assert test["macro_f1"] == pytest.approx(metrics.f1_score(table["sbrad"], stated))


def test_recordings_that_it_trained_on(model, labelled_folder):
    scores = assert_evaluated_alike(model, labelled_folder)
    assert "unseen" not in scores  # two patients are too few


def test_a_copy_is_known_under_another_name_rate_and_gain(model, labelled_folder, hospital, table):
    learned = pd.read_csv(model / "splits.csv").query("split == 'train'")["file"].iloc[0]
    copy = 1.2 * resample_poly(read_recording(labelled_folder / learned).signal[:, 0], 2, 1)
    signals = [copy, *(read_recording(hospital / name).signal[:, 0] for name in table["file"][1:])]
    scores = evaluate(model, table.drop(columns="file").assign(array=signals, sampling_rate=[500] + [250] * 23))
    assert scores["warnings"][0].startswith("The model trained on 1 of these 24 recordings, such as row 0.")
    assert (scores["test"]["patients"], scores["unseen"]["patients"]) == (24, 23)


def test_a_model_without_hashes_or_a_summary_goes_by_names(model, labelled_folder, tmp_path):
    """As one that 0.3 saved."""
    old = shutil.copytree(model, tmp_path / "old")
    pd.read_csv(old / "splits.csv").drop(columns="hash").to_csv(old / "splits.csv", index=False)
    config = json.loads((old / "config.json").read_bytes())
    del config["training_record"]["cohort"]
    (old / "config.json").write_text(json.dumps(config))
    (warning,) = evaluate(old, labelled_folder, patient_column="")["warnings"]
    assert "have the name of a patient or a file" in warning


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_stored_classifiers_are_scored(version, hospital, table, tmp_path):
    saved, folder, labels = ROOT / "tests" / "saved" / version, tmp_path, ["a", "b", "c"]
    for part in ("models/bilstm", "tokenizers/elp"):
        shutil.copytree(saved / part, folder, dirs_exist_ok=True)
    scores = evaluate(folder, hospital, labels=table[:6].assign(label=labels[:2] * 3))["test"]
    assert (list(scores["classes"]), scores["patients"]) == (labels, 6)


def test_a_cohort_that_lies_far(model, table):
    signals = [2 * synthetic(10, 60 + 3 * i, seed=i + 200)[0] for i in range(24)]
    rows = table.drop(columns="file").assign(array=signals, leads=[["II"]] * 24)
    with pytest.warns(EcgWarning, match="lies far from the training patients: its size in lead II is 2 times"):
        evaluate(model, rows, sampling_rate=250)


def test_the_summary_of_ptbxl_is_current(data_dir):
    from benchmarks.finetuning_study import ptbxl_records

    assert cohort.summary_of(ptbxl_records()) == {k: pytest.approx(v, abs=0.02) for k, v in cohort.PTBXL.items()}


def test_a_column_of_ids_that_names_the_files_is_found(model, hospital, table):
    ids = table[:6].rename(columns={"file": "exam_id", "patient": "subject_id"}).replace(r"\.hea", "", regex=True)
    assert evaluate(model, hospital, labels=ids)["test"]["patients"] == 6
    with pytest.raises(EcgError, match="--file-column"):
        evaluate(model, hospital, labels=ids.assign(study_id=ids["exam_id"][::-1].tolist()))


def test_an_adapter(hospital, table, tmp_path):
    peft, base = pytest.importorskip("peft"), pretrained("base-v2")
    config = peft.LoraConfig(task_type="SEQ_CLS", target_modules="all-linear", r=2)
    peft.get_peft_model(AutoModelForSequenceClassification.from_pretrained(base), config).save_pretrained(tmp_path)
    AutoTokenizer.from_pretrained(base).save_pretrained(tmp_path)
    test = evaluate(tmp_path, hospital, labels=table[:6].assign(label=[0, 1] * 3))["test"]
    assert [own["support"] for own in test["classes"].values()] == [3, 3]


def test_each_file_is_read_and_screened_once(model, hospital, table, monkeypatch):
    calls = Counter()
    for module, name in ((read, "open_source"), (faults, "screened")):
        own = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, own=own, **k: calls.update([own.__name__]) or own(*a, **k))
    evaluate(model, hospital)
    assert calls == {"open_source": len(table), "screened": len(table)}


def test_labels_that_differ(model, hospital, table):
    labels = table["label"].str.upper().mask(table.index < 3, "paced")
    scores = evaluate(model, hospital, labels=table.assign(label=labels))
    assert "does not know the labels paced" in scores["warnings"][0]
    assert (scores["warnings"][1][:20], scores["test"]["patients"]) == ("3 of 24 recordings a", 21)
    slow = evaluate(model, hospital, labels=table[table["label"] == "slow"])
    assert (slow["warnings"][0], slow["test"]["macro_auroc"]) == ("No recording has the model's labels fast.", None)
    with pytest.raises(EcgError, match=r"labels are fast, slow, and none of these is: F, M.*--label-column"):
        evaluate(model, hospital, labels=table[:22], label_column="sex")


def test_a_recording_without_beats_is_left_out(model, table, tmp_path):
    signals = [np.zeros(2500), *(synthetic(10, 60 + 9 * i, seed=i + 300)[0] for i in range(7))]
    scores = evaluate(model, table[:8].drop(columns="file").assign(array=signals), tmp_path, sampling_rate=250)
    assert pd.read_csv(tmp_path / "splits.csv")["split"].tolist() == ["left out"] + ["test"] * 7
    assert scores["warnings"][0].startswith("1 recordings are left out")


def test_the_output_is_checked_before_any_work(model, hospital, table, tmp_path):
    for inside in (model, model / "scores"):
        with pytest.raises(EcgError, match="a model's folder"):
            evaluate(model, "no such data", inside, overwrite=True)
    with pytest.raises(EcgError, match="a model's folder"):
        evaluate("statements", "no such data", model, overwrite=True)
    table[:12].to_csv(tmp_path / "predictions.csv", index=False)
    with pytest.raises(EcgError, match=r"predictions\.csv.*--overwrite"):
        evaluate(model, "no such data", tmp_path)
    with pytest.raises(EcgError, match="is an input"):
        evaluate(model, hospital, tmp_path, labels=tmp_path / "predictions.csv", overwrite=True)
    evaluate(model, hospital, tmp_path, labels=table[:10], by="sex", overwrite=True)
    assert list(tmp_path.glob("subgroup-*"))
    evaluate(model, hospital, tmp_path, labels=table[:10])
    assert not list(tmp_path.glob("subgroup-*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--by", "site"], "exists with --by"),
        (["--label-column", "speed"], "exists with --label-column"),
        (["--patient-column", "who"], "exists with --patient-column"),
        (["--time-column", "age"], "Leave out --time-column"),
        (["--horizon", "2"], "Only a model from"),
        (["--model", "rhythm"], "give the model first"),
    ],
)
def test_wrong_options(model, hospital, cli, arguments, message):
    assert message in cli("evaluate", model, hospital, *arguments, status=1).err


def test_what_cannot_be_scored(model, hospital, cli):
    assert "has no head" in cli("evaluate", "base-v2", hospital, status=1).err
    assert "Give the labelled data too" in cli("evaluate", model, status=1).err


def test_a_model_of_text(text_model, hospital, table, tmp_path):
    reports = np.where(table.index < 12, "sinus rhythm, normal rate", "sinus tachycardia")
    scores = evaluate("text", hospital, tmp_path, labels=table.assign(report=reports), by="sex", text_model=text_model)
    ranks = pd.read_csv(tmp_path / "predictions.csv")["rank"]
    assert 0.7 < scores["test"]["recall_at_1"] == (ranks == 1).mean()
    assert scores["by"]["sex"]["F"]["distinct_reports"] == 2
