import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from ecg_lm.finetuning.probe import fit_probe
from ecg_lm.models.losses import REGRESSION, SINGLE_LABEL

ROWS = 300
FOLDS, ALL = np.arange(ROWS)[:, None] % 5 == np.arange(5), np.ones((ROWS, 1), bool)


def test_it_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, 30))
    y = (rng.random(ROWS) < expit(x[:, :5].sum(axis=1))).astype(int)
    (probe,) = fit_probe(x * 100 + 7, y, FOLDS, ALL, 2, SINGLE_LABEL).models
    theirs = [LogisticRegression(C=c).fit(x, y).predict_proba(x)[:, 1] for c in np.geomspace(0.03, 3, 20)]
    assert np.abs(expit(np.diff(probe(x * 100 + 7))[:, 0]) - theirs).mean(axis=1).min() < 0.01


def test_noise_is_not_learned_and_a_model_sees_only_its_own_rows():
    rng = np.random.default_rng(0)
    x, half = rng.normal(size=(ROWS, 400)), np.arange(ROWS)[:, None] < ROWS // 2
    (probe,) = fit_probe(x, rng.normal(size=(ROWS, 1)) + np.where(half, 1, -1), FOLDS, half, 1, REGRESSION).models
    assert np.abs(probe(rng.normal(size=(50, 400))) - 1).max() < 0.7
