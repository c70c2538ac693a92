"""A cohort with outcomes; and what the tests of every task check of `evaluate`, on the models that they trained."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ecg_lm import EcgWarning
from ecg_lm.finetuning import evaluate
from tests.helpers import synthetic, write_wfdb


def write_cohort(folder, count, seed=0):
    """A recording for each patient, and a `labels.csv`. A fast heart means an early death; age and sex mean nothing."""
    rng = np.random.default_rng(seed)
    rates = rng.uniform(50, 130, count)
    deaths, ends = 2 * rng.exponential(size=count) * np.exp((90 - rates) / 8), rng.uniform(2, 5, count)
    names = [f"{seed}-{i}" for i in range(count)]
    for name, bpm in zip(names, rates, strict=True):
        write_wfdb(folder / name, synthetic(10, bpm, seed=rng)[0], 250)
    table = pd.DataFrame({"file": [f"{name}.hea" for name in names], "patient": names})
    table = table.assign(age=rng.integers(40, 80, count), sex=np.resize(["F", "M"], count))
    table = table.assign(label=np.where(rates > 90, "sick", "well"), death=(deaths < ends) * 1)
    table.assign(years=np.minimum(deaths, ends)).to_csv(folder / "labels.csv", index=False)
    return folder


def assert_evaluated_alike(model, data, **options):
    """On the data that it was fine-tuned with, a model gives its test's rows again, and knows the others."""
    with tempfile.TemporaryDirectory() as output:
        with pytest.warns(EcgWarning, match="The model trained on"):
            scores = evaluate(model, data, output, **options)
        found, marked = (pd.read_csv(Path(output, name)) for name in ("predictions.csv", "splits.csv"))
    tested, splits = (pd.read_csv(model / name) for name in ("predictions.csv", "splits.csv"))
    again = found[found["file"].isin(tested["file"])].reset_index(drop=True)
    pd.testing.assert_frame_equal(again, tested, atol=1e-3, rtol=1e-4)
    assert marked["trained_on"][splits["split"] != "test"].all()
    return scores
