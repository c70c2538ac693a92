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
