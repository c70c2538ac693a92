import datetime
from collections import deque

import numpy as np
import pandas as pd
import pytest
from datasets import Dataset, DatasetDict

from ecg_lm.errors import EcgError
from ecg_lm.io.leads import STANDARD_LEADS
from ecg_lm.io.read import as_recording, read_recording, split_batch
from ecg_lm.io.recording import Recording, check_signal
from ecg_lm.io.units import unit_problem
from tests.helpers import synthetic, twelve_leads

X = twelve_leads()
T = np.arange(len(X)) / 100
STAMPS = pd.Timestamp("2024-01-01 10:00") + pd.to_timedelta(T, "s")
PAIR = pd.DataFrame({"II": X[:, 1], "V1": X[:, 6]})


def test_columns_keep_their_names():
    frame = pd.DataFrame(X, columns=STANDARD_LEADS).sort_index(axis=1)
    recording = as_recording(frame, 100)
    assert recording.leads == sorted(STANDARD_LEADS)
    np.testing.assert_array_equal(recording.select("aVL").signal[:, 0], X[:, 4])
    assert as_recording(pd.DataFrame(X), 100).leads == list(STANDARD_LEADS)


@pytest.mark.parametrize(
    "frame",
    [
        PAIR.assign(time=T)[["time", "II", "V1"]],
        PAIR.assign(time_ms=1000 * T, label="a", spo2=97),
        PAIR.assign(when=STAMPS),
        PAIR.assign(timestamp=STAMPS.astype(str)),
        PAIR.set_index(STAMPS),
        PAIR.set_index(STAMPS - STAMPS[0]),
        PAIR.set_index(T),
        (1000 * PAIR).add_suffix(" (uV)").assign(t=T),
    ],
)
def test_a_time_column_or_index_gives_the_rate(frame):
    recording = as_recording(frame)
    assert (recording.sampling_rate, recording.leads) == (100, ["II", "V1"])
    np.testing.assert_allclose(recording.signal, PAIR, atol=1e-6)


def test_leads_first():
    np.testing.assert_array_equal(as_recording(X.T, 100).signal, X)
    assert as_recording(list(X.T[:2]), 100, ["I", "II"]).signal.shape == (1000, 2)
    assert as_recording({"I": X[:, 0], "II": X[:, 1], "sampling_rate": 100}).leads == ["I", "II"]
    with pytest.raises(EcgError, match="transpose"):
        check_signal(X.T)


@pytest.mark.parametrize("count", [4, 12, 32])
def test_stacked_people_are_not_taken_for_leads(count):
    people = np.stack([synthetic(10, 55 + 4 * i, seed=i)[0] for i in range(count)])
    with pytest.raises(EcgError, match=r"leads=.*list\(signal\)"):
        as_recording(people, 250)


ROWS = Dataset.from_dict({"array": [X.tolist()] * 3, "sampling_rate": [100] * 3, "leads": [STANDARD_LEADS] * 3})
BATCHES = {
    "list": lambda: [X, X.T, X.tolist()],
    "samples first": lambda: np.stack([X] * 3),
    "leads first": lambda: np.stack([X.T] * 3),
    "dataset": lambda: ROWS,
    "column": lambda: ROWS["array"],
    "slice": lambda: ROWS[:],
    "numpy slice": lambda: ROWS.with_format("numpy")[:],
    "frame of rows": lambda: pd.DataFrame({"array": [X] * 3, "sampling_rate": 100}),
    "series": lambda: pd.Series([X] * 3),
    "generator": lambda: (X for _ in range(3)),
    "deque": lambda: deque([X] * 3),
    "values": lambda: dict.fromkeys("abc", X).values(),
}


@pytest.mark.parametrize("name", BATCHES)
def test_batches(name):
    signals = [as_recording(item, 100).signal for item in split_batch(BATCHES[name]())]
    np.testing.assert_allclose(signals, [X] * 3, atol=1e-6)


def test_one_recording_is_no_batch():
    for one in (X, X.T, X.tolist(), X[:, 0].tolist(), PAIR, PAIR["II"], ROWS[0], "a.csv", as_recording(X, 100)):
        assert split_batch(one) is None
    with pytest.raises(EcgError, match="split: train"):
        split_batch(DatasetDict(train=ROWS))


def test_select_keeps_the_unit_and_the_start():
    one = Recording(X, 100, STANDARD_LEADS, None, datetime.time(9, 30)).select()
    assert (one.unit, one.start_time) == (None, datetime.time(9, 30))
    assert "no unit" in unit_problem(one)


@pytest.mark.parametrize("signal", [X, X[:, 1:2], np.tile(X[:, :2], (300, 1))], ids=["twelve", "one", "long"])
@pytest.mark.parametrize(
    ("scale", "cause"),
    [
        (lambda x: (x - x.mean(0)) / x.std(0), "z-scored"),
        (lambda x: (x - x.mean()) / x.std(), "z-scored"),
        (lambda x: (x - x.min(0)) / np.ptp(x, axis=0), "min-max"),
        (lambda x: 2 * (x - x.min(0)) / np.ptp(x, axis=0) - 1, "min-max"),
        (lambda x: x / np.ptp(x, axis=0), "min-max"),
        (lambda x: (200 * x + 1024).astype(np.int16), "counts"),
        (lambda x: x * 1000, "µV"),
        (lambda x: x / 1000, "volts"),
    ],
)
def test_values_that_are_not_millivolts(signal, scale, cause):
    assert cause in unit_problem(as_recording(scale(signal), 100))


def test_millivolts_raise_no_doubt():
    fibrillation = 1.2 * np.sin(2 * np.pi * 5 * T)
    last_bits = np.random.default_rng(0).integers(0, 2, len(T)) * 0.005
    dead = np.where(np.arange(12) < 3, np.nan, X) * (np.arange(12) != 5)
    for signal in (X, 0.05 * X, 4 * X, X + 300, dead, 0 * X, np.nan * X, fibrillation, last_bits):
        assert unit_problem(as_recording(signal, 100)) is None


def test_real_units(data_dir):
    assert "range" in unit_problem(read_recording(next((data_dir / "ludb").rglob("*.hea"))))
    for header in [*sorted(data_dir.glob("cudb/*.hea")), *sorted(data_dir.glob("ptbxl/*/00000/*.hea"))[:100]]:
        assert unit_problem(read_recording(header)) is None, header
