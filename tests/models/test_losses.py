import json

import numpy as np
import pytest
import torch
from torch.nn import functional
from transformers import AutoModelForSequenceClassification

from ecg_lm import EcgError, pretrained
from ecg_lm.models.losses import MULTI_LABEL, REGRESSION, SINGLE_LABEL, classification_loss
from ecg_lm.training.batches import class_weights, collate

IDS = torch.tensor([[2, 10, 100, 200, 3], [2, 11, 101, 201, 3]])


@pytest.mark.parametrize(
    ("name", "count", "labels", "kind", "loss"),
    [
        ("rhythm", 3, torch.eye(3)[:2], MULTI_LABEL, functional.binary_cross_entropy_with_logits),
        ("rhythm", 4, torch.eye(4)[:2], MULTI_LABEL, functional.binary_cross_entropy_with_logits),
        ("rhythm", 1, torch.tensor([[40.0], [-100.0]]), REGRESSION, functional.mse_loss),
        ("diagnosis", 3, torch.tensor([0, 2]), SINGLE_LABEL, functional.cross_entropy),
        ("diagnosis", 5, torch.tensor([0, 2]), SINGLE_LABEL, functional.cross_entropy),
    ],
)
def test_a_new_head_takes_its_problem_from_its_labels(name, count, labels, kind, loss):
    model = AutoModelForSequenceClassification.from_pretrained(
        pretrained(name), num_labels=count, ignore_mismatched_sizes=True
    )
    output = model.train()(IDS, labels=labels)
    torch.testing.assert_close(output.loss, loss(output.logits, labels))
    assert model.config.problem_type == kind


def test_a_stated_problem_is_kept_and_an_inherited_one_is_not():
    options = {"num_labels": 2, "ignore_mismatched_sizes": True}
    load = AutoModelForSequenceClassification.from_pretrained
    assert load(pretrained("rhythm"), **options).config.problem_type is None
    assert load(pretrained("rhythm"), problem_type=REGRESSION, **options).config.problem_type == REGRESSION


def test_changed_weights_do_not_keep_the_shipped_record(tmp_path):
    model = AutoModelForSequenceClassification.from_pretrained(pretrained("rhythm"))
    shipped, records = model.config.training_record, []
    for _ in range(3):
        model.save_pretrained(tmp_path)
        records.append(json.loads((tmp_path / "config.json").read_text())["training_record"])
        model.classifier.bias.data += 1
    assert records[0] == shipped
    assert records[1] == records[2] == {"data": [records[1]["data"][0], *shipped["data"]]}
    assert "not recorded" in records[1]["data"][0]


def test_unknown_labels_of_tokens_count_for_nothing():
    data = [
        {"input_ids": [5, 6, 7], "labels": np.array([[1, 0], [0, -100], [0, 1]], np.float32)},
        {"input_ids": [5], "labels": np.array([[0, -100]], np.float32)},
    ]
    labels, logits = collate(data)["labels"], torch.linspace(-2, 2, 12).view(2, 3, 2)
    known = labels != -100
    assert known.sum() == 6
    expected = functional.binary_cross_entropy_with_logits(logits[known], labels[known])
    torch.testing.assert_close(classification_loss(logits, labels, MULTI_LABEL), expected)
    assert class_weights(data, 2, "balanced").tolist() == [3, 1]


@pytest.mark.parametrize("labels", [torch.ones(2, 2), torch.full((2, 3), 40.0), torch.tensor([0.5, 1.5])])
def test_labels_that_fit_no_problem_are_refused(labels):
    with pytest.raises(EcgError, match="labels"):
        classification_loss(torch.zeros(2, 3), labels, None)
