import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference

from ecg_lm.training import metrics


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 2))))
def test_scores_agree_with_scikit_learn(pairs):
    truth, predicted = np.array([(0, 0), (1, 1), (2, 2), *pairs]).T
    report = metrics.classification_report(truth, predicted, "abc")
    assert report["accuracy"] == pytest.approx(reference.accuracy_score(truth, predicted))
    assert report["macro_f1"] == pytest.approx(reference.f1_score(truth, predicted, average="macro"))
    assert report["classes"]["a"]["specificity"] == pytest.approx(reference.recall_score(truth != 0, predicted != 0))
    assert report["classes"]["a"]["precision"] == pytest.approx(reference.precision_score(truth == 0, predicted == 0))


def test_missed_and_extra_beats_count():
    matrix = metrics.beat_confusion(*map(np.array, ([100, 200], [1, 1], [102, 300], [1, 1])), 100, 2)
    scores = metrics.confusion_report(matrix, "NV")["classes"]["V"]
    assert (scores["sensitivity"], scores["precision"]) == (0.5, 0.5)


def test_each_boundary_has_its_own_tolerance():
    waves = np.array([[0, 100, 140, 200], [1, 260, 300, 350], [2, 450, 560, 660]])
    counts = metrics.boundary_counts(waves, waves + np.array([0, 45, 45, 60]), np.array([[0, 900]]), 1000)
    assert counts[:, 0].tolist() == [1, 0, 0, 0, 1, 1]


@given(st.integers(0, 999))
def test_weighted_scores_are_scikit_learns(seed):
    rng = np.random.default_rng(seed)
    truth = np.append([0, 1, 2], rng.integers(3, size=30))
    probabilities = rng.dirichlet(np.ones(3), len(truth)).round(1)  # with ties
    predicted, weights = probabilities.argmax(axis=1), np.append([1, 1, 1], rng.integers(3, size=30)).astype(float)
    present, weighted = metrics.presence(truth, 3), {"sample_weight": weights}
    scores = metrics.probability_scorer(truth, probabilities, metrics.presence(predicted, 3))(weights)
    del scores["classes"]
    assert scores == pytest.approx(
        {
            "accuracy": reference.accuracy_score(truth, predicted, **weighted),
            "macro_f1": reference.f1_score(truth, predicted, average="macro", **weighted),
            "macro_auroc": reference.roc_auc_score(present, probabilities, **weighted),
            "macro_average_precision": reference.average_precision_score(present, probabilities, **weighted),
            "kappa": reference.cohen_kappa_score(truth, predicted, **weighted),
        }
    )


def mean_interval(values, patients):
    return metrics.bootstrap(lambda weights: {"mean": float(weights @ values / weights.sum())}, patients)["mean"]


def test_a_bootstrap_draws_patients_and_not_rows():
    values = np.random.default_rng(0).normal(size=100)
    low, high = mean_interval(values, np.arange(100))
    assert high - low == pytest.approx(2 * 1.96 * values.std() / 10, rel=0.15)
    assert mean_interval(values.repeat(9), np.arange(100).repeat(9)) == pytest.approx([low, high])
    assert mean_interval(values, np.zeros(100)) is None


def test_draws_that_lack_a_class_are_left_out():
    truth = np.arange(10) == 0
    assert metrics.auroc_interval(truth, truth.astype(float), np.arange(10)) == [1, 1]


def test_a_class_that_is_not_averaged_moves_no_macro_score():
    truth = np.array([0, 0, 1, 1, 2])
    probabilities = np.array([[0.5, 0.5, 0]] * 4 + [[0, 0, 1]])
    report = metrics.probability_report(truth, probabilities, "abc", np.arange(5), averaged=np.arange(3) < 2)
    assert report["classes"]["c"]["auroc"] == 1
    assert report["macro_auroc"] == pytest.approx(2 / 3)
    assert report["macro_f1"] == pytest.approx(1 / 3)
