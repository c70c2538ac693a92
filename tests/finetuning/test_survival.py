"""The task `survival`: it learns, its scores are the library's, its chances hold, and it gives no time away."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from datasets import Dataset
from hypothesis import given, settings
from hypothesis import strategies as st
from transformers import AutoModelForSequenceClassification, AutoTokenizer, Trainer, TrainingArguments

from ecg_lm import EcgError, pretrained
from ecg_lm.finetuning import evaluate, finetune
from ecg_lm.finetuning.records import LabelledData, Record
from ecg_lm.finetuning.survival import fit_hazard
from ecg_lm.models.losses import REGRESSION, classification_loss
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from ecg_lm.storage import MODEL_FILES, matching
from ecg_lm.training.metrics import c_index, concordance_scorer, horizon_report
from tests.finetuning.helpers import assert_evaluated_alike, write_cohort

OPTIONS = {"task": "survival", "label_column": "death", "time_column": "years"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_cohort(tmp_path_factory.mktemp("cohort"), 80)


@pytest.fixture
def table(folder):
    return pd.read_csv(folder / "labels.csv")


@pytest.fixture(scope="module")
def model(folder, tmp_path_factory):
    output = tmp_path_factory.mktemp("model")
    finetune(folder, output, covariates=["age", "sex"], epochs=1, **OPTIONS)
    return output


def test_it_learns_what_the_covariates_cannot(model):
    test, rows = json.loads((model / "metrics.json").read_bytes())["test"], pd.read_csv(model / "predictions.csv")
    pairs = [(a, b) for a in rows.itertuples() for b in rows.itertuples() if a.label and a.time < b.time]
    assert test["c_index"] == pytest.approx(np.mean([a.predicted > b.predicted for a, b in pairs]))
    assert test["intervals"]["c_index"][0] <= test["c_index"] <= test["intervals"]["c_index"][1]
    assert test["c_index"] > max(0.75, test["covariates_alone"]["c_index"])
    assert test["expected"] == pytest.approx(rows[f"chance_by_{test['horizon']:g}"].mean())
    assert list(test["thirds"]) == ["low", "middle", "high"]
    assert "log hazard" in (model / "README.md").read_text()


def test_evaluate_finds_its_columns_and_checks_their_unit(model, folder, table):
    test = assert_evaluated_alike(model, folder)["test"]
    assert test["expected"] == pytest.approx(test["observed"], abs=0.1)
    with pytest.raises(EcgError, match="times are in years, and 'days' is in days"):
        evaluate(model, folder, labels=table.rename(columns={"years": "days"}), time_column="days")
    with pytest.raises(EcgError, match="also reads age"):
        evaluate(model, folder, labels=table.drop(columns="age"))


def test_the_chance_by_any_horizon_that_is_covered(model, folder, table, tmp_path, cli):
    row = pd.read_csv(model / "predictions.csv").iloc[0]
    given_ = table.set_index("file").loc[row["file"], ["age", "sex"]].to_dict()
    pipeline = load_pipeline(CLASSIFICATION, model)
    (own,), (soon,) = (pipeline(folder / row["file"], covariates=given_, horizon=time) for time in (None, 0.25))
    assert (own["score"], own["chance"]) == pytest.approx((row["predicted"], row.iloc[-1]), abs=1e-4)
    assert 0 < soon["chance"] < own["chance"]
    options = (folder / row["file"], "--model", model, "--covariates", folder / "labels.csv", "--horizon", 0.25)
    cli("classify", *options, "--horizon", 1, "--output", tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv").iloc[0]
    assert (found["predicted"], found["chance_by_0.25"]) == pytest.approx((own["score"], soon["chance"]), abs=1e-4)
    assert f"{found['chance_by_1']:.3f}  chance by 1" in cli("classify", *options, "--horizon", 1).out
    assert "does not cover" in cli("classify", *options, "--horizon", 50, status=1).err


def test_nothing_that_is_pushed_holds_a_patient_s_time(model, table):
    pushed = matching(model, MODEL_FILES)
    assert (model / "kaplan_meier.png").exists()
    assert not {path.name for path in pushed} & {"kaplan_meier.png", "predictions.csv", "splits.csv"}
    text = "".join(path.read_text() for path in pushed if path.name in ("config.json", "metrics.json"))
    assert not [time for time in table["years"] if f" {time}," in text or f" {time}\n" in text]
    knots = json.loads((model / "config.json").read_bytes())["survival"]["times"]
    assert np.histogram(table.query("death == 1")["years"], knots)[0].min() >= 5


def test_the_baseline_hazard_gives_the_true_chances():
    rng = np.random.default_rng(0)
    log_hazards = rng.normal(size=4000)
    times, ends = (rng.exponential(size=4000) / (0.2 * np.exp(log_hazards))) ** 2, rng.uniform(0, 10, 4000)
    values = np.column_stack([times < ends, np.minimum(times, ends)]).tolist()
    records = [Record("", "", "", None, None, None, group=str(i), values=own) for i, own in enumerate(values)]
    hazard = fit_hazard(log_hazards, records, LabelledData(records, "survival", [], REGRESSION, horizon=1))
    for horizon in (0.1, 1, 5):
        true = 1 - np.exp(-0.2 * horizon**0.5 * np.exp([-1, 1]))
        np.testing.assert_allclose(hazard.chance([-1, 1], horizon), true, rtol=0.12)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.assign(years=t["years"].mask(t.index == 3, -1)), {}, "0 or more:\n  row 3 has -1"),
        (lambda t: t.assign(years=t["years"].mask(t.index == 3)), {}, "0 or more:\n  row 3 has nothing"),
        (lambda t: t.assign(death=t["death"].mask(t.index == 3, 2)), {}, "give 1 for the event.*\n  row 3 has 2"),
        (lambda t: t.assign(death=(t.index < 4) * 1), {}, "too few events.*\n  4 patients"),
        (lambda t: t.assign(split=np.where(t["death"], "train", "test")), {}, "0 patients of a test split"),
        (lambda t: t, {"time_column": None}, "follow-up times with --time-column"),
        (lambda t: t, {"time_column": "days"}, "exists with --time-column"),
        (lambda t: t, {"covariates": "years"}, "own covariate"),
        (lambda t: t, {"horizon": 50}, "does not cover 50"),
        (lambda t: t, {"task": "regression"}, "time_column is for the task survival"),
    ],
)
def test_bad_input_stops_before_training(folder, table, tmp_path, change, options, message):
    with pytest.raises(EcgError, match=message):
        finetune(folder, tmp_path / "out", labels=change(table[:30]), **OPTIONS | options)
    assert not (tmp_path / "out").exists()


def test_trainer_trains_the_head(folder, table, tmp_path):
    tokenizer = AutoTokenizer.from_pretrained(pretrained("base-v2"))
    torch.manual_seed(0)
    model = AutoModelForSequenceClassification.from_pretrained(pretrained("base-v2"), num_labels=1)
    rows = [{**tokenizer(folder / row.file), "labels": [row.death, 365 * row.years]} for row in table[:32].itertuples()]
    arguments = TrainingArguments(tmp_path, save_strategy="no", report_to="none", use_cpu=True)
    trainer = Trainer(model, arguments, train_dataset=Dataset.from_list(rows), processing_class=tokenizer)
    trainer.train()
    trainer.save_model()
    assert abs(model.classifier.bias.item()) < 1
    test = evaluate(tmp_path, folder, labels=table[32:], label_column="death", time_column="years")["test"]
    assert (test["c_index"] > 0.7, "horizon" in test) == (True, False)


def test_the_loss_is_cox_s():
    logits = torch.tensor([[1.0], [0.0], [-1.0]], requires_grad=True)
    loss = classification_loss(logits + 500, torch.tensor([[1, 1.0], [0, 2.0], [1, 3.0]]), None)
    assert loss.item() == pytest.approx((logits.logsumexp(0).item() - 1) / 2, abs=1e-4)
    classification_loss(logits, torch.tensor([[0, 1.0]] * 3), None).backward()
    assert not logits.grad.any()
    with pytest.raises(EcgError, match=r"\[event, time\]"):
        classification_loss(logits, torch.tensor([[2.5, 1.0]] * 3), None)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.booleans(), st.integers(0, 4), st.integers(0, 6), st.integers(1, 3)), min_size=2))
def test_the_weighted_c_is_torchsurv_s_of_repeated_rows(rows):
    table = np.array(rows, float)
    repeated = table.repeat(table[:, 3].astype(int), axis=0)
    found = concordance_scorer(table[:, :2], table[:, 2])(table[:, 3])["c_index"]
    assert found == pytest.approx(c_index(repeated[:, :2], repeated[:, 2]), abs=1e-6)


def test_the_observed_share_allows_for_those_who_left():
    truth = np.array([[0, 1], [1, 2], [0, 3], [1, 4], [0, 5]], float)
    assert [horizon_report(truth, np.zeros(5), time)["observed"] for time in (1, 2, 4.5, 6)] == [0, 0.25, 0.625, None]
