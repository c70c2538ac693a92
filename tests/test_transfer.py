"""The transfer benchmark's protocol."""

import numpy as np
import pytest

from benchmarks.transfer_tasks import DEVELOPMENT, FOLDS, Cases, sides

PATIENTS = np.array([f"p{i % 110}" for i in range(120)])  # ten of them have two records
DATA = Cases([], np.arange(120) % 5 // 4, PATIENTS.tolist())


@pytest.mark.parametrize("share", [1, 0.25])
def test_each_record_is_tested_once_and_no_patient_crosses(share):
    splits = [sides(DATA, seed, share) for seed in range(FOLDS)]
    assert sorted(np.concatenate([split["test"] for split in splits])) == list(range(120))
    for split in splits:
        train, validation, test = (set(PATIENTS[indices]) for indices in split.values())
        assert len(train | validation | test) == len(train) + len(validation) + len(test)
        assert len(train | validation) == pytest.approx(share * (110 - len(test)), abs=1)
        assert all(set(DATA.labels[indices]) == {0, 1} for indices in split.values())


def test_no_default_is_chosen_on_chapman():
    assert "chapman" not in {task.database for task in DEVELOPMENT.values()}
