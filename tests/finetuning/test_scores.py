"""Scores are probabilities, thresholds keep their promise, and a run claims only what its test shows."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit, logit
from sklearn.metrics import cohen_kappa_score, f1_score
from transformers import AutoModelForSequenceClassification, AutoTokenizer, BertConfig, BertForMaskedLM

from ecg_lm import EcgError, EcgWarning, pretrained, read_recording
from ecg_lm.finetuning import finetune
from ecg_lm.finetuning.calibrate import HeldOut, Prediction, choose_threshold, fit_scaling, fit_thresholds
from ecg_lm.finetuning.encoding import Encoding
from ecg_lm.finetuning.records import LabelledData, Record
from ecg_lm.finetuning.scores import Result, report, verdict, verdict_lines
from ecg_lm.models.losses import MULTI_LABEL, SINGLE_LABEL
from ecg_lm.pipelines import CLASSIFICATION, load_pipeline
from ecg_lm.pipelines.classification import classifier_spans, squash
from ecg_lm.training import metrics
from tests.helpers import synthetic, twelve_leads


@pytest.mark.parametrize("problem", [SINGLE_LABEL, MULTI_LABEL])
def test_scaling_finds_the_true_probabilities(problem):
    rng = np.random.default_rng(0)
    true = expit(rng.normal(-4.5, 1.5, 20_000))
    has = rng.random(len(true)) < true
    logits = np.stack([-logit(true), logit(true)], axis=1) / 3 + [0, 1]
    truth = has.astype(int) if problem == SINGLE_LABEL else np.stack([~has, has], axis=1).astype(float)
    scaling = fit_scaling(HeldOut(logits, truth), np.array([1 - has.mean(), has.mean()]), problem)
    assert np.abs(squash(scaling(logits), problem)[:, 1] - true).mean() < 0.1 * true.mean()


def test_a_class_that_was_not_held_out_only_loses_its_weight():
    logits = np.random.default_rng(0).normal(size=(50, 1))
    scaling = fit_scaling(HeldOut(logits, np.zeros((50, 1)), np.array([7.0])), np.array([0.2]), MULTI_LABEL)
    assert scaling.shift == pytest.approx(-np.log(7), abs=0.3)


@given(st.lists(st.tuples(st.booleans(), st.integers(1, 19)), min_size=2, max_size=30), st.floats(0.1, 1))
def test_thresholds(rows, sensitivity):
    present, scores = np.array([True, False, *(has for has, _ in rows)]), np.array([9, 9, *(s for _, s in rows)]) / 20
    cuts = (choose_threshold(present, scores, None), *np.unique(scores))
    f1 = [
        metrics.count_scores(sum(present & (scores >= c)), sum(~present & (scores >= c)), sum(present & (scores < c)))[
            "f1"
        ]
        for c in cuts
    ]
    assert f1[0] == max(f1)
    assert (scores[present] >= choose_threshold(present, scores, sensitivity)).mean() >= sensitivity


def test_two_classes_share_one_cut():
    scores = np.linspace(0.01, 0.99, 50)
    truth, both = (np.arange(50) % 3 == 0).astype(int), np.stack([1 - scores, scores], axis=1)
    for wanted, positive in (([0.9, 0.9], 1), ([0.9, None], 0)):
        thresholds = fit_thresholds(truth, both, wanted, SINGLE_LABEL)
        assert thresholds.sum() == pytest.approx(1)
        assert 0.9 <= (both[truth == positive, positive] >= thresholds[positive]).mean() <= 1


@pytest.mark.parametrize(
    ("positives", "ours", "theirs", "claim", "words"),
    [
        (2, 3, 0, None, "--folds"),
        (40, 0.25, 0.2, None, "not shown"),
        (40, 3, 0, True, "beats"),
        (40, 0, 3, False, "does not"),
    ],
)
def test_only_what_the_interval_shows_is_claimed(positives, ours, theirs, claim, words):
    truth, patients, rng = (np.arange(80) < positives).astype(int), np.arange(80), np.random.default_rng(4)
    scores, plain = (squash(np.outer(k * truth + rng.normal(size=80), [0, 1]), SINGLE_LABEL) for k in (ours, theirs))
    report = metrics.probability_report(truth, scores, "ab", patients) | {"patients": 80}
    report["baseline"] = {"name": "plain", "macro_auroc": metrics.auroc(truth, plain[:, 1])}
    scorers = [metrics.probability_scorer(truth, each, each > 0.5) for each in (scores, plain)]
    difference = metrics.difference_interval(*scorers, "macro_auroc", patients)
    report["too_few_patients"] = ["a", "b"] if positives < 5 else []
    report |= verdict(report, "macro_auroc", difference, True)
    assert report["beats_baseline"] is claim
    assert words in " ".join(verdict_lines(report, "macro_auroc"))
    assert report["kappa"] == pytest.approx(cohen_kappa_score(truth, scores.argmax(axis=1)))
    assert report["macro_f1"] == pytest.approx(f1_score(truth, scores.argmax(axis=1), average="macro"))


def test_a_rare_class_is_not_inflated_however_the_model_is_loaded(tmp_path):
    """Nothing tells the classes apart, so every score should be the prevalence."""
    peaks = [np.cumsum(np.random.default_rng(i).integers(180, 220, 10)) for i in range(200)]
    data = pd.DataFrame({"peaks": peaks, "sampling_rate": 250, "label": ["rare", *["usual"] * 9] * 20})
    test = finetune(data, tmp_path, epochs=1)["test"]
    assert test["classes"]["rare"]["mean_score"] == pytest.approx(0.1, rel=0.25)
    assert (tmp_path / "calibration.png").exists()
    row = pd.read_csv(tmp_path / "predictions.csv").iloc[0]
    model = AutoModelForSequenceClassification.from_pretrained(tmp_path)
    times = {"peaks": peaks[int(row["file"].split()[1])], "sampling_rate": 250}
    logits = model(**AutoTokenizer.from_pretrained(tmp_path)(times, return_tensors="pt")).logits
    assert logits.softmax(-1)[0, 0].item() == pytest.approx(row["score_rare"], abs=1e-5)
    assert model.config.thresholds["rare"] == test["classes"]["rare"]["threshold"] < 0.3

    classify, (signal, beats) = load_pipeline(CLASSIFICATION, tmp_path), synthetic(8)
    from_times = classify({"peaks": beats, "sampling_rate": 250})[0]["score"]
    assert classify(signal, sampling_rate=250)[0]["score"] == pytest.approx(from_times, abs=0.05)
    with pytest.warns(EcgWarning, match="--task windows"):
        classify({"peaks": np.arange(200) * 200, "sampling_rate": 250})


@pytest.fixture(scope="module")
def covariate_model(labelled_folder, tmp_path_factory):
    """Age alone tells the label."""
    folder, table = tmp_path_factory.mktemp("covariates"), pd.read_csv(labelled_folder / "labels.csv")
    table = table.assign(age=[30, 80] * 12 + table.index % 5, sex=["F", "M", "m"] * 8, label=["=young", "old"] * 12)
    table.to_csv(folder / "table.csv", index=False)
    finetune(labelled_folder, folder, labels=table, covariates=["age", "sex"], epochs=1)
    return folder


def test_covariates_reach_the_model_and_the_baseline(covariate_model, labelled_folder):
    test = json.loads((covariate_model / "metrics.json").read_bytes())["test"]
    assert (test["accuracy"], test["baseline"]["accuracy"]) == (1, 1)
    classify, recording = load_pipeline(CLASSIFICATION, covariate_model), read_recording(labelled_folder / "r0.hea")
    old = classify(recording, covariates={"age": 85, "sex": "f"})
    assert old[0]["label"] == "old"
    assert classify({"array": recording.signal, "sampling_rate": 250, "age": 25, "sex": "M"})[0]["label"] == "=young"
    batch = classify.tokenizer(recording, return_tensors="pt")
    logits = classify.model(**batch, covariates={"age": [85], "sex": ["f"]}).logits
    assert logits.softmax(-1)[0, 1].item() == pytest.approx(old[0]["score"], abs=1e-5)
    for values, message in (({"age": 50}, "also reads sex"), ({"age": 50, "sex": "x"}, "one of: f, m")):
        with pytest.raises(EcgError, match=message):
            classify(recording, covariates=values)
    with pytest.raises(EcgError, match="also reads age and sex"):
        classify.model(**batch)


@pytest.mark.parametrize(("name", "message"), [("weight", "no covariate column 'weight'"), ("age", "Fill in.*\n.*r3")])
def test_a_missing_covariate_is_named_before_training(labelled_folder, tmp_path, name, message):
    table = pd.read_csv(labelled_folder / "labels.csv").assign(age=[50, 51, 52, None] + [60] * 20)
    with pytest.raises(EcgError, match=message):
        finetune(labelled_folder, tmp_path, labels=table, covariates=name)


def test_classify_gives_a_row_a_recording(covariate_model, labelled_folder, tmp_path, cli):
    (broken := tmp_path / "broken.edf").write_bytes(b"nothing")
    command = ("classify", labelled_folder, broken, "--model", covariate_model, "--output", tmp_path / "out.csv")
    assert "--covariate age=" in cli(*command, status=1).err
    assert not (tmp_path / "out.csv").exists()
    cli(*command, "--covariates", covariate_model / "table.csv", status=1)
    table = pd.read_csv(tmp_path / "out.csv")
    table = table.set_index(table["file"].str.replace("\\", "/").str.rpartition("/")[2])
    assert table["error"].dropna().index.tolist() == ["broken.edf"]
    tested = pd.read_csv(covariate_model / "predictions.csv", index_col="file")
    assert table["predicted"][tested.index].tolist() == tested["predicted"].tolist()
    assert "'=young" in tested["predicted"].tolist()
    np.testing.assert_allclose(table["score_old"][tested.index], tested["score_old"], atol=1e-5)


def test_a_batch_is_scored_as_its_files_are(labelled_folder, cli):
    files = [labelled_folder / f"r{i}.hea" for i in range(3)]
    classify = load_pipeline(CLASSIFICATION, "rhythm")
    together = classify(files)
    assert together == [[pytest.approx(entry, abs=1e-5) for entry in classify(file)] for file in files]
    rows = map(json.loads, cli("classify", *files, "--model", "rhythm", "--json").out.splitlines())
    assert [row["predicted"] for row in rows] == [scores[0]["label"] for scores in together]


def test_a_stock_bert_reads_every_lead_in_pieces(tmp_path):
    """The template beat of twelve leads is by itself longer than this model's positions."""
    tokenizer = AutoTokenizer.from_pretrained(pretrained("wave-v2"))
    shape = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
    torch.manual_seed(0)
    bert = BertForMaskedLM(BertConfig(vocab_size=len(tokenizer), max_position_embeddings=128, **shape))
    for part in (bert, tokenizer):
        part.save_pretrained(tmp_path / "bert")
    signals = [twelve_leads(4, seed=i) * np.where(np.arange(12) == 10, 1 + 2 * (i % 2), 1) for i in range(8)]
    data = pd.DataFrame({"array": signals, "label": ["usual", "tall"] * 4})
    finetune(data, tmp_path / "out", base=tmp_path / "bert", sampling_rate=100, epochs=1)
    classify, row = (
        load_pipeline(CLASSIFICATION, tmp_path / "out"),
        pd.read_csv(tmp_path / "out/predictions.csv").iloc[0],
    )
    scores = {e["label"]: e["score"] for e in classify(signals[int(row["file"].split()[1])], sampling_rate=100)}
    assert scores["tall"] == pytest.approx(row["score_tall"], abs=1e-5)
    tokens = tokenizer.encode_recording(signals[0], 100)
    starts, stops = np.array(classifier_spans(tokens, 400, 100, classify.model.config)).T
    assert (starts[0], *starts[1:], len(tokens.ids)) == (0, *stops)
    assert (stops - starts).max() <= 126


def test_a_class_of_one_patient_does_not_lift_the_mean():
    truth, rng = np.array([2, *[0, 1] * 20]), np.random.default_rng(0)
    scores = squash(rng.normal(size=(41, 3)) + 9 * np.outer(truth == 2, [0, 0, 1]), SINGLE_LABEL)
    records = [Record("", "", str(i), None, None, None, group=str(i)) for i in range(41)]
    results = [
        Result(Encoding(r, [], t[None], []), Prediction(s[None]))
        for r, t, s in zip(records, truth, scores, strict=True)
    ]
    found = report(results, LabelledData(records, "recordings", ["a", "b", "rare"], SINGLE_LABEL), True)
    each = [found["classes"][name]["auroc"] for name in ("a", "b", "rare")]
    assert (found["macro_auroc"], each[2], found["not_averaged"]) == (pytest.approx(np.mean(each[:2])), 1, ["rare"])
    assert found["classes"]["rare"]["intervals"]["auroc"][0] < 0.5
