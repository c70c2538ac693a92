import numpy as np
import pytest
import torch
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import roc_auc_score

from ecg_lm.finetuning.lead_probes import LeadColumns, joined_probe
from ecg_lm.finetuning.probe import Problem, as_truth, fit_probe, ridge_probe
from ecg_lm.models.losses import MULTI_LABEL, REGRESSION, SINGLE_LABEL, SURVIVAL

ROWS = 300
FOLDS, ALL = torch.arange(ROWS)[:, None] % 5 == torch.arange(5), torch.ones(ROWS, 1, dtype=torch.bool)
POOLED, STATE, WIDTH = 6, 3, 3 + 31
LEADS = {name: LeadColumns.at(POOLED + i * WIDTH, STATE) for i, name in enumerate(["II", "V1", "V2"])}


def problem(truth, outputs, kind, fitted_on=ALL, windows=1):
    return Problem(as_truth(truth), outputs, kind, FOLDS, fitted_on, torch.arange(ROWS).repeat_interleave(windows))


def floats(x):
    return torch.from_numpy(x).float()


def test_it_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, 30))
    y = (rng.random(ROWS) < expit(x[:, :5].sum(axis=1))).astype(int)
    probe = fit_probe(floats(x * 100 + 7), problem(y, 2, SINGLE_LABEL)).model(-1)
    theirs = [LogisticRegression(C=c).fit(x, y).predict_proba(x)[:, 1] for c in np.geomspace(0.03, 3, 20)]
    assert np.abs(expit(np.diff(probe(x * 100 + 7))[:, 0]) - theirs).mean(axis=1).min() < 0.01


@pytest.mark.parametrize("features", [20, 400])
def test_the_ridge_is_scikit_learns(features):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(ROWS, features))
    x -= x.mean(axis=0)
    y = x[:, :15].sum(axis=1, keepdims=True) + rng.normal(size=(ROWS, 1))
    ours = ridge_probe(floats(x), problem(y, 1, REGRESSION)).model(-1).weight.numpy()
    alphas = 10 ** np.arange(1, -5.1, -0.5) * np.square(x).sum()
    assert min(np.abs(Ridge(alpha).fit(x, y).coef_ - ours).max() for alpha in alphas) < 1e-3


def test_noise_is_not_learned_and_a_model_sees_only_its_own_rows():
    rng = np.random.default_rng(0)
    x, half = rng.normal(size=(ROWS, 400)), np.arange(ROWS)[:, None] < ROWS // 2
    truth = rng.normal(size=(ROWS, 1)) + np.where(half, 1, -1)
    probe = fit_probe(floats(x), problem(truth, 1, REGRESSION, torch.from_numpy(half))).model(-1)
    assert np.abs(probe(rng.normal(size=(50, 400))) - 1).max() < 0.7


def features(rng, rows=ROWS):
    """Noise about a mean of 5, and a cause that V1's T wave alone shows."""
    x, cause = rng.normal(5, 1, (rows, POOLED + len(LEADS) * WIDTH)), rng.normal(size=rows)
    x[:, [part.present for lead in LEADS.values() for part in lead]] = 1
    x[:, LEADS["V1"].waves()[2].columns[0]] += 4 * cause
    return floats(x), cause


@pytest.mark.parametrize("kind", [SINGLE_LABEL, MULTI_LABEL, REGRESSION, SURVIVAL])
def test_the_joined_head_finds_what_one_lead_shows(kind):
    rng = np.random.default_rng(0)
    (x, cause), (new, new_cause) = features(rng), features(rng)
    truth, outputs = {
        SINGLE_LABEL: (np.digitize(cause, [-0.5, 0.5]), 3),
        MULTI_LABEL: (np.stack([np.zeros(ROWS), cause > 0], axis=1), 2),
        REGRESSION: (cause[:, None], 1),
        SURVIVAL: (np.stack([rng.random(ROWS) < 0.5, rng.exponential(np.exp(-2 * cause))], axis=1), 1),
    }[kind]
    logits = joined_probe(x, problem(truth, outputs, kind), LEADS, 0).model(-1)(new.numpy())
    assert roc_auc_score(new_cause > 0, logits[:, -1]) > 0.93


def test_a_missing_lead_counts_as_the_mean_one():
    x, cause = features(np.random.default_rng(0))
    head = joined_probe(x, problem(cause[:, None], 1, REGRESSION), LEADS, 0).model(-1)
    v1 = slice(POOLED + WIDTH, POOLED + 2 * WIDTH)
    missing, typical = x.clone(), x.clone()
    missing[:, v1], typical[:, v1] = 0, x[:, v1].mean(0)
    np.testing.assert_allclose(head(missing.numpy()), head(typical.numpy()), atol=1e-3)


def test_many_probes_of_noise_promise_nothing():
    rng = np.random.default_rng(0)
    (x, _), labels = features(rng, 2 * ROWS), rng.integers(2, size=ROWS)
    noise = problem(labels, 2, SINGLE_LABEL, windows=2)
    held_out = noise.pooled(noise.out_of_fold(joined_probe(x, noise, LEADS, 0)(x)))
    assert roc_auc_score(labels, held_out[:, 1] - held_out[:, 0]) < 0.6


@pytest.mark.parametrize("kind", [SINGLE_LABEL, MULTI_LABEL])
def test_a_rare_class_that_is_weighed_up_makes_the_loss_noisier(kind):
    rare = np.arange(ROWS) < 10
    each = problem(rare.astype(int), 2, kind) if kind == SINGLE_LABEL else problem(np.c_[~rare, rare], 2, kind)
    each.class_weights = torch.tensor([1.0, 5.0])
    logits = torch.tensor([0, np.log(50 / 290)]).float().repeat(ROWS, 1).requires_grad_()  # the best without features
    (slopes,) = torch.autograd.grad(each.held_out_loss(logits), logits)
    assert each.slope_noise[1].item() == pytest.approx(slopes[:, 1].norm().item(), rel=1e-3)
