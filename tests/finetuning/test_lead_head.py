"""The head that reads each lead is an ordinary one, and the baseline beside it sees shape too."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from datasets import Dataset
from sklearn.metrics import roc_auc_score
from transformers import AutoModelForSequenceClassification, AutoTokenizer, Trainer, TrainingArguments

from ecg_lm import Recording, detect_r_peaks
from ecg_lm.finetuning import baselines, finetune
from ecg_lm.finetuning.measures import BEAT_VALUES, recording_measures
from ecg_lm.hub.export import onnx_bytes
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.io.recording import BeatTimes
from ecg_lm.models.losses import MULTI_LABEL, REGRESSION, SINGLE_LABEL
from ecg_lm.tokenization.vocabulary import LEADS
from tests.helpers import synthetic

RATE, NAMES = 100, ["II", "V3", "V4"]


def signal(seed, bump):
    """Three leads of random sizes, with so many mV added to V4's ST segment."""
    rng = np.random.default_rng(seed)
    x, peaks = synthetic(6, rng.uniform(55, 90), RATE, rng.uniform(0.1, 0.5), seed=seed)
    leads = x[:, None] * rng.uniform(0.6, 1.6, 3)
    leads[:, 2] += bump * np.exp(-(((np.arange(len(x)) - peaks[:, None] - 0.12 * RATE) / 3) ** 2)).sum(axis=0)
    return leads


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planted")
    rows = [
        {"array": signal(i, 0.1 * (i % 2)), "sampling_rate": RATE, "leads": NAMES, "label": "ab"[i % 2], "patient": i}
        for i in range(80)
    ]
    test = finetune(Dataset.from_list(rows), folder)["test"]
    tokenizer = AutoTokenizer.from_pretrained(folder)
    new = [signal(100 + i, 0.1 * (i % 2)) for i in range(6)]
    batch = tokenizer(new, sampling_rate=RATE, leads=NAMES, padding=True, return_tensors="pt")
    return SimpleNamespace(folder=folder, test=test, tokenizer=tokenizer, batch=dict(batch))


def load(planted):
    return AutoModelForSequenceClassification.from_pretrained(planted.folder)


def test_the_model_and_its_baseline_learn_a_change_in_one_lead(planted):
    assert min(planted.test["macro_auroc"], planted.test["baseline"]["macro_auroc"]) > 0.97
    assert load(planted)(**planted.batch).logits.argmax(1).tolist() == [0, 1] * 3


def test_it_exports_to_onnx(planted):
    runtime, model = pytest.importorskip("onnxruntime"), load(planted)
    session = runtime.InferenceSession(onnx_bytes(model, len(planted.tokenizer))[0])
    (logits,) = session.run(None, {name: value.numpy() for name, value in planted.batch.items()})
    np.testing.assert_allclose(logits, model(**planted.batch).logits.detach(), atol=1e-3)


def test_the_template_is_read_through_the_embeddings(planted):
    model = load(planted)
    vectors = model.get_input_embeddings()(planted.batch["input_ids"]).detach().requires_grad_()
    torch.testing.assert_close(model(**planted.batch, inputs_embeds=vectors).logits, model(**planted.batch).logits)
    summary = model.base_model.read(**planted.batch, inputs_embeds=vectors)[0].lead_summary.view(6, len(LEADS), -1)
    assert [LEADS[i] for i in summary[0].any(1).nonzero()] == NAMES
    assert torch.autograd.grad(summary[..., model.config.lead_size + 1 : -1].sum(), vectors)[0].any()


def test_trainer_goes_on_from_it(planted, tmp_path):
    model = load(planted)
    data = [{name: rows[i] for name, rows in planted.batch.items()} | {"labels": i % 2} for i in range(6)]
    before = model.classifier.weight.detach().clone()
    Trainer(model, TrainingArguments(tmp_path, max_steps=2, save_strategy="no", use_cpu=True), None, data).train()
    assert (model.classifier.weight != before)[:, model.config.hidden_size :].any()
    assert model.eval()(**planted.batch).logits.argmax(1).tolist() == [0, 1] * 3


def test_median_beats_are_in_their_leads_places():
    plain, raised = (Recording(signal(0, bump)[:, ::-1], RATE, NAMES[::-1]) for bump in (0, 0.2))
    peaks = detect_r_peaks(plain.signal[:, 2], RATE)
    change = (recording_measures(raised, peaks) - recording_measures(plain, peaks))[:BEAT_VALUES]
    highest = dict(zip(STANDARD_LEADS, change.reshape(len(LEADS), -1).max(axis=1), strict=False))
    assert highest["V4"] == pytest.approx(0.2, abs=0.03)
    assert highest["II"] == 0
    assert np.isnan(highest["I"])
    assert np.isfinite(recording_measures(BeatTimes(peaks, RATE, 600), peaks)).sum() == 5


@pytest.mark.parametrize(
    ("task", "kind"),
    [("recordings", SINGLE_LABEL), ("recordings", MULTI_LABEL), ("regression", REGRESSION), ("survival", REGRESSION)],
)
def test_trees_are_the_baseline_where_no_line_fits(task, kind, monkeypatch):
    rng = np.random.default_rng(0)
    x = np.hstack([np.full((400, BEAT_VALUES), np.nan), rng.normal(size=(400, 2))])
    extreme = np.abs(x[:, -1]) > 0.7
    truth = extreme.astype(int) if kind == SINGLE_LABEL else extreme[:, None].astype(np.float32)
    if task == "survival":
        truth = np.column_stack([np.ones(400), rng.exponential(np.where(extreme, 0.1, 1))])
    rows = [
        SimpleNamespace(measures=x[i, None], truth=truth[i, None], examples=[{}], record=SimpleNamespace(group=i))
        for i in range(400)
    ]
    monkeypatch.setattr(baselines, "fold_columns", lambda known, _: np.eye(5, dtype=bool)[np.arange(len(known)) % 5])
    data = SimpleNamespace(task=task, problem_type=kind, classes="ab" if kind == SINGLE_LABEL else "a")
    logits, _ = baselines.best_baseline(rows[:200], rows[200:300], rows[300:], data, 0)
    assert roc_auc_score(extreme[300:], np.concatenate(logits)[:, -1]) > 0.9
